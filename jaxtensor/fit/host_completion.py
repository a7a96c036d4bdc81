"""Completion by ALS for known samples on a CPU: in NumPy, at a train's own ranks."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from ..formats import ragged, ragged_entries
from ..formats.padding import resize_net
from ..formats.passes import Net
from ..formats.runs import merge
from ..formats.truncation import tolerance_per_cut
from ..linalg import host
from ..runtime.threads import host_algebra
from .als import Arrays, als_sweep, sweep_until_stalled
from .completion_als import LEAST_SWEEPS
from .fixed_rank import FixedRankCompletion

Cores = list[np.ndarray]
_Parts = Arrays[np.ndarray]


class HostMisfit(NamedTuple):
    """A `Misfit`, with only the samples that count."""

    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, index: Array, values: Array, weights: Array) -> "HostMisfit":
        kept = np.asarray(weights) > 0
        return cls(np.asarray(index)[kept], np.asarray(values)[kept])

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def counted(self) -> Any:
        return len(self.values)

    def rms(self, x: Net) -> Any:
        return np.sqrt(np.mean(abs(ragged_entries.entries(x, self.indices) - self.values) ** 2))


class _SliceProblem(NamedTuple):
    """As in `completion_als.py`. A mode's data sort the samples by index, and end each slice."""

    values: np.ndarray
    loss: float

    def qr(self, core: np.ndarray, mode: _Parts, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        q, r = np.linalg.qr(core.reshape(-1, core.shape[2]))
        return q.reshape(*core.shape[:2], -1), r

    def extend(self, interface: _Parts, core: np.ndarray, mode: _Parts) -> _Parts:
        rows, after = interface[0][mode[0]], np.empty((len(mode[0]), core.shape[2]), core.dtype)
        after[mode[0]] = np.concatenate([rows[a:b] @ core[:, k] for k, (a, b) in _slices(mode)])
        return (after,)

    def solve(self, core: np.ndarray, left: _Parts, right: _Parts, mode: _Parts) -> np.ndarray:
        before, after, values = (x[mode[0]] for x in (left[0], right[0], self.values))
        slices = core.swapaxes(0, 1).reshape(core.shape[1], -1).copy()
        ridge = self.loss * core.size / max(np.vdot(core, core).real, np.finfo(float).tiny ** 0.9)
        for k, (a, b) in _slices(mode):
            design = (before[a:b, :, None] * after[a:b, None]).reshape(b - a, slices.shape[1])
            gram, residual = host.adjoint(design) @ design, values[a:b] - design @ slices[k]
            damping = 100 * np.finfo(float).eps * abs(gram).max() + np.finfo(float).tiny ** 0.9
            gram[np.diag_indices_from(gram)] += ridge + damping
            slices[k] += np.linalg.solve(gram, host.adjoint(design) @ residual - ridge * slices[k])
        return slices.reshape(-1, len(core), core.shape[2]).swapaxes(0, 1)


def _slices(mode: _Parts) -> "enumerate[tuple[int, int]]":
    return enumerate(itertools.pairwise(mode[1].tolist()))


class HostCompletion(FixedRankCompletion):
    """For a train, with no padding."""

    def pad(self, x: Net, rank: Array | int) -> Net:
        return x

    def enrich(self, x: Net, rank: Array | int, error: Array, key: PRNGKeyArray) -> Net:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        x = resize_net(ragged.orthogonalize(x, x.ranks), self.shape, self.ranks(rank).tolist())
        size, new = 0.3 * (min(float(error), 1) / len(self.tree)) ** 0.5, int(rank) - 1
        cores: Cores = []
        for core in ragged.nodes_of(x) if new else ():
            largest = abs(core).max() if len(cores) == len(self.tree) - 1 else 1
            draws = rng.normal(size=core.shape) / (core.shape[1] * (new + 1)) ** 0.5
            cores.append((core + size * largest * draws * (core == 0)).astype(core.dtype))
            if min(len(core), core.shape[2]) > new:  # as in `_random_enrichment`
                cores[-1][new, :, new] += core[0, :, 0]
        return self._net(cores) if new else x

    def truncate(self, x: Net, rank: Array | int, rtol: Array) -> tuple[Net, Any]:
        x = ragged.round_net(x, int(rank), tolerance_per_cut(float(rtol), self.tree))
        return x, np.asarray(x.ranks, np.int32)

    def fit(self, x: Net, ranks: Array, misfit: Any, least_gain: float) -> tuple[Net, Any]:
        wide = np.promote_types(x.dtype, float)
        values, columns = misfit.values.astype(wide), misfit.indices.T
        orders = [np.argsort(column, kind="stable") for column in columns]
        counts = (
            np.bincount(x, minlength=size) for x, size in zip(columns, self.shape, strict=True)
        )
        modes, edge = (orders, [np.cumsum([0, *x]) for x in counts]), (np.ones((len(values), 1)),)

        def sweep(cores: Cores, loss: float) -> tuple[Cores, float]:
            (*cores, last), _, norm, left = als_sweep(
                _SliceProblem(values, loss), cores, edge, *modes
            )
            return [*cores, norm * last], float(np.mean(abs(norm * left[:, 0] - values) ** 2))

        cores = [core.astype(wide) for core in ragged.nodes_of(x)]
        with host_algebra(2**14, uses_scipy=False):
            cores, sweeps = sweep_until_stalled(
                sweep, cores, 0.0, least_gain / 4, 2 * self.max_steps, least_sweeps=LEAST_SWEEPS
            )
        return self._net([core.astype(x.dtype) for core in cores]), (sweeps + 1) // 2

    def _net(self, cores: Cores) -> Net:
        return Net(self.tree, merge([core[None] for core in cores]))
