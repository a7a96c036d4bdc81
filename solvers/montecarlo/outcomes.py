"""How an autocallable ends: the chances of its calls, of a knock-in and of a loss, and its life."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.runtime import xp

from ..contracts.autocall_terms import knock_in_and_loss
from ..contracts.notes import NoteTerms, on_paths
from ..estimates import Estimate
from .cash_flows import CashFlows
from .exercise import AbstractPolicy
from .generators import Purpose
from .moments import Report, SampleStream, largest
from .paths import BlockState, Paths
from .plan import cash_flows_for
from .valuation import PolicyValuation

_PATHS = 2**15  # for a standard error of 0.3% at most


class Outcomes(NamedTuple):
    """Under the pricing measure. `ended` counts the maturity too."""

    ended: Estimate
    knock_in: Estimate
    loss: Estimate
    life: Estimate


def outcomes_of(valuation: PolicyValuation, report: Report) -> Outcomes:
    """On paths of their own, since the price's estimator may weight its paths or take few."""
    paths, flows = valuation.paths, cash_flows_for(valuation.problem, valuation.plan)
    chunks = largest(xp.maximum(valuation.chunks // 8, -(-_PATHS // paths.chunk)))
    found = SampleStream(_samples, (paths, valuation.policy, flows), paths.chunk_work)
    moments = found.draw(chunks, report)
    (life, *shares), size = moments.mean, moments.size

    def chance(share: Array) -> Estimate:
        # Two more paths each way (Agresti and Coull), so that a chance never seen has an error.
        centre = (share * size + 2) / (size + 4)
        return Estimate(share, xp.sqrt(centre * (1 - centre) / (size + 4)))

    noise = moments.stderr()[0] + 4 * jnp.finfo(paths.dtype).eps * life
    outcomes = Outcomes(*map(chance, shares), life=Estimate(life, noise))  # type: ignore[misc]
    return jax.tree.map(jnp.asarray, outcomes)


def _samples(
    paths: Paths, policy: AbstractPolicy, flows: CashFlows, chunk: Array
) -> tuple[Float[Array, " m"], Float[Array, "1 dates"], Float[Array, " m"], Float[Array, " m"]]:
    Carry = tuple[BlockState, Array, Array]
    terms = flows.payoff
    assert isinstance(terms, NoteTerms)

    def of_block(block: Array) -> tuple[Array, Array]:
        def step(carry: Carry, date: Array) -> tuple[Carry, None]:
            state, end, found = carry
            state, alive = paths.step(Purpose.PRICING, block, date, state), end >= date
            judge = partial(knock_in_and_loss, terms, date == paths.last)
            found = jnp.where(alive, on_paths(judge, flows.path_state(state, date)), found)
            return (
                state,
                jnp.where(alive & policy(paths, state, date).ends, date, end),
                found,
            ), None

        end, none = jnp.full(paths.block, paths.last, jnp.int32), jnp.zeros((2, paths.block), bool)
        dates = jnp.arange(paths.dates, dtype=jnp.int32)
        return lax.scan(step, (paths.today(paths.block), end, none), dates)[0][1:]

    end, found = lax.map(of_block, paths.blocks_of(chunk))
    ended = jnp.mean(end.ravel() == jnp.arange(paths.dates)[:, None], axis=1, dtype=paths.dtype)
    knocked_in, loss = (found[:, k].ravel().astype(paths.dtype) for k in (0, 1))
    return flows.times[end.ravel()], ended[None], knocked_in, loss
