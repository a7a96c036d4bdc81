"""Completion: a TT or an HT from entries that were not chosen."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count, tolerance_for
from ..formats.algebra import map_nodes
from ..formats.entries import entries
from ..formats.indexing import checked_indices, checked_shape
from ..formats.networks import HT, TT, random_net
from ..formats.padding import bucket, even_modes, reshaped
from ..formats.passes import Net
from ..formats.projection import Plan, plan
from ..formats.runs import stack
from ..formats.stacks import stacked, unstacked
from ..formats.tree import (
    Tree,
    as_tree,
    attainable_ranks,
    chain,
    node_shapes,
    parameters,
    uniform_ranks,
)
from ..linalg.dense import reciprocal
from ..manifold.frames import frame_at
from ..manifold.implicit import stationary, with_derivative
from ..manifold.minimization import descend
from ..manifold.optimizers import RiemannianCG
from ..solution import Solution, concluded, verdict
from ..tracing import is_concrete, is_eager, known, while_loop
from .completion_als import alternate

_PATIENCE = 3  # ranks that bring no gain
_GAIN = 0.95  # a rank must bring the held-out error below this share of the best


class CompletionStats(NamedTuple):
    """Errors are relative root mean squares. `errors_by_rank` is infinite where none was tried."""

    rank: Array
    holdout_error: Array
    training_error: Array
    errors_by_rank: Array
    steps: Array


class _Misfit(eqx.Module):
    index: Array
    values: Array
    weights: Array

    def __call__(self, x: Net) -> Array:
        residual = entries(x, self.index) - self.values
        return jnp.sum(self.weights * (residual * residual.conj()).real)


class _Growth(NamedTuple):
    current: Net
    rank: Any
    best: Net
    best_rank: Any
    errors: Array
    steps: Any


def complete(
    indices: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    *,
    key: PRNGKeyArray,
    method: Literal["cg", "als"] = "cg",
    max_rank: int = 16,
    rtol: float | None = None,
    tree: Any = None,
    holdout: float = 0.1,
    max_steps: int = 300,
    throw: bool = True,
) -> Solution:
    """Fit a TT, or an HT if a `tree` is given, to the `values` at the rows of `indices`.

    "cg" is Riemannian conjugate gradients (Steinlechner 2016); "als", for a TT only, is
    alternating least squares. A fraction `holdout` of the samples is kept out while the rank
    grows from 1, until their error stops falling or is within `rtol`. Then the best rank is
    fitted to all samples. Only an `rtol` that was given and missed is a failure.
    """
    shape = checked_shape(shape)
    index, values = _checked_samples(indices, values, shape)
    if method not in ("cg", "als") or (method == "als" and tree is not None):
        raise ValueError(f'method must be "cg", or "als" with no tree, got {method!r}.')
    if not 0 < holdout < 1:
        raise ValueError(f"holdout must lie between 0 and 1, got {holdout}.")
    check_count("max_rank", max_rank, 1)
    check_count("max_steps", max_steps, 1)
    goal = tolerance_for(rtol, values.dtype)
    structure = chain(len(shape)) if tree is None else as_tree(tree, len(shape))
    fitter = _Fitter(
        structure, shape, method, max_rank, max_steps, is_eager(known(values), index, key)
    )
    split_key, noise_key = jax.random.split(key)
    scale, unit_values, (training, held, everything) = _prepared(known(values), split_key, holdout)

    def grow(state: _Growth) -> _Growth:
        rank = state.rank + 1
        x = fitter.widened(state.current, rank, jax.random.fold_in(noise_key, rank))
        x, steps = fitter.fit(x, rank, _Misfit(index, unit_values, training), 0.02)
        error = _root(_Misfit(index, unit_values, held), x)
        better = (rank == 1) | (error < _GAIN * state.errors[state.best_rank - 1])
        best, best_rank = _pick(better, (x, rank), (state.best, state.best_rank))
        return _Growth(
            x, rank, best, best_rank, state.errors.at[rank - 1].set(error), state.steps + steps
        )

    def going(state: _Growth) -> Any:
        hopeful = (state.rank < state.best_rank + _PATIENCE) & (state.errors.min() > goal)
        return hopeful & (state.rank < fitter.top_rank(len(index)))

    start, none = fitter.constant(unit_values), jnp.int32(0)
    errors = jnp.full(max_rank, jnp.inf, scale.dtype)
    grown = while_loop(going, grow, _Growth(start, none, start, none, errors, none))
    x, steps = fitter.fit(
        grown.best, grown.best_rank, _Misfit(index, unit_values, everything), 1e-3
    )
    training_error = _root(_Misfit(index, unit_values, everything), x)
    x = reshaped(x, shape, fitter.limits(int(grown.best_rank) if fitter.eager else max_rank))
    if not is_concrete(values):
        x = with_derivative(x, stationary, _Misfit(index, values / scale, everything))
    error = grown.errors[grown.best_rank - 1]
    stats = CompletionStats(
        grown.best_rank, error, training_error, grown.errors, grown.steps + steps
    )
    result = verdict(error + 0 * training_error, math.inf if rtol is None else rtol, False)
    return concluded((TT if tree is None else HT)._from_net(x) * scale, result, stats, throw)


class _Fitter(NamedTuple):
    """Fits at one rank. Tensors are padded to few widths, or under `jit` to `max_rank`."""

    tree: Tree
    shape: tuple[int, ...]
    method: str
    max_rank: int
    max_steps: int
    eager: bool

    def limits(self, rank: int) -> list[int]:
        return attainable_ranks(self.tree, self.shape, uniform_ranks(self.tree, rank))

    def top_rank(self, samples: int) -> int:
        """The highest rank that the shape allows, and that has no more unknowns than samples."""
        ranks = range(2, max(self.limits(self.max_rank)) + 1)
        return 1 + sum(self._freedom(self.limits(rank)) <= samples for rank in ranks)

    def constant(self, values: Array) -> Net:
        shapes = node_shapes(self.tree, self.shape, self.limits(1))
        ones = Net(self.tree, stack([np.ones(shape, values.dtype) for shape in shapes]))
        return jax.device_put(self._padded(ones, 1))

    def widened(self, x: Net, rank: Any, key: PRNGKeyArray) -> Net:
        """`x` with small random numbers in the new columns, which CG and ALS can then grow."""
        x = self._padded(x, rank)
        noise = random_net(key, self.tree, x.modes, max(x.ranks), x.dtype)
        noise = self._padded(reshaped(noise, self.shape, noise.ranks), rank)
        return frame_at(
            _stirred(frame_at(x, self._layout(x, rank)).point, noise), self._layout(x, rank)
        ).point

    def fit(self, x: Net, rank: Any, loss: _Misfit, least_gain: float) -> tuple[Net, Array]:
        layout = self._layout(x, rank)
        frame = frame_at(x, layout)
        if self.method == "cg":
            optimizer, gain = RiemannianCG(), np.asarray(least_gain)
            frame, stats = descend(loss, optimizer, _start(frame), 0.0, gain, self.max_steps)
            return frame.point, stats.steps
        cores = stacked(frame.point, max(self.shape), max(x.ranks))
        data = (
            np.int32(self.shape),
            jnp.append(1, frame.ranks),
            loss.index,
            loss.values,
            loss.weights,
        )
        cores, sweeps = alternate(cores, *data, least_gain / 2, self.max_steps)
        return jax.device_put(unstacked(cores, x.modes, x.ranks)), sweeps

    def _padded(self, x: Net, rank: Any) -> Net:
        width = min(bucket(int(rank)), self.max_rank) if self.eager else self.max_rank
        return reshaped(x, even_modes(self.tree, self.shape), uniform_ranks(self.tree, width))

    def _layout(self, x: Net, rank: Any) -> Plan:
        limits = jnp.minimum(np.int32(self.limits(self.max_rank)), rank)
        return plan(self.tree, self.shape, x.modes, x.ranks, limits)

    def _freedom(self, ranks: list[int]) -> int:
        return parameters(self.tree, self.shape, ranks) - sum(rank**2 for rank in ranks[:-1])


_start = jax.jit(lambda frame: RiemannianCG()._start(frame))


@jax.jit
def _stirred(x: Net, noise: Net) -> Net:
    def stir(_: Any, nodes: Array, draws: Array) -> Array:
        return nodes + 0.1 * draws * jnp.max(jnp.abs(nodes), axis=(1, 2, 3), keepdims=True) * (
            nodes == 0
        )

    return map_nodes(stir, x.tree, x.runs, noise.runs)


@jax.jit
def _root(loss: _Misfit, x: Net) -> Array:
    return jnp.sqrt(loss(x))


def _pick(condition: Array, first: Any, second: Any) -> Any:
    if is_concrete(condition):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@jax.jit
def _prepared(values: Array, key: PRNGKeyArray, holdout: float) -> tuple[Array, Array, list[Array]]:
    """The values' size, the values over it, and weights for training, held-out and all samples."""
    largest = jnp.max(jnp.abs(values))
    scale = largest * jnp.sqrt(jnp.mean(jnp.abs(values * reciprocal(largest, largest > 0)) ** 2))
    scale = jnp.where(largest == 0, 1, scale)
    count = jnp.clip(jnp.round(holdout * len(values)), 1, len(values) - 1)
    held = jax.random.permutation(key, len(values)) < count
    parts = (~held, held, jnp.ones_like(held))
    return scale, values / scale, [(part / jnp.sum(part)).astype(scale.dtype) for part in parts]


def _checked_samples(
    indices: ArrayLike, values: ArrayLike, shape: Sequence[int]
) -> tuple[Array, Array]:
    index, values = checked_indices(indices, shape), jnp.asarray(values)
    if values.shape != (len(index),) or len(index) < 2:
        raise ValueError(
            f"Expected one value for each of 2 or more indices; got {values.shape} for {len(index)}."
        )
    if is_concrete(known(values)) and not (finite := np.isfinite(known(values))).all():
        raise ValueError(f"Value {np.argmin(finite)} is a NaN or an infinity.")
    for mode, size in enumerate(shape if is_concrete(index) else ()):
        if not (seen := np.bincount(index[:, mode], minlength=size)).all():
            raise ValueError(
                f"No sample has index {np.argmin(seen)} in mode {mode}, so nothing determines that slice."
            )
    return jnp.asarray(index, jnp.int32), values.astype(jnp.result_type(float, values))
