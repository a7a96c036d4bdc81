"""Kolmogorov's forward equation: one solve for the legs of every tranche, or of every name."""

import dataclasses
import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtensor import RESULTS
from jaxtensor.extend import Progress, graded, matmul
from jaxtensor.runtime import if_known, is_eager, known, xp

from ...checks import Valid
from ...contracts.tranches import AbstractSwap, AbstractTranched
from ...differences import forward_hessian, zeros_with_hessian
from ...models.pool import CreditPool
from ..birth_chain import MOST_FIRST_COUNTS, likely_counts
from ..derivatives import (
    has_single_names,
    intensity_steps,
    lacks_curvature,
    warning_of_curvature,
    with_intensity,
)
from ..lattice import Distribution, LossLattice
from ..legs import FLOOR, Legs, NameSwaps, Target, distance, error_ratio, richardson
from ..method import backward_only
from ..refinement import AbstractDiscretisation, AbstractRefining, LegEstimate, Sizes, refine_legs
from ..single_name import with_jumps_in_rate
from ..time_grid import TimeGrid, time_grids
from .basis import CountBasis, ProjectedGenerator, constant_basis, fit_basis, project_generator
from .evolution import evolve
from .factor_grid import check_multipliers, factor_grid
from .observables import Observables, final_distribution, lattice_of, observables_of, read_legs
from .scenarios import DefaultChain, default_chain, is_homogeneous
from .sector_basis import LEAST_PATHS, SectorBasis, sector_basis
from .sector_projection import Sampled, orthonormalised, path_means, sampled

_FEW_NAMES = 20
_MOST_FLAGS = 2**27  # names times paths


class ForwardDiscretisation(AbstractDiscretisation):
    basis: CountBasis | SectorBasis
    grids: tuple[TimeGrid, ...]
    lattice: LossLattice | None
    nodes: int = eqx.field(static=True)
    maturity: float = eqx.field(static=True)

    def has_full_rank(self, pool: CreditPool) -> bool:
        return isinstance(self.basis, CountBasis) and self.basis.cores.shape[-1] >= _full_rank(pool)

    def check(self, pool: CreditPool) -> Valid:
        """Whether a loading that is a function is valid at the nodes. If known, it raises."""
        if pool.factor is None or not callable(pool.factor.loading):
            return True
        factor = factor_grid(known(pool), self.grids[0], self.nodes, self.nodes)
        return check_multipliers(factor.end_multipliers)

    def with_warnings(self, pool: CreditPool) -> CreditPool:
        """Many names would need too many bases for `with_curvature`."""
        terms = self.maturity, self.has_full_rank(pool)
        return warning_of_curvature(pool, *terms) if pool.names > _FEW_NAMES else pool

    def with_curvature(self, legs: Legs, pool: CreditPool, target: AbstractSwap) -> Legs:
        """The basis spans how the legs change with each name, and not with each pair. So a second
        derivative also gets the change in the first that comes from fitting the basis again."""
        if pool.names > _FEW_NAMES or not has_single_names(pool):
            return legs
        lacks = lacks_curvature(pool, self.maturity, self.has_full_rank(pool))
        if if_known(lambda x: not x, lacks, otherwise=False):
            return legs
        values, unravel = ravel_pytree(legs)
        point = pool.intensity.ravel()
        return unravel(
            values + zeros_with_hessian(_by_refitting, len(values), point, self, pool, target)
        )

    def legs(self, pool: CreditPool, target: Target) -> tuple[Legs, Distribution | None]:
        chain = default_chain(pool, self.maturity)
        if isinstance(self.basis, SectorBasis):
            means = path_means(pool, target, chain, self.basis, self.lattice)
            generator, columns = orthonormalised(chain, self.basis, means)
        else:
            generator = project_generator(chain, self.basis)
            columns = observables_of(pool, target, chain, self.basis, self.lattice)
        reads = (
            read_legs(_evolve(pool, generator, grid, self.nodes, self.nodes), columns, grid)
            for grid in self.grids[:2]
        )
        legs, final, _ = richardson(*reads)
        return legs, final_distribution(final, columns.moments, self.lattice)


def _by_refitting(fixed: ForwardDiscretisation, pool: CreditPool, target: AbstractSwap) -> Array:
    assert isinstance(fixed.basis, CountBasis)
    point, (counts, rank) = pool.intensity.ravel(), fixed.basis.cores.shape[2:4]
    grids = time_grids(target, pool.knots, 4)  # for a correction
    fixed = dataclasses.replace(fixed, grids=grids)

    def gain(move: Array) -> Array:
        moved = with_intensity(pool, point + move)
        basis = _basis(
            moved, default_chain(moved, fixed.maturity), grids[0], counts, rank, fixed.nodes
        )
        refitted = dataclasses.replace(fixed, basis=basis)
        return _jacobian(refitted, moved, target) - _jacobian(fixed, moved, target)

    return forward_hessian(gain, intensity_steps(pool, fixed.maturity), fixed, pool, target)


@eqx.filter_jit
def _jacobian(fixed: ForwardDiscretisation, pool: CreditPool, target: AbstractSwap) -> Array:
    def legs(point: Array) -> Array:
        return ravel_pytree(fixed.legs(with_intensity(pool, point), target)[0])[0]

    few = pool.intensity.size <= 8 * len(target.attach)  # each tranche has three legs
    return (jax.jacfwd if few else jax.jacrev)(legs)(pool.intensity.ravel())


class ForwardEquation(AbstractRefining):
    """The distribution of the defaults, as a tensor train with a scale for each count.

    With a contagion matrix, over 20 names and no `rank`, polynomials stand in for the train.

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

    def obstacle(self, market: CreditPool, option: AbstractTranched) -> str | None:
        if part := backward_only(market):
            return f"ForwardEquation does not take {part}."
        return super().obstacle(market, option)

    def estimate_legs(
        self, pool: CreditPool, contract: Target, progress: Progress, truncate: bool = True
    ) -> tuple[LegEstimate[ForwardDiscretisation], RESULTS]:
        pool, target = known((pool, contract))
        maturities = target.tenors if isinstance(target, NameSwaps) else (target.maturity,)
        chain = default_chain(pool, maturities[-1])
        variables = 0 if pool.factor is None else pool.factor.variables
        ranges = {
            "counts": (_first_counts(pool, chain, self.rtol, truncate), pool.names + 1),
            "rank": _ranks(pool),
            "steps": (16 if pool.names <= _FEW_NAMES and not variables else 4, 128),
            "nodes": [(1, 1), (12, 96), (6, 24)][variables],
            "bins": (128, 1024),
        }
        bases: dict[tuple[int, int], CountBasis] = {}
        on_paths = None
        if suits_paths(pool) and self._takes_paths():
            on_paths = _on_paths(self, pool, target, chain, maturities[-1], ranges, progress)
            missed = if_known(lambda x: x != RESULTS.successful, on_paths[1], otherwise=False)
            if self.rank is not None or not missed:
                return on_paths

        def estimate(sizes: Sizes) -> LegEstimate[ForwardDiscretisation]:
            counts, rank, steps, nodes, bins = sizes.values()
            grids = time_grids(target, pool.knots, steps)
            if (counts, rank) not in bases:
                bases[counts, rank] = _basis(pool, chain, grids[0], counts, rank, nodes)
            points = lattice_of(pool, target, bins)
            fixed = ForwardDiscretisation(bases[counts, rank], grids, points, nodes, maturities[-1])
            return _estimate(pool, target, chain, fixed, sizes)

        found = refine_legs(estimate, self, ranges, progress)
        if on_paths is None:
            return found
        # Sampling limits the accuracy on paths. If contagion is weak, the train may go further.
        ratios = [error_ratio(x.legs, x.errors, self.rtol) for x, _ in (on_paths, found)]
        return found if np.nan_to_num(ratios, nan=np.inf).argmin() else on_paths

    def with_sizes(self, sizes: Sizes) -> "ForwardEquation":
        own = {name: sizes[name] for name in ("rank", "steps", "nodes", "bins")}
        if "paths" in sizes:
            return AdaptedForwardEquation(self.rtol, **own, paths=sizes["paths"])
        return dataclasses.replace(self, **own)

    def _takes_paths(self) -> bool:
        return self.rank is None


@final
class AdaptedForwardEquation(ForwardEquation):
    """A `stats.method` of a solve on paths. A new field would rename the journals of samples."""

    paths: int = eqx.field(static=True, kw_only=True)

    def compared(self) -> "AdaptedForwardEquation":
        return dataclasses.replace(super().compared(), paths=max(self.paths // 4, LEAST_PATHS))

    def _takes_paths(self) -> bool:
        return True


def suits_paths(pool: CreditPool) -> bool:
    """Few names have few enough states for the train."""
    return pool.contagion.ndim > 0 and pool.names > _FEW_NAMES


def _on_paths(
    method: ForwardEquation,
    pool: CreditPool,
    target: Target,
    chain: DefaultChain,
    maturity: float,
    ranges: dict[str, tuple[int, int]],
    progress: Progress,
) -> tuple[LegEstimate[ForwardDiscretisation], RESULTS]:
    """Refinement of a `SectorBasis`. The lattice serves only the distribution."""
    most = LEAST_PATHS << (_MOST_FLAGS // pool.names // LEAST_PATHS).bit_length() - 1
    first = 12 if isinstance(target, NameSwaps) else 24  # a name's spread needs no tail
    ranges = ranges | {"rank": (first, 72), "paths": (2 * LEAST_PATHS, most)}
    last: dict[tuple[int, ...], tuple[SectorBasis, Sampled]] = {}

    def estimate(sizes: Sizes) -> LegEstimate[ForwardDiscretisation]:
        counts, rank, steps, nodes, bins, paths = sizes.values()
        grids, points = time_grids(target, pool.knots, steps), lattice_of(pool, target, bins)

        def rough_legs(generator: ProjectedGenerator, columns: Observables) -> Legs:
            return read_legs(_evolve(pool, generator, grids[2], nodes, nodes), columns, grids[2])[0]

        if (key := (counts, rank, paths)) not in last:
            last.clear()
            basis = sector_basis(pool, chain, _level(pool, grids[0], nodes), counts, paths, rank)
            last[key] = basis, sampled(pool, target, chain, basis, points, rough_legs)
        basis, projection = last[key]
        fixed = ForwardDiscretisation(basis, grids, points, nodes, maturity)
        found = _solved(pool, projection.generator, projection.columns, fixed, sizes)[0]
        return found._replace(parts=found.parts | projection.errors)

    return refine_legs(estimate, method, ranges, progress)


def _solved(
    pool: CreditPool,
    generator: ProjectedGenerator,
    columns: Observables,
    fixed: ForwardDiscretisation,
    sizes: Sizes,
) -> tuple[LegEstimate[ForwardDiscretisation], Array]:
    """The legs, with the errors that no basis decides; and the solution on the second grid."""
    grids, nodes = fixed.grids, fixed.nodes
    solutions = [_evolve(pool, generator, grid, nodes, nodes) for grid in grids]
    reads = [read_legs(x, columns, grid) for x, grid in zip(solutions, grids, strict=True)]
    legs, final, _ = richardson(*reads[:2])
    lost = abs(1 - reads[0][2])
    # Roundoff scales the probabilities about alike, and the mass shows its mean. Any other loss
    # may be the tail's.
    roundoff = max(1000, 4 * len(grids[0].lengths)) * jnp.finfo(lost.dtype).eps
    tail = xp.maximum(lost - roundoff, 0)
    from_steps = distance(legs, richardson(*reads[1:])[0])
    parts = {
        "steps": with_jumps_in_rate(from_steps, legs, pool, grids[0]),
        "counts": jax.tree.map(lambda leg: tail + 2 * lost * abs(leg), legs),
    }

    if pool.factor is not None:
        coarse = _evolve(pool, generator, grids[1], max(3 * nodes // 4, 1), nodes)
        parts["nodes"] = distance(reads[1][0], read_legs(coarse, columns, grids[1])[0])
    distribution = final_distribution(final, columns.moments, fixed.lattice)
    return LegEstimate(legs, parts, fixed, distribution, lost, sizes), solutions[1]


def _estimate(
    pool: CreditPool,
    target: Target,
    chain: DefaultChain,
    fixed: ForwardDiscretisation,
    sizes: Sizes,
) -> LegEstimate[ForwardDiscretisation]:
    """The legs on a train, and their distances to those of a coarser solve in each size."""
    basis, grid, points, nodes = fixed.basis, fixed.grids[1], fixed.lattice, fixed.nodes
    assert isinstance(basis, CountBasis)
    columns = observables_of(pool, target, chain, basis, points)
    found, solution = _solved(pool, project_generator(chain, basis), columns, fixed, sizes)
    legs, parts = read_legs(solution, columns, grid)[0], {}

    def distance_to(solution: Array, columns: Observables) -> Legs:
        return distance(legs, read_legs(solution, columns, grid)[0])

    def distance_at_rank(rank: int) -> Legs:
        low = _truncate(basis, rank)
        solution = _evolve(pool, project_generator(chain, low), grid, nodes, nodes)
        return distance_to(solution, observables_of(pool, target, chain, low, points))

    if (rank := sizes["rank"]) < _full_rank(pool):
        # One coarser basis may agree by chance, so a much coarser one has a say too.
        near, far = distance_at_rank(2 * rank // 3), distance_at_rank(rank // 3)
        parts["rank"] = jax.tree.map(lambda a, b: xp.maximum(a, b / 4), near, far)
    if points is not None and not points.exact:
        fewer = lattice_of(pool, target, sizes["bins"] // 2 + 1)
        parts["bins"] = distance_to(solution, observables_of(pool, target, chain, basis, fewer))
    return found._replace(parts=found.parts | parts)


def _first_counts(pool: CreditPool, chain: DefaultChain, rtol: float, truncate: bool) -> int:
    """As many as a birth chain of average names reaches. Lost mass shows if that is too few."""
    # In single precision, roundoff would hide a tail that is lost.
    if not truncate or not is_eager(pool) or chain.spans.dtype != np.float64:
        return pool.names + 1
    most = min(pool.names + 1, MOST_FIRST_COUNTS)
    if pool.factor is not None or is_homogeneous(pool):
        return most
    hazards = np.asarray(chain.intensities) @ np.asarray(chain.spans)
    shares = np.bincount(chain.sectors, hazards) / (hazards.sum() or 1)
    strength = np.max(shares @ np.atleast_2d(chain.contagion))
    # On paths each count is dear, and they seldom reach the accuracy that would need a margin.
    share, unit = (0.2, 8) if suits_paths(pool) else (1e-3, 32)
    needed = likely_counts(pool.names, hazards.sum(), strength, rtol * FLOOR * share)
    return min(unit * (needed // unit + 1), most)


def _full_rank(pool: CreditPool) -> int:
    """The rank that is exact."""
    return 1 if is_homogeneous(pool) else math.comb(pool.names, pool.names // 2)


def _ranks(pool: CreditPool) -> tuple[int, int]:
    """The first and the largest. For few names, compiling a rank costs more than solving."""
    if pool.names <= _FEW_NAMES or is_homogeneous(pool):
        return min(24, _full_rank(pool)), min(96, _full_rank(pool))
    return 12 if pool.contagion.ndim else 9, 48


def _basis(
    pool: CreditPool, chain: DefaultChain, grid: TimeGrid, counts: int, rank: int, nodes: int
) -> CountBasis:
    if is_homogeneous(pool) and rank == 1:
        return constant_basis(pool.names, counts)
    return fit_basis(chain, pool.losses, _level(pool, grid, nodes), counts, rank)


def _level(pool: CreditPool, grid: TimeGrid, nodes: int) -> Array:
    """The factor's typical multiplier."""
    found = known(factor_grid(pool, grid, nodes, nodes))
    return matmul(found.multipliers.mean(axis=0), found.start)


def _truncate(basis: CountBasis, rank: int) -> CountBasis:
    """A small basis keeps its shape, since compiling would cost more than solving."""
    rank, cores = max(rank, 1), basis.cores
    small = cores.shape[-1] <= (48 if len(cores) <= _FEW_NAMES else 12)
    cores = graded.truncate(cores, rank) if small else cores[..., :rank, :rank]
    return basis._replace(cores=cores)


def _evolve(
    pool: CreditPool, generator: ProjectedGenerator, grid: TimeGrid, nodes: int, size: int
) -> Array:
    grid = grid.unweighted
    return evolve(generator, factor_grid(pool, grid, nodes, size), grid)
