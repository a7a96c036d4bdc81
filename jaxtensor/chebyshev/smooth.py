"""Alternating least squares at given ranks, with a prior that Chebyshev coefficients decay.

Completion alone treats a mode's slices as unrelated, so a slice learns only from its own samples.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from .box import unit_nodes
from .cores import Cores, Entries, carried, mirrored, orthogonalised, residual, shift_norm

_DECAY = 1e-3  # of a variable's last coefficient against its first
_STRENGTH = 0.03  # of the penalty, against the weight that it would have if the misfit were noise
_LEAST_GAIN = 0.02  # of the squared error, in one sweep
_MAX_SWEEPS = 30


def smooth_fit(smooth: Sequence[bool], cores: Cores, training: Entries) -> Cores:
    """The penalty is the norm in bases that shrink with the degree. It fades with the misfit."""
    bases = [_basis(core.shape[1], each) for core, each in zip(cores, smooth, strict=True)]
    misfit = float(np.mean(residual(cores, training) ** 2))
    cores = [np.linalg.solve(basis, core) for basis, core in zip(bases, cores, strict=True)]
    columns, ones = training.indices.T, np.ones((len(training.values), 1))
    for _ in range(_MAX_SWEEPS):
        before, cores = misfit, mirrored(orthogonalised(mirrored(cores)))
        left, rights = ones, [ones]
        for k in range(len(cores) - 1, 0, -1):
            rights.append(carried(rights[-1], (bases[k] @ cores[k]).T, columns[k]))
        for k, (basis, column) in enumerate(zip(bases, columns, strict=True)):
            outer = (left[:, :, None] * rights.pop()[:, None]).reshape(len(left), -1)
            penalty = _STRENGTH * misfit * cores[k].size / (np.sum(cores[k] ** 2) or 1)
            solved = _solve(basis, column, outer, training.values, penalty)
            misfit = np.mean((np.sum(outer * (basis @ solved)[column], 1) - training.values) ** 2)
            cores[k] = solved.reshape(len(basis), left.shape[1], -1).swapaxes(0, 1)
            if k < len(cores) - 1:
                shift_norm(cores, k)
                left = carried(left, basis @ cores[k], column)
        if misfit >= (1 - _LEAST_GAIN) * before:
            break
    return [basis @ core for basis, core in zip(bases, cores, strict=True)]


def _basis(size: int, smooth: bool) -> np.ndarray:
    if not smooth:
        return np.eye(size)
    return chebvander(unit_nodes(size - 1), size - 1) * np.geomspace(1, _DECAY, size) / size**0.5


def _solve(
    basis: np.ndarray, column: np.ndarray, outer: np.ndarray, values: np.ndarray, penalty: float
) -> np.ndarray:
    """The normal equations, gathered slice by slice since each sample lies in one."""
    size, width = len(basis), outer.shape[1]
    slices = [(outer[column == i], values[column == i]) for i in range(size)]
    grams = np.array([rows.T @ rows for rows, _ in slices])
    matrix = np.tensordot(basis[:, :, None] * basis[:, None], grams, (0, 0))
    matrix = matrix.swapaxes(1, 2).reshape(size * width, -1)
    # The floor keeps the matrix positive where the fit is exact.
    matrix[np.diag_indices_from(matrix)] += penalty + (1e-14 * matrix.diagonal().max() or 1)
    rhs = basis.T @ np.array([wanted @ rows for rows, wanted in slices])
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, rhs.ravel(), check_finite=False).reshape(size, width)
