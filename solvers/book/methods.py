"""Which method prices a trade, where none is named."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .. import defaults
from ..bermudan.european import exact_european
from ..contracts.option import Option
from ..contracts.payoffs import Call, Put
from ..method import AbstractMethod, Method
from ..models.black_scholes import BlackScholes
from ..montecarlo.problem import PricingProblem
from ..pde.finite_difference import FiniteDifference

_RTOL = 1e-3  # that of a simulation


@final
class _ClosedForm(AbstractMethod):
    """Black's formula for a European call or put. It meets any `rtol` above its rounding."""

    rtol: float | None = eqx.field(default=None, static=True)

    models: ClassVar = (BlackScholes,)

    def obstacle(self, market: BlackScholes, option: Option) -> str | None:
        payoff = option.payoff
        if not (isinstance(payoff, Call | Put) and option.is_european):
            return "Black's formula prices a European call or put."
        is_smooth = all(x.item() > 0 for x in (market.volatility, option.maturity, payoff.strike))
        return None if is_smooth else "Black's formula needs a positive variance and strike."

    def estimate(
        self, market: BlackScholes, option: Option, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        price = exact_european(PricingProblem(market, option.payoff, option.maturity))  # type: ignore[arg-type]
        assert price is not None
        return price, jnp.zeros(1, price.dtype)


NOISELESS = (_ClosedForm, FiniteDifference)  # for calls and puts on one asset


def quickest(market: object, contract: object) -> Iterator[Method]:
    """The candidates for a trade: on one asset, those without noise first.

    Finite differences compile for each list of dates, which a flat market's simulation does not.
    """
    if isinstance(contract, Option) and getattr(market, "assets", 0) == 1:
        yield _ClosedForm()
        if contract.is_european or contract.is_american or not isinstance(market, BlackScholes):
            yield FiniteDifference(_RTOL)
    yield from defaults.preferred(market, contract)
