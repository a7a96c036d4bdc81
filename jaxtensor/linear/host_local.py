"""`local.py` for known cores on a CPU: in NumPy, at the cores' own shapes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ..linalg.host import adjoint

Apply = Callable[[np.ndarray], np.ndarray]

_EPS = 2.0**-52
# Unknowns up to which a dense method comes first, and up to which it follows a failed iteration.
_FEW_SOLVED, _MOST_SOLVED = 300, 2500
_FEW_DIAGONALISED, _MOST_DIAGONALISED = 120, 600
_REFINEMENTS = 4
_DAVIDSON_STEPS = 40
_REDUCTION = 0.02  # of an eigenvector's residual; the next frames would undo any more


def apply_left(left: np.ndarray, operator: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """From (a, p, b), (p, i, j, q) and (..., b, j, c), to (..., a i, q c)."""
    (a, p, b), (_, i, j, q), (*batch, _, _, c) = left.shape, operator.shape, cores.shape
    half = left.reshape(a * p, b) @ cores.reshape(*batch, b, j * c)
    matrix = operator.transpose(1, 3, 0, 2).reshape(i * q, p * j)
    return (matrix @ half.reshape(*batch, a, p * j, c)).reshape(*batch, a * i, q * c)


def extend(
    interface: np.ndarray, test: np.ndarray, operator: np.ndarray, trial: np.ndarray
) -> np.ndarray:
    """Carry an interface (test rank, operator rank, trial rank) across one core."""
    product = adjoint(test.reshape(-1, test.shape[2])) @ apply_left(interface, operator, trial)
    return product.reshape(test.shape[2], -1, trial.shape[2])


class HostOperator(NamedTuple):
    """It acts on a core, or on a stack of them. Its parts may be in extended precision."""

    left: np.ndarray
    operator: np.ndarray
    right: np.ndarray

    def apply(self, cores: np.ndarray) -> np.ndarray:
        half = apply_left(self.left, self.operator, cores)
        image = half @ self.right.reshape(len(self.right), -1).T
        return image.reshape(*cores.shape[:-3], len(self.left), -1, len(self.right))

    def dense(self) -> np.ndarray:
        half = np.tensordot(self.left, self.operator, (1, 0))
        matrix = np.tensordot(half, self.right, (4, 1)).transpose(0, 2, 4, 1, 3, 5)
        return matrix.reshape(matrix[0, 0, 0].size, -1)

    def in_double(self, dtype: np.dtype) -> "HostOperator":
        return HostOperator(*(part.astype(dtype, copy=False) for part in self))

    def solve(self, rhs: np.ndarray, start: np.ndarray, tolerance: float) -> np.ndarray:
        """By iterative refinement, which gains all digits that the parts have beyond `start`."""
        plain, core, before = self.in_double(start.dtype), start, np.inf
        refining = self.left.dtype != start.dtype
        factors = functools.cache(lambda: _lu(plain.dense()))
        for _ in range(_REFINEMENTS if refining else 1):
            residual = (rhs - self.apply(core)).astype(start.dtype)
            is_small = rhs.size <= (_MOST_SOLVED if refining else _FEW_SOLVED)
            step, done = (residual, False) if is_small else plain._by_gmres(residual, tolerance)
            if not done and rhs.size <= _MOST_SOLVED:
                step = factors()(residual)
            if not (length := float(np.linalg.norm(step))) < before:
                break
            core, before = core + step, length
        return core

    def _by_gmres(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """The solution, and whether it is within the tolerance."""
        if np.linalg.norm(rhs) <= tolerance:
            return np.zeros_like(rhs), True
        bases, diagonal = self._eigenbases()
        floor = _EPS**0.5 * abs(diagonal).max() or 1
        inverse = 1 / np.where(abs(diagonal) > floor, diagonal, floor)

        def precondition(vector: np.ndarray) -> np.ndarray:
            return _from_bases(bases, inverse * _to_bases(bases, vector.reshape(rhs.shape)))

        matrix = scipy.sparse.linalg.LinearOperator(
            (rhs.size,) * 2, lambda v: self.apply(precondition(v)).ravel(), dtype=rhs.dtype
        )
        found, missed = scipy.sparse.linalg.gmres(
            matrix, rhs.ravel(), rtol=100 * _EPS, atol=tolerance, restart=25, maxiter=4
        )
        return precondition(found), not missed

    def eigenpairs(self, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest eigenvalues, and cores stacked as in `start`."""
        count, size = len(start), start[0].size
        if size > max(_FEW_DIAGONALISED, 12 * count):
            values, vectors, done = self._by_davidson(start, tolerance)
            if done or size > _MOST_DIAGONALISED:
                return values, vectors.reshape(start.shape)
        values, vectors = np.linalg.eigh(self.dense())
        return values[:count], vectors[:, :count].T.reshape(start.shape)

    def _by_davidson(
        self, start: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Davidson's method (1975), with vectors as rows. It takes a third of LOBPCG's products."""
        (bases, diagonal), (count, *shape) = self._eigenbases(), start.shape
        # The start may be exact eigenvectors but not the lowest, so the search gets others too.
        least = np.unravel_index(np.argpartition(diagonal.real.ravel(), count)[:count], shape)
        others = np.einsum("ak,ik,dk->kaid", *(u[:, k] for u, k in zip(bases, least, strict=True)))
        new = np.concatenate([start, others]).reshape(2 * count, -1)
        space, images = np.empty((2, 8 * count + 8, new.shape[1]), new.dtype)
        small, used, goal = np.zeros((len(space),) * 2, new.dtype), 0, None
        for _ in range(_DAVIDSON_STEPS):
            first, used = used, _append_orthonormal(space, used, new)
            images[first:used] = self.apply(space[first:used].reshape(-1, *shape)).reshape(
                used - first, space.shape[1]
            )
            small[first:used, :used] = space[first:used].conj() @ images[:used].T
            values, weights = np.linalg.eigh(small[:used, :used])
            vectors = weights[:, :count].T @ space[:used]
            residuals = weights[:, :count].T @ images[:used] - values[:count, None] * vectors
            lengths = np.linalg.norm(residuals, axis=1)
            goal = max(tolerance, _REDUCTION * lengths.max()) if goal is None else goal
            if lengths.max() <= goal or first == used:
                break
            if used + count > len(space):  # a restart, from the lowest half
                kept = weights[:, : used // 2].T
                space[: len(kept)], images[: len(kept)] = kept @ space[:used], kept @ images[:used]
                used = len(kept)
                small[:used, :used] = np.diag(values[:used])
            open_ = np.flatnonzero(lengths > goal)
            gaps = (
                abs(diagonal - values[open_, None, None, None]) + lengths[open_, None, None, None]
            )
            turned = _to_bases(bases, residuals[open_].reshape(gaps.shape))
            new = _from_bases(bases, turned / gaps).reshape(len(open_), -1)
        return values[:count], vectors, bool(lengths.max() <= goal)

    def _eigenbases(self) -> tuple[list[np.ndarray], np.ndarray]:
        """As in `LocalOperator`."""
        left, middle, right = (
            np.einsum(s, x) for s, x in zip(["apa->p", "piiq->pq", "dqd->q"], self, strict=True)
        )
        traces = [
            (middle @ right) @ self.left,
            np.tensordot(left, self.operator, 1) @ right,
            (left @ middle) @ self.right,
        ]
        u, v, w = bases = [np.linalg.eigh(trace)[1] for trace in traces]
        before = np.einsum("aA,apA->Ap", u.conj(), self.left @ u)
        own = np.einsum("iI,piqI->pIq", v.conj(), self.operator.swapaxes(2, 3) @ v)
        after = np.einsum("dD,dqD->qD", w.conj(), self.right @ w)
        return bases, np.tensordot(before, own, 1) @ after


def _lu(matrix: np.ndarray) -> Apply:
    """The inverse as a function; the pseudo-inverse, where the matrix is singular."""
    factor, solve = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    packed, pivots, singular = factor(matrix)
    if singular:
        return lambda rhs: np.linalg.lstsq(matrix, rhs.ravel())[0].reshape(rhs.shape)
    return lambda rhs: solve(packed, pivots, rhs.ravel())[0].reshape(rhs.shape)


def _append_orthonormal(space: np.ndarray, used: int, rows: np.ndarray) -> int:
    """Put what is new in each of the `rows` after the first `used` of `space`. Counts them all."""
    for row in rows:
        length = np.linalg.norm(row)
        for _ in range(2):
            row = row - (space[:used] @ row.conj()).conj() @ space[:used]
        if (rest := np.linalg.norm(row)) > 1e-10 * length:
            space[used], used = row / rest, used + 1
    return used


def _from_bases(bases: list[np.ndarray], cores: np.ndarray) -> np.ndarray:
    (u, v, w), shape = bases, cores.shape
    half = (cores.reshape(-1, len(w)) @ w.T).reshape(*shape[:-3], len(u), -1)
    return v @ (u @ half).reshape(shape)


def _to_bases(bases: list[np.ndarray], cores: np.ndarray) -> np.ndarray:
    return _from_bases(list(map(adjoint, bases)), cores)
