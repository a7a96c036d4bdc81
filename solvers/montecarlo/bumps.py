"""A valuation with its numbers bumped, on the same random numbers, for second derivatives.

A policy is a function of the state, so it holds at other spots. Any other number moves the exercise
boundary, and with it the first derivatives, so there the policy is fitted again.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.runtime import error_if

from ..models.curves import Curve
from ..models.quanto import field_name, fields_of
from ..models.tabulated import Tables
from .gamma import central_bumps
from .paths import with_dtype
from .problem import Market, PricingProblem
from .valuation import PolicyValuation

SHARE = 0.08  # of a model's parameter; a smaller bump would magnify the noise of the two fits
_LEAST = 0.004
_LEAST_ROOT = 0.03


def with_problem(valuation: PolicyValuation, problem: PricingProblem) -> PolicyValuation:
    """On both grids, with the policy of that problem."""
    assert valuation.refit is not None
    plan = dataclasses.replace(valuation.plan, rank=valuation.plan.rank or valuation.paths.assets)
    paths, policy = valuation.refit(problem._replace(elapsed=None), plan)
    coarse = valuation.coarse and with_problem(valuation.coarse, problem)
    return valuation._replace(
        problem=problem, plan=plan, paths=valuation.alike(paths), policy=policy, coarse=coarse
    )


def bump_sizes(valuation: PolicyValuation, wanted: PricingProblem, sign: int) -> PricingProblem:
    """Upwards or downwards, for each number of the problem that is `wanted`."""
    if (tables := _tables(wanted)) and tables.variance:
        raise NotImplementedError(
            "A derivative in a surface's quotes must be the first that is taken. Differentiate "
            "that in the spots, or use greeks(..., vanna_volga=True)."
        )
    problem, shares = valuation.problem, central_bumps(valuation)

    def of_parameter(path: tuple[jax.tree_util.GetAttrKey, ...], x: Array) -> Array:
        """Near the end of its range, a parameter moves mostly the other way."""
        size = jnp.maximum(SHARE * jnp.abs(x), _LEAST)
        if field_name(path) in ("rho", "fx_correlation"):
            return jnp.minimum(size, (1 - sign * x) / 2)
        is_free = sign > 0 or field_name(path) in ("rate", "foreign_rate", "dividend")
        return size if is_free else jnp.where(x >= 0, jnp.minimum(size, x / 2), size)

    def of_term(x: Array) -> Array:
        """A strike or a barrier acts like a spot."""
        return jnp.where(x == 0, _LEAST, shares.mean() * jnp.abs(x))

    correlation, least = problem.market.correlation, jnp.min(valuation.paths.root.roots)
    room = least**2 / 2 / (1 if correlation.ndim else max(valuation.paths.assets - 1, 1))
    message = "A correlation that is singular, or nearly so, has one derivative only."
    room = error_if(room, (least < _LEAST_ROOT) & wanted.market.correlation, message)
    free = eqx.filter(problem, eqx.is_inexact_array)
    market = eqx.tree_at(
        lambda m: [m.spot, m.correlation],
        jax.tree.map_with_path(of_parameter, free.market),
        [problem.market.spot * shares, jnp.full_like(correlation, jnp.minimum(0.05, room))],
    )
    sizes = PricingProblem(market, jax.tree.map(of_term, free.payoff), SHARE * problem.maturity)
    sizes = jax.tree.map(lambda on, x: x if on else None, wanted, sizes)
    return with_dtype(sizes, jnp.result_type(float))


def directions(free: PricingProblem) -> Float[np.ndarray, "directions numbers"]:
    """Each number alone, but both entries of a pair in a correlation matrix together."""
    leaves, structure = jax.tree.flatten(free)
    ends = np.cumsum([leaf.size for leaf in leaves])
    places = [np.arange(e - x.size, e).reshape(x.shape) for x, e in zip(leaves, ends, strict=True)]
    matrix = jax.tree.unflatten(structure, places).market.correlation
    rows = np.eye(ends[-1])
    if matrix is None or matrix.ndim == 0:
        return rows
    rows[matrix] += rows[matrix.T]
    return np.delete(rows, matrix[np.tril_indices(len(matrix))], axis=0)


def volatility_field(problem: PricingProblem) -> str | None:
    """The name of the field that vega is taken in."""
    return next((x for x in ("volatility", "v0") if hasattr(problem.market, x)), None)


def _tables(problem: PricingProblem) -> Tables | None:
    """Those of a local volatility."""
    found = fields_of(problem.market).get("tables")
    return found if isinstance(found, Tables) else None


def volatilities(problem: PricingProblem, market: Market | None = None) -> Array:
    """Shaped like vega. For a curve or a surface of the user's `market`, the lowest point."""
    if _tables(problem):
        return jnp.stack([x.volatility.min() for x in fields_of(market)["surfaces"]])
    name = volatility_field(problem)
    field = getattr(problem.market, name or "")
    return (
        field.values.min(axis=0)
        if isinstance(field, Curve)
        else field ** (0.5 if name == "v0" else 1)
    )


def with_volatility(problem: PricingProblem, market: Any, change: Array) -> PricingProblem:
    """Surfaces are fitted again, since their tables follow a change to first order only."""
    if _tables(problem):
        moved = getattr(market, "market", market).shifted(change)
        return eqx.tree_at(lambda p: p.market.tables, problem, moved.tabulated().tables)
    name = volatility_field(problem) or ""
    field = getattr(problem.market, name)
    moved = (field**0.5 + change) ** 2 if name == "v0" else jax.tree.map(change.__add__, field)
    return eqx.tree_at(lambda p: getattr(p.market, name), problem, moved)
