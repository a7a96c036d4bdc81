"""Linear operators in TT and HT form."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, Never, Self, final, overload

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Int, PRNGKeyArray
from typing_extensions import TypeVar

from ..linalg.dense import Dense
from ..runtime import xp
from . import algebra
from .base import (
    AbstractArithmetic,
    AbstractTensor,
    abbreviate,
    as_array,
    as_numpy,
    check_dense_size,
    from_fields,
    is_scalar,
)
from .cp import CP
from .dense_products import times_dense
from .hierarchical_svd import as_dense
from .indexing import Index, checked_indices, checked_shape
from .networks import HT, TT, AbstractNetwork, Network
from .nodes import with_axes
from .runs import Runs, on_host, template
from .tree import Tree, TreeLike

Shape = tuple[int, ...]
Format = TypeVar("Format", bound=AbstractNetwork, covariant=True, default=AbstractNetwork)


class AbstractMatrix(AbstractArithmetic[Never], Generic[Format]):
    """A map from tensors of shape `col_shape` to tensors of shape `row_shape`.

    It is stored as a tensor whose mode k joins row mode k and column mode k.
    """

    _tensor: eqx.AbstractVar[Format]
    row_shape: eqx.AbstractVar[Shape]
    col_shape: eqx.AbstractVar[Shape]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the dense matrix."""
        return math.prod(self.row_shape), math.prod(self.col_shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of each bond."""
        return self._tensor.ranks

    @property
    def dtype(self) -> np.dtype:
        """That of the entries."""
        return self._tensor.dtype

    @property
    def size(self) -> int:
        """The number of entries."""
        return self._tensor.size

    @property
    def stack_shape(self) -> Shape:
        """The axes that `vmap` or `lax.scan` put before the cores' own; () for a single matrix."""
        return self._tensor.stack_shape

    @property
    def real(self) -> Self:
        """The real part, with real cores of twice the ranks."""
        return self._holding(self._tensor.real)

    @property
    def imag(self) -> Self:
        """The imaginary part, likewise."""
        return self._holding(self._tensor.imag)

    @property
    def T(self) -> Self:
        """The transpose."""
        return wrap(self._map_runs(lambda run: run.swapaxes(2, 3)), self.col_shape, self.row_shape)

    @property
    def H(self) -> Self:
        """The conjugate transpose."""
        return self.T.conj()

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._holding(self._tensor.conj())

    def astype(self, dtype: DTypeLike) -> Self:
        """The same in another floating-point or complex type."""
        return self._holding(self._tensor.astype(dtype))

    def diagonal(self) -> Format:
        """The diagonal as a tensor."""
        check_square(self)
        return self._map_runs(lambda run: run.diagonal(axis1=2, axis2=3).swapaxes(2, 3))

    def to_dense(self) -> Array:
        """The full matrix, with two axes, of at most 2**31 entries."""
        sizes, order = _interleaving(self.row_shape, self.col_shape)
        if self.stack_shape:
            check_dense_size(self.size * math.prod(self.stack_shape))
            return jax.vmap(type(self).to_dense)(self)
        (interleaved,) = on_host((self._tensor.to_dense(),))
        return as_array(interleaved.reshape(sizes).transpose(np.argsort(order)).reshape(self.shape))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return as_numpy(self, dtype, copy)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self:
        if not self.stack_shape:
            raise TypeError("Only a stack of matrices can be indexed. For entries, use at_indices.")
        return self._holding(self._tensor[index])

    def at_indices(
        self, rows: Int[ArrayLike, "m order"], columns: Int[ArrayLike, "m order"]
    ) -> Array:
        """One entry for each pair of a row's and a column's indices."""
        i, j = checked_indices(rows, self.row_shape), checked_indices(columns, self.col_shape)
        if i.shape != j.shape:
            raise IndexError(
                f"There are {len(i)} rows of row indices, but {len(j)} of column indices."
            )
        joined = i.astype(np.int32) * np.asarray(self.col_shape, np.int32) + j
        return self._tensor.at_indices(xp.where((i < 0) | (j < 0), max(self._tensor.shape), joined))

    def to_tt(self, max_rank: int | None = None, rtol: float | None = None) -> "TTMatrix":
        """The same in TT form."""
        return self._holding(self._tensor.to_tt(max_rank, rtol))

    def to_ht(
        self, tree: TreeLike = None, max_rank: int | None = None, rtol: float | None = None
    ) -> "HTMatrix":
        """The same in HT form."""
        return self._holding(self._tensor.to_ht(tree, max_rank, rtol))

    def reshape(
        self,
        row_shape: Sequence[int],
        col_shape: Sequence[int] | None = None,
        max_rank: int | None = None,
        rtol: float | None = None,
    ) -> Self:
        """The same dense matrix with other modes. An HTMatrix gets the balanced tree."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        if (math.prod(rows), math.prod(columns)) != self.shape:
            raise ValueError(
                f"A matrix of shape {self.shape} cannot be split into {rows} by {columns}."
            )
        new = list(zip(rows, columns, strict=True))
        return wrap(self._tensor._regroup(self._modes(), new, max_rank, rtol), rows, columns)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, AbstractMatrix):
            return NotImplemented
        return self._holding(self._tensor + self._same_shape(other))

    def __mul__(self, other: Self | ArrayLike) -> Self:
        if isinstance(other, AbstractMatrix):
            return self._holding(self._tensor * self._same_shape(other))
        if not is_scalar(other):
            raise TypeError(
                "`*` is entrywise: it takes a matrix or a scalar. To apply a matrix, use `@`."
            )
        return self._holding(self._tensor * other)

    @overload
    def __matmul__(self, other: Network) -> Network: ...
    @overload
    def __matmul__(self, other: AbstractTensor) -> Format: ...
    @overload
    def __matmul__(self, other: Self) -> Self: ...
    @overload
    def __matmul__(self, other: Array | np.ndarray) -> Array: ...
    def __matmul__(self, other: "LowRank | Dense") -> "LowRank | Array":
        if isinstance(other, Array | np.ndarray):
            return as_array(times_dense(self._tensor._net, self._modes(), other))
        operand, sizes = self._operand(other)
        product = operand._from_net(algebra.compose(self._tensor._net, operand._net, sizes))
        return self._product(product, other)

    def __rmatmul__(self, other: Array | np.ndarray) -> Array:
        if not isinstance(other, Array | np.ndarray):
            return NotImplemented
        rows = self.shape[0]
        if other.ndim not in (1, 2) or other.shape[-1] != rows:
            raise ValueError(f"Expected shape ({rows},) or (batch, {rows}), got {other.shape}.")
        (other,), flipped = on_host((other,)), self.T
        return as_array(times_dense(flipped._tensor._net, flipped._modes(), other.T).T)

    def __pow__(self, exponent: float) -> Self:
        return self._holding(self._tensor**exponent)

    def __repr__(self) -> str:
        if not self._tensor._holds_arrays():
            return f"{type(self).__name__}({self._tensor._runs})"
        shapes = f"row_shape={abbreviate(self.row_shape)}, col_shape={abbreviate(self.col_shape)}"
        return f"{type(self).__name__}({shapes}, {self._tensor._summary()})"

    def _holding(self, tensor: AbstractNetwork) -> Any:
        return wrap(tensor, self.row_shape, self.col_shape)

    def _same_shape(self, other: Self) -> Format:
        """The tensor of a matrix that can be combined with this one entry by entry."""
        mine, theirs = ((abbreviate(m.row_shape), abbreviate(m.col_shape)) for m in (self, other))
        if (self.row_shape, self.col_shape) != (other.row_shape, other.col_shape):
            raise ValueError(f"The shapes differ: {' by '.join(mine)} and {' by '.join(theirs)}.")
        return other._tensor

    def _operand(self, other: object) -> tuple[AbstractNetwork, list[tuple[int, int, int]]]:
        """What this matrix is applied to, as a tensor in its format, and each mode's sizes."""
        tensor: AbstractTensor
        if isinstance(other, AbstractMatrix):
            tensor, rows, columns = other._tensor, other.row_shape, other.col_shape
        elif isinstance(other, AbstractTensor):
            tensor, rows, columns = other, other.shape, (1,) * other.ndim
        else:
            raise TypeError(f"Expected a low-rank tensor or matrix, got a {type(other).__name__}.")
        if rows != self.col_shape:
            raise ValueError(
                f"The matrix applies to shape {abbreviate(self.col_shape)}, not {abbreviate(rows)}."
            )
        operand = tensor._like(self._tensor)
        if not isinstance(operand, AbstractNetwork):
            raise ValueError(
                f"This {type(self).__name__} and this {type(other).__name__} differ in format or "
                "tree. Convert one with to_tt or to_ht."
            )
        return operand, list(zip(self.row_shape, rows, columns, strict=True))

    def _product(self, tensor: AbstractNetwork, other: "LowRank") -> "LowRank":
        if isinstance(other, AbstractMatrix):
            return wrap(tensor, self.row_shape, other.col_shape)
        return tensor

    def _modes(self) -> list[tuple[int, int]]:
        return list(zip(self.row_shape, self.col_shape, strict=True))

    def _layout(self) -> Runs:
        return template(self._modes())

    def _split_modes(self, nodes: Sequence[Array]) -> list[Array]:
        """The nodes that hold modes, with an axis for the rows and one for the columns."""
        parts = zip(nodes, self._modes(), strict=True)
        nodes = [on_host((x,))[0].reshape(*x.shape[:-2], *sizes, -1) for x, sizes in parts]
        return list(map(as_array, nodes))

    def _map_runs(self, function: Callable[[Dense], Dense]) -> Format:
        """The tensor from `function` of each run of shape (count, rank, rows, columns, rank)."""

        def apply(run: Dense, sizes: Dense) -> Dense:
            blocks = function(run.reshape(*run.shape[:2], *sizes.shape[2:], -1))
            return blocks.reshape(*run.shape[:2], -1, run.shape[3])

        return self._tensor._with_runs(algebra.map_modes(self._tensor._runs, apply, self._layout()))


LowRank = AbstractTensor | AbstractMatrix


@final
class TTMatrix(AbstractMatrix[TT]):
    """An operator whose core k has shape (r_k, rows_k, columns_k, r_k+1)."""

    _tensor: TT
    row_shape: Shape = eqx.field(static=True)
    col_shape: Shape = eqx.field(static=True)

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = with_axes(cores, "Core", "(rank, rows, columns, rank)")
        self._tensor = TT([a.reshape(len(a), -1, a.shape[3]) for a in arrays])
        self.row_shape, self.col_shape = (tuple(a.shape[k] for a in arrays) for k in (1, 2))

    @classmethod
    def from_dense(
        cls,
        matrix: ArrayLike,
        row_shape: Sequence[int],
        col_shape: Sequence[int] | None = None,
        max_rank: int | None = None,
        rtol: float | None = None,
    ) -> "TTMatrix":
        """Compress a matrix whose rows and columns split into modes in row-major order."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        tensor = TT.from_dense(_interleave(matrix, rows, columns), max_rank, rtol)
        return wrap(tensor, rows, columns)

    @classmethod
    def random(
        cls,
        key: PRNGKeyArray,
        row_shape: Sequence[int],
        col_shape: Sequence[int],
        rank: int,
        dtype: DTypeLike = float,
    ) -> "TTMatrix":
        """With normal cores."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        return wrap(TT.random(key, np.multiply(rows, columns).tolist(), rank, dtype), rows, columns)

    @classmethod
    def zeros(
        cls,
        row_shape: Sequence[int],
        col_shape: Sequence[int] | None = None,
        dtype: DTypeLike = float,
    ) -> "TTMatrix":
        """A matrix of zeros, at rank 1."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        return wrap(TT.zeros(np.multiply(rows, columns).tolist(), dtype), rows, columns)

    @classmethod
    def identity(cls, shape: Sequence[int], dtype: DTypeLike = float) -> "TTMatrix":
        """The identity on tensors of this shape."""
        return diagonal_matrix(TT.ones(shape, dtype))

    @property
    def cores(self) -> list[Array]:
        """The array of each node."""
        return self._split_modes(self._tensor.cores)


@final
class HTMatrix(AbstractMatrix[HT]):
    """An operator whose leaf k has shape (rows_k, columns_k, r_k). The rest is as in `HT`."""

    _tensor: HT
    row_shape: Shape = eqx.field(static=True)
    col_shape: Shape = eqx.field(static=True)

    def __init__(
        self, leaves: Sequence[ArrayLike], transfers: Sequence[ArrayLike], tree: TreeLike = None
    ) -> None:
        arrays = with_axes(leaves, "Leaf", "(rows, columns, rank)")
        self._tensor = HT([a.reshape(-1, a.shape[2]) for a in arrays], transfers, tree)
        self.row_shape, self.col_shape = (tuple(a.shape[k] for a in arrays) for k in (0, 1))

    @classmethod
    def from_dense(
        cls,
        matrix: ArrayLike,
        row_shape: Sequence[int],
        col_shape: Sequence[int] | None = None,
        max_rank: int | None = None,
        rtol: float | None = None,
        *,
        tree: TreeLike = None,
    ) -> "HTMatrix":
        """Compress a matrix whose rows and columns split into modes in row-major order."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        tensor = HT.from_dense(_interleave(matrix, rows, columns), max_rank, rtol, tree=tree)
        return wrap(tensor, rows, columns)

    @classmethod
    def random(
        cls,
        key: PRNGKeyArray,
        row_shape: Sequence[int],
        col_shape: Sequence[int],
        rank: int,
        dtype: DTypeLike = float,
        *,
        tree: TreeLike = None,
    ) -> "HTMatrix":
        """With normal cores."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        tensor = HT.random(key, np.multiply(rows, columns).tolist(), rank, dtype, tree=tree)
        return wrap(tensor, rows, columns)

    @classmethod
    def zeros(
        cls,
        row_shape: Sequence[int],
        col_shape: Sequence[int] | None = None,
        dtype: DTypeLike = float,
        *,
        tree: TreeLike = None,
    ) -> "HTMatrix":
        """A matrix of zeros, at rank 1."""
        rows, columns = _checked_shapes(row_shape, col_shape)
        return wrap(HT.zeros(np.multiply(rows, columns).tolist(), dtype, tree=tree), rows, columns)

    @classmethod
    def identity(
        cls, shape: Sequence[int], dtype: DTypeLike = float, *, tree: TreeLike = None
    ) -> "HTMatrix":
        """The identity on tensors of this shape."""
        return diagonal_matrix(HT.ones(shape, dtype, tree=tree))

    @property
    def tree(self) -> Tree:
        """The tree of the modes."""
        return self._tensor.tree

    @property
    def leaves(self) -> list[Array]:
        """The array of each mode."""
        return self._split_modes(self._tensor.leaves)

    @property
    def transfers(self) -> list[Array]:
        """The array of each inner node, the root last."""
        return self._tensor.transfers

    @property
    def cores(self) -> list[Array]:
        """The leaves, then the transfer tensors."""
        return self.leaves + self.transfers


def wrap(tensor: AbstractTensor, row_shape: Shape, col_shape: Shape) -> Any:
    """The matrix that a tensor with joined modes stands for."""
    cls = TTMatrix if isinstance(tensor, TT) else HTMatrix
    return from_fields(cls, _tensor=tensor, row_shape=row_shape, col_shape=col_shape)


def diagonal_matrix(x: AbstractTensor) -> Any:
    x = x.to_tt() if isinstance(x, CP) else x

    def embed(run: Dense, _: Dense) -> Dense:
        blocks = run[:, :, :, None] * np.eye(run.shape[2], dtype=run.dtype)[:, :, None]
        return blocks.reshape(*run.shape[:2], -1, run.shape[3])

    runs = algebra.map_modes(x._runs, embed, template([()] * x.ndim))
    return wrap(x._with_runs(runs), x.shape, x.shape)


def check_square(matrix: AbstractMatrix) -> None:
    if not isinstance(matrix, AbstractMatrix):
        raise TypeError(f"Expected a TTMatrix or an HTMatrix, got a {type(matrix).__name__}.")
    if matrix.row_shape != matrix.col_shape:
        raise ValueError(
            f"The matrix must be square in every mode, but its rows are "
            f"{abbreviate(matrix.row_shape)} and its columns {abbreviate(matrix.col_shape)}."
        )


def _checked_shapes(rows: Sequence[int], columns: Sequence[int] | None) -> tuple[Shape, Shape]:
    rows, columns = checked_shape(rows), checked_shape(rows if columns is None else columns)
    if len(rows) != len(columns):
        raise ValueError(f"There are {len(rows)} row modes, but {len(columns)} column modes.")
    return rows, columns


def _interleaving(rows: Shape, columns: Shape) -> tuple[list[int], list[int]]:
    """The sizes of row mode 0, column mode 0, row mode 1 ..., and their places in the matrix."""
    sizes = rows + columns
    order = [k + side for k in range(len(rows)) for side in (0, len(rows)) if sizes[k + side] > 1]
    return [sizes[k] for k in order], np.argsort(np.argsort(order)).tolist()


def _interleave(matrix: ArrayLike, rows: Shape, columns: Shape) -> Dense:
    dense = as_dense(matrix)
    if dense.shape not in ((math.prod(rows), math.prod(columns)), rows + columns):
        raise ValueError(
            f"A matrix of shape {dense.shape} cannot be split into {rows} by {columns}."
        )
    _, order = _interleaving(rows, columns)
    dense = dense.reshape([size for size in rows + columns if size > 1])
    return dense.transpose(order).reshape(np.multiply(rows, columns))
