"""Other processes for a command's jobs: on this machine, or on a Dask cluster."""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

from .processes import configure_jax


@contextlib.contextmanager
def executor_for(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if workers is not None and scheduler is not None:
        raise ValueError("give --workers or --scheduler, not both.")
    if scheduler is not None:
        with _dask(scheduler) as executor:
            yield executor
    elif workers is not None:
        fresh = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        with ProcessPoolExecutor(workers, fresh, _start_worker) as pool:
            yield pool
    else:
        yield None


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command reports it, and this one follows
    threading.Thread(target=_end_with_parent, daemon=True).start()
    configure_jax()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        multiprocessing.connection.wait([parent.sentinel])
        os._exit(1)


@contextlib.contextmanager
def _dask(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install jaxtensor with its dask extra.") from None
    try:
        client = Client(scheduler)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {scheduler}: no Dask scheduler answers: {error}") from None
    with client:
        yield client.get_executor(pure=False)
