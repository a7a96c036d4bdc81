"""Piecewise linear wavelets on [-1, 1]. Nothing here costs more than a multiple of their number.

Four bases span the same nested spaces. "hats" is the hierarchical one, and "schauder" is that with
orthonormal derivatives. "three-point" is Example 4.3 of Hilber, Kehtari, Schwab and Winter (2010).
"orthonormal" starts from the five-point prewavelets, whose levels are orthogonal to each other, and
divides each level by its banded Cholesky factor.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import Float

from ..linalg.dense import Dense
from ..runtime import cached_per_precision, xp
from .pyramid import DENSE_LEVELS, Banded, Hierarchisation, Level, Parts, Transform, separated
from .wavelets import Family, Wavelets, wavelets

Kind = Literal["hats", "schauder", "three-point", "orthonormal"]

_BLOCK = 32  # the inverse Cholesky factor falls by 2 - sqrt(3) an entry, so to 5e-19 in a block
# For a kind, and whether it vanishes at the ends: the inner stencil, and then the leftmost ones.
_STENCILS = {
    ("hats", True): [(0, 0, 1, 0, 0)],
    ("hats", False): [(0, 0, 1, 0, 0), (0, 2, 1, 0, 0)],
    ("schauder", True): [(0, 0, 1, 0, 0)],
    ("three-point", True): [(0, -1, 2, -1, 0), (0, 0, 2, -1, 0)],
    ("orthonormal", True): [(1, -6, 10, -6, 1), (0, 0, 9, -6, 1)],
    ("orthonormal", False): [(1, -6, 10, -6, 1), (0, -12, 1, 14, -9), (1, 2, -8, 6, -1)],
}
_HALVES = (((1, 0), (0.5, 0.5)), ((0.5, 0.5), (0, 1)))  # a cell's two hats at its halves' ends


class LinearTable(NamedTuple):
    """The wavelets, for compiled code."""

    transform: Transform

    def __call__(self, x: Float[Array, "*points"]) -> Float[Array, "*points size"]:
        coarse, levels = self.transform
        parts = [xp.matmul(coarse.T, _hats(x.ravel(), len(coarse) - 1))]
        for level in levels:
            parts.append(level.analysis(separated(_hats(x.ravel(), 2 * level.stencil.shape[1]))))
        return jnp.concatenate(parts).T.reshape(*x.shape, -1)


def _hats(x: Array, cells: int) -> Array:
    place, nodes = (x + 1) * (cells / 2), np.c_[: cells + 1]
    cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, cells - 1)
    return (nodes == cell) * (1 - (place - cell)) + (nodes == cell + 1) * (place - cell)


class LinearWavelets:
    """The counterpart of `Wavelets` for degree 1. Past the dense levels its matrices are banded."""

    dense_levels = DENSE_LEVELS

    def __init__(self, family: Family, level: int, kind: Kind) -> None:
        self.family, self.level, self.cells = family, level, 2 ** (level + 1)
        self.nodes = family.nodes(level)
        abscissas, weights = np.polynomial.legendre.leggauss(3)
        self._shapes = np.stack([1 - abscissas, 1 + abscissas], axis=1) / 2
        self.points = (2 * (np.c_[: self.cells] + self._shapes[:, 1]) / self.cells - 1).ravel()
        self.weights = np.tile(weights / (2 * self.cells), self.cells)
        levels = [_level(kind, family.vanishing, k) for k in range(level + 1)]
        self.transform = Transform(_values(levels[:DENSE_LEVELS]), tuple(levels[DENSE_LEVELS:]))
        self.table = LinearTable(self.transform)

    @functools.cached_property
    def hats(self) -> "LinearWavelets":
        return linear_wavelets(self.family, self.level, "hats")

    @functools.cached_property
    def to_surplus(self) -> np.ndarray | Hierarchisation:
        coarse = self.hats.transform.coarse
        places = np.rint((self.nodes[: coarse.shape[1]] + 1) / 2 * (len(coarse) - 1)).astype(int)
        dense = np.linalg.inv(coarse[places])
        parts = Parts(dense, (), np.ones(len(self.nodes)))
        return Hierarchisation(parts, self.hats.transform) if self.transform.levels else dense

    @functools.cached_property
    def to_wavelets(self) -> Dense | Banded:
        """From surpluses to integrals against the wavelets."""
        return self.galerkin(self.hats)

    def galerkin(
        self, trial: "LinearWavelets", derivative: int = 0, coefficient: Dense | float = 1.0
    ) -> Dense | Banded:
        """The matrix of c u, c u' or (c u')' in weak form, for a `coefficient` c at `points`."""
        return self._assembled(trial, self._elements(derivative, coefficient))

    def interpolation(self, trial: "LinearWavelets") -> tuple[Dense | Banded, Dense | Banded]:
        """From `trial` to the surpluses of what agrees with it at the nodes and is 0 at the ends;
        and from those to these wavelets. In one variable that is the Ritz projection."""
        schauder, elements = linear_wavelets(self.family, self.level, "schauder"), self._elements(2)
        elements[0, :, 0] = elements[-1, :, 1] = 0
        return schauder._assembled(trial, -elements), self.galerkin(schauder)

    def _elements(self, derivative: int, coefficient: Dense | float = 1.0) -> Any:
        """Each cell's matrix between its two hats."""
        slopes = np.tile([-self.cells / 2, self.cells / 2], (3, 1))
        tests = -slopes if derivative == 2 else self._shapes
        products = tests[:, :, None] * (slopes if derivative else self._shapes)[:, None]
        return xp.tensordot(xp.multiply(self.weights, coefficient).reshape(-1, 3), products, 1)

    def _assembled(self, trial: "LinearWavelets", elements: Dense) -> Dense | Banded:
        halves, bands, diagonals = np.array(_HALVES), [], []
        for own in reversed(self.transform.levels):
            bands.append(xp.stack([_bands(elements)[..., None]] * 2))
            stencil = np.asarray(own.stencil)[..., 0]
            mass = _mass_bands(stencil)[-1]
            diagonals.append(_quadratic(elements, stencil) / (1 if own.whitening is None else mass))
            elements = xp.einsum("hia,chij,hjb->cab", halves, elements.reshape(-1, 2, 2, 2), halves)
        ends = [
            np.stack([x.transform.coarse[:-1], x.transform.coarse[1:]], 1) for x in (self, trial)
        ]
        dense = xp.tensordot(ends[0], xp.matmul(elements, ends[1]), ((0, 1), (0, 1)))
        if not bands:
            return dense
        parts = Parts(dense, tuple(bands[::-1]), xp.concatenate([xp.diag(dense), *diagonals[::-1]]))
        return Banded(parts, self.transform, trial.transform)

    def projected(self, values: np.ndarray) -> np.ndarray:
        """The integrals against the wavelets of functions, each a row of values at `points`."""
        ends = (values * self.weights).reshape(-1, self.cells, 3) @ self._shapes
        loads = np.pad(ends[..., 0], ((0, 0), (0, 1))) + np.pad(ends[..., 1], ((0, 0), (1, 0)))
        return np.reshape(self.transform.analysis(xp.asarray(loads.T)).T, (*values.shape[:-1], -1))


def _bands(elements: Dense) -> Dense:
    """The three diagonals of the matrix that the cells' own add up to."""
    left, right = (xp.pad(elements, (ends, (0, 0), (0, 0))) for ends in ((1, 0), (0, 1)))
    return xp.stack([left[:, 1, 0], left[:, 1, 1] + right[:, 0, 0], right[:, 0, 1]])


def _quadratic(elements: Dense, stencil: np.ndarray) -> Dense:
    """Each stencil's own entry in that matrix."""
    size = stencil.shape[1]
    near = xp.pad(elements, ((2, 2), (0, 0), (0, 0)))[2 * np.arange(size) + np.c_[:6]]
    values = np.pad(stencil, ((1, 1), (0, 0)))
    ends = np.stack([values[:-1], values[1:]], axis=-1)
    return xp.einsum("cki,ckij,ckj->k", ends, near, ends)


def _mass_bands(stencil: np.ndarray) -> np.ndarray:
    """The stencils' Gram matrix, as its two upper diagonals and the main one."""
    size = stencil.shape[1]
    rows, columns = 2 * np.arange(size) + np.c_[-1:4], np.tile(np.arange(size), 5)
    values = scipy.sparse.csr_array((stencil.ravel(), (rows.clip(0, 2 * size).ravel(), columns)))
    means, rises = (values[1:] + values[:-1]) / 2, values[1:] - values[:-1]
    gram = (means.T @ means + rises.T @ rises / 12) / (2 * size)
    return np.stack([np.append(np.zeros(k), gram.diagonal(k))[:size] for k in (2, 1, 0)])


@cached_per_precision(128)
def _level(kind: Kind, vanishing: bool, level: int) -> Level:
    inner, *outer = _STENCILS[kind, vanishing]
    if level == 0:
        inner, outer = (0, not vanishing, 1, not vanishing, 0), []
    elif level == 1 and kind == "orthonormal" and not vanishing:
        outer = [(0, -4, -1, 2, 1)]  # level 0 is the constant alone
    stencil = np.tile(np.array(inner, float)[:, None], 2**level)
    for k, own in enumerate(outer):
        stencil[:, k], stencil[::-1, -1 - k] = own, own
    if kind == "schauder":
        stencil /= 2 ** (level / 2)
    if kind == "three-point":
        stencil /= np.sqrt(_mass_bands(stencil)[-1])
    whitening = _whitening(_mass_bands(stencil)) if kind == "orthonormal" else None
    return Level(stencil[..., None], whitening)


def _whitening(bands: np.ndarray) -> np.ndarray:
    """A diagonal block of a triangular matrix's inverse is the inverse of its own block."""
    size = bands.shape[1]
    width, factor = min(size, _BLOCK), scipy.linalg.cholesky_banded(bands)
    factor = np.hstack([factor, np.tile([[0], [0], [1]], width)])
    windows, within = np.zeros((size // width, 2 * width, 2 * width)), np.arange(2 * width)
    for k in range(3):
        windows[:, within[k:] - k, within[k:]] = factor[2 - k, np.c_[:size:width] + within[k:]]
    return np.linalg.inv(windows)[:, :width].copy()


def _values(levels: list[Level]) -> np.ndarray:
    """At the nodes of the last level."""
    nodes, columns = np.linspace(0, 1, 2 ** len(levels) + 1), list[np.ndarray]()
    for level in levels:
        own = np.asarray(level.synthesis(xp.eye(level.stencil.shape[1])).joined())
        columns += [np.interp(nodes, np.linspace(0, 1, len(own)), each) for each in own.T]
    return np.stack(columns, axis=1)


linear_wavelets = cached_per_precision(8)(LinearWavelets)

Basis = Wavelets | LinearWavelets


def orthonormal_wavelets(family: Family, level: int) -> Basis:
    if family.degree == 1:
        return linear_wavelets(family, level, "orthonormal")
    return wavelets(family, level)
