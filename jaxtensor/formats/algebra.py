"""Arithmetic on the cores of tensor trains."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from ..linalg.dense import einsum, scaled, split_scale
from .runs import Runs, map_runs, merge, shapes, sweep, take

_ENTRIES_PER_BLOCK = 1024  # keeps a block's partial products in cache


def add(x: Runs, y: Runs) -> Runs:
    """The sum, whose ranks are the sums of the ranks."""
    order = len(shapes(x))
    if order == 1:
        return (x[0] + y[0],)

    def diagonal(a: Array, b: Array) -> Array:
        upper = jnp.pad(a, ((0, 0), (0, 0), (0, b.shape[2])))
        lower = jnp.pad(b, ((0, 0), (0, 0), (a.shape[2], 0)))
        return jnp.concatenate([upper, lower])

    first = jnp.concatenate([x[0][:1], y[0][:1]], axis=3)
    inner = map_runs(diagonal, take(x, 1, order - 1), take(y, 1, order - 1))
    last = jnp.concatenate([x[-1][-1:], y[-1][-1:]], axis=1)
    return merge([first, *inner, last])


def hadamard(x: Runs, y: Runs) -> Runs:
    """The entrywise product, whose ranks are the products of the ranks."""

    def product(a: Array, b: Array) -> Array:
        outer = a[:, None, :, :, None] * b[None, :, :, None, :]
        return outer.reshape(a.shape[0] * b.shape[0], a.shape[1], -1)

    return map_runs(product, x, y)


def scale(x: Runs, factor: ArrayLike) -> Runs:
    """The train times a scalar, which goes into the first core."""
    dtype = jnp.result_type(x[0], factor)
    first, *rest = (run.astype(dtype) for run in x)
    return (first.at[0].multiply(factor), *rest)


@jax.jit
def to_dense(x: Runs) -> Array:
    """All entries, flat, in row-major order."""

    def step(carry: tuple[Array, Array], core: Array) -> tuple[tuple[Array, Array], tuple[()]]:
        rows, exponent = carry
        rows, gained = split_scale(einsum("ia,anb->inb", rows, core).reshape(-1, core.shape[2]))
        return (rows, exponent + gained), ()

    (rows, exponent), _ = sweep(step, (jnp.ones((1, 1), x[0].dtype), jnp.int32(0)), x)
    return scaled(rows[:, 0], exponent)


@jax.jit
def entries(x: Runs, indices: Array) -> Array:
    """The entries at `indices`, of shape (m, order). An index out of range gives NaN."""

    def step(
        carry: tuple[Array, Array], core: Array, index: Array
    ) -> tuple[tuple[Array, Array], tuple[()]]:
        row, exponent = carry
        matrix = jnp.take(core.swapaxes(0, 1), index, axis=0)
        row, gained = split_scale(jnp.sum(row[:, None] * matrix, axis=0))
        return (row, exponent + gained), ()

    def entry(index: Array) -> Array:
        (row, exponent), _ = sweep(step, (jnp.ones(1, x[0].dtype), jnp.int32(0)), x, (index,))
        return scaled(row[0], exponent)

    return jax.lax.map(entry, indices, batch_size=_ENTRIES_PER_BLOCK)
