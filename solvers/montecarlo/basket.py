"""European baskets by Monte Carlo, with the geometric basket as a control variate.

Algorithms 3.1 and 3.2 of Glau, Kressner and Statti (2020), doi:10.1137/19M1244172.
"""

import math
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS
from jaxtensor.extend import check_count, matmul, reciprocal

from ..checks import check_rtol
from ..contracts.option import Option
from ..contracts.payoffs import AbstractBasket, is_built_in, usable_strike
from ..method import AbstractMethod, Assessment
from ..models.black import black
from ..models.black_scholes import BlackScholes
from ..models.correlation import moving_root
from ..models.dynamics import safe_sqrt
from .generators import Purpose, SplitKeys
from .importance import LognormalBasket, design_point, mixture_for
from .moments import Moments, SampleStream
from .paths import BlockState, ExactPaths
from .problem import Market

_BATCHES = 32  # whose means give the error
_QUANTILE = 2.04  # of Student's t with 31 degrees of freedom, at 97.5%
_MOST_PAIRS = 1024  # of paths in a block
_MOST_PATHS = 2**30
_BANDWIDTH = 0.15  # of the kernel for second derivatives, in deviations of the basket at the strike
_FEWEST_HITS = 20  # paths that pay
_MOST_LEAD = 0.3  # deviations by which the control may be nearer the money
_WIDEST = 5.0  # deviation of a log price


@final
class MonteCarlo(AbstractMethod):
    """Algorithms 3.1 and 3.2 of Glau, Kressner and Statti (2020), with antithetic paths.

    The control weighs each asset's return by its share of the forward, so it also suits spots
    of unequal size. One key gives every market the same random numbers. Importance sampling takes
    over for a distant strike or a large variance.

    Attributes:
        rtol: If given, paths are added until the error is within this fraction of the price.
        paths: Rounded up to whole blocks.
    """

    rtol: float | None = eqx.field(default=None, static=True)
    paths: int = eqx.field(default=2**16, static=True, kw_only=True)

    is_random: ClassVar = True
    surrogate_rtol: ClassVar = 3e-4
    surrogate_batch: ClassVar = 128

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        if check_count("paths", self.paths, 2 * _BATCHES) > _MOST_PATHS:
            raise ValueError(f"paths must be at most {_MOST_PATHS}, got {self.paths}.")

    def obstacle(self, market: Market, option: Option) -> str | None:
        applies = isinstance(market, BlackScholes) and isinstance(option.payoff, AbstractBasket)
        if applies and is_built_in(option.payoff) and option.is_european:
            return None
        return "MonteCarlo prices European baskets of Black-Scholes assets."

    def refined(self) -> Self | None:
        more = 4 * self.paths
        return MonteCarlo(self.rtol, paths=more) if more <= _MOST_PATHS else None

    def spread(self, differences: Array) -> Array:
        squares = jnp.sum(differences**2, axis=0)
        return Moments(jnp.asarray(_BATCHES), 0 * squares, squares).stderr()

    def error(self, differences: Array) -> Array:
        return _QUANTILE * self.spread(differences)

    def estimate(
        self, market: BlackScholes, option: Option, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        return self._simulate(market, option, key, tilted=False)[:2]

    def assess(self, market: BlackScholes, option: Option, key: PRNGKeyArray) -> Assessment:
        return self._simulate(market, option, key, tilted=True)

    def _simulate(
        self, market: BlackScholes, option: Option, key: PRNGKeyArray, tilted: bool
    ) -> Assessment:
        """Unless `tilted` to a distant strike, markets that differ in spots share their paths."""
        payoff = option.payoff
        assert isinstance(payoff, AbstractBasket)
        maturity, sign, strike = option.maturity, payoff.sign, payoff.strike
        growth = jnp.exp((market.rate - market.dividend) * maturity)
        forwards = payoff.weights_like(market.spot) * payoff.levels(market.spot) * growth
        deviations = market.volatility * safe_sqrt(maturity)
        moving = moving_root(market.correlation, market.assets)

        # A basket with a short leg has no geometric twin.
        controlled = jnp.all(forwards >= 0) & jnp.any(forwards > 0) & (strike >= 0)
        total = jnp.where(controlled, jnp.sum(forwards), 1)
        shares = controlled * forwards / total
        variance = _variance(market.correlation, shares * deviations)
        centre = total * jnp.exp((variance - jnp.sum(shares * deviations**2)) / 2)
        level = usable_strike(strike, total)
        moneyness, deviation = jnp.log(centre / level), safe_sqrt(variance)
        exact = jnp.sqrt(centre * level) * black(sign * moneyness, deviation)

        blocks = math.ceil(self.paths / (2 * _BATCHES * _MOST_PAIRS))
        pairs = math.ceil(self.paths / (2 * _BATCHES * blocks))
        basket = lax.stop_gradient(LognormalBasket(forwards, deviations, strike, moving.fixed))
        design = design_point(basket, sign)
        mixture = mixture_for(basket, sign, design if tilted else None, pairs)
        width = _BANDWIDTH * design.deviation
        if tilted:
            # A put's control may pay far more often than the put, and would only add noise.
            lead = design.distance * deviation + sign * (moneyness - variance / 2)
            controlled &= (design.share == 0) | (lead <= _MOST_LEAD * deviation)

        def singular_term(growths: Array, basket: Array, control: Array) -> Array:
            """Noise that the correlation would add acts through the payoff's second derivative."""
            added = deviations[:, None] * moving.null_part(jnp.diag(deviations))
            legs, own = forwards[:, None] * growths, matmul(shares, matmul(added, shares))

            def effect(x: Array, mean: Array, variance: Array) -> Array:
                excess = sign * (x - strike)
                return (sign * _step(excess, width) * mean + _kernel(excess, width) * variance) / 2

            exposures = deviations[:, None] * legs
            spread = jnp.sum(exposures * moving.null_part(exposures), axis=0)
            paid = effect(basket, matmul(jnp.diag(added), legs), spread)
            return paid - controlled * effect(control, own * control, own * control**2)

        def sample(block: Array) -> tuple[Array, Array]:
            normals = paths.normals(Purpose.PRICING, block, 0, (market.assets, pairs))
            returns = paths.advance_antithetic(start, 0, paths.increments(normals, 0)).returns
            growths = jnp.exp(returns)
            both = matmul(forwards, growths), total * jnp.exp(matmul(shares, returns))
            paid, control = (_ramp(sign * (x - strike), width) for x in both)
            gain = paid - controlled * control
            gain += lax.cond(moving.is_singular, singular_term, lambda *x: 0 * x[1], growths, *both)
            return mixture.weights(normals) * gain, (paid > 0).astype(paid.dtype)

        life, discount = jnp.ones(1, forwards.dtype), jnp.exp(-market.rate * maturity)[None]
        generator, drift = SplitKeys(jax.random.split(key, _BATCHES * blocks)), -(deviations**2) / 2
        paths = ExactPaths(
            moving.root, life, discount, generator, None, None, drift, deviations, life
        )
        start = BlockState(deviations[:, None] * moving.root(mixture.shifts)[:, mixture.components])
        stream = SampleStream(sample, (), pairs * market.assets)
        means, paying = stream.batch_means(_BATCHES, blocks)
        prices = paths.discount(start.discount, 0) * (means + controlled * exact)
        value = prices.mean()
        is_exact = controlled & (jnp.count_nonzero(forwards) == 1)
        hits = jnp.round(paying.sum() * 2 * pairs * blocks)
        is_rare = (hits < _FEWEST_HITS) & design.matters & ~is_exact
        is_heavy = jnp.any((deviations > _WIDEST) & (forwards != 0)) & ~is_exact
        result = RESULTS.where(is_rare, RESULTS.rare_event, RESULTS.successful)
        result = RESULTS.where(is_heavy, RESULTS.heavy_tails, result)
        return Assessment(value + lax.stop_gradient(jnp.maximum(-value, 0)), prices - value, result)


def _variance(correlation: Array, exposures: Array) -> Array:
    own = jnp.sum(exposures**2)
    if correlation.ndim == 0:
        return own + correlation * (jnp.sum(exposures) ** 2 - own)
    others = correlation * (1 - jnp.eye(len(exposures), dtype=correlation.dtype))
    return own + matmul(exposures, matmul(others, exposures))


@jax.custom_jvp
def _ramp(x: Array, width: Array) -> Array:
    """max(x, 0), whose second derivative is a kernel of this width and not zero."""
    return jnp.maximum(x, 0)


@jax.custom_jvp
def _step(x: Array, width: Array) -> Array:
    return (x > 0).astype(x.dtype)


@_ramp.defjvp
def _ramp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _ramp(*primals), _step(*primals) * tangents[0]


@_step.defjvp
def _step_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _step(*primals), _kernel(*primals) * tangents[0]


def _kernel(x: Array, width: Array) -> Array:
    """A Gaussian one of fourth order, whose bias is far below the sampling error."""
    inverse = reciprocal(width, width > 0)
    square = jnp.minimum((x * inverse) ** 2, 1e3)
    return inverse * (3 - square) / 2 * jnp.exp(-square / 2) / math.sqrt(2 * math.pi)
