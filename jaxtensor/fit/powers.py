"""Entrywise powers and quotients: exact where the ranks allow, and else by cross approximation."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import tolerance_for
from ..formats.base import AbstractTensor
from ..formats.cp import CP
from ..formats.operations import relative_error
from ..formats.runs import on_host
from ..runtime import ensure_concrete, ensure_eager, error_if, known, xp
from ..solution import NotConvergedError
from .cross import entrywise

_NEEDS_VALUES = (
    "A quotient, or a power that is not a whole number, has ranks that depend on the values. Under "
    "jit and vmap, use entrywise with the pivots of an earlier run."
)
_ZERO = "The divisor has an entry of zero."


def power(x: AbstractTensor, exponent: Any) -> AbstractTensor:
    ensure_concrete("The exponent must be known. For a traced one, use entrywise.", exponent)
    number = np.asarray(exponent).item()
    if not np.isfinite(number):
        raise ValueError(f"The exponent must be finite, got {number}.")
    if isinstance(number, complex) or number % 1:
        return _by_cross(lambda values: xp.power(values, number), x)
    if number < 0:
        return quotient(x._ones(), power(x, -number))
    return functools.reduce(operator.mul, [x] * int(number)) if number else x._ones()


def quotient(x: AbstractTensor, y: AbstractTensor) -> AbstractTensor:
    """Of two tensors in one format."""
    if max(y.ranks) == 1:
        zero = xp.any(xp.stack([xp.any(run == 0) for run in on_host(known(y._runs))]))
        return x * y._with_runs(tuple(1 / run for run in on_host(error_if(y._runs, zero, _ZERO))))
    found = _by_cross(xp.divide, x, y)
    # The samples can miss a pole, but the product cannot.
    result, dividend, divisor = known((found, x, y))
    error = relative_error(dividend, result * divisor)  # type: ignore[type-var]
    if not error <= tolerance_for(None, found.dtype) ** 0.5:
        raise NotConvergedError(
            f"The quotient times the divisor misses the dividend by {error:.1e}. The divisor "
            "probably has entries near zero."
        )
    return found


def _by_cross(function: Callable[..., Any], *tensors: AbstractTensor) -> Any:
    if isinstance(tensors[0], CP):
        raise TypeError("This result is no CP tensor of known rank. Convert with to_tt first.")
    ensure_eager(_NEEDS_VALUES, known(tensors))
    with np.errstate(all="ignore"):  # cross names the entry that is not finite
        found = entrywise(function, *tensors, key=jax.random.key(0)).value
    return found.astype(jnp.result_type(found.dtype, *(x.dtype for x in tensors)))
