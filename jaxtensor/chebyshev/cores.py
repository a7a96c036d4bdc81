"""A tensor train as a list of NumPy cores, for steps whose shapes change too often to compile."""

from typing import NamedTuple

import numpy as np

Cores = list[np.ndarray]


class Entries(NamedTuple):
    indices: np.ndarray
    values: np.ndarray


def carried(rows: np.ndarray, core: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Each sample's row vector times its own slice of the core."""
    every = (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
    return every[np.arange(len(rows)), column]


def products(cores: Cores, indices: np.ndarray) -> np.ndarray:
    rows = np.ones((len(indices), 1))
    for core, column in zip(cores, indices.T, strict=False):
        rows = carried(rows, core, column)
    return rows


def residual(cores: Cores, entries: Entries) -> np.ndarray:
    return entries.values - products(cores, entries.indices)[:, 0]


def error_on(cores: Cores, entries: Entries) -> float:
    """The relative root mean square error."""
    return float(np.linalg.norm(residual(cores, entries)) / (np.linalg.norm(entries.values) or 1))


def mirrored(cores: Cores) -> Cores:
    return [core.T for core in cores[::-1]]


def shift_norm(cores: Cores, k: int) -> None:
    """Make core k orthonormal, in place, at the cost of the next."""
    q, r = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
    cores[k], cores[k + 1] = q.reshape(*cores[k].shape[:2], -1), np.tensordot(r, cores[k + 1], 1)


def orthogonalised(cores: Cores) -> Cores:
    """With the norm in the last core."""
    cores = list(cores)
    for k in range(len(cores) - 1):
        shift_norm(cores, k)
    return cores
