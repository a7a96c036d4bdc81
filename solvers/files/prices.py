"""Price histories: from one table or several, to days by assets."""

import datetime
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import pandas as pd

from ..messages import naming, suggestion
from ..models.history import check_daily
from .containers import counted, files_in
from .options import Form, day_of
from .price_layouts import YELLOW_KEY, Layout, layouts_of
from .sheets import Sheet, Source, name_of, sheets_of

_LEAST_COUNTED = 10  # rows, before whole numbers that rise by 1 cannot be prices
_LONGEST_HOLIDAY = 10  # days


def read_prices(
    source: Source | Sequence[Source],
    tickers: Sequence[str] | None = None,
    *,
    date: datetime.date | None = None,
    **form: Unpack[Form],
) -> pd.DataFrame:
    """Daily prices up to `date`: days by assets, oldest first, NaN for a gap.

    The source is a file or a DataFrame; or a folder, a zip archive or a list of such tables.
    Assets keep the order of `tickers`, or else of the files. Adjusted closes are preferred, scaled
    to end at the last day's traded close if the file has that too.
    """
    return read_history(source, tickers, date, form).adjusted


class History(NamedTuple):
    """Returns come from `adjusted`. Fixings are `closes`, which are the same where a file has only
    one of the two."""

    adjusted: pd.DataFrame
    closes: pd.DataFrame


def read_history(
    source: Source | Sequence[Source],
    tickers: Sequence[str] | None,
    date: datetime.date | None,
    form: Form,
) -> History:
    sources = list(source) if isinstance(source, list | tuple) else [source]
    name = ", ".join(map(name_of, sources[:3])) + " ..." * (len(sources) > 3)
    if tickers is not None and (isinstance(tickers, str) or not len(tickers)):
        raise ValueError(f"{name}: tickers must be a list of one name or more, got {tickers!r}.")
    if not sources:
        raise ValueError("The list of price files is empty.")
    layouts = _layouts(list(opened(sources, form)), tickers)
    with naming(name):
        chosen = _choose([x for layout in layouts for x in layout.assets], tickers)
        last = day_of(date)
    parts = []
    for layout in layouts:
        held = set(layout.assets)
        if own := [asset for asset in chosen if asset in held]:
            with naming(layout.table.sheet.name):
                parts.append(_prices(layout, own, last))
    with naming(name):
        prices, closes = (pd.concat(x, axis=1, sort=True)[chosen] for x in zip(*parts, strict=True))
        _check_days(prices.index, last)
        return History(prices, closes)


def opened(sources: Sequence[Source], form: Form) -> Iterator[Sheet]:
    """The limit on cells holds for them all together."""
    cells = 0
    for source in sources:
        is_folder = isinstance(source, str | os.PathLike) and Path(source).is_dir()
        with naming(name_of(source)):
            files: Sequence[Source] = files_in(Path(name_of(source))) if is_folder else [source]
        for file in files:
            with naming(name_of(file)):
                sheets = sheets_of(file, form)
                cells = counted(cells + sum(len(row) for x in sheets for row in x.rows.values()))
            yield from sheets


def _layouts(sheets: list[Sheet], tickers: Sequence[str] | None) -> list[Layout]:
    """An asset takes its file's name up to the first point, or more where names would clash."""
    files = [Path(sheet.name).name for sheet in sheets]
    names = [file.split(".")[0] for file in files]
    if len(set(names)) < len(names):
        names = [Path(file.removesuffix(".gz")).stem for file in files]
    found = []
    for sheet, name in zip(sheets, names, strict=True):
        with naming(sheet.name):
            found += layouts_of(sheet, name, tickers)
    own = [x.assets[0] for x in found if len(x.assets) == 1 and x.owners is None]
    if len(own) == len(found) == len(names) > len(set(own)):
        return [layout.named(name) for layout, name in zip(found, names, strict=True)]
    return found


def _prices(layout: Layout, chosen: list[str], last: datetime.date | None) -> History:
    found = {role: _by_day(layout, cells, chosen) for role, cells in layout.fields.items()}
    first, *close = (
        each.loc[: None if last is None else pd.Timestamp(last)] for each in found.values()
    )
    if [*found] == ["adjusted_close"] and len(first) < len(found["adjusted_close"]):
        layout.table.sheet.warn(
            f"has adjusted closes only, and those of {last} are not the prices that were traded "
            "then. Give the spots."
        )
    if close and len(first):  # by each asset's latest ratio of close to adjusted close
        ratio = (close[0] / first).ffill().iloc[-1]
        closes = close[0].reindex_like(first)
        closes.loc[:, ratio.isna()] = first
        return History(first * ratio.fillna(1)[first.columns], closes)
    return History(first, first)


def _choose(assets: list[str], tickers: Sequence[str] | None) -> list[str]:
    if len(set(assets)) < len(assets):
        twice = pd.Index(assets)[pd.Index(assets).duplicated()][0]
        raise ValueError(
            f"has the asset {twice!r} twice. Keep one, or name each file by its ticker."
        )
    if tickers is None:
        return assets
    by_case = {asset.casefold(): asset for asset in assets}
    spellings = ((t, t.casefold(), YELLOW_KEY.sub("", t).casefold()) for t in tickers)
    chosen = [t if t in assets else by_case.get(a, by_case.get(b, t)) for t, a, b in spellings]
    for ticker in chosen:
        if ticker not in assets:
            raise ValueError(f"has no ticker {ticker!r}.{suggestion(ticker, assets)}")
        if chosen.count(ticker) > 1:
            raise ValueError(f"tickers names {ticker!r} twice.")
    return chosen


def _by_day(layout: Layout, cells: pd.DataFrame, chosen: list[str]) -> pd.DataFrame:
    table, days, owners = layout[:3]
    if owners is None:
        cells = cells.reindex(columns=chosen, fill_value="")
    else:
        cells = cells[owners.isin(chosen)]
    values = table.numbers(cells)
    if owners is None and len(values) >= _LEAST_COUNTED:
        steps = values.diff().iloc[1:]
        if (counts := (steps == 1).all() | (steps == -1).all()).any():
            raise ValueError(
                f"column {counts.idxmax()!r} only counts the rows. Remove it, or give the tickers."
            )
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
            stacklevel=4,
        )
    # A dividend may have a line of its own, without a price.
    idle = copies | (values.isna().all(axis=1) & keys[~copies].duplicated(keep=False))
    keys, values = keys[~idle], values[~idle]
    if (repeated := keys.duplicated()).any():
        day, asset = keys.loc[repeated.idxmax()]
        raise ValueError(
            f"line {repeated.idxmax()} gives a second, different price for {asset or 'the day'} "
            f"{day:%Y-%m-%d}. Prices must be daily; in the long layout, one header row must name "
            "a column Ticker, or the option columns must."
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
            stacklevel=4,
        )
    return prices[~blank]


def _check_days(days: pd.Index, last: datetime.date | None) -> None:
    if len(days) < 3:
        until = f" up to {last}" * (last is not None)
        raise ValueError(f"has prices for {len(days)} days{until}; a volatility needs at least 3.")
    check_daily(days)
    spacing = days.to_series().diff().dt.days
    if last is not None and (last - days[-1].date()).days > _LONGEST_HOLIDAY:
        warnings.warn(f"The spots for {last} are the closes of {days[-1]:%Y-%m-%d}.", stacklevel=4)
    if spacing.max() > _LONGEST_HOLIDAY:
        warnings.warn(
            f"There is no price for {spacing.max():.0f} days before {spacing.idxmax():%Y-%m-%d}; "
            "that move counts as one day's.",
            stacklevel=4,
        )
