"""Iterations for dense vectors, with operators given as functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from .dense import einsum, inner, matmul, reciprocal, scaled, split_scale

Operator = Callable[[Array], Array]


def gmres(
    operator: Operator, rhs: Array, rtol: ArrayLike, restart: int, cycles: int
) -> tuple[Array, Array]:
    """Restarted GMRES from zero: the solution, and its relative residual."""
    rhs, exponent = split_scale(rhs)
    # JAX's own takes any norm below the precision for zero, so the operator is scaled too.
    _, gain = split_scale(operator(rhs))
    solution, _ = jax.scipy.sparse.linalg.gmres(
        lambda v: scaled(operator(v), -gain),
        rhs,
        tol=rtol,
        restart=restart,
        maxiter=cycles,
        solve_method="incremental",
    )
    length = jnp.linalg.norm(rhs)
    error = jnp.linalg.norm(scaled(operator(solution), -gain) - rhs) * reciprocal(
        length, length != 0
    )
    return scaled(solution, exponent - gain), error


def lowest(
    operator: Operator,
    precondition: Callable[[Array, Array], Array],
    start: Array,
    tolerance: ArrayLike,
    steps: int,
) -> tuple[Array, Array]:
    """The lowest eigenpairs of a Hermitian operator by LOBPCG (Knyazev 2001).

    Vectors are columns. `precondition(residuals, values)` gives the new search directions.
    """
    count = start.shape[1]

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, vectors, search, previous, _, step = state
        q = jnp.linalg.qr(jnp.hstack([vectors, search, previous]))[0]
        image = operator(q)
        values, mixtures = jnp.linalg.eigh(inner(q, image))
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

    def going(state: tuple[Array, ...]) -> Array:
        return (state[4] > tolerance) & (state[5] < steps)

    real = start.real.dtype
    state = (jnp.zeros(count, real), start, start, start, jnp.asarray(jnp.inf, real), jnp.int32(0))
    values, vectors, *_ = lax.while_loop(going, improve, state)
    return values, vectors
