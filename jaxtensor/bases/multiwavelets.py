"""Orthonormal, continuous, piecewise cubic multiwavelets on [0, 1].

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
from scipy.linalg import null_space

from ..checks import check_count
from ..runtime import known, xp

MOST_LEVELS = 8
_NORMS = np.sqrt(2 * np.arange(4) + 1)


@final
class Multiwavelets(eqx.Module):
    """Orthonormal, locally supported cubic multiwavelets on [0, 1], coarsest first.

    They hold the continuous cubics on 2**level equal cells (Donovan, Geronimo and Hardin 1996).
    A lower level gives the leading functions of a higher one. With `zero_boundary`, all vanish
    at 0 and 1. Beyond those ends the outermost pieces extend.
    """

    level: int = eqx.field(static=True)
    zero_boundary: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if check_count("level", self.level, 0) > MOST_LEVELS:
            raise ValueError(f"level must be at most {MOST_LEVELS}, got {self.level}.")

    @property
    def size(self) -> int:
        """How many functions there are."""
        return 4 * 2**self.level + (-1 if self.zero_boundary else 1)

    @property
    def levels(self) -> np.ndarray:
        """For each function, the lowest level that has it."""
        sizes = [Multiwavelets(level, self.zero_boundary).size for level in range(self.level + 1)]
        return np.searchsorted(sizes, np.arange(self.size), side="right")

    def __call__(self, x: ArrayLike, *, derivative: bool = False) -> Any:
        """Every function, or its derivative, at every point. Functions are on the first axis."""
        x, pieces = xp.asarray(x), 2 ** (self.level + 1)
        piece = xp.clip(xp.floor(known(x) * pieces), 0, pieces - 1).astype(int)
        z = 2 * (x * pieces - piece) - 1
        if derivative:
            shapes = 2 * pieces * xp.stack([0 * z, 1 + 0 * z, 3 * z, 7.5 * z**2 - 1.5], axis=-1)
        else:
            shapes = xp.stack([1 + 0 * z, z, 1.5 * z**2 - 0.5, 2.5 * z**3 - 1.5 * z], axis=-1)
        rows = _basis(self.level, self.zero_boundary).reshape(self.size, pieces, 4)
        return (xp.take(rows * _NORMS * pieces**0.5, piece, axis=1) * shapes).sum(axis=-1)

    def quadrature(self, points: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's nodes and weights. Four `points` a piece are exact for a product of two."""
        return _gauss(2 ** (self.level + 1), points)


def _gauss(pieces: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    z, weights = legendre.leggauss(points)
    nodes = (np.arange(pieces)[:, None] + (z + 1) / 2) / pieces
    return nodes.ravel(), np.tile(weights / (2 * pieces), pieces)


def _on_halves(*cubics: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The rows of functions of [0, 1] that are cubic on each half."""
    x, weights = _gauss(2, 4)
    shapes = legendre.legvander(legendre.leggauss(4)[0], 3) * _NORMS * 2**0.5
    return np.stack([((f(x) * weights).reshape(2, 4) @ shapes).ravel() for f in cubics])


def _refine(rows: np.ndarray) -> np.ndarray:
    """The same functions on twice as many pieces."""
    split = _on_halves(*(legendre.Legendre.basis(k, (0, 1)) * _NORMS[k] for k in range(4)))
    return (rows.reshape(len(rows), -1, 4) @ split).reshape(len(rows), -1)


@functools.cache
def _cell() -> np.ndarray:
    """Five orthonormal functions: the falling ramp, three that vanish at both ends, the rising."""
    vanishing = _on_halves(
        lambda x: x * (1 - x),
        lambda x: x * (1 - x) * (1 - 2 * x),
        lambda x: np.minimum(x, 1 - x),
        lambda x: np.minimum(x, 1 - x) ** 3,
    )
    frame, triangle = np.linalg.qr(vanishing.T)
    bubbles, even = np.split((frame * np.sign(np.diag(triangle))).T, 2)
    ramps = _on_halves(lambda x: 1 - x, lambda x: x)
    ramps -= ramps @ bubbles.T @ bubbles
    # Both ramps have the same part along an even function. Its square must cancel their overlap.
    along = even @ ramps[0]
    turn = np.arccos(np.sqrt(ramps[0] @ ramps[1]) / np.linalg.norm(along))
    angle = np.arctan2(along[1], along[0]) - turn
    extra = np.array([np.cos(angle), np.sin(angle)]) @ even
    ramps -= np.outer(ramps @ extra, extra)
    ramps /= np.linalg.norm(ramps, axis=1, keepdims=True)
    return np.vstack([ramps[0], bubbles, extra, ramps[1]])


def _scaling(level: int) -> np.ndarray:
    """Row 4 k is the function at knot k, and the next three lie inside cell k."""
    cells = 2**level
    rows = np.zeros((4 * cells + 1, cells, 8))
    for k in range(cells):
        rows[4 * k : 4 * k + 5, k] = _cell()
    rows = rows.reshape(len(rows), -1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _wavelets(level: int, zero_boundary: bool) -> np.ndarray:
    """What the next level adds: two inside each cell, two at each inner knot, one at each end."""
    cells, fine = 2**level, _scaling(level + 1)
    coarse = _refine(_scaling(level)) @ fine.T

    def orthogonal(others: np.ndarray, first: int, last: int) -> np.ndarray:
        """The combinations of the fine functions from `first` to `last`, at right angles."""
        window = others[:, first : last + 1]
        local = null_space(window[np.abs(window).max(axis=1) > 1e-10], rcond=1e-10).T
        return np.pad(local, [(0, 0), (first, len(fine) - 1 - last)])

    inside = np.vstack([orthogonal(coarse, 8 * k + 1, 8 * k + 7) for k in range(cells)])
    across = []
    for k in range(cells + 1):
        absent = [4 * k] if zero_boundary and k in (0, cells) else []
        others = np.vstack([np.delete(coarse, absent, axis=0), inside])
        first, last = max(8 * k - 7, zero_boundary), min(8 * k + 7, 8 * cells - zero_boundary)
        across.append(orthogonal(others, int(first), last))
    return np.vstack([inside, *across]) @ fine


@functools.cache
def _basis(level: int, zero_boundary: bool) -> np.ndarray:
    if level == 0:
        return _cell()[1:-1] if zero_boundary else _cell()
    coarser = _refine(_basis(level - 1, zero_boundary))
    return np.vstack([coarser, _wavelets(level - 1, zero_boundary)])
