"""The work on one unit of a trade: its price, its Greeks and its scenarios."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtensor import RESULTS, Solution

from ..bermudan.method import LongstaffSchwartz
from ..contracts.option import Option
from ..contracts.payoffs import AbstractMax, AbstractMin
from ..estimates import Greeks, PriceStats, named_greeks
from ..messages import naming
from ..method import Options
from ..montecarlo.padded_notes import Layout, layout_for, padded_note
from ..montecarlo.padding import padded_assets
from ..pricing import Contract, Model
from .scenarios import Move
from .trades import Unit


class UnitValue(NamedTuple):
    """Each price with its error, by scenario. Today's is under no move."""

    prices: dict[Move, tuple[float, float]]
    greeks: Greeks | None


def value_unit(unit: Unit, markets: Mapping[Move, Model], key: Array, greeks: bool) -> UnitValue:
    """Every scenario has the same key, and so the same random numbers, but its own policy."""
    options, found, padding = Options(key, in_book=True), None, _padding(unit)

    def posed(market: Model) -> tuple[Model, Contract]:
        given = market, unit.contract
        return given if padding is None else padded_note(*given, *padding)

    if greeks:
        solution, found = unit.method.greeks(*posed(unit.market), options)
        if padding is not None and np.ndim(getattr(unit.market, "correlation", 0)) == 0:
            found = found._replace(correlation=jax.tree.map(np.sum, found.correlation))
    else:
        solution = unit.method.solve(*posed(unit.market), options)
    prices = {Move(): _checked(solution)}
    if found is not None:
        for name, greek in named_greeks(found := jax.device_get(found)).items():
            if not np.isfinite(np.add(*greek)).all():
                raise ValueError(f"its {name} is not finite.")
    quiet = options._replace(throw=False)
    for move, market in markets.items():
        if move not in prices:
            with naming(f"in the scenario with {move}"):
                prices[move] = _checked(unit.method.solve(*posed(market), quiet))
    return UnitValue(prices, found)


def _padding(unit: Unit) -> tuple[int, Layout] | None:
    """A user's features, or a user's method, would see the spare assets."""
    is_usual = isinstance(unit.method, LongstaffSchwartz) and unit.method.features is None
    return layout_for(unit.market, unit.contract) if is_usual else None


def _checked(solution: Solution[Array, PriceStats]) -> tuple[float, float]:
    if solution.result != RESULTS.successful:
        raise ValueError(RESULTS[solution.result])  # type: ignore[misc]
    return float(solution.value), float(solution.stats.error)


def shape_of(unit: Unit) -> Hashable:
    """Units that are alike in this mostly share their compiled code. It only orders the work."""
    contract, assets = unit.contract, padded_assets(unit.market.assets)
    if isinstance(contract, Option):
        kind = type(contract.payoff)
        family = kind.__mro__[1] if unit.method.is_random else kind
        family = AbstractMax if family is AbstractMin else family
        return type(unit.method), assets, family, contract.is_european
    sizes = unit.market.assets, len(contract.exercise_fractions)
    if (padding := _padding(unit)) is not None:
        sizes = padding[0], len(padding[1].dates) * padding[1].steps
    terms = (getattr(contract, x, None) for x in ("call", "callable", "memory"))
    return (
        type(unit.method),
        type(contract),
        sizes,
        *(x for x in terms if isinstance(x, str | bool)),
    )
