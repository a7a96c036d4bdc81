"""European baskets by Monte Carlo, with the geometric basket as a control variate."""

import math
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor.checks import check_count
from jaxtensor.linalg.dense import matmul

from ..market.black import black
from ..market.black_scholes import BlackScholes
from ..market.correlation import following, root_of
from ..market.option import Option
from ..market.payoffs import AbstractBasket
from .method import AbstractReference, Market, usable_strike

_BATCHES = 32  # whose means give the error
_QUANTILE = 2.04  # of Student's t with 31 degrees of freedom, at 97.5%
_MOST_PAIRS = 1024  # of paths in a block
_MOST_PATHS = 2**30
_BANDWIDTH = 0.1  # of the kernel for second derivatives, in deviations of the basket


@final
class MonteCarlo(AbstractReference):
    """Algorithms 3.1 and 3.2 of Glau, Kressner and Statti (2020), with antithetic paths.

    The control weighs each asset's return by its share of the forward, so it also suits spots
    of unequal size. One key gives every market the same paths.

    Attributes:
        rtol: If given, paths are added until the error is within this fraction of the price.
        paths: Rounded up to whole blocks.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    paths: int = eqx.field(default=2**16, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if check_count("paths", self.paths, 2 * _BATCHES) > _MOST_PATHS:
            raise ValueError(f"paths must be at most {_MOST_PATHS}, got {self.paths}.")

    def obstacle(self, market: Market, option: Option) -> str | None:
        applies = isinstance(market, BlackScholes) and isinstance(option.payoff, AbstractBasket)
        if applies and option.is_european:
            return None
        return "MonteCarlo prices European baskets of Black-Scholes assets."

    def refined(self) -> Self | None:
        more = 4 * self.paths
        return MonteCarlo(self.rtol, paths=more) if more <= _MOST_PATHS else None

    def spread(self, differences: Array) -> Array:
        return jnp.sqrt(jnp.sum(differences**2, axis=0) / (_BATCHES * (_BATCHES - 1)))

    def error(self, differences: Array) -> Array:
        return _QUANTILE * self.spread(differences)

    def estimate(self, market: Any, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        payoff: Any = option.payoff
        maturity, sign, strike = option.maturity, payoff.sign, payoff.strike
        growth = jnp.exp((market.rate - market.dividend) * maturity)
        forwards = payoff.weights_like(market.spot) * payoff.levels(market.spot) * growth
        deviations = market.volatility * _root(maturity)
        root = root_of(lax.stop_gradient(market.correlation), market.assets, market.assets)

        # A basket with a short leg has no geometric twin.
        controlled = jnp.all(forwards >= 0) & jnp.any(forwards > 0) & (strike >= 0)
        total = jnp.where(controlled, jnp.sum(forwards), 1)
        shares = controlled * forwards / total
        variance = _variance(market.correlation, shares * deviations)
        centre = total * jnp.exp((variance - jnp.sum(shares * deviations**2)) / 2)
        level = usable_strike(strike, total)
        exact = jnp.sqrt(centre * level) * black(sign * jnp.log(centre / level), _root(variance))
        width = _BANDWIDTH * _root(_variance(market.correlation, forwards * deviations))

        blocks = math.ceil(self.paths / (2 * _BATCHES * _MOST_PAIRS))
        pairs = math.ceil(self.paths / (2 * _BATCHES * blocks))

        def block(key: PRNGKeyArray) -> Array:
            normals = jax.random.normal(key, (market.assets, pairs), forwards.dtype)
            noise = deviations[:, None] * following(market.correlation, root, root(normals))
            returns = jnp.hstack([noise, -noise]) - deviations[:, None] ** 2 / 2
            basket = matmul(forwards, jnp.exp(returns))
            control = total * jnp.exp(matmul(shares, returns))
            paid, hedged = (_ramp(sign * (x - strike), width) for x in (basket, control))
            return jnp.mean(paid - controlled * hedged)

        means = lax.map(jax.checkpoint(block), jax.random.split(key, _BATCHES * blocks))
        prices = means.reshape(_BATCHES, blocks).mean(axis=1) + controlled * exact
        prices *= jnp.exp(-market.rate * maturity)
        value = prices.mean()
        return value + lax.stop_gradient(jnp.maximum(-value, 0)), prices - value


def _root(square: Array) -> Array:
    return jnp.sqrt(jnp.where(square > 0, square, 1)) * (square > 0)


def _variance(correlation: Array, exposures: Array) -> Array:
    own = jnp.sum(exposures**2)
    if correlation.ndim == 0:
        return own + correlation * (jnp.sum(exposures) ** 2 - own)
    others = correlation * (1 - jnp.eye(len(exposures), dtype=correlation.dtype))
    return own + matmul(exposures, matmul(others, exposures))


@jax.custom_jvp
def _ramp(x: Array, width: Array) -> Array:
    """max(x, 0), whose second derivative is a kernel of this width and not zero."""
    return jnp.maximum(x, 0)


@jax.custom_jvp
def _step(x: Array, width: Array) -> Array:
    return (x > 0).astype(x.dtype)


@_ramp.defjvp
def _ramp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _ramp(*primals), _step(*primals) * tangents[0]


@_step.defjvp
def _step_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, width = primals
    kernel = jax.scipy.stats.norm.pdf(x, scale=jnp.where(width > 0, width, 1)) * (width > 0)
    return _step(x, width), kernel * tangents[0]
