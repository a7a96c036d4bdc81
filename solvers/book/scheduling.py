"""Jobs on threads, processes or a cluster, each with its own failure and its own warnings."""

import collections
import contextlib
import functools
import pickle
import queue
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from jaxtensor.runtime import devices, persistent_cache, threads

Result = TypeVar("Result")

_MOST_THREADS = 4  # tracing holds Python's lock, and each job also divides its paths among cores
_WINDOW = 256  # jobs that are with another executor at a time


class Outcome(NamedTuple, Generic[Result]):
    result: Result | None
    failure: str | None = None
    warnings: tuple[str, ...] = ()


def cause_of(error: BaseException) -> str:
    """The package's own errors name their cause. Any other needs its kind too."""
    is_own = isinstance(error, ValueError | NotImplementedError)
    is_own |= type(error).__module__.startswith("jaxtensor")
    return str(error) if is_own else f"{type(error).__name__}: {error}".removesuffix(": ")


class _WarningRouter:
    """`catch_warnings` for threads that overlap. The first in installs it, the last removes it."""

    def __init__(self) -> None:
        self._lock, self._installed = threading.Lock(), contextlib.ExitStack()
        self._lists: dict[int, list[str]] = {}

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[str]]:
        with self._lock:
            if not self._lists:
                self._installed.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = functools.partial(self._show, warnings.showwarning)
                persistent_cache.discard_failed_entries()
            own = self._lists[threading.get_ident()] = []
        try:
            yield own
        finally:
            with self._lock:
                del self._lists[threading.get_ident()]
                if not self._lists:
                    self._installed.close()

    def _show(self, usual: Callable[..., None], message: object, *rest: Any, **named: Any) -> None:
        if (own := self._lists.get(threading.get_ident())) is None:
            return usual(message, *rest, **named)
        return own.append(str(message))


_ROUTER = _WarningRouter()


def attempt(job: Callable[[], Result]) -> Outcome[Result]:
    with _ROUTER.recording() as seen:
        try:
            result, failure = job(), None
        except Exception as error:
            result, failure = None, cause_of(error)
    return Outcome(result, failure, tuple(dict.fromkeys(seen)))


class _Portable(Generic[Result]):
    """A job in the caller's precision and on one device, so that jobs can run side by side."""

    def __init__(self, job: Callable[[], Result], x64: bool, device: jax.Device | None) -> None:
        self._job, self._x64, self._device = job, x64, device

    def __call__(self) -> Outcome[Result]:
        device = self._device or devices.working(local=True)[0]
        with jax.enable_x64(self._x64), devices.using_devices([device]):
            return attempt(self._job)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        try:
            from cloudpickle import dumps  # comes with Dask, and also takes lambdas
        except ImportError:
            from pickle import dumps
        # It is read when it runs, or its arrays would lose their precision.
        return _Portable, (functools.partial(_run_pickled, dumps(self._job)), self._x64, None)


def _run_pickled(job: bytes) -> object:
    return pickle.loads(job)()


def run_jobs(
    jobs: Sequence[Callable[[], Result]], shapes: Sequence[Hashable], executor: Executor | None
) -> Iterator[tuple[int, Outcome[Result]]]:
    """Each job's number and outcome, as they finish.

    The first job of a shape compiles its code, and the others wait for it while other shapes run.
    Shapes are finished in turn, so that few hold their code at once.
    """
    waiting: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    for number, shape in enumerate(shapes):
        waiting[shape].append(number)
    settings = jax.config.read("jax_enable_x64"), devices.working(local=True)[0]
    window = min(threads.cores(), _MOST_THREADS) if devices.on_cpu() else 1
    running: dict[Future[Outcome[Result]], int] = {}
    finished: queue.SimpleQueue[Future[Outcome[Result]]] = queue.SimpleQueue()
    compiled: set[Hashable] = set()

    def next_job() -> int | None:
        compiling = {shapes[number] for number in running.values()} - compiled
        ready = (jobs for shape, jobs in waiting.items() if jobs and shape not in compiling)
        return next((jobs.popleft() for jobs in ready), None)

    with contextlib.ExitStack() as stack:
        if executor is None:
            stack.enter_context(threads.one_blas_thread(numpy_only=True))
            executor = stack.enter_context(ThreadPoolExecutor(window))
        else:
            window = _WINDOW
        stack.callback(lambda: [future.cancel() for future in running])
        for _ in jobs:
            while len(running) < window and (started := next_job()) is not None:
                running[future := _submit(executor, _Portable(jobs[started], *settings))] = started
                future.add_done_callback(finished.put)
            number = running.pop(future := finished.get())
            compiled.add(shapes[number])
            try:
                outcome = future.result()
            except Exception as error:  # its worker died, or it could not be sent
                outcome = Outcome(None, cause_of(error))
            yield number, outcome


def _submit(executor: Executor, job: _Portable[Result]) -> Future[Outcome[Result]]:
    try:
        return executor.submit(job)
    except Exception as error:  # the executor is broken, but what it has done is worth keeping
        failed: Future[Outcome[Result]] = Future()
        failed.set_exception(error)
        return failed
