"""Where a payoff has kinks along straight lines in the log prices.

Each place has a derivative, since gamma comes from how the kinks move. A place that is no kink
does no harm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.linalg.dense import reciprocal

from ..market.payoffs import AbstractBasket, AbstractMax, AbstractMin, AbstractPayoff

_CELLS = 47  # in which kinks are sought; odd, so that none begins at the money
_MOST_KINKS = 6  # of a function; and of the changes of leader among more assets than that


class Lines(NamedTuple):
    """The payoff at exp(start + t direction), for a row of t on each line."""

    payoff: Any
    starts: Float[Array, "lines assets"]
    direction: Float[Array, " assets"]

    def __call__(self, t: Float[Array, "lines points"]) -> Float[Array, "lines points"]:
        return self.payoff(jnp.exp(self.starts[:, None] + t[..., None] * self.direction))


def kinks_of(
    lines: Lines, end: float, density: Callable[[Array], Array]
) -> Float[Array, "lines _"]:
    """Those between -`end` and `end`. If there are too many, those that weigh most."""
    payoff = lines.payoff
    if isinstance(payoff, AbstractMax | AbstractMin):
        return _crossings(lines, end)
    if not isinstance(payoff, AbstractPayoff):
        return _searched(lines, end, density, _MOST_KINKS)
    return _searched(lines, end, density, 2 if isinstance(payoff, AbstractBasket) else 1)


def _crossings(lines: Lines, end: float) -> Array:
    """In logarithms the assets and the strike are straight lines too."""
    payoff, side = lines.payoff, 1 if isinstance(lines.payoff, AbstractMax) else -1
    heights = side * (lines.starts + jnp.log(payoff.levels(jnp.ones_like(lines.direction))))
    slopes, tiny = side * lines.direction, jnp.finfo(heights.dtype).eps
    strike = side * jnp.log(jnp.maximum(payoff.strike, tiny))

    def first(gaps: Array, closing: Array) -> Array:
        times = jnp.where(closing > tiny, gaps * reciprocal(closing, closing > tiny), end)
        return jnp.clip(times.min(axis=-1), -end, end)

    overtaken = first(heights[:, :, None] - heights[:, None], slopes - slopes[:, None])
    if len(slopes) > _MOST_KINKS:
        fixed = lax.stop_gradient(heights[:, None] + overtaken[..., None] * slopes)
        leads = jnp.diagonal(fixed, axis1=1, axis2=2) >= fixed.max(axis=-1) - 100 * tiny
        order = jnp.argsort(jnp.abs(overtaken) + 2 * end * ~leads, axis=1)[:, :_MOST_KINKS]
        overtaken = jnp.take_along_axis(overtaken, order, axis=1)
    struck = [way * first(strike - heights, way * slopes) for way in (1, -1)]
    return jnp.column_stack([overtaken, *struck])


def _searched(lines: Lines, end: float, density: Callable[[Array], Array], count: int) -> Array:
    """By bisection in the cells where the slopes explain the least. It finds jumps too."""
    frozen = lax.stop_gradient(lines)

    def probed(t: Array) -> Array:
        def with_slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(frozen.__call__, (t,), (jnp.ones_like(t),))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
        return jnp.stack([t, value, slope, curvature])

    def unexplained(low: Array, high: Array) -> Array:
        change, mean = high - low, (low + high) / 2
        value, slope = (jnp.abs(change[k] - change[0] * mean[k + 1]) for k in (1, 2))
        return value + change[0] * slope

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = probed((low[0] + high[0]) / 2)
        first = unexplained(low, middle) >= unexplained(middle, high)
        return jnp.where(first, low, middle), jnp.where(first, middle, high)

    grid = jnp.linspace(-end, end, _CELLS + 1)
    found = probed(jnp.broadcast_to(grid, (len(lines.starts), len(grid))))
    low, high = found[..., :-1], found[..., 1:]
    surprise, precision = unexplained(low, high), jnp.finfo(grid.dtype)
    # At a kink the surprise is as large as the slopes; on a smooth stretch it is far less.
    slopes = (high[0] - low[0]) * (jnp.abs(low[2]) + jnp.abs(high[2]))
    score = surprise * (surprise / (surprise + slopes + precision.tiny)) ** 2 * density(low[0])
    score /= score.max(axis=1, keepdims=True) + precision.tiny
    cells = lax.top_k(score.astype(np.float32), count)[1]  # which is slow in float64
    start = tuple(jnp.take_along_axis(each, cells[None], axis=-1) for each in (low, high))
    low, high = lax.fori_loop(0, 28 if precision.bits == 64 else 11, halve, start)
    turn, middle, width = high[2] - low[2], (low[0] + high[0]) / 2, high[0] - low[0]
    is_kink = jnp.abs(turn) > 1e-3 * (jnp.abs(low[2]) + jnp.abs(high[2])) + precision.tiny**0.25
    # A change between the two branches moves the place where they meet.
    gap = lines(middle + width) - lines(middle - width)
    return middle - (gap - lax.stop_gradient(gap)) * reciprocal(turn, is_kink)
