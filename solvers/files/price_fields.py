"""Open, high, low, close and volume, told by their values, whatever they are called."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

_MOST_DAYS = 500
_LEAST_DAYS, SURE_DAYS = 5, 20
_RANGE_CHANGE = 0.25  # the least by which the range differs from day to day, as a share of it
_LEAST_RANGE = 0.5  # daily moves
_NEAR = 5  # daily moves, within which one asset's prices of a day lie


class Bar(NamedTuple):
    """Columns of one asset's day. `inside` lie between the high and the low."""

    high: int
    low: int
    inside: list[int]


def logs_of(values: pd.DataFrame) -> pd.DataFrame:
    """Of the latest days, in the columns that hold positive numbers. The rows are in order."""
    logs = np.log(values.iloc[-_MOST_DAYS:].where(lambda x: x > 0))
    return logs.loc[:, logs.count() >= max(_LEAST_DAYS, 0.8 * len(logs.dropna(how="all")))]


def moving(logs: pd.DataFrame) -> list[int]:
    """The columns that move as prices do, and so not as counts, times or codes."""
    moves = logs.diff().abs().mean()
    return list(moves.index[moves.between(2e-4, 0.2)])


def bars_in(logs: pd.DataFrame) -> list[Bar]:
    """Assets may keep their order for ever too, but then none of them swings between two others."""
    moves = logs.diff().abs().mean()
    order = [k for k in logs.mean().sort_values().index if 0 < moves[k] < 0.2]
    groups: list[list[int]] = []
    for column in order:
        last = groups[-1][-1] if groups else None
        gap = np.inf if last is None else (logs[column] - logs[last]).abs().mean()
        if gap < _NEAR * moves[column]:
            groups[-1].append(column)
        else:
            groups.append([column])
    enough = [
        x for x in groups if len(x) > 2 and (len(logs) >= SURE_DAYS or len(x) + 2 >= logs.shape[1])
    ]
    return [bar for group in enough if len(group) < 12 and (bar := _bar(logs[group].dropna()))]


def _bar(logs: pd.DataFrame) -> Bar | None:
    found, values = [], logs.to_numpy().T
    for high, low in itertools.permutations(range(len(values)), 2):
        width = values[high] - values[low]
        if (width > 0).sum() < _LEAST_DAYS or (width >= 0).mean() < 0.98:
            continue
        if width.mean() < _LEAST_RANGE * np.abs(np.diff(values[high])).mean():
            continue
        places = (values - values[low])[:, width > 0] / width[width > 0]
        within = (np.abs(places - 0.5) < 0.5 + 1e-9).mean(axis=1) >= 0.98
        within[[high, low]] = False
        # It jumps about from day to day, where the gap between two assets drifts.
        spread = places.std(axis=1)
        if np.any(within & (spread > 0.08) & (np.diff(places).std(axis=1) > spread)):
            bar = Bar(logs.columns[high], logs.columns[low], list(logs.columns[within]))
            # A day's range is erratic too, where similar assets stay about as far apart.
            is_erratic = np.diff(width).std() > _RANGE_CHANGE * width.mean()
            if is_erratic or (len(bar.inside) == 2 and close_of(logs, bar.inside) is not None):
                found.append(bar)
    return max(found, key=lambda bar: len(bar.inside), default=None)


def ends_by_its_move(logs: pd.DataFrame, bar: Bar) -> bool:
    """A day that rose closes near its high."""
    high, low, close = (logs[k] for k in (bar.high, bar.low, bar.inside[0]))
    return bool((2 * close - high - low).corr(close.diff()) > 0.35)


def is_volume(values: pd.Series) -> bool:
    """Large whole numbers, which jump far more than prices do or do not follow one another."""
    values = values.iloc[-_MOST_DAYS:].dropna()
    if len(values) < _LEAST_DAYS or (values % 1).any() or values.median() < 1000:
        return False
    logs = np.log(values[values > 0])
    jump = logs.diff().abs().median()
    return bool(
        jump > 0.15
        or (len(logs) >= SURE_DAYS and jump > 0.02 and logs.diff().std() > 1.15 * logs.std())
    )


def adjusted_pair(logs: pd.DataFrame, bar: Bar) -> tuple[int, int] | None:
    """An adjusted close, and the close to which it keeps its ratio between dividends."""
    for close in bar.inside:
        for other in logs.columns.drop([bar.high, bar.low, close]):
            gap, move = logs[close] - logs[other], logs[close].diff().abs().median()
            if gap.diff().abs().quantile(0.8) < move / 20 and gap.mean() >= 0:
                return other, close
    return None


def close_of(logs: pd.DataFrame, inside: list[int]) -> int | None:
    """Tomorrow's open lies near today's close, while tomorrow's close is far from today's open."""
    if len(inside) != 2:
        return inside[0] if len(inside) == 1 else None
    first, second = ((logs[a].shift() - logs[b]).abs().dropna() for a, b in [inside, inside[::-1]])
    lead = (second - first).dropna()
    if abs(lead.mean()) < max(4 * lead.sem(), 0.2 * max(first.mean(), second.mean())):
        return None
    return inside[0] if lead.mean() > 0 else inside[1]
