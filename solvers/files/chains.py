"""Option chains and volatility surfaces, as exchanges, yfinance and spreadsheets lay them out."""

import datetime
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .dates import looks_like_date, parse_dates
from .tables import Table, parse_numbers, read_table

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
    "date": "date quotedate valuationdate",
    "traded": "lasttradedate",
}
_COLUMNS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_NUMBERS = ("strike", "days", "rate", "dividend", "forward", "spot")
_QUOTED = (("bid", "ask"), ("price",), ("volatility",))  # the first that a file has is used
_FRACTIONS = {"volatility": 5, "rate": 1, "dividend": 1}  # the most that is not a percentage
_MOST_YEARS = 50
_OPTION_SYMBOL = r"^([A-Z][A-Z0-9]*?) *(\d{6})([CP])\d{8}$"  # root, expiry, type, strike
_WEEKDAY = r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? +"


class Chain(NamedTuple):
    """A row for each option, and what the file says of the underlying.

    `options` has the columns `line`, `strike`, `root` (the ticker in the option's symbol, or
    empty), and one of `expiry` (dates) and `maturity` (years). The file may add `call`, `bid`,
    `ask`, `price`, `volatility`, `rate`, `dividend` and `forward`. Blanks are NaN.
    """

    options: pd.DataFrame
    spot: float | None
    date: datetime.date | None


def read_chain(path: Path) -> Chain:
    table = read_table(path, lambda row: "strike" in map(_column, row), "column strike")
    cells, names = table.cells.iloc[1:], [_column(cell) for cell in table.cells.iloc[0]]
    if cells.empty:
        raise ValueError("has no quotes.")
    sides = [_side(table, cells, places) for places in _sides(names, table)]
    options = pd.concat(sides).sort_values("line", kind="stable", ignore_index=True)
    spot, date = _from_titles(table.titles)
    if "spot" in options:
        spots = options.pop("spot").dropna()
        if (differs := ~np.isclose(spots, spots.iloc[:1], rtol=0.01)).any():
            line = options.line[spots.index[differs][0]]
            raise ValueError(f"line {line}: the spot differs by over 1% from the first one.")
        spot = float(spots.median()) if len(spots) else spot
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
    return Chain(options, spot, date)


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
    percent = text.map(lambda cell: cell.endswith("%")) & text.columns.isin(list(_FRACTIONS))
    options = parse_numbers(text.mask(percent, text.map(lambda cell: cell[:-1])), table.separator)
    options = options.mask(percent, options / 100).assign(line=cells.index, root="")
    for name, most in _FRACTIONS.items():
        if name in options and (wrong := options[name].abs() > most).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: the {name} is over {most:.0%}. Write 20% as 0.2.")
    column = {name: cells[place].astype(str) for name, place in places.items()}
    if "symbol" in column:
        parts = column["symbol"].str.extract(_OPTION_SYMBOL)
        if (wrong := parts[0].isna()).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: {column['symbol'][line]!r} is not an option's symbol.")
        options["root"] = parts[0]
        column = {"type": parts[2], "expiry": "20" + parts[1]} | column
    if "type" in column:
        kinds = column["type"].str.lower().str.rstrip("s")
        if (wrong := ~kinds.isin(["c", "p", "call", "put"])).any():
            line = wrong.idxmax()
            raise ValueError(f"line {line}: {column['type'][line]!r} is neither call nor put.")
        options["call"] = kinds.str.startswith("c")
    for name in {"date", "traded"} & set(column):
        if (given := column[name] != "").any():
            options[name] = parse_dates(column[name][given])
    if "days" in options:
        options["maturity"] = options.pop("days") / 365
    elif "expiry" not in column:
        raise ValueError("needs a column expiry, with dates or years, or a column days.")
    elif any(map(looks_like_date, (expiries := _without_weekdays(column["expiry"])).unique())):
        options["expiry"] = parse_dates(expiries)
    else:
        options["maturity"] = parse_numbers(expiries.to_frame("expiry"), table.separator).expiry
        if (wrong := options.maturity > _MOST_YEARS).any():
            raise ValueError(
                f"line {wrong.idxmax()}: the expiry is over {_MOST_YEARS} years. Write dates like "
                "2025-06-30, or name the column days."
            )
    return options


def _without_weekdays(cells: pd.Series) -> pd.Series:
    return cells.str.replace("\xa0", " ").str.replace(_WEEKDAY, "", regex=True)


def _from_titles(titles: list[list[str]]) -> tuple[float | None, datetime.date | None]:
    """The last price and the day, from the lines that Cboe puts above its table."""
    text = " | ".join(" ".join(row) for row in titles)
    last = re.search(r"\bLast: *(\d[\d,]*\.?\d*)", text)
    day = re.search(r"\bDate: *(.+?\d{4})", text)
    return (
        float(last[1].replace(",", "")) if last else None,
        parse_dates(pd.Series([day[1]])).iloc[0].date()
        if day and looks_like_date(day[1])
        else None,
    )
