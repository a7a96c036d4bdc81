"""The values of a costly function at points, each computed once and never lost."""

import copy
import itertools
import queue
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from functools import partial

import jax
import numpy as np

from ..fit.sampler import RowFunction, Values, batches
from ..runtime import ensure_concrete, is_concrete, is_transformed, known
from ..solution import Progress
from .box import Box
from .journal import Journal
from .portable import PortableFunction
from .proxy import Proxy, groups_of

NEEDS_VALUES = (
    "The search for samples needs values, which jit and vmap do not give. Fit once outside them, "
    "and pass that solution's stats.pivots as `pivots`."
)
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.UnexpectedTracerError,
)
_NOT_DIFFERENTIABLE = (
    "The function needs the plain value of a traced number, so the fit has no derivative in that "
    "number. Make it a variable of the box, and differentiate the surrogate."
)


class SampleError(ValueError):
    """The function failed, or was not finite, at `point`."""

    def __init__(self, message: str, point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.point = point


class SampleCache:
    """Calls `function` on the points that are neither in memory nor in the journal."""

    def __init__(
        self,
        function: RowFunction,
        box: Box,
        executor: Executor | None,
        batch_size: int | None,
        journal: Journal | None,
        progress: Progress,
    ) -> None:
        self.function, self.box = function, box
        self._executor, self._journal, self._progress = executor, journal, progress
        self._portable = PortableFunction(function)
        self._batch_size = batch_size or (None if executor is None and journal is None else 1)
        self._by_tag: dict[str, dict[bytes, float]] = defaultdict(dict)
        for row, tag in zip(*(((), ()) if journal is None else journal.read()), strict=True):
            self._by_tag[tag][row[:-1].tobytes()] = row[-1]
        self._unkept: list[int] = []  # counts, which copies share
        self.proxy: Proxy | None = None
        self._tag = ""
        self._used: set[bytes] = set()
        self._uses_jax = False
        self._may_be_traced = is_transformed() and not (executor is None and journal is None)
        self._computed: set[bytes] = set()
        self.has_derivatives = False
        self.dtype: np.dtype | None = None

    def __len__(self) -> int:
        """How many points have been asked for."""
        return len(self._used) + sum(self._unkept)

    @property
    def computed(self) -> int:
        """How many of them needed a call."""
        return len(self._computed) + sum(self._unkept)

    def through(self, proxy: Proxy) -> "SampleCache":
        """With the same counts and journal, but new values come from `proxy`."""
        other = copy.copy(self)
        other.function, other._portable = proxy.function, PortableFunction(proxy.function)
        other.proxy, other._tag = proxy, proxy.tag
        return other

    def __call__(self, points: np.ndarray, *, own_only: bool = False) -> np.ndarray:
        """A value of the function itself serves in place of a proxy's, unless `own_only`."""
        points = points + 0.0  # one key for both zeros
        keys = [row.tobytes() for row in points]
        self._used.update(keys)
        own = self._by_tag[self._tag]
        exact = own if own_only else self._by_tag[""]
        new = {key: k for k, key in enumerate(keys) if key not in exact and key not in own}
        if self._may_be_traced:
            # Values from a file or a worker have no derivative, so only a call here can tell.
            self._may_be_traced = False
            self._collect(points[:1], partial(self.function, points[:1].copy()))
            self._executor = None if self.has_derivatives else self._executor
            new.pop(keys[0], None)
        parts = self._batches(points[list(new.values())])
        if self._executor is None:
            for batch in parts:
                self._collect(batch, partial(self.function, batch.copy()))
        else:
            self._in_executor(self._executor, parts)
        return np.array([exact[key] if key in exact else own[key] for key in keys])

    def unkept(self, points: np.ndarray) -> np.ndarray:
        """For millions of values that no one will ask for again, in memory or on disk."""
        other, total = copy.copy(self), sum(map(len, self._by_tag.values())) + sum(self._unkept)
        other._by_tag, other._used, other._computed = defaultdict(dict), set(), set()
        other._journal = None
        other._progress = lambda stage, done, _: self._progress(stage, total + done, 0)
        self._unkept.append(len(points))
        return other(points)

    def _batches(self, points: np.ndarray) -> Iterator[np.ndarray]:
        if self.proxy is None:
            return batches(points, lambda: self._uses_jax, self._batch_size)
        groups = groups_of(points, self.proxy.columns)  # the batch size then counts solves
        size = self._batch_size or len(groups) or 1
        return (points[np.concatenate(groups[k : k + size])] for k in range(0, len(groups), size))

    def _in_executor(self, executor: Executor, parts: Iterator[np.ndarray]) -> None:
        pending: dict[Future[Values], np.ndarray] = {}
        done: queue.SimpleQueue[Future[Values]] = queue.SimpleQueue()
        window = _dask_window(executor)
        try:
            while True:
                for batch in itertools.islice(parts, window and window - len(pending)):
                    pending[future := executor.submit(self._portable, batch.copy())] = batch
                    future.add_done_callback(done.put)
                if not pending:
                    return
                future = done.get()
                self._collect(pending.pop(future), future.result)
        finally:
            # After a failure or an interrupt, work that has begun is still worth keeping.
            begun = [future for future in pending if window or not future.cancel()]
            for future in as_completed(begun):
                if not future.cancelled() and future.exception() is None:
                    batch = pending[future]
                    self._store(batch, self._check_output(batch, future.result()))

    def _collect(self, points: np.ndarray, outcome: Callable[[], Values]) -> None:
        try:
            output = outcome()
        except _TRACER_ERRORS as error:
            raise ValueError(_NOT_DIFFERENTIABLE) from error
        except Exception as error:
            if len(points) > 1 and not isinstance(error, BrokenExecutor):
                for half in np.array_split(points, 2):  # to find the point
                    self._collect(half, partial(self._evaluate, half))
                return
            raise self._failure(f"raised {error!r}", points[0]) from error
        values = self._check_output(points, output)
        self._store(points, values)
        if not (finite := np.isfinite(values)).all():
            raise self._failure(f"is {values[np.argmin(finite)]}", points[np.argmin(finite)])

    def _evaluate(self, points: np.ndarray) -> Values:
        if self._executor is None:
            return self.function(points.copy())
        return self._executor.submit(self._portable, points.copy()).result()

    def _check_output(self, points: np.ndarray, output: Values) -> np.ndarray:
        self._uses_jax = isinstance(output, jax.Array)
        self.has_derivatives |= not is_concrete(output)
        ensure_concrete(NEEDS_VALUES, output := known(output))
        values = np.asarray(output)
        values = values.reshape(1) if values.size == len(points) == 1 else values
        if values.shape != (len(points),) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"For points of shape {points.shape} the function must give {len(points)} real "
                f"numbers, but it gave {values.dtype} of shape {values.shape}."
            )
        self.dtype = values.dtype
        return values.astype(float)

    def _store(self, points: np.ndarray, values: np.ndarray) -> None:
        points, values = points[np.isfinite(values)], values[np.isfinite(values)]
        if self._journal is not None:
            self._journal.append(points, values, self._tag)
        keys = [row.tobytes() for row in points]
        self._by_tag[self._tag].update(zip(keys, values, strict=True))
        self._computed.update(keys)
        self._progress("samples", sum(map(len, self._by_tag.values())), 0)

    def _failure(self, what: str, point: np.ndarray) -> SampleError:
        return SampleError(f"The function {what} at {self.box.describe(point)}.", point)


def _dask_window(executor: Executor) -> int | None:
    """How many tasks a Dask cluster gets at a time. Any other executor gets them all.

    Dask's futures do not say whether they have begun, and cancelling one loses its result. So
    none is cancelled, and only enough are out to keep every thread busy.
    """
    threads = getattr(getattr(executor, "_client", None), "nthreads", None)
    return None if threads is None else 2 * max(sum(threads().values()), 1) + 2
