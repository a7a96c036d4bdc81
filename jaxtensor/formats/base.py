"""What all formats share: arithmetic, indexing and printing."""

import abc
import contextlib
import contextvars
import math
import numbers
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeGuard, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Inexact, Int

from ..linalg.dense import Dense
from ..runtime import code_cache, if_known, xp
from . import algebra
from .indexing import Index, Integer, checked_axes, checked_indices, expand_index, positions
from .runs import Runs, check_single, on_host, stack

_MOST_DENSE_ENTRIES = 2**31
_keeping = contextvars.ContextVar("keeping", default=False)


Axes = Sequence[int] | None
Operand = TypeVar("Operand")
Built = TypeVar("Built")


class Separable(Protocol):
    """A CP tensor, which takes the format of any tensor that it is combined with."""

    @property
    def factors(self) -> list[Array]: ...


class AbstractArithmetic(eqx.Module, Generic[Operand]):
    """The operators that follow from `+` and `*`, with one of its own kind or an `Operand`."""

    __array_ufunc__ = None  # makes `numpy_scalar * x` defer to __rmul__

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # equinox makes each bound method a pytree, which costs as much as a small product.
            return (object if name[:1] == "_" else eqx.Module).__getattribute__(self, name)

    @abc.abstractmethod
    def __add__(self, other: Self | Operand) -> Self: ...

    @abc.abstractmethod
    def __mul__(self, other: Self | Operand | ArrayLike) -> Self: ...

    def __radd__(self, other: Operand) -> Self:
        return self + other

    def __sub__(self, other: Self | Operand) -> Self:
        # A scalar may be unsigned.
        return -(-self + other) if is_scalar(other) else self + -other  # type: ignore[operator]

    def __rsub__(self, other: Operand) -> Self:
        return -self + other

    def __neg__(self) -> Self:
        return self * -1

    def __rmul__(self, other: Operand | ArrayLike) -> Self:
        return self * other

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self * reciprocal_of(divisor)


class AbstractTensor(AbstractArithmetic[ArrayLike | Separable]):
    """A TT, an HT or a CP tensor. Its pytree's leaves are stacks of equally shaped cores."""

    _runs: eqx.AbstractVar[Runs]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def ranks(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """That of the entries."""
        return self._runs[0].dtype

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` or `lax.scan` put before the cores' own; () for a single tensor."""
        return self._runs[0].shape[:-4]

    @property
    def real(self) -> Self:
        """The real part, with real cores of twice the ranks."""
        return self._with_runs(self._real_runs()) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Self:
        """The imaginary part, likewise."""
        return (self * -1j).real if self.dtype.kind == "c" else self * 0

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._with_runs(tuple(run.conj() for run in on_host(self._runs)))

    def astype(self, dtype: DTypeLike) -> Self:
        """The same in another floating-point or complex type."""
        return self._with_runs(algebra.cast(self._runs, dtype))

    def to_dense(self) -> Array:
        """The full array, of at most 2**31 entries. A stack's axes come first."""
        check_dense_size(self.size * math.prod(self.stack_shape))
        if self.stack_shape:
            return jax.vmap(type(self).to_dense)(self)
        return as_array(self._dense().reshape(self.shape))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return as_numpy(self, dtype, copy)

    def at_indices(self, indices: Int[ArrayLike, "m order"]) -> Inexact[Array, " m"]:
        """One entry for each row of `indices`. Negative indices count from the end.

        An index out of range raises `IndexError`; if it is traced, its entry is NaN.
        """
        index = checked_indices(indices, self.shape)
        return as_array(self._entries(index) if len(index) else np.zeros(0, self.dtype))

    @overload
    def __getitem__(self, index: tuple[Integer, ...]) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: Integer) -> Self | Any: ...
    @overload
    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self: ...
    def __getitem__(self, index: Index | tuple[Index, ...]) -> Self | Array:
        """An entry or a sub-tensor, by integers, slices and `...`. A list picks along its mode.

        A stack takes one index, which picks among its tensors.
        """
        if self.stack_shape:
            return self._with_runs(pick_from_stack(self._runs, index))
        parts = expand_index(index, self.ndim)
        fixed = {k for k, x in enumerate(parts) if not isinstance(x, slice) and not np.ndim(x)}
        if len(fixed) == self.ndim:
            return as_array(self._entries(checked_indices(xp.asarray([parts]), self.shape))[0])
        listed = map(positions, parts, range(self.ndim), self.shape)
        picks = {k: pick for k, pick in enumerate(listed) if pick is not None}
        result = self._with_runs(algebra.multiply_modes(self._runs, picks)) if picks else self
        return result._squeeze(fixed) if fixed else result

    def __iter__(self) -> Iterator[Self]:
        if not self.stack_shape:  # Python would otherwise walk through __getitem__
            raise TypeError("A low-rank tensor cannot be iterated. Use to_dense or at_indices.")
        return (self[k] for k in range(self.stack_shape[0]))

    def __add__(self, other: Self | ArrayLike | Separable) -> Self:
        if is_scalar(other):
            return self + self._ones() * other
        if not isinstance(other, AbstractTensor):
            return NotImplemented
        x, y = common_format(self, other)
        return x._plus(y)

    def __mul__(self, other: Self | ArrayLike | Separable) -> Self:
        if isinstance(other, AbstractTensor):
            x, y = common_format(self, other)
            return x._times(y)
        if isinstance(other, AbstractArithmetic):
            return NotImplemented
        if not is_scalar(other):
            shape = np.shape(other)  # type: ignore[arg-type]
            raise ValueError(f"A tensor multiplies a tensor or a scalar, not shape {shape}.")
        return self._with_runs(algebra.scale(self._runs, other))

    def __truediv__(self, divisor: Self | ArrayLike | Separable) -> Self:
        if isinstance(divisor, AbstractTensor):
            return _nonlinear().quotient(*common_format(self, divisor))
        return self * reciprocal_of(divisor)

    def __rtruediv__(self, dividend: ArrayLike) -> Self:
        return self**-1 * dividend if is_scalar(dividend) else NotImplemented

    def __pow__(self, exponent: float) -> Self:
        return _nonlinear().power(self, exponent) if is_scalar(exponent) else NotImplemented

    def __repr__(self) -> str:
        if not self._holds_arrays():
            return f"{type(self).__name__}({self._runs})"
        return f"{type(self).__name__}(shape={abbreviate(self.shape)}, {self._summary()})"

    def _holds_arrays(self) -> bool:
        """False if a tree map has put something else in the leaves."""
        return all(isinstance(run, Array | np.ndarray) and run.ndim >= 4 for run in self._runs)

    def _summary(self) -> str:
        stored = sum(math.prod(run.shape[-4:]) for run in self._runs)
        compression = Decimal(math.prod(self.shape)) / stored
        text = f"ranks={abbreviate(self.ranks)}, dtype={self.dtype}, compression={compression:.3g}"
        return f"{text}, stack_shape={self.stack_shape}" if self.stack_shape else text

    def _order(self, axes: Axes) -> list[int]:
        order = checked_axes(range(self.ndim)[::-1] if axes is None else axes, self.ndim)
        if len(order) != self.ndim:
            raise ValueError(f"axes must name all {self.ndim} modes, got {axes!r}.")
        return order

    def _with_runs(self, runs: Runs) -> Self:
        return from_fields(type(self), **(vars(self) | {"_runs": on_device(runs)}))

    def _like(self, other: "AbstractTensor") -> "AbstractTensor | None":
        """This tensor in the format of `other`, if that is exact and cheap."""
        return self if type(other) is type(self) else None

    @abc.abstractmethod
    def _ones(self) -> Self: ...

    @abc.abstractmethod
    def _real_runs(self) -> Runs: ...

    @abc.abstractmethod
    def _plus(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def _times(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def _outer(self, other: Self) -> Self: ...

    @abc.abstractmethod
    def _squeeze(self, axes: Collection[int]) -> Self: ...

    @abc.abstractmethod
    def _dense(self) -> Dense: ...

    @abc.abstractmethod
    def _entries(self, index: Array) -> Dense: ...

    @abc.abstractmethod
    def _dot(self, other: Self) -> Array: ...

    @abc.abstractmethod
    def _norm(self) -> Array: ...

    @abc.abstractmethod
    def _sum(self) -> Array: ...


def _nonlinear() -> Any:
    """Quotients and powers may need cross approximation, which itself stands on the formats."""
    from ..fit import powers

    return powers


def reciprocal_of(divisor: Any) -> Any:
    """`1 / divisor`, which compiles nothing for a known one, and keeps a weak type weak."""
    if not is_scalar(divisor):
        raise ValueError(f"A divisor is a scalar or a tensor, not shape {np.shape(divisor)}.")
    if not isinstance(divisor, Array) or divisor.weak_type:
        return 1 / divisor
    with np.errstate(all="ignore"):
        return xp.divide(1, divisor)


def pick_from_stack(runs: Runs, index: object) -> Runs:
    stack, parts = runs[0].shape[:-4], index if isinstance(index, tuple) else (index,)
    if len(parts) > len(stack) or any(part is ... or part is None for part in parts):
        raise IndexError(
            f"A stack of shape {stack} takes at most {len(stack)} indices. Index the tensor "
            "afterwards, as in x[0][i, j]."
        )
    if_known(np.broadcast_to(0, stack).__getitem__, parts, otherwise=None)  # JAX would clip
    runs = if_known(lambda _: on_host(runs), parts, otherwise=runs)
    return tuple(
        run[tuple(np.array(x) if isinstance(x, list) else x for x in parts)] for run in runs
    )


def as_array(array: Any) -> Array:
    return array if isinstance(array, Array) else jax.device_put(array)


def as_numpy(x: Any, dtype: Any, copy: bool | None) -> np.ndarray:
    if dtype is not None and np.dtype(dtype).kind == "O":  # so that an array can hold tensors
        held = np.empty((), object)
        held[()] = x
        return held
    if copy is False:
        raise ValueError("A low-rank tensor holds no dense array to view. Allow a copy.")
    return np.array(x.to_dense(), dtype)


def from_fields(cls: type[Built], **fields: object) -> Built:
    """An instance from its fields, without the checks of its constructor."""
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


@contextlib.contextmanager
def kept_on_host(wanted: bool = True) -> Iterator[None]:
    """Results stay NumPy arrays, for a loop in which handing them to JAX would cost the most."""
    token = _keeping.set(wanted)
    try:
        yield
    finally:
        _keeping.reset(token)


def on_device(runs: Runs) -> Runs:
    code_cache.listener.note_use()
    if _keeping.get():
        return runs
    if all(isinstance(run, np.ndarray) for run in runs):
        return jax.device_put(runs)  # in one call, which is several times cheaper
    return tuple(jax.device_put(run) if isinstance(run, np.ndarray) else run for run in runs)


def floating_runs(nodes: Sequence[Dense]) -> Runs:
    """A user's arrays as runs of one floating dtype."""
    runs = stack(nodes)
    dtype = jnp.result_type(float, *{run.dtype for run in runs})
    return on_device(tuple(run.astype(dtype) for run in on_host(runs)))


def is_scalar(value: object) -> TypeGuard[ArrayLike]:
    if isinstance(value, np.ndarray | np.generic | Array):
        return value.ndim == 0
    return isinstance(value, numbers.Number)


def common_format(x: AbstractTensor, y: AbstractTensor) -> tuple[Any, Any]:
    """Two tensors in one format, for combining entry by entry. A CP takes the other's format."""
    check_single(x._runs, y._runs)
    if x.shape != y.shape:
        raise ValueError(f"The shapes differ: {abbreviate(x.shape)} and {abbreviate(y.shape)}.")
    if (adopted := y._like(x)) is not None:
        return x, adopted
    if (adopted := x._like(y)) is not None:
        return adopted, y
    if type(x) is type(y):
        raise ValueError("The trees differ. Move one tensor to the other's with x.to_ht(y.tree).")
    raise TypeError(
        f"A {type(x).__name__} and a {type(y).__name__} cannot be combined. "
        "Convert one with to_tt or to_ht."
    )


def check_dense_size(size: int) -> None:
    if size > _MOST_DENSE_ENTRIES:
        raise ValueError(
            f"This tensor has {Decimal(size):.2e} entries, and to_dense makes at most 2**31. "
            "Use at_indices for the entries you need."
        )


def abbreviate(sizes: tuple[int, ...]) -> str:
    if len(sizes) <= 10:
        return str(sizes)
    return f"({', '.join(map(str, [*sizes[:4], '...', *sizes[-4:]]))})"
