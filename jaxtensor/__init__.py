"""Low-rank tensors as JAX pytrees. The pricing solvers are in `jaxtensor.solvers`."""

from typing import TYPE_CHECKING

from .lazy import defer_imports

if TYPE_CHECKING:
    from . import qtt as qtt
    from . import sparse as sparse
    from .analysis import largest_entry, mean, sample, smallest_entry, sobol_indices, variance
    from .bases.basis import AbstractBasis
    from .bases.multiwavelets import Multiwavelets
    from .bases.polynomials import Chebyshev, Hermite, Legendre
    from .bases.spline_wavelets import SplineWavelets
    from .bases.splines import CubicSpline
    from .chebyshev.approximation import approximate
    from .chebyshev.completion import Completion
    from .chebyshev.interpolant import ChebyshevTT
    from .chebyshev.samples import SampleError
    from .fit.completion import complete
    from .fit.cross import cross, entrywise
    from .fit.functional import FunctionalTT
    from .fit.regression import regress
    from .formats.cp import CP
    from .formats.matrices import HTMatrix, TTMatrix
    from .formats.networks import HT, TT
    from .formats.operations import (
        concatenate,
        diag,
        dot,
        kron,
        kron_sum,
        mode_product,
        norm,
        quantize,
        sum,
    )
    from .formats.operator_sums import operator_sum
    from .formats.rounding import orthogonalize, pad, round, round_product, round_sum
    from .formats.tree import Tree
    from .layers import TTLinear
    from .linalg.maxvol import maxvol
    from .linear.als import ALS
    from .linear.amen import AMEn
    from .linear.bicgstab import BiCGStab
    from .linear.cg import CG
    from .linear.eigenpairs import eigsh
    from .linear.gmres import GMRES
    from .linear.integration import integrate
    from .linear.projector_splitting import ProjectorSplitting
    from .linear.separated.greedy import Greedy
    from .linear.separated.nonnegative_als import NonNegativeALS
    from .linear.systems import solve
    from .linear.theta import Theta
    from .manifold.minimization import minimize
    from .manifold.optimizers import RiemannianOptax
    from .manifold.riemannian_cg import RiemannianCG
    from .manifold.tangent import (
        TangentVector,
        project,
        retract,
        riemannian_grad,
        riemannian_hvp,
        transport,
    )
    from .runtime.devices import using_devices
    from .runtime.persistent_cache import enable_compilation_cache
    from .solution import RESULTS, NotConvergedError, Solution
    from .storage import load, save

defer_imports(__name__)

__all__ = [
    "ALS",
    "CG",
    "CP",
    "GMRES",
    "HT",
    "RESULTS",
    "TT",
    "AMEn",
    "AbstractBasis",
    "BiCGStab",
    "Chebyshev",
    "ChebyshevTT",
    "Completion",
    "CubicSpline",
    "FunctionalTT",
    "Greedy",
    "HTMatrix",
    "Hermite",
    "Legendre",
    "Multiwavelets",
    "NonNegativeALS",
    "NotConvergedError",
    "ProjectorSplitting",
    "RiemannianCG",
    "RiemannianOptax",
    "SampleError",
    "Solution",
    "SplineWavelets",
    "TTLinear",
    "TTMatrix",
    "TangentVector",
    "Theta",
    "Tree",
    "approximate",
    "complete",
    "concatenate",
    "cross",
    "diag",
    "dot",
    "eigsh",
    "enable_compilation_cache",
    "entrywise",
    "integrate",
    "kron",
    "kron_sum",
    "largest_entry",
    "load",
    "maxvol",
    "mean",
    "minimize",
    "mode_product",
    "norm",
    "operator_sum",
    "orthogonalize",
    "pad",
    "project",
    "quantize",
    "regress",
    "retract",
    "riemannian_grad",
    "riemannian_hvp",
    "round",
    "round_product",
    "round_sum",
    "sample",
    "save",
    "smallest_entry",
    "sobol_indices",
    "solve",
    "sum",
    "transport",
    "using_devices",
    "variance",
]
