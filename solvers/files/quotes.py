"""From a file of quotes to those that a calibration can use."""

import datetime
from typing import Any, ClassVar, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxtensor.extend import WithAttributes

from ..contracts.quotes import Quotes
from ..models import black
from . import underlying
from .carry import ZeroRates, with_carry
from .chains import ParsedChain, Request, parse_chain, with_maturity
from .options import Form, day_of
from .screening import QuoteScreen, refuse_line
from .sheets import Source, open_sheet

_MOST_DELTA = 0.75  # beyond it a price says little about volatility
_MOST_INTRINSIC = 0.5  # of an American price; near exercise, the same holds
_MOST_SPREAD = 0.3  # of the implied volatility
_TERMS = ["strike", "maturity", "rate", "dividend"]
_BLOCK = 1024
_HOW = " Set override to use yours."


class _QuoteFile(NamedTuple):
    quotes: Quotes
    spot: float
    lines: list[int]
    dropped: dict[str, list[int]]
    inferred: list[str]


class QuoteFile(WithAttributes, _QuoteFile):  # type: ignore[misc]
    """What `read_quotes` found.

    Attributes:
        lines: Each quote's line in the file.
        dropped: For each reason, the lines of the quotes that it left out.
        inferred: "rate" and "forward", if they came from put-call parity.
        date: The valuation date, if it is known. It is not among the tuple's entries.
    """

    _static: ClassVar = ("date",)
    date: datetime.date | None


def read_quotes(
    source: Source,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    date: datetime.date | None = None,
    exercise: Literal["european", "american"] | None = None,
    type: Literal["out-of-the-money", "put", "call"] | None = None,
    min_maturity: float | None = None,
    max_maturity: float = np.inf,
    min_delta: float = 0.02,
    override: bool = False,
    **form: Unpack[Form],
) -> QuoteFile:
    """Read a volatility surface, or a chain from an exchange, a vendor or plain columns.

    `spot`, `rate` and `dividend` serve where the file has none; with `override`, always. `date`
    picks one of the file's days. Of a chain, mid prices are used: by default the options out of
    the money if they are European and the puts if American, with a week or more to run. A warning
    counts what was left out. See docs/calibration.md.
    """
    with open_sheet(source, form) as sheet:
        request = Request(spot, rate, day_of(date), exercise, type, override, needs_prices=False)
        parsed = parse_chain(sheet, request)
        for name, given in [("rate", rate), ("dividend", dividend), ("forward", dividend)]:
            if given is not None and name in parsed.prevailing and name in parsed.screen.options:
                sheet.warn(f"the file's {name} is used and not the {given:g} that was given.{_HOW}")
        selection = Selection(type, min_maturity, max_maturity, min_delta)
        used, inferred = screen_quotes(parsed, spot, rate, dividend, selection)
        if spot is not None and not np.isclose(used, spot, rtol=1e-3):
            sheet.warn(f"the file's spot, {used:g}, is used and not {spot:g}.{_HOW}")
        kept = parsed.screen.options
        names = (*_TERMS, "price" if "price" in kept else "volatility")
        terms = {name: kept[name].to_numpy(float) for name in names}
        kinds = np.where(kept.get("call", True), "call", "put")
        quotes = Quotes(**terms, kind=kinds, american=parsed.american)
    warn_of_dropped(parsed)
    lines, dropped = kept.line.tolist(), parsed.screen.dropped
    return QuoteFile(quotes, used, lines, dropped, inferred, date=parsed.date)


class Selection(NamedTuple):
    """As in `read_quotes`. With `both_wings`, American calls are among the usual options."""

    type: str | None = None
    min_maturity: float | None = None
    max_maturity: float = np.inf
    min_delta: float = 0.02
    both_wings: bool = False


def screen_quotes(
    parsed: ParsedChain,
    spot: float | None,
    rate: ZeroRates | None,
    dividend: ZeroRates | None,
    selection: Selection,
) -> tuple[float, list[str]]:
    """Leave in the screen the usable options, with their `maturity`, `rate` and `dividend`, and a
    `price` or else a `volatility`. Give the spot, and the names of what was inferred."""
    screen, american, kind = parsed.screen, parsed.american, selection.type
    if kind not in (None, "out-of-the-money", "put", "call"):
        raise ValueError(f'type must be "out-of-the-money", "put" or "call", got {kind!r}.')
    given = {"rate": rate, "dividend": dividend, "forward": dividend}
    replaced = [name for name in given.keys() - parsed.prevailing if given[name] is not None]
    options = screen.options.drop(columns=replaced, errors="ignore")
    priced = "price" in options or {"bid", "ask"} <= set(options)
    if priced and "call" not in options:
        cause = "needs a column type, with call or put, or the options' symbols"
        raise parsed.columns.missing(f"{cause}; or else the option type or units", "type")
    if american and not priced:
        raise ValueError("holds volatilities, but American quotes need prices.")
    if spot is None and parsed.levels.spot is None:
        raise parsed.columns.missing("has no spot. Give the spot", "spot")
    screen.options = with_maturity(options, parsed.date)
    spot = _spot(parsed, spot, *(None if callable(x) else x for x in (rate, dividend)))
    _drop_unusable(screen, priced)
    shortest = (
        (7 / 365 - 1e-3) * priced if selection.min_maturity is None else selection.min_maturity
    )
    screen.drop("before min_maturity", screen.options.maturity < shortest)
    screen.drop("after max_maturity", screen.options.maturity > selection.max_maturity)
    screen.options, inferred = with_carry(screen.options, spot, rate, dividend, american)
    if priced:
        kind = kind or _usual_type(screen.options, american and not selection.both_wings)
        _drop_uninformative(screen, spot, kind, selection.min_delta, american)
    kept = screen.options
    if (again := kept.filter(["strike", "maturity", "call", "root"]).duplicated()).any():
        message = f"line {kept.line[again].iloc[0]} quotes an option again, at another price."
        parsed.columns.sheet.warn(f"{message} Both are used.")
    return spot, inferred


def warn_of_dropped(parsed: ParsedChain) -> None:
    screen = parsed.screen
    if screen.dropped:
        day = f", as of {parsed.date}" * ("expiry" in screen.options)
        used = f"{len(screen.options)} quotes are used{day}"
        parsed.columns.sheet.warn(f"{used}. Left out: {screen.summary()}.")


def implied_volatilities(options: pd.DataFrame, prices: np.ndarray, spot: float) -> np.ndarray:
    """European ones, or 0. They are found in blocks, so that all files share one program."""
    rows = np.column_stack([np.where(options.call, 1, -1), prices, options[_TERMS].to_numpy(float)])
    blocks = np.pad(rows, [(0, -len(rows) % _BLOCK), (0, 0)], "edge").reshape(-1, _BLOCK, 6)
    found = [black.implied(*x.T[:2], np.float64(spot), *x.T[2:])[0] for x in blocks]
    return np.concatenate(found, dtype=float)[: len(rows)]


def _spot(
    parsed: ParsedChain, given: float | None, rate: float | None, dividend: float | None
) -> float:
    sheet = parsed.columns.sheet
    is_listed = parsed.levels.spot is not None and (given is None or "spot" in parsed.prevailing)
    spot: Any = parsed.levels.spot if is_listed else given
    if not 0 < spot < np.inf:
        raise ValueError(f"the spot must be positive, got {spot:g}.")
    mismatch = underlying.spot_mismatch(parsed.screen.options, spot, rate, dividend)
    if mismatch and not parsed.on_future:
        if mismatch.is_sure and is_listed:
            spot = given or mismatch.implied
        sheet.warn(f"{mismatch.message}. The spot used is {spot:.6g}.")
    return spot


def _drop_unusable(screen: QuoteScreen, priced: bool) -> None:
    options = screen.options
    for name in {"strike", "forward"} & set(options):
        refuse_line(options, options[name] <= 0, f"the {name} must be positive.")
    screen.drop_incomplete("forward")
    if not priced:
        screen.drop("with no volatility", ~(screen.options.volatility > 0))
    elif {"bid", "ask"} <= set(options):
        screen.drop_unquoted()
        screen.drop("with no bid or no ask", ~(screen.options[["bid", "ask"]] > 0).all(axis=1))
        screen.drop("with the bid above the ask", screen.options.bid > screen.options.ask)
        screen.options = screen.options.assign(price=(screen.options.bid + screen.options.ask) / 2)
    else:
        screen.drop("with no price", ~(screen.options.price > 0))
    screen.drop_repeats()


def _usual_type(options: pd.DataFrame, american: bool) -> str:
    if options.call.nunique() == 1:
        return "call" if options.call.iloc[0] else "put"
    # An American call is exercised for a dividend on a known day, which the model does not have.
    return "put" if american else "out-of-the-money"


def _drop_uninformative(
    screen: QuoteScreen, spot: float, kind: str, min_delta: float, american: bool
) -> None:
    options = screen.options
    sign, price = np.where(options.call, 1, -1), options.price.to_numpy(float)
    strike, maturity, rate, dividend = options[_TERMS].to_numpy(float).T
    volatility = implied_volatilities(options, price, spot)
    moneyness = sign * (np.log(spot / strike) + (rate - dividend) * maturity)
    deviation = np.where(volatility > 0, volatility, np.nan) * np.sqrt(maturity)
    delta = ndtr(moneyness / deviation + sign * deviation / 2)
    deep = (delta > _MOST_DELTA) & (moneyness > 0)
    deep |= american & (sign * (spot - strike) > _MOST_INTRINSIC * price)
    spread = (options.ask - options.bid).to_numpy() if "bid" in options else 0.0
    vega = spot * np.exp(-dividend * maturity - ndtri(delta) ** 2 / 2) / np.sqrt(2 * np.pi)
    wide = spread > _MOST_SPREAD * vega * deviation
    screen.options = options.assign(moneyness=moneyness, delta=delta, deep=deep, wide=wide)
    if kind == "out-of-the-money":
        screen.drop("in the money", screen.options.moneyness > 0)
    else:
        screen.drop("puts" if kind == "call" else "calls", screen.options.call != (kind == "call"))
    screen.drop("outside the limits of arbitrage", screen.options.delta.isna())
    screen.drop("deep in the money", screen.options.deep)
    screen.drop("below min_delta", screen.options.delta < min_delta)
    screen.drop("with too wide a spread", screen.options.wide)
