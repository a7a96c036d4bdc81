"""What a book's valuation gives, and how its trades are netted."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..estimates import Estimate, Greeks, named_greeks

_BY_ASSET = ("delta", "gamma", "vega", "dividend")
_SHARED = ("rho", "theta")  # one number for all assets


class Scenario(NamedTuple):
    """The value of a position or a book after a move of the spots and one of the volatilities."""

    spot: float
    volatility: float
    value: float
    error: float


class TradeValue(NamedTuple):
    """`price`, `error` and `greeks` are for one unit; `value` and `scenarios` for the position.

    A trade that failed has the cause in `failure`, and None for every number.
    """

    id: str
    quantity: float | None = None
    tickers: tuple[str, ...] = ()
    price: float | None = None
    error: float | None = None
    value: float | None = None
    method: str | None = None
    greeks: Greeks | None = None
    scenarios: tuple[Scenario, ...] = ()
    failure: str | None = None


class BookValue(NamedTuple):
    """The result of `price_book`. Its totals lack the trades that `failed`.

    Attributes:
        trades: For each, in order: `id`, `quantity`, `tickers`, the `price`, `error` and `greeks`
            of one unit, the position's `value` and `scenarios`, the `method`'s name, and `failure`,
            which is None unless there is no price.
        value: The sum of the trades' values.
        error: The sum of their errors, which holds however their noise is correlated.
        greeks: Netted, with an entry for each of `tickers`, and summed errors.
        scenarios: For each, its `spot` and `volatility` moves, and the book's `value` and `error`.
    """

    trades: tuple[TradeValue, ...]
    value: float
    error: float
    tickers: tuple[str, ...]
    greeks: Greeks | None
    scenarios: tuple[Scenario, ...]

    @property
    def failed(self) -> tuple[str, ...]:
        """The ids of the trades that have no price."""
        return tuple(trade.id for trade in self.trades if trade.failure is not None)


class Exposure(NamedTuple):
    """The Greeks of one unit, the places of its assets in the market, and the net quantity."""

    greeks: Greeks
    columns: Sequence[int]
    quantity: float


def netted(exposures: Sequence[Exposure], assets: int, pairwise: bool) -> Greeks:
    """Standard errors add, which bounds that of the sum at any correlation.

    The derivative in the correlation is a matrix if `pairwise`. Of a model's other numbers, those
    with an entry for each asset are netted.
    """
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Greeks._fields, (assets,))
    shapes |= dict.fromkeys(_SHARED, ()) | {"correlation": (assets, assets) * pairwise}
    totals = {name: np.zeros((2, *shape)) for name, shape in shapes.items()}
    model: dict[str, np.ndarray] = {}
    lacking: set[str] = set()
    for greeks, columns, quantity in exposures:
        named, factors = named_greeks(greeks), np.array([quantity, abs(quantity)])
        lacking |= set(shapes) - set(named)
        # A model of the user's may have one volatility for all its assets.
        lacking |= {x for x in _BY_ASSET if x in named and np.size(named[x].value) != len(columns)}
        if len(columns) == 1:  # Heston's own correlation is among its numbers
            named.pop("correlation", None)
        for name in (shapes.keys() & named.keys()) - lacking:
            _add(totals[name], named[name], columns, factors)
        for name, each in (greeks.model or {}).items():
            if np.size(each.value) == len(columns):
                _add(model.setdefault(name, np.zeros((2, assets))), each, columns, factors)
    if lacking:
        message = f"The book has no net {' or '.join(sorted(lacking))}: a trade's model gives none."
        warnings.warn(message, stacklevel=4)
    found = {name: None if name in lacking else _estimate(x) for name, x in totals.items()}
    theta, others = found.pop("theta"), {name: _estimate(x) for name, x in model.items()}
    return Greeks(*found.values(), theta=theta, model=others)


def _add(total: np.ndarray, greek: Estimate, columns: Sequence[int], factors: np.ndarray) -> None:
    axes = total.ndim - 1
    for row, part in enumerate(greek):
        shaped = np.reshape(part, (len(columns),) * axes if np.size(part) > 1 else ())
        total[row, ...][np.ix_(*[columns] * axes)] += factors[row] * shaped


def _estimate(rows: np.ndarray) -> Estimate:
    return Estimate(*jax.device_put([np.asarray(row) for row in rows]))
