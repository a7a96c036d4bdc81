"""Today's value of an option with early exercise, and its errors, as the spots move."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import lapack, matmul
from jaxtensor.runtime import in_numpy, known, refusing_derivatives, xp

from ...contracts.payoffs import AbstractGeometric, AbstractPayoff
from ...differences import map_solves
from ...models.black_scholes import BlackScholes
from ..principal_components import Roots, factor_model
from ..surface import whitening
from .axes import interpolation, uniform_axes
from .combination import block_weights, combination
from .induction import Dates, LogPrices, Payoff, induct
from .scheme import Scheme

_RIDGE = 1e-4
_SHIFTS = (-0.5, 0.5)  # of the first factor; one contribution alone may vanish by chance
TWO_DERIVATIVES = "With early exercise, a PDE has two derivatives."
_NO_CURVATURE = (
    "With early exercise, a PDE has a second derivative of this payoff in the spots only. `greeks` "
    "has vanna and volga."
)
_HIDDEN_KINKS = (
    "With early exercise, a PDE has no gamma for this payoff in this market: that needs a grid in "
    "every factor, on up to five assets that do not move as one. Use LongstaffSchwartz."
)


class Rows(NamedTuple):
    """The value, and then signed measures of its error."""

    value: Array
    in_space: Float[Array, " coarser"]
    in_time: Float[Array, " measures"]
    in_blocks: Array


class Reading(NamedTuple):
    """With each block's continuation value, here and at `_SHIFTS`; and the European's value."""

    rows: Rows
    by_block: Float[Array, "blocks places"]
    european: Array


class ExerciseValue(eqx.Module):
    """A function of a move in the log spots, which gives `Rows` as one vector.

    The move shifts the point at which today's grid is read, by `to_factors`. Whatever that leaves
    shifts the payoff, and takes another induction. `grids` are kept where nothing is left.
    """

    process: LogPrices
    payoff: Payoff
    times: Float[Array, " dates"]
    to_factors: Float[Array, "assets assets"]
    scheme: Scheme = eqx.field(static=True)
    grids: tuple[Array, ...] | None = None

    def __call__(self, move: Float[Array, " assets"]) -> Float[Array, " rows"]:
        return xp.hstack(self.read(move).rows)

    def read(self, move: Float[Array, " assets"]) -> Reading:
        factors, rest = _split(self.to_factors[: self.scheme.axes], self.process.loadings, move)
        grids = self.grids or self._moved(rest).induct()
        reading = _read(grids, factors, self.scheme)
        if self.scheme.orders:
            reading = reading._replace(rows=_with_timing(reading.rows, self.process, self.scheme))
        if self.scheme.fractions[0] == 0:
            paid = _paid(self.payoff, self.process.logs, move)
        elif isinstance(self.payoff, AbstractPayoff):
            paid = xp.zeros(())  # a quadrature's weights may be negative, but no price is
        else:
            return reading
        return reading._replace(rows=_with_exercise(reading.rows, paid))

    def with_grids(self) -> "ExerciseValue":
        if not self.scheme.is_resolved:
            return self
        return dataclasses.replace(self, grids=self.induct())

    def induct(self) -> tuple[Array, ...]:
        return tuple(self.on_grid(scheme, False) for scheme in self.scheme.grids)

    def on_grid(self, scheme: Scheme, on_boundary: bool) -> Array:
        """What `induct` gives, with the blocks on the first axis, or one block for a full grid."""
        axes = uniform_axes(scheme.size, scheme.reach, scheme.assets, scheme.axes)
        inputs = self.process, self.payoff, Dates(self.times, scheme.allowed())
        flags = scheme.axes, on_boundary
        if not scheme.blocks:
            found = xp.expand_dims(induct(*inputs, axes, *flags), 0)
        else:
            grids = combination(scheme.blocks, scheme.assets)
            stacks = [
                map_solves(lambda x: induct(*inputs, (x, *axes), *flags), packs, inputs)
                for packs in grids.packs
            ]
            lines = [xp.moveaxis(x, 3 if on_boundary else 2, 1) for x in stacks]
            found = xp.concatenate([x.reshape(-1, *x.shape[2:]) for x in lines])[grids.centres]
        if scheme.is_smooth:
            return refusing_derivatives(TWO_DERIVATIVES, found, beyond=2)
        message = _NO_CURVATURE if scheme.is_resolved else _HIDDEN_KINKS
        return refusing_derivatives(message, found, beyond=1)

    def _moved(self, move: Array) -> "ExerciseValue":
        process = self.process._replace(logs=xp.add(self.process.logs, move))
        return dataclasses.replace(self, process=process)


def exercise_value(
    market: BlackScholes, payoff: Payoff, maturity: Array, roots: Roots, scheme: Scheme
) -> ExerciseValue:
    """Around the known spots. A derivative in those is one in the move."""
    is_geometric = isinstance(payoff, AbstractGeometric)
    process, to_factors = _process(market, maturity, roots, is_geometric, scheme.is_resolved)
    process = process._replace(logs=known(process.logs))
    return ExerciseValue(process, payoff, xp.array(scheme.dates), to_factors, scheme)


@eqx.filter_jit
def _process(
    market: BlackScholes, maturity: Array, roots: Roots, is_geometric: bool, is_resolved: bool
) -> tuple[LogPrices, Array]:
    """A dropped factor leaves the forwards right; or for a geometric mean, the logs' means."""
    model = factor_model(market, maturity, roots)
    loadings, drift = model.loadings, (market.rate - market.dividend) * maturity
    convexity = loadings**2 / 2
    if is_geometric:
        drift, convexity = drift - convexity.sum(axis=1), 0 * convexity
    process = LogPrices(jnp.log(market.spot), drift, loadings, convexity, market.rate * maturity)
    if is_resolved:
        return process, whitening(market, maturity, model.root)
    covariance = known(matmul(loadings, loadings.T))
    ridge = (_RIDGE * jnp.trace(covariance) / market.assets + 1e-12) * jnp.eye(market.assets)
    return process, lapack.solve(covariance + ridge, known(loadings)).T


@in_numpy
def _split(to_factors: Array, loadings: Array, move: Array) -> tuple[Array, Array]:
    factors = xp.matmul(to_factors, move)
    return factors, move - xp.matmul(loadings[:, : len(factors)], factors)


@eqx.filter_jit
def _paid(payoff: Payoff, logs: Array, move: Array) -> Array:
    return payoff(jnp.exp(logs + move))


@in_numpy
def _with_timing(rows: Rows, process: LogPrices, scheme: Scheme) -> Rows:
    """Without volatility, all the Bermudans may share one date that is just off the best time."""
    carry = known(xp.abs(process.rate) + xp.abs(process.drift).max()) / len(scheme.dates)
    return rows._replace(in_time=xp.append(rows.in_time, rows.value * carry**2))


@in_numpy
def _with_exercise(rows: Rows, paid: Array) -> Rows:
    """Where an American is exercised, its Bermudans' limit is `paid` but for a trace."""
    premium = rows.value - paid
    is_held = known(premium > xp.abs(rows.in_time[1]) / 8)
    is_open = known(premium + xp.abs(xp.hstack(rows[1:])).sum() >= 0)
    errors = rows.in_space, xp.append(rows.in_time, ~is_held * premium), rows.in_blocks
    return Rows(xp.where(is_held, rows.value, paid), *(is_open * x for x in errors))


@in_numpy
def _read(grids: Sequence[Array], factors: Array, scheme: Scheme) -> Reading:
    def at(grid: Array, own: Scheme, shift: float = 0) -> Array:
        for k in range(own.axes):
            grid = xp.matmul(grid, interpolation(own.size, own.reach, factors[k] + shift))
        return grid

    values = list(map(at, grids, scheme.grids))
    (weights, outer), in_time = block_weights(scheme), scheme.in_time()
    totals = xp.stack([xp.matmul(in_time, xp.matmul(weights, x)) for x in values])
    beside = [at(grids[0], scheme, shift) for shift in _SHIFTS if scheme.blocks]
    by_block = xp.matmul(xp.stack([values[0], *beside]), in_time[0]).T
    sizes = known(xp.abs(xp.matmul(weights, by_block))) + 1e-30
    by_block = by_block * xp.minimum(sizes[0] / sizes, 1)
    in_space = xp.diff(totals[:, 0]) / 4.0 ** np.arange(len(grids) - 1)
    in_blocks = scheme.error_ratio * xp.abs(xp.matmul(outer, by_block)).max(axis=1).sum()
    rows = Rows(totals[0, 0], in_space, totals[0, 1:], in_blocks)
    return Reading(rows, by_block, xp.matmul(weights, values[0][:, -1]))
