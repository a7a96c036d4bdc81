"""What a compiled program depends on, as bytes that mean the same in another process."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import io
import os
import pickle
import platform
import sys
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy

from .. import lazy
from .threads import cores

# Code of these packages is fixed by their versions or by our source. Any other may have changed.
_KNOWN = {"jaxtensor", "jax", "jaxlib", "equinox", "numpy", "builtins"}
# Those that exist now, since more appear as JAX's experimental modules load.
_SETTINGS = sorted(x for x in jax.config.values if "_cache" not in x and "_log" not in x)
_CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
# equinox puts a sentinel, which it tells by identity, in the structure of every module.
_SENTINEL = jax.tree.structure(eqx.nn.Identity()).node_data()[1][0]  # type: ignore[attr-defined]


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: object) -> int | None:
        return 0 if value is _SENTINEL else None

    def reducer_override(self, value: object) -> Any:
        is_code = isinstance(value, type | FunctionType | BuiltinFunctionType)
        if str((value if is_code else type(value)).__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, _: int) -> object:
        return _SENTINEL


def encoded(value: object) -> bytes | None:
    """None if `value` holds a user's code or a closure, or would not come back equal."""
    pickler = _Pickler(file := io.BytesIO())
    pickler.fast = True  # or the bytes would show which equal parts are one object
    try:
        pickler.dump(value)
        return file.getvalue() if decoded(file.getvalue()) == value else None
    except Exception:  # an object may refuse in any way
        return None


def decoded(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()


def settings() -> tuple[object, ...]:
    """JAX's configuration, as this thread sees it now."""
    return tuple(map(jax.config.values.get, _SETTINGS))


def digest(call: object, device: jax.Device) -> str | None:
    """Of a call and of all else that its program depends on; None if that cannot be told."""
    if (data := encoded(call)) is None or not source_is_as_imported():
        return None
    variables = sorted(x for x in os.environ.items() if x[0].startswith(("XLA_", "EQX_")))
    hardware = (device.id, device.client.platform_version, device.client.device_count(), cores())
    context = (_installation(), variables, hardware, _SETTINGS, settings())
    return hashlib.sha256(repr(context).encode() + data).hexdigest()


@functools.cache
def _sources() -> list[Path]:
    """An editable install keeps the solvers in a folder apart."""
    specs = filter(None, map(importlib.util.find_spec, ("jaxtensor", "jaxtensor.solvers")))
    folders = [Path(str(spec.origin)).parent for spec in specs]
    return sorted({path for folder in folders for path in folder.rglob("*.py")})


def source_is_as_imported() -> bool:
    """After an upgrade or an edit, the files no longer say what this process runs."""
    try:
        changes = [max(x.st_mtime, x.st_ctime) for x in map(os.stat, _sources())]
    except OSError:
        return False
    return bool(changes) and max(changes) < lazy.FIRST_IMPORT


@functools.cache
def _installation() -> tuple[object, ...]:
    source = hashlib.sha256()
    for path in _sources():
        source.update(path.name.encode() + hashlib.sha256(path.read_bytes()).digest())
    versions = [x.__version__ for x in (jax, jaxlib, eqx, np, scipy)]
    versions.append(importlib.metadata.version("optax"))  # which is slow to import
    return source.hexdigest(), sys.version, versions, _processor()


def _processor() -> list[str]:
    """Its instruction sets. Where the system does not list them, programs stay with this host."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return sorted({x for x in lines if x.startswith(_CPU_FIELDS)}) or list(platform.uname())
