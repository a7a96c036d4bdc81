"""A Black-Scholes price on a sparse space in the payoff's principal factors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.linalg.dense import einsum, padded
from jaxtensor.sparse.operator import Operator, kronecker_sum
from jaxtensor.sparse.space import Levels, Space, levels_within, unknowns_within
from jaxtensor.sparse.stepping import Schedule, evolved, schedule
from jaxtensor.tracing import is_concrete, is_eager, known

from ..market.estimates import Greeks, Progress
from ..market.function_payoff import guarded, unless_jumping
from ..market.payoffs import AbstractWeighted
from ..market.slopes import greeks_of
from . import adaptivity, heat, lines
from .adaptivity import Block, Chosen
from .frame import Frame, directions, frame_of
from .method import SparseGrid
from .problem import Problem, Solved, check_memory, solver_rtol
from .projection import Projection, Sampling, projection
from .surface import Basis, Expansion, basis_of

_FIRST_DEPTH = 5
_TRACED_LINES, _TRACED_LEVEL = 4096, 6


class Plan(NamedTuple):
    """The linear map from the payoff's surpluses to the solution, for any market."""

    projection: Projection
    operator: Operator
    basis: Basis
    grids: Schedule
    is_deepest: Any
    rtol: Any

    def solution(self, surpluses: Array) -> tuple[Expansion, Array]:
        """With the errors of the steps and of the space; and the largest residual."""
        initial = self.projection.coefficients(surpluses)
        found, effort = lax.map(
            lambda grid: evolved(self.operator, initial, heat.DURATION, grid, self.rtol), self.grids
        )
        value, lag = heat.extrapolated(*found)
        rows = jnp.stack([value, lag, value * self.is_deepest])
        return Expansion(((rows, self.basis),)), effort.residuals.max() / self.rtol


def solve(problem: Problem, method: SparseGrid, progress: Progress) -> Solved:
    market, payoff, maturity, *_ = problem
    rule = lines.Rule(heat.FAMILY)
    root = directions(*known((market, payoff, maturity)))
    frame, payoff = guarded(problem.jumps, (frame_of(market, maturity, *root), payoff))
    progress("sampling the payoff", 0, 0)
    chosen = _chosen(known(problem), known(frame), rule, method)
    sampling = Sampling(chosen.levels, heat.basis(), dropping=True)
    moments = chosen.moments
    if not is_concrete(frame, payoff):
        points, kept = sampling.points()
        moments = frame.moments(payoff, points, rule, kept)
    moments = padded(moments, (sampling.space.capacity, moments.shape[1]))
    depth, steps = _FIRST_DEPTH, method.steps or heat.FIRST_STEPS
    while True:
        progress(f"level {depth}, {steps} steps", 0, 0)
        plan, unknowns = _plan(sampling, rule, depth, steps, solver_rtol(method.goal))
        field, residual = _solution(plan, moments)
        surface, rows = heat.surface(problem, frame, field, chosen.error)
        value, lag, layer = jnp.abs(known(rows))
        error = lag + layer + surface._least_error
        if not is_concrete(error):
            break
        allowed = max(problem.tolerance(method.goal, value), surface._least_error) / 4
        deeper = layer > allowed and depth < heat.TOP_LEVEL
        longer = lag > allowed and not method.steps and steps < heat.MOST_STEPS
        if not (deeper or longer):
            break
        depth, steps = depth + bool(deeper), steps * (1 + bool(longer))

    def greeks() -> Greeks:
        unless_jumping(problem.jumps, None)
        space = sampling.space
        outermost = space.spread(space.is_outermost() & space.levels.any(axis=1))
        inputs = (market, payoff, maturity, root, *sampling.points())
        return _greeks(_adjoint(plan, outermost, moments, market.assets), *inputs, rule)

    return Solved(rows[0], error, surface, unknowns, steps, residual, greeks)


def _chosen(problem: Problem, frame: Frame, rule: lines.Rule, method: SparseGrid) -> Chosen:
    others = problem.market.assets - 1

    def sample(points: np.ndarray, kept: np.ndarray | None = None) -> Any:
        return frame.moments(problem.payoff, points, rule, kept)

    def allows(block: Block) -> bool:
        minor = {k for k in block if k + 1 >= (method.factors or np.inf)}
        return len(minor) <= method.corrections

    today = lines.at_today(rule, adaptivity.SHIFTS)
    if method.level is not None or not is_eager(problem):
        return _fixed(_given_levels(method, others), sample, today[:, 0], allows)
    growth = float(np.exp(np.asarray(problem.market.rate) * np.asarray(problem.maturity)))

    def tolerance(price: float) -> float:
        return float(problem.tolerance(method.goal, price / growth)) * growth / 2

    is_rough = not isinstance(problem.payoff, AbstractWeighted)
    return adaptivity.adapted(sample, today, others, allows, tolerance, is_rough)


def _given_levels(method: SparseGrid, others: int) -> Levels:
    costs = method.costs(others + 1)[1:]
    if (level := method.level) is None:
        fitting = (
            k for k in range(_TRACED_LEVEL, 1, -1) if unknowns_within(k, costs) <= _TRACED_LINES
        )
        level = next(fitting, 1)
    count = unknowns_within(level, costs, method.full)
    check_memory(level, count, count * (1500 + 100 * others))
    if level / min(costs, default=np.inf) >= heat.TOP_LEVEL + 1:
        raise ValueError(f"In factors no level is above {heat.TOP_LEVEL}, but {level} was given.")
    return levels_within(level, costs, method.full)


def _fixed(
    levels: Levels, sample: Callable[..., Any], today: np.ndarray, allows: Callable[[Block], bool]
) -> Chosen:
    """The error is the effect of the outermost blocks, and of those that are not allowed."""
    sampling = Sampling(levels, heat.basis(), dropping=True)
    space, moments = sampling.space, sample(*sampling.points())
    allowed = np.array([allows(tuple(np.flatnonzero(row))) for row in levels])
    error: Any = 0.0
    if space.top:
        values = padded(einsum("lk,k->l", moments, today), (space.capacity,))
        surpluses = sampling.passes[0](values)[: space.size]
        blocks = np.repeat(np.arange(len(levels)), space.sizes)
        effects = jax.ops.segment_sum(surpluses * adaptivity.means(sampling), blocks, len(levels))
        error = 2 * jnp.sum(jnp.abs(effects) * (space.is_outermost() | ~allowed))
    return Chosen(levels[allowed], moments[np.repeat(allowed, space.sizes)], error)


def _plan(
    sampling: Sampling, rule: lines.Rule, depth: int, steps: int, rtol: float
) -> tuple[Plan, int]:
    """The space has the sampled blocks whose levels, with the first factor's, sum to `depth` at
    most. Diffusion leaves next to nothing of the others."""
    others = sampling.space.levels
    levels = np.vstack(
        [np.insert(others[others.sum(axis=1) <= depth - k], 0, k, axis=1) for k in range(depth + 1)]
    )
    space, basis = Space(levels), heat.basis(depth)
    grids = jax.tree.map(
        lambda *each: np.stack(each), *(schedule(steps // k, steps) for k in (1, 2, 4))
    )
    plan = Plan(
        projection(sampling, space, basis, rule),
        kronecker_sum(space, heat.generator(basis)),
        basis_of(space, basis),
        grids,
        space.spread(levels.sum(axis=1) == depth),
        np.array(rtol),
    )
    return plan, space.size


@jax.jit
def _solution(plan: Plan, moments: Array) -> tuple[Expansion, Array]:
    return plan.solution(plan.projection.surpluses(moments))


@functools.partial(jax.jit, static_argnums=3)
def _adjoint(plan: Plan, outermost: Array, moments: Array, assets: int) -> Array:
    """The weights of the moments in the undiscounted price and in its three errors."""
    weights = lax.map(
        jax.vjp(lambda x: plan.solution(x)[0](jnp.zeros(assets)), moments)[1], jnp.eye(3)
    )[0]
    weights = jnp.concatenate([weights, weights[:1] * outermost[:, None]])
    return lax.map(jax.vjp(plan.projection.surpluses, moments)[1], weights)[0]


@eqx.filter_jit
def _greeks(
    weights: Array,
    market: Any,
    payoff: Any,
    maturity: Array,
    root: Any,
    points: Any,
    kept: Any,
    rule: lines.Rule,
) -> Greeks:
    def prices(market: Any) -> Array:
        moments = frame_of(market, maturity, *root).moments(payoff, points, rule, kept)
        return jnp.exp(-market.rate * maturity) * einsum(
            "rlk,lk->r", weights[:, : len(moments)], moments
        )

    return greeks_of(prices, market, lambda slopes: jnp.abs(slopes).sum(axis=0))
