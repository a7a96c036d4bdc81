"""What the backward equation reports beside the price."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from .layout import Layout
from .space import FactorSpace


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Details:
    """The finest solve, before any extrapolation.

    Attributes:
        times: The ends of the steps, from today to maturity.
        ranks: The largest rank of the solution at each time.
        iterations: Of the linear solver, in each step.
        basis_size: How many wavelets stand for the factor.
        domain: A row (lower, upper) for each variable of the factor.
        lost_mass: How far the probabilities' sum is from what it should be.
    """

    times: np.ndarray
    ranks: np.ndarray
    iterations: np.ndarray
    basis_size: int
    domain: np.ndarray
    lost_mass: float
    _layout: Layout = dataclasses.field(repr=False)
    _space: FactorSpace = dataclasses.field(repr=False)
    _tensors: list[Any] = dataclasses.field(repr=False)
    _origin: np.ndarray = dataclasses.field(repr=False)
    _results: Any = dataclasses.field(repr=False)

    def values(self, defaults: ArrayLike, y: ArrayLike | None = None) -> Any:
        """What is still to be paid, as (times, *points, tranches); for a swap, its three legs.

        `defaults` has 1 for each name that is gone, and 0 for the rest. `y` has the factor's
        values, on a last axis if there are two variables; by default it is the start. The
        tolerance holds for today's state, and ever less for ever less likely ones.
        """
        state, (lower, upper) = np.asarray(defaults), self.domain.T
        if state.shape != (self._layout.names,) or not np.isin(state, (0, 1)).all():
            raise ValueError(f"defaults must be {self._layout.names} zeros and ones.")
        points = self._origin if y is None else np.asarray(y, float)
        points = points[..., None] if y is not None and len(lower) == 1 else points
        if points.shape[-1:] != lower.shape or not ((lower <= points) & (points <= upper)).all():
            raise ValueError(f"y must lie in the factor's domain, {self.domain.tolist()}.")
        sections = np.stack([self._layout.section(x, state) for x in self._tensors])
        return self._results(np.einsum("i...,tic->t...c", self._space.at(points), sections))


class CashStats(NamedTuple):
    """`error` is the estimated error in each tranche's value."""

    error: Float[Array, " tranches"]
    interval: Float[Array, "tranches 2"]
    details: Details


def cash_stats(value: Array, error: Array, details: Details) -> CashStats:
    return CashStats(error, jnp.stack([value - error, value + error], axis=-1), details)
