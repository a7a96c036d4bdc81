"""The sweeps of a cross approximation, and the measurements that end them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..checks import tolerance_for
from ..formats.tree import Tree
from ..solution import RESULTS, NotConvergedError
from .global_search import (
    Probes,
    carry_neighbors,
    distinct_peaks,
    importance_sample,
    is_concentrated,
    local_maxima,
    plateau_edges,
)
from .pivots import PivotSearch, Skeleton, evaluate, root_mean_square
from .sampler import SampleLimitReached, Sampler

_PATIENCE = 4  # sweeps with no gain
_ROUNDS = 16  # of probes, before a function counts as zero or its narrow features as found
_MOST_PLATEAUS = 8
_SEARCH_SHARE = 0.05  # of the samples so far, that a search for large errors may add


class CrossFit(NamedTuple):
    skeleton: Skeleton
    error: float
    probes: Probes


class CrossLimits(NamedTuple):
    """With `masses`, a distribution for each mode, only those guide the probes."""

    rtol: float | None
    probes: int
    max_rank: int
    max_sweeps: int
    masses: Sequence[np.ndarray] | None = None


class _Interpolant:
    """The tensor of a skeleton, beside the function."""

    def __init__(self, skeleton: Skeleton, sample: Sampler) -> None:
        self.skeleton, self._sample = skeleton, sample
        self._nodes = skeleton.nodes(sample.all_values())
        self.size = root_mean_square(skeleton.tree, self._nodes)

    def errors_at(self, points: np.ndarray) -> np.ndarray:
        return np.abs(evaluate(self.skeleton.tree, self._nodes, points) - self._sample(points))

    def error(self, probes: Probes) -> float:
        """Relative to the tensor's own size, since a probe on a peak overstates the function's."""
        error = probes.root_mean_square(self.errors_at(probes.points))
        size = probes.root_mean_square(self._sample(probes.points))
        return error / (max(self.size, min(size, self.size + error)) or 1)


class _GlobalSearch:
    """Looks for errors that the probes miss; harder, once the function has proved `narrow`."""

    def __init__(
        self, search: PivotSearch, pool: np.ndarray, probes: int, seed: np.ndarray
    ) -> None:
        self._search, self._sample = search, search.sample
        self._probes, self._rng = probes, np.random.default_rng([1, *seed])
        self._earlier, self._wide = pool[:0], pool[:0]
        self.narrow = is_concentrated(self._sample(pool[:probes]))

    def run(
        self, x: _Interpolant, pool: np.ndarray, fresh: np.ndarray, rtol: float
    ) -> tuple[Probes, np.ndarray]:
        """Probes that include `fresh`, and the points where the error peaks."""
        sample, shape, rng = self._sample, self._sample.shape, self._rng

        def objective(points: np.ndarray) -> np.ndarray:
            # A far tail of an unknown peak must stand out from errors that do not matter.
            errors = x.errors_at(points)
            return np.where(errors > rtol * x.size, errors, np.fmin(errors, abs(sample(points))))

        budget = max(self._probes * (_ROUNDS if self.narrow else 1), _SEARCH_SHARE * len(sample))
        budget = int(min(budget, sample.remaining / 8))
        if self.narrow and not len(self._wide):
            self._wide = rng.integers(0, shape, (min(budget, _ROUNDS * self._probes), len(shape)))
        pivots = self._search.pivots()
        count = min(budget // (4 * len(shape)), 64) + 1
        pivots = pivots[distinct_peaks(pivots, np.abs(sample(pivots)), count)]
        nearby = carry_neighbors(pivots, shape, rng).reshape(-1, len(shape))
        parts = [pool, fresh, self._wide, self._earlier, nearby]
        if starts := min(budget // (32 * len(shape)), _MOST_PLATEAUS):
            parts.append(plateau_edges(sample, shape, pivots[:starts]))
        candidates = np.concatenate(parts).astype(sample.index_type)
        maxima = local_maxima(objective, shape, candidates, objective(candidates), budget, rng)
        self._earlier = np.concatenate([self._earlier, maxima])
        large = maxima[x.errors_at(maxima) > rtol * x.size / 10]
        centres = maxima if self.narrow else large
        return importance_sample(objective, shape, centres, fresh, rng), large


def density(masses: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    """How much likelier these rows of indices are than under the uniform distribution."""
    return np.prod([len(p) * p[column] for p, column in zip(masses, points.T, strict=True)], axis=0)


def run_sweeps(
    sample: Sampler, tree: Tree, key: PRNGKeyArray, start: np.ndarray, limits: CrossLimits
) -> tuple[CrossFit, RESULTS, int]:
    """The best fit, how the sweeps ended, and their number."""
    shape, rtol, seed = sample.shape, limits.rtol, np.asarray(jax.random.key_data(key)).ravel()
    rng, small = np.random.default_rng(seed), math.prod(shape) <= limits.probes
    masses = limits.masses

    def draw() -> np.ndarray:
        if small:
            return np.indices(shape).reshape(len(shape), -1).T
        if masses is not None:
            return np.column_stack([rng.choice(len(p), limits.probes, p=p) for p in masses])
        return rng.integers(0, shape, (limits.probes, len(shape)))

    def weighed(points: np.ndarray) -> Probes:
        probes = Probes.uniform(points)
        if small or masses is None:
            return probes
        return Probes(points, probes.weights / density(masses, points))

    best, sweep, result = None, 0, RESULTS.step_limit
    try:
        # The pool steers the search, so the reported error needs points from outside it.
        pool = np.concatenate([draw(), start])
        for _ in range(0 if small else _ROUNDS):
            pool = pool if sample(pool).any() else draw()
        largest = pool[np.argmax(np.abs(sample(pool)))]
        rtol, floor = tolerance_for(rtol, sample.dtype), 4 * float(jnp.finfo(sample.dtype).eps)
        search = PivotSearch(tree, sample, largest, limits.max_rank, rng)
        global_search = _GlobalSearch(search, pool, limits.probes, seed)
        tolerance, hints, fresh = max(rtol / (10 * math.sqrt(len(tree))), floor), pool[:2], draw()
        sample(fresh)
        errors: list[float] = []
        for sweep in range(1, limits.max_sweeps + 1):
            search.downward(tolerance, hints)
            x = _Interpolant(search.upward(tolerance, hints), sample)
            probes, maxima = weighed(fresh), pool[:0]
            fit = CrossFit(x.skeleton, x.error(probes), probes)
            pooled = x.error(weighed(pool))
            is_due = global_search.narrow or max(fit.error, pooled) <= rtol
            if is_due and not small and masses is None:
                try:
                    probes, maxima = global_search.run(x, pool, fresh, rtol)
                    error = x.error(probes)
                except SampleLimitReached:
                    if global_search.narrow:
                        best, errors = best or fit, errors or [math.inf]
                        raise
                    probes, error = fit.probes, fit.error
                if error > max(3 * fit.error, rtol):
                    global_search.narrow = True
                    if best is not None:  # it may have missed the same
                        again = _Interpolant(best.skeleton, sample).error(probes)
                        if again > best.error:
                            best = CrossFit(best.skeleton, again, probes)
                        errors = [max(each, again) for each in errors]
                fit = CrossFit(x.skeleton, max(fit.error, error), probes)
            errors.append(max(fit.error, pooled))
            best = fit if errors[-1] == min(errors) else best
            # A margin lets other samples, too, find the error within rtol.
            slowed = sweep > 1 and errors[-1] > errors[-2] / 2
            if errors[-1] <= rtol / 2 or (min(errors) <= rtol and slowed):
                break
            if sweep > _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * min(errors[:-_PATIENCE]):
                result = RESULTS.stalled
                break
            if pooled <= rtol / 2:
                pool, fresh = np.concatenate([pool, fresh]), draw()
            hints = np.concatenate([pool[np.argsort(x.errors_at(pool))[-2:]], maxima])
            if search.growing.mean() < 0.25:
                tolerance = max(tolerance * np.clip(0.25 * rtol / errors[-1], 0.03, 0.5), floor)
    except SampleLimitReached:
        result = RESULTS.sample_limit
    if best is None:
        raise NotConvergedError(
            f"max_samples ran out before the first sweep ended, after {len(sample)}."
        )
    if not small and not sample.all_values().any():
        return best, RESULTS.all_zero, sweep
    return best, RESULTS.successful if min(errors) <= (rtol or 0) else result, sweep
