"""Orthonormal, piecewise cubic multiwavelets on [0, 1], with a continuous derivative.

They come from intertwining (Donovan, Geronimo and Hardin 1996). Here a function is a row of
coefficients of orthonormal Legendre polynomials on equal pieces, so integrals are dot products.
"""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike
from numpy.polynomial import legendre
from scipy.interpolate import BSpline, CubicHermiteSpline
from scipy.linalg import null_space, orth

from ..checks import check_count
from ..runtime import known, xp

MOST_LEVELS = 8
_NORMS = np.sqrt(2 * np.arange(4) + 1)
_PIECES = 6  # of a cell
_OWN = 8  # scaling functions of a cell: two at its left knot, and six inside


@final
class Multiwavelets(eqx.Module):
    """Orthonormal, locally supported cubic multiwavelets on [0, 1], coarsest first.

    They have a continuous derivative, and hold all such cubics on 1.5 * 2**level equal cells
    (Donovan, Geronimo and Hardin 1996); level 0 has the cubic splines on three. A lower level gives
    the leading functions of a higher one. With `zero_boundary`, all vanish at 0 and 1. Beyond
    those ends the outermost pieces extend.
    """

    level: int = eqx.field(static=True)
    zero_boundary: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if check_count("level", self.level, 0) > MOST_LEVELS:
            raise ValueError(f"level must be at most {MOST_LEVELS}, got {self.level}.")

    @property
    def size(self) -> int:
        """How many functions there are."""
        return 4 * 2**self.level + (0 if self.zero_boundary else 2)

    @property
    def levels(self) -> np.ndarray:
        """For each function, the lowest level that has it."""
        sizes = [Multiwavelets(level, self.zero_boundary).size for level in range(self.level + 1)]
        return np.searchsorted(sizes, np.arange(self.size), side="right")

    def __call__(self, x: ArrayLike, *, derivative: bool = False) -> Any:
        """Every function, or its derivative, at every point. Functions are on the first axis."""
        x, pieces = xp.asarray(x), _pieces(self.level)
        piece = xp.clip(xp.floor(known(x) * pieces), 0, pieces - 1).astype(int)
        z = 2 * (x * pieces - piece) - 1
        if derivative:
            shapes = 2 * pieces * xp.stack([0 * z, 1 + 0 * z, 3 * z, 7.5 * z**2 - 1.5], axis=-1)
        else:
            shapes = xp.stack([1 + 0 * z, z, 1.5 * z**2 - 0.5, 2.5 * z**3 - 1.5 * z], axis=-1)
        rows = _basis(max(self.level, 1), self.zero_boundary)[: self.size].reshape(-1, pieces, 4)
        return (xp.take(rows * _NORMS * pieces**0.5, piece, axis=1) * shapes).sum(axis=-1)

    def quadrature(self, points: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights. Four `points` a piece are exact for a product of two."""
        return _gauss(_pieces(self.level), points)


def _pieces(level: int) -> int:
    return _PIECES * 2 ** max(level - 1, 0)


def _gauss(pieces: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    z, weights = legendre.leggauss(points)
    nodes = (np.arange(pieces)[:, None] + (z + 1) / 2) / pieces
    return nodes.ravel(), np.tile(weights / (2 * pieces), pieces)


def _rows(functions: Callable[[np.ndarray], np.ndarray], pieces: int = _PIECES) -> np.ndarray:
    """Of functions of [0, 1], which come on a last axis and are cubic on each piece."""
    x, weights = _gauss(pieces, 4)
    shapes = legendre.legvander(legendre.leggauss(4)[0], 3) * _NORMS * pieces**0.5
    return ((functions(x).T * weights).reshape(-1, pieces, 4) @ shapes).reshape(-1, 4 * pieces)


def _splines(cells: int, multiplicity: int) -> np.ndarray:
    knots = np.r_[[0] * 4, np.repeat(np.arange(1, cells) / cells, multiplicity), [1] * 4]
    return _rows(BSpline(knots, np.eye(len(knots) - 4), 3))


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Gram-Schmidt."""
    frame, triangle = np.linalg.qr(rows.T)
    return (frame * np.sign(np.diag(triangle))).T


def _without(rows: np.ndarray, orthonormal: np.ndarray) -> np.ndarray:
    return rows - rows @ orthonormal.T @ orthonormal


def _mirrored(rows: np.ndarray) -> np.ndarray:
    return (rows.reshape(len(rows), -1, 4)[:, ::-1] * [1, -1, 1, -1]).reshape(len(rows), -1)


def _refine(rows: np.ndarray) -> np.ndarray:
    """The same functions on twice as many pieces."""
    split = _rows(lambda x: legendre.legvander(2 * x - 1, 3) * _NORMS, 2)
    return (rows.reshape(len(rows), -1, 4) @ split).reshape(len(rows), -1)


@functools.cache
def _cell() -> np.ndarray:
    """The value and the derivative at the left knot, six functions inside, and the right knot's.

    Four inside are the cubics on thirds. An even and an odd one on sixths join them, chosen so
    that what is left of the two knots' functions no longer overlaps.
    """
    inside = _orthonormal(_splines(3, 2)[2:-2])
    left = _without(_rows(CubicHermiteSpline([0, 1], [[1, 0], [0, 0]], [[0, 1], [0, 0]])), inside)
    finer = _without(_splines(_PIECES, 2)[2:-2], inside)
    overlaps, directions = np.linalg.eigh(left @ _mirrored(left).T)
    for parity, overlap, direction in zip((-1, 1), overlaps, directions.T, strict=True):
        candidates = orth((finer + parity * _mirrored(finer)).T, 1e-10).T
        parts = left @ candidates.T
        least = np.linalg.pinv(parts) @ direction * np.sqrt(parity * overlap)
        least, spare = least @ candidates, null_space(parts)[:, 0] @ candidates
        rest = np.sqrt(1 - least @ least) * spare * np.sign(spare[0])
        inside = np.vstack([inside, least * np.sign(least[0]) + rest])
    left = _without(left, inside)
    return np.vstack([left, inside, _mirrored(left) * [[1], [-1]]])


def _scaling(cells: int) -> np.ndarray:
    """Cell after cell. Only the first and the last do not vanish at 0 and 1."""
    by_cell = np.zeros((_OWN * cells + 2, cells, 4 * _PIECES))
    for k in range(cells):
        by_cell[_OWN * k : _OWN * (k + 1) + 2, k] = _cell()
    rows = by_cell.reshape(len(by_cell), -1)
    rows[[1, 0]], rows[-2:] = _orthonormal(rows[[1, 0]]), _orthonormal(rows[[-1, -2]])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _wavelets(cells: int, zero_boundary: bool) -> np.ndarray:
    """What halving them adds: four inside each cell, four at each inner knot, two at each end."""
    fine, width = _scaling(2 * cells), 2 * _OWN
    coarse = (_refine(_scaling(cells)) @ fine.T)[slice(1, -1) if zero_boundary else slice(None)]

    def orthogonal(others: np.ndarray, left: int, right: int) -> np.ndarray:
        """The combinations of the fine functions between these knots, at right angles."""
        first = max(width * left + 2, int(zero_boundary))
        last = min(width * right, len(fine) - zero_boundary)
        window = others[:, first:last]
        local = null_space(window[np.abs(window).max(axis=1) > 1e-10], rcond=1e-10).T
        return np.pad(local, [(0, 0), (first, len(fine) - last)])

    inside = np.vstack([orthogonal(coarse, k, k + 1) for k in range(cells)])
    others = np.vstack([coarse, inside])
    return np.vstack([inside, *(orthogonal(others, k - 1, k + 1) for k in range(cells + 1))]) @ fine


@functools.cache
def _basis(level: int, zero_boundary: bool) -> np.ndarray:
    if level > 1:
        coarser = _refine(_basis(level - 1, zero_boundary))
        return np.vstack([coarser, _wavelets(2 ** (level - 2), zero_boundary)])
    # On one cell, the functions nearest to Legendre's polynomials or to sines, so that few suffice.
    kept = slice(1, -1) if zero_boundary else slice(None)
    splines, whole = _orthonormal(_splines(3, 1)[kept]), _scaling(1)[kept]
    if zero_boundary:
        smooth = _rows(lambda x: np.sin(np.pi * np.outer(x, np.arange(1, len(whole) + 1))))
    else:
        smooth = _rows(lambda x: legendre.legvander(2 * x - 1, len(whole) - 1))
    first, rest = np.split(smooth, [len(splines)])
    return _orthonormal(np.vstack([first @ splines.T @ splines, rest @ whole.T @ whole]))
