"""Both bounds from one nested simulation, with the martingale of the fitted values.

The upper one is the dual bound of Rogers (2002), doi:10.1111/1467-9965.02010. For several rights
it is that of Schoenmakers (2012), "A pure martingale dual for multiple stopping", with a martingale
for each count of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtensor.runtime import if_known, in_numpy

from ..montecarlo.exercise import AbstractPolicy, Rights
from ..montecarlo.generators import Index, Purpose
from ..montecarlo.inner import BLOCK, LEVELS, SAMPLE, Rounds, Stage, inner_means, work_for
from ..montecarlo.moments import Moments, SampleStream
from ..montecarlo.paths import BlockState, Paths
from ..montecarlo.payouts import Payouts

LEAST_BLOCKS = 8  # whose 32 samples give a standard error
ONE_STEP_BLOCKS = 32  # there a sample has a single shift, whose error is skewed


class DualityGaps(NamedTuple):
    """What the pathwise maximum gains over the holder's policy, and the minimum the issuer's."""

    above: Array
    below: Array


class Nested(NamedTuple):
    """Means over the outer paths of each sample."""

    payouts: Payouts
    gaps: DualityGaps
    variance: Array  # of a path's net payout
    inner_variances: Float[Array, "*one dates levels"]  # what fewer inner samples would add to it


class _OuterPaths(NamedTuple):
    state: BlockState
    rights: Rights
    martingale: Float[Array, "*rights m"]
    net: Float[Array, " m"]  # what the policy has earned, less the martingale
    paid: Float[Array, " m"]
    european: Float[Array, " m"]
    ended: Int[Array, " dates"]
    inner_variances: Float[Array, "dates levels"]
    maximum: Float[Array, "*rights m"]  # the most that any dates earn, up to the use of each right
    minimum: Float[Array, " m"]  # the least that any date costs the issuer
    exercised: Bool[Array, " m"]  # in a game, each side's policy goes on after the other's stops
    called: Bool[Array, " m"]


def nested_stream(
    paths: Paths, policy: AbstractPolicy, stage: Stage, rounds: Index, dates: int
) -> SampleStream[Nested]:
    """A chunk is a block of outer paths. `rounds` is one count, or one for each date in use."""
    arguments = paths, policy, np.int32(stage), Rounds.of(rounds, paths)
    work = work_for(paths, if_known(np.mean, rounds, otherwise=8)) * dates  # which only sizes tasks
    return SampleStream(nested_samples, arguments, int(work))


@in_numpy
def per_path(found: Moments[Nested], dates: int) -> Moments[Payouts]:
    """As if each outer path were a sample, on the dates in use."""
    payouts = found.part(lambda x: x.payouts._replace(ended=x.payouts.ended[:dates]))
    return payouts.as_if(found.size * SAMPLE)


def nested_samples(
    paths: Paths, policy: AbstractPolicy, stage: Array, rounds: Rounds, chunk: Array
) -> Nested:
    """The policy's payout and the pathwise maximum, both net of a martingale.

    Its increments are the fitted value less that value's mean over fresh steps from the state
    before, so it is a true martingale however poor the fit. The policy's value plus the holder's
    gap then bounds the price from above. Each side's pathwise optimum is against the other's
    policy, so the issuer's gap gives a bound from below. Neither is ever negative, and on most
    paths both are 0.
    """
    block = stage + chunk

    def step(date: Array, outer: _OuterPaths) -> _OuterPaths:
        decide = policy.on_date(paths, date)
        value = policy.value_on(paths, date)
        expected = inner_means(paths, value, paths.rights_axis, outer.state, block, date, rounds)
        state = paths.step(Purpose.OUTER, block, date, outer.state)
        decision, rights = decide(state), outer.rights
        martingale = outer.martingale + decision.value - expected[-1]
        gain, maximum, minimum = decision.net_of(martingale), outer.maximum, outer.minimum
        noise = jnp.where(rights.held, expected - expected[-1], 0).reshape(LEVELS, -1, BLOCK)
        after = rights.after(decision.ends)
        outer = outer._replace(
            state=state,
            rights=after,
            martingale=martingale,
            net=rights.collect(outer.net, gain, decision.ends),
            paid=rights.collect(outer.paid, decision.paid, decision.ends),
            european=jnp.atleast_2d(decision.payoff - martingale)[0],
            ended=outer.ended.at[date].set(
                jnp.sum((rights.left != 0) & ((after.left == 0) | (date == paths.last)), dtype=int)
            ),
            inner_variances=outer.inner_variances.at[date].set(_variance(noise.sum(axis=1))),
        )
        if decision.lapse is not None:  # a right is used after the one before it; the top one first
            gain += jnp.pad(maximum[1:], ((0, 1), (0, 0)))
            maximum = jnp.where(decision.lapse, -jnp.inf, maximum)
        open_to_holder = ~outer.called & (decision.candidate | decision.ends)
        outer = outer._replace(
            maximum=jnp.where(open_to_holder, jnp.maximum(maximum, gain), maximum)
        )
        if decision.call is None or decision.called is None:
            return outer
        cost = jnp.where(decision.exercise, gain, decision.call - martingale)
        return outer._replace(
            minimum=jnp.where(outer.exercised, minimum, jnp.minimum(minimum, cost)),
            exercised=outer.exercised | decision.exercise,
            called=outer.called | decision.called,
        )

    zero, each = (jnp.zeros((*axis, BLOCK), paths.dtype) for axis in ((), paths.rights_axis))
    today, never = (paths.today(BLOCK), Rights.today(paths, BLOCK)), zero.astype(bool)
    totals = (
        zero,
        zero,
        zero,
        jnp.zeros(paths.dates, int),
        jnp.zeros((paths.dates, LEVELS), paths.dtype),
    )
    start = _OuterPaths(*today, each, *totals, each - jnp.inf, zero + jnp.inf, never, never)
    end = lax.fori_loop(np.int32(0), paths.last + 1, step, start)
    above = jnp.atleast_2d(end.maximum).max(axis=0) - end.net
    sizes = jnp.abs(end.paid), end.paid**2, (end.paid != 0).astype(paths.dtype)
    rows = jnp.vstack([end.net, end.european, *sizes, above, jnp.maximum(end.net - end.minimum, 0)])
    means = rows.astype(float).reshape(len(rows), -1, SAMPLE).mean(axis=-1)
    payouts = Payouts._make([*means[:5], end.ended[None] / BLOCK])
    variances = _variance(end.net)[None], end.inner_variances[None]
    return Nested(payouts, DualityGaps(*means[5:]), *variances)


def _variance(x: Float[Array, "*axes m"]) -> Float[Array, "*axes"]:
    """Within the samples. What their paths have in common is the shift's, and partly cancels."""
    return x.reshape(*x.shape[:-1], -1, SAMPLE).var(axis=-1, ddof=1).mean(axis=-1)
