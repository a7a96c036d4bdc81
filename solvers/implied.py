"""Implied volatility, of European prices and of American ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from jaxtensor.runtime import error_if, known, refusing_derivatives, xp

from .checks import require
from .models.black import Kinds, implied, signs

_DEVIATIONS = (1e-4, 5.0)  # the range of an American's search, in volatility * sqrt(maturity)
_MOST_STEPS = 60


def implied_volatility(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike = 0.0,
    kind: Kinds = "call",
    *,
    american: bool = False,
) -> Array:
    """The Black-Scholes volatility of prices. Arguments broadcast, and so does `kind`.

    It has derivatives of any order, except at the intrinsic value. A price outside its
    no-arbitrage limits is an error.

    For `american` prices it inverts `FiniteDifference()`, and has first derivatives. A price at
    the intrinsic value is then an error too, since a whole range of volatilities gives it.
    """
    terms = [jnp.asarray(x) for x in (price, spot, strike, maturity, rate, dividend)]
    for name, term in zip(("spot", "strike", "maturity"), terms[1:], strict=False):
        require(name, known(term), "positive", lambda x: x > 0)
    if american:
        volatility, valid = _of_americans(signs(kind), *terms)
        wanted = "above the option's value without volatility, and below the most that it can pay"
    else:
        volatility, valid = implied(signs(kind), *terms)
        wanted = "from the discounted intrinsic value to below the most that the option can pay"
        message = "At its intrinsic value, a price's volatility has no finite derivative."
        volatility = refusing_derivatives(message, volatility, when=jnp.any(known(volatility) == 0))
    price, valid = known((terms[0], valid))
    require("price", xp.broadcast_to(price, valid.shape), wanted, lambda _: valid)
    return error_if(volatility, ~valid, f"price must be {wanted}.")


@jax.jit
def _of_americans(sign: Array, *terms: Array) -> tuple[Array, Array]:
    terms = refusing_derivatives("An American's implied volatility has one derivative.", terms, 1)
    sign, *rows = jnp.broadcast_arrays(sign, *(x.astype(float) for x in terms))
    found = lax.map(lambda x: _of_put(*x), [x.ravel() for x in _as_put(sign, *rows)], batch_size=64)
    return found[0].reshape(sign.shape), found[1].reshape(sign.shape)


def _as_put(
    sign: Array, price: Array, spot: Array, strike: Array, maturity: Array, *rates: Array
) -> list[Array]:
    """A call is the put with the spot and the strike swapped, and the rate and the dividend."""
    own, swapped = jnp.stack([spot, strike, *rates]), jnp.stack([strike, spot, *rates[::-1]])
    spot, strike, rate, dividend = jnp.where(sign < 0, own, swapped)
    return [price, spot, strike, maturity, rate, dividend]


def _of_put(
    price: Array, spot: Array, strike: Array, maturity: Array, *rates: Array
) -> tuple[Array, Array]:
    from .contracts.option import Option
    from .contracts.payoffs import Put
    from .models.black_scholes import BlackScholes
    from .pde.finite_difference import FiniteDifference

    def miss(volatility: Array, terms: tuple[Array, ...]) -> Array:
        price, spot, strike, maturity, rate, dividend = terms
        market, option = (
            BlackScholes(spot, volatility, rate, dividend),
            Option(Put(strike), maturity, "american"),
        )
        return FiniteDifference().estimate(market, option, jax.random.key(0))[0] - price

    terms = (price, spot, strike, maturity, *rates)
    fixed, eps = known(terms), jnp.finfo(price.dtype).eps
    bounds = np.array(_DEVIATIONS, price.dtype) / jnp.sqrt(fixed[3])
    european, exists = implied(np.int8(-1), *fixed)
    start = jnp.clip(jnp.where(exists & (european > 0), european, bounds[1] / 4), *bounds)
    tolerance = eps**0.6 * fixed[0]
    volatility, residual, vega = _newton(lambda x: miss(x, fixed), start, bounds, tolerance)
    is_found = (jnp.abs(residual) <= 30 * tolerance) & (miss(bounds[0], fixed) < -tolerance)
    change = miss(volatility, terms)
    return volatility - (change - known(change)) / jnp.where(is_found, vega, 1), is_found


def _newton(
    miss: Callable[[Array], Array], start: Array, bounds: Array, tolerance: Array
) -> tuple[Array, ...]:
    """The root of a rising function, its value there and its slope. A step that would leave the
    bracket halves it."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, _, point, low, high, count = state
        value, slope = jax.jvp(miss, (point,), (jnp.ones_like(point),))
        low, high = jnp.where(value < 0, point, low), jnp.where(value < 0, high, point)
        later = point - value / slope
        later = jnp.where((later > low) & (later < high), later, jnp.sqrt(low * high))
        return point, value, slope, later, low, high, count + 1

    state = (start, jnp.inf * start, start, start, *bounds, jnp.int32(0))
    return lax.while_loop(
        lambda x: (jnp.abs(x[1]) > tolerance) & (x[-1] < _MOST_STEPS), step, state
    )[:3]
