"""Products, scaling and truncation of small dense arrays."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

# A GPU's default would round float32 factors to about three digits.
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def scaled(array: Array, exponent: ArrayLike) -> Array:
    """`array * 2**exponent`, in two steps so that the factor itself stays in range."""
    one = jnp.ones((), array.real.dtype)
    half = jnp.asarray(exponent) // 2
    return array * jnp.ldexp(one, half) * jnp.ldexp(one, exponent - half)


def split_scale(array: Array, axis: int | None = None) -> tuple[Array, Array]:
    """Write `array` exactly as `mantissa * 2**exponent`, with the largest entry near 1."""
    _, exponent = jnp.frexp(jnp.max(jnp.abs(lax.stop_gradient(array)), axis=axis))
    return scaled(array, -exponent), exponent


def rank_within(singular_values: Array, rtol: ArrayLike) -> Array:
    """The least rank, at least 1, whose dropped tail is within `rtol` of the whole."""
    squares = split_scale(singular_values)[0] ** 2
    tails = jnp.cumsum(squares[::-1])[::-1]
    return jnp.maximum(jnp.sum(tails > rtol**2 * tails[0]), 1)
