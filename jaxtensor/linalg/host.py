"""Factorisations of known float64 matrices in NumPy, which compile nothing for a new shape."""

import functools

import numpy as np
import scipy

from .dense import normalize

_PANEL = 16
_SMALL_SVD = 400


@functools.lru_cache(maxsize=1024)
def _lower(rows: int, columns: int) -> np.ndarray:
    return np.tri(rows, columns, -1, dtype=bool)


class HouseholderQR:
    """The QR factors of a node, with Q left as reflections. LAPACK's wrappers would cost more."""

    def __init__(self, node: np.ndarray) -> None:
        self.rows = node.shape[:-1]
        matrix = node.reshape(-1, node.shape[-1])
        self.size = min(matrix.shape)
        self._reflections, self._blocks, _ = scipy.linalg.lapack.dgeqrt(
            min(self.size, _PANEL), matrix
        )
        top = self._reflections[: self.size]
        self.triangle, self.exponent = normalize(np.where(_lower(*top.shape), 0.0, top))

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """Q times the matrix, as a node."""
        tall = np.zeros((len(self._reflections), matrix.shape[1]), order="F")
        tall[: self.size] = matrix
        product, _ = scipy.linalg.lapack.dgemqrt(
            self._reflections[:, : self.size], self._blocks, tall
        )
        return product.reshape(*self.rows, -1)


def truncated_svd(
    matrix: np.ndarray, most: int | None, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors that the limits keep, and their singular values."""
    exponent = 0
    if matrix.shape[1] > 2 * len(matrix) and matrix.size > _SMALL_SVD:
        frame = HouseholderQR(matrix.T)
        matrix, exponent = frame.triangle.T, frame.exponent
    u, values, _, failed = scipy.linalg.lapack.dgesdd(matrix, full_matrices=False)
    if failed:
        u, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    tails = np.square(values[::-1]).cumsum()
    count = max(len(tails) - int(tails.searchsorted(rtol**2 * tails[-1], "right")), 1)
    count = min(count, most or count)
    return u[:, :count], np.ldexp(values[:count], exponent)
