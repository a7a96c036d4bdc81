"""What the reference pricers have in common."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS

from ..market.black_scholes import BlackScholes
from ..market.heston import Heston
from ..market.option import Option
from ..market.payoffs import AbstractSingle

Market = BlackScholes | Heston


class Assessed(NamedTuple):
    """A price, its differences from less accurate ones, and whether those show its error."""

    price: Array
    differences: Array
    result: RESULTS


class AbstractReference(eqx.Module):
    """A pure JAX function of the market and the option, which autodiff sees through."""

    rtol: eqx.AbstractVar[float | None]

    def __check_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must be between 0 and 1, got {self.rtol}.")

    @abc.abstractmethod
    def obstacle(self, market: Market, option: Option) -> str | None:
        """Why the method cannot price this, if so."""

    @abc.abstractmethod
    def estimate(self, market: Any, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The price, and a vector of differences from less accurate ones."""

    def _assessed(self, market: Any, option: Option, key: PRNGKeyArray) -> Assessed:
        """The estimate for one contract alone, which may spend more on its relative error."""
        return Assessed(*self.estimate(market, option, key), RESULTS.successful)

    @abc.abstractmethod
    def refined(self) -> Self | None:
        """The method with about a quarter of the error or less, or None at its limit."""

    def spread(self, differences: Array) -> Array:
        """The error that the differences, on the first axis, show."""
        return jnp.max(jnp.abs(differences), axis=0)

    def error(self, differences: Array) -> Array:
        """Half the width of the interval for the true price."""
        return self.spread(differences)


def vanilla_obstacle(name: str, option: Option) -> str | None:
    if isinstance(option.payoff, AbstractSingle):
        return None
    return f"{name} prices a call or a put on one asset."


def as_vanilla(market: Market, option: Option) -> tuple[Heston, Array, int]:
    """The asset as the payoff counts it, in Heston's model; the strike; and the payoff's sign."""
    payoff: Any = option.payoff
    spot = payoff.levels(market.spot).reshape(())
    if isinstance(market, Heston):
        return eqx.tree_at(lambda m: m.spot, market, spot), payoff.strike, payoff.sign
    variance, zero = market.volatility[0] ** 2, jnp.zeros_like(spot)
    still = {"v0": variance, "theta": variance, "kappa": zero + 1, "sigma": zero, "rho": zero}
    heston = Heston(spot, rate=market.rate, dividend=market.dividend[0], **still)
    return heston, payoff.strike, payoff.sign


def usable_strike(strike: Array, spot: Array) -> Array:
    """Prices are found per unit of strike, so one of zero becomes a rounding error of the spot."""
    return jnp.maximum(strike, jnp.finfo(spot.dtype).eps * spot)
