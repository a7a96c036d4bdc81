"""The public form of a sparse space and of its operators."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..bases.linear_wavelets import LinearTable
from ..bases.spline_wavelets import SplineWavelets
from ..bases.wavelets import Table
from ..checks import check_count, finite_reals
from ..linalg.dense import matmul, padded
from ..runtime import error_if, known, xp
from .layout import Layout, layout_of
from .operator import Matrix, Operator, Term, assembled
from .space import unknowns_within
from .stepping import solve_scaled

Numbers = ArrayLike | Sequence[float]

_MOST_UNKNOWNS = 2**27
_BATCH = 2**20  # points times unknowns


@final
class Derivative(eqx.Module):
    """A factor of a differential operator in one variable: c u, c u' or (c u')', by its `order`.

    The `coefficient` c is a function of an array of that variable's values, or None for 1.
    """

    order: int = eqx.field(static=True)
    coefficient: Callable[[Array], ArrayLike] | None = None

    def __check_init__(self) -> None:
        if check_count("order", self.order, 0) > 2:
            raise ValueError(f"order must be 0, 1 or 2, got {self.order}.")
        if not (self.coefficient is None or callable(self.coefficient)):
            raise TypeError("coefficient must be a function. A constant goes in the term's weight.")


@final
class GalerkinMatrix(eqx.Module):
    """An operator of a `WaveletSpace`, which is never formed. `matrix @ u` applies it.

    Entry (i, j) is the mean over the box of function i times the operator of function j.
    """

    size: int = eqx.field(static=True)
    _capacity: int = eqx.field(static=True)
    _operator: Operator
    _mass: Operator | None
    _coarsest: np.ndarray  # the first entries of the blocks at levels 0 and 1

    def __init__(self, _layout: Layout, _terms: Sequence[Term]) -> None:
        space = _layout.space
        self.size, self._capacity = space.size, space.capacity
        self._operator, self._mass = assembled(space, _layout.fibres, _terms), _layout.mass
        self._coarsest = space.offsets[space.levels.sum(axis=1) <= 1]

    def __matmul__(self, u: Float[ArrayLike, "size *batch"]) -> Float[Array, "size *batch"]:
        u = finite_reals("u", u)
        if u.shape[:1] != (self.size,):
            raise ValueError(f"u must have shape ({self.size}, ...), got {u.shape}.")
        return _product(self, u)


@jax.jit
def _product(matrix: GalerkinMatrix, u: Array) -> Array:
    return matrix._operator(padded(u, (matrix._capacity, *u.shape[1:])))[: matrix.size]


@final
class WaveletSpace(eqx.Module):
    """The products of wavelets on a box whose levels sum to at most the level of `basis`.

    A function in it is a vector of `size` coefficients. Either bound may be one number for all
    variables, but one of them or the `anisotropy` must have an entry for each.

    Attributes:
        anisotropy: What a level costs in each variable, 1 or more.
        full: Bound each variable's level alone, and not their sum.
    """

    basis: SplineWavelets = eqx.field(static=True)
    lower: Float[Array, " variables"]
    upper: Float[Array, " variables"]
    anisotropy: tuple[float, ...] = eqx.field(static=True)
    full: bool = eqx.field(static=True)

    def __init__(
        self,
        basis: SplineWavelets,
        lower: Numbers,
        upper: Numbers,
        *,
        anisotropy: Sequence[float] | None = None,
        full: bool = False,
    ) -> None:
        if not isinstance(basis, SplineWavelets):
            raise TypeError(f"basis must be a SplineWavelets, got {type(basis).__name__}.")
        low, high = finite_reals("lower", lower), finite_reals("upper", upper)
        costs = np.asarray(1 if anisotropy is None else anisotropy, float)
        shapes = {x.shape for x in (low, high, costs)} - {()} or {(1,)}
        if len(shapes) > 1 or len(shape := shapes.pop()) > 1 or shape == (0,):
            raise ValueError(
                "lower, upper and anisotropy must each be a number, or one for each variable; got "
                f"the shapes {low.shape}, {high.shape} and {costs.shape}."
            )
        if not np.all((costs >= 1) & (costs < math.inf)):
            raise ValueError(f"anisotropy must be finite and at least 1, got {anisotropy}.")
        bounds = xp.broadcast_to(low, shape), xp.broadcast_to(high, shape)
        message = "lower must be below upper in every variable."
        self.lower, self.upper = error_if(bounds, known(low) >= known(high), message)
        self.basis, self.full = basis, bool(full)
        self.anisotropy = tuple(np.broadcast_to(costs, shape).tolist())
        if (count := unknowns_within(basis.level, self.anisotropy, self.full)) > _MOST_UNKNOWNS:
            raise ValueError(
                f"The space has {count:,} unknowns, above the limit of 2**27. Lower the level, or "
                "raise the anisotropy."
            )

    @property
    def _layout(self) -> Layout:
        return layout_of(self.basis, self.anisotropy, self.full)

    @property
    def size(self) -> int:
        """How many functions there are."""
        return self._layout.space.size

    @property
    def points(self) -> Float[Array, "size variables"]:
        """The sparse grid, with a point for each function. None is on the boundary."""
        return self._placed(self._layout.basis.nodes[self._layout.indices], slice(None))

    def _placed(self, nodes: np.ndarray, variables: int | slice) -> Array:
        low, high = (xp.asarray(x)[variables] for x in (self.lower, self.upper))
        return low + (high - low) * ((nodes + 1) / 2)

    def interpolate(self, function: Callable[[Array], ArrayLike]) -> Float[Array, " size"]:
        """The coefficients of what agrees with `function` at `points`, which it takes at once."""
        return self._fitted(function, self._layout.interpolation)

    def project(self, function: Callable[[Array], ArrayLike]) -> Float[Array, " size"]:
        """The L2 projection of the interpolant by splines that need not vanish at the boundary.

        So a source keeps its values there. With a zero boundary, each variable doubles the cost.
        """
        return self._fitted(function, self._layout.projection)

    def _fitted(self, function: Callable[[Array], ArrayLike], steps: Sequence[Operator]) -> Array:
        values = finite_reals("The function's values", function(self.points))
        if values.shape != (self.size,):
            raise ValueError(
                f"The function must give a number for each of {self.size} rows of points, but gave "
                f"the shape {values.shape}."
            )
        layout = self._layout
        values = padded(values, (layout.space.capacity,))
        found, missed = _coefficients(steps, layout.mass, values)
        message = "The mass matrix could not be inverted. Use orthonormal wavelets."
        return error_if(found[: self.size], missed, message)

    def evaluate(
        self, coefficients: Float[ArrayLike, " size"], points: Numbers
    ) -> Float[Array, "*points"]:
        """A function of the space at points of the box, with the variables on the last axis."""
        u, x = as_vector("coefficients", coefficients, self.size), finite_reals("points", points)
        if x.shape[-1:] != self.lower.shape:
            raise ValueError(f"points must have shape (..., {len(self.lower)}), got {x.shape}.")
        low, high = xp.asarray(self.lower), xp.asarray(self.upper)
        slack = 4 * jnp.finfo(float).eps * known(abs(low) + abs(high))
        outside = (known(x) < known(low) - slack) | (known(x) > known(high) + slack)
        x = error_if(2 * (x - low) / (high - low) - 1, outside, "points must lie in the box.")
        return _evaluate(self._layout.basis.table, self._layout.indices, u, x)

    def operator(
        self, terms: Sequence[tuple[ArrayLike, Mapping[int, Derivative]]]
    ) -> GalerkinMatrix:
        """The sum of the terms: each a weight, and a `Derivative` for some of the variables."""
        layout, count = self._layout, len(self.anisotropy)
        halves = (xp.asarray(self.upper) - xp.asarray(self.lower)) / 2
        matrices: dict[object, Matrix] = {}

        def matrix(variable: int, factor: Derivative) -> Matrix:
            function, c = factor.coefficient, xp.ones(())
            if (
                key := (factor.order, function is None or (variable, id(function)))
            ) not in matrices:
                if function is not None:
                    nodes = self._placed(layout.basis.points, variable)
                    c = finite_reals("A coefficient's values", function(nodes))
                    if c.shape not in ((), nodes.shape):
                        raise ValueError(f"A coefficient gave {c.shape} for {nodes.shape} points.")
                matrices[key] = layout.basis.galerkin(layout.basis, factor.order, c)
            return matrices[key]

        found: list[Term] = []
        for weight, factors in _checked(terms, count):
            masses = range(count if layout.mass else not factors)
            every = sorted({**dict.fromkeys(masses, Derivative(0)), **factors}.items())
            scale = math.prod(halves[k] ** factor.order for k, factor in every)
            found.append((weight / scale, {k: matrix(k, factor) for k, factor in every}))
        return GalerkinMatrix(layout, found)


def as_vector(name: str, given: object, size: int) -> Array:
    vector = finite_reals(name, given)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have the space's {size} entries, got shape {vector.shape}.")
    return vector


def _checked(terms: Any, count: int) -> list[tuple[Array, Mapping[int, Derivative]]]:
    found = []
    for term in terms:
        if not (isinstance(term, Sequence) and len(term) == 2 and isinstance(term[1], Mapping)):
            raise TypeError(f"A term is (weight, {{variable: Derivative}}), got {term!r}.")
        for k, factor in term[1].items():
            if not isinstance(k, numbers.Integral) or not 0 <= int(k) < count:
                raise ValueError(f"A variable must be from 0 to {count - 1}, got {k!r}.")
            if not isinstance(factor, Derivative):
                raise TypeError(f"A factor must be a Derivative, got {factor!r}.")
        if (weight := finite_reals("A weight", term[0])).ndim:
            raise ValueError(f"A weight must be a number, got the shape {weight.shape}.")
        found.append((weight, term[1]))
    if not found:
        raise ValueError("An operator needs at least one term.")
    return found


@jax.jit
def _coefficients(
    steps: Sequence[Operator], mass: Operator | None, loads: Array
) -> tuple[Array, ArrayLike]:
    for step in steps:
        loads = step(loads)
    if mass is None:
        return loads, False
    rtol = 10 * jnp.finfo(loads.dtype).eps
    found, stats = solve_scaled(mass.__call__, jnp.ones_like(loads), loads, rtol)
    return found, stats.residuals > 100 * rtol


@jax.jit
def _evaluate(table: Table | LinearTable, indices: Array, u: Array, points: Array) -> Array:
    @jax.checkpoint
    def at(point: Array) -> Array:
        factors = [row[own] for row, own in zip(table(point), indices.T, strict=True)]
        return matmul(jax.tree.reduce(jnp.multiply, factors), u)

    rows = points.reshape(-1, points.shape[-1])
    batch = max(min(_BATCH // len(u), len(rows)), 1)
    return lax.map(at, rows, batch_size=batch).reshape(points.shape[:-1])
