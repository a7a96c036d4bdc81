"""Which cells of a price history hold the dates, the assets' names and the prices."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from .dates import looks_like_date

# Column names, in lower case without punctuation, and in order of preference.
_DATE = ["date", "datetime", "timestamp", "day", "time", "tradedate"]
_TICKER = ["ticker", "symbol", "name", "asset", "stock", "tic"]
_ADJUSTED = ["adjclose", "adjustedclose", "closeadj", "adjusted"]
_CLOSE = ["close", "closeprice", "closelast", "last", "lastprice", "price", "pxlast", "value"]
_OTHER_FIELDS = ["open", "high", "low", "volume", "openprice", "highprice", "lowprice"]
_OTHER_FIELDS += ["dividends", "stocksplits", "capitalgains"]
_FIELDS = {*_ADJUSTED, *_CLOSE, *_OTHER_FIELDS}
_JOINT = re.compile(r"[ _.,:|-]+")


class Layout(NamedTuple):
    """`fields` has the adjusted closes, the closes or both.

    In the long layout each is one column, and `owners` has each line's asset.
    """

    dates: pd.Series
    owners: pd.Series | None
    fields: list[pd.DataFrame]
    assets: list[str]


def layout_of(cells: pd.DataFrame, file_name: str) -> Layout:
    date_column = _first(_DATE, [_plain(name) for name in cells.iloc[0]])
    date_column = _find_dates(cells) if date_column is None else date_column
    count = _count_header_rows(cells[date_column])
    dates, cells = cells[date_column].iloc[count:], cells.drop(columns=date_column)
    rows = [list(row) for row in cells.iloc[:count].to_numpy() if any(row)]
    body = cells.iloc[count:]
    owners = _owners(rows[0], body) if len(rows) == 1 else None
    if len(rows) == 1 and not _price_fields(rows[0]):
        rows = _fields_and_tickers(rows[0])
    if len(rows) == 1:
        fields = _under_one_row(rows[0], body, owners is not None, file_name)
    else:
        fields = _under_two_rows(rows, body)
    assets = _checked_names(fields) if owners is None else list(owners.unique())
    return Layout(dates, owners, fields, assets)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _first(wanted: Sequence[str], names: Sequence[str]) -> int | None:
    return next((names.index(name) for name in wanted if name in names), None)


def _find_dates(cells: pd.DataFrame) -> int:
    for column in cells.columns:
        if any(map(looks_like_date, cells[column].iloc[[len(cells) // 2, -1]])):
            return column
    raise ValueError("has no column of dates. Name one 'Date', and write them as 2024-01-31.")


def _count_header_rows(column: pd.Series) -> int:
    count = next((i for i, text in enumerate(column.iloc[:4]) if re.search(r"\d", text)), None)
    if count == 0:
        raise ValueError("has no header row to name its columns.")
    if count is None:
        raise ValueError("has no rows of dates and prices below its header.")
    return count


def _price_fields(row: Sequence[str]) -> list[str]:
    names = [_plain(name) for name in row]
    found = (_first(wanted, names) for wanted in (_ADJUSTED, _CLOSE))
    return [names[index] for index in found if index is not None]


def _owners(row: list[str], body: pd.DataFrame) -> pd.Series | None:
    """The column of tickers. An asset that is called Stock has numbers instead."""
    ticker = _first(_TICKER, [_plain(name) for name in row])
    if ticker is None or (owners := body.iloc[:, ticker]).str.fullmatch(r"\d*[.,]\d+|").all():
        return None
    if not _price_fields(row):
        raise ValueError("has a column of tickers, but none named Close, Adj Close or Price.")
    if (unnamed := owners == "").any():
        raise ValueError(f"line {unnamed.idxmax()} has no ticker. Fill any merged cells.")
    return owners


def _fields_and_tickers(row: list[str]) -> list[list[str]]:
    """Names like Close_IBM and IBM.Volume as two rows, if an asset has several fields."""
    pairs = [_field_and_ticker(name) for name in row]
    distinct = set(filter(None, pairs))
    if len({ticker for _, ticker in distinct}) == len(distinct):
        return [row]
    if None in pairs:
        name = row[pairs.index(None)]
        raise ValueError(f"column {name!r} does not name a field and an asset, as others do.")
    return [list(each) for each in zip(*pairs, strict=True)]


def _field_and_ticker(name: str) -> tuple[str, str] | None:
    name = re.sub(r"[()']", "", name)  # as pandas prints a pair
    sides = [(name[: joint.start()], name[joint.end() :]) for joint in _JOINT.finditer(name)]
    pairs = [pair for side in sides for pair in (side, side[::-1]) if _plain(pair[0]) in _FIELDS]
    # LOW and OPEN are tickers too, and "Adj Close" ends in "Close".
    return max(pairs, key=lambda x: (_plain(x[0]) not in _OTHER_FIELDS, len(x[0])), default=None)


def _under_one_row(
    row: list[str], body: pd.DataFrame, is_long: bool, file_name: str
) -> list[pd.DataFrame]:
    names, fields = [_plain(name) for name in row], _price_fields(row)
    others = set(names) & {*_OTHER_FIELDS}
    is_one_stock = fields and (set(names) <= _FIELDS or len(others) > 1 or "volume" in others)
    if not (is_long or is_one_stock):
        return [body.set_axis(row, axis=1)]
    places = [names.index(field) for field in fields]
    if twice := [row[k] for k in places if names.count(names[k]) > 1]:
        raise ValueError(f"has two columns named {twice[0]!r}. Add the ticker to each name.")
    return [body.iloc[:, [k]].set_axis([row[k] if is_long else file_name], axis=1) for k in places]


def _under_two_rows(rows: list[list[str]], body: pd.DataFrame) -> list[pd.DataFrame]:
    """As from yfinance: a row of fields and a row of tickers, in either order."""
    if len(rows) != 2 or not any(map(_price_fields, rows)):
        raise ValueError(
            f"has {len(rows)} header rows. Expected one, or yfinance's fields and tickers."
        )
    # Of merged cells, only the first holds the text.
    upper = list(pd.Series(rows[0]).where(lambda cells: cells != "").ffill().fillna(""))
    fields, tickers = (upper, rows[1]) if _price_fields(upper) else (rows[1], upper)
    body = body.set_axis(tickers, axis=1)
    return [body.loc[:, [_plain(x) == field for x in fields]] for field in _price_fields(fields)]


def _checked_names(fields: list[pd.DataFrame]) -> list[str]:
    for names in (field.columns for field in fields):
        if "" in names:
            raise ValueError(
                "has a column with no name. Name it, or remove it if it only counts rows."
            )
        if names.has_duplicates:
            raise ValueError(f"has two columns named {names[names.duplicated()][0]!r}.")
    if lone := [name for name in fields[-1].columns if name not in fields[0].columns]:
        raise ValueError(f"has no adjusted close for {lone[0]!r}, though it has for others.")
    return list(fields[0].columns)
