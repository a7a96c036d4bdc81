"""The canonical polyadic format: a sum of rank-one terms."""

from collections.abc import Callable, Collection, Sequence
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count
from ..linalg.dense import Dense, inner, normalize, scaled
from ..runtime import if_traced, xp
from . import algebra
from .base import AbstractTensor, Axes, floating_runs, from_fields, on_device
from .contractions import Scaled, rescale
from .cp_als import fit_factors
from .entries import by_blocks
from .indexing import checked_shape
from .networks import HT, TT, AbstractNetwork
from .nodes import nodes_of
from .passes import Net
from .runs import Runs, align, check_single, merge, on_host, resized, shapes, stack, sweep, unstack
from .tangent_checks import RAISES_RANK, exact_fit, sketches
from .tree import Tree, TreeLike, as_tree, chain, roles
from .truncation import check_limits


@final
class CP(AbstractTensor):
    """Entry (i, j, ...) is the sum over r of `factors[0][i, r] * factors[1][j, r] ...`.

    A vector counts as a factor of one column.
    """

    _runs: Runs  # of arrays (1, mode, rank), like the leaves of an HT

    def __init__(self, factors: Sequence[ArrayLike]) -> None:
        arrays = [a[:, None] if a.ndim == 1 else a for a in map(xp.asarray, factors)]
        if not arrays:
            raise ValueError("A CP tensor needs at least one factor.")
        for k, array in enumerate(arrays):
            if array.ndim != 2 or not array.size or array.shape[1] != arrays[0].shape[1]:
                raise ValueError(
                    f"Factor {k} has shape {array.shape}; it must be (mode, rank), both > 0, "
                    "with the rank of factor 0."
                )
        self._runs = floating_runs([array[None] for array in arrays])

    @classmethod
    def from_dense(
        cls, array: ArrayLike, max_rank: int | None = None, rtol: float | None = None
    ) -> "CP":
        """See `from_tensor`."""
        return cls.from_tensor(TT.from_dense(array), max_rank, rtol)

    @classmethod
    def from_tensor(
        cls, x: TT | HT, max_rank: int | None = None, rtol: float | None = None
    ) -> "CP":
        """Fit a TT or an HT by alternating least squares, which may stop in a local minimum.

        With `rtol`, the rank grows until the error is within it, or up to `max_rank`. With
        neither limit the result is exact, with a term for each fibre along the longest mode.
        """
        if not isinstance(x, AbstractNetwork):
            raise TypeError(f"from_tensor takes a TT or an HT, got a {type(x).__name__}.")
        check_limits(max_rank, rtol, *x._runs)
        scale = x._scale()
        train = x._shifted(-scale).to_tt()

        def checked(runs: Runs) -> Runs:
            return exact_fit(runs, sketches(_to_train(runs)._net, (-train)._net), RAISES_RANK, rtol)

        runs = fit_factors(train, max_rank, rtol, _to_train)
        runs = runs if rtol is None else if_traced(checked, runs, runs)
        return from_fields(cls, _runs=on_device(algebra.distribute_scale(runs, scale)))

    @classmethod
    def random(
        cls, key: PRNGKeyArray, shape: Sequence[int], rank: int, dtype: DTypeLike = float
    ) -> "CP":
        """Normal factors, scaled so that the expected squared norm is 1."""
        check_count("rank", rank, 1)
        shape = checked_shape(shape)
        draws = jax.random.normal(key, (len(shape), 1, max(shape), rank), dtype)
        runs = resized((draws,), [(1, size, rank) for size in shape])
        runs = tuple(run / run.shape[2] ** 0.5 for run in runs)
        return from_fields(cls, _runs=on_device(runs)) / rank**0.5

    @classmethod
    def zeros(cls, shape: Sequence[int], dtype: DTypeLike = float) -> "CP":
        """A tensor of zeros, with one term."""
        return cls([np.ones(size, dtype) for size in checked_shape(shape)]) * 0

    @property
    def factors(self) -> list[Array]:
        """A matrix for each mode, with a column for each term."""
        return [node[..., 0, :, :] for node in nodes_of(self._runs)]

    @property
    def cores(self) -> list[Array]:
        """The factors."""
        return self.factors

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(node[1] for node in shapes(self._runs))

    @property
    def ranks(self) -> tuple[int]:
        """The number of terms."""
        return (self._runs[0].shape[-1],)

    def to_tt(self, max_rank: int | None = None, rtol: float | None = None) -> TT:
        """The same in TT form."""
        return _to_train(self._runs)._round(max_rank, rtol)

    def to_ht(
        self, tree: TreeLike = None, max_rank: int | None = None, rtol: float | None = None
    ) -> HT:
        """The same in HT form."""
        return HT._from_net(_on_tree(self._runs, as_tree(tree, self.ndim)))._round(max_rank, rtol)

    def transpose(self, axes: Axes = None) -> "CP":
        """Permute the modes as NumPy does."""
        factors = unstack(self._runs)
        return self._with_runs(stack([factors[k] for k in self._order(axes)]))

    def _like(self, other: AbstractTensor) -> AbstractTensor:
        if isinstance(other, AbstractNetwork):
            return other._from_net(_on_tree(self._runs, other._net.tree))
        return self

    def _ones(self) -> "CP":
        return CP([np.ones(size, self.dtype) for size in self.shape])

    def _real_runs(self) -> Runs:
        raise TypeError(
            "The real part of a complex CP tensor can need exponentially many real terms. "
            "Convert it with to_tt first."
        )

    def _plus(self, other: "CP") -> "CP":
        def side_by_side(*runs: Dense) -> Dense:
            return algebra.block_sum(runs, [(0, 0, 0), (0, 0, *self.ranks)])

        return self._with_runs(algebra.map_modes(self._runs, side_by_side, other._runs))

    def _times(self, other: "CP") -> "CP":
        nets = (Net(chain(x.ndim), x._runs) for x in (self, other))
        return self._with_runs(algebra.hadamard(*nets).runs)

    def _outer(self, other: "CP") -> "CP":
        dtype = np.result_type(self.dtype, other.dtype)
        terms = np.indices((*self.ranks, *other.ranks)).reshape(2, -1)
        runs = [run[..., terms[k]] for k, x in enumerate((self, other)) for run in on_host(x._runs)]
        return self._with_runs(merge([run.astype(dtype) for run in runs]))

    def _squeeze(self, axes: Collection[int]) -> "CP":
        nodes, exponent = unstack(self._runs), 0
        kept = [node for k, node in enumerate(nodes) if k not in axes]
        for axis in axes:
            kept[0], gained = normalize(kept[0] * nodes[axis])
            exponent += gained
        return self._with_runs(algebra.distribute_scale(stack(kept), exponent))

    def _dense(self) -> Array:
        return _dense(self._runs)

    def _entries(self, index: Array) -> Array:
        return by_blocks(_entries, self._even(), index, 512)

    def _dot(self, other: "CP") -> Array:
        return _dot(self._even(), other._even())

    def _norm(self) -> Array:
        return self.to_tt()._norm()

    def _sum(self) -> Array:
        return self._ones()._dot(self)

    def _even(self) -> Runs:
        check_single(self._runs)
        return resized(self._runs, [(1, max(self.shape), *self.ranks)] * self.ndim)


def _to_train(runs: Runs) -> TT:
    return TT._from_net(_on_tree(runs, chain(sum(map(len, runs)))))


def _on_tree(runs: Runs, tree: Tree) -> Net:
    """The terms side by side along every bond, and summed at the root."""
    check_single(runs)
    rank, forks = runs[0].shape[-1], len(tree) - tree.ndim
    identity = np.eye(rank, dtype=runs[0].dtype)
    transfers = [np.broadcast_to(identity, (forks, 1, rank, rank))] if forks else []
    pieces = []
    for role, run in align(roles(tree), (*on_host(runs), *transfers)):
        has_left, _, has_parent = role.shape[2:]
        if has_left and not has_parent:
            pieces.append(run.transpose(0, 3, 2, 1))
        elif has_left:
            pieces.append(run * identity[:, None])
        else:
            pieces.append(run if has_parent else run.sum(axis=3, keepdims=True))
    return Net(tree, merge(pieces))


def _product(
    factor: Callable[..., Array], shape: tuple[int, ...], dtype: np.dtype, *chains: Runs
) -> Array:
    """The sum of all entries of the product over the modes of `factor(*arrays)`."""

    def step(product: Scaled, *arrays: Array) -> tuple[Scaled, tuple[()]]:
        return rescale(product.matrix * factor(*arrays), product), ()

    product, _ = sweep(step, Scaled(jnp.ones(shape, dtype), jnp.int32(0)), *chains)
    return scaled(jnp.sum(product.matrix), product.exponent)


@jax.jit
def _dot(x: Runs, y: Runs) -> Array:
    shape, dtype = (x[0].shape[-1], y[0].shape[-1]), jnp.result_type(x[0], y[0])
    return _product(lambda a, b: inner(a[0], b[0]), shape, dtype, x, y)


@jax.jit
def _entries(x: Runs, block: Array) -> Array:
    def entry(index: Array) -> Array:
        return _product(lambda node, i: node[0, i], x[0].shape[-1:], x[0].dtype, x, (index,))

    return jax.vmap(entry)(block)


@jax.jit
def _dense(x: Runs) -> Array:
    def step(rows: Scaled, node: Array) -> tuple[Scaled, tuple[()]]:
        return rescale((rows.matrix[:, None] * node).reshape(-1, node.shape[2]), rows), ()

    rows, _ = sweep(step, Scaled(jnp.ones((1, x[0].shape[-1]), x[0].dtype), jnp.int32(0)), x)
    return scaled(jnp.sum(rows.matrix, axis=1), rows.exponent)
