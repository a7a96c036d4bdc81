"""A note on which nobody has a choice: it runs to its maturity, or its terms call it."""

from collections.abc import Callable
from typing import final

import jax.numpy as jnp
from jax import Array

from jaxtensor.runtime import compiled, if_known

from .cash_flows import CashFlows
from .exercise import AbstractPolicy, ExerciseDecision
from .generators import Purpose
from .paths import BlockState, Paths


@final
class ForcedPolicy(AbstractPolicy):
    """Ends a path where the holder's exercise and the issuer's call pay the same.

    Where either side has a choice after all, the value is NaN, which spoils any mean. Otherwise it
    is the redemption at today's state: rough, but a control variate that needs no training.
    """

    flows: CashFlows

    def on_date(self, paths: Paths, date: Array) -> Callable[[BlockState], ExerciseDecision]:
        def decide(state: BlockState) -> ExerciseDecision:
            (paid, call), last = self.flows(state, date), date == paths.last
            call = jnp.full_like(paid, jnp.inf) if call is None else call
            ends = last | (call == paid)
            goes_on = (paid == -jnp.inf) & (call == jnp.inf)
            rough = jnp.nan_to_num(self.flows.redemption(state), nan=0, posinf=0, neginf=0)
            value = jnp.where(ends, paid, jnp.where(goes_on, rough, jnp.nan))
            value *= paths.discount(state.discount, date)
            value = value if state.coupons is None else value + state.coupons
            return ExerciseDecision(value, value, ends, ends)

        return decide

    @property
    def least_payoff(self) -> float:
        return -jnp.inf


def may_have_choice(paths: Paths, policy: ForcedPolicy) -> bool:
    """False if a block of paths is known to meet none."""
    return if_known(bool, _meets_choice(paths, policy), otherwise=True)


@compiled
def _meets_choice(paths: Paths, policy: ForcedPolicy) -> Array:
    def visit(state: BlockState, date: Array) -> Array:
        return jnp.isnan(policy(paths, state, date).value).any()

    return paths.walk(Purpose.PILOT, 0, paths.today(paths.block), visit)[1].any()
