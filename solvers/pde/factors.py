"""A Black-Scholes price on a sparse space in the payoff's principal components.

Minor factors are dropped and corrected for (Hilber, Kehtari, Schwab and Winter 2010, section 7).
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import Levels, Progress, einsum, levels_within, padded, unknowns_within
from jaxtensor.runtime import if_known, if_traced, known, xp

from ..autodiff import absolute_sum, greeks_of
from ..estimates import Greeks, SecondOrder
from ..models.black_scholes import BlackScholes
from ..refinement import refine
from . import heat
from .dimension_adaptive import LineSample, contributions, sample_adaptively, surplus_weights
from .heat import HeatPropagator
from .kinks import Payoff
from .preintegration import mean_weights
from .principal_components import FactorModel, Roots, factor_model, in_factors
from .problem import PDEProblem, PDEResult
from .projection import LineGrid, Points
from .sizes import GridSettings, check_memory, level_in_factors
from .surface import Expansion

_FIRST_LEVEL = 5


class KeptGrid(NamedTuple):
    """An adaptive grid's blocks, its last level, and its error over that of the outer blocks."""

    blocks: Levels
    level: int
    error_ratio: float


def solve_in_factors(
    problem: PDEProblem[BlackScholes], settings: GridSettings, progress: Progress
) -> PDEResult:
    market, payoff, maturity = problem[:3]
    (roots, model), kept = in_factors(problem), problem.kept
    progress("sampling the payoff", 0, 0)
    if kept is not None:
        grid = heat.line_grid(kept.blocks)
        moments = known(model).moments(known(payoff), *grid.points())
        sampled = LineSample(kept.blocks, moments, kept.error_ratio * _outer_error(grid, moments))
    elif (level := level_in_factors(settings, known(problem))) is None:
        sampled = sample_adaptively(known(problem), known(model), settings.allows)
    else:
        sampled = _at_level(*known((payoff, model)), level, settings)
    grid = heat.line_grid(sampled.levels)
    moments = sampled.moments
    moments = if_traced(lambda _: model.moments(payoff, *grid.points()), moments, model, payoff)
    moments = padded(moments, (grid.space.capacity, moments.shape[1]))

    def solve(level: int, _: object) -> tuple[PDEResult, Array]:
        progress(f"level {level}", 0, 0)
        propagator, *counts = heat.propagator(grid, level, settings.steps, problem.solver_rtol)
        expansion, residual = _propagate(propagator, moments)
        function, rows = heat.value_function(market, maturity, model.root, expansion, sampled.error)
        (value, in_time, in_space), floor = map(xp.abs, known((rows, function.least_error)))

        def greeks(second: SecondOrder) -> Greeks:
            outermost = grid.space.spread(grid.space.is_outermost() & grid.space.levels.any(axis=1))
            weights = _adjoint(propagator, outermost, moments, market.assets)
            return _greeks(market, payoff, maturity, roots, weights, grid.points(), second)

        error, (unknowns, steps) = in_time + in_space + floor, counts
        found = PDEResult(rows[0], error, function, unknowns, steps, residual, greeks)
        return found, in_space > xp.maximum(problem.tolerance(value), floor) / 4

    def finer(level: int, _: object) -> int | None:
        return level + 1 if level < heat.TOP_LEVEL else None

    def sizes(error: Array, moments: Array) -> KeptGrid:
        # Where both are far below the tolerance, their ratio is chance.
        slack = (
            float(known(problem).undiscounted_tolerance(known(found.value) * known(problem).growth))
            / 100
        )
        return KeptGrid(
            sampled.levels, last, float((error + slack) / (_outer_error(grid, moments) + slack))
        )

    last, solved = refine(kept.level if kept else _FIRST_LEVEL, solve, lambda x: x[1], finer)
    found: PDEResult = solved[0]
    return found._replace(
        sizes=kept or if_known(sizes, sampled.error, sampled.moments, otherwise=None)
    )


def _at_level(payoff: Payoff, model: FactorModel, level: int, settings: GridSettings) -> LineSample:
    """The error is the contribution of the outermost blocks, and of those that are not allowed."""
    costs = settings.costs[1:]
    count = unknowns_within(level, costs, settings.full)
    check_memory(level, count, count * (1500 + 100 * len(costs)))
    if level / min(costs, default=np.inf) >= heat.TOP_LEVEL + 1:
        raise ValueError(f"In factors no level is above {heat.TOP_LEVEL}, but {level} was given.")
    grid = heat.line_grid(levels := levels_within(level, costs, settings.full))
    space, moments = grid.space, model.moments(payoff, *grid.points())
    allowed = np.array([settings.allows(np.flatnonzero(row)) for row in levels])
    error = _outer_error(grid, moments, ~allowed)
    return LineSample(levels[allowed], moments[np.repeat(allowed, space.sizes)], error)


def _outer_error(grid: LineGrid, moments: Array, dropped: np.ndarray | bool = False) -> Array:
    """Twice the contributions of the outermost blocks, and of those that are `dropped`."""
    if not (space := grid.space).directions:
        return xp.zeros(())
    means = xp.matmul(moments, mean_weights(heat.RULE)[:, 0])
    terms: Any = if_known(partial(contributions, grid), means[:, None], otherwise=None)
    if terms is None and (to_surplus := grid.transforms[0]) is not None:
        terms = to_surplus(padded(means, (space.capacity,)))[: space.size] * surplus_weights(grid)
        blocks = np.repeat(np.arange(len(space.levels)), space.sizes)
        terms = jax.ops.segment_sum(terms, blocks, len(space.levels))
    return (
        xp.zeros(())
        if terms is None
        else 2 * xp.sum(xp.abs(terms).ravel() * (space.is_outermost() | dropped))
    )


@jax.jit
def _propagate(propagator: HeatPropagator, moments: Array) -> tuple[Expansion, Array]:
    return propagator(propagator.projection.surpluses(moments))


@eqx.filter_jit
def _adjoint(propagator: HeatPropagator, outer: np.ndarray, moments: Array, assets: int) -> Array:
    """The weights of the moments in the undiscounted price and in its three errors."""
    pull_back = jax.vjp(lambda x: propagator(x)[0](jnp.zeros(assets)), moments)[1]
    weights = lax.map(pull_back, jnp.eye(3))[0]
    weights = jnp.concatenate([weights, weights[:1] * outer[:, None]])
    return lax.map(jax.vjp(propagator.projection.surpluses, moments)[1], weights)[0]


@eqx.filter_jit
def _greeks(
    market: BlackScholes,
    payoff: Payoff,
    maturity: Array,
    roots: Roots,
    adjoint: Array,
    at: Points,
    second: SecondOrder,
) -> Greeks:
    def prices(market: BlackScholes, maturity: Array) -> Array:
        moments = factor_model(market, maturity, roots).moments(payoff, *at)
        means = einsum("rlk,lk->r", adjoint[:, : len(moments)], moments)
        return jnp.exp(-market.rate * maturity) * means

    return greeks_of(prices, market, maturity, absolute_sum, second)
