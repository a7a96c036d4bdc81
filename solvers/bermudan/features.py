"""The few numbers of a state on which the value of each kind of payoff mostly depends.

Poor features widen the gap between the bounds; they never make a bound wrong.
"""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtensor.extend import einsum
from jaxtensor.runtime import materialise, xp

from ..contracts import payoffs
from ..models.black_scholes import BlackScholes
from ..models.correlation import MAIN_FACTORS, AbstractRoot
from ..montecarlo.padding import pad, replaced
from ..montecarlo.paths import BlockState

_TINY = 1e-30


class Regressors(NamedTuple):
    """What a block of states looks like to the policy. Money is not yet discounted."""

    payoff: Float[Array, " m"]
    scale: Float[Array, " m"]  # the value is regressed in this unit, which tames its tails
    features: Float[Array, "features m"]  # the value curves most in the first, near zero
    floor: Float[Array, " m"]  # continuing one step is certainly worth this much, at that step
    call: Float[Array, " m"] | None = None  # what the issuer may pay instead, never below `payoff`
    context: Float[Array, "inputs m"] | None = None  # from which one more feature is learned
    coupons: Float[Array, " m"] | None = None  # as in the state, and so is the discount
    discount: Float[Array, " m"] | None = None


class MarketView(NamedTuple):
    """What features may know of the market. Times are in years, from each date."""

    market: BlackScholes
    root: AbstractRoot
    next_step: Float[Array, " dates"]
    time_left: Float[Array, " dates"]
    equal_volatilities: bool
    equal_dividends: bool
    more: bool = False  # whether to add the features that only a tight tolerance needs

    def log_growth(self) -> Float[Array, "dates assets"]:
        """Of each asset's forward price, to the next date."""
        return self.next_step[:, None] * (self.market.rate - self.market.dividend)


class AbstractFeatures(eqx.Module):
    @abc.abstractmethod
    def observe(self, state: BlockState, date: Array) -> Regressors: ...

    def __call__(self, state: BlockState, date: Array) -> Regressors:
        return self.observe(state, date)._replace(coupons=state.coupons, discount=state.discount)

    def padded(self, assets: int, dates: int) -> "AbstractFeatures | None":
        """The same, for more assets and dates than are in use; or None if they cannot be."""
        return None


class _Strike(eqx.Module):
    level: Float[Array, ""]
    sign: Float[Array, ""]

    def __init__(self, payoff: payoffs.AbstractPayoff) -> None:
        self.level, self.sign = payoff.strike, xp.asarray(payoff.sign, payoff.strike.dtype)

    def observe(
        self, underlying: Array, gross: Array, forward: Array, *features: Array
    ) -> Regressors:
        """The payoff at `forward` must bound the next payoff's mean from below."""
        scale = gross + jnp.abs(self.level) + _TINY
        money = self.sign * (underlying - self.level)
        floor = self.sign * (forward - self.level)
        stacked = jnp.stack([money / scale, *features])
        return Regressors(jnp.maximum(money, 0), scale, stacked, jnp.maximum(floor, 0))


@final
class GeometricFeatures(AbstractFeatures):
    """A geometric basket, or one asset, is a Markov process by itself: one feature is exact."""

    strike: _Strike
    weights: Float[Array, " assets"]
    level: Float[Array, ""]
    growth: Float[Array, " dates"]

    def __init__(self, payoff: payoffs.AbstractPayoff, view: MarketView) -> None:
        market = view.market
        levels = payoff.levels(market.spot)
        self.strike = _Strike(payoff)
        self.weights = xp.ones_like(levels)
        if isinstance(payoff, payoffs.AbstractWeighted):
            self.weights = xp.asarray(payoff.weights_like(levels))
        self.level = xp.asarray(payoff.underlying(levels))
        exposure = self.weights * market.volatility
        variance = view.root.variance(exposure[:, None])[0]
        drift = xp.sum(self.weights * (market.rate - market.dividend - market.volatility**2 / 2))
        self.growth = xp.exp(view.next_step * (drift + variance / 2))

    def observe(self, state: BlockState, date: Array) -> Regressors:
        underlying = self.level * jnp.exp(_weighted(self.weights, state.returns))
        return self.strike.observe(underlying, underlying, underlying * self.growth[date])

    def padded(self, assets: int, dates: int) -> "GeometricFeatures":
        return replaced(self, weights=pad(self.weights, assets), growth=pad(self.growth, dates))


@final
class BasketFeatures(AbstractFeatures):
    """Moneyness, the basket's local volatility and, if dividends differ, its dividend yield."""

    strike: _Strike
    sums: Float[Array, "dates sums assets"]  # net, gross, forward, dividends, main factors
    factor_weights: Float[Array, " few"]
    own_variances: Float[Array, " assets"]
    equal_dividends: bool = eqx.field(static=True)

    def __init__(self, payoff: payoffs.AbstractBasket, view: MarketView) -> None:
        market = view.market
        levels = payoff.levels(market.spot)
        holdings = xp.asarray(payoff.weights_like(levels)) * levels
        exposures = holdings * market.volatility
        loadings, self.factor_weights = view.root.main_factors()
        self.own_variances = exposures**2 * (1 - xp.matmul(self.factor_weights, loadings**2))
        forwards = holdings * xp.exp(view.log_growth())
        rows = holdings, abs(holdings), forwards, holdings * market.dividend, *loadings * exposures
        self.strike = _Strike(payoff)
        self.sums = xp.stack([xp.broadcast_to(x, forwards.shape) for x in rows], axis=1)
        self.equal_dividends = view.equal_dividends

    def observe(self, state: BlockState, date: Array) -> Regressors:
        ratios = materialise(date, lambda: jnp.exp(state.returns))
        sums = einsum("sa,am->sm", self.sums[date], ratios)
        net, gross, forward, dividends = sums[:4]
        variance = _weighted(self.factor_weights, sums[4:] ** 2)
        variance += _weighted(self.own_variances, ratios**2)
        features = [jnp.sqrt(jnp.maximum(variance, 0)) / (gross + _TINY)]
        if not self.equal_dividends:
            features.append(dividends / (gross + _TINY))
        return self.strike.observe(net, gross, forward, *features)

    def padded(self, assets: int, dates: int) -> "BasketFeatures":
        return replaced(
            self,
            sums=pad(self.sums, dates, 4 + MAIN_FACTORS, assets),
            factor_weights=pad(self.factor_weights, MAIN_FACTORS),
            own_variances=pad(self.own_variances, assets),
        )


@final
class RainbowFeatures(AbstractFeatures):
    """For the highest or lowest asset: its moneyness, its lead, and the options to overtake it.

    Those are a sum of one-asset options struck at the leader, at two horizons. It takes
    each asset's own volatility and drift into account, and needs no sorting. Where
    those differ, `more` adds their means over the contenders, and that of the runner-up.
    """

    strike: _Strike
    level: Float[Array, ""]
    offsets: Float[Array, "assets 1"]
    log_growth: Float[Array, "dates assets 1"]
    overtaking: Float[Array, "dates 2 3 assets 1"]
    traits: tuple[Float[Array, "assets 1"], ...]
    side: Float[Array, ""]
    convex: Bool[Array, ""]
    more: bool = eqx.field(static=True)

    def __init__(self, payoff: payoffs.AbstractPayoff, view: MarketView) -> None:
        market = view.market
        levels = payoff.levels(market.spot)
        side = 1 if isinstance(payoff, payoffs.AbstractMax) else -1
        self.side, self.convex = xp.asarray(side, levels.dtype), xp.asarray(side == payoff.sign)
        self.strike = _Strike(payoff)
        self.level = xp.asarray(payoff.underlying(levels))
        self.offsets = xp.log(levels / self.level)[:, None]
        self.log_growth = view.log_growth()[..., None]
        traits = [
            (market.volatility, view.equal_volatilities),
            (market.dividend, view.equal_dividends),
        ]
        self.traits = tuple((t - t.min())[:, None] for t, equal in traits if not equal)
        self.more, left = view.more and bool(self.traits), view.time_left
        horizons = xp.stack([xp.maximum(0.15 * left, view.next_step / 2), left], axis=1)
        self.overtaking = _log_option_values(view, horizons[..., None], side)[..., None]

    def observe(self, state: BlockState, date: Array) -> Regressors:
        heights = self.side * (state.returns + self.offsets)
        top = jnp.max(heights, axis=0)
        behind = heights - top
        trailing = behind < 0
        second = jnp.max(jnp.where(trailing, behind, -3), axis=0)
        features = [jnp.sqrt(-second)]
        for constant, linear, square in self.overtaking[date]:
            values = _rough_exp(constant + behind * (linear + square * behind))
            features.append(jnp.log(total := values.sum(axis=0)))
        features += [jnp.max(jnp.where(trailing, 0, trait), axis=0) for trait in self.traits]
        if self.more:
            features += [jnp.sum(trait * values, axis=0) / total for trait in self.traits]
            features.append(jnp.max(jnp.where(behind == second, self.traits[0], 0), axis=0))
        underlying = self.level * jnp.exp(self.side * top)
        # Jensen's inequality gives a floor only if the payoff is convex in the prices.
        ahead = jnp.max(heights + self.side * self.log_growth[date], axis=0)
        forward = jnp.where(self.convex, self.level * jnp.exp(self.side * ahead), self.strike.level)
        return self.strike.observe(underlying, underlying, forward, *features)

    def padded(self, assets: int, dates: int) -> "RainbowFeatures":
        """An asset that is added trails so far that it never counts."""
        overtaking = pad(self.overtaking, dates, 2, 3, assets)
        overtaking[:, :, 2, len(self.offsets) :] = -1
        return replaced(
            self,
            offsets=pad(self.offsets, assets, fill=-1e4 * float(self.side)),
            log_growth=pad(self.log_growth, dates, assets),
            overtaking=overtaking,
            traits=tuple(pad(trait, assets) for trait in self.traits),
        )


def _weighted(weights: Float[Array, " rows"], rows: Float[Array, "rows m"]) -> Float[Array, " m"]:
    """From jaxlib 0.12, a vector times a matrix is seven times slower than this on a CPU."""
    return jnp.sum(weights[:, None] * rows, axis=0)


def _rough_exp(x: Array) -> Array:
    """Within 1e-5, which is enough for a feature, in two thirds of the time."""
    if x.dtype != np.float32:
        return jnp.exp(x)
    power = jnp.where(x > -80, x, -80) * np.float32(1 / np.log(2))
    whole = jnp.floor(power)
    rest = power - whole
    mantissa = 1 + rest * (0.693044 + rest * (0.241283 + rest * (0.052241 + rest * 0.013432)))
    bits = lax.bitcast_convert_type(mantissa, jnp.int32) + (whole.astype(jnp.int32) << 23)
    return lax.bitcast_convert_type(bits, jnp.float32)


def _log_option_values(view: MarketView, horizons: Array, side: int) -> Array:
    """Coefficients of a quadratic in an asset's distance behind the leader, for each horizon."""
    market = view.market
    loadings, weights = view.root.main_factors()
    # A move that all assets share does not change who leads.
    common = market.volatility * loadings[0] * xp.sqrt(xp.maximum(weights[0], 0))
    variance = market.volatility**2 - common**2 + (common - common.mean()) ** 2
    spread = xp.sqrt((xp.maximum(variance, 0) + 0.05 * xp.mean(market.volatility**2)) * horizons)
    spread = xp.maximum(spread, 1e-4)
    lead = xp.clip(side * (market.dividend.mean() - market.dividend) * horizons / spread, -1.5, 1.5)
    # E max(z + normal, 0) is close to a constant times exp(a z + b z^2) for z below 1.5.
    a, b = 1.25, -0.33
    constant = xp.log(spread) + lead * (a + b * lead)
    return xp.stack([constant, (a + 2 * b * lead) / spread + side / 2, b / spread**2], axis=-2)


def features_for(payoff: payoffs.AbstractPayoff, view: MarketView) -> AbstractFeatures:
    """The features of a built-in payoff. Any other is a function, and gets `LearnedFeatures`."""
    if isinstance(payoff, payoffs.AbstractBasket):
        return BasketFeatures(payoff, view)
    if view.market.assets == 1 or isinstance(payoff, payoffs.AbstractGeometric):
        return GeometricFeatures(payoff, view)
    if isinstance(payoff, payoffs.AbstractMax | payoffs.AbstractMin):
        return RainbowFeatures(payoff, view)
    raise NotImplementedError(f"The built-in {type(payoff).__name__} needs features here.")
