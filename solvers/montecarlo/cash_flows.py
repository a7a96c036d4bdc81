"""What any contract pays on a block of states, before discounting."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..contracts.function_payoff import FunctionPayoff
from ..contracts.notes import Function, NoteTerms, PathState, on_paths
from ..contracts.payoffs import AbstractPayoff
from .generators import Index
from .paths import BlockState

Payoff = AbstractPayoff | FunctionPayoff | NoteTerms


@final
class CashFlows(eqx.Module):
    payoff: Payoff
    spot: Float[Array, " assets"]
    times: Float[Array, " dates"]

    def redemption(self, state: BlockState) -> Float[Array, " m"]:
        """What these states would be paid at the maturity."""
        if isinstance(self.payoff, NoteTerms):
            return self._term(self.payoff.redemption, state, len(self.times) - 1)
        return self.payoff(self.spot * jnp.exp(state.returns.T))

    def __call__(self, state: BlockState, date: Array) -> tuple[Array, Array | None]:
        """What the holder may take, and what the issuer may pay. An infinity forbids either."""
        paid, terms = self.redemption(state), self.payoff
        if not isinstance(terms, NoteTerms):
            return paid, None
        last = date == len(self.times) - 1
        early = -jnp.inf if terms.exercise is None else self._term(terms.exercise, state, date)
        paid = jnp.where(last, paid, early)
        if terms.automatic:
            return paid, jnp.where(last | (paid == -jnp.inf), jnp.inf, paid)
        if terms.call is None:
            return paid, None
        call = jnp.maximum(self._term(terms.call, state, date), paid)
        return paid, jnp.where(last, jnp.inf, call)

    def path_state(self, state: BlockState, date: Index) -> PathState:
        return state.path_state(self.spot, self.times[date], date + 1)

    def _term(self, function: Function, state: BlockState, date: Index) -> Array:
        return on_paths(function, self.path_state(state, date)).astype(self.spot.dtype)
