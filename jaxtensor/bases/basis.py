"""The interface of a basis in one variable."""

import abc

import equinox as eqx
from jax import Array
from jaxtyping import ArrayLike, Float

from ..checks import finite_reals
from ..runtime import error_if, known


def in_unit_interval(x: ArrayLike) -> Array:
    x = finite_reals("x", x)
    return error_if(x, (known(x) < 0) | (known(x) > 1), "x must lie from 0 to 1.")


class AbstractBasis(eqx.Module):
    """Finitely many functions of one variable. Their span must hold the constants."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many functions there are."""

    @abc.abstractmethod
    def __call__(self, x: Float[ArrayLike, "*points"]) -> Float[Array, "size *points"]:
        """Every function at every point, with the functions on the first axis."""

    @abc.abstractmethod
    def constant(self) -> Float[Array, " size"]:
        """The coefficients of the function 1."""

    @abc.abstractmethod
    def roughness(self) -> Float[Array, "size size"]:
        """The quadratic form that a regression penalises. It is zero on the constants."""
