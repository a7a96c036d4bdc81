"""Functions with kinks, as values on a uniform axis that integrate to a high order.

The next diffusion integrates them against a smooth kernel. Plain sampling would leave an error of
second order that depends on where in its cell each kink lies, and differences between grids would
be mostly that noise. These values are instead the means against piecewise Lagrange interpolants.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxtensor.extend import reciprocal

_STENCIL = 3  # nodes to either side of a root


def roots(values: Array) -> tuple[Array, Array]:
    """For each cell of the last axis, whether the sign changes in it, and at what share of it."""
    left, right = values[..., :-1], values[..., 1:]
    crosses = (left > 0) != (right > 0)
    inverse = reciprocal(right - left, crosses)
    linear = -left * inverse
    # One Newton step on the parabola, which stays in the cell.
    slopes = jnp.asarray(jnp.gradient(values, axis=-1))
    curvature = jnp.clip(jnp.diff(slopes) * inverse / 2, -0.5, 0.5)
    return crosses, linear + linear * (1 - linear) * curvature / (1 + (2 * linear - 1) * curvature)


def positive_part(values: Array) -> Array:
    """Along the last axis. Nodes near a root get the weights of a quadrature that ends there."""
    crosses, share = roots(values)
    is_positive, size = values > 0, values.shape[-1]
    rising = jnp.where(is_positive[..., 1:], 1, -1) * crosses
    padding = [(0, 0)] * (values.ndim - 1) + [(_STENCIL, _STENCIL)]
    rising, share = (jnp.pad(x, padding) for x in (rising, share))
    weights = is_positive.astype(values.dtype)
    for k, coefficients in enumerate(_end_weights()[::-1]):
        gain = jnp.polyval(np.array(coefficients, values.dtype), share[..., k : k + size])
        weights += rising[..., k : k + size] * gain
    return values * weights


def oversampled(sample: Callable[[Array, Array], Array], values: Array, count: int) -> Array:
    """From `count` samples in each cell, which `sample` gives from their share of the way through
    and from the interpolant of `values` there."""
    shares = (np.arange(count) + 0.5) / count
    weights = np.array([cardinal(shares) for cardinal in _cardinals()]).T

    def convolved(rows: Array, kernel: Array, start: int) -> Array:
        padded = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(_STENCIL, _STENCIL)], "edge")
        windows = (padded[..., k : k + rows.shape[-1]] for k in range(start, start + len(kernel)))
        return jax.tree.reduce(jnp.add, list(map(jnp.multiply, kernel, windows)))

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        share, kernel = row
        found = sample(share, convolved(values, kernel, 1))
        return total + convolved(found, kernel[::-1], 0) / count, None

    return lax.scan(jax.checkpoint(add, prevent_cse=False), 0 * values, (shares, weights))[0]


@functools.cache
def _cardinals() -> list[Polynomial]:
    """Lagrange's on the cell [0, 1], for the nodes from 1 - `_STENCIL` on."""
    powers = np.vander(np.arange(1 - _STENCIL, _STENCIL + 1), increasing=True)
    return list(map(Polynomial, np.linalg.inv(powers).T))


@functools.cache
def _end_weights() -> tuple[tuple[float, ...], ...]:
    """What the weight of each of those nodes gains if an integral starts within the cell, as a
    polynomial in that place."""
    integrals = [cardinal.integ() for cardinal in _cardinals()]
    wholes = np.cumsum([x(1) for x in integrals])  # over this cell and all those after it
    gains = (wholes[k] - (k >= _STENCIL) - x for k, x in enumerate(integrals))
    return tuple(tuple(x.coef[::-1].tolist()) for x in gains)
