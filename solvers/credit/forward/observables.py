"""The means of what contracts pay, against each function of a basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import einsum, graded
from jaxtensor.runtime import compiled, in_numpy, xp

from ...contracts.tranches import WriteDown
from ...models.pool import CreditPool
from .. import lattice
from ..lattice import Distribution, LossLattice
from ..legs import Legs, NameSwaps, Target
from ..single_name import cumulative_integral
from ..time_grid import LossCurves, TimeGrid, legs_of
from .basis import CountBasis
from .scenarios import DefaultChain, is_homogeneous


def lattice_of(pool: CreditPool, target: Target, bins: int) -> LossLattice | None:
    return None if isinstance(target, NameSwaps) else lattice.loss_lattice(pool, target, bins, True)


class Observables(NamedTuple):
    """The last of `means` is the constant's.

    For tranches, the others are as in `LossCurves`. For names, they are each one's survival; and
    `weighted_survivals` are those times its contagion's multiplier.
    """

    means: Float[Array, "counts rank columns"]
    moments: Array | None = None  # of the loss
    weighted_survivals: Float[Array, "counts rank columns"] | None = None
    intensities: Float[Array, "names pieces"] | None = None


def observables_of(
    pool: CreditPool,
    target: Target,
    chain: DefaultChain,
    basis: CountBasis,
    points: LossLattice | None,
) -> Observables:
    if isinstance(target, NameSwaps):
        return _survivals(chain, basis, 1 if is_homogeneous(pool) else pool.names)
    assert points is not None
    parts = zip(target.write_downs(pool), points.each, strict=True)
    lost, *amortised = (_tranches(chain, basis, *part) for part in parts)
    for each in amortised:
        lost = lost._replace(means=jnp.concatenate([lost.means[..., :-1], each.means], -1))
    return lost


@in_numpy
def read_legs(solution: Array, columns: Observables, grid: TimeGrid) -> tuple[Legs, Array, Array]:
    """The legs, and at the last maturity the coefficients and their total probability."""
    curves = LossCurves(*xp.tensordot(solution[:3], columns.means, 2))
    if columns.weighted_survivals is not None and columns.intensities is not None:
        weighted = xp.tensordot(solution[3], columns.weighted_survivals, 2)
        curves = _name_curves(curves, weighted, columns.intensities, grid)
    final = xp.tensordot(grid.at_maturity[-1], solution[0], 1)
    found = legs_of(curves, grid), final, xp.sum(final * columns.means[..., -1])
    # The grid's weights are doubles, and the errors count the roundoff of the solve's own type.
    return jax.tree.map(lambda x: x.astype(solution.dtype), found)


def _name_curves(
    alive: LossCurves, weighted: Array, intensities: Array, grid: TimeGrid
) -> LossCurves:
    """Survival from each name's own intensity, times its mean multiplier while it lives.

    The basis is too small to tell when one name defaults, but it holds those means well.
    """
    floor = jnp.finfo(weighted.dtype).eps ** 0.5
    present = xp.maximum(alive.discounted, 0) + floor * alive.discounted[:, -1:]
    multipliers, rates = ((x + floor * x[:, -1:]) / present for x in (weighted, alive.interest))

    def middles(x: Array) -> Array:
        return (x[1:] + x[:-1]).T[:-1] / 2

    hazards = intensities[:, grid.pieces] * middles(multipliers) + middles(rates - rates[:, -1:])
    lost = -xp.expm1(-cumulative_integral(hazards, grid)).T
    lost = xp.pad(lost, [(0, 0), (0, 1)], constant_values=1)
    discount = alive.discounted[:, -1:]
    return LossCurves(lost, discount * lost, discount * (rates[:, -1:] - rates * (1 - lost)))


@compiled
def _survivals(chain: DefaultChain, basis: CountBasis, names: int) -> Observables:
    """Of the first few names. The channels are 1 and each sector's defaults, for each name."""
    sectors = len(chain.contagion) if chain.contagion.ndim else 0
    spared = 1 - jax.nn.one_hot(chain.order, names + 1).at[:, -1].set(0)
    places = jnp.argsort(chain.order)
    channel = jax.nn.one_hot(chain.sectors + 1, sectors + 1)[..., None]

    def on_default(x: Array, name: tuple[Array, Array]) -> Array:
        return name[0] * (x + name[1] * x[..., :1, :])

    start = jnp.zeros((sectors + 1, names + 1)).at[0].set(1)
    found = graded.expectations(
        basis.cores, basis.logits(chain), start, on_default, (spared, channel)
    )
    alive = found[:, :, 0]
    if sectors:
        rows = chain.contagion[jnp.append(chain.sectors[places], 0)]
        contagion = einsum("masf,fs->maf", found[:, :, 1:], rows)
    else:
        contagion = alive * chain.contagion * jnp.arange(len(alive))[:, None, None]
    return Observables(alive, None, alive + contagion, chain.intensities[places[:names]])


@compiled
def _tranches(
    chain: DefaultChain,
    basis: CountBasis,
    contract: WriteDown,
    points: LossLattice,
) -> Observables:
    moments = graded.expectations(
        basis.cores,
        basis.logits(chain),
        lattice.zero_loss_moments(points.bins),
        lattice.after_default,
        (points.shifts[chain.order], points.remainders(contract.jumps)[chain.order]),
    )
    mean, variance = lattice.mean_and_variance(moments[:, 0])
    levels = _places(points, len(moments)) * points.unit + mean
    lost, derivative = lattice.tranche_losses(contract, levels, variance)
    probabilities = moments[:, :, 0]
    tranches = einsum("mab,mbf->maf", probabilities, lost)
    tranches += einsum("mab,mbf->maf", moments[:, :, 1] - probabilities * mean[:, None], derivative)
    mass = probabilities.sum(axis=-1, keepdims=True)
    return Observables(jnp.concatenate([tranches, mass], -1), moments)


@compiled
def final_distribution(
    final: Array, moments: Array | None, points: LossLattice | None
) -> Distribution | None:
    """From the coefficients at maturity."""
    if moments is None or points is None:
        return None
    merged = jnp.zeros((2, (len(final) - 1) * points.most_base + points.bins))
    found = einsum("ma,majb->jmb", final, moments[:, :, :2])
    merged = merged.at[:, _places(points, len(final))].add(found)
    return lattice.loss_distribution(merged, points.unit)


def _places(points: LossLattice, counts: int) -> Array:
    return jnp.arange(counts)[:, None] * points.base + jnp.arange(points.bins)
