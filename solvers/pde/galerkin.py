"""Galerkin's method for a generator with separable terms, in fixed coordinates."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtensor.extend import (
    Basis,
    Family,
    Levels,
    Matrix,
    Operator,
    Space,
    assembled,
    chained,
    orthonormal_wavelets,
    padded,
)
from jaxtensor.runtime import xp

from .generator import Terms
from .kinks import Payoff
from .preintegration import MomentRule, line_integrals
from .projection import LineGrid, Projection, projection_onto

HATS = Family(1, vanishing=True)  # the paper's: options are knocked out at the boundary
CUBICS = Family(3, "logistic", 1.2)  # a normal density would make plain diffusion ill-posed

Link = Callable[[Array], Array]


class GalerkinSpace:
    """A sparse space in which a coordinate is `centre` + `width` times the wavelets' variable.

    The payoff lives in the `data` wavelets, which never vanish at the boundary.
    """

    def __init__(
        self, levels: Levels, family: Family, centre: Array, width: Array, link: Link = abs
    ) -> None:
        self.centre, self.width, self.link = xp.asarray(centre), xp.asarray(width), link
        self.space = Space(levels)
        self.basis: Any = orthonormal_wavelets(family, self.space.top)
        self.data = orthonormal_wavelets(
            dataclasses.replace(family, vanishing=False), self.space.top
        )
        self.fibres = self.space.fibres(dense_levels=self.basis.dense_levels)
        self._matrix = functools.cache(self._galerkin)

    def operator(self, terms: Terms, of_data: bool = False) -> Operator:
        """`of_data` makes it act on a payoff's coefficients, and not on the solution's."""
        trial = self.data if of_data else self.basis
        every = range(self.space.directions if trial is not self.basis else 0)
        found = []
        for atoms, weight in terms.items():
            counts, factors = collections.Counter(atoms), {}
            for k in sorted({*every, *(k for k, _ in atoms)} or {0}):
                powers = counts[k, "value"], counts[k, "link"]
                order = counts[k, "derivative"]
                factors[k] = self._matrix(trial, order, (k, *powers) if any(powers) else None)
                weight = weight / self.width[k] ** order
            found.append((weight, factors))
        return assembled(self.space, self.fibres, found)

    def smoothing(self) -> tuple[Operator, Operator]:
        """Two steps from the payoff's coefficients to the initial value, in linear wavelets.

        The knock-out makes the payoff jump at the boundary. The projection of that jump oscillates
        throughout the box, by a factor for each coordinate. So the initial value agrees with the
        payoff's own projection on the sparse grid, and falls to zero across the outermost cells.
        """
        first, second = self.basis.interpolation(self.data)
        directions = range(self.space.directions)
        return (
            assembled(self.space, self.fibres, [(1.0, dict.fromkeys(directions, first))]),
            chained(self.fibres, [(1.0, [(k, second) for k in directions])]),
        )

    def _galerkin(
        self, trial: Basis, derivative: int, powers: tuple[int, int, int] | None
    ) -> Matrix:
        if powers is None:
            return self.basis.galerkin(trial, derivative)
        y = self.centre[powers[0]] + self.width[powers[0]] * self.basis.points
        coefficient = y ** powers[1] * self.link(y) ** powers[2]
        return self.basis.galerkin(trial, derivative, xp.asarray(coefficient))

    def sample(
        self, payoff: Payoff, origin: Array, axes: Array
    ) -> tuple[Array, Projection, LineGrid]:
        """The moments of a payoff at log prices `origin` + `axes` times the first variables."""
        levels, used = self.space.levels, axes.shape[1]
        own = levels[~levels[:, 0].astype(bool) & ~levels[:, used:].any(axis=1)]
        grid, rule = LineGrid(own[:, 1:], self.data, dropping=False), MomentRule(self.data.family)
        starts = origin + grid.points()[0][:, : used - 1] @ axes[:, 1:].T
        moments = line_integrals(payoff, starts, axes[:, 0], rule).moments
        moments = padded(moments, (grid.space.capacity, moments.shape[1]))
        return moments, projection_onto(grid, self.space, self.data, rule), grid


def bytes_needed(unknowns: int, lines: int, directions: int, top: int, degree: int = 1) -> float:
    """For the vectors of GMRES, the indices, the payoff, and the matrices in one variable."""
    matrices = 5000 * 2.0 ** (top + 1) if degree == 1 else 300 * 4.0 ** (top + 1)
    return unknowns * (500.0 + 40 * directions) + 2500.0 * lines + matrices
