"""The European price beside a nested estimator, whose own has the noise of the exercise premium."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.runtime import in_numpy, xp

from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.inner import BLOCK, SAMPLE, Rounds, Stage, inner_means, work_for
from ..montecarlo.moments import Moments, SampleStream
from ..montecarlo.padding import replaced
from ..montecarlo.paths import BlockState, ExactPaths, Paths
from ..montecarlo.payouts import Payouts
from .nested import ONE_STEP_BLOCKS
from .policy import RegressionPolicy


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
