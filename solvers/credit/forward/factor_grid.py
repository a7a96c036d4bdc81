"""The factor on Gauss-Hermite nodes that follow its mean and covariance.

The factor is Gaussian, so its transitions are exact on polynomials, and need no boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import Hermite, einsum, evaluate_by_scan, matmul, vandermonde
from jaxtensor.runtime import cached_per_precision, compiled, known, xp

from ...checks import Valid, require
from ...models.factor import Factor
from ...models.pool import CreditPool
from ..time_grid import TimeGrid

_TIME_NODES = 6  # Gauss-Legendre, in each half step
_LARGEST = 1e12  # a multiplier that ends every name at once

_Pair = tuple[Array, Array]


class FactorGrid(NamedTuple):
    """What each step needs: the transitions to its middle and its end, and values at the nodes."""

    start: Float[Array, " nodes"]
    transitions: Float[Array, "steps 2 nodes nodes"] | None
    multipliers: Float[Array, "steps nodes"]
    middle_rates: Float[Array, "steps nodes"] | None  # where discounting is part of the solve
    rates: Float[Array, "#times #nodes"]
    end_multipliers: Float[Array, "times nodes"]


class _Quadrature(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    hermite: np.ndarray  # the orthonormal polynomials, a row each, at the nodes
    lagrange: np.ndarray  # each node's polynomial, in those


def factor_grid(pool: CreditPool, grid: TimeGrid, nodes: int, size: int) -> FactorGrid:
    """With `nodes` for each variable, padded to `size`."""
    middles = grid.starts + grid.lengths / 2
    if pool.factor is None:
        start, transitions, times = xp.ones(1), None, 2 * len(middles) + 1
        y, multipliers = xp.zeros((times, 1, 0)), xp.ones((times, 1))
    else:
        start, transitions, y, multipliers = _paths(pool.factor, grid, _rule(nodes, size))
        check_multipliers(multipliers)
    middle_rates, rates = (
        None,
        xp.reshape(xp.asarray(pool.rate), (1, 1)) if not callable(pool.rate) else None,
    )
    if rates is None:
        rate_at: Callable[..., Array] = jax.vmap(jax.vmap(pool.rate_at, (None, 0)))
        middle_rates, rates = rate_at(middles, y[1::2]), rate_at(grid.times, y[::2])
    return FactorGrid(start, transitions, multipliers[1::2], middle_rates, rates, multipliers[::2])


def check_multipliers(multipliers: Array) -> Valid:
    least = xp.min(known(multipliers))
    return require("the factor's multiplier", least, "zero or positive", lambda x: x >= 0)


@cached_per_precision(32)
def _rule(nodes: int, size: int) -> _Quadrature:
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    points, weights = (np.pad(x, (0, size - nodes)) for x in (points, weights / weights.sum()))
    hermite = vandermonde(Hermite(size - 1), points) * (np.arange(size) < nodes)[:, None]
    return _Quadrature(points, weights, hermite, hermite * weights)


def _paths(factor: Factor, grid: TimeGrid, rule: _Quadrature) -> tuple[Array, ...]:
    """The weights and the transitions; and at each half step, the nodes and their multipliers."""
    count = factor.variables
    z = np.stack(np.meshgrid(*[rule.points] * count, indexing="ij"), -1).reshape(-1, count)
    weights = np.kron(rule.weights, rule.weights) if count == 2 else rule.weights
    means, roots, kept, added = map(xp.asarray, _moments(factor, grid.unweighted))
    if count == 1:  # Mehler's formula
        powers = kept ** np.arange(len(z))
        transitions = xp.matmul(rule.hermite.T * powers, rule.lagrange)
    else:
        transitions = xp.asarray(_pair_transitions(kept, added, z, weights, rule))
    y = means[:, None] + xp.einsum("qb,tab->tqa", z, roots)
    y = xp.concatenate([xp.broadcast_to(factor.start, (1, *z.shape)), y])
    multipliers = xp.asarray(_multipliers(factor, y))
    return xp.asarray(weights), transitions.reshape(-1, 2, len(z), len(z)), y, multipliers


@compiled
def _moments(factor: Factor, grid: TimeGrid) -> tuple[Array, ...]:
    """After each half step: the mean, a root of the covariance, and the matrices that give the
    standardised factor from the one before and from fresh noise."""
    count = factor.variables
    reversion = jnp.broadcast_to(factor.reversion, count)
    times, time_weights = np.polynomial.legendre.leggauss(_TIME_NODES)

    def half(state: _Pair, span: _Pair) -> tuple[_Pair, tuple[Array, ...]]:
        (mean, root), (begin, length) = state, span
        ahead, shares = length * (1 + times) / 2, length * time_weights / 2
        decays = jnp.exp(-reversion * (length - ahead)[:, None])
        drifts, covariances = (
            jax.vmap(each)(begin + ahead) for each in (factor.drift_at, factor.covariance_at)
        )
        noise = einsum("g,ga,gab,gb->ab", shares, decays, covariances, decays)
        decay = jnp.exp(-reversion * length)
        mean, kept = decay * mean + matmul(shares, decays * drifts), decay[:, None] * root
        root, inverse = _cholesky(matmul(kept, kept.T) + noise)
        shares_of = (matmul(inverse, each) for each in (kept, _cholesky(noise)[0]))
        return (mean, root), (mean, root, *shares_of)

    begins = jnp.stack([grid.starts, grid.starts + grid.lengths / 2], 1).ravel()
    start = (factor.origin, jnp.zeros((count, count)))
    return lax.scan(half, start, (begins, jnp.repeat(grid.lengths / 2, 2)))[1]


@compiled
def _pair_transitions(
    kept: Array, added: Array, z: Array, weights: Array, rule: _Quadrature
) -> Array:
    @jax.checkpoint
    def transition(matrices: _Pair) -> Array:
        old, new = (matmul(each, z.T) for each in matrices)
        table = evaluate_by_scan(Hermite(len(rule.points) - 1), old[:, :, None] + new[:, None])
        first, second = einsum("n...,na->...a", table, rule.lagrange)
        return einsum("qga,qgb->qab", first, second * weights[:, None]).reshape(len(z), len(z))

    return lax.map(transition, (kept, added))


@compiled
def _multipliers(factor: Factor, y: Array) -> Array:
    return jnp.minimum(jax.vmap(jax.vmap(factor.multiplier))(y), _LARGEST)


def _cholesky(matrix: Array) -> _Pair:
    """The lower root of a matrix of size one or two, and its inverse."""
    if len(matrix) == 1:
        return jnp.sqrt(matrix), lax.rsqrt(matrix)
    a = jnp.sqrt(matrix[0, 0])
    b = matrix[1, 0] / a
    c = jnp.sqrt(matrix[1, 1] - b**2)
    return jnp.array([[a, 0], [b, c]]), jnp.array([[1 / a, 0], [-b / a / c, 1 / c]])
