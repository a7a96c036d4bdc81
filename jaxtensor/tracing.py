"""Code that runs both on known values and under a JAX transformation."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


def is_concrete(*trees: Any) -> bool:
    """Whether every value is known now, so that Python may branch on it."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """Whether operations on `trees` run now. Inside `jit` they do not, even on constants."""
    return is_concrete(trees, jnp.zeros(()))


def is_transformed() -> bool:
    """Whether this runs under any transformation, even `grad` alone."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state != jax.extend.core.get_opaque_trace_state()


def array_module(*trees: Any) -> ModuleType:
    """NumPy for known values, where each JAX operation would be compiled apart; else jnp."""
    return np if is_concrete(*trees) else jnp


def known(tree: Any) -> Any:
    """The values without their derivatives. Under `grad` or `jvp` alone, they are concrete."""
    if is_concrete(tree):
        return tree
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)


def cached_per_precision(maxsize: int) -> Callable[[Function], Function]:
    """`functools.lru_cache` for NumPy arrays that reach JAX, with an entry for either precision.

    While any traced program holds a NumPy array, JAX reuses its conversion of that object, even
    after `jax_enable_x64` has changed. For the same reason a module's constants are tuples.
    """

    def decorator(function: Any) -> Any:
        @functools.lru_cache(maxsize)
        def cached(x64: bool, /, *arguments: Any, **options: Any) -> Any:
            return function(*arguments, **options)

        @functools.wraps(function, updated=())
        def call(*arguments: Any, **options: Any) -> Any:
            return cached(jax.config.read("jax_enable_x64"), *arguments, **options)

        return call

    return decorator


def while_loop(
    condition: Callable[[State], Any], body: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, as a Python loop while the state is known."""
    while is_concrete(state) and is_concrete(going := condition(state)):
        if not going:
            return state
        state = body(state)
    return jax.lax.while_loop(condition, body, state)
