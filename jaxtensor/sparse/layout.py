"""The tables of a `WaveletSpace` that do not depend on its box."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..bases.spline_wavelets import SplineWavelets, centred
from ..runtime import cached_per_precision
from .operator import Operator, assembled, chained
from .space import Space, levels_within


class Layout:
    """`interpolation` and `projection` are the steps from values at the nodes to integrals against
    the wavelets. `mass` is None where it is the identity."""

    def __init__(self, wavelets: SplineWavelets, costs: tuple[float, ...], full: bool) -> None:
        self._arguments = wavelets, costs, full
        self.space = Space(levels_within(wavelets.level, costs, full))
        basis: Any = centred(wavelets, self.space.top)
        self.basis, self.fibres = basis, self.space.fibres(dense_levels=basis.dense_levels)
        self.mass = None if wavelets.orthonormal else self._power(basis.galerkin(basis))

    @functools.cached_property
    def indices(self) -> np.ndarray:
        return self.space.multi_indices()

    @functools.cached_property
    def interpolation(self) -> tuple[Operator, ...]:
        basis = self.basis
        return self._power(basis.to_surplus, True), self._power(basis.to_wavelets, not self.mass)

    @functools.cached_property
    def projection(self) -> tuple[Operator, ...]:
        wavelets, costs, full = self._arguments
        if not wavelets.zero_boundary:
            return self.interpolation
        free = dataclasses.replace(wavelets, zero_boundary=False, orthonormal=True)
        data = layout_of(free, costs, full)
        return *data.interpolation, self._power(self.basis.galerkin(data.basis))

    def _power(self, matrix: Any, is_triangular: bool = False) -> Operator:
        """One matrix along every direction."""
        factors = dict.fromkeys(range(self.space.directions), matrix)
        if is_triangular:
            return chained(self.fibres, [(1.0, list(factors.items()))])
        return assembled(self.space, self.fibres, [(1.0, factors)])


layout_of = cached_per_precision(4)(Layout)
