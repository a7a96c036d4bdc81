"""Local volatility for the solvers: arrays of a few shapes, so surfaces share compiled code."""

from functools import partial
from typing import ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum
from jaxtensor.runtime import error_if, if_known, known, materialise, warn_if, xp

from .curves import SAME_TIME, time_spent
from .model import AbstractModel
from .surface import BEYOND
from .surface_layout import NODES, node_logs, node_position
from .tridiagonal import solve_tridiagonal

_ROUGH = 0.07  # smooth index surfaces give up to 0.05, and one on which the bias stalls 0.15
_MOST_SKEW = 0.2  # keeps the step's exponential integrable at any volatility


class ForwardRates(NamedTuple):
    """Constant between the knots, of which the first is today. Any rows are for the assets."""

    knots: Float[Array, "*rows knots"]
    rates: Float[Array, "*assets pieces"]

    def integral(self, start: Array | float, end: Array | float) -> Array:
        return jnp.sum(self.rates * time_spent(self.knots, start, end), axis=-1)


class Tables(NamedTuple):
    """Each asset's local variance is in log(price / its surface's forward), on `node_logs`."""

    variance: Float[Array, "assets slices nodes"]
    response: Float[Array, "assets slices nodes"]  # its derivative as all quotes rise
    width: Float[Array, "assets 1"]
    spot: Float[Array, " assets"]  # of the surfaces
    growth: ForwardRates  # of the surfaces' forwards; its knots are those of the slices
    reach: Float[Array, " assets"]  # the surfaces' last maturities
    rate: ForwardRates
    dividend: ForwardRates
    curves_end: Float[Array, " 2"]


class StepTable(NamedTuple):
    growth: Float[Array, "assets 1"]
    origin: Float[Array, "assets 1"]  # the log moneyness of a return of zero
    coefficients: Float[Array, "assets nodes 4"]  # `_pieces` of those of the normal and its square


@final
class TabulatedVolatility(AbstractModel):
    """`volatility`, `rate` and `dividend` are added to the tables', so Greeks move those whole.

    `volatility` is zero, and right to first order only.
    """

    spot: Float[Array, " assets"]
    volatility: Float[Array, " assets"]
    rate: Float[Array, ""]
    dividend: Float[Array, " assets"]
    correlation: Array
    tables: Tables

    dividends: ClassVar[None] = None

    @property
    def least_steps(self) -> int:
        return 16

    def discount(self, time: Array) -> Array:
        return jnp.exp(-self.rate * time - self.tables.rate.integral(0, time))

    def roughness(self, step: float, maturity: float) -> float:
        given = self.tables.variance, self.tables.width, self.tables.growth.knots
        return if_known(partial(_roughness, step, maturity), *given, otherwise=np.nan) / _ROUGH

    def growth(self, start: Array, end: Array) -> Float[Array, " assets"]:
        """The integral of the rate less the dividend."""
        curves = self.tables.rate.integral(start, end) - self.tables.dividend.integral(start, end)
        return curves + (self.rate - self.dividend) * (end - start)

    def steps_per_year(self) -> int:
        return 48

    def events(self, maturity: float) -> tuple[float, ...]:
        reach, ends = known((self.tables.reach, self.tables.curves_end))
        for name, short in zip(
            ("rate", "dividend"), xp.less(ends, maturity - SAME_TIME), strict=True
        ):
            message = f"The curve of {name} ends before the maturity, {maturity:g}."
            error_if(reach, short, f"{message} Add a later time to it.")
        first = xp.asarray(reach).min()
        warn_if(first < maturity - SAME_TIME, BEYOND, first, maturity)
        return ()

    def variance(
        self, log_prices: Float[Array, "assets m"], start: Array, end: Array
    ) -> Float[Array, "assets m"]:
        """The mean local variance between two times."""
        logs = log_prices - (jnp.log(self.tables.spot) + self._log_forward(start, end))[:, None]
        return self._read(_pieces(self._total_variance(start, end)), logs)[0] / (end - start)

    def step(
        self, returns: Array, factors: Array, start: Array, end: Array, normals: Array
    ) -> tuple[Array, Array]:
        return self.step_by(self.step_table(start, end), returns, factors, normals)

    def step_table(self, start: Array, end: Array) -> StepTable:
        """All of a step that needs no path."""
        growth = self.growth(start, end)
        origin = jnp.log(self.spot / self.tables.spot) + growth / 2 - self._log_forward(start, end)
        return StepTable(growth[:, None], origin[:, None], self._coefficients(start, end))

    def step_by(
        self, table: StepTable, returns: Array, factors: Array, normals: Array
    ) -> tuple[Array, Array]:
        """A quadratic in the normal, of weak order two, whose forward is exact."""
        linear, square = self._read(table.coefficients, returns + table.origin)

        def moved() -> Array:
            mean = jnp.log(1 - 2 * square) / 2 - linear**2 / (2 - 4 * square)  # log1p is scalar
            return returns + table.growth + mean + normals * (linear + square * normals)

        return materialise(jnp.isnan(linear[0, 0]).astype(jnp.int32), moved), factors

    def _coefficients(self, start: Array, end: Array) -> Float[Array, "assets nodes 4"]:
        """From the volatility that a path expects to meet in the step, and its slope.

        That solves the backward equation, to second order by one implicit half step. Unlike a
        Taylor scheme's derivatives, it stays tame where the surface is rough within a step.
        """
        total = self._total_variance(start, end)
        gaps = jnp.diff(node_logs(1.0).astype(total.dtype)) * self.tables.width
        spans, inverse = _before(gaps) + _after(gaps), 1 / jnp.expm1(-gaps)
        weight = total / (2 * spans)
        below, above = weight * _before(inverse), weight * _after(inverse * jnp.exp(-gaps))
        met = solve_tridiagonal(below, 1 - below - above, above, jnp.sqrt(total))
        slope = (_before(jnp.diff(met)) + _after(jnp.diff(met))) / spans
        square = jnp.clip(met * slope / 2, -_MOST_SKEW, _MOST_SKEW)
        return _pieces(met * jnp.sqrt(1 - 2 * square), square)

    def _total_variance(self, start: Array, end: Array) -> Float[Array, "assets nodes"]:
        tables = self.tables
        spent = time_spent(tables.growth.knots, start, end)
        moved = tables.variance + self.volatility[:, None, None] * tables.response
        return jnp.maximum(einsum("as,asn->an", spent, moved), 1e-16)

    def _log_forward(self, start: Array, end: Array) -> Float[Array, " assets"]:
        """Of the surfaces, over their spots, halfway between two times."""
        return self.tables.growth.integral(0, (start + end) / 2)

    def _read(
        self, pieces: Float[Array, "assets nodes entries"], logs: Float[Array, "assets m"]
    ) -> list[Float[Array, "assets m"]]:
        """Linear interpolation of `_pieces`. With one gather, a reverse pass has one scatter."""
        position = node_position(logs, self.tables.width)
        node = lax.stop_gradient(position).astype(jnp.int32).clip(0, NODES - 1)
        first = NODES * np.arange(len(logs), dtype=np.int32)[:, None]
        row, beyond = materialise(node[0, 0], lambda: (first + node, position - node))
        rows, count = pieces.reshape(-1, pieces.shape[-1]), pieces.shape[-1] // 2
        found = rows.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return [found[..., i] + beyond * found[..., count + i] for i in range(count)]


def _pieces(*tables: Float[Array, "assets nodes"]) -> Float[Array, "assets nodes entries"]:
    """For each node, the tables' values and then their rises to the next."""
    return jnp.stack([*tables, *(_after(jnp.diff(x)) for x in tables)], axis=-1)


def _roughness(step: float, maturity: float, variance: Array, width: Array, knots: Array) -> float:
    """The mean second difference of log volatility across one step's move, in the roughest asset.

    The mean is over the life, and over a normal law of the log moneyness.
    """
    normals, found = np.linspace(-2.5, 2.5, 81), []
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    for slices, scale, times in zip(*map(np.asarray, (variance, width, knots)), strict=True):
        total = mean = 0.0
        for values, spent in zip(slices, np.diff(np.minimum(times, maturity)), strict=True):
            at = partial(np.interp, xp=node_logs(float(scale[0])), fp=np.log(values) / 2)
            added = spent * weights @ np.exp(2 * at(normals * total**0.5))
            logs, total = normals * (total + added / 2) ** 0.5, total + added
            move = np.exp(at(logs)) * step**0.5
            second = at(logs + move) - 2 * at(logs) + at(logs - move)
            mean += spent / maturity * weights @ abs(second)
        found.append(mean)
    return max(found)


def _before(gaps: Array) -> Array:
    """For each node, the value of the gap before it."""
    return jnp.pad(gaps, [(0, 0), (1, 0)])


def _after(gaps: Array) -> Array:
    return jnp.pad(gaps, [(0, 0), (0, 1)])
