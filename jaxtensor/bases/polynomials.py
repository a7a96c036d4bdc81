"""Orthogonal polynomials, by their three-term recurrences."""

import abc
import math
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..checks import check_count
from .basis import AbstractBasis


class AbstractPolynomials(AbstractBasis):
    """The polynomials of degree 0 to `degree`, starting from p_0 = 1."""

    degree: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count("degree", self.degree, 0)

    @abc.abstractmethod
    def _recurrence(self, k: int) -> tuple[float, float]:
        """(a, b) in p_k+1 = a x p_k - b p_k-1."""

    @property
    def size(self) -> int:
        return self.degree + 1

    def __call__(self, x: Float[ArrayLike, "*points"]) -> Float[Array, "size *points"]:
        if isinstance(x, np.ndarray):  # which compiles nothing
            return jax.device_put(vandermonde(self, x.astype(jnp.result_type(float, x))))
        x = jnp.asarray(x, jnp.result_type(float, x))
        degrees = jnp.arange(self.size).reshape(-1, *[1] * x.ndim)
        before, current = jnp.zeros_like(x), jnp.ones_like(x)
        values = jnp.ones((self.size, *x.shape), x.dtype)
        for k in range(self.degree):
            a, b = self._recurrence(k)
            before, current = current, a * x * current - b * before
            values = jnp.where(degrees > k, current, values)  # vectorises, where a stack does not
        return values

    def constant(self) -> Float[Array, " size"]:
        return jnp.asarray(np.eye(self.size)[0])

    def roughness(self) -> Float[Array, "size size"]:
        return jnp.asarray(np.diag(np.arange(self.size) ** 2.0))


@final
class Legendre(AbstractPolynomials):
    """Legendre polynomials, orthonormal under the uniform distribution on [-1, 1]."""

    def _recurrence(self, k: int) -> tuple[float, float]:
        a = math.sqrt((2 * k + 1) * (2 * k + 3)) / (k + 1)
        return a, k / (k + 1) * math.sqrt((2 * k + 3) / max(2 * k - 1, 1))


@final
class Chebyshev(AbstractPolynomials):
    """Chebyshev polynomials of the first kind, cos(k arccos x) on [-1, 1]."""

    def _recurrence(self, k: int) -> tuple[float, float]:
        return (2.0, 1.0) if k else (1.0, 0.0)


@final
class Hermite(AbstractPolynomials):
    """Hermite polynomials, orthonormal under the standard normal distribution."""

    def _recurrence(self, k: int) -> tuple[float, float]:
        return 1 / math.sqrt(k + 1), math.sqrt(k / (k + 1))


def vandermonde(basis: AbstractPolynomials, x: np.ndarray) -> Float[np.ndarray, "size *points"]:
    """`basis(x)` in NumPy, for a constant of compiled code."""
    rows = [0 * x, 1 + 0 * x]
    for a, b in map(basis._recurrence, range(basis.degree)):
        rows.append(a * x * rows[-1] - b * rows[-2])
    return np.stack(rows[1:])


def evaluate_by_scan(basis: AbstractPolynomials, x: Array) -> Float[Array, "size *points"]:
    """`basis(x)` by a loop, whose program does not grow with the degree."""
    return _recur(basis, x, jnp.ones_like(x), lambda values: values)


def power_sums(basis: AbstractPolynomials, x: Array, weights: Array) -> Float[Array, "rows size"]:
    """Each polynomial's weighted sum over each row of points, without a table of them all."""
    return _recur(basis, x, weights, lambda values: values.sum(axis=-1)).T


def _recur(
    basis: AbstractPolynomials, x: Array, first: Array, kept: Callable[[Array], Array]
) -> Array:
    def step(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = state
        return (current, factors[0] * x * current - factors[1] * before), kept(current)

    factors = jnp.asarray([basis._recurrence(k) for k in range(basis.size)], x.dtype)
    return lax.scan(step, (jnp.zeros_like(first), first), factors)[1]


def differentiation_matrix(basis: Legendre) -> Float[np.ndarray, "size size"]:
    """The matrix from a polynomial's coefficients to those of its derivative."""
    degrees = np.arange(basis.size)
    norms, gaps = np.sqrt(2 * degrees + 1), degrees - degrees[:, None]
    return np.outer(norms, norms) * ((gaps > 0) & (gaps % 2 == 1))
