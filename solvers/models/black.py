"""Black's formula and its inverse.

Prices here are undiscounted and divided by sqrt(forward * strike). `moneyness` is
log(forward / strike) for a call and its negative for a put. `deviation` is volatility * sqrt(T).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

Kinds = str | Sequence[str] | np.ndarray

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def intrinsic(moneyness: Array) -> Array:
    return jnp.maximum(2 * jnp.sinh(moneyness / 2), 0)


def black(moneyness: Array, deviation: Array) -> Array:
    safe = jnp.where(deviation > 0, deviation, 1)
    centre, root = moneyness / safe, jnp.exp(moneyness / 2)
    value = root * ndtr(centre + safe / 2) - ndtr(centre - safe / 2) / root
    return jnp.where(deviation > 0, value, intrinsic(moneyness))


def vega(moneyness: Array, deviation: Array) -> Array:
    """The derivative of `black` in the deviation."""
    return jnp.exp(-((moneyness / deviation) ** 2) / 2 - deviation**2 / 8) / _ROOT_TWO_PI


@jax.custom_jvp
def implied_deviation(moneyness: Array, value: Array) -> Array:
    """The inverse of `black`, for a value strictly between its limits."""
    away = -jnp.abs(moneyness)
    time_value = value - intrinsic(moneyness)
    target = jnp.log(time_value)

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        deviation, _, count = state
        centre = away / deviation
        first, second = log_ndtr(jnp.stack([centre + deviation / 2, centre - deviation / 2]))
        found = away / 2 + first + jnp.log(-jnp.expm1(second - first - away))
        derivative = jnp.exp(-(centre**2) / 2 - deviation**2 / 8 - found) / _ROOT_TWO_PI
        change = (target - found) / derivative
        return deviation + change, jnp.max(change / deviation), count + 1

    # The log price is concave, so Newton's steps rise to the root from these lower bounds.
    start = jnp.maximum(_ROOT_TWO_PI * time_value, -away / jnp.sqrt(-2 * target))
    enough = jnp.finfo(start.dtype).eps ** 0.6
    state = (start, jnp.ones((), start.dtype), 0)
    return lax.while_loop(lambda s: (s[1] > enough) & (s[2] < 100), step, state)[0]


@implied_deviation.defjvp
def _implied_deviation_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    deviation = implied_deviation(*primals)
    _, shift = jax.jvp(lambda m: black(m, deviation), primals[:1], tangents[:1])
    return deviation, (tangents[1] - shift) / vega(primals[0], deviation)


def signs(kind: Kinds) -> np.ndarray:
    """1 for each "call" and -1 for each "put"."""
    kind = np.asarray(kind)
    if (wrong := kind[~np.isin(kind, ["call", "put"])]).size:
        raise ValueError(f'kind must be "call" or "put", got {wrong.tolist()[0]!r}.')
    return np.where(kind == "call", 1, -1).astype(np.int8)


def normalised(
    spot: Array, strike: Array, maturity: Array, rate: Array, dividend: Array
) -> tuple[Array, Array]:
    """log(forward / strike), and the money that a price of 1 stands for."""
    log_forward = jnp.log(spot / strike) + (rate - dividend) * maturity
    return log_forward, strike * jnp.exp(log_forward / 2 - rate * maturity)


@jax.jit
def implied(
    sign: Array, price: Array, spot: Array, strike: Array, maturity: Array, *rates: Array
) -> tuple[Array, Array]:
    """The volatility, which is 0 for a price outside its limits, and whether it is within them."""
    log_forward, unit = normalised(spot, strike, maturity, *rates)
    moneyness, value = jnp.broadcast_arrays(sign * log_forward, price / unit)
    least, most = intrinsic(moneyness), jnp.exp(moneyness / 2)
    roundoff = 8 * jnp.finfo(value.dtype).eps * most * (moneyness > 0)
    inside = (value > least + roundoff) & (value < most)
    deviation = implied_deviation(jnp.where(inside, moneyness, 0), jnp.where(inside, value, 0.5))
    valid = (value >= least - roundoff) & (value < most) & (maturity > 0)
    return inside * deviation / jnp.sqrt(maturity), valid
