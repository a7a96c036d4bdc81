"""Numbers that come with their errors."""

from typing import NamedTuple

from jax import Array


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
