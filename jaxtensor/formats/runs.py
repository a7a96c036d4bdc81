"""Chains of arrays stored as runs, so that compile time does not grow with their length.

A run stacks consecutive arrays of one shape on a new first axis. A sweep compiles one loop
body for each run, however long it is.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg.dense import Dense, padded
from ..runtime import if_known, xp
from ..runtime.devices import on_cpu

Runs = tuple[Any, ...]  # of JAX arrays, or of NumPy arrays while their values are known
Carry = TypeVar("Carry")
Step = Callable[..., tuple[Carry, tuple[Array, ...]]]


def stack(arrays: Sequence[Dense]) -> Runs:
    """Group arrays into the longest possible runs."""
    groups = itertools.groupby(arrays, key=np.shape)
    runs = [xp.stack(list(group)) for _, group in groups]
    return tuple(jax.device_put(run) if isinstance(run, np.ndarray) else run for run in runs)


def unstack(runs: Runs) -> list[Any]:
    """The arrays one by one: as NumPy views if their values are known."""
    return [array for run in on_host(runs) for array in run]


def merge(runs: Sequence[Dense]) -> Runs:
    """Join neighbouring runs of one shape, so that the shapes alone decide the pytree."""
    groups = itertools.groupby((run for run in runs if len(run)), key=lambda run: run.shape[1:])
    lists = [list(group) for _, group in groups]
    return tuple(run[0] if len(run) == 1 else module_of(*run).concatenate(run) for run in lists)


def shapes(runs: Runs) -> list[tuple[int, ...]]:
    """The shape of each core in the chain, which may have batch axes in front."""
    return list(itertools.chain.from_iterable([run.shape[-3:]] * run.shape[-4] for run in runs))


def check_single(*chains: Runs) -> None:
    """Refuse a stack of tensors, whose first axis would be taken for that of the nodes."""
    if any(runs[0].ndim > 4 for runs in chains):
        raise ValueError(
            "This is a stack of tensors. Pick one with x[k], or map over it with vmap."
        )


def template(sizes: Sequence[tuple[int, ...]]) -> Runs:
    """A chain of empty arrays, which tells a step static sizes: those of `array.shape[1:]`."""
    groups = itertools.groupby(sizes)
    return tuple(np.empty((len(list(group)), 0, *size), bool) for size, group in groups)


def resized(runs: Runs, targets: Sequence[tuple[int, ...]]) -> Runs:
    """Cut each array, or pad it with zeros, to its target shape."""
    layout = template(targets)
    if [run.shape for run in runs] == [(len(run), *run.shape[2:]) for run in layout]:
        return runs
    pieces = align(on_host(runs), layout)
    return merge([padded(run, (len(run), *target.shape[2:])) for run, target in pieces])


def on_host(runs: Runs) -> Runs:
    """Known values on a CPU as NumPy views, so that reshaping them compiles nothing."""
    return if_known(lambda x: tuple(map(np.asarray, x)) if on_cpu() else x, runs, otherwise=runs)


def module_of(*arrays: Dense) -> ModuleType:
    """NumPy if all the arrays are NumPy's, else jnp."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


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
    return list(zip(*(_cut(runs, cuts) for runs in chains), strict=True))


def _cut(runs: Runs, cuts: list[int]) -> Iterator[Array]:
    remaining, offset = iter(cuts), 0
    for run in runs:
        start = 0
        while start < len(run):
            stop = next(remaining) - offset
            yield run if stop - start == len(run) else run[start:stop]
            start = stop
        offset += len(run)


def reverse_modes(runs: Runs) -> Runs:
    """The cores of a train with its modes in reverse order."""
    return tuple(run[::-1].swapaxes(1, -1) for run in runs[::-1])


def sweep(
    step: Step[Carry], carry: Carry, *chains: Runs, reverse: bool = False
) -> tuple[Carry, tuple[Runs, ...]]:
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
            if length > 1 and types(step.eval_shape(carry, *head)[0]) == types(carry):
                carry, out = loop(carry, segment)
                pieces.append(out)
                break
            carry, out = step(carry, *head)
            pieces.append(tuple(array[None] for array in out))
            segment = tuple(run[:-1] if reverse else run[1:] for run in segment)
    return carry, tuple(merge(column) for column in zip(*pieces[::order], strict=True))


def types(tree: object) -> tuple[tuple[tuple[int, ...], np.dtype], ...]:
    """The shape and dtype of each leaf."""
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree))
