"""Dupire's forward equation: European options of every strike and maturity from one solve.

In y = strike / F(t), the undiscounted call over the forward solves c_t = sigma^2 y^2 c_yy / 2 from
c = max(1 - y, 0). That is the operator of the backward equation, so its grid and steps serve.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .coefficients import Coefficients
from .one_asset import NEIGHBOURS, Grid, increment, smoothed_excess


def time_values(
    market: Coefficients,
    maturities: Float[Array, " groups"],
    groups: np.ndarray,
    ratios: Float[Array, " quotes"],
    cells: int,
    steps: int,
    parts: int,
) -> Float[Array, "3 quotes"]:
    """c - max(1 - y, 0) at each quote's y, its ratio, and to either side.

    `steps` are even in the root of the time at first, and later in its logarithm. Each maturity
    divides one, and each is then taken in `parts`.
    """
    frozen, first, last = lax.stop_gradient((market, maturities.min(), maturities.max()))
    zero = jnp.zeros_like(first)
    (short, _), (long, stretch) = (frozen.spreading(zero, x) for x in (first, last))
    grid = Grid.of(long, zero, stretch, cells, short)
    shares = np.arange(steps, dtype=first.dtype) / steps
    even = first * jnp.sinh(shares * jnp.arcsinh(jnp.sqrt(last / first))) ** 2
    knots = jnp.append(even, maturities)
    order = jnp.argsort(knots, stable=True)
    knots, rows = knots[order], jnp.argsort(order)[steps:] - 1

    def step(values: Array, times: Array) -> tuple[Array, None]:
        start, end = times
        log_forward = jnp.log(market.spot) + market.carry(zero, (start + end) / 2)
        weights = grid.weights(market.variance(log_forward + grid.logs, start, end), zero)
        return values + increment(values, *weights, None, -1), None

    def through(values: Array, ends: Array) -> tuple[Array, Array]:
        times = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, parts + 1, dtype=ends.dtype)
        values = lax.scan(step, values, jnp.stack([times[:-1], times[1:]], axis=1))[0]
        return values, values

    pairs, start = (
        jnp.stack([knots[:-1], knots[1:]], axis=1),
        smoothed_excess(-jnp.expm1(grid.logs)),
    )
    calls = lax.scan(jax.checkpoint(through, prevent_cse=False), start, pairs)[1][rows]
    scales = 1.5 * jnp.sqrt(long * lax.stop_gradient(maturities) / last)

    def read(group: Array, ratio: Array) -> Array:
        excess = ratio * jnp.exp(scales[group] * np.array(NEIGHBOURS, ratio.dtype)) - 1
        # Where a derivative meets the kink, the caller's intrinsic value takes the same side.
        return grid.read(calls[group], excess) - jnp.where(excess < 0, -excess, 0)

    return jax.vmap(read, out_axes=1)(jnp.asarray(groups), ratios)
