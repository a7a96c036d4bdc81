"""When and where a diffusion first leaves a box, by the Feynman-Kac equations.

The error is a dual-weighted residual (Becker and Rannacher 2001) plus that of the polynomials.
"""

from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.extend import annotate_failure, concluded, from_fields, tolerance_for
from jaxtensor.runtime import (
    error_if,
    if_traced,
    is_eager,
    known,
    refusing_derivatives,
    warn_if,
    xp,
)

from ..checks import Valid, require
from ..models.black_scholes import BlackScholes
from ..models.diffusion import Diffusion
from ..models.parameters import Numbers
from ..refinement import refine
from . import galerkin
from .box import LinearSolver, checked_box
from .galerkin import SpectralBasis, compress, evaluate, galerkin_system
from .hessian import Discretisation, Linearisation, second_order

_SIDES = ("lower", "upper")
_COUNTS = (12, 16, 24, 32, 48, 64)  # of polynomials in each coordinate
_FIRST_RANK, _MOST_RANK = 20, 80
_SWEEPS = 8
_MOST_MAGNIFICATION = 30  # of the solver's error, from the start to another point
_LEAST_PROBABILITY = 0.01  # rtol for a smaller one is relative to this

Face = tuple[int, str]
_Sizes = tuple[int, int, float]  # a place in the counts, the rank, and the rtol of the solves


@final
class ExitFunction(eqx.Module):
    """The answer from other starts in the box, with the coordinates on the last axis."""

    _cores: Float[Array, "order rank columns rank"]
    _basis: SpectralBasis
    _ends: Float[Array, "order 2"]
    _parameters: tuple[Array, ...]
    _depth: Float[Array, ""]  # of the start that was solved for
    _in_logs: bool = eqx.field(static=True)

    def __call__(self, starts: Numbers) -> Array:
        points, (lower, upper) = jnp.asarray(starts, float), self._ends.T
        if points.shape[-1:] != lower.shape:
            raise ValueError(f"starts must have shape (..., {len(lower)}), got {points.shape}.")
        shares = ((jnp.log(points) if self._in_logs else points) - lower) / (upper - lower)
        outside = ~jnp.all(abs(known(shares) - 0.5) <= 0.5 + 1e-6)
        message = (
            "stats.function has derivatives in its starts only. For those in the process or the "
            "box, solve from that start."
        )
        refusing_derivatives(message, self._parameters)
        if 2 ** (len(lower) / 2) > _MOST_MAGNIFICATION:
            deepest = _depth(known(shares)).max(initial=-np.inf)
            warn_if(
                deepest - jnp.maximum(self._depth, 0) > np.log(_MOST_MAGNIFICATION),
                "A start is much deeper in the box than the one that was solved for, so the error "
                "there may be far above stats.error. Solve from the deepest start.",
            )
        found = evaluate(self._cores, self._basis, shares)
        return error_if(found, outside, "A start is outside the box.")


def _depth(shares: Array) -> Array:
    """The logarithm of the slowest mode, of unit norm, which magnifies an error in the norm."""
    return jnp.log(2**0.5 * jnp.abs(jnp.sin(np.pi * shares))).sum(axis=-1)


class ExitStats(NamedTuple):
    """The estimated error at the start, the value less and plus that, and the whole solution."""

    error: Array
    interval: Float[Array, " 2"]
    function: ExitFunction
    polynomials: int
    rank: int


def exit_time(
    process: Diffusion | BlackScholes,
    box: Numbers,
    method: LinearSolver | None = None,
    *,
    rtol: float = 1e-3,
    throw: bool = True,
) -> jt.Solution[Array, ExitStats]:
    """The expected time until the process leaves the box.

    `box` is one pair (lower, upper), or one for each coordinate. Black-Scholes assets have their
    risk-neutral drift. `method` is one for `jt.solve`; by default `AMEn`, as tight as `rtol` needs.
    The value has two derivatives in every number of the process and the box.
    """
    return _conclude(*_solve_exit(process, box, None, method, rtol), throw)


def exit_probability(
    process: Diffusion | BlackScholes,
    box: Numbers,
    faces: Face | Sequence[Face],
    method: LinearSolver | None = None,
    *,
    rtol: float = 1e-3,
    throw: bool = True,
) -> jt.Solution[Array, ExitStats]:
    """The probability of first leaving the box by one of the `faces`, such as `(0, "upper")`.

    The rest is as for `exit_time`. `rtol` is relative to the value, or to 0.01 if that is more.
    """
    return _conclude(*_solve_exit(process, box, faces or (), method, rtol), throw)


def _conclude(
    value: Array, result: jt.RESULTS, stats: ExitStats, throw: bool
) -> jt.Solution[Array, ExitStats]:
    def reached() -> str:
        return f"The value is {known(value):.4g}, with an error of {known(stats.error):.1e}."

    with annotate_failure(reached):
        return concluded(value, result, stats, throw)


def _solve_exit(
    process: object, box: Numbers, faces: object, method: LinearSolver | None, rtol: float
) -> tuple[Array, jt.RESULTS, ExitStats]:
    rtol, floor = tolerance_for(rtol, jnp.result_type(float)), 1e3 * float(jnp.finfo(float).eps)
    diffusion, ends, valid = _on_unit_cube(process, box)
    marked = None if faces is None else _face_mask(faces, len(ends))
    least = 0 if faces is None else _LEAST_PROBABILITY

    def finer(sizes: _Sizes, found: _ExitResult) -> _Sizes | None:
        (level, rank, solver_rtol), is_full = sizes, max(found.point.x.ranks) >= sizes[1]
        if not method and found.solver_error > min(found.basis_error, found.point.tolerance) / 2:
            if is_full and rank < _MOST_RANK:
                return level, 2 * rank, solver_rtol
            if not is_full and solver_rtol > floor:
                return level, rank, max(solver_rtol / 30, floor)
        needs_polynomials = found.basis_error > found.solver_error and level + 1 < len(_COUNTS)
        return (level + 1, rank, solver_rtol) if needs_polynomials else None

    def solve(sizes: _Sizes, before: _ExitResult | None) -> _ExitResult:
        (level, rank, solver_rtol), fixed = sizes, known(diffusion)
        amen = jt.AMEn(solver_rtol, rank, _SWEEPS, enrichment=rank // 5)
        size = next(each for each in (16, 32, 64) if each >= _COUNTS[level])
        points = _around(xp.asarray(fixed.start), _COUNTS[level])

        def solve_on(count: int) -> tuple[jt.TT | jt.CP, Array, SpectralBasis]:
            basis = galerkin.spectral_basis(count, size)
            matrix, rhs, boundary = galerkin_system(fixed, basis, marked)
            x = jt.solve(compress(matrix), rhs, method or amen, throw=False).value
            return x, galerkin.solution_cores(x, boundary), basis

        if before and before.polynomials < _COUNTS[level]:
            coarse = evaluate(before.cores, before.point.discretisation.basis, points)
        else:
            coarse = evaluate(*solve_on(_COUNTS[level - 1])[1:], points)
        x, cores, basis = solve_on(_COUNTS[level])
        values, green = (
            xp.asarray(evaluate(cores, basis, points)),
            _greens_function(fixed, basis, amen),
        )
        value, basis_error = jnp.asarray(values[0]), abs(values - xp.asarray(coarse)).max()
        tolerance = rtol * jnp.maximum(abs(value), least)
        point = Linearisation(x, green, tolerance, Discretisation(basis, marked, amen))
        solver_error = 2 * abs(_weighted_residual(fixed, point))
        return _ExitResult(value, solver_error, basis_error, cores, point, _COUNTS[level])

    # A probability jumps at the corners, and a traced one cannot be refined, so it starts finer.
    level = 1 if faces is None or is_eager(known(diffusion)) else 2
    start = level, _FIRST_RANK, max(rtol / 100, floor)
    _, found = refine(
        start, solve, lambda x: x.solver_error + x.basis_error > x.point.tolerance, finer
    )
    value, solver_error, basis_error, cores, point, count = found
    basis, tolerance, rank = point.discretisation.basis, point.tolerance, max(point.x.ranks)

    def differentiable(_: Array) -> Array:
        residual = _weighted_residual(diffusion, point)
        value = evaluate(cores, basis, diffusion.start) + residual - known(residual)
        return value + second_order(diffusion, point)

    value = if_traced(differentiable, value, diffusion)
    error = solver_error + basis_error + floor / 10 * tolerance / rtol
    result = jt.RESULTS.where(error > tolerance, jt.RESULTS.too_coarse, jt.RESULTS.successful)
    result = jt.RESULTS.where(jnp.isfinite(error), result, jt.RESULTS.not_finite)
    result = jt.RESULTS.where(jnp.asarray(valid), result, jt.RESULTS.invalid_input)
    parameters = (diffusion.volatility, diffusion.drift, diffusion.correlation)
    in_logs, depth = isinstance(process, BlackScholes), _depth(known(diffusion.start))
    function = ExitFunction(cores, basis, known(ends), parameters, depth, in_logs)
    interval = jnp.stack([value - error, value + error])
    return value, result, ExitStats(error, interval, function, count, rank)


class _ExitResult(NamedTuple):
    value: Array
    solver_error: Array
    basis_error: Array
    cores: Array
    point: Linearisation
    polynomials: int


def _around(start: Array, count: int) -> Array:
    """The start, and points beside it along each axis.

    The polynomials' error oscillates, so two solves may agree at one point by chance. The step is
    an eighth of the shortest wave, which is shorter near the faces.
    """
    depth, axes = start * (1 - start), np.eye(len(start))
    steps = xp.minimum(np.pi / (4 * count) * xp.sqrt(depth), depth / 2)
    return start + steps * np.vstack([0 * axes[0], axes, -axes]).astype(start.dtype)


def _weighted_residual(diffusion: Diffusion, point: Linearisation) -> Array:
    """What the residual would add at the start. Its derivatives are the answer's."""
    own = point.discretisation
    matrix, rhs, _ = galerkin_system(diffusion, own.basis, own.faces)
    return jt.dot(point.green, rhs - matrix @ point.x.to_tt())


def _greens_function(diffusion: Diffusion, basis: SpectralBasis, method: jt.AMEn) -> jt.TT:
    """The adjoint solution for the value at the start."""
    size = len(basis.mass)
    # In the plain norm a point source is all in the highest modes, which would take every rank.
    damping = np.sqrt(basis.stiffness[0, 0] / np.diag(basis.stiffness))
    matrices = (each[:, :size] * damping / damping[:, None] for each in basis[1:])
    matrix = compress(galerkin.negative_generator(diffusion, matrices))
    source = jt.TT(list((basis.at(diffusion.start)[:, :size] * damping)[:, None, :, None]))
    found = jt.solve(matrix.T, source, method, throw=False).value
    return jt.mode_product(found, [np.diag(1 / damping)] * found.ndim)


def _on_unit_cube(process: object, box: Numbers) -> tuple[Diffusion, Array, Valid]:
    if not isinstance(process, Diffusion | BlackScholes):
        raise TypeError(f"process must be a Diffusion or a BlackScholes, got {process!r}.")
    ends, valid = checked_box(box, len(process.volatility))
    valid &= known(process).check()
    volatility = xp.asarray(process.volatility)
    if isinstance(process, BlackScholes):
        valid &= require("box", known(ends), "positive", lambda x: x > 0)
        valid &= require("volatility", known(volatility), "positive", lambda x: x > 0)
        start, ends = xp.log(process.spot), xp.log(ends)
        drift = xp.subtract(process.rate, process.dividend) - volatility**2 / 2
    else:
        start, drift = xp.asarray(process.start), xp.asarray(process.drift)
    widths = ends[:, 1] - ends[:, 0]
    shares = (start - ends[:, 0]) / widths
    name = "the start, as a share of the way across the box, in coordinate "
    valid &= require(name, known(shares), "above 0 and below 1", lambda x: abs(x - 0.5) < 0.5)
    fields = {"start": shares, "volatility": volatility / widths, "drift": drift / widths}
    return from_fields(Diffusion, **fields, correlation=process.correlation), ends, valid


def _face_mask(faces: object, size: int) -> np.ndarray:
    is_one = isinstance(faces, tuple | list) and len(faces) == 2 and isinstance(faces[1], str)
    marked = np.zeros((size, 2), bool)
    places = {(k, side): (k, j) for k in range(size) for j, side in enumerate(_SIDES)}
    for face in [faces] if is_one or not isinstance(faces, tuple | list) or not faces else faces:
        if not isinstance(face, tuple | list) or tuple(face) not in places:
            raise ValueError(
                f'A face is a coordinate from 0 to {size - 1} and "lower" or "upper", such as '
                f'(0, "upper"); got {face!r}.'
            )
        marked[places[tuple(face)]] = True
    return marked
