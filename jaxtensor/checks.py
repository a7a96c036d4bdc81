"""Checks of the settings that many routines share."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .runtime import ensure, if_known, known, xp

_MOST_NUMBERS = 2**31


def check_count(name: str, value: object, least: int) -> int:
    """`value`, which must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    return int(value)


def finite_reals(name: str, given: Any) -> jax.Array:
    """`given` as floats, which must be finite where they are known."""
    array = xp.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real, got {array.dtype}.")
    array = array.astype(jnp.result_type(float))
    ensure(xp.isfinite(known(array)), f"{name} must be finite.")
    return array


def check_storage(numbers: int) -> None:
    """Refuse cores too large to hold, before the system runs out of memory for them."""
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"The cores would hold {numbers:,} numbers, above the limit of 2**31. Lower the ranks; "
            "round_product rounds a product without forming it."
        )


def check_tolerance(rtol: object) -> None:
    is_array = isinstance(rtol, np.ndarray | jax.Array) and not rtol.ndim
    is_number = is_array or isinstance(rtol, numbers.Real)
    if not is_number or not if_known(lambda x: 0 <= x < math.inf, rtol, otherwise=False):
        raise ValueError(f"rtol must be a known, finite number that is not negative, got {rtol!r}.")


def check_reachable(rtol: float, dtype: DTypeLike) -> None:
    """Refuse a positive tolerance below the precision of `dtype`."""
    precision = jnp.finfo(dtype)
    if 0 < rtol < precision.eps:
        advice = ' Use float64: jax.config.update("jax_enable_x64", True).'
        raise ValueError(
            f"rtol={rtol:g} is below the precision of {precision.dtype}, {precision.eps:.1e}."
            + (advice if precision.bits < 64 else "")
        )


def tolerance_for(rtol: float | None, dtype: DTypeLike) -> float:
    """`rtol`, checked; by default 1e-8 in double precision and 1e-4 in single."""
    if rtol is None:
        return 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-4
    check_tolerance(rtol)
    check_reachable(rtol, dtype)
    return float(rtol)
