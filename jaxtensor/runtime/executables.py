"""Executables on disk, found by the call that they serve.

JAX's cache finds one by its lowered program, so a new process still traces and lowers that.
"""

import collections
import contextlib
import functools
import os
import pickle
import secrets
import threading
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from ..atomic import write_atomically
from . import code_cache, devices, fingerprints, persistent_cache
from .guards import is_key

T = TypeVar("T")

_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")

_UNSEEN = object()
_locks: dict[int, threading.Lock] = collections.defaultdict(threading.Lock)


class Layout(NamedTuple):
    """A pytree without its arrays. A leaf is an "array", a "key" of some kind, or "static"."""

    structure: PyTreeDef
    leaves: tuple[tuple[Any, ...], ...]

    def filled(self, arrays: Sequence[Array]) -> Any:
        rest = iter(arrays)

        def leaf(kind: object, detail: Any = None, *_: object) -> object:
            if kind == "key":
                return jax.random.wrap_key_data(next(rest), impl=detail)
            return next(rest) if kind == "array" else detail

        return self.structure.unflatten([leaf(*each) for each in self.leaves])


def split(tree: object) -> tuple[list[Array], Layout]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    kinds: list[tuple[Any, ...]] = []
    for leaf in leaves:
        if is_key(leaf):
            arrays.append(jax.random.key_data(leaf))
            kinds.append(("key", jax.random.key_impl(leaf)))
        elif eqx.is_array(leaf):
            arrays.append(leaf)
            kinds.append(("array",))
        else:
            kinds.append(("static", leaf, type(leaf).__name__))  # since 1 == 1.0 == True
    return arrays, Layout(structure, tuple(kinds))


class Executable(NamedTuple):
    code: jax.stages.Compiled
    result: Layout

    def __call__(self, arrays: Sequence[Array]) -> Any:
        return self.result.filled(jax.block_until_ready(self.code(*arrays)))


def bound(
    name: Callable[..., object],
    function: Callable[..., T],
    arguments: tuple[object, ...],
    options: Callable[[], Mapping[str, Any]],
) -> Callable[[], T] | None:
    """The eager call of `function`, which its module holds as `name`, ready to run.

    None where `jit` must run it: on several devices, with a user's code, or with a callback.
    """
    if (folder := persistent_cache.private_folder()) is None:
        return None
    device, *others = devices.working()
    is_debugging = any(getattr(jax.config, x) for x in _DEBUGGING)
    if others or is_debugging or not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays, layout = split(arguments)
    if any(getattr(x, "committed", False) for x in arrays):  # they choose their own device
        return None
    call = name, layout, tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, arrays))
    key, held = (call, fingerprints.settings()), code_cache.executables
    if (found := held.get(key, _UNSEEN)) is _UNSEEN:
        with _locks[hash(key)]:  # a second thread waits for the first one's
            if (found := held.get(key, _UNSEEN)) is _UNSEEN:
                found = None
                if digest := fingerprints.digest(call, device):
                    path = Path(folder, f"{function.__name__}-{digest}{persistent_cache.SUFFIX}")
                    found = _load(path, device) or _build(path, function, arrays, layout, options())
                held[key] = found
    return found and functools.partial(found, arrays)


def _load(path: Path, device: jax.Device) -> Executable | None:
    try:
        name, code, uses_lapack, data = pickle.loads(zlib.decompress(path.read_bytes()))
        if name != path.name:
            return None
        if uses_lapack:  # JAX finds its routines while lowering, and would crash without them
            _load_lapack()
        code_cache.listener.before_loading()
        inputs, outputs, result = fingerprints.decoded(data)
        loaded = serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except Exception:  # it is missing, or damaged in any way; a new one replaces it
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return Executable(loaded, result)


@functools.cache
def _load_lapack() -> None:
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _build(
    path: Path,
    function: Callable[..., object],
    arrays: Sequence[Array],
    layout: Layout,
    options: Mapping[str, Any],
) -> Executable | None:
    results = []

    def flat(*arrays: Array) -> list[Array]:
        outputs, result = split(function(*layout.filled(arrays)))
        results.append(result)
        return outputs

    # An executable from JAX's cache would lose its kernels if saved again. A new name misses that.
    flat.__name__ = f"{function.__name__}_{secrets.token_hex(8)}"
    warnings.filterwarnings("default", category=_Witness)
    warned = _Counting.warnings
    lowered = jax.jit(flat, compiler_options=dict(options)).lower(*arrays)
    if warned != _Counting.warnings:  # a later process would miss the warning
        return None
    data = fingerprints.encoded((lowered.in_tree, lowered.out_tree, results[-1]))
    if data is None or "python_cpu_callback" in (text := lowered.as_text()):
        return None
    found = Executable(lowered.compile(), results[-1])
    # A full disk, or a program that JAX cannot serialise, only costs the next process time.
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        for duplicate in path.parent.glob(f"jit_{flat.__name__}-*"):
            duplicate.unlink()
        if fingerprints.source_is_as_imported():
            code = serialize_executable.serialize(found.code)[0]
            entry = pickle.dumps((path.name, code, "@lapack_" in text, data))
            write_atomically(path, zlib.compress(entry, 1))
    return found


class _Counting(type):
    """A filter of this category sees every warning, and matches none.

    `catch_warnings` would not do, since other threads run while one traces.
    """

    warnings = 0

    def __subclasscheck__(cls, _: type) -> bool:
        _Counting.warnings += 1
        return False


class _Witness(Warning, metaclass=_Counting):
    pass
