"""Compilation takes most of a first price, so the large programs take a shorter route."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from . import executables
from .devices import on_cpu
from .sharding import unsharded
from .tracing import is_eager, xp

T = TypeVar("T")

# On a CPU each of these shortens compilation by about a quarter, and the code runs as fast.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # gone from jaxlib 0.12
_FEWER_PASSES = {"xla_backend_optimization_level": 1}
_WHOLE_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@functools.cache
def _has_older_emitters() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_OLDER_EMITTERS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(*, one_core: bool = False) -> dict[str, int | str]:
    """Those that this jaxlib has. A caller who has turned optimisation off keeps it off."""
    level = {} if jax.config.read("jax_disable_most_optimizations") else _FEWER_PASSES
    emitters = _OLDER_EMITTERS if _has_older_emitters() else {}
    return {**level, **emitters, **(_WHOLE_KERNELS if one_core else {})}


def compiled(function: Callable[..., T], *, one_core: bool = False) -> Callable[..., T]:
    """Like `equinox.filter_jit`, but an eager call on a CPU compiles sooner, or not at all.

    Only an outermost `jit` may choose the compiler's options. With the compilation cache on, a
    module's own function skips tracing too, so it must depend on its arguments alone.
    """
    usual, options = eqx.filter_jit(function), functools.partial(_options, one_core=one_core)

    @functools.cache
    def quick(**chosen: int | str) -> Callable[..., T]:
        return eqx.filter_jit(function, compiler_options=chosen)  # type: ignore[call-overload]

    @unsharded
    @functools.wraps(function)
    def call(*arguments: object) -> T:
        if not (on_cpu() and is_eager(arguments)):
            return usual(*arguments)
        if found := executables.bound(call, function, arguments, options):
            return found()
        return quick(**options())(*arguments)

    return call


def compiled_task(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled`, for code that runs on every core at once: XLA does not split its kernels too."""
    return compiled(function, one_core=True)


def materialise(index: ArrayLike, compute: Callable[[], T]) -> T:
    """`compute()`, kept in memory. `index` is any traced number that is not negative.

    On a CPU, XLA repeats a cheap-looking computation inside every kernel that uses its result,
    and ignores optimisation barriers. Nor do its older emitters vectorise a kernel that overwrites
    its input. It cannot see through a branch, though this one is certain.
    """
    if not on_cpu():
        return compute()
    once = jax.jit(compute)  # so that its shape takes no second trace
    return lax.cond(
        xp.greater_equal(index, 0), once, lambda: jax.tree.map(jnp.zeros_like, once.eval_shape())
    )
