"""Where exercise begins on each date."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtensor.runtime import error_if, in_numpy, refusing_derivatives, xp

from ...models.parameters import Numbers
from ..blocks import SAFETY, blocks_within
from .combination import block_weights
from .induction import LogPrices
from .scheme import Scheme
from .value import ExerciseValue

_STEPS = 128  # an American's, of which every fourth is given
_LEADING = 2


class ExerciseBoundary(NamedTuple):
    """For each date before the maturity, the `prices` at which exercise and continuation are worth
    the same, and their estimated `error`. Both are NaN on a date where none `is_found`."""

    times: Float[Array, " dates"]
    prices: Float[Array, "dates assets"]
    error: Float[Array, "dates assets"]
    is_found: Bool[Array, " dates"]


@final
class BoundaryFinder(eqx.Module):
    """Call it for an `ExerciseBoundary`, which takes one more solve.

    On each date it searches the line along the first factor through the median prices, as seen
    from today's spots or from other `spots`, and gives the nearest crossing.
    """

    _value: ExerciseValue
    _maturity: Float[Array, ""]

    def __call__(self, spots: Numbers | None = None) -> ExerciseBoundary:
        process, scheme = self._value.process, _for_boundary(self._value.scheme)
        if spots is not None:
            given = jnp.atleast_1d(jnp.asarray(spots, float))
            if given.shape != process.logs.shape:
                raise ValueError(f"spots must have shape {process.logs.shape}, got {given.shape}.")
            given = error_if(given, ~(jnp.isfinite(given) & (given > 0)), "spots must be positive.")
            given = refusing_derivatives("An exercise boundary has no derivative.", given)
            process = process._replace(logs=jnp.log(given))
        times = xp.array(scheme.dates)
        value = dataclasses.replace(self._value, process=process, times=times, scheme=scheme)
        places = [value.on_grid(own, True) for own in scheme.grids[:2]]
        found = _boundary(places, process, self._maturity, scheme)
        return ExerciseBoundary(*map(jnp.asarray, found))


def _for_boundary(scheme: Scheme) -> Scheme:
    """A value on one line needs finer grids than the mean over all does."""
    finer = scheme
    if scheme.orders and len(scheme.dates) < _STEPS and scheme.axes < 3:
        finer = scheme.with_steps(_STEPS)._replace(rung=scheme.rung + 2)
    if scheme.blocks and not scheme.dropped:
        more = blocks_within(4, scheme.assets - 1, _LEADING)
        finer = finer._replace(blocks=tuple(dict.fromkeys((*scheme.blocks, *more))))
    return finer if finer.fits else scheme


@in_numpy
def _boundary(
    places: list[Array], process: LogPrices, maturity: Array, scheme: Scheme
) -> ExerciseBoundary:
    weights, outer = block_weights(scheme)
    if not scheme.blocks:
        places = [x[(..., *(size // 2 for size in x.shape[3:]))] for x in places]
    fine, coarse = (xp.tensordot(weights, x, 1) for x in places)
    in_blocks = SAFETY * xp.abs(xp.matmul(outer, places[0][..., 0])).sum(axis=0)
    dates = slice(3, -1, 4) if scheme.orders else slice(-1)
    times, fine, coarse = np.array(scheme.dates)[dates], fine[dates], coarse[dates]
    place, error = fine[:, 0], xp.abs(fine - coarse)[:, 0]
    if scheme.orders:
        # A Bermudan's boundary is off by a multiple of the root of its step.
        place, rougher = (2 * x[:, 0] - x[:, 2] for x in (fine, coarse))
        nearer = fine[:, 0] + (fine[:, 0] - fine[:, 1]) / (2**0.5 - 1)
        error = xp.abs(place - rougher) + 2 * xp.abs(place - nearer)
    error += in_blocks[dates]
    error += scheme.reach / scheme.size / 25  # a fiftieth of a cell, if two grids agree by chance
    is_found, first = xp.isfinite(error), process.loadings[:, 0]
    drift = process.drift - process.convexity.sum(axis=1)
    place = xp.where(is_found, place, np.nan)
    prices = xp.exp(process.logs + xp.outer(times, drift) + xp.outer(place, first))
    return ExerciseBoundary(
        times * maturity, prices, prices * xp.outer(error, xp.abs(first)), is_found
    )
