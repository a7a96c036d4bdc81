"""Orthonormal cubic spline wavelets in one variable, with 2^level new functions at each level.

Level l interpolates at 2^(l+1) - 1 nested nodes. Its wavelets are the cardinal splines of the new
nodes, made orthonormal by Gram-Schmidt, so they decay exponentially away from those nodes.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from ..linalg.dense import Dense
from ..runtime import cached_per_precision

_TAIL_CELLS = 8
_TAIL_END = 9.0


@dataclasses.dataclass(frozen=True)
class Family:
    """Splines of degree 1 or 3, and the density in which they are orthonormal.

    "uniform" lives on [-1, 1]. "normal" and "logistic" have the deviation `spread`, and nodes that
    thin out in the tails; their first three are Gauss's for the standard normal. Unless the
    splines vanish at the ends, level 0 is the constant, and the outer pieces extend to the ends.
    """

    degree: int
    density: str = "uniform"
    spread: float = 1.0
    vanishing: bool = False

    @property
    def end(self) -> float:
        return 1.0 if self.density == "uniform" else _TAIL_END * self.spread

    def quantile(self, p: np.ndarray) -> np.ndarray:
        if self.density == "uniform":
            return 2 * p - 1
        inverse = scipy.special.ndtri if self.density == "normal" else scipy.special.logit
        return 3**0.5 * inverse(p) / inverse(0.75)

    def nodes(self, level: int) -> np.ndarray:
        shares = [(np.arange(2**k) + 0.5) / 2**k for k in range(level + 1)]
        return self.quantile(np.concatenate(shares))

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to a constant; and its derivative."""
        if self.density == "uniform":
            return 0 * x, 0 * x
        if self.density == "normal":
            return -((x / self.spread) ** 2) / 2, -x / self.spread**2
        rate = np.pi / (2 * 3**0.5 * self.spread)
        return -2 * np.log(np.cosh(rate * x)), -2 * rate * np.tanh(rate * x)


class Table(NamedTuple):
    """The wavelets at the ends of their pieces."""

    mesh: Float[Dense, " ends"]
    values: Float[Dense, "ends size"]
    derivatives: Float[Dense, "ends size"]

    def __call__(self, x: Float[Array, "*points"]) -> Float[Array, "*points size"]:
        mesh, values = jnp.asarray(self.mesh), jnp.asarray(self.values)
        cell = jnp.sum(x[..., None] >= mesh[1:-1], axis=-1)
        width = (mesh[cell + 1] - mesh[cell])[..., None]
        t = (x - mesh[cell])[..., None] / width
        rise = values[cell + 1] - values[cell]
        line = values[cell] + t * rise
        left, right = (width * jnp.asarray(self.derivatives)[cell + k] - rise for k in (0, 1))
        return line + t * (1 - t) * ((1 - t) * left - t * right)


class Wavelets:
    """A family up to one level, with a quadrature for its density. All arrays are in level order.

    `to_surplus` maps values at `nodes` to the weights of the cardinal splines, and is lower
    triangular. `to_wavelets` maps those to the interpolant's wavelets, and is upper triangular.
    """

    def __init__(self, family: Family, level: int) -> None:
        self.family, self.level, self.dense_levels = family, level, level + 1
        self.nodes = family.nodes(level)
        self._splines = [self._cardinal(k) for k in range(level + 1)]
        cells = 1 if family.density == "uniform" else _TAIL_CELLS
        tail = np.linspace(self.nodes.max(), family.end, cells + 1)[1:]
        self._mesh = np.sort(np.concatenate([self.nodes, tail, -tail]))
        abscissas, weights = np.polynomial.legendre.leggauss(2 * family.degree + 1)
        halves = np.diff(self._mesh)[:, None] / 2
        self.points = (self._mesh[:-1, None] + halves * (1 + abscissas)).ravel()
        weights = (halves * weights).ravel() * np.exp(family.log_density(self.points)[0])
        self.weights = weights / weights.sum()
        weighted = np.sqrt(self.weights)[:, None] * self.hierarchical(self.points)
        triangle = np.linalg.qr(weighted, mode="r")
        self.to_wavelets = triangle * np.sign(np.diag(triangle))[:, None]

    def _cardinal(self, level: int) -> "scipy.interpolate.PPoly | scipy.interpolate.BSpline":
        nodes = self.nodes[: 2 ** (level + 1) - 1]
        values = np.eye(len(nodes))[:, 2**level - 1 :]
        if self.family.vanishing:
            nodes, values = np.append(nodes, [-1, 1]), np.pad(values, ((0, 2), (0, 0)))
        if len(nodes) == 1:
            return scipy.interpolate.PPoly(np.ones((1, 1, 1)), [-1, 1])
        order, degree = np.argsort(nodes), min(self.family.degree, len(nodes) - 1)
        return scipy.interpolate.make_interp_spline(nodes[order], values[order], degree)

    def hierarchical(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The cardinal splines, with a row for each point."""
        return np.hstack([spline(x, derivative) for spline in self._splines])

    def at(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The wavelets, with a row for each point."""
        rows = self.hierarchical(x, derivative)
        return scipy.linalg.solve_triangular(self.to_wavelets, rows.T, trans="T").T

    @functools.cached_property
    def to_surplus(self) -> np.ndarray:
        size = len(self.nodes)
        return scipy.linalg.solve_triangular(
            self.hierarchical(self.nodes), np.eye(size), lower=True, unit_diagonal=True
        )

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self.at(self.points)

    @functools.cached_property
    def derivatives(self) -> np.ndarray:
        return self.at(self.points, 1)

    @functools.cached_property
    def table(self) -> Table:
        return Table(self._mesh, self.at(self._mesh), self.at(self._mesh, 1))

    def galerkin(
        self, trial: "Wavelets", derivative: int = 0, coefficient: Dense | float = 1.0
    ) -> Dense:
        """The matrix of `coefficient`, given at `points`, times a derivative of `trial`.

        Both have one mesh. A second derivative is (c u')', in weak form.
        """
        tests = self.values
        if derivative == 2:
            tests = -self.derivatives - self.family.log_density(self.points)[1][:, None] * tests
        weighted = (self.weights * coefficient)[:, None] * tests
        return weighted.T @ (trial.derivatives if derivative else trial.values)

    def projected(self, values: np.ndarray) -> np.ndarray:
        """The wavelet coefficients of functions, each given as a row of values at `points`."""
        return (values * self.weights) @ self.values


wavelets = cached_per_precision(6)(Wavelets)
