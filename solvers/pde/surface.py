"""The solution of a PDE as a function of the spots."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import Basis, LinearTable, Space, Table, lapack, matmul
from jaxtensor.runtime import error_if, if_known, is_eager, known, refusing_derivatives

from ..estimates import Estimate
from ..models.black_scholes import BlackScholes
from ..models.parameters import Numbers

_REACH = 1.5  # of a surface, in standard deviations of the move until maturity
DERIVATIVE_LIMIT = "A price on splines has three derivatives in the spots, and two with degree 1."

Rows = Callable[[Array], Array]  # from coordinates to the undiscounted value, and then its errors


class SparseBasis(NamedTuple):
    """The functions of a sparse space. Linear splines have no curvature, so their derivatives are
    difference quotients with a `stencil`."""

    table: Table | LinearTable
    entries: Int[np.ndarray, "capacity factors"]
    stencil: Float[np.ndarray, ""] | None

    def __call__(self, point: Float[Array, " directions"]) -> Float[Array, " capacity"]:
        derivatives = 3 if self.stencil is None else 2
        point = refusing_derivatives(DERIVATIVE_LIMIT, point, beyond=derivatives)
        if self.stencil is None:
            rows = self.table(point)
        else:
            h, fixed = self.stencil, lax.stop_gradient(point)
            left, middle, right = self.table(fixed + h * np.c_[-1:2])
            t = (point - fixed)[:, None] / h
            rows = middle + t * (right - left) / 2 + t**2 * ((right + left) / 2 - middle)
        return jax.tree.reduce(jnp.multiply, list(rows.ravel()[self.entries].T))


def basis_of(space: Space, wavelets: Basis) -> SparseBasis:
    directions, indices = space.indices(every=wavelets.family.vanishing)
    entries = np.zeros((space.capacity, max(indices.shape[1], 1)), np.int32)
    entries[: space.size, : indices.shape[1]] = directions * np.int32(len(wavelets.nodes)) + indices
    # A shorter stencil would magnify the error in the values.
    stencil = np.array(0.5 ** ((wavelets.level + 1) // 2)) if wavelets.family.degree == 1 else None
    return SparseBasis(wavelets.table, entries, stencil)


class Expansion(eqx.Module):
    """Sums of coefficients times bases. The first row is the value; the others are its errors."""

    parts: tuple[tuple[Float[Array, "rows capacity"], SparseBasis], ...]

    def __call__(self, point: Float[Array, " directions"]) -> Float[Array, " rows"]:
        first, *others = (matmul(rows, basis(point)) for rows, basis in self.parts)
        return sum(others, first)


class ValueFunction(NamedTuple):
    """A move x of the log spots lies at the coordinates `centre` + `stretch` `whitening` x."""

    expansion: Rows
    whitening: Float[Array, "assets assets"]
    stretch: Float[Array, "directions assets"]
    centre: Float[Array, " directions"]
    discount: Float[Array, ""]
    relative_error: Float[Array, ""]
    least_error: Float[Array, ""]


def deviations_of(market: BlackScholes, maturity: Array) -> Array:
    """Of the terminal log prices; never quite zero, so that they may divide."""
    return jnp.maximum(market.volatility * jnp.sqrt(maturity), 1e-12)


def whitening(market: BlackScholes, maturity: Array, root: Array) -> Array:
    """From a move of the log prices to that of the factors."""
    return lapack.solve(root, jnp.diag(1 / deviations_of(market, maturity)))


@final
class Surface(eqx.Module):
    """Today's price at other spots, within 1.5 standard deviations of the move until maturity.

    Call it on spots with the assets on the last axis, for an `Estimate`: the prices and their
    estimated discretisation errors. It works under `jit`, `vmap` and `grad`.
    """

    spot: Float[Array, " assets"]
    _function: ValueFunction

    def __call__(self, spots: Numbers) -> Estimate:
        prices = jnp.asarray(spots, float)
        prices = prices[..., None] if not prices.ndim and len(self.spot) == 1 else prices
        if prices.shape[-1:] != self.spot.shape:
            raise ValueError(f"spots must have shape (..., {len(self.spot)}), got {prices.shape}.")
        # Such an expansion is as fast in NumPy, and takes seconds to compile.
        on_host = getattr(self._function.expansion, "suits_numpy", False) and is_eager(self, prices)
        found, distance = (_evaluate if on_host else _compiled)(self._function, self.spot, prices)
        outside = ~(known(distance) <= _REACH * (1 + 1e-6))
        message = if_known("The spots are {:.3g} away. ".format, known(distance), otherwise="")
        message += f"A surface reaches {_REACH} standard deviations. Price again at those spots."
        return error_if(found, outside, message)

    def gammas(self) -> Estimate:
        return _gammas(self._function, self.spot)

    def longest_move(self, direction: Numbers) -> Array:
        """The largest multiple of this change in the log spots that the surface reaches."""
        move = matmul(self._function.whitening, jnp.asarray(direction, float))
        return _REACH / jnp.linalg.norm(move)


def _evaluate(function: ValueFunction, spot: Array, prices: Array) -> tuple[Estimate, Array]:
    moves = matmul(jnp.log(prices / spot).reshape(-1, len(spot)), function.whitening.T)
    points = function.centre + matmul(moves, function.stretch.T)
    if is_eager(points) and len(points):
        rows = jnp.asarray(np.array([function.expansion(point) for point in points]), float)
    else:
        rows = lax.map(function.expansion, points, batch_size=min(len(points), 16))
    rows = function.discount * rows.T
    sizes = jnp.abs(lax.stop_gradient(rows))
    floor = jnp.maximum(function.relative_error * sizes[0], function.least_error)
    value, error = (x.reshape(prices.shape[:-1]) for x in (rows[0], sizes[1:].sum(axis=0) + floor))
    distance = jnp.sqrt(jnp.max(jnp.sum(lax.stop_gradient(moves) ** 2, axis=1), initial=0))
    return Estimate(value, error), distance


_compiled = jax.jit(_evaluate)


def _rows_at(function: ValueFunction, spot: Array, prices: Array) -> Array:
    move = matmul(function.stretch, matmul(function.whitening, jnp.log(prices / spot)))
    return function.discount * function.expansion(function.centre + move)


@jax.jit
def value_at(function: ValueFunction, spot: Array, prices: Array) -> Array:
    return _rows_at(function, spot, prices)[0]


@jax.jit
def _gammas(function: ValueFunction, spot: Array) -> Estimate:
    value, *errors = jax.jacfwd(jax.jacfwd(partial(_rows_at, function, spot)))(spot)
    # What the payoff's samples miss may change over about a third of a standard deviation.
    rates = 3 * jnp.linalg.norm(function.whitening, axis=0) / spot
    return Estimate(
        value, sum(map(jnp.abs, errors)) + function.least_error * jnp.outer(rates, rates)
    )
