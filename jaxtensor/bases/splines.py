"""Cubic B-splines, for functions with high local curvature."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..checks import check_count
from .basis import AbstractBasis


@final
class CubicSpline(AbstractBasis):
    """The cubic B-splines on `pieces` equal parts of [-1, 1]. They sum to 1 there."""

    pieces: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_count("pieces", self.pieces, 1)

    @property
    def size(self) -> int:
        return self.pieces + 3

    def __call__(self, x: Float[ArrayLike, "*points"]) -> Float[Array, "size *points"]:
        numbers = np if isinstance(x, np.ndarray) else jnp  # which compiles nothing
        x = numbers.asarray(x, jnp.result_type(float, x))
        centres = numbers.arange(-1, self.pieces + 2, dtype=x.dtype).reshape(-1, *[1] * x.ndim)
        distance = abs((x + 1) * (self.pieces / 2) - centres)
        wide, narrow = (numbers.maximum(reach - distance, 0) for reach in (2, 1))
        values = (wide * wide * wide - 4 * narrow * narrow * narrow) / 6
        return jax.device_put(values) if numbers is np else values

    def constant(self) -> Float[Array, " size"]:
        return jnp.asarray(np.ones(self.size))

    def roughness(self) -> Float[Array, "size size"]:
        """Squared second differences, so that a fit runs straight where it has no samples."""
        differences = np.diff(np.eye(self.size), n=2, axis=0)
        return jnp.asarray(differences.T @ differences)
