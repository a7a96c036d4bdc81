"""The worst-of autocallable or issuer-callable note."""

import warnings
from collections.abc import Iterable
from typing import Literal, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Bool, Float

from jaxtensor.extend import check_count
from jaxtensor.runtime import ensure_concrete, if_known, known, xp

from ..checks import Valid, as_maturity, as_real, check_length, require
from ..models.model import AbstractModel
from ..models.parameters import Numbers, optional_real
from . import autocall_terms
from .autocall_terms import Coupons, Observations
from .calendars import Exchanges
from .day_counts import DateLike
from .fixings import Fixings, Levels, Past, Replay
from .note_schedule import NoteSchedule, When, schedule_of
from .notes import AbstractNote, NoteTerms

Call = Literal["automatic", "issuer", "none"]
Observed = Literal["maturity", "daily"]

_LEVELS = ("coupon_barrier", "call_level", "knock_in")
_PERCENTAGES = (10, 200)  # levels in this range are a slip


@final
class Autocallable(AbstractNote):
    """A note on the worst of several assets, with conditional coupons, calls and a knock-in.

    Levels are fractions of the initial ones, and are met where the worst asset is at or above them.
    The coupon and each level may be a list, with an entry for each date.

    Args:
        dates: The observations, past ones included: dates, or years from today. The last is the
            maturity.
        coupon: Money for each date on which `coupon_barrier` is met.
        initial_levels: By default today's spots, which every derivative then holds fixed.
        payment_dates: One for each date, by default the dates themselves.
        memory: Whether a coupon that is paid brings those missed before it.
        call: "automatic" where `call_level` is met, "issuer" or "none". A call repays the nominal
            beside the coupon.
        first_call: The first date that may call, counted from 1.
        knock_in: Once the worst was below it, the maturity pays nominal * min(worst, 1).
        knock_in_observed: "maturity", or "daily": at the close of each trading day of `calendar`,
            or 252 times a year where the dates are years.
        fixings: Past prices, to replay: a DataFrame of days by assets, or a dict from dates to
            prices. An observation today needs today's.
        coupons_owed: How many missed coupons the memory held before today, in place of fixings.
        knocked_in: Whether a daily knock-in happened before today, in place of fixings.
        start: The day of the initial levels, after which a daily knock-in is observed.
        payment_lag: Trading days from each date to its payment, in place of `payment_dates`.
        calendar: As for `observation_dates`.
        date: The valuation date, by default today.
        day_count: As for `year_fraction`.
    """

    coupon: Array
    coupon_barrier: Array
    call_level: Array
    knock_in: Array
    nominal: Float[Array, ""]
    initial_levels: Array | None
    maturity: Float[Array, ""]
    memory: bool = eqx.field(static=True)
    call: Call = eqx.field(static=True)
    first_call: int = eqx.field(static=True)
    knock_in_observed: Observed = eqx.field(static=True)
    dates: tuple[When, ...] = eqx.field(static=True)
    past: Past = eqx.field(static=True)
    delays: tuple[float, ...] = eqx.field(static=True)
    exercise_fractions: tuple[float, ...] = eqx.field(static=True)
    observation_fractions: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        dates: Iterable[When],
        coupon: Numbers,
        *,
        nominal: ArrayLike = 100.0,
        initial_levels: Numbers | None = None,
        payment_dates: Iterable[When] | None = None,
        coupon_barrier: Numbers = 0.0,
        memory: bool = False,
        call: Call = "automatic",
        call_level: Numbers = 1.0,
        first_call: int = 1,
        knock_in: Numbers | None = None,
        knock_in_observed: Observed = "maturity",
        fixings: Fixings | None = None,
        coupons_owed: int | None = None,
        knocked_in: bool | None = None,
        start: When | None = None,
        payment_lag: int | None = None,
        calendar: Exchanges = None,
        date: DateLike | None = None,
        day_count: str = "act/365",
    ) -> None:
        _check_choice("call", call, get_args(Call))
        _check_choice("knock_in_observed", knock_in_observed, get_args(Observed))
        _check_choice("memory", memory, (False, True))
        _check_choice("knocked_in", knocked_in, (False, True, None))
        if knock_in is None and knock_in_observed == "daily":
            raise ValueError('knock_in_observed = "daily" needs a knock_in.')
        with jax.ensure_compile_time_eval():  # the past is replayed from plain numbers
            when = schedule_of(dates, payment_dates, payment_lag, start, date, day_count, calendar)
            self.coupon, self.nominal = as_real("coupon", coupon, 1), as_real("nominal", nominal)
            levels = coupon_barrier, call_level, 0.0 if knock_in is None else knock_in
            for name, value in zip(_LEVELS, levels, strict=True):
                setattr(self, name, as_real(name, value, 1))
            self.initial_levels = optional_real("initial_levels", initial_levels, 1)
        self.memory, self.call, self.knock_in_observed = bool(memory), call, knock_in_observed
        self.dates, self.first_call = tuple(when.dates), check_count("first_call", first_call, 1)
        self._check_terms()
        if_known(self._warn_of_idle_terms, self.call_level, self.knock_in, otherwise=None)
        owed = None if coupons_owed is None else check_count("coupons_owed", coupons_owed, 0)
        self.past = self._replayed(when, fixings, owed, knocked_in)

        if self.past.ended:  # what is unpaid needs no path, so any one date will do
            times = paid = seen = [max(self.past.unpaid[-1].time, 1 / 365)]
        else:
            times, paid = ([*map(when.years, x[when.passed :])] for x in when[:2])
            seen = when.daily_times() if self._is_daily else times * self.memory
        self.maturity = as_maturity(times[-1])
        self.delays = tuple(later - time for time, later in zip(times, paid, strict=True))
        self.exercise_fractions = tuple(time / times[-1] for time in times)
        self.observation_fractions = tuple(time / times[-1] for time in seen)

    @property
    def _is_daily(self) -> bool:
        return self.knock_in_observed == "daily"

    @property
    def _may_call(self) -> Bool[np.ndarray, " dates"]:
        counts = np.arange(len(self.dates)) + 1
        return (counts >= self.first_call) & (counts < len(counts)) & (self.call != "none")

    def _each_date(self, values: ArrayLike) -> Array:
        return xp.broadcast_to(xp.asarray(values), (len(self.dates),))

    def _check_terms(self) -> Valid:
        count = len(self.dates)
        for name in ("coupon", *_LEVELS):
            if (shape := getattr(self, name).shape) not in [(), (count,)]:
                raise ValueError(f"{name} has {shape[0]} entries, but there are {count} dates.")
        if self.first_call > count:
            raise ValueError(f"first_call is {self.first_call}, but there are {count} dates.")
        valid, (low, high) = require("coupon", self.coupon, "finite"), _PERCENTAGES
        for name in ("nominal", "initial_levels"):
            if (value := getattr(self, name)) is not None:
                valid &= require(name, value, "positive", lambda x: x > 0)
        wanted = "a fraction of the initial levels (70% is written 0.7)"
        for name in _LEVELS:
            level = getattr(self, name)
            valid &= require(name, level, "zero or positive", lambda x: x >= 0)
            valid &= require(name, level, wanted, lambda x: (x <= low) | (x > high))
        return valid

    def _warn_of_idle_terms(self, call_level: Array, knock_in: Array) -> None:
        if self.call != "automatic" and np.any(np.asarray(call_level) != 1):
            warnings.warn(f'call_level has no effect with call = "{self.call}".', stacklevel=5)
        if not self._is_daily and np.ptp(np.asarray(knock_in)) > 0:
            warnings.warn(
                'Only the last knock_in counts, since knock_in_observed is "maturity".',
                stacklevel=5,
            )

    def _replayed(
        self, when: NoteSchedule, fixings: Fixings | None, owed: int | None, knocked: bool | None
    ) -> Past:
        begun = when.passed > 0 or (when.start is not None and when.start < when.now)
        if self.initial_levels is None and begun:
            raise ValueError("This note began in the past, so it needs its initial_levels.")
        if self.initial_levels is None and fixings is not None:
            raise ValueError("fixings need the initial_levels, against which they are read.")
        if not (begun or owed or knocked or (fixings is not None and self._is_daily)):
            return Past()
        units = 1.0 if self.initial_levels is None else self.initial_levels
        numbers = known([units, *(self._each_date(getattr(self, x)) for x in _LEVELS)])
        ensure_concrete("The past is replayed from the levels, so fix them outside jit.", numbers)
        initial, barrier, call, knock_in = (np.asarray(x, float) for x in numbers)
        call = np.where(self._may_call & (self.call == "automatic"), call, np.inf)
        levels = Levels(initial, barrier, call, knock_in, self.memory, self._is_daily)
        return Replay(when, levels, fixings, owed, knocked).past()

    def check(self, assets: int | None = None) -> Valid:
        check_length("initial_levels", self.initial_levels, assets)
        return super().check() & self._check_terms()

    def struck_at(self, spot: ArrayLike) -> "Autocallable":
        """With these initial levels, if it has none."""
        if self.initial_levels is not None:
            return self
        return eqx.tree_at(
            lambda x: x.initial_levels, self, jnp.asarray(known(spot)), is_leaf=_is_none
        )

    def terms(self, model: AbstractModel, dtype: DTypeLike) -> NoteTerms:
        initial = self.struck_at(model.spot).initial_levels
        past, coupons = self.past, self._each_date(self.coupon)
        future = slice(-1 if past.ended else past.passed, None)
        alive = 0 if past.ended else 1

        def later(values: Array | np.ndarray) -> Array:
            return jnp.asarray(self._each_date(values)[future])

        levels = jnp.asarray(xp.broadcast_to(xp.asarray(initial), (model.assets,)))
        nominal = jnp.asarray(xp.multiply(self.nominal, alive))
        coupon = Coupons(later(coupons * alive), later(self.coupon_barrier))
        knock_in = jnp.asarray(self._each_date(self.knock_in)[-1])
        at_maturity = None if self._is_daily else knock_in
        may_call = later(self._may_call)
        call = self.call if self._may_call[future].any() else "none"
        trigger = levels, nominal, may_call, later(self.call_level)

        owed = coupons[past.passed - past.coupons_owed : past.passed].sum()
        start: list[ArrayLike] = [owed, 0.0] if self.memory else []
        if self._is_daily:
            worst = xp.min(xp.divide(*known((model.spot, levels))))  # for today's close
            below = worst < xp.asarray(known(later(self.knock_in)))[0]
            start.append(xp.logical_or(past.knocked_in, below & (not past.closed)))
        update = Partial(
            autocall_terms.update,
            levels,
            self._observations(),
            coupon if self.memory else None,
            later(self.knock_in) if self._is_daily else None,
        )
        return NoteTerms(
            Partial(autocall_terms.redemption, levels, nominal, at_maturity),
            Partial(autocall_terms.automatic_call, *trigger) if call == "automatic" else None,
            Partial(autocall_terms.issuer_call, nominal, may_call) if call == "issuer" else None,
            Partial(autocall_terms.remembered_coupon)
            if self.memory
            else Partial(autocall_terms.plain_coupon, levels, coupon),
            update if start else None,
            jnp.asarray(xp.stack(start).astype(dtype)) if start else None,
            automatic=call == "automatic",
            delays=jnp.asarray(np.array(self.delays)),
            unpaid=jnp.asarray(self.unpaid()),
            initial_levels=levels,
            knock_in=knock_in,
        )

    def unpaid(self) -> Float[Array | np.ndarray, "2 payments"]:
        """The times and the amounts of what is fixed but not yet paid; zeros if nothing is."""
        coupons, fixed = self._each_date(self.coupon), self.past.unpaid
        amounts = [
            coupons[x.first : x.end].sum() + xp.multiply(x.share, self.nominal) for x in fixed
        ]
        return xp.asarray([[x.time for x in fixed], amounts]) if fixed else np.zeros((2, 1))

    def _observations(self) -> Observations:
        dates, seen = np.array(self.exercise_fractions), np.array(self.observation_fractions)
        period = np.searchsorted(dates, seen).astype(np.int32)
        return Observations(jnp.asarray(period), jnp.asarray(dates[period] == seen))


def _is_none(leaf: object) -> bool:
    return leaf is None


def _check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
