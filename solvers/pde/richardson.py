"""Richardson extrapolation in log prices: nested solves on one compiled space, and their errors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import Operator, Schedule, schedule

from .projection import Projection
from .surface import SparseBasis


def time_grids(steps: int, divisors: tuple[int, ...]) -> Schedule:
    """A row for each share of the steps, padded to one length."""
    rows = (schedule(steps // k, steps) for k in divisors)
    return Schedule(*map(np.stack, zip(*rows, strict=True)))


class NestedGrids(NamedTuple):
    """Four solves: with all the steps, with half, and with half at the two levels below."""

    time: Schedule
    unknowns: np.ndarray  # which of them each solve keeps
    lines: np.ndarray


class RestrictedOperator(NamedTuple):
    """An operator on a subspace. In orthonormal wavelets that is a mask."""

    operator: Operator
    mask: np.ndarray

    def __call__(self, x: Array) -> Array:
        return self.operator(x * self.mask) * self.mask

    def diagonal(self, capacity: int) -> Array:
        return self.operator.diagonal(capacity) * self.mask


class NestedSystem(NamedTuple):
    """`transfer` has the steps from the payoff to the initial value; or with an `excess`, to the
    source. A level is taken to divide the error by `gain`."""

    moments: Array
    projection: Projection
    operator: Operator
    transfer: tuple[Operator, ...]
    basis: SparseBasis
    excess: SparseBasis | None
    grids: NestedGrids
    rtol: np.ndarray
    gain: np.ndarray

    def data(self, grid: NestedGrids) -> tuple[Array, Array, Array]:
        """The payoff, the initial value and the source."""
        surpluses = self.projection.surpluses(self.moments) * grid.lines[:, None]
        load = payoff = self.projection.coefficients(surpluses) * grid.unknowns
        for step in self.transfer:
            load = step(load) * grid.unknowns
        return (payoff, load, jnp.zeros(())) if self.excess is None else (payoff, 0 * load, load)

    def extrapolate(self, solves: Array) -> Array:
        """From the four solves, the value, its error in time, and two errors in space."""
        fine, half, coarse, coarsest = solves
        in_time = (fine - half) / 3
        # One difference may vanish by chance, so the one before it has a say too.
        return jnp.stack([fine + in_time, in_time, half - coarse, (coarse - coarsest) / self.gain])
