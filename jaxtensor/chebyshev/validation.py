"""The error of an interpolant, on random points and on any peak whose tail they touch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..fit.global_search import Probes, effective_count
from .box import Box

Function = Callable[[np.ndarray], Any]

_FEW = 3  # effective points
_LEAST_PROBES = 256  # fewer mean that the function is too costly for a search
_RADII = (0.1, 0.1, 0.05, 0.05, 0.02, 0.01, 0.005, 0.002)  # as shares of each side
_PEAK = 10  # times the largest error of the random points


class Misses(NamedTuple):
    """The size of the error at some points, and its relative root mean square."""

    points: np.ndarray
    sizes: np.ndarray
    error: float


def measured(
    fit: Function, function: Function, box: Box, count: int, rng: np.random.Generator
) -> Misses:
    """On `count` random points. If a few hold all the error, as many more climb to its peak."""

    def misses(probes: Probes) -> Misses:
        wanted = function(probes.points)
        sizes = np.abs(np.asarray(fit(probes.points)) - wanted)
        error = probes.root_mean_square(sizes) / (probes.root_mean_square(wanted) or 1)
        return Misses(probes.points, sizes, error)

    plain = misses(Probes.uniform(box.draw(rng, count)))
    if count < _LEAST_PROBES or not 0 < effective_count(plain.sizes) < _FEW:
        return plain
    points, sizes, cells = plain.points, plain.sizes, []
    each, (rng,) = count // len(_RADII), rng.spawn(1)
    for radius in _RADII:
        centre, reach = points[np.argmax(sizes)], radius * (box.upper - box.lower)
        reach = np.where(box.whole, 0, reach)
        cells.append((np.maximum(centre - reach, box.lower), np.minimum(centre + reach, box.upper)))
        near = misses(Probes.uniform(rng.uniform(*cells[-1], (each, len(centre)))))
        points, sizes = np.concatenate([points, near.points]), np.append(sizes, near.sizes)
    if sizes.max() < _PEAK * plain.sizes.max():
        return plain
    # The weights of the whole mixture, as in importance sampling.
    density, log_counts = box.log_density(points), np.full(len(points), np.log(count))
    for low, high in cells:
        log_volume = np.log(np.where(box.whole, 1, high - low)).sum()
        inside = ((points >= low) & (points <= high)).all(axis=1)
        added = np.where(inside, np.log(each) - log_volume - density, -np.inf)
        log_counts = np.logaddexp(log_counts, added)
    return misses(Probes(points, np.exp(-log_counts)))
