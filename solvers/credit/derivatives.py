"""Derivatives in single intensities that a method does not resolve by itself."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.runtime import known, warn_if

from ..models.pool import CreditPool

_LEAST_HAZARD = 1e-12  # a rarer default needs a common factor beyond the copula's nodes
_DISTINCT = 1e-3  # relative; a basis does not tell nearer hazards apart
_AT_ZERO = (
    "Under a copula, the derivative in an intensity of zero is not reliable: that default needs an "
    "infinite common factor. Give the name a small intensity, such as 1e-6."
)
_CURVATURE = (
    "ForwardEquation's basis does not resolve second derivatives in single names' spreads, or "
    "in those of over 20 names' intensities, which can be off by 20% or more. "
    "Take differences of first derivatives."
)
_HAZARD_STEP = 0.05


def _hazards(pool: CreditPool, maturity: float) -> Array:
    periods = 1 + np.searchsorted(pool.knots, maturity)
    return jnp.sort(known(pool).intensities[:, :periods].mean(axis=1)) * maturity


def warning_at_zero(pool: CreditPool, maturity: float) -> CreditPool:
    """`pool`, which under a copula warns of a derivative in an intensity of zero."""
    if pool.correlations is None:
        return pool
    unreliable = (_hazards(pool, maturity)[0] < _LEAST_HAZARD) & (
        known(pool.correlations).max() > 0
    )
    return eqx.tree_at(
        lambda p: p.intensity, pool, _warning(1, _AT_ZERO, pool.intensity, unreliable)
    )


def has_single_names(pool: CreditPool) -> bool:
    return pool.intensity.size > len(pool.knots) + 1


def lacks_curvature(pool: CreditPool, maturity: float, full_rank: bool) -> Array:
    """Whether a basis for this pool misses second derivatives in single names."""
    hazards = _hazards(pool, maturity)
    spanned = full_rank & jnp.all(jnp.diff(hazards) > _DISTINCT * hazards[1:])
    return ~spanned & (jnp.any(known(pool.contagion)) | (pool.factor is not None))


def warning_of_curvature(pool: CreditPool, maturity: float, full_rank: bool) -> CreditPool:
    """`pool`, which warns once a second derivative is taken that its basis misses."""
    if not has_single_names(pool):
        return pool
    intensity = _warning(2, _CURVATURE, pool.intensity, lacks_curvature(pool, maturity, full_rank))
    return eqx.tree_at(lambda p: p.intensity, pool, intensity)


def intensity_steps(pool: CreditPool, maturity: float) -> Array:
    """For differences of a gradient. They are large, since each solve has an error of its own."""
    names = pool.names * (len(pool.knots) + 1) // pool.intensity.size  # that share a number
    strength = 0 if callable(pool.contagion) else jnp.max(pool.contagion)
    return jnp.full(pool.intensity.size, _HAZARD_STEP / (maturity * names * (1 + strength)))


def with_intensity(pool: CreditPool, numbers: Array) -> CreditPool:
    return eqx.tree_at(lambda p: p.intensity, pool, numbers.reshape(pool.intensity.shape))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _warning(order: int, message: str, array: Array, unreliable: Array) -> Array:
    return array


@_warning.defjvp
def _warning_jvp(
    order: int, message: str, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    if order > 1:
        return _warning(order - 1, message, *primals), tangents[0]
    warn_if(primals[1], message)
    return primals[0], tangents[0]
