"""From the samples of both bounds to a price and its 95% interval."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..market.estimates import Estimate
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
            `grid_bias`, which the bounds do not.
        lower: What the fitted policy earns, or the European price if that is more.
        upper: The dual bound.
        gap: `upper - lower`.
        european: The price without early exercise.
        grid_bias: What exercise between the dates is estimated to add; zero unless American.
        ranks: The TT rank that was chosen at each date but the last.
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
    return _shortfall(gaps.stderr(), jnp.maximum(rtol * _yardstick(payouts) / 3, gaps.mean / 10))


@partial(jax.jit, static_argnames="date_ratio")
def grid_bias(fine: Moments, coarse: Moments, date_ratio: float) -> Estimate:
    """What all dates add to the fine grid, given that a grid's loss falls as 1 / dates."""
    gain = jnp.maximum(fine.mean.policy - coarse.mean.policy, 0)
    stderr = jnp.hypot(fine.stderr().policy, coarse.stderr().policy)
    return Estimate(gain / (date_ratio - 1), stderr / (date_ratio - 1))


@jax.jit
def assemble(
    payouts: Moments,
    gaps: Moments | None,
    bias: Estimate | None,
    today: Array,
    least: Array,
    rounding: Array,
    counts: PathCounts,
    ranks: Array,
) -> tuple[Array, Bracket, Array]:
    """The price, its bracket, and whether to exercise today.

    `today` is what exercise pays now and `least` the lowest possible payoff; either may be
    minus infinity.
    """
    zero = jnp.zeros_like(payouts.mean.policy)
    nothing = Estimate(zero, zero)
    earned = Estimate(payouts.mean.policy, payouts.stderr().policy)
    european = Estimate(jnp.maximum(payouts.mean.european, least), payouts.stderr().european)
    gap = nothing if gaps is None else Estimate(gaps.mean, gaps.stderr())
    bias = nothing if bias is None else bias

    lower = _larger(earned, european)
    upper = _larger(Estimate(earned.value + gap.value, jnp.hypot(earned.stderr, gap.stderr)), lower)
    low = lower.value - _Z * lower.stderr - rounding
    high = upper.value + 2 * bias.value + _Z * jnp.hypot(upper.stderr, bias.stderr) + rounding
    interval = jnp.maximum(jnp.stack([low, high]), jnp.maximum(today, least))

    # Today's payoff may beat every date of the grid, yet lose to the times between them.
    waiting = (lower.value + upper.value) / 2 + bias.value
    clearly_more = waiting > today + bias.value / 10 + _Z * upper.stderr
    now = (today >= lower.value) & (today > least)
    lower, upper = (_larger(bound, Estimate(zero + today, zero)) for bound in (lower, upper))
    price = jnp.where(now & ~clearly_more, (lower.value + upper.value) / 2, waiting)
    gap = Estimate(upper.value - lower.value, jnp.where(upper.value > lower.value, gap.stderr, 0))
    error = (interval[1] - interval[0]) / 2
    return price, Bracket(error, interval, lower, upper, gap, european, bias, counts, ranks), now


def _larger(a: Estimate, b: Estimate) -> Estimate:
    return jax.tree.map(lambda x, y: jnp.where(b.value > a.value, y, x), a, b)
