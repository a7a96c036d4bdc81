"""From a market and a contract to the problem that is simulated, and what is known of it."""

from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import check_reachable
from jaxtensor.runtime import is_concrete, known, xp

from ..checks import Valid, require
from ..contracts import payoffs
from ..contracts.autocallable import Autocallable
from ..contracts.function_payoff import FunctionPayoff
from ..contracts.notes import AbstractNote
from ..contracts.option import Option
from ..contracts.payoffs import AbstractPayoff, is_built_in
from ..models.black_scholes import BlackScholes
from ..models.curves import Curve, check_reach
from ..models.dynamics import as_stepped_model
from ..models.heston import Heston
from ..models.model import AbstractModel
from ..models.parameters import per_asset
from .cash_flows import Payoff

Market = BlackScholes | Heston | AbstractModel
Contract = Option | AbstractNote
Precision = Literal["auto", "float32", "float64"]

_MOST_DEVIATION = 3.0


class PricingProblem(NamedTuple):
    """Everything that a price can be differentiated in."""

    market: BlackScholes | AbstractModel  # the first where one exact step to each date will do
    payoff: Payoff
    maturity: Array
    elapsed: Array | None = None  # zero years, for theta: today moves, and the calendar stays


class SimulationTask(NamedTuple):
    problem: PricingProblem
    contract: Contract  # for its dates
    dtype: np.dtype  # of the paths
    valid: Valid  # whether the traced inputs are


def pose(
    market: Market, contract: Contract, rtol: float, precision: Precision, ill_conditioned: bool
) -> SimulationTask:
    market = _of_arrays(market) if isinstance(market, AbstractModel) else market
    assets, terms = known((market, contract))
    valid, nearly_certain = assets.check() & terms.check(market.assets), False
    if isinstance(assets, BlackScholes):
        deviation = xp.multiply(assets.volatility, xp.sqrt(terms.maturity))
        valid &= check_deviation(getattr(contract, "payoff", None), deviation)
        nearly_certain = is_concrete(deviation) and bool(np.max(deviation) < 1e-2)
    dtype = _path_dtype(precision, rtol < 1e-4 or nearly_certain or ill_conditioned)
    check_reachable(rtol, dtype)
    task = partial(SimulationTask, contract=contract, dtype=dtype, valid=valid)
    if isinstance(contract, AbstractNote):
        model = as_stepped_model(market)
        payoff = contract.terms(model, dtype)
        if isinstance(contract, Autocallable) and any(contract.delays):
            _check_lags(market, model, contract)
        return task(PricingProblem(model, payoff, contract.maturity))
    function = contract.payoff
    if not is_built_in(function):
        function = FunctionPayoff(function, market.assets, dtype)
    market = market if isinstance(market, BlackScholes) else as_stepped_model(market)
    return task(PricingProblem(market, function, contract.maturity))


def _check_lags(market: Market, model: AbstractModel, note: Autocallable) -> None:
    def discount(model: AbstractModel) -> Array | None:
        return model.path_discount(jnp.ravel(model.factors())[:, None], jnp.zeros(()))

    if eqx.filter_eval_shape(discount, model) is not None:
        raise ValueError("Where rates are random, payment_dates must be the dates themselves.")
    if isinstance(rate := getattr(market, "rate", None), Curve) and is_concrete(
        known(note.maturity)
    ):
        times = float(known(note.maturity)) * np.array(note.exercise_fractions)
        check_reach(float(np.max(times + note.delays)), rate=rate)


def fits_smoothly(payoff: Payoff) -> bool:
    """Whether the payoff is known to have no jump or concave kink, on which exercise would pay."""
    if isinstance(payoff, payoffs.AbstractMax | payoffs.AbstractMin):
        return (payoff.sign > 0) == isinstance(payoff, payoffs.AbstractMax)
    return isinstance(payoff, AbstractPayoff)


def known_equal(problem: PricingProblem) -> tuple[bool, bool]:
    """For a built-in payoff, whether the volatilities, and the dividends, are known to be equal."""
    market, payoff, *_ = problem
    if not (isinstance(market, BlackScholes) and isinstance(payoff, AbstractPayoff)):
        return False, False
    terms = market.volatility, market.dividend
    first, second = (is_concrete(x) and bool(np.ptp(np.asarray(x)) == 0) for x in terms)
    return first, second


def check_deviation(payoff: object, deviation: Array) -> Valid:
    if is_built_in(payoff) and payoff.sign < 0:
        return True
    wanted = (
        f"at most {_MOST_DEVIATION:g}, or paths too rare to sample carry the price "
        "(a volatility of 20% is written 0.2)"
    )
    name = "(volatility * sqrt(maturity))"
    return require(name, deviation, wanted, lambda x: x <= _MOST_DEVIATION)


def _of_arrays(model: AbstractModel) -> AbstractModel:
    """A user's model may hold plain numbers and lists."""
    shaped = per_asset({"spot": model.spot}, {"correlation": model.correlation})
    model = eqx.tree_at(lambda m: [m.spot, m.correlation], model, [*shaped.values()])

    def as_array(path: jax.tree_util.KeyPath, leaf: object) -> Array:
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"{type(model).__name__}{jax.tree_util.keystr(path)} is not a number or an array. "
                "Declare it with equinox.field(static=True)."
            )
        return jnp.asarray(leaf)

    return jax.tree.map_with_path(as_array, model)


def _path_dtype(precision: Precision, delicate: bool) -> np.dtype:
    """Float32 is safe while its rounding lies far below both the tolerance and the noise."""
    widest = jnp.result_type(float)
    if precision == "float64" and widest != np.float64:
        raise ValueError('precision="float64" needs jax.config.update("jax_enable_x64", True).')
    wide = precision == "float64" or (precision == "auto" and delicate)
    return widest if wide else np.dtype(np.float32)
