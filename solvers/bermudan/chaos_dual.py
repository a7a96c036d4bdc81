"""A dual bound whose martingale is a Wiener chaos expansion, fitted by conjugate gradients.

Section 5 of Bayer, Eigel, Sallandt and Trunschke (2021), arXiv:2103.01934.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.extend import Progress, from_runs, runs_of
from jaxtensor.runtime import compiled, if_known, while_loop
from jaxtensor.runtime.sharding import Split, sharded, share_of, sum_of

from ..montecarlo.generators import Purpose
from ..montecarlo.moments import Moments, SampleStream
from ..montecarlo.paths import Paths
from ..montecarlo.payouts import Payouts
from . import bracket
from .chaos_expansion import (
    ChaosMartingale,
    ChaosSamples,
    chaos_samples,
    exponents,
    martingale,
    nearly_one,
)
from .chaos_ranks import adapt_ranks
from .features import AbstractFeatures
from .settings import ChaosSettings, pricing_chunks
from .targets import check_memory

_MOST_TERMS = 2000
_PATIENCE = 15  # steps
_LEAST_GAIN = 1e-4
_FIRST_RANK = 4  # the paper's, from which the ranks adapt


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

    The samples come with a weight for each block. Zero itself would have no tangent space.
    """
    blocks = -(-method.training_paths // paths.block)
    held = -(-blocks // 9)
    (training, used), (validation, checked) = share_of(blocks), share_of(held)
    draw = partial(chaos_samples, paths, features, method.degree, Purpose.CHAOS)
    drawn = paths.map(draw, jnp.concatenate([training, blocks + validation]))
    squares = jnp.mean(drawn.payoffs**2, axis=(1, 2))
    size = jnp.sqrt(sum_of(squares, jnp.concatenate([used, checked])) / (blocks + held))
    size = jnp.where(size > 0, size, 1)

    def part(which: slice, weights: Array) -> Split:
        return Split((jax.tree.map(lambda x: x[which], drawn), weights.astype(size.dtype)))

    alpha = 500 / size if method.alpha is None else jnp.asarray(method.alpha, size.dtype)
    parts = part(slice(len(used)), used / blocks), part(slice(len(used), None), checked / held)
    rank = _FIRST_RANK if method.rank == "auto" else method.rank
    return *parts, alpha, nearly_one(paths, method.degree, rank) * size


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
    unknown = jnp.asarray(jnp.inf, paths.dtype)

    def descend(search: _Descent, degree: int, stage: str) -> _Descent:
        def step(search: _Descent) -> _Descent:
            report = partial(progress, stage)
            if_known(lambda done: report(int(done), method.max_steps), search.steps, otherwise=None)
            return _descend(paths, training, validation, alpha, degrees <= degree, search)

        return while_loop(
            lambda s: (s.idle < _PATIENCE) & (s.steps < method.max_steps),
            step,
            search._replace(steps=zero, idle=zero),
        )

    def refit(x: jt.TT) -> jt.TT:
        search = _Descent(_first_state(x), x, unknown, zero, zero)
        return descend(search, method.degree, f"martingale of rank {max(x.ranks)}").best

    search = _Descent(None, start, unknown, zero, zero)
    for degree in range(1, method.degree + 1):
        search = search._replace(state=_restart(search.best, start, degrees >= degree))
        search = descend(search, degree, f"martingale of degree {degree}")
    if method.rank != "auto":
        return search.best
    return adapt_ranks(paths, features, method, search.best, refit)


@compiled
def _first_state(x: jt.TT) -> Any:
    return jt.RiemannianCG().init(x)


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
