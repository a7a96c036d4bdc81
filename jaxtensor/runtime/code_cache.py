"""Releasing compiled programs, so that a long-lived process stays bounded.

JAX keeps a program for every shape and static argument. On a CPU each of its kernels holds memory
maps, and LLVM crashes when Linux refuses more. A listener to JAX's compilations sees every one,
those of single operations too, and costs nothing once the code is compiled.
"""

import contextlib
import ctypes
import gc
import inspect
import math
import os
import threading
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .devices import on_cpu

_MAPS = 20_000  # about 20 Bermudan shapes, or 1.3 GB
_SYSTEM_SHARE = 0.8  # of the maps that Linux still allows
# Where maps do not tell, a program's size is the time to lower it, which no disk cache shortens.
_SECONDS = 20.0
_SECONDS_BETWEEN_COUNTS = 0.2
_TRACED = "/jax/core/compile/jaxpr_trace_duration"
_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_PROC = Path("/proc")
_OURS = "jaxtensor"

executables: dict[Hashable, Any] = {}  # that JAX does not hold, by the call that each serves


def memory_maps() -> int | None:
    """How many this process holds; None on a system that does not tell."""
    try:
        return (_PROC / "self/maps").read_bytes().count(b"\n")
    except OSError:
        return None


def _map_limit() -> float:
    try:
        return int((_PROC / "sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 65_530


def _budget() -> float:
    given = os.environ.get("JAXTENSOR_CODE_BUDGET") or "1"
    with contextlib.suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise ValueError(f"JAXTENSOR_CODE_BUDGET must be a positive factor, such as 2; got {given!r}.")


def _package(name: object) -> str:
    return str(name).partition(".")[0]


def _called_by_us() -> bool:
    frame = inspect.currentframe()
    while frame is not None:
        name = frame.f_globals.get("__name__")
        if name != __name__ and _package(name) == _OURS:
            return True
        frame = frame.f_back
    return False


def _instances(example: object, *packages: str) -> list[Any]:
    """The compiled functions of `example`'s type that wrap a function of these packages."""
    found = [x for x in gc.get_referrers(type(example)) if type(x) is type(example)]
    return [x for x in found if _package(getattr(x, "__module__", None)) in packages]


def _release_ours() -> None:
    """The programs of this package and of JAX's single operations. The caller's own stay."""
    jitted = jax.jit(_package)
    functions = _instances(jitted, "jax", _OURS)
    for wrapper in _instances(eqx.filter_jit(_package), "equinox", _OURS):
        functions += [x for x in vars(wrapper).values() if type(x) is type(jitted)]
    for function in functions:
        with contextlib.suppress(AttributeError):  # another thread is still making it
            function.clear_cache()
    _return_memory()


def _release_all() -> None:
    eqx.clear_caches()
    jax.clear_caches()
    _return_memory()


def _return_memory() -> None:
    executables.clear()
    gc.collect()
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only glibc has it, or needs it
        ctypes.CDLL(None).malloc_trim(0)


class _Listener:
    """Releases our programs when the budget is spent, and all if the others alone exceed it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._in_use = False  # a process that only imports the package is left alone
        self._uncounted = self._our_seconds = self._other_seconds = 0.0
        self._maps_without_code = self._maps_without_ours = math.inf

    def __call__(self, event: str, duration_secs: float, **_: object) -> None:
        if event == _TRACED:  # the caller's `jit` compiles our code after we have returned
            self._in_use = self._in_use or _called_by_us()
        if event != _LOWERED:
            return
        self._uncounted += duration_secs
        if _called_by_us():
            self._our_seconds += duration_secs
        else:
            self._other_seconds += duration_secs
        if self._uncounted > _SECONDS_BETWEEN_COUNTS and self._lock.acquire(blocking=False):
            try:
                self._uncounted = 0.0
                if on_cpu() and (maps := memory_maps()) is not None:
                    self._bound_maps(maps)
                # A process that compiled again alone would wait for the others' autotuning.
                elif on_cpu() or jax.process_count() == 1:
                    self._bound_seconds()
            finally:
                self._lock.release()

    def note_use(self) -> None:
        """For work that compiles nothing itself, but whose results the caller's `jit` may take."""
        self._in_use = True

    def before_loading(self) -> None:
        """An executable from disk holds as much as one that was lowered here."""
        self._in_use = True
        self(_LOWERED, _SECONDS_BETWEEN_COUNTS)

    def _bound_maps(self, maps: int) -> None:
        base = self._maps_without_code = min(self._maps_without_code, maps)
        self._maps_without_ours = min(self._maps_without_ours, maps)
        budget, room = _MAPS * _budget(), _SYSTEM_SHARE * (_map_limit() - base)
        if not self._in_use or maps <= min(self._maps_without_ours + budget, base + room):
            return
        _release_ours()
        self._maps_without_ours = memory_maps() or maps
        if self._maps_without_ours - base > min(budget, room / 2):
            _release_all()
            self._maps_without_code = self._maps_without_ours = memory_maps() or maps
        self._in_use = _called_by_us()

    def _bound_seconds(self) -> None:
        budget = _SECONDS * _budget()
        if self._in_use and self._other_seconds > 2 * budget:
            _release_all()
            self._our_seconds = self._other_seconds = 0.0
            self._in_use = _called_by_us()
        elif self._our_seconds > budget:
            _release_ours()
            self._our_seconds = 0.0


listener = _Listener()
jax.monitoring.register_event_duration_secs_listener(listener)
