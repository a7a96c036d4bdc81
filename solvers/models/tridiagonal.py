"""Tridiagonal systems on the last axis, with derivatives of any order."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def solve_tridiagonal(below: Array, diagonal: Array, above: Array, side: Array) -> Array:
    """All four have one shape. Each system's first `below` and last `above` must be zero."""

    def product(x: Array) -> Array:
        return below * jnp.roll(x, 1, -1) + diagonal * x + above * jnp.roll(x, -1, -1)

    lower, middle, upper = lax.stop_gradient((below, diagonal, above))
    return lax.custom_linear_solve(
        product,
        side,
        lambda _, x: _as_one_system(lower, middle, upper, x),
        lambda _, x: _as_one_system(jnp.roll(upper, 1, -1), middle, jnp.roll(lower, -1, -1), x),
    )


@jax.custom_batching.custom_vmap
def _as_one_system(below: Array, diagonal: Array, above: Array, side: Array) -> Array:
    """jaxlib's batched LAPACK calls can deadlock XLA's thread pool, so there is never a batch."""
    system = below.ravel(), diagonal.ravel(), above.ravel(), side.reshape(-1, 1)
    return lax.linalg.tridiagonal_solve(*system).reshape(side.shape)


@_as_one_system.def_vmap
def _batched(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    return _as_one_system(*jnp.broadcast_arrays(*arrays)), True
