"""What an autocallable's past leaves behind: replayed from its fixings, or as it is stated."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from ..models.parameters import Numbers
from .calendars import DAY, is_date, trading_days
from .day_counts import as_date
from .note_schedule import NoteSchedule


@runtime_checkable
class Frame(Protocol):
    """What is used of a DataFrame, so that pandas need not load."""

    @property
    def index(self) -> Iterable[Any]: ...

    def to_numpy(self) -> np.ndarray: ...


Fixings = Mapping[Any, Numbers] | Frame

_LONGEST_CLOSURE = 3  # weekdays without a price that pass for holidays, where no calendar says
_SAME_LEVEL = 1e-4  # a term sheet rounds its initial levels
_ROUNDING = 3e-7  # a fixing that is at a level must not fall below it in float32


class Unpaid(NamedTuple):
    """A payment that is fixed: the coupons of the dates from `first` to before `end`, counted
    from 0, and a share of the nominal."""

    time: float
    first: int
    end: int
    share: float = 0.0


class Past(NamedTuple):
    passed: int = 0  # dates
    coupons_owed: int = 0
    knocked_in: bool = False
    unpaid: tuple[Unpaid, ...] = ()
    ended: bool = False
    closed: bool = False  # whether a daily knock-in has seen today's close


class Levels(NamedTuple):
    """A note's terms in NumPy. A level that does not apply on a date is infinite."""

    initial: Float[np.ndarray, "*assets"]
    coupon_barrier: Float[np.ndarray, " dates"]
    call_level: Float[np.ndarray, " dates"]
    knock_in: Float[np.ndarray, " dates"]
    memory: bool
    daily: bool


class Replay:
    """`coupons_owed` and `knocked_in` are as they stood before today, or None."""

    def __init__(
        self,
        schedule: NoteSchedule,
        levels: Levels,
        fixings: Fixings | None,
        coupons_owed: int | None,
        knocked_in: bool | None,
    ) -> None:
        self.schedule, self.levels = schedule, levels
        self.owed, self.knocked_in = coupons_owed, knocked_in
        self.performances = _performances(fixings, schedule, levels.initial)
        self.before = sum(date < schedule.now for date in schedule.dates)
        # Fixings of today alone are no record of the past.
        self.recorded = any(day < schedule.now for day in self.performances)

    def past(self) -> Past:
        schedule, levels = self.schedule, self.levels
        owed, unpaid, last = 0, [], len(schedule.dates) - 1
        self._check_stated()
        for k, date in enumerate(schedule.dates[: schedule.passed]):
            worst, pending = self._worst(k), schedule.payments[k] >= schedule.now
            earned = self._earned(k, worst, pending)
            first, owed = k - owed if earned else k + 1, 0 if earned else (owed + 1) * levels.memory
            if k == self.before - 1:
                owed = self._stated("coupons_owed", self.owed, owed)
            called = worst is not None and worst >= levels.call_level[k]
            share = self._redeemed(k) if k == last and pending else float(called)
            if pending and (earned or share or k == last):
                unpaid.append(Unpaid(schedule.years(schedule.payments[k]), first, k + 1, share))
            if (called or k == last) and not pending:
                event = "was called" if called else "matured"
                raise ValueError(
                    f"The note {event} on {date} and was repaid on {schedule.payments[k]}, so "
                    "nothing is left to price."
                )
            if called or k == last:
                return Past(k + 1, 0, levels.daily and self._is_knocked_in(date), (*unpaid,), True)
        knocked_in = levels.daily and self._is_knocked_in(schedule.now)
        closed = levels.daily and not np.isnan(self.performances.get(schedule.now, np.nan)).any()
        return Past(schedule.passed, owed, knocked_in, (*unpaid,), closed=closed)

    def _check_stated(self) -> None:
        levels, owed = self.levels, self.owed
        if owed and not levels.memory:
            raise ValueError("coupons_owed needs memory: without it a missed coupon is lost.")
        if owed and owed > self.before:
            raise ValueError(f"coupons_owed is {owed}, but only {self.before} dates are past.")
        if self.knocked_in and not levels.daily:
            raise ValueError('knocked_in needs a knock_in, and knock_in_observed = "daily".')
        calls = np.isfinite(levels.call_level[: self.before]).any()
        if calls and not (self.recorded or self._is_stated or levels.memory or levels.daily):
            warnings.warn(
                "There are no fixings of the past dates, so the note is taken as not called on "
                "them. Give the fixings, or confirm it with coupons_owed = 0.",
                stacklevel=5,
            )

    @property
    def _is_stated(self) -> bool:
        return self.owed is not None or self.knocked_in is not None

    def _worst(self, k: int) -> float | None:
        """On a date; None if it is not known, and the note can do without."""
        date, levels = self.schedule.dates[k], self.levels
        found = self.performances.get(date, np.full(1, np.nan))
        if not np.isnan(found).any():
            return float(found.min())
        if k >= self.before:
            raise ValueError(f"An observation is today. Give today's prices as fixings of {date}.")
        if levels.memory and self.owed is None:
            raise self._missing(date, "the coupons that are owed", "coupons_owed")
        if np.isfinite(levels.call_level[k]) and self.recorded and not self._is_stated:
            raise self._missing(date, "whether it was called", "coupons_owed")
        return None

    def _earned(self, k: int, worst: float | None, pending: bool) -> bool:
        barrier, date = self.levels.coupon_barrier[k], self.schedule.dates[k]
        if worst is not None or barrier <= 0:
            return bool((worst or 0) >= barrier)
        missed = k >= self.before - (self.owed or 0)
        if missed or not pending:
            return not missed
        if not self.levels.memory or k < self.before - 1 - (self.owed or 0):
            raise self._missing(date, "its coupon, which is yet to be paid", None)
        if k > 0 and self.schedule.dates[k - 1] not in self.performances:
            warnings.warn(
                f"The coupon of {date} is yet to be paid, and is taken to bring no earlier ones. "
                "Give the fixings if it does.",
                stacklevel=5,
            )
        return True

    def _redeemed(self, k: int) -> float:
        """The share of the nominal that the maturity pays."""
        date, levels = self.schedule.dates[k], self.levels
        if (worst := self._worst(k)) is None:
            raise self._missing(date, "what it repays", None)
        knocked_in = self._is_knocked_in(date) if levels.daily else worst < levels.knock_in[k]
        return min(worst / (1 + _ROUNDING), 1.0) if knocked_in else 1.0

    def _is_knocked_in(self, until: Any) -> bool:
        schedule = self.schedule
        breaches = [day for day in self.performances if day <= until and self._is_breach(day)]
        start = self._start()
        # A start that is only guessed may be today, and must not hide today's close.
        guessed = schedule.start is None
        seen = [day for day in breaches if day > start or (guessed and day == schedule.now)]
        if self.knocked_in is not None:
            if seen and not self.knocked_in and seen[0] < schedule.now:
                self._stated("knocked_in", False, f"true, on {seen[0]}")
            return self.knocked_in or schedule.now in seen
        if start is not schedule.start and start not in self._strike_days():
            earlier = [day for day in breaches if day < schedule.dates[0]]
            if earlier and earlier[-1] == breaches[-1] != schedule.now:
                warnings.warn(
                    f"The note is taken to start on {start}, and a close was below the knock-in "
                    f"on {earlier[-1]}. Give start.",
                    stacklevel=5,
                )
        if not seen and start < schedule.now:
            self._check_every_close(start, until)
        return bool(seen)

    def _is_breach(self, day: Any) -> bool:
        schedule = self.schedule
        period = min(sum(date < day for date in schedule.dates), len(schedule.dates) - 1)
        return bool((self.performances[day] < self.levels.knock_in[period]).any())

    def _strike_days(self) -> list[Any]:
        """Those before the first date whose closes are the initial levels."""
        first = self.schedule.dates[0]
        return [
            day
            for day, found in self.performances.items()
            if day < first and np.all(np.abs(found - 1) < _SAME_LEVEL)
        ]

    def _start(self) -> Any:
        """As given; or the strike day; or else one period before the first date."""
        schedule, dates = self.schedule, self.schedule.dates
        if schedule.start is not None:
            return schedule.start
        if struck := self._strike_days():
            return struck[-1]
        if not (self.recorded or schedule.passed):
            return schedule.now
        if len(dates) == 1:
            raise ValueError("A daily knock-in needs start, the day of the initial levels.")
        return min(dates[0] - (dates[1] - dates[0]), schedule.now)

    def _check_every_close(self, start: Any, until: Any) -> None:
        """Today's is the market's spot."""
        schedule, what = self.schedule, "whether it has knocked in"
        if schedule.today is None or not self.recorded:
            raise ValueError(
                f"The knock-in is daily and the note began on {start}, so {what} is not known. "
                "Give knocked_in, or the history of its closes."
            )
        days = trading_days(start, min(until, schedule.today - DAY), schedule.calendar)
        blank = np.full(self.levels.initial.shape, np.nan)
        allowed = _LONGEST_CLOSURE if schedule.calendar is None else 0
        runs = np.zeros((), int)
        for k, day in enumerate(days):
            runs = (runs + 1) * np.isnan(self.performances.get(day, blank))
            if runs.max() > allowed:
                raise self._missing(days[k - allowed], what, "knocked_in")

    def _stated(self, name: str, stated: Any, replayed: Any) -> Any:
        complete = all(x in self.performances for x in self.schedule.dates[: self.before])
        if stated is not None and stated != replayed and (complete or name == "knocked_in"):
            warnings.warn(
                f"{name} is given as {str(stated).lower()}, which is used, but the fixings make "
                f"it {replayed}.",
                stacklevel=5,
            )
        return replayed if stated is None else stated

    def _missing(self, day: Any, what: str, key: str | None) -> ValueError:
        partly = " for every asset" * (day in self.performances)
        return ValueError(
            f"There is no fixing of {day}{partly}, which is needed for {what}. Add it to the "
            f"history or the fixings{f', or give {key}' if key else ''}."
        )


def _performances(
    fixings: Fixings | None, schedule: NoteSchedule, initial: np.ndarray
) -> dict[Any, np.ndarray]:
    """Prices over initial levels on each day up to today, in order. NaN stands for a gap."""
    rows: Iterable[tuple[Any, Any]]
    if fixings is None or isinstance(fixings, Mapping):
        rows = (fixings or {}).items()
    elif isinstance(fixings, Frame):
        rows = zip(fixings.index, fixings.to_numpy(), strict=True)
    else:
        raise TypeError(
            f"fixings must be a DataFrame, or a dict from dates to prices; got {fixings!r:.60}."
        )
    found, width = {}, initial.size if initial.ndim else None
    for when, row in rows:
        if is_date(when) != (schedule.today is not None):
            raise ValueError(f"fixings and dates must both be dates, or both years; got {when}.")
        day, prices = as_date(when) if is_date(when) else float(when), np.array(row, float, ndmin=1)
        if prices.shape != (width := width or len(prices),):
            raise ValueError(f"fixings has {prices.size} prices on {day}, for {width} assets.")
        if np.any((prices <= 0) | np.isinf(prices)) or day in found:
            raise ValueError(f"fixings must have one positive price for each asset on {day}.")
        if day <= schedule.now and not np.isnan(prices).all():
            found[day] = prices / initial * (1 + _ROUNDING)
    return dict(sorted(found.items()))
