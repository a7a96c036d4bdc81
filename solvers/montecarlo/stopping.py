"""Where paths stop under a policy, and their payouts there as a function of the problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..contracts.notes import NoteTerms
from ..models.black_scholes import BlackScholes
from ..models.correlation import with_correlation_tangent
from ..models.dynamics import safe_sqrt
from .exercise import Rights
from .generators import Purpose
from .paths import BlockState, ExactPaths, Paths, join_blocks, with_dtype
from .plan import cash_flows_for, paths_for
from .problem import PricingProblem
from .sobol import first_points, sobol_points
from .valuation import PolicyValuation


class ExactStops(NamedTuple):
    """When exact paths stopped, as a fraction of the life, and their Brownian motion then."""

    fraction: Float[Array, " m"]
    motion: Float[Array, "assets m"]


class SteppedStops(NamedTuple):
    """When stepped paths used each right, and whether they were called. Noise is drawn again."""

    chunk: Array
    date: Int[Array, "*rights m"]  # -1 for today, or for never
    called: Bool[Array, " m"]


Stops = ExactStops | SteppedStops


def stops_of(valuation: PolicyValuation, chunk: Array, start: Array) -> tuple[Stops, Stops]:
    """Where a chunk's paths stop under the policy, and at maturity, from the returns `start`."""
    paths = valuation.paths
    blocks = (paths.blocks_of(chunk), _in_blocks(start, paths))
    if isinstance(paths, ExactPaths):
        stops, final = join_blocks(lax.map(lambda b: _exact_stops(valuation, *b), blocks))
        return stops, ExactStops(jnp.ones_like(stops.fraction), final)
    date, called = join_blocks(lax.map(lambda b: _stepped_stops(valuation, *b), blocks))
    held = SteppedStops(chunk, jnp.full_like(date, paths.dates - 1), jnp.zeros_like(called))
    return SteppedStops(chunk, date, called), held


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


def _rights_after_today(valuation: PolicyValuation, today: BlockState) -> Rights:
    """An American's first rule is fitted around the spots, so it decides for bumped ones too."""
    now = jnp.full(valuation.paths.block, valuation.diagnostics.exercise_today)
    if valuation.plan.american:
        now &= valuation.policy(valuation.paths, today, jnp.int32(0)).exercise
    return Rights.today(valuation.paths, valuation.paths.block).after(now)


def _in_blocks(start: Array, paths: Paths) -> Float[Array, "blocks assets block"]:
    starts = jnp.broadcast_to(start, (paths.chunk, paths.assets)).astype(paths.dtype)
    return starts.reshape(-1, paths.block, paths.assets).mT


def _exact_stops(
    valuation: PolicyValuation, block: Array, start: Array
) -> tuple[ExactStops, Array]:
    Carry = tuple[Array, Rights, ExactStops]
    paths = valuation.paths
    assert isinstance(paths, ExactPaths)
    end = _sobol_ends(paths, block) if valuation.quasi else None

    def step(carry: Carry, date: Array) -> tuple[Carry, None]:
        motion, rights, stops = carry
        noise, now = paths.noise(Purpose.PRICING, block, date, paths.block), paths.fractions[date]
        if end is not None:  # a Brownian bridge
            share = jnp.minimum(paths.steps[date] / (1 - now + paths.steps[date] + 1e-30), 1)
            noise = share * (end - motion) + jnp.sqrt(1 - share) * noise
        motion += noise
        state = BlockState(start + (paths.drift * now)[:, None] + paths.deviation[:, None] * motion)
        fraction = jnp.where(rights.held, now, stops.fraction)
        stops = ExactStops(fraction, jnp.where(rights.held, motion, stops.motion))
        return (motion, rights.after(valuation.policy(paths, state, date).exercise), stops), None

    zero = jnp.zeros_like(start)
    first = (zero, _rights_after_today(valuation, BlockState(start)), ExactStops(zero[0], zero))
    (motion, _, stops), _ = lax.scan(step, first, jnp.arange(paths.dates))
    return stops, motion


def _sobol_ends(paths: ExactPaths, block: Array) -> Float[Array, "assets m"]:
    """The Brownian motion at the maturity. A chunk is one sample, and one shifted net."""
    chunk, place = jnp.divmod(block, paths.chunk // paths.block)
    shift = paths.generator.bits(Purpose.NETS, chunk, 0, (paths.drivers, 1))
    lead = shift ^ sobol_points(paths.drivers, (place * paths.block)[None])
    return paths.root(paths.sobol_normals(lead ^ first_points(paths.drivers, paths.block), place))


def _stepped_stops(valuation: PolicyValuation, block: Array, start: Array) -> tuple[Array, Array]:
    Carry = tuple[BlockState, Rights, Array, Array]
    paths = valuation.paths

    def step(carry: Carry, date: Array) -> tuple[Carry, None]:
        state, rights, dates, called = carry
        state = paths.step(Purpose.PRICING, block, date, state)
        decision = valuation.policy(paths, state, date)
        if decision.called is not None:
            called |= rights.held & decision.called & ~decision.exercise
        dates = jnp.where(rights.held, date, dates)
        return (state, rights.after(decision.ends), dates, called), None

    today = paths.today(paths.block)._replace(returns=start)
    never = jnp.full((*paths.rights_axis, paths.block), -1), jnp.zeros(paths.block, bool)
    first = (today, _rights_after_today(valuation, today), *never)
    return lax.scan(step, first, jnp.arange(paths.dates))[0][2:]


def payouts_at(
    problem: PricingProblem, valuation: PolicyValuation, stops: Stops, bump: Array
) -> Float[Array, " m"]:
    """Discounted payouts, as a differentiable function of the problem. Spots move by `bump`."""
    if isinstance(stops, SteppedStops):
        return _replay_payouts(problem, valuation, stops, bump)
    paths = valuation.paths
    market, payoff, maturity = with_dtype(problem, paths.dtype)
    assert isinstance(market, BlackScholes) and not isinstance(payoff, NoteTerms)
    time, root_life = maturity * stops.fraction, safe_sqrt(maturity)
    motion = with_correlation_tangent(market.correlation, paths.root, stops.motion).T
    drift = time[:, None] * (market.rate - market.dividend - market.volatility**2 / 2)

    def paid(motion: Array) -> Array:
        growth = jnp.exp(drift + market.volatility * root_life * motion)
        return jnp.exp(-market.rate * time) * payoff((market.spot + bump) * growth)

    # With one date, the price itself averages each path and its antithetic one.
    return (paid(motion) + paid(-motion)) / 2 if paths.dates == 1 else paid(motion)


def _replay_payouts(
    problem: PricingProblem, valuation: PolicyValuation, stops: SteppedStops, bump: Array
) -> Float[Array, " m"]:
    paths = paths_for(problem, valuation.plan, valuation.paths.root)
    flows = cash_flows_for(problem, valuation.plan)

    def of_block(block: Array, start: Array, dates: Array, called: Array) -> Array:
        @jax.checkpoint
        def step(state: BlockState, date: Array) -> tuple[BlockState, Array]:
            state = paths.step(Purpose.PRICING, block, date, state)
            paid, call = flows(state, date)
            paid = paid if call is None else jnp.where(called, call, paid)
            # An infinity on a date where no right is used must not reach the derivative.
            paid = jnp.where(jnp.any(dates == date, axis=0), paid, 0)
            paid *= paths.discount(state.discount, date)
            return state, paid if state.coupons is None else paid + state.coupons * (date == last)

        today, last = paths.today(paths.block)._replace(returns=start), dates.max(axis=0)
        later = lax.scan(step, today, jnp.arange(paths.dates))[1].sum(axis=0)
        return later + jnp.where(last < 0, flows.redemption(today), 0)

    starts = _in_blocks(jnp.log1p(bump / flows.spot), paths)
    dates = stops.date.reshape(paths.rights, -1, paths.block).swapaxes(0, 1)
    blocks = (paths.blocks_of(stops.chunk), starts, dates, stops.called.reshape(-1, paths.block))
    return lax.map(lambda b: of_block(*b), blocks).ravel()
