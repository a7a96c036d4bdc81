"""The European price beside a Bermudan one: by Black's formula, or by quasi-Monte Carlo.

A nested estimator's own has the noise of the exercise premium.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import matmul
from jaxtensor.runtime import compiled, in_numpy, xp

from ..contracts.payoffs import AbstractBasket, AbstractGeometric, is_built_in
from ..models.black import black
from ..models.black_scholes import BlackScholes
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.inner import BLOCK, SAMPLE, Rounds, Stage, inner_means, work_for
from ..montecarlo.moments import Moments, SampleStream
from ..montecarlo.padding import replaced
from ..montecarlo.paths import BlockState, ExactPaths, Paths
from ..montecarlo.payouts import Payouts
from ..montecarlo.problem import PricingProblem
from .features import AbstractFeatures, GeometricFeatures
from .nested import ONE_STEP_BLOCKS
from .policy import RegressionPolicy


def exact_european(problem: PricingProblem) -> Array | None:
    """Where the payoff's underlying is lognormal: one asset, or a geometric basket."""
    market, payoff, *_ = problem
    if not (isinstance(market, BlackScholes) and is_built_in(payoff)):
        return None
    single = market.assets == 1 and not isinstance(payoff, AbstractBasket)
    return _by_black(problem) if single or isinstance(payoff, AbstractGeometric) else None


@compiled
def _by_black(problem: PricingProblem) -> Array:
    market, payoff, maturity, _ = problem
    assert isinstance(market, BlackScholes) and is_built_in(payoff)
    levels = payoff.levels(market.spot)
    weights = payoff.weights_like(levels) if isinstance(payoff, AbstractGeometric) else 1
    risks, correlation = weights * market.volatility, market.correlation
    if correlation.ndim == 0:
        correlation = jnp.where(jnp.eye(market.assets, dtype=bool), 1, correlation)
    variance = maturity * jnp.maximum(matmul(risks, matmul(correlation, risks)), 0)
    drift = jnp.sum(weights * (market.rate - market.dividend - market.volatility**2 / 2))
    forward, strike = (
        payoff.underlying(levels) * jnp.exp(maturity * drift + variance / 2),
        payoff.strike,
    )
    value = jnp.sqrt(forward * strike) * black(
        payoff.sign * jnp.log(forward / strike), variance**0.5
    )
    value = jnp.where(strike > 0, value, jnp.maximum(payoff.sign * (forward - strike), 0))
    return jnp.exp(-market.rate * maturity) * value


def needs_european(paths: Paths, features: AbstractFeatures | None) -> bool:
    """Whether `european_moments` applies, and `exact_european` does not make it idle."""
    exact = isinstance(features, GeometricFeatures)
    return isinstance(paths, ExactPaths) and paths.dates > 1 and not exact


def european_moments(
    paths: Paths, policy: AbstractPolicy, rtol: float, wanted: Array | bool
) -> Moments[Array]:
    """By randomised quasi-Monte Carlo, in one exact step to the maturity."""
    rounds = 2 ** int(np.clip(np.round(np.log2(1e-3 / rtol)), 0, 3))
    arguments = paths, policy, Rounds.of(rounds, paths)
    return SampleStream(_samples, arguments, int(work_for(paths, rounds))).draw(
        ONE_STEP_BLOCKS * wanted
    )


def _samples(paths: ExactPaths, policy: RegressionPolicy, rounds: Rounds, chunk: Array) -> Array:
    one = jnp.ones(1, paths.dtype)
    step = replaced(paths, fractions=one, discounts=one, steps=one, last_in_use=None)

    def paid(state: BlockState) -> Array:
        return paths.discounts[paths.last] * policy.features(state, jnp.asarray(paths.last)).payoff

    block = np.int32(Stage.EUROPEAN) + chunk
    means = inner_means(step, paid, (), step.today(BLOCK), block, jnp.int32(0), rounds)[-1]
    return means.astype(float).reshape(-1, SAMPLE).mean(axis=1)


@in_numpy
def with_european(payouts: Moments[Payouts], other: Moments[Array]) -> Moments[Payouts]:
    """With whichever estimate of the European price is the more precise."""
    squares = other.as_if(payouts.size).squares
    better = (squares > 0) & (squares < payouts.squares.european)  # no error: no point paid
    return Moments(
        payouts.size,
        payouts.mean._replace(european=xp.where(better, other.mean, payouts.mean.european)),
        payouts.squares._replace(european=xp.where(better, squares, payouts.squares.european)),
    )
