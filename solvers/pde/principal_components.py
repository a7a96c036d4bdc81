"""Independent factors for Black-Scholes assets, in order of their effect on a payoff.

They are the principal components of the payoff's gradient: its active subspace (Constantine 2015).
So the first crosses the strike, and the others matter less and less.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, lapack, matmul, reciprocal
from jaxtensor.runtime import cached_per_precision, known, xp

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.payoffs import AbstractPayoff, AbstractSingle, AbstractWeighted
from ..models.black_scholes import BlackScholes
from ..models.dynamics import safe_sqrt
from .branches import margins
from .generator import Market, correlation_matrix
from .heat import RULE
from .kinks import Payoff
from .preintegration import LineIntegrals, line_integrals
from .problem import PDEProblem
from .subdivision import Piecewise

_TILT = 0.45
_EDGE_SAMPLES = 16

Roots = tuple[Array, Array]  # a root of the correlation, with factors as columns, and its inverse


class FactorModel(NamedTuple):
    """Terminal log prices are `log_forwards` + `loadings` z - half their variance, for normal z."""

    log_forwards: Float[Array, " assets"]
    loadings: Float[Array, "assets factors"]
    root: Float[Array, "assets factors"]

    def moments(self, payoff: Payoff, points: np.ndarray, kept: np.ndarray | None = None) -> Array:
        return self.integrals(payoff, points, kept).moments

    def integrals(
        self, payoff: Payoff, points: np.ndarray, kept: np.ndarray | None = None
    ) -> LineIntegrals:
        """The payoff's, along the first factor, where the others are at `points`.

        A factor that is not `kept` has no variance, so that the forwards stay right without it.
        """
        axes, forwards = xp.asarray(self.loadings), xp.asarray(self.log_forwards)
        halves, shares = axes**2 / 2, np.ones((1, points.shape[1])) if kept is None else kept * 1.0
        moves = xp.matmul(points, axes[:, 1:].T) - xp.matmul(shares, halves[:, 1:].T)
        return line_integrals(payoff, forwards - halves[:, 0] + moves, axes[:, 0], RULE)


def in_factors(
    problem: PDEProblem[BlackScholes], rotation: np.ndarray | None = None
) -> tuple[Roots, FactorModel]:
    """A `rotation` of the correlation's symmetric root gives the factors of an earlier market."""
    market, payoff, maturity = problem[:3]
    bare = payoff.function if isinstance(payoff, Piecewise) else payoff
    if rotation is None:
        roots = principal_components(*known((market, bare, maturity)))
    else:
        roots = _rotated(known(market), rotation)
    return roots, factor_model(market, maturity, roots)


def rotation_of(roots: Roots) -> np.ndarray:
    left, _, right = np.linalg.svd(np.asarray(roots[0]))
    return left @ right


@jax.jit
def _rotated(market: BlackScholes, rotation: Array) -> Roots:
    values, vectors = lapack.eigh(correlation_matrix(market))
    roots, turned = _noisy_roots(values), matmul(vectors.T, rotation)
    return matmul(vectors * roots, turned), matmul(turned.T, (vectors / roots).T)


@eqx.filter_jit
def principal_components(
    market: BlackScholes,
    payoff: AbstractPayoff | FunctionPayoff,
    maturity: Array,
    tilts: bool | None = None,
) -> Roots:
    """The first factor `tilts` towards all others, or none; by default, towards those that matter
    to a payoff whose kinks may meet."""
    values, vectors = lapack.eigh(correlation_matrix(market))
    roots = _noisy_roots(values)
    deviations = market.volatility * jnp.sqrt(maturity)
    axes, normals = deviations[:, None] * vectors * roots, _normals(market.assets)
    logs = _log_forwards(market, maturity) - deviations**2 / 2 + matmul(normals, axes.T)

    def underlying(logs: Array) -> Array:
        if isinstance(payoff, AbstractPayoff):
            return payoff.underlying(payoff.levels(jnp.exp(logs)))
        return payoff(jnp.exp(logs))

    levels, gradients = jax.vmap(jax.value_and_grad(underlying))(logs)
    gradients = matmul(_unit(gradients), axes)
    # A digital has no gradient, but it has a trend; and ties go to the larger variance.
    trend = matmul(levels - levels.mean(), normals)[None]
    sources = [(1, gradients), (1e-4, trend), (1e-6, axes)]
    if not isinstance(payoff, AbstractPayoff):
        # No sample may fall within a narrow feature, but the lines must cross its edges.
        jacobian = jax.jacfwd(lambda logs: margins(payoff, jnp.exp(logs)))
        edges = matmul(jax.vmap(jacobian)(logs[:_EDGE_SAMPLES]).reshape(-1, market.assets), axes)
        sources.append((0.1, _unit(jnp.where(jnp.isfinite(edges), edges, 0))))
    gram = sum(
        share * einsum("ma,mb->ab", rows, rows) / (jnp.sum(rows**2) + 1e-30)
        for share, rows in sources
    )
    sizes, rotation = (each[..., ::-1] for each in lapack.eigh(gram))
    if tilts:
        rotation = _tilt(rotation, jnp.ones(market.assets, bool))
    elif tilts is None and not isinstance(payoff, AbstractWeighted | AbstractSingle):
        rotation = _tilt(rotation, sizes > 1e-4 * sizes[0])
    return matmul(vectors * roots, rotation), matmul(rotation.T, (vectors / roots).T)


@jax.jit
def factor_model(market: BlackScholes, maturity: Array, roots: Roots) -> FactorModel:
    """A differentiable function of the market, near the one that gave the `roots`."""
    matrix, (root, inverse) = correlation_matrix(market), roots
    step = matmul(matrix - lax.stop_gradient(matrix), inverse.T)
    # Three terms of the series for root sqrt(1 + change).
    change = matmul(inverse, step)
    root = root + step / 2 - matmul(step, change / 8 - matmul(change, change) / 16)
    deviations = market.volatility * safe_sqrt(maturity)
    return FactorModel(_log_forwards(market, maturity), deviations[:, None] * root, root)


@jax.jit
def least_eigenvalue(market: Market) -> Array:
    return lapack.eigh(correlation_matrix(market))[0][0]


@jax.jit
def added_noise(market: BlackScholes, maturity: Array) -> Array:
    """The most that `principal_components` adds to the deviation of a log price."""
    least = least_eigenvalue(market)
    added = _noisy_roots(least) - jnp.sqrt(jnp.maximum(least, 0))
    return added * market.volatility.max() * jnp.sqrt(maturity)


def _noisy_roots(eigenvalues: Array) -> Array:
    """A trace of noise in every direction gives a singular correlation its derivative."""
    return jnp.sqrt(jnp.maximum(eigenvalues, 1e-12 if eigenvalues.dtype == np.float64 else 2e-5))


def _log_forwards(market: BlackScholes, maturity: Array) -> Array:
    return jnp.log(market.spot) + (market.rate - market.dividend) * maturity


@cached_per_precision(4)
def _normals(assets: int) -> np.ndarray:
    """A fixed sample whose first three moments are exact."""
    count = max(1024, 2 * assets)
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(count, assets)))[0] * count**0.5
    return np.vstack([half, -half])


def _unit(rows: Array) -> Array:
    lengths = jnp.linalg.norm(rows, axis=-1, keepdims=True)
    return rows * reciprocal(lengths, lengths > 0)


def _tilt(rotation: Array, matters: Array) -> Array:
    """The first factor moves all assets alike, so it would run along the kinks between them."""
    count = len(rotation)
    lean = jnp.where(matters, np.cos(2.4 * np.arange(count)), 0).at[0].set(0)
    first = np.eye(count)[0]
    reflector = _unit(_unit(first + _TILT * _unit(lean)) - first)
    return rotation - 2 * jnp.outer(matmul(rotation, reflector), reflector)
