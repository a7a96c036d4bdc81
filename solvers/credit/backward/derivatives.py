"""Derivatives of a solve, on a basis and sizes that are held fixed.

The basis spans both the values and the probabilities, and a first derivative pairs those with the
change in the equation. Its error is the sum of theirs, where a price's is their product, so it gets
twice the rank. A second needs their own derivatives, which the basis may miss. It is taken by
differences in the intensities, and refused in all else.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxtensor.runtime import if_traced, known, refusing_derivatives

from ...contracts.tranches import AbstractTranched
from ...differences import forward_hessian, zeros_with_hessian
from ...models.pool import CreditPool
from ..derivatives import intensity_steps, with_intensity
from .basis import Basis
from .equation import Chain, Equation, FactorTerms, state_terms
from .problem import BackwardProblem, BackwardSettings, Discretisation
from .refinement import extrapolation

_MOST_DOUBLED = 16  # of the ranks; beyond it a sweep costs too much
_FIRST_ORDER = "HierarchicalTucker has first derivatives only, but in the intensities alone."


class _Fixed(NamedTuple):
    basis: Basis
    functions: Array
    kinds: tuple[Any, ...]
    equation: Equation
    weights: tuple[float, ...]


def with_derivatives(
    columns: Array,
    problem: BackwardProblem,
    grid: Discretisation,
    pool: CreditPool,
    contract: AbstractTranched,
) -> Array:
    """`columns`, which `problem` gave from this grid, as a function of the inputs."""

    def first(columns: Array) -> Array:
        return columns + _first_order(problem, grid, pool, contract)

    def second(columns: Array) -> Array:
        inputs = pool, contract, problem.settings, tuple(problem.order.tolist()), grid
        return columns + zeros_with_hessian(_hessian, len(columns), pool.intensity.ravel(), *inputs)

    closed_over = [problem.factor_terms(each) for _, each in extrapolation(problem, grid)]
    return if_traced(second, if_traced(first, columns, pool, contract, closed_over), pool.intensity)


def _first_order(
    problem: BackwardProblem, grid: Discretisation, pool: CreditPool, contract: AbstractTranched
) -> Array:
    """Zeros, with the columns' first derivatives."""
    if grid.rank <= _MOST_DOUBLED:
        grid = grid._replace(rank=problem.higher_rank(grid.rank))
    weights, grids = zip(*extrapolation(problem, grid), strict=True)
    chain, equation = problem.chain(pool, contract), problem.equation(grid)
    factors = [problem.factor_terms(each, (pool, contract)) for each in grids]
    fixed = _Fixed(problem.basis(grid), problem.functions(grid), problem.kinds, equation, weights)
    rest = jax.tree.map(jnp.asarray, (chain._replace(intensities=None), factors))  # type: ignore[arg-type]
    return _zeros(jnp.asarray(chain.intensities), rest, fixed)


_Rest = tuple[Chain, list[FactorTerms]]


@eqx.filter_custom_jvp
def _zeros(intensities: Array, rest: _Rest, fixed: _Fixed) -> Array:
    return jnp.zeros(len(fixed.equation.discounted))


@_zeros.def_jvp
def _tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    alone = not jax.tree.leaves(tangents[1])
    refusing_derivatives(_FIRST_ORDER, primals[1] if alone else primals[:2], error=ValueError)
    fixed: _Fixed = primals[2]

    def columns(intensities: Array, rest: _Rest) -> Array:
        chain, factors = rest[0]._replace(intensities=intensities), rest[1]
        states = state_terms(fixed.basis, chain, fixed.functions, fixed.kinds)
        each = [fixed.equation._replace(states=states, factor=x).columns() for x in factors]
        return sum(weight * x for weight, x in zip(fixed.weights, each, strict=True))  # type: ignore[return-value]

    return _zeros(*primals), eqx.filter_jvp(columns, known(primals[:2]), tangents[:2])[1]


def _hessian(
    pool: CreditPool,
    contract: AbstractTranched,
    settings: BackwardSettings,
    order: tuple[int, ...],
    grid: Discretisation,
) -> Array:
    def columns(point: Array) -> Array:
        moved = with_intensity(pool, point)
        return _first_order(
            BackwardProblem(moved, contract, settings, order), grid, moved, contract
        )

    point, steps = pool.intensity.ravel(), intensity_steps(pool, contract.maturity)
    return forward_hessian(lambda move: jax.jacrev(columns)(point + move), steps, pool, contract)
