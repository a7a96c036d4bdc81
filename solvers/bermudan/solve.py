"""The steps of a valuation: train a policy, value it, and bound what it misses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS, Solution

from ..market.estimates import Estimate, Progress
from ..market.option import Option, even_fractions
from ..market.payoffs import AbstractPayoff
from . import bracket
from .bounds import OUTER_BLOCK, gap_samples, lower_samples
from .method import LongstaffSchwartz
from .paths import Paths, sobol_net
from .policy import Policy
from .problem import Problem, set_up
from .sampling import Moments, Stream
from .training import train

_LEAST_PRICING_PATHS = 2**16
_OUTER_PATHS = (2**10, 2**16)  # the least and the most


class Fitted(NamedTuple):
    """What a valuation found, and its Greeks reuse."""

    paths: Paths
    policy: Policy
    exercise_today: Array
    chunks: Array


def solve(
    problem: Problem,
    option: Option,
    method: LongstaffSchwartz,
    dtype: np.dtype,
    valid: Any,
    key: PRNGKeyArray,
    progress: Progress,
) -> tuple[Solution, Fitted]:
    """Price `problem` on the exercise dates of `option`."""
    later = tuple(fraction for fraction in option.exercise_fractions if fraction > 0)
    fractions = even_fractions(method.american_dates) if option.is_american else later
    paths, features = set_up(problem, fractions, dtype, key)
    policy, ranks, training_paths = train(paths, features, method, progress)
    payouts, chunks = value_policy(paths, policy, method, progress)
    gaps = _measure_gap(paths, policy, method, payouts, progress) if paths.dates > 1 else None
    bias = None
    if option.is_american:
        bias = _grid_bias(problem, method, dtype, jax.random.fold_in(key, 1), payouts, progress)
    rtol = None if method.pricing_paths else method.rtol
    today = option.exercise_fractions[0] == 0
    solution, now = _conclude(
        problem, paths, payouts, gaps, bias, ranks, training_paths, rtol, valid, today
    )
    return solution, Fitted(paths, policy, now, chunks)


def value_policy(
    paths: Paths, policy: Policy, method: LongstaffSchwartz, progress: Progress
) -> tuple[Moments, Array]:
    """The moments of the policy's payouts, and how many chunks of paths they took."""
    most = method.pricing_paths or method.max_paths
    least = method.pricing_paths or min(_LEAST_PRICING_PATHS, most)
    return Stream(lower_samples, (paths, policy), paths.chunk_work).draw_until(
        partial(bracket.lower_shortfall, method.rtol),
        -(-least // paths.chunk),
        -(-most // paths.chunk),
        partial(progress, "lower bound" if paths.dates > 1 else "paths"),
    )


def _measure_gap(
    paths: Paths, policy: Policy, method: LongstaffSchwartz, payouts: Moments, progress: Progress
) -> Moments:
    sobol = jnp.asarray(sobol_net(paths.root.factors, -(-method.inner_paths // 2)))
    work = paths.chunk_work * OUTER_BLOCK * method.inner_paths // (4 * paths.chunk)
    least, most = (-(-(method.outer_paths or count) // OUTER_BLOCK) for count in _OUTER_PATHS)
    return Stream(gap_samples, (paths, policy, sobol), work).draw_until(
        partial(bracket.gap_shortfall, method.rtol, payouts),
        least,
        most,
        partial(progress, "upper bound"),
    )[0]


def _grid_bias(
    problem: Problem,
    method: LongstaffSchwartz,
    dtype: np.dtype,
    key: PRNGKeyArray,
    fine: Moments,
    progress: Progress,
) -> Estimate:
    """Richardson's estimate, from a second valuation on a quarter of the dates."""

    def report(stage: str, done: int, total: int) -> None:
        progress(f"coarse grid: {stage}", done, total)

    dates = method.american_dates // 4
    paths, features = set_up(problem, even_fractions(dates), dtype, key)
    coarse, _ = value_policy(paths, train(paths, features, method, report)[0], method, report)
    return bracket.grid_bias(fine, coarse, method.american_dates / dates)


@partial(jax.jit, static_argnames="may_exercise_today")
def _conclude(
    problem: Problem,
    paths: Paths,
    payouts: Moments,
    gaps: Moments | None,
    bias: Estimate | None,
    ranks: Array,
    training_paths: int,
    rtol: float | None,
    valid: Array,
    may_exercise_today: bool,
) -> tuple[Solution, Array]:
    market, payoff, _ = problem
    size = payouts.mean.magnitude
    if isinstance(payoff, AbstractPayoff):
        # A payout is a difference from the strike, and carries the strike's rounding error.
        size += jnp.abs(payoff.strike) * (size > 0)
        today, least = payoff(market.spot), 0.0
    else:
        today, least = payoff(market.spot.astype(paths.dtype)), -jnp.inf
    outer = 0 if gaps is None else gaps.size * OUTER_BLOCK
    counts = (jnp.asarray(count).astype(int) for count in (training_paths, payouts.size, outer))
    price, stats, now = bracket.assemble(
        payouts,
        gaps,
        bias,
        today if may_exercise_today else -jnp.inf,
        least,
        4 * jnp.finfo(paths.dtype).eps * size,
        bracket.PathCounts(*counts),
        ranks,
    )
    short = rtol is not None and bracket.lower_shortfall(rtol, payouts) > 1
    result = RESULTS.where(short, RESULTS.sample_limit, RESULTS.successful)
    finite = jnp.isfinite(price + stats.error + stats.european.value) & jnp.all(ranks > 0)
    result = RESULTS.where(finite, result, RESULTS.not_finite)
    result = RESULTS.where(valid, result, RESULTS.invalid_input)
    return Solution(jnp.where(valid & finite, price, jnp.nan), result, stats), now
