"""What the solvers use of the library, beside its public names and `runtime`.

This is not public. A library module may change anything that is not listed here.
"""

# ruff: noqa: F401  (the imports are the list)

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jax import Array

from .formats.networks import HT, TT
from .formats.passes import Net
from .lazy import defer_imports
from .linalg.dense import Dense, einsum, matmul, padded, reciprocal

if TYPE_CHECKING:
    from .atomic import check_writable, write_atomically
    from .bases.linear_wavelets import Basis, LinearTable, LinearWavelets, orthonormal_wavelets
    from .bases.multiwavelets import Multiwavelets
    from .bases.polynomials import (
        Hermite,
        differentiation_matrix,
        evaluate_by_scan,
        power_sums,
        vandermonde,
    )
    from .bases.wavelets import Family, Table, Wavelets, wavelets
    from .chebyshev.approximation import ApproximationStats
    from .chebyshev.box import as_box
    from .chebyshev.interpolant import along_first
    from .chebyshev.proxy import Proxy, WithProxies, groups_of
    from .chebyshev.samples import NEEDS_VALUES
    from .checks import check_count, check_reachable, check_tolerance, tolerance_for
    from .fit.functional import absorb
    from .fit.regression import Samples, fit_share, starting_point
    from .fit.salsa import fit_by_salsa
    from .fit.weighted_cross import weighted_cross
    from .formats import graded
    from .formats.base import from_fields
    from .formats.graded_sweep import enriched
    from .formats.operations import relative_error
    from .formats.padding import bucket
    from .formats.runs import sweep
    from .formats.stacks import stacked
    from .formats.tree import attainable_ranks, chain, uniform_ranks
    from .formats.truncation import round_net
    from .linalg import lapack
    from .linalg.convergence import annotate_failure
    from .linalg.gmres import gmres
    from .linalg.host import truncated_svd
    from .linalg.theta_scheme import Schedule, ThetaStep, schedule, theta_step
    from .linear.method import SolveStats
    from .records import Constant, WithAttributes
    from .solution import Progress, concluded, raise_if_known, raise_on_failure, result_of, silent
    from .sparse.exponential import Series, series
    from .sparse.operator import Matrix, Operator, Term, assembled, chained, kronecker_sum
    from .sparse.space import Levels, Space, levels_within, padded_size, unknowns_within
    from .sparse.stepping import solve_parabolic, solve_sensitivity
    from .storage import read_container, write_container

defer_imports(__name__)


def runs_of(x: TT | HT) -> tuple[Array, ...]:
    """The cores, with consecutive ones of one shape stacked."""
    return x._runs


def from_runs(runs: Sequence[Dense]) -> TT:
    return TT._from_runs(tuple(runs))


def net_of(x: TT) -> Net:
    return x._net
