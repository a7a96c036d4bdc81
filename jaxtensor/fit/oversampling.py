"""ALS on oversampled fibres, to improve a cross approximation that has reached its rank limit.

A cross interpolates, so it amplifies whatever its ranks leave out: across a kink, several times
over. Here each core is fitted by least squares to more fibres than it has rank. They are drawn by
their leverage scores and weighted, which leaves about twice the least error of those ranks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg.maxvol import maxvol
from .numpy_als import Cores, core_qr, mirror, orthogonalized

_OVERSAMPLING = 3  # indices on each side of a core, for each unit of rank
_LEAST_INDICES = 64


class _Sketch(NamedTuple):
    """Some indices of the modes on one side, their weights, and the weighted interface there."""

    indices: np.ndarray
    weights: np.ndarray
    interface: np.ndarray

    def extended(self, core: np.ndarray, rng: np.random.Generator) -> "_Sketch":
        """Past one more orthonormal core."""
        size, rank = core.shape[1:]
        rows = np.tensordot(self.interface, core, 1).reshape(-1, rank)
        chances, count = np.ones(len(rows)), max(_OVERSAMPLING * rank, _LEAST_INDICES)
        if len(rows) > count:
            basis = np.linalg.qr(rows)[0]
            scores = np.sum(basis**2, axis=1) + rank / len(rows) / 4
            chances = np.minimum(scores * count / scores.sum(), 1)
            chances[maxvol(basis)] = 1  # which keeps the sketch of full rank
        # Systematic sampling, whose count does not vary.
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum([rng.random(), *chances]))))
        old, factors = kept // size, chances[kept] ** -0.5
        indices = np.column_stack([self.indices[old], kept % size])
        return _Sketch(indices, self.weights[old] * factors, rows[kept] * factors[:, None])


def refit_on_fibres(
    entries: Callable[[np.ndarray], np.ndarray], cores: Cores, rng: np.random.Generator
) -> Cores:
    """At the ranks of `cores`. `entries` maps rows of indices to values."""
    cores = mirror(_pass(lambda index: entries(index[:, ::-1]), mirror(cores), rng))
    return _pass(entries, cores, rng)


def _pass(
    entries: Callable[[np.ndarray], np.ndarray], cores: Cores, rng: np.random.Generator
) -> Cores:
    left = _Sketch(np.zeros((1, 0), int), np.ones(1), np.ones((1, 1)))
    rights = [left]
    for core in orthogonalized(mirror(cores))[:-1]:
        rights.append(rights[-1].extended(core, rng))
    fitted: Cores = []
    for old, right in zip(cores, rights[::-1], strict=True):
        shape = len(left.indices), old.shape[1], len(right.indices)
        a, i, b = np.indices(shape).reshape(3, -1)
        values = entries(np.column_stack([left.indices[a], i, right.indices[b, ::-1]]))
        before, after = (np.linalg.pinv(x.interface) * x.weights for x in (left, right))
        core = np.tensordot(before, values.reshape(shape) @ after.T, 1)
        if len(fitted) < len(cores) - 1:
            core = core_qr(core)[0]
            left = left.extended(core, rng)
        fitted.append(core)
    return fitted
