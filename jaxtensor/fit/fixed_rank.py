"""Completion at given ranks, by Riemannian conjugate gradients (Steinlechner 2016) or by ALS."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from ..formats.algebra import map_nodes
from ..formats.contractions import split_dot
from ..formats.entries import entries
from ..formats.nodes import random_net
from ..formats.padding import bucket, even_modes, resize_net
from ..formats.passes import Net
from ..formats.projection import TruncationPlan, plan_truncation
from ..formats.runs import stack
from ..formats.stacks import stacked, unstacked
from ..formats.tree import NONE, Tree, attainable_ranks, links, node_shapes, uniform_ranks
from ..formats.truncation import tolerance_per_cut, truncate
from ..manifold.frames import frame_at
from ..manifold.minimization import descend
from ..manifold.riemannian_cg import RiemannianCG
from ..runtime import xp
from ..runtime.sharding import Split, divided, sharded, total, unsharded
from .completion_als import complete_by_als


class Misfit(eqx.Module):
    """The weighted mean square error at some entries, whose values have a mean square of 1."""

    samples: Split  # indices, values and weights
    counted: Array  # how many of the weights are not zero

    def __init__(self, index: Array, values: Array, weights: Array) -> None:
        self.samples = Split((divided(index), divided(values), divided(weights, fill="constant")))
        self.counted = jnp.sum(weights > 0)

    @property
    def dtype(self) -> np.dtype:
        return self.samples.rows[1].dtype

    def __call__(self, x: Net) -> Array:
        return _mean_square(x, self.samples)

    def rms(self, x: Net) -> Array:
        return _rms(self, x)


@sharded
def _mean_square(x: Net, samples: Split) -> Array:
    index, values, weights = samples.rows
    residual = entries(x, index) - values
    return total(jnp.sum(weights * (residual * residual.conj()).real))


_rms = unsharded(jax.jit(lambda misfit, x: jnp.sqrt(misfit(x))))


class _RegularizedMisfit(eqx.Module):
    """The misfit, raised by the tensor's mean square so that spikes between the samples cost.

    As a factor, this penalty fades when the fit closes. Its weight is the unknowns per sample,
    which is what Bayes' rule gives if the misfit is noise.
    """

    misfit: Misfit
    log2_weight: Array

    def __call__(self, x: Net) -> Array:
        square, exponent = split_dot(x, x)
        return self.misfit(x) * (1 + square[0, 0].real * jnp.exp2(exponent + self.log2_weight))


class FixedRankCompletion(NamedTuple):
    """Tensors are padded to few widths, or if not `eager` to `max_rank`. Ranks are data."""

    tree: Tree
    shape: tuple[int, ...]
    method: str
    max_rank: int
    max_steps: int
    eager: bool

    def ranks(self, rank: Array | int) -> Array:
        """The most that each bond can have, up to `rank`."""
        most = attainable_ranks(self.tree, self.shape, uniform_ranks(self.tree, self.max_rank))
        return xp.minimum(np.asarray(most, np.int32), rank)

    def dimension(self, ranks: Array) -> Array:
        """The dimension of the manifold."""
        left, right = np.transpose(links(self.tree))
        sizes = xp.append(xp.asarray(ranks), 1)  # the last stands for a missing child
        second = xp.where(right == NONE, np.resize(self.shape, len(right)), sizes[right])
        return xp.sum(sizes[:-1] * (sizes[left] * second - sizes[:-1])) + 1

    def constant(self, dtype: np.dtype) -> Net:
        shapes = node_shapes(self.tree, self.shape, [1] * len(self.tree))
        return self.pad(Net(self.tree, stack([np.ones(shape, dtype) for shape in shapes])), 1)

    def enrich(self, x: Net, rank: Array | int, error: Array, key: PRNGKeyArray) -> Net:
        """`x` with new columns up to `rank`, which change it by a fraction of its `error`."""
        x = self.pad(x, rank)
        layout = self._layout(x, self.ranks(rank))
        noise = random_net(key, self.tree, x.modes, max(x.ranks), x.dtype)
        noise = self.pad(resize_net(noise, self.shape, noise.ranks), rank)
        size = 0.3 * jnp.sqrt(jnp.minimum(error, 1) / len(self.tree))
        return _random_enrichment(frame_at(x, layout).point, noise, size, rank - 1)

    def truncate(self, x: Net, rank: Array | int, rtol: Array) -> tuple[Net, Array]:
        """`x` without the columns that `rtol` does not need, and its ranks."""
        return truncate(x, self._layout(x, self.ranks(rank)), tolerance_per_cut(rtol, self.tree))

    def fit(self, x: Net, ranks: Array, misfit: Any, least_gain: float) -> tuple[Net, Array]:
        """Lower a `Misfit` until ten steps gain less than `least_gain` of it. Also the steps."""
        frame = frame_at(x, self._layout(x, ranks))
        if self.method == "cg":
            log2_size = math.log2(math.prod(self.shape))
            weight = jnp.log2(self.dimension(ranks) / misfit.counted) - log2_size
            loss = _RegularizedMisfit(misfit, weight.astype(jnp.finfo(x.dtype).dtype))
            frame, stats, _ = unsharded(descend)(
                loss, RiemannianCG(), _start(frame), 0.0, np.asarray(least_gain), self.max_steps
            )
            return frame.point, stats.steps
        cores = stacked(frame.point, max(self.shape), max(x.ranks))
        sizes = np.asarray(self.shape, np.int32), jnp.append(1, frame.ranks)
        cores, steps = complete_by_als(cores, *sizes, misfit.samples, least_gain, self.max_steps)
        return jax.device_put(unstacked(cores, x.modes, x.ranks)), steps

    def pad(self, x: Net, rank: Array | int) -> Net:
        width = min(bucket(int(rank)), self.max_rank) if self.eager else self.max_rank
        padded = resize_net(x, even_modes(self.tree, self.shape), uniform_ranks(self.tree, width))
        return jax.device_put(padded)

    def _layout(self, x: Net, ranks: Array) -> TruncationPlan:
        return plan_truncation(
            self.tree, self.shape, x.modes, x.ranks, jnp.asarray(ranks, jnp.int32)
        )


_start = jax.jit(lambda frame: RiemannianCG()._start(frame))


@jax.jit
def _random_enrichment(x: Net, noise: Net, size: Array, new: Array) -> Net:
    def enrich(is_bond: Sequence[int], nodes: Array, draws: Array) -> Array:
        largest = 1 if is_bond[2] else jnp.max(jnp.abs(nodes))
        enriched = nodes + (size * largest).astype(nodes.dtype) * draws * (nodes == 0)
        # A new column passes through the nodes above it as the leading one does. So it can join
        # distant modes, where a random column would fade on the way.
        if is_bond[0] and is_bond[2]:
            enriched = enriched.at[:, new, :, new].add(nodes[:, 0, :, 0])
        if is_bond[1] and is_bond[2]:
            enriched = enriched.at[:, :, new, new].add(nodes[:, :, 0, 0])
        return jnp.where(new > 0, enriched, nodes)

    return map_nodes(enrich, x.tree, x.runs, noise.runs)
