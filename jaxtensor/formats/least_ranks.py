"""Removal of the states of a train's bonds that are combinations of others.

Unlike rounding it keeps zeros, and measures each state by its own largest entry. In the Frobenius
norm, a product of many projectors would be lost beside a single local term.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from ..linalg.dense import Dense

_NOISE = 2.0**-46  # below this share of its terms, a sum is what is left of a cancellation
_ENTRYWISE = 64  # times the noise, which a combination may miss any one entry by


def least_ranks(cores: Sequence[Dense], eps: float) -> list[Dense]:
    """One pass each way leaves only independent states. `eps` is the precision of the data."""
    chain = [np.asarray(core, np.promote_types(core.dtype, float)) for core in cores]
    noise = max(_NOISE, 2 * eps)
    for _ in range(2):
        for k in range(len(chain) - 1):
            # The states before are near 1 already, so these are the true sizes of those after.
            sizes = 2.0 ** np.frexp(abs(chain[k]).max(axis=(0, 1, 2)))[1]
            units = chain[k] / sizes
            kept, weights = _independent(units.reshape(-1, len(sizes)), noise)
            weights = weights * sizes
            following = np.tensordot(weights, chain[k + 1], 1)
            following[
                abs(following) < _NOISE * np.tensordot(abs(weights), abs(chain[k + 1]), 1)
            ] = 0
            chain[k : k + 2] = units[..., kept], following
        chain = [core.swapaxes(0, 3) for core in chain[::-1]]
    return list(chain)


def _independent(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Columns that span the rest, and each column in their terms. Pivoting keeps those bounded."""
    if not matrix.any():
        return np.zeros(1, int), np.zeros((1, matrix.shape[1]), matrix.dtype)
    triangle, order = scipy.linalg.qr(matrix[matrix.any(axis=1)], mode="r", pivoting=True)
    rank = int(np.sum(abs(triangle.diagonal()) > noise * abs(triangle[0, 0])))
    kept, weights = order[:rank], np.empty((rank, len(order)), matrix.dtype)
    weights[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    weights[abs(weights) < _NOISE / 8] = 0
    weights[:, kept] = np.eye(rank)
    # A column that is a combination but for entries that are small, and not noise, stays.
    allowed = _ENTRYWISE * noise * (abs(matrix[:, kept]) @ abs(weights))
    missed = np.flatnonzero(np.any(abs(matrix[:, kept] @ weights - matrix) > allowed, axis=0))
    if not len(missed):
        return kept, weights
    more, own = _independent(matrix[:, missed], noise)
    weights[:, missed] = 0
    rows = np.zeros((len(more), len(order)), matrix.dtype)
    rows[:, missed] = own
    return np.append(kept, missed[more]), np.vstack([weights, rows])
