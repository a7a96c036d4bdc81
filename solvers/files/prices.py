"""Price histories in wide, long or yfinance layout."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import pandas as pd

from ..market.history import check_daily
from ..messages import naming, suggestion
from .price_layouts import layout_of
from .tables import Form, Source, Table, name_of, read_table

_LEAST_COUNTED = 10  # rows, before whole numbers that rise by 1 cannot be prices


def read_prices(
    source: Source, tickers: Sequence[str] | None = None, **form: Unpack[Form]
) -> pd.DataFrame:
    """Daily prices from a file or a DataFrame: days by assets, oldest first, NaN for a gap.

    Assets keep the order of `tickers`, or else of the file. Adjusted closes are preferred, scaled
    to end at the last close if the file has that too.
    """
    with naming(name_of(source)):
        table = read_table(source, form)
        layout = layout_of(table.cells, Path(name_of(source)).name.split(".")[0])
        days, chosen = table.dates(layout.dates, daily=True), _choose(layout.assets, tickers)
        found = [_by_day(table, field, layout.owners, days, chosen) for field in layout.fields]
        prices = found[0] * _adjustment(*found) if len(found) == 2 else found[0]
        _check_days(prices.index)
        return prices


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
    if owners is None and len(values) >= _LEAST_COUNTED:
        _refuse_counters(values)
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


def _refuse_counters(values: pd.DataFrame) -> None:
    steps = values.diff().iloc[1:]
    if (counts := (steps == 1).all() | (steps == -1).all()).any():
        raise ValueError(
            f"column {counts.idxmax()!r} only counts the rows. Remove it, or give the tickers."
        )


def _adjustment(adjusted: pd.DataFrame, close: pd.DataFrame) -> pd.Series:
    """Each asset's latest ratio of close to adjusted close."""
    return (close / adjusted).ffill().iloc[-1].fillna(1)[adjusted.columns]


def _check_days(days: pd.Index) -> None:
    if len(days) < 3:
        raise ValueError(f"has prices for {len(days)} days; a volatility needs at least 3.")
    check_daily(days)
    spacing = days.to_series().diff().dt.days
    if spacing.max() > 10:
        warnings.warn(
            f"There is no price for {spacing.max():.0f} days before {spacing.idxmax():%Y-%m-%d}; "
            "that move counts as one day's.",
            stacklevel=3,
        )
