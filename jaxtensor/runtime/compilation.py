"""Compilation takes most of a first price, so the large programs take a shorter route."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax

from . import executables
from .devices import on_cpu
from .sharding import unsharded
from .tracing import is_eager

T = TypeVar("T")

# On a CPU each of these shortens compilation by about a quarter, and the code runs as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # gone from jaxlib 0.12
_FEWER_PASSES = {"xla_backend_optimization_level": 1}


@functools.cache
def _has_older_emitters() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_OLDER_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options() -> dict[str, int]:
    """Those that this jaxlib has. A caller who has turned optimisation off keeps it off."""
    level = {} if jax.config.read("jax_disable_most_optimizations") else _FEWER_PASSES
    return {**level, **(_OLDER_EMITTERS if _has_older_emitters() else {})}


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `equinox.filter_jit`, but an eager call on a CPU compiles sooner, or not at all.

    Only an outermost `jit` may choose the compiler's options. With the compilation cache on, a
    module's own function skips tracing too, so it must depend on its arguments alone.
    """
    usual = eqx.filter_jit(function)

    @functools.cache
    def quick(**options: int) -> Callable[..., T]:
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @unsharded
    @functools.wraps(function)
    def call(*arguments: object) -> T:
        if not (on_cpu() and is_eager(arguments)):
            return usual(*arguments)
        if found := executables.bound(call, function, arguments, _options):
            return found()
        return quick(**_options())(*arguments)

    return call
