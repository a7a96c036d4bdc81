"""The entry points for every model, contract and method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxtensor import Solution
from jaxtensor.solution import raise_on_failure
from jaxtensor.tracing import is_concrete

from .bermudan import pathwise
from .bermudan.derivatives import differentiable, refusing_derivatives
from .bermudan.gamma import diagonal_gamma
from .bermudan.method import LongstaffSchwartz
from .bermudan.problem import Problem, frozen, pose
from .bermudan.sampling import Estimate, Progress
from .bermudan.solve import Fitted, solve
from .market.black_scholes import BlackScholes
from .market.option import Option


class Greeks(NamedTuple):
    """Sensitivities per unit, each with its standard error.

    `delta`, `gamma` (the diagonal), `vega` and `dividend` have one entry for each asset.
    `correlation` is shaped like the market's; in a matrix, entries (i, j) and (j, i) each hold
    half the effect of moving that pair.
    """

    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    dividend: Estimate
    correlation: Estimate


def price(
    market: BlackScholes,
    contract: Option,
    method: LongstaffSchwartz | None = None,
    *,
    key: PRNGKeyArray,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The price as `.value`, and its `Bracket` as `.stats`. Works under `jit`, `vmap` and `grad`.

    The price is differentiable in every array of the market and the contract, and once more in
    the spots. A failure raises; with `throw=False` it is left in `.result`. Outside `jit` and
    `vmap`, `progress(stage, done, total)` is called as the work goes on.
    """
    method, progress = method or LongstaffSchwartz(), progress or _silent
    solution, problem, fitted = _solve(market, contract, method, key, throw, progress)
    if is_concrete(problem):
        return solution
    return differentiable(solution, problem, fitted, method, progress)


def greeks(
    market: BlackScholes,
    contract: Option,
    method: LongstaffSchwartz | None = None,
    *,
    key: PRNGKeyArray,
    throw: bool = True,
    progress: Progress | None = None,
) -> tuple[Solution, Greeks]:
    """The result of `price`, and its `Greeks`: those of `jax.grad`, gamma, and their errors."""
    method, progress = method or LongstaffSchwartz(), progress or _silent
    solution, problem, fitted = _solve(market, contract, method, key, throw, progress)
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
    contract: Option,
    method: LongstaffSchwartz,
    key: PRNGKeyArray,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Problem, Fitted]:
    for name, given, kind in [
        ("market", market, BlackScholes),
        ("contract", contract, Option),
        ("method", method, LongstaffSchwartz),
    ]:
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be an instance of {kind.__name__}, got {given!r}.")
    problem, dtype, valid = pose(market, contract, method)
    solution, fitted = solve(frozen(problem), contract, method, dtype, valid, key, progress)
    return raise_on_failure(solution) if throw else solution, problem, fitted


def _silent(stage: str, done: int, total: int) -> None:
    """The default progress callback."""
