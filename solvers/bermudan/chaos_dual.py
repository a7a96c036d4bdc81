"""A dual bound whose martingale is a Wiener chaos expansion in the TT format.

Section 5 of Bayer, Eigel, Sallandt and Trunschke (2021), arXiv:2103.01934.

The coefficients are a TT with one mode for each date, which indexes the Hermite polynomials of
bounded total degree in that step's normals. Dropping the later dates' terms gives a conditional
expectation, so every tensor gives a true martingale.
"""

import functools
import itertools
import math
from functools import partial
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

import jaxtensor as jt
from jaxtensor.extend import (
    Progress,
    absorb,
    attainable_ranks,
    chain,
    from_runs,
    matmul,
    runs_of,
    sweep,
    uniform_ranks,
)
from jaxtensor.runtime import compiled, if_known, while_loop
from jaxtensor.runtime.sharding import Split, sharded, share_of, sum_of

from ..montecarlo.generators import Purpose
from ..montecarlo.moments import Moments, SampleStream
from ..montecarlo.paths import BlockState, ExactPaths, Paths
from ..montecarlo.payouts import Payouts
from . import bracket
from .features import AbstractFeatures
from .settings import ChaosSettings, pricing_chunks
from .targets import check_memory

_MOST_TERMS = 2000
_PATIENCE = 15  # steps
_LEAST_GAIN = 1e-4


class ChaosSamples(NamedTuple):
    """Discounted payoffs and the polynomials of each step. Dates, and blocks, may be stacked."""

    payoffs: Float[Array, "*dates m"]
    tables: Float[Array, "*dates terms m"]


@final
class ChaosMartingale(eqx.Module):
    coefficients: jt.TT
    features: AbstractFeatures  # for their payoff
    degree: int = eqx.field(static=True)

    def gains(self, paths: Paths, block: Array) -> Float[Array, "dates m"]:
        """The payoffs less the martingale, on a block of the bound's paths."""
        payoffs, tables = _samples(paths, self.features, self.degree, Purpose.CHAOS_BOUND, block)
        return payoffs - martingale(self.coefficients, tables)

    def __call__(self, paths: Paths, block: Array) -> Int[Array, " m"]:
        """The dates of the pathwise maxima."""
        return jnp.argmax(self.gains(paths, block), axis=0)


class _Descent(NamedTuple):
    state: Any
    best: jt.TT
    least: Array  # the lowest bound so far, on the validation paths
    steps: Array
    idle: Array  # steps since that fell by enough


def check_chaos_size(paths: Paths, method: ChaosSettings) -> None:
    terms = math.comb(paths.drivers + method.degree, method.degree)
    if terms > _MOST_TERMS:
        raise ValueError(
            f"Degree {method.degree} in {paths.drivers} assets takes {terms:,} polynomials at each "
            f"date, above the limit of {_MOST_TERMS:,}. Lower it, or use LongstaffSchwartz."
        )
    check_memory(method.training_paths, 2 * paths.dates * terms, paths)


@functools.lru_cache(maxsize=8)
def exponents(variables: int, degree: int) -> np.ndarray:
    """Those of total degree up to `degree`, the lowest first. Shape (terms, variables)."""
    choices = (
        itertools.combinations_with_replacement(range(variables), k) for k in range(degree + 1)
    )
    rows = [np.bincount(np.array(c, int), minlength=variables) for c in itertools.chain(*choices)]
    return np.array(rows)


def _samples(
    paths: Paths, features: AbstractFeatures, degree: int, purpose: Purpose, block: Array
) -> ChaosSamples:
    assert isinstance(paths, ExactPaths)
    powers = exponents(paths.drivers, degree)
    # A term has at most `degree` factors that are not 1.
    variables = np.argsort(-powers, axis=1, kind="stable")[:, :degree]
    orders = np.take_along_axis(powers, variables, axis=1)

    def step(state: BlockState, date: Array) -> tuple[BlockState, ChaosSamples]:
        normals = paths.normals(purpose, block, date, (paths.drivers, paths.block))
        state = paths.advance(state, date, paths.increments(normals, date))
        table = jnp.prod(jt.Hermite(degree)(normals)[orders, variables], axis=1)
        return state, ChaosSamples(paths.discounts[date] * features(state, date).payoff, table)

    return lax.scan(step, paths.today(paths.block), jnp.arange(paths.dates))[1]


def martingale(
    coefficients: jt.TT, tables: Float[Array, "dates terms m"]
) -> Float[Array, "dates m"]:
    """The expansion's conditional expectations, less its mean."""

    def expect(later: Array, core: Array) -> tuple[Array, tuple[Array]]:
        return matmul(core[:, 0], later), (later,)

    def reveal(known: Array, core: Array, table: Array, later: Array) -> tuple[Array, tuple[Array]]:
        known = absorb(known, core, table)
        return known, (matmul(later, known),)

    cores, ones = runs_of(coefficients), jnp.ones((1, tables.shape[-1]), tables.dtype)
    mean, (laters,) = sweep(expect, ones[:, 0], cores, reverse=True)
    return jnp.concatenate(sweep(reveal, ones, cores, (tables,), laters)[1][0]) - mean


def _fitting_gains(coefficients: jt.TT, samples: ChaosSamples) -> Float[Array, "dates m"]:
    """Payoffs less the martingale, centred: else the fit could chase its sample mean for ever."""
    values = martingale(coefficients, samples.tables)
    return samples.payoffs - values + values.mean(axis=1, keepdims=True)


def _bound_samples(paths: Paths, fitted: ChaosMartingale, chunk: Array) -> Float[Array, " m"]:
    blocks = paths.blocks_of(chunk)
    return lax.map(lambda block: fitted.gains(paths, block).max(axis=0), blocks).ravel()


@compiled
@sharded
def _training_data(
    paths: Paths, features: AbstractFeatures, method: ChaosSettings
) -> tuple[Split, Split, Array, jt.TT]:
    """Training and validation samples, the sharpness, and a martingale that is nearly zero.

    The samples come with a weight for each block.
    """
    blocks = -(-method.training_paths // paths.block)
    held = -(-blocks // 9)
    (training, used), (validation, checked) = share_of(blocks), share_of(held)
    draw = partial(_samples, paths, features, method.degree, Purpose.CHAOS)
    drawn = paths.map(draw, jnp.concatenate([training, blocks + validation]))
    squares = jnp.mean(drawn.payoffs**2, axis=(1, 2))
    size = jnp.sqrt(sum_of(squares, jnp.concatenate([used, checked])) / (blocks + held))
    size = jnp.where(size > 0, size, 1)

    def part(which: slice, weights: Array) -> Split:
        return Split((jax.tree.map(lambda x: x[which], drawn), weights.astype(size.dtype)))

    alpha = 500 / size if method.alpha is None else jnp.asarray(method.alpha, size.dtype)
    parts = part(slice(len(used)), used / blocks), part(slice(len(used), None), checked / held)
    return *parts, alpha, _start(paths, method, size)


@sharded
def _mean_maximum(paths: Paths, coefficients: jt.TT, blocks: Split, alpha: Array | None) -> Array:
    """Over the dates: smoothed with the sharpness `alpha`, or else hard."""

    @jax.checkpoint
    def of_block(samples: ChaosSamples) -> Array:
        gains = _fitting_gains(coefficients, samples)
        if alpha is None:
            return jnp.mean(gains.max(axis=0))
        return jnp.mean(jnp.sum(gains * jax.nn.softmax(alpha * gains, axis=0), axis=0))

    samples, weights = blocks.rows
    return sum_of(weights * paths.map(of_block, samples))


def _start(paths: Paths, method: ChaosSettings, size: Array) -> jt.TT:
    """A constant with a little of the lowest orders, since zero itself has no tangent space."""
    degrees = exponents(paths.drivers, method.degree).sum(axis=1)
    tree, sizes = chain(paths.dates), [len(degrees)] * paths.dates
    ranks = [1, *attainable_ranks(tree, sizes, uniform_ranks(tree, method.rank))]
    rng, cores = np.random.default_rng(0), []
    for left, right in itertools.pairwise(ranks):
        core = rng.normal(size=(left, len(degrees), right)) * 0.1 ** degrees[:, None]
        core /= math.sqrt(paths.dates * paths.drivers)
        core[:, 0] = np.eye(left, right) if right > 1 else 1
        cores.append(core.astype(paths.dtype))
    return jt.TT(cores) * size


@compiled
def _descend(
    paths: Paths,
    training: Split,
    validation: Split,
    alpha: Array,
    allowed: Array,
    search: _Descent,
) -> _Descent:
    """One step of conjugate gradients, among the terms that are `allowed`."""

    def limited(coefficients: jt.TT) -> jt.TT:
        return from_runs(tuple(run * allowed[:, None] for run in runs_of(coefficients)))

    def smoothed(coefficients: jt.TT) -> Array:
        return _mean_maximum(paths, limited(coefficients), training, alpha)

    state = jt.RiemannianCG().step(smoothed, search.state)
    reached = limited(state.point)
    bound = _mean_maximum(paths, reached, validation, None)
    best = jax.tree.map(partial(jnp.where, bound < search.least), reached, search.best)
    gaining = state.value < search.state.value - _LEAST_GAIN * jnp.abs(state.value)
    idle = jnp.where(gaining & (bound < search.least), 0, search.idle + 1)
    return _Descent(state, best, jnp.fmin(bound, search.least), search.steps + 1, idle)


def _fit_coefficients(
    paths: Paths, features: AbstractFeatures, method: ChaosSettings, progress: Progress
) -> jt.TT:
    """Each degree starts from the best martingale of the degree below."""
    training, validation, alpha, start = _training_data(paths, features, method)
    degrees, zero = exponents(paths.drivers, method.degree).sum(axis=1), jnp.int32(0)
    search = _Descent(None, start, jnp.asarray(jnp.inf, paths.dtype), zero, zero)
    for degree in range(1, method.degree + 1):

        def step(search: _Descent, degree: int = degree) -> _Descent:
            report = partial(progress, f"martingale of degree {degree}")
            if_known(lambda done: report(int(done), method.max_steps), search.steps, otherwise=None)
            return _descend(paths, training, validation, alpha, degrees <= degree, search)

        state = _restart(search.best, start, degrees >= degree)
        search = while_loop(
            lambda s: (s.idle < _PATIENCE) & (s.steps < method.max_steps),
            step,
            search._replace(state=state, steps=zero, idle=zero),
        )
    return search.best


@compiled
def _restart(best: jt.TT, start: jt.TT, new: Array) -> Any:
    """A trace of the new terms keeps the ranks full."""
    runs = zip(runs_of(best), runs_of(start), strict=True)
    noisy = tuple(
        old + 1e-2 * new[:, None] * trace / jnp.abs(trace).max() * jnp.abs(old).max()
        for old, trace in runs
    )
    return jt.RiemannianCG().init(from_runs(noisy))


def chaos_bound(
    paths: Paths,
    features: AbstractFeatures,
    method: ChaosSettings,
    payouts: Moments[Payouts],
    progress: Progress,
) -> tuple[ChaosMartingale, Moments[Array]]:
    """The fitted martingale, and the moments of the hard maximum on fresh paths."""
    coefficients = _fit_coefficients(paths, features, method, progress)
    fitted = ChaosMartingale(coefficients, features, method.degree)
    work = paths.chunk * paths.dates * coefficients.shape[0]
    return fitted, SampleStream(_bound_samples, (paths, fitted), work).draw_until(
        partial(bracket.chaos_shortfall, method.rtol, payouts),
        *pricing_chunks(method, paths.chunk),
        partial(progress, "upper bound"),
    )[0]
