"""What the PDE solvers share: their input, their result and their tolerances."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtensor.runtime import xp

from ..estimates import Greeks, SecondOrder
from .generator import Market
from .kinks import Payoff
from .surface import ValueFunction

Model = TypeVar("Model", bound=Market, covariant=True)

_LEAST_PRICE = 1e-3  # of the mean spot; rtol for a cheaper option is relative to this
_MANY_LINES = 0.003  # a relative standard error


class PilotPrice(NamedTuple):
    """A quasi-Monte Carlo price, or None where that would be another model's, and its errors."""

    value: Array | None
    stderr: Array
    quadrature_error: Array


class PDEProblem(NamedTuple, Generic[Model]):
    """`scale` is that of the prices. `jumps` is whether the payoff does."""

    market: Model
    payoff: Payoff
    maturity: Array
    rtol: float
    scale: Array
    jumps: Array | bool = False
    pilot: PilotPrice | None = None
    kept: Any = None  # the `sizes` of an earlier result

    @property
    def growth(self) -> Array:
        """Of cash, until the maturity."""
        return xp.exp(xp.multiply(self.market.rate, self.maturity))

    @property
    def solver_rtol(self) -> float:
        return max(self.rtol / 1000, 100 * float(jnp.finfo(float).eps))

    def tolerance(self, price: ArrayLike) -> Array:
        return self.rtol * xp.maximum(xp.abs(price), _LEAST_PRICE * xp.asarray(self.scale))

    def undiscounted_tolerance(self, mean_payoff: ArrayLike) -> Array:
        return self.tolerance(mean_payoff / self.growth) * self.growth

    def error_floor(self, price: Array) -> Array:
        """The least error that a grid may state, given how far its price is from the pilot's."""
        if self.pilot is None or self.pilot.value is None:
            return xp.zeros_like(price)
        value, stderr, error = self.pilot.value, self.pilot.stderr, self.pilot.quadrature_error
        gap, tolerance = xp.abs(xp.asarray(price) - value), self.tolerance(value)
        # A pilot that agrees, and that many lines reached, cannot fail a grid by its noise alone.
        agrees = (gap < 4 * stderr) & (stderr < xp.maximum(_MANY_LINES * xp.abs(value), tolerance))
        bound = 1.25 * gap + 3 * stderr
        return xp.where(agrees, xp.minimum(bound, tolerance * 3 / 4), bound) + error


class PDEResult(NamedTuple):
    """`residual` is the largest that a time step left, over what it was allowed."""

    value: Array
    error: Array
    function: ValueFunction
    unknowns: int
    steps: int
    residual: Array
    greeks: Callable[[SecondOrder], Greeks]
    sizes: Any = None  # what the solver needs to do the same under `jit`
    boundary: Callable[..., Any] | None = None  # of early exercise
    on_lines: bool = True  # whether the Greeks come from lines, which may run along a kink
