"""The box in which the factor is solved for, and its coefficients over time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import ensure, in_numpy, known, xp

from ...differences import map_solves
from ...models.factor import Factor

_MOMENT_STEPS = 64
_FAR = 8  # times the width that the factor can reach


class Domain(NamedTuple):
    """The factor is `centre + frame @ (x - 1/2)`, for x in the unit cube."""

    centre: Float[Array | np.ndarray, " variables"]
    frame: Float[Array | np.ndarray, "variables variables"]

    def points(self, x: ArrayLike) -> Array:
        return self.centre + xp.matmul(x - 0.5, self.frame.T)

    def unit(self, y: ArrayLike) -> Array:
        return xp.matmul(y - self.centre, xp.linalg.inv(self.frame).T) + 0.5

    @property
    def bounds(self) -> np.ndarray:
        """A row (lower, upper) for each variable."""
        return np.asarray(self.centre)[:, None] + np.outer(
            np.abs(self.frame).sum(axis=1), [-0.5, 0.5]
        )


def over_time(function: Callable[[ArrayLike], Array], times: np.ndarray, varies: bool) -> Array:
    """Its values, on a first axis of the times; or if nothing `varies`, of size one."""
    if not varies:
        return xp.asarray(function(times[0]))[None]
    try:
        return map_solves(function, times, function)
    except jax.errors.JAXTypeError:  # a function in plain Python, which needs a known time
        return xp.stack([function(time) for time in times])


def coefficients(factor: Factor, times: np.ndarray) -> tuple[Array, Array]:
    """The drift and the covariance, each as `over_time` gives them."""
    drift = over_time(factor.drift_at, times, callable(factor.drift))
    covariance = over_time(factor.covariance_at, times, callable(factor.volatility))
    ensure(xp.isfinite(known(drift)).all(), "The factor's drift must be finite at all times.")
    finite = xp.isfinite(known(covariance)).all()
    ensure(finite, "The factor's volatility must be finite at all times.")
    return drift, covariance


def factor_domain(factor: Factor | None, maturity: float, negligible: float) -> Domain:
    """The knock-out, or a box that the factor leaves with `negligible` probability."""
    if factor is None:
        return Domain(np.zeros(0), np.zeros((0, 0)))
    times = np.linspace(0, maturity, _MOMENT_STEPS + 1)
    drift, covariance = known(coefficients(factor, (times[1:] + times[:-1]) / 2))
    reversion = xp.broadcast_to(factor.reversion, factor.variables)
    means = _decayed(factor.origin, drift, reversion, times)
    covariances = _decayed(0.0, covariance, reversion + reversion[:, None], times)
    axes = xp.eye(factor.variables)
    if factor.variables > 2 and not factor.knock_out:
        gradient = known(jax.grad(factor.multiplier)(factor.origin))
        axes = _principal_axes(gradient, covariances.mean(axis=0))
    centres = xp.matmul(means, axes.T)
    reach = xp.sqrt(-2 * np.log(negligible) * xp.einsum("ia,tab,ib->ti", axes, covariances, axes))
    lower, upper = (centres - reach).min(axis=0), (centres + reach).max(axis=0)
    if factor.knock_out:  # a far side stands for a barrier on the other side alone
        (left, right), width = np.transpose(factor.knock_out), upper - lower
        lower = xp.where(left < lower - _FAR * width, lower - width, left)
        upper = xp.where(right > upper + _FAR * width, upper + width, right)
    inverse = xp.linalg.inv(axes)
    return Domain(xp.matmul(inverse, (lower + upper) / 2), inverse * (upper - lower))


@in_numpy
def _decayed(start: ArrayLike, inflow: Array, decay: Array, times: np.ndarray) -> Array:
    """x at the equally spaced `times`, for dx = (inflow - decay x) dt."""
    step, shape = times[1], (-1, *[1] * decay.ndim)
    growth = step * xp.where(decay > 0, -xp.expm1(-decay * step) / (decay * step + 1e-300), 1)
    lags = (times[:, None] - times[1:]).reshape(len(times), *shape)
    kernel = (lags > -step / 2) * xp.exp(-decay * xp.abs(lags))
    return start * xp.exp(-decay * times.reshape(shape)) + (kernel * inflow).sum(axis=1) * growth


@in_numpy
def _principal_axes(gradient: Array, covariance: Array) -> Array:
    """Uncorrelated coordinates, of which only the first moves the intensities at the start.

    The value then needs few wavelets in the others, and no corner has an extreme intensity.
    """
    root = xp.linalg.cholesky(covariance)
    leading = xp.column_stack([xp.matmul(gradient, root), np.eye(len(root))])
    return xp.matmul(xp.linalg.qr(leading)[0].T, xp.linalg.inv(root))
