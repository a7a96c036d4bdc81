"""Where paths stop under a policy, and their payouts there as a function of the problem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtensor.extend import reciprocal

from ..contracts.notes import NoteTerms
from ..models.black_scholes import BlackScholes
from ..models.correlation import with_correlation_tangent
from ..models.dynamics import safe_sqrt
from .exercise import Rights
from .generators import Purpose
from .paths import BlockState, ExactPaths, Paths, join_blocks, with_dtype
from .plan import SimulationPlan, cash_flows_for, paths_for
from .problem import PricingProblem
from .sobol import first_points, sobol_points
from .stepping import SteppedPaths
from .valuation import PolicyValuation


class ExactStops(NamedTuple):
    """When exact paths stopped, as a fraction of the life, and their Brownian motion then."""

    fraction: Float[Array, " m"]
    motion: Float[Array, "assets m"]
    early: Float[Array, "assets m"] | None = None  # for theta: its part before the plan's anchor


class SteppedStops(NamedTuple):
    """When stepped paths used each right, and whether they were called. Noise is drawn again."""

    chunk: Array
    sign: Array  # of the noise before the plan's anchor
    date: Int[Array, "*rights m"]  # -1 for today, or for never
    called: Bool[Array, " m"]


Stops = ExactStops | SteppedStops


def stops_of(
    valuation: PolicyValuation, chunk: Array, start: Array, sign: Array
) -> tuple[Stops, Stops]:
    """Where a chunk's paths stop under the policy, and at maturity, from the returns `start`.

    For theta, a `sign` of -1 gives the paths that are antithetic up to the plan's anchor.
    """
    paths = valuation.paths
    blocks = (paths.blocks_of(chunk), _in_blocks(start, paths))
    if isinstance(paths, ExactPaths):
        return join_blocks(lax.map(lambda b: _exact_stops(valuation, b[0], b[1], sign), blocks))
    date, called = join_blocks(
        lax.map(lambda b: _stepped_stops(valuation, b[0], b[1], sign), blocks)
    )
    last, never = jnp.full_like(date, paths.dates - 1), jnp.zeros_like(called)
    return SteppedStops(chunk, sign, date, called), SteppedStops(chunk, sign, last, never)


def before_anchor(plan: SimulationPlan, paths: Paths, date: Array) -> Bool[Array, " steps"]:
    lengths = paths.lengths(date)
    middles = jnp.where(date > 0, paths.fractions[date - 1], 0) + jnp.cumsum(lengths) - lengths / 2
    return middles < plan.anchor


def _step(
    valuation: PolicyValuation, paths: Paths, block: Array, sign: Array, date: Array, at: BlockState
) -> BlockState:
    noise = paths.noise(Purpose.PRICING, block, date, paths.block)
    if valuation.has_antithetic_theta:
        early = before_anchor(valuation.plan, valuation.paths, date)
        noise *= jnp.where(early, sign, 1)[:, None, None]
    return paths.advance(at, date, noise)


def dual_stops(valuation: PolicyValuation, chunk: Array) -> ExactStops:
    """Where the chaos bound's paths take their pathwise maximum."""
    paths, dual_dates = valuation.paths, valuation.dual_dates
    assert dual_dates is not None

    def of_block(block: Array) -> ExactStops:
        best = jnp.where(valuation.diagnostics.dual_today, -1, dual_dates(paths, block))

        def step(date: Array, motion: Array) -> Array:
            noise = paths.noise(Purpose.CHAOS_BOUND, block, date, paths.block)
            return motion + noise * (date <= best)

        motion = lax.fori_loop(0, paths.dates, step, paths.today(paths.block).returns)
        return ExactStops(paths.fractions[best] * (best >= 0), motion)

    return join_blocks(lax.map(of_block, paths.blocks_of(chunk)))


def rights_after_today(valuation: PolicyValuation, today: BlockState) -> Rights:
    """An American's first rule is fitted around the spots, so it decides for bumped ones too."""
    size = today.returns.shape[-1]
    now = jnp.full(size, valuation.diagnostics.exercise_today)
    if valuation.plan.american:
        now &= valuation.policy(valuation.paths, today, jnp.int32(0)).exercise
    return Rights.today(valuation.paths, size).after(now)


def _in_blocks(start: Array, paths: Paths) -> Float[Array, "blocks assets block"]:
    starts = jnp.broadcast_to(start, (paths.chunk, paths.assets)).astype(paths.dtype)
    return starts.reshape(-1, paths.block, paths.assets).mT


def _exact_stops(
    valuation: PolicyValuation, block: Array, start: Array, sign: Array
) -> tuple[ExactStops, ExactStops]:
    Carry = tuple[Array, ExactStops, Rights, ExactStops]
    paths = valuation.paths
    assert isinstance(paths, ExactPaths)
    end = sobol_ends(paths, block) if valuation.quasi else None

    def step(carry: Carry, date: Array) -> tuple[Carry, None]:
        drawn, (_, _, early), rights, stops = carry
        noise, now = paths.noise(Purpose.PRICING, block, date, paths.block), paths.fractions[date]
        if end is not None:  # a Brownian bridge
            share = jnp.minimum(paths.steps[date] / (1 - now + paths.steps[date] + 1e-30), 1)
            noise = share * (end - drawn) + jnp.sqrt(1 - share) * noise
        motion = drawn = drawn + noise
        if early is not None:
            early += sign * noise * before_anchor(valuation.plan, paths, date)
            motion = drawn + (1 - sign) * early
        here = ExactStops(jnp.full_like(stops.fraction, now), motion, early)
        state = BlockState(start + (paths.drift * now)[:, None] + paths.deviation[:, None] * motion)
        stops = jax.tree.map(partial(jnp.where, rights.held), here, stops)
        rights = rights.after(valuation.policy(paths, state, date).exercise)
        return (drawn, here, rights, stops), None

    zero = jnp.zeros_like(start)
    today = ExactStops(zero[0], zero, None if valuation.problem.elapsed is None else zero)
    first = (zero, today, rights_after_today(valuation, BlockState(start)), today)
    (_, last, _, stops), _ = lax.scan(step, first, jnp.arange(paths.dates))
    return stops, last


def sobol_ends(paths: ExactPaths, block: Array) -> Float[Array, "assets m"]:
    """The Brownian motion at the maturity. A chunk is one sample, and one shifted net."""
    chunk, place = jnp.divmod(block, paths.chunk // paths.block)
    shift = paths.generator.bits(Purpose.NETS, chunk, 0, (paths.drivers, 1))
    lead = shift ^ sobol_points(paths.drivers, (place * paths.block)[None])
    return paths.root(paths.sobol_normals(lead ^ first_points(paths.drivers, paths.block), place))


def _stepped_stops(
    valuation: PolicyValuation, block: Array, start: Array, sign: Array
) -> tuple[Array, Array]:
    Carry = tuple[BlockState, Rights, Array, Array]
    paths = valuation.paths
    if not valuation.may_end_early:
        return jnp.full((*paths.rights_axis, paths.block), paths.dates - 1), jnp.zeros(
            paths.block, bool
        )

    def step(carry: Carry, date: Array) -> tuple[Carry, None]:
        state, rights, dates, called = carry
        state = _step(valuation, paths, block, sign, date, state)
        decision = valuation.policy(paths, state, date)
        if decision.called is not None:
            called |= rights.held & decision.called & ~decision.exercise
        dates = jnp.where(rights.held, date, dates)
        return (state, rights.after(decision.ends), dates, called), None

    today = paths.today(paths.block)._replace(returns=start)
    never = jnp.full((*paths.rights_axis, paths.block), -1), jnp.zeros(paths.block, bool)
    first = (today, rights_after_today(valuation, today), *never)
    return lax.scan(step, first, jnp.arange(paths.dates))[0][2:]


def payouts_at(
    problem: PricingProblem, valuation: PolicyValuation, stops: Stops, bump: Array
) -> Float[Array, " m"]:
    """Discounted payouts, as a differentiable function of the problem. Spots move by `bump`."""
    if isinstance(stops, SteppedStops):
        return _replay_payouts(problem, valuation, stops, bump)
    paths = valuation.paths
    market, payoff, maturity, elapsed = with_dtype(problem, paths.dtype)
    assert isinstance(market, BlackScholes) and not isinstance(payoff, NoteTerms)
    time, root_life = maturity * stops.fraction, safe_sqrt(maturity)
    motion = with_correlation_tangent(market.correlation, paths.root, stops.motion).T
    if elapsed is not None and stops.early is not None:
        anchor = valuation.plan.anchor.astype(paths.dtype)
        time -= elapsed * jnp.minimum(stops.fraction / anchor, 1)
        motion -= elapsed * reciprocal(2 * anchor * maturity, maturity > 0) * stops.early.T
    drift = time[:, None] * (market.rate - market.dividend - market.volatility**2 / 2)

    def paid(motion: Array) -> Array:
        growth = jnp.exp(drift + market.volatility * root_life * motion)
        return jnp.exp(-market.rate * time) * payoff((market.spot + bump) * growth)

    # With one date, the price itself averages each path and its antithetic one.
    return (paid(motion) + paid(-motion)) / 2 if paths.dates == 1 else paid(motion)


def _replay_payouts(
    problem: PricingProblem, valuation: PolicyValuation, stops: SteppedStops, bump: Array
) -> Float[Array, " m"]:
    paths = valuation.alike(paths_for(problem, valuation.plan, valuation.paths.root))
    flows = cash_flows_for(problem, valuation.plan)
    assert isinstance(paths, SteppedPaths)

    def of_block(block: Array, start: Array, dates: Array, called: Array) -> Array:
        @jax.checkpoint
        def step(state: BlockState, date: Array) -> tuple[BlockState, Array]:
            state = _step(valuation, paths, block, stops.sign, date, state)
            paid, call = flows(state, date)
            paid = paid if call is None else jnp.where(called, call, paid)
            # An infinity on a date where no right is used must not reach the derivative.
            paid = jnp.where(jnp.any(dates == date, axis=0), paid, 0)
            paid *= paths.discount(state.discount, date)
            return state, paid if state.coupons is None else paid + state.coupons * (date == last)

        today, last = paths.today(paths.block)._replace(returns=start), dates.max(axis=0)
        later = lax.scan(step, today, jnp.arange(paths.dates))[1].sum(axis=0)
        later = later if problem.elapsed is None else later / paths.first_discount()
        return later + jnp.where(last < 0, flows.redemption(today), 0)

    starts = _in_blocks(jnp.log1p(bump / flows.spot), paths)
    dates = stops.date.reshape(paths.rights, -1, paths.block).swapaxes(0, 1)
    blocks = (paths.blocks_of(stops.chunk), starts, dates, stops.called.reshape(-1, paths.block))
    return lax.map(lambda b: of_block(*b), blocks).ravel()
