"""Price histories in wide, long or yfinance layout."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import pandas as pd

from ..messages import naming, suggestion
from .dates import looks_like_date
from .tables import Form, Source, Table, name_of, read_table

# Column names, in lower case without punctuation, and in order of preference.
_DATE = ["date", "datetime", "timestamp", "day", "time", "tradedate"]
_TICKER = ["ticker", "symbol", "name", "asset", "stock", "tic"]
_ADJUSTED = ["adjclose", "adjustedclose", "closeadj", "adjusted"]
_CLOSE = ["close", "closelast", "last", "price", "pxlast", "value"]
_OTHER_FIELDS = ["open", "high", "low", "volume"]


def read_prices(
    source: Source, tickers: Sequence[str] | None = None, **form: Unpack[Form]
) -> pd.DataFrame:
    """Daily prices from a file or a DataFrame: days by assets, oldest first, NaN for a gap.

    Assets keep the order of `tickers`, or else of the file. Adjusted closes are preferred, scaled
    to end at the last close if the file has that too.
    """
    with naming(name_of(source)):
        table = read_table(source, form)
        cells, stem = table.cells, Path(name_of(source)).name.split(".")[0]
        names = [_plain(name) for name in cells.iloc[0]]
        date_column = _first(_DATE, names)
        date_column = _find_dates(cells) if date_column is None else date_column
        header_rows = _count_header_rows(cells[date_column])
        header, body = cells.iloc[:header_rows], cells.iloc[header_rows:]
        days = table.dates(body[date_column], daily=True)
        header, body = (part.drop(columns=date_column) for part in (header, body))
        owners, fields = _split_fields(header, body, stem)
        chosen = _choose(list(dict.fromkeys(_assets(owners, fields))), tickers)
        found = [_by_day(table, field, owners, days, chosen) for field in fields]
        prices = found[0] * _adjustment(*found) if len(found) == 2 else found[0]
        _check_daily(prices.index)
        return prices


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


def _split_fields(
    header: pd.DataFrame, body: pd.DataFrame, file_name: str
) -> tuple[pd.Series | None, list[pd.DataFrame]]:
    """Each line's asset, in the long layout only, and the cells of each price field to use."""
    header = header[(header != "").any(axis=1)]
    rows = [list(row) for row in header.to_numpy()]
    if len(rows) == 2:  # yfinance: a row of fields and a row of tickers, in either order
        rows.sort(key=lambda row: not _price_fields([_plain(name) for name in row]))
        names = [_plain(name) for name in rows[0]]
        if fields := _price_fields(names):
            body = body.set_axis(rows[1], axis=1)
            return None, [body.loc[:, [name == field for name in names]] for field in fields]
    if len(rows) != 1:
        raise ValueError(
            f"has {len(rows)} header rows. Expected one, or yfinance's fields and tickers."
        )
    names = [_plain(name) for name in rows[0]]
    body = body.set_axis(rows[0], axis=1)
    fields, ticker = _price_fields(names), _first(_TICKER, names)
    columns = [body.iloc[:, [names.index(field)]] for field in fields]
    if ticker is not None and not body.iloc[:, ticker].str.fullmatch(r"\d*[.,]\d+|").all():
        if not fields:
            raise ValueError("has a column of tickers, but none named Close, Adj Close or Price.")
        if (unnamed := body.iloc[:, ticker] == "").any():
            raise ValueError(f"line {unnamed.idxmax()} has no ticker.")
        return body.iloc[:, ticker], columns
    if fields and (
        len(names) == len(fields) or len(set(names) & {*_OTHER_FIELDS}) > 1 or "volume" in names
    ):
        return None, [column.set_axis([file_name], axis=1) for column in columns]
    return None, [body]


def _price_fields(names: Sequence[str]) -> list[str]:
    found = (_first(wanted, names) for wanted in (_ADJUSTED, _CLOSE))
    return [names[index] for index in found if index is not None]


def _assets(owners: pd.Series | None, fields: list[pd.DataFrame]) -> Sequence[str]:
    if owners is not None:
        return list(owners)
    names = fields[0].columns
    if "" in names:
        raise ValueError("has a column with no name. Name it, or remove it if it only counts rows.")
    if names.has_duplicates:
        raise ValueError(f"has two columns named {names[names.duplicated()][0]!r}.")
    return list(names)


def _choose(assets: list[str], tickers: Sequence[str] | None) -> list[str]:
    if tickers is None:
        return assets
    if isinstance(tickers, str) or not len(tickers):
        raise ValueError(f"tickers must be a list of one name or more, got {tickers!r}.")
    by_case = {asset.casefold(): asset for asset in assets}
    chosen = [t if t in assets else by_case.get(t.casefold(), t) for t in tickers]
    for ticker in chosen:
        if ticker not in assets:
            raise ValueError(f"has no ticker {ticker!r}.{suggestion(ticker, assets)}")
        if chosen.count(ticker) > 1:
            raise ValueError(f"tickers names {ticker!r} twice.")
    return chosen


def _by_day(
    table: Table,
    cells: pd.DataFrame,
    owners: pd.Series | None,
    days: pd.Series,
    chosen: list[str],
) -> pd.DataFrame:
    cells = (
        cells.reindex(columns=chosen, fill_value="")
        if owners is None
        else cells[owners.isin(chosen)]
    )
    values = table.numbers(cells)
    if (invalid := values <= 0).any(axis=None):
        line = invalid.any(axis=1).idxmax()
        column = invalid.loc[line].idxmax()
        raise ValueError(
            f"line {line}, column {column}: price {cells.at[line, column]} is not positive."
        )
    keys = pd.DataFrame({"day": days, "asset": "" if owners is None else owners}).loc[values.index]
    copies = pd.concat([keys, values], axis=1, ignore_index=True).duplicated()
    if copies.any():
        warnings.warn(
            f"{copies.sum()} lines repeat an earlier one exactly and count once; "
            f"the first is line {copies.idxmax()}.",
            stacklevel=3,
        )
    keys, values = keys[~copies], values[~copies]
    if (repeated := keys.duplicated()).any():
        day, asset = keys.loc[repeated.idxmax()]
        raise ValueError(
            f"line {repeated.idxmax()} gives a second, different price for {asset or 'the day'} "
            f"{day:%Y-%m-%d}. Prices must be daily; in the long layout, one header row must name "
            "a column Ticker."
        )
    if owners is not None:
        values = keys.assign(price=values.iloc[:, 0]).pivot(index="day", columns="asset")["price"]
    else:
        values = values.set_axis(keys["day"])
    prices = values[chosen].set_axis(chosen, axis=1).sort_index().rename_axis(index=None)
    if (blank := prices.isna().all(axis=1)).any():
        warnings.warn(
            f"{blank.sum()} days have no price at all and count as holidays; "
            f"the first is {blank.idxmax():%Y-%m-%d}.",
            stacklevel=3,
        )
    return prices[~blank]


def _adjustment(adjusted: pd.DataFrame, close: pd.DataFrame) -> pd.Series:
    """Each asset's latest ratio of close to adjusted close."""
    return (close / adjusted).ffill().iloc[-1].fillna(1)[adjusted.columns]


def _check_daily(days: pd.Index) -> None:
    if len(days) < 3:
        raise ValueError(f"has prices for {len(days)} days; a volatility needs at least 3.")
    spacing = days.to_series().diff().dt.days
    if spacing.median() > 3:
        raise ValueError(
            f"has dates about {spacing.median():.0f} days apart. Prices must be daily."
        )
    if spacing.max() > 10:
        warnings.warn(
            f"There is no price for {spacing.max():.0f} days before {spacing.idxmax():%Y-%m-%d}; "
            "that move counts as one day's.",
            stacklevel=3,
        )
