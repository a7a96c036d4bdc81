"""The theta scheme for du/dt = A u + source(t) on a sparse space, and its variational problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..linalg.iterative import gmres
from .operator import Operator

Source = Callable[[Array], Array]

_DAMPED_PARTS = 4
_RESTART, _CYCLES = 15, 40


class Schedule(NamedTuple):
    """Each step's share of the duration, and its theta."""

    shares: Float[Any, " steps"]
    thetas: Float[Any, " steps"]


class Effort(NamedTuple):
    """For each step, the iterations of GMRES and the relative residual that they left."""

    iterations: Array
    residuals: Array


def schedule(steps: int, padded_to: int = 0, theta: float = 0.5) -> Schedule:
    """The first step is taken in implicit parts, which damp a kink (Rannacher 1984)."""
    counts = [_DAMPED_PARTS, steps - 1, max(padded_to - steps, 0)]
    shares = np.repeat([1 / _DAMPED_PARTS, 1, 0], counts) / steps
    return Schedule(shares, np.repeat([1, theta, theta], counts))


def evolved(
    operator: Operator,
    initial: Array,
    duration: Any,
    grid: Schedule,
    rtol: Any,
    source: Source | None = None,
) -> tuple[Array, Effort]:
    """u(duration). Each solve has an implicit derivative, in either mode."""
    diagonal = lax.stop_gradient(operator).diagonal(len(initial))

    @jax.checkpoint
    def step(u: Array, inputs: Any) -> tuple[Array, Effort]:
        length, theta, time = inputs
        slope = operator(u) + (0 if source is None else source(time))
        change, effort = _solved(operator, diagonal, theta * length, length * slope, rtol)
        return u + change, effort

    return lax.scan(step, initial, _timed(grid, duration))


def varied(
    operator: Operator,
    change: Source,
    initial: Array,
    duration: Any,
    grid: Schedule,
    rtol: Any,
    sources: tuple[Any, Any] = (0, 0),
) -> Array:
    """The slope of u(duration) in a parameter, from its own equation dv/dt = A v + A' u + source'.

    `change` applies A'. `sources` are a constant source and its slope.
    """
    diagonal = operator.diagonal(len(initial))

    def step(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
        (u, v), (length, theta, _) = state, inputs

        def gain(slope: Array) -> Array:
            return _solved(operator, diagonal, theta * length, length * slope, rtol)[0]

        rise = gain(operator(u) + sources[0])
        return (u + rise, v + gain(operator(v) + change(u + theta * rise) + sources[1])), None

    return lax.scan(step, (initial, jnp.zeros_like(initial)), _timed(grid, duration))[0][1]


def _timed(grid: Schedule, duration: Any) -> tuple[Array, Any, Array]:
    lengths = duration * jnp.asarray(grid.shares)
    return lengths, grid.thetas, jnp.cumsum(lengths) - (1 - grid.thetas) * lengths


def _solved(
    operator: Operator, diagonal: Array, length: Array, rhs: Array, rtol: Any
) -> tuple[Array, Effort]:
    """(1 - length A) x = rhs. The diagonal of A grows as the sum of 4^level over the directions,
    so scaling by it bounds the condition number at every level."""
    scale = lax.rsqrt(1 + lax.stop_gradient(length) * jnp.abs(diagonal))

    def solve(apply: Source, rhs: Array) -> tuple[Array, tuple[Array, Array]]:
        found, residual, count = gmres(
            lambda x: scale * apply(scale * x), scale * rhs, rtol, _RESTART, _CYCLES
        )
        return scale * found, (count.astype(residual.dtype), residual)

    found, effort = lax.custom_linear_solve(
        lambda x: x - length * operator(x), rhs, solve, solve, has_aux=True
    )
    return found, Effort(*lax.stop_gradient(effort))
