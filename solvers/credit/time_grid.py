"""Time grids that hold every payment date, and the legs as integrals on them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.runtime import in_numpy, xp

from .legs import Legs, NameSwaps, Target

_LONGEST = 0.25  # years, for a period
_LEAST_PERIODS = 4
_SAME_TIME = 1e-9


class TimeGrid(NamedTuple):
    """Steps, and for each maturity the weights of their ends. Idle steps pad it to a set size."""

    starts: np.ndarray
    lengths: np.ndarray
    active: np.ndarray
    pieces: np.ndarray  # of the piecewise constant intensities
    at_maturity: np.ndarray
    integral: np.ndarray
    accruing: np.ndarray  # the integral's weights, times the rate at which the premium accrues
    accrued: np.ndarray  # and times the premium that has accrued
    rows: np.ndarray | None  # each tranche's maturity; a name has them all

    @property
    def times(self) -> Array:
        return xp.append(0, self.starts + self.lengths)

    @property
    def unweighted(self) -> Self:
        """The steps alone, so that contracts on the same dates share a compiled solve."""
        return self._replace(**dict.fromkeys(self._fields[4:], np.zeros(0)))


class LossCurves(NamedTuple):
    """At each time E[w], E[D w] and E[r D w], for the discount factor D and the short rate r.

    Each column is one fraction w that is written off. Those that are amortised follow, if there
    are any. The last is the constant 1.
    """

    plain: Float[Array, "times columns"]
    discounted: Float[Array, "times columns"]
    interest: Float[Array, "times columns"]


def period_edges(dates: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Today, the dates and the knots, in order and each once."""
    edges = np.sort(np.concatenate([[0], dates, knots]))
    return edges[np.diff(edges, prepend=-1) > _SAME_TIME]


def time_grids(target: Target, knots: Sequence[float], steps: int) -> tuple[TimeGrid, ...]:
    """With `steps` in each period, and half and a quarter of those, padded to one shape."""
    if isinstance(target, NameSwaps):
        schedules, rows = target.schedules, None
    else:
        schedules, rows = target.terms.schedules, target.rows
    dates = [np.append(0, schedule.dates) for schedule in schedules]
    edges = period_edges(np.concatenate(dates), np.minimum(knots, dates[-1][-1]))
    longest = min(_LONGEST, edges[-1] / _LEAST_PERIODS)
    parts = np.ceil(np.diff(edges) / longest - _SAME_TIME).astype(int)

    def grid(count: int) -> TimeGrid:
        lengths = np.repeat(np.diff(edges) / parts / count, parts * count)
        order = np.arange(parts.sum() * steps)
        active, order = order < len(lengths), np.minimum(order, len(lengths) - 1)
        starts, lengths = (np.cumsum(lengths) - lengths)[order], lengths[order]
        middles = starts + lengths / 2
        weights = np.zeros((4, len(dates), len(order) + 1))
        for k, schedule in enumerate(schedules):
            halves = lengths / 2 * (active & (middles < schedule.maturity))
            rate, accrued = schedule.accrual(middles)
            weights[0, k, np.count_nonzero(halves)] = 1
            for side, ends in [(-1, slice(-1)), (1, slice(1, None))]:
                at_end = accrued + side * rate * lengths / 2
                weights[1:, k, ends] += [halves, halves * rate, halves * at_end]
        pieces = np.searchsorted(knots, middles)
        return TimeGrid(starts, lengths, active, pieces, *weights, rows)  # type: ignore[call-arg]

    return tuple(grid(steps // part) for part in (1, 2, 4))


@in_numpy
def legs_of(curves: LossCurves, grid: TimeGrid) -> Legs:
    """With a row for each tenor of the names, or one row of tranches at their own maturities.

    Integration by parts puts each payment at its default, and leaves out today's accrued premium.
    """
    protection = xp.matmul(grid.at_maturity, curves.discounted)
    protection += xp.matmul(grid.integral, curves.interest)
    paid = xp.matmul(grid.accruing, curves.discounted) - xp.matmul(grid.accrued, curves.interest)
    lost = xp.matmul(grid.at_maturity, curves.plain)
    if grid.rows is None:
        return Legs(protection[:, :-1], paid[:, -1:] - paid[:, :-1], lost[:, :-1])
    count = len(grid.rows)
    unpaid = paid[:, :-1].reshape(len(paid), -1, count).sum(axis=1)
    legs = (protection[:, :count], paid[:, -1:] - unpaid, lost[:, :count])
    return Legs(*(leg if len(leg) == 1 else leg[grid.rows, np.arange(count)][None] for leg in legs))
