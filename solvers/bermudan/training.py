"""A policy with its duality gap, trained again at larger sizes while that is too wide."""

from functools import partial
from typing import NamedTuple

from jax import Array

from jaxtensor.extend import Progress
from jaxtensor.runtime import known

from ..montecarlo.inner import BLOCK, Stage, rounds_for
from ..montecarlo.moments import Moments
from ..montecarlo.paths import Paths, with_dtype
from ..refinement import refine
from .bracket import gap_shortfall, price_scale
from .european import european_moments, needs_european
from .feature_selection import padded_policy
from .features import AbstractFeatures
from .general_features import PriceFeatures
from .nested import LEAST_BLOCKS, Nested, nested_stream
from .policy import ExerciseRule, FittedPolicy, RegressionPolicy
from .regression import regress_on_features, shapes_of
from .settings import RegressionSettings, most_effort, training_for
from .tt_primal import regress_on_prices

_MOST_OUTER_PATHS = 2**16
_FALL = 0.8  # a gap that keeps more than this share of its width has stopped falling


class Trained(NamedTuple):
    policy: RegressionPolicy
    ranks: Array | None  # if it is new
    paths: int  # that it was trained on
    gap: Moments[Nested] | None

    @property
    def width(self) -> Array:
        """Of the gap, as a share of the price."""
        assert self.gap is not None
        return sum(self.gap.mean.gaps) / (price_scale(self.gap.part(lambda x: x.payouts)) + 1e-30)


def best_policy(
    paths: Paths,
    features: AbstractFeatures,
    method: RegressionSettings,
    stored: FittedPolicy | None,
    with_gap: bool,
    progress: Progress,
) -> Trained:
    """The `stored` policy, or else a new one."""
    rounds = rounds_for(method.inner_paths)

    def measured(rules: ExerciseRule | None, stage: Stage = Stage.GAP) -> Trained:
        policy = RegressionPolicy(features, rules)
        gap = None
        if with_gap and rules is not None:
            gap = _gap_of(paths, policy, method, stage, progress)
        return Trained(policy, None, 0, gap)

    def precompile(rules: ExerciseRule) -> None:
        if with_gap or method.pricing_paths is None:
            wide = padded_policy(paths, RegressionPolicy(features, rules))
            nested_stream(*wide, Stage.GAP, rounds, paths.dates).draw(0)
            if needs_european(paths, features) and method.pricing_paths is None:
                european_moments(*wide, method.rtol, False)

    def train(effort: int, earlier: list[Trained] | None) -> list[Trained]:
        sizes = training_for(method, effort, len(shapes_of(paths, features).features))
        rules, ranks, count = regress_on_features(paths, features, sizes, progress, precompile)
        return [*(earlier or []), measured(rules)._replace(ranks=ranks, paths=count)]

    def larger(effort: int, tried: list[Trained]) -> int | None:
        falling = len(tried) == 1 or tried[-1].width < _FALL * tried[-2].width
        return effort + 1 if falling and effort < most_effort(method) else None

    if stored is not None or paths.dates == 1:
        return measured(stored and with_dtype(known(stored.rules), paths.dtype))
    if isinstance(features, PriceFeatures):
        rules, ranks, count = regress_on_prices(paths, features, method, progress)
        return measured(rules)._replace(ranks=ranks, paths=count)
    # The noise alone makes the interval twice `rtol` wide.
    _, tried = refine(0, train, lambda x: with_gap and x[-1].width > 2 * method.rtol, larger)
    if len(tried) == 1:
        return tried[0]
    # The least of several measured gaps is biased, so it is measured again.
    best = min(tried, key=lambda each: float(each.width))
    return best._replace(gap=measured(best.policy.rules, Stage.LAST_GAP).gap)


def _gap_of(
    paths: Paths,
    policy: RegressionPolicy,
    method: RegressionSettings,
    stage: Stage,
    progress: Progress,
) -> Moments[Nested]:
    def shortfall(x: Moments[Nested]) -> Array:
        return gap_shortfall(method.rtol, x.part(lambda x: x.payouts), x.part(lambda x: x.gaps))

    rounds, given = rounds_for(method.inner_paths), -(-(method.outer_paths or 0) // BLOCK)
    stream = nested_stream(*padded_policy(paths, policy), stage, rounds, paths.dates)
    blocks = given or LEAST_BLOCKS, given or _MOST_OUTER_PATHS // BLOCK
    return stream.draw_until(shortfall, *blocks, partial(progress, "upper bound"))[0]
