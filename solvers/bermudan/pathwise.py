"""First derivatives of a price, with the policy held fixed.

At the best policy, moving the exercise boundary changes nothing to first order. So a first
derivative is that of each path's payoff at the date where it stopped.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.solution import Progress
from jaxtensor.tracing import is_concrete

from ..market.correlation import AbstractRoot
from ..market.function_payoff import FunctionPayoff, jumps, unless_jumping
from .method import LongstaffSchwartz
from .paths import Purpose
from .problem import Problem
from .sampling import Stream
from .solve import Fitted
from .stops import Stops, payouts_at, stops_of

_LEAST_CHUNKS = 32  # each is one sample, and a standard error needs a few dozen
_AFFORDABLE_WORK = 2**29  # normal draws
_MOST_AFFORDABLE_PATHS = 2**21


def _gradient_sample(
    problem: Problem, fitted: Fitted, wanted: tuple[bool, ...], shift: Array, chunk: Array
) -> list[Array]:
    """A chunk's gradients in the wanted leaves, of the price and of the European price."""
    bump = (problem.market.spot * shift).astype(fitted.paths.dtype)
    leaves, structure = jax.tree.flatten(problem)
    free, fixed = eqx.partition(leaves, list(wanted))

    def mean_payout(free: list[Array], stops: Stops) -> Array:
        moved = jax.tree.unflatten(structure, eqx.combine(free, fixed))
        return jnp.mean(payouts_at(moved, fitted, stops, bump))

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
    if not fitted.plan.continuous:
        cheap = 0
    elif fitted.plan.survey is not None and paths.dates > 1 and paths.assets > 1:
        cheap //= 8  # general features cost far more than the paths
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
    survey, paths = fitted.plan.survey, fitted.paths
    assert survey is not None
    normals = paths.normals(paths.bits(Purpose.BUMPS, -1, 0, (paths.root.factors, 1024)))
    growth = jnp.exp(survey.drift + survey.deviation * paths.root(normals).T)
    return problem.market.spot.astype(paths.dtype) * growth
