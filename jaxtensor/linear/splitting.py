"""The projector-splitting integrator for a TT (Lubich, Oseledets and Vandereycken 2015)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..formats.stacks import flipped, split_core
from ..linalg.dense import einsum
from .local import Local, edge, extend

_TAYLOR_TERMS = 16


@jax.jit
def symmetric_step(
    cores: Array, operator: Array, modes: Array, ranks: Array, step: Array
) -> tuple[Array, Array]:
    """Advance left-orthonormal cores, and give the largest relative error of an exponential."""

    def half(state: Any, _: None) -> tuple[Any, Array]:
        cores, operator, modes, ranks = (
            flipped(state[0]),
            flipped(state[1]),
            state[2][::-1],
            state[3][::-1],
        )
        cores, error = _left_to_right(cores, operator, modes, ranks, step / 2)
        return (cores, operator, modes, ranks), error

    state, errors = lax.scan(half, (cores, operator, modes, ranks), length=2)
    return state[0], errors.max()


def _left_to_right(
    cores: Array, operator: Array, modes: Array, ranks: Array, step: Array
) -> tuple[Array, Array]:
    width = cores.shape[1]
    outside = edge(width, operator.shape[1], width, dtype=cores.dtype)

    def look_right(right: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        core, part = (array.swapaxes(0, -1) for array in inputs)
        return extend(right, core, part, core), right

    def advance(
        carry: tuple[Array, Array], inputs: Any
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (left, factor), (core, part, right, mode, before, after, is_last) = carry, inputs
        core, forward = _exponential(
            Local(left, part, right).apply, einsum("ab,bnc->anc", factor, core), step
        )
        core, factor = split_core(core, before, mode, after)
        left = extend(left, core, part, core)
        # The next core will advance this factor again, so it goes back first.
        factor, backward = _exponential(
            lambda f: einsum("apb,bc,dpc->ad", left, f, right), factor, -step * ~is_last
        )
        return (left, factor), (core, jnp.maximum(forward, backward))

    _, rights = lax.scan(look_right, outside, (cores, operator), reverse=True)
    inputs = (
        cores,
        operator,
        rights,
        modes,
        ranks[:-1],
        ranks[1:],
        jnp.arange(len(cores)) == len(cores) - 1,
    )
    (_, factor), (cores, errors) = lax.scan(
        advance, (outside, jnp.eye(width, dtype=cores.dtype)), inputs
    )
    return cores.at[-1].multiply(factor[0, 0]), errors.max()


def _exponential(
    operator: Callable[[Array], Array], start: Array, step: Array
) -> tuple[Array, Array]:
    """A Taylor series, which has a derivative everywhere, and the size of its last term."""

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        term = operator(state[1]) * (step / k)
        return state[0] + term, term

    total, term = lax.fori_loop(1, _TAYLOR_TERMS + 1, add, (start, start))
    sizes = [jnp.max(jnp.abs(lax.stop_gradient(array))) for array in (term, start)]
    return total, sizes[0] / jnp.where(sizes[1] > 0, sizes[1], 1)
