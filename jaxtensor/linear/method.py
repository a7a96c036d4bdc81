"""What a method of `solve` provides."""

import abc
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..checks import check_count, check_tolerance
from ..formats.algebra import map_modes
from ..formats.matrices import AbstractMatrix, TTMatrix
from ..formats.networks import Network
from ..runtime import ensure_eager, if_known
from ..solution import Progress, silent


class SolveStats(NamedTuple):
    """The measured `|b - A x| / |b|`, and the number of sweeps, Krylov steps or terms."""

    residual: Array
    steps: Array


def describe(stats: SolveStats, rtol: float) -> str:
    return f"After {stats.steps} steps the residual is {stats.residual:.1e}, and rtol is {rtol:g}."


def report(progress: Progress, residual: Array, rank: Array | int, done: Array, most: int) -> None:
    """Where the figures are known. Under `jit` that would make an accelerator wait for its host."""

    def call(residual: Array, rank: Array, done: Array) -> None:
        progress(f"residual {float(residual):.1e} at rank {int(rank)}", int(done), most)

    if progress is not silent:
        if_known(call, residual, rank, done, otherwise=None)


class Outcome(NamedTuple, Generic[Network]):
    value: Network
    steps: Array
    exhausted: Array


class AbstractSolver(eqx.Module):
    """`rtol` bounds the relative residual: 1e-8 by default, or 1e-4 in single precision.

    Under `jit` and `vmap`, `max_rank` is needed, and sets the shapes.
    """

    rtol: eqx.AbstractVar[float | None]
    max_rank: eqx.AbstractVar[int | None]
    _least_counts: ClassVar[Mapping[str, int]]  # for each setting that must be an integer

    def __check_init__(self) -> None:
        if self.rtol is not None:
            check_tolerance(self.rtol)
        if self.max_rank is not None:
            check_count("max_rank", self.max_rank, 1)
        for name, least in self._least_counts.items():
            check_count(name, getattr(self, name), least)


class AbstractLinearSolver(AbstractSolver):
    @abc.abstractmethod
    def _solve(
        self,
        matrix: AbstractMatrix,
        rhs: Network,
        start: Network | None,
        rtol: float,
        progress: Progress,
    ) -> Outcome[Network]:
        """Solve a system whose `rms_singular_value` is near 1, and whose right side's norm is 1."""


def rms_singular_value(matrix: AbstractMatrix) -> Array:
    """The root mean square of a square matrix's singular values."""

    def shrink(run: Array, sizes: Array) -> Array:
        return run / float(np.sqrt(sizes.shape[2]))

    tensor = matrix._tensor
    return tensor._with_runs(map_modes(tensor._runs, shrink, matrix._layout()))._norm()


def check_train(matrix: AbstractMatrix, name: str) -> None:
    if not isinstance(matrix, TTMatrix):
        raise TypeError(f"{name} needs a TTMatrix. Convert an HTMatrix with to_tt.")


def check_shapes_known(max_rank: int | None, *data: object) -> None:
    if max_rank is None:
        ensure_eager("Under jit and vmap the ranks cannot adapt freely. Give max_rank.", data)
