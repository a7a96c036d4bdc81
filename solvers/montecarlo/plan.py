"""What stays fixed while a market moves, and the paths and cash flows that follow from it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from jaxtensor.extend import matmul, reciprocal
from jaxtensor.runtime import compiled, ensure_concrete, known, xp

from ..contracts.notes import NoteTerms
from ..contracts.option import rounding_of
from ..contracts.payoffs import AbstractMax, AbstractMin, AbstractPayoff, AbstractWeighted
from ..models.black_scholes import BlackScholes
from ..models.correlation import AbstractRoot, axis_to_mean, known_rank, root_of
from ..models.curves import JUST_BEFORE, SAME_TIME
from ..models.dynamics import BlackScholesCurves
from ..models.model import AbstractModel
from .cash_flows import CashFlows, Payoff
from .generators import Philox, Purpose
from .padding import padded_assets
from .paths import BlockState, Dispersion, ExactPaths, Paths, join_blocks, with_dtype
from .problem import PricingProblem, SimulationTask, fits_smoothly
from .stepping import SteppedPaths
from .time_grid import TimeGrid, grid_for

_DISPERSION = 1 / 8  # of the deviation up to the horizon
_MOST_DOUBLINGS = 4
_CROWDED = 0.1  # of the life

Times = TypeVar("Times", Array, np.ndarray)


class PilotRun(NamedTuple):
    """Units for features and bumps. A policy keeps them, so they hold in a moved market."""

    spot: Float[Array, " assets"]
    drift: Float[Array, " assets"]  # of the returns over the whole life, as is the deviation
    deviation: Float[Array, " assets"]
    size: Float[Array, ""]  # of a usual payout
    units: Float[Array, " assets"]  # in which the contract seems to compare the assets


@final
class SimulationPlan(eqx.Module):
    fractions: Array
    key: PRNGKeyArray
    grid: TimeGrid | None
    pilot: PilotRun | None
    anchor: Array  # the first fraction that the calendar fixes: a date, an observation or an event
    dtype: np.dtype = eqx.field(static=True)
    rank: int = eqx.field(static=True)  # of the correlation
    exact: bool = eqx.field(static=True)  # whether the model's steps are
    crowded: bool = eqx.field(static=True)  # whether the anchor is so near that theta is noisy
    has_events: bool = eqx.field(static=True)  # within the life
    american: bool = eqx.field(static=True)
    today: bool = eqx.field(static=True)  # whether it may be exercised now
    smooth: bool = eqx.field(static=True)  # whether its value meets the payoff smoothly
    paired: bool = eqx.field(static=True, default=True)  # whether inexact steps come in pairs


def plan_for(
    task: SimulationTask,
    fractions: Sequence[float],
    steps_per_year: int | None,
    key: PRNGKeyArray,
    pilot: PilotRun | None,
) -> SimulationPlan:
    """For paths through these fractions of the maturity. A pilot run is made if one is missing."""
    problem, contract, dtype, _ = task
    market, payoff, maturity, _ = problem
    grid, usual, paired, events = None, None, True, events_of(problem)
    observations = getattr(contract, "observation_fractions", ())
    if isinstance(market, BlackScholesCurves) and market.is_flat:
        grid = grid_for(fractions, observations, (), None, 1e-6)
    elif isinstance(market, AbstractModel):
        years, usual = float(maturity), market.steps_per_year()
        density = None if usual is None else years * (steps_per_year or int(usual))
        if density is not None and not steps_per_year:
            density = _resolving(market, max(density, market.least_steps), years)
        nearness = SAME_TIME / 2 / max(years, SAME_TIME)
        laid_out = partial(grid_for, fractions, observations, events, density, nearness)
        grid = laid_out(rounding_of(maturity), False)
        # Where the observations are closer than the model needs its steps, pairs would be waste.
        pairs = laid_out(rounding_of(maturity), True)
        paired = len(observations) <= len(fractions) or pairs.ends.size < 1.5 * grid.ends.size
        grid = pairs if paired else grid
    anchor = min([1.0 if contract.is_american else fractions[0], *observations[:1], *events[:1]])
    plan = SimulationPlan(
        jax.device_put(np.array(fractions)),
        key,
        grid,
        with_dtype(known(pilot), dtype),
        jax.device_put(np.array(anchor)),
        dtype,
        known_rank(market.correlation, market.assets),
        usual is None,
        anchor < _CROWDED,
        bool(events),
        contract.is_american,
        contract.exercise_fractions[0] == 0,
        fits_smoothly(payoff),
        paired,
    )
    if pilot is not None or (grid is None and isinstance(payoff, AbstractPayoff)):
        return plan
    return dataclasses.replace(plan, pilot=_run_pilot(problem, plan))


def _resolving(model: AbstractModel, steps: float, years: float) -> float:
    """The steps in a life, doubled while the model is rough across one."""
    for _ in range(_MOST_DOUBLINGS):
        if not (years > 0 and steps > 0 and model.roughness(years / steps, years) > 1):
            break
        steps *= 2
    return steps


def events_of(problem: PricingProblem) -> list[float]:
    """The model's events up to the maturity, or a hair beyond, as fractions of the life."""
    model = problem.market
    if isinstance(model, BlackScholes) or (isinstance(model, BlackScholesCurves) and model.is_flat):
        return []
    ensure_concrete(
        f"The steps of {type(model).__name__} depend on the maturity, so keep that "
        "outside jit and vmap: pass the contract's other terms alone.",
        problem.maturity,
    )
    years = float(problem.maturity)
    times = {float(time) for time in model.events(years)}
    return sorted(time / years for time in times if 0 < time < years * (1 + JUST_BEFORE))


def paths_for(
    problem: PricingProblem, plan: SimulationPlan, root: AbstractRoot | None = None
) -> Paths:
    (market, payoff, maturity, _), fractions = (
        problem,
        _as_time_passes(problem, plan, plan.fractions),
    )
    if root is None:
        root = root_of(market.correlation, market.assets, plan.rank)
    generator = Philox(jax.random.bits(plan.key, (2,), "uint32"))

    # The best or the worst asset moves by its own noise; anything else, mostly by the common one.
    rainbow = isinstance(payoff, AbstractMax | AbstractMin)
    axis = None if rainbow else xp.asarray(axis_to_mean(root.factors))

    def dispersion(drift: Array, deviation: Array) -> Dispersion | None:
        return _dispersion(payoff, drift, deviation, root, discounts[-1]) if plan.american else None

    if isinstance(market, BlackScholes):
        discounts = xp.exp(-market.rate * maturity * fractions)
        drift = (market.rate - market.dividend - market.volatility**2 / 2) * maturity
        deviation = market.volatility * xp.sqrt(maturity)
        steps = xp.diff(fractions, prepend=_as_time_passes(problem, plan, xp.zeros(1)))
        common = (root, fractions, discounts, generator, dispersion(drift, deviation), axis)
        # Blocks as large as those of padded paths, which so have the same random numbers.
        size = 2048 if padded_assets(market.assets) == 32 else Paths.largest_block
        paths = ExactPaths(*common, drift, deviation, steps, largest_block=size)
        return with_dtype(paths, plan.dtype)
    assert plan.grid is not None
    terms, times = payoff if isinstance(payoff, NoteTerms) else None, maturity * fractions
    discounts = jax.vmap(market.discount)(times if terms is None else terms.payment_times(times))
    starts, ends = (_as_time_passes(problem, plan, x) for x in plan.grid[:2])
    grid = plan.grid._replace(starts=starts, ends=ends)
    rest = (market, terms, maturity, grid)
    apart = None if plan.pilot is None else dispersion(plan.pilot.drift, plan.pilot.deviation)
    return with_dtype(
        SteppedPaths(root, fractions, discounts, generator, apart, axis, *rest), plan.dtype
    )


def _as_time_passes(problem: PricingProblem, plan: SimulationPlan, fractions: Times) -> Times:
    """The steps up to the anchor share the time that has elapsed, which keeps theta's noise low."""
    if problem.elapsed is None:
        return fractions
    share = problem.elapsed * reciprocal(problem.maturity, problem.maturity > 0)
    return fractions + share * jnp.maximum(1 - fractions / plan.anchor, 0)


def cash_flows_for(problem: PricingProblem, plan: SimulationPlan) -> CashFlows:
    times = problem.maturity * plan.fractions
    return with_dtype(CashFlows(problem.payoff, problem.market.spot, times), plan.dtype)


@compiled
def _run_pilot(problem: PricingProblem, plan: SimulationPlan) -> PilotRun:
    paths, flows = paths_for(problem, plan), cash_flows_for(problem, plan)

    def simulate(block: Array) -> BlockState:
        return paths.walk(Purpose.PILOT, block, paths.today(paths.block), lambda *_: None)[0]

    end = join_blocks(lax.map(simulate, jnp.arange(max(4096 // paths.block, 1), dtype=jnp.int32)))
    paid = flows.redemption(end)
    size = jnp.sqrt(jnp.mean(paid**2))
    logs = jnp.log(flows.spot)[:, None]
    by_returns = _association(end.returns, paid) > _association(end.returns + logs, paid)
    return PilotRun(
        flows.spot,
        jnp.mean(end.returns, axis=1),
        jnp.std(end.returns, axis=1),
        jnp.where(size > 0, size, 1),
        jnp.where(by_returns, flows.spot, jnp.exp(jnp.mean(logs))),
    )


def _association(levels: Float[Array, "assets m"], paid: Float[Array, " m"]) -> Array:
    """How closely the payout follows the highest or the lowest level."""
    ends = jnp.stack([levels.max(axis=0), levels.min(axis=0)])
    ends -= ends.mean(axis=1, keepdims=True)
    return jnp.max(jnp.abs(matmul(ends, paid - paid.mean())) / (ends.std(axis=1) + 1e-12))


def _dispersion(
    payoff: Payoff, drift: Array, deviation: Array, root: AbstractRoot, discount: Array
) -> Dispersion:
    """From the returns' drift and deviation over the life, and the last discount factor."""
    squares, variances = drift**2, deviation**2
    if isinstance(payoff, AbstractWeighted):
        weights = xp.abs(xp.asarray(payoff.weights_like(drift)))
        squares = xp.sum(weights * drift) ** 2
        variances = root.variance((weights * deviation)[:, None])
    # The discounted density of a first passage decays at about this rate.
    decay = xp.abs(xp.log(discount)) + xp.mean(squares) / (xp.mean(variances) + 1e-12)
    horizon = 1 / (1 + decay / 2)
    return Dispersion(_DISPERSION * deviation * xp.sqrt(horizon), horizon)
