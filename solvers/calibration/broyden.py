"""Broyden's (1965) quasi-Newton method for a root, and that root's implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor import RESULTS
from jaxtensor.extend import gmres, matmul, result_of
from jaxtensor.runtime import error_if, in_numpy, known, while_loop, xp

from .levenberg_marquardt import Residuals

_MOST_STEPS = 80


class Root(NamedTuple):
    """The state of the search. `inverse` approximates that of the Jacobian."""

    point: Float[Array, "*shape"]
    inverse: Float[Array, "unknowns unknowns"]
    residuals: Float[Array, "*shape"]
    steps: Array

    @property
    def tolerance(self) -> float:
        return float(jnp.finfo(self.point.dtype).eps) ** 0.6

    @property
    def largest(self) -> Array:
        return xp.max(xp.abs(known(self.residuals)))

    @property
    def is_found(self) -> Array:
        return self.largest <= self.tolerance

    @property
    def result(self) -> RESULTS:
        return result_of(self.largest, self.tolerance, self.steps >= _MOST_STEPS)


def broyden(function: Residuals, start: Root) -> Root:
    """No step moves a variable by more than 1."""

    def step(root: Root) -> Root:
        point = _next_point(root)
        return _update(root, point, known(function(point)))

    def unfinished(root: Root) -> Array:
        return (root.largest > root.tolerance) & (root.steps < _MOST_STEPS)

    first = function(start.point)
    root = while_loop(
        unfinished, step, start._replace(residuals=known(first), steps=xp.zeros((), np.int32))
    )
    # The residuals stay traced if `function` closes over a tracer, so that the caller sees that.
    return root._replace(residuals=root.residuals + 0 * first)


@in_numpy
def _next_point(root: Root) -> Array:
    move = -xp.matmul(root.inverse, root.residuals.ravel())
    return root.point + (move / xp.maximum(xp.abs(move).max(), 1)).reshape(root.point.shape)


@in_numpy
def _update(root: Root, point: Array, residuals: Array) -> Root:
    move, change = (point - root.point).ravel(), (residuals - root.residuals).ravel()
    expected, row = xp.matmul(root.inverse, change), xp.matmul(move, root.inverse)
    inverse = root.inverse + xp.outer(move - expected, row) / xp.matmul(move, expected)
    return Root(point, inverse, residuals, root.steps + 1)


def implicit_root(function: Residuals, root: Root) -> Array:
    """Its point, which moves with what `function` closes over so as to remain a root."""
    root, rtol = known(root), 30 * root.tolerance

    def solver(inverse: Array) -> Callable[[Residuals, Array], Array]:
        def precondition(x: Array) -> Array:
            return matmul(inverse, x.ravel()).reshape(x.shape)

        def solve(linear: Residuals, rhs: Array) -> Array:
            found, residual, _ = gmres(lambda x: linear(precondition(x)), rhs, rtol, 30, 2)
            message = "The derivative of the fitted intensities did not converge."
            return error_if(precondition(found), ~(residual <= 1e3 * rtol), message)

        return solve

    def tangent(linear: Residuals, rhs: Array) -> Array:
        return lax.custom_linear_solve(linear, rhs, solver(root.inverse), solver(root.inverse.T))

    return lax.custom_root(function, root.point, lambda _, x: x, tangent)
