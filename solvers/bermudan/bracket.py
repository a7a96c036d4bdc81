"""From the samples of both bounds to a price and its 95% interval."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..market.estimates import Estimate
from .policy import ExercisePolicy
from .sampling import Moments

_Z = 1.96


class PathCounts(NamedTuple):
    """How many paths each stage used."""

    training: Array
    pricing: Array
    outer: Array


class Bracket(NamedTuple):
    """The `stats` of a price by simulation. Without early exercise, the bounds coincide.

    Attributes:
        error: Half the width of `interval`.
        interval: The 95% interval for the true price. For American exercise it allows for twice
            `grid_bias`, and both ways for twice `step_bias`, which the bounds do not.
        lower: What the fitted policy earns, or the European price if that is more. For a callable
            note, the issuer's dual bound.
        upper: The dual bound.
        gap: `upper - lower`.
        european: The price without early exercise or calls.
        grid_bias: What exercise between the dates is estimated to add; zero unless American.
        ranks: The TT rank that was chosen at each date but the last.
        step_bias: What the model's steps gain over ones twice as long; zero if they are exact.
        ended: The share of the paths that the policy ends on each date after today.
        policy: The fitted policy, or None where there is only one date.
    """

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


class Evidence(NamedTuple):
    """What was sampled. None stands for what does not apply."""

    payouts: Moments
    gaps: Moments | None
    chaos: Moments | None
    grid_bias: Estimate | None
    steps: Moments | None


def _yardstick(payouts: Moments) -> Array:
    """What `rtol` is relative to: the price, or a tenth of the usual payout if that is more."""
    mean = payouts.mean
    usual_payout = mean.square / jnp.where(mean.magnitude > 0, mean.magnitude, 1)
    return jnp.maximum(jnp.abs(mean.policy), usual_payout / 10)


def _shortfall(stderr: Array, target: Array) -> Array:
    return jnp.where(target > 0, _Z * stderr / target, 0)


@jax.jit
def lower_shortfall(rtol: float, payouts: Moments) -> Array:
    """The lower bound's sampling error over its target."""
    return _shortfall(payouts.stderr().policy, rtol * _yardstick(payouts))


@jax.jit
def gap_shortfall(rtol: float, payouts: Moments, gaps: Moments) -> Array:
    """The gap's sampling error over its target. A wide gap need not be measured finely."""
    target = jnp.maximum(rtol * _yardstick(payouts) / 3, sum(gaps.mean) / 10)
    return _shortfall(jnp.hypot(*gaps.stderr()), target)


@jax.jit
def chaos_shortfall(rtol: float, payouts: Moments, chaos: Moments) -> Array:
    return _shortfall(chaos.stderr(), rtol * jnp.maximum(_yardstick(payouts), chaos.mean))


@partial(jax.jit, static_argnames="date_ratio")
def grid_bias(fine: Moments, coarse: Moments, date_ratio: float) -> Estimate:
    """What all dates add to the fine grid, given that a grid's loss falls as 1 / dates."""
    gain = jnp.maximum(fine.mean.policy - coarse.mean.policy, 0)
    stderr = jnp.hypot(fine.stderr().policy, coarse.stderr().policy)
    return Estimate(gain / (date_ratio - 1), stderr / (date_ratio - 1))


def assemble(
    evidence: Evidence,
    today: Array | float,
    least: float,
    rounding: Array,
    counts: PathCounts,
    policy: ExercisePolicy | None,
    may_be_called: bool,
) -> tuple[Array, Bracket, Array]:
    """The price, its bracket, and whether to exercise today.

    `today` is what exercise pays now and `least` the lowest possible payoff; either may be
    minus infinity.
    """
    payouts, gaps, chaos, bias, steps = evidence
    zero = jnp.zeros_like(payouts.mean.policy)
    nothing = Estimate(zero, zero)
    earned = Estimate(payouts.mean.policy, payouts.stderr().policy)
    european = Estimate(jnp.maximum(payouts.mean.european, least), payouts.stderr().european)
    above, below = [nothing] * 2 if gaps is None else map(Estimate, gaps.mean, gaps.stderr())
    bias = nothing if bias is None else bias
    step_bias = nothing if steps is None else Estimate(steps.mean, steps.stderr())

    lower = Estimate(earned.value - below.value, jnp.hypot(earned.stderr, below.stderr))
    lower = lower if may_be_called else _larger(lower, european)
    upper = Estimate(earned.value + above.value, jnp.hypot(earned.stderr, above.stderr))
    noise = jnp.hypot(above.stderr, below.stderr)
    if chaos is not None:
        upper = Estimate(chaos.mean, chaos.stderr())
        noise = jnp.hypot(upper.stderr, lower.stderr)
    upper = _larger(upper, lower)
    slack = rounding + 2 * jnp.abs(step_bias.value)
    low = lower.value - _Z * jnp.hypot(lower.stderr, step_bias.stderr) - slack
    high_noise = jnp.hypot(jnp.hypot(upper.stderr, bias.stderr), step_bias.stderr)
    high = upper.value + 2 * bias.value + _Z * high_noise + slack
    interval = jnp.maximum(jnp.stack([low, high]), jnp.maximum(today, least))

    # Today's payoff may beat every date of the grid, yet lose to the times between them.
    waiting = (lower.value + upper.value) / 2 + bias.value
    clearly_more = waiting > today + bias.value / 10 + _Z * upper.stderr
    now = (today >= lower.value) & (today > least)
    lower, upper = (_larger(bound, Estimate(zero + today, zero)) for bound in (lower, upper))
    price = jnp.where(now & ~clearly_more, (lower.value + upper.value) / 2, waiting)
    gap = Estimate(upper.value - lower.value, jnp.where(upper.value > lower.value, noise, 0))
    error = (interval[1] - interval[0]) / 2
    ranks = jnp.zeros(0, jnp.int32) if policy is None else policy._ranks
    found = (bias, counts, ranks, step_bias, payouts.mean.ended, policy)
    return price, Bracket(error, interval, lower, upper, gap, european, *found), now


def _larger(a: Estimate, b: Estimate) -> Estimate:
    return jax.tree.map(lambda x, y: jnp.where(b.value > a.value, y, x), a, b)
