"""A contract's margins along whole paths."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.margins import Margins, margins_of
from ..contracts.notes import Function, NoteTerms, PathState, on_paths
from ..models.correlation import with_correlation_tangent
from .cash_flows import CashFlows
from .paths import BlockState, Paths
from .plan import SimulationPlan, cash_flows_for, paths_for
from .problem import PricingProblem
from .stepping import SteppedPaths
from .valuation import PolicyValuation

Noise = Callable[[Array], Array]  # for each date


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


def margin_in(
    problem: PricingProblem, valuation: PolicyValuation, site: Array, bump: Array, noise: Noise
) -> Float[Array, " m"]:
    """`margin_at`, as a differentiable function of the problem. Spots move by `bump`."""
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
    return margin_at(paths, flows, today, site, moved)


def margin_at(
    paths: Paths, flows: CashFlows, today: BlockState, site: Array, noise: Noise
) -> Array:
    """Each path's margin of the number `site`."""
    return jnp.take_along_axis(
        walk_margins(paths, flows, today, noise)[1].values, site[None], axis=0
    )[0]


def walk_margins(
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
