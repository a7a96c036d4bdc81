"""The backward Kolmogorov equation on a basis of the states and a space of wavelets.

Its two sides are assembled apart, as arrays that carry any derivatives of the inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, graded, padded
from jaxtensor.runtime import compiled, ensure, known, xp

from ...models.pool import CreditPool
from .basis import Basis
from .domain import Domain, over_time
from .markov_chain import Contagion, live_sum, no_contagion
from .payments import WRITTEN_OFF, Payment, Payments, Trigger
from .space import FactorSpace
from .stepping import Readings, Scheme, Steps, System, Transitions, march


class Chain(NamedTuple):
    """The names' numbers, in the order of the train. `amounts` are the payments' `per_name`."""

    intensities: Float[Array, "names periods"]
    contagion: Contagion
    cures: Float[Array, " names"] | None
    amounts: tuple[Array | None, ...]


class StateTerms(NamedTuple):
    """The chain's operators and the payments, with any final one last."""

    defaults: Transitions
    cures: Transitions | None
    payments: Float[Array, "periods payments counts rank columns"]


class FactorTerms(NamedTuple):
    """The last of the steps' loads is the factor's start. Their matrices do not discount."""

    steps: Steps
    weights: Float[Array, "steps flows columns"]
    discount: Float[Array, "_ wavelets wavelets"]
    loading: Float[Array, "wavelets wavelets"]
    final: Float[Array, " wavelets"] | None


def every_payment(payments: Payments) -> list[Payment]:
    return [*payments.flows, *filter(None, [payments.final])]


@compiled
def state_terms(
    basis: Basis,
    chain: Chain,
    functions: Float[Array, "counts rank 2 columns"],
    kinds: Sequence[tuple[Trigger, int]],
) -> StateTerms:
    """If the basis leaves out the highest counts, nothing leaves the last that it has."""
    names, _, counts = basis.cores.shape[:3]
    is_last = (jnp.arange(counts) == counts - 1) & (counts <= names)
    functions = functions.at[:, 0, WRITTEN_OFF, -1].set(is_last * 1.0)
    plain, kept = no_contagion(names), ~is_last[:, None, None]

    def projected(contagion: Contagion, amounts: Array, lowering: bool = False) -> list[Array]:
        found = graded.project_operator(*basis, live_sum(contagion, amounts), lowering)
        return [each[:, :, -1] for each in found]

    def defaults(amounts: Array | float) -> Transitions:
        def in_period(rates: Array) -> Transitions:
            exits, arrivals = projected(chain.contagion, rates * amounts)
            return Transitions(-exits * kept, arrivals.mT * kept, 1)

        return lax.map(in_period, chain.intensities.T)

    def cures(amounts: Array | float) -> Transitions:
        assert chain.cures is not None
        rates = chain.cures * amounts
        live, arrivals = projected(plain, rates, lowering=True)
        held = jnp.any(basis.cores[-1], axis=(0, 2))[:, None] * jnp.eye(live.shape[-1])
        return Transitions((live - rates.sum() * held) * kept, graded.shift(arrivals, 1) * kept, -1)

    own = defaults(1.0), None if chain.cures is None else cures(1.0)

    def paid(trigger: Trigger, function: int, amounts: Array | None) -> Array:
        values = functions[:, :, function]
        if trigger == "default":
            return (own[0] if amounts is None else defaults(amounts))(values)
        if trigger == "cure":
            values = (own[1] if amounts is None else cures(amounts))(values)  # type: ignore[misc]
        elif trigger == "live":
            values = einsum("kab,kbc->kac", projected(plain, amounts)[0], values)  # type: ignore[arg-type]
        return jnp.broadcast_to(values, (chain.intensities.shape[1], *values.shape))

    each = [paid(*kind, amounts) for kind, amounts in zip(kinds, chain.amounts, strict=True)]
    return StateTerms(*own, jnp.stack(each, axis=1))


def factor_terms(
    pool: CreditPool,
    payments: Payments,
    domain: Domain,
    space: FactorSpace,
    times: np.ndarray,
    share: float,
) -> FactorTerms:
    """On the steps between these times, with the coefficients at this `share` of each step."""
    factor, lengths = pool.factor, np.diff(times)
    inside = times[:-1] + np.clip(share, 1e-9, 1 - 1e-9) * lengths  # they may jump on a date
    loading = space.sample(domain, factor.multiplier if factor else 1.0, "loading")
    message = "The factor's loading must give a multiplier that is not negative."
    ensure(xp.min(known(loading)) >= 0, message)

    def sampled(scale: object, time: float, name: str) -> Array:
        if not callable(scale):
            return space.sample(domain, scale, name)  # type: ignore[arg-type]
        return space.sample(domain, lambda y: jnp.asarray(scale(time, y), float).reshape(()), name)

    def loads(payment: Payment, times: np.ndarray) -> Array:
        extra = loading if payment.trigger == "default" else 1

        def load(time: float) -> Array:
            return space.load(sampled(payment.scale, time, "scale of each payment") * extra)

        found = over_time(load, times, callable(payment.scale))  # type: ignore[arg-type]
        return xp.broadcast_to(found, (len(times), space.size))

    discount = over_time(
        lambda time: space.product(sampled(pool.rate, time, "rate")),  # type: ignore[arg-type]
        inside,
        callable(pool.rate),
    )
    start = space.at(domain.unit(xp.asarray(factor.origin)) if factor else np.zeros(0))
    every = [loads(x, inside) for x in payments.flows] + [xp.tile(start, (len(inside), 1))]
    periods, matrices = np.searchsorted(pool.knots, inside), space.generator(domain, factor, inside)
    return FactorTerms(
        Steps(lengths, periods, xp.stack(every, axis=1), matrices),
        xp.stack([each.weights(inside) for each in payments.flows], axis=1),
        discount,
        space.product(loading),
        payments.final and loads(payments.final, times[-1:])[0],
    )


def widened(terms: FactorTerms, width: int) -> FactorTerms:
    """With idle wavelets, so that few shapes compile."""

    def pad(x: Array, axes: int) -> Array:
        return x if x is None else padded(x, (*x.shape[:-axes], *[width] * axes))

    steps = terms.steps._replace(loads=pad(terms.steps.loads, 1))  # type: ignore[arg-type]
    steps = steps._replace(matrices=pad(steps.matrices, 2))  # type: ignore[arg-type]
    return FactorTerms(steps, terms.weights, *map(pad, terms[2:], (2, 2, 1)))  # type: ignore[arg-type]


class Equation(NamedTuple):
    """`state` has the basis's values in today's state, and `discounted` a flag for each column."""

    states: StateTerms
    factor: FactorTerms
    scheme: Scheme
    state: Float[Array, "counts rank"]
    discounted: tuple[bool, ...]

    def _march(
        self, discounted: bool, start: Array, sources: Array | None, probes: Array | None
    ) -> tuple[Array, Readings]:
        """Without `probes`, the profiles are the means at each count."""
        system, steps = System(*self.states[:2], self.factor.loading), self.factor.steps
        steps = steps._replace(matrices=steps.matrices - discounted * self.factor.discount)
        if probes is None:
            probes = xp.zeros((*self.state.shape, 1)) + np.eye(self.state.shape[1], 1)
        return march(system, steps, self.scheme, start, sources, probes)

    def probabilities(self, discounted: bool) -> tuple[Array, Readings]:
        """The adjoint, from today's state."""
        start = self.state[..., None] * self.factor.steps.loads[0, -1]
        return self._march(discounted, start, None, None)

    def values(
        self, shares: Array, discounted: bool, probes: Array | None = None
    ) -> tuple[Array, Readings]:
        """Of a portfolio with these `shares` of the columns: at maturity, and before each step."""
        (weights, flows, final), factor = self._payments(), self.factor
        sources = xp.einsum("tpnc,pnkac->tnka", weights * shares, flows, optimize=True)
        sources = padded(sources, (*factor.steps.loads.shape[:2], *self.state.shape))
        end = xp.zeros((*self.state.shape, len(factor.loading)))
        if factor.final is not None:
            end = xp.matmul(final, shares)[..., None] * factor.final
        return end, self._march(discounted, end, sources, probes)[1]

    def columns(self) -> Array:
        """Today's values. The adjoint gives all the columns at the cost of one."""
        (weights, flows, final), factor = self._payments(), self.factor

        def paid(discounted: bool) -> Array:
            end, (moments, _) = self.probabilities(discounted)
            each = xp.einsum("tnka,pnkac->tpnc", moments[:, :-1], flows, optimize=True)
            total = (each * weights).sum(axis=(0, 1, 2))
            if factor.final is None:
                return total
            return total + xp.tensordot(xp.matmul(end, factor.final), final, 2)

        return xp.where(np.array(self.discounted), paid(True), paid(False))

    def _payments(self) -> tuple[Array, Array, Array]:
        """The flows' weights by step and period, the flows, and the last payment."""
        paid, weights = xp.asarray(self.states.payments), self.factor.weights
        within = self.factor.steps.periods[:, None] == np.arange(len(paid))
        return within[..., None, None] * weights[:, None], paid[:, : weights.shape[1]], paid[0, -1]
