"""The sweep that ALS, AMEn and the eigensolver share.

It holds a block of trains that differ only in the core at the centre (Dolgov et al. 2014). AMEn
enriches each frame by the residual, which a train z of low rank approximates (Dolgov and
Savostyanov 2014).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..formats import algebra, contractions
from ..formats.passes import Net
from ..formats.projection import in_use
from ..formats.stacks import as_train, flipped, unstacked
from ..formats.tree import chain, uniform_ranks
from ..linalg.dense import einsum, inner, matmul, padded, scaled, split_scale
from ..linalg.subspaces import orthonormal_basis, truncated_svd_basis
from ..runtime import if_known, xp
from .local import LocalOperator, boundary, extend


class BlockTT(NamedTuple):
    """Left-orthonormal cores. Train k ends in the vector `tail[k]`, on the last core's bond."""

    cores: Array
    ranks: Array  # all order + 1 of them
    tail: Array
    residual: Array  # the cores of z

    def widened(self, width: int) -> "BlockTT":
        if width <= self.tail.shape[1]:
            return self
        cores, tail = xp.asarray(self.cores), xp.asarray(self.tail)
        cores = padded(cores, (len(cores), width, cores.shape[2], width))
        return self._replace(cores=cores, tail=padded(tail, (len(tail), width)))

    def trains(self, modes: Sequence[int], max_rank: int | None) -> list[Net]:
        """At their own ranks, or if those are traced at `max_rank`."""
        most = uniform_ranks(chain(len(modes)), min(max_rank or 1, self.tail.shape[1]))
        ranks = if_known(lambda x: [*np.asarray(x)[1:-1].tolist(), 1], self.ranks, otherwise=most)
        return [unstacked(_with_tail(self.cores, tail), modes, ranks) for tail in self.tail]


@jax.jit
def _with_tail(cores: Array, tail: Array) -> Array:
    last = jnp.sum(cores[-1] * tail, axis=2, keepdims=True)
    return cores.at[-1].set(padded(last, cores.shape[1:]))


class SweepProblem(NamedTuple):
    """`rhs` is None for eigenpairs. `limits` bound each rank, and `cap` those that are needed."""

    operator: Array
    rhs: Array | None
    modes: Array
    limits: Array
    cap: Array

    def flipped(self) -> "SweepProblem":
        rhs = None if self.rhs is None else flipped(self.rhs)
        return SweepProblem(
            flipped(self.operator), rhs, self.modes[::-1], self.limits[::-1], self.cap
        )

    def sweep(self, block: BlockTT, tolerance: Array, widen: Array) -> tuple[BlockTT, Array, Array]:
        """There and back, enriching each way as `widen` says. Also the values and the rank needed.

        `tolerance` is for each core's residual. If it is negative, the ranks stay as they are.
        """

        def half(state: _Half, widen: Array) -> tuple[_Half, tuple[Array, Array]]:
            problem, block = state[0].flipped(), state[1]
            reverse = BlockTT(
                flipped(block.cores), block.ranks[::-1], block.tail, flipped(block.residual)
            )
            block, values, needed = _left_to_right(problem, reverse, tolerance, widen)
            return (problem, block), (values, needed)

        (_, block), found = lax.scan(half, (self, block), widen)
        return block, found[0][-1], found[1].max()

    def residual(self, block: BlockTT, values: Array) -> Array:
        """The largest of the trains' residuals."""
        (order, _, size, _), operator = block.cores.shape, as_train(self.operator)

        def one(pair: tuple[Array, Array]) -> Array:
            cores, value = _with_tail(block.cores, pair[0]), pair[1]
            image = algebra.compose(operator, as_train(cores), [(size, size, 1)] * order)
            target = as_train(cores.at[-1].multiply(value) if self.rhs is None else self.rhs)
            negated = target._replace(runs=algebra.scale(target.runs, -1))
            return contractions.norm(algebra.add(image, negated))

        return lax.map(one, (block.tail, values.astype(block.tail.real.dtype))).max()


class _Interfaces(NamedTuple):
    """The operator and the source, tested on the solution's frame and on the residual's."""

    operator: Array
    source: Array
    z_operator: Array
    z_source: Array

    def extended(self, core: Array, z: Array, operator: Array, source: Array) -> "_Interfaces":
        def overlap(interface: Array, test: Array) -> Array:
            return einsum("aic,aid->cd", test.conj(), einsum("ab,bid->aid", interface, source))

        # Only the residual's direction matters, and against a random frame it would vanish.
        z_operator, exponent = split_scale(extend(self.z_operator, z, operator, core))
        z_source = scaled(overlap(self.z_source, z), -exponent)
        own = extend(self.operator, core, operator, core), overlap(self.source, core)
        return _Interfaces(*own, z_operator, z_source)


_Half = tuple[SweepProblem, BlockTT]
_Carry = tuple[_Interfaces, Array, Array]  # and the factors for the next core, and their rank


def _left_to_right(
    problem: SweepProblem, block: BlockTT, tolerance: Array, widen: Array
) -> tuple[BlockTT, Array, Array]:
    (count, width), added, dtype = block.tail.shape, block.residual.shape[1], block.cores.dtype
    sources = block.cores if problem.rhs is None else problem.rhs
    bonds = (problem.operator.shape[1], width), (sources.shape[1],)
    outside = _Interfaces(
        *(boundary(test, *rest, dtype=dtype) for test in (width, added) for rest in bonds)
    )

    def extend_right(right: _Interfaces, cores: Sequence[Array]) -> tuple[_Interfaces, _Interfaces]:
        return right.extended(*(core.swapaxes(0, -1) for core in cores)), right

    chains = block.cores, block.residual, problem.operator, sources
    _, rights = lax.scan(extend_right, outside, chains, reverse=True)

    def step(carry: _Carry, inputs: Any) -> tuple[_Carry, tuple[Array, ...]]:
        (left, factors, before), (core, operator, source, right, mode, after, limit) = carry, inputs
        local = LocalOperator(left.operator, operator, right.operator)
        rows = in_use(core.shape, before, mode)
        used = rows.reshape(*core.shape[:2], 1) & (jnp.arange(width) < after)
        start = einsum("kab,bnc->kanc", factors, core)
        if problem.rhs is None:
            values, cores = local.eigenpairs(start, used, jnp.abs(tolerance) / 4)
        else:
            rhs = einsum("ab,bnc,dc->and", left.source, source, right.source)
            cores = local.solve(rhs, start[0], used, jnp.abs(tolerance) / 4)[None]
            values = jnp.zeros(1)

        def local_residual(cores: Array, before: Sequence[Array], after: Sequence[Array]) -> Array:
            targets = values[:, None, None, None] * cores if problem.rhs is None else source[None]
            images = jax.vmap(LocalOperator(before[0], operator, after[0]).apply)(cores)
            return images - einsum("ab,kbnc,dc->kand", before[1], targets, after[1])

        matrix = _unfolded(cores)
        most = jnp.minimum(limit, count * after)
        u, most = truncated_svd_basis(split_scale(matrix)[0], width, most, rows=rows)

        def truncated(rank: Array) -> Array:
            kept = u * (jnp.arange(width) < rank)
            projected = matmul(kept, inner(kept, matrix))
            return projected.reshape(*core.shape[:2], count, -1).transpose(2, 0, 1, 3)

        def error(rank: Array) -> Array:
            kept = truncated(rank)
            residual = local_residual(kept, left[:2], right[:2])
            # An eigenvector that is dropped whole has no residual either.
            lost = jnp.linalg.norm(kept - cores) ** 2 if problem.rhs is None else 0
            return jnp.linalg.norm(residual) + lost

        needed = jnp.where(tolerance < 0, most, _least_rank(error, most, tolerance))
        rank = jnp.minimum(needed, problem.cap)
        cores = truncated(rank)
        parts = [_unfolded(local_residual(cores, x, right[2:])) for x in (left[:2], left[2:])]
        new, z = (
            truncated_svd_basis(split_scale(x)[0], added, added, rough=True)[0] for x in parts
        )
        after = jnp.minimum(rank + added * widen, jnp.minimum(limit, before * mode))
        new = jnp.roll(padded(new, u.shape), rank, axis=1)
        u = orthonormal_basis(jnp.where(jnp.arange(width) < rank, u, new), after, rows)
        factors = inner(u, _unfolded(cores)).reshape(width, count, width).swapaxes(0, 1)
        core, z = u.reshape(core.shape), z.reshape(added, -1, added)
        left = left.extended(core, z, operator, core if problem.rhs is None else source)
        return (left, factors, after), (core, z, after, values, needed)

    start = (outside, padded(block.tail[:, None], (count, width, width)), jnp.int32(1))
    sizes = problem.modes, block.ranks[1:], problem.limits[1:]
    inputs = (block.cores, problem.operator, sources, rights, *sizes)
    (_, factors, _), (cores, z, ranks, values, needed) = lax.scan(step, start, inputs)
    block = BlockTT(cores, jnp.append(jnp.int32(1), ranks), factors[:, :, 0], z)
    return block, values[-1], needed


def _unfolded(cores: Array) -> Array:
    return cores.transpose(1, 2, 0, 3).reshape(cores.shape[1] * cores.shape[2], -1)


def _least_rank(error: Callable[[Array], Array], most: Array, tolerance: Array) -> Array:
    """The least rank whose error is within the tolerance, or near that of rank `most`."""
    allowed = jnp.maximum(tolerance, 1.5 * error(most))

    def bisect(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        enough = error(middle) <= allowed
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    return lax.while_loop(lambda bounds: bounds[0] < bounds[1], bisect, (jnp.int32(1), most))[1]
