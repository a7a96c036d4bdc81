"""Names taken one at a time: their survival, their own swaps, and the bootstrap of hazard rates."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import lapack
from jaxtensor.runtime import compiled, in_numpy, xp

from ..models.pool import CreditPool
from .legs import richardson
from .time_grid import LossCurves, TimeGrid, legs_of

_NEWTON_STEPS = 40


def short_rates(pool: CreditPool, grid: TimeGrid) -> Float[Array, " times"]:
    """With any factor held at its start."""
    if not callable(pool.rate):
        return xp.broadcast_to(pool.rate, grid.times.shape)
    y = jnp.zeros(0) if pool.factor is None else pool.factor.origin
    return jax.vmap(pool.rate_at, (0, None))(jnp.asarray(grid.times), y)


@in_numpy
def cumulative_hazards(intensities: Float[Array, "*names pieces"], grid: TimeGrid) -> Array:
    """The integral of the intensity up to each time, on a last axis."""
    return cumulative_integral(intensities[..., grid.pieces], grid)


def cumulative_integral(rates: Array, grid: TimeGrid) -> Array:
    sums = xp.cumsum(rates * grid.lengths * grid.active, axis=-1)
    return xp.concatenate([0 * sums[..., :1], sums], axis=-1)


@in_numpy
def discounted_curves(
    plain: Float[Array, "times columns"], rates: Array, grid: TimeGrid
) -> LossCurves:
    present = plain * xp.exp(-cumulative_integral((rates[1:] + rates[:-1]) / 2, grid))[:, None]
    return LossCurves(plain, present, present * rates[:, None])


def par_spreads(
    intensities: Float[Array, " pieces"], rates: tuple[Array, ...], grids: tuple[TimeGrid, ...]
) -> Float[Array, " tenors"]:
    """One name's par spreads, for a loss of 1 at default."""

    def on(rates: Array, grid: TimeGrid) -> tuple[Array, ...]:
        lost = -jnp.expm1(-cumulative_hazards(intensities, grid))
        curves = discounted_curves(jnp.stack([lost, jnp.ones_like(lost)], 1), rates, grid)
        return legs_of(curves, grid)

    protection, annuity, _ = richardson(*map(on, rates, grids))
    return (protection / annuity)[:, 0]


@compiled
def bootstrap_hazards(
    quoted: Float[Array, "names tenors"], rates: tuple[Array, ...], grids: tuple[TimeGrid, ...]
) -> tuple[Array, Array, Array]:
    """The hazards with these `par_spreads`, which may be negative; their relative residuals; and
    each name's Jacobian of its log hazards in its log spreads."""

    linearise = jax.jacfwd(lambda x: (par_spreads(x, rates, grids),) * 2, has_aux=True)

    def name(quoted: Array) -> tuple[Array, Array, Array]:
        def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            jacobian, found = linearise(state[0])
            inverse = lapack.solve(jacobian, jnp.eye(len(quoted)))
            hazards = state[0] + jnp.sum(inverse * (quoted - found), axis=1)
            return hazards, found / quoted - 1, inverse

        start = (quoted, quoted, jnp.diag(quoted))
        hazards, residuals, inverse = lax.fori_loop(0, _NEWTON_STEPS, step, start)
        return hazards, residuals, inverse * quoted / hazards[:, None]

    return jax.vmap(name)(quoted)
