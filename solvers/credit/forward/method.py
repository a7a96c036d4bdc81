"""One forward solve for the legs of every tranche, or of every name's own swap."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import RESULTS
from jaxtensor.formats import graded
from jaxtensor.tracing import is_concrete, is_eager, known

from ...market.estimates import Progress
from ...market.pool import CreditPool
from .. import lattice
from ..legs import FLOOR, Legs, NameSwaps, Target
from ..refinement import AbstractRefining, Details, Measured, Sizes, distance, extrapolated, refined
from ..schedule import Schedule, schedule
from . import basis as bases
from . import observables
from .evolution import evolved
from .macro import economy
from .scenarios import Chain, chain_of

_FEW_NAMES = 20


@final
class ForwardEquation(AbstractRefining):
    """The distribution of the defaults, as a tensor train with a scale for each count.

    Attributes:
        rtol: For the estimated error in each leg, relative to that leg plus 0.001.
        rank: The functions of the default state at each count.
        steps: In each period of at most a quarter.
        nodes: For each variable of the factor.
        bins: For losses that are unequal.
    """

    rtol: float = 1e-3
    rank: int | None = None
    steps: int | None = None
    nodes: int | None = None
    bins: int | None = None


class Plan(eqx.Module):
    """All that a solve holds fixed. On one plan, the legs are smooth in the pool."""

    basis: bases.Basis
    grids: tuple[Schedule, ...]
    lattice: lattice.Lattice | None
    nodes: int = eqx.field(static=True)
    maturity: float = eqx.field(static=True)

    def legs(self, pool: CreditPool, target: Target) -> tuple[Legs, Any]:
        """The legs, and the distribution at maturity."""
        chain = chain_of(pool, self.maturity)
        generator = bases.generator(chain, self.basis)
        columns = observables.columns(pool, target, chain, self.basis, self.lattice)

        reads = (
            observables.read(_solved(pool, generator, grid, self.nodes, self.nodes), columns, grid)
            for grid in self.grids[:2]
        )
        legs, final, _ = extrapolated(*reads)
        return legs, observables.distribution(final, columns.moments, self.lattice)


def measured(
    pool: CreditPool, target: Target, method: ForwardEquation, progress: Progress
) -> tuple[Measured, RESULTS]:
    """The legs on the first plan that meets the tolerance. They have no derivative."""
    pool, target = known((pool, target))
    maturities = target.tenors if isinstance(target, NameSwaps) else (target.maturity,)
    chain = chain_of(pool, maturities[-1])
    variables = 0 if pool.factor is None else pool.factor.variables
    ranges = {
        "counts": (min(pool.names + 1, 128) if is_eager(pool) else pool.names + 1, pool.names + 1),
        "rank": _ranks(pool),
        "steps": (4, 64),
        "nodes": [(1, 1), (12, 96), (6, 24)][variables],
        "bins": (128, 1024),
    }
    fitted: dict[tuple[int, int], bases.Basis] = {}
    reach = pool.names + 1

    def measure(sizes: Sizes) -> Measured:
        nonlocal reach
        counts, rank, steps, nodes, bins = sizes.values()
        # A higher rank compiles anew in any case, so it leaves out the counts that are not reached.
        counts = min(counts, reach) if rank > ranges["rank"][0] else counts
        grids = tuple(
            schedule(maturities, target.payments_per_year, pool.knots, steps // part, steps)
            for part in (1, 2, 4)
        )
        if (counts, rank) not in fitted:
            fitted[counts, rank] = _basis(pool, chain, grids[0], counts, rank, nodes)
        basis = fitted[counts, rank]
        points, fewer = (
            observables.lattice_of(pool, target, size) for size in (bins, bins // 2 + 1)
        )
        columns = observables.columns(pool, target, chain, basis, points)
        generator = bases.generator(chain, basis)
        solutions = [_solved(pool, generator, grid, nodes, nodes) for grid in grids]
        reads = [
            observables.read(each, columns, grid)
            for each, grid in zip(solutions, grids, strict=True)
        ]
        legs, final, _ = extrapolated(*reads[:2])
        lost = jnp.abs(1 - reads[0][2])
        if counts == sizes["counts"] and is_concrete(final):
            chances = jnp.sum(final * columns.means[..., -1], axis=1)
            negligible = method.rtol * FLOOR / 1000
            reach = _reached(chances, negligible) if lost < negligible else pool.names + 1
        parts = {
            "steps": distance(legs, extrapolated(*reads[1:])[0]),
            "counts": jax.tree.map(lambda leg: jnp.full_like(leg, lost), legs),
        }

        def compared(solution: Array, columns: observables.Columns) -> Legs:
            return distance(reads[1][0], observables.read(solution, columns, grids[1])[0])

        if variables:
            coarse = _solved(pool, generator, grids[1], max(3 * nodes // 4, 1), nodes)
            parts["nodes"] = compared(coarse, columns)
        if not observables.are_alike(pool):
            # One coarser basis may agree by chance, so a much coarser one has a say too.
            near, far = (
                compared(
                    _solved(pool, bases.generator(chain, low), grids[1], nodes, nodes),
                    observables.columns(pool, target, chain, low, points),
                )
                for low in (_coarser(basis, 2 * rank // 3), _coarser(basis, rank // 3))
            )
            parts["rank"] = jax.tree.map(lambda a, b: jnp.maximum(a, b / 4), near, far)
        if points is not None and not points.exact:
            parts["bins"] = compared(
                solutions[1], observables.columns(pool, target, chain, basis, fewer)
            )
        details = Details(
            observables.distribution(final, columns.moments, points),
            lost,
            {name: sizes[name] for name in parts} | {"counts": counts},
        )
        return Measured(legs, parts, Plan(basis, grids, points, nodes, maturities[-1]), details)

    return refined(measure, method, ranges, progress)


def _ranks(pool: CreditPool) -> tuple[int, int]:
    """The first and the largest. For few names, compiling a rank costs more than solving."""
    if observables.are_alike(pool):
        return 1, 1
    if pool.names <= _FEW_NAMES:
        return 24, 96
    return 12 if pool.contagion.ndim else 6, 48


def _basis(
    pool: CreditPool, chain: Chain, grid: Schedule, counts: int, rank: int, nodes: int
) -> bases.Basis:
    if observables.are_alike(pool) and rank == 1:
        return bases.constants(pool.names, counts)
    found = known(economy(pool, grid, nodes, nodes))
    return bases.fitted(
        chain, pool.losses, found.multipliers.mean(axis=0) @ found.start, counts, rank
    )


def _coarser(basis: bases.Basis, rank: int) -> bases.Basis:
    """A small basis keeps its shape, since compiling would cost more than solving."""
    rank, cores = max(rank, 1), basis.cores
    small = cores.shape[-1] <= (48 if len(cores) <= _FEW_NAMES else 12)
    return basis._replace(
        cores=graded.truncated(cores, rank) if small else cores[..., :rank, :rank]
    )


def _reached(chances: Array, negligible: float) -> int:
    """How many counts hold all but a negligible probability, rounded up."""
    tails = np.cumsum(np.abs(np.asarray(known(chances)))[::-1])
    return 16 * (int(np.sum(tails > negligible)) // 16 + 1)


def _solved(
    pool: CreditPool, generator: bases.Generator, grid: Schedule, nodes: int, size: int
) -> Array:
    return evolved(generator, economy(pool, grid, nodes, size), grid)
