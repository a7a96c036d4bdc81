"""ALS for the entries of a TT, where the normal equations fall apart into one for each slice.

As a regression on unit vectors, a mode of size n would take n^2 times the arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..formats.entries import select, tile_samples
from ..formats.stacks import split_core
from ..linalg import lapack
from ..linalg.dense import einsum
from ..runtime.sharding import Split, sharded, total, unsharded
from .als import Arrays, als_sweep, sweep_until_stalled

LEAST_SWEEPS = 8


class _SliceProblem(NamedTuple):
    """On a padded core, whose data are the samples' indices in its mode and its true shape."""

    values: Array
    weights: Array
    loss_per_sample: Array

    def qr(self, core: Array, mode: Arrays[Array], backward: bool) -> tuple[Array, Array]:
        return split_core(core, *(mode[1][::-1] if backward else mode[1]))

    def extend(self, interface: Arrays[Array], core: Array, mode: Arrays[Array]) -> Arrays[Array]:
        return (select(interface[0], core, mode[0]),)

    def solve(
        self, core: Array, left: Arrays[Array], right: Arrays[Array], mode: Arrays[Array]
    ) -> Array:
        (index, shape), (width, size, _), precision = mode, core.shape, jnp.finfo(core.dtype)
        slices, tiles = core.swapaxes(0, 1).reshape(size, -1), tile_samples(index, size, len(index))
        root = jnp.sqrt(tiles.gather(self.weights)) * (tiles.samples < len(index))
        before, after = root[..., None] * tiles.gather(left[0]), tiles.gather(right[0])
        design = (before[..., None] * after[..., None, :]).reshape(*root.shape, -1)
        fitted = einsum("tmi,ti->tm", design, slices[tiles.slices])
        gram, descent = (
            total(jax.ops.segment_sum(part, tiles.slices, size))
            for part in (
                einsum("tmi,tmj->tij", design.conj(), design),
                einsum("tmi,tm->ti", design.conj(), root * tiles.gather(self.values) - fitted),
            )
        )
        # The ridge is the loss over the variance of the unknowns, so it fades as the fit closes.
        tiny = precision.tiny**0.9
        ridge = self.loss_per_sample * shape.prod() / jnp.maximum(jnp.sum(abs(slices) ** 2), tiny)
        damping = 100 * precision.eps * jnp.max(jnp.abs(gram)) + tiny
        matrix = gram + (ridge + damping) * jnp.eye(width**2, dtype=gram.dtype)
        slices += jax.vmap(lapack.solve)(matrix, descent - ridge * slices)
        return slices.reshape(size, width, width).swapaxes(0, 1)


@unsharded
@jax.jit
@sharded
def complete_by_als(
    cores: Array, modes: Array, ranks: Array, samples: Split, least_gain: float, max_steps: int
) -> tuple[Array, Array]:
    """Sweep a stack of cores while each sweep gains `least_gain` / 4. A step is two sweeps."""
    index, values, weights = samples.rows
    shapes, count = jnp.stack([ranks[:-1], modes, ranks[1:]], 1), total(jnp.sum(weights > 0))
    edge = jnp.eye(1, cores.shape[1], dtype=cores.dtype).repeat(len(values), axis=0)

    def sweep(cores: Array, loss: Array) -> tuple[Array, Array]:
        problem = _SliceProblem(values, weights, loss / count)
        (cores,), _, norm, left = als_sweep(problem, (cores,), (edge,), (index.T,), (shapes,))
        loss = total(jnp.sum(weights * jnp.abs(norm * left[:, 0] - values) ** 2))
        return cores.at[-1].multiply(norm), loss

    no_ridge = jnp.zeros((), weights.dtype)  # in the first sweep, which revives a vanished train
    cores, sweeps = sweep_until_stalled(
        sweep, cores, no_ridge, least_gain / 4, 2 * max_steps, least_sweeps=LEAST_SWEEPS
    )
    return cores, (sweeps + 1) // 2
