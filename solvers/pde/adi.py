"""The Hundsdorfer-Verwer ADI scheme for Heston's PDE, with Ikonen-Toivanen splitting for early
exercise (Haentjens and in 't Hout 2015)."""

import math
from typing import ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxtensor.extend import lapack, matmul
from jaxtensor.runtime import refusing_derivatives

from ..checks import check_rtol
from ..contracts.option import Option
from ..contracts.payoffs import usable_strike
from ..contracts.quotes import Quotes, by_group, carry
from ..method import AbstractMethod, Market
from ..models.black import normalised
from ..models.heston import Heston, mean_variance, replaced
from ..refinement import check_sizes, doubled
from ..vanilla.terms import as_vanilla, vanilla_obstacle
from .heston_grid import HestonGrid, heston_grid, interpolate

_THETA = 0.5 + math.sqrt(3) / 6
_STAGES = 4  # of equal steps, which are shortest at the maturity
_RANGES = {"spot_nodes": (16, 1024), "variance_nodes": (8, 512), "steps": (8, 4096)}
_NEIGHBOURS = np.array([0, -0.5, 0.5])  # in deviations; an error may cross zero at one spot
_NO_CURVATURE = (
    "With early exercise, ADI has one derivative in the model's parameters, the rates and the "
    "maturity. A second one must be in the spot, v0 or the strike; or take differences of the "
    "gradient."
)

_Pair = tuple[Array, Array]
_Sign = Array | int


class Exercise(NamedTuple):
    """When an option may be taken, in fractions of its maturity."""

    fractions: tuple[float, ...]
    american: bool


AMERICAN, EUROPEAN = Exercise((0.0, 1.0), True), Exercise((1.0,), False)


class PriceProfile(NamedTuple):
    """Today's undiscounted prices per unit of strike, and the terms of each chance to exercise."""

    excess: Float[Array, " spots"]
    values: Float[Array, " spots"]
    asset_factors: Float[Array, " times"]
    cash_factors: Float[Array, " times"]

    def at(self, log_forward: Array, floored: bool = True) -> Array:
        """A price that only serves to show an error is not `floored`, which could hide that."""
        excess = jnp.expm1(log_forward)
        within = jnp.clip(excess, self.excess[0], self.excess[-1])
        # The intrinsic value bounds the price, and is all of it far from the strike.
        intrinsic = jnp.max(self.asset_factors * (1 + excess) - self.cash_factors, initial=0)
        found = interpolate(self.excess, self.values, within)
        stands = (within == excess) & ((found > intrinsic) | (not floored))
        return jnp.where(stands, found, intrinsic)


@final
class ADI(AbstractMethod):
    """The Hundsdorfer-Verwer scheme with Ikonen-Toivanen splitting (Haentjens and in 't Hout 2015).

    The error is the largest difference from a grid of half the size, at the spot and beside it.

    Attributes:
        rtol: If given, the grid doubles until the error is within this fraction of the price.
        spot_nodes, variance_nodes: The grid, which scales with the volatility and the maturity.
        steps: In time. They are rounded up, to at least four between exercise dates.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    spot_nodes: int = eqx.field(default=160, static=True, kw_only=True)
    variance_nodes: int = eqx.field(default=48, static=True, kw_only=True)
    steps: int = eqx.field(default=96, static=True, kw_only=True)

    surrogate_rtol: ClassVar = 1e-4

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        check_sizes(self, _RANGES)

    def obstacle(self, market: Market, option: Option) -> str | None:
        return vanilla_obstacle("ADI", option)

    def refined(self) -> Self | None:
        return doubled(self, _RANGES)

    def estimate(self, market: Market, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        market, strike, sign = as_vanilla(market, option)
        strike, is_alive = usable_strike(strike, market.spot), option.maturity > 0
        maturity = jnp.where(is_alive, option.maturity, 1)
        exercise = Exercise(option.exercise_fractions, option.is_american)
        centre = jnp.log(market.spot / strike) + (market.rate - market.dividend) * maturity
        deviation = lax.stop_gradient(jnp.sqrt(mean_variance(market, maturity) * maturity))
        points = centre + deviation * _NEIGHBOURS.astype(centre.dtype)
        full, half = (self.profile(market, maturity, sign, exercise, h) for h in (False, True))
        fine, coarse = jax.vmap(lambda x: (full.at(x), half.at(x, floored=False)))(points)
        unit = strike * jnp.exp(-market.rate * maturity)
        value = jnp.where(is_alive, unit * fine[0], jnp.maximum(sign * (market.spot - strike), 0))
        return value, is_alive * unit * (fine - coarse)

    def price_quotes(
        self, market: Heston, quotes: Quotes, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        rate, dividend = carry(market, quotes)
        log_forward, _ = normalised(market.spot, quotes.strike, quotes.maturity, rate, dividend)
        unit = quotes.strike * jnp.exp(-rate * quotes.maturity)
        # European calls share the puts' solve, by parity.
        sign = (quotes.sign if quotes.american else -np.ones(len(quotes))).astype(log_forward.dtype)
        exercise = AMERICAN if quotes.american else EUROPEAN
        shared = [by_group(quotes, x) for x in (quotes.maturity, jnp.asarray(sign), rate, dividend)]

        def prices(halved: bool) -> Array:
            def solve(row: list[Array]) -> PriceProfile:
                own = replaced(market, rate=row[2], dividend=row[3])
                return self.profile(own, row[0], row[1], exercise, halved)

            profiles = jax.tree.map(lambda part: part[quotes.groups], lax.map(solve, shared))
            values = jax.vmap(lambda own, x: own.at(x, floored=not halved))(profiles, log_forward)
            return unit * (values + (sign != quotes.sign) * jnp.expm1(log_forward))

        fine = prices(False)
        return fine, jnp.abs(lax.stop_gradient(fine - prices(True)))

    def profile(
        self, market: Heston, maturity: Array, sign: _Sign, exercise: Exercise, halved: bool = False
    ) -> PriceProfile:
        """One solve, which serves every strike."""
        spots = 2 * -(-self.spot_nodes // (2 + 2 * halved))
        is_early = exercise.american or any(0 < share < 1 for share in exercise.fractions)
        scales = replaced(market, v0=_to_first_order(market.v0)) if is_early else market
        grid = heston_grid(scales, maturity, spots, self.variance_nodes // (1 + halved))
        ends, stops = _stages(exercise)
        steps = max(-(-self.steps // (2 * len(ends))), 2) * (2 - halved)
        shares = np.linspace(np.append(0, ends[:-1]), ends, steps + 1, axis=1)
        times = maturity * shares.astype(grid.excess.dtype)
        asset, cash = (sign * jnp.exp(rate * times) for rate in (market.dividend, market.rate))
        allowed = np.full(shares.shape, exercise.american)
        allowed[:, -1] |= stops
        allowed[0, 0] = True
        asset, cash = asset * allowed, cash * allowed
        values = _march(grid, sign, times, (asset[:, 1:], cash[:, 1:]), exercise.american)
        # Which nodes are exercised has no derivative, so a second one would miss the boundary.
        values = refusing_derivatives(_NO_CURVATURE, values, beyond=1, when=is_early)
        today = interpolate(grid.variances, values, market.v0)
        return PriceProfile(grid.excess, today, asset[allowed], cash[allowed])


@jax.custom_jvp
def _to_first_order(v0: Array) -> Array:
    """One grid serves every variance, so a second derivative in today's need not move it."""
    return v0


_to_first_order.defjvp(lambda primals, tangents: (lax.stop_gradient(primals[0]), tangents[0]))


def _stages(exercise: Exercise) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the maturity that are left where the step changes, and which are dates."""
    dates = [1 - fraction for fraction in exercise.fractions[-2::-1]]
    graded = (np.arange(1, _STAGES + 1) / _STAGES) ** 2
    ends = np.union1d(dates, graded if len(dates) < 2 * _STAGES else [1.0])
    return ends, np.isin(ends, dates)


def _march(grid: HestonGrid, sign: _Sign, times: Array, terms: _Pair, american: bool) -> Array:
    """From the payoff back to today. With `terms` (a, c), exercise after a step pays a y - c."""
    identity = jnp.eye(len(grid.variances), dtype=times.dtype)

    def stage(state: _Pair, inputs: tuple[Array, _Pair]) -> tuple[_Pair, None]:
        dt, terms = inputs
        damping = 1 / (1 - _THETA * dt * grid.variances[:, None] * grid.eigenvalues)
        inverse = lapack.solve(identity - _THETA * dt * grid.along_variance, identity)

        def implicit(change: Array) -> Array:
            # Products in the eigenbasis stand for the tridiagonal solves, which do not vectorise.
            return matmul(inverse, matmul(matmul(change, grid.to_modes) * damping, grid.from_modes))

        def step(state: _Pair, terms: _Pair) -> tuple[_Pair, None]:
            values, multiplier = state
            explicit = dt * (grid.generator(values) + multiplier)
            change = implicit(explicit)
            values += change + implicit(explicit + dt / 2 * grid.generator(change) - change)
            payoff = terms[0] * grid.excess + (terms[0] - terms[1])
            values -= dt * multiplier
            # Where nothing is paid, a floor at zero would add a bias and save nothing.
            shortfall = jnp.where((payoff > 0) & (payoff > values), payoff - values, 0)
            return (values + shortfall, shortfall / dt if american else multiplier), None

        return lax.scan(jax.checkpoint(step, prevent_cse=False), state, terms)[0], None

    payoff = jnp.tile(jnp.maximum(sign * grid.excess, 0), (len(identity), 1))
    inputs = (times[:, 1] - times[:, 0], terms)
    return lax.scan(stage, (payoff, jnp.zeros_like(payoff)), inputs)[0][0]


# For quotes: its error lies well within a bid and an ask.
COARSE_ADI = ADI(spot_nodes=96, variance_nodes=24, steps=32)
