"""The Greeks of a padded note by likelihood ratios, from one forward pass that sees no jumps.

A step's log returns are normal, so a derivative of the price is the mean of the payout times the
derivative of their log density. The spots act on the first step alone. That is taken with its
noise, with the negative, and with none, all on the same later noise: the odd part of the payouts
gives delta and the even part gamma, with far less noise where that step is short.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, matmul
from jaxtensor.runtime import materialise, xp

from ..contracts.notes import NoteTerms
from ..estimates import Estimate, Greeks
from .exercise import AbstractPolicy
from .generators import Purpose
from .moments import Report, SampleStream
from .paths import LEAST_CHUNK, BlockState, with_dtype
from .stepping import SteppedPaths
from .valuation import LEAST_CHUNKS, PolicyValuation, growth_for

_PATHS = 2**19  # at the default tolerance, and half as many with observations between the dates
_FIRST_STEP = (1, -1, 0)


class _Setting(NamedTuple):
    """What the scores need. Times are in years."""

    spot: Float[Array, " assets"]
    volatility: Float[Array, " assets"]
    drift: Float[Array, " assets"]
    rate: Float[Array, ""]
    precision: Float[Array, "assets assets"]  # the correlation's inverse; zero for spare assets
    lengths: Float[Array, "dates steps"]
    last: Float[Array, "dates steps"]  # 1 for the parts of the note's own last step
    payments: Float[Array, " dates"]
    baseline: Float[Array, ""]


class _Scores(NamedTuple):
    """Sums of a weight; of that times the correlated normals' products; and times the motion."""

    total: Float[Array, " rows"]
    squares: Float[Array, "rows assets assets"]
    motion: Float[Array, "rows assets"]


def likelihood_greeks(
    valuation: PolicyValuation,
    price: Array,
    assets: int,
    last_step: float,
    rtol: float | None,
    report: Report,
) -> Greeks:
    """In the first `assets`. Nothing is observed between the fraction `last_step` and the end."""
    paths, (market, terms, life, _) = valuation.paths, jax.device_get(valuation.problem)
    assert isinstance(paths, SteppedPaths) and isinstance(terms, NoteTerms)
    starts, ends, _ = jax.device_get(valuation.plan.grid)
    spot, volatility, rate, dividend = (
        getattr(market, name) for name in ("spot", "volatility", "rate", "dividend")
    )
    precision = np.zeros_like(market.correlation)
    precision[:assets, :assets] = np.linalg.inv(market.correlation[:assets, :assets])
    setting = _Setting._make([
        *(spot, volatility, rate - dividend - volatility**2 / 2, rate, precision),
        *(life * (ends - starts), 1.0 * ((starts + ends) / 2 > last_step)),
        *(terms.payment_times(life * ends[:, -1]), np.asarray(price)),
    ])  # fmt: skip
    paths = dataclasses.replace(paths, largest_block=LEAST_CHUNK)
    count = int(valuation.chunks) * valuation.paths.chunk
    if rtol is not None:
        count = int(_PATHS * growth_for(rtol)) // min(ends.shape[1], 2)
    arguments = paths, valuation.policy, with_dtype(setting, paths.dtype)
    stream = SampleStream(_sample, arguments, 2 * paths.chunk_work)
    moments = stream.draw(max(count // paths.chunk, LEAST_CHUNKS), report)

    def estimate(rows: Array, stderr: Array) -> Estimate:
        # As for a pathwise derivative, a poor policy biases what the call adds.
        bias = np.sqrt(valuation.diagnostics.policy_loss) * (rows[0] - rows[1])
        own = (slice(assets),) * bias.ndim
        return Estimate(rows[0][own], xp.hypot(stderr[0], bias)[own])

    delta, gamma, vega, rho, *rest, theta = map(estimate, moments.mean, moments.stderr())
    times, amounts = np.zeros((2, 1)) if terms.unpaid is None else terms.unpaid
    rho = rho._replace(value=rho.value - np.sum(times * amounts * np.exp(-rate * times)))
    return Greeks(delta, gamma, vega, rho, *rest, theta=theta, model={})


def _walk(
    paths: SteppedPaths, policy: AbstractPolicy, payments: Array, block: Array
) -> tuple[Array, Array, Array, Array]:
    """For the policy and without early ends, on each first step: the payouts, those times their
    years, and where the note is alive before each date. Last, the normals."""
    Carry = tuple[BlockState, Array, Array, Array]

    def step(carry: Carry, date: Array) -> tuple[Carry, tuple[Array, Array]]:
        state, alive, paid, timed = carry
        noise = materialise(date, lambda: paths.noise(Purpose.PRICING, block, date, paths.block))
        is_first = (date == 0) & (jnp.arange(len(noise)) == 0)
        signs = jnp.where(is_first[:, None], jnp.array(_FIRST_STEP, noise.dtype), 1)
        each = materialise(date, lambda: noise[:, :, None] * signs[:, None, :, None])
        state = paths.advance(state, date, each.reshape(*noise.shape[:2], -1))
        decision, last = policy(paths, state, date), date == paths.last
        assert state.coupon is not None and state.coupons is not None
        amounts = jnp.stack([decision.paid, decision.payoff])
        ends = alive & jnp.stack([decision.ends | last, jnp.full_like(alive[0], last)])
        due = alive * state.coupon + jnp.where(ends, amounts - state.coupons, 0)
        found = state, alive & ~ends, jnp.where(ends, amounts, paid), timed + payments[date] * due
        return found, (alive, noise)

    zero = jnp.zeros((2, len(_FIRST_STEP) * paths.block), paths.dtype)
    today = paths.today(zero.shape[1]), zero == 0, zero, zero
    (*_, paid, timed), (alive, noise) = lax.scan(step, today, jnp.arange(paths.dates))
    paid, timed, alive = (x.reshape(*x.shape[:-1], -1, paths.block) for x in (paid, timed, alive))
    return paid, timed, alive, noise


def _scores(
    weights: Float[Array, "rows k"], normals: Float[Array, "assets k"], roots: Array
) -> _Scores:
    """Sums over paths and steps. `roots` are those of the steps' lengths, or 0 to leave one out."""
    weights = weights * (roots > 0)
    squares = einsum("rak,bk->rab", weights[:, None] * normals, normals)
    return _Scores(weights.sum(axis=1), squares, einsum("rk,ak->ra", weights * roots, normals))


def _sample(
    paths: SteppedPaths, policy: AbstractPolicy, setting: _Setting, chunk: Array
) -> tuple[Array, ...]:
    """A chunk's means, in the order of `Greeks` and then theta, each with the rows of `_walk`."""
    spot, volatility, drift, rate, precision, lengths, last, payments, baseline = setting
    paid, timed, alive, noise = _walk(paths, policy, payments, chunk)
    size, roots, is_first = paths.block, jnp.sqrt(lengths), jnp.zeros_like(last).at[0, 0].set(1)

    up, down, still = jnp.moveaxis(paid, 1, 0) / size
    first = _scores((up + down) / 2 - still, noise[0, 0], roots[0, 0])
    first = first._replace(motion=einsum("rm,am->ra", (up - down) / 2 * roots[0, 0], noise[0, 0]))
    weights = jnp.mean(((paid - baseline) * alive)[:, :, :2], axis=2) / size
    # Spare dates divide the last step. Its parts would each add noise, so they count as one.
    parts = roots * last * (1 - is_first)
    whole = jnp.linalg.norm(parts)
    joined = einsum("ds,dsam->am", parts / jnp.where(whole > 0, whole, 1), noise)

    def of_date(item: tuple[Array, Array, Array]) -> _Scores:
        weights, normals, roots = item
        normals = jnp.moveaxis(normals, 0, 1).reshape(paths.assets, -1)
        return _scores(jnp.tile(weights, len(roots)), normals, jnp.repeat(roots, size))

    others = lax.map(of_date, (weights, noise, roots * (1 - last) * (1 - is_first)))
    each = first, _scores(weights[-1], joined, whole), others
    count, squares, motion = jax.tree.map(lambda a, b, c: a + b + c.sum(axis=0), *each)

    def excess(count: Array, squares: Array) -> Array:
        """The score of a common factor in each asset's variance."""
        return einsum("ab,rba->ra", precision, squares) - count[:, None] * (
            precision.diagonal() > 0
        )

    def curvature(count: Array, squares: Array) -> Array:
        """Twice that of each entry of the correlation."""
        return matmul(precision, matmul(squares, precision)) - count[:, None, None] * precision

    by_drift, years = matmul(motion, precision) / volatility, lengths[0, 0]
    by_log = matmul(first.motion, precision) / (volatility * years)
    second = jnp.diagonal(curvature(*first[:2]), axis1=1, axis2=2) / (volatility**2 * years)
    diffusion = excess(*first[:2]).sum(axis=1) / (2 * years)
    found = (
        by_log / spot,
        (second - by_log) / spot**2,
        excess(count, squares) / volatility - volatility * by_drift,
        by_drift.sum(axis=1) - timed[:, :2].mean(axis=(1, 2)),
        -by_drift,
        curvature(count, squares) / 2 * (1 - jnp.eye(paths.assets, dtype=paths.dtype)),
        rate * paid[:, :2].mean(axis=(1, 2)) - matmul(by_log, drift) - diffusion,
    )
    return tuple(x[None] for x in found)
