"""Uniform grids in one or more variables, whose points are numbered by binary digits."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..checks import check_count, tolerance_for
from ..fit.cross import CrossStats, cross
from ..formats.algebra import contract
from ..formats.base import abbreviate, as_array
from ..formats.hierarchical_svd import as_dense
from ..formats.indexing import checked_axes, checked_indices
from ..formats.matrices import TTMatrix
from ..formats.networks import TT
from ..formats.operations import dot
from ..formats.runs import on_host
from ..linalg.dense import Dense
from ..runtime import error_if, known, xp
from ..solution import Solution
from . import fourier, operators

Numbers = ArrayLike | Sequence[float]
Train = TypeVar("Train", TT, TTMatrix)

# The steps from the lower bound to the first point, and from the last point to the upper bound.
_MARGINS = {"left": (0, 1), "centres": (0.5, 0.5), "ends": (0, 0), "inner": (1, 1)}


@final
class Grid(eqx.Module):
    """`2**bits` even points from `lower` to `upper`, in each variable.

    Each of the three is a number, or one for each variable. A function on the grid is a TT with a
    mode for each digit, the most significant first.

    Attributes:
        interleaved: All variables' first digits come first, then their second ones, and so on. By
            default each variable's digits stand together.
        points: "left" leaves out the upper bound, as for a periodic function. "centres" are those
            of equal cells. "ends" has both bounds, and "inner" neither, as for Dirichlet's.
    """

    bits: tuple[int, ...] = eqx.field(static=True)
    lower: Dense  # known ones in float64, since single precision tells only 24 digits apart
    upper: Dense
    interleaved: bool = eqx.field(static=True)
    points: str = eqx.field(static=True)

    def __init__(
        self,
        bits: int | Sequence[int],
        lower: Numbers = 0.0,
        upper: Numbers = 1.0,
        *,
        interleaved: bool = False,
        points: Literal["left", "centres", "ends", "inner"] = "left",
    ) -> None:
        if points not in _MARGINS:
            raise ValueError(f"points must be one of {', '.join(_MARGINS)}; got {points!r}.")
        given = np.asarray(bits, object), xp.asarray(lower), xp.asarray(upper)
        sizes = {x.shape for x in given} - {()} or {(1,)}
        if len(sizes) > 1 or len(shape := sizes.pop()) > 1 or shape == (0,):
            raise ValueError("bits, lower and upper are each a number, or one for each variable.")
        self.bits = tuple(check_count("bits", x, 1) for x in np.broadcast_to(given[0], shape))
        ends = [xp.broadcast_to(x, shape).astype(float) for x in given[1:]]
        wrong = ~xp.all(xp.isfinite(ends[1] - ends[0]) & (ends[0] < ends[1]))
        message = "The bounds must be finite, with lower below upper."
        self.lower, self.upper = error_if(ends, wrong, message)
        self.interleaved, self.points = interleaved, points

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a function on the grid."""
        return (2,) * sum(self.bits)

    @property
    def steps(self) -> Array:
        """The distance between points, in each variable."""
        return as_array(self._origin_and_steps()[1])

    def coordinates(self, indices: ArrayLike) -> Array:
        """The points at rows of digits, as an array of shape (m, variables)."""
        return as_array(self._coordinates(checked_indices(indices, self.shape)))

    def indices(self, points: ArrayLike) -> Array:
        """The digits of the nearest grid point to each row of `points`, for `at_indices`."""
        rows, count = xp.asarray(points), len(self.bits)
        rows = rows[:, None] if rows.ndim == 1 and count == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != count:
            raise ValueError(f"Expected points of shape (m, {count}), got {rows.shape}.")
        (origin, steps), (lower, upper) = known(self._origin_and_steps()), self._bounds()
        slack = jnp.finfo(jnp.result_type(float, rows)).eps * xp.maximum(-lower, upper)
        outside = ~xp.all((rows >= lower - slack) & (rows <= upper + slack))
        rows = error_if(known(rows), outside, "A point lies outside the grid's bounds.")
        sizes, (axes, powers) = 2.0 ** np.array(self.bits), self._digits()
        places = xp.maximum(xp.round((rows - origin) / steps), 0)[:, axes]
        digits = xp.where(places >= sizes[axes], 1, xp.floor(places / 2.0**powers) % 2)
        return as_array(digits.astype(np.int32))

    def from_dense(
        self, values: ArrayLike, max_rank: int | None = None, rtol: float | None = None
    ) -> TT:
        """Compress an array that has an axis for each variable."""
        dense, sizes = as_dense(values), tuple(2**bits for bits in self.bits)
        if dense.shape != sizes:
            raise ValueError(f"Expected values of shape {sizes}, got {dense.shape}.")
        digits = dense.reshape(self.shape).transpose(np.argsort(self._in_sequence()))
        return TT.from_dense(digits, max_rank, rtol)

    def to_dense(self, x: TT) -> Array:
        """A function's values, with an axis for each variable."""
        (digits,) = on_host((self._checked(x).to_dense(),))
        return as_array(digits.transpose(self._in_sequence()).reshape([2**n for n in self.bits]))

    def cross(
        self, function: Callable[..., ArrayLike], rtol: float | None = None, **options: Any
    ) -> Solution[TT, CrossStats]:
        """`function(x, y, ...)` of arrays of coordinates, by `jaxtensor.cross` with its options."""

        def at_digits(index: np.ndarray) -> Any:
            return function(*self._coordinates(index).T)

        return cross(at_digits, self.shape, rtol, **options)  # type: ignore[return-value]

    def exp(self, rate: Numbers) -> TT:
        """`exp(rate . x)` exactly, at rank 1. `rate` has an entry for each variable."""
        start, increments = self._linear(rate)
        # From the largest entry, so that no factor overflows where the function does not.
        rising = xp.real(increments) > 0
        factors = xp.exp(increments[:, None] * (np.arange(2) - rising[:, None]))
        power = start + xp.sum(increments * rising)
        too_large = xp.real(power) > np.log(float(jnp.finfo(jnp.result_type(float)).max))
        top = xp.exp(error_if(power, too_large, "The exponential overflows on this grid."))
        return self._train(list(factors[:, None, :, None]), top[None], np.ones(1))

    def sin(self, frequency: Numbers, phase: ArrayLike = 0.0) -> TT:
        """`sin(frequency . x + phase)` exactly, at rank 2."""
        return self._wave(frequency, phase, (0, 1))

    def cos(self, frequency: Numbers, phase: ArrayLike = 0.0) -> TT:
        """`cos(frequency . x + phase)` exactly, at rank 2."""
        return self._wave(frequency, phase, (1, 0))

    def polynomial(self, coefficients: Numbers, axis: int = 0) -> TT:
        """`c[0] + c[1] x + c[2] x**2 ...` in one variable exactly, at rank `len(c)`."""
        weights, (axis,) = xp.asarray(coefficients), checked_axes([axis], len(self.bits))
        if weights.ndim != 1 or not len(weights):
            raise ValueError(f"Expected a vector of coefficients, got shape {weights.shape}.")
        start, increments = self._linear(np.eye(len(self.bits))[axis])
        degrees = np.arange(len(weights))
        binomials = np.array([[math.comb(a, b) for b in degrees] for a in degrees], float)

        def shifted(by: Dense) -> Dense:
            """The powers of `by + t`, in those of t."""
            powers = xp.stack([by**k for k in range(len(weights))], axis=-1)
            return binomials * powers[..., np.maximum(degrees[:, None] - degrees, 0)]

        # Around the centre, the powers of what the later digits add are the smallest.
        cores = shifted(increments[:, None] * np.array([-0.5, 0.5])).swapaxes(1, 2)
        first = xp.matmul(weights, shifted(start + increments.sum() / 2))
        return self._train(list(cores), first, degrees == 0)

    def along(self, x: Train, axis: int) -> Train:
        """A function of one variable, or an operator on it, on the whole grid."""
        (axis,), is_matrix = checked_axes([axis], len(self.bits)), isinstance(x, TTMatrix)
        if not isinstance(x, TT | TTMatrix):
            raise TypeError(f"Expected a TT or a TTMatrix, got a {type(x).__name__}.")
        own = iter(on_host(tuple(x.cores)))
        other, wanted = np.eye(2) if is_matrix else np.ones(2), self.bits[axis]
        if [core.shape[1:-1] for core in x.cores] != [other.shape] * wanted:
            raise ValueError(f"Variable {axis} has {wanted} modes of size 2, but this is {x!r}.")
        cores: list[Dense] = []
        for variable in self._digits()[0]:
            identity = np.eye(cores[-1].shape[-1] if cores else 1)
            passing = np.moveaxis(np.multiply.outer(other, identity), -2, 0).astype(x.dtype)
            cores.append(next(own) if variable == axis else passing)
        return type(x)(cores)

    def derivative(
        self, axis: int = 0, boundary: Literal["one-sided", "dirichlet", "periodic"] = "one-sided"
    ) -> TTMatrix:
        """The partial derivative, by the central differences of `qtt.derivative`."""
        (axis,) = checked_axes([axis], len(self.bits))
        differences = operators.derivative(self.bits[axis], boundary)
        return self.along(differences, axis) / self._origin_and_steps()[1][axis]

    def laplacian(self, boundary: operators.Boundary = "dirichlet") -> TTMatrix:
        """Minus the sum of the second derivatives: `qtt.laplacian` over the squared steps."""
        steps = self._origin_and_steps()[1]
        terms = (
            self.along(operators.laplacian(bits, boundary) / steps[axis] ** 2, axis)
            for axis, bits in enumerate(self.bits)
        )
        return functools.reduce(operator.add, terms)

    def integrate(self, x: TT) -> Array:
        """The integral over the box: by the trapezoidal rule for "ends", else with equal weights.

        That is of second order, but for "left" only if the function is periodic, and for "inner"
        only if it vanishes at the bounds.
        """
        weights = []
        for axis, bits in enumerate(self.bits):
            line = TT([np.full((1, 2, 1), 0.5)] * bits)
            for end in np.eye(2) if self.points == "ends" else ():
                line -= TT([end[None, :, None] / 2] * bits) / 2
            weights.append(self.along(line, axis))
        volume = xp.prod(self._origin_and_steps()[1] * 2.0 ** np.array(self.bits))
        mean = dot(functools.reduce(operator.mul, weights), self._checked(x))
        return as_array(xp.multiply(mean, volume))

    def fft(self, x: TT, rtol: float | None = None, *, max_rank: int | None = None) -> TT:
        """`numpy.fft.fftn` of `to_dense(x)`, in the grid's order of digits. See `qtt.fft`."""
        share = tolerance_for(rtol, self._checked(x).dtype) / (len(self.bits) + 1)
        share = max(share, float(jnp.finfo(x.dtype).eps))
        for axis, bits in enumerate(self.bits):
            matrix = self.along(fourier.reversing_transform(bits, share, x.dtype), axis)
            x = fourier.transformed(matrix, x, max_rank, share)
        # Each variable's digits are now reversed. Reversing all leaves interleaved ones near home.
        axes, order = self._digits()[0], np.empty(x.ndim, int)
        for axis in range(len(self.bits)):
            order[axes == axis] = x.ndim - 1 - np.flatnonzero(axes == axis)[::-1]
        return x.transpose().transpose(order.tolist(), max_rank, share)

    def _checked(self, x: TT) -> TT:
        if operators.check_digits(x).ndim != sum(self.bits):
            raise ValueError(f"The grid has {sum(self.bits)} digits, not {abbreviate(x.shape)}.")
        return x

    def _digits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's variable, and its power of two."""
        pairs = [(axis, k) for axis, bits in enumerate(self.bits) for k in range(bits)]
        axes, places = np.transpose(sorted(pairs, key=operator.itemgetter(int(self.interleaved))))
        return axes, np.take(self.bits, axes) - 1 - places

    def _in_sequence(self) -> np.ndarray:
        return np.argsort(self._digits()[0], kind="stable")

    def _bounds(self) -> tuple[Dense, ...]:
        return tuple(xp.asarray(x, float) for x in (self.lower, self.upper))

    def _origin_and_steps(self) -> tuple[Dense, Dense]:
        (lower, upper), (before, after) = self._bounds(), _MARGINS[self.points]
        steps = (upper - lower) / (2.0 ** np.array(self.bits) - 1 + before + after)
        return lower + before * steps, steps

    def _coordinates(self, index: Dense) -> Dense:
        (origin, steps), (axes, powers) = self._origin_and_steps(), self._digits()
        places = xp.matmul(index, np.eye(len(self.bits))[axes] * 2.0 ** powers[:, None])
        return xp.where(xp.any(index < 0, axis=1)[:, None], np.nan, origin + steps * places)

    def _linear(self, weights: Numbers) -> tuple[Dense, Dense]:
        """`weights . x` at the first point, and what each digit adds to it."""
        vector, count = xp.atleast_1d(xp.asarray(weights)), len(self.bits)
        if vector.shape != (count,):
            raise ValueError(f"Expected a number for each of {count} variables, got {weights!r}.")
        (origin, steps), (axes, powers) = self._origin_and_steps(), self._digits()
        return xp.sum(vector * origin), (vector * steps)[axes] * 2.0**powers

    def _wave(self, frequency: Numbers, phase: ArrayLike, last: Sequence[int]) -> TT:
        """The bonds hold the cosine and the sine of the angle so far."""
        start, increments = self._linear(frequency)
        angles, start = increments[:, None] * np.arange(2), start + xp.asarray(phase)
        cosine, sine = xp.cos(angles), xp.sin(angles)
        cores = xp.stack([xp.stack([cosine, sine], -1), xp.stack([-sine, cosine], -1)], 1)
        return self._train(list(cores), xp.stack([xp.cos(start), xp.sin(start)]), np.array(last))

    def _train(self, cores: list[Dense], first: Dense, last: Dense) -> TT:
        cores[0] = contract("a,anb->nb", first, cores[0])[None]
        cores[-1] = contract("anb,b->an", cores[-1], last.astype(float))[..., None]
        return TT(cores)
