"""Vanna and volga: differences of vega on the same paths, asset by asset."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtensor.extend import Progress
from jaxtensor.runtime import known

from ..differences import map_solves
from ..estimates import Estimate
from ..models.curves import Curve
from .bumps import SHARE, volatilities, volatility_field, with_problem, with_volatility
from .gamma import central_bumps
from .moments import Report
from .pathwise import gradient_sample, wanting
from .problem import Market
from .valuation import PolicyValuation

_LEAST_VOLATILITY = 1e-3


def vanna_and_volga(
    valuation: PolicyValuation, market: Market | None, progress: Progress
) -> tuple[Estimate, Estimate]:
    """On one grid of dates. `market` is the user's."""
    problem, market = known((valuation.problem._replace(elapsed=None), market))
    valuation = valuation._replace(problem=problem, coarse=None)
    spot, levels, shares = (
        problem.market.spot,
        volatilities(problem, market),
        central_bumps(valuation),
    )
    steps = SHARE * jnp.maximum(levels, _LEAST_VOLATILITY)

    def vanna(unit: Array) -> Estimate:
        shifts = jnp.outer(jnp.array([1, -1, 0]), unit * shares)
        own = unit if levels.shape == unit.shape else jnp.ones_like(levels)
        step, relative = jnp.sum(shifts[0] * spot), 0.1  # a bump is a tenth of a deviation at most
        return _difference(
            [valuation] * 3, shifts, own / step, relative, partial(progress, "vanna")
        )

    def volga(unit: Array) -> Estimate:
        moves = [with_volatility(problem, market, sign * unit * steps) for sign in (1, -1, 0)]
        moved = [with_problem(valuation, each) for each in moves]
        shifts = jnp.zeros((3, len(spot)))
        return _difference(moved, shifts, unit / steps, SHARE, partial(progress, "volga"))

    units = jnp.eye(levels.size).reshape(-1, *levels.shape)
    found = map_solves(vanna, jnp.eye(len(spot)), valuation), map_solves(volga, units, valuation)
    return found[0], jax.tree.map(lambda x: x.reshape(levels.shape), found[1])


def _difference(
    valuations: list[PolicyValuation],
    shifts: Array,
    weights: Array,
    relative: float,
    report: Report,
) -> Estimate:
    """From the valuations above, below and between. `weights` pick a vega and divide by the step.

    Each derivative is about the one before over a scale, of which the step is the share `relative`.
    So the second difference shows the first one's truncation error.
    """
    moved = jax.tree.map(
        lambda *x: jnp.stack(x), *((x.problem, x.paths, x.policy) for x in valuations)
    )
    middle = valuations[-1]
    moments = middle.draw(_vega_sample, 3, report, moved, shifts, weights)
    (first, second), (stderr, _) = moments.mean[0], moments.stderr()[0]
    # As for a first derivative, a poor policy biases what early exercise adds.
    bias = jnp.sqrt(middle.diagnostics.policy_loss) * (first - moments.mean[1, 0])
    return Estimate(first, jnp.sqrt(stderr**2 + bias**2 + (relative * second / math.sqrt(3)) ** 2))


def _vega_sample(
    valuation: PolicyValuation, moved: object, shifts: Array, weights: Array, chunk: Array
) -> Array:
    """The first and the second difference, for the policy's value and for the European price."""
    name = volatility_field(valuation.problem) or ""
    flags = tuple(jax.tree.leaves(wanting(valuation.problem, {name})))

    def vega(item: tuple[Any, Array]) -> Array:
        (problem, paths, policy), shift = item
        own = valuation._replace(problem=problem, paths=paths, policy=policy)
        found = getattr(gradient_sample(own, flags, shift, chunk).market, name)
        found = found.values[0].sum(axis=1) if isinstance(found, Curve) else found[0]
        found = found * (2 * volatilities(problem) if name == "v0" else 1)
        return jnp.sum((found * weights).reshape(2, -1), axis=1)

    above, below, between = lax.map(vega, (moved, shifts))
    return jnp.stack([(above - below) / 2, above + below - 2 * between], axis=1)[None]
