"""Greeks by autodiff, for a pricer that is a plain JAX function of the market."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .black_scholes import BlackScholes
from .estimates import Estimate, Greeks
from .heston import Heston


def greeks_of(
    prices: Callable[[Any], Array], market: BlackScholes | Heston, spread: Callable[[Array], Array]
) -> Greeks:
    """`prices` gives the price and then its differences from less accurate ones. `spread` turns
    the slopes of those, on the first axis, into each Greek's error."""

    def bend(direction: Array) -> Array:
        def slope(spot: Array) -> Array:
            moved = lambda s: prices(eqx.tree_at(lambda m: m.spot, market, s))  # noqa: E731
            return jax.jvp(moved, (spot,), (direction,))[1]

        return jax.jvp(slope, (market.spot,), (direction,))[1]

    directions = jnp.eye(market.assets, dtype=market.spot.dtype).reshape(-1, *market.spot.shape)
    gamma = lax.map(bend, directions).T
    first = jax.jacfwd(prices)(market) if market.assets == 1 else _row_by_row(prices, market)
    if isinstance(market, Heston):
        vega, correlation = 2 * jnp.sqrt(market.v0) * first.v0, first.rho
    else:
        vega, correlation = first.volatility, first.correlation
    delta, vega, dividend = (x.reshape(gamma.shape) for x in (first.spot, vega, first.dividend))
    found = (delta, gamma, vega, first.rate, dividend, correlation)
    return Greeks(*(Estimate(x[0], spread(x[1:])) for x in found))


def _row_by_row(function: Any, market: Any) -> Any:
    values, pull_back = jax.vjp(function, market)
    return lax.map(pull_back, jnp.eye(len(values), dtype=values.dtype))[0]
