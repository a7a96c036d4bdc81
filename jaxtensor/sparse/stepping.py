"""On a sparse space: A u = b; and by the theta scheme M du/dt = A u + source(t), and its
sensitivity equation. In orthonormal wavelets the mass matrix M is the identity."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike

from ..linalg.gmres import gmres
from ..linalg.theta_scheme import Schedule, ThetaStep, theta_step

_RESTART, _CYCLES = 15, 40

_Pair = tuple[Array, Array]


class LinearOperator(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def diagonal(self, capacity: int, /) -> Array: ...


class StepStats(NamedTuple):
    """For each step, the iterations of GMRES and the relative residual that they left."""

    iterations: Array
    residuals: Array


def solve_parabolic(
    operator: LinearOperator,
    initial: Array,
    duration: ArrayLike,
    grid: Schedule,
    rtol: ArrayLike,
    source: Callable[[Array], ArrayLike] | None = None,
    mass: LinearOperator | None = None,
) -> tuple[Array, StepStats]:
    """u(duration). Each solve has an implicit derivative, in either mode."""
    diagonal = lax.stop_gradient(operator).diagonal(len(initial))
    solve = partial(_solve_shifted, operator, diagonal, rtol, mass=mass)

    @jax.checkpoint
    def advance(u: Array, step: ThetaStep[Array]) -> tuple[Array, StepStats]:
        load = None if source is None else jnp.asarray(source(step.time))
        return theta_step(u, step, operator, load, solve)

    return lax.scan(advance, initial, grid.steps(duration))


def solve_sensitivity(
    operator: LinearOperator,
    change: Callable[[Array], Array],
    initial: Array,
    duration: ArrayLike,
    grid: Schedule,
    rtol: ArrayLike,
    sources: tuple[ArrayLike, ArrayLike] = (0, 0),
) -> Array:
    """The derivative v of u(duration) in a parameter, from dv/dt = A v + A' u + source'.

    `change` applies A'. `sources` are a constant source and its derivative.
    """
    solve = partial(_solve_shifted, operator, operator.diagonal(len(initial)), rtol)

    def advance(state: _Pair, step: ThetaStep[Array]) -> tuple[_Pair, None]:
        u, v = state
        after, _ = theta_step(u, step, operator, jnp.asarray(sources[0]), solve)
        load = change(step.mean(u, after)) + sources[1]
        return (after, theta_step(v, step, operator, load, solve)[0]), None

    return lax.scan(advance, (initial, jnp.zeros_like(initial)), grid.steps(duration))[0][1]


def _solve_shifted(
    operator: LinearOperator,
    diagonal: Array,
    rtol: ArrayLike,
    weight: Array,
    rhs: Array,
    mass: LinearOperator | None = None,
) -> tuple[Array, StepStats]:
    """(M - weight A) x = rhs."""

    def shifted(x: Array) -> Array:
        return (x if mass is None else mass(x)) - weight * operator(x)

    return solve_scaled(shifted, 1 + weight * jnp.abs(diagonal), rhs, rtol)


def solve_scaled(
    matrix: Callable[[Array], Array], diagonal: Array, rhs: Array, rtol: ArrayLike
) -> tuple[Array, StepStats]:
    """By GMRES. The positive `diagonal` of a diffusion grows as the sum of 4^level over the
    directions, so scaling by it bounds the condition number at every level."""
    scale = lax.rsqrt(lax.stop_gradient(diagonal))

    def solve(apply: Callable[[Array], Array], rhs: Array) -> tuple[Array, StepStats]:
        found, residual, count = gmres(
            lambda x: scale * apply(scale * x), scale * rhs, rtol, _RESTART, _CYCLES
        )
        return scale * found, StepStats(count.astype(residual.dtype), residual)

    found, stats = lax.custom_linear_solve(matrix, rhs, solve, solve, has_aux=True)
    return found, lax.stop_gradient(stats)
