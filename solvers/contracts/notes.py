"""Contracts that remember their path, pay coupons, and may be ended by either side."""

import abc
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float

from jaxtensor.extend import check_count

from ..checks import Valid, as_maturity, as_real, check_length, require
from ..models.model import AbstractModel
from ..models.parameters import Numbers, check_ranges, must_be, optional_real
from .function_payoff import Traced, traced
from .option import check_fixed, fractions_of

Dates = int | Sequence[float]


class PathState(NamedTuple):
    """What a `Note`'s functions see of one path.

    `date` counts the note's dates from 1; in a `Memory`'s update it counts the observations.
    `factors` are the model's own, such as Heston's variances.
    """

    prices: Float[Array, "assets *paths"]
    memory: Array | None
    factors: Float[Array, "factors *paths"]
    time: Array
    date: Array


Function = Callable[[PathState], Any]  # a user's function gives whatever makes an array


class NoteTerms(eqx.Module):
    """A contract as functions of one path, each a pytree. None stands for no such term.

    Each of the `rights` takes `exercise` on a date of its own, and the last ends the contract. At
    the maturity one takes `redemption`, and any others lapse.

    Attributes:
        automatic: Whether `exercise` is no choice, but ends the note wherever it is finite.
        delays: The years from each date to its payments.
        unpaid: The times and the amounts of payments that are fixed already.
        initial_levels: If given, the terms see the prices only as min(prices / initial_levels).
        knock_in: The value of that below which the redemption may lose, for the features.
    """

    redemption: Function
    exercise: Function | None = None
    call: Function | None = None
    coupon: Function | None = None
    update: Function | None = None
    memory: Array | None = None
    rights: int = eqx.field(default=1, static=True)
    automatic: bool = eqx.field(default=False, static=True)
    delays: Float[Array, " dates"] | None = None
    unpaid: Float[Array, "2 payments"] | None = None
    initial_levels: Float[Array, " assets"] | None = None
    knock_in: Float[Array, ""] | None = None

    def __check_init__(self) -> None:
        if check_count("rights", self.rights, 1) > 1 and self.call is not None:
            raise ValueError("A contract that the issuer may call has one exercise right only.")

    @property
    def may_be_called(self) -> bool:
        """Whether it can end early against the holder's will."""
        return self.automatic or self.call is not None

    def payment_times(self, times: Float[Array, " dates"]) -> Float[Array, " dates"]:
        return times if self.delays is None else times + self.delays

    def unpaid_value(self, discount: Callable[[Array], Array]) -> Array | float:
        if self.unpaid is None:
            return 0.0
        return jnp.sum(jax.vmap(discount)(self.unpaid[0]) * self.unpaid[1])


def on_paths(function: Function, state: PathState) -> Array:
    """A function of one path on a block of them, which lie on the last axis."""
    return jax.vmap(function, (PathState(-1, -1, -1, None, None),), -1)(state)  # type: ignore[arg-type]


@final
class Memory(eqx.Module):
    """A number or a vector that begins as `start`, and becomes `update(state)` at each observation.

    `observations` is a count, spread evenly up to the maturity, or a list of times.
    """

    start: Array
    update: Function
    observations: int | tuple[float, ...] = eqx.field(static=True)

    def __init__(self, start: Numbers, update: Function, observations: Dates) -> None:
        self.start = as_real("start", start, 1)
        self.update = update
        check_fixed("observations", observations)
        plain = np.asarray(observations).tolist()
        self.observations = tuple(map(float, plain)) if isinstance(plain, list) else plain

    @classmethod
    def average(cls, observations: Dates, of: Callable[[Array], Array] = jnp.mean) -> "Memory":
        """The mean so far of the number `of(prices)`, by default the equally weighted basket."""
        return cls(0.0, lambda s: s.memory + (of(s.prices) - s.memory) / s.date, observations)  # type: ignore[operator]

    @classmethod
    def barrier(cls, level: Numbers, observations: Dates, *, above: bool = False) -> "Memory":
        """0, and 1 once some asset is seen at or below `level`; with `above`, at or above it."""
        update = Partial(_touch_above if above else _touch_below, as_real("level", level, 1))
        return cls(0.0, update, observations)


def least(values: Float[Array, "assets *paths"]) -> Array:
    """Spelled out, a short minimum fuses with its neighbours, which a reduction does not."""
    return jnp.min(values, axis=0) if len(values) > 8 else reduce(jnp.minimum, list(values))


def _touch_below(level: Array, state: PathState) -> Array:
    check_length("level", level.squeeze(), len(state.prices))
    return jnp.maximum(state.memory, least(state.prices - level) <= 0)  # type: ignore[arg-type]


def _touch_above(level: Array, state: PathState) -> Array:
    return _touch_below(-level, state._replace(prices=-state.prices))


def _constant(amount: Array, state: PathState) -> Array:
    return amount


class AbstractNote(eqx.Module):
    """What a simulation needs of a contract that is more than an `Option`."""

    maturity: eqx.AbstractVar[Float[Array, ""]]
    exercise_fractions: eqx.AbstractVar[tuple[float, ...]]
    observation_fractions: eqx.AbstractVar[tuple[float, ...]]

    is_american: ClassVar[bool] = False

    @abc.abstractmethod
    def terms(self, model: AbstractModel, dtype: DTypeLike) -> NoteTerms: ...

    @property
    def is_european(self) -> bool:
        """Whether it can end at its maturity only."""
        return len(self.exercise_fractions) == 1

    def check(self, assets: int | None = None) -> Valid:
        """Raise for a known term that is invalid; return whether the traced ones are valid."""
        return require("maturity", self.maturity, "positive", lambda x: x > 0)


def _later_fractions(name: str, dates: Dates, maturity: Array, to_end: bool) -> tuple[float, ...]:
    if isinstance(dates, str):
        raise ValueError(f"{name} must be a count or a list of times, got {dates!r}.")
    require("maturity", maturity, "positive", lambda x: x > 0)
    fractions = fractions_of(name, dates, maturity, to_end=to_end)
    if fractions[0] == 0:
        raise ValueError(f"{name} must be after today.")
    return fractions


@final
class Note(AbstractNote):
    """A contract that pays `redemption` at the maturity, unless it is ended on one of its `dates`.

    Each term is a number or a JAX function from a `PathState` to a number.

    Args:
        dates: A count, spread evenly, or a list of times. The maturity is always the last.
        exercise: What the holder may take before the maturity; minus infinity forbids it.
        call: What the issuer may pay instead; infinity forbids it. The holder may still exercise.
        coupon: Paid on each date up to and including the one on which the note ends.
        memory: What is kept of the path. An observation on a date comes before the date.
        continuous: Has no effect. Jumps are read from the terms themselves.
    """

    redemption: Function
    maturity: Float[Array, ""]
    exercise: Function | None
    call: Function | None
    coupon: Function | None
    memory: Memory | None
    exercise_fractions: tuple[float, ...] = eqx.field(static=True)
    observation_fractions: tuple[float, ...] = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    def __init__(
        self,
        redemption: Function | ArrayLike,
        maturity: ArrayLike,
        dates: Dates = 1,
        *,
        exercise: Function | ArrayLike | None = None,
        call: Function | ArrayLike | None = None,
        coupon: Function | ArrayLike | None = None,
        memory: Memory | None = None,
        continuous: bool = False,
    ) -> None:
        given = {"redemption": redemption, "exercise": exercise, "call": call, "coupon": coupon}
        for name, term in given.items():
            if not callable(term) and (term is not None or name == "redemption"):
                term = Partial(_constant, as_real(name, term))
            setattr(self, name, term)
        if not isinstance(memory, Memory | None):
            raise TypeError(f"memory must be a Memory, got {memory!r}.")
        self.maturity = as_maturity(maturity)
        self.memory, self.continuous = memory, continuous
        self.exercise_fractions = _later_fractions("dates", dates, self.maturity, True)
        self.observation_fractions = (
            _later_fractions("observations", memory.observations, self.maturity, False)
            if memory
            else ()
        )

    def terms(self, model: AbstractModel, dtype: DTypeLike) -> NoteTerms:
        memory = self.memory
        start = memory.start if memory else None
        example = example_state(model.assets, model.factors().size, start, dtype)

        def trace(name: str) -> Traced | None:
            term = getattr(self, name)
            return None if term is None else traced(name, term, example, (), dtype)

        redemption = traced("redemption", self.redemption, example, (), dtype)
        update = memory and traced("update", memory.update, example, memory.start.shape, dtype)
        return NoteTerms(
            redemption, trace("exercise"), trace("call"), trace("coupon"), update, start
        )


def example_state(assets: int, factors: int, memory: Array | None, dtype: DTypeLike) -> PathState:
    """The shapes of one path's state."""
    like = partial(jax.ShapeDtypeStruct, dtype=dtype)
    shapes = like((assets,)), None if memory is None else like(memory.shape), like((factors,))
    return PathState._make([*shapes, like(()), like((), dtype=jnp.int32)])


@final
class ReverseConvertible(AbstractNote):
    """A callable multi-barrier reverse convertible.

    It pays `coupon` on each of its `dates`, and `nominal` at the maturity. But if any asset was
    observed at or below `barrier` and the worst ends below `strike`, it pays
    nominal * worst / strike. If `callable`, the issuer may repay the nominal on any earlier date.
    With `initial_levels`, each asset counts as 100 * price / initial level.
    """

    strike: Float[Array, ""] = eqx.field(metadata=must_be("positive"))
    barrier: Float[Array, ""] = eqx.field(metadata=must_be("zero or positive"))
    coupon: Float[Array, ""] = eqx.field(metadata=must_be("finite"))
    maturity: Float[Array, ""]
    nominal: Float[Array, ""] = eqx.field(metadata=must_be("positive"))
    initial_levels: Float[Array, " assets"] | None = eqx.field(metadata=must_be("positive"))
    callable: bool = eqx.field(static=True)
    exercise_fractions: tuple[float, ...] = eqx.field(static=True)
    observation_fractions: tuple[float, ...] = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)

    def __init__(
        self,
        strike: ArrayLike,
        barrier: ArrayLike,
        coupon: ArrayLike,
        maturity: ArrayLike,
        dates: Dates,
        observations: Dates,
        *,
        nominal: ArrayLike = 100.0,
        initial_levels: Numbers | None = None,
        callable: bool = True,
    ) -> None:
        terms = {"strike": strike, "barrier": barrier, "coupon": coupon, "nominal": nominal}
        for name, value in terms.items():
            setattr(self, name, as_real(name, value))
        self.maturity = as_maturity(maturity)
        self.initial_levels = optional_real("initial_levels", initial_levels, 1)
        self.callable, self.continuous = callable, False
        self.exercise_fractions = _later_fractions("dates", dates, self.maturity, True)
        self.observation_fractions = _later_fractions(
            "observations", observations, self.maturity, False
        )
        self.check()

    def check(self, assets: int | None = None) -> Valid:
        check_length("initial_levels", self.initial_levels, assets)
        return super().check() & check_ranges(self)

    def terms(self, model: AbstractModel, dtype: DTypeLike) -> NoteTerms:
        unit = 1.0 if self.initial_levels is None else self.initial_levels / 100
        return NoteTerms(
            Partial(_conversion_payoff, self.nominal, self.strike * unit),
            call=Partial(_constant, self.nominal) if self.callable else None,
            coupon=Partial(_constant, self.coupon),
            update=Partial(_touch_below, self.barrier * unit),
            memory=jnp.zeros((), dtype),
        )


def _conversion_payoff(nominal: Array, strikes: Array, state: PathState) -> Array:
    return nominal * (1 - state.memory * jnp.maximum(1 - least(state.prices / strikes), 0))  # type: ignore[operator]
