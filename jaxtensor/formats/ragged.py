"""Rounding, norms and inner products of known, uneven HT tensors, node by node in NumPy.

A tree whose ranks adapt has a few large nodes near its root and many small ones, in shapes that
change at each step. Compiled loops would pad them all to the largest, and compile again and again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack, svd

from ..devices import on_cpu
from ..threads import with_serial_lapack
from ..tracing import is_eager
from .algebra import spread
from .passes import Net
from .runs import merge, unstack
from .tree import NONE, is_chain, links

_MOST_NODES = 512  # beyond this, Python's loop costs more than padding
_TYPICAL_NODE = 2**13
_PANEL = 16
_SMALL_SVD = 400


def suits(*nets: Net) -> bool:
    tree = nets[0].tree
    return (
        not is_chain(tree)
        and len(tree) <= _MOST_NODES
        and max(len(net.runs) for net in nets) > 3
        and all(net.dtype == np.float64 for net in nets)
        and on_cpu()
        and is_eager(nets)
    )


def _serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """On one LAPACK thread. A NaN or an overflow shows in the result, as it does in JAX."""

    @functools.wraps(function)
    def limited(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return with_serial_lapack(_TYPICAL_NODE, function, *arguments)

    return limited


def _absorbed(node: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return right @ (left @ node.reshape(len(node), -1)).reshape(len(left), *node.shape[1:])


@functools.lru_cache(maxsize=1024)
def _lower(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, -1, dtype=bool)


def _normalized(array: np.ndarray) -> tuple[np.ndarray, int]:
    exponent = math.frexp(np.abs(array).max())[1]
    return np.ldexp(array, -exponent), exponent


class _Frame:
    """The QR factors of a node, with Q left as reflections. LAPACK's wrappers would cost more."""

    def __init__(self, node: np.ndarray) -> None:
        self.rows = node.shape[:-1]
        matrix = node.reshape(-1, node.shape[-1])
        self.size = min(matrix.shape)
        self._reflections, self._blocks, _ = lapack.dgeqrt(min(self.size, _PANEL), matrix)
        top = self._reflections[: self.size]
        self.triangle, self.exponent = _normalized(np.where(_lower(*top.shape), 0.0, top))

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """Q times the matrix, as a node."""
        tall = np.zeros((len(self._reflections), matrix.shape[1]), order="F")
        tall[: self.size] = matrix
        product, _ = lapack.dgemqrt(self._reflections[:, : self.size], self._blocks, tall)
        return product.reshape(*self.rows, -1)


def _frames(x: Net) -> tuple[list[_Frame], int]:
    """Each node's orthonormal frame, and the power of two that the root's triangle lacks."""
    frames: list[_Frame] = []
    for node, (a, b) in zip(unstack(x.runs), links(x.tree), strict=True):
        whole = node if a == NONE else _absorbed(node, frames[a].triangle, frames[b].triangle)
        frames.append(_Frame(whole))
    return frames, sum(frame.exponent for frame in frames)


def _leading(matrix: np.ndarray, most: int | None, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors that the limits keep, and their singular values."""
    exponent = 0
    if matrix.shape[1] > 2 * len(matrix) and matrix.size > _SMALL_SVD:
        frame = _Frame(matrix.T)
        matrix, exponent = frame.triangle.T, frame.exponent
    u, values, _, failed = lapack.dgesdd(matrix, full_matrices=False)
    if failed:
        u, values, _ = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    tails = np.square(values[::-1]).cumsum()
    count = max(len(tails) - int(tails.searchsorted(rtol**2 * tails[-1], "right")), 1)
    count = min(count, most or count)
    return u[:, :count], np.ldexp(values[:count], exponent)


@_serial
def rounded(x: Net, max_rank: int | None, tolerance: float) -> Net:
    """From the root down, each bond loses a relative `tolerance` at most."""
    frames, exponent = _frames(x)
    if not np.isfinite(frames[-1].triangle).all():
        return Net(x.tree, tuple(np.full_like(run, np.nan) for run in x.runs))
    kept = {len(frames) - 1: (frames[-1].triangle, np.ones(1))}
    nodes: list[Any] = []
    for t, (a, b) in reversed(list(enumerate(links(x.tree)))):
        basis, weights = kept.pop(t)
        node = frames.pop().times(basis)
        for child in (a, b) if a != NONE else ():
            kept[child] = _leading((node * weights).reshape(len(node), -1), max_rank, tolerance)
            rows = kept[child][0].T @ node.reshape(len(node), -1)
            node = rows.reshape(-1, *node.shape[1:]).swapaxes(0, 1)
        nodes.append(node[None])
    return Net(x.tree, spread(merge(nodes[::-1]), exponent))


@_serial
def split_norm(x: Net) -> tuple[float, int]:
    frames, exponent = _frames(x)
    return abs(frames[-1].triangle.item()), exponent


def norm(x: Net) -> Array:
    return _joined(*split_norm(x))


@_serial
def dot(x: Net, y: Net) -> Array:
    overlaps: list[np.ndarray] = []
    exponent = 0
    for u, v, (a, b) in zip(unstack(x.runs), unstack(y.runs), links(x.tree), strict=True):
        v, own = _normalized(v if a == NONE else _absorbed(v, overlaps[a], overlaps[b]))
        overlap, gained = _normalized(u.reshape(-1, u.shape[2]).T @ v.reshape(-1, v.shape[2]))
        overlaps.append(overlap)
        exponent += own + gained
    return _joined(overlaps[-1].item(), exponent)


def _joined(mantissa: float, exponent: int) -> Array:
    with np.errstate(over="ignore"):
        return jnp.asarray(np.ldexp(mantissa, exponent))
