"""Errors, warnings and refusals that hold under every JAX transformation."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .tracing import is_concrete

Tree = TypeVar("Tree")


def error_if(tree: Tree, failed: Any, message: str) -> Tree:
    """`tree`, or a ValueError if any entry of `failed` is true; if traced, when the code runs."""
    if not is_concrete(failed):
        return after_check(tree, lambda x: eqx.error_if(x, failed, message))
    if np.any(failed):
        raise ValueError(message)
    return tree


def after_check(tree: Tree, check: Callable[[Any], Any]) -> Tree:
    """`tree`, whose values and derivatives both wait for `check`, an equinox `error_if`.

    That guards values only, and `jit(grad(f))` drops it with them as dead code. A checked factor
    of one is part of every derivative.
    """
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    one, rest = check((jnp.ones((), jnp.float32), rest))
    return eqx.combine(jax.tree.map(lambda x: x * one.astype(x.dtype), floats), rest)


def warn_if(doubtful: Any, message: str, *figures: Any) -> None:
    """Warn with `message.format(*figures)` if `doubtful`; if traced, when the code runs."""

    def warn(doubtful: Any, *figures: Any) -> None:
        if np.any(doubtful):
            warnings.warn(message.format(*map(np.asarray, figures)), stacklevel=2)

    if is_concrete(doubtful, figures):
        warn(doubtful, *figures)
    else:
        jax.debug.callback(warn, doubtful, *figures)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(message: str, tree: Tree) -> Tree:
    """`tree`, but differentiating it raises rather than give a silent zero.

    Inside a derivative rule, it refuses the next order.
    """
    return tree


@refusing_derivatives.defjvp
def _refuse(message: str, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    raise NotImplementedError(message)
