"""Intensities at which every name's default swaps reprice, with contagion and the factor on."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Progress, concluded, silent
from jaxtensor.runtime import if_known, if_traced, is_eager, known, xp

from ..checks import as_real, require
from ..contracts.day_counts import DateLike
from ..contracts.schedules import Conventions, Maturities, is_listed
from ..credit import single_name
from ..credit.derivatives import warning_of_curvature
from ..credit.forward.factor_grid import factor_grid
from ..credit.forward.method import ForwardDiscretisation, ForwardEquation, suits_paths
from ..credit.legs import NameSwaps, as_array
from ..credit.method import backward_only
from ..credit.time_grid import TimeGrid, time_grids
from ..models.curves import increasing_times
from ..models.pool import CreditPool
from ..refinement import refine
from .broyden import Root, broyden, implicit_root

Spreads = ArrayLike | Sequence[float] | Sequence[Sequence[float]]

_STEPS = 8  # in each period, for names that are independent


class FitStats(NamedTuple):
    """`residuals` are the model's spreads less the quotes; `error` is the largest estimated error
    in those spreads."""

    residuals: Float[Array, "names tenors"]
    error: Array
    steps: Array


class UnreachableSpread(ValueError):
    """No positive intensity gives one name's spread."""

    def __init__(self, name: int, cause: str) -> None:
        super().__init__(f"Name {name}: {cause}")
        self.name, self.cause = name, cause


class SpreadProblem(NamedTuple):
    """The spreads to match, and how the model's are computed: name by name, if not discretised."""

    spreads: Float[Array, "names tenors"]
    swaps: NameSwaps
    grids: tuple[TimeGrid, ...]
    discretisation: ForwardDiscretisation | None = None

    def residuals(self, pool: CreditPool, point: Array) -> Array:
        """In the logarithms of the spreads, at these logarithms of the intensities."""
        if self.discretisation is None:
            rates = tuple(single_name.short_rates(pool, grid) for grid in self.grids)
            found = single_name.par_spreads(xp.exp(point), rates, self.grids)
        else:
            legs, _ = self.discretisation.legs(with_log_intensities(pool, point), self.swaps)
            found = xp.divide(legs.protection, legs.annuity).T
        return xp.log(xp.divide(found, self.for_unit_loss(pool)))

    def for_unit_loss(self, pool: CreditPool) -> Float[Array, "names tenors"]:
        return xp.divide(self.spreads, 1 - xp.asarray(pool.recovery)[..., None])


class IntensityFit(NamedTuple):
    """The solution, a discretisation that suits it, and the largest error in a spread."""

    root: Root
    discretisation: ForwardDiscretisation | None
    error: Array
    result: RESULTS


def fit_intensities(
    pool: CreditPool,
    spreads: Spreads,
    tenors: Maturities,
    method: ForwardEquation | None = None,
    *,
    payments_per_year: int = 4,
    trade_date: DateLike | None = None,
    day_count: str | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[CreditPool, FitStats]:
    """The pool with the intensities that give these par spreads, where 0.01 is 100 bp.

    `spreads` has one entry for all names or one for each, and a last axis if `tenors` is a list.
    The intensities are constant between tenors. They are differentiable in the spreads and in the
    rest of the pool. `trade_date` and `day_count` are as for `Tranches`.
    """
    conventions = Conventions.of(payments_per_year, trade_date, day_count)
    pool, problem = spread_problem(pool, spreads, tenors, conventions)
    valid = known(pool).check()  # whose intensities are the spreads
    fit = solve_intensities(*known((pool, problem)), method, progress or silent)
    root, fixed = fit.root, fit.discretisation
    valid &= fixed is None or fixed.check(known(pool))
    result = RESULTS.where(xp.asarray(valid), fit.result, RESULTS.invalid_input)

    def differentiable(_: Array) -> Array:
        quoted = problem.spreads
        if fixed is not None:
            terms = (problem.swaps.tenors[-1], fixed.has_full_rank(pool))
            quoted = warning_of_curvature(pool, *terms).intensity.reshape(quoted.shape)
        own = problem._replace(spreads=quoted, discretisation=fixed)
        return implicit_root(partial(own.residuals, pool), root)

    point = if_traced(differentiable, root.point, pool, problem, root.residuals)
    residuals = xp.multiply(problem.spreads, xp.expm1(known(root.residuals)))
    stats = FitStats(*map(as_array, (residuals, fit.error, root.steps)))
    return concluded(with_log_intensities(pool, point), result, stats, throw)


def method_for_spreads(method: object) -> ForwardEquation | None:
    """What `fit_intensities` takes of the method that prices the tranches."""
    return method if isinstance(method, ForwardEquation) else None


def spread_problem(
    pool: CreditPool, spreads: Spreads, tenors: Maturities, conventions: Conventions
) -> tuple[CreditPool, SpreadProblem]:
    """The pool with intensities of the right shape, and the checked quotes."""
    if not isinstance(pool, CreditPool):
        raise TypeError(f"pool must be a CreditPool, got {pool!r}.")
    if obstacle := backward_only(pool):
        raise ValueError(f"Intensities cannot be fitted with {obstacle}.")
    swaps = NameSwaps(tuple(map(conventions.schedule, conventions.ends(tenors, "tenors"))))
    times = increasing_times("tenors", swaps.tenors)
    quoted = as_real("spreads", spreads, 2)
    last = (len(times),) * is_listed(tenors)
    if quoted.shape not in (last, (pool.names, *last)):
        raise ValueError(
            f"spreads must have shape {(pool.names, *last)} or {last}, got {quoted.shape}."
        )
    require("spreads", known(quoted), "positive", lambda x: x > 0)
    require("recovery", known(pool.recovery), "below 1 to fit a spread", lambda x: x < 1)
    homogeneous = quoted.shape == last and not (pool.recovery.ndim or jnp.ndim(pool.contagion))
    rows = 1 if homogeneous else pool.names
    quoted = xp.broadcast_to(xp.asarray(quoted).reshape(-1, len(times)), (rows, len(times)))
    kept = {name: getattr(pool, name) for name in vars(pool) if name not in ("intensity", "times")}
    pool = CreditPool(quoted[0] if homogeneous else quoted, times=times, **kept)
    grids = time_grids(swaps, pool.knots, _STEPS)[:2]
    return pool, SpreadProblem(quoted, swaps, grids)


def with_log_intensities(pool: CreditPool, point: Array) -> CreditPool:
    intensity = as_array(xp.exp(point).reshape(pool.intensity.shape))
    return eqx.tree_at(lambda p: p.intensity, pool, intensity)


def solve_intensities(
    pool: CreditPool,
    problem: SpreadProblem,
    method: ForwardEquation | None,
    progress: Progress,
    truncate: bool = True,
) -> IntensityFit:
    """By Broyden's method. Names interact through few sums, which it soon learns."""
    if not isinstance(method, ForwardEquation | None):
        raise TypeError(f"method must be a ForwardEquation, got {method!r}.")
    start = _start(pool, problem)
    if pool.copula_correlation is not None:
        root = broyden(partial(problem.residuals, pool), start)
        return IntensityFit(root, None, xp.zeros(()), root.result)

    # Paths are dear, so a first search takes few.
    rough = method is None and suits_paths(pool) and is_eager((pool, problem))

    def solve(attempt: int, last: IntensityFit | None) -> IntensityFit:
        guess = start if last is None else last.root
        own = ForwardEquation(1e-2) if rough and last is None else method or ForwardEquation()
        found, result = own.estimate_legs(
            with_log_intensities(pool, guess.point), problem.swaps, progress, truncate
        )
        progress("fitting intensities", 0, 0)
        fixed = problem._replace(discretisation=found.discretisation)
        root = broyden(partial(fixed.residuals, pool), guess)
        protection, annuity, _ = jax.tree.map(xp.divide, found.errors, found.legs)
        error = known(xp.max(xp.multiply(problem.spreads, (protection + annuity).T)))
        result = RESULTS.where(root.is_found, result, root.result)
        return IntensityFit(root, found.discretisation, error, result)

    # The first sizes suit a guess, so they are chosen once more if the solution lies elsewhere.
    def is_provisional(fit: IntensityFit) -> ArrayLike:
        return rough or fit.root.steps > 0

    return refine(1, solve, is_provisional, lambda k, _: 2 if k < 2 else None)[1]


def _start(pool: CreditPool, problem: SpreadProblem) -> Root:
    """Each name's own hazards, less the multiplier at the expected number of defaults."""
    grid = problem.grids[0]
    rates = known(tuple(single_name.short_rates(pool, each) for each in problem.grids))
    quoted = problem.for_unit_loss(pool)
    hazards, residuals, jacobian = single_name.bootstrap_hazards(quoted, rates, problem.grids)
    if_known(partial(_check_reachable, problem.swaps.tenors), hazards, residuals, otherwise=None)
    lost = -xp.expm1(-single_name.cumulative_hazards(hazards, grid)[:, 1:])
    sectors = np.array(pool.sectors) if pool.contagion.ndim else np.zeros(pool.names, int)
    members = np.eye(sectors.max() + 1)[sectors].T
    counts = xp.matmul(members, xp.broadcast_to(lost, (pool.names, lost.shape[1])))
    multipliers = 1 + xp.matmul(xp.atleast_2d(pool.contagion), counts)[sectors[: len(hazards)]]
    factor = known(factor_grid(pool, grid, 6, 6))
    multipliers = multipliers * xp.matmul(factor.multipliers, factor.start)
    shares = (grid.pieces[:, None] == np.arange(hazards.shape[1])) * grid.lengths[:, None]
    point = xp.log(hazards / xp.matmul(multipliers, shares / shares.sum(axis=0)))
    inverse = xp.einsum("iab,ij->iajb", jacobian, np.eye(len(jacobian))).reshape(point.size, -1)
    point, inverse = (x.astype(hazards.dtype) for x in (point, inverse))
    return Root(point, inverse, residuals, xp.zeros((), np.int32))


def _check_reachable(tenors: tuple[float, ...], *found: Array) -> None:
    hazards, residuals = map(np.asarray, found)
    for name, tenor in np.argwhere(~(hazards > 0) | ~(np.abs(residuals) < 1e-3))[:1]:
        if hazards[name, tenor] <= 0:
            cause = f"its {tenors[tenor]:.3g}-year spread is too low beside the one before."
        else:
            cause = "its spreads rise too steeply with the tenor."
        raise UnreachableSpread(int(name), f"{cause} No positive intensity gives that.")
