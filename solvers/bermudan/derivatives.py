"""The rules by which `jax.grad` and `jax.jvp` see a simulated price."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtensor import Solution
from jaxtensor.guards import refusing_derivatives
from jaxtensor.linalg.dense import einsum, matmul
from jaxtensor.solution import Progress
from jaxtensor.tracing import known

from . import differences, pathwise
from .gamma import bump_sizes
from .method import LongstaffSchwartz
from .pathwise import chunks_for_greeks, refuse_jumps
from .problem import Problem
from .solve import Fitted


def differentiable(
    solution: Solution,
    problem: Problem,
    fitted: Fitted,
    method: LongstaffSchwartz,
    progress: Progress,
) -> Solution:
    """`solution`, which was found for the frozen problem, with its derivatives in `problem`."""
    price, european = _zero_with_slopes(problem, fitted, method, progress)

    def prices(s: Solution) -> list[Array]:
        return [s.value, s.stats.lower.value, s.stats.upper.value, s.stats.interval]

    solution = eqx.tree_at(prices, solution, replace_fn=lambda value: value + price)
    return eqx.tree_at(
        lambda s: s.stats.european.value, solution, replace_fn=lambda v: v + european
    )


def gradient(
    problem: Problem,
    fitted: Fitted,
    wanted: Problem,
    chunks: Array,
    shift: Array,
    progress: Progress,
) -> tuple[Problem, Problem]:
    """Along the paths if the contract is continuous; else by differences, with no `shift`."""
    if fitted.plan.continuous:
        return pathwise.gradient(problem, fitted, wanted, chunks, shift, progress)
    return differences.gradient(problem, fitted, wanted, chunks, progress)


def _moving_leaves(problem: Problem, tangent: Problem) -> Problem:
    return jax.tree.map(lambda _, change: change is not None, problem, tangent)


@eqx.filter_custom_jvp
def _zero_with_slopes(problem: Problem, *_: Any) -> Array:
    return jnp.zeros(2)


@_zero_with_slopes.def_jvp
def _first_order(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, fitted, method, progress = primals
    fitted = refuse_jumps(*known((problem, fitted)))
    wanted = _moving_leaves(problem, tangents[0])
    slopes = _slopes(problem, fitted, wanted, chunks_for_greeks(fitted, method), progress)
    terms = jax.tree.map(lambda s, t: jnp.sum((s * t).reshape(2, -1), axis=1), slopes, tangents[0])
    return _zero_with_slopes(*primals), sum(jax.tree.leaves(terms), jnp.zeros(2))


@eqx.filter_custom_jvp
def _slopes(
    problem: Problem, fitted: Fitted, wanted: Problem, chunks: Array, progress: Progress
) -> Problem:
    unmoved = jnp.zeros_like(problem.market.spot)
    return gradient(problem, fitted, wanted, chunks, unmoved, progress)[0]


@_slopes.def_jvp
def _second_order(primals: tuple, tangents: tuple) -> tuple[Problem, Problem]:
    """Central differences of the gradient, spot by spot, on the same paths."""
    problem, fitted, wanted, chunks, progress = primals
    step = tangents[0].market.spot
    if step is None or len(jax.tree.leaves(tangents[0])) > 1:
        raise NotImplementedError(
            "A second derivative of a simulated price must have the spot alone as its outer "
            "variable, since any other moves the exercise policy. For gamma, see `greeks`."
        )
    if not fitted.plan.continuous:
        raise NotImplementedError("For the gamma of a note that is not continuous, see `greeks`.")
    problem = refusing_derivatives("A simulated price has two derivatives only.", problem)
    sizes = bump_sizes(problem, fitted)

    def difference(shift: Array) -> Problem:
        both = jax.lax.map(
            lambda s: gradient(problem, fitted, wanted, chunks, s, progress)[0],
            jnp.stack([shift, -shift]),
        )
        return jax.tree.map(
            lambda x: (x[0] - x[1]) / (2 * matmul(shift, problem.market.spot)), both
        )

    curvature = jax.lax.map(difference, jnp.diag(sizes))
    change = jax.tree.map(lambda c: einsum("i,i...->...", step.astype(c.dtype), c), curvature)
    return _slopes(*primals), change
