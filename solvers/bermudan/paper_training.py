"""The paper's backward induction: a TT over all the prices, by stabilised ALS (its section 4)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.fit.regression import starting_point
from jaxtensor.fit.stabilised import regress_stabilised
from jaxtensor.linalg import lapack

from ..market.estimates import Progress
from .compiling import compiled
from .features import AbstractFeatures, Observation
from .method import LongstaffSchwartz
from .paths import Paths, Purpose, State, joined
from .policy import OnPrices, Rule, within
from .training import backwards, check_memory

_VALIDATION = 1 / 6  # a fifth as many paths as are fitted


class _Later(NamedTuple):
    cash: Float[Array, " m"]
    ends: Float[Array, " 2"]
    least_payoff: Array


def train_on_prices(
    paths: Paths, features: AbstractFeatures, method: LongstaffSchwartz, progress: Progress
) -> tuple[Rule, Array, int]:
    """As `train`. Paths are simulated again for each date, so that only one date is in memory."""
    blocks = -(-(method.training_paths or 2**16) // paths.block)
    check_memory(blocks * paths.block, paths.assets * (method.degree + method.rank + 3), paths)
    progress("training paths", 0, 1)
    state = jax.block_until_ready(_last_date(paths, features, blocks))
    progress("training paths", 1, 1)
    step = partial(_step_back, paths, features, method.degree, method.rank)
    return *backwards(step, state, paths, progress), blocks * paths.block


def _advance(paths: Paths, block: Array, date: Array, state: State) -> State:
    return paths.advance(state, date, paths.noise(Purpose.TRAINING, block, date, paths.block))


@compiled
def _last_date(paths: Paths, features: AbstractFeatures, blocks: int) -> _Later:
    def of_block(block: Array) -> tuple[Array, ...]:
        def step(state: State, date: Array) -> tuple[State, tuple[Array, ...]]:
            state = _advance(paths, block, date, state)
            prices = features.claims.spot[:, None] * jnp.exp(state.returns)  # type: ignore[attr-defined]
            return state, (features(state, date).payoff, prices.min(), prices.max())

        paid, low, high = lax.scan(step, paths.today(paths.block), jnp.arange(paths.dates))[1]
        return paid[-1], paid.min(), low.min(), high.max()

    paid, least, low, high = lax.map(of_block, jnp.arange(blocks, dtype=jnp.int32))
    ends = jnp.stack([low.min(), high.max() * (1 + 1e-4)])
    least_payoff = jnp.where(least.min() >= 0, 0, -jnp.inf).astype(paths.dtype)
    return _Later(paths.discounts[-1] * paid.ravel(), ends, least_payoff)


@compiled
def _step_back(
    paths: Paths, features: AbstractFeatures, degree: int, rank: int, later: _Later, date: Array
) -> tuple[_Later, tuple[Rule, Array]]:
    def observe(block: Array) -> Observation:
        today = paths.today(paths.block)
        return features(lax.fori_loop(0, date + 1, partial(_advance, paths, block), today), date)

    seen = joined(lax.map(observe, jnp.arange(len(later.cash) // paths.block, dtype=jnp.int32)))
    target, in_the_money = later.cash / paths.discounts[date], seen.payoff != 0
    basis, change = jt.Legendre(degree), sobolev_basis(degree, later.ends)
    tables = jax.vmap(lambda x: change @ basis(x))(within(later.ends, seen.features))
    held = jax.random.bernoulli(paths.key_for(Purpose.HOLDOUT, date), _VALIDATION, target.shape)
    start = starting_point((basis,) * paths.assets, rank, paths.dtype).coefficients._runs
    fit = regress_stabilised(
        start, (tables,), seen.payoff, target, in_the_money & ~held, in_the_money & held
    )
    cores = tuple(jnp.einsum("kanb,nj->kajb", run, change) for run in fit.cores)
    train = jt.FunctionalTT(jt.TT._from_runs(cores), (basis,) * paths.assets)
    elsewhere = jnp.sum(target * ~in_the_money) / jnp.maximum(jnp.sum(~in_the_money), 1)
    waiting = OnPrices(later.ends, train, fit.multiple, elsewhere.astype(paths.dtype))
    rule = Rule(waiting, later.least_payoff)
    verdict = rule.judge(seen, paths, date)
    cash = jnp.where(verdict.exercise, verdict.payoff, later.cash)
    return later._replace(cash=cash), (rule, fit.rank)


def sobolev_basis(degree: int, ends: Float[Array, " 2"]) -> Float[Array, "size size"]:
    """Rows of Legendre coefficients of polynomials that are orthonormal in H^2 of an interval.

    The integrals are means, so that the first is 1, and a product of a thousand stays in range.
    """
    norms = np.sqrt(2 * np.arange(degree + 1) + 1)
    slopes = np.vstack([np.polynomial.legendre.legder(np.diag(norms)), 0 * norms]) / norms[:, None]
    first = jnp.asarray(slopes, ends.dtype) * 2 / (ends[1] - ends[0])
    identity = jnp.eye(degree + 1, dtype=ends.dtype)
    root = lapack.qr(jnp.vstack([identity, first, first @ first]))[1]
    return lapack.solve((root * jnp.sign(jnp.diag(root))[:, None]).T, identity)
