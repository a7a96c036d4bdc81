"""The tensor-train and hierarchical Tucker formats."""

import abc
import math
from collections.abc import Collection, Sequence
from typing import Self, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PRNGKeyArray

from ..linalg.dense import Dense
from ..runtime import if_traced, known, xp
from . import algebra, contractions, conversions, ragged, ragged_entries, tree_edits
from .base import AbstractTensor, Axes, floating_runs, from_fields, on_device
from .conversions import Modes
from .deficiency import has_spare_rank
from .entries import entries
from .hierarchical_svd import as_dense, decompose
from .indexing import checked_shape
from .nodes import check_cores, check_tree_nodes, nodes_of, ones_net, random_net, with_axes
from .padding import pad_evenly
from .passes import Net
from .runs import Runs, check_single, on_host, reverse_modes, stack
from .tangent_checks import RAISES_RANK, exact_fit
from .tree import Tree, TreeLike, as_tree, chain
from .truncation import check_limits, ranks_adapt, round_net


class AbstractNetwork(AbstractTensor):
    """A TT or an HT."""

    @property
    @abc.abstractmethod
    def _layout(self) -> Net:
        """`_net`, also of a stack."""

    @property
    def _net(self) -> Net:
        check_single(self._runs)
        return self._layout

    @classmethod
    @abc.abstractmethod
    def _from_net(cls, net: Net) -> Self: ...

    @abc.abstractmethod
    def to_tt(self, max_rank: int | None = None, rtol: float | None = None) -> "TT": ...

    @abc.abstractmethod
    def to_ht(
        self, tree: TreeLike = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "HT": ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._layout.modes

    def reshape(
        self, shape: Sequence[int], max_rank: int | None = None, rtol: float | None = None
    ) -> Self:
        """Split and join modes in row-major order, as NumPy does. An HT gets the balanced tree."""
        shape = checked_shape(shape)
        if math.prod(shape) != math.prod(self.shape):
            raise ValueError(f"A tensor of shape {self.shape} cannot be reshaped to {shape}.")
        old, new = ([(size, 1) for size in sizes] for sizes in (self.shape, shape))
        return self._regroup(old, new, max_rank, rtol)

    @abc.abstractmethod
    def _regroup(self, old: Modes, new: Modes, max_rank: int | None, rtol: float | None) -> Self:
        """See `conversions.regroup_modes`."""

    def _ones(self) -> Self:
        return self._from_net(ones_net(self._net.tree, self.shape, self.dtype))

    def _real_runs(self) -> Runs:
        return algebra.real_part(self._net).runs

    def _plus(self, other: Self) -> Self:
        return self._from_net(algebra.add(self._net, other._net))

    def _times(self, other: Self) -> Self:
        return self._from_net(algebra.hadamard(self._net, other._net))

    def _outer(self, other: Self) -> Self:
        return self._from_net(tree_edits.outer_product(self._net, other._net, isinstance(self, TT)))

    def _squeeze(self, axes: Collection[int]) -> Self:
        return self._from_net(tree_edits.squeeze(self._net, axes))

    def _dense(self) -> Dense:
        if ragged.suits(net := self._net) and math.prod(self.shape) <= ragged.MOST_DENSE:
            return ragged.to_dense(net)
        return contractions.to_dense(net)

    def _entries(self, index: Array) -> Dense:
        if ragged_entries.suits(net := self._net, index):
            return ragged_entries.entries(net, np.asarray(index))
        return entries(pad_evenly(net)[0], index)

    def _dot(self, other: Self) -> Array:
        if ragged.suits(*(nets := (self._net, other._net))):
            return ragged.dot(*nets)
        return contractions.dot(*pad_evenly(*nets, alike=True))

    def _norm(self) -> Array:
        if ragged.suits(self._net):
            return ragged.norm(self._net)
        return contractions.norm(*pad_evenly(self._net))

    def _sum(self) -> Array:
        if ragged.suits(self._net):
            return ragged.dot(self._ones()._net, self._net)
        return contractions.sum_entries(*pad_evenly(self._net))

    def _scale(self) -> Array:
        """A power of two near the norm, which may itself be out of range."""
        if ragged.suits(net := known(self._net)):
            return xp.asarray(ragged.split_norm(net)[1], np.int32)
        return contractions.split_norm(*pad_evenly(net)).exponent

    def _shifted(self, exponent: Array) -> Self:
        """The tensor times `2**exponent`."""
        return self._with_runs(algebra.distribute_scale(self._runs, exponent))

    def _tolerance_share(self, rtol: float | None, parts: int) -> float | None:
        """The tolerance of a step with no `max_rank`, which under `jit` must be exact."""
        return rtol / parts if rtol is not None and ranks_adapt(rtol, self) else None

    def _guard(self, dense: Dense, max_rank: int | None, rtol: float | None) -> Self:
        """This compression of `dense`, whose derivative raises where it lacks the rank."""

        def checked(x: Self) -> Self:
            spare = rtol is not None or has_spare_rank(x._net, max_rank)
            rows = jnp.stack([x.to_dense().ravel(), -dense.ravel()])
            return exact_fit(x, rows, RAISES_RANK, rtol, spare)

        return self if max_rank is None and rtol is None else if_traced(checked, self, dense)

    def _round(self, max_rank: int | None, rtol: float | None) -> Self:
        check_limits(max_rank, rtol, *self._runs)
        if max_rank is None and rtol is None:
            return self
        return self._from_net(round_net(self._net, max_rank, rtol))


Network = TypeVar("Network", bound=AbstractNetwork)


@final
class TT(AbstractNetwork):
    """A tensor whose entry (i, j, ...) is the matrix product `cores[0][:, i] @ cores[1][:, j] ...`.

    `cores[k]` has shape (r_k, n_k, r_k+1), and the outer two ranks are 1.

    Wherever a method takes `max_rank` and `rtol`, the ranks stay within the first and the
    relative error within the second. Where both cannot hold, `max_rank` wins. With neither, the
    result is exact.
    """

    _runs: Runs

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = with_axes(cores, "Core", "(rank, mode, rank)")
        check_cores([core.shape for core in arrays])
        self._runs = floating_runs(arrays)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, max_rank: int | None = None, rtol: float | None = None
    ) -> "TT":
        """Compress an array by successive SVDs."""
        dense = as_dense(array)
        cores = decompose(dense, chain(dense.ndim), max_rank, rtol)
        return cls(cores)._guard(dense, max_rank, rtol)

    @classmethod
    def random(
        cls, key: PRNGKeyArray, shape: Sequence[int], rank: int, dtype: DTypeLike = float
    ) -> "TT":
        """Normal cores of inner rank `rank`, scaled so that the expected squared norm is 1."""
        return cls._from_net(random_net(key, chain(len(checked_shape(shape))), shape, rank, dtype))

    @classmethod
    def zeros(cls, shape: Sequence[int], dtype: DTypeLike = float) -> "TT":
        """A tensor of zeros, at rank 1."""
        return cls.ones(shape, dtype) * 0

    @classmethod
    def ones(cls, shape: Sequence[int], dtype: DTypeLike = float) -> "TT":
        """A tensor of ones, at rank 1."""
        return cls._from_net(ones_net(chain(len(checked_shape(shape))), shape, dtype))

    @property
    def cores(self) -> list[Array]:
        """The array of each node."""
        return nodes_of(self._runs)

    @property
    def ranks(self) -> tuple[int, ...]:
        """All `ndim + 1` ranks, with the 1 at either end."""
        return (1, *self._layout.ranks)

    def to_tt(self, max_rank: int | None = None, rtol: float | None = None) -> "TT":
        """The same in TT form."""
        return self._round(max_rank, rtol)

    def to_ht(
        self, tree: TreeLike = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "HT":
        """The tensor on `tree`, which is the balanced one by default."""
        tree = as_tree(tree, self.ndim)
        return HT._from_net(conversions.train_to_tree(self._net, tree, max_rank, rtol))

    def transpose(
        self, axes: Axes = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "TT":
        """Permute the modes as NumPy does. Ranks may grow, unless the order is just reversed."""
        order = self._order(axes)
        if order == sorted(order, reverse=True):
            return self._with_runs(reverse_modes(on_host(self._net.runs)))._round(max_rank, rtol)
        return self._from_net(conversions.permute_modes(self._net, order, max_rank, rtol))

    def _regroup(self, old: Modes, new: Modes, max_rank: int | None, rtol: float | None) -> "TT":
        return self._from_net(conversions.regroup_modes(self._net, old, new, max_rank, rtol))

    @property
    def _layout(self) -> Net:
        return Net(chain(sum(run.shape[-4] for run in self._runs)), self._runs)

    @classmethod
    def _from_net(cls, net: Net) -> "TT":
        return cls._from_runs(net.runs)

    @classmethod
    def _from_runs(cls, runs: Runs) -> "TT":
        return from_fields(cls, _runs=on_device(runs))


@final
class HT(AbstractNetwork):
    """A tensor in hierarchical Tucker form, on any binary `Tree` of its modes.

    `leaves[k]` has shape (n_k, r_k). `transfers[j]` has shape (r_a, r_b, r_t) for the inner node
    t = ndim + j, whose children (a, b) are `tree.children[j]`. The root's rank is 1. `tree` is a
    `Tree` or its nested pairs, and the balanced one by default. Limits work as for `TT`.
    """

    _runs: Runs
    tree: Tree = eqx.field(static=True)

    def __init__(
        self, leaves: Sequence[ArrayLike], transfers: Sequence[ArrayLike], tree: TreeLike = None
    ) -> None:
        frames, joints = with_axes(leaves, "Leaf", "(mode, rank)"), list(map(xp.asarray, transfers))
        if not frames:
            raise ValueError("An HT needs at least one leaf.")
        self.tree = as_tree(tree, len(frames))
        check_tree_nodes(self.tree, [array.shape for array in frames + joints])
        self._runs = floating_runs([frame[None] for frame in frames] + joints)

    @classmethod
    def from_dense(
        cls,
        array: ArrayLike,
        max_rank: int | None = None,
        rtol: float | None = None,
        *,
        tree: TreeLike = None,
    ) -> "HT":
        """Compress an array by SVDs from the leaves to the root."""
        dense = as_dense(array)
        tree = as_tree(tree, dense.ndim)
        net = Net(tree, stack(decompose(dense, tree, max_rank, rtol)))
        return cls._from_net(net)._guard(dense, max_rank, rtol)

    @classmethod
    def random(
        cls,
        key: PRNGKeyArray,
        shape: Sequence[int],
        rank: int,
        dtype: DTypeLike = float,
        *,
        tree: TreeLike = None,
    ) -> "HT":
        """Normal nodes of rank `rank`, scaled so that the expected squared norm is 1."""
        tree = as_tree(tree, len(checked_shape(shape)))
        return cls._from_net(random_net(key, tree, shape, rank, dtype))

    @classmethod
    def zeros(
        cls, shape: Sequence[int], dtype: DTypeLike = float, *, tree: TreeLike = None
    ) -> "HT":
        """A tensor of zeros, at rank 1."""
        return cls.ones(shape, dtype, tree=tree) * 0

    @classmethod
    def ones(cls, shape: Sequence[int], dtype: DTypeLike = float, *, tree: TreeLike = None) -> "HT":
        """A tensor of ones, at rank 1."""
        return cls._from_net(ones_net(as_tree(tree, len(checked_shape(shape))), shape, dtype))

    @property
    def cores(self) -> list[Array]:
        """The leaves, then the transfer tensors."""
        nodes = nodes_of(self._runs)
        return [leaf[..., 0, :, :] for leaf in nodes[: self.ndim]] + nodes[self.ndim :]

    @property
    def leaves(self) -> list[Array]:
        """The array of each mode."""
        return self.cores[: self.ndim]

    @property
    def transfers(self) -> list[Array]:
        """The array of each inner node, the root last."""
        return self.cores[self.ndim :]

    @property
    def ranks(self) -> tuple[int, ...]:
        """One for each node of the tree: the leaves first, and the root's 1 last."""
        return self._layout.ranks

    def to_tt(self, max_rank: int | None = None, rtol: float | None = None) -> TT:
        """The tensor as a train. Exact ranks can be far higher, so large tensors need a limit."""
        return TT._from_net(conversions.tree_to_train(self._net, max_rank, rtol))

    def to_ht(
        self, tree: TreeLike = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "HT":
        """The tensor on another tree, or by default on its own."""
        if tree is None or as_tree(tree, self.ndim) == self.tree:
            return self._round(max_rank, rtol)
        train = self.to_tt(rtol=self._tolerance_share(rtol, 2))
        return train.to_ht(tree, max_rank, rtol and rtol / 2)

    def transpose(
        self, axes: Axes = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "HT":
        """Permute the modes as NumPy does, by renaming the leaves of the tree."""
        net = tree_edits.relabel_modes(self._net, self._order(axes))
        return self._from_net(net)._round(max_rank, rtol)

    def _regroup(self, old: Modes, new: Modes, max_rank: int | None, rtol: float | None) -> "HT":
        third = self._tolerance_share(rtol, 3)
        train = self.to_tt(rtol=third)._regroup(old, new, None, third)
        return train.to_ht(None, max_rank, rtol and rtol / 3)

    @property
    def _layout(self) -> Net:
        return Net(self.tree, self._runs)

    @classmethod
    def _from_net(cls, net: Net) -> "HT":
        return from_fields(cls, _runs=on_device(net.runs), tree=net.tree)

    def _like(self, other: AbstractTensor) -> "HT | None":
        return self if isinstance(other, HT) and other.tree == self.tree else None
