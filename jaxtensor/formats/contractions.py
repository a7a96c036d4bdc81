"""Scalars from tensors. Scale is carried apart, so only the final answer can overflow."""

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.dense import einsum, scaled, split_scale
from .padding import evened
from .rounding import Carry, orthonormal_part
from .runs import Runs, sweep
from .tt import TT, check_same_shape


def dot(x: TT, y: TT) -> Array:
    """The inner product, which conjugates `x`."""
    check_same_shape(x, y)
    return scaled(*_dot(*evened(x._runs, y._runs)))


def norm(x: TT) -> Array:
    """The Frobenius norm. Its derivative at the zero tensor is taken as zero."""
    return _norm(*evened(x._runs))


def sum(x: TT) -> Array:
    """The sum of all entries."""
    return _sum(*evened(x._runs))


@jax.jit
def _dot(x: Runs, y: Runs) -> Carry:
    def step(carry: Carry, a: Array, b: Array) -> tuple[Carry, tuple[()]]:
        gram, exponent = carry
        half, first = split_scale(einsum("ab,bnd->and", gram, b))
        gram, second = split_scale(einsum("anc,and->cd", a.conj(), half))
        return (gram, exponent + first + second), ()

    start = (jnp.ones((1, 1), jnp.result_type(x[0], y[0])), jnp.int32(0))
    (gram, exponent), _ = sweep(step, start, x, y)
    return gram[0, 0], exponent


@jax.jit
def _sum(x: Runs) -> Array:
    return scaled(*_dot(tuple(jnp.ones_like(run[:, :1, :, :1]) for run in x), x))


@jax.jit
def _split_norm(x: Runs) -> Carry:
    # By QR: the root of dot(x, x) would lose half the digits of a small difference.
    _, factor, exponent = orthonormal_part(x, right=False)
    return jnp.abs(factor), exponent


@jax.custom_jvp
def _norm(x: Runs) -> Array:
    return scaled(*_split_norm(x))


@_norm.defjvp
def _norm_jvp(primals: tuple[Runs], tangents: tuple[Runs]) -> tuple[Array, Array]:
    # The QR factors have no derivative at deficient ranks; the inner product always has one.
    length = _norm(*primals)
    _, exponent = _split_norm(*jax.lax.stop_gradient(primals))
    _, change, square_exponent = jax.jvp(lambda x: _dot(x, x), primals, tangents, has_aux=True)
    mantissa = jnp.where(length > 0, scaled(length, -exponent), jnp.inf)
    return length, scaled(change.real / (2 * mantissa), square_exponent - exponent)
