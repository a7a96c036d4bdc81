"""Statistics of a tensor's entries, its largest entry, and samples from it.

The sensitivity indices are those of Sobol (2001, doi:10.1016/S0378-4754(00)00270-6). The search is
that of arXiv:2209.14808, and sampling is by conditional distributions, as in arXiv:1810.01212.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PRNGKeyArray

from .checks import check_count
from .formats import ragged
from .formats.algebra import map_modes
from .formats.base import AbstractTensor, as_array
from .formats.entries import select
from .formats.networks import TT
from .formats.operations import checked_tensor, dot, norm
from .formats.rounding import orthogonalize
from .formats.runs import stack
from .formats.stacks import stacked
from .linalg.dense import einsum, normalize, split_scale
from .runtime import error_if, if_traced, known, xp

Weights = Sequence[ArrayLike] | None
Pair = tuple[Array, Array]


class SobolIndices(NamedTuple):
    """For each mode, its share of the variance alone, and with all its interactions."""

    first_order: Array
    total: Array


class Entry(NamedTuple):
    index: Array  # type: ignore[assignment]
    value: Array


def mean(x: AbstractTensor, weights: Weights = None) -> Array:
    """The mean entry. `weights[k]` gives the relative probabilities of mode k's indices."""
    return _weighted(x, _probabilities(x, weights))._sum()


def variance(x: AbstractTensor, weights: Weights = None) -> Array:
    """The variance of the entries, with `weights` as in `mean`."""
    centred = _centred(x, weights)

    def with_derivative(value: Array) -> Array:
        # The norm keeps more digits, but only the inner product has derivatives at a constant.
        square = dot(centred, centred).real
        return value + (square - known(square))

    return if_traced(with_derivative, as_array(xp.square(norm(known(centred)))), centred)


def sobol_indices(x: AbstractTensor, weights: Weights = None) -> SobolIndices:
    """The Sobol indices of all modes, for the price of a few inner products."""
    centred = _centred(x, weights)
    length = norm(centred)
    varies = known(length > 100 * jnp.finfo(x.dtype).eps * abs(mean(x, weights)))
    message = "The tensor is constant or not finite: it has no Sobol indices."
    centred /= error_if(length, ~varies, message)
    roots = stack([p**0.5 for p in _probabilities(x, weights)])

    def kept(shares: Array) -> Array:
        """The variance that is left if each mode's departure from its mean is scaled."""

        def scale(run: Array, root: Array, share: Array) -> Array:
            average = einsum("kn,km,kamc->kanc", root, root, run)
            return average + share[:, None, None, None] * (run - average)

        damped = centred._with_runs(map_modes(centred._runs, scale, roots, (shares,)))
        return dot(centred, damped).real

    ends = jnp.outer(jnp.arange(2), jnp.ones(x.ndim)).astype(length.dtype)
    return SobolIndices(*jax.vmap(jax.grad(kept))(ends))


def largest_entry(x: AbstractTensor, *, magnitude: bool = False, candidates: int = 256) -> Entry:
    """The index and value of the largest entry, or with `magnitude` of the largest in size.

    A beam search keeps the `candidates` most promising starts of an index (Chertkov et al. 2022),
    so it can miss. The value is always a true entry, and so a lower bound.
    """
    check_count("candidates", candidates, 1)
    train = known(checked_tensor(x)).to_tt()
    if train.dtype.kind == "c" and not magnitude:
        raise ValueError("Complex entries have no order. Pass magnitude=True.")
    index = _search(train, candidates)
    if not magnitude:
        # If the entry of largest size is negative, adding that size makes the wanted one so.
        other = _search(train + xp.abs(train._entries(index[None])[0]), candidates)
        found = train._entries(xp.stack([index, other]))
        index = xp.where(found[0] >= found[1], index, other)
    return Entry(as_array(index), as_array(x._entries(index[None])[0]))


def smallest_entry(x: AbstractTensor, *, candidates: int = 256) -> Entry:
    """As `largest_entry`, for a real tensor. The value is a true entry, and so an upper bound."""
    if checked_tensor(x).dtype.kind == "c":
        raise ValueError("Complex entries have no order. Take .real first.")
    index, value = largest_entry(-x, candidates=candidates)
    return Entry(index, as_array(-xp.asarray(value)))


def sample(x: AbstractTensor, count: int, *, key: PRNGKeyArray) -> Array:
    """`count` indices, each drawn with a probability proportional to its entry.

    It is an error to meet a probability that is negative by more than a millionth of the total.
    """
    check_count("count", count, 1)
    train = known(checked_tensor(x)).to_tt()
    if train.dtype.kind == "c":
        raise ValueError("Samples need a real tensor with no negative entry.")
    index, valid = _draw(stacked(train._net, max(x.shape), max(train.ranks)), count, key)
    message = "Samples need a finite tensor that has no negative entry and is not zero."
    return error_if(index, ~valid, message)


def _probabilities(x: AbstractTensor, weights: Weights) -> list[Array]:
    shape, real = checked_tensor(x).shape, jnp.finfo(x.dtype).dtype
    weights = [np.ones(size) for size in shape] if weights is None else weights
    arrays = [xp.asarray(each).astype(real) for each in weights]
    if [array.shape for array in arrays] != [(size,) for size in shape]:
        raise ValueError(f"Expected one vector of weights for each mode of {shape}.")
    for k, array in enumerate(arrays):
        valid = (array.min() >= 0) & (array.sum() > 0) & (array.sum() < np.inf)
        message = f"The weights of mode {k} must be finite, not negative and not all 0."
        arrays[k] = error_if(array, ~valid, message)
    return [array / array.sum() for array in arrays]


def _weighted(x: AbstractTensor, factors: list[Array]) -> AbstractTensor:
    runs = map_modes(x._runs, lambda run, f: run * f[:, None, :, None], stack(factors))
    return x._with_runs(runs)


def _centred(x: AbstractTensor, weights: Weights) -> AbstractTensor:
    """The tensor whose squared norm is the variance."""
    return _weighted(x - mean(x, weights), [p**0.5 for p in _probabilities(x, weights)])


def _search(train: TT, candidates: int) -> Array:
    if ragged.suits(net := orthogonalize(train, "right")._net):
        return _beam_on_host(ragged.nodes_of(net), candidates)
    cores = stacked(net, max(train.shape), max(train.ranks))
    return _beam(cores, np.asarray(train.shape, np.int32), candidates)


def _beam_on_host(cores: Sequence[np.ndarray], candidates: int) -> Any:
    """`_beam`, on cores of their own shapes."""
    rows, starts = np.ones((1, 1), cores[0].dtype), np.zeros((1, 0), np.int32)
    for core in cores:
        rows = normalize(ragged.absorb(core, rows, None).reshape(-1, core.shape[2]))[0]
        best = np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")[:candidates]
        before, index = np.divmod(best.astype(np.int32), core.shape[1])
        rows, starts = rows[best], np.c_[starts[before], index]
    return starts[0]


@partial(jax.jit, static_argnums=2)
def _beam(cores: Array, modes: Array, candidates: int) -> Array:
    """With the later cores orthonormal, a row's norm is that of all entries that start so."""
    width, size = cores.shape[1:3]

    def widen(carry: Pair, inputs: Pair) -> tuple[Pair, Array]:
        rows = split_scale(einsum("ma,anb->mnb", carry[0], inputs[0]).reshape(-1, width))[0]
        real = (carry[1][:, None] & (jnp.arange(size) < inputs[1])).ravel()
        _, best = lax.top_k(jnp.where(real, jnp.sum(jnp.abs(rows) ** 2, axis=1), -1), candidates)
        return (rows[best], real[best]), best

    rows = jnp.eye(1, width, dtype=cores.dtype).repeat(candidates, 0)
    _, choices = lax.scan(widen, (rows, jnp.arange(candidates) == 0), (cores, modes))
    first = jnp.int32(0)
    return lax.scan(lambda row, best: jnp.divmod(best[row], size), first, choices, reverse=True)[1]


@partial(jax.jit, static_argnums=1)
def _draw(cores: Array, count: int, key: PRNGKeyArray) -> tuple[Array, Array]:
    edge = jnp.eye(1, cores.shape[1], dtype=cores.dtype)
    slack = max(1e-6, 100 * jnp.finfo(cores.dtype).eps)

    def marginal(rest: Array, core: Array) -> tuple[Array, Array]:
        masses = split_scale(einsum("anb,b->an", core, rest))[0]
        return masses.sum(axis=1), masses

    def choose(rows: Array, inputs: tuple[Array, ...]) -> tuple[Array, Pair]:
        core, masses, key = inputs
        weights = einsum("ma,an->mn", rows, masses)
        totals = weights.sum(axis=1)
        negative = jnp.maximum(-weights, 0).sum(axis=1)
        valid = jnp.all(totals > 0) & (jnp.mean(negative / totals) <= slack)
        bounds = jnp.cumsum(jnp.maximum(weights, 0), axis=1)
        draws = jax.random.uniform(key, (count, 1), bounds.dtype) * bounds[:, -1:]
        index = jnp.argmax(bounds > draws, axis=1).astype(jnp.int32)
        return split_scale(select(rows, core, index), axis=1)[0], (index, valid)

    _, masses = lax.scan(marginal, edge[0], cores, reverse=True)
    keys = jax.random.split(key, len(cores))
    index, valid = lax.scan(choose, edge.repeat(count, 0), (cores, masses, keys))[1]
    return index.T, valid.all()
