"""The `Solution` and the Greeks of a pricing equation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.checks import check_reachable
from jaxtensor.solution import Progress
from jaxtensor.tracing import known

from ..market.checks import require
from ..market.function_payoff import FunctionPayoff, jumps
from ..market.option import Option
from ..market.payoffs import AbstractPayoff, AbstractSingle, AbstractWeighted
from . import factors, log_prices, tensor
from .frame import added_noise
from .method import AbstractPDE, SparseGrid
from .problem import Problem, Solved
from .surface import Surface

_WIDEST = 4.0  # standard deviation of a log price; the lines end at 10 of them


class PDEStats(NamedTuple):
    """The estimated error, the price less and plus that, and the price at other spots."""

    error: Array
    interval: Float[Array, " 2"]
    surface: Surface
    unknowns: int
    steps: int


def value(
    market: Any, option: Option, method: AbstractPDE, progress: Progress
) -> tuple[Solution, Solved]:
    valid = known(market).check() & known(option).check(market.assets)
    check_reachable(method.goal / 100, jnp.result_type(float))
    market = jax.tree.map(lambda x: x.astype(float), market)
    spot, deviations = (
        known(market.spot),
        log_prices.deviations(*known((market, option.maturity)))[0],
    )
    wanted = f"at most {_WIDEST:g}"
    valid &= require(
        "volatility * sqrt(maturity)", deviations[: market.assets], wanted, lambda x: x <= _WIDEST
    )
    payoff: Any = option.payoff
    jumping: Any
    if isinstance(payoff, AbstractPayoff):
        size, jumping = _mean_level(known(payoff), spot), False
    else:
        payoff = FunctionPayoff(payoff, market.assets, spot.dtype)
        normals = np.random.default_rng(0).normal(size=(1024, market.assets))
        prices = spot * jnp.exp(deviations[: market.assets] * normals)
        size = jnp.mean(jnp.abs(known(payoff)(prices)))
        jumping = jumps(known(payoff), prices)
    problem = Problem(market, payoff, option.maturity.astype(float), size, jumping)
    if not isinstance(method, SparseGrid):
        solved = tensor.solve(problem, method, progress)  # type: ignore[arg-type]
    else:
        solved = (factors if method.uses_factors(market) else log_prices).solve(
            problem, method, progress
        )
    in_factors = not isinstance(method, SparseGrid) or method.uses_factors(market)
    if in_factors and not isinstance(payoff, AbstractWeighted | AbstractSingle):
        # Assets that move as one may sit on a kink, where noise acts in the first order.
        noise = added_noise(*known((market, problem.maturity)))
        solved = solved._replace(error=solved.error + size * noise)
    tolerance = problem.tolerance(
        method.goal if method.must_meet_goal else np.inf, known(solved.value)
    )
    price, result, error, interval = _judged(
        solved.value, solved.error, solved.residual, tolerance, size, jnp.asarray(valid)
    )
    stats = PDEStats(error, interval, solved.surface, solved.unknowns, solved.steps)
    return Solution(price, result, stats), solved


@jax.jit
def _mean_level(payoff: AbstractPayoff, spot: Array) -> Array:
    return jnp.mean(payoff.levels(spot))


@jax.jit
def _judged(
    price: Array, error: Array, residual: Array, tolerance: Array, size: Array, valid: Array
) -> tuple[Any, ...]:
    error = lax.stop_gradient(error + 64 * jnp.finfo(price.dtype).eps * (size + jnp.abs(price)))
    result = RESULTS.where(error > tolerance, RESULTS.too_coarse, RESULTS.successful)
    result = RESULTS.where(residual > 10, RESULTS.step_limit, result)
    result = RESULTS.where(jnp.isfinite(price + error), result, RESULTS.not_finite)
    result = RESULTS.where(valid, result, RESULTS.invalid_input)
    price = jnp.where(valid, price, jnp.nan)
    return price, result, error, jnp.stack([price - error, price + error])
