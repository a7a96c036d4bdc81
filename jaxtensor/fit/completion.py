"""Completion: a TT or an HT from entries that were not chosen."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count, tolerance_for
from ..formats.base import abbreviate, as_array
from ..formats.entries import entries
from ..formats.indexing import checked_indices, checked_shape
from ..formats.networks import HT, TT
from ..formats.padding import resize_net
from ..formats.tangent_checks import exact_fit
from ..formats.tree import TreeLike, as_tree, chain
from ..linalg.dense import reciprocal
from ..manifold.implicit import stationarity, with_derivative
from ..runtime import devices, ensure, is_concrete, is_eager, known, warn_if, xp
from ..runtime.sharding import check_agreement, shares
from ..solution import RESULTS, Solution, concluded, result_of
from .fixed_rank import FixedRankCompletion, Misfit
from .holdout import check_informative
from .host_completion import HostCompletion, HostMisfit
from .rank_search import RankSearcher

_LEAST_FINAL_GAIN = 1e-3  # of the squared error, in ten steps
_POOR = 0.2  # of the error of a constant
_CHECKED = 1024  # samples, at which a derivative is checked

_POOR_FIT = (
    "The completion's held-out error is {:.0%} of the samples' standard deviation. They are noisy, "
    "or too few for the tensor's rank. Pass an rtol to accept such an error."
)
_RAISES_RANK = (
    "The samples fit exactly, but their change needs a higher rank than the completion has, so "
    "its derivative would miss that change."
)


class CompletionStats(NamedTuple):
    """Errors are relative root mean squares. `errors_by_rank` is infinite where none was tried."""

    rank: Array
    holdout_error: Array
    training_error: Array
    errors_by_rank: Array
    steps: Array


def complete(
    indices: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    *,
    key: PRNGKeyArray,
    method: Literal["cg", "als"] | None = None,
    max_rank: int = 16,
    rtol: float | None = None,
    tree: TreeLike | None = None,
    holdout: float = 0.1,
    max_steps: int = 300,
    throw: bool = True,
    rank: int | None = None,
    initial: TT | HT | None = None,
) -> Solution[TT | HT, CompletionStats]:
    """Fit a TT, or an HT if a `tree` is given, to the `values` at the rows of `indices`.

    A fraction `holdout` of the samples is kept out while the rank grows from 1, until their error
    stops falling or is within `rtol`. Then the best rank is fitted to all samples. It is a failure
    to miss an `rtol` that was given, or to predict the held-out samples no better than their mean.

    A given `rank` takes the place of that search and of `max_rank`. So does a first guess,
    `initial`: the fit has its format, and its ranks unless `rank` is given too.

    "cg" is Riemannian conjugate gradients (Steinlechner 2016). "als", for a TT only, is alternating
    least squares, which on one CPU device compiles nothing. There it is the default if the rank is
    given; "cg" is the better in a search.
    """
    shape = checked_shape(shape)
    index, values = _check_samples(indices, values, shape)
    if initial is not None:
        initial, tree = _check_initial(known(initial), shape, tree, rank, values.dtype)
        values = values.astype(initial.dtype)
        rank = max(initial.ranks) if rank is None else rank
    if method not in ("cg", "als", None) or (method == "als" and tree is not None):
        raise ValueError(f'method must be "cg", or "als" with no tree, got {method!r}.')
    if not 0 < holdout < 1:
        raise ValueError(f"holdout must lie between 0 and 1, got {holdout}.")
    max_rank = (
        check_count("max_rank", max_rank, 1) if rank is None else check_count("rank", rank, 1)
    )
    max_steps = check_count("max_steps", max_steps, 1)
    goal = tolerance_for(rtol, values.dtype)
    structure = chain(len(shape)) if tree is None else as_tree(tree, len(shape))
    settings = (shape, method, max_rank, goal, holdout, max_steps)
    check_agreement("samples or settings", index, known(values), key, initial, settings)
    eager = is_eager(known(values), index, key, initial)
    by_als = method == "als" or (method is None and rank is not None)
    on_host = eager and by_als and tree is None and devices.on_cpu() and shares() == 1
    kind, misfit = (HostCompletion, HostMisfit.of) if on_host else (FixedRankCompletion, Misfit)
    fitter = kind(structure, shape, method or "cg", max_rank, max_steps, eager)
    split_key, noise_key = jax.random.split(key)
    scale, unit_values, weights, baseline = _split(known(values), split_key, holdout)
    training, held, everything = (misfit(index, unit_values, each) for each in weights)

    samples = index, unit_values, weights[0]
    search = RankSearcher(
        fitter, training, held, samples, jnp.maximum(_POOR * baseline, goal), noise_key
    )
    if rank is None:
        x, ranks, error, last = search.best(goal, len(index))
    else:
        x, ranks, error, last = search.at_max_rank(initial and (initial / scale)._net)
    x, steps = fitter.fit(x, ranks, everything, _LEAST_FINAL_GAIN)
    figures = ranks.max(), error, everything.rms(x), last.errors, last.steps + steps
    stats = CompletionStats(*map(as_array, figures))
    x = resize_net(x, shape, (ranks if eager else fitter.ranks(max_rank)).tolist())
    if not is_concrete(values):
        x = with_derivative(x, stationarity, Misfit(index, values / scale, weights[-1]))
        terms = jnp.stack([entries(x, index[:_CHECKED]), -values[:_CHECKED] / scale])
        x = x._replace(runs=exact_fit(x.runs, terms, _RAISES_RANK, rtol))
    result = result_of(error + 0 * stats.training_error, math.inf if rtol is None else rtol, False)
    result = check_informative(result, error, baseline, held.counted, goal)
    poor = (result == RESULTS.successful) & (error > search.poor)
    if eager or throw:  # compiled code has a callback only if it may raise
        warn_if(poor, _POOR_FIT, error / baseline)
    return concluded((TT if tree is None else HT)._from_net(x) * scale, result, stats, throw)


@jax.jit
def _split(
    values: Array, key: PRNGKeyArray, holdout: float
) -> tuple[Array, Array, list[Array], Array]:
    """The scale, the values over it, weights of training, held-out and all samples, and the
    held-out error of a constant."""
    largest = jnp.max(jnp.abs(values))
    scale = largest * jnp.sqrt(jnp.mean(jnp.abs(values * reciprocal(largest, largest > 0)) ** 2))
    scale = jnp.where(largest == 0, 1, scale)
    count = jnp.clip(jnp.round(holdout * len(values)), 1, len(values) - 1)
    held = jax.random.permutation(key, len(values)) < count
    parts = (~held, held, jnp.ones_like(held))
    values, weights = values / scale, [(x / jnp.sum(x)).astype(scale.dtype) for x in parts]
    errors = jnp.abs(values - jnp.sum(weights[0] * values))
    return scale, values, weights, jnp.sqrt(jnp.sum(weights[1] * errors**2))


def _check_initial(
    x: object, shape: tuple[int, ...], tree: TreeLike, rank: int | None, dtype: np.dtype
) -> tuple[TT | HT, TreeLike]:
    """The guess, with no more rank than it may and can have; and its tree."""
    if not isinstance(x, TT | HT) or x.shape != shape:
        raise ValueError(f"initial must be a TT or an HT of shape {abbreviate(shape)}, got {x!r}.")
    own = x.tree if isinstance(x, HT) else None
    if tree is not None and as_tree(tree, len(shape)) != own:
        raise ValueError("initial must be an HT on the tree that is given.")
    x = x.astype(jnp.result_type(dtype, 1j if x.dtype.kind == "c" else 1))
    x = x._round(max(x.ranks) if rank is None else check_count("rank", rank, 1), None)
    ensure(xp.greater(x._shifted(-x._scale())._norm(), 0), "initial must not be zero.")
    return x, own


def _check_samples(
    indices: ArrayLike, values: ArrayLike, shape: Sequence[int]
) -> tuple[Array, Array]:
    index, values = checked_indices(indices, shape), jnp.asarray(values)
    if values.shape != (len(index),) or len(index) < 2:
        raise ValueError(
            f"Expected one value for each of 2 or more indices: {values.shape} for {len(index)}."
        )
    finite = xp.isfinite(known(values))
    ensure(finite, lambda: f"Value {np.argmin(finite)} is a NaN or an infinity.")
    for mode, size in enumerate(shape if is_concrete(index) else ()):
        if not (seen := np.bincount(index[:, mode], minlength=size)).all():
            raise ValueError(
                f"No sample has index {np.argmin(seen)} in mode {mode}, so that slice is unknown."
            )
    return jnp.asarray(index, jnp.int32), values.astype(jnp.result_type(float, values))
