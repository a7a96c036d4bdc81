"""The Hundsdorfer-Verwer ADI scheme for Heston's PDE, with Ikonen-Toivanen splitting for early
exercise (Haentjens and in 't Hout 2015)."""

import math
from collections.abc import Mapping
from functools import partial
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
from .heston_grid import HestonGrid, cubic_weights, heston_grid, interpolate

_THETA = 0.5 + math.sqrt(3) / 6
_STAGES = 4  # of equal steps, which are shortest at the maturity
_RANGES = {"spot_nodes": (16, 1024), "variance_nodes": (8, 512), "steps": (8, 4096)}
_NEIGHBOURS = np.array([0, -0.5, 0.5])  # in deviations; an error may cross zero at one spot
_VARIANCE, _MATURITY = "market.v0", "contract.maturity"
_LEAST_SHARE = 1e-6  # of a range's upper end, at which a surface's nodes start
_MOST_ZOOM = 8.0
_STEPS_PER_SLICE = 6  # between the maturities whose values a surface keeps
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
class PriceSurface(eqx.Module):
    """The values of one solve. An axis without nodes has one entry, for the solve's own number."""

    excess: Float[Array, " spots"]
    root_maturities: Float[Array, " maturities"] | None
    variances: Float[Array, " variances"] | None
    values: Float[Array, "maturities variances spots"]
    exercise_shares: Float[Array, " times"]

    def __call__(self, market: Market, option: Option) -> Array:
        market, strike, sign = as_vanilla(market, option)
        strike, maturity = usable_strike(strike, market.spot), option.maturity
        log_forward = jnp.log(market.spot / strike) + (market.rate - market.dividend) * maturity
        only = jnp.zeros(1, int), jnp.ones(1, log_forward.dtype)
        root = jnp.sqrt(jnp.where(maturity > 0, maturity, 1))
        (times, by_time), (variances, by_variance) = (
            only if nodes is None else cubic_weights(nodes, x)
            for nodes, x in [(self.root_maturities, root), (self.variances, market.v0)]
        )
        spots = cubic_weights(self.excess, jnp.expm1(log_forward))[0]
        near = self.values[times[:, None, None], variances[:, None], spots]
        values = jnp.sum(by_time[:, None, None] * by_variance[:, None] * near, axis=(0, 1))
        factors = _factors(market, maturity, sign, self.exercise_shares)
        value = PriceProfile(self.excess[spots], values, *factors).at(log_forward)
        paid = jnp.maximum(sign * (market.spot - strike), 0)
        return jnp.where(maturity > 0, strike * jnp.exp(-market.rate * maturity) * value, paid)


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
        is_early = exercise.american or any(0 < share < 1 for share in exercise.fractions)
        scales = replaced(market, v0=_to_first_order(market.v0)) if is_early else market
        grid = heston_grid(scales, maturity, *self._nodes(halved))
        schedule = self._schedule(exercise, halved)
        values = _march(grid, market, maturity, sign, schedule, exercise.american)[-1]
        # Which nodes are exercised has no derivative, so a second one would miss the boundary.
        values = refusing_derivatives(_NO_CURVATURE, values, beyond=1, when=is_early)
        today = interpolate(grid.variances, values, market.v0)
        shares = schedule.shares[schedule.allowed]
        return PriceProfile(grid.excess, today, *_factors(market, maturity, sign, shares))

    def shared_numbers(self, market: Market, option: Option) -> tuple[set[str], set[str]]:
        near = {_VARIANCE} if isinstance(market, Heston) else set()
        # Exercise dates move with the maturity.
        if option.is_american or option.is_european:
            near.add(_MATURITY)
        return {"market.spot", "contract.strike"}, near

    def surface(
        self,
        market: Market,
        option: Option,
        ranges: Mapping[str, tuple[float, float]],
        key: PRNGKeyArray,
    ) -> PriceSurface:
        market, _, sign = as_vanilla(market, option)
        maturity = jnp.where(option.maturity > 0, option.maturity, 1)
        exercise = Exercise(option.exercise_fractions, option.is_american)
        schedule = own = self._schedule(exercise, False)
        shares = jnp.asarray(own.shares[own.allowed], maturity.dtype)
        if not ranges:
            excess, today, *_ = self.profile(market, maturity, sign, exercise)
            return PriceSurface(excess, None, None, today[None, None], shares)
        least = {name: max(low / high, _LEAST_SHARE) for name, (low, high) in ranges.items()}
        shortest, lowest = least.get(_MATURITY, 1.0), least.get(_VARIANCE, 1.0)
        # It suits the geometric middle of the box. The mean variance moves less than today's.
        zoom = min((shortest * lowest**0.5) ** -0.25, _MOST_ZOOM)
        grid = heston_grid(market, maturity, *self._nodes(False), zoom)
        kept, times, variances = 1, None, None
        if _MATURITY in ranges:
            kept = max(self.steps // _STEPS_PER_SLICE, 8)
            ends = np.linspace(shortest**0.25, 1, kept) ** 4
            stages = max(round(kept * shortest**0.25), _STAGES)
            before = shortest * (np.arange(1, stages) / stages) ** 2
            schedule = _steps(np.append(before, ends), False, _STEPS_PER_SLICE, exercise.american)
            times = jnp.sqrt(maturity * ends.astype(maturity.dtype))
        values = _march(grid, market, maturity, sign, schedule, exercise.american)[-kept:]
        is_early = not option.is_european
        values = refusing_derivatives(_NO_CURVATURE, values, beyond=1, when=is_early)
        wanted = market.v0[None]
        if _VARIANCE in ranges:
            count = max(self.variance_nodes // 4, 10)
            roots = np.linspace(lowest**0.5, 1, count, dtype=maturity.dtype)
            wanted = variances = market.v0 * roots**2
        tables = jax.vmap(lambda x: jax.vmap(partial(interpolate, grid.variances, x))(wanted))
        # Thousands are cached, and the rounding is far below the error of a grid for a whole box.
        return PriceSurface(grid.excess, times, variances, tables(values).astype("float32"), shares)

    def _nodes(self, halved: bool) -> tuple[int, int]:
        return 2 * -(-self.spot_nodes // (2 + 2 * halved)), self.variance_nodes // (1 + halved)

    def _schedule(self, exercise: Exercise, halved: bool) -> "_Schedule":
        ends, stops = _stages(exercise)
        steps = max(-(-self.steps // (2 * len(ends))), 2) * (2 - halved)
        return _steps(ends, stops, steps, exercise.american)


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


class _Schedule(NamedTuple):
    """A row for each stage: the shares of the maturity that are left, and which allow exercise."""

    shares: np.ndarray
    allowed: np.ndarray


def _steps(ends: np.ndarray, stops: np.ndarray | bool, steps: int, american: bool) -> _Schedule:
    shares = np.linspace(np.append(0, ends[:-1]), ends, steps + 1, axis=1)
    allowed = np.full(shares.shape, american)
    allowed[:, -1] |= stops
    allowed[0, 0] = True
    return _Schedule(shares, allowed)


def _factors(market: Heston, maturity: Array, sign: _Sign, shares: Array | np.ndarray) -> _Pair:
    """(a, c), such that exercise with these shares of the maturity left pays a y - c."""
    times = maturity * shares.astype(jnp.result_type(maturity, market.v0))
    return sign * jnp.exp(market.dividend * times), sign * jnp.exp(market.rate * times)


def _march(
    grid: HestonGrid,
    market: Heston,
    maturity: Array,
    sign: _Sign,
    schedule: _Schedule,
    american: bool,
) -> Array:
    """From the payoff back to today: the values at the end of each stage."""
    times = maturity * schedule.shares.astype(grid.excess.dtype)
    factors = _factors(market, maturity, sign, schedule.shares)
    asset, cash = ((factor * schedule.allowed)[:, 1:] for factor in factors)
    identity = jnp.eye(len(grid.variances), dtype=times.dtype)

    def stage(state: _Pair, inputs: tuple[Array, _Pair]) -> tuple[_Pair, Array]:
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

        state = lax.scan(jax.checkpoint(step, prevent_cse=False), state, terms)[0]
        return state, state[0]

    payoff = jnp.tile(jnp.maximum(sign * grid.excess, 0), (len(identity), 1))
    inputs = (times[:, 1] - times[:, 0], (asset, cash))
    return lax.scan(stage, (payoff, jnp.zeros_like(payoff)), inputs)[1]


# For quotes: its error lies well within a bid and an ask.
COARSE_ADI = ADI(spot_nodes=96, variance_nodes=24, steps=32)
