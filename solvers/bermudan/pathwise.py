"""First derivatives of a price, with the policy held fixed.

At the best policy, moving the exercise boundary changes nothing to first order. So a first
derivative is that of each path's payoff at the date where it stopped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.tracing import is_concrete

from ..market.correlation import AbstractRoot, following
from ..market.estimates import Progress
from ..market.function_payoff import FunctionPayoff, jumps, unless_jumping
from .method import LongstaffSchwartz
from .paths import Paths, Purpose, cast
from .problem import Problem
from .sampling import Stream
from .solve import Fitted

_LEAST_CHUNKS = 32  # each is one sample, and a standard error needs a few dozen
_AFFORDABLE_WORK = 2**29  # normal draws
_MOST_AFFORDABLE_PATHS = 2**21


class Stops(NamedTuple):
    """When paths stopped, as a fraction of the life, and their Brownian motion then."""

    fraction: Float[Array, " m"]
    motion: Float[Array, "m assets"]


def stops_of(fitted: Fitted, chunk: Array, start: Float[Array, "m assets"]) -> tuple[Stops, Stops]:
    """Where a chunk's paths stop under the policy, and at maturity, from the states `start`."""
    paths = fitted.paths

    def of_block(block_and_start: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        block, start = block_and_start

        def step(carry: tuple, date: Array) -> tuple[tuple, None]:
            motion, stopped, fraction, kept = carry
            motion += paths.noise(Purpose.PRICING, block, date, paths.block)
            now = paths.fractions[date]
            state = start.T + (paths.drift * now)[:, None] + paths.deviation[:, None] * motion
            fraction, kept = jnp.where(stopped, fraction, now), jnp.where(stopped, kept, motion)
            stopped |= fitted.policy(paths, state, date).exercise
            return (motion, stopped, fraction, kept), None

        zero = paths.today(paths.block)
        first: tuple = (zero, jnp.full(paths.block, fitted.exercise_today), zero[0], zero)
        (motion, _, fraction, kept), _ = lax.scan(step, first, jnp.arange(paths.dates))
        return fraction, kept.T, motion.T

    starts = jnp.broadcast_to(start, (paths.chunk, paths.assets)).astype(paths.dtype)
    blocks = (paths.blocks_of(chunk), starts.reshape(-1, paths.block, paths.assets))
    fraction, kept, final = (x.reshape(-1, *x.shape[2:]) for x in lax.map(of_block, blocks))
    return Stops(fraction, kept), Stops(jnp.ones_like(fraction), final)


def payouts_at(problem: Problem, paths: Paths, stops: Stops, bump: Array) -> Float[Array, " m"]:
    """Discounted payoffs, as a differentiable function of the problem. Spots move by `bump`."""
    market, maturity = cast((problem.market, problem.maturity), paths.dtype)
    payoff = problem.payoff
    payoff = payoff if isinstance(payoff, FunctionPayoff) else cast(payoff, paths.dtype)
    time = maturity * stops.fraction
    root_life = jnp.where(maturity > 0, jnp.sqrt(jnp.where(maturity > 0, maturity, 1)), 0)
    motion = following(market.correlation, paths.root, stops.motion.T).T
    drift = time[:, None] * (market.rate - market.dividend - market.volatility**2 / 2)

    def paid(motion: Array) -> Array:
        growth = jnp.exp(drift + market.volatility * root_life * motion)
        return jnp.exp(-market.rate * time) * payoff((market.spot + bump) * growth)

    # With one date, the price itself averages each path and its mirror image.
    return (paid(motion) + paid(-motion)) / 2 if paths.dates == 1 else paid(motion)


def _gradient_sample(
    problem: Problem, fitted: Fitted, wanted: tuple[bool, ...], shift: Array, chunk: Array
) -> list[Array]:
    """A chunk's gradients in the wanted leaves, of the price and of the European price."""
    paths = fitted.paths
    bump = (problem.market.spot * shift).astype(paths.dtype)
    leaves, structure = jax.tree.flatten(problem)
    free, fixed = eqx.partition(leaves, list(wanted))

    def mean_payout(free: list[Array], stops: Stops) -> Array:
        moved = jax.tree.unflatten(structure, eqx.combine(free, fixed))
        return jnp.mean(payouts_at(moved, paths, stops, bump))

    both = jax.tree.map(lambda *x: jnp.stack(x), *stops_of(fitted, chunk, jnp.log1p(shift)))
    gradients = lax.map(lambda stops: jax.grad(mean_payout)(free, stops), both)
    return jax.tree.map(lambda x: x[None], gradients)


def _paired_sample(
    problem: Problem, fitted: Fitted, wanted: tuple[bool, ...], shift: Array, chunk: Array
) -> list[Array]:
    """`_gradient_sample` where the correlation is singular, or nearly so."""

    def with_root(root: AbstractRoot) -> list[Array]:
        lifted = eqx.tree_at(lambda f: f.paths.root, fitted, root)
        return _gradient_sample(problem, lifted, wanted, shift, chunk)

    return jax.tree.map(lambda x: x.mean(axis=0), lax.map(with_root, fitted.paths.root.paired()))


def chunks_for_greeks(fitted: Fitted, method: LongstaffSchwartz) -> Array:
    """The price's own paths, and more where they are cheap, since Greeks are noisier."""
    paths = fitted.paths
    cheap = min(_AFFORDABLE_WORK // paths.chunk_work, _MOST_AFFORDABLE_PATHS // paths.chunk)
    cheap = int(cheap * min(1, (1e-3 / method.rtol) ** 2))
    return jnp.maximum(fitted.chunks, max(_LEAST_CHUNKS, 0 if method.pricing_paths else cheap))


def gradient(
    problem: Problem,
    fitted: Fitted,
    wanted: Problem,
    chunks: Array,
    shift: Array,
    progress: Progress,
) -> tuple[Problem, Problem]:
    """Gradients and their standard errors, in the leaves where `wanted` is true.

    The first axis of each is for the price and the European price. Spots move by the fractions
    `shift` beforehand.
    """
    paths = fitted.paths

    def estimate(
        sample: Callable[..., Any], wanted: Problem, chunks: Array, stage: str
    ) -> list[Problem]:
        arguments = (problem, fitted, tuple(jax.tree.leaves(wanted)), shift)
        moments = Stream(sample, arguments, paths.chunk_work).draw(
            0, chunks, lambda done, total: progress(stage, done, total)
        )
        if is_concrete(moments) and not all(np.isfinite(x).all() for x in jax.tree.leaves(moments)):
            raise ValueError("The derivative of the price is NaN or infinite on some paths.")
        structure = jax.tree.structure(problem)
        return [jax.tree.unflatten(structure, x) for x in (moments.mean, moments.stderr())]

    found = estimate(_gradient_sample, wanted, chunks, "greeks")
    weak = paths.root.is_weak()
    if wanted.market.correlation and (not is_concrete(weak) or weak):
        only = eqx.tree_at(_correlation, jax.tree.map(lambda _: False, wanted), True)
        fewer = jnp.maximum(chunks // 4, _LEAST_CHUNKS)  # these paths need every factor, twice
        paired = estimate(_paired_sample, only, fewer * weak, "correlation")
        found = [
            eqx.tree_at(_correlation, a, jnp.where(weak, _correlation(b), _correlation(a)))
            for a, b in zip(found, paired, strict=True)
        ]
    return found[0], found[1]


def _correlation(problem: Problem) -> Array:
    return problem.market.correlation


def refuse_jumps(problem: Problem, fitted: Fitted) -> Fitted:
    """Raise if the payoff is discontinuous: a derivative along paths would miss the jump."""
    if not isinstance(problem.payoff, FunctionPayoff):
        return fitted
    return unless_jumping(jumps(problem.payoff, _final_prices(problem, fitted)), fitted)


@jax.jit
def _final_prices(problem: Problem, fitted: Fitted) -> Float[Array, "m assets"]:
    paths = fitted.paths
    motion = paths.noise(Purpose.BUMPS, -1, 0, 1024).T / jnp.sqrt(paths.steps[0])
    return problem.market.spot.astype(paths.dtype) * jnp.exp(paths.drift + paths.deviation * motion)
