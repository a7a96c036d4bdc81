"""Riemannian conjugate gradients (Steinlechner 2016) for the entries of a TT, in NumPy.

With few more samples than unknowns, the plain misfit has minima that spike between the samples.
So the loss has the ridge of `numpy_als.py`. That makes it ill-conditioned, but for each core the
ridge's Hessian is a Kronecker product, whose inverse serves as the preconditioner.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .numpy_als import STRENGTH, Cores, Entries, interfaces, mirror, orthogonalized

_STAGNATION = 1e-4  # the paper's delta: the least relative gain of a step
_MAX_STEPS = 100
_HALVINGS = 8


class _Frame(NamedTuple):
    """A train with orthonormal cores but for the last, and the same but for the first.

    A tangent vector is a change of each core between the `left` and the `right` ones.
    """

    left: Cores
    right: Cores

    def train(self, changes: Cores) -> Cores:
        """A tangent vector, as a train of twice the rank."""
        cores = [
            np.concatenate([np.concatenate([v, 0 * v], 2), np.concatenate([change, u], 2)])
            for u, v, change in zip(*self, changes, strict=True)
        ]
        return [cores[0][1:], *cores[1:-1], cores[-1][..., :1]]

    def gauged(self, changes: Cores) -> Cores:
        """Orthogonal to the left cores, so that the inner product is that of the changes."""
        pairs = zip(self.left[:-1], changes, strict=False)
        return [x - u @ np.tensordot(u, x, ((0, 1), (0, 1))) for u, x in pairs] + changes[-1:]

    def contracted(self, x: Cores) -> Cores:
        """Each core of `x`, with the others contracted against the frame's."""
        before, after = _overlaps(self.left, x), _overlaps(mirror(self.right), mirror(x))[-2::-1]
        return [
            np.tensordot(a, core @ b.T, 1) for a, core, b in zip(before, x, after, strict=False)
        ]

    def projected(self, x: Cores) -> Cores:
        return self.gauged(self.contracted(x))


def fit_by_cg(bases: Sequence[np.ndarray], cores: Cores, training: Entries) -> Cores:
    """At the ranks of `cores`. Each basis is a square matrix, with a column for each function."""
    inverses = [np.linalg.inv(basis) for basis in bases]
    penalties = [inverse.T @ inverse for inverse in inverses]
    spectra = [np.linalg.eigh(penalty) for penalty in penalties]
    columns, count = training.indices.T, len(training.values)
    visits = [np.eye(len(basis))[:, column] for basis, column in zip(bases, columns, strict=True)]
    density = count * math.prod(1 / len(basis) for basis in bases)
    x, ranks = orthogonalized(cores), [core.shape[2] for core in cores]
    residual = training.residual(x)
    # The start's own roughness must not set the weight, since a new rank is mostly rough.
    unknowns = np.mean([core.size for core in x])
    ridge = STRENGTH * np.mean(residual**2) * unknowns / (np.sum(x[-1] ** 2) or 1)

    def weighted(x: Cores) -> Cores:
        return [penalty @ core for penalty, core in zip(penalties, x, strict=True)]

    def roughness(x: Cores) -> float:
        coefficients = [inverse @ core for inverse, core in zip(inverses, x, strict=True)]
        return float(ridge * np.sum(orthogonalized(coefficients)[-1] ** 2))

    def preconditioned(frame: _Frame, gradient: Cores) -> Cores:
        before = _overlaps(frame.left, weighted(frame.left))
        after = _overlaps(mirror(frame.right), mirror(weighted(frame.right)))[-2::-1]
        changes = []
        for core, left, (middle, modes), right in zip(
            gradient, before, spectra, after, strict=False
        ):
            (a, u), (b, v) = np.linalg.eigh(left), np.linalg.eigh(right)
            diagonal = density + ridge * np.abs(a[:, None, None] * middle[:, None] * b)
            scaled = np.tensordot(u.T, modes.T @ core @ v, 1) / diagonal
            changes.append(np.tensordot(u, modes @ scaled @ v.T, 1))
        return frame.projected(frame.train(changes))

    loss, memory = residual @ residual + roughness(x), None
    for _ in range(_MAX_STEPS):
        frame = _Frame(x, mirror(orthogonalized(mirror(x))))
        lefts = interfaces(x[:-1], training.indices)
        rights = interfaces(mirror(frame.right[1:]), training.indices[:, ::-1])[::-1]
        designs = [
            (a[:, :, None] * b[:, None]).reshape(count, -1)
            for a, b in zip(lefts, rights, strict=True)
        ]
        partials = [
            ridge * rough
            - ((rows * residual) @ design).reshape(len(rows), len(rough), -1).swapaxes(0, 1)
            for rough, rows, design in zip(
                frame.contracted(weighted(x)), visits, designs, strict=True
            )
        ]
        gradient, search = frame.gauged(partials), preconditioned(frame, partials)
        direction, slope = [-core for core in search], _dot(gradient, search)
        if not slope > 0:
            break
        if memory is not None:  # the Polak-Ribière+ rule, with transport by projection
            old_search, old_direction = map(frame.projected, memory[0])
            beta = max(slope - _dot(gradient, old_search), 0) / memory[1]
            conjugate = [a + beta * b for a, b in zip(direction, old_direction, strict=True)]
            direction = conjugate if _dot(gradient, conjugate) < 0 else direction
        memory = (frame.train(search), frame.train(direction)), slope
        sampled = sum(
            np.einsum("mk,mk->m", core.swapaxes(0, 1).reshape(core.shape[1], -1)[column], design)
            for core, column, design in zip(direction, columns, designs, strict=True)
        )
        # The exact minimum along the tangent line, halved where the manifold curves away from it.
        step = -_dot(gradient, direction) / (np.sum(sampled**2) + roughness(memory[0][1]))
        for _ in range(_HALVINGS):
            moved = [step * core for core in direction]
            trial = _truncated(frame.train([*moved[:-1], moved[-1] + x[-1]]), ranks)
            residual = training.residual(trial)
            if (reached := residual @ residual + roughness(trial)) < loss:
                break
            step /= 2
        else:
            break
        x, before, loss = trial, loss, reached
        if loss > (1 - _STAGNATION) ** 2 * before:
            break
    return x


def _dot(x: Cores, y: Cores) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(x, y, strict=True)))


def _overlaps(x: Cores, y: Cores) -> list[np.ndarray]:
    """The contractions of the first cores of two trains, from none to all."""
    found = [np.ones((1, 1))]
    for a, b in zip(x, y, strict=True):
        found.append(np.tensordot(a, np.tensordot(found[-1], b, 1), ((0, 1), (0, 1))))
    return found


def _truncated(cores: Cores, ranks: Sequence[int]) -> Cores:
    """The retraction, by TT-SVD."""
    cores = mirror(orthogonalized(mirror(cores)))
    for k, rank in enumerate(ranks[:-1]):
        u, s, vh = np.linalg.svd(cores[k].reshape(-1, cores[k].shape[2]), full_matrices=False)
        cores[k] = u[:, :rank].reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = np.tensordot(s[:rank, None] * vh[:rank], cores[k + 1], 1)
    return cores
