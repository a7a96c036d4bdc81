"""Low-rank tensors as JAX pytrees. The pricing solvers are in `jaxtensor.solvers`."""

from .bases.basis import AbstractBasis
from .bases.polynomials import Chebyshev, Hermite, Legendre
from .bases.splines import CubicSpline
from .fit.functional import FunctionalTT
from .fit.regression import regress
from .formats.contractions import dot, norm, sum
from .formats.rounding import orthogonalize, round
from .formats.tt import TT
from .solution import RESULTS, NotConvergedError, Solution

__all__ = [
    "RESULTS",
    "TT",
    "AbstractBasis",
    "Chebyshev",
    "CubicSpline",
    "FunctionalTT",
    "Hermite",
    "Legendre",
    "NotConvergedError",
    "Solution",
    "dot",
    "norm",
    "orthogonalize",
    "regress",
    "round",
    "sum",
]
