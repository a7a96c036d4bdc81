"""A trade's part of a market, and that market in a scenario."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..messages import suggestion
from ..models.black_scholes import BlackScholes
from ..models.curves import Curve, Dividends
from ..models.dynamics import BlackScholesCurves, MultiHeston
from ..models.heston import Heston
from ..models.quanto import Quanto
from ..models.stochastic_volatility import StochasticVolatility
from ..montecarlo.padding import replaced
from ..pricing import Model

Market = TypeVar("Market", bound=Model)

# Each array of these is shared, or has an entry for each asset.
_BY_ASSET = (BlackScholes, BlackScholesCurves, MultiHeston, StochasticVolatility, Quanto)


def tickers_of(market: Model, tickers: Sequence[str] | None) -> list[str]:
    """The names of the market's assets."""
    if not isinstance(market, Model):
        raise TypeError(f"A book needs a market of assets, got {market!r:.60}.")
    if tickers is None:
        return [f"S{i + 1}" for i in range(market.assets)]
    names = [tickers] if isinstance(tickers, str) else list(tickers)
    if len(names) != market.assets:
        raise ValueError(f"there are {len(names)} tickers for {market.assets} assets.")
    _check_distinct(names)
    return names


def columns_of(wanted: Sequence[str] | None, tickers: Sequence[str]) -> tuple[int, ...]:
    """The places of the `wanted` among the market's `tickers`."""
    if wanted is None:
        return tuple(range(len(tickers)))
    if not len(wanted):
        raise ValueError("tickers is empty. Leave it out for all of the market's.")
    _check_distinct(wanted)
    places = {name: place for place, name in enumerate(tickers)}
    for name in wanted:
        if name not in places:
            raise ValueError(f"the market has no ticker {name!r}.{suggestion(str(name), tickers)}")
    return tuple(places[name] for name in wanted)


def _check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        twice = next(name for name in names if list(names).count(name) > 1)
        raise ValueError(f"tickers has {twice!r} twice.")


def submarket(market: Model, columns: Sequence[int]) -> Model:
    """The market of these assets alone, in this order."""
    whole = list(columns) == list(range(market.assets))
    found = _with_own_curves(market if whole else _picked(market, np.asarray(columns)))
    if isinstance(found, MultiHeston) and found.assets == 1 and found.dividends is None:
        fields = {k: x for k, x in vars(found).items() if k not in ("correlation", "dividends")}
        if not any(isinstance(x, Curve) for x in fields.values()):  # it has pricers of its own
            return Heston(**{name: np.asarray(x).reshape(()) for name, x in fields.items()})
    return found


def _with_own_curves(market: Any) -> Any:
    """A curve that the assets share gets a column for each, so that its Greek is by asset."""
    if isinstance(market, Quanto):
        return replaced(market, market=_with_own_curves(market.market))
    if not isinstance(market, BlackScholesCurves | MultiHeston) or market.assets == 1:
        return market
    for name in ("volatility", "dividend"):
        if isinstance(curve := getattr(market, name, None), Curve) and curve.values.ndim == 1:
            rows = np.repeat(np.asarray(curve.values)[:, None], market.assets, axis=1)
            market = replaced(market, **{name: Curve(curve.times, rows)})
    return market


def _picked(market: Any, columns: np.ndarray) -> Any:
    if not isinstance(market, _BY_ASSET):
        if hasattr(market, "subset"):
            return market.subset(columns.tolist())
        raise ValueError(
            f"{type(market).__name__} has no method subset(columns), so a trade must be on all "
            "of its assets, in their order."
        )
    if getattr(market, "loadings", None) is not None:
        raise ValueError("With loadings, a trade must be on all the assets, in their order.")

    def part(name: str, field: Any) -> Any:
        if name == "market":
            return _picked(field, columns)
        if name == "correlation":
            return _correlation(field, columns)
        # Curves and dividends have the times on their first axis.
        axis = int(isinstance(field, Curve | Dividends))
        return jax.tree.map(lambda x: _taken(x, columns, axis) if eqx.is_array(x) else x, field)

    names = [field.name for field in dataclasses.fields(market)]
    return replaced(market, **{name: part(name, getattr(market, name)) for name in names})


def _taken(array: jax.Array, columns: np.ndarray, axis: int) -> jax.Array:
    """In NumPy, since JAX would compile for each count of assets."""
    return array if array.ndim <= axis else jax.device_put(np.asarray(array).take(columns, axis))


def _correlation(whole: jax.Array, columns: np.ndarray) -> jax.Array:
    if len(columns) == 1:
        return jax.device_put(np.zeros((), whole.dtype))
    return _taken(_taken(whole, columns, 0), columns, 1)


def with_spots(market: Market, move: float) -> Market:
    """With every spot moved by this share of itself."""
    spot = jax.device_put(np.asarray(market.spot) * (1 + move))
    return eqx.tree_at(lambda m: m.spot, market, spot) if move else market


def with_volatilities(market: Market, move: float, tickers: Sequence[str]) -> Market:
    """With `move` added to whatever vega is taken in."""
    if not move:
        return market
    if isinstance(market, Quanto):
        return replaced(market, market=with_volatilities(market.market, move, tickers))
    if hasattr(market, "surfaces"):
        _check_move(np.array([np.min(x.volatility) for x in market.surfaces]), move, tickers)
        return market.shifted(move)  # type: ignore[union-attr]
    name = next((x for x in ("volatility", "v0") if hasattr(market, x)), None)
    if name is None:
        raise ValueError(f"{type(market).__name__} has no field volatility or v0 to move.")
    field, power = getattr(market, name), 2 if name == "v0" else 1
    is_curve = isinstance(field, Curve)
    levels = np.asarray(field.values if is_curve else field) ** (1 / power)
    _check_move(levels.min(axis=0) if is_curve else levels, move, tickers)
    moved = jax.device_put(np.asarray((levels + move) ** power))
    field = replaced(field, values=moved) if is_curve else moved
    found = eqx.tree_at(lambda m: getattr(m, name), market, field)
    found.check()
    return found


def _check_move(lowest: np.ndarray, move: float, tickers: Sequence[str]) -> None:
    for ticker, level in zip(tickers, np.broadcast_to(lowest, len(tickers)), strict=True):
        if level + move < 0:
            raise ValueError(f"it takes the volatility of {ticker}, {level:.4g}, below zero.")
