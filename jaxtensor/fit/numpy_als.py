"""ALS for the entries of a TT in NumPy, at ranks that change too often to compile.

Its ridge is on the coefficients in a basis for each mode. With bases that shrink with the degree
that is a prior of smoothness, by which a slice learns from the samples of the others too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .als import Arrays, als_sweep, sweep_until_stalled

Cores = list[np.ndarray]
_Parts = Arrays[np.ndarray]

STRENGTH = 0.03  # of the ridge, against the weight that it would have if the residual were noise
_LEAST_GAIN = 0.02  # of the squared error, in one sweep
_MAX_SWEEPS = 30


class Entries(NamedTuple):
    indices: np.ndarray
    values: np.ndarray

    def residual(self, cores: Cores) -> np.ndarray:
        return self.values - left_interface(cores, self.indices)[:, 0]

    def relative_error(self, cores: Cores) -> float:
        return float(np.linalg.norm(self.residual(cores)) / (np.linalg.norm(self.values) or 1))


def left_interface(cores: Cores, indices: np.ndarray) -> np.ndarray:
    """For each row of indices, the product of its slices of the cores."""
    return interfaces(cores, indices)[-1]


def interfaces(cores: Cores, indices: np.ndarray) -> list[np.ndarray]:
    """The same for the first cores, from none to all."""
    rows = [np.ones((len(indices), 1))]
    for core, index in zip(cores, indices.T, strict=False):
        rows.append(_select(rows[-1], core, index))
    return rows


def _select(rows: np.ndarray, core: np.ndarray, index: np.ndarray) -> np.ndarray:
    every = (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
    return every[np.arange(len(rows)), index]


def core_qr(core: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    q, r = np.linalg.qr(core.reshape(-1, core.shape[2]))
    return q.reshape(*core.shape[:2], -1), r


def orthogonalized(cores: Cores) -> Cores:
    """The same train, with orthonormal cores but for the last."""
    cores = list(cores)
    for k in range(len(cores) - 1):
        cores[k], factor = core_qr(cores[k])
        cores[k + 1] = np.tensordot(factor, cores[k + 1], 1)
    return cores


def mirror(cores: Cores) -> Cores:
    return [core.T for core in cores[::-1]]


class _CoefficientProblem(NamedTuple):
    """On a core of coefficients, whose data are the samples' indices in its mode and its basis."""

    values: np.ndarray

    def qr(self, core: np.ndarray, mode: _Parts, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        return core_qr(core)

    def extend(self, interface: _Parts, core: np.ndarray, mode: _Parts) -> _Parts:
        return (_select(interface[0], mode[1] @ core, mode[0]),)

    def solve(self, core: np.ndarray, left: _Parts, right: _Parts, mode: _Parts) -> np.ndarray:
        """The normal equations are gathered slice by slice, since each sample lies in one."""
        (index, basis), size, values = mode, core.shape[1], self.values
        design = (left[0][:, :, None] * right[0][:, None]).reshape(len(index), -1)
        fitted = np.sum(design * (basis @ core.swapaxes(0, 1).reshape(size, -1))[index], 1)
        ridge = STRENGTH * np.mean((fitted - values) ** 2) * core.size / (np.sum(core**2) or 1)
        slices = [(design[index == i], values[index == i]) for i in range(size)]
        grams = np.array([rows.T @ rows for rows, _ in slices])
        matrix = np.tensordot(basis[:, :, None] * basis[:, None], grams, (0, 0))
        matrix = matrix.swapaxes(1, 2).reshape(core.size, -1)
        # The floor keeps the matrix positive where the fit is exact.
        matrix[np.diag_indices_from(matrix)] += ridge + (1e-14 * matrix.diagonal().max() or 1)
        rhs = basis.T @ np.array([wanted @ rows for rows, wanted in slices])
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solution = scipy.linalg.cho_solve(factor, rhs.ravel(), check_finite=False)
        return solution.reshape(size, len(core), -1).swapaxes(0, 1)


def fit_by_als(bases: Sequence[np.ndarray], cores: Cores, training: Entries) -> Cores:
    """At the ranks of `cores`. Each basis is a square matrix, with a column for each function."""
    values, modes = training.values, (list(training.indices.T), bases)
    problem, edge = _CoefficientProblem(values), (np.ones((len(values), 1)),)

    def sweep(cores: Cores, _: float) -> tuple[Cores, float]:
        (*cores, last), _factors, norm, left = als_sweep(problem, cores, edge, *modes)
        return [*cores, norm * last], float(np.mean((norm * left[:, 0] - values) ** 2))

    loss = float(np.mean(training.residual(cores) ** 2))
    cores = [np.linalg.solve(basis, core) for basis, core in zip(bases, cores, strict=True)]
    cores, _ = sweep_until_stalled(sweep, cores, loss, _LEAST_GAIN, _MAX_SWEEPS)
    return [basis @ core for basis, core in zip(bases, cores, strict=True)]
