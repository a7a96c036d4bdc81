"""Square roots of a correlation, and the derivative of correlated noise in that correlation."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from jaxtensor.extend import einsum, lapack, matmul, reciprocal
from jaxtensor.runtime import if_known, refusing_derivatives, xp

_SMALL_ROOT = 0.1  # below this, a direction's root makes the derivative too noisy without pairing
_LIFT = 0.02  # the least root at which a paired derivative is taken
MAIN_FACTORS = 6


class AbstractRoot(eqx.Module):
    """Turns independent normals into correlated ones. `roots` are those of the eigenvalues."""

    roots: eqx.AbstractVar[Array]

    @property
    @abc.abstractmethod
    def factors(self) -> int:
        """How many independent normals drive the assets."""

    @abc.abstractmethod
    def variance(self, exposures: Float[Array, "assets m"]) -> Float[Array, " m"]:
        """Of each column's weighted sum of the correlated normals."""

    @abc.abstractmethod
    def __call__(self, normals: Float[Array, "factors m"]) -> Float[Array, "assets m"]: ...

    @abc.abstractmethod
    def change(self, step: Array, noise: Float[Array, "assets m"]) -> Float[Array, "assets m"]:
        """How `noise` moves when the correlation moves by `step`. Linear in `step`."""

    @abc.abstractmethod
    def with_roots(self, roots: Array) -> "AbstractRoot":
        """The same directions, all of them, with other roots."""

    @abc.abstractmethod
    def main_factors(self) -> tuple[Float[Array, "few assets"], Float[Array, " few"]]:
        """Loadings and weights of a few terms that carry most of the off-diagonal part."""

    def is_nearly_singular(self) -> Array:
        """Whether some direction has almost no noise, which `change` needs to see its effect."""
        return xp.min(self.roots) < _SMALL_ROOT

    def paired(self) -> "AbstractRoot":
        """Two stacked roots that give the null directions a little noise, with opposite signs."""
        lifted = jnp.maximum(self.roots, _LIFT)
        flipped = jnp.where(lifted < _SMALL_ROOT, -lifted, lifted)
        return jax.vmap(self.with_roots)(jnp.stack([lifted, flipped]))


@final
class EqualRoot(AbstractRoot):
    """For one correlation between all pairs. The roots are for deviations and for the mean."""

    roots: Float[Array, " 2"]
    assets: int = eqx.field(static=True)
    independent: bool = eqx.field(static=True)

    @property
    def factors(self) -> int:
        return self.assets

    def variance(self, exposures: Array) -> Array:
        return xp.sum(self(exposures) ** 2, axis=0)  # this root is symmetric

    def __call__(self, normals: Array) -> Array:
        return normals if self.independent else self._scale(self.roots, normals)

    def change(self, step: Array, noise: Array) -> Array:
        derivatives, values = jnp.asarray([-1, self.factors - 1], noise.dtype) / 2, self.roots**2
        return step * self._scale(derivatives * reciprocal(values, values > 0), noise)

    def with_roots(self, roots: Array) -> "EqualRoot":
        return EqualRoot(roots, self.factors, independent=False)

    def main_factors(self) -> tuple[Array, Array]:
        return xp.ones((1, self.factors), self.roots.dtype), 1 - self.roots[:1] ** 2

    @staticmethod
    def _scale(by: Array, values: Array) -> Array:
        return by[0] * values + (by[1] - by[0]) * values.mean(axis=0)


@final
class MatrixRoot(AbstractRoot):
    """For a matrix, from its eigenvectors, largest eigenvalue first."""

    roots: Float[Array, " assets"]
    vectors: Float[Array, "assets assets"]
    matrix: Float[Array, "assets factors"]

    @property
    def factors(self) -> int:
        return self.matrix.shape[-1]

    def variance(self, exposures: Array) -> Array:
        return xp.sum(xp.einsum("af,am->fm", self.matrix, exposures) ** 2, axis=0)

    def __call__(self, normals: Array) -> Array:
        return einsum("af,fm->am", self.matrix, normals)

    def change(self, step: Array, noise: Array) -> Array:
        # The derivative of the symmetric root (a Sylvester equation), applied to root^-1 noise.
        q, s = self.vectors, jnp.abs(self.roots)
        step = _off_diagonal(jnp.broadcast_to(step, q.shape))  # one number moves every pair
        sums = s * (s[:, None] + s)
        rotated = einsum("ai,ab,bj->ij", q, step, q) * reciprocal(sums, sums > 0)
        return einsum("ai,ij,bj,bm->am", q, rotated, q, noise)

    def with_roots(self, roots: Array) -> "MatrixRoot":
        return _symmetric_root(self.vectors, roots)

    def main_factors(self) -> tuple[Array, Array]:
        return self.vectors[:, :MAIN_FACTORS].T, self.roots[:MAIN_FACTORS] ** 2


def known_rank(correlation: Array, assets: int) -> int:
    """The rank of the correlation's departure from independence: 0 for none, all if traced."""
    return if_known(_rank, correlation, assets, otherwise=assets)


def _rank(correlation: Array, assets: int) -> int:
    if correlation.ndim == 0:
        return 0 if assets == 1 or float(correlation) == 0 else assets
    values = np.linalg.eigvalsh(np.asarray(correlation))
    return int(np.sum(values > _negligible(values)))


def root_of(correlation: Array, assets: int, rank: int) -> AbstractRoot:
    """The root of a correlation whose `known_rank` is `rank`."""
    if correlation.ndim == 0:
        rho = correlation * (assets > 1)
        values = jnp.stack([1 - rho, 1 + (assets - 1) * rho])
        return EqualRoot(jnp.sqrt(jnp.maximum(values, 0)), assets, independent=rank == 0)
    values, vectors = lapack.eigh(correlation)
    roots = jnp.sqrt(jnp.where(values > _negligible(values), values, 0))[::-1]
    vectors = vectors[:, ::-1]
    if rank == assets:
        # Unlike the eigenvectors, this root is continuous: nearby markets get nearby paths.
        return _symmetric_root(vectors, roots)
    thin = (vectors * roots)[:, :rank]
    return MatrixRoot(roots, vectors, householder_to_mean(thin.T).T)


class MovingRoot(NamedTuple):
    """A symmetric root with two derivatives in the correlation.

    It has none among directions without noise. The correlation's change among those is `null_part`,
    an operator that is zero here, and counts only if the correlation `is_singular`.
    """

    fixed: AbstractRoot
    root: AbstractRoot
    null_part: AbstractRoot
    is_singular: Array


def moving_root(correlation: Array, assets: int) -> MovingRoot:
    fixed = root_of(lax.stop_gradient(correlation), assets, assets)
    message = "By Monte Carlo, a correlation has two derivatives; and one if nearly singular."
    singular = fixed.is_nearly_singular()
    correlation = refusing_derivatives(message, correlation, beyond=1, when=singular)
    step = refusing_derivatives(message, correlation, beyond=2) - lax.stop_gradient(correlation)
    roots, is_null = fixed.roots, fixed.roots < _LIFT
    if not isinstance(fixed, MatrixRoot):
        change = step * (assets > 1) * jnp.asarray([-1, assets - 1], roots.dtype)
        inverse = reciprocal(2 * roots, ~is_null)
        first = change * inverse
        moved, null_part = fixed.with_roots(roots + first - first**2 * inverse), change * is_null
        return MovingRoot(fixed, moved, fixed.with_roots(null_part), is_null.any())
    vectors, both_null = fixed.vectors, is_null[:, None] & is_null

    def operator(rotated: Array, offset: Array | int = 0) -> MatrixRoot:
        return MatrixRoot(roots, vectors, offset + matmul(matmul(vectors, rotated), vectors.T))

    change = matmul(vectors.T, matmul(_off_diagonal(step), vectors))
    # Each order solves a Sylvester equation, which is diagonal in the eigenvectors.
    inverse = reciprocal(roots[:, None] + roots, ~both_null)
    first = change * inverse
    moved = operator(first - matmul(first, first) * inverse, fixed.matrix)
    return MovingRoot(fixed, moved, operator(change * both_null), is_null.any())


def axis_to_mean(count: int) -> Float[np.ndarray, " count"]:
    """That of the reflection which swaps the first coordinate with the direction (1, ..., 1)."""
    axis = np.eye(1, count)[0] - count**-0.5
    return axis / (np.linalg.norm(axis) or 1)


def reflected(normals: Float[Array, "factors m"], axis: Float[ArrayLike, " factors"]) -> Array:
    """Householder's reflection along a unit `axis`."""
    column = jnp.asarray(axis, normals.dtype)
    return normals - 2 * column[:, None] * matmul(column, normals)


def householder_to_mean(normals: Float[Array, "factors m"]) -> Float[Array, "factors m"]:
    return reflected(normals, axis_to_mean(len(normals)))


@jax.custom_jvp
def with_correlation_tangent(correlation: Array, root: AbstractRoot, noise: Array) -> Array:
    """`noise`, which `root` made, as a differentiable function of the correlation."""
    return noise


@with_correlation_tangent.defjvp
def _correlation_jvp(
    primals: tuple[Array, AbstractRoot, Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    message = "A simulation has a first derivative in the correlation, and no second."
    refusing_derivatives(message, primals[0])
    _, root, noise = lax.stop_gradient(primals)
    return noise, tangents[2] + root.change(tangents[0], noise)


def _symmetric_root(vectors: Array, roots: Array) -> MatrixRoot:
    return MatrixRoot(roots, vectors, einsum("ai,bi->ab", vectors * roots, vectors))


def _negligible(ascending: Array | np.ndarray) -> Array | np.ndarray:
    return 20 * jnp.finfo(ascending.dtype).eps * ascending[-1]


def _off_diagonal(step: Array) -> Array:
    """The part of a step that a correlation matrix can take."""
    return (step + step.T) / 2 * (1 - jnp.eye(len(step), dtype=step.dtype))
