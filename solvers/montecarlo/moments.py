"""Streams of independent samples: running moments, spread over devices or cores."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor.runtime import (
    compiled,
    compiled_task,
    devices,
    if_traced,
    in_numpy,
    is_eager,
    while_loop,
    xp,
)
from jaxtensor.runtime.sharding import Split, position, sharded, shares, total
from jaxtensor.runtime.threads import cores, in_parallel

from .generators import Index
from .paths import BYTES_PER_DRAW

_WORK_PER_TASK = 2**25  # normal draws: long enough to hide dispatch, short enough to interrupt

Sample = TypeVar("Sample")
Part = TypeVar("Part")
Report = Callable[[int, int], None]  # takes the chunks done, and all of them


class Moments(NamedTuple, Generic[Sample]):
    """The number, mean and sum of squared deviations of samples that are pytrees."""

    size: Array
    mean: Sample
    squares: Sample

    def part(self, where: Callable[[Sample], Part]) -> "Moments[Part]":
        return Moments(self.size, where(self.mean), where(self.squares))

    def as_if(self, size: Array) -> "Moments[Sample]":
        """As of a sample of this `size`, with the same 95% interval. Student's is the wider."""
        wider = 1 + 1.3 / (self.size - 2)
        squares = jax.tree.map(lambda x: (wider * x) ** 2 * size * (size - 1), self.stderr())
        return Moments(size, self.mean, squares)

    def stderr(self) -> Sample:
        return jax.tree.map(lambda s: (s / (self.size - 1) / self.size) ** 0.5, self.squares)


@in_numpy
def merge_moments(a: Moments[Sample], b: Moments[Sample]) -> Moments[Sample]:
    """The moments of both sets together (Chan et al.), with no large sum to cancel."""
    count = a.size + b.size
    share = b.size / xp.maximum(count, 1)
    mean = jax.tree.map(lambda x, y: x + (y - x) * share, a.mean, b.mean)
    between = jax.tree.map(lambda x, y: (y - x) ** 2 * a.size * share, a.mean, b.mean)
    squares = jax.tree.map(lambda x, y, z: x + y + z, a.squares, b.squares, between)
    return Moments(count, mean, squares)


class SampleStream(eqx.Module, Generic[Sample]):
    """Chunk i is `sample(*arguments, i)`: a pytree with samples along each leaf's first axis.

    Random numbers belong to the chunk, so how they are shared out does not change the answer.
    """

    sample: Callable[..., Sample]
    arguments: tuple[object, ...]
    work: int  # normal draws in a chunk, or their equivalent

    def draw(
        self, stop: Index, report: Report = lambda *_: None, start: Index = 0
    ) -> Moments[Sample]:
        """The moments of chunks `start` up to `stop`: NumPy's arrays, where they are known."""
        moments = partial(_moments, self.sample, self.arguments, self.together())
        if not is_eager(self, start, stop):
            return _of_all(moments(jnp.int32(start), jnp.int32(stop)))
        start, stop = int(start), int(stop)
        size = max(_WORK_PER_TASK // self.work, 1) * self.together() * shares()
        threaded = devices.on_cpu() and shares() == 1
        size = max(1, min(size, math.ceil((stop - start) / cores()))) if threaded else size
        spans = [(i, min(i + size, stop)) for i in range(start, max(stop, start + 1), size)]
        report = report if stop > start else lambda *_: None
        report(start, stop)
        tasks = [partial(moments, np.int32(a), np.int32(b)) for a, b in spans]
        parts: Iterable[Any] = (jax.block_until_ready(task()) for task in tasks)
        if threaded and len(tasks) > 1:
            moments(np.int32(0), np.int32(0))  # compiles it, so that all the tasks start at once
            parts = in_parallel(tasks, first_alone=False)
        merge: Callable[..., Any] = merge_moments if shares() == 1 else _merge_by_device
        sums = itertools.accumulate(parts, merge)
        for (_, done), sofar in zip(spans, sums, strict=True):  # noqa: B007  (the last is kept)
            report(done, stop)
        return jax.device_get(_of_all(sofar))

    def batch_means(self, batches: int, chunks: int) -> Sample:
        """The means of so many batches of `chunks`, by a loop that reverse mode can follow."""

        @jax.checkpoint
        def of_chunk(index: Array) -> Sample:
            return jax.tree.map(partial(jnp.mean, axis=0), self.sample(*self.arguments, index))

        means = lax.map(of_chunk, jnp.arange(batches * chunks))
        return jax.tree.map(lambda x: x.reshape(batches, chunks, *x.shape[1:]).mean(axis=1), means)

    def together(self) -> int:
        """How many chunks a device takes at once."""
        return devices.together(BYTES_PER_DRAW * self.work)

    def draw_until(
        self,
        shortfall: Callable[[Moments[Sample]], Array],
        least: Index,
        most: Index,
        report: Report,
        sofar: tuple[Moments[Sample], Array] | None = None,
    ) -> tuple[Moments[Sample], Array]:
        """Draw chunks until `shortfall`, the error over its target, is at most 1. Counts them.

        It goes on from `sofar`, an earlier result.
        """

        def next_stop(moments: Moments[Sample], done: Array) -> Array:
            return _next_stop(largest(shortfall(moments)), done, least, most)

        def extend(state: tuple[Moments[Sample], Array]) -> tuple[Moments[Sample], Array]:
            (moments, done), stop = state, next_stop(*state)
            return merge_moments(moments, self.draw(stop, report, done)), stop

        # A draw of nothing gives the shapes, and leaves no code in a traced program.
        first = sofar or (self.draw(0), xp.zeros((), np.int32))
        return while_loop(lambda state: next_stop(*state) > state[1], extend, first)


def largest(number: Array) -> Array:
    """`number`; or under `vmap` the largest, so that a whole book draws the same paths, once."""
    return if_traced(_largest, number, number)


@jax.custom_batching.custom_vmap
def _largest(number: Array) -> Array:
    return number


@_largest.def_vmap
def _largest_in_book(size: int, batched: list[bool], numbers: Array) -> tuple[Array, bool]:
    return _largest(jnp.max(jnp.nan_to_num(numbers), axis=0)), False


@in_numpy
def _next_stop(shortfall: Array, done: Array, least: Index, most: Index) -> Array:
    # A margin saves a further round; the cap keeps one outlier from setting the whole bill.
    growth = xp.where((shortfall > 1) & (done >= least), xp.minimum(1.1 * shortfall**2, 16), 1)
    wanted = xp.minimum(xp.ceil(done * growth), most).astype(np.int32)
    return xp.maximum(xp.where(growth > 1, wanted, done), least).astype(np.int32)


@compiled_task
@sharded
def _moments(
    sample: Callable[..., Sample],
    given: tuple[object, ...],
    together: int,
    start: Index,
    stop: Index,
) -> Moments[Sample] | Split:
    """Several devices each keep their own moments, until `_of_all` pools them."""

    @jax.jit
    def of_chunk(index: Array) -> Moments[Sample]:
        # Sums are in the widest float that is enabled, whatever the paths are in.
        samples = jax.tree.map(lambda x: x.astype(float), sample(*given, index))
        mean = jax.tree.map(lambda x: jnp.mean(x, axis=0), samples)
        squares = jax.tree.map(lambda x, m: jnp.sum((x - m) ** 2, axis=0), samples, mean)
        return Moments(jnp.asarray(len(jax.tree.leaves(samples)[0]), float), mean, squares)

    def of_several(indices: Array) -> Moments[Sample]:
        def counted(index: Array) -> Moments[Sample]:
            moments = of_chunk(jnp.minimum(index, stop - 1))
            moments = jax.tree.map(lambda x: jnp.where(index < stop, x, 0), moments)
            return _pool(moments, partial(lax.psum, axis_name="chunks"))

        return jax.vmap(counted, out_axes=None, axis_name="chunks")(indices)

    def add(turn: Array, sofar: Moments[Sample]) -> Moments[Sample]:
        first = start + place + turn * stride
        if together == 1:
            return merge_moments(sofar, of_chunk(first))
        indices = first + among * jnp.arange(together, dtype=jnp.int32)
        return merge_moments(sofar, of_several(indices))

    place, among = position()
    stride = among * together
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), of_chunk.eval_shape(start))
    found = lax.fori_loop(jnp.int32(0), -((start + place - stop) // stride), add, nothing)
    return found if among == 1 else Split(jax.tree.map(lambda x: x[None], found))


def _pool(own: Moments[Sample], add: Callable[[Any], Any]) -> Moments[Sample]:
    """The moments of all the sets that `add` sums over."""
    count = add(own.size)
    mean = add(jax.tree.map(lambda x: x * (own.size / jnp.maximum(count, 1)), own.mean))
    squares = jax.tree.map(lambda s, x, m: s + own.size * (x - m) ** 2, own.squares, own.mean, mean)
    return Moments(count, mean, add(squares))


@compiled
@sharded
def _merge_by_device(a: Split, b: Split) -> Split:
    return Split(jax.vmap(merge_moments)(a.rows, b.rows))


@compiled
@sharded
def _pool_devices(moments: Split) -> Moments[Any]:
    return _pool(jax.tree.map(lambda x: x[0], moments.rows), total)


def _of_all(moments: Moments[Sample] | Split) -> Moments[Sample]:
    return _pool_devices(moments) if isinstance(moments, Split) else moments
