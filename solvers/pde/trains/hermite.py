"""Functions of a few independent normal factors, in Hermite functions of a bounded total degree.

A function f is held as the coefficients of f times the root of the normal density, on the last
axis. A rotation of the factors keeps the total degree, so it is exact. The Hermite functions are
narrower than the density by a `scale`: they spend their resolution where the probability is.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.special
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.runtime import cached_per_precision, cond, is_concrete, xp

Carry = TypeVar("Carry")
_Triple = tuple[Array, Array, Array]


def scan(step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any) -> Any:
    """`lax.scan`, as a Python loop on known values. `step` must close over no traced one."""
    if not is_concrete(carry, xs):
        return lax.scan(step, carry, xs)
    leaves, structure = jax.tree.flatten(xs)
    outputs = []
    for row in zip(*leaves, strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


class Space(NamedTuple):
    """The coefficients of fewer factors come first, so a narrower space is a prefix."""

    width: int
    degree: int

    @property
    def size(self) -> int:
        return math.comb(self.degree + self.width, self.width)

    def rotated(self, x: Array, angles: Float[Array, " planes"], backwards: bool = False) -> Array:
        """After a Givens rotation in each pair of neighbouring factors, or after their inverse."""
        if self.width == 1:
            return x
        blocks = _blocks(self, 2)

        def turn(x: Array, plane: Array, angle: Array) -> Array:
            matrices = _rotations(angle, self.degree)
            return blocks.times([a[:n, :n] for n, a in enumerate(matrices, 1)], x, plane)

        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return cond(row[1] != 0, turn, lambda x, *_: x, x, *row), None

        rows = np.arange(self.width - 1), angles[: self.width - 1]
        return scan(step, x, (rows[0][::-1], -rows[1][::-1]) if backwards else rows)[0]

    def along(self, matrix: Float[Array, "*batch n n"], x: Array, factor: Array) -> Array:
        """Galerkin's product with a matrix in one factor."""
        sizes = range(1, self.degree + 2)
        return _blocks(self, 1).times([matrix[..., :n, :n] for n in sizes], x, factor)


class _Blocks(NamedTuple):
    """For each factor or plane, an order in which an operator on it is block diagonal.

    The blocks of size n come n-th, as the columns of one matrix with `entries[n - 1]` entries.
    """

    orders: np.ndarray
    inverses: np.ndarray
    entries: tuple[int, ...]

    def times(self, matrices: Sequence[Array], x: Array, which: Array) -> Array:
        def permuted(x: Array, table: np.ndarray) -> Array:
            return xp.take(x, xp.take(table, which, axis=0), axis=-1, mode="clip")

        batch, x = x.shape[:-1], permuted(x, self.orders)
        ends = itertools.pairwise(itertools.accumulate(self.entries, initial=0))
        parts = [
            xp.matmul(a, x[..., start:end].reshape(*batch, a.shape[-1], -1)).reshape(*batch, -1)
            for a, (start, end) in zip(matrices, ends, strict=True)
            if end > start
        ]
        return permuted(xp.concatenate(parts, axis=-1), self.inverses)


@cached_per_precision(64)
def _blocks(space: Space, factors: int) -> _Blocks:
    degrees = np.zeros((1, 0), np.int16)
    for _ in range(space.width):
        new, old = np.nonzero(np.c_[: space.degree + 1] + degrees.sum(axis=1) <= space.degree)
        degrees = np.column_stack([degrees[old], new.astype(np.int16)])
    orders = []
    for k in range(space.width - factors + 1):
        own, total = degrees[:, k], degrees.sum(axis=1)
        sizes = own + degrees[:, k + 1] if factors == 2 else space.degree - total + own
        others = np.delete(degrees, slice(k, k + factors), axis=1)
        orders.append(np.lexsort([*others.T, own, sizes]))
    inverses = np.argsort(orders, axis=1).astype(np.int32)
    return _Blocks(np.array(orders, np.int32), inverses, tuple(np.bincount(sizes).tolist()))


@cached_per_precision(16)
def _angular_modes(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each degree in a plane, the eigenpairs of the angular momentum; and a table of signs."""
    values, vectors = np.zeros((degree + 1, 1, degree + 1)), np.zeros((degree + 1,) * 3)
    for n in range(degree + 1):
        steps = np.sqrt(np.arange(1, n + 1) * np.arange(n, 0, -1))
        pairs = np.linalg.eigh(np.diag(steps, -1))
        values[n, 0, : n + 1], vectors[n, : n + 1, : n + 1] = pairs
    gaps = np.arange(degree + 1) - np.c_[: degree + 1]
    return values, vectors, np.where(gaps % 4 < 2, 1.0, -1.0)


def _rotations(angle: Array, degree: int) -> Float[Array, "degrees n n"]:
    """Wigner's matrices. The cosines fill the even diagonals, and the sines the odd ones."""
    values, vectors, signs = _angular_modes(degree)
    waves = xp.cos(angle * values) + xp.sin(angle * values)
    return signs * xp.matmul(vectors * waves, vectors.swapaxes(1, 2))


def transition(correlation: Array, degree: int, scale: float) -> Float[Array, "n n"]:
    """Mehler's kernel: the conditional mean, given a new factor with this `correlation`.

    Its generating function is a multiple of exp(own (a^2 + b^2) / 2 + mixed a b).
    """
    variances = 1 + correlation * np.array([1.0, -1.0])
    sizes = scale**2 + (1 - scale**2) * variances / 2
    plus, minus = variances / sizes - 1
    own, mixed, n = (plus + minus) / 2, (plus - minus) / 2, np.arange(degree + 1)
    gaps = n - n[:, None]
    pairs, logs = np.maximum(gaps, 0) // 2, scipy.special.gammaln(n + 1)
    terms = np.exp((logs - logs[:, None]) / 2 - logs[pairs]) * 0.5**pairs
    root = np.where((gaps >= 0) & (gaps % 2 == 0), terms, 0) * own**pairs
    return scale / xp.sqrt(sizes.prod()) * xp.matmul(root.T * mixed**n, root)


def indicator(
    bounds: Float[Array, "*batch"], orders: int, degree: int, scale: float
) -> Float[Array, "orders *batch n n"]:
    """The matrices of 1{x < bound}, and of its derivatives in the bound of lower `orders`."""
    t, size = xp.clip(bounds / scale, -50, 50), degree + orders
    n, first = np.arange(size), xp.exp(-(t**2) / 4) / (2 * math.pi) ** 0.25

    def step(state: _Triple, n: Array) -> tuple[_Triple, Array]:
        t, before, now = state
        return (t, now, (t * now - n**0.5 * before) / (n + 1) ** 0.5), now

    values = xp.moveaxis(scan(step, (t, 0 * first, first), 1.0 * n)[1], 0, -1)
    lowering = np.diag(np.sqrt(n[1:]), 1)
    derivatives = [values]
    for _ in range(orders - 2):
        derivatives.append(xp.matmul(derivatives[-1], (lowering - lowering.T) / (2 * scale)))
    h = [each[..., : degree + 1] for each in derivatives]
    n, lowered = n[: degree + 1], xp.matmul(values, lowering)[..., : degree + 1]

    def outer(a: Array, b: Array) -> Array:
        return a[..., :, None] * b[..., None, :]

    # Off the diagonal, the integral of two eigenfunctions is their Wronskian over the gap.
    unit, ndtr = np.eye(degree + 1), (scipy if is_concrete(t) else jax.scipy).special.ndtr
    diagonal = ndtr(t)[..., None] - xp.cumsum(h[0] * lowered / np.maximum(n, 1), axis=-1)
    wronskians = (outer(h[0], lowered) - outer(lowered, h[0])) / (n[:, None] - n + unit)
    leibniz = (
        sum(math.comb(m, k) * outer(h[k], h[m - k]) for k in range(m + 1)) / scale
        for m in range(orders - 1)
    )
    return xp.stack([wronskians + unit * diagonal[..., None], *leibniz])
