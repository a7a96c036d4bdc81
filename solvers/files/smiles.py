"""One asset's surface, from its quotes or its SVI slices and what the caller gives."""

import contextlib
import datetime
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..calibration.early_exercise import Terms, implied_premiums
from ..messages import naming
from ..models.surface import VolatilitySurface
from .carry import ZeroRates, rates_at
from .chains import Request, parse_chain
from .quotes import Selection, implied_volatilities, screen_quotes, warn_of_dropped
from .screening import QuoteScreen
from .sheets import Sheet
from .svi import PARAMETERS


class Given(NamedTuple):
    """The first three prevail over the file. `close` is the spot where neither has one."""

    spot: float | None
    rate: ZeroRates | None
    dividend: ZeroRates | None
    close: float | None
    date: datetime.date | None


def surface_of_quotes(
    sheet: Sheet, given: Given, exercise: str | None = None, **selecting: Any
) -> tuple[VolatilitySurface, datetime.date | None]:
    """And the file's day. Prices become volatilities in the market in which they were quoted."""
    selection = Selection(**selecting, both_wings=True)
    spot, has_rate = given.close if given.spot is None else given.spot, given.rate is not None
    request = Request(
        spot, 0.0 if has_rate else None, given.date, exercise, selection.type, False, False
    )
    parsed = parse_chain(sheet, request)
    screen = parsed.screen
    spot, inferred = screen_quotes(parsed, spot, given.rate, given.dividend, selection)
    if "price" in screen.options:
        _add_volatilities(screen, spot, parsed.american)
    elif "relative_spread" in screen.options:
        screen.drop("with the bid above the ask", screen.options.relative_spread < 0)
        middle, half = screen.options.volatility, screen.options.relative_spread / 2
        screen.options = screen.options.assign(bid=middle * (1 - half), ask=middle * (1 + half))
    else:
        screen.options = screen.options.drop(columns=["bid", "ask"], errors="ignore")
    warn_of_dropped(parsed)
    if parsed.own_date and parsed.date != parsed.own_date:
        sheet.warn(f"is of {parsed.own_date}, and its quotes are taken for those of {parsed.date}.")
    quotes = screen.options
    if "rate" in inferred and "price" not in quotes:
        sheet.warn(
            "has forwards and no rates, so the rate is taken from their growth. Give the rate."
        )
    if "forward" in quotes or "forward" in inferred:
        quotes = quotes.assign(forward=_forwards(quotes, spot))
    moves = sheet.units.get("strike") in ("fraction", "percent")
    quotes, used = _in_given_market(sheet, quotes, spot, given, moves)
    strike = quotes.strike * (used / spot if moves else 1)
    terms = {x: quotes[x].to_numpy(float) for x in quotes.filter(["rate", "forward", "bid", "ask"])}
    columns = (x.to_numpy(float) for x in (strike, quotes.maturity, quotes.volatility))
    with _naming_warnings(sheet, ""):
        return VolatilitySurface(*columns, spot=used, **terms), parsed.own_date


def surface_of_slices(
    sheet: Sheet, slices: pd.DataFrame, given: Given, selecting: dict[str, Any]
) -> VolatilitySurface:
    name, screen = slices.ticker.iloc[0], QuoteScreen(slices)
    screen.drop("before min_maturity", slices.maturity < selecting.get("min_maturity", 0))
    screen.drop(
        "after max_maturity", screen.options.maturity > selecting.get("max_maturity", np.inf)
    )
    if screen.dropped:
        sheet.warn(
            f"{len(screen.options)} slices of {name} are used. Left out: {screen.summary()}."
        )
    slices = screen.options
    spot = slices.spot.iloc[0] if "spot" in slices else given.spot or given.close
    if spot is None:
        raise ValueError("has no spot. Give the spot.")
    if "rate" not in slices:
        if given.rate is None:
            raise ValueError("has no column discount or rate. Give the rate.")
        slices = slices.assign(rate=rates_at(given.rate, slices.maturity))
    if not {"forward", "dividend"} & set(slices):
        if given.dividend is None:
            raise ValueError("has no column forward or dividend. Give the dividend, if only 0.")
        slices = slices.assign(dividend=rates_at(given.dividend, slices.maturity))
    slices, spot = _in_given_market(sheet, slices, float(spot), given, True)
    terms = {
        x: slices[x].to_numpy(float)
        for x in slices.filter([*PARAMETERS, "k_min", "k_max", "forward"])
    }
    times, rates = slices.maturity.to_numpy(float), slices.rate.to_numpy(float)
    with _naming_warnings(sheet, f"{name}: "), naming(name):
        return VolatilitySurface.from_svi(
            times, **terms, spot=spot, discount=np.exp(-rates * times)
        )


@contextlib.contextmanager
def _naming_warnings(sheet: Sheet, asset: str) -> Iterator[None]:
    """A fit does not know whose quotes it misses."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for each in caught:
        warnings.warn(f"{sheet.name}: {asset}{each.message}", each.category, stacklevel=3)


def _forwards(rows: pd.DataFrame, spot: float) -> pd.Series:
    return spot * np.exp((rows.rate - rows.dividend) * rows.maturity)


def _in_given_market(
    sheet: Sheet, rows: pd.DataFrame, spot: float, given: Given, moves: bool
) -> tuple[pd.DataFrame, float]:
    """The rows with a `rate` and a `forward`, and the spot. Only a dividend displaces forwards."""
    used = spot if given.spot is None else given.spot
    if not used > 0:
        raise ValueError(f"the spot must be positive, got {used:g}.")
    if not np.isclose(used, spot, rtol=1e-3):
        smile = "The smile moves with it" if moves else "Each strike keeps its volatility"
        sheet.warn(f"the spot {used:g} is used, and not the file's {spot:g}. {smile}.")
    if given.rate is not None:
        rows = rows.assign(rate=rates_at(given.rate, rows.maturity))
    if given.dividend is not None:
        rows = rows.assign(dividend=rates_at(given.dividend, rows.maturity))
    if "forward" not in rows:
        return rows.assign(forward=_forwards(rows, used)), used
    forwards = rows.forward * (used / spot)
    if given.dividend is not None:
        own, forwards = forwards, _forwards(rows, used)
        if (change := (forwards / own - 1).abs().max()) > 1e-3:
            sheet.warn(
                f"the dividend that was given moves the file's forwards by up to {change:.1%}."
            )
    return rows.assign(forward=forwards), used


def _add_volatilities(screen: QuoteScreen, spot: float, american: bool) -> None:
    """Of the mid, and in place of the bid and ask. An American's premium comes off all three."""
    options = screen.options
    prices = options.filter(["price", "bid", "ask"]).to_numpy(float).T
    if american:
        columns = _forwards(options, spot), options.strike, options.rate * options.maturity
        terms = Terms(np.where(options.call, 1, -1), spot, *(x.to_numpy(float) for x in columns))
        start = implied_volatilities(options, prices[0], spot) * np.sqrt(
            options.maturity.to_numpy(float)
        )
        prices = prices - implied_premiums(terms, prices[0], start)
    middle, *sides = (implied_volatilities(options, x, spot) for x in prices)
    screen.options = options.assign(volatility=middle)
    if sides:
        screen.options = screen.options.assign(
            bid=sides[0], ask=np.where(sides[1] > 0, sides[1], np.nan)
        )
    screen.drop("that no volatility gives", ~(screen.options.volatility > 0))
