"""The Galerkin space of the factor, on the unit cube. Without a factor it has one function.

Without a knock-out, the inner product has a Gaussian weight. The plain one would spend the wavelets
on the cube's corners and on its artificial boundary, where the factor never is.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxtensor.extend import Multiwavelets
from jaxtensor.runtime import ensure, known, xp

from ...differences import map_solves
from ...models.factor import Factor
from .domain import Domain, coefficients

Profile = ArrayLike | Callable[[Array], ArrayLike]  # a number, or a function of the factor
Indices = tuple[tuple[int, ...], ...]  # for each function, its wavelet in each variable

# By the variables: a least level, so that few wavelets still integrate the loading well, and
# Gauss's points on each piece.
_RULES = {1: (4, 6), 2: (3, 5), 3: (1, 4), 4: (1, 4)}
_FINE_POINTS = 16
PRECISION = 80  # of the weight, which is a little wider than the factor's distribution


class Rule(NamedTuple):
    """A finer quadrature: how often its pieces are halved, and how many points each gains."""

    halvings: int = 0
    points: int = 0


class _Axis(NamedTuple):
    """Functions at the nodes of a quadrature, and the row that each function of the space has.

    `mixing` makes them of the wavelets, by Gram-Schmidt in the weight. `adjoints` are the
    derivatives of their products with the weight, over the weight.
    """

    nodes: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    derivatives: np.ndarray
    adjoints: np.ndarray
    rows: np.ndarray
    mixing: np.ndarray

    def matrix(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return (test * self.weights @ trial.T)[self.rows[:, None], self.rows]


class _Half(NamedTuple):
    """The distinct products over half of the variables, which sums are factorised by."""

    weighted: np.ndarray
    values: np.ndarray
    rows: np.ndarray


class FactorSpace:
    """Products of multiwavelets: function k is number `indices[k][v]` in variable v."""

    def __init__(self, indices: Indices, zero_boundary: bool, rule: Rule) -> None:
        self._rule = rule
        self.chosen, self.zero_boundary = np.array(indices, int), zero_boundary
        self.size, self.variables = self.chosen.shape
        self._axes = [self._axis(column) for column in self.chosen.T]
        middle = (self.variables + 1) // 2
        self._halves = self._half(self._axes[:middle]), self._half(self._axes[middle:])

    def _basis(self, column: np.ndarray) -> Multiwavelets:
        bases = (Multiwavelets(level, self.zero_boundary) for level in itertools.count())
        return next(basis for basis in bases if basis.size > column.max())

    def _axis(self, column: np.ndarray) -> _Axis:
        basis, (least, points) = self._basis(column), _RULES[self.variables]
        precision = 0 if self.zero_boundary else PRECISION
        pieces = len(Multiwavelets(max(basis.level, least)).quadrature(1)[0]) << self._rule.halvings
        x, weights = _gauss(pieces, points + self._rule.points, precision)
        (used, rows), wavelets = np.unique(column, return_inverse=True), basis(x)
        mixing = np.linalg.inv(np.linalg.cholesky(wavelets * weights @ wavelets.T))[used]
        values, derivatives = mixing @ wavelets, mixing @ basis(x, derivative=True)
        adjoints = derivatives - precision * (x - 0.5) * values
        return _Axis(x, weights, values, derivatives, adjoints, rows, mixing)

    def _half(self, axes: list[_Axis]) -> _Half:
        table = np.column_stack([np.zeros(self.size, int), *(axis.rows for axis in axes)])
        used, rows = np.unique(table, axis=0, return_inverse=True)
        values, weights = np.ones((len(used), 1)), np.ones(1)
        for axis, own in zip(axes, used.T[1:], strict=True):
            values = (values[:, :, None] * axis.values[own, None]).reshape(len(used), -1)
            weights = np.outer(weights, axis.weights).ravel()
        return _Half(values * weights, values, rows.ravel())

    def sample(self, domain: Domain, function: Profile, name: str) -> Array:
        """A function of the factor at all quadrature nodes, by halves. A number stays one."""
        if callable(function):
            points = xp.zeros((1, 0))
            if self.variables:
                grids = np.meshgrid(*(axis.nodes for axis in self._axes), indexing="ij")
                points = domain.points(np.stack(grids, -1).reshape(-1, self.variables))
            values = xp.asarray(jax.vmap(function)(points))
            function = values.reshape([half.values.shape[1] for half in self._halves])

        def message() -> str:
            where = f" on the factor's domain, {domain.bounds.tolist()}" * bool(self.variables)
            return f"The {name} must be finite{where}."

        ensure(xp.isfinite(known(function)).all(), message)
        return xp.asarray(function)

    def at(self, x: Array | np.ndarray) -> Array:
        """The functions, on the first axis, at points whose last axis holds the variables."""
        values = xp.ones((self.size, *np.shape(x)[:-1]))
        for k, (column, axis) in enumerate(zip(self.chosen.T, self._axes, strict=True)):
            values = (
                values * xp.tensordot(axis.mixing, self._basis(column)(x[..., k]), 1)[axis.rows]
            )
        return values

    def load(self, samples: Array) -> Array:
        """The coefficients of a sampled function, or of a number."""
        first, second = self._halves
        if samples.size == 1:
            means = (half.weighted.sum(axis=1)[half.rows] for half in self._halves)
            return samples.reshape(()) * next(means) * next(means)
        whole = xp.matmul(xp.matmul(first.weighted, samples), second.weighted.T)
        return whole[first.rows, second.rows]

    def product(self, samples: Array) -> Array:
        """The matrix that multiplies by a sampled function, or by a number."""
        if samples.size == 1:
            return samples.reshape(()) * np.eye(self.size)
        (weighted, values, i), second = self._halves
        if self.variables == 1:
            return xp.matmul(weighted[i] * samples[:, 0], values[i].T)
        pairs, j = np.einsum("aq,bq->qab", second.weighted, second.values), second.rows
        rows = map_solves(
            lambda row: xp.tensordot(xp.matmul(row * values, samples), pairs, 1), weighted, samples
        )
        return rows[i[:, None], i, j[:, None], j]

    @functools.cached_property
    def _terms(self) -> np.ndarray:
        """With x from the centre: each v_a u_b, then each v u_a, then each x_b v u_a."""

        def term(test: int = -1, trial: int = -1, times: int = -1) -> np.ndarray:
            whole = np.ones((self.size, self.size))
            for k, axis in enumerate(self._axes):
                v = axis.adjoints if k == test else axis.values
                u = axis.derivatives if k == trial else axis.values
                whole *= axis.matrix(v * (axis.nodes - 0.5) if k == times else v, u)
            return whole

        pairs = list(itertools.product(range(self.variables), repeat=2))
        convection = [term(trial=a) for a in range(self.variables)]
        return np.stack([term(a, b) for a, b in pairs] + convection + [term(-1, *x) for x in pairs])

    def generator(self, domain: Domain, factor: Factor | None, times: np.ndarray) -> Array:
        """The weak form of the factor's generator, as `over_time` gives it."""
        if factor is None:
            return np.zeros((1, 1, 1))  # type: ignore[return-value]
        (drift, covariance), inverse = coefficients(factor, times), xp.linalg.inv(domain.frame)
        reversion = xp.broadcast_to(factor.reversion, self.variables)
        parts = [
            xp.einsum("ia,tab,jb->tij", inverse, covariance, inverse) / -2,
            xp.matmul(drift - reversion * domain.centre, inverse.T),
            -xp.matmul(inverse * reversion, domain.frame)[None],
        ]
        count = max(map(len, parts))
        flat = [xp.broadcast_to(x.reshape(len(x), -1), (count, x[0].size)) for x in parts]
        return xp.tensordot(xp.concatenate(flat, axis=1), self._terms, 1)


def _gauss(pieces: int, points: int, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule for the weight on each piece (Golub and Welsch), so that four points are exact
    for the generator."""
    z, weights = np.polynomial.legendre.leggauss(_FINE_POINTS)
    x = (np.arange(pieces)[:, None] + (z + 1) / 2) / pieces
    weights = weights / (2 * pieces) * np.exp(-precision * (x - 0.5) ** 2 / 2)
    powers = np.vander(z, points, increasing=True)
    frame = np.linalg.qr(np.sqrt(weights)[..., None] * powers)[0]
    nodes, vectors = np.linalg.eigh(frame.mT @ (x[..., None] * frame))
    return nodes.ravel(), (vectors[:, 0] ** 2 * weights.sum(axis=1, keepdims=True)).ravel()
