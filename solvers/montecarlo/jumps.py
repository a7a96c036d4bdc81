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
from jax.scipy.special import erf, ndtr
from jaxtyping import Float

from jaxtensor.extend import reciprocal

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.margins import Margins, crossing, margins_of
from ..contracts.notes import Function, NoteTerms, PathState, on_paths
from ..models.correlation import with_correlation_tangent
from .cash_flows import CashFlows
from .exercise import Rights
from .generators import Purpose
from .paths import BlockState, Paths, both_signs
from .plan import SimulationPlan, cash_flows_for, paths_for
from .problem import PricingProblem
from .stepping import SteppedPaths
from .stopping import before_anchor, rights_after_today
from .valuation import PolicyValuation

_MOST_NUMBERS = 2**22  # of a chunk's lines, whose noise is kept
_REACH = 7.0  # of a line, in standard deviations
_ACROSS, _WHITE = 0.5, 0.2  # the lengths of a direction's random parts
_BLIND = 0.1  # the chance that the first halving ignores the contract; later ones have less

Noise = Callable[[Array], Array]  # for each date


class JumpTerms(NamedTuple):
    """The mean gradients of the policy's value and of the European price, and each line's delta."""

    gradients: PricingProblem
    deltas: Float[Array, "lines assets"]


class _Bracket(NamedTuple):
    """Two places on each line, the contract's amounts there, and the chance of this choice."""

    ends: Float[Array, "2 m"]
    amounts: Float[Array, "2 amounts m"]
    probability: Float[Array, " m"]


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
    problem, plan, paths = valuation[:3]
    size, dates = lines_in(paths), jnp.arange(paths.dates)
    shift = jnp.broadcast_to(shift, (paths.chunk, paths.assets))[:size].astype(paths.dtype)
    half = lax.map(lambda date: paths.step_normals(Purpose.LINES, chunk, date, size // 2)(), dates)
    normals = both_signs(half)
    directions = _Directions.of(paths)
    along = directions.draw(paths, chunk, jnp.roll(normals, 1, axis=-1))
    length = jnp.sqrt(_dot(along, along))
    along /= length
    early = jax.vmap(partial(before_anchor, plan, paths))(dates)
    normals *= jnp.where(early, sign, 1)[..., None, None]
    normals -= _dot(normals, along) * along

    both = lax.map(lambda x: paths.correlate(lambda: x[0], x[1]), (_join(normals, along), dates))
    origin, velocity = jnp.split(both, 2, axis=-1)
    today = paths.today(size)._replace(returns=jnp.log1p(shift).T)
    ends, _, probability = _bisect(valuation, today, origin, velocity, chunk)
    jumps, site, place = _examine(valuation, today, origin, velocity, ends)

    free, fixed = eqx.partition(problem, wanted)

    def margin(free: PricingProblem, bump: Array, normals: Array) -> Array:
        return _margin_at(eqx.combine(free, fixed), valuation, site, bump, normals)

    bump = problem.market.spot.astype(paths.dtype) * shift
    pull_back = jax.vjp(margin, free, bump, normals + place * along)[1]
    _, deltas, normal = pull_back(jnp.ones(size, paths.dtype))
    # Lines cross a boundary as often as they are steep to it, so its mean steepness divides.
    steepness = directions.mean_steepness(normal)
    density = jax.scipy.stats.norm.pdf(ends.mean(axis=0)) * length / probability
    weights = jumps * density * jnp.sign(_dot(normal, along)) * reciprocal(steepness, steepness > 0)
    rows = weights[: 1 + valuation.may_end_early].astype(paths.dtype)
    gradients = lax.map(lambda row: pull_back(row / size)[0], rows)
    gradients = jax.tree.map(lambda x: x + 0 * rows.sum(), gradients)  # which keeps any NaN
    return JumpTerms(gradients, weights[0, :, None] * deltas)


def _dot(a: Array, b: Array) -> Float[Array, " m"]:
    return jnp.sum(a * b, axis=(0, 1, 2))


def _join(first: Array, second: Array) -> Array:
    return jnp.concatenate([first, second], axis=-1)


class _Directions(NamedTuple):
    """The distribution of a line's direction, which no boundary is parallel to.

    Its mean moves all assets alike, and at every time by as many of their standard deviations. A
    random part moves them against each other, and a smaller one moves each step on its own.
    """

    profile: Float[Array, "dates steps 1 1"]
    common: Float[Array, "drivers 1"]
    white: Float[Array, "dates steps 1 1"]

    @classmethod
    def of(cls, paths: Paths) -> "_Directions":
        lengths = jax.vmap(paths.lengths)(jnp.arange(paths.dates))[..., None, None]
        ends = jnp.cumsum(lengths.ravel()).reshape(lengths.shape)
        profile = jnp.sqrt(lengths) / (jnp.sqrt(ends) + jnp.sqrt(jnp.abs(ends - lengths)) + 1e-30)
        count, taken = paths.root.factors, (lengths > 0).astype(paths.dtype)
        common = (np.arange(paths.drivers)[:, None] < count) / count**0.5
        white = _WHITE * (lengths.size > 1) * taken / jnp.sqrt(paths.drivers * taken.sum())
        return cls(profile / jnp.linalg.norm(profile), jnp.asarray(common, paths.dtype), white)

    def _across(self, x: Float[Array, "drivers m"]) -> Float[Array, "drivers m"]:
        rest = x - self.common * jnp.sum(self.common * x, axis=0)
        return rest * (_ACROSS / max(len(x) - 1, 1) ** 0.5)

    def draw(self, paths: Paths, chunk: Array, normals: Array) -> Array:
        few = paths.normals(Purpose.DIRECTIONS, chunk, 0, normals.shape[2:])
        return self.profile * (self.common + self._across(few)) + self.white * normals

    def mean_steepness(self, normal: Array) -> Float[Array, " m"]:
        """E |normal . direction|, which is the mean of a folded normal distribution."""
        scale = jnp.max(jnp.abs(normal), axis=(0, 1, 2)) + 1e-30
        summed = jnp.sum(self.profile * normal / scale, axis=(0, 1))
        mean, white = jnp.sum(self.common * summed, axis=0), self.white * normal / scale
        spread = jnp.sqrt(2 * (jnp.sum(self._across(summed) ** 2, 0) + _dot(white, white))) + 1e-12
        folded = spread * jnp.exp(-((mean / spread) ** 2)) / np.pi**0.5 + mean * erf(mean / spread)
        return scale * folded * (scale > 2e-30)


def _bisect(
    valuation: PolicyValuation, today: BlockState, origin: Array, velocity: Array, chunk: Array
) -> _Bracket:
    """A short part of each line. Of two halves, the one is the likelier where more changes."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    # More dates and observations put more jumps on a line, and so need a finer bracket.
    levels = 10 + min(int(np.log2(paths.dates * len(paths.lengths(0))) / 2), 4)
    shape = levels + 1, today.returns.shape[-1]
    uniforms = paths.generator.bits(Purpose.DIRECTIONS, chunk, 1, shape) >> 8
    uniforms = uniforms.astype(paths.dtype) / 2**24

    def amounts(place: Array) -> Float[Array, "amounts m"]:
        def step(state: BlockState, date: Array) -> tuple[BlockState, Array]:
            state = paths.advance(state, date, origin[date] + place * velocity[date])
            parts = [*flows(state, date), state.coupon, state.memory]
            return state, jnp.vstack([x for x in parts if x is not None])

        found = lax.scan(step, today, jnp.arange(paths.dates))[1]
        forbidden = jnp.sign(found) * valuation.pilot.size.astype(paths.dtype)
        return jnp.where(jnp.isinf(found), forbidden, found).reshape(-1, shape[1])

    def halve(carry: tuple[_Bracket, Array], level: Array) -> tuple[tuple[_Bracket, Array], None]:
        # The first three turns only fill in the ends and the units, so that one program serves.
        (ends, known, probability), units = carry
        middle = ends.mean(axis=0)
        found = amounts(jnp.select([level == -3, level == -2, level == -1], [usual, *ends], middle))
        units = jnp.where(level == -3, _units(found, today, paths.dates), units)
        masses = jnp.abs(ndtr(-jnp.sign(middle) * ends) - ndtr(-jnp.abs(middle))) + 1e-20
        masses /= masses.sum(axis=0)
        changes = masses * (jnp.sum(units * jnp.abs(known - found), axis=1) + 1e-6)
        blind = (_BLIND * 0.8**level).astype(paths.dtype)
        left = (1 - blind) * changes[0] / changes.sum(axis=0) + blind * masses[0]
        # A low number takes the unlikelier half, so that a moved market seldom chooses otherwise.
        goes_left = (uniforms[level] < jnp.minimum(left, 1 - left)) == (left < 0.5)
        filling = jnp.stack([level == -2, level == -1])[:, None]
        moves = jnp.stack([~goes_left, goes_left]) & (level >= 0)
        probability *= jnp.where(level >= 0, jnp.where(goes_left, left, 1 - left), 1)
        known = jnp.where((moves | filling)[:, None], found, known)
        return (_Bracket(jnp.where(moves, middle, ends), known, probability), units), None

    # A random offset makes the place of a crossing within its bracket uniform.
    offset = uniforms[-1] - 0.5
    ends, usual = offset + _REACH * jnp.array([[-1], [1]], paths.dtype), 12**0.5 * offset
    like = jax.eval_shape(amounts, offset)
    first = _Bracket(ends, jnp.zeros((2, *like.shape), like.dtype), jnp.ones_like(offset))
    units = jnp.ones((like.shape[0], 1), like.dtype)
    return lax.scan(halve, (first, units), jnp.arange(-3, levels, dtype=jnp.int32))[0][0]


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
    valuation: PolicyValuation, today: BlockState, origin: Array, velocity: Array, ends: Array
) -> tuple[Float[Array, "2 m"], Array, Array]:
    """How far both payouts jump in each bracket, which margin crosses, and where."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    start, width = jax.tree.map(lambda x: _join(x, x), today), ends[1] - ends[0]

    def at(places: Array) -> tuple[Array, Margins]:
        def noise(date: Array) -> Array:
            return _join(*(origin[date] + place * velocity[date] for place in places))

        states, margins = _walk(paths, flows, start, noise)
        return _payouts(valuation, start, states), margins

    both = jax.jvp(at, (ends,), (jnp.stack([width, width]),))
    (paid, margins), (slopes, moves) = jax.tree.map(lambda x: jnp.stack(jnp.split(x, 2, -1)), both)
    jumps = paid[1] - paid[0] - slopes.mean(axis=0)
    found, site, share = crossing(margins, moves.values)
    # A jump that no margin explains is the policy's or the model's, unless some code is unread.
    is_large = jnp.abs(jumps[1]) > jnp.abs(slopes[:, 1]).sum(axis=0) + 1e-3 * valuation.pilot.size
    lost = jnp.where(jnp.isnan(margins.values[0]).any(axis=0) & is_large, jnp.nan, 0)
    return jnp.where(found, jumps, lost), site, ends[0] + share * width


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


def _margin_at(
    problem: PricingProblem, valuation: PolicyValuation, site: Array, bump: Array, normals: Array
) -> Float[Array, " m"]:
    """Each path's margin of the number `site`, as a differentiable function of the problem."""
    paths = paths_for(problem, valuation.plan, valuation.paths.root)
    flows = cash_flows_for(problem, valuation.plan)

    def noise(date: Array) -> Array:
        found = paths.correlate(lambda: normals[date], date)
        if isinstance(paths, SteppedPaths):
            return found
        correlation = problem.market.correlation.astype(paths.dtype)
        return with_correlation_tangent(correlation, paths.root, found)

    today = paths.today(len(site))._replace(returns=jnp.log1p(bump / flows.spot).T)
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
