"""From a market and an option to the paths and features that the solver works with."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxtensor.checks import check_reachable
from jaxtensor.tracing import array_module, is_concrete, known

from ..market.black_scholes import BlackScholes
from ..market.checks import require
from ..market.correlation import known_rank, root_of
from ..market.function_payoff import FunctionPayoff
from ..market.option import Option
from ..market.payoffs import AbstractPayoff
from .features import AbstractFeatures, Outlook, features_for
from .function_features import FunctionFeatures
from .method import LongstaffSchwartz
from .paths import Paths, cast

_MOST_DEVIATION = 3.0


class Problem(NamedTuple):
    """Everything that a price can be differentiated in."""

    market: BlackScholes
    payoff: AbstractPayoff | FunctionPayoff
    maturity: Array


def pose(
    market: BlackScholes, option: Option, method: LongstaffSchwartz
) -> tuple[Problem, np.dtype, Any]:
    """The problem, the dtype of its paths, and whether its traced inputs are valid."""
    assets, terms = known((market, option))
    valid = assets.check() & terms.check(market.assets)
    deviation = array_module(assets.volatility, terms.maturity).multiply(
        assets.volatility, array_module(terms.maturity).sqrt(terms.maturity)
    )
    if getattr(option.payoff, "sign", 1) > 0:
        wanted = (
            f"at most {_MOST_DEVIATION:g}, or paths too rare to sample carry the price "
            "(a volatility of 20% is written 0.2)"
        )
        name = "(volatility * sqrt(maturity))"
        valid &= require(name, deviation, wanted, lambda x: x <= _MOST_DEVIATION)
    dtype = _path_dtype(method, deviation)
    payoff = option.payoff
    if not isinstance(payoff, AbstractPayoff):
        payoff = FunctionPayoff(payoff, market.assets, dtype)
    return Problem(market, payoff, option.maturity), dtype, valid


def _path_dtype(method: LongstaffSchwartz, deviation: Any) -> np.dtype:
    """Float32 is safe while its rounding lies far below both the tolerance and the noise."""
    widest = jnp.result_type(float)
    if method.precision == "float64" and widest != np.float64:
        raise ValueError('precision="float64" needs jax.config.update("jax_enable_x64", True).')
    nearly_certain = is_concrete(deviation) and np.max(deviation) < 1e-2
    delicate = method.precision == "auto" and (method.rtol < 1e-4 or nearly_certain)
    dtype = widest if delicate or method.precision == "float64" else np.dtype(np.float32)
    check_reachable(method.rtol, dtype)
    return dtype


def set_up(
    problem: Problem, fractions: tuple[float, ...], dtype: np.dtype, key: PRNGKeyArray
) -> tuple[Paths, AbstractFeatures]:
    """Paths through the given fractions of the maturity, and the features of the payoff."""
    market = problem.market
    rank = known_rank(market.correlation, market.assets)
    equal = (_all_equal(market.volatility), _all_equal(market.dividend))
    return _set_up(problem, jnp.asarray(np.array(fractions)), key, dtype, rank, equal)


def _all_equal(values: Array) -> bool:
    return is_concrete(values) and bool(np.ptp(np.asarray(values)) == 0)


@eqx.filter_jit
def _set_up(
    problem: Problem,
    fractions: Array,
    key: PRNGKeyArray,
    dtype: np.dtype,
    rank: int,
    equal: tuple[bool, bool],
) -> tuple[Paths, AbstractFeatures]:
    market, payoff, maturity = problem
    root = root_of(market.correlation, market.assets, rank)
    steps = jnp.diff(fractions, prepend=0)
    paths = Paths(
        drift=(market.rate - market.dividend - market.volatility**2 / 2) * maturity,
        deviation=market.volatility * jnp.sqrt(maturity),
        root=root,
        fractions=fractions,
        steps=steps,
        discounts=jnp.exp(-market.rate * maturity * fractions),
        seed=jax.random.bits(key, (2,), "uint32"),
    )
    paths = cast(paths, dtype)
    if isinstance(payoff, FunctionPayoff):
        return paths, FunctionFeatures(payoff, market.spot, paths)
    next_step = maturity * jnp.append(steps[1:], 0)
    outlook = Outlook(market, root, next_step, maturity * (1 - fractions), *equal)
    return paths, cast(features_for(payoff, outlook), dtype)
