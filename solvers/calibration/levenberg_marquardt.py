"""Levenberg-Marquardt within bounds: damped Gauss-Newton steps, scaled as by Moré (1978).

optimistix's solvers take no bounds, and a transform cannot reach a solution that lies on one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor import RESULTS
from jaxtensor.extend import lapack, matmul, reciprocal
from jaxtensor.runtime import compiled, while_loop, xp

Residuals = Callable[[Array], Array]
Linearised = Callable[[Array], tuple[Array, Array]]  # the Jacobian and the residuals

_STRIDE = 0.8  # the share of the way to a bound that one step may go
_TOUCHING = 1e-6  # of the range: nearer than this counts as on the bound


class Search(NamedTuple):
    """The bounds, the relative tolerance, and the most steps."""

    lower: np.ndarray
    upper: np.ndarray
    rtol: float
    most: int

    def on_bound(self, point: Array) -> Array:
        room = xp.minimum(xp.subtract(point, self.lower), xp.subtract(self.upper, point))
        return room <= 10 * _TOUCHING * (self.upper - self.lower)


class Minimum(NamedTuple):
    point: Array
    steps: Array
    result: RESULTS


class _Iterate(NamedTuple):
    point: Array
    cost: Array
    gradient: Array
    hessian: Array
    scale: Array
    damping: Array
    trial: Array
    predicted: Array
    steps: Array
    converged: Array


def by_forward_mode(residuals: Residuals) -> Linearised:
    return jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)


def levenberg_marquardt(linearised: Linearised, start: Array, search: Search) -> Minimum:
    """Step until the next step predicts a gain of less than `rtol` of the sum of squares."""
    zero, one = xp.zeros(start.shape, start.dtype), xp.ones((), start.dtype)
    rest = (start, one, xp.zeros((), np.int32), xp.asarray(False))
    state = _Iterate(start, np.inf * one, zero, xp.diag(zero), zero, one / 100, *rest)

    def step(state: _Iterate) -> _Iterate:
        return _step(state, *linearised(state.trial), search)

    state = while_loop(
        lambda s: ~xp.asarray(s.converged) & xp.less(s.steps, search.most), step, state
    )
    return Minimum(state.point, state.steps, _result(state, search))


@compiled
def _step(state: _Iterate, jacobian: Array, found: Array, search: Search) -> _Iterate:
    cost = jnp.sum(found**2)
    new = (state.trial, cost, matmul(found, jacobian), matmul(jacobian.T, jacobian))
    better = (cost < state.cost) & jnp.all(jnp.isfinite(jacobian))
    point, least, gradient, hessian = (
        jnp.where(better, a, b) for a, b in zip(new, state, strict=False)
    )
    gain_ratio = jnp.where(state.steps > 0, (state.cost - cost) / state.predicted, 0.5)
    factor = jnp.where(better, jnp.maximum(1 - (2 * gain_ratio - 1) ** 3, 0.1), 5)
    scale = jnp.maximum(state.scale / 2, jnp.diag(hessian))
    damping = jnp.maximum(state.damping * factor, jnp.finfo(cost.dtype).eps)
    damped = hessian + jnp.diag(jnp.where(scale > 0, damping * scale, 1))
    move = _bounded_move(damped, gradient, point, search)
    predicted = -matmul(move, 2 * gradient + matmul(hessian, move))
    trial = jnp.clip(point + move, search.lower, search.upper)
    # A step that the bounds have cut may predict a loss, and is then damped.
    converged = jnp.abs(predicted) <= search.rtol * least + (100 * jnp.finfo(point.dtype).eps) ** 2
    rest = (trial, predicted, state.steps + 1, converged)
    return _Iterate(point, least, gradient, hessian, scale, damping, *rest)


@compiled
def _result(state: _Iterate, search: Search) -> RESULTS:
    # Heavy damping also predicts little, so a minimum must show in the gradient too.
    reach = jnp.where(state.gradient > 0, state.point - search.lower, search.upper - state.point)
    newton_gain = state.gradient**2 * reciprocal(state.scale, state.scale > 0)
    gain = jnp.minimum(newton_gain, 2 * jnp.abs(state.gradient) * reach).max()
    flat = gain <= search.rtol**0.4 * state.cost + jnp.finfo(state.point.dtype).eps / 100
    result = RESULTS.where(flat, RESULTS.successful, RESULTS.stalled)
    return RESULTS.where(state.converged, result, RESULTS.step_limit)


def _bounded_move(matrix: Array, gradient: Array, point: Array, search: Search) -> Array:
    """Minimise the quadratic model, holding each variable at its limit once it passes that."""
    touching = _TOUCHING * (search.upper - search.lower)
    least, most = (
        jnp.where(jnp.abs(room) <= touching, room, _STRIDE * room)
        for room in (search.lower - point, search.upper - point)
    )

    def refit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        move, active = state
        system = jnp.where(active[:, None], jnp.eye(len(point), dtype=point.dtype), matrix)
        wanted = jnp.where(active, move, lapack.solve(system, jnp.where(active, move, -gradient)))
        # Go from the last move towards the wanted one, as far as the first limit.
        limited = jnp.clip(wanted, least, most)
        passes = limited != wanted
        shares = jnp.where(passes, (limited - move) / jnp.where(passes, wanted - move, 1), 1)
        return move + shares.min() * (wanted - move), active | (passes & (shares == shares.min()))

    active = ((least == 0) & (gradient > 0)) | ((most == 0) & (gradient < 0))
    return lax.fori_loop(0, len(point), refit, (jnp.zeros_like(point), active))[0]
