"""Chains of arrays stored as runs, so that compile time does not grow with their length.

A run stacks consecutive arrays of one shape on a new first axis. A sweep compiles one loop
body for each run, however long it is.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tracing import array_module

Runs = tuple[Array, ...]


def stack(arrays: Sequence[Any]) -> Runs:
    """Group arrays into the longest possible runs."""
    xp = array_module(arrays)
    groups = itertools.groupby(arrays, key=np.shape)
    return tuple(jnp.asarray(xp.stack(list(group))) for _, group in groups)


def unstack(runs: Runs) -> list[Any]:
    """The arrays one by one: as NumPy views if their values are known."""
    xp = array_module(runs)
    return [array for run in runs for array in xp.asarray(run)]


def merge(runs: Sequence[Array]) -> Runs:
    """Join neighbouring runs of one shape, so that the shapes alone decide the pytree."""
    groups = itertools.groupby((run for run in runs if len(run)), key=lambda run: run.shape[1:])
    return tuple(jnp.concatenate(list(group)) for _, group in groups)


def shapes(runs: Runs) -> list[tuple[int, ...]]:
    """The shape of each array in the chain."""
    return [run.shape[-3:] for run in runs for _ in range(run.shape[-4])]


def take(runs: Runs, start: int, stop: int) -> Runs:
    """The part of a chain from position `start` up to `stop`."""
    offsets = itertools.accumulate(map(len, runs), initial=0)
    return tuple(
        run[max(start - offset, 0) : stop - offset]
        for run, offset in zip(runs, offsets, strict=False)
        if max(start, offset) < min(stop, offset + len(run))
    )


def align(*chains: Runs) -> list[tuple[Array, ...]]:
    """Cut equally long chains wherever any of them changes shape."""
    if len({tuple(map(len, runs)) for runs in chains}) == 1:
        return list(zip(*chains, strict=True))
    cuts = sorted({cut for runs in chains for cut in itertools.accumulate(map(len, runs))})
    return [
        tuple(take(runs, start, stop)[0] for runs in chains)
        for start, stop in itertools.pairwise([0, *cuts])
    ]


def map_runs(function: Callable[..., Array], *chains: Runs) -> Runs:
    """Apply `function` at each position of the chains."""
    return merge([jax.vmap(function)(*segment) for segment in align(*chains)])


def sweep(
    step: Callable[..., tuple[Any, tuple[Array, ...]]],
    carry: Any,
    *chains: Runs,
    reverse: bool = False,
) -> tuple[Any, tuple[Runs, ...]]:
    """`lax.scan` along chains: `step(carry, *arrays)` gives a new carry and a tuple of arrays.

    The carry may change shape. Such steps are unrolled, and the loop takes over once it settles.
    """
    step = jax.jit(step)  # so that asking for its shapes and running it share one trace
    loop = jax.jit(partial(lax.scan, lambda carry, xs: step(carry, *xs), reverse=reverse))
    order = -1 if reverse else 1
    pieces = []
    for segment in align(*chains)[::order]:
        while length := len(segment[0]):
            head = [run[-1 if reverse else 0] for run in segment]
            if length > 1 and _types(step.eval_shape(carry, *head)[0]) == _types(carry):
                carry, out = loop(carry, segment)
                pieces.append(out)
                break
            carry, out = step(carry, *head)
            pieces.append(tuple(array[None] for array in out))
            segment = tuple(run[:-1] if reverse else run[1:] for run in segment)
    return carry, tuple(merge(column) for column in zip(*pieces[::order], strict=True))


def _types(tree: Any) -> list[tuple[Any, ...]]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]
