"""A simulated price with its derivatives, and its Greeks with their errors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxtensor import Solution
from jaxtensor.guards import refusing_derivatives
from jaxtensor.solution import Progress, raise_on_failure
from jaxtensor.tracing import is_concrete, known

from ..market.curves import Curve
from ..market.estimates import Estimate, Greeks
from ..market.heston import Heston
from . import differences, gamma, pathwise
from .derivatives import differentiable, gradient
from .method import Simulation, primal
from .policy import ExercisePolicy
from .problem import Contract, Market, Problem, pose
from .solve import Fitted, solve

_SENSITIVE = ("spot", "volatility", "v0", "rate", "dividend", "correlation")


def price(
    market: Market,
    contract: Contract,
    method: Simulation,
    key: PRNGKeyArray,
    policy: ExercisePolicy | None,
    throw: bool,
    progress: Progress,
) -> Solution:
    solution, problem, fitted = _solve(market, contract, method, key, policy, throw, progress)
    if is_concrete(problem):
        return solution
    return differentiable(solution, problem, fitted, primal(method), progress)


def greeks(
    market: Market,
    contract: Contract,
    method: Simulation,
    key: PRNGKeyArray,
    policy: ExercisePolicy | None,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Greeks]:
    solution, problem, fitted = _solve(market, contract, method, key, policy, throw, progress)
    problem = refusing_derivatives("Differentiate `price`, not `greeks`.", problem)
    fitted = pathwise.refuse_jumps(problem, fitted)
    chunks = pathwise.chunks_for_greeks(fitted, primal(method))
    fields = (*_SENSITIVE[:-1], "rho") if isinstance(market, Heston) else _SENSITIVE

    def is_wanted(path: Any, leaf: Any) -> bool:
        own = path[0].name == "market" and path[1].name in fields
        return own and eqx.is_inexact_array(leaf)

    wanted = jax.tree.map_with_path(is_wanted, problem)
    unmoved = jnp.zeros_like(problem.market.spot)
    mean, stderr = gradient(problem, fitted, wanted, chunks, unmoved, progress)
    delta, vega, slope, *rest = (_of_price(mean.market, stderr.market, name) for name in fields)
    if vega is None and slope is not None:
        vega = jax.tree.map(lambda x: 2 * jnp.sqrt(problem.market.v0) * x, slope)
    if isinstance(market, Heston):
        rest[-1] = jax.tree.map(lambda x: x[0], rest[-1])
    second = gamma if fitted.plan.continuous else differences
    curvature = second.diagonal_gamma(problem, fitted, chunks, progress)
    return solution, Greeks(delta, curvature, vega, *rest)  # type: ignore[arg-type]


def _of_price(mean: Any, stderr: Any, name: str) -> Estimate | None:
    """The slope in one field, if the model has it. A curve moves as a whole."""
    slopes, errors = getattr(mean, name, None), getattr(stderr, name, None)
    if isinstance(slopes, Curve) and isinstance(errors, Curve):
        return Estimate(slopes.values[0].sum(axis=0), errors.values[0].sum(axis=0))
    return Estimate(slopes[0], errors[0]) if eqx.is_array(slopes) else None  # type: ignore[index]


def _solve(
    market: Market,
    contract: Contract,
    method: Simulation,
    key: PRNGKeyArray,
    policy: ExercisePolicy | None,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Problem, Fitted]:
    problem, dtype, valid = pose(market, contract, primal(method))
    solution, fitted = solve(known(problem), contract, method, dtype, valid, key, policy, progress)
    return raise_on_failure(solution) if throw else solution, problem, fitted
