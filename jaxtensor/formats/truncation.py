"""The limits on rank and error that every truncation shares, and the TT-SVD."""

import math
import numbers

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..linalg.dense import rank_within
from ..tracing import is_eager


def check_limits(max_rank: int | None, rtol: float | None, *arrays: Array) -> None:
    """Refuse limits that make no sense, or that cannot be applied to `arrays`."""
    if max_rank is not None and (not isinstance(max_rank, numbers.Integral) or max_rank < 1):
        raise ValueError(f"max_rank must be a positive integer, got {max_rank!r}.")
    if rtol is None:
        return
    if not is_eager(arrays):
        raise ValueError(
            "rtol makes the ranks depend on the values, which jit, vmap and grad do not allow. "
            "Give max_rank alone."
        )
    if not 0 <= rtol < math.inf:
        raise ValueError(f"rtol must be finite and not negative, got {rtol}.")
    check_reachable(rtol, arrays[0].dtype)


def check_reachable(rtol: float, dtype: DTypeLike) -> None:
    """Refuse a positive tolerance below the precision of `dtype`."""
    precision = jnp.finfo(dtype)
    if 0 < rtol < precision.eps:
        advice = ' Use float64: jax.config.update("jax_enable_x64", True).'
        raise ValueError(
            f"rtol={rtol:g} is below the precision of {precision.dtype}, {precision.eps:.1e}."
            + (advice if precision.bits < 64 else "")
        )


def tolerance_per_cut(rtol: float, order: int) -> float:
    """The errors at the cuts are orthogonal, so they add in squares."""
    return rtol / math.sqrt(max(order - 1, 1))


def tt_svd(array: Array, max_rank: int | None, rtol: float | None) -> list[Array]:
    """Cores of a dense array by successive SVDs (Oseledets 2011, Algorithm 1)."""
    check_limits(max_rank, rtol, array)
    cores = []
    rest = array.reshape(1, -1)
    for mode in array.shape[:-1]:
        left = len(rest)
        u, s, vh = jnp.linalg.svd(rest.reshape(left * mode, -1), full_matrices=False)
        rank = min(len(s), max_rank or len(s))
        if rtol is not None:
            rank = min(rank, int(rank_within(s, tolerance_per_cut(rtol, array.ndim))))
        cores.append(u[:, :rank].reshape(left, mode, rank))
        rest = s[:rank, None] * vh[:rank]
    return [*cores, rest[:, :, None]]
