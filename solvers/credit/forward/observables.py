"""The means of what contracts pay, against each function of a basis."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtensor.formats import graded
from jaxtensor.linalg.dense import einsum

from ...market.pool import CreditPool
from ...market.tranches import AbstractSwap
from .. import lattice
from ..lattice import Distribution, Lattice
from ..legs import NameSwaps, Target
from .basis import Basis, Chain


def are_alike(pool: CreditPool) -> bool:
    """Whether one intensity stands for all names, which makes their defaults exchangeable."""
    return pool.intensity.ndim == (pool.times is not None) and not pool.contagion.ndim


def lattice_of(pool: CreditPool, target: Target, bins: int) -> Lattice | None:
    return None if isinstance(target, NameSwaps) else lattice.lattice(pool, target, bins, True)


def columns(
    pool: CreditPool,
    target: Target,
    chain: Chain,
    basis: Basis,
    points: Lattice | None,
) -> tuple[Float[Array, "counts rank columns"], Array | None]:
    """A column for each tranche or name, and one for the constant; and the moments of the loss."""
    if isinstance(target, NameSwaps):
        return _defaults(chain, basis, are_alike(pool)), None
    return _tranches(chain, basis, target, target.jumps(pool), points)


@functools.partial(jax.jit, static_argnums=2)
def _defaults(chain: Chain, basis: Basis, alike: bool) -> Array:
    names = len(chain.sectors)
    marks = jnp.full((names, 1), 1 / names) if alike else jnp.eye(names)
    marks = jnp.pad(marks, [(0, 0), (0, 1)])
    start = jnp.zeros_like(marks[0]).at[-1].set(1)
    return graded.expected(
        basis.cores, basis.logits(chain), start, lambda x, mark: x + x[..., -1:] * mark, marks
    )


@jax.jit
def _tranches(
    chain: Chain, basis: Basis, contract: AbstractSwap, jumps: Array, points: Lattice
) -> tuple[Array, Array]:
    moments = graded.expected(
        basis.cores,
        basis.logits(chain),
        lattice.no_loss(points.bins),
        lattice.after_default,
        (points.shifts, points.remainders(jumps)),
    )
    mean, variance = lattice.centred(moments[:, 0])
    levels = _places(points, len(moments)) * points.unit + mean
    lost, slope = lattice.written_off(contract, levels, variance)
    chances = moments[:, :, 0]
    tranches = einsum("mab,mbf->maf", chances, lost)
    tranches += einsum("mab,mbf->maf", moments[:, :, 1] - chances * mean[:, None], slope)
    return jnp.concatenate([tranches, chances.sum(axis=-1, keepdims=True)], -1), moments


@jax.jit
def distribution(
    final: Array, moments: Array | None, points: Lattice | None
) -> Distribution | None:
    """From the coefficients at maturity."""
    if moments is None or points is None:
        return None
    merged = jnp.zeros((2, (len(final) - 1) * points.most_base + points.bins))
    found = einsum("ma,majb->jmb", final, moments[:, :, :2])
    return lattice.distribution(merged.at[:, _places(points, len(final))].add(found), points.unit)


def _places(points: Lattice, counts: int) -> Array:
    return jnp.arange(counts)[:, None] * points.base + jnp.arange(points.bins)
