"""Term structures, and dividends on dates."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import matmul
from jaxtensor.runtime import ensure_concrete, xp

from ..checks import Valid, as_real, require
from .parameters import Numbers, check_ranges, must_be

SAME_TIME = 1e-5  # years; closer times are one, since float32 cannot tell them apart
JUST_BEFORE = 4e-6  # a step that must not see an event ends sooner by this share of its time


@final
class Curve(eqx.Module):
    """Zero rates, dividend yields or implied volatilities, from today to each of `times`.

    `values` has a number for each time, or a row with one for each asset. Forward rates and
    forward variances are constant between the times, and nothing is assumed beyond the last.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: Float[Array, " times"] | Float[Array, "times assets"]

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times = increasing_times("times", times)
        self.values = _rows("values", values, len(self.times))


Term = Array | Curve


@final
class Dividends(eqx.Module):
    """At each of `times`, prices drop by a `fraction` of themselves, and then by `cash`.

    Each is a number, one for each time, or for each time a row with one for each asset. Exercise
    at such a time sees the price after the drop, and any sooner the price before it. Cash never
    takes a price below zero.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    fraction: Array | None = eqx.field(metadata=must_be("at least 0 and below 1"))
    cash: Array | None = eqx.field(metadata=must_be("zero or positive"))

    def __init__(
        self, times: Numbers, *, fraction: Numbers | None = None, cash: Numbers | None = None
    ) -> None:
        if fraction is None and cash is None:
            raise ValueError("Dividends need a fraction or cash.")
        self.times = increasing_times("times", times)
        count = len(self.times)
        self.fraction = None if fraction is None else _rows("fraction", fraction, count)
        self.cash = None if cash is None else _rows("cash", cash, count)

    def check(self, assets: int) -> Valid:
        _check_columns("fraction", self.fraction, assets)
        _check_columns("cash", self.cash, assets)
        return check_ranges(self)

    def paid(self, spot: Array, returns: Array, start: Array, end: Array) -> Array:
        """The returns after any dividend of a step, which must end on it."""
        times = jnp.asarray(self.times, returns.dtype) * (1 - JUST_BEFORE / 4)
        due = ((start < times) & (times <= end)).astype(returns.dtype)
        if self.fraction is not None:
            returns += jnp.reshape(matmul(due, jnp.log1p(-self.fraction)), (-1, 1))
        if self.cash is None:
            return returns
        drop = (matmul(due, self.cash) / spot)[:, None]
        return jnp.where(due.any(), jnp.log(jnp.maximum(jnp.exp(returns) - drop, 1e-8)), returns)


def accumulated(term: Term, start: Array | float, end: Array | float, power: int = 1) -> Array:
    """The integral of a forward rate over a time, or with `power` 2 of a forward variance."""
    if not isinstance(term, Curve):
        return term**power * (end - start)
    knots = jnp.asarray((0, *term.times), term.values.dtype)
    totals = (knots[1:] * (term.values**power).T).T
    forwards = jnp.diff(totals, axis=0, prepend=0 * totals[:1]).T / jnp.diff(knots)
    return matmul(forwards, time_spent(knots, start, end))


def time_spent(knots: Array, start: Array | float, end: Array | float) -> Array:
    """How much of the time from `start` to `end` lies between each two knots, on the last axis."""
    first, last, piece = knots[..., :-1], knots[..., 1:], np.arange(knots.shape[-1] - 1)

    def clipped(time: Array | float) -> Array:
        # Unlike a clip, this keeps the whole derivative in the time today and at the last knot.
        late, begun = (time > last) & (piece < piece[-1]), (time > first) | (piece == 0)
        return jnp.where(late, last, jnp.where(begun, time, first))

    return clipped(end) - clipped(start)


def check_term(name: str, term: Term, assets: int | None, *, volatility: bool = False) -> Valid:
    """`assets` is None for a rate, which they all share."""
    values = term.values if isinstance(term, Curve) else term
    if isinstance(term, Curve):
        if assets is None and values.ndim > 1:
            raise ValueError(f"{name} must have one value for each time.")
        _check_columns(name, values, assets or 1)
    if not volatility:
        return require(name, values, "finite")
    valid = require(name, values, "zero or positive", lambda x: x >= 0)
    if not isinstance(term, Curve):
        return valid
    totals = (np.array(term.times) * (xp.asarray(values) ** 2).T).T
    rising = xp.diff(totals, axis=0, prepend=0 * totals[:1]) >= -1e-6 * totals
    wanted = "high enough that volatility^2 * time does not fall"
    return valid & require(name, values, wanted, lambda _: rising)


def check_reach(maturity: float, **terms: Term) -> None:
    for name, term in terms.items():
        if isinstance(term, Curve) and term.times[-1] < maturity - SAME_TIME:
            raise ValueError(
                f"The curve of {name} ends at {term.times[-1]:g}, before the maturity, "
                f"{maturity:g}. Add a later time to it."
            )


def increasing_times(name: str, times: Numbers) -> tuple[float, ...]:
    ensure_concrete(f"{name} must be fixed numbers, outside jit and grad.", times)
    as_real(name, times, 1)  # for its errors alone: it may round to float32
    array = np.atleast_1d(np.asarray(times, dtype=float))
    wanted = "after the time before it, and after today"
    require(name, array, wanted, lambda t: np.diff(t, prepend=0) > 2 * SAME_TIME)
    return tuple(array.tolist())


def _rows(name: str, values: Numbers, count: int) -> Array:
    array = as_real(name, values, 2)
    if array.ndim and len(array) != count:
        raise ValueError(f"{name} has {len(array)} entries or rows, but there are {count} times.")
    return array if array.ndim else jnp.full(count, array)


def _check_columns(name: str, rows: Array | None, assets: int) -> None:
    if rows is not None and rows.ndim == 2 and rows.shape[1] != assets:
        raise ValueError(f"{name} has rows of {rows.shape[1]}, but there are {assets} assets.")
