"""Finite differences for one asset, with curves, dividends on dates and any exercise."""

from functools import partial
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import raise_if_known
from jaxtensor.runtime import if_known, known, refusing_derivatives

from ..autodiff import greeks_of, with_differenced_volga
from ..checks import check_rtol
from ..contracts.option import Option
from ..estimates import Accuracy, Greeks, SecondOrder
from ..method import AbstractMethod, Assessment, Options, to_tolerance
from ..models.black_scholes import BlackScholes
from ..models.curves import SAME_TIME, Curve, Term, check_reach
from ..models.dynamics import BlackScholesCurves, as_stepped_model
from ..refinement import check_sizes, doubled
from ..vanilla.terms import vanilla_obstacle
from .one_asset import values_near_spot

Market = BlackScholes | BlackScholesCurves

_RANGES = {"nodes": (32, 2**14), "steps": (8, 2**14)}
_VOLATILITY_STEP = 0.04  # relative, for volga
_NO_CURVATURE = (
    "FiniteDifference has one derivative in the rates, the dividends, the strike and the maturity, "
    "and with early exercise in the volatility. A second one must be in the spot; `greeks` has "
    "volga."
)


@final
class FiniteDifference(AbstractMethod):
    """A call or a put on one Black-Scholes asset.

    The price is extrapolated from this grid and one of half the size. The error is the largest
    difference between the two, at the spot and beside it.

    Attributes:
        rtol: If given, the grid doubles until the error is within this fraction of the price.
        nodes: In the price. The grid scales with the volatility and the maturity.
        steps: In time. Each date and dividend adds some.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    nodes: int = eqx.field(default=400, static=True, kw_only=True)
    steps: int = eqx.field(default=48, static=True, kw_only=True)

    models: ClassVar = (BlackScholes, BlackScholesCurves)
    surrogate_rtol: ClassVar = 1e-4
    surrogate_batch: ClassVar = 32

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        check_sizes(self, _RANGES)

    def obstacle(self, market: Market, option: Option) -> str | None:
        return vanilla_obstacle("FiniteDifference", option)

    def refined(self) -> Self | None:
        return doubled(self, _RANGES)

    def estimate(self, market: Market, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        return self._estimate(_as_curves(market), option, jnp.zeros_like(option.maturity))

    def _estimate(
        self, market: BlackScholesCurves, option: Option, elapsed: Array
    ) -> tuple[Array, Array]:
        # The kink and the boundary move between nodes, which a second derivative would not see.
        is_free = jax.tree.map(lambda _: False, (market, option))
        is_free = eqx.tree_at(
            lambda x: [x[0].spot, x[0].volatility], is_free, [True, option.is_european]
        )
        free, others = eqx.partition((market, option), is_free)
        market, option = eqx.combine(free, refusing_derivatives(_NO_CURVATURE, others, beyond=1))
        nodes, steps = -(-self.nodes // 4), -(-self.steps // 2)
        solve = partial(values_near_spot, market, option, elapsed)
        fine, coarse = (solve(2 * k * nodes, steps, k) for k in (2, 1))
        price, paid = fine[0] + (fine[0] - coarse[0]) / 3, option.payoff(market.spot)
        least, is_alive = paid if option.exercise_fractions[0] == 0 else 0, option.maturity > 0
        price = jnp.where(is_alive, jnp.where(price > least, price, least), paid)
        return price, is_alive * (fine - coarse)

    def assess(self, market: Market, option: Option, key: PRNGKeyArray) -> Assessment:
        ends = [x.times[-1] + SAME_TIME for x in _curves(market).values() if isinstance(x, Curve)]
        reaches = option.maturity <= min(ends, default=np.inf)
        result = RESULTS.where(reaches, RESULTS.successful, RESULTS.invalid_input)
        return Assessment(*self.estimate(market, option, key), result)

    def solve(
        self, market: Market, contract: Option, options: Options
    ) -> Solution[Array, Accuracy]:
        if_known(partial(_check_reach, market), known(contract.maturity), otherwise=None)
        return to_tolerance(self, market, contract, options.key)[1]  # type: ignore[arg-type]

    def greeks(
        self, market: Market, contract: Option, options: Options
    ) -> tuple[Solution[Array, Accuracy], Greeks]:
        solution = self.solve(market, contract, options)
        if options.throw:
            raise_if_known(solution)
        return solution, _greeks(
            solution.stats.method, _as_curves(market), contract, options.second_order
        )


def _as_curves(market: Market) -> BlackScholesCurves:
    found = as_stepped_model(market)
    assert isinstance(found, BlackScholesCurves)
    return found


def _curves(market: Market) -> dict[str, Term]:
    return {name: getattr(market, name) for name in ("volatility", "rate", "dividend")}


def _check_reach(market: Market, maturity: Array) -> None:
    check_reach(float(maturity), **_curves(market))


@eqx.filter_jit
def _greeks(
    method: FiniteDifference, market: BlackScholesCurves, option: Option, second: SecondOrder
) -> Greeks:
    """Those of a market of parallel shifts, whose maturity falls as time passes."""

    def prices(shifts: BlackScholes, maturity: Array) -> Array:
        moved = [
            jax.tree.map(getattr(shifts, name).__add__, x) for name, x in _curves(market).items()
        ]
        own = eqx.tree_at(lambda m: [m.spot, *_curves(m).values()], market, [shifts.spot, *moved])
        return jnp.append(*method._estimate(own, option, lax.stop_gradient(maturity) - maturity))  # noqa: SLF001

    still = BlackScholes(market.spot, 0.0, 0.0)
    smooth = second._replace(vanna_volga=second.vanna_volga and option.is_european)
    found = greeks_of(prices, still, option.maturity, method.spread, smooth)
    if smooth == second:
        return found
    least = jnp.maximum(jax.tree.leaves(market.volatility)[0].min(), 1e-3)
    steps = _VOLATILITY_STEP * least[None]
    return with_differenced_volga(found, prices, still, option.maturity, method.spread, steps)
