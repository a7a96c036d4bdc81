"""Finite differences for one asset: curves, dividends on dates, local volatility, any exercise."""

from functools import partial
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import raise_if_known
from jaxtensor.runtime import if_known, if_traced, known, refusing_derivatives, warn_if

from ..autodiff import greeks_of, with_differenced_volga
from ..checks import check_rtol
from ..contracts.option import Option
from ..contracts.payoffs import Call, Put
from ..contracts.quotes import Quotes, by_group
from ..estimates import Accuracy, Estimate, Greeks, SecondOrder
from ..method import AbstractMethod, Assessment, Options, to_tolerance
from ..models.black_scholes import BlackScholes
from ..models.curves import SAME_TIME
from ..models.dynamics import BlackScholesCurves, as_stepped_model
from ..models.local_volatility import LocalVolatility
from ..models.quanto import Quanto
from ..models.tabulated import TabulatedVolatility
from ..refinement import check_sizes, doubled
from ..vanilla.terms import vanilla_obstacle
from .coefficients import Coefficients, Lognormal
from .dupire import time_values
from .one_asset import values_near_spot

Market = BlackScholes | Lognormal | LocalVolatility | Quanto

_RANGES = {"nodes": (32, 2**14), "steps": (8, 2**14)}
_VOLATILITY_STEP = 0.04  # relative, for volga
_QUANTO_TERMS = ("fx_volatility", "fx_correlation", "foreign_rate")
_BEYOND = "The surface ends at the maturity {:g}, before {:g}. Its last local volatility goes on."
_NO_CURVATURE = (
    "FiniteDifference has one derivative in the rates, the dividends, the strike and the maturity, "
    "and with early exercise or a surface in the volatility. A second one must be in the spot; "
    "`greeks` has volga."
)


@final
class FiniteDifference(AbstractMethod):
    """A call, a put or `Quotes` on one asset, under Black-Scholes or local volatility.

    The price is extrapolated from this grid and one of half the size. The error is the largest
    difference between the two, at the spot and beside it.

    Attributes:
        rtol: If given, the grid doubles until the error is within this fraction of the price.
        nodes: In the price. The grid scales with the volatility and the maturity.
        steps: In time. Each date and dividend adds some, and local volatility doubles them.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    nodes: int = eqx.field(default=400, static=True, kw_only=True)
    steps: int = eqx.field(default=48, static=True, kw_only=True)

    models: ClassVar = (BlackScholes, BlackScholesCurves, LocalVolatility, Quanto)
    contracts: ClassVar = (Option, Quotes)
    surrogate_rtol: ClassVar = 1e-4
    surrogate_batch: ClassVar = 32

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        check_sizes(self, _RANGES)

    def obstacle(self, market: Market, option: Option | Quotes) -> str | None:
        if isinstance(market, Quanto) and not isinstance(market.market, self.models):
            return f"FiniteDifference does not price the {type(market.market).__name__} model."
        if isinstance(option, Option):
            return vanilla_obstacle("FiniteDifference", option)
        if market.assets > 1 or isinstance(market, Quanto):
            return "Quotes are on one asset, in its own currency."
        if self.rtol is not None:
            return "For quotes the grid is not refined, so set its size and not rtol."
        return None

    def refined(self) -> Self | None:
        return doubled(self, _RANGES)

    def estimate(self, market: Market, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        return _estimate(self, _coefficients(market), option, jnp.zeros_like(option.maturity))

    def assess(self, market: Market, option: Option, key: PRNGKeyArray) -> Assessment:
        reaches = option.maturity <= _coefficients(market).end + SAME_TIME
        result = RESULTS.where(reaches, RESULTS.successful, RESULTS.invalid_input)
        return Assessment(*self.estimate(market, option, key), result)

    def solve(
        self, market: Market, contract: Option, options: Options
    ) -> Solution[Array, Accuracy]:
        return to_tolerance(self, self.prepared(market, contract), contract, options.key)[1]  # type: ignore[arg-type]

    def greeks(
        self, market: Market, contract: Option, options: Options
    ) -> tuple[Solution[Array, Accuracy], Greeks]:
        solution = self.solve(market, contract, options)
        if options.throw:
            raise_if_known(solution)
        method, own, second = solution.stats.method, _coefficients(market), options.second_order
        if not (own.is_local and second.vanna_volga):
            return solution, _greeks(method, own, contract, second)

        def refitted(change: Array) -> Greeks:
            moved = eqx.tree_at(lambda m: m.surfaces[0], market, surface.shifted(change))
            return _greeks(method, _coefficients(moved), contract, first)

        first, surface = second._replace(vanna_volga=False), market.surfaces[0]  # type: ignore[union-attr]
        step = _VOLATILITY_STEP * surface.volatility.min()
        moved = [refitted(k * step) for k in (1, -1, 2, -2)]
        vanna, volga = (
            _differenced([getattr(x, name) for x in moved], step) for name in ("delta", "vega")
        )
        return solution, _greeks(method, own, contract, first)._replace(vanna=vanna, volga=volga)

    def prepared(self, market: Market, contract: Option | Quotes) -> Market:
        if isinstance(market, BlackScholes):
            return market
        own, maturity = _coefficients(market), known(contract.maturity)
        if_known(lambda x: own.model.events(float(np.max(x))), maturity, otherwise=None)
        if isinstance(own.asset, TabulatedVolatility):
            reach = known(own.asset.tables.reach)

            def warn(times: Array) -> Array:
                warn_if(reach[0] < times.max() - SAME_TIME, _BEYOND, reach[0], times.max())
                return times

            if_traced(warn, maturity)
        return own.model

    def price_quotes(self, market: Any, quotes: Quotes, key: PRNGKeyArray) -> tuple[Array, Array]:
        own = _coefficients(market)
        one_by_one = quotes.american or own.dividends is not None
        price, differences = (_backward if one_by_one else _forward)(self, own, quotes)
        roundoff = 8 * jnp.finfo(price.dtype).eps * (own.spot + quotes.strike)
        price = jnp.where(quotes.maturity <= own.end + SAME_TIME, price, jnp.nan)
        return price, self.error(lax.stop_gradient(differences)) + roundoff


def _coefficients(market: Market) -> Coefficients:
    return Coefficients(as_stepped_model(market))  # type: ignore[arg-type]


def _sizes(method: FiniteDifference) -> list[tuple[int, int, int]]:
    """Cells, steps and the parts of a step, for the fine grid and the coarse one."""
    nodes, steps = -(-method.nodes // 4), -(-method.steps // 2)
    return [(2 * k * nodes, steps, k) for k in (2, 1)]


def _estimate(
    method: FiniteDifference, market: Coefficients, option: Option, elapsed: Array
) -> tuple[Array, Array]:
    # The kink and the boundary move between nodes, which a second derivative would not see.
    is_free = jax.tree.map(lambda _: False, (market, option))
    is_smooth = option.is_european and not market.is_local
    is_free = eqx.tree_at(
        lambda x: [x[0].model.spot, x[0].model.volatility], is_free, [True, is_smooth]
    )
    free, others = eqx.partition((market, option), is_free)
    market, option = eqx.combine(free, refusing_derivatives(_NO_CURVATURE, others, beyond=1))
    fine, coarse = (values_near_spot(market, option, elapsed, *x) for x in _sizes(method))
    price, paid = fine[0] + (fine[0] - coarse[0]) / 3, option.payoff(market.model.spot)
    least, is_alive = paid if option.exercise_fractions[0] == 0 else 0, option.maturity > 0
    price = jnp.where(is_alive, jnp.where(price > least, price, least), paid)
    return price, is_alive * (fine - coarse)


def _spreads(market: Coefficients, quotes: Quotes) -> tuple[Array, Array, Array, Array]:
    """The market's zero rate and dividend to each maturity, and each quote's own less those."""
    times, zero = quotes.maturity, jnp.zeros_like(quotes.maturity)
    rate = jax.vmap(market.interest)(zero, times) / times
    dividend = rate - jax.vmap(market.carry)(zero, times) / times
    pairs = (quotes.rate, rate), (quotes.dividend, dividend)
    more_rate, more_dividend = (zero if own is None else own - usual for own, usual in pairs)
    return rate, dividend, more_rate, more_dividend


def _forward(method: FiniteDifference, market: Coefficients, quotes: Quotes) -> tuple[Array, Array]:
    """A quote's own rate and dividend set its discount and its forward, which the smile follows."""
    message = "FiniteDifference has one derivative of Quotes. For more, price each as an Option."
    market, quotes = refusing_derivatives(message, (market, quotes), beyond=1)
    rate, dividend, more_rate, more_dividend = _spreads(market, quotes)
    held = market.spot * jnp.exp(-(dividend + more_dividend) * quotes.maturity)
    ratios = quotes.strike * jnp.exp(-(rate + more_rate) * quotes.maturity) / held
    solve = partial(time_values, market, by_group(quotes, quotes.maturity), quotes.groups, ratios)
    fine, coarse = (solve(cells, 2 * steps, parts) for cells, steps, parts in _sizes(method))
    time_value = jnp.maximum(fine[0] + (fine[0] - coarse[0]) / 3, 0)
    intrinsic = jnp.where((ratios < 1) == (quotes.sign > 0), quotes.sign * (1 - ratios), 0)
    return held * (time_value + intrinsic), held * (fine - coarse)


def _backward(
    method: FiniteDifference, market: Coefficients, quotes: Quotes
) -> tuple[Array, Array]:
    """The market's curves move in parallel to meet a quote's own rate and dividend."""
    terms = jnp.stack([quotes.strike, quotes.maturity, *_spreads(market, quotes)[2:]], axis=1)
    found = jnp.zeros((len(quotes), 4), terms.dtype)
    for kind in (Call, Put):

        def priced(row: Array, kind: type[Call | Put] = kind) -> Array:
            option = Option(kind(row[0]), row[1], "american" if quotes.american else "european")
            moved = market.moved(rate=row[2], dividend=row[3])
            return jnp.append(*_estimate(method, moved, option, jnp.zeros_like(row[1])))

        if (rows := np.flatnonzero(quotes.sign == kind.sign)).size:
            found = found.at[rows].set(jax.vmap(priced)(terms[rows]))
    return found[:, 0], found[:, 1:].T


def _differenced(moved: list[Estimate], step: Array) -> Estimate:
    """From a Greek one step up and down, and then two steps."""
    near, far = (
        (moved[k].value - moved[k + 1].value) / (2 * w * step) for k, w in [(0, 1), (2, 2)]
    )
    grids = jnp.abs(moved[0].stderr - moved[1].stderr) / (2 * step)
    return Estimate(near, grids + jnp.abs(far - near) / 2)


@eqx.filter_jit
def _greeks(
    method: FiniteDifference, market: Coefficients, option: Option, second: SecondOrder
) -> Greeks:
    """Those of a market of parallel shifts, whose maturity falls as time passes."""

    def prices(shifts: BlackScholes, maturity: Array, **others: Array) -> Array:
        terms = {name: getattr(shifts, name) for name in ("volatility", "rate", "dividend")}
        own = eqx.tree_at(lambda x: x.model.spot, market.moved(**terms, **others), shifts.spot)
        return jnp.append(*_estimate(method, own, option, lax.stop_gradient(maturity) - maturity))

    still = BlackScholes(market.model.spot, 0.0, 0.0)
    smooth = second._replace(vanna_volga=second.vanna_volga and option.is_european)
    found = greeks_of(prices, still, option.maturity, method.spread, smooth)
    if isinstance(market.model, Quanto):
        zeros = dict.fromkeys(_QUANTO_TERMS, still.dividend)
        rows = jax.jacfwd(lambda x: prices(still, option.maturity, **x))(zeros)
        found = found._replace(
            model={k: Estimate(x[0], method.spread(x[1:])) for k, x in rows.items()}
        )
    if smooth == second:
        return found
    least = jnp.maximum(jax.tree.leaves(market.model.volatility)[0].min(), 1e-3)
    steps = _VOLATILITY_STEP * least[None]
    return with_differenced_volga(found, prices, still, option.maturity, method.spread, steps)
