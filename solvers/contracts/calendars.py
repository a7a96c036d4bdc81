"""Trading days of exchanges, and schedules on them. The holidays are the `holidays` package's."""

import datetime
import functools
import re
from calendar import monthrange
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..messages import suggestion
from .day_counts import Date, DateLike, as_date
from .option import MOST_DATES
from .schedules import MOST_YEARS

Exchanges = str | Sequence[str] | None
Roll = Literal["following", "modified-following", "preceding"]

DAY = datetime.timedelta(1)
_UNITS = {"d": (0, 1), "w": (0, 7), "m": (1, 0), "y": (12, 0)}  # months and days


def observation_dates(
    start: DateLike,
    tenor: str,
    frequency: str,
    calendar: Exchanges = None,
    roll: Roll = "following",
) -> list[datetime.date]:
    """A date every `frequency` after `start`, up to the end of the `tenor`.

    Both are like "2w", "3m" or "5y", and the tenor must be a whole number of periods. A date that
    is no trading day moves by `roll`. `calendar` is an exchange, such as "NYSE" or "XLON", or a
    list of exchanges that must all be open. Without one, every weekday is a trading day.
    """
    first, life, step = as_date(start), _period("tenor", tenor), _period("frequency", frequency)
    count = sum(life) // sum(step)
    if life != (count * step[0], count * step[1]):
        raise ValueError(f"The tenor, {tenor}, is not a whole number of periods of {frequency}.")
    if count > MOST_DATES:
        raise ValueError(f"That makes {count} dates, above the limit of {MOST_DATES}.")
    if roll not in ("following", "modified-following", "preceding"):
        raise ValueError(
            f'roll must be "following", "modified-following" or "preceding"; got {roll!r}.'
        )
    days = (_months_after(first, k * step[0]) + k * step[1] * DAY for k in range(1, count + 1))
    return sorted({_rolled(day, calendar, roll) for day in days} - {first})


def is_open(day: Date, calendar: Exchanges) -> bool:
    names = [calendar] if isinstance(calendar, str) else calendar or ()
    return all(day in _open_days(x, day.year) for x in names) if names else day.weekday() < 5


def trading_days(after: Date, last: Date, calendar: Exchanges) -> list[Date]:
    """Those later than `after`, up to and including `last`."""
    days = (after + k * DAY for k in range(1, (last - after).days + 1))
    return [day for day in days if is_open(day, calendar)]


def trading_days_after(day: Date, count: int, calendar: Exchanges) -> Date:
    for _ in range(count):
        day = _rolled(day + DAY, calendar, "following")
    return day


def is_date(given: object) -> bool:
    return isinstance(given, Date | np.datetime64 | str)


def _rolled(day: Date, calendar: Exchanges, roll: Roll) -> Date:
    moved = day
    while not is_open(moved, calendar):
        moved += -DAY if roll == "preceding" else DAY
    if roll == "modified-following" and moved.month != day.month:
        return _rolled(day, calendar, "preceding")
    return moved


def _months_after(day: Date, months: int) -> Date:
    """A day that the month lacks becomes its last."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    return Date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


def _period(name: str, text: object) -> tuple[int, int]:
    """In months and days, one of which is zero."""
    if not (found := re.fullmatch(r"0*([1-9]\d{0,5}) ?([dwmy])", str(text).lower())):
        raise ValueError(f'{name} must be like "2w", "3m" or "5y"; got {text!r}.')
    months, days = (int(found[1]) * x for x in _UNITS[found[2]])
    if months / 12 + days / 366 > MOST_YEARS:
        raise ValueError(f"{name} must be at most {MOST_YEARS} years, got {text}.")
    return months, days


@functools.cache
def _open_days(exchange: str, year: int) -> frozenset[Date]:
    import holidays  # slow to load

    if exchange.upper() not in (names := holidays.list_supported_financial()):
        hint = suggestion(exchange.upper(), names)
        raise ValueError(f"calendar cannot be {exchange!r}.{hint}")
    closed = holidays.financial_holidays(exchange.upper(), years=year)
    if not closed.start_year <= year <= closed.end_year:
        raise ValueError(
            f"The holidays of {exchange} are known from {closed.start_year} to {closed.end_year}, "
            f"not in {year}."
        )
    days = (Date(year, 1, 1) + k * DAY for k in range(366))
    return frozenset(
        day
        for day in days
        if day.year == year and day.weekday() not in closed.weekend and day not in closed
    )
