"""The heat equation of the factors, in coordinates that widen with their distribution.

A share t of the way to maturity, the spots of interest have spread to a variance of t + 1/4. In
units of that deviation the equation is Ornstein-Uhlenbeck's. It is symmetric in the normal
density, needs no boundary, and is the same for every market, so its latest matrices are kept.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import (
    Family,
    Levels,
    Operator,
    Schedule,
    Series,
    Space,
    Wavelets,
    kronecker_sum,
    series,
    solve_parabolic,
    wavelets,
)
from jaxtensor.runtime import cached_per_precision

from ..models.black_scholes import BlackScholes
from .preintegration import MomentRule
from .projection import LineGrid, Projection, projection_onto
from .richardson import time_grids
from .surface import Expansion, Rows, SparseBasis, ValueFunction, basis_of, whitening

_TODAY = 0.25
FAMILY = Family(3, "normal", (1 + _TODAY) ** 0.5)
RULE = MomentRule(FAMILY)
DURATION = math.log(1 + 1 / _TODAY)
STRETCH = math.exp(DURATION / 2)  # from a factor to its coordinate today
TOP_LEVEL = 8


def basis(level: int = TOP_LEVEL) -> Wavelets:
    return wavelets(FAMILY, level)


@functools.cache
def cardinal_means() -> np.ndarray:
    """Those of the cardinal splines under the standard normal."""
    points = basis().points
    weights = basis().weights * np.exp(-(points**2) / 2 - FAMILY.log_density(points)[0])
    return weights @ basis().hierarchical(points) / weights.sum()


def generator(basis: Wavelets) -> np.ndarray:
    """In one factor."""
    return -(FAMILY.spread**2) / 2 * (basis.derivatives.T * basis.weights) @ basis.derivatives


def line_grid(levels: Levels) -> LineGrid:
    return _line_grid(levels.astype(np.int16).tobytes(), levels.shape)


@cached_per_precision(8)
def _line_grid(levels: bytes, shape: tuple[int, ...]) -> LineGrid:
    return LineGrid(np.frombuffer(levels, np.int16).reshape(shape), basis(), dropping=True)


class HeatPropagator(NamedTuple):
    """The linear map from the payoff's hierarchical surpluses to the solution."""

    projection: Projection
    operator: Operator
    basis: SparseBasis
    time: Series | Schedule
    is_finest: np.ndarray
    rtol: np.ndarray

    def __call__(self, surpluses: Array) -> tuple[Expansion, Array]:
        """With the errors in time and in space; and the largest residual."""
        initial = self.projection.coefficients(surpluses)
        if isinstance(self.time, Series):
            value = self.time(self.operator, initial)
            in_time, residual = jnp.zeros_like(value), jnp.zeros(())
        else:
            (fine, middle, coarse), effort = lax.map(
                lambda grid: solve_parabolic(self.operator, initial, DURATION, grid, self.rtol),
                self.time,
            )
            # Richardson's limit, and its distance from that of the coarser two.
            value, in_time = (4 * fine - middle) / 3, (4 * fine - 5 * middle + coarse) / 3
            residual = effort.residuals.max() / self.rtol
        rows = jnp.stack([value, in_time, value * self.is_finest])
        return Expansion(((rows, self.basis),)), residual


@cached_per_precision(4)
def propagator(
    grid: LineGrid, level: int, steps: int | None, rtol: float
) -> tuple[HeatPropagator, int, int]:
    """And the counts of its unknowns, and of its steps or the terms of its series.

    The space has the sampled blocks whose levels, with the first factor's, sum to `level` at most.
    Diffusion leaves next to nothing of the others.
    """
    others = grid.space.levels
    levels = np.vstack(
        [np.insert(others[others.sum(axis=1) <= level - k], 0, k, axis=1) for k in range(level + 1)]
    )
    space, own = Space(levels), basis(level)
    matrix = generator(own)
    time: Series | Schedule
    if steps:
        time = time_grids(steps, (1, 2, 4))
    else:
        time = series(space, matrix, DURATION, rtol / 1000)
        steps = int(np.count_nonzero(time.coefficients))
    maps = projection_onto(grid, space, own, RULE), kronecker_sum(space, matrix)
    is_finest = space.spread(levels.sum(axis=1) == level)
    found = HeatPropagator(*maps, basis_of(space, own), time, is_finest, np.array(rtol))
    return found, space.size, steps


@jax.jit
def value_function(
    market: BlackScholes, maturity: Array, root: Array, expansion: Rows, error: Array
) -> tuple[ValueFunction, Array]:
    """And its rows at today's spots, discounted. `error` is that of the payoff's mean."""
    discount, centre = jnp.exp(-market.rate * maturity), jnp.zeros(market.assets)
    to_factors = whitening(market, maturity, root)
    rows, error = discount * expansion(centre), lax.stop_gradient(discount * error)
    relative = lax.stop_gradient(error / (jnp.abs(rows[0]) + error + 1e-30))
    stretch = STRETCH * jnp.eye(market.assets)
    return ValueFunction(expansion, to_factors, stretch, centre, discount, relative, error), rows
