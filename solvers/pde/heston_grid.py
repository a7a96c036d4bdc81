"""The finite-difference grid for Heston's PDE, and the operators on it.

The unknown is the undiscounted price per unit of strike, as a function of the variance v and of
y = forward / strike. So the asset's part of the operator is v y^2 / 2 times a second derivative,
with no drift. The grid scales with the problem, and keeps the strike midway between two nodes.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import matmul

from ..models.heston import Heston, mean_decay, mean_variance

_CLUSTER = 3.0  # nodes are cosh(this) times as dense at the strike as at the ends
_DEVIATIONS = 6.0
_MOST_TAIL = 2.0  # in log y; further out, even a fat tail is worth too little to need nodes


class HestonGrid(NamedTuple):
    """Values have shape (variances, spots), and the matrices act on their own axis."""

    excess: Float[Array, " spots"]  # y - 1
    variances: Float[Array, " variances"]
    first_derivative: Float[Array, "3 spots"]  # the stencil of y d/dy
    diffusion: Float[Array, "3 spots"]  # the stencil of y^2 / 2 d2/dy2
    along_variance: Float[Array, "variances variances"]
    mixed: Float[Array, "variances variances"]  # rho sigma v d/dv
    to_modes: Float[Array, "spots spots"]
    from_modes: Float[Array, "spots spots"]
    eigenvalues: Float[Array, " spots"]  # of `diffusion`

    def generator(self, values: Array) -> Array:
        """The whole operator, applied to values."""
        along_spot = self.variances[:, None] * _stencil(self.diffusion, values)
        mixed = _stencil(self.first_derivative, matmul(self.mixed, values))
        return along_spot + mixed + matmul(self.along_variance, values)


def heston_grid(
    market: Heston, maturity: Array, spots: int, variances: int, zoom: float = 1.0
) -> HestonGrid:
    """With a `zoom`, the grid also resolves a distribution that is so many times narrower."""
    cluster = _CLUSTER + math.log(zoom)
    spots = 2 * round(spots / 2 * cluster / _CLUSTER)
    dtype = jnp.result_type(maturity, market.v0)
    floor = jnp.finfo(dtype).eps  # keeps a grid where nothing is random
    reversion = market.kappa * maturity
    final = market.theta + (market.v0 - market.theta) * jnp.exp(-reversion)
    usual = market.v0 + final + floor
    # The volatility at maturity scatters by about this much.
    dispersion = market.sigma * jnp.sqrt(maturity * mean_decay(reversion)) / 2
    highest = (1.2 * jnp.sqrt(usual) + 5 * dispersion) ** 2
    stretch = jnp.arcsinh(6 * highest / usual)
    v = usual / 6 * jnp.sinh(stretch * np.linspace(0, 1, variances, dtype=dtype))
    body = _DEVIATIONS * jnp.sqrt((mean_variance(market, maturity) + floor) * maturity)
    tails = _MOST_TAIL * jnp.tanh(_DEVIATIONS * dispersion * jnp.sqrt(maturity) / _MOST_TAIL)
    drift = (market.rate - market.dividend) * maturity
    width = jnp.sqrt((body + tails) ** 2 + 4 * drift**2)

    unit, eigenvalues, to_modes, from_modes = (x.astype(dtype) for x in _unit_modes(spots, cluster))
    excess, root = jnp.expm1(width * unit), jnp.exp(width * unit / 2)
    first, second = _differences(excess)
    inner = np.pad(np.ones(spots - 2, dtype), 1)
    return HestonGrid(
        excess,
        v,
        first * root**2,
        second * root**4 / 2,
        *_variance_operators(market, v),
        to_modes / root[:, None],
        from_modes * root,
        # In log y, and for the unknown over sqrt(y), the operator is (d2/dx2 - 1/4) / 2.
        inner * (eigenvalues / width**2 - 0.25) / 2,
    )


@functools.lru_cache(maxsize=32)
def _unit_modes(count: int, cluster: float) -> tuple[np.ndarray, ...]:
    """Nodes in [-1, 1], and the eigenvalues and eigenvectors of the second difference on them."""
    nodes = np.sinh(cluster * ((2 * np.arange(count) + 1) / count - 1)) / np.sinh(cluster)
    inverse, root = 1 / np.diff(nodes), np.sqrt((nodes[2:] - nodes[:-2]) / 2)
    beside = np.diag(inverse[1:-1], 1)
    stiffness = beside + beside.T - np.diag(inverse[:-1] + inverse[1:])
    values, vectors = np.linalg.eigh(stiffness / root / root[:, None])
    to_modes, from_modes = np.eye(count), np.eye(count)
    to_modes[1:-1, 1:-1], from_modes[1:-1, 1:-1] = root[:, None] * vectors, vectors.T / root
    return nodes, np.pad(values, 1), to_modes, from_modes


def _differences(nodes: Array) -> tuple[Array, Array]:
    """Central stencils of the first and second derivative, which are zero at the ends."""
    below, above = jnp.diff(nodes)[:-1], jnp.diff(nodes)[1:]
    lower, upper = 1 / (below * (below + above)), 1 / (above * (below + above))
    first = jnp.stack([-above * lower, above * lower - below * upper, below * upper])
    second = 2 * jnp.stack([lower, -lower - upper, upper])
    return jnp.pad(first, [(0, 0), (1, 1)]), jnp.pad(second, [(0, 0), (1, 1)])


def _stencil(weights: Array, values: Array) -> Array:
    wide = jnp.pad(values, [(0, 0), (1, 1)])
    return weights[0] * (wide[:, :-2] - values) + weights[2] * (wide[:, 2:] - values)


def _variance_operators(market: Heston, v: Array) -> tuple[Array, Array]:
    def banded(stencil: Array) -> Array:
        bands = np.stack([np.eye(len(v), k=k, dtype=v.dtype) for k in (-1, 0, 1)])
        return jnp.sum(stencil[..., None] * bands, axis=0)

    first, second = map(banded, _differences(v))
    drift = market.kappa * (market.theta - v)
    along = drift[:, None] * first + market.sigma**2 / 2 * v[:, None] * second
    # At both ends only the drift is left, and it is differenced upwind.
    at_zero = drift[0] * (first[1] - v[1] * second[1])
    backward = jnp.zeros_like(v).at[-2:].set(np.array([-1, 1], v.dtype)) / (v[-1] - v[-2])
    along = along.at[0].set(at_zero).at[-1].set(jnp.minimum(drift[-1], 0) * backward)
    return along, market.rho * market.sigma * v[:, None] * first


def interpolate(nodes: Array, values: Array, point: Array) -> Array:
    """The cubic through the four nearest nodes, along the first axis of the values."""
    places, weights = cubic_weights(nodes, point)
    return matmul(weights, values[places])


def cubic_weights(nodes: Array, point: Array) -> tuple[Array, Array]:
    """The places of the four nearest nodes, and their weights."""
    places = jnp.clip(jnp.sum(nodes <= point) - 2, 0, len(nodes) - 4) + np.arange(4)
    near, own = nodes[places], np.eye(4, dtype=bool)
    ratios = jnp.where(own, 1, (point - near) / jnp.where(own, 1, near[:, None] - near))
    return places, ratios[:, 0] * ratios[:, 1] * ratios[:, 2] * ratios[:, 3]
