"""Greeks in log prices by the variational problem (Hilber, Kehtari, Schwab and Winter 2010,
section 5), with no derivative of the solver."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.extend import Operator, matmul, reciprocal, solve_sensitivity

from ..estimates import Estimate, Greeks, SecondOrder
from ..models.black_scholes import BlackScholes
from .galerkin import GalerkinSpace
from .generator import Market, Terms, generator
from .problem import PDEProblem
from .richardson import NestedGrids, NestedSystem, RestrictedOperator
from .surface import ValueFunction


def variational_greeks(
    problem: PDEProblem[Market],
    box: GalerkinSpace,
    system: NestedSystem,
    function: ValueFunction,
    wanted: SecondOrder,
) -> Greeks:
    """Derivatives in the state are the solution's own. Each in a parameter takes one more solve."""
    market, maturity, assets = problem.market, problem.maturity, problem.market.assets

    def solved(change: Terms) -> Array:
        of_data = box.operator(change, of_data=True) if system.excess else None
        return _solve(system, box.operator(change), of_data, maturity, function.centre)

    def sensitivity(name: str, direction: np.ndarray) -> Array:
        def terms(x: Array) -> Terms:
            return generator(eqx.tree_at(lambda m: getattr(m, name), market, x))

        return solved(jax.jvp(terms, (getattr(market, name),), (jnp.asarray(direction),))[1])

    def gradient(name: str) -> Array:
        shape = getattr(market, name).shape
        units = np.eye(math.prod(shape)).reshape(-1, *shape)
        return jnp.stack([sensitivity(name, unit) for unit in units], axis=-1).reshape(-1, *shape)

    def in_correlation() -> Array:
        if not market.correlation.ndim:
            return gradient("correlation")
        found, unit = jnp.zeros((len(rows), assets, assets)), np.eye(assets)
        for i, j in itertools.combinations(range(assets), 2):  # a pair's two entries act alike
            found = found.at[:, i, j].set(sensitivity("correlation", np.outer(unit[i], unit[j])))
        return found + found.mT

    def estimate(rows: Array) -> Estimate:
        error = abs(rows[1:]).sum(axis=0) + function.relative_error * abs(rows[0])
        return Estimate(function.discount * rows[0], function.discount * error)

    rows, first, second = _state_derivatives(function, box.width)
    own, spots = np.arange(assets), jnp.outer(market.spot, market.spot)
    matrix = (second[:, :assets, :assets] - first[:, :assets, None] * np.eye(assets)) / spots
    delta, gamma = first[:, :assets] / market.spot, matrix[:, own, own]
    vega = gradient("volatility") if isinstance(market, BlackScholes) else first[:, assets:]
    dividend = gradient("dividend")
    rho = -dividend.sum(axis=1) - maturity * rows
    # The PDE itself gives theta: it is the sensitivity to a factor on the whole generator.
    theta = market.rate * rows - solved(generator(market)) * reciprocal(maturity, maturity > 0)
    vanna = volga = None
    if wanted.vanna_volga and isinstance(market, BlackScholes):
        raise NotImplementedError(
            "The variational problem gives no vanna or volga. Solve in factors, or take "
            "jax.hessian of price."
        )
    if wanted.vanna_volga:
        vanna, volga = (
            second[:, own, own + assets] / market.spot,
            second[:, own + assets, own + assets],
        )
    found = Greeks(
        *(delta, gamma, vega, rho, dividend, in_correlation()),
        theta=theta * (maturity > 0),
        model={},
        cross_gamma=matrix if wanted.cross_gamma else None,
        vanna=vanna,
        volga=volga,
    )
    return jax.tree.map(estimate, found)


@jax.jit
def _state_derivatives(function: ValueFunction, width: Array) -> tuple[Array, Array, Array]:
    def rows(move: Array) -> Array:
        return function.expansion(function.centre + move / width)

    zero = jnp.zeros_like(width)
    return rows(zero), jax.jacfwd(rows)(zero), jax.jacfwd(jax.jacfwd(rows))(zero)


@jax.jit
def _solve(
    system: NestedSystem, change: Operator, of_data: Operator | None, maturity: Array, point: Array
) -> Array:
    def solve(grid: NestedGrids) -> Array:
        payoff, initial, source = system.data(grid)
        operator = RestrictedOperator(system.operator, grid.unknowns)
        derivative = RestrictedOperator(change, grid.unknowns).__call__
        sources = source, jnp.zeros(()) if of_data is None else of_data(payoff) * grid.unknowns
        return solve_sensitivity(
            operator, derivative, initial, maturity, grid.time, system.rtol, sources
        )

    return matmul(system.extrapolate(lax.map(solve, system.grids)), system.basis(point))
