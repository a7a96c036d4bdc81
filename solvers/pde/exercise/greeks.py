"""The Greeks of an option with early exercise, on the grids of its price."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import reciprocal
from jaxtensor.runtime import error_if, known

from ...autodiff import greeks_of, with_differenced_volga
from ...estimates import Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ..principal_components import Roots
from ..problem import PDEProblem
from .induction import Payoff
from .scheme import Scheme
from .value import exercise_value

_VOLATILITY_STEP = 0.1  # relative; wide, since a full grid is noisy


def exercise_greeks(
    problem: PDEProblem[BlackScholes],
    payoff: Payoff,
    roots: Roots,
    scheme: Scheme,
    second: SecondOrder,
    if_jumps: str,
) -> Greeks:
    market = error_if(problem.market, problem.jumps, if_jumps)
    return _greeks(market, payoff, problem.maturity, roots, scheme, second)


@eqx.filter_jit
def _greeks(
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

    def spread(rows: Array) -> Array:
        return jnp.abs(rows).sum(axis=0)

    direct = second._replace(vanna_volga=second.vanna_volga and scheme.is_smooth)
    found = greeks_of(prices, market, maturity, spread, direct)
    if direct == second:
        return found
    steps = _VOLATILITY_STEP * market.volatility
    return with_differenced_volga(found, prices, market, maturity, spread, steps)
