"""The value of a policy, by whichever estimator has the least variance times cost.

The plain one takes a single antithetic step for each increment of its martingale control variate.
The nested ones take 16, 32, 64 ... inner samples. Their variances are measured and their costs are
counted, so the choice does not depend on the machine.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxtensor.extend import Progress
from jaxtensor.runtime import cond, if_known, in_numpy, while_loop, xp

from ..estimates import Z_95
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.inner import BLOCK, Stage, level_rounds, rounds_for, work_for
from ..montecarlo.moments import Moments, largest
from ..montecarlo.paths import ExactPaths, Paths
from ..montecarlo.payouts import Payouts, payout_stream
from ..montecarlo.tails import Tails, no_tails, tails_of
from .bracket import lower_shortfall, price_scale
from .european import european_moments, needs_european, with_european
from .feature_selection import padded_policy
from .general_features import WorstOfFeatures
from .nested import LEAST_BLOCKS, ONE_STEP_BLOCKS, Nested, nested_stream, per_path
from .settings import RegressionSettings, pricing_chunks

_PILOT_ROUNDS = 8  # where no gap was measured
_TAME = (0.01, 0.8)  # deviations of a log price, within which a built-in payoff hides nothing
_OFTEN = 0.1  # the least share of the paths that then carry the price
_LEAST_SPREAD = 0.05  # of a bounded payout, over its mean
_LAST_COST = 0.5  # of another date's, since the maturity needs no features
_UNKNOWN_PATHS = 4096  # the least outer paths for any other contract


class LowerBound(NamedTuple):
    payouts: Moments[Payouts]
    tails: Moments[Tails]
    chunks: Array  # of plain paths, or as many as would have cost the same
    rounds: Int[Array, " dates"]  # of inner samples; zeros for the plain estimator
    shared: Array  # whether these are the paths of the gap


class _Choice(NamedTuple):
    """The plain estimator so far; and the rounds and least blocks of a better one, or zeros."""

    plain: LowerBound
    rounds: Array
    blocks: Array
    turn: Array


class _Estimators(NamedTuple):
    paths: Paths
    policy: AbstractPolicy
    method: RegressionSettings
    lognormal: bool
    progress: Progress

    def report(self, done: int, total: int) -> None:
        self.progress("lower bound" if self.paths.dates > 1 else "paths", done, total)

    def shortfall(self, payouts: Moments[Payouts]) -> Array:
        return largest(lower_shortfall(self.method.rtol, payouts))

    def for_chunks(self, most: Array | int) -> tuple[Paths, AbstractPolicy]:
        """Padded for a pilot run. On many plain paths, spare assets cost more than compiling."""
        least, limit = pricing_chunks(self.method, self.paths.chunk)
        is_pilot = least < limit and if_known(lambda x: x <= least, most, otherwise=False)
        return padded_policy(self.paths, self.policy) if is_pilot else (self.paths, self.policy)

    def plain(self, sofar: LowerBound, least: Array | int, most: Array | int) -> LowerBound:
        """Goes on from `sofar`, up to so many chunks."""
        paths, policy = self.for_chunks(most)
        stream = payout_stream(paths, policy, self.paths.chunk_work)
        done = _on_dates(sofar.payouts, paths.dates), sofar.chunks
        payouts, chunks = stream.draw_until(self.shortfall, least, most, self.report, done)
        payouts, report = _on_dates(payouts, self.paths.dates), partial(self.progress, "rare paths")
        tails = tails_of(self.paths, self.for_chunks(0), payouts, self.lognormal, report)
        return sofar._replace(payouts=payouts, tails=tails, chunks=chunks)

    def first_plain(self, chunks: int) -> LowerBound:
        stream = payout_stream(*self.for_chunks(chunks), self.paths.chunk_work)
        payouts = _on_dates(stream.draw(chunks, self.report), self.paths.dates)
        zero = xp.zeros((), np.int32)
        return LowerBound(
            payouts,
            no_tails(payouts),
            zero + chunks,
            xp.zeros(self.paths.dates, np.int32),
            zero > 0,
        )

    def pilot(self) -> Moments[Nested]:
        dates, wide = self.paths.dates, padded_policy(self.paths, self.policy)
        blocks = ONE_STEP_BLOCKS if self.lognormal and dates == 1 else LEAST_BLOCKS
        return nested_stream(*wide, Stage.GAP, _PILOT_ROUNDS, dates).draw(blocks, self.report)

    def nested(self, pilot: Moments[Nested], rounds: Array, blocks: Array) -> LowerBound:
        """With at least so many `blocks`. If that is none, the `pilot` itself is enough."""
        paths, wide = self.paths, padded_policy(self.paths, self.policy)
        least, most = pricing_chunks(self.method, paths.chunk)
        chunks_each = work_for(paths, rounds).sum() / paths.chunk_work
        stream = nested_stream(*wide, Stage.PRICING, rounds, paths.dates)
        limit = (blocks > 0) * xp.minimum(most / chunks_each, Stage.GAP - 1)
        found, count = stream.draw_until(
            lambda x: self.shortfall(per_path(x, paths.dates)), blocks, limit, self.report
        )
        payouts = per_path(cond(blocks > 0, lambda: found, lambda: pilot), paths.dates)
        if needs_european(paths, getattr(self.policy, "features", None)):
            european = european_moments(*wide, self.method.rtol, rounds.any())
            payouts = with_european(payouts, european)
        chunks = xp.maximum(count * chunks_each, least).astype(np.int32)
        return LowerBound(payouts, no_tails(payouts), chunks, rounds, blocks == 0)


@in_numpy
def _on_dates(payouts: Moments[Payouts], dates: int) -> Moments[Payouts]:
    """With or without spare dates."""
    spare = max(dates - len(payouts.mean.ended), 0)
    return payouts.part(lambda x: x._replace(ended=xp.pad(x.ended, (0, spare))[:dates]))


def lower_bound(
    paths: Paths,
    policy: AbstractPolicy,
    method: RegressionSettings,
    gap: Moments[Nested] | None,
    lognormal: bool,
    progress: Progress,
) -> LowerBound:
    """`gap` is the nested simulation that measured that, if any did. It serves as a pilot run.

    Plain paths come first, unless the contract is tame: a built-in payoff on `lognormal` prices, or
    a worst-of note, which is bounded. They show whether rare paths carry the price, which few outer
    paths would miss.
    """
    estimators = _Estimators(paths, policy, method, lognormal, progress)
    (least, most), plain = pricing_chunks(method, paths.chunk), None
    bounded = isinstance(getattr(policy, "features", None), WorstOfFeatures) and paths.dates > 1
    if least == most or not (lognormal or bounded):
        plain = estimators.first_plain(least if least < most else 0)
        # A pilot run would cost more than a few more plain paths.
        missing, near = estimators.shortfall(plain.payouts), 2 if gap is None else 1
        if least == most or if_known(lambda x: not x > near, missing, otherwise=False):
            return estimators.plain(plain, least, most)
    own = _PILOT_ROUNDS if gap is None else rounds_for(method.inner_paths)
    pilot = gap or estimators.pilot()
    tame = _is_tame(paths, pilot) if lognormal else bounded and _often_differs(pilot)
    if if_known(bool, tame, otherwise=False):
        return estimators.nested(pilot, *_cheapest(method, paths, pilot, own, None, tame))

    def turn(choice: _Choice) -> _Choice:
        """First the plain pilot run; then the rest, if no nested estimator is better."""
        plain = estimators.plain(choice.plain, least * xp.logical_not(tame), most * choice.turn)
        better = _cheapest(method, paths, pilot, own, plain, tame)
        rounds, blocks = (x * (1 - choice.turn) for x in better)
        done = rounds.any() | (estimators.shortfall(plain.payouts) <= 1)
        return _Choice(plain, rounds, blocks, choice.turn + 1 + done)

    plain = plain or estimators.first_plain(0)
    first = _Choice(plain, plain.rounds, *np.zeros(2, np.int32))
    plain, rounds, outer, _ = while_loop(lambda choice: choice.turn < 2, turn, first)
    if if_known(lambda x: not x.any(), rounds, otherwise=False):
        return plain
    nested = estimators.nested(pilot, rounds, outer)
    payouts = with_european(nested.payouts, plain.payouts.part(lambda x: x.european))
    nested = nested._replace(payouts=payouts, tails=plain.tails)
    return cond(rounds.any(), lambda: nested, lambda: plain)


@in_numpy
def _is_tame(paths: Paths, pilot: Moments[Nested]) -> Array:
    assert isinstance(paths, ExactPaths)
    mean, widest = pilot.mean.payouts, xp.max(paths.deviation)
    often = mean.magnitude**2 > _OFTEN * mean.square
    return _in_all(often & (widest > _TAME[0]) & (widest < _TAME[1]))


@in_numpy
def _often_differs(pilot: Moments[Nested]) -> Array:
    """Whether a bounded payout varies so much that what the outer paths miss is small beside it."""
    mean = pilot.mean.payouts
    return _in_all(mean.square > (1 + _LEAST_SPREAD**2) * mean.magnitude**2)


def _in_all(holds: Array) -> Array:
    """Under `vmap`, for the whole book."""
    return largest(xp.logical_not(holds).astype(np.int32)) == 0


@in_numpy
def _cheapest(
    method: RegressionSettings,
    paths: Paths,
    pilot: Moments[Nested],
    own: int,
    plain: LowerBound | None,
    tame: Array | bool,
) -> tuple[Array, Array]:
    """The rounds of the estimator that has the least work left, and its least blocks."""
    found, rtol = per_path(pilot, paths.dates), method.rtol
    target = rtol * price_scale(found) / Z_95 + 1e-30
    least = xp.asarray(ONE_STEP_BLOCKS if paths.dates == 1 else 2 * LEAST_BLOCKS, float)
    if plain is not None:
        least = xp.where(tame, least, largest(_least_outer_paths(plain.payouts)) / BLOCK)
    variances = pilot.mean.variance, pilot.mean.inner_variances[: paths.dates]
    needed = (largest(xp.nan_to_num(x / (BLOCK * target**2), nan=1e30)) for x in variances)
    rounds, work = _allocate(paths, own, least, *needed)
    enough = _in_all(lower_shortfall(rtol, found) <= 1) & tame & (pilot.size >= 32)
    use = tame
    if plain is not None:
        payouts, tails = plain.payouts, plain.tails.mean
        left = largest((lower_shortfall(rtol, payouts) ** 2 - 1) * payouts.size)
        # A nested estimator would see a part of the tails, which would then count twice.
        safe = _in_all(xp.sum(abs(tails.unseen) + xp.sqrt(tails.variance)) < target / 5)
        left = xp.minimum(left, float(method.max_paths))
        use = tame | (safe & (work < left * (paths.chunk_work / paths.chunk)))
    blocks = xp.where(use & ~enough, xp.ceil(least), 0)
    return xp.where(use, rounds, 0).astype(np.int32), blocks.astype(np.int32)


def _allocate(
    paths: Paths, own: int, least: Array, floor: Array, inner: Float[Array, "dates levels"]
) -> tuple[Int[Array, " dates"], Array]:
    """Each date's rounds, and the work in all. Variances count in the blocks that they need.

    At the best choice, work buys as much variance on every date. That rate is searched on a grid.
    """
    rounds = level_rounds(own)
    shares = xp.where(np.arange(paths.dates) == paths.last, _LAST_COST, 1)
    costs = shares[:, None] * work_for(paths, rounds)
    rates = (floor + inner[:, 0].sum() + least) / costs[:, 0].sum() * 2.0 ** -np.arange(0, 20, 0.25)
    levels = xp.argmin(inner + rates[:, None, None] * costs, axis=-1)
    added, cost = (xp.take_along_axis(x, levels.T, axis=1).sum(axis=0) for x in (inner, costs))
    work = xp.maximum(floor + added, least) * cost
    return xp.take(rounds, levels[xp.argmin(work)]), work.min()


def _least_outer_paths(plain: Moments[Payouts]) -> Array:
    """So many that hundreds carry the payout's mean, and a hundred its variance."""
    mean = plain.mean
    unevenness = 400 * mean.square / mean.magnitude**2
    kurtosis = 100 * plain.squares.square / plain.size / mean.square**2
    paths = xp.maximum(xp.maximum(unevenness, kurtosis), _UNKNOWN_PATHS)
    return xp.minimum(xp.nan_to_num(paths, nan=np.inf), 1e9)
