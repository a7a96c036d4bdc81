"""When an autocallable is observed and pays, as dates or as years, and how much of that is past."""

import datetime
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxtensor.extend import check_count
from jaxtensor.runtime import ensure_concrete

from ..checks import as_real, require
from .calendars import Exchanges, is_date, is_open, trading_days, trading_days_after
from .day_counts import Date, DateLike, as_date, year_fraction
from .option import MOST_DATES
from .schedules import MOST_YEARS

When = float | DateLike
DAYS_PER_YEAR = 252  # of daily observations, where the dates are years
_MOST_LAG = 250  # trading days


class NoteSchedule(NamedTuple):
    """`dates`, `payments` and `start` are all dates, or with no `today` all years."""

    dates: list[Any]
    payments: list[Any]
    start: Any
    today: Date | None
    day_count: str
    calendar: Exchanges

    @property
    def now(self) -> Any:
        return self.today or 0.0

    @property
    def passed(self) -> int:
        """How many dates have been observed. One that is today has."""
        return sum(date <= self.now for date in self.dates)

    def years(self, when: Any) -> float:
        """From today; negative in the past."""
        if self.today is None:
            return when
        first, last = sorted([self.today, when])
        return year_fraction(first, last, self.day_count) * (1 if when >= self.today else -1)

    def daily_times(self) -> list[float]:
        """Of every close after today up to the maturity, and of the dates themselves."""
        times = [self.years(date) for date in self.dates[self.passed :]]
        if self.today is not None:
            days = trading_days(self.today, self.dates[-1], self.calendar)
            return sorted({*times, *map(self.years, days)} - {0.0})  # 30/360 merges days
        periods = (
            np.linspace(start, end, max(round((end - start) * DAYS_PER_YEAR), 1) + 1)[1:]
            for start, end in pairwise([0.0, *times])
        )
        return np.concatenate(list(periods)).tolist()


def schedule_of(
    dates: Iterable[When],
    payment_dates: Iterable[When] | None,
    payment_lag: int | None,
    start: When | None,
    today: DateLike | None,
    day_count: str,
    calendar: Exchanges,
) -> NoteSchedule:
    observed = _listed("dates", dates)
    dated = isinstance(observed[0], Date)
    for name, value in {"calendar": calendar, "payment_lag": payment_lag}.items():
        if value is not None and not dated:
            raise ValueError(f"{name} needs dates on the calendar, not years.")
    for earlier, date in pairwise(observed):
        if date <= earlier:
            raise ValueError(f"dates must increase, but {date} follows {earlier}.")
    if calendar is not None and (closed := [x for x in observed if not is_open(x, calendar)]):
        raise ValueError(f"dates has {closed[0]}, which is no trading day of {calendar}.")
    payments = _payments(observed, payment_dates, payment_lag, calendar)
    first = None if start is None else _like("start", [start], observed)[0]
    day = (datetime.date.today() if today is None else as_date(today)) if dated else None
    schedule = NoteSchedule(observed, payments, first, day, day_count, calendar)
    if first is not None and first >= observed[0]:
        raise ValueError(f"start, {first}, must be before the first date, {observed[0]}.")
    if first is not None and first > schedule.now:
        raise ValueError(
            f"start, {first}, is after the valuation date. A note whose initial levels are yet to "
            "be fixed cannot be priced."
        )
    if schedule.years(payments[-1]) > MOST_YEARS:
        raise ValueError(f"dates must be within {MOST_YEARS} years, got {payments[-1]}.")
    later = [schedule.years(date) for date in observed[schedule.passed :]]
    if np.any(np.diff(later, prepend=0) <= 0):
        raise ValueError(f"By {day_count}, two dates, or one and today, are no time apart.")
    return schedule


def _payments(
    dates: list[Any], given: Iterable[When] | None, lag: int | None, calendar: Exchanges
) -> list[Any]:
    if given is not None and lag is not None:
        raise ValueError("Give payment_dates or payment_lag, not both.")
    if lag is not None:
        if check_count("payment_lag", lag, 0) > _MOST_LAG:
            raise ValueError(f"payment_lag must be at most {_MOST_LAG} trading days, got {lag}.")
        return [trading_days_after(date, lag, calendar) for date in dates]
    payments = dates if given is None else _like("payment_dates", given, dates)
    if len(payments) != len(dates):
        raise ValueError(
            f"payment_dates has {len(payments)} entries, but there are {len(dates)} dates."
        )
    for date, payment in zip(dates, payments, strict=True):
        if payment < date:
            raise ValueError(f"payment_dates has {payment}, before its observation, {date}.")
    return payments


def _like(name: str, given: Iterable[When], dates: list[Any]) -> list[Any]:
    listed = _listed(name, given)
    if isinstance(listed[0], Date) != isinstance(dates[0], Date):
        raise ValueError(f"{name} and dates must both be dates, or both be years.")
    return listed


def _listed(name: str, given: Any) -> list[Any]:
    ensure_concrete(f"{name} must be fixed outside jit and grad.", given)
    if np.ndim(given) != 1 or not len(given):
        raise ValueError(f"{name} must be a list of dates or of years, got {given!r:.60}.")
    if len(given) > MOST_DATES:
        raise ValueError(f"{name} has {len(given)} entries, above the limit of {MOST_DATES}.")
    if all(map(is_date, given)):
        return [as_date(each) for each in given]
    if any(map(is_date, given)):
        raise ValueError(f"{name} must be all dates or all years.")
    as_real(name, given, 1)  # for its errors alone: it may round to float32
    require(name, times := np.asarray(given, float), "finite")
    return times.tolist()
