"""A small neural network, which learns the direction in which the continuation value changes."""

import math
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxtensor.extend import einsum
from jaxtensor.runtime import materialise
from jaxtensor.runtime.sharding import mean_and_deviation, total

from ..montecarlo.generators import Index

_WIDTHS = (32, 32, 1)
_BATCH, _MOST_BATCHES = 512, 64  # samples in a batch, until there are that many; then batches grow
_EPOCHS = 20
_RATE = 0.01

Parameters = tuple[tuple[Array, ...], tuple[Array, ...]]  # the weights and the biases


class FeatureNetwork(NamedTuple):
    """Inputs are standardised, so that one date's weights are a good start for the next."""

    centres: Float[Array, "*dates inputs 1"]
    spreads: Float[Array, "*dates inputs 1"]
    weights: tuple[Float[Array, "*dates _ _"], ...]
    biases: tuple[Float[Array, "*dates _ 1"], ...]

    def __call__(self, context: Float[Array, "inputs m"], date: Index) -> Float[Array, "1 m"]:
        return _layers((self.weights, self.biases), self.standard(context), date)

    def standard(self, context: Array) -> Array:
        return jnp.clip((context - self.centres) / self.spreads, -6, 6)


def _layers(parameters: Parameters, x: Array, date: Index) -> Array:
    def ramp(x: Array) -> Array:
        """A smooth one, with no exponential."""
        return (x + jnp.sqrt(x**2 + 1)) / 2

    *hidden, (weight, bias) = zip(*parameters, strict=True)
    for own, shift in hidden:
        product = einsum("oi,im->om", own, x)
        x = materialise(date, lambda: ramp(product + shift))  # noqa: B023  (called at once)
    return einsum("oi,im->om", weight, x) + bias


def init_network(inputs: int, dtype: DTypeLike) -> FeatureNetwork:
    rng, sizes = np.random.default_rng(0), pairwise((inputs, *_WIDTHS))
    weights = tuple(rng.normal(0, into**-0.5, (out, into)).astype(dtype) for into, out in sizes)
    ones = np.ones((inputs, 1), dtype)
    return FeatureNetwork._make([0 * ones, ones, weights, tuple(0 * x[:, :1] for x in weights)])


def train_network(
    start: FeatureNetwork,
    context: Float[Array, "inputs m"],
    target: Float[Array, " m"],
    counted: Bool[Array, " m"],
    samples: int,
    runs: Array,
) -> FeatureNetwork:
    """By so many `runs` of Adam, on this device's share of all the `samples`.

    Each run has a fixed count of steps, so an accelerator does not wait for the host, and a rate
    that falls to zero. The samples are in no order, so none is shuffled. A batch takes every so
    many, and so is the same however they are shared out.
    """
    import optax  # slow to load, and needed only here

    centres, spreads = (x[:, None] for x in mean_and_deviation(context, counted))
    network = start._replace(centres=centres, spreads=spreads + 1e-4 * jnp.abs(centres) + 1e-6)
    batches = min(2 ** round(math.log2(samples / _BATCH)), _MOST_BATCHES)
    mean, deviation = mean_and_deviation(target, counted)
    inputs, targets, emphasis = (
        jnp.moveaxis(x.reshape(*x.shape[:-1], -1, batches), -1, 0)
        for x in (
            network.standard(context),
            (target - mean) / (deviation + 1e-12),
            counted.astype(target.dtype) * (batches / samples),
        )
    )
    steps, adam = _EPOCHS * batches, optax.scale_by_adam(b2=0.99)

    def step(count: Array, state: tuple[Parameters, object]) -> tuple[Parameters, object]:
        def loss(parameters: Parameters) -> Array:
            batch = count % batches
            misses = _layers(parameters, inputs[batch], count)[0] - targets[batch]
            return jnp.sum(emphasis[batch] * misses**2)

        change, moments = adam.update(total(jax.grad(loss)(state[0])), state[1])
        rate = (_RATE * jnp.minimum(count / 20, 1 - count / steps)).astype(target.dtype)
        return jax.tree.map(lambda p, c: p - rate * c, state[0], change), moments

    def run(_: Array, parameters: Parameters) -> Parameters:
        return lax.fori_loop(0, steps, step, (parameters, adam.init(parameters)))[0]

    weights, biases = lax.fori_loop(0, runs, run, (network.weights, network.biases))
    return network._replace(weights=weights, biases=biases)
