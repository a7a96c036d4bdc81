"""Option chains and volatility surfaces: one day's quotes on one underlying, in plain units."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import expiries, parity, underlying
from .chain_fields import Titles, fields_of, given_expiry, titles_of
from .chain_layouts import Side, sides_of
from .chain_units import in_plain_units
from .columns import Columns, choose
from .screening import QuoteScreen
from .sheets import Sheet
from .tables import on_one_day
from .vocabulary import EUROPEAN_ROOTS, MORNING_ROOTS, ON_FUTURES, PREVAILING, STYLES, alphanumeric

_TRADING_HOURS = 6.5
_KEPT = ["line", "strike", "root", "expiry", "maturity", "call", "bid", "ask", "price"]
_KEPT += ["volatility", "rate", "dividend", "forward", "symbol", "relative_spread"]


class Request(NamedTuple):
    """What the caller gave. With `override`, that prevails over the file."""

    spot: float | None = None
    rate: float | None = None
    date: datetime.date | None = None
    exercise: str | None = None
    kind: str | None = None
    override: bool = True
    needs_prices: bool = True


class ParsedChain(NamedTuple):
    """A row for each option in `screen`, and what the file says of the underlying.

    The options have the columns `line`, `strike`, `root` (the ticker in the option's symbol, or
    empty), and one of `expiry` (dates) and `maturity` (years). The file may add `call`, `bid`,
    `ask`, `price`, `volatility`, `rate`, `dividend`, `forward`, `symbol`, and the
    `relative_spread` of a volatility. Blanks are NaN. `prevailing` has the roles in which the file
    prevails over the caller, and `own_date` is the day of the quotes by the file alone.
    """

    screen: QuoteScreen
    levels: underlying.Levels
    date: datetime.date | None
    american: bool
    on_future: bool
    prevailing: set[str]
    columns: Columns
    own_date: datetime.date | None


def with_maturity(options: pd.DataFrame, date: datetime.date | None) -> pd.DataFrame:
    if "maturity" in options:
        return options
    if date is None:
        raise ValueError("has dates of expiry, but no date of its own. Give the valuation date.")
    days = (options.expiry - pd.Timestamp(date)).dt.days
    early = options.root.isin(MORNING_ROOTS) * _TRADING_HOURS / 24
    return options.assign(maturity=(days - early) / 365)


def parse_chain(sheet: Sheet, request: Request) -> ParsedChain:
    if request.exercise not in (None, *STYLES.values()):
        raise ValueError(f'exercise must be "european" or "american", got {request.exercise!r}.')
    needs_prices = request.needs_prices or request.exercise == "american"
    columns, sides = sides_of(sheet, needs_prices, request.rate is not None)
    options, titles = fields_of(columns, sides), titles_of(columns.table)
    prevailing = set() if request.override else _prevailing(sides[0], titles)

    screen = QuoteScreen(underlying.from_own_row(given_expiry(columns, options), sheet))
    _keep_one_underlying(screen, sheet)
    options, date, traded = _one_moment(screen.options, request.date, sheet)
    is_settled = request.spot is not None and "spot" not in prevailing
    levels = underlying.levels_of(options, titles[:3], is_settled)
    spot = request.spot if is_settled else levels.spot
    level = spot or (options.forward.median() if "forward" in options else request.spot)

    unit = in_plain_units(options, level, "entry" in sides[0].cells, request.kind, sheet)
    priced = _scaled_prices(options, level) if unit == "underlying" and level else options
    implied = expiries.add_maturity(priced, request.date, date or titles.date, spot, sheet)
    if "maturity" in priced:
        options = options.drop(columns="expiry", errors="ignore").assign(maturity=priced.maturity)
    own_date = date or titles.date or implied or traded
    date = request.date or own_date
    lacks_spot = levels.spot is None and not is_settled
    if lacks_spot and "forward" in options and (levels.by_expiry or not request.needs_prices):
        spot = underlying.from_forwards(with_maturity(options, date) if date else options)
        levels = levels._replace(spot=spot)
        if spot:
            sheet.warn(f"has forwards and no spot, so the spot is taken to be {spot:.6g}.")
    if unit == "underlying":
        if spot is None:
            raise ValueError("has prices as shares of the underlying, but no spot. Give the spot.")
        sheet.units["price"] = f"shares of the underlying, at {spot:g}"
        options = _scaled_prices(options, spot)

    on_future = not ON_FUTURES.isdisjoint([*options.root, *options.get("ticker", ())])
    american = _is_american(options, request.exercise, spot, sheet)
    screen.options = options.filter(_KEPT)
    return ParsedChain(screen, levels, date, american, on_future, prevailing, columns, own_date)


def _prevailing(side: Side, titles: Titles) -> set[str]:
    roles = {role for role, header in side.headers.items() if alphanumeric(header) in PREVAILING}
    return roles | {"spot"} if "spot_bid" in roles or titles.spot or titles.bid else roles


def _scaled_prices(options: pd.DataFrame, level: float) -> pd.DataFrame:
    return options.assign(**options.filter(["bid", "ask", "price"]) * level)


def _keep_one_underlying(screen: QuoteScreen, sheet: Sheet) -> None:
    options, wanted = screen.options, (sheet.form.get("root") or "").upper().lstrip("$^")
    if "ticker" in options and options.ticker.nunique() > len(options) / 2 and len(options) > 2:
        options = options.drop(columns="ticker")  # each option's own code
    names = options.root.where(options.root != "", options.get("ticker", ""))
    roots = sorted(set(names) - {""}, key=lambda root: (len(root), root))
    if wanted and wanted not in roots:
        raise ValueError(
            f"has no options on {wanted}. Its roots are {', '.join(roots[:20]) or 'not named'}."
            + f" {choose('ticker')}" * (not roots)
        )
    main = wanted or (roots[0] if roots else "")
    family = {"", *(main + suffix for suffix in ("", "W", "P", "Q", "PM"))}  # weekly roots
    adjusted = {root for root in roots if re.fullmatch(rf"\d?{re.escape(main)}\d?", root)} - family
    if not wanted and (others := set(roots) - family - adjusted):
        raise ValueError(
            f"holds options on both {main} and {min(others)}. Choose one with the option root."
        )
    screen.options = options[names.isin(family | adjusted)]
    for root in sorted(adjusted):
        is_adjusted = names[screen.options.index] == root
        screen.drop(f"of {root}, which delivers something else", is_adjusted)
    if "venue" in options and (screen.options.venue == "").any():
        screen.drop("of a single exchange", screen.options.venue.fillna("") != "")


def _one_moment(
    options: pd.DataFrame, wanted: datetime.date | None, sheet: Sheet
) -> tuple[pd.DataFrame, datetime.date | None, datetime.date | None]:
    """The options, their day, and that of the last trade."""
    terms = [*options.filter(["strike", "moneyness", "expiry", "days", "time", "call", "root"])]
    has_days = "date" in options and options.date.nunique() > 1
    headers = [alphanumeric(header) for header, role in sheet.roles.values() if role == "date"]
    may_be_last_trades = any(re.search("trad|stamp", header) for header in headers)
    if has_days and not options.duplicated(terms).any() and may_be_last_trades:
        options = options.assign(traded=options.date).drop(columns="date")
    date = pd.NaT
    if "date" in options:
        kept = on_one_day(options.date, options.line, wanted)
        if not kept.all() and not options.duplicated(terms).any():
            sheet.warn(
                f"{np.sum(~kept)} options are quoted only on other days, and are left out. If "
                f"those are the days of their last trades, say so. {choose('traded')}"
            )
        options = options[kept]
        date, repeated = options.date.max(), options.duplicated(terms)
        if repeated.any() and not options.duplicated([*terms, "seconds"]).any():
            options = options[options.seconds == options.seconds.max()]
            last = datetime.timedelta(seconds=options.seconds.max())
            sheet.warn(f"has quotes of several times of day. The last, {last}, are used.")
    traded = options.traded.max() if "traded" in options else pd.NaT
    day, last_trade = (None if pd.isna(x) else x.date() for x in (date, traded))
    return options.copy(), day, last_trade


def _is_american(
    options: pd.DataFrame, given: str | None, spot: float | None, sheet: Sheet
) -> bool:
    """As given; or as a column says; or as parity shows; or if the root is not an index's."""
    if "exercise" in options and len(styles := options.exercise.dropna()):
        if given is None and (differs := styles != styles.iloc[0]).any():
            line = options.line[differs.idxmax()]
            raise ValueError(f"line {line}: the exercise must be european throughout, or american.")
        given = given or styles.iloc[0]
    if given or "volatility" in options:
        return given == "american"
    is_index = options.root.isin(EUROPEAN_ROOTS) | (options.get("european", False) == True)  # noqa: E712
    is_index |= options.get("ticker", options.root).isin(EUROPEAN_ROOTS)
    if is_index.all():
        return False
    lines, has_symbols = parity.lines_of(options), (options.root != "").any()
    if has_symbols:
        overturned = parity.looks_european(lines, spot)
        reading = "European: puts cost less than exercise pays"
    else:
        overturned = parity.looks_american(lines)
        reading = "American: puts in the money stand above parity"
    if overturned:
        sheet.warn(f"the options are taken for {reading}. Give the exercise, if that is wrong.")
    return not overturned if has_symbols else overturned
