"""The Greeks of an option with early exercise, on the grids of its price."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import reciprocal
from jaxtensor.runtime import known

from ...autodiff import absolute_sum, greeks_of, with_differenced_volga
from ...estimates import Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ..principal_components import Roots
from .induction import Payoff
from .scheme import Scheme
from .value import exercise_value

_VOLATILITY_STEP = 0.1  # relative; wide, since a full grid is noisy


@eqx.filter_jit
def exercise_greeks(
    market: BlackScholes,
    payoff: Payoff,
    maturity: Array,
    roots: Roots,
    scheme: Scheme,
    second: SecondOrder,
) -> Greeks:
    def prices(market: BlackScholes, life: Array) -> Array:
        value = exercise_value(market, payoff, life, roots, scheme)
        if not scheme.orders:  # as time passes, every date comes nearer
            elapsed = (lax.stop_gradient(life) - life) * reciprocal(life, life > 0)
            times = value.times - (1 - np.array(scheme.dates)) * elapsed
            value = dataclasses.replace(value, times=times)
        logs = jnp.log(market.spot)
        return value.with_grids()(logs - known(logs))

    direct = second._replace(vanna_volga=second.vanna_volga and scheme.is_smooth)
    found = greeks_of(prices, market, maturity, absolute_sum, direct)
    if direct == second:
        return found
    steps = _VOLATILITY_STEP * market.volatility
    return with_differenced_volga(found, prices, market, maturity, absolute_sum, steps)
