"""Compiled tasks on all cores. XLA alone leaves cores idle on blocks that fit in cache."""

import contextlib
import functools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, for threadpoolctl to find)
import threadpoolctl

from .tracing import is_eager

_SMALL_MATRIX = 2**18
_limiting = threading.Lock()
_pools = functools.cache(threadpoolctl.ThreadpoolController)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_our_settings(task: Callable[[], Any]) -> Callable[[], Any]:
    """`task` for another thread, since each has its own settings."""
    x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(task())

    return run


def in_parallel(tasks: Sequence[Callable[[], Any]], *, first_alone: bool = True) -> Iterator[Any]:
    """The tasks' results, in order. If they share code, the first compiles it before the rest."""
    if first_alone:
        yield tasks[0]()
    pool = ThreadPoolExecutor(cores() if jax.default_backend() == "cpu" else 1)
    try:
        yield from pool.map(operator.call, map(_with_our_settings, tasks[first_alone:]))
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def meanwhile(task: Callable[[], Any]) -> Iterator[None]:
    """Run `task` on another thread, and wait for it at the end of the block."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_with_our_settings(task))
        yield
        running.result()


def with_serial_lapack(size: int, compiled: Callable[..., Any], *arguments: Any) -> Any:
    """Call code that factors many matrices of about `size` numbers.

    On small ones LAPACK's threads only spin against XLA's, so they rest until the call ends.
    """
    pays = 2**12 < size < _SMALL_MATRIX and jax.default_backend() == "cpu" and is_eager(arguments)
    if not pays or not _limiting.acquire(blocking=False):
        return compiled(*arguments)
    try:
        with _pools().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(compiled(*arguments))
    finally:
        _limiting.release()
