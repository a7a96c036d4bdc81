"""Products, scaling and truncation of small dense arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar, overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from ..runtime import xp

Dense = Array | np.ndarray  # NumPy's while its values are known
SameKind = TypeVar("SameKind", Array, np.ndarray)

_PRECISION = lax.Precision.HIGHEST  # a GPU's default would round float32 to about three digits


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    return jnp.einsum(subscripts, *operands, precision=_PRECISION)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    return jnp.matmul(a, b, precision=_PRECISION)


def inner(a: Array, b: Array) -> Array:
    """The matrix `a^H b`."""
    return einsum("ia,ib->ab", a.conj(), b)


def scaled(array: Array, exponent: ArrayLike) -> Array:
    """`array * 2**exponent`, in two steps so that the factor itself stays in range."""
    half = jnp.asarray(exponent) // 2
    dtype = array.real.dtype
    return array * _power_of_two(half, dtype) * _power_of_two(exponent - half, dtype)


def split_scale(array: Array, axis: int | None = None) -> tuple[Array, Array]:
    """Write `array` exactly as `mantissa * 2**exponent`, with the largest entry near 1."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(array)), axis=axis, keepdims=axis is not None)
    info = jnp.finfo(largest.dtype)
    bits = lax.bitcast_convert_type(largest, f"int{info.bits}") >> info.nmant
    exponent = jnp.minimum(bits.astype(jnp.int32) + info.minexp, -info.minexp)
    exponent = jnp.where(largest > 0, exponent, 0)
    return array * _power_of_two(-exponent, largest.dtype), exponent


@overload
def normalize(array: np.ndarray) -> tuple[np.ndarray, int]: ...
@overload
def normalize(array: Dense) -> tuple[Dense, Any]: ...
def normalize(array: Dense) -> tuple[Dense, Any]:
    """`split_scale`, in the module that the array belongs to."""
    if not isinstance(array, np.ndarray):
        return split_scale(array)
    exponent = max(math.frexp(abs(array).max())[1], _least_exponent(array.dtype))
    return array * 2.0**-exponent, exponent


@functools.cache
def _least_exponent(dtype: np.dtype) -> int:
    return jnp.finfo(dtype).minexp


def _power_of_two(exponent: ArrayLike, dtype: DTypeLike) -> Array:
    # From its bits: ldexp is a dozen operations, and sweeps do this at every core.
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent, info.minexp - 1, info.maxexp - 1) + 1 - info.minexp
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)


def padded(array: SameKind, shape: Sequence[int]) -> SameKind:
    """The array cut, or padded with zeros, to `shape`."""
    array = array[tuple(slice(size) for size in shape)]
    if array.shape == tuple(shape):
        return array
    if isinstance(array, np.ndarray):
        result = np.zeros(shape, array.dtype)
        result[tuple(map(slice, array.shape))] = array
        return result
    return jnp.pad(array, [(0, size - held) for size, held in zip(shape, array.shape, strict=True)])


def reciprocal(array: Array, valid: ArrayLike) -> Array:
    """`1 / array` where `valid`, and 0 elsewhere, with no NaN in the derivative."""
    return jnp.where(valid, 1 / jnp.where(valid, array, 1), 0)


def rank_within(singular_values: Dense, rtol: ArrayLike) -> Array:
    """The least rank, at least 1, whose dropped tail is within `rtol` of the whole."""
    tails = (normalize(singular_values)[0][::-1] ** 2).cumsum()
    return xp.maximum((tails > rtol**2 * tails[-1]).sum(), 1)
