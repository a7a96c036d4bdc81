"""American exercise: the dates that stand in for it, and what exercise between them adds."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.runtime import xp

from ..estimates import Estimate
from ..models.curves import JUST_BEFORE

REFINEMENT = 4  # how many times the steps of the coarse grid the fine one has
USUAL_DATES, MOST_DATES = 64, 256

_MOST_STRETCHES = 16  # of even steps, beside one more for each event
_EVEN_SHARE = 0.6  # of the stretches; the rest are spaced geometrically
_EARLY = 1e-3  # the share of the life below which those are even too


class CoarserGrids(NamedTuple):
    """The values on the coarser grids, the coarsest first, and how much finer the last grid is."""

    values: tuple[Estimate, ...]
    ratio: float


def _time_change(fractions: np.ndarray) -> np.ndarray:
    """The time in which the stretches are equally long."""
    geometric = np.log1p(fractions / _EARLY) / np.log1p(1 / _EARLY)
    return _EVEN_SHARE * fractions + (1 - _EVEN_SHARE) * geometric


def dates_for(count: int, events: Sequence[float], coarse: bool = False) -> tuple[float, ...]:
    """`count` fractions of the life, and more for each event, which has a date on either side.

    They crowd towards today. A strong drift or a spot near the boundary puts most exercise there,
    at any scale, and the Greeks are decided there. The `coarse` grid has a quarter of the steps.
    Every stretch is divided evenly and alike, or the extrapolation would not hold.
    """
    fewer = count // REFINEMENT
    stretches, count = min(fewer, _MOST_STRETCHES), fewer if coarse else count
    inner = [event for event in events if event < 1 - 2 * JUST_BEFORE]
    ends = _time_change(np.array([0, *inner, 1]))
    marks = np.round(ends * (stretches - 1)).astype(int) + np.arange(len(ends))
    table = np.append(0, np.geomspace(1e-7, 1, 2000))
    knots = np.interp(np.interp(np.arange(marks[-1] + 1), marks, ends), _time_change(table), table)
    knots[marks] = [0, *inner, 1]
    places = np.round(np.arange(len(knots)) * count / stretches)
    dates = np.interp(np.arange(places[-1]) + 1, places, knots)
    return tuple(np.unique([*dates, *np.minimum(events, 1) * (1 - 2 * JUST_BEFORE)]).tolist())


def count_within(dates: int, events: Sequence[float]) -> int:
    """The default `count` that comes nearest to this many dates in all."""
    return MOST_DATES if dates > 2 * len(dates_for(USUAL_DATES, events)) else USUAL_DATES


def grid_bias(
    lower: Array, upper: Array, coarser: CoarserGrids, smooth: bool
) -> tuple[Array, Float[Array, " 2"]]:
    """Richardson's estimate of what all times add to the dates, and the range that it allows.

    With a smooth fit at the boundary, the dates' loss falls as the step. At a kink or a jump it
    falls as the step's root; a third grid tells which.
    """
    (*earlier, last), ratio = coarser
    gain, most_gain = (xp.maximum(bound - last.value, 0) for bound in (lower, upper))
    fall: Array | float = ratio
    slowest = ratio if smooth else ratio**0.5
    if earlier and not smooth:
        fall = xp.clip((last.value - earlier[-1].value) / (gain + 1e-30), slowest, ratio)
    bias = gain / (fall - 1)
    return bias, xp.stack([0.6 * gain / (ratio - 1), 1.4 * most_gain / (slowest - 1)])


def nearest_dates(fitted: Array, wanted: Array) -> Array:
    """For each wanted date but the last, the nearest fitted one on the same side of an event."""

    def before_event(dates: Array) -> Array:
        return jnp.diff(dates) < 3 * JUST_BEFORE * dates[1:]

    other_side = before_event(wanted)[:, None] != before_event(fitted)
    return jnp.argmin(jnp.abs(wanted[:-1, None] - fitted[:-1]) + other_side, axis=1)
