"""The sweep that ALS, AMEn and the eigensolver share.

It holds a block of trains that differ only in the core at the centre (Dolgov et al. 2014). AMEn
widens each frame by the residual, of which a train of low rank follows the directions (Dolgov and
Savostyanov 2014).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..formats.projection import in_use
from ..formats.stacks import flipped
from ..linalg.dense import einsum, inner, matmul, padded, scaled, split_scale
from ..linalg.subspaces import basis, dominant
from .local import Local, edge, extend


class Block(NamedTuple):
    """Left-orthonormal cores. Train k ends in the vector `tail[k]`, on the last core's bond."""

    cores: Any
    ranks: Any  # all order + 1 of them
    tail: Any
    residual: Any  # cores of the residual's directions


class Problem(NamedTuple):
    """`rhs` is None for eigenpairs. `limits` bound each rank, and `cap` those that are needed."""

    operator: Array
    rhs: Array | None
    modes: Any
    limits: Any
    cap: Any

    def flipped(self) -> "Problem":
        rhs = None if self.rhs is None else flipped(self.rhs)
        return Problem(flipped(self.operator), rhs, self.modes[::-1], self.limits[::-1], self.cap)


class _Interfaces(NamedTuple):
    """The operator and the source, tested on the solution's frame and on the residual's."""

    operator: Array
    source: Array
    rough_operator: Array
    rough_source: Array

    def extended(self, core: Array, rough: Array, operator: Array, source: Array) -> "_Interfaces":
        def overlap(interface: Array, test: Array) -> Array:
            return einsum("aic,aid->cd", test.conj(), einsum("ab,bid->aid", interface, source))

        # Only the residual's direction matters, and against a random frame it would vanish.
        rough_operator, exponent = split_scale(extend(self.rough_operator, rough, operator, core))
        rough_source = scaled(overlap(self.rough_source, rough), -exponent)
        return _Interfaces(
            extend(self.operator, core, operator, core),
            overlap(self.source, core),
            rough_operator,
            rough_source,
        )


@jax.jit
def sweep(
    problem: Problem, block: Block, tolerance: Array, widen: Array
) -> tuple[Block, Array, Array]:
    """There and back, widening each way if `widen` says so: the block, its values, the top need.

    `tolerance` is for each core's residual. If it is negative, the ranks stay as they are.
    """

    def half(state: Any, widen: Any) -> tuple[Any, Any]:
        problem, block = state[0].flipped(), state[1]
        turned = Block(flipped(block.cores), block.ranks[::-1], block.tail, flipped(block.residual))
        block, values, needed = _left_to_right(problem, turned, tolerance, widen)
        return (problem, block), (values, needed)

    (_, block), (values, needed) = lax.scan(half, (problem, block), widen)
    return block, values[-1], needed.max()


def _left_to_right(
    problem: Problem, block: Block, tolerance: Array, widen: Array
) -> tuple[Block, Array, Array]:
    (count, width), kick, dtype = block.tail.shape, block.residual.shape[1], block.cores.dtype
    sources = block.cores if problem.rhs is None else problem.rhs
    ranks = (problem.operator.shape[1], width), (sources.shape[1],)
    outside = _Interfaces(
        *(edge(test, *rest, dtype=dtype) for test in (width, kick) for rest in ranks)
    )

    def look_right(right: _Interfaces, cores: tuple[Array, ...]) -> tuple[_Interfaces, _Interfaces]:
        return right.extended(*(core.swapaxes(0, -1) for core in cores)), right

    _, rights = lax.scan(
        look_right, outside, (block.cores, block.residual, problem.operator, sources), reverse=True
    )

    def step(carry: tuple[_Interfaces, Array, Array], inputs: Any) -> tuple[Any, Any]:
        (left, factors, before), (core, operator, source, right, mode, after, limit) = carry, inputs
        local = Local(left.operator, operator, right.operator)
        rows = in_use(core.shape, before, mode)
        used = rows.reshape(*core.shape[:2], 1) & (jnp.arange(width) < after)
        start = einsum("kab,bnc->kanc", factors, core)
        if problem.rhs is None:
            values, cores = local.lowest(start, used, jnp.abs(tolerance) / 4)
        else:
            rhs = einsum("ab,bnc,dc->and", left.source, source, right.source)
            values, cores = (
                jnp.zeros(1),
                local.solve(rhs, start[0], used, jnp.abs(tolerance) / 4)[None],
            )

        def misfit(
            cores: Array, operators: tuple[Array, Array], sources: tuple[Array, Array]
        ) -> Array:
            targets = values[:, None, None, None] * cores if problem.rhs is None else source[None]
            images = jax.vmap(Local(operators[0], operator, operators[1]).apply)(cores)
            return images - einsum("ab,kbnc,dc->kand", sources[0], targets, sources[1])

        matrix = _unfolded(cores)
        u, most = dominant(
            split_scale(matrix)[0], width, jnp.minimum(limit, count * after), rows=rows
        )

        def truncated(rank: Array) -> Array:
            kept = u * (jnp.arange(width) < rank)
            return (
                matmul(kept, inner(kept, matrix))
                .reshape(*core.shape[:2], count, -1)
                .transpose(2, 0, 1, 3)
            )

        def error(rank: Array) -> Array:
            kept = truncated(rank)
            residual = misfit(kept, (left.operator, right.operator), (left.source, right.source))
            # An eigenvector that is dropped whole has no residual either.
            lost = jnp.linalg.norm(kept - cores) ** 2 if problem.rhs is None else 0
            return jnp.linalg.norm(residual) + lost

        needed = jnp.where(tolerance < 0, most, _least(error, most, tolerance))
        rank = jnp.minimum(needed, problem.cap)
        cores = truncated(rank)
        new, rough = (
            _unfolded(
                misfit(cores, (operators, right.rough_operator), (sources, right.rough_source))
            )
            for operators, sources in [left[:2], left[2:]]
        )
        new, rough = (
            dominant(split_scale(part)[0], kick, kick, rough=True)[0] for part in (new, rough)
        )
        after = jnp.minimum(rank + kick * widen, jnp.minimum(limit, before * mode))
        columns = jnp.where(
            jnp.arange(width) < rank, u, jnp.roll(padded(new, u.shape), rank, axis=1)
        )
        u = basis(columns, after, rows)
        factors = inner(u, _unfolded(cores)).reshape(width, count, width).swapaxes(0, 1)
        core, rough = u.reshape(core.shape), rough.reshape(kick, -1, kick)
        left = left.extended(core, rough, operator, core if problem.rhs is None else source)
        return (left, factors, after), (core, rough, after, values, needed)

    start = (outside, padded(block.tail[:, None], (count, width, width)), jnp.int32(1))
    inputs = (
        block.cores,
        problem.operator,
        sources,
        rights,
        problem.modes,
        block.ranks[1:],
        problem.limits[1:],
    )
    (_, factors, _), (cores, rough, ranks, values, needed) = lax.scan(step, start, inputs)
    return (
        Block(cores, jnp.append(jnp.int32(1), ranks), factors[:, :, 0], rough),
        values[-1],
        needed,
    )


def _unfolded(cores: Array) -> Array:
    return cores.transpose(1, 2, 0, 3).reshape(cores.shape[1] * cores.shape[2], -1)


def _least(error: Callable[[Array], Array], most: Array, tolerance: Array) -> Array:
    """The least rank whose error is within the tolerance, or near that of rank `most`."""
    allowed = jnp.maximum(tolerance, 1.5 * error(most))

    def bisect(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        enough = error(middle) <= allowed
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    return lax.while_loop(lambda bounds: bounds[0] < bounds[1], bisect, (jnp.int32(1), most))[1]
