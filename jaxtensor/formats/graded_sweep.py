"""A better basis for a graded train, from the solution on the present one.

It is the density matrix perturbation of White (2005). At each bond and count, the basis keeps the
dominant span of the solution and of each channel of an operator applied to it. The products are
projected as the sweep goes, and never formed.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..linalg import lapack
from ..linalg.dense import einsum, matmul, reciprocal
from .graded import Arrays, Cores, Logits, Operator, probabilities_of, shift

_RESIDUAL_WEIGHT = 1e-4  # in the Gram matrix, so that new functions seldom displace proven ones

_Pair = tuple[Array, Array]


def enriched(
    cores: Cores,
    logits: Logits,
    operators: Sequence[Operator],
    gram: Float[Array, "counts rank rank"],
    rank: ArrayLike,
) -> Cores:
    """A basis of `rank` functions at each count, padded like `cores`, which must have room.

    `gram` sums the outer products of the solution's coefficients, weighted by how much each count
    matters. Each channel of the `operators` should be about as large as its effect on the solution.
    """
    counts, width = cores.shape[2:4]
    first = jnp.eye(width, 1, dtype=cores.dtype)[:, 0]
    corner = jnp.zeros((counts, width, width), cores.dtype).at[0, 0, 0].set(1)

    def step(state: tuple[Array, Array, list[_Pair]], inputs: tuple) -> tuple[tuple, Array]:
        (held, overlap, channels), (core, logit, gram, mixings) = state, inputs
        roots = jnp.sqrt(probabilities_of(logit))
        trial = core * roots[..., None, None]
        # The image has one more. Its state is this mode's, but where this mode is the one raised.
        ahead = [shift(core[t], -1) * roots[s, :, None, None] for s, t in [(0, 0), (1, 1), (0, 1)]]
        old = jnp.hstack([einsum("mab,mbc->mac", shift(overlap, s), trial[s]) for s in (0, 1)])
        channels = [_applied(x, y, trial, ahead) for x, y in zip(channels, mixings, strict=True)]
        levels, raised = (jnp.concatenate(each, axis=2) for each in zip(*channels, strict=True))
        density = _outer(old[:, :, None], gram)
        for products, weights in [(levels, gram), (raised, shift(gram, -1))]:
            along = einsum("mab,macd->mbcd", old, products)
            residual = products - einsum("mab,mbcd->macd", old, along)
            density += _RESIDUAL_WEIGHT * _outer(residual, weights)
        constant = (roots.T[..., None] * first).reshape(counts, -1)
        held = jnp.hstack([held, shift(held, 1)]) * jnp.repeat(roots.T > 0, width, axis=1)
        vectors, held = _dominant(density, constant, held, rank)
        inverse = reciprocal(roots, roots > 0)[..., None, None]
        core = vectors.reshape(counts, 2, width, width).swapaxes(0, 1) * inverse
        projected = jax.tree.map(lambda x: einsum("mab,ma...->mb...", vectors, x), (old, channels))
        return (held, *projected), core

    channels = [
        (
            corner[:, :, None] * each.start[:, None],
            jnp.zeros((counts, width, each.raising.shape[-1], width), cores.dtype),
        )
        for each in operators
    ]
    inputs = cores, logits, _bond_grams(cores, logits, gram), [each[1:] for each in operators]
    return lax.scan(step, (corner[:, 0], corner, channels), inputs)[1]


def _bond_grams(cores: Cores, logits: Logits, gram: Array) -> Array:
    """What `gram` weighs at the bond after each mode."""

    def step(gram: Array, inputs: _Pair) -> _Pair:
        core, logit = inputs
        parts = einsum("smab,mbc,smdc,sm->smad", core, gram, core, probabilities_of(logit))
        return parts[0] + shift(parts[1], -1), gram

    return lax.scan(step, gram, (cores, logits), reverse=True)[1]


def _applied(channels: _Pair, mixings: Arrays, trial: Array, ahead: list[Array]) -> _Pair:
    """Each channel times each old function, in the new functions so far and this mode's state."""
    (level, raised), (diagonal, raising, switch) = channels, mixings

    def term(mixing: Array, products: Array, core: Array) -> Array:
        return einsum("madb,mbB->madB", einsum("dc,macb->madb", mixing, products), core)

    levels = [term(diagonal[s], shift(level, s), trial[s]) for s in (0, 1)]
    moved = [term(raising[s], shift(raised, s), ahead[s]) for s in (0, 1)]
    return jnp.hstack(levels), jnp.hstack([moved[0] + term(switch, level, ahead[2]), moved[1]])


def _outer(products: Array, gram: Array) -> Array:
    return einsum("macB,mAcB->maA", einsum("macb,mbB->macB", products, gram), products)


def _dominant(density: Array, constant: Array, held: Array, rank: ArrayLike) -> _Pair:
    """The constant, and the leading eigenvectors beside it in the `held` coordinates."""
    width, outer = density.shape[-1] // 2, constant[:, :, None] * constant[:, None]
    beside = jnp.eye(2 * width, dtype=density.dtype) - outer
    # Where all is constant, the first projection leaves only roundoff, which must stay small.
    least = jnp.finfo(density.dtype).eps ** 0.75 * jnp.trace(density, axis1=1, axis2=2)
    density = matmul(matmul(beside, density), beside)
    trace = (least + jnp.abs(jnp.trace(density, axis1=1, axis2=2)))[:, None, None]
    density *= reciprocal(trace, trace > jnp.finfo(trace.dtype).tiny ** 0.5)
    density = matmul(matmul(beside, density), beside)
    density += 2 * outer + jax.vmap(jnp.diag)(held - 1)
    values, vectors = (x[..., : -width - 1 : -1] for x in jax.vmap(lapack.eigh)(density))
    kept = ((values > -0.5) & (jnp.arange(width) < rank)).astype(held.dtype)
    return vectors.at[..., 0].set(constant) * kept[:, None] * held[..., None], kept
