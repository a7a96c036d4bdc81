"""What the jumps of a contract add to its pathwise derivatives.

Let the payout F jump by J where a margin g of the normals z crosses zero. Then

    d/dp E[F] = E[dF/dp] + E[J delta(g) dg/dp].

The second term is found by conditioning on all of z but one direction v. On that line the density
of a crossing is known, so nothing is smoothed, and there is no bias. A random bisection picks one
crossing with a known probability, and a reverse pass through its margin gives every parameter.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxtensor.extend import reciprocal

from ..contracts.margins import Margins, crossing
from .bisection import LEAST_LEVELS, MOST_LEVELS, bisect
from .exercise import Rights
from .generators import Purpose
from .lines import Lines, draw_lines, lines_in
from .path_margins import margin_at, margin_in, walk_margins
from .paths import BlockState, with_dtype
from .plan import cash_flows_for
from .problem import PricingProblem
from .stopping import rights_after_today
from .valuation import PolicyValuation

_JITTER = 0.01  # of a standard deviation


class JumpTerms(NamedTuple):
    """The mean gradients of the policy's value and of the European price, and each line's delta."""

    gradients: PricingProblem
    deltas: Float[Array, "lines assets"]


def jump_terms(
    valuation: PolicyValuation, wanted: PricingProblem, shift: Array, sign: Array, chunk: Array
) -> JumpTerms:
    """Spots move by the fractions `shift`. `sign` multiplies the noise before the plan's anchor."""
    valuation, shift, least = _with_ties_broken(valuation, wanted, shift, chunk)
    problem, plan, paths = valuation[:3]
    size, flows = lines_in(paths), cash_flows_for(problem, plan)
    shift = jnp.broadcast_to(shift, (paths.chunk, paths.assets))[:size].astype(paths.dtype)
    lines = draw_lines(plan, paths, chunk, sign, size)
    today = paths.today(size)._replace(returns=jnp.log1p(shift).T)
    ends, _, probability, *_ = bisect(valuation, today, lines, chunk, least)
    jumps, site, place, steepness = _examine(valuation, today, lines, ends)

    def beside(move: Array) -> Array:
        """The margin, as each crossing moves along the direction of the line before."""

        def noise(date: Array) -> Array:
            return lines.at(place, date) + move * jnp.roll(lines.velocity(date), 1, -1)

        return margin_at(paths, flows, today, site, noise)

    # Lines cross a boundary as often as they are steep to it. Either of two directions was as
    # likely, so their mean steepness divides, which unlike one's own is seldom near zero.
    other = jax.jvp(beside, (jnp.zeros((), paths.dtype),), (jnp.ones((), paths.dtype),))[1]
    mean = (jnp.abs(steepness) + jnp.abs(other)) / 2
    density = jax.scipy.stats.norm.pdf(ends.mean(axis=0)) / probability
    weights = jumps * density * jnp.sign(steepness) * reciprocal(mean, mean > 0)
    rows = weights[: 1 + valuation.may_end_early].astype(paths.dtype)
    free, fixed = eqx.partition(problem, wanted)

    def margin(free: PricingProblem, bump: Array) -> Array:
        return margin_in(eqx.combine(free, fixed), valuation, site, bump, partial(lines.at, place))

    pull_back = jax.vjp(margin, free, flows.spot * shift)[1]
    gradients, deltas = valuation.by_rows(lambda row: pull_back(row), rows, chunk)
    # Adding the weights keeps a NaN that no margin would pass on.
    return JumpTerms(jax.tree.map(lambda x: x / size + 0 * rows.sum(), gradients), deltas[0])


def _with_ties_broken(
    valuation: PolicyValuation, wanted: PricingProblem, shift: Array, chunk: Array
) -> tuple[PolicyValuation, Array, Array]:
    """Margins that cross together must each get their own jump, if they move differently.

    That takes equal levels among the contract's `wanted` terms, or assets that move as one. So
    those move a little at random, and the bisection is the finest: the third result is its levels.
    """
    paths, payoff = valuation.paths, valuation.problem.payoff
    deviation, is_singular = valuation.pilot.deviation, paths.root.is_nearly_singular()
    noise = paths.normals(Purpose.DIRECTIONS, chunk, 3, (paths.chunk, paths.assets))
    shift += is_singular * _JITTER * deviation * noise
    if not any(jax.tree.leaves(wanted.payoff)):
        return valuation, shift, jnp.where(is_singular, MOST_LEVELS, LEAST_LEVELS)
    free, fixed = eqx.partition(payoff, wanted.payoff)
    numbers, unravel = ravel_pytree(free)
    # Pairs of chunks are antithetic, which leaves a bias of second order only.
    noise = paths.normals(Purpose.DIRECTIONS, chunk // 2, 4, numbers.shape) * (1 - 2 * (chunk % 2))
    moved = eqx.combine(
        unravel(numbers * (1 + _JITTER * deviation.mean() * noise).astype(numbers.dtype)), fixed
    )
    narrow, is_terms = with_dtype(moved, paths.dtype), lambda x: isinstance(x, type(payoff))
    paths, policy = jax.tree.map(
        lambda x: narrow if is_terms(x) else x, (paths, valuation.policy), is_leaf=is_terms
    )
    problem = valuation.problem._replace(payoff=moved)
    valuation = valuation._replace(problem=problem, paths=paths, policy=policy)
    return valuation, shift, jnp.int32(MOST_LEVELS)


def _join(first: Array, second: Array) -> Array:
    return jnp.concatenate([first, second], axis=-1)


def _examine(
    valuation: PolicyValuation, today: BlockState, lines: Lines, ends: Array
) -> tuple[Float[Array, "2 m"], Array, Array, Array]:
    """How far both payouts jump in each bracket, which margin crosses, where, and how steeply."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    start, width = jax.tree.map(lambda x: _join(x, x), today), ends[1] - ends[0]

    def at(places: Array) -> tuple[Array, Margins]:
        def noise(date: Array) -> Array:
            return _join(*(lines.at(place, date) for place in places))

        states, margins = walk_margins(paths, flows, start, noise)
        return _payouts(valuation, start, states), margins

    both = jax.jvp(at, (ends,), (jnp.stack([width, width]),))
    (paid, margins), (slopes, moves) = jax.tree.map(lambda x: jnp.stack(jnp.split(x, 2, -1)), both)
    jumps = paid[1] - paid[0] - slopes.mean(axis=0)
    count, site, share = crossing(margins, moves.values)
    # A jump that no margin explains is the policy's or the model's, unless some code is unread.
    is_large = jnp.abs(jumps[1]) > jnp.abs(slopes[:, 1]).sum(axis=0) + 1e-3 * valuation.pilot.size
    lost = jnp.where(jnp.isnan(margins.values[0]).any(axis=0) & is_large, jnp.nan, 0)
    first, second = jnp.take_along_axis(moves.values, site[None, None], axis=1)[:, 0] / width
    steepness = jnp.where(share == 0.5, (first + second) / 2, first + second)
    return jnp.where(count > 0, jumps, lost), site, ends[0] + share * width, steepness


def _payouts(valuation: PolicyValuation, today: BlockState, states: BlockState) -> Array:
    """Of the policy and of the European contract, from the states on every date."""
    Carry = tuple[Rights, Array, Array]
    paths = valuation.paths

    def step(carry: Carry, inputs: tuple[BlockState, Array]) -> tuple[Carry, None]:
        rights, paid, _ = carry
        decision = valuation.policy(paths, *inputs)
        paid = rights.collect(paid, decision.paid, decision.ends)
        return (rights.after(decision.ends), paid, jnp.atleast_2d(decision.payoff)[0]), None

    zero = jnp.zeros_like(today.returns[0])
    first = rights_after_today(valuation, lax.stop_gradient(today)), zero, zero
    return jnp.stack(lax.scan(step, first, (states, jnp.arange(paths.dates)))[0][1:])
