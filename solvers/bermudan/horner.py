"""A small TT over a spline and Legendre polynomials, by Horner's rule.

Inner samples evaluate it billions of times. This takes a few fused kernels and no table of the
bases, which on a CPU is three times faster than `FunctionalTT`'s own evaluation.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.extend import einsum, runs_of
from jaxtensor.runtime import materialise

_MOST_DEGREE = 8  # beyond this, powers lose too many digits in float32
_MOST_TERMS = 250  # each is spelled out in the program
# From the four B-splines on a piece to the powers of the place within it.
_SPLINE_POWERS = ((1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1))


class PowerTrain(NamedTuple):
    """The coefficients of the powers: on each of the spline's pieces, and in the other cores."""

    spline: Float[Array, "pieces rank 4"]
    cores: tuple[Float[Array, "_ _ _ 1"], ...]

    def __call__(self, points: Float[Array, "m order"]) -> Float[Array, " m"]:
        """At points in [-1, 1]."""
        pieces, (first, *others) = len(self.spline), points.T
        place = (first + 1) * (pieces / 2)
        piece = jnp.clip(place.astype(jnp.int32), 0, pieces - 1)
        within = place - piece.astype(place.dtype)

        def spline() -> list[Array]:
            own = self.spline.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return [_horner([own[:, b, k] for k in range(4)], within) for b in range(own.shape[1])]

        def absorb(rows: Iterable[Array], core: Array, x: Array) -> Array:
            parts = (row * _horner(own, x) for row, own in zip(rows, core, strict=True))
            return functools.reduce(operator.add, parts)

        # In one kernel with the next core, each core would be worked out again for every rank.
        step: Callable[[], Any] = spline
        for core, x in zip(self.cores, others, strict=True):
            step = functools.partial(absorb, materialise(piece[0], step), core, x)
        return step()[0]


def in_powers(train: jt.FunctionalTT) -> PowerTrain | jt.FunctionalTT:
    """`train`, whose first basis is the spline; unchanged if it is too large."""
    first, *cores = (core for run in runs_of(train.coefficients) for core in run)
    terms = sum(core.shape[0] * core.shape[1] for core in cores)
    if terms > _MOST_TERMS or any(core.shape[1] > _MOST_DEGREE + 1 for core in cores):
        return train
    pieces = first.shape[1] - 3
    change = np.zeros((pieces, pieces + 3, 4), first.dtype)
    rows = np.arange(pieces)[:, None]
    change[rows, rows + np.arange(4)] = np.transpose(_SPLINE_POWERS) / 6
    changes = (_legendre_powers(core.shape[1]).astype(core.dtype) for core in cores)
    powers = (einsum("anb,nk->akb", *pair)[..., None] for pair in zip(cores, changes, strict=True))
    return PowerTrain(einsum("pnk,nb->pbk", change, first[0]), tuple(powers))


def _horner(coefficients: Iterable[Array], x: Array) -> Array:
    return functools.reduce(lambda total, next: total * x + next, list(coefficients)[::-1])


def _legendre_powers(size: int) -> Float[np.ndarray, "size size"]:
    """Each orthonormal polynomial's coefficients of the powers."""
    rows = (np.polynomial.legendre.leg2poly(np.eye(k + 1)[k]) for k in range(size))
    return np.array([np.pad(x, (0, size - len(x))) * (2 * len(x) - 1) ** 0.5 for x in rows])
