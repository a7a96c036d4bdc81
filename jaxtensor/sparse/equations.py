"""Stationary and parabolic equations in a `WaveletSpace`."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from ..checks import check_count, finite_reals, tolerance_for
from ..linalg.dense import padded
from ..linalg.theta_scheme import Schedule, schedule
from ..runtime import error_if, known
from ..solution import Solution, concluded, result_of
from .stepping import StepStats, solve_parabolic, solve_scaled
from .wavelet_space import GalerkinMatrix, as_vector

Source = Callable[[Array], ArrayLike]


def solve(
    matrix: GalerkinMatrix,
    rhs: Float[ArrayLike, " size"],
    *,
    rtol: float | None = None,
    throw: bool = True,
) -> Solution[Array, StepStats]:
    """The Galerkin solution u of A u = f, where `rhs` has the coefficients of f.

    GMRES, scaled by the diagonal, runs to the relative residual `rtol`: by default 1e-8, or 1e-4 in
    single precision. `stats` has its `iterations` and `residuals`. The discretisation error is not
    estimated; compare two levels for that.
    """
    rhs, rtol = as_vector("rhs", rhs, _size(matrix)), tolerance_for(rtol, jnp.result_type(float))
    return _concluded(*_solve(matrix, rhs, jnp.asarray(rtol / 2)), rtol, throw)


def integrate(
    matrix: GalerkinMatrix,
    initial: Float[ArrayLike, " size"],
    duration: ArrayLike,
    steps: int,
    *,
    source: Float[ArrayLike, " size"] | Source | None = None,
    rtol: float | None = None,
    throw: bool = True,
) -> Solution[Array, StepStats]:
    """u(duration) for du/dt = A u + f, by Crank-Nicolson steps with Rannacher's implicit start.

    `source` has the coefficients of f, or is a JAX function from the time to those. `rtol` and
    `stats` are as in `solve`, for each step, of which the first is taken in four parts.
    """
    initial = as_vector("initial", initial, _size(matrix))
    rtol, grid = (
        tolerance_for(rtol, jnp.result_type(float)),
        schedule(check_count("steps", steps, 1)),
    )
    if (duration := finite_reals("duration", duration)).ndim:
        raise ValueError(f"duration must be a number, got the shape {duration.shape}.")
    duration = error_if(duration, known(duration) < 0, "duration must not be negative.")
    if not (source is None or callable(source)):
        source = as_vector("source", source, matrix.size)
    found = _integrate(matrix, initial, duration, grid, source, jnp.asarray(rtol / 2))
    return _concluded(*found, rtol, throw)


def _size(matrix: GalerkinMatrix) -> int:
    if not isinstance(matrix, GalerkinMatrix):
        raise TypeError(f"matrix must be a WaveletSpace's operator, got {type(matrix).__name__}.")
    return matrix.size


def _concluded(u: Array, stats: StepStats, rtol: float, throw: bool) -> Solution[Array, StepStats]:
    residual = jnp.where(jnp.isfinite(known(u)).all(), stats.residuals.max(), jnp.nan)
    return concluded(u, result_of(residual, rtol, exhausted=True), stats, throw)


def _load(matrix: GalerkinMatrix, coefficients: Array) -> Array:
    vector = padded(coefficients, (matrix._capacity,))
    return vector if matrix._mass is None else matrix._mass(vector)


@eqx.filter_jit
def _solve(matrix: GalerkinMatrix, rhs: Array, rtol: Array) -> tuple[Array, StepStats]:
    operator = matrix._operator
    diagonal = jnp.abs(known(operator).diagonal(matrix._capacity))
    # An entry may vanish, as by a shift, and its row would then swamp the scaled residual.
    floor = diagonal[matrix._coarsest].max() / 1e4
    diagonal = jnp.where(floor > 0, jnp.maximum(diagonal, floor), 1)
    found, stats = solve_scaled(operator.__call__, diagonal, _load(matrix, rhs), rtol)
    return found[: matrix.size], stats


@eqx.filter_jit
def _integrate(
    matrix: GalerkinMatrix,
    initial: Array,
    duration: Array,
    grid: Schedule,
    source: Array | Source | None,
    rtol: Array,
) -> tuple[Array, StepStats]:
    def load(time: Array) -> Array:
        own = source(time) if callable(source) else source
        return _load(matrix, as_vector("source", own, matrix.size))

    start, loads = padded(initial, (matrix._capacity,)), None if source is None else load
    found, stats = solve_parabolic(
        matrix._operator, start, duration, grid, rtol, loads, matrix._mass
    )
    return found[: matrix.size], stats
