"""What the backward equation reports beside the price."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ...estimates import WithMethod
from ..legs import Legs
from .problem import BackwardProblem, BackwardSolve


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class BackwardDetails:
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
    _problem: BackwardProblem = dataclasses.field(repr=False)
    _solve: BackwardSolve = dataclasses.field(repr=False)

    def values(self, defaults: ArrayLike, y: ArrayLike | None = None) -> Array | Legs:
        """What is still to be paid, as (times, *points, tranches); for a swap, its three legs.

        `defaults` has 1 for each name that has defaulted, and 0 for the rest. `y` has the factor's
        values, on a last axis if there are two variables; by default it is the start. The
        tolerance holds for today's state, and ever less for ever less likely ones.
        """
        problem, solve, factor = self._problem, self._solve, self._problem.fixed_pool.factor
        state, (lower, upper) = np.asarray(defaults), self.domain.T
        if state.shape != (problem.layout.names,) or not np.isin(state, (0, 1)).all():
            raise ValueError(f"defaults must be {problem.layout.names} zeros and ones.")
        points = np.asarray(y if y is not None else factor.origin if factor else (), float)
        points = points[..., None] if y is not None and len(lower) == 1 else points
        if points.shape[-1:] != lower.shape or not ((lower <= points) & (points <= upper)).all():
            raise ValueError(f"y must lie in the factor's domain, {self.domain.tolist()}.")
        slices = [problem.layout.at_state(x, state) for x in solve.trajectory.tensors[::-1]]
        columns = np.einsum("i...,tic->t...c", solve.grid.space.at(points), np.stack(slices))
        return problem.payments.results(columns * problem.scales)


def details_of(problem: BackwardProblem, solve: BackwardSolve) -> BackwardDetails:
    space, (tensors, _, iterations, *_) = solve.grid.space, solve.trajectory
    history = np.array([max(x.ranks) for x in tensors[::-1]]), np.array(iterations[::-1])
    return BackwardDetails(
        solve.times, *history, space.size, space.domain, solve.lost_mass, problem, solve
    )


class _CashStats(NamedTuple):
    error: Float[Array, " tranches"]
    interval: Float[Array, "tranches 2"]
    details: BackwardDetails | None


class CashStats(WithMethod, _CashStats):  # type: ignore[misc]
    """`error` is the estimated error in each tranche's value."""
