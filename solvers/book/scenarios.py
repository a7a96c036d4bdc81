"""A grid of moves of the spots and the volatilities."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..checks import as_real, require
from ..messages import naming, suggestion
from ..pricing import Model
from .markets import with_spots, with_volatilities

MOST_SCENARIOS = 1000

Grid = Mapping[str, Sequence[float] | float]


class Move(NamedTuple):
    """A relative move of all spots, and an absolute one of all volatilities."""

    spot: float = 0.0
    volatility: float = 0.0

    def __str__(self) -> str:
        return f"spot {self.spot:+g}, volatility {self.volatility:+g}"


def moves_of(grid: Grid | None) -> list[Move]:
    """Every pair, the volatility changing fastest."""
    if grid is None:
        return []
    if not isinstance(grid, Mapping):
        raise TypeError(f'scenarios must be like {{"spot": [-0.1, 0.1]}}, got {grid!r:.60}.')
    for name in grid:
        if name not in Move._fields:
            raise ValueError(f"scenarios cannot move {name!r}.{suggestion(name, Move._fields)}")
    spots, volatilities = (_axis(name, grid.get(name, 0.0)) for name in Move._fields)
    require("scenarios.spot", spots, "above -1 (a fall of 10% is -0.1)", lambda x: x > -1)
    wanted = "from -1 to 1 (5 points are 0.05)"
    require("scenarios.volatility", volatilities, wanted, lambda x: abs(x) <= 1)
    if (count := spots.size * volatilities.size) > MOST_SCENARIOS:
        raise ValueError(f"there are {count:,} scenarios, above the limit of {MOST_SCENARIOS:,}.")
    pairs = itertools.product(spots.tolist(), volatilities.tolist())
    return list(itertools.starmap(Move, pairs)) if grid else []


def _axis(name: str, moves: Sequence[float] | float) -> np.ndarray:
    as_real(f"scenarios.{name}", moves, 1)  # for its errors alone: it may round to float32
    axis = np.atleast_1d(np.asarray(moves, float))
    if len(set(axis)) < len(axis):
        raise ValueError(f"scenarios.{name} has a move twice.")
    return axis


def moved_markets(market: Model, tickers: Sequence[str], moves: Sequence[Move]) -> list[Model]:
    """The market in each scenario. Surfaces are fitted once for each move of the volatility."""
    shifted = {}
    for move in dict.fromkeys(move.volatility for move in moves):
        with naming(f"scenarios.volatility has {move:g}"):
            shifted[move] = with_volatilities(market, move, tickers)
    return [with_spots(shifted[move.volatility], move.spot) for move in moves]
