"""Samples of the two bounds, for a fixed policy, on paths that it has not seen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .paths import Paths, Purpose, halves
from .policy import Policy

OUTER_BLOCK = 16  # outer paths that share inner samples, and so count as one sample


class Payouts(NamedTuple):
    """Discounted and hedged payouts of each path, and two sums that tell their usual size."""

    policy: Float[Array, " m"]
    european: Float[Array, " m"]
    magnitude: Float[Array, " m"]
    square: Float[Array, " m"]


def lower_samples(paths: Paths, policy: Policy, chunk: Array) -> Payouts:
    """What the policy earns, less a martingale that takes out most of the noise.

    Each step's increment is half the difference between the fitted values after the step and
    after its mirror image. That has mean zero however poor the fit is.
    """

    def value_block(block: Array) -> Payouts:
        def step(carry: tuple, date: Array) -> tuple[tuple, None]:
            state, stopped, hedge, earned, paid, _ = carry
            noise = paths.noise(Purpose.PRICING, block, date, paths.block)
            both = paths.advance_both_ways(state, date, noise)
            state, (verdict, mirror) = both[:, : paths.block], halves(policy(paths, both, date))
            hedge += (verdict.value - mirror.value) / 2
            earned = jnp.where(stopped, earned, verdict.payoff - hedge)
            paid = jnp.where(stopped, paid, verdict.payoff)
            return (state, stopped | verdict.exercise, hedge, earned, paid, verdict.payoff), None

        zero = jnp.zeros(paths.block, paths.dtype)
        start: tuple = (paths.today(paths.block), zero.astype(bool), zero, zero, zero, zero)
        (_, _, hedge, earned, paid, last), _ = lax.scan(step, start, jnp.arange(paths.dates))
        return Payouts(earned, last - hedge, jnp.abs(paid), paid**2)

    return jax.tree.map(jnp.ravel, lax.map(value_block, paths.blocks_of(chunk)))


def gap_samples(paths: Paths, policy: Policy, sobol: Array, block: Array) -> Float[Array, " 1"]:
    """A block's mean of what hindsight gains over the policy, once both pay for a martingale.

    Its increments are the fitted value less that value's mean over fresh steps from the state
    before, so it is a true martingale, and the policy's value plus this gap bounds the price
    from above (Rogers 2002). The gain is never negative, and on most paths it is zero.
    """
    together = int(np.clip(paths.block // (2 * sobol.shape[1]), 1, OUTER_BLOCK))
    together = 2 ** int(np.log2(together))

    def expected_values(states: Array, date: Array) -> Array:
        noise = paths.even_noise(sobol, block, date)
        moves = paths.advance_both_ways(paths.today(1), date, noise)

        def mean_from(some: Array) -> Array:
            after = (some.T[:, :, None] + moves[:, None]).reshape(paths.assets, -1)
            return policy(paths, after, date).value.reshape(together, -1).mean(axis=1)

        return lax.map(mean_from, states.T.reshape(-1, together, paths.assets)).ravel()

    def step(carry: tuple, date: Array) -> tuple[tuple, None]:
        state, stopped, martingale, earned, best = carry
        # The first increment is common to every date, so it cancels from the gap.
        expected = lax.cond(date > 0, expected_values, lambda *_: zero, state, date)
        state = paths.advance(state, date, paths.noise(Purpose.OUTER, block, date, OUTER_BLOCK))
        verdict = policy(paths, state, date)
        martingale += verdict.value - expected
        net = verdict.payoff - martingale
        best = jnp.where(verdict.worth_considering, jnp.maximum(best, net), best)
        earned = jnp.where(stopped, earned, net)
        return (state, stopped | verdict.exercise, martingale, earned, best), None

    zero = jnp.zeros(OUTER_BLOCK, paths.dtype)
    start: tuple = (paths.today(OUTER_BLOCK), zero.astype(bool), zero, zero, zero - jnp.inf)
    (*_, earned, best), _ = lax.scan(step, start, jnp.arange(paths.dates))
    return jnp.mean(best - earned, keepdims=True)
