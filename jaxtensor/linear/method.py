"""What a method of `solve` provides."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..checks import check_count, check_tolerance
from ..formats.algebra import map_modes
from ..formats.matrices import AbstractMatrix


class SolveStats(NamedTuple):
    """The measured `|b - A x| / |b|`, and the number of sweeps, Krylov steps or terms."""

    residual: Array
    steps: Array


def reached(stats: SolveStats, rtol: float) -> str:
    return f"After {stats.steps} steps the residual is {stats.residual:.1e}, and rtol is {rtol:g}."


class Outcome(NamedTuple):
    value: Any
    steps: Array
    exhausted: Array


class AbstractMethod(eqx.Module):
    """`rtol` bounds the relative residual: 1e-8 by default, or 1e-4 in single precision.

    Under `jit` and `vmap`, `max_rank` is needed, and sets the shapes.
    """

    rtol: eqx.AbstractVar[float | None]
    max_rank: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol)
        if self.max_rank is not None:
            check_count("max_rank", self.max_rank, 1)


class AbstractLinearSolver(AbstractMethod):
    @abc.abstractmethod
    def _solve(self, matrix: AbstractMatrix, rhs: Any, start: Any, rtol: float) -> Outcome:
        """Solve a system whose `typical_gain` and whose right-hand side's norm are 1."""


def typical_gain(matrix: AbstractMatrix) -> Array:
    """The root mean square of a square matrix's singular values."""

    def shrink(run: Array, sizes: Array) -> Array:
        return run / float(np.sqrt(sizes.shape[2]))

    tensor = matrix._tensor
    return tensor._with_runs(map_modes(tensor._runs, shrink, matrix._layout()))._norm()
