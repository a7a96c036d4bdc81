"""Contracts on a credit pool."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.extend import check_count
from jaxtensor.runtime import ensure, known

from ..checks import Valid, as_real, require
from ..models.factor import Coefficient, number_or_function
from ..models.parameters import Numbers, check_ranges, must_be
from ..models.pool import CreditPool
from .day_counts import Date, DateLike
from .schedules import Conventions, Maturities, Schedule, is_listed, years_of

Scale = Callable[[Array, Array], ArrayLike]


class AbstractTranched(eqx.Module):
    """Slices, from `attach` to `detach`, of a level that each default raises by its jump."""

    attach: eqx.AbstractVar[Float[Array, " tranches"]]
    detach: eqx.AbstractVar[Float[Array, " tranches"]]
    maturity: eqx.AbstractVar[float]

    @abc.abstractmethod
    def jumps(self, pool: CreditPool) -> Float[Array, " names"]: ...

    def written_off(self, level: ArrayLike) -> Float[Array, "*levels tranches"]:
        """The fraction of each tranche that is lost."""
        return jnp.clip(
            (jnp.asarray(level)[..., None] - self.attach) / (self.detach - self.attach), 0, 1
        )

    def check(self, pool: CreditPool) -> Valid:
        """Raise for known terms that are invalid; return whether the traced ones are valid."""
        return _ordered(self.attach, self.detach)

    def later(self, years: float) -> Self:
        # Its dates after these years, which end before the first.
        later = copy.copy(self)
        vars(later)["maturity"] = self.maturity - years  # `tree_at` reaches no static field
        return later


class WriteDown(NamedTuple):
    """Each default raises a level by its jump. That takes a tranche's notional away evenly, as the
    level goes from `attach` to `detach`."""

    attach: Float[Array, " tranches"]
    detach: Float[Array, " tranches"]
    jumps: Float[Array, " names"]


@dataclasses.dataclass(frozen=True)
class SwapTerms:
    """`ends` are the distinct maturities in order, each with a schedule. `rows` picks each
    tranche's, or that of them all."""

    conventions: Conventions
    ends: tuple[float | Date, ...]
    schedules: tuple[Schedule, ...] = dataclasses.field(repr=False)
    rows: tuple[int, ...]
    amortise: bool = False

    @classmethod
    def of(cls, conventions: Conventions, maturity: Maturities, amortise: bool = False) -> Self:
        if not isinstance(amortise, bool | np.bool_):
            raise TypeError(f"amortise must be True or False, got {amortise!r}.")
        each = conventions.ends(maturity)
        ends = tuple(sorted(set(each)))
        schedules = tuple(map(conventions.schedule, ends))
        return cls(conventions, ends, schedules, tuple(map(ends.index, each)), bool(amortise))


class AbstractSwap(AbstractTranched):
    """Protection, paid at each default, for a premium on what is left, with its accrual.

    `maturity` is the longest, in years.
    """

    payments_per_year: eqx.AbstractVar[int]
    running: eqx.AbstractVar[Float[Array, "*tranches"]]

    def __check_init__(self) -> None:
        require("running", self.running, "zero or positive", lambda x: x >= 0)
        count = len(self.attach)
        if self.running.shape not in ((), (count,)):
            raise ValueError(f"running must be one number or {count}, got {len(self.running)}.")
        if len(self.terms.rows) not in (1, count):
            raise ValueError(f"There must be one maturity or {count}, got {len(self.terms.rows)}.")

    def severity(self, pool: CreditPool) -> ArrayLike:
        """What protection pays for each unit that is written off."""
        return 1.0

    def write_downs(self, pool: CreditPool) -> tuple[WriteDown, ...]:
        # That by losses, and with `amortise` that by recoveries, from the top. Losses and
        # recoveries never overlap, so what is outstanding is 1 less the sum of the two.
        losses = WriteDown(self.attach, self.detach, self.jumps(pool))
        if not self.terms.amortise:
            return (losses,)
        return losses, WriteDown(1 - self.detach, 1 - self.attach, pool.recoveries)

    @property
    def terms(self) -> SwapTerms:
        return getattr(self, "_terms", None) or SwapTerms.of(
            Conventions.of(self.payments_per_year, None, None), self.maturity
        )

    @property
    def rows(self) -> np.ndarray:
        # The place of each tranche's maturity among the distinct ones.
        return np.resize(self.terms.rows, len(self.attach))

    @property
    def schedules(self) -> tuple[Schedule, ...]:
        # One for each tranche.
        return tuple(map(self.terms.schedules.__getitem__, self.rows))

    @property
    def dates(self) -> np.ndarray:
        return np.unique(np.concatenate([x.dates for x in self.terms.schedules]))

    def later(self, years: float) -> Self:
        # A dated contract keeps accruing. Any other starts afresh, with a shorter first period.
        later, terms = super().later(years), self.terms
        if "_terms" in vars(self):
            schedules = tuple(
                schedule.later(years)
                if isinstance(end, Date)
                else terms.conventions.schedule(end - years)
                for end, schedule in zip(terms.ends, terms.schedules, strict=True)
            )
            vars(later)["_terms"] = dataclasses.replace(terms, schedules=schedules)
        return later

    def _set_terms(self, terms: SwapTerms) -> None:
        self.maturity = terms.schedules[-1].maturity
        self.payments_per_year = terms.conventions.payments_per_year
        if "_terms" in self.__dataclass_fields__:
            self._terms = terms


def _has_terms(arguments: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether a swap's arguments say more than the released fields hold."""
    maturity = arguments[1] if len(arguments) > 1 else options.get("maturity")
    given = (options.get(name) is not None for name in ("trade_date", "day_count"))
    return any(given) or bool(options.get("amortise")) or is_listed(maturity)


class Tranches(AbstractSwap):
    """Synthetic CDO tranches. `points` are fractions of the pool, or (attach, detach) pairs.

    Args:
        maturity: Years; or with a `trade_date`, a date or a standard tenor. One, or one for each
            tranche.
        running: The yearly premium that goes with the upfront payment; 0.05 is 500 bp.
        trade_date: Puts the premiums on IMM dates, with a full first coupon.
        day_count: As for `year_fraction`. With a `trade_date`, the default is "act/360".
        amortise: Whether recoveries reduce the notional from the top. By default they do with a
            `trade_date`.
    """

    attach: Float[Array, " tranches"]
    detach: Float[Array, " tranches"]
    running: Float[Array, "*tranches"]
    maturity: float = eqx.field(static=True)
    payments_per_year: int = eqx.field(static=True)

    def __new__(cls, *arguments: Any, **options: Any) -> "Tranches":
        return super().__new__(_Tranches if _has_terms(arguments, options) else cls)

    def __init__(
        self,
        points: Numbers,
        maturity: Maturities,
        payments_per_year: int = 4,
        *,
        running: ArrayLike | Sequence[float] = 0.0,
        trade_date: DateLike | None = None,
        day_count: str | None = None,
        amortise: bool | None = None,
    ) -> None:
        self.attach, self.detach = _ends(points)
        conventions = Conventions.of(payments_per_year, trade_date, day_count)
        amortise = trade_date is not None if amortise is None else amortise
        self._set_terms(SwapTerms.of(conventions, maturity, amortise))
        self.running = as_real("running", running, 1)

    def jumps(self, pool: CreditPool) -> Float[Array, " names"]:
        return pool.losses


class NthToDefault(AbstractSwap):
    """Swaps that pay one name's loss at the `n`-th default, for each `n` that is given.

    The other arguments are as for `Tranches`.
    """

    running: Float[Array, "*tranches"]
    n: tuple[int, ...] = eqx.field(static=True)
    maturity: float = eqx.field(static=True)
    payments_per_year: int = eqx.field(static=True)

    def __new__(cls, *arguments: Any, **options: Any) -> "NthToDefault":
        return super().__new__(_NthToDefault if _has_terms(arguments, options) else cls)

    def __init__(
        self,
        n: int | Sequence[int],
        maturity: Maturities,
        payments_per_year: int = 4,
        *,
        running: ArrayLike | Sequence[float] = 0.0,
        trade_date: DateLike | None = None,
        day_count: str | None = None,
    ) -> None:
        self.n = tuple(check_count("n", each, 1) for each in np.ravel(n).tolist() or [n])
        conventions = Conventions.of(payments_per_year, trade_date, day_count)
        self._set_terms(SwapTerms.of(conventions, maturity))
        self.running = as_real("running", running, 1)

    @property  # type: ignore[misc]
    def attach(self) -> Float[Array, " tranches"]:  # type: ignore[override]
        return self.detach - 1

    @property  # type: ignore[misc]
    def detach(self) -> Float[Array, " tranches"]:  # type: ignore[override]
        return jnp.asarray(self.n, float)

    def jumps(self, pool: CreditPool) -> Float[Array, " names"]:
        return jnp.ones(pool.names)

    def severity(self, pool: CreditPool) -> ArrayLike:
        return pool.losses.sum()

    def check(self, pool: CreditPool) -> Valid:
        if max(self.n) > pool.names:
            raise ValueError(f"n is {max(self.n)}, but there are only {pool.names} names.")
        losses = known(pool.losses)
        equal = losses.max() - losses.min() <= 1e-6 * losses.max()
        return ensure(equal, "An nth-to-default needs the same loss for every name.")


@final
class _Tranches(Tranches):
    """A field of `Tranches` itself would rename the journals of a surrogate's samples."""

    _terms: SwapTerms = eqx.field(static=True)
    __init__ = Tranches.__init__


@final
class _NthToDefault(NthToDefault):
    _terms: SwapTerms = eqx.field(static=True)
    __init__ = NthToDefault.__init__


@final
class CashCDO(AbstractTranched):
    """The cash flows of the pool, shared among tranches as by Kiesel, Rupp and Urban.

    Each live name pays `coupon` a year, continuously, and `final` at maturity, for each unit of
    its notional. A tranche gets the share that it still has of the live notional. A default
    removes the name's whole notional, and its recovery goes to the tranches that it hits. Each
    `*_scale` is a function of the time and the factor's variables, and multiplies that payment.
    """

    attach: Float[Array, " tranches"]
    detach: Float[Array, " tranches"]
    coupon: Float[Array, "*#names"] = eqx.field(metadata=must_be("finite"))
    final: Float[Array, "*#names"] = eqx.field(metadata=must_be("finite"))
    coupon_scale: Coefficient
    recovery_scale: Coefficient
    final_scale: Coefficient
    maturity: float = eqx.field(static=True)

    def __init__(
        self,
        points: Numbers,
        maturity: float,
        *,
        coupon: ArrayLike | Sequence[float],
        final: ArrayLike | Sequence[float] = 1.0,
        coupon_scale: Scale | float = 1.0,
        recovery_scale: Scale | float = 1.0,
        final_scale: Scale | float = 1.0,
    ) -> None:
        self.attach, self.detach = _ends(points)
        self.maturity = years_of(maturity)
        self.coupon, self.final = as_real("coupon", coupon, 1), as_real("final", final, 1)
        self.coupon_scale = number_or_function("coupon_scale", coupon_scale)
        self.recovery_scale = number_or_function("recovery_scale", recovery_scale)
        self.final_scale = number_or_function("final_scale", final_scale)

    def jumps(self, pool: CreditPool) -> Float[Array, " names"]:
        notional = jnp.broadcast_to(pool.notional, pool.names)
        return notional / notional.sum()

    def check(self, pool: CreditPool) -> Valid:
        for name, payment in [("coupon", self.coupon), ("final", self.final)]:
            if payment.shape not in ((), (pool.names,)):
                raise ValueError(f"{name} has {len(payment)} entries, for {pool.names} names.")
        return super().check(pool) & check_ranges(self)


def _ends(points: Numbers) -> tuple[Array, Array]:
    array = as_real("points", points, 2)
    if array.ndim == 0 or array.shape[-1] < 2 or array.shape[1:] not in ((), (2,)):
        raise ValueError("points must be two or more numbers, or (attach, detach) pairs.")
    require("points", known(array), "a fraction from 0 to 1", lambda x: (x >= 0) & (x <= 1))
    attach, detach = (array[:-1], array[1:]) if array.ndim == 1 else array.T
    _ordered(known(attach), known(detach))
    return attach, detach


def _ordered(attach: Array, detach: Array) -> Valid:
    def message() -> str:
        k = int(np.argmin(attach < detach))
        return f"points must increase, but {detach[k]:g} follows {attach[k]:g}."

    return ensure(attach < detach, message).all()
