"""The tensor-train format."""

import itertools
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Inexact, Int, PRNGKeyArray

from ..tracing import array_module, is_concrete
from . import algebra
from .padding import evened, is_ragged
from .runs import Runs, shapes, stack
from .truncation import tt_svd

_MOST_DENSE_ENTRIES = 2**31


@final
class TT(eqx.Module):
    """A tensor whose entry (i, j, ...) is the matrix product `cores[0][:, i] @ cores[1][:, j] ...`.

    `cores[k]` has shape (r_k, n_k, r_k+1), and the outer two ranks are 1. The pytree's leaves
    are stacks of consecutive, equally shaped cores.
    """

    _runs: Runs

    __array_ufunc__ = None  # makes `numpy_scalar * x` defer to __rmul__

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        xp = array_module(cores)
        arrays = [xp.asarray(core) for core in cores]
        _check_cores([core.shape for core in arrays])
        runs = stack(arrays)
        dtype = jnp.result_type(float, *{run.dtype for run in runs})
        self._runs = tuple(run.astype(dtype) for run in runs)

    @classmethod
    def _from_runs(cls, runs: Runs) -> "TT":
        train = object.__new__(cls)
        object.__setattr__(train, "_runs", runs)
        return train

    @classmethod
    def from_dense(
        cls, array: ArrayLike, max_rank: int | None = None, rtol: float | None = None
    ) -> "TT":
        """Compress an array to ranks within `max_rank` and a relative error within `rtol`.

        Where both cannot hold, `max_rank` wins. With neither, the result is exact.
        """
        dense = jnp.asarray(array)
        if dense.ndim == 0 or dense.size == 0:
            raise ValueError(f"A TT needs at least one mode and no empty one, got {dense.shape}.")
        if is_concrete(dense) and not np.isfinite(dense).all():
            raise ValueError("The array holds a NaN or an infinity.")
        return cls(tt_svd(dense.astype(jnp.result_type(float, dense)), max_rank, rtol))

    @classmethod
    def random(
        cls, key: PRNGKeyArray, shape: Sequence[int], rank: int, dtype: DTypeLike = float
    ) -> "TT":
        """Normal cores of inner rank `rank`, scaled so that the expected squared norm is 1."""
        ranks = [1, *[rank] * (len(shape) - 1), 1]
        core_shapes = list(zip(ranks, shape, ranks[1:], strict=False))
        _check_cores(core_shapes)
        return cls._from_runs(
            tuple(
                jax.random.normal(jax.random.fold_in(key, k), (len(list(run)), *core), dtype)
                / math.sqrt(core[1] * core[2])
                for k, (core, run) in enumerate(itertools.groupby(core_shapes))
            )
        )

    @property
    def cores(self) -> list[Array]:
        return [core for run in self._runs for core in jnp.moveaxis(run, -4, 0)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core[1] for core in shapes(self._runs))

    @property
    def ranks(self) -> tuple[int, ...]:
        """All `ndim + 1` ranks, with the 1 at either end."""
        return (1, *(core[2] for core in shapes(self._runs)))

    @property
    def ndim(self) -> int:
        return sum(run.shape[-4] for run in self._runs)

    @property
    def dtype(self) -> np.dtype:
        return self._runs[0].dtype

    def to_dense(self) -> Array:
        """The full array, of at most 2**31 entries."""
        size = math.prod(self.shape)
        if size > _MOST_DENSE_ENTRIES:
            raise ValueError(
                f"This tensor has {Decimal(size):.2e} entries, and to_dense makes at most 2**31. "
                "Use at_indices for the entries you need."
            )
        return algebra.to_dense(self._runs).reshape(self.shape)

    def at_indices(self, indices: Int[ArrayLike, "m order"]) -> Inexact[Array, " m"]:
        """One entry for each row of `indices`. Negative indices count from the end.

        An index out of range raises `IndexError`; if it is traced, its entry is NaN.
        """
        xp = array_module(indices)
        index = xp.asarray(indices)
        if index.ndim != 2 or index.shape[1] != self.ndim or index.dtype.kind not in "iu":
            raise IndexError(
                f"Expected integer indices of shape (m, {self.ndim}), "
                f"got {index.dtype} of shape {index.shape}."
            )
        modes = np.asarray(self.shape)
        outside = (index < -modes) | (index >= modes)
        if xp is np and outside.any():
            row, mode = np.argwhere(outside)[0]
            raise IndexError(
                f"Index {index[row, mode]} is out of range for mode {mode}, of size {modes[mode]}."
            )
        index = xp.where(outside, modes.max(), index % modes).astype(np.int32)
        return algebra.entries(*evened(self._runs), index)

    def __getitem__(self, index: Any) -> Array:
        index = index if isinstance(index, tuple) else (index,)
        return self.at_indices(array_module(index).asarray([index]))[0]

    def __add__(self, other: "TT") -> "TT":
        if not isinstance(other, TT):
            return NotImplemented
        return self._combine(other, algebra.add)

    def __sub__(self, other: "TT") -> "TT":
        return self + -other

    def __neg__(self) -> "TT":
        return self * -1

    def __mul__(self, other: "TT | ArrayLike") -> "TT":
        if isinstance(other, TT):
            return self._combine(other, algebra.hadamard)
        if np.ndim(other) != 0:
            raise ValueError(f"A TT multiplies a TT or a scalar, not shape {np.shape(other)}.")
        return TT._from_runs(algebra.scale(self._runs, other))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "TT":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        if not all(isinstance(run, Array | np.ndarray) and run.ndim >= 4 for run in self._runs):
            return f"TT({self._runs})"  # a tree map has put something else in the leaves
        stored = sum(math.prod(core) for core in shapes(self._runs))
        return (
            f"TT(shape={_abridged(self.shape)}, ranks={_abridged(self.ranks)}, "
            f"dtype={self.dtype}, compression={Decimal(math.prod(self.shape)) / stored:.3g})"
        )

    def _combine(self, other: "TT", operation: Callable[[Runs, Runs], Runs]) -> "TT":
        check_same_shape(self, other)
        # Uncompiled, a ragged train costs one small kernel for each distinct shape.
        ragged = is_ragged(self._runs, other._runs)
        return TT._from_runs((operation if ragged else jax.jit(operation))(self._runs, other._runs))


def check_same_shape(x: TT, y: TT) -> None:
    """Refuse two tensors that cannot be combined entry by entry."""
    if x.shape != y.shape:
        raise ValueError(f"The shapes differ: {_abridged(x.shape)} and {_abridged(y.shape)}.")


def _check_cores(cores: Sequence[tuple[int, ...]]) -> None:
    if not cores:
        raise ValueError("A TT needs at least one core.")
    rank = 1
    for k, shape in enumerate(cores):
        if len(shape) != 3 or min(shape) < 1:
            raise ValueError(f"Core {k} has shape {shape}; it must be (rank, mode, rank), all > 0.")
        if shape[0] != rank:
            reason = f"core {k - 1} ends with rank {rank}" if k else "the first rank must be 1"
            raise ValueError(f"Core {k} starts with rank {shape[0]}, but {reason}.")
        rank = shape[2]
    if rank != 1:
        raise ValueError(f"Core {len(cores) - 1} ends with rank {rank}; the last rank must be 1.")


def _abridged(sizes: tuple[int, ...]) -> str:
    if len(sizes) <= 10:
        return str(sizes)
    return f"({', '.join(map(str, [*sizes[:4], '...', *sizes[-4:]]))})"
