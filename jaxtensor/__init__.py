"""Low-rank tensors as JAX pytrees. The pricing solvers are in `jaxtensor.solvers`."""

from .bases.basis import AbstractBasis
from .bases.polynomials import Chebyshev, Hermite, Legendre
from .bases.splines import CubicSpline
from .fit.functional import FunctionalTT
from .fit.regression import regress
from .formats.cp import CP
from .formats.matrices import HTMatrix, TTMatrix
from .formats.networks import HT, TT
from .formats.operations import diag, dot, kron, kron_sum, mode_product, norm, quantize, sum
from .formats.rounding import orthogonalize, round, round_product, round_sum
from .formats.tree import Tree
from .solution import RESULTS, NotConvergedError, Solution

__all__ = [
    "CP",
    "HT",
    "RESULTS",
    "TT",
    "AbstractBasis",
    "Chebyshev",
    "CubicSpline",
    "FunctionalTT",
    "HTMatrix",
    "Hermite",
    "Legendre",
    "NotConvergedError",
    "Solution",
    "TTMatrix",
    "Tree",
    "diag",
    "dot",
    "kron",
    "kron_sum",
    "mode_product",
    "norm",
    "orthogonalize",
    "quantize",
    "regress",
    "round",
    "round_product",
    "round_sum",
    "sum",
]
