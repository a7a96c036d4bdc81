"""A random bisection of each line, which ends on a jump with a known probability."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxtensor.extend import reciprocal
from jaxtensor.runtime import devices

from ..contracts.notes import NoteTerms
from .generators import Purpose
from .lines import Lines
from .paths import BlockState
from .plan import cash_flows_for
from .valuation import PolicyValuation

_REACH = 7.0  # of a line, in standard deviations
LEAST_LEVELS, MOST_LEVELS = 12, 16  # of halving; float32 resolves no more
_DENSE = 0.01  # halving goes on while a greater share of the jumps have another in the other half
_MOST_BLIND, _GUIDED = 0.9, 0.85  # a share of the lines, and what a monotone contract takes off it
_PAYOUT_WEIGHT = 8.0  # against 1 for all the amounts that the terms state
_STAYING = 0.88  # of the blind lines, at each level


class _Search(NamedTuple):
    """Two places on each line, the contract's amounts there, and the chance of this choice."""

    ends: Float[Array, "2 m"]
    amounts: Float[Array, "2 amounts m"]
    probability: Float[Array, " m"]
    blind: Float[Array, " m"]  # the share of that chance which the density alone gave
    units: Float[Array, "amounts 1"]
    level: Array
    goes_on: Array


def bisect(
    valuation: PolicyValuation, today: BlockState, lines: Lines, chunk: Array, least: Array
) -> _Search:
    """A short part of each line. Of two halves, the one is the likelier where more changes."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    shape = MOST_LEVELS + 1, today.returns.shape[-1]
    uniforms = paths.generator.bits(Purpose.DIRECTIONS, chunk, 1, shape) >> 8
    uniforms = uniforms.astype(paths.dtype) / 2**24
    # Where the terms end a note, most amounts are never paid. So its whole payout is one more.
    terms = flows.payoff
    may_be_forced = (
        isinstance(terms, NoteTerms) and terms.may_be_called and terms.exercise is not None
    )

    def amounts(place: Array) -> Float[Array, "amounts m"]:
        def step(state: BlockState, date: Array) -> tuple[BlockState, tuple[Array, Array]]:
            state = paths.advance(state, date, lines.at(place, date))
            paid, call = flows(state, date)
            parts = [paid, call, state.coupon, state.memory]
            total = paid if state.coupons is None else paid + state.coupons / paths.discounts[date]
            ends = (date == paths.last) | (call is not None and call == paid)
            rows = jnp.vstack([x for x in parts if x is not None])
            return state, (rows, jnp.where(ends, total * paths.discounts[date], jnp.nan))

        found, totals = lax.scan(step, today, jnp.arange(paths.dates))[1]
        forbidden = jnp.sign(found) * valuation.pilot.size.astype(paths.dtype)
        found = jnp.where(jnp.isinf(found), forbidden, found).reshape(-1, shape[1])
        if not may_be_forced:
            return found
        first = jnp.argmax(~jnp.isnan(totals), axis=0)
        return jnp.vstack([found, jnp.take_along_axis(totals, first[None], axis=0)])

    def halve(search: _Search) -> _Search:
        # The first two turns only fill in the ends, so that one program serves.
        ends, known, probability, blind, units, level, _ = search
        middle = ends.mean(axis=0)
        found = amounts(jnp.select([level == -2, level == -1], [*ends], middle))
        fresh = partial(_units, found, today, paths.dates, may_be_forced)
        if devices.on_cpu():
            units = lax.cond(level == 0, fresh, lambda: search.units)
        else:
            units = jnp.where(level == 0, fresh(), units)
        masses = jnp.abs(ndtr(-jnp.sign(middle) * ends) - ndtr(-jnp.abs(middle))) + 1e-20
        masses /= masses.sum(axis=0)
        changes = jnp.sum(units * jnp.abs(known - found), axis=1)
        # Jumps that cancel hide from the ends. So some lines go by the density alone, until they
        # too turn to the changes; and the more of them, the less monotone the contract is.
        net = jnp.sum(units * jnp.abs(known[1] - known[0]))
        blind = jnp.where(
            level == 0, _MOST_BLIND - _GUIDED * net / (changes.sum() + 1e-30), blind * _STAYING
        )
        scores = masses * (changes + 1e-6)
        left = (1 - blind) * scores[0] / scores.sum(axis=0) + blind * masses[0]
        # A low number takes the unlikelier half, so that a moved market seldom chooses otherwise.
        goes_left = (uniforms[level] < jnp.minimum(left, 1 - left)) == (left < 0.5)
        filling = jnp.stack([level == -2, level == -1])[:, None]
        moves = jnp.stack([~goes_left, goes_left]) & (level >= 0)
        chance = jnp.where(level >= 0, jnp.where(goes_left, left, 1 - left), 1)
        probability *= chance
        blind *= jnp.where(goes_left, masses[0], masses[1]) / chance
        known = jnp.where((moves | filling)[:, None], found, known)
        # Squares weigh the jumps, beside which a smooth change soon vanishes.
        is_dense = jnp.sum(changes.prod(axis=0)) > _DENSE * jnp.sum(changes.max(axis=0) ** 2)
        goes_on = (level + 1 < least) | is_dense
        return _Search(
            jnp.where(moves, middle, ends), known, probability, blind, units, level + 1, goes_on
        )

    # A random offset makes the place of a crossing within its bracket uniform.
    ends = uniforms[-1] - 0.5 + _REACH * jnp.array([[-1], [1]], paths.dtype)
    like = jax.eval_shape(amounts, ends[0])
    known, units = jnp.zeros((2, *like.shape), like.dtype), jnp.ones((len(like), 1), like.dtype)
    one = jnp.ones_like(ends[0])
    search = _Search(ends, known, one, one, units, jnp.int32(-2), jnp.asarray(True))
    if not devices.on_cpu():  # which would wait for its host at each turn
        return lax.fori_loop(-2, MOST_LEVELS, lambda _, x: halve(x), search)
    return lax.while_loop(lambda x: x.goes_on & (x.level < MOST_LEVELS), halve, search)


def _units(
    amounts: Array, today: BlockState, dates: int, has_payout: bool
) -> Float[Array, "amounts 1"]:
    """Weights for the rows of usual `amounts`: the memory counts for as much as the payments."""
    if has_payout:
        spread = jnp.std(amounts[-1])
        own = _PAYOUT_WEIGHT * reciprocal(spread, spread > 1e-4 * jnp.abs(amounts[-1]).mean())
        return jnp.vstack([_units(amounts[:-1], today, dates, False), own])
    rows = amounts.reshape(dates, -1, amounts.shape[-1])
    remembered = 0 if today.memory is None else today.memory.size // amounts.shape[-1]
    is_memory = np.arange(rows.shape[1]) >= rows.shape[1] - remembered
    spreads = jnp.std(rows, axis=-1).sum(axis=0)
    paid = jnp.sum(spreads * ~is_memory)
    sizes = jnp.where(is_memory, spreads * max(remembered, 1), paid)
    return jnp.tile(jnp.where(sizes > 0, reciprocal(sizes, sizes > 0), 1), dates)[:, None]
