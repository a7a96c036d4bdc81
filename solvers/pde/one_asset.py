"""The PDE of one asset, with a flat or a local volatility, on a grid in y = S / F(t).

The discounted value solves W_t + mu y W_y + sigma^2 y^2 W_yy / 2 = 0. The frame F follows the
dividends. It follows the carry too, so that mu = 0, unless that leads an American away from its
exercise boundary, which then stays near one price. A quanto's drift adds to mu. Steps are those of
a two-stage L-stable Runge-Kutta method. An American's stages take the elimination of Brennan and
Schwartz (1977).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..contracts.option import Option
from ..contracts.payoffs import AbstractSingle
from ..models.curves import JUST_BEFORE
from .coefficients import Coefficients
from .heston_grid import interpolate

_THETA = 1 - math.sqrt(0.5)
_DEVIATIONS = 5.5
NEIGHBOURS = (0, -0.2, 0.2)  # in the grid's scale; an error may cross zero at one spot
_LEAST_FORWARD = 0.1  # of itself, that a cash dividend leaves the grid's centre

Vector = Float[Array, " nodes"]


class _Stages(NamedTuple):
    """From today on. Each ends with any dividend, and then with any exercise."""

    starts: Float[Array, " stages"]
    ends: Float[Array, " stages"]
    exercise: Bool[Array, " stages"]
    kept: Float[Array, " stages"]  # of the price, after a proportional dividend
    cash: Float[Array, " stages"]


def _stages(market: Coefficients, option: Option, today: Array) -> _Stages:
    """Their count does not depend on the maturity, so that may differ under `vmap`."""
    maturity, dividends = option.maturity, market.dividends
    dates = maturity * np.array([x for x in option.exercise_fractions if x > 0], maturity.dtype)
    times, fraction, cash = jnp.zeros((3, 0), maturity.dtype)
    if dividends is not None:
        times = jnp.asarray(dividends.times, maturity.dtype) * (1 - JUST_BEFORE / 4)
        is_due = times <= maturity
        parts = (dividends.fraction, dividends.cash)
        fraction, cash = (0 * times if x is None else is_due * x.ravel() for x in parts)
        times = jnp.where(is_due, times, maturity)
    ends, nothing = jnp.append(times, dates), jnp.zeros_like(dates)
    is_date, order = np.arange(len(ends)) >= len(times), jnp.argsort(ends, stable=True)
    terms = ends, is_date, 1 - jnp.append(fraction, nothing), jnp.append(cash, nothing)
    ends, exercise, kept, cash = (jnp.asarray(x)[order] for x in terms)
    return _Stages(jnp.append(today, ends[:-1]), ends, exercise, kept, cash)


class Grid(NamedTuple):
    """Nodes crowd within about `scale` of y = 1. Gaps are relative, and infinite past the ends."""

    logs: Vector
    scale: Array
    inverse_gaps: Float[Array, "2 nodes"]  # to the node below and to that above
    spans: Vector

    @classmethod
    def of(
        cls,
        variance: Array,
        drift: Array,
        stretch: Array | float,
        cells: int,
        least: Array | None = None,
    ) -> "Grid":
        """As wide as the `variance` needs, and as fine as the `least` one does."""
        floor = jnp.finfo(variance.dtype).eps ** 0.7
        deviation = jnp.sqrt(variance + floor)
        width = (_DEVIATIONS + deviation / 2) * deviation * stretch + jnp.abs(drift)
        deviation = deviation if least is None else jnp.sqrt(least + floor)
        # Against a drift, the value leaves the boundary within about the variance over that.
        scale = 1.5 * deviation / (1 + jnp.abs(drift) / deviation)
        scale = jnp.maximum(scale, 1e-3 * width)
        shares = np.linspace(-1, 1, cells + 1, dtype=variance.dtype)
        logs = scale * jnp.sinh(shares * jnp.arcsinh(width / scale))
        gaps = jnp.stack([-jnp.expm1(-jnp.diff(logs)[:-1]), jnp.expm1(jnp.diff(logs)[1:])])
        spans = jnp.pad(gaps.sum(axis=0), 1, constant_values=1)
        return cls(logs, scale, jnp.pad(1 / gaps, [(0, 0), (1, 1)]), spans)

    def weights(self, variance: Array, drift: Array) -> tuple[Vector, Vector]:
        """Of the neighbours in the generator, times a step. Neither is ever negative."""
        below, above = self.inverse_gaps
        lower_gap, upper_gap = (
            jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0) for x in (below, above)
        )
        spread = jnp.maximum(variance, jnp.maximum(drift * upper_gap, -drift * lower_gap))
        return (spread - drift * upper_gap) * below / self.spans, (
            spread + drift * lower_gap
        ) * above / self.spans

    def read(self, values: Vector, excess: Float[Array, " points"]) -> Float[Array, " points"]:
        """At y = 1 + `excess`. Beyond the grid the value is linear."""
        nodes = jnp.expm1(self.logs)
        within, slopes = jnp.clip(excess, nodes[0], nodes[-1]), jnp.diff(values) / jnp.diff(nodes)
        found = jax.vmap(lambda x: interpolate(nodes, values, x))(within)
        return found + (excess - within) * jnp.where(excess > 0, slopes[-1], slopes[0])


def values_near_spot(
    market: Coefficients, option: Option, today: Array, cells: int, steps: int, parts: int
) -> Float[Array, " 3"]:
    """At the spot and to either side. Each of about so many `steps` is taken in `parts`."""
    payoff, spot, american = option.payoff, market.spot, option.is_american
    assert isinstance(payoff, AbstractSingle)
    stages, carry = _stages(market, option, today), market.carry
    stays = american & (payoff.sign * carry(today, option.maturity) < 0)

    def growth(time: Array) -> Array:
        return jnp.exp(~stays * carry(today, time))

    def after_dividend(level: Array, stage: _Stages) -> tuple[Array, Array]:
        later = level * stage.kept
        return jnp.maximum(later - stage.cash / growth(stage.ends), _LEAST_FORWARD * later), level

    # The grid stays put as the market moves, and the spot only chooses where to read it.
    last, levels = lax.stop_gradient(lax.scan(after_dividend, spot, stages))
    frozen, *life = lax.stop_gradient((market, today, option.maturity))
    variance, stretch = frozen.spreading(*life)
    stretch *= levels[0] * stages.kept.prod() / last  # cash magnifies relative moves
    drift = stays * frozen.carry(*life) + frozen.quanto_drift(variance, *life)
    grid = Grid.of(variance, drift, lax.stop_gradient(stretch), cells)
    y = jnp.exp(grid.logs)

    def gain(level: Array, time: Array) -> Vector:
        """What exercise pays, where that is positive."""
        prices = payoff.levels(level * growth(time) * y[:, None])[:, 0]
        return jnp.exp(-market.interest(today, time)) * payoff.sign * (prices - payoff.strike)

    def through(values: Vector, inputs: tuple[_Stages, Array, Array]) -> tuple[Vector, None]:
        stage, level, later = inputs
        values += stage.exercise * smoothed_excess(gain(later, stage.ends) - values)
        if market.dividends is not None:
            left = jnp.maximum(level * stage.kept * y - stage.cash / growth(stage.ends), 0)
            values = grid.read(values, left / later - 1)
            if american:  # where nothing drops, no new kink needs smoothing
                excess = gain(level, stage.ends) - values
                values += jnp.where(level > later, smoothed_excess(excess), jnp.maximum(excess, 0))

        def step(values: Vector, times: Array) -> tuple[Vector, None]:
            end, start = times
            centre = jnp.log(level * growth((start + end) / 2))
            variance = market.variance(centre + grid.logs, start, end)
            drift = stays * carry(start, end) + market.quanto_drift(variance, start, end)
            weights = grid.weights(variance, drift)
            floors = [gain(level, x) - values for x in (end + _THETA * (start - end), start)]
            return values + increment(
                values, *weights, floors if american else None, payoff.sign
            ), None

        times = market.anchored(stage.ends + (stage.starts - stage.ends) * shares)
        pairs = jnp.stack([times[:-1], times[1:]], axis=1)
        return lax.scan(jax.checkpoint(step, prevent_cse=False), values, pairs)[0], None

    count = parts * max(math.ceil(steps / len(levels) ** 0.5), 2)
    shares = np.linspace(0, 1, count + 1, dtype=y.dtype) ** 2  # shortest after a kink
    if market.is_local:  # and near today, where a smile is sharpest
        shares = np.append(shares, 2 - shares[-2::-1]) / 2
    inputs = stages, levels, jnp.append(levels[1:], last)
    values = lax.scan(through, jnp.zeros_like(y), inputs, reverse=True)[0]
    return grid.read(
        values, spot / levels[0] * jnp.exp(grid.scale * np.array(NEIGHBOURS, y.dtype)) - 1
    )


def smoothed_excess(gain: Vector) -> Vector:
    """max(gain, 0), averaged with a hat function, so that no kink's place between nodes matters."""
    slope = jnp.pad(jnp.abs(gain[2:] - gain[:-2]) / 2, 1, "edge")
    nearness = jnp.maximum(1 - jnp.abs(gain) / jnp.where(slope > 0, slope, 1), 0)
    return jnp.maximum(gain, 0) + slope * nearness**3 / 6


def increment(
    values: Vector, below: Vector, above: Vector, floors: list[Vector] | None, sign: int
) -> Vector:
    """Over one step, whose two stages may each have a floor.

    The elimination runs towards the exercise region, and the substitution leaves it, so that one
    pass solves the complementarity problem.
    """
    slopes, is_put = jnp.diff(values), sign < 0
    change = _THETA * (above * jnp.pad(slopes, (0, 1)) - below * jnp.pad(slopes, (1, 0)))
    behind, ahead = (_THETA * x for x in ((above, below) if is_put else (below, above)))

    def pivot(inverse_times_ahead: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (1 + row[1] + row[0] * (1 - inverse_times_ahead))
        return inverse * row[1], inverse

    zero = jnp.zeros_like(values[0])
    inverses = lax.scan(pivot, zero, (behind, ahead), reverse=is_put)[1]

    def substitute(last: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        found = row[0] + row[1] * last
        found = found if row[2] is None else jnp.where(row[2] > found, row[2], found)
        return found, found

    def solve(rhs: Vector, floor: Vector | None) -> Vector:
        reduced = lax.scan(
            substitute, zero, (rhs * inverses, behind * inverses, None), reverse=is_put
        )[1]
        return lax.scan(substitute, zero, (reduced, ahead * inverses, floor), reverse=not is_put)[1]

    first = solve(change, floors and floors[0])  # type: ignore[arg-type]
    return solve(change + (1 - _THETA) / _THETA * first, floors and floors[1])  # type: ignore[arg-type]
