"""Matrices between piecewise linear wavelets, applied level by level in linear time.

Such a matrix couples all levels. But it is a wavelet transform, a tridiagonal matrix of hat
functions, and a transposed transform, and each of those is banded. The first few levels are
quicker as one dense matrix. Level l has 2^l wavelets and 2^(l+1) cells.

Arrays have a column for each fibre. Longer fibres come first, so a finer level has a prefix.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..linalg.dense import Dense, matmul
from ..runtime import materialise, xp

DENSE_LEVELS = 5  # levels 0 to 4
_STORED = 2**13

T = TypeVar("T")


class Nodal(NamedTuple):
    """Numbers at the nodes that a level shares with the one before, and at its new ones."""

    even: Array
    odd: Array

    def joined(self) -> Array:
        pairs = xp.stack([self.even[:-1], self.odd], axis=1).reshape(-1, self.odd.shape[1])
        return xp.concatenate([pairs, self.even[-1:]])

    def plus(self, other: "Nodal") -> "Nodal":
        return Nodal(self.even + other.even, self.odd + other.odd)


def separated(values: Array) -> Nodal:
    return Nodal(values[::2], values[1::2])


def _prolonged(values: Array) -> Nodal:
    return Nodal(values, (values[:-1] + values[1:]) / 2)


def restricted(loads: Nodal) -> Array:
    """Integrals against the hats of the level before."""
    return loads.even + (_shifted(loads.odd, 1, 0) + _shifted(loads.odd, 0, 1)) / 2


def _shifted(x: Array, before: int, after: int) -> Array:
    return xp.pad(x, ((before, after), (0, 0)))


class Level(NamedTuple):
    """One level's wavelets. Each `stencil` has the values at the five nodes around a new one.

    `whitening` has the blocks on and above the diagonal of the matrix that makes them orthonormal.
    """

    stencil: Float[Dense, "5 size 1"]
    whitening: Float[Dense, "blocks width _"] | None

    def synthesis(self, x: Array) -> Nodal:
        """From coefficients to nodal values."""
        if self.whitening is not None:
            blocks = x.reshape(*self.whitening.shape[:2], -1)
            following = xp.pad(blocks[1:], ((0, 1), (0, 0), (0, 0)))
            windows = xp.concatenate([blocks, following], axis=1)
            x = xp.matmul(self.whitening, windows).reshape(x.shape)
        a, b, c, d, e = (weights * x for weights in self.stencil)
        odd = _shifted(a[1:], 0, 1) + c + _shifted(e[:-1], 1, 0)
        return Nodal(_shifted(b, 0, 1) + _shifted(d, 1, 0), odd)

    def analysis(self, loads: Nodal) -> Array:
        """The transpose: from integrals against the hats to those against the wavelets."""
        (a, b, c, d, e), (even, odd) = self.stencil, loads
        x = a * _shifted(odd[:-1], 1, 0) + b * even[:-1] + c * odd + d * even[1:]
        x = x + e * _shifted(odd[1:], 0, 1)
        if self.whitening is None:
            return x
        count, width = self.whitening.shape[:2]
        windows = xp.einsum("bij,bif->bjf", self.whitening, x.reshape(count, width, -1))
        preceding = xp.pad(windows[:-1, width:], ((1, 0), (0, 0), (0, 0)))
        return (windows[:, :width] + preceding).reshape(x.shape)


class Transform(NamedTuple):
    """The nodal values of the dense levels' wavelets, and the further levels."""

    coarse: Float[Dense, "nodes size"]
    levels: tuple[Level, ...]

    def analysis(self, loads: Array) -> Array:
        """From integrals against the finest hats to those against every wavelet."""
        parts = []
        for level in reversed(self.levels):
            parts.append(level.analysis(separated(loads)))
            loads = restricted(separated(loads))
        return xp.concatenate([xp.matmul(self.coarse.T, loads), *reversed(parts)])


def _tridiagonal(bands: Array, x: Nodal) -> Nodal:
    (even, odd), (a, b, c), (d, e, f) = x, bands[:, ::2], bands[:, 1::2]
    return Nodal(
        a * _shifted(odd, 1, 0) + b * even + c * _shifted(odd, 0, 1),
        d * even[:-1] + e * odd + f * even[1:],
    )


def _stored(traced: Array, size: int, compute: Callable[[], T]) -> T:
    """Stored stencils run faster, but take twice as long to compile."""
    return materialise(traced, compute) if size >= _STORED else compute()


def _sums(finer: Array, lowering: Nodal, raising: Nodal) -> tuple[Nodal, Nodal]:
    lowering = lowering.plus(separated(finer))
    return lowering, lowering.plus(raising)


class Parts(NamedTuple):
    """All that is linear in a matrix. `bands` has, for each further level, the tridiagonal matrix
    for the part that raises no level, and that for the rest. `diagonal` is for preconditioners."""

    dense: Dense
    bands: tuple[Dense, ...]
    diagonal: Dense


@final
class Banded(eqx.Module):
    """A Galerkin matrix. Rows are `test` functions."""

    parts: Parts
    test: Transform
    trial: Transform

    def __mul__(self, factor: ArrayLike) -> Self:
        dense, bands, diagonal = self.parts
        bands = tuple(xp.multiply(factor, each) for each in bands)
        return self._with(xp.multiply(factor, dense), bands, xp.multiply(factor, diagonal))

    def __add__(self, other: Self) -> Self:
        (a, b, c), (d, e, f) = self.parts, other.parts
        return self._with(a + d, tuple(x + y for x, y in zip(b, e, strict=True)), c + f)

    def _with(self, dense: Dense, bands: tuple[Dense, ...], diagonal: Dense) -> Self:
        return type(self)(Parts(dense, bands, diagonal), self.test, self.trial)

    def triangle(self, raises: np.ndarray, raising: bool) -> Self:
        """The part that raises the level, or the rest. `raises` marks it in the dense levels."""
        dense, bands, diagonal = self.parts
        kept = np.reshape([not raising, raising], (2, 1, 1, 1))
        bands = tuple(each * kept for each in bands)
        return self._with(dense * (raises == raising), bands, diagonal * (not raising))

    def beyond_dense(self, parts: Parts, x: Sequence[Array], traced: Array) -> list[Array]:
        """A product with `parts`, less the dense matrix's. `x` is as in `Fibres.banded`.

        `traced` is for `materialise`.
        """
        values, loads = matmul(self.trial.coarse, x[0]), []
        for own, level, bands in zip(x[1:], self.trial.levels, parts.bands, strict=False):
            coarser = _prolonged(values[:, : own.shape[1]])
            detail = _stored(traced, own.size, partial(level.synthesis, own))
            loads.append((_tridiagonal(bands[0], detail), _tridiagonal(bands[1], coarser)))
            values = coarser.plus(detail).joined()
        finer, found = jnp.zeros((len(values), 0), values.dtype), []
        for (lowering, raising), level in list(zip(loads, self.test.levels, strict=False))[::-1]:
            finer = jnp.pad(finer, ((0, 0), (0, lowering.odd.shape[1] - finer.shape[1])))
            lowering, both = _stored(
                traced, raising.odd.size, partial(_sums, finer, lowering, raising)
            )
            found.append(level.analysis(both))
            finer = restricted(lowering)
        return [matmul(self.test.coarse.T, finer), *reversed(found)]


@final
class Hierarchisation(eqx.Module):
    """From values at the nodes to surpluses, which are the weights of the `hats`."""

    parts: Parts
    hats: Transform

    def beyond_dense(self, parts: Parts, x: Sequence[Array], traced: Array) -> list[Array]:
        values, found = matmul(self.hats.coarse, matmul(parts.dense, x[0])), [0 * x[0]]
        for own, level in zip(x[1:], self.hats.levels, strict=False):
            coarser = _prolonged(values[:, : own.shape[1]])
            found.append(own - coarser.odd)
            values = coarser.plus(level.synthesis(found[-1])).joined()
        return found
