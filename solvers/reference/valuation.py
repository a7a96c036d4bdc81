"""A reference pricer's `Solution` and Greeks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxtensor import RESULTS, Solution
from jaxtensor.tracing import is_concrete, known

from ..market.estimates import Greeks
from ..market.heston import Heston
from ..market.option import Option
from ..market.quotes import Quotes
from ..market.slopes import greeks_of
from . import chains
from .method import AbstractReference, Market

_LEAST_PRICE = 1e-3  # of the spot; rtol for a cheaper option is relative to this


class Accuracy(NamedTuple):
    """The `stats` of a reference pricer: its estimated error, and the price less and plus that."""

    error: Array
    interval: Float[Array, "*batch 2"]


def solution_of(
    value: Array, error: Array, valid: Any, result: RESULTS = RESULTS.successful
) -> Solution:
    finite = jnp.all(jnp.isfinite(value + error))
    result = RESULTS.where(finite, result, RESULTS.not_finite)
    result = RESULTS.where(jnp.asarray(valid), result, RESULTS.invalid_input)
    value, error = jnp.where(valid, value, jnp.nan), lax.stop_gradient(error)
    interval = jnp.stack([jnp.maximum(value - error, 0), value + error], axis=-1)
    return Solution(value, result, Accuracy(error, interval))


def value(
    market: Market, option: Option, method: AbstractReference, key: PRNGKeyArray
) -> tuple[Solution, AbstractReference]:
    """The price, and the method as refined for its `rtol`. Under `jit` it is not refined."""
    valid = known(market).check() & known(option).check(market.assets)
    while True:
        solution = _value(market, option, method, key, jnp.asarray(valid))
        if method.rtol is None:
            return solution, method
        result = known(solution.result)
        short = (result == RESULTS.step_limit) | (result == RESULTS.rare_event)
        if not (is_concrete(short) and short) or (finer := method.refined()) is None:
            return solution, method
        method = finer


@jax.jit
def _value(
    market: Market, option: Option, method: AbstractReference, key: PRNGKeyArray, valid: Array
) -> Solution:
    price, differences, result = method._assessed(market, option, key)
    size = jnp.mean(option.payoff.levels(market.spot))  # type: ignore[attr-defined]
    roundoff = 16 * jnp.finfo(price.dtype).eps * (size + price)
    error = method.error(lax.stop_gradient(differences)) + roundoff
    if method.rtol is not None:
        missed = error > method.rtol * jnp.maximum(price, _LEAST_PRICE * size)
        result = RESULTS.where(missed & (result == RESULTS.successful), RESULTS.step_limit, result)
    return solution_of(price, error, valid, result)


def value_quotes(market: Any, quotes: Quotes, method: Any) -> Solution:
    method = chains.checked_method(market, quotes, method)
    valid = known(market).check() & known(quotes).check()
    return _value_quotes(market, quotes, method, jnp.asarray(valid))


@jax.jit
def _value_quotes(market: Heston, quotes: Quotes, method: chains.Method, valid: Array) -> Solution:
    return solution_of(*chains.prices(market, quotes, method), valid)


@jax.jit
def greeks(market: Market, option: Option, method: AbstractReference, key: PRNGKeyArray) -> Greeks:
    """Each Greek's error comes from the same differences as the price's."""

    def prices(market: Market) -> Array:
        price, differences, _ = method._assessed(market, option, key)
        return jnp.append(price, differences)

    return greeks_of(prices, market, method.spread)
