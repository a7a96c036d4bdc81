"""Names taken one at a time: their survival, their own swaps, and the bootstrap of hazard rates."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import compiled, if_known, in_numpy, while_loop, xp

from ..models.pool import CreditPool
from .legs import Legs, richardson
from .time_grid import LossCurves, TimeGrid, legs_of

_NEWTON_STEPS = 40
_CLOSE = 1e-12

Rates = tuple[Array, ...]
Grids = tuple[TimeGrid, ...]
_Newton = tuple[int, Array, Array, Array]


def short_rates(pool: CreditPool, grid: TimeGrid) -> Float[Array, " times"]:
    """With any factor held at its start."""
    if not callable(pool.rate):
        return xp.broadcast_to(pool.rate, grid.times.shape)
    y = jnp.zeros(0) if pool.factor is None else pool.factor.origin
    return jax.vmap(pool.rate_at, (0, None))(jnp.asarray(grid.times), y)


@in_numpy
def with_jumps_in_rate(errors: Legs, legs: Legs, pool: CreditPool, grid: TimeGrid) -> Legs:
    """The `errors` from the steps, and that of a rate which jumps, as nested grids may not show it.

    The fourth differences of a jump add up to eight times its size. Over half a step may have it.
    """
    if not callable(pool.rate):
        return errors
    share = xp.abs(xp.diff(short_rates(pool, grid), 4)).sum() / 12 * grid.lengths.max()
    discounted = (error + share * abs(leg) for error, leg in zip(errors[:2], legs, strict=False))
    return Legs(*discounted, errors.expected_loss)  # type: ignore[call-arg]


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


def _swap_legs(lost: Sequence[Array], rates: Rates, grids: Grids) -> Legs:
    """Of the fractions that are `lost` on each grid, a row each."""

    def on(lost: Array, rates: Array, grid: TimeGrid) -> Legs:
        columns = xp.concatenate([lost, xp.ones_like(lost[:1])]).T
        return legs_of(discounted_curves(columns, rates, grid), grid)

    return richardson(*map(on, lost, rates, grids))


@compiled
def par_spreads(
    hazards: Float[Array, "names pieces"], rates: Rates, grids: Grids
) -> Float[Array, "names tenors"]:
    """For a loss of 1 at default."""
    lost = [-jnp.expm1(-cumulative_hazards(hazards, grid)) for grid in grids]
    protection, annuity, _ = _swap_legs(lost, rates, grids)
    return (protection / annuity).T


def _linearised(hazards: Array, rates: Rates, grids: Grids) -> tuple[Array, Array]:
    """`par_spreads`, and each name's Jacobian. The legs are affine in the fraction lost."""
    names, pieces = hazards.shape

    def rows(grid: TimeGrid) -> Array:
        lost = -xp.expm1(-cumulative_hazards(hazards, grid))[:, None]
        changes = (1 - lost) * cumulative_hazards(xp.eye(pieces), grid)
        return xp.concatenate([0 * lost, lost, changes], axis=1).reshape(-1, lost.shape[-1])

    legs = _swap_legs([rows(grid) for grid in grids], rates, grids)
    protection, annuity = (x.reshape(pieces, names, -1).swapaxes(0, 1) for x in legs[:2])
    spreads = protection[..., 1:2] / annuity[..., 1:2]
    changes = protection[..., 2:] - spreads * (annuity[..., 2:] - annuity[..., :1])
    return spreads[..., 0], changes / annuity[..., 1:2]


def _lower_inverse(matrices: Float[Array, "names size size"]) -> Array:
    """By forward substitution. A swap does not depend on the hazards after its tenor."""
    rows: list[Array] = []
    for k, unit in enumerate(xp.eye(matrices.shape[1])):
        earlier = sum(matrices[:, k, j, None] * row for j, row in enumerate(rows))
        rows.append((unit - earlier) / matrices[:, k, k, None])
    return xp.stack(rows, axis=1)


@in_numpy
def bootstrap_hazards(
    quoted: Float[Array, "names tenors"], rates: Rates, grids: Grids
) -> tuple[Array, Array, Array]:
    """The hazards with these `par_spreads`, which may be negative; their relative residuals; and
    each name's Jacobian of its log hazards in its log spreads."""

    def step(state: _Newton) -> _Newton:
        count, hazards, *_ = state
        found, jacobian = _linearised(hazards, rates, grids)
        inverse = _lower_inverse(jacobian)
        hazards = hazards + xp.sum(inverse * (quoted - found)[:, None], axis=2)
        hazards, residuals, inverse = (
            x.astype(quoted.dtype) for x in (hazards, found / quoted - 1, inverse)
        )
        return count + 1, hazards, residuals, inverse

    def unfinished(state: _Newton) -> ArrayLike:
        """Traced values take every step, which keeps the trip count static."""
        is_close = if_known(lambda x: np.abs(x).max() < _CLOSE, state[2], otherwise=False)
        return not is_close and state[0] < _NEWTON_STEPS

    start = (0, quoted, 1 + 0 * quoted, quoted[:, None] * quoted[..., None])
    _, hazards, residuals, inverse = while_loop(unfinished, step, start)
    return hazards, residuals, inverse * quoted[:, None] / hazards[..., None]
