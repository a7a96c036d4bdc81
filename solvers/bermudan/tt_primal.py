"""Longstaff-Schwartz with a TT over all the prices, fitted by stable ALS.

Section 4 of Bayer, Eigel, Sallandt and Trunschke (2021), arXiv:2103.01934.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.extend import (
    Progress,
    differentiation_matrix,
    einsum,
    fit_by_salsa,
    from_runs,
    lapack,
    matmul,
    runs_of,
    starting_point,
)
from jaxtensor.runtime import compiled
from jaxtensor.runtime.sharding import Split, highest, lowest, sharded, share_of, sum_of

from ..montecarlo.generators import Purpose
from ..montecarlo.paths import BlockState, Paths, join_blocks
from .features import Regressors
from .general_features import PriceFeatures
from .policy import ExerciseRule, PriceContinuation, within
from .regression import RankedRule, backward_induction
from .settings import RegressionSettings
from .targets import check_memory

_VALIDATION = 1 / 6  # a fifth as many paths as are fitted


class _PriceState(NamedTuple):
    cash: Split
    ends: Float[Array, " 2"]
    least_payoff: Array


def regress_on_prices(
    paths: Paths, features: PriceFeatures, method: RegressionSettings, progress: Progress
) -> tuple[ExerciseRule, Array, int]:
    """As `regress_on_features`. Each date simulates its paths again, so only it is in memory."""
    blocks = -(-(method.training_paths or 2**16) // paths.block)
    check_memory(blocks * paths.block, paths.assets * (method.degree + method.rank + 3), paths)
    progress("training paths", 0, 1)
    state = jax.block_until_ready(_last_date(paths, features, blocks))
    progress("training paths", 1, 1)
    step = partial(_step_back, paths, features, (blocks, method.degree, method.rank))
    return *backward_induction(step, state, paths, features, progress), blocks * paths.block


@compiled
@sharded
def _last_date(paths: Paths, features: PriceFeatures, blocks: int) -> _PriceState:
    def visit(state: BlockState, date: Array) -> tuple[Array, ...]:
        prices = features.flows.spot[:, None] * jnp.exp(state.returns)
        return features(state, date).payoff, prices.min(), prices.max()

    def of_block(block: Array) -> tuple[Array, ...]:
        start = paths.training_start(block, paths.block)
        end, (paid, low, high) = paths.walk(Purpose.TRAINING, block, start, visit)
        return paths.discount(end.discount, -1) * paid[-1], paid.min(), low.min(), high.max()

    paid, least, low, high = paths.map(of_block, share_of(blocks)[0])
    ends = jnp.stack([lowest(low), highest(high) * (1 + 1e-4)])
    least_payoff = jnp.where(lowest(least) >= 0, 0, -jnp.inf).astype(paths.dtype)
    return _PriceState(Split(paid.ravel()), ends, least_payoff)


@compiled
@sharded
def _step_back(
    paths: Paths,
    features: PriceFeatures,
    sizes: tuple[int, ...],
    later: _PriceState,
    date: Array,
) -> tuple[_PriceState, RankedRule]:
    blocks, degree, rank = sizes

    def observe(block: Array) -> Regressors:
        step = partial(paths.step, Purpose.TRAINING, block)
        return features(
            lax.fori_loop(0, date + 1, step, paths.training_start(block, paths.block)), date
        )

    numbers, real = share_of(blocks)
    inputs, counted = join_blocks(paths.map(observe, numbers)), jnp.repeat(real, paths.block)
    target = later.cash.rows / paths.discount(inputs.discount, date)
    in_the_money, outside = counted & (inputs.payoff != 0), counted & (inputs.payoff == 0)
    basis, change = jt.Legendre(degree), sobolev_basis(degree, later.ends)
    tables = jax.vmap(lambda x: matmul(change, basis(x)))(within(later.ends, inputs.features))
    key = paths.generator.key_for(Purpose.HOLDOUT, date)
    held = jax.random.bernoulli(key, _VALIDATION, (blocks, paths.block))[numbers].ravel()
    start = runs_of(starting_point((basis,) * paths.assets, rank, paths.dtype).coefficients)
    masks = in_the_money & ~held, in_the_money & held
    fit = fit_by_salsa(start, (tables,), inputs.payoff, target, *masks)
    cores = tuple(einsum("kanb,nj->kajb", run, change) for run in fit.cores)
    train = jt.FunctionalTT(from_runs(cores), (basis,) * paths.assets)
    elsewhere = sum_of(target, outside) / jnp.maximum(sum_of(outside), 1)
    continuation = PriceContinuation(later.ends, train, fit.multiple, elsewhere.astype(paths.dtype))
    rule = ExerciseRule(continuation, later.least_payoff)
    decision = rule.decide(inputs, paths, date)
    cash = jnp.where(decision.exercise, decision.payoff, later.cash.rows)
    return later._replace(cash=Split(cash)), (rule, fit.rank)


def sobolev_basis(degree: int, ends: Float[Array, " 2"]) -> Float[Array, "size size"]:
    """Rows of Legendre coefficients of polynomials that are orthonormal in H^2 of an interval.

    The integrals are means, so that the first is 1, and a product of a thousand stays in range.
    """
    derivative = differentiation_matrix(jt.Legendre(degree))
    first = jnp.asarray(derivative, ends.dtype) * 2 / (ends[1] - ends[0])
    identity = jnp.eye(degree + 1, dtype=ends.dtype)
    root = lapack.qr(jnp.vstack([identity, first, matmul(first, first)]))[1]
    return lapack.solve((root * jnp.sign(jnp.diag(root))[:, None]).T, identity)
