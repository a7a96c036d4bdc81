"""Rank enrichment of a list of NumPy cores, along the residual of the training samples."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .numpy_als import Cores, Entries, left_interface, mirror, orthogonalized

_SWEEPS = 5


def enrich_bond(bond: int, cores: Cores, training: Entries) -> Cores:
    """With the best step along the gradient's leading pair of singular vectors at this bond.

    The paper adds a small random column, which the fit must first turn in this direction.
    """
    index, (left_core, right_core) = training.indices, cores[bond : bond + 2]
    residual = training.residual(cores)
    left, left_basis = _design(cores[:bond], index, left_core.shape[1])
    right, right_basis = _design(mirror(cores[bond + 2 :]), index[:, ::-1], right_core.shape[1])
    u, _, vh = np.linalg.svd(left.T @ (residual[:, None] * right))
    direction = (left @ u[:, 0]) * (right @ vh[0])
    step = direction @ residual / (direction @ direction or 1)
    column = left_basis @ u[:, 0].reshape(len(left_core), -1)
    row = right_basis @ vh[0].reshape(right_core.shape[2], -1)
    pair = [
        np.concatenate([left_core, column[..., None]], axis=2),
        np.concatenate([right_core, step * row.T[None]]),
    ]
    return [*cores[:bond], *pair, *cores[bond + 2 :]]


def _design(cores: Cores, index: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The design matrix of the next core, in a whitened basis; and that basis."""
    rows = left_interface(cores, index)
    _, values, vh = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    values = np.resize(values, len(vh))
    basis = vh.T / np.maximum(values, 1e-12 * values[0] or 1)
    slices = np.eye(mode)[index[:, len(cores)]]
    return ((rows @ basis)[:, :, None] * slices[:, None]).reshape(len(index), -1), basis


def enrich_all_bonds(cores: Cores, training: Entries) -> Cores:
    """Plus a rank-one fit of the residual.

    Two distant variables can only interact through every bond between them, so raising one bond
    at a time gains nothing there.
    """
    shape = [core.shape[1] for core in cores]
    residual, columns = training.residual(cores), training.indices.T
    factors = _strongest_interaction(residual, training.indices, shape)
    rows = np.array([factor[column] for factor, column in zip(factors, columns, strict=True)])
    for _ in range(_SWEEPS):
        for k, (size, column) in enumerate(zip(shape, columns, strict=True)):
            others = rows[:k].prod(axis=0) * rows[k + 1 :].prod(axis=0)
            weights = np.bincount(column, others**2, size)
            fit = np.bincount(column, others * residual, size) / np.where(weights > 0, weights, 1)
            factors[k] = fit / (np.sqrt(np.mean(fit**2)) or 1)
            rows[k] = factors[k][column]
    factors[-1] = fit
    grown = []
    for k, (core, factor) in enumerate(zip(cores, factors, strict=True)):
        grown.append(np.pad(core, [(0, int(k > 0)), (0, 0), (0, int(k < len(cores) - 1))]))
        grown[-1][-1, :, -1] = factor
    # A QR pass each way drops the columns that a small mode cannot hold.
    return orthogonalized(mirror(orthogonalized(mirror(grown))))


def _strongest_interaction(residual: np.ndarray, indices: np.ndarray, shape: list[int]) -> Cores:
    """Factors near one, moved along the leading eigenvector of the sums over pairs of slices."""
    starts = np.cumsum([0, *shape])
    places = (np.repeat(np.arange(len(residual)), len(shape)), (indices + starts[:-1]).ravel())
    visits = scipy.sparse.csr_array((np.ones(indices.size), places), (len(residual), starts[-1]))
    pairs = visits.T @ (visits * residual[:, None])
    pairs = pairs - scipy.sparse.diags_array(pairs.diagonal())
    vector = np.cos(np.arange(starts[-1]) ** 2) / np.sqrt(starts[-1])  # any fixed start will do
    if np.any(pairs @ vector):
        vector = scipy.sparse.linalg.eigsh(pairs, 1, v0=vector, tol=1e-3)[1][:, 0]
    return [1 + part * np.sqrt(len(part)) for part in np.split(vector, starts[1:-1])]
