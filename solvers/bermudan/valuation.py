"""A simulated price with its derivatives, and its Greeks with their errors."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxtensor import Solution
from jaxtensor.solution import raise_on_failure
from jaxtensor.tracing import is_concrete, known

from ..market.black_scholes import BlackScholes
from ..market.estimates import Estimate, Greeks, Progress
from ..market.option import Option
from . import pathwise
from .derivatives import differentiable, refusing_derivatives
from .gamma import diagonal_gamma
from .method import LongstaffSchwartz
from .problem import Problem, pose
from .solve import Fitted, solve


def price(
    market: BlackScholes,
    option: Option,
    method: LongstaffSchwartz,
    key: PRNGKeyArray,
    throw: bool,
    progress: Progress,
) -> Solution:
    solution, problem, fitted = _solve(market, option, method, key, throw, progress)
    if is_concrete(problem):
        return solution
    return differentiable(solution, problem, fitted, method, progress)


def greeks(
    market: BlackScholes,
    option: Option,
    method: LongstaffSchwartz,
    key: PRNGKeyArray,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Greeks]:
    solution, problem, fitted = _solve(market, option, method, key, throw, progress)
    problem = refusing_derivatives("Differentiate `price`, not `greeks`.", problem)
    fitted = pathwise.refuse_jumps(problem, fitted)
    chunks = pathwise.chunks_for_greeks(fitted, method)
    wanted = jax.tree.map(lambda _: False, problem)._replace(
        market=jax.tree.map(lambda _: True, market)
    )
    unmoved = jnp.zeros_like(market.spot)
    mean, stderr = pathwise.gradient(problem, fitted, wanted, chunks, unmoved, progress)
    first = jax.tree.map(lambda m, s: Estimate(m[0], s[0]), mean.market, stderr.market)
    gamma = diagonal_gamma(problem, fitted, chunks, progress)
    found = Greeks(
        first.spot, gamma, first.volatility, first.rate, first.dividend, first.correlation
    )
    return solution, found


def _solve(
    market: BlackScholes,
    option: Option,
    method: LongstaffSchwartz,
    key: PRNGKeyArray,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Problem, Fitted]:
    problem, dtype, valid = pose(market, option, method)
    solution, fitted = solve(known(problem), option, method, dtype, valid, key, progress)
    return raise_on_failure(solution) if throw else solution, problem, fitted
