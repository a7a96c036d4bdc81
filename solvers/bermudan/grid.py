"""The steps between a contract's dates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_MOST_STEPS = 10**5


class Grid(NamedTuple):
    """Steps as fractions of the life. Those of no length pad the dates to one count."""

    starts: Float[np.ndarray, "dates steps"]
    ends: Float[np.ndarray, "dates steps"]
    observations: Int[np.ndarray, "dates steps"]  # which one a step ends on, from 1; or 0


def grid_for(
    dates: Sequence[float],
    observations: Sequence[float],
    events: Sequence[float],
    density: float | None,
    nearness: float,
) -> Grid:
    """Steps that end on every date, observation and event, taking those within `nearness` as one.

    With a `density`, a life has at least that many, in equal pairs, so that a pair can be taken
    as one step of twice the length.
    """
    knots = np.array([0, *dates])
    for extra in (np.array(observations), np.array(events)):
        extra = extra[extra < 1]
        apart = np.abs(knots[_nearest(knots, extra)] - extra) > nearness
        knots = np.unique([*knots, *extra[apart]])
    observed = knots[_nearest(knots, np.array(observations))]
    if np.any(np.diff(observed, prepend=0) == 0):
        raise ValueError("Two observations, or the first and today, are too close to tell apart.")
    if density is not None:
        counts = 2 * np.maximum(np.ceil(np.diff(knots) * density / 2 - 1e-6), 1).astype(int)
        _check_count(counts.sum())
        spans = zip(knots[:-1], knots[1:], counts, strict=True)
        knots = np.concatenate([*(np.linspace(*span, endpoint=False) for span in spans), [1]])
    numbers = np.zeros(len(knots), np.int32)
    numbers[np.searchsorted(knots, observed)] = np.arange(len(observed)) + 1
    marks = np.searchsorted(knots, [0, *dates])
    wanted = marks[:-1, None] + np.arange(np.diff(marks).max() + 1)
    _check_count(wanted.size)
    places = np.minimum(wanted, marks[1:, None])
    return Grid(
        knots[places[:, :-1]], knots[places[:, 1:]], (numbers[places] * (wanted == places))[:, 1:]
    )


def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)


def _check_count(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"A path would take {steps:,} steps, above the limit of {_MOST_STEPS:,}. "
            "Lower steps_per_year, or space the dates more evenly."
        )
