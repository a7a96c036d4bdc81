"""The dimension-adaptive sparse grid (Gerstner and Griebel 2003), for the lines of a payoff.

A block of lines joins if its error indicator, its predicted contribution to the price, is large.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxtensor.extend import Levels
from jaxtensor.runtime import xp

from ..contracts.payoffs import AbstractWeighted
from ..models.black_scholes import BlackScholes
from ..refinement import refine
from . import heat
from .blocks import SAFETY, Block, blocks_within, error_indicators, most_profitable, top_level
from .preintegration import mean_weights, most_lines
from .principal_components import FactorModel
from .problem import PDEProblem
from .projection import LineGrid
from .quasi_monte_carlo import qmc_mean

_SHIFTS = (0, -0.5, 0.5)  # of the first factor; one contribution alone may vanish by chance
_LEADING = 24


class LineSample(NamedTuple):
    """The blocks, their lines' moments, and the error that the blocks left out may cause."""

    levels: Levels
    moments: Array
    error: Array | float


class _AdaptiveStep(NamedTuple):
    """The `indicators` are those of the neighbouring blocks, of which the `best` are to join."""

    moments: Array
    error: float
    indicators: dict[Block, float]
    best: list[Block]


def surplus_weights(grid: LineGrid) -> np.ndarray:
    """What each line's surplus adds to the mean over standard normal factors."""
    return grid.with_dropped(heat.cardinal_means())[grid.space.indices()[1]].prod(axis=1)


def sample_adaptively(
    problem: PDEProblem[BlackScholes], model: FactorModel, allows: Callable[[Block], bool]
) -> LineSample:
    """Where kinks may meet, contributions fall slowly and erratically. So the grid of such a rough
    payoff must also agree with a quasi-Monte Carlo mean."""
    payoff, pilot, directions = problem.payoff, problem.pilot, problem.market.assets - 1
    is_rough, weights = not isinstance(payoff, AbstractWeighted), mean_weights(heat.RULE, _SHIFTS)
    reference, stderr = xp.zeros(()), xp.asarray(np.inf)
    if directions and pilot and pilot.value is not None:
        reference, stderr = pilot.value * problem.growth, pilot.stderr * problem.growth
    elif directions and is_rough:
        reference, stderr, _ = qmc_mean(
            lambda points: model.moments(payoff, points) @ weights[:, 0],
            directions,
            lambda mean: problem.undiscounted_tolerance(mean) / 2,
            most_lines(directions),
        )

    def solve(blocks: list[Block], before: _AdaptiveStep | None) -> _AdaptiveStep:
        grid = heat.line_grid(_levels(blocks, directions))
        moments = before.moments if before else xp.zeros((0, len(weights)))
        new = model.moments(payoff, *(each[len(moments) :] for each in grid.points()))
        moments = xp.vstack([moments, new])
        signed = contributions(grid, moments @ weights)
        prices = np.abs(signed.sum(axis=0)) + 1e-300
        sizes = np.max(np.abs(signed) * np.minimum(prices[0] / prices, 1), axis=1)
        measured = dict(zip(blocks, sizes.tolist(), strict=True))
        goal = float(problem.undiscounted_tolerance(prices[0])) / 2
        tried = [b for b in blocks if not before or b in before.indicators]
        indicators = error_indicators(measured, tried, goal, is_rough)
        if (gap := abs(signed[:, 0].sum() - reference)) > 3.5 * stderr:
            # The grid has missed something, which could lie in any direction.
            unexplained = max(float(gap + 2 * stderr) - sum(indicators.values()), 0)
            indicators = {b: x + unexplained / len(indicators) for b, x in indicators.items()}
        free = {b: x for b, x in indicators.items() if allows(b) and top_level(b) <= heat.TOP_LEVEL}
        error = SAFETY * sizes[[not allows(b) for b in blocks]].sum() + sum(indicators.values())
        floor = error - sum(free.values())
        room = min(most_lines(directions) - len(moments), max(2 * len(moments), 512))
        best = most_profitable(free, max(goal - floor, floor / 4), room)
        return _AdaptiveStep(moments, error, indicators, best if math.isfinite(error) else [])

    first = _first_blocks(directions, is_rough)
    blocks, last = refine(first, solve, lambda x: bool(x.best), lambda blocks, x: blocks + x.best)
    space, kept = heat.line_grid(_levels(blocks, directions)).space, list(map(allows, blocks))
    return LineSample(space.levels[kept], last.moments[np.repeat(kept, space.sizes)], last.error)


def _first_blocks(directions: int, is_rough: bool) -> list[Block]:
    """Every axis, and the leading ones together."""
    level = 3 if directions <= 4 else 2
    level = max(level, 7 - directions) if is_rough else level
    return blocks_within(level, directions, _LEADING)


def _levels(blocks: list[Block], directions: int) -> Levels:
    rows = [np.bincount(np.array(block, int), minlength=directions) for block in blocks]
    return np.array(rows, np.int16)


def contributions(grid: LineGrid, means: Array) -> np.ndarray:
    """Of each block, for each column of the lines' `means`. In NumPy, as its shapes vary."""
    space, values = grid.space, np.array(means)
    for direction in range(space.directions):
        for entries in space.lines(direction):
            length = entries.shape[1]
            values[entries] = grid.to_surplus[:length, :length] @ values[entries]
    return np.add.reduceat(values * surplus_weights(grid)[:, None], space.offsets)
