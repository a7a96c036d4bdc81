"""An exercise policy: a functional TT for the value of waiting, at each date."""

from typing import Any, NamedTuple, final

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

import jaxtensor as jt

from .features import AbstractFeatures, Observation
from .paths import Paths


class Chart(NamedTuple):
    """Maps features into [-1, 1], where the bases live.

    The first is stretched around zero, where the payoff's kink bends the value over a distance
    `width`, and then spans its sampled range. The others are standardised and squashed.
    """

    width: Float[Array, ""]
    centres: Float[Array, " features"]
    spreads: Float[Array, " features"]

    @classmethod
    def of(cls, features: Float[Array, "features m"], fraction: Array) -> "Chart":
        """The chart of features sampled at a `fraction` of the option's life."""
        centres, spreads = jnp.mean(features, axis=1), jnp.std(features, axis=1)
        width = spreads[0] * jnp.sqrt((1 - fraction) / fraction) + 1e-6
        low, high = (jnp.arcsinh(end(features[0]) / width) for end in (jnp.min, jnp.max))
        centres, spreads = centres.at[0].set((low + high) / 2), spreads.at[0].set((high - low) / 2)
        # A feature that varies by rounding alone must not be magnified.
        return cls(width, centres, spreads + 1e-4 * jnp.abs(centres) + 1e-6)

    def __call__(self, features: Float[Array, "features m"]) -> Float[Array, "m features"]:
        first = (jnp.arcsinh(features[:1] / self.width) - self.centres[0]) / self.spreads[0]
        standard = (features - self.centres[:, None]) / self.spreads[:, None]
        squashed = standard * jax.lax.rsqrt(standard**2 + 9)
        is_first = jnp.arange(len(features))[:, None] == 0
        return jnp.where(is_first, jnp.clip(first, -1, 1), squashed).T


class Verdict(NamedTuple):
    """The policy's view of a block of states. Money is discounted to today."""

    payoff: Float[Array, " m"]
    value: Float[Array, " m"]
    worth_considering: Bool[Array, " m"]  # where not, waiting is certainly as good
    exercise: Bool[Array, " m"]


class Rule(NamedTuple):
    """The policy at one date."""

    chart: Chart
    waiting: jt.FunctionalTT
    least_payoff: Float[Array, ""]  # 0, or minus infinity if the payoff can be negative

    def judge(self, seen: Observation, paths: Paths, date: Array) -> Verdict:
        last = date == paths.dates - 1
        payoff = paths.discounts[date] * seen.payoff
        waiting = paths.discounts[date] * seen.scale * self.waiting(self.chart(seen.features))
        next_discount = paths.discounts[jnp.minimum(date + 1, paths.dates - 1)]
        considered = last | (payoff > next_discount * jnp.maximum(seen.floor, self.least_payoff))
        value = jnp.where(last, payoff, jnp.maximum(payoff, waiting))
        return Verdict(payoff, value, considered, considered & (last | (payoff >= waiting)))


@final
class Policy(eqx.Module):
    """Features, and a stack of one rule for each date. A European option has no rules."""

    features: AbstractFeatures
    rules: Rule | None

    def __call__(self, paths: Paths, state: Float[Array, "assets m"], date: Array) -> Verdict:
        chex.assert_shape(state, (paths.assets, None))
        seen = self.features(state, date)
        chex.assert_shape([seen.payoff, seen.scale, seen.floor], state.shape[1:])
        if self.rules is None:
            payoff = paths.discounts[date] * seen.payoff
            always = jnp.ones(payoff.shape, bool)
            return Verdict(payoff, payoff, always, always)
        return at_date(self.rules, jnp.minimum(date, paths.dates - 2)).judge(seen, paths, date)


def at_date(stacked: Any, date: Array | int) -> Any:
    """One date's slice of a pytree that is stacked over dates."""
    return jax.tree.map(lambda leaf: leaf[date], stacked)
