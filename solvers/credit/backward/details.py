"""What the backward equation reports beside the price."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor import RESULTS
from jaxtensor.extend import silent
from jaxtensor.runtime import xp

from ...estimates import WithMethod
from ..legs import Legs
from .problem import BackwardProblem, Discretisation
from .refinement import Estimate, extrapolation, solve_to_tolerance
from .sizes import Sizes

_MOST_ENTRIES, _LEAST_WIDTH = 2**25, 36
_OUTSIDE = 1e-12  # of the domain's width, which roundoff may add to a point on its boundary


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class BackwardDetails:
    """The finest solve.

    Attributes:
        times: The ends of the steps, from today to maturity.
        ranks: At each time, the functions of the default state for each count of defaults.
        iterations: Of the linear solver, in each step.
        basis_size: How many wavelets stand for the factor.
        domain: A row (lower, upper) for each variable of the factor.
        lost_mass: The probability of more defaults than the basis keeps.
    """

    times: np.ndarray
    ranks: np.ndarray
    iterations: np.ndarray
    basis_size: int
    domain: np.ndarray
    lost_mass: float
    _problem: BackwardProblem = dataclasses.field(repr=False)
    _sizes: Sizes = dataclasses.field(repr=False)
    _solved: dict[tuple[bytes, int], np.ndarray] = dataclasses.field(repr=False)

    def values(self, defaults: ArrayLike, y: ArrayLike | None = None) -> Array | Legs:
        """What is still to be paid, as (times, *points, tranches); for a swap, its three legs.

        `defaults` has 1 for each name that has defaulted, and 0 for the rest. `y` has the factor's
        values, on a last axis if there are several variables; by default it is the start. Each
        state takes a solve, on the price's steps and wavelets and a basis that is fitted to it.
        """
        problem, factor = self._problem, self._problem.pool.factor
        state, variables, names = np.asarray(defaults), len(self.domain), problem.pool.names
        if state.shape != (names,) or not np.isin(state, (0, 1)).all():
            raise ValueError(f"defaults must be {names} zeros and ones.")
        points = np.asarray(y if y is not None else factor.origin if factor else (), float)
        points = points[..., None] if y is not None and variables == 1 else points
        fits = points.shape[-1:] == (variables,)
        if not fits or not (abs((x := problem.domain.unit(points)) - 0.5) <= 0.5 + _OUTSIDE).all():
            box = "a turned box inside " * (variables > 2) + str(self.domain.tolist())
            raise ValueError(f"y must lie in the factor's domain, {box}.")
        functions = problem.space(self._sizes.grid).at(x)
        counts = self._sizes.grid.counts * (1 + bool(state.any())) + int(state.sum())
        while True:
            profiles = self._profiles(state.astype(int), min(counts, names + 1))
            columns = np.einsum("w...,ctw->t...c", functions, profiles[..., : len(functions)])
            if counts > names or np.abs(columns[..., -1]).max() <= problem.negligible:
                return problem.payments.results(columns)
            counts *= 2

    def _profiles(self, state: np.ndarray, counts: int) -> np.ndarray:
        """The values in this state, as (columns, times, wavelets)."""
        problem, grid = self._problem, self._sizes.grid._replace(counts=counts)
        if grid.rank == problem.full_rank:  # then every state is exact, and one solve may hold all
            size = counts * grid.rank * len(self.times) * max(self.basis_size, _LEAST_WIDTH)
            if size * len(problem.payments.discounted) <= _MOST_ENTRIES:
                every = xp.tile(np.eye(grid.rank), (counts, 1, 1))
                whole = self._kept((b"", counts), lambda: _solved(problem, grid, every))
                return np.einsum(
                    "ctkaw,ka->ctw", whole, problem.basis(grid).at(state[problem.order])
                )
        return self._kept((state.tobytes(), counts), lambda: self._from(state, grid))

    def _kept(self, key: tuple[bytes, int], solve: Callable[[], np.ndarray]) -> np.ndarray:
        return self._solved[key] if key in self._solved else self._solved.setdefault(key, solve())

    def _from(self, state: np.ndarray, grid: Discretisation) -> np.ndarray:
        problem = self._problem
        if state.any() and grid.rank < problem.full_rank:
            terms = problem.pool, problem.contract, problem.settings, problem.order.tolist()
            problem = BackwardProblem(*terms, state)
            sizes = self._sizes._replace(grid=grid)
            sizes, _, result = solve_to_tolerance(problem, sizes, silent, ("points", "rank"))
            if result == RESULTS.stalled:
                warnings.warn("At max_rank, the values in this state miss rtol.", stacklevel=6)
            grid = sizes.grid
        probes = problem.basis(grid).at(state[problem.order])[..., None]
        return _solved(problem, grid, probes, state.sum())[:, :, 0]


def _solved(
    problem: BackwardProblem,
    grid: Discretisation,
    probes: Array,
    count: int | slice = np.s_[:],
) -> np.ndarray:
    """Each column's profiles at all times of the finest steps, extrapolated as the price is."""

    def profiles(grid: Discretisation) -> np.ndarray:
        equation, found = problem.equation(grid), []
        for shares, flag in zip(xp.eye(len(equation.discounted)), equation.discounted, strict=True):
            end, (_, before) = equation.values(shares, flag, probes)
            found.append(np.concatenate([before, [probes.mT @ end]])[:, count].copy())
        return np.stack(found)

    *coarser, (_, finest) = extrapolation(problem, grid)
    values = profiles(finest)
    for weight, coarse in coarser:
        correction = weight * (profiles(coarse) - values[:, ::2])
        values[:, ::2] += correction
        values[:, 1::2] += (correction[:, 1:] + correction[:, :-1]) / 2
    return values


def details_of(problem: BackwardProblem, sizes: Sizes, found: Estimate) -> BackwardDetails:
    grid = found.terms[-1][1]
    times, lost = problem.times(grid.steps), abs(float(found.columns[-1]))
    work = np.full(len(times), grid.rank), np.full(len(times) - 1, problem.scheme.iterations)
    factor = len(grid.wavelets), problem.domain.bounds
    return BackwardDetails(times, *work, *factor, lost, problem, sizes, {})


class _CashStats(NamedTuple):
    error: Float[Array, " tranches"]
    interval: Float[Array, "tranches 2"]
    details: BackwardDetails | None


class CashStats(WithMethod, _CashStats):  # type: ignore[misc]
    """`error` is the estimated error in each tranche's value."""
