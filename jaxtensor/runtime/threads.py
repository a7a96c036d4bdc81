"""Compiled tasks on all cores. XLA alone leaves cores idle on blocks that fit in cache."""

import contextlib
import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
import threadpoolctl

from . import devices
from .cgroups import cpu_quota
from .sharding import Split, divided, sharded, unsharded
from .tracing import is_eager

T = TypeVar("T")

_SMALL_MATRIX = 2**18
_limiting = threading.Lock()


@functools.cache
def _pools(numpy_only: bool = False) -> threadpoolctl.ThreadpoolController:
    if not numpy_only:
        import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that it is found)

    return threadpoolctl.ThreadpoolController()


def cores() -> int:
    """How many cores this process may use, by its affinity and its container's quota."""
    return math.ceil(min(_visible_cores(), cpu_quota()))


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_to_quota() -> None:
    """Size the pools of XLA and BLAS, which see no quota. This must precede all use of JAX."""
    if (count := cores()) < _visible_cores():
        os.environ.setdefault("PJRT_NPROC", os.environ.get("NPROC", str(count)))
        for pool in _pools().lib_controllers:
            pool.set_num_threads(min(pool.num_threads, count))


def _with_our_settings(task: Callable[[], T]) -> Callable[[], T]:
    """`task` for another thread, since each has its own settings."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]
    in_mesh = not jax.sharding.get_abstract_mesh().empty  # the caller's, which rules out ours
    chosen = devices.working(local=True)[:1] if in_mesh else devices.chosen.value

    def run() -> T:
        with jax.enable_x64(x64), jax.default_device(device), devices.chosen(chosen):
            return jax.block_until_ready(task())

    return run


def in_parallel(tasks: Sequence[Callable[[], T]], *, first_alone: bool = True) -> Iterator[T]:
    """The tasks' results, in order. If they share code, the first compiles it before the rest."""
    if first_alone:
        yield tasks[0]()
    pool = ThreadPoolExecutor(cores() if devices.on_cpu() else 1)
    try:
        yield from pool.map(operator.call, map(_with_our_settings, tasks[first_alone:]))
    finally:
        pool.shutdown(cancel_futures=True)


def parallel_map(
    function: Callable[..., T],
    common: object,
    parts: Sequence[np.ndarray] | np.ndarray,
    *,
    first_alone: bool = True,
) -> list[T]:
    """`function(common, part)` for parts of one shape, on this process's devices or cores."""
    local = devices.working(local=True)
    if len(local) == 1 or len(parts) == 1 or not jax.sharding.get_abstract_mesh().empty:
        tasks = [functools.partial(function, common, part) for part in parts]
        return list(in_parallel(tasks, first_alone=first_alone))
    results = []
    with devices.using_devices(local):
        for start in range(0, len(parts), len(local)):
            some = np.asarray(parts[start : start + len(local)])
            found = jax.device_get(_one_each(function, common, Split(divided(some))).rows)
            results += [jax.tree.map(operator.itemgetter(k), found) for k in range(len(some))]
    return results


@unsharded
@eqx.filter_jit
@sharded
def _one_each(function: Callable[..., T], common: object, part: Split[jax.Array]) -> Split[T]:
    return Split(jax.tree.map(lambda x: x[None], function(common, part.rows[0])))


@contextlib.contextmanager
def in_background(task: Callable[[], object]) -> Iterator[None]:
    """Run `task` on another thread, and wait for it at the end of the block."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_with_our_settings(task))
        yield
        running.result()


def with_serial_lapack(size: int, compiled: Callable[..., T], *arguments: object) -> T:
    """Call code that factors many matrices of about `size` numbers.

    On small ones LAPACK's threads only spin against XLA's, so they rest until the call ends.
    """
    pays = 2**12 < size < _SMALL_MATRIX and devices.on_cpu() and is_eager(arguments)
    if not pays:
        return compiled(*arguments)
    with one_blas_thread():
        return jax.block_until_ready(compiled(*arguments))


@contextlib.contextmanager
def host_algebra(size: int, *, uses_scipy: bool) -> Iterator[None]:
    """For NumPy's work on many matrices of about `size` numbers. As in JAX, a NaN does not warn."""
    pays = 2**13 <= size < _SMALL_MATRIX
    serial = one_blas_thread(numpy_only=not uses_scipy) if pays else contextlib.nullcontext()
    with np.errstate(all="ignore"), serial:
        yield


@contextlib.contextmanager
def one_blas_thread(*, numpy_only: bool = False) -> Iterator[None]:
    """BLAS and LAPACK keep to one thread in this block, unless another block has seen to that."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _pools(numpy_only).limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
