"""A policy's decisions on sample paths, from which its exercise region is drawn."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..contracts.autocallable import Autocallable
from ..contracts.notes import ReverseConvertible
from ..contracts.payoffs import AbstractPayoff
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.generators import Purpose
from ..montecarlo.paths import BlockState, Paths
from ..montecarlo.plan import plan_for
from ..montecarlo.problem import Contract, Market
from .ageing import pilot_for
from .feature_selection import choose_features, policy_in_market
from .policy import ExercisePolicy, fitted_policy
from .settings import AbstractSettings, primal, task_for
from .solve import dates_of

_PATHS = 1024


class Region(NamedTuple):
    """Paths go on after a decision, so that the whole region shows."""

    times: Float[np.ndarray, " dates"]
    levels: Float[np.ndarray, "dates m"]  # what the contract compares with its strike
    ends: Bool[np.ndarray, "dates m"]


def sampled_region(
    market: Market, contract: Contract, method: AbstractSettings, policy: ExercisePolicy
) -> Region:
    """For a built-in payoff or note."""
    task, stored = task_for(market, contract, method), fitted_policy(policy)
    (dates, _), regression = dates_of(task, method, stored), primal(method)
    choice = choose_features(task, len(dates), regression, stored)
    pilot = pilot_for(stored, task.problem.maturity)
    plan = plan_for(task, dates, regression.steps_per_year, jax.random.key(0), pilot)
    level = _level(task.problem.market.spot, contract)

    def decide(paths: Paths, policy: AbstractPolicy) -> tuple[Array, Array]:
        def visit(state: BlockState, date: Array) -> tuple[Array, Array]:
            return level(jnp.exp(state.returns.T)), policy(paths, state, date).ends

        return paths.walk(Purpose.PILOT, 0, paths.today(_PATHS), visit)[1]

    found = jax.jit(decide)(*policy_in_market(choice, stored.rules, task.problem, plan))
    return Region(float(contract.maturity) * np.array(dates), *jax.device_get(found))


def _level(spot: Array, contract: Contract) -> Callable[[Array], Array]:
    if isinstance(contract, Autocallable):
        start = spot / contract.struck_at(spot).initial_levels  # type: ignore[operator]
        return lambda growth: jnp.min(start * growth, axis=-1)
    if isinstance(contract, ReverseConvertible):
        units = 1 if contract.initial_levels is None else contract.initial_levels / 100
        return lambda growth: jnp.min(spot / units * growth, axis=-1)
    payoff = getattr(contract, "payoff", None)
    assert isinstance(payoff, AbstractPayoff)
    return lambda growth: payoff.underlying(payoff.levels(spot * growth))
