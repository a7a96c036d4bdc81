"""From the samples of both bounds to a price and its 95% interval."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.runtime import compiled, cond, in_numpy, warn_if, xp

from ..checks import Valid
from ..contracts.notes import NoteTerms
from ..contracts.payoffs import AbstractPayoff
from ..estimates import Z_95, Estimate, WithMethod
from ..montecarlo.inner import SAMPLE
from ..montecarlo.moments import Moments
from ..montecarlo.payouts import Payouts
from ..montecarlo.plan import SimulationPlan
from ..montecarlo.problem import PricingProblem
from ..montecarlo.tails import Tails, with_tails
from ..montecarlo.valuation import Diagnostics
from .american import CoarserGrids, grid_bias
from .european import exact_european
from .nested import DualityGaps
from .policy import ExercisePolicy, FittedPolicy

_RARE_LOSS = 0.02


class PathCounts(NamedTuple):
    """How many paths each stage used."""

    training: Array
    pricing: Array
    outer: Array


class _Bracket(NamedTuple):
    error: Array
    interval: Float[Array, " 2"]
    lower: Estimate
    upper: Estimate
    gap: Estimate
    european: Estimate
    grid_bias: Estimate
    paths: PathCounts
    ranks: Array
    step_bias: Estimate
    ended: Float[Array, " dates"]
    policy: ExercisePolicy | None
    dates: Float[Array, " dates"]


class Bracket(WithMethod, _Bracket):  # type: ignore[misc]
    """The `stats` of a price by simulation. Without early exercise, the bounds coincide.

    Attributes:
        error: From the price to the further end of `interval`.
        interval: The 95% interval for the true price. It allows for `grid_bias`, and both ways
            for twice `step_bias`, which the bounds do not.
        lower: What the fitted policy earns, or the European price if that is more. For a callable
            note, the issuer's dual bound.
        upper: The dual bound, for exercise on `dates` only. An American is worth `grid_bias` more.
        gap: `upper - lower`.
        european: The price without early exercise or calls.
        grid_bias: What exercise between the dates is estimated to add; zero unless American.
        ranks: The TT rank that was chosen at each date but the last.
        step_bias: What the model's steps gain over ones twice as long; zero if they are exact.
        ended: The share of the paths that the policy ends on each date after today.
        policy: The fitted policy, or None where there is only one date.
        dates: The simulated dates after today, in years.
        method: The method, with the training paths and the American dates that it ended on.
        dual_ranks: The TT ranks of `ChaosDual`'s martingale, between each date and the next;
            otherwise None.
        call_probability: For an `Autocallable`, the chance of a call on each of `dates`. This and
            the next three are under the pricing measure, and have no derivative.
        knock_in_probability: The chance that it knocks in before it ends, or has already.
        loss_probability: The chance that it repays less than the nominal.
        expected_life: The mean time to the date on which it is called or matures.
    """

    dual_ranks: Array | None
    call_probability: Estimate | None
    knock_in_probability: Estimate | None
    loss_probability: Estimate | None
    expected_life: Estimate | None


class BoundSamples(NamedTuple):
    """What was sampled. None stands for what does not apply."""

    payouts: Moments[Payouts]
    tails: Moments[Tails]
    gaps: Moments[DualityGaps] | None
    chaos: Moments[Array] | None
    coarser: CoarserGrids | None
    steps: Moments[Array] | None
    training_paths: int
    shared: Array | bool  # whether the payouts and the gaps come from the same paths


def price_scale(payouts: Moments[Payouts]) -> Array:
    """What `rtol` is relative to: the price, or a tenth of the usual payout if that is more."""
    mean = payouts.mean
    usual_payout = mean.square / xp.where(mean.magnitude > 0, mean.magnitude, 1)
    return xp.maximum(xp.abs(mean.policy), usual_payout / 10)


def _is_heavy_tailed(rtol: float, payouts: Moments[Payouts], tails: Moments[Tails]) -> Array:
    """Whether rare, large payouts leave a wide error. They inflate the price's scale, and so meet
    `rtol` in name only."""
    earned, _ = with_tails(payouts, tails)
    noise = earned.stderr / (xp.maximum(xp.abs(earned.value), payouts.mean.magnitude) + 1e-30)
    # Payouts of like sizes leave a noise of one over the root of their number.
    uneven = noise**2 * payouts.mean.paying * payouts.size > 8
    return uneven & (Z_95 * noise > xp.maximum(5 * rtol, 0.1))


def _shortfall(stderr: Array, target: Array | float) -> Array:
    return xp.where(target > 0, Z_95 * stderr / target, 0)


@in_numpy
def lower_shortfall(rtol: float, payouts: Moments[Payouts]) -> Array:
    """The lower bound's sampling error over its target."""
    return _shortfall(payouts.stderr().policy, rtol * price_scale(payouts))


@in_numpy
def grid_shortfall(rtol: float, fine: Moments[Payouts], coarse: Moments[Payouts]) -> Array:
    """An American's gain from the finer dates, over the most that extrapolation can serve."""
    return (fine.mean.policy - coarse.mean.policy) / (15 * rtol * price_scale(fine) + 1e-30)


def _unseen_gap(payouts: Moments[Payouts], gaps: Moments[DualityGaps]) -> Array:
    """A standard error for what the policy loses on paths too rare for the outer ones to meet.

    Training saw few of those too. They were measured to lose a few percent of a usual payout.
    """
    mean = payouts.mean
    variance = xp.maximum(mean.square - mean.magnitude**2, 0)
    usual = xp.maximum(variance / (mean.magnitude + 1e-30), xp.sqrt(variance))
    return _RARE_LOSS * usual / (gaps.size * SAMPLE)


@in_numpy
def gap_shortfall(rtol: float, payouts: Moments[Payouts], gaps: Moments[DualityGaps]) -> Array:
    """The gap's sampling error over its target. A wide gap need not be measured finely."""
    target = xp.maximum(rtol * price_scale(payouts) / 2, sum(gaps.mean) / 5)
    unseen = _shortfall(_unseen_gap(payouts, gaps), target)
    # If none of these paths paid, the scale will be a tenth of the usual payout.
    blind = _shortfall(_RARE_LOSS / (gaps.size * SAMPLE), rtol / 10 / 2)
    unseen = xp.where(payouts.mean.magnitude > 0, unseen, blind)
    return xp.maximum(_shortfall(xp.hypot(*gaps.stderr()), target), xp.sqrt(unseen))


@in_numpy
def chaos_shortfall(rtol: float, payouts: Moments[Payouts], chaos: Moments[Array]) -> Array:
    return _shortfall(chaos.stderr(), rtol * xp.maximum(price_scale(payouts), chaos.mean))


@in_numpy
def conclude(
    problem: PricingProblem,
    samples: BoundSamples,
    plan: SimulationPlan,
    policy: FittedPolicy | None,
    rtol: float | None,
    valid: Valid,
) -> tuple[Solution[Array, Bracket], Diagnostics]:
    """The price with its result code, and what its derivatives need to know."""
    price, stats, diagnostics = _assemble(problem, samples, plan, policy)
    result = RESULTS.successful
    if rtol is not None:
        short = lower_shortfall(rtol, samples.payouts) > 1
        if samples.chaos is not None:
            short |= chaos_shortfall(rtol, samples.payouts, samples.chaos) > 1
        heavy = _is_heavy_tailed(rtol, samples.payouts, samples.tails)
        result = _failing(short, RESULTS.sample_limit, _failing(heavy, RESULTS.heavy_tails, result))
    finite = xp.isfinite(price + stats.error + stats.european.value) & xp.all(stats.ranks > 0)
    result = _failing(~finite, RESULTS.not_finite, result)
    result = _failing(xp.logical_not(valid), RESULTS.invalid_input, result)
    found = xp.where(valid & finite, price, jnp.nan), stats
    price, stats = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), found)
    return Solution(price, result, stats), diagnostics


def _failing(failed: Array, failure: RESULTS, otherwise: RESULTS) -> RESULTS:
    return cond(failed, lambda: failure, lambda: otherwise)


def _assemble(
    problem: PricingProblem, found: BoundSamples, plan: SimulationPlan, policy: FittedPolicy | None
) -> tuple[Array, Bracket, Diagnostics]:
    payouts, tails, gaps, chaos, coarser, steps, training_paths, shared = found
    market, payoff, maturity, _ = problem
    size, least, times = payouts.mean.magnitude, -jnp.inf, maturity * plan.fractions
    if isinstance(payoff, AbstractPayoff):
        # A payout is a difference from the strike, and carries the strike's rounding error.
        size = size + xp.abs(payoff.strike) * xp.where(size > 0, 1, 1e-9 * (maturity > 0))
        least = 0.0  # the lowest possible payoff
    rounding = 4 * jnp.finfo(plan.dtype).eps * size
    today: Array | float = -jnp.inf  # what exercise pays now
    if plan.today and not isinstance(payoff, NoteTerms):
        wide = isinstance(payoff, AbstractPayoff)
        today = xp.asarray(_paid(payoff, market.spot if wide else market.spot.astype(plan.dtype)))
    zero = xp.zeros_like(payouts.mean.policy)
    nothing = Estimate(zero, zero)
    earned, european = with_tails(payouts, tails)
    if len(times) > 1 and (formula := exact_european(problem)) is not None:
        value = zero + xp.asarray(formula)
        exact = Estimate(value, rounding + 64 * jnp.finfo(plan.dtype).eps * value)
        european = _where(xp.isfinite(value), exact, european)
    european = european._replace(value=xp.maximum(european.value, least))
    above = below = nothing
    if gaps is not None:
        rare, errors = _unseen_gap(payouts, gaps), gaps.as_if(gaps.size).stderr()
        has_call = isinstance(payoff, NoteTerms) and payoff.may_be_called
        above = Estimate(gaps.mean.above, xp.hypot(errors.above, rare))
        below = Estimate(gaps.mean.below, xp.hypot(errors.below, rare * has_call))
    step_bias = nothing if steps is None else Estimate(steps.mean, steps.stderr())

    def with_gap(gap: Estimate, sign: int) -> Estimate:
        stderrs = earned.stderr + gap.stderr, xp.hypot(earned.stderr, gap.stderr)
        return Estimate(earned.value + sign * gap.value, xp.where(shared, *stderrs))

    lower = with_gap(below, -1)
    if not isinstance(payoff, NoteTerms) or not payoff.may_be_called:
        # Its interval reaches the higher of the two lower ends.
        end = xp.maximum(*(x.value - Z_95 * x.stderr for x in (lower, european)))
        lower = _larger(lower, european._replace(stderr=(european.value - end) / Z_95))
    upper = with_gap(above, 1)
    noise = xp.hypot(above.stderr, below.stderr)
    if chaos is not None:
        upper = Estimate(chaos.mean, chaos.stderr())
        noise = xp.hypot(upper.stderr, lower.stderr)
    upper = upper._replace(value=xp.maximum(upper.value, lower.value))

    bias, allowed, stderrs = nothing, xp.zeros(2), xp.stack([lower.stderr, upper.stderr])
    if coarser is not None:
        estimate, allowed = grid_bias(lower.value, upper.value, coarser, plan.smooth)
        weight, coarse = 1 / (coarser.ratio - 1), coarser.values[-1].stderr
        bias = Estimate(estimate, weight * xp.hypot(lower.stderr, coarse))
        stderrs = xp.hypot((1 + weight) * stderrs, weight * coarse)
    # Where no path went, the policy was not fitted and the gap was not measured.
    unseen = xp.sum(xp.abs(tails.mean.unseen))
    slack = rounding + 2 * xp.abs(step_bias.value) + unseen * (len(times) > 1)
    margins = Z_95 * xp.hypot(stderrs, step_bias.stderr) + slack
    interval = xp.stack([lower.value - margins[0], upper.value + margins[1]]) + allowed
    interval = xp.maximum(interval, xp.maximum(today, least))

    # Today's payoff may beat every date of the grid, yet lose to the times between them.
    continuation = (lower.value + upper.value) / 2 + bias.value
    clearly_more = continuation > today + bias.value / 10 + Z_95 * upper.stderr
    now = (today >= lower.value) & (today > least)
    missed = above.value + below.value
    premium = xp.abs(earned.value - european.value) + european.stderr + 1e-30
    diagnostics = Diagnostics(
        now,
        (today >= upper.value) & (today > least),
        (xp.abs(continuation - today) < (upper.value - lower.value) / 2 + margins[1])
        & (today > least)
        & (upper.stderr > 0),
        unseen > payouts.stderr().policy + payouts.stderr().european + rounding,
        (payouts.mean.paying == 0) & (unseen == 0),
        *(loss / (loss + premium) for loss in (missed, bias.value)),
    )
    lower, upper = (_larger(bound, Estimate(zero + today, zero)) for bound in (lower, upper))
    price = xp.where(now & ~clearly_more, (lower.value + upper.value) / 2, continuation)
    gap = Estimate(upper.value - lower.value, xp.where(upper.value > lower.value, noise, 0))
    error = xp.max(xp.abs(interval - price))
    ranks = xp.zeros(0, jnp.int32) if policy is None else policy.ranks
    if policy is not None:
        own = missed / _size(price, european)
        before = 0 * own if policy.gap is None else policy.gap
        policy = dataclasses.replace(policy, gap=xp.where(training_paths > 0, own, before))
    outer = gaps.size * SAMPLE if gaps else chaos.size if chaos else 0
    counts = PathCounts(
        *(xp.asarray(x).astype(jnp.result_type(int)) for x in (training_paths, payouts.size, outer))
    )
    rest = (counts, ranks, step_bias, payouts.mean.ended, policy and ExercisePolicy(policy), times)
    return price, Bracket(error, interval, lower, upper, gap, european, bias, *rest), diagnostics


@compiled
def _paid(payoff: Callable[[Array], Array], prices: Array) -> Array:
    return payoff(prices)


def _size(price: Array, european: Estimate) -> Array:
    """What a gap is measured against. A price near zero may be a difference of large payouts."""
    return xp.maximum(xp.abs(price), 100 * european.stderr) + 1e-30


@in_numpy
def warn_if_stale(price: Array, stats: Bracket, stored: FittedPolicy, rtol: float) -> None:
    """A kept policy's gap should be near that of its training, or small beside `rtol`."""
    size = _size(price, stats.european)
    usual = xp.maximum(3 * (0 if stored.gap is None else stored.gap), min(3 * rtol, 0.01))
    warn_if(
        stats.gap.value - 2 * stats.gap.stderr > usual * size,
        "The kept policy is stale in this market: its bounds lie {:.2%} of the price apart. They "
        "still hold, but price again without the policy to train a new one.",
        xp.max(stats.gap.value / size),
    )


def _larger(a: Estimate, b: Estimate) -> Estimate:
    return _where(b.value > a.value, b, a)


def _where(first: Array, a: Estimate, b: Estimate) -> Estimate:
    return jax.tree.map(lambda x, y: xp.where(first, x, y), a, b)
