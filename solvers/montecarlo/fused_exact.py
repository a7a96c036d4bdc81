"""The two passes of `fused.py` for a built-in payoff on padded Black-Scholes paths.

The passes lie side by side and share their noise. Log returns are linear in each parameter, so
every Greek follows from a few sums of the payout's gradient in them. Nothing here depends on the
payoff's class, or on the counts of the assets and dates in use.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, reciprocal
from jaxtensor.runtime import materialise

from ..models.black_scholes import BlackScholes
from .generators import Purpose
from .padding import replaced
from .paths import BlockState, ExactPaths, with_dtype
from .problem import PricingProblem
from .stopping import rights_after_today, sobol_ends
from .valuation import PolicyValuation


class _Stops(NamedTuple):
    """As `ExactStops`, for both passes."""

    fraction: Float[Array, "2 m"]
    motion: Float[Array, "assets 2 m"]
    early: Float[Array, "assets 2 m"]


def exact_passes(
    valuation: PolicyValuation, shifts: Float[Array, "assets 2 m"], signs: Array, chunk: Array
) -> tuple[PricingProblem, Float[Array, "assets 2 m"]]:
    """The mean gradients of the value and of the European price, and each path's deltas."""
    start = materialise(chunk, lambda: jnp.log1p(shifts))
    rows = _stops(valuation, start, signs, chunk)[: 1 + (valuation.paths.dates > 1)]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *rows)
    gradients, slopes = lax.map(lambda stops: _gradient(valuation, start, stops, chunk), stacked)
    spot = valuation.problem.market.spot.astype(start.dtype)[:, None, None]
    return gradients, materialise(chunk, lambda: slopes[0] / (spot * (1 + shifts)))


def _state(paths: ExactPaths, start: Array, fraction: Array, motion: Array) -> BlockState:
    returns = (
        start + paths.drift[:, None, None] * fraction + paths.deviation[:, None, None] * motion
    )
    return BlockState(returns.reshape(paths.assets, -1))


def _stops(
    valuation: PolicyValuation, start: Array, signs: Array, chunk: Array
) -> tuple[_Stops, _Stops]:
    """Under the policy, and at the maturity. The anchor is the first date or the last."""
    Carry = tuple[Array, Array, Array, Array, Array]
    paths, signs = valuation.paths, signs[:, None]
    assert isinstance(paths, ExactPaths)
    end, throughout = (
        materialise(chunk, lambda: sobol_ends(paths, chunk)),
        valuation.plan.anchor >= 1,
    )

    def step(date: Array, carry: Carry) -> Carry:
        drawn, first, held, fraction, motion = carry

        def bridge() -> tuple[Array, ...]:
            now, length = paths.fractions[date], paths.steps[date]
            share = jnp.minimum(length / (1 - now + length + 1e-30), 1)
            moving = held * jnp.where(throughout | (date == 0), signs, 1)
            return now, share, jnp.sqrt(1 - share), moving

        now, share, rest, moving = materialise(date, bridge)
        own = paths.noise(Purpose.PRICING, chunk, date, paths.block)
        noise = materialise(date, lambda: share * (end - drawn) + rest * own)
        motion, drawn = materialise(date, lambda: (motion + moving * noise[:, None], drawn + noise))
        state = materialise(date, lambda: _state(paths, start, now, motion))
        going = jnp.where(valuation.policy(paths, state, date).exercise.reshape(2, -1), 0, held)
        first = lax.select(date == 0, noise, first)
        return drawn, first, going, jnp.where(held > 0, now, fraction), motion

    rights = rights_after_today(valuation, BlockState(start.reshape(paths.assets, -1)))
    alive = rights.held.reshape(2, -1).astype(paths.dtype)
    carry: Carry = jnp.zeros_like(end), end, alive, jnp.zeros_like(alive), jnp.zeros_like(start)
    if paths.dates > 1:
        carry = lax.fori_loop(np.int32(0), paths.last, step, carry)
    drawn, first, held, fraction, motion = carry

    def both() -> tuple[_Stops, _Stops]:
        stopped = motion + held * jnp.where(throughout, signs, 1) * (end - drawn)[:, None]
        early = jnp.where(throughout, end, first)[:, None]
        own = jnp.where(throughout, stopped, alive * signs * early)
        last = _Stops(jnp.ones_like(held), end[:, None] + (signs - 1) * early, signs * early)
        return _Stops(jnp.where(held > 0, 1, fraction), stopped, own), last

    return materialise(chunk, both)


def _gradient(
    valuation: PolicyValuation, start: Array, stops: _Stops, chunk: Array
) -> tuple[PricingProblem, Float[Array, "assets 2 m"]]:
    """That of the mean payout; and of each path's, in its log returns."""
    paths, anchor = valuation.paths, valuation.plan.anchor.astype(start.dtype)
    market, _, life, _ = with_dtype(valuation.problem, paths.dtype)
    assert isinstance(paths, ExactPaths) and isinstance(market, BlackScholes)
    fraction, motion = stops.fraction.ravel(), stops.motion.reshape(paths.assets, -1)
    discount = materialise(chunk, lambda: jnp.exp(-market.rate * life * fraction))
    state = materialise(chunk, lambda: _state(paths, start, stops.fraction, stops.motion))

    def total(state: BlockState) -> tuple[Array, Array]:
        paid = discount * valuation.policy.features(state, jnp.int32(0)).payoff  # type: ignore[attr-defined]
        return paid.sum(), paid

    (slopes, *_), paid = materialise(chunk, lambda: jax.grad(total, has_aux=True)(state))
    # The years to a stop, and the share of those that elapse which it loses.
    times = jnp.stack([life * fraction, jnp.minimum(fraction / anchor, 1), jnp.ones_like(fraction)])
    by_year, by_elapsed, plain = einsum("km,am->ka", times, slopes) / len(paid)
    paid_by_year, paid_by_elapsed, _ = einsum("km,m->k", times, paid) / len(paid)
    by_motion = einsum("am,bm->ab", slopes, motion) / len(paid)
    by_early = jnp.mean(slopes * stops.early.reshape(motion.shape), axis=1)

    def with_correlation(step: Array) -> Array:
        change = paths.root.change(step, jnp.eye(paths.assets, dtype=paths.dtype))
        return jnp.sum(paths.deviation[:, None] * by_motion * change)

    drift = market.rate - market.dividend - market.volatility**2 / 2
    diffusion = jnp.sum(paths.deviation * by_early) * reciprocal(2 * anchor * life, life > 0)
    gradient = replaced(
        market,
        spot=plain / market.spot,
        volatility=jnp.sqrt(life) * jnp.diagonal(by_motion) - market.volatility * by_year,
        rate=by_year.sum() - paid_by_year,
        dividend=-by_year,
        correlation=jax.grad(with_correlation)(market.correlation),
    )
    theta = market.rate * paid_by_elapsed - jnp.sum(drift * by_elapsed) - diffusion
    return PricingProblem(gradient, None, None, theta), slopes.reshape(start.shape)  # type: ignore[arg-type]
