"""Where an error is large although random probes do not show it, and how much it weighs.

Coordinate ascent leads from the probes to local maxima of the error. Importance sampling around
those then gives an unbiased mean square, however few entries hold it.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

Objective = Callable[[np.ndarray], np.ndarray]  # from rows of indices to values, none negative

_PASSES = 4
_MOST_STARTS = 48
_MOST_MAXIMA = 12
_MOST_STAGES = 32  # of a pass, each with one call of the function
_FEW = 16  # effective samples


class Probes(NamedTuple):
    """Rows of indices, whose weighted sums estimate means over all entries."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def uniform(cls, points: np.ndarray) -> "Probes":
        return cls(points, np.full(len(points), 1 / len(points)))

    def root_mean_square(self, values: np.ndarray) -> float:
        parts = np.sqrt(self.weights) * np.abs(values)
        return float(parts.max() and parts.max() * np.linalg.norm(parts / parts.max()))


def effective_count(values: np.ndarray) -> float:
    """How many of the values hold their sum of squares: Kish's effective sample size."""
    squares = (np.abs(values) / (np.abs(values).max() or 1)) ** 2
    return float(squares.sum() ** 2 / (np.sum(squares**2) or 1))


def is_concentrated(values: np.ndarray) -> bool:
    """Whether so few values hold the sum of squares that it says little about all entries."""
    return 0 < effective_count(values) < min(_FEW, len(values) / _FEW)


def local_maxima(
    objective: Objective,
    shape: Sequence[int],
    candidates: np.ndarray,
    values: np.ndarray,
    budget: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """High points that lie apart, from about `budget` entries. `values` are the candidates'."""
    cost = 3 * (sum(shape) + min(len(shape), _MOST_STAGES))
    chosen = distinct_peaks(candidates, values, int(np.clip(budget // cost, 2, _MOST_STARTS)))
    points, values = candidates[chosen], values[chosen]
    moving = np.arange(len(points))
    for _ in range(_PASSES if len(points) else 0):
        before = values.copy()
        for modes in [*_stages(shape), None]:
            at = points[moving]
            trials = carry_neighbors(at, shape, rng) if modes is None else _fibres(at, shape, modes)
            found = _evaluate(objective, trials)
            best = np.arange(len(at)), found.argmax(axis=1)
            higher = found[best] > values[moving]
            points[moving[higher]] = trials[best][higher]
            values[moving[higher]] = found[best][higher]
        if not len(moving := np.flatnonzero(values > 2 * before)):
            break
    return points[distinct_peaks(points, values, min(max(len(points) // 3, 2), _MOST_MAXIMA))]


def importance_sample(
    objective: Objective,
    shape: Sequence[int],
    maxima: np.ndarray,
    uniform: np.ndarray,
    rng: np.random.Generator,
) -> Probes:
    """The `uniform` rows, and half as many again from around the `maxima`.

    Each maximum gives a product distribution, from the squared values along its fibres. The
    weights are those of the whole mixture, so none is above that of a uniform row.
    """
    if not len(maxima):
        return Probes.uniform(uniform)
    fibres = np.hstack(
        [_evaluate(objective, _fibres(maxima, shape, each)) for each in _stages(shape)]
    )
    count, floor = -(-len(uniform) // (2 * len(maxima))), 0.5 / len(shape)
    masses, columns = [], []
    for fibre in np.split(fibres, np.cumsum(shape)[:-1], axis=1):
        squares = (fibre / fibre.max(axis=1, keepdims=True)) ** 2
        mass = (1 - floor) * squares / squares.sum(axis=1, keepdims=True) + floor / fibre.shape[1]
        columns.append(np.concatenate([rng.choice(len(each), count, p=each) for each in mass]))
        masses.append(mass)
    points = np.concatenate([uniform, np.column_stack(columns)])
    log_ratios = sum(
        np.log(mass * mass.shape[1])[:, column]
        for mass, column in zip(masses, points.T, strict=True)
    )
    log_density = np.log(count) + scipy.special.logsumexp(log_ratios, axis=0)
    return Probes(points, np.exp(-np.logaddexp(np.log(len(uniform)), log_density)))


def distinct_peaks(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The places of up to `count` points of positive value, the highest first.

    Each is the highest of those that share its first few, or its last few, indices. So a second
    peak gets a place, even if only its far tail was met.
    """
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values)]
    depths = np.full(len(order), np.inf)
    for columns in (points[order].T, points[order].T[::-1]):
        cells = np.zeros(len(order), int)
        for column in columns if len(order) else ():
            keys = cells * (int(column.max()) + 1) + column
            _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
            depths[first] = np.minimum(depths[first], len(first))
            if len(first) >= min(count, len(order)):
                break
    depths[:1] = 0
    chosen = np.argsort(depths, kind="stable")[: min(count, np.isfinite(depths).sum())]
    return order[np.sort(chosen)]


def carry_neighbors(
    points: np.ndarray, shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """For each point, the nearest ones in the neighbouring cells, if modes are digits of numbers.

    One index moves by 1, and the less significant ones go to the opposite end, as from 0.0110 to
    0.1000. Those are all later modes, all earlier ones, or a progression, for several variables.
    """
    order, top = len(shape), (np.asarray(shape) - 1).astype(points.dtype)
    modes = np.tile(rng.permutation(order)[: 2 * _MOST_STAGES], 4)
    count = len(modes) // 4
    strides = np.append(np.repeat([1, -1], count), rng.choice([1, 2, 3, -1, -2, -3], 2 * count))
    lengths = np.append(np.full(2 * count, order), rng.integers(1, order + 1, 2 * count))
    steps, rests = np.divmod(np.arange(order) - modes[:, None], strides[:, None])
    digits = points[:, modes].astype(int)
    up = (digits == 0) | ((digits < top[modes]) & (rng.random(digits.shape) < 0.5))
    lower = (rests == 0) & (steps > 0) & (steps <= lengths[:, None])
    moved = np.where(lower, top * ~up[..., None], points[:, None])
    moved[:, np.arange(len(modes)), modes] = np.minimum(digits + 2 * up - 1, top[modes])
    return moved


def plateau_edges(function: Objective, shape: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Trials of bisections for the ends of each point's plateau and support, if modes are digits.

    A fit can cut a plateau short at a round number, where no gradient leads to the missing part.
    """
    order, top = len(shape), np.asarray(shape) - 1
    ways = list(itertools.product((False, True), repeat=3))
    up, reverse, halfway = np.repeat(ways, len(points), axis=0).T
    points, rows = np.tile(points, (len(ways), 1)), np.arange(len(up))
    levels, trials = function(points), []
    for k in range(order):
        mode = np.where(reverse, order - 1 - k, k)
        lower = (np.arange(order) - mode[:, None]) * np.where(reverse, -1, 1)[:, None] > 0
        trial = np.where(lower, top * ~up[:, None], points).astype(points.dtype)
        trial[rows, mode] = np.clip(points[rows, mode].astype(int) + 2 * up - 1, 0, top[mode])
        inside = np.abs(function(trial) - levels) < np.abs(levels) / (1 + halfway)
        points = np.where(inside[:, None], trial, points)
        trials.append(trial)
    return np.concatenate(trials)


def _stages(shape: Sequence[int]) -> list[np.ndarray]:
    return np.array_split(np.arange(len(shape)), min(len(shape), _MOST_STAGES))


def _fibres(points: np.ndarray, shape: Sequence[int], modes: np.ndarray) -> np.ndarray:
    """For each point, those that differ from it in one of these modes at most."""
    sizes = np.asarray(shape)[modes]
    moved = np.repeat(points[:, None], sizes.sum(), axis=1)
    moved[:, np.arange(sizes.sum()), np.repeat(modes, sizes)] = np.concatenate(
        [np.arange(size) for size in sizes]
    )
    return moved


def _evaluate(objective: Objective, points: np.ndarray) -> np.ndarray:
    return objective(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
