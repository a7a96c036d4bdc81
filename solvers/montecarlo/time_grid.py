"""The steps between a contract's dates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtensor.runtime import xp

from ..models.curves import JUST_BEFORE

_MOST_STEPS = 10**5


class TimeGrid(NamedTuple):
    """Steps as fractions of the life. Those of no length pad the dates to one count."""

    starts: Float[np.ndarray, "dates steps"]
    ends: Float[np.ndarray, "dates steps"]
    observations: Int[np.ndarray, "dates steps"]  # which one a step ends on, from 1; or 0

    def halved(self) -> "TimeGrid":
        """With each step as a pair."""
        starts, ends, observations = self
        middles = (starts + ends) / 2
        pairs = (starts, middles), (middles, ends), (0 * observations, observations)
        return TimeGrid._make(xp.stack(x, axis=-1).reshape(len(starts), -1) for x in pairs)

    def doubled(self) -> "TimeGrid":
        """The first step of each pair shrinks to nothing, and the second spans both."""
        first = np.arange(self.ends.shape[1]) % 2 == 0
        starts = xp.where(first, self.starts, xp.roll(self.starts, 1, axis=1))
        return TimeGrid._make([starts, xp.where(first, starts, self.ends), self.observations])


def grid_for(
    dates: Sequence[float],
    observations: Sequence[float],
    events: Sequence[float],
    density: float | None,
    nearness: float,
    rounding: float = 1e-9,
    paired: bool = True,
) -> TimeGrid:
    """Steps that end on every date, observation and event.

    An observation within `nearness` of a date is on it. A time that is before an event by more
    than the share `rounding` stays before it, in float32 too.

    With a `density`, a life has at least that many. If `paired` they come in equal pairs, so that
    a pair can be taken as one step of twice the length.
    """
    ends, observed, jumps = np.array([0, *dates]), np.array(observations), np.array(events)
    nearest = ends[_nearest(ends, observed)]
    observed = np.where(np.abs(nearest - observed) > nearness, observed, nearest)
    if np.any(np.diff(observed, prepend=0) == 0):
        raise ValueError("Two observations, or the first and today, are too close to tell apart.")
    ends, observed = (_clear_of(jumps, times, rounding) for times in (ends, observed))
    knots = np.unique([*ends, *observed])
    jumps = jumps[jumps < knots[-1]]
    apart = knots[np.searchsorted(knots, jumps * (1 - rounding))] > jumps * (1 + JUST_BEFORE)
    knots = np.unique([*knots, *jumps[apart]])
    if density is not None:
        unit = 1 + paired
        counts = unit * np.maximum(np.ceil(np.diff(knots) * density / unit - 1e-6), 1).astype(int)
        _check_count(counts.sum())
        spans = zip(knots[:-1], knots[1:], counts, strict=True)
        knots = np.concatenate([*(np.linspace(*span, endpoint=False) for span in spans), ends[-1:]])
    numbers = np.zeros(len(knots), np.int32)
    numbers[np.searchsorted(knots, observed)] = np.arange(len(observed)) + 1
    marks = np.searchsorted(knots, ends)
    wanted = marks[:-1, None] + np.arange(np.diff(marks).max() + 1)
    _check_count(wanted.size)
    places = np.minimum(wanted, marks[1:, None])
    return TimeGrid(
        knots[places[:, :-1]], knots[places[:, 1:]], (numbers[places] * (wanted == places))[:, 1:]
    )


def _clear_of(events: np.ndarray, times: np.ndarray, rounding: float) -> np.ndarray:
    """The times in their order, with those just before an event moved back a little."""
    coming = np.append(events, 2)[np.searchsorted(events, times / (1 - rounding), side="right")]
    start = coming * (1 - 2 * JUST_BEFORE)
    return np.minimum(times, (times + start) / 2)


def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)


def _check_count(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"A path would take {steps:,} steps, above the limit of {_MOST_STEPS:,}. "
            "Lower steps_per_year, or space the dates more evenly."
        )
