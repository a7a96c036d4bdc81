"""Factorisations of known matrices in NumPy, which compile nothing for a new shape.

A Gram matrix is several times faster than Householder's reflections, but squares the condition
number. So each function here takes it only where it can show that no digit that counts is lost.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .dense import normalize, padded

LARGE = 2**14  # numbers in a matrix, from which on SciPy's LAPACK is worth its import

_PANEL = 16
_SMALL_SVD = 400
_EPS = 2.0**-52
_RESOLVED = 1000  # roundoffs, from which on an eigenvalue of a Gram matrix is trusted
_FOR_CHOLESKY, _FOR_GRAM = 10_000, 5000  # multiplications, below which the calls cost the most


@functools.lru_cache(maxsize=1024)
def _lower(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, -1, dtype=bool)


class HouseholderQR:
    """The QR factors of a node, with Q left as reflections. LAPACK's wrappers would cost more."""

    def __init__(self, node: np.ndarray) -> None:
        self.rows = node.shape[:-1]
        matrix = node.reshape(-1, node.shape[-1])
        self.size = min(matrix.shape)
        self._reflections, self._blocks, _ = _lapack("geqrt", matrix.dtype)(
            min(self.size, _PANEL), matrix
        )
        top = self._reflections[: self.size]
        self.triangle, self.exponent = normalize(np.where(_lower(*top.shape), 0.0, top))

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """Q times the matrix, as a node."""
        tall = np.zeros((len(self._reflections), matrix.shape[1]), self._blocks.dtype, order="F")
        tall[: self.size] = matrix
        product, _ = _lapack("gemqrt", tall.dtype)(
            self._reflections[:, : self.size], self._blocks, tall
        )
        return product.reshape(*self.rows, -1)


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Callable[..., Any]:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def truncated_svd(
    matrix: np.ndarray, most: int | None, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors that the limits keep, and their singular values, in float64."""
    exponent = 0
    if matrix.shape[1] > 2 * len(matrix) and matrix.size > _SMALL_SVD:
        frame = HouseholderQR(matrix.T)
        matrix, exponent = frame.triangle.T, frame.exponent
    u, values, _, failed = scipy.linalg.lapack.dgesdd(matrix, full_matrices=False)
    if failed:
        u, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    count = _kept(np.square(values[::-1]), most, rtol**2)
    return u[:, :count], np.ldexp(values[:count], exponent)


def _kept(squares: np.ndarray, most: int | None, share: float) -> int:
    """How many of the ascending `squares` stay, if at most a `share` of their sum may go."""
    tails = squares.cumsum()
    count = max(len(tails) - int(tails.searchsorted(share * tails[-1], "right")), 1)
    return min(count, most or count)


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on a few matrices
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def orthonormal(matrix: np.ndarray) -> np.ndarray:
    """The factor Q, whatever the rank."""
    if matrix.size < LARGE:
        return np.linalg.qr(matrix)[0]
    factors = HouseholderQR(matrix)
    return factors.times(np.eye(factors.size))


def moderate(array: np.ndarray) -> tuple[np.ndarray, int]:
    """`normalize`, but an array whose norm is near enough to 1 stays as it is, which is quicker."""
    return (array, 0) if 1e-5 < np.vdot(array, array).real < 1e5 else normalize(array)


def _triangle(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """The factor R of a tall matrix."""
    if matrix.size >= LARGE:
        factors = HouseholderQR(matrix)
        return factors.triangle, factors.exponent
    top = np.linalg.qr(matrix, "raw")[0].T[: matrix.shape[1]]
    return moderate(np.where(_lower(*top.shape), 0.0, top))


def gram_root(matrix: np.ndarray, rough: bool = False) -> tuple[np.ndarray, int]:
    """An `r` with `r^H r = matrix^H matrix` and no more rows than columns, and its power of two.

    Each length `|r v|` loses two digits at most, beside what roundoff in `matrix` does to it. If
    `rough` it keeps five, and `r` has no row of mere roundoff, as those of `x + x` are.
    """
    rows, size = matrix.shape
    if rows <= size:
        return moderate(matrix)
    eps = _precision(matrix.dtype)
    least = min(1e5 * eps, eps**0.5) if rough else 1e-2
    if rows * size**2 > _FOR_CHOLESKY and (found := _cholesky(adjoint(matrix) @ matrix, least)):
        return found
    root, exponent = _triangle(matrix)
    if rough and abs(root[-1, -1]) < 16 * eps * abs(root[:, -1]).max():
        sizes = abs(root)
        root = root[np.any(sizes > 16 * eps * sizes.max(axis=0), axis=1)]
    return root, exponent


def _cholesky(gram: np.ndarray, least: float) -> tuple[np.ndarray, int] | None:
    """The factor, if the matrix has no eigenvalue below `least` once its diagonal is 1.

    Its relative error in any direction is then the precision over `least`.
    """
    squares, bound = gram.diagonal().real.tolist(), _precision(gram.dtype) ** -2
    if not (min(squares) > bound**-2 and sum(squares) < bound**2):
        return None
    exponent, size = math.frexp(max(squares))[1] // 2, len(gram)
    both = np.multiply(gram, 4.0**-exponent, out=np.empty((2, size, size), gram.dtype))
    both.reshape(2, -1)[0, :: size + 1] *= 1 - least
    try:
        return adjoint(np.linalg.cholesky(both)[1]), exponent
    except np.linalg.LinAlgError:
        return None


@functools.cache
def _precision(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


def leading_basis(matrix: np.ndarray, most: int, rtol: float | None) -> np.ndarray:
    """An orthonormal basis of the leading left singular vectors: `most`, or as `rtol` needs."""
    (rows, columns), dtype = matrix.shape, matrix.dtype
    if rtol is None and most >= rows:
        return np.eye(rows, dtype=dtype)
    if rtol is None and most >= columns:
        return orthonormal(padded(matrix, (rows, most)))
    matrix = moderate(matrix)[0].astype(np.promote_types(dtype, float), copy=False)
    pays = rows * columns * min(rows, columns) > _FOR_GRAM
    basis = _by_gram(matrix, most, rtol, _precision(dtype)) if pays else None
    return (_by_svd(matrix, most, rtol) if basis is None else basis).astype(dtype, copy=False)


def _by_gram(matrix: np.ndarray, most: int, rtol: float | None, eps: float) -> np.ndarray | None:
    """None where the cut lies among singular values that a Gram matrix cannot tell apart."""
    tall, allowed = len(matrix) > matrix.shape[1], (rtol or 0) ** 2
    gram = adjoint(matrix) @ matrix if tall else matrix @ adjoint(matrix)
    squares, vectors = np.linalg.eigh(gram)
    squares = abs(squares)
    noise, total = _EPS * float(squares[-1]), float(squares.sum())
    floor = _RESOLVED * noise
    count = most if rtol is None else _kept(squares, most, max(allowed, floor / (total or 1)))
    least, lost = float(squares[-count]), float(squares[:-count].sum())
    # Either the tolerance or the limit decides the cut, far enough above the noise.
    decided = allowed * total > 100 * floor or (
        count == most and lost > max(floor, allowed * total + floor)
    )
    # Or else what is dropped must be shown to be nothing, as in x + x.
    negligible = max(allowed, 16 * eps**2 * len(squares)) * total
    if not (least > floor and (decided or lost <= negligible + len(squares) * noise)):
        return None
    basis = vectors[:, : -count - 1 : -1].copy()
    if tall:
        basis = matrix @ (basis / np.sqrt(squares[: -count - 1 : -1]))
        departure = noise / least
        while departure > 30 * _EPS:  # each step of Newton and Schulz squares it
            basis += basis @ ((np.eye(count) - adjoint(basis) @ basis) / 2)
            departure *= 4 * departure
    if decided or count == len(squares):
        return basis
    rest = matrix - basis @ (adjoint(basis) @ matrix)
    return basis if np.vdot(rest, rest).real <= negligible else None


def _by_svd(matrix: np.ndarray, most: int, rtol: float | None) -> np.ndarray:
    tall = (
        len(matrix) > 2 * matrix.shape[1]
        and matrix.size > _SMALL_SVD
        and 2 * most < matrix.shape[1]
    )
    wide = matrix.shape[1] > 2 * len(matrix) and matrix.size > _SMALL_SVD
    small = _triangle(matrix)[0] if tall else _triangle(matrix.T)[0].T if wide else matrix
    u, values, vh = svd(small)
    count = most if rtol is None else _kept(np.square(values[::-1]), most, rtol**2)
    return orthonormal(matrix @ adjoint(vh[:count])) if tall else u[:, :count]
