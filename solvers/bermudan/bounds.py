"""Samples of the two bounds, for a fixed policy, on paths that it has not seen."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .paths import Paths, Purpose, State, halves
from .policy import Policy

OUTER_BLOCK = 16  # outer paths that share inner samples, and so count as one sample


class Payouts(NamedTuple):
    """Discounted and hedged payouts of each path, and three sums that tell their usual size."""

    policy: Float[Array, " m"]
    european: Float[Array, " m"]
    magnitude: Float[Array, " m"]
    square: Float[Array, " m"]
    paying: Float[Array, " m"]
    ended: Float[Array, "1 dates"]  # the share of the paths that end on each date


class Gaps(NamedTuple):
    """What hindsight gains over the policy, for the holder and for the issuer."""

    above: Array
    below: Array


def payouts_of(
    paths: Paths, policy: Policy, noise: Callable[[Array], Array]
) -> tuple[tuple[Array, ...], Array]:
    """A block's `Payouts`, given its noise at each date; and how many have ended by each date.

    From what the policy earns, a martingale takes out most of the noise. Each step's increment is
    half the difference between the fitted values after the step and after its mirror image. That
    has mean zero however poor the fit is.
    """

    def step(carry: tuple, date: Array) -> tuple[tuple, Array]:
        state, stopped, hedge, earned, paid, _ = carry
        both = paths.advance_both_ways(state, date, noise(date))
        state, (verdict, mirror) = halves(both)[0], halves(policy(paths, both, date))
        hedge += (verdict.value - mirror.value) / 2
        earned = jnp.where(stopped, earned, verdict.paid - hedge)
        paid = jnp.where(stopped, paid, verdict.paid)
        stopped |= verdict.ends
        return (state, stopped, hedge, earned, paid, verdict.payoff), jnp.sum(stopped)

    zero = jnp.zeros(paths.block, paths.dtype)
    start: tuple = (paths.today(paths.block), zero.astype(bool), zero, zero, zero, zero)
    (_, _, hedge, earned, paid, last), gone = lax.scan(step, start, jnp.arange(paths.dates))
    return (earned, last - hedge, jnp.abs(paid), paid**2, (paid != 0).astype(paths.dtype)), gone


def lower_samples(paths: Paths, policy: Policy, chunk: Array) -> Payouts:
    def value_block(block: Array) -> tuple[tuple[Array, ...], Array]:
        noise = partial(paths.noise, Purpose.PRICING, block, size=paths.block)
        return payouts_of(paths, policy, noise)

    amounts, gone = lax.map(value_block, paths.blocks_of(chunk))
    ended = jnp.diff(gone.sum(axis=0, keepdims=True), prepend=0) / paths.chunk
    return Payouts(*map(jnp.ravel, amounts), ended=ended)  # type: ignore[misc]


def step_samples(paths: Paths, policy: Policy, chunk: Array) -> Float[Array, " m"]:
    """What each path's payout gains from steps of half the length."""

    def earned(coarse: Array) -> Array:
        return lower_samples(eqx.tree_at(lambda p: p.coarse, paths, coarse), policy, chunk).policy

    fine, coarse = lax.map(earned, jnp.array([False, True]))
    return fine - coarse


def gap_samples(paths: Paths, policy: Policy, sobol: Array, block: Array) -> Gaps:
    """A block's mean of what hindsight gains over the policy, once both pay for a martingale.

    Its increments are the fitted value less that value's mean over fresh steps from the state
    before, so it is a true martingale, and the policy's value plus the holder's gain bounds the
    price from above (Rogers 2002). Each side has hindsight against the other's policy, so the
    issuer's gain gives a bound from below. Neither is ever negative, and on most paths both are 0.
    """
    together = int(np.clip(paths.block // (2 * sobol.shape[1]), 1, OUTER_BLOCK))
    together = 2 ** int(np.log2(together))

    def expected_values(states: State, date: Array) -> Array:
        spread = paths.fan(date, paths.even_noise(sobol, block, date))

        def mean_from(first: Array) -> Array:
            some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, together, -1), states)
            return policy(paths, spread(some), date).value.reshape(together, -1).mean(axis=1)

        return lax.map(mean_from, jnp.arange(0, OUTER_BLOCK, together)).ravel()

    def step(carry: tuple, date: Array) -> tuple[tuple, None]:
        state, exercised, called, martingale, earned, best, worst = carry
        # The first increment is common to every date, so it cancels from the gap.
        expected = lax.cond(date > 0, expected_values, lambda *_: zero, state, date)
        state = paths.advance(state, date, paths.noise(Purpose.OUTER, block, date, OUTER_BLOCK))
        verdict = policy(paths, state, date)
        martingale += verdict.value - expected
        net = verdict.paid - martingale
        earned = jnp.where(exercised | called, earned, net)
        open_to_holder = ~called & (verdict.worth_considering | verdict.ends)
        best = jnp.where(open_to_holder, jnp.maximum(best, net), best)
        if verdict.call is not None:
            cost = jnp.where(verdict.exercise, net, verdict.call - martingale)
            worst = jnp.where(exercised, worst, jnp.minimum(worst, cost))
            called |= verdict.called
        return (state, exercised | verdict.exercise, called, martingale, earned, best, worst), None

    zero = jnp.zeros(OUTER_BLOCK, paths.dtype)
    never = zero.astype(bool)
    start: tuple = (
        paths.today(OUTER_BLOCK),
        never,
        never,
        zero,
        zero,
        zero - jnp.inf,
        zero + jnp.inf,
    )
    (*_, earned, best, worst), _ = lax.scan(step, start, jnp.arange(paths.dates))
    return Gaps(
        *(jnp.mean(x, keepdims=True) for x in (best - earned, jnp.maximum(earned - worst, 0)))
    )
