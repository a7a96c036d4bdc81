"""Where a payoff has kinks along straight lines in the log prices.

Each place has a derivative, since gamma comes from how the kinks move. A place that is no kink
does no harm.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import reciprocal
from jaxtensor.runtime import if_traced, refusing_derivatives

from ..contracts import payoffs
from ..contracts.margins import Margins, crossing, margins_of
from .subdivision import CENTRE, Density, Diagnostics, Piecewise, bisect, resolution, subdivide

# Where their kinks lie is known. Those of any other payoff are sought by subdivision.
_Extremum = payoffs.AbstractMax | payoffs.AbstractMin
_Smooth = payoffs.AbstractSingle | payoffs.AbstractBasket | payoffs.AbstractGeometric
BuiltInPayoff = _Smooth | _Extremum
Payoff = BuiltInPayoff | Piecewise

_CELLS = 47  # in which the strike is sought; odd, so that none begins at the money
_MOST_KINKS = 6  # of the changes of leader among more assets than that
_TIED = (
    "Two comparisons of this payoff turn at one place, and a PDE cannot tell which makes it "
    "jump. For a derivative in the payoff's own terms, use LongstaffSchwartz."
)


class Lines(NamedTuple):
    """The payoff at exp(start + t direction), for a row of t on each line."""

    payoff: Payoff
    starts: Float[Array, "lines assets"]
    direction: Float[Array, " assets"]

    def prices(self, t: Float[Array, "lines points"]) -> Float[Array, "lines points assets"]:
        # As a product, the rounding of a start is the same all along its line.
        return jnp.exp(self.starts[:, None]) * jnp.exp(t[..., None] * self.direction)

    def __call__(self, t: Float[Array, "lines points"]) -> Float[Array, "lines points"]:
        return self.payoff(self.prices(t))


def find_kinks(lines: Lines, end: float, density: Density) -> tuple[Array, Diagnostics | None]:
    """A row for each line, from -`end` to `end`. If there are too many, those that weigh most."""
    if isinstance(payoff := lines.payoff, Piecewise):
        return _by_subdivision(payoff, lines, end, density)
    if isinstance(payoff, _Extremum):
        places = _crossings(payoff, lines, end)
    else:
        places = _strikes(lines, end, density)
    return jnp.pad(places, ((0, 0), (1, 0)), constant_values=CENTRE * end), None


def _crossings(payoff: _Extremum, lines: Lines, end: float) -> Array:
    """In logarithms the assets and the strike are straight lines too."""
    side = 1 if isinstance(payoff, payoffs.AbstractMax) else -1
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


def _strikes(lines: Lines, end: float, density: Density) -> Array:
    """By bisection in the likeliest cells where the underlying crosses the strike."""

    def margin(lines: Lines, t: Array) -> Array:
        assert isinstance(lines.payoff, payoffs.AbstractPayoff)
        return lines.payoff.underlying(lines.payoff.levels(lines.prices(t))) - lines.payoff.strike

    frozen, grid = partial(margin, lax.stop_gradient(lines)), jnp.linspace(-end, end, _CELLS + 1)
    above = frozen(jnp.broadcast_to(grid, (len(lines.starts), len(grid)))) > 0
    score = (above[:, 1:] != above[:, :-1]) * density((grid[1:] + grid[:-1]) / 2)
    count = 2 if isinstance(lines.payoff, payoffs.AbstractBasket) else 1
    score, cells = lax.top_k(score.astype(np.float32), count)  # which is slow in float64
    first = jnp.take_along_axis(above, cells, axis=1)
    steps = min(jnp.finfo(grid.dtype).nmant, 30)
    t = bisect(lambda t: (frozen(t) > 0) == first, grid[cells], grid[cells + 1], steps)
    derivative = jax.jvp(frozen, (t,), (jnp.ones_like(t),))[1]
    t = _implicit_root(t, margin(lines, t), derivative, (score > 0) & (derivative != 0))
    return jnp.where(score > 0, t, end)


def _by_subdivision(
    payoff: Piecewise, lines: Lines, end: float, density: Density
) -> tuple[Array, Diagnostics]:
    payoff, frozen = lax.stop_gradient((payoff, lines))
    along = partial(subdivide, payoff, direction=frozen.direction, end=end, density=density)
    cuts, found = jax.vmap(along)(jnp.exp(frozen.starts))
    t, eps = jnp.sort(cuts, axis=1), jnp.finfo(cuts.dtype).eps
    gaps = jnp.diff(t, axis=1, prepend=-end, append=end)
    least = 2 * resolution(frozen.direction, t)
    step = jnp.clip(jnp.minimum(gaps[:, 1:], gaps[:, :-1]) / 4, least, 16 * least)
    sides = jnp.hstack([t - step, t + step])
    both = jax.jvp(frozen.__call__, (sides,), (jnp.ones_like(sides),))
    values, slopes = (jnp.stack(jnp.split(each, 2, axis=1)) for each in both)
    turn, steepness = slopes[1] - slopes[0], jnp.abs(slopes).sum(axis=0)
    noise = eps**0.5 * (jnp.abs(values).sum(axis=0) + found.peak[:, None])
    jumps = (jnp.abs(values[1] - values[0]) > 4 * step * steepness + noise) & (t < end)
    is_kink = (jnp.abs(turn) > eps**0.5 * steepness + jnp.finfo(t.dtype).tiny ** 0.25) & (t < end)
    # A change between the two branches moves the place where they meet.
    left, right = jnp.split(lines(sides), 2, axis=1)
    kinks = _implicit_root(t, right - left, turn, is_kink & ~jumps)
    moved = if_traced(lambda _: kinks + _jump_moves(lines, t, step, jumps), kinks, lines)
    return moved, found._replace(jumps=jumps.any(axis=1))


def _jump_moves(lines: Lines, t: Array, step: Array, jumps: Array) -> Array:
    """Zeros, which move as the jumps near `t` do, so that a margin keeps its value."""

    def margins(lines: Lines, t: Array) -> Margins:
        assert isinstance(lines.payoff, Piecewise)
        at = partial(margins_of, lines.payoff.function.function)
        return jax.vmap(jax.vmap(at, out_axes=-1), out_axes=-2)(lines.prices(t))

    frozen, step = partial(margins, lax.stop_gradient(lines)), 64 * step
    ends, moves = jax.vmap(lambda x: jax.jvp(frozen, (x,), (2 * step,)))(
        jnp.stack([t - step, t + step])
    )
    if not ends.values.size:
        return jnp.zeros_like(t)
    count, site, share = crossing(ends, moves.values)
    crosses, is_tied = count > 0, jnp.any(jumps & (count > 1))
    lines = lines._replace(payoff=refusing_derivatives(_TIED, lines.payoff, 0, is_tied, ValueError))
    start, slopes = t + (2 * share - 1) * step, _at(moves.values, site) / (2 * step)
    slope = jnp.where(jnp.abs(slopes[0]) > jnp.abs(slopes[1]), slopes[0], slopes[1])
    move = jnp.zeros_like(t)
    for _ in range(3):  # each gains one order
        move = _implicit_root(
            move, _at(margins(lines, start + move).values, site), slope, jumps & crosses
        )
    # Code that cannot be read leaves a derivative of NaN, and not one of zero.
    lost = jnp.where(jumps & ~crosses & jnp.isnan(ends.values).any(axis=(0, 1)), jnp.nan, 0)
    return move + _zero_with_slope(lines.starts[:, :1], lost)


def _at(values: Float[Array, "*ends margins lines points"], site: Array) -> Array:
    return jnp.take_along_axis(values, jnp.expand_dims(site, range(values.ndim - 2)), -3)[
        ..., 0, :, :
    ]


@jax.custom_jvp
def _zero_with_slope(x: Array, slope: Array) -> Array:
    return jnp.zeros_like(slope)


_zero_with_slope.defjvps(lambda change, _, x, slope: change * slope, None)


def _implicit_root(t: Array, function: Array, derivative: Array, where: Array) -> Array:
    """A root `t` of a function with this `derivative`, which moves by the implicit function rule.

    If the integrand is continuous there, an error of second order in the root is one of fourth
    order in the integral.
    """
    message = "A price from the PDE has three derivatives, and no more."
    change = refusing_derivatives(message, function, beyond=3) - lax.stop_gradient(function)
    return t - change * reciprocal(derivative, where)
