"""Functions of the pool's loss on a basis, by carrying the partial loss along the train."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import bucket, graded
from jaxtensor.runtime import compiled, is_concrete, xp

from .basis import Basis

_DIGITS = 13  # partial losses that agree so far are one


class Lattice(NamedTuple):
    """With k defaults the loss is k * `usual`, plus the sum of those names' `deviations`.

    Unless it is `exact`, a sum between two `points` is shared between them, which keeps its mean.
    """

    usual: Float[Array, ""]
    deviations: Float[Array, " names"]
    points: Float[Array, " points"]
    exact: bool


def lattice_of(jumps: Array | np.ndarray, most: int) -> Lattice:
    """All the sums, if they are known and at most `most`."""
    usual = xp.sort(jumps)[len(jumps) // 2]
    deviations = jumps - usual
    if is_concrete(jumps):
        sums = np.zeros(1)
        for deviation in np.asarray(deviations):
            sums = np.sort(np.append(sums, sums + deviation))
            if len(sums := sums[np.diff(sums, prepend=-np.inf) > 10.0**-_DIGITS]) > most:
                break
        else:
            spare = sums[-1] + 1 + np.arange(bucket(len(sums)) - len(sums))
            return Lattice(usual, deviations, xp.append(sums, spare), True)
    # Few defaults are likely, so the points are densest around zero.
    scale = xp.sqrt(xp.mean(deviations**2)) + 10.0**-_DIGITS
    reach = xp.arcsinh(1 + xp.abs(deviations).sum() / scale)
    places = (np.arange(most) - most // 2) / (most // 2 - 1)
    return Lattice(usual, deviations, scale * xp.sinh(reach * places), False)


def project_function(
    basis: Basis, lattice: Lattice, function: Callable[[Array], Array]
) -> Float[Array, "counts rank *values"]:
    """`function` maps an array of losses to values on further axes."""
    moments = _distribution(basis, lattice.deviations, lattice.points)
    losses = xp.arange(len(moments))[:, None] * lattice.usual + lattice.points
    values = function(losses)
    flat = xp.matmul(xp.asarray(moments), values.reshape(*losses.shape, -1))
    return flat.reshape(*moments.shape[:2], *values.shape[2:])


@compiled
def _distribution(basis: Basis, deviations: Array, points: Array) -> Array:
    """The mean of each function of the basis over the states at each point, given the count."""

    def moved(moments: Array, deviation: Array) -> Array:
        place = jnp.interp(points + deviation, points, jnp.arange(len(points), dtype=float))
        lower, share = jnp.floor(place).astype(int), place % 1
        shared = jnp.zeros_like(moments).at[..., lower].add(moments * (1 - share))
        return shared.at[..., jnp.ceil(place).astype(int)].add(moments * share)

    start = (jnp.arange(len(points)) == jnp.argmin(jnp.abs(points))).astype(float)
    return graded.expectations(*basis, start, moved, deviations)
