"""A price on a sparse space in the log prices, and in the factors of their volatilities.

This is the formulation of Hilber, Kehtari, Schwab and Winter (2010), sections 3 and 4.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import (
    Operator,
    Progress,
    Space,
    levels_within,
    solve_parabolic,
    unknowns_within,
)
from jaxtensor.runtime import known, refusing_derivatives, xp

from ..estimates import Greeks, SecondOrder
from ..refinement import refine
from .galerkin import CUBICS, HATS, GalerkinSpace, bytes_needed
from .generator import Market, generator, terminal_deviations, without_zeros
from .problem import PDEProblem, PDEResult
from .richardson import NestedGrids, NestedSystem, RestrictedOperator, time_grids
from .sizes import GridSettings, check_memory, levels_in_log_prices
from .surface import Expansion, ValueFunction, basis_of
from .variational import variational_greeks

_FIRST_STEPS, _MOST_STEPS = 16, 256
_SMOOTHED = 3  # coordinates; in fewer, the plain projection of the payoff is a little better
_JUMPS = (
    "The payoff jumps, and in log prices a jump may run along the first coordinate, so its terms "
    "have no derivative. Solve in factors."
)


def solve_in_log_prices(
    problem: PDEProblem[Market], settings: GridSettings, progress: Progress
) -> PDEResult:
    spread = terminal_deviations(*known((problem.market, problem.maturity)))[1]
    first, last = levels_in_log_prices(settings, spread)

    def solve(size: tuple[int, int], _: object) -> tuple[PDEResult, Array]:
        progress("level {}, {} steps".format(*size), 0, 0)
        return _solve(problem, settings, *size, spread)

    def error_and_tolerance(found: PDEResult) -> tuple[Array, Array]:
        price = known(found.value)
        return xp.maximum(found.error, problem.error_floor(price)), problem.tolerance(price)

    def finer(size: tuple[int, int], found: tuple[PDEResult, Array]) -> tuple[int, int] | None:
        (level, steps), (error, tolerance) = size, error_and_tolerance(found[0])
        in_time, in_space = found[1], error - found[1]
        level += bool(in_space > tolerance / 2 and level < last)
        if in_time > max(tolerance / 2, in_space / 4) and steps < (settings.steps or _MOST_STEPS):
            steps *= 2
        return None if (level, steps) == size else (level, steps)

    start = problem.kept or (first, settings.steps or _FIRST_STEPS)
    return refine(start, solve, lambda x: xp.greater(*error_and_tolerance(x[0])), finer)[1][0]


def _solve(
    problem: PDEProblem[Market], settings: GridSettings, level: int, steps: int, spread: Array
) -> tuple[PDEResult, Array]:
    """And the part of its error that is due to the time steps."""
    market, assets = problem.market, problem.market.assets
    costs, full, degree, excess = settings.costs, settings.full, settings.degree, settings.excess
    unknowns, lines = (unknowns_within(level, own, full) for own in (costs, costs[1:assets]))
    needed = bytes_needed(unknowns, lines, len(costs), int(level / min(costs)), degree)
    check_memory(level, unknowns, needed)
    width = spread
    if degree == 1:
        # At this many deviations the knock-out changes the price by a small part of the tolerance.
        # The likeliest way there, if the volatility is random, takes its factor about half as far.
        reach = math.sqrt(2 * math.log(100 / problem.rtol))
        width = terminal_deviations(*known((market, problem.maturity)), reach / 2)[1]
        width = (reach + spread) * width
    family, link = HATS if degree == 1 else CUBICS, getattr(market, "link", abs)
    levels = levels_within(level, costs, full)
    box = GalerkinSpace(levels, family, known(_state(market)), width, link)
    payoff = refusing_derivatives(
        _JUMPS, problem.payoff, 0, problem.jumps & (assets > 1), ValueError
    )
    axes = xp.diag(box.width[:assets])
    moments, projection, grid = box.sample(payoff, box.centre[:assets], axes)

    def masks(space: Space, own: tuple[float, ...]) -> np.ndarray:
        spent = (np.max if full else np.sum)(space.levels * np.array(own), axis=1, initial=0)
        return np.stack([space.spread(spent <= max(level - k, 0) + 1e-9) for k in (0, 0, 1, 2)])

    terms, time = without_zeros(generator(market)), time_grids(steps, (1, 2, 2, 2))
    transfer: tuple[Operator, ...] = ()
    if family.vanishing and len(costs) >= _SMOOTHED and not excess:
        transfer = box.smoothing()
    elif family.vanishing:
        transfer = (box.operator(terms if excess else {(): 1.0}, of_data=True),)
    system = NestedSystem(
        moments,
        projection,
        box.operator(terms),
        transfer,
        basis_of(box.space, box.basis),
        basis_of(box.space, box.data) if excess else None,
        NestedGrids(time, masks(box.space, costs), masks(grid.space, costs[1:])),
        np.array(problem.solver_rtol),
        # Linear splines converge slowly and unevenly where a stochastic volatility may vanish.
        np.array(2.0 if degree == 1 and len(costs) > assets else 16.0),
    )
    localisation = np.array(problem.rtol / 20 * family.vanishing)  # a relative error
    domain = box.centre, box.width, spread
    function, rows, residual = _march(system, market, problem.maturity, domain)
    function = function._replace(relative_error=jnp.asarray(localisation))
    parts = jnp.abs(known(rows))
    error = parts[1:].sum() + localisation * parts[0]

    def greeks(second: SecondOrder) -> Greeks:
        return variational_greeks(problem, box, system, function, second)

    return PDEResult(
        rows[0], error, function, unknowns, steps, residual, greeks, (level, steps)
    ), parts[1]


@jax.jit
def _state(market: Market) -> Array:
    return jnp.append(jnp.log(market.spot), getattr(market, "factor", jnp.zeros(0)))


@jax.jit
def _march(
    system: NestedSystem, market: Market, maturity: Array, domain: tuple[Array, ...]
) -> tuple[ValueFunction, Array, Array]:
    def solve(grid: NestedGrids) -> tuple[Array, Array, Array]:
        payoff, initial, source = system.data(grid)
        operator, rtol = RestrictedOperator(system.operator, grid.unknowns), system.rtol
        final, effort = solve_parabolic(
            operator, initial, maturity, grid.time, rtol, lambda _: source
        )
        return payoff, final, effort.residuals.max()

    payoffs, finals, residuals = lax.map(solve, system.grids)
    parts = [(finals, system.basis), (payoffs, system.excess)]
    expansion = Expansion(
        tuple((system.extrapolate(rows), basis) for rows, basis in parts if basis)
    )
    (centre, width, spread), assets = domain, market.assets
    point, discount = (_state(market) - centre) / width, jnp.exp(-market.rate * maturity)
    whitening, stretch = jnp.diag(1 / spread[:assets]), jnp.diag(spread / width)[:, :assets]
    function = ValueFunction(expansion, whitening, stretch, point, discount, *jnp.zeros(2))
    return function, discount * expansion(point), residuals.max() / system.rtol
