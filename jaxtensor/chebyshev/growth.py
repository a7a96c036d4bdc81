"""Steps to higher ranks, in directions that the training samples' residual suggests."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .cores import Cores, Entries, mirrored, orthogonalised, products, residual

_SWEEPS = 5


def can_grow(cores: Cores, bond: int, max_rank: int) -> bool:
    (before, left_mode, rank), (_, right_mode, after) = cores[bond].shape, cores[bond + 1].shape
    return rank < min(max_rank, before * left_mode, right_mode * after)


def raised(cores: Cores, bond: int, training: Entries) -> Cores:
    """With the best step along the gradient's leading pair of singular vectors at this bond.

    The paper adds a small random column, which the fit must first turn in this direction.
    """
    index, (left_core, right_core) = training.indices, cores[bond : bond + 2]
    misses = residual(cores, training)
    left, left_turn = _design(cores[:bond], index, left_core.shape[1])
    right, right_turn = _design(mirrored(cores[bond + 2 :]), index[:, ::-1], right_core.shape[1])
    u, _, vh = np.linalg.svd(left.T @ (misses[:, None] * right))
    direction = (left @ u[:, 0]) * (right @ vh[0])
    step = direction @ misses / (direction @ direction or 1)
    column = left_turn @ u[:, 0].reshape(len(left_core), -1)
    row = right_turn @ vh[0].reshape(right_core.shape[2], -1)
    pair = [
        np.concatenate([left_core, column[..., None]], axis=2),
        np.concatenate([right_core, step * row.T[None]]),
    ]
    return [*cores[:bond], *pair, *cores[bond + 2 :]]


def _design(cores: Cores, index: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies the next core at each sample, in a whitened basis; and the way back."""
    rows = products(cores, index)
    _, values, vh = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    values = np.resize(values, len(vh))
    turn = vh.T / np.maximum(values, 1e-12 * values[0] or 1)
    slices = np.eye(mode)[index[:, len(cores)]]
    return ((rows @ turn)[:, :, None] * slices[:, None]).reshape(len(index), -1), turn


def raised_jointly(cores: Cores, training: Entries) -> Cores:
    """Plus a rank-one fit of the residual.

    Two distant variables can only interact through every bond between them, so raising one bond
    at a time gains nothing there.
    """
    shape = [core.shape[1] for core in cores]
    misses, columns = residual(cores, training), training.indices.T
    factors = _strongest_interaction(misses, training.indices, shape)
    rows = np.array([factor[column] for factor, column in zip(factors, columns, strict=True)])
    for _ in range(_SWEEPS):
        for k, (size, column) in enumerate(zip(shape, columns, strict=True)):
            others = rows[:k].prod(axis=0) * rows[k + 1 :].prod(axis=0)
            weights = np.bincount(column, others**2, size)
            fit = np.bincount(column, others * misses, size) / np.where(weights > 0, weights, 1)
            factors[k] = fit / (np.sqrt(np.mean(fit**2)) or 1)
            rows[k] = factors[k][column]
    factors[-1] = fit
    grown = []
    for k, (core, factor) in enumerate(zip(cores, factors, strict=True)):
        grown.append(np.pad(core, [(0, int(k > 0)), (0, 0), (0, int(k < len(cores) - 1))]))
        grown[-1][-1, :, -1] = factor
    # The two passes drop the columns that a small mode cannot hold.
    return orthogonalised(mirrored(orthogonalised(mirrored(grown))))


def _strongest_interaction(misses: np.ndarray, indices: np.ndarray, shape: list[int]) -> Cores:
    """Factors near one, moved along the leading eigenvector of the sums over pairs of slices."""
    starts = np.cumsum([0, *shape])
    places = (np.repeat(np.arange(len(misses)), len(shape)), (indices + starts[:-1]).ravel())
    visits = scipy.sparse.csr_array((np.ones(indices.size), places), (len(misses), starts[-1]))
    pairs = visits.T @ (visits * misses[:, None])
    pairs = pairs - scipy.sparse.diags_array(pairs.diagonal())
    vector = np.cos(np.arange(starts[-1]) ** 2) / np.sqrt(starts[-1])  # any fixed start will do
    if np.any(pairs @ vector):
        vector = scipy.sparse.linalg.eigsh(pairs, 1, v0=vector, tol=1e-3)[1][:, 0]
    return [1 + part * np.sqrt(len(part)) for part in np.split(vector, starts[1:-1])]
