"""Option chains and volatility surfaces, as exchanges, yfinance and spreadsheets lay them out."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .dates import looks_like_date, shift_to_utc
from .tables import Form, Source, Table, read_table

_SPELLINGS = {
    "strike": "strike strikeprice k",
    "expiry": "expiry expiration expirationdate expirydate expdate maturity years t",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "type": "type optiontype callput putcall cp right kind",
    "symbol": "contractsymbol optionsymbol calls puts",
    "bid": "bid",
    "ask": "ask offer",
    "price": "price mid premium",
    "volatility": "vol volatility iv impliedvol impliedvolatility",
    "rate": "rate zerorate r",
    "dividend": "dividend dividendyield q",
    "forward": "forward",
    "spot": "spot underlyingprice underlyinglast",
    "spot_bid": "underlyingbid",
    "spot_ask": "underlyingask",
    "exercise": "exercise exercisestyle style",
    "date": "date quotedate valuationdate",
    "traded": "lasttradedate",
}
_COLUMNS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_NUMBERS = ("strike", "days", "rate", "dividend", "forward", "spot", "spot_bid", "spot_ask")
_QUOTED = (("bid", "ask"), ("price",), ("volatility",))  # the first that a file has is used
_FRACTIONS = {"volatility": 5, "rate": 1, "dividend": 1}  # the most that is not a percentage
_STYLES = ("european", "american")
_MOST_YEARS = 50
_MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX"}  # settled at the open
_EUROPEAN_ROOTS = _MORNING_ROOTS | {"SPXW", "NDXP", "RUTW", "XSP", "XND", "XEO", "MRUT"}
_TRADING_HOURS = 6.5
_OPTION_SYMBOL = r"^([A-Z][A-Z0-9]*?) *(\d{6})([CP])\d{8}$"  # root, expiry, type, strike


class Listing(NamedTuple):
    """A row for each option, and what the file says of the underlying.

    `options` has the columns `line`, `strike`, `root` (the ticker in the option's symbol, or
    empty), and one of `expiry` (dates) and `maturity` (years). The file may add `call`, `bid`,
    `ask`, `price`, `volatility`, `rate`, `dividend`, `forward` and `symbol`. Blanks are NaN.
    """

    options: pd.DataFrame
    spot: float | None
    spot_sides: tuple[float, float] | None
    date: datetime.date | None
    exercise: str | None

    def is_american(self, exercise: str | None) -> bool:
        """As given; or as a column says; or if the symbols are not those of an index."""
        if exercise not in (None, *_STYLES):
            raise ValueError(f'exercise must be "european" or "american", got {exercise!r}.')
        if style := exercise or self.exercise:
            return style == "american"
        is_priced = "volatility" not in self.options
        return is_priced and not self.options.root.isin(["", *_EUROPEAN_ROOTS]).all()


class Sieve:
    """Options, and for each reason the lines of those that were left out."""

    def __init__(self, options: pd.DataFrame) -> None:
        self.options = options
        self.dropped: dict[str, list[int]] = {}

    def drop(self, reason: str, where: Any) -> None:
        if where.any():
            self.dropped.setdefault(reason, []).extend(self.options.line[where].tolist())
            self.options = self.options[~where]
        if self.options.empty:
            raise ValueError(f"no quote is left: {self.summary()}.")

    def drop_incomplete(self, needed: tuple[str, ...]) -> None:
        """Those with a blank in a `needed` column, and those that have expired."""
        self.drop("with a blank field", self.options.filter(needed).isna().any(axis=1))
        if "maturity" in self.options:
            self.drop("expired", self.options.maturity <= 0)

    def drop_unquoted(self) -> None:
        self.drop("with no bid and no ask", ~(self.options[["bid", "ask"]] > 0).any(axis=1))

    def drop_repeats(self) -> None:
        self.drop("repeated", self.options.drop(columns="line").duplicated())

    def summary(self) -> str:
        return ", ".join(f"{len(lines)} {reason}" for reason, lines in self.dropped.items())


def with_maturity(options: pd.DataFrame, date: datetime.date | None) -> pd.DataFrame:
    if "maturity" in options:
        return options
    if date is None:
        raise ValueError("has dates of expiry, but no date of its own. Give the valuation date.")
    days = (options.expiry - pd.Timestamp(date)).dt.days
    return options.assign(
        maturity=(days - options.root.isin(_MORNING_ROOTS) * _TRADING_HOURS / 24) / 365
    )


def read_listing(source: Source, form: Form) -> Listing:
    table = read_table(source, form, lambda row: "strike" in map(_column, row), "column strike")
    cells, names = table.cells.iloc[1:], [_column(cell) for cell in table.cells.iloc[0]]
    if cells.empty:
        raise ValueError("has no quotes.")
    sides = [_side(table, cells, places) for places in _sides(names, table)]
    options = pd.concat(sides).sort_values("line", kind="stable", ignore_index=True)
    spot, bid, ask = (
        _common(options, name, _titled(table, title))
        for name, title in [("spot", "Last"), ("spot_bid", "Bid"), ("spot_ask", "Ask")]
    )
    quoted = (bid, ask) if bid and ask and bid <= ask else None
    spot, date = (sum(quoted) / 2 if spot is None and quoted else spot), _day(table)
    exercise = _exercise(options) if "exercise" in options else None
    if "traded" in options:
        date = options.pop("traded").max().date()
    if "date" in options:
        days = options.pop("date").dropna().dt.date
        if (differs := days != (date := days.iloc[0])).any():
            line = options.line[days.index[differs][0]]
            raise ValueError(f"line {line}: the quotes are of several days. Keep one day's.")
    roots = sorted(set(options.root), key=len)
    if others := set(roots) - {roots[0] + suffix for suffix in ("", "W", "P")}:  # weekly roots
        raise ValueError(f"holds options on both {roots[0]} and {min(others)}. Keep one's.")
    return Listing(options, spot, quoted, date, exercise)


def _common(options: pd.DataFrame, name: str, default: float | None) -> float | None:
    """Take out a column that should hold one price of the underlying."""
    if name not in options or (spots := options.pop(name).dropna()).empty:
        return default
    if (differs := ~np.isclose(spots, spots.iloc[0], rtol=0.01)).any():
        line = options.line[spots.index[differs][0]]
        raise ValueError(f"line {line}: the spot differs by over 1% from the first one.")
    return float(spots.median())


def _exercise(options: pd.DataFrame) -> str:
    initials = {style[0]: style for style in _STYLES}
    styles = options.pop("exercise").str.lower().replace(initials)
    if (wrong := ~styles.isin(_STYLES) | (styles != styles.iloc[0])).any():
        line = options.line[wrong].iloc[0]
        raise ValueError(f"line {line}: the exercise must be european throughout, or american.")
    return str(styles.iloc[0])


def _column(header: str) -> str | None:
    return _COLUMNS.get(re.sub("[^a-z]", "", header.lower()))


def _sides(names: list[str | None], table: Table) -> list[dict[str, int]]:
    """Where each field is; twice if calls and puts stand side by side."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name is not None:
            places.setdefault(name, []).append(place)
    count = 2 if len(places.get("symbol", ())) == 2 else 1
    if repeated := [name for name, found in places.items() if len(found) > count]:
        headers = table.cells.iloc[0, places[repeated[0]]].tolist()
        raise ValueError(f"the columns {headers} all give the {repeated[0]}. Keep one.")
    return [{name: found[-side] for name, found in places.items()} for side in range(count)]


def _side(table: Table, cells: pd.DataFrame, places: dict[str, int]) -> pd.DataFrame:
    quoted = next((names for names in _QUOTED if set(names) <= set(places)), None)
    if quoted is None:
        raise ValueError("needs columns bid and ask, or price, or vol.")
    numeric = [name for name in (*_NUMBERS, *quoted) if name in places]
    text = cells[[places[name] for name in numeric]].set_axis(numeric, axis=1)
    for name in (name for name in numeric if "%" in table.cells.iat[0, places[name]]):
        if name not in _FRACTIONS:
            raise ValueError(f"the {name} is in percent, by its header. Give the amount itself.")
        text[name] = text[name].str.replace(r"(?<=\d)$", "%", regex=True)
    options = table.numbers(text, _FRACTIONS).assign(line=cells.index, root="")
    for name, most in _FRACTIONS.items():
        if name in options and (wrong := options[name].abs() > most).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: the {name} is over {most:.0%}. Write 20% as 0.2.")
    column = {name: cells[place].astype(str) for name, place in places.items()}
    if "symbol" in column:
        parts = column["symbol"].str.upper().str.extract(_OPTION_SYMBOL)
        if (wrong := parts[0].isna()).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: {column['symbol'][line]!r} is not an option's symbol.")
        options["root"], options["symbol"] = parts[0], column["symbol"].str.upper()
        column = {"type": parts[2], "expiry": "20" + parts[1]} | column
    if "exercise" in column:
        options["exercise"] = column["exercise"]
    if "type" in column:
        kinds = column["type"].str.lower().str.rstrip("s")
        if (wrong := ~kinds.isin(["c", "p", "call", "put"])).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: {column['type'][line]!r} is neither call nor put.")
        options["call"] = kinds.str.startswith("c")
    for name in {"date", "traded"} & set(column):
        if (given := column[name] != "").any():
            options[name] = table.dates(column[name][given])
    if "traded" in options and "symbol" in column:
        # These symbols are American, and a day of trading there lies within one day of UTC.
        options["traded"] += shift_to_utc(column["traded"])
    if "days" in options:
        options["maturity"] = options.pop("days") / 365
    elif "expiry" not in column:
        raise ValueError("needs a column expiry, with dates or years, or a column days.")
    elif any(map(looks_like_date, (expiries := column["expiry"]).unique())):
        options["expiry"] = table.dates(expiries)
    else:
        options["maturity"] = table.numbers(expiries.to_frame("expiry")).expiry
        if (wrong := options.maturity > _MOST_YEARS).any():
            raise ValueError(
                f"line {wrong.idxmax()}: the expiry is over {_MOST_YEARS} years. Write dates like "
                "2025-06-30, or name the column days."
            )
    return options


def _in_titles(pattern: str, table: Table) -> re.Match[str] | None:
    """Search the lines that Cboe puts above its table."""
    return re.search(pattern, " | ".join(map(" ".join, table.titles)), re.IGNORECASE)


def _titled(table: Table, name: str) -> float | None:
    found = _in_titles(rf"\b{name}: *(\d(?:[\d,.]*\d)?)", table)
    return float(table.numbers(pd.DataFrame({name: found[1]}, ["1"])).iat[0, 0]) if found else None


def _day(table: Table) -> datetime.date | None:
    found = _in_titles(r"\bDate: *(\d{4}-\d\d-\d\d|.+?\d{4})", table)
    if not found or not looks_like_date(found[1]):
        return None
    return table.dates(pd.Series([found[1]])).iloc[0].date()
