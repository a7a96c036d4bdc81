"""The public form of the spline wavelets."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..checks import check_count
from .basis import in_unit_interval
from .linear_wavelets import Basis, LinearTable, linear_wavelets, orthonormal_wavelets
from .wavelets import Family, Table

_MOST_LEVELS = {1: 20, 3: 9}


@final
class SplineWavelets(eqx.Module):
    """Spline wavelets of unit norm on [0, 1], coarsest first, with 2**l of them at level l.

    They span the splines through `2**(level + 1) - 1` evenly spaced inner nodes.

    Attributes:
        degree: 1, whose matrices are banded, up to level 20; or 3, whose are dense, up to level 9.
        zero_boundary: All vanish at 0 and 1. Otherwise level 0 is the constant, and the splines'
            outer pieces extend to the ends.
        orthonormal: False gives the locally supported wavelets of Hilber, Kehtari, Schwab and
            Winter (2010, Example 4.3), with the nodal values (-1, 2, -1). They need degree 1 and a
            zero boundary.
    """

    level: int = eqx.field(static=True)
    degree: int = eqx.field(static=True, default=1)
    zero_boundary: bool = eqx.field(static=True, default=False, kw_only=True)
    orthonormal: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if check_count("degree", self.degree, 1) not in _MOST_LEVELS:
            raise ValueError(f"degree must be 1 or 3, got {self.degree}.")
        if check_count("level", self.level, 0) > (most := _MOST_LEVELS[self.degree]):
            raise ValueError(f"level must be at most {most} at this degree, got {self.level}.")
        if not self.orthonormal and (self.degree != 1 or not self.zero_boundary):
            raise ValueError("orthonormal=False needs degree=1 and zero_boundary=True.")

    @property
    def size(self) -> int:
        """How many functions there are."""
        return 2 ** (self.level + 1) - 1

    @property
    def levels(self) -> np.ndarray:
        """For each function, the lowest level that has it."""
        return np.repeat(np.arange(self.level + 1), 2 ** np.arange(self.level + 1))

    def __call__(
        self, x: Float[ArrayLike, "*points"], *, derivative: bool = False
    ) -> Float[Array, "size *points"]:
        """Every function, or its derivative, at every point. Functions are on the first axis."""
        return _values(centred(self).table, in_unit_interval(x), derivative)


def centred(basis: SplineWavelets, level: int | None = None) -> Basis:
    """The same wavelets on [-1, 1], with their matrices."""
    family = Family(basis.degree, vanishing=bool(basis.zero_boundary))
    level = basis.level if level is None else level
    if basis.orthonormal:
        return orthonormal_wavelets(family, level)
    return linear_wavelets(family, level, "three-point")


@eqx.filter_jit
def _values(table: Table | LinearTable, x: Array, derivative: bool) -> Array:
    both = jax.jvp(table.__call__, (2 * x - 1,), (jnp.full_like(x, 2),))
    return jnp.moveaxis(both[bool(derivative)], -1, 0)
