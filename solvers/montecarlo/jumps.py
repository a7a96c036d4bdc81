"""What the jumps of a contract add to its pathwise derivatives.

Let the payout F jump by J where a margin g of the normals z crosses zero. Then

    d/dp E[F] = E[dF/dp] + E[J delta(g) dg/dp].

The second term is found by conditioning on all of z but one direction v. On that line the density
of a crossing is known, so nothing is smoothed, and there is no bias. A random bisection picks one
crossing with a known probability, and a reverse pass through its margin gives every parameter.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxtensor.extend import matmul, reciprocal
from jaxtensor.runtime import devices

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.margins import Margins, crossing, margins_of, reads_factors
from ..contracts.notes import Function, NoteTerms, PathState, on_paths
from ..models.correlation import with_correlation_tangent
from .cash_flows import CashFlows
from .exercise import Rights
from .generators import Purpose, materialise
from .paths import BlockState, Paths, both_signs, with_dtype
from .plan import SimulationPlan, cash_flows_for, paths_for
from .problem import PricingProblem
from .stepping import SteppedPaths
from .stopping import before_anchor, rights_after_today
from .valuation import PolicyValuation

_MOST_NUMBERS = 2**22  # of a chunk's lines, whose noise is kept
_REACH = 7.0  # of a line, in standard deviations
_ACROSS, _APART = 0.35, 0.15  # the lengths of a direction's random parts
_LEAST_LEVELS, _MOST_LEVELS = 12, 16  # of halving; float32 resolves no more
_JITTER = 0.01  # of a standard deviation
_DENSE = 0.01  # halving goes on while a greater share of the jumps have another in the other half
_MOST_BLIND, _GUIDED = 0.9, 0.85  # a share of the lines, and what a monotone contract takes off it
_STAYING = 0.88  # of the blind lines, at each level

Noise = Callable[[Array], Array]  # for each date


class JumpTerms(NamedTuple):
    """The mean gradients of the policy's value and of the European price, and each line's delta."""

    gradients: PricingProblem
    deltas: Float[Array, "lines assets"]


class _Search(NamedTuple):
    """Two places on each line, the contract's amounts there, and the chance of this choice."""

    ends: Float[Array, "2 m"]
    amounts: Float[Array, "2 amounts m"]
    probability: Float[Array, " m"]
    blind: Float[Array, " m"]  # the share of that chance which the density alone gave
    units: Float[Array, "amounts 1"]
    level: Array
    goes_on: Array


def may_jump(problem: PricingProblem, plan: SimulationPlan) -> bool:
    """Whether any term of the contract compares or rounds a random number."""
    return isinstance(problem.payoff, FunctionPayoff | NoteTerms) and _has_margins(problem, plan)


@eqx.filter_jit  # which keeps the answer, and has nothing to run
def _has_margins(problem: PricingProblem, plan: SimulationPlan) -> bool:
    flows, today = cash_flows_for(problem, plan), paths_for(problem, plan).today(1)
    terms, found = flows.payoff, [_date_margins(flows, today, 0)]
    if isinstance(terms, NoteTerms):
        found += [
            _on_block(x, flows.path_state(today, 0)) for x in (terms.update, terms.redemption)
        ]
    return bool(_stacked(found).values.size)


def lines_in(paths: Paths) -> int:
    """How many of a chunk's paths have a line: all, if their noise fits."""
    fitting = 2 ** int(np.log2(max(_MOST_NUMBERS / (paths.dates * paths.draws), 16)))
    return min(paths.chunk, fitting)


def jump_terms(
    valuation: PolicyValuation, wanted: PricingProblem, shift: Array, sign: Array, chunk: Array
) -> JumpTerms:
    """Spots move by the fractions `shift`. `sign` multiplies the noise before the plan's anchor."""
    valuation, shift, least = _with_ties_broken(valuation, wanted, shift, chunk)
    problem, plan, paths = valuation[:3]
    size, flows = lines_in(paths), cash_flows_for(problem, plan)
    shift = jnp.broadcast_to(shift, (paths.chunk, paths.assets))[:size].astype(paths.dtype)
    lines = _draw_lines(plan, paths, chunk, sign, size)
    today = paths.today(size)._replace(returns=jnp.log1p(shift).T)
    ends, _, probability, *_ = _bisect(valuation, today, lines, chunk, least)
    jumps, site, place, steepness = _examine(valuation, today, lines, ends)

    def beside(move: Array) -> Array:
        """The margin, as each crossing moves along the direction of the line before."""
        return _margin(
            paths,
            flows,
            today,
            site,
            lambda x: lines.at(place, x) + move * jnp.roll(lines.velocity(x), 1, -1),
        )

    # Lines cross a boundary as often as they are steep to it. Either of two directions was as
    # likely, so their mean steepness divides, which unlike one's own is seldom near zero.
    other = jax.jvp(beside, (jnp.zeros((), paths.dtype),), (jnp.ones((), paths.dtype),))[1]
    mean = (jnp.abs(steepness) + jnp.abs(other)) / 2
    density = jax.scipy.stats.norm.pdf(ends.mean(axis=0)) / probability
    weights = jumps * density * jnp.sign(steepness) * reciprocal(mean, mean > 0)
    rows = weights[: 1 + valuation.may_end_early].astype(paths.dtype)
    free, fixed = eqx.partition(problem, wanted)

    def margin(free: PricingProblem, bump: Array) -> Array:
        return _margin_in(eqx.combine(free, fixed), valuation, site, bump, partial(lines.at, place))

    pull_back = jax.vjp(margin, free, flows.spot * shift)[1]
    gradients, deltas = lax.map(pull_back, rows)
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
        return valuation, shift, jnp.where(is_singular, _MOST_LEVELS, _LEAST_LEVELS)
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
    return (
        valuation._replace(problem=problem, paths=paths, policy=policy),
        shift,
        jnp.int32(_MOST_LEVELS),
    )


class _Lines(NamedTuple):
    """In the space of the correlated noise. A direction is a sum of two terms, each the product of
    a profile in time and a move of the drivers. `place` is where each path lies on its line."""

    noise: Array
    place: Float[Array, " m"]
    profiles: Float[Array, "2 dates steps"]
    moves: Float[Array, "2 rows m"]

    def velocity(self, date: Array) -> Array:
        first, second = self.profiles[:, date, :, None, None] * self.moves[:, None]
        return (first + second).reshape(self.noise.shape[1:])

    def at(self, place: Array, date: Array) -> Array:
        return self.noise[date] + (place - self.place) * self.velocity(date)


def _draw_lines(plan: SimulationPlan, paths: Paths, chunk: Array, sign: Array, size: int) -> _Lines:
    """The mean direction moves all assets alike, and at every time by as many of their standard
    deviations. Random parts move assets, and steps, against each other: no boundary is parallel."""
    dates, count = jnp.arange(paths.dates), paths.root.factors
    lengths = jax.vmap(paths.lengths)(dates)
    ends = jnp.cumsum(lengths.ravel()).reshape(lengths.shape)
    smooth = jnp.sqrt(lengths) / (jnp.sqrt(ends) + jnp.sqrt(jnp.abs(ends - lengths)) + 1e-30)
    smooth /= jnp.linalg.norm(smooth)
    rough = paths.normals(Purpose.DIRECTIONS, chunk, 2, lengths.shape) * (lengths > 0)
    rough -= jnp.sum(rough * smooth) * smooth
    length = jnp.linalg.norm(rough)
    profiles = jnp.stack([smooth, rough * reciprocal(length, length > 1e-3)])

    common = jnp.asarray((np.arange(paths.drivers)[:, None] < count) / count**0.5, paths.dtype)
    across, apart = paths.normals(Purpose.DIRECTIONS, chunk, 0, (2, paths.drivers, size))
    across -= common * jnp.sum(common * across, axis=0)
    across *= _ACROSS / max(paths.drivers - 1, 1) ** 0.5
    moves = jnp.stack([common + across, apart * (length > 1e-3) * _APART / paths.drivers**0.5])
    moves = _sparing_factors(paths, moves) if isinstance(paths, SteppedPaths) else moves
    moves /= jnp.sqrt(jnp.sum(moves**2, axis=(0, 1)))

    def of_date(date: Array) -> tuple[Array, Array]:
        normals = both_signs(
            materialise(date, paths.step_normals(Purpose.LINES, chunk, date, size // 2))
        )
        normals *= jnp.where(before_anchor(plan, paths, date), sign, 1)[:, None, None]
        along = matmul(profiles[:, date], normals.reshape(len(normals), -1))
        return paths.correlate(lambda: normals, date), along.reshape(moves.shape)

    noise, along = lax.map(of_date, dates)
    place = jnp.sum(along.sum(axis=0) * moves, axis=(0, 1))
    if isinstance(paths, SteppedPaths):
        return _Lines(noise, place, profiles, paths.correlate(lambda: moves, 0))
    return _Lines(noise, place, profiles * jnp.sqrt(lengths), jax.vmap(paths.root)(moves))


def _sparing_factors(paths: SteppedPaths, moves: Array) -> Array:
    """Heston's variance steps unevenly along a line, so it stays put unless a term reads it."""
    count, state = (
        paths.root.factors,
        paths.today(1).path_state(paths.model.spot, paths.maturity, 0),
    )
    state = PathState(*jax.tree.map(lambda x: x[..., 0], state[:3]), *state[3:])
    terms = [x for x in vars(paths.terms).values() if callable(x)] if paths.terms else []
    offsets = [paths.model.offsetting(paths.root(x[:count])) for x in moves]
    if offsets[0] is None or any(reads_factors(term, state) for term in terms):
        return moves
    return moves.at[:, count:].set(jnp.array(offsets))


def _join(first: Array, second: Array) -> Array:
    return jnp.concatenate([first, second], axis=-1)


def _bisect(
    valuation: PolicyValuation, today: BlockState, lines: _Lines, chunk: Array, least: Array
) -> _Search:
    """A short part of each line. Of two halves, the one is the likelier where more changes."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    shape = _MOST_LEVELS + 1, today.returns.shape[-1]
    uniforms = paths.generator.bits(Purpose.DIRECTIONS, chunk, 1, shape) >> 8
    uniforms = uniforms.astype(paths.dtype) / 2**24

    def amounts(place: Array) -> Float[Array, "amounts m"]:
        def step(state: BlockState, date: Array) -> tuple[BlockState, Array]:
            state = paths.advance(state, date, lines.at(place, date))
            parts = [*flows(state, date), state.coupon, state.memory]
            return state, jnp.vstack([x for x in parts if x is not None])

        found = lax.scan(step, today, jnp.arange(paths.dates))[1]
        forbidden = jnp.sign(found) * valuation.pilot.size.astype(paths.dtype)
        return jnp.where(jnp.isinf(found), forbidden, found).reshape(-1, shape[1])

    def halve(search: _Search) -> _Search:
        # The first two turns only fill in the ends, so that one program serves.
        ends, known, probability, blind, units, level, _ = search
        middle = ends.mean(axis=0)
        found = amounts(jnp.select([level == -2, level == -1], [*ends], middle))
        units = jnp.where(level == 0, _units(found, today, paths.dates), units)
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
        probability, blind = (
            probability * chance,
            blind * jnp.where(goes_left, masses[0], masses[1]) / chance,
        )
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
        return lax.fori_loop(-2, _MOST_LEVELS, lambda _, x: halve(x), search)
    return lax.while_loop(lambda x: x.goes_on & (x.level < _MOST_LEVELS), halve, search)


def _units(amounts: Array, today: BlockState, dates: int) -> Float[Array, "amounts 1"]:
    """Weights for the rows of usual `amounts`: the memory counts for as much as the payments."""
    rows = amounts.reshape(dates, -1, amounts.shape[-1])
    remembered = 0 if today.memory is None else today.memory.size // amounts.shape[-1]
    is_memory = np.arange(rows.shape[1]) >= rows.shape[1] - remembered
    spreads = jnp.std(rows, axis=-1).sum(axis=0)
    paid = jnp.sum(spreads * ~is_memory)
    sizes = jnp.where(is_memory, spreads * max(remembered, 1), paid)
    return jnp.tile(jnp.where(sizes > 0, reciprocal(sizes, sizes > 0), 1), dates)[:, None]


def _examine(
    valuation: PolicyValuation, today: BlockState, lines: _Lines, ends: Array
) -> tuple[Float[Array, "2 m"], Array, Array, Array]:
    """How far both payouts jump in each bracket, which margin crosses, where, and how steeply."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    start, width = jax.tree.map(lambda x: _join(x, x), today), ends[1] - ends[0]

    def at(places: Array) -> tuple[Array, Margins]:
        def noise(date: Array) -> Array:
            return _join(*(lines.at(place, date) for place in places))

        states, margins = _walk(paths, flows, start, noise)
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


def _margin_in(
    problem: PricingProblem, valuation: PolicyValuation, site: Array, bump: Array, noise: Noise
) -> Float[Array, " m"]:
    """`_margin`, as a differentiable function of the problem. Spots move by `bump`."""
    paths = paths_for(problem, valuation.plan, valuation.paths.root)
    flows, correlation = cash_flows_for(problem, valuation.plan), problem.market.correlation
    moving = partial(with_correlation_tangent, correlation.astype(paths.dtype), paths.root)

    def moved(date: Array) -> Array:
        found = noise(date)
        if isinstance(paths, SteppedPaths):
            return found.at[:, : paths.assets].set(jax.vmap(moving)(found[:, : paths.assets]))
        return moving(found) * jnp.sqrt(
            paths.lengths(date) / lax.stop_gradient(paths.lengths(date))
        )

    today = paths.today(len(site))._replace(returns=jnp.log1p(bump / flows.spot).T)
    return _margin(paths, flows, today, site, moved)


def _margin(paths: Paths, flows: CashFlows, today: BlockState, site: Array, noise: Noise) -> Array:
    """Each path's margin of the number `site`."""
    return jnp.take_along_axis(_walk(paths, flows, today, noise)[1].values, site[None], axis=0)[0]


def _walk(
    paths: Paths, flows: CashFlows, today: BlockState, noise: Noise
) -> tuple[BlockState, Margins]:
    """The states on every date, and all the contract's margins along the way."""
    terms = flows.payoff

    @jax.checkpoint
    def step(state: BlockState, date: Array) -> tuple[BlockState, tuple[BlockState, Margins]]:
        if not isinstance(terms, NoteTerms):
            state = paths.advance(state, date, noise(date))
            return state, (state, _date_margins(flows, state, date))
        assert isinstance(paths, SteppedPaths)
        state, seen = paths.advance_observing(state, date, noise(date))
        observed = jax.vmap(partial(_on_block, terms.update))(seen)
        observed = observed._replace(sides=observed.sides * (seen.date > 0)[:, None, None])
        return state, (state, _stacked([observed, _date_margins(flows, state, date)]))

    last, (states, margins) = lax.scan(step, today, jnp.arange(paths.dates))
    final = terms.redemption if isinstance(terms, NoteTerms) else None
    return states, _stacked([margins, _on_block(final, flows.path_state(last, paths.dates - 1))])


def _date_margins(flows: CashFlows, state: BlockState, date: Array | int) -> Margins:
    terms, seen = flows.payoff, flows.path_state(state, date)
    if isinstance(terms, NoteTerms):
        return _stacked([_on_block(x, seen) for x in (terms.exercise, terms.call, terms.coupon)])
    assert isinstance(terms, FunctionPayoff)
    return _on_block(lambda one: terms.function(one.prices), seen)


def _on_block(function: Function | None, state: PathState) -> Margins:
    return on_paths(partial(margins_of, function or (lambda _: 0)), state)  # type: ignore[return-value]


def _stacked(parts: list[Margins]) -> Margins:
    return jax.tree.map(lambda *xs: jnp.vstack([x.reshape(-1, x.shape[-1]) for x in xs]), *parts)
