"""From a chain's cells to a row of numbers, dates and labels for each option."""

import datetime
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .chain_layouts import QUOTED, QUOTES, Side, flags_under
from .columns import Columns
from .dates import looks_like_date, seconds_of, shift_to_utc
from .numerals import is_blank, is_number, unit_of
from .symbols import is_symbol, parse_symbols
from .tables import Table
from .vocabulary import CHAIN, FRACTIONS, KINDS, STYLES, TIMES

_FRACTIONAL = ("volatility", "bid_volatility", "ask_volatility", "rate", "dividend", "entry")
_AMOUNTS = ("strike", "moneyness", "bid", "ask", "price", "last")
_LEVELS = ("forward", "spot", "spot_bid", "spot_ask", "own_row")
_UNITS: dict[str, tuple[str, ...]] = dict.fromkeys(_FRACTIONAL, ("percent", "bp"))
_UNITS |= dict.fromkeys(_AMOUNTS, ("percent",)) | dict.fromkeys(("time", "days"), (*TIMES,))
_AS_PRICE = {"last": "price", "entry": "price"}
_DATED = re.compile(
    r"(?i)(?<!Expiry )(?<!Expiration )\b(?:Date:?|As o[fn]:?) *(\d{4}-\d\d-\d\d|.+?\d{4})"
    r"|(\w+ \d+,? \d{4}) @"
)


def fields_of(columns: Columns, sides: list[Side]) -> pd.DataFrame:
    frames = [_parsed(columns.table, side) for side in sides]
    if sides[0].guessed and not {"symbol", "type"} & set(sides[0].cells):
        _orient(columns.table, frames)
    options = pd.concat(frames).sort_values("line", kind="stable", ignore_index=True)
    if options.empty:
        raise ValueError("has no quotes.")
    return options.rename(columns=_AS_PRICE)


def _orient(table: Table, frames: list[pd.DataFrame]) -> None:
    """The price of a call less that of a put falls with the strike."""
    role = next(roles[-1] for roles in QUOTES if roles[-1] in frames[0])
    excess = (frames[0][role] - frames[1][role]).dropna()
    excess = excess[frames[0].strike[excess.index].notna()]
    strikes = frames[0].strike[excess.index]
    trend = np.sum(np.sign(np.diff(excess) * np.diff(strikes)))
    if "volatility" not in role and abs(trend) > len(excess) / 3:
        frames[0]["call"], frames[1]["call"] = trend < 0, trend > 0
    left, right = ("calls", "puts") if frames[0].call.all() else ("puts", "calls")
    table.sheet.warn(f"{left} are taken to be on the left, and {right} on the right.")


def _parsed(table: Table, side: Side) -> pd.DataFrame:
    cells = pd.DataFrame(side.cells)
    if "entry" in cells:
        cells = cells[~_blanks(cells.entry)]
    elif side.call is not None:  # only the other side may be listed
        cells = cells[(cells.filter(["symbol", *QUOTED]) != "").any(axis=1)]
    if "type" in cells and "strike" in cells:  # a future has a strike of 0, and no type
        is_future = cells.strike.isin(["0", "0.0", "0.00"]) & ~cells.type.str.lower().isin(KINDS)
        cells = cells.assign(strike=cells.strike.mask(is_future, ""))
    if "traded" in cells:  # today's trades may have a time of day alone
        cells = cells.assign(traded=cells.traded.replace(r"^(\d\d?:.*|0)$", "", regex=True))
    if "time" in cells:
        check_times(cells.time)
    options = _numbers(table, cells, side.headers).assign(line=cells.index, root="")
    for role in {"root", "ticker"} & set(cells):
        options[role] = cells[role].str.upper().str.lstrip("$^._")
    # A row without a strike is no option. It may be the underlying's.
    listed = cells[~_blanks(cells.filter(["strike", "moneyness", "symbol"]).iloc[:, 0])]
    if side.call is not None:
        options["call"] = side.call
    if "type" in cells and (side.call is None or side.guessed):
        kinds = KINDS | flags_under(side.headers["type"])
        options["call"] = _labels(listed.type, kinds, "is neither call nor put")
    if "exercise" in cells:
        options["exercise"] = _labels(listed.exercise, STYLES, "is neither european nor american")
    symbols = _symbols(table, listed)
    parts = parse_symbols(symbols) if len(symbols) else None
    dated = {x: cells[x][~_blanks(cells[x])] for x in ("expiry", "date", "traded") if x in cells}
    dated = {role: text for role, text in dated.items() if len(text)}
    for role, text in dated.items():
        known = [parts.expiry] if role == "expiry" and parts is not None else []
        options[role] = table.dates(text, *dated.values(), *known)
    if "date" in options:
        options["seconds"] = seconds_of(cells.date)
    if parts is not None:
        _add_symbols(table, options, parts, side)
        if "traded" in options:
            # These symbols are American, and a day of trading there lies within one day of UTC.
            options["traded"] += shift_to_utc(cells.traded)
    if "call" in options:
        options["call"] = options.call.astype(float).fillna(0).astype(bool)
    return options


def _symbols(table: Table, cells: pd.DataFrame) -> pd.Series:
    """Where columns give all the terms, an option does without its symbol."""
    if "symbol" not in cells or not {"strike", "expiry", "type"} <= set(cells):
        return cells.get("symbol", pd.Series())
    if not (is_known := cells.symbol.map(is_symbol).astype(bool)).all():
        line = is_known.idxmin()
        table.sheet.warn(f"line {line}: {cells.symbol[line]!r:.60} is not an option's symbol.")
    return cells.symbol[is_known]


def check_times(cells: pd.Series) -> None:
    """They may be dates that lack a part."""
    for line, cell in cells.drop_duplicates().items():
        if re.fullmatch(r"[2-6]\d{4}", cell):
            cause = "is over 50 years. If it is a spreadsheet's date, format that column as dates"
        elif re.fullmatch(r"20\d\d-?\d\d|[A-Za-z]{3,9}\W*\d+|\d+\W*[A-Za-z]{3}", cell) and (
            not unit_of(cell)[1]
        ):
            cause = f"{cell!r} lacks its day or year. If all agree, give --column expiry= --expiry"
        else:
            continue
        raise ValueError(f"line {line}: the expiry {cause}.")


def _numbers(table: Table, cells: pd.DataFrame, headers: dict[str, str]) -> pd.DataFrame:
    numeric = [role for role in (*_UNITS, *_LEVELS) if role in cells]
    options, divisors = table.amounts(cells[numeric], _UNITS)
    for role in numeric:
        unit = CHAIN.unit(headers[role], _UNITS.get(role, ["percent"]))
        unit = {"days": "days", "time": table.sheet.form.get("expiry_unit")}.get(role) or unit
        if role in _FRACTIONAL:
            given = table.sheet.given_units
            unit = given.get(role if role in ("rate", "dividend") else "volatility", unit)
        if unit and role in _LEVELS:
            raise ValueError(f"the {role} is in percent, by its header. Give the amount itself.")
        known = divisors[role].fillna((FRACTIONS | TIMES)[unit] if unit else np.nan)
        if known.isna().all():
            continue
        if role not in _FRACTIONAL and (bare := known.isna() & options[role].notna()).any():
            raise ValueError(f"line {bare.idxmax()}, column {role}: it lacks the others' unit.")
        options[role] /= known.fillna(1)
        table.sheet.stated.add(_AS_PRICE.get(role, role))
        table.sheet.units[role] = unit or "as in each cell"
    return options


def _blanks(cells: pd.Series) -> pd.Series:
    return cells.isin([cell for cell in cells.unique() if is_blank(cell)])


def _labels(cells: pd.Series, meanings: Mapping[str, object], fault: str) -> pd.Series:
    found = cells.str.lower().map(meanings)
    if (wrong := found.isna()).any():
        raise ValueError(f"line {wrong.idxmax()}: {cells[wrong.idxmax()]!r:.60} {fault}.")
    return found


def _add_symbols(table: Table, options: pd.DataFrame, parts: pd.DataFrame, side: Side) -> None:
    """Columns take precedence over the symbols."""
    for name in ("symbol", "european", "venue"):
        options[name] = parts[name]
    options.loc[parts.index, "root"] = parts.root
    if "expiry" not in options:
        options["expiry_by_symbol"] = True
    if "type" not in side.cells and side.guessed:
        del options["call"]
    if "strike" in options and np.allclose(options.strike[parts.index], 1000 * parts.strike):
        options["strike"] /= 1000
        table.sheet.units["strike"] = "thousandths"
        table.sheet.warn("the strikes are in thousandths, by the symbols.")
    for name, slack in [("call", 0), ("strike", 0.01), ("expiry", pd.Timedelta(days=3))]:
        if name not in options:
            options[name] = parts[name]
            continue
        own = options[name][parts.index]
        differs = own != parts[name] if name == "call" else (own - parts[name]).abs() > slack
        if differs.any():
            what = "type" if name == "call" else name
            table.sheet.warn(
                f"line {differs.idxmax()}: the symbol gives another {what}. The column's is used."
            )


class Titles(NamedTuple):
    """What the lines above a table say of the underlying, as Cboe's do."""

    spot: float | None
    bid: float | None
    ask: float | None
    date: datetime.date | None


def titles_of(table: Table) -> Titles:
    text = " | ".join(" ".join(row) for row in table.titles)

    def number(cell: str | None) -> float | None:
        cells = pd.DataFrame({"title": cell}, ["1"])
        return float(table.numbers(cells).iat[0, 0]) if cell else None

    def named(name: str) -> str | None:
        found = re.search(rf"(?i)\b(?:{name})(?: price)?[:= ] *(\d(?:[\d,.]*\d)?)(?![\w/-])", text)
        return found and found[1]

    first = [cell for cell in table.titles[0] if cell] if table.titles else []
    is_ticker_line = len(first) == 3 and first[0].endswith(")") and all(map(is_number, first[1:]))
    spot = first[1] if is_ticker_line else named("Last(?=:)|Spot|Underlying")
    found = _DATED.search(text)
    day = found and (found[1] or found[2])
    date = table.dates(pd.Series([day])).iloc[0].date() if day and looks_like_date(day) else None
    return Titles(number(spot), number(named("Bid")), number(named("Ask")), date)


def given_expiry(columns: Columns, options: pd.DataFrame) -> pd.DataFrame:
    """A file of one expiry often does not name it."""
    expiry, form = columns.sheet.form.get("expiry"), columns.sheet.form
    if {"expiry", "time", "days"} & set(options):
        if expiry is not None:
            raise ValueError("has expiries of its own, so leave out the option expiry.")
        return options
    if expiry is None:
        cause = "needs a column expiry or days, or else the option expiry"
        raise columns.missing(cause, "expiry")
    if isinstance(expiry, datetime.date) or looks_like_date(str(expiry)):
        return options.assign(expiry=columns.table.dates(pd.Series([str(expiry)])).iloc[0])
    if not is_number(str(expiry)):
        raise ValueError(f"expiry must be a date, such as 2025-06-30, or years; got {expiry!r}.")
    return options.assign(days=float(expiry) / TIMES[form.get("expiry_unit") or "years"])
