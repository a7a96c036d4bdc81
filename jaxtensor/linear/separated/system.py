"""What `solve` does for the methods that give a CP tensor."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ...analysis import largest_entry
from ...checks import tolerance_for
from ...formats.base import AbstractTensor, abbreviate
from ...formats.cp import CP
from ...formats.matrices import AbstractMatrix, TTMatrix
from ...formats.networks import HT, TT
from ...linalg.convergence import annotate_failure
from ...linalg.dense import Dense, split_scale
from ...runtime import ensure, if_known, if_traced, known, warn_if, while_loop, xp
from ...solution import Progress, Solution, concluded, result_of
from ..method import AbstractSolver, SolveStats, check_train, describe, report
from ..residual_check import ResidualSketch, with_residual_check
from .derivative import with_derivative
from .rows import RowSystem, row_system
from .terms import SeparatedSystem, Terms, separated
from .trains import TrainSystem, train_system

_MOST_ENTRY = 0.1  # of the residual, against the right side, that passes without a warning

Operand = AbstractMatrix | AbstractTensor | ArrayLike
# The system, the solution's shape, the norm of the right side, and the power of two taken from it
_Scaled = tuple[TrainSystem | RowSystem, tuple[int, ...], Array, Array]


class SeparatedProblem(NamedTuple):
    system: SeparatedSystem
    used: Dense  # marks each mode's true entries
    length: Array  # the norm of the right side


class TermsState(NamedTuple):
    """`steps` counts terms or sweeps, and `stalls` the rounds with no gain; -1 forces a round."""

    terms: Terms
    residual: Array
    steps: Array
    stalls: Array


class AbstractSeparated(AbstractSolver):
    max_rank: eqx.AbstractVar[int]
    _patience: ClassVar[int]  # rounds with no gain
    _solves_exactly: ClassVar[bool] = True  # enough terms would solve any square system

    @abc.abstractmethod
    def _init(self, problem: SeparatedProblem, start: Terms | None) -> TermsState: ...

    @abc.abstractmethod
    def _step(self, problem: SeparatedProblem, state: TermsState) -> TermsState:
        """One round, which ends with a measurement of the residual."""

    @property
    @abc.abstractmethod
    def _most_steps(self) -> int: ...

    def _exhausted(self, state: TermsState) -> Array:
        return state.steps >= self._most_steps

    def _found(self, state: TermsState) -> Terms:
        return state.terms

    @property
    def _is_galerkin(self) -> bool:
        return False

    def _free(self, terms: Terms) -> Array:
        """The entries of the factors that may move."""
        return jnp.ones_like(terms.factors, bool)


def solve_separated(
    matrix: Operand,
    rhs: Operand,
    method: AbstractSeparated,
    initial: object,
    throw: bool,
    progress: Progress,
) -> Solution[CP, SolveStats]:
    if isinstance(matrix, AbstractMatrix):
        system, shape, length, scale = _from_trains(matrix, rhs, method)
    else:
        system, shape, length, scale = _from_rows(matrix, rhs, method)
    fixed, length, dtype = known(system), known(length), system.rhs.dtype
    for array in fixed[:3]:
        ensure(xp.isfinite(array), "The matrix and the right side must be finite.")
    rtol, used = tolerance_for(method.rtol, dtype), np.arange(max(shape)) < np.c_[list(shape)]
    start = None if initial is None else _start(known(initial), shape, dtype, scale)
    if start is not None and (count := len(start.exponents)) > method.max_rank:
        raise ValueError(f"initial has {count} terms, but max_rank is {method.max_rank}.")
    problem = SeparatedProblem(fixed, used, length)

    def going(state: TermsState) -> Array:
        improving = ~method._exhausted(state) & (state.stalls < method._patience)
        return (state.stalls < 0) | (improving & (state.residual > rtol * length))

    def attach(terms: Terms) -> Terms:
        return with_derivative(system, terms, method._free(terms) & used[:, None])

    def advance(state: TermsState) -> TermsState:
        state = method._step(problem, state)
        residual = state.residual / jnp.where(length > 0, length, 1)
        report(progress, residual, state.terms.present.sum(), state.steps, method._most_steps)
        return state

    state = while_loop(going, advance, method._init(problem, start))
    terms = if_traced(attach, method._found(state), system)
    value = terms._replace(exponents=terms.exponents + scale).to_cp(shape)
    stats = SolveStats(state.residual / jnp.where(length > 0, length, 1), state.steps)

    def check(x: CP) -> CP:
        if not (isinstance(matrix, TTMatrix) and matrix.row_shape == matrix.col_shape):
            return x
        error = jnp.maximum(stats.residual, rtol)
        return with_residual_check(x, ResidualSketch.of(matrix, x.to_tt(), _train(rhs), error))

    value = if_traced(check, value, system) if method._solves_exactly else value
    result = result_of(stats.residual, rtol, method._exhausted(state))
    if throw and method._solves_exactly and isinstance(matrix, TTMatrix):
        if_known(_warn_of_entries, *known((matrix, value, rhs, stats)), rtol, otherwise=None)
    with annotate_failure(lambda: describe(stats, rtol)):
        return concluded(value, result, stats, throw)


def _warn_of_entries(matrix: TTMatrix, x: CP, rhs: object, stats: SolveStats, rtol: float) -> None:
    """An entry of a residual may be the root of their count times its share of the norm."""
    limit = max(_MOST_ENTRY, 10 * rtol)
    if not limit * math.exp(-np.log(matrix.row_shape).sum() / 2) < stats.residual <= rtol:
        return
    b = _train(rhs)
    worst, size = (largest_entry(y, magnitude=True).value for y in (b - matrix @ x.to_tt(), b))
    warn_if(
        abs(worst) > limit * abs(size),
        "The residual is {:.1e} in the norm, but {:.1e} of the largest right side in one entry. So "
        "single entries of the solution may be far off. Lower rtol, or use AMEn.",
        stats.residual,
        abs(worst / size),
    )


def _train(rhs: object) -> TT:
    if not isinstance(rhs, TT | HT | CP):
        raise TypeError(f"Expected a TT or a CP tensor, got a {type(rhs).__name__}.")
    return rhs if isinstance(rhs, TT) else rhs.to_tt()


def _from_trains(matrix: AbstractMatrix, rhs: object, method: AbstractSeparated) -> _Scaled:
    check_train(matrix, type(method).__name__)
    assert isinstance(matrix, TTMatrix)
    if (train := _train(rhs)).shape != matrix.row_shape:
        rows = abbreviate(matrix.row_shape)
        raise ValueError(f"The matrix gives shape {rows}, not {abbreviate(train.shape)}.")
    if method._is_galerkin and matrix.row_shape != matrix.col_shape:
        raise ValueError("galerkin needs a matrix that is square in every mode.")
    scale = train._scale()
    train = train._shifted(-scale) * np.ones((), _real(matrix.dtype, train.dtype))
    system = train_system(matrix, train, method._is_galerkin)
    return system, matrix.col_shape, known(train)._norm(), scale


def _from_rows(
    matrix: AbstractTensor | ArrayLike, rhs: Operand, method: AbstractSeparated
) -> _Scaled:
    if isinstance(matrix, AbstractTensor) and not isinstance(matrix, CP):
        raise TypeError(f"Expected a TTMatrix, a CP or an array, got a {type(matrix).__name__}.")
    if method._is_galerkin or isinstance(rhs, AbstractTensor | AbstractMatrix):
        raise TypeError("galerkin, and a tensor on the right side, need a TTMatrix.")
    matrix = matrix if isinstance(matrix, CP) else xp.asarray(matrix)
    rhs = xp.asarray(rhs)
    if matrix.ndim < 2 or rhs.shape != matrix.shape[:1] or 0 in matrix.shape:
        raise ValueError(
            f"A matrix of shape {abbreviate(matrix.shape)} must have its rows first and then the "
            f"solution's modes, and the right side one entry for each row; it has {rhs.shape}."
        )
    rhs, scale = split_scale(jnp.asarray(rhs, _real(matrix.dtype, rhs.dtype)))
    return row_system(matrix, rhs), matrix.shape[1:], jnp.linalg.norm(known(rhs)), scale


def _real(*dtypes: DTypeLike) -> np.dtype:
    if (dtype := jnp.result_type(float, *map(jax.dtypes.canonicalize_dtype, dtypes))).kind == "c":
        raise TypeError("Greedy and NonNegativeALS solve real systems only.")
    return dtype


def _start(initial: object, shape: tuple[int, ...], dtype: np.dtype, scale: Array) -> Terms:
    if not isinstance(initial, CP) or initial.shape != shape:
        raise TypeError(
            f"initial must be a CP tensor of shape {abbreviate(shape)}, got {initial!r}."
        )
    factors, exponents = separated(jnp.asarray(initial._even()[0][:, 0], dtype).mT, 0)
    lowest = exponents.min(axis=0)
    total = jnp.where(jnp.any(factors != 0, axis=2).all(axis=0), exponents.sum(axis=0), lowest)
    return Terms(factors, (total - scale).astype(np.int32))
