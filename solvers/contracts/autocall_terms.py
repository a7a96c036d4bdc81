"""An autocallable's terms on one path. Every number is an argument, so notes share compiled code.

The memory has the rows that the note needs: the coupons that are owed and those that fall due on
this date, both in money; and last, 1 once it has knocked in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .notes import NoteTerms, PathState, least


class Coupons(NamedTuple):
    amounts: Float[Array, " dates"]
    barriers: Float[Array, " dates"]


class Observations(NamedTuple):
    """For each one, the date that ends its period, counted from 0, and whether it is that date."""

    period: Int[Array, " observations"]
    on_date: Bool[Array, " observations"]


def _at(values: Array, count: Array) -> Array:
    """`count` is from 1."""
    return jnp.take(values, count - 1, mode="clip")


def plain_coupon(levels: Array, coupons: Coupons, state: PathState) -> Array:
    earned = least(state.prices / levels) >= _at(coupons.barriers, state.date)
    return jnp.where(earned, _at(coupons.amounts, state.date), 0)


def remembered_coupon(state: PathState) -> Array:
    assert state.memory is not None
    return state.memory[1]


def update(
    levels: Array,
    observations: Observations,
    coupons: Coupons | None,
    knock_in: Float[Array, " dates"] | None,
    state: PathState,
) -> Array:
    assert state.memory is not None
    worst, rows = least(state.prices / levels), []
    date, on_date = _at(observations.period, state.date) + 1, _at(observations.on_date, state.date)
    if coupons is not None:
        # An infinite level, and not a mask, so that no jump is sought between the dates.
        earned = worst >= jnp.where(on_date, _at(coupons.barriers, date), jnp.inf)
        total = state.memory[0] + jnp.where(on_date, _at(coupons.amounts, date), 0)
        rows += [jnp.where(earned, 0, total), jnp.where(earned, total, 0)]
    if knock_in is not None:
        rows += [jnp.where(worst < _at(knock_in, date), 1, state.memory[-1])]
    return jnp.stack(rows).astype(state.memory.dtype)


def automatic_call(
    levels: Array, nominal: Array, may_call: Array, call_levels: Array, state: PathState
) -> Array:
    level = jnp.where(_at(may_call, state.date), _at(call_levels, state.date), jnp.inf)
    return jnp.where(least(state.prices / levels) >= level, nominal, -jnp.inf)


def issuer_call(nominal: Array, may_call: Array, state: PathState) -> Array:
    return jnp.where(_at(may_call, state.date), nominal, jnp.inf)


def knocked_in(levels: Array, knock_in: Array | None, state: PathState) -> Array:
    """1 or 0. Without a `knock_in` for the maturity, it is what the memory has seen."""
    if knock_in is not None:
        return (least(state.prices / levels) < knock_in).astype(state.prices.dtype)
    assert state.memory is not None
    return state.memory[-1]


def redemption(levels: Array, nominal: Array, knock_in: Array | None, state: PathState) -> Array:
    loss = jnp.maximum(1 - least(state.prices / levels), 0)
    return nominal * (1 - knocked_in(levels, knock_in, state) * loss)


def knock_in_and_loss(terms: NoteTerms, is_last: Array, state: PathState) -> Bool[Array, " 2"]:
    """For a note that ends in this state: whether it has knocked in, and repays less for it."""
    levels, _, knock_in = terms.redemption.args  # type: ignore[attr-defined]
    knocked = (knocked_in(levels, knock_in, state) > 0) & (is_last | (knock_in is None))
    return jnp.stack([knocked, knocked & is_last & (least(state.prices / levels) < 1)])
