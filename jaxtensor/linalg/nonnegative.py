"""Small quadratic programs with non-negative unknowns."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from . import lapack
from .dense import matmul

_MOST_EXCHANGES = 12


def least_nonnegative(matrix: Array, rhs: Array, start: Array) -> Array:
    """The x >= 0 with the least x M x / 2 - rhs x, for a positive definite M.

    By block principal pivoting (Judice and Pires 1994), which may cycle. The result is then the
    best point met, and no worse than `start`.
    """
    slope = matmul(matrix, start) - rhs
    noise = 10 * jnp.finfo(rhs.dtype).eps * jnp.abs(rhs).max()

    def exchange(state: Any) -> Any:
        free, best, least, _, count = state
        held = jnp.where(free, 0, -start)
        system = jnp.where(free & free[:, None], matrix, jnp.eye(len(rhs), dtype=rhs.dtype))
        change = held + lapack.solve_definite(system, -(slope + matmul(matrix, held)) * free)
        wrong = jnp.where(free, start + change < 0, slope + matmul(matrix, change) < -noise)
        # The best point on the way to the projection is feasible too.
        way = jnp.maximum(change, -start)
        fall, bend = matmul(slope, way), matmul(way, matmul(matrix, way))
        share = jnp.where(wrong.any(), jnp.clip(-fall / bend, 0, 1), 1)
        value = share * fall + share**2 * bend / 2
        better = (value < least) | (~wrong.any() & jnp.isfinite(value))
        best, least = jnp.where(better, start + share * way, best), jnp.where(better, value, least)
        return free ^ wrong, best, least, ~wrong.any(), count + 1

    first = ((start > 0) | (slope < -noise), start, jnp.zeros((), rhs.dtype), False, 0)
    state = lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_EXCHANGES), exchange, first)
    return jnp.maximum(state[1], 0)
