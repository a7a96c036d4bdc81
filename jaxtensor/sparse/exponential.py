"""exp(t A) u for a Kronecker sum A of one symmetric matrix with no positive eigenvalue.

A Chebyshev series (Tal-Ezer and Kosloff 1984) needs about the root of the stiffness in products,
and no linear solve.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import Float

from .operator import Operator
from .space import Space, padded_size

_Recurrence = tuple[Array, Array, Array]  # the sum, the last term, and its difference to the next

_CHUNK = 16  # terms between tests for the end


class Series(NamedTuple):
    """The coefficients for a spectrum from -`radius` to 0, padded with zeros."""

    coefficients: Float[Array | np.ndarray, "chunks terms"]
    radius: Float[Array | np.ndarray, ""]

    def __call__(self, operator: Operator, initial: Array) -> Array:
        def term(state: _Recurrence, coefficient: Array) -> tuple[_Recurrence, None]:
            total, current, change = state
            # Reinsch's form of the recurrence keeps rounding out of the slowest modes.
            change = change + 4 / self.radius * operator(current)
            return (total + coefficient * current, current + change, change), None

        def chunk(state: _Recurrence, own: Array) -> tuple[_Recurrence, None]:
            return lax.cond(own[0] > 0, lambda: lax.scan(term, state, own)[0], lambda: state), None

        start = (jnp.zeros_like(initial), initial, -2 / self.radius * operator(initial))
        return lax.scan(chunk, start, jnp.asarray(self.coefficients))[0][0]


def series(space: Space, matrix: np.ndarray, duration: float, rtol: float) -> Series:
    """For `kronecker_sum(space, matrix)`, to within `rtol` of the initial norm."""
    sizes = -np.diag(matrix)[1:]
    # The matrix is below a multiple of its diagonal, and so is the sum on any subspace.
    multiple = np.linalg.eigvalsh(-matrix[1:, 1:] / np.sqrt(np.outer(sizes, sizes)))[-1]
    largest = np.maximum.reduceat(np.append(0, sizes), space.firsts)
    radius = multiple * largest[space.levels].sum(axis=1).max()
    half = duration * radius / 2
    degrees = np.arange(int(math.sqrt(-4 * half * math.log(rtol)) - math.log(rtol)))
    terms = scipy.special.ive(degrees, half) * np.where(degrees, 2, 1)
    terms = terms[np.cumsum(terms[::-1])[::-1] > rtol]
    padded = np.pad(terms, (0, padded_size(max(len(terms), 16 * _CHUNK)) - len(terms)))
    return Series(padded.reshape(-1, _CHUNK), np.array(radius))
