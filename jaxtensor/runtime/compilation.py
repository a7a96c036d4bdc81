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

# On a CPU, XLA's older emitters take about half as long, and their code here runs as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, bool]:
    try:
        jax.jit(lambda: 0, compiler_options=_OLDER_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OLDER_EMITTERS


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `equinox.filter_jit`, but an eager call on a CPU compiles sooner, or not at all.

    Only an outermost `jit` may choose the compiler's options. With the compilation cache on, a
    module's own function skips tracing too, so it must depend on its arguments alone.
    """
    usual = eqx.filter_jit(function)
    quick = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_options()))  # type: ignore[call-overload]

    @unsharded
    @functools.wraps(function)
    def call(*arguments: object) -> T:
        if not (on_cpu() and is_eager(arguments)):
            return usual(*arguments)
        if found := executables.bound(call, function, arguments, _options):
            return found()
        return quick()(*arguments)

    return call
