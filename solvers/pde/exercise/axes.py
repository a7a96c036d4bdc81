"""One direction of a grid: its nodes, and the heat equation on them in its eigenmodes.

A share t of the way to maturity, a factor z has the coordinate y = z / sqrt(t + today), as in
`heat.py`. Back from t' to t, a mode shrinks by ((t + today) / (t' + today))^rate. That is a
contraction in the normal density, and so is a pointwise maximum; so the induction is stable.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import Dense
from jaxtensor.runtime import cached_per_precision, known, xp

from ..blocks import Block

TODAY = 0.25  # the variance of the spots of interest, along a uniform axis
_POINT = 1e-12  # that along any other: Gauss's rule then holds for the spots themselves
_STENCIL = 6  # nodes to either side of a derivative
_READING = 4  # and of an interpolated value


class Axis(NamedTuple):
    """A factor that is not `kept` at a node has no variance there."""

    points: Float[Dense, "*packs size factors"]
    kept: Float[Dense, "*packs size factors"]
    rates: Float[Dense, "*packs size"]
    to_modes: Float[Dense, "*packs size size"]
    from_modes: Float[Dense, "*packs size size"]
    today: Float[Dense, "*packs"]


@cached_per_precision(32)
def uniform_axes(size: int, reach: float, factors: int, count: int) -> tuple[Axis, ...]:
    """Those of the first `count` factors, the first last. The ends reflect."""
    nodes, width = np.linspace(-reach, reach, size, retstep=True)
    derivative = np.zeros((size - 1, size))
    for cell in range(size - 1):
        half = min(_STENCIL, cell + 1, size - 1 - cell)
        derivative[cell, cell + 1 - half : cell + 1 + half] = _staggered(half) / width
    roots, between = (np.exp(-(x**2) / 4) for x in (nodes, nodes[1:] - width / 2))
    flux = between[:, None] * derivative / roots
    rates, modes = np.linalg.eigh(flux.T @ flux / 2)
    rates[0] = 0
    heat = rates, modes.T * roots, modes / roots[:, None], np.array(TODAY)
    units = np.eye(factors)[count - 1 :: -1]
    return tuple(Axis(np.outer(nodes, x), np.tile(x, (size, 1)), *heat) for x in units)


@functools.cache
def _staggered(half: int) -> np.ndarray:
    powers = np.vander(np.arange(-half, half) + 0.5, increasing=True)
    return np.linalg.solve(powers.T, np.eye(2 * half)[1])


def interpolation(size: int, reach: float, move: Array) -> Float[Array, " size"]:
    """The weights of a uniform axis's nodes in today's value, after a `move` of its factor."""
    place = (move / math.sqrt(TODAY) / reach + 1) * (size - 1) / 2
    nearest = xp.clip(xp.round(known(place)), _READING, size - 1 - _READING)
    offsets = np.arange(-_READING, _READING + 1)
    weights = xp.polyval(np.linalg.inv(np.vander(offsets)), place - nearest)
    return xp.matmul(np.arange(size)[:, None] == nearest + offsets, weights)


def lines_of(block: Block) -> int:
    """A factor at level l has 2^l + 1 nodes, and at level 0 it is dropped."""
    return math.prod(2 ** block.count(k) + 1 for k in set(block))


def packed(blocks: Sequence[Block], size: int, factors: int) -> Axis:
    """The Gauss-Hermite grids of these blocks of minor factors, side by side on one axis.

    Its matrices are block diagonal, so one compiled program serves grids of any shape.
    """
    points, kept = np.zeros((2, size, factors))
    parts, start = [], 0
    for block in blocks:
        own = sorted(set(block))
        nodes, *part = _gauss_grid(tuple(map(block.count, own)))
        rows, columns = slice(start, start := start + len(nodes)), np.array(own, int) + 1
        points[rows, columns], kept[rows, columns] = nodes, 1
        parts.append(part)
    rates, *maps = zip(*parts, strict=True)
    to_modes, from_modes = (scipy.linalg.block_diag(*x, np.eye(size - start)) for x in maps)
    rates = xp.pad(np.concatenate(rates), (0, size - start))
    return Axis(points, kept, rates, to_modes, from_modes, np.array(_POINT))


@functools.cache
def _gauss_grid(levels: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The nodes, the rates, and the maps to and from the Hermite polynomials."""
    if not levels:
        return np.zeros((1, 0)), np.zeros(1), np.ones((1, 1)), np.ones((1, 1))
    points, rates, to_modes, from_modes = _gauss_grid(levels[:-1])
    size = 2 ** levels[-1] + 1
    nodes, modes = scipy.linalg.eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1, size)))
    roots = np.sqrt(np.polynomial.hermite_e.hermegauss(size)[1])
    modes = modes * np.sign(modes[-1]) * (-1.0) ** np.arange(size)
    return (
        np.c_[np.repeat(points, size, axis=0), np.tile(nodes, len(points))],
        np.add.outer(rates, np.arange(size) / 2).ravel(),
        np.kron(to_modes, modes * roots),
        np.kron(from_modes, modes.T / roots[:, None]),
    )
