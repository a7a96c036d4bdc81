"""What a fixed policy earns on paths that it has not seen: samples of the lower bound."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .exercise import AbstractPolicy, Rights
from .generators import Purpose
from .moments import SampleStream
from .paths import BlockState, Paths, split_antithetic


class Payouts(NamedTuple):
    """Each path's discounted payouts less the control variate, and what tells their usual size."""

    policy: Float[Array, " m"]
    european: Float[Array, " m"]
    magnitude: Float[Array, " m"]
    square: Float[Array, " m"]
    paying: Float[Array, " m"]
    ended: Float[Array, "*one dates"]  # how many paths end on each date; in a chunk, their share


def block_payouts(paths: Paths, policy: AbstractPolicy, noise: Callable[[Array], Array]) -> Payouts:
    """Those of a block, given its noise at each date.

    A martingale control variate takes out most of the noise. Each of its increments is half the
    difference between the fitted values after the step and after the antithetic step. That has
    mean zero however poor the fit is.
    """
    Carry = tuple[BlockState, Rights, Array, Array, Array, Array, Array]

    def step(date: Array, carry: Carry) -> Carry:
        state, rights, martingale, net, paid, _, gone = carry
        both = paths.advance_antithetic(state, date, noise(date))
        decision, antithetic = split_antithetic(policy(paths, both, date))
        martingale += (decision.value - antithetic.value) / 2
        net = rights.collect(net, decision.net_of(martingale), decision.ends)
        paid = rights.collect(paid, decision.paid, decision.ends)
        state, rights = split_antithetic(both)[0], rights.after(decision.ends)
        gone = gone.at[date].set(jnp.sum(rights.left == 0))
        return state, rights, martingale, net, paid, decision.payoff, gone

    zero, each = (jnp.zeros((*axis, paths.block), paths.dtype) for axis in ((), paths.rights_axis))
    start = (paths.today(paths.block), Rights.today(paths, paths.block), each, zero, zero, each)
    first, count = (*start, jnp.zeros(paths.dates, int)), paths.last + np.int32(1)
    *_, martingale, net, paid, last, gone = lax.fori_loop(np.int32(0), count, step, first)
    european = jnp.atleast_2d(last - martingale)[0]
    ended = jnp.diff(jnp.where(jnp.arange(paths.dates) < paths.last, gone, paths.block), prepend=0)
    return Payouts(net, european, jnp.abs(paid), paid**2, (paid != 0).astype(paths.dtype), ended)


def payout_samples(paths: Paths, policy: AbstractPolicy, chunk: Array) -> Payouts:
    def of_block(block: Array) -> Payouts:
        noise = partial(paths.noise, Purpose.PRICING, block, size=paths.block)
        return block_payouts(paths, policy, noise)

    payouts = lax.map(of_block, paths.blocks_of(chunk))
    ended = payouts.ended.sum(axis=0, keepdims=True) / paths.chunk
    return jax.tree.map(jnp.ravel, payouts)._replace(ended=ended)


def payout_stream(paths: Paths, policy: AbstractPolicy, work: int = 0) -> SampleStream[Payouts]:
    """`work` is a chunk's, where some of the dates are spare."""
    return SampleStream(payout_samples, (paths, policy), work or paths.chunk_work)
