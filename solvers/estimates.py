"""Numbers that come with their errors."""

from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from jax import Array
from jaxtyping import Float

from jaxtensor import Solution
from jaxtensor.extend import WithAttributes

Z_95 = 1.96  # standard errors in half a 95% interval

Solved = TypeVar("Solved", bound=Solution)


class Estimate(NamedTuple):
    """A value and its standard error.

    For a simulation `stderr` is that of the Monte Carlo mean. For a method without noise it is
    the estimated discretisation error, which counts as one standard error.
    """

    value: Array
    stderr: Array

    @property
    def error(self) -> Array:
        """Half the width of the 95% interval, for any method, like a price's `stats.error`."""
        return Z_95 * self.stderr


class _FirstGreeks(NamedTuple):
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    rho: Estimate
    dividend: Estimate
    correlation: Estimate


class Greeks(WithAttributes, _FirstGreeks):  # type: ignore[misc]
    """Sensitivities per unit, each with its error. It unpacks to the six that it is called with.

    `delta`, `gamma` (the diagonal), `vega` and `dividend` have one entry for each asset.
    `correlation` is shaped like the market's; in a matrix, entries (i, j) and (j, i) each hold
    half the effect of moving that pair. In Heston's model `vega` is the derivative in sqrt(v0),
    and `correlation` repeats `model["rho"]`. A `Curve` moves as a whole, and so do the quoted
    volatilities of a `LocalVolatility`. For a model of your own, a Greek is None if there is no
    field `volatility` or `v0`, `rate`, or `dividend`.

    Attributes:
        theta: The change in value for each year that passes. Every date comes nearer.
        model: By name, the derivatives in the model's other numbers, such as Heston's `v0`,
            `kappa`, `theta`, `sigma` and `rho`.
        cross_gamma: The matrix of second derivatives in the spots, if it was asked for.
        vanna, volga: The derivatives of each asset's vega in its spot and in its volatility, if
            they were asked for.
    """

    theta: Estimate
    model: dict[str, Estimate]
    cross_gamma: Estimate | None
    vanna: Estimate | None
    volga: Estimate | None


def named_greeks(greeks: Greeks) -> dict[str, Estimate]:
    """Those that it has, but for the model's."""
    return {k: x for k, x in (greeks._asdict() | vars(greeks)).items() if isinstance(x, Estimate)}


class SecondOrder(NamedTuple):
    """Which of the costlier Greeks are wanted."""

    cross_gamma: bool = False
    vanna_volga: bool = False


class PriceStats(Protocol):
    """What the `stats` of every price have."""

    @property
    def error(self) -> Array:
        """The true price is within this of the value, with a confidence of 95% or more."""

    @property
    def interval(self) -> Float[Array, "*batch 2"]:
        """The range of the true price, at that confidence."""


class WithMethod(WithAttributes):
    """For a price's `stats`: `method` is the method with the sizes that it ended on."""

    _static: ClassVar = ("method",)
    method: Any


def with_method(solution: Solved, method: object) -> Solved:
    stats = solution.stats._replace(method=method)
    return type(solution)(solution.value, solution.result, stats)


class _Accuracy(NamedTuple):
    error: Float[Array, "*batch"]
    interval: Float[Array, "*batch 2"]


class Accuracy(WithMethod, _Accuracy):  # type: ignore[misc]
    """The `stats` of a method that has nothing to add to `PriceStats`."""
