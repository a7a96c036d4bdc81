"""The work on one unit of a trade: its price, its Greeks and its scenarios."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtensor import RESULTS, Solution

from ..contracts.option import Option
from ..estimates import Greeks, PriceStats, named_greeks
from ..messages import naming
from ..method import Options
from ..montecarlo.padding import padded_assets
from ..pricing import Model
from .scenarios import Move
from .trades import Unit


class UnitValue(NamedTuple):
    """Each price with its error, by scenario. Today's is under no move."""

    prices: dict[Move, tuple[float, float]]
    greeks: Greeks | None


def value_unit(unit: Unit, markets: Mapping[Move, Model], key: Array, greeks: bool) -> UnitValue:
    """Every scenario has the same key, and so the same random numbers, but its own policy."""
    options, found = Options(key, in_book=True), None
    if greeks:
        solution, found = unit.method.greeks(unit.market, unit.contract, options)
    else:
        solution = unit.method.solve(unit.market, unit.contract, options)
    prices = {Move(): _checked(solution)}
    if found is not None:
        for name, greek in named_greeks(found := jax.device_get(found)).items():
            if not np.isfinite(np.add(*greek)).all():
                raise ValueError(f"its {name} is not finite.")
    quiet = options._replace(throw=False)
    for move, market in markets.items():
        if move not in prices:
            with naming(f"in the scenario with {move}"):
                prices[move] = _checked(unit.method.solve(market, unit.contract, quiet))
    return UnitValue(prices, found)


def _checked(solution: Solution[Array, PriceStats]) -> tuple[float, float]:
    if solution.result != RESULTS.successful:
        raise ValueError(RESULTS[solution.result])  # type: ignore[misc]
    return float(solution.value), float(solution.stats.error)


def shape_of(unit: Unit) -> Hashable:
    """Units that are alike in this mostly share their compiled code. It only orders the work."""
    contract, assets = unit.contract, padded_assets(unit.market.assets)
    if isinstance(contract, Option):
        family = type(contract.payoff).__mro__[1]
        return type(unit.method), assets, family, contract.is_european
    terms = (getattr(contract, x, None) for x in ("call", "callable", "knock_in_observed"))
    return type(unit.method), assets, type(contract), *(x for x in terms if isinstance(x, Hashable))
