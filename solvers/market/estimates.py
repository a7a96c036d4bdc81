"""Numbers that come with their errors."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

Progress = Callable[[str, int, int], None]  # the stage, the work done in it, and its total


def silent(stage: str, done: int, total: int) -> None:
    """The default progress callback."""


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error; or a value on a grid and its estimated error."""

    value: Array
    stderr: Array


class Greeks(NamedTuple):
    """Sensitivities per unit, each with its error.

    `delta`, `gamma` (the diagonal), `vega` and `dividend` have one entry for each asset.
    `correlation` is shaped like the market's; in a matrix, entries (i, j) and (j, i) each hold
    half the effect of moving that pair. In Heston's model `vega` is the slope in sqrt(v0), and
    `correlation` that in the model's rho. A `Curve` moves as a whole. For a model of your own,
    a Greek is None if there is no field `volatility` or `v0`, `rate`, or `dividend`.
    """

    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    dividend: Estimate
    correlation: Estimate
