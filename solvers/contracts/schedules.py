"""When a default swap's premium accrues and is paid: in even periods, or on IMM dates."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike

from jaxtensor.extend import check_count
from jaxtensor.runtime import ensure_concrete

from ..checks import as_real
from .day_counts import Date, DateLike, as_date, year_fraction

MOST_YEARS = 100
Maturity = float | DateLike
Maturities = Maturity | Sequence[Maturity] | ArrayLike

_DAY = datetime.timedelta(1)
_IMM_DAY = 20
_PLAIN_YEAR = (Date(2001, 1, 1), Date(2002, 1, 1))  # of 365 days


@dataclasses.dataclass(frozen=True)
class Schedule:
    """At each of `dates`, in years from today, a premium of 1 a year pays its entry of `fractions`.

    The part `accrued` of the first fraction accrued before today. The rest accrues evenly.
    """

    dates: tuple[float, ...]
    fractions: tuple[float, ...]
    accrued: float = 0.0

    @property
    def maturity(self) -> float:
        return self.dates[-1]

    def accrual(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The rate at which the premium accrues, and what has accrued and is unpaid.

        A time on a date counts to the period that ends there. After maturity both are zero.
        """
        starts = np.append(0, self.dates)
        before = self.accrued * (np.arange(len(starts)) == 0)
        rates = np.append((self.fractions - before[:-1]) / np.diff(starts), 0)
        period = np.searchsorted(self.dates, np.asarray(times))
        return rates[period], before[period] + rates[period] * (times - starts[period])

    def later(self, years: float) -> Self:
        """As it stands after these years, which end before the first date."""
        dates = tuple(date - years for date in self.dates)
        return dataclasses.replace(self, dates=dates, accrued=float(self.accrual(years)[1]))


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What turns a maturity into a schedule."""

    payments_per_year: int = 4
    trade_date: Date | None = None
    day_count: str | None = None

    @classmethod
    def of(cls, per_year: int, trade_date: DateLike | None, day_count: str | None) -> Self:
        """Checked, and with the market's day count if there is a trade date."""
        if check_count("payments_per_year", per_year, 1) > 12:
            raise ValueError(f"payments_per_year must be at most 12, got {per_year}.")
        if day_count is not None:
            year_fraction(*_PLAIN_YEAR, day_count)
        if trade_date is None:
            return cls(per_year, None, day_count)
        if per_year != 4:
            raise ValueError(f"IMM dates are quarterly, but payments_per_year is {per_year}.")
        return cls(per_year, as_date(trade_date), day_count or "act/360")

    def ends(self, maturities: Maturities, name: str = "maturity") -> tuple[float | Date, ...]:
        """Each maturity in years, or with a trade date as a date."""
        ensure_concrete(f"{name} sets the dates, so it cannot be traced.", maturities)
        each: Any = maturities if is_listed(maturities) else [maturities]
        if not len(each):
            raise ValueError(f"{name} is empty.")
        return tuple(self._end(x, name) for x in each)

    def _end(self, maturity: object, name: str) -> float | Date:
        today = self.trade_date
        if not isinstance(maturity, Date | np.datetime64 | str):
            years = years_of(maturity, name)
            return years if today is None else _standard_maturity(today, years, name)
        if today is None:
            raise ValueError(f"{name} must be a number without a trade_date, got {maturity!r}.")
        if not 0 < ((end := as_date(maturity)) - today).days <= 366 * MOST_YEARS:
            raise ValueError(
                f"{name} must be within {MOST_YEARS} years after the trade date, {today}; "
                f"got {end}."
            )
        return end

    def tenor(self, end: float | Date) -> float:
        """The least one that reaches one of `ends`."""
        if not isinstance(end, Date):
            return end
        assert self.trade_date is not None
        return max(_last_quarter(end - _DAY) + 1 - _first_quarter(self.trade_date), 1) / 4

    def schedule(self, end: float | Date) -> Schedule:
        """For one of `ends`."""
        if isinstance(end, Date):
            assert self.trade_date is not None and self.day_count is not None
            return _imm_schedule(self.trade_date, end, self.day_count)
        count = max(math.ceil(end * self.payments_per_year - 1e-6), 1)
        dates = end - np.arange(count)[::-1] / self.payments_per_year  # counted back
        fractions = np.diff(dates, prepend=0) * year_fraction(
            *_PLAIN_YEAR, self.day_count or "act/365"
        )
        return Schedule(tuple(dates.tolist()), tuple(fractions.tolist()))


def is_listed(maturities: object) -> bool:
    return isinstance(maturities, list | tuple | range) or getattr(maturities, "ndim", 0) > 0


def years_of(maturity: object, name: str = "maturity") -> float:
    ensure_concrete(f"{name} sets the dates, so it cannot be traced.", maturity)
    as_real(name, maturity)
    if not 0 < (years := float(maturity)) <= MOST_YEARS:  # type: ignore[arg-type]
        raise ValueError(f"{name} must be above 0 and at most {MOST_YEARS}, got {years:g}.")
    return years


def _imm_date(quarter: int) -> Date:
    """The 20th of the last month of a quarter, counted from the year 0."""
    return Date(quarter // 4, 3 * (quarter % 4) + 3, _IMM_DAY)


def _last_quarter(day: Date) -> int:
    """That of the last IMM date on or before this day."""
    quarter = 4 * day.year + (day.month - 1) // 3
    return quarter - (_imm_date(quarter) > day)


def _first_quarter(trade_date: Date) -> int:
    """Tenors run from the June or December after the last roll, in March or September."""
    return _last_quarter(trade_date) // 2 * 2 + 1


def _standard_maturity(trade_date: Date, tenor: float, name: str) -> Date:
    if abs(4 * tenor - round(4 * tenor)) > 1e-6:
        raise ValueError(
            f"With a trade_date, {name} must be a date or a tenor of whole quarters; got {tenor:g}."
        )
    return _imm_date(_first_quarter(trade_date) + round(4 * tenor))


def _imm_schedule(trade_date: Date, maturity: Date, day_count: str) -> Schedule:
    """Time runs from the start of the step-in date, the day after the trade, to the end of the day
    of maturity. A coupon date on a weekend moves to the Monday."""
    step_in, end = trade_date + _DAY, maturity + _DAY
    quarters = range(_last_quarter(step_in) - 1, _last_quarter(maturity - _DAY) + 1)
    days = np.busday_offset([_imm_date(x) for x in quarters], 0, "following").tolist()
    days = [day for day in days if day < maturity]
    start = max(day for day in days if day <= step_in)
    dates = [*(day for day in days if day > step_in), end]
    fractions = (year_fraction(*x, day_count) for x in zip([start, *dates], dates, strict=False))
    times = year_fraction(step_in, dates)
    return Schedule(tuple(times), tuple(fractions), year_fraction(start, step_in, day_count))
