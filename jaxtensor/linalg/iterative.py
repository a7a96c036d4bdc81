"""Iterations for dense vectors, with operators given as functions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from . import lapack
from .dense import einsum, inner, matmul, reciprocal, scaled, split_scale

Operator = Callable[[Array], Array]


def gmres(
    operator: Operator, rhs: Array, rtol: ArrayLike, restart: int, cycles: int
) -> tuple[Array, Array, Array]:
    """Restarted GMRES from zero: the solution, a bound on its relative residual, and the steps.

    The operator is traced once. In JAX's own GMRES its copies would take most of the compile time.
    """
    target, exponent = split_scale(rhs.ravel())
    size, length = min(restart, rhs.size), jnp.linalg.norm(target)
    first = jnp.eye(size + 1, 1, dtype=rhs.dtype)[:, 0]

    def arnoldi(state: Any) -> Any:
        k, basis, hessenberg, null, _ = state
        vector, column = operator(basis[k].reshape(rhs.shape)).ravel(), jnp.zeros_like(first)
        for _ in range(2):
            weights = matmul(basis, vector.conj()).conj()
            vector, column = vector - matmul(weights, basis), column + weights
        vector, gained = split_scale(vector)
        height = jnp.linalg.norm(vector)
        inverse = reciprocal(height, height > 0)
        # The residual is inverse to the length of the Hessenberg matrix's left null vector.
        null = null.at[k + 1].set(-scaled(matmul(null, column) * inverse, -gained))
        hessenberg = hessenberg.at[:, k].set(column).at[k + 1, k].set(scaled(height, gained))
        return (
            k + 1,
            basis.at[k + 1].set(vector * inverse),
            hessenberg,
            null,
            (height > 0) / jnp.linalg.norm(null),
        )

    def cycle(state: Any) -> Any:
        solution, residual, left, roundoff, count, steps = state
        basis = jnp.outer(first, residual / left)
        start = (
            jnp.int32(0),
            basis,
            jnp.eye(size + 1, size, -1, rhs.dtype),
            first,
            jnp.ones_like(left),
        )
        k, basis, hessenberg, *_ = lax.while_loop(
            lambda s: (s[0] < size) & (s[4] * left > rtol * length), arnoldi, start
        )
        q, r = lapack.qr(hessenberg)
        weights = lapack.solve(r, q[0].conj() * left)
        residual = matmul(first * left - matmul(hessenberg, weights), basis)
        gain = jnp.max(jnp.abs(hessenberg) * (jnp.arange(size) < k))
        roundoff += jnp.finfo(rhs.dtype).eps * gain * jnp.max(jnp.abs(weights))
        return (
            solution + matmul(weights, basis[:-1]),
            residual,
            jnp.linalg.norm(residual),
            roundoff,
            count + 1,
            steps + k,
        )

    start = (jnp.zeros_like(target), target, length, jnp.zeros_like(length), 0, jnp.int32(0))
    solution, _, left, roundoff, _, steps = lax.while_loop(
        lambda s: (s[2] > rtol * length) & (s[4] < cycles), cycle, start
    )
    residual = (left + roundoff) * reciprocal(length, length != 0)
    return scaled(solution, exponent).reshape(rhs.shape), residual, steps


def lowest(
    operator: Operator,
    precondition: Callable[[Array, Array], Array],
    start: Array,
    tolerance: ArrayLike,
    steps: int,
) -> tuple[Array, Array]:
    """The lowest eigenpairs of a Hermitian operator by LOBPCG (Knyazev 2001).

    Vectors are columns, and `start` has three for each pair that is wanted.
    `precondition(residuals, values)` gives the new search directions.
    """
    count = start.shape[1] // 3

    def improve(state: Any) -> Any:
        _, vectors, search, previous, _, step = state
        q = lapack.qr(jnp.hstack([vectors, search, previous]))[0]
        image = operator(q)
        values, mixtures = lapack.eigh(inner(q, image))
        values, mixtures = values[:count], mixtures[:, :count]
        vectors = matmul(q, mixtures)
        residuals = matmul(image, mixtures) - values * vectors
        previous = einsum("ia,ab->ib", q[:, count:], mixtures[count:])
        return (
            values,
            vectors,
            precondition(residuals, values),
            previous,
            jnp.linalg.norm(residuals),
            step + 1,
        )

    def going(state: Any) -> Array:
        return (state[4] > tolerance) & (state[5] < steps)

    real = start.real.dtype
    state = (
        jnp.zeros(count, real),
        *jnp.hsplit(start, 3),
        jnp.asarray(jnp.inf, real),
        jnp.int32(0),
    )
    values, vectors, *_ = lax.while_loop(going, improve, state)
    return values, vectors
