"""From calendar dates to years."""

import calendar
import datetime
from collections.abc import Callable, Iterable
from typing import Any, overload

import numpy as np

Date = datetime.date


def _thirty_360(start: Date, end: Date, european: bool) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if european or first == 30 else end.day
    return (end.year - start.year) + (end.month - start.month) / 12 + (last - first) / 360


def _into_year(day: Date) -> float:
    return (day - Date(day.year, 1, 1)).days / (365 + calendar.isleap(day.year))


_DAY_COUNTS: dict[str, Callable[[Date, Date], float]] = {
    "act/365": lambda start, end: (end - start).days / 365,
    "act/360": lambda start, end: (end - start).days / 360,
    "act/act": lambda start, end: end.year - start.year + _into_year(end) - _into_year(start),
    "30/360": lambda start, end: _thirty_360(start, end, european=False),
    "30e/360": lambda start, end: _thirty_360(start, end, european=True),
}


DateLike = Date | np.datetime64 | str


@overload
def year_fraction(today: DateLike, dates: DateLike, day_count: str = ...) -> float: ...  # type: ignore[overload-overlap]
@overload
def year_fraction(
    today: DateLike, dates: Iterable[DateLike], day_count: str = ...
) -> list[float]: ...
def year_fraction(today: DateLike, dates: Any, day_count: str = "act/365") -> float | list[float]:
    """The years from `today` to a date, or a list of them for several dates.

    Dates are `datetime.date`s, NumPy's or pandas', or text like "2025-06-30". `day_count` is
    "act/365" (fixed), "act/360", "act/act" (ISDA), "30/360" (bond basis) or "30e/360".
    """
    if (count := _DAY_COUNTS.get(day_count.lower())) is None:
        raise ValueError(f"day_count must be one of {', '.join(_DAY_COUNTS)}; got {day_count!r}.")
    if np.ndim(dates):
        return [year_fraction(today, date, day_count) for date in dates]
    start, end = as_date(today), as_date(dates)
    if end < start:
        raise ValueError(f"{end} is before the valuation date, {start}.")
    return count(start, end)


def as_date(given: object) -> Date:
    if isinstance(given, datetime.datetime):
        return given.date()
    if isinstance(given, np.datetime64):
        given = given.astype("datetime64[D]")
    try:
        return Date.fromisoformat(str(given))
    except ValueError:
        raise ValueError(f"{given!r} is not a date like 2025-06-30.") from None
