"""Features for a payoff of which nothing is known but its values."""

from typing import final

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..market.function_payoff import FunctionPayoff
from .features import AbstractFeatures, Observation
from .paths import Paths, sobol_net

_SCENARIO_PAIRS = 8
_MOST_RAW_ASSETS = 3


@final
class FunctionFeatures(AbstractFeatures):
    """A rough European value from a few fixed scenarios, the payoff, and the state in outline."""

    payoff: FunctionPayoff
    spot: Float[Array, "assets 1"]
    scenarios: Float[Array, "dates scenarios assets 1"]
    size: Float[Array, ""]

    def __init__(self, payoff: FunctionPayoff, spot: Array, paths: Paths) -> None:
        net = jnp.asarray(sobol_net(paths.root.factors, _SCENARIO_PAIRS))
        noise = paths.even_noise(net, jnp.int32(-1), jnp.int32(0)).T / jnp.sqrt(paths.steps[0])
        shocks = paths.deviation * jnp.concatenate([noise, -noise])
        left = 1 - paths.fractions[:, None, None]
        self.payoff = payoff
        self.spot = spot.astype(paths.dtype)[:, None]
        self.scenarios = jnp.exp(paths.drift * left + shocks * jnp.sqrt(left))[..., None]
        size = jnp.mean(jnp.abs(payoff(self.spot.T * jnp.exp(2 * shocks))))
        self.size = jnp.where(size > 0, size, 1)

    def __call__(self, state: Array, date: Array) -> Observation:
        prices = self.spot * jnp.exp(state)
        paid = self.payoff(prices.T)
        unknown = jnp.full_like(paid, -jnp.inf)
        if len(state) == 1:
            return Observation(paid, jnp.full_like(paid, self.size), state, unknown)
        later = lax.map(lambda growth: self.payoff((prices * growth).T), self.scenarios[date])
        european = jnp.mean(later, axis=0)
        if len(state) <= _MOST_RAW_ASSETS:
            outline = list(state)
        else:
            outline = [state.mean(axis=0), jnp.log(prices.max(axis=0)), jnp.log(prices.min(axis=0))]
        scale = 2 * self.size + jnp.abs(european)
        features = jnp.stack([european / scale, paid / (2 * self.size + jnp.abs(paid)), *outline])
        return Observation(paid, scale, features, unknown)
