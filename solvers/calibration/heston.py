"""Heston's parameters from quotes."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import WithAttributes, tolerance_for
from jaxtensor.runtime import if_traced, known

from ..checks import require
from ..contracts.quotes import Quotes, carry
from ..implied import implied_volatility
from ..method import Method
from ..models import black
from ..models.dynamics import MultiHeston
from ..models.heston import Heston, replaced
from ..pricing import choose_method
from . import least_squares
from .curves import with_curves
from .least_squares import Bounds, Optimizer, SearchSettings, with_parameters
from .levenberg_marquardt import Minimum, Search

BOUNDS = {
    "v0": (1e-6, 4.0),
    "kappa": (1e-3, 50.0),
    "theta": (1e-6, 4.0),
    "sigma": (0.0, 10.0),
    "rho": (-0.999, 0.999),
}
_LEAST_PRICE = 1e-7  # of the spot
_LEAST_SIGMA = 0.05  # at the start; sigma = rho = 0 is a saddle point for any quotes


class _CalibrationStats(NamedTuple):
    rmse_vol: Array
    errors: Float[Array, " quotes"]
    volatility: Float[Array, " quotes"]
    prices: Float[Array, " quotes"]
    pricing_error: Array
    on_bound: dict[str, Array]
    steps: Array


class CalibrationStats(WithAttributes, _CalibrationStats):  # type: ignore[misc]
    """How well the model fits. Volatilities are fractions, so 0.01 is one point.

    Attributes:
        rmse_vol: The root mean square of `errors`, unweighted.
        errors: The model's implied volatility less the quote's. For an American quote it is
            the error in price over Black's vega.
        volatility: The quotes' implied volatilities, by the European formula.
        prices: The model's.
        pricing_error: The largest estimated error in `prices`, from the grid or the surrogate.
        on_bound: For each fitted parameter, whether it ended on a bound.
        market: The result with the quotes' rates and dividends as curves, for pricing a note. It is
            None if the maturities were traced, and is not among the tuple's entries.
    """

    market: MultiHeston | None


class _HestonProblem(NamedTuple):
    market: Heston
    quotes: Quotes
    volatility: Array
    method: Method
    names: tuple[str, ...]

    def prices(self, market: Heston) -> tuple[Array, Array]:
        """A random method gets the same numbers at every point."""
        return self.method.price_quotes(market, self.quotes, jax.random.key(0))

    def errors(self, prices: Array) -> Array:
        quotes = self.quotes
        log_forward, unit = black.normalised(
            self.market.spot, quotes.strike, quotes.maturity, *carry(self.market, quotes)
        )
        moneyness, root = quotes.sign * log_forward, jnp.sqrt(quotes.maturity)
        if quotes.american and quotes.price is not None:
            vega = unit * root * black.vega(moneyness, self.volatility * root)
            return (prices - quotes.price) / vega
        away, time_value = -jnp.abs(moneyness), prices / unit - black.intrinsic(moneyness)
        both = jnp.stack([time_value, black.black(away, self.volatility * root)])
        # A tiny price is lost in numerical error, so there the inverse goes on as a line.
        least = max(_LEAST_PRICE, 100 * float(jnp.finfo(unit.dtype).eps))
        usable = jnp.clip(both, least, (1 - 1e-6) * jnp.exp(away / 2))
        deviation = black.implied_deviation(jnp.stack([away, away]), usable)
        model, quoted = deviation + (both - usable) / black.vega(away, deviation)
        return (model - quoted) / root

    def residuals(self, point: Array) -> Array:
        prices, _ = self.prices(with_parameters(self.market, self.names, point))
        return self.errors(prices) * jnp.sqrt(self.quotes.weight / jnp.sum(self.quotes.weight))


def calibrate_heston(
    market: Heston, quotes: object, given: object, settings: SearchSettings
) -> Solution[Heston, CalibrationStats]:
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be an instance of Quotes, got {quotes!r:.80}.")
    method = choose_method(market, quotes, given)
    valid, total = known(market).check() & known(quotes).check(), known(quotes.weight).sum()
    valid &= require("the sum of the weights", total, "positive", lambda x: x > 0)
    box = least_squares.search_box(known(market), BOUNDS, settings.bounds, settings.fixed)
    if method.parameter_box is not None:
        box = _within(box, method.parameter_box)
    dtype, optimizer = jnp.result_type(market.spot, quotes.strike), settings.optimizer
    is_default = settings.rtol is None and optimizer is None
    rtol = tolerance_for(settings.rtol, dtype) ** (1.25 if is_default else 1)
    search = settings.within(box, len(quotes), dtype, rtol, 200 if optimizer is None else 5000)
    if method.parameter_box is None:
        for name, side in box.items():
            valid &= least_squares.check_start(known(market), name, *side)
    problem = _HestonProblem(market, quotes, _volatility(market, quotes), method, tuple(box))
    found = _minimise(known(problem), optimizer, search)
    found = if_traced(lambda x: _with_derivative(problem, x, search), found, problem)
    solution = _solution(problem, found, search, jnp.asarray(valid))
    stats = solution.stats._replace(market=with_curves(market, solution.value, quotes))
    return Solution(solution.value, solution.result, stats)


def _within(box: Bounds, sides: Mapping[str, tuple[float, ...]]) -> Bounds:
    """What the surrogate does not vary is fixed."""
    common = {}
    for name, (low, high) in box.items():
        if side := sides.get(f"market.{name}"):
            common[name] = max(low, side[0]), min(high, side[1])
            if common[name][0] >= common[name][1]:
                raise ValueError(f"The bounds of {name} lie outside the surrogate's box, {side}.")
    return common


def _volatility(market: Heston, quotes: Quotes) -> Array:
    if quotes.volatility is not None:
        return quotes.volatility
    if quotes.price is None:
        raise ValueError("The quotes need a volatility or a price.")
    kind = np.where(quotes.sign > 0, "call", "put")
    terms = (market.spot, quotes.strike, quotes.maturity, *carry(market, quotes))
    volatility = implied_volatility(quotes.price, *terms, kind)
    require("the volatility implied by price", known(volatility), "positive", lambda x: x > 0)
    return volatility


@eqx.filter_jit
def _minimise(problem: _HestonProblem, optimizer: Optimizer, search: Search) -> Minimum:
    market = replaced(problem.market, sigma=jnp.maximum(problem.market.sigma, _LEAST_SIGMA))
    start = jnp.clip(jnp.stack([getattr(market, name) for name in problem.names]), *search[:2])
    residuals = eqx.Partial(_HestonProblem.residuals, problem)
    return least_squares.minimise(optimizer, residuals, start, search)


@eqx.filter_jit
def _with_derivative(problem: _HestonProblem, found: Minimum, search: Search) -> Minimum:
    is_kinked = problem.quotes.american and problem.method.parameter_box is None
    point = least_squares.with_derivative(problem.residuals, found.point, search, is_kinked)
    return found._replace(point=point)


@eqx.filter_jit
def _solution(
    problem: _HestonProblem, found: Minimum, search: Search, valid: Array
) -> Solution[Heston, CalibrationStats]:
    market = with_parameters(problem.market, problem.names, found.point)
    prices, accuracy = problem.prices(market)
    errors = problem.errors(prices)
    rmse = jnp.sqrt(jnp.mean(errors**2))
    active = dict(zip(problem.names, search.on_bound(found.point), strict=True))
    stats = CalibrationStats(
        rmse, errors, problem.volatility, prices, accuracy.max(), active, found.steps
    )
    result = RESULTS.where(jnp.isfinite(rmse), found.result, RESULTS.not_finite)
    return Solution(market, RESULTS.where(valid, result, RESULTS.invalid_input), stats)
