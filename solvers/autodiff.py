"""Greeks by autodiff, for a pricer that is a plain JAX function of the market and the maturity."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum

from .estimates import Estimate, Greeks, SecondOrder
from .models.black_scholes import BlackScholes
from .models.heston import PARAMETERS, Heston

Market = TypeVar("Market", bound=BlackScholes | Heston)
Prices = Callable[[Market, Array], Array]


def greeks_of(
    prices: Prices[Market],
    market: Market,
    maturity: Array,
    spread: Callable[[Array], Array],
    second: SecondOrder,
    has_dates: bool = False,
) -> Greeks:
    """`prices` gives the price and then its differences from less accurate ones. `spread` turns
    the derivatives of those, on the first axis, into each Greek's error.

    Theta is minus the derivative in the maturity. But that would stretch a contract that
    `has_dates`, so there it comes from the PDE.
    """
    first: Any
    first, by_maturity = _jacobian(prices, market, maturity)
    count, is_heston = market.assets, isinstance(market, Heston)
    own, others = np.arange(count), np.arange(count) + count
    pairs = np.eye(2 * count, dtype=bool) & (np.arange(2 * count) < count)
    pairs[:count, :count] |= second.cross_gamma or has_dates
    pairs[own, others] = pairs[others, others] = second.vanna_volga or (has_dates and is_heston)
    hessian = _hessian(lambda x: prices(x, maturity), market, np.triu(pairs))
    gamma, vanna, volga = hessian[:, own, own], hessian[:, own, others], hessian[:, others, others]
    theta = _by_pde(prices(market, maturity), first, hessian, market) if has_dates else -by_maturity
    if isinstance(market, Heston):
        slope, model = 2 * jnp.sqrt(market.v0), {x: getattr(first, x) for x in PARAMETERS}
        vega, correlation = slope * first.v0, first.rho
        vanna, volga = slope * vanna, slope**2 * volga + 2 * first.v0[:, None]
    else:
        vega, correlation, model = first.volatility, first.correlation, {}
    delta, vega, dividend = (x.reshape(gamma.shape) for x in (first.spot, vega, first.dividend))
    found = Greeks(
        *(delta, gamma, vega, first.rate, dividend, correlation),
        theta=jnp.where(maturity > 0, theta, 0),
        model=model,
        cross_gamma=hessian[:, :count, :count] if second.cross_gamma else None,
        vanna=vanna if second.vanna_volga else None,
        volga=volga if second.vanna_volga else None,
    )
    return jax.tree.map(lambda x: Estimate(x[0], spread(x[1:])), found)


def absolute_sum(differences: Array) -> Array:
    """The `spread` of errors from separate sources, which may add up."""
    return jnp.abs(differences).sum(axis=0)


def with_differenced_volga(
    found: Greeks,
    prices: Prices[BlackScholes],
    market: BlackScholes,
    maturity: Array,
    spread: Callable[[Array], Array],
    steps: Float[Array, " assets"],
) -> Greeks:
    """Vanna and volga as differences in each volatility, of two widths, for a pricer whose kinks
    would escape a second derivative."""

    def with_delta(move: tuple[Array, Array]) -> tuple[Array, Array]:
        unit, multiple = move

        def at(spot: Array) -> Array:
            fields = [spot, market.volatility + multiple * steps * unit]
            return prices(eqx.tree_at(lambda m: [m.spot, m.volatility], market, fields), maturity)

        return jax.jvp(at, (market.spot,), (unit,))

    count, multiples = market.assets, np.array([1, 2, -1, -2, 0], steps.dtype)
    moves = np.tile(np.eye(count, dtype=steps.dtype), (5, 1)), np.repeat(multiples, count)
    values, deltas = (x.reshape(5, count, -1).mT for x in lax.map(with_delta, moves))
    widths = steps * multiples[:2, None, None]

    def estimate(rows: Array) -> Estimate:
        near, far = rows
        return Estimate(near[0], spread(near[1:]) + jnp.abs(far[0] - near[0]) / 2)

    return found._replace(
        vanna=estimate((deltas[:2] - deltas[2:4]) / (2 * widths)),
        volga=estimate((values[:2] + values[2:4] - 2 * values[4]) / widths**2),
    )


def _jacobian(prices: Prices[Market], market: Market, maturity: Array) -> tuple[Market, Array]:
    if market.assets == 1:
        return jax.jacfwd(prices, (0, 1))(market, maturity)
    values, pull_back = jax.vjp(prices, market, maturity)
    return lax.map(pull_back, jnp.eye(len(values), dtype=values.dtype))


def _hessian(
    prices: Callable[[Market], Array], market: Market, pairs: np.ndarray
) -> Float[Array, "rows variables variables"]:
    """In the spots and then the volatilities or the variance. Only these `pairs` are filled in."""
    names = ["spot", "v0" if isinstance(market, Heston) else "volatility"]
    names = names if pairs[:, market.assets :].any() else names[:1]
    point = jnp.concatenate([getattr(market, name).ravel() for name in names])

    def moved(x: Array) -> Array:
        fields = list(x.reshape(len(names), *market.spot.shape))
        return prices(eqx.tree_at(lambda m: [getattr(m, name) for name in names], market, fields))

    def entry(pair: Array) -> Array:
        inner, outer = jax.nn.one_hot(pair, len(point), dtype=point.dtype)
        return jax.jvp(lambda x: jax.jvp(moved, (x,), (inner,))[1], (point,), (outer,))[1]

    i, j = np.nonzero(pairs)
    entries = lax.map(entry, np.column_stack([i, j])).T
    zeros = jnp.zeros((len(entries), *pairs.shape), entries.dtype)
    return zeros.at[:, i, j].set(entries).at[:, j, i].set(entries)


def _by_pde(values: Array, first: Any, hessian: Array, market: BlackScholes | Heston) -> Array:
    """Theta where the option is held."""
    spot, count = market.spot.ravel(), market.assets
    carry = ((market.rate - market.dividend) * spot * first.spot.reshape(-1, count)).sum(axis=1)
    if isinstance(market, Heston):
        carry += market.kappa * (market.theta - market.v0) * first.v0
        sizes, correlation = jnp.sqrt(market.v0) * jnp.append(spot, market.sigma), market.rho
    else:
        sizes, correlation = market.volatility * spot, market.correlation
    count = len(sizes)
    covariance = jnp.where(np.eye(count, dtype=bool), 1, correlation) * jnp.outer(sizes, sizes)
    diffusion = einsum("rij,ij->r", hessian[:, :count, :count], covariance) / 2
    return market.rate * values - carry - diffusion
