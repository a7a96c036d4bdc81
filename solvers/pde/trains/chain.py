"""Correlated normal variables as a Markov chain, whose state is a few independent factors.

After each asset the state holds what the later ones depend on. So its width is one more than the
rank of the correlations between earlier and later assets, at most: 2 for equal correlations, and
half the assets for any.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import lapack
from jaxtensor.runtime import is_concrete, xp

from .hermite import scan

Widths = tuple[int, ...]  # of the state at each asset

# A step rotates the state, and then acts on its last factor.
ADD, REPLACE, REMOVE, OBSERVE = range(4)


class Chain(NamedTuple):
    """Each step's rotations, and the correlation of the factor that it replaces with the new one.

    `correlation` is that of the chain's assets, which is the market's unless it is too narrow.
    """

    angles: Float[Array, "steps planes"]
    overlaps: Float[Array, " steps"]
    correlation: Float[Array, "assets assets"]


def cholesky(correlation: Array) -> Array:
    """A singular matrix has one too."""
    solvers = np.linalg if is_concrete(correlation) else lapack
    values, vectors = solvers.eigh(correlation)
    return solvers.qr((vectors * xp.sqrt(xp.maximum(values, 0))).T)[1].T


def needed_widths(correlation: Array, tolerance: float, least: int) -> Widths:
    """They are `least` wherever some correlation could need that."""
    root, count = np.asarray(cholesky(correlation)), len(correlation)
    k = np.arange(count)
    ranks = np.array([np.linalg.matrix_rank(root[j:, : j + 1], tolerance) for j in k])
    ranks = np.maximum(ranks, np.minimum(np.minimum(k + 1, count - k), least))
    return tuple((ranks - np.abs(k - k[:, None])).max(axis=1).tolist())


def steps_of(widths: Widths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind, the asset and the width of each step."""
    steps = []
    for k, (before, width) in enumerate(zip((0, *widths), widths, strict=False)):
        steps += [(REMOVE, k, before)] * (width < before)
        steps += [(ADD if width > before else REPLACE, k, width), (OBSERVE, k, width)]
    kinds, assets, sizes = np.array([*steps, (REMOVE, len(widths) - 1, 1)]).T
    return kinds, assets, sizes


def chain_of(correlation: Array, widths: Widths) -> Chain:
    kinds, assets, sizes = steps_of(widths)
    start = xp.zeros_like(correlation, shape=(len(widths), max(widths)))
    rows = kinds, assets, sizes, cholesky(correlation).T[assets]
    angles, overlaps, columns = scan(_step, start, rows)[1]
    upper = xp.triu(columns[kinds == OBSERVE].T, 1)
    return Chain(angles, overlaps, upper + upper.T + np.eye(len(widths)))


def _step(loadings: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array, Array]]:
    """`loadings` are the covariances of the assets with the state."""
    (kind, asset, width, innovation), (count, most) = row, loadings.shape
    is_later, is_own = (
        xp.greater_equal(np.arange(count), asset),
        xp.equal(np.arange(count), asset),
    )
    is_last = xp.equal(np.arange(most), width - 1)
    # The direction that no later asset loads on makes room. The penalty keeps unused ones out.
    is_unused = xp.append(xp.greater_equal(np.arange(most), width), kind != REPLACE)
    later = xp.column_stack([loadings, innovation]) * is_later[:, None] * ~is_unused
    matrix = xp.vstack([later, xp.diag(2.0 * count * is_unused)])
    idle = (np.linalg if is_concrete(matrix) else lapack).svd(matrix)[2][-1] * ~is_unused
    target = xp.where(kind == OBSERVE, (loadings.T * is_own).sum(axis=1), idle[:-1])
    target = xp.where(kind == ADD, -1.0 * is_last, target)
    angles, both = [], xp.vstack([loadings, target])
    for k in range(most - 1):
        turns = (k + 1 < width) & (kind != ADD)
        angles.append(angle := xp.where(turns, xp.arctan2(both[-1, k], both[-1, k + 1]), 0))
        a, b, cosine, sine = both[:, k], both[:, k + 1], xp.cos(angle), xp.sin(angle)
        pair = cosine * a - sine * b, sine * a + cosine * b
        both = xp.column_stack([both[:, :k], *pair, both[:, k + 2 :]])
    column, overlap = (both * is_last).sum(axis=1), xp.where(kind == REPLACE, idle[-1], 0)
    new = overlap * column[:-1] - column[-1] * innovation
    sign = xp.where(xp.sum(new * is_own) < 0, -1.0, 1.0)
    new = xp.where(kind == OBSERVE, column[:-1], sign * new * (kind != REMOVE))
    loadings = xp.where(is_last, new[:, None], both[:-1])
    loadings = xp.where(is_own[:, None] & (kind == OBSERVE), is_last, loadings)
    return loadings, (xp.array([*angles, 0.0]), sign * overlap, new)
