"""Poisson's equation by piecewise linear finite elements (Falcó 2010, section 4)."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxtensor as jt
from jaxtensor.extend import (
    SolveStats,
    annotate_failure,
    check_count,
    concluded,
    relative_error,
    tolerance_for,
)
from jaxtensor.runtime import known

from ..checks import as_real
from ..models.parameters import Numbers
from ..refinement import refine
from .box import LinearSolver, checked_box
from .heat_kernel import NodalError, heat_kernel_solution, largest_nodal_error

_CELLS = 32
_LEAST_FOR_CP = 1e-3  # the error at a node for which the default gives up on a TT
_MOST_EXCUSED = 0.01  # of a node's error, by a grid's error that is larger
_SLACK = 10  # how far above rtol a node's error may be

_Function = ArrayLike | Callable[[Array], ArrayLike]
_Solver = LinearSolver | Literal["heat kernel"]
_Checked = tuple[jt.Solution[jt.TT | jt.CP], NodalError]


class PoissonStats(NamedTuple):
    """The estimated relative error, and the stats of `jt.solve`.

    `error` is the grid's in the norm over all nodes, plus the solver's. That one is the residual,
    or if it is more, the largest error at a node over the largest value.
    """

    error: Array
    residual: Array
    steps: Array


def poisson(
    source: jt.TT | jt.CP | _Function,
    box: Numbers,
    method: LinearSolver | None = None,
    *,
    cells: int | None = None,
    throw: bool = True,
) -> jt.Solution[jt.TT | jt.CP, PoissonStats]:
    """The u with -Δu = `source` in the box and zero on its faces, as a tensor of nodal values.

    `source` is a TT or a CP tensor of values on an even grid that includes the faces. Or it is a
    number, or a function of points of shape (m, d); the grid then has `cells` a side, by default
    32. `method` is one for `jt.solve`. The error comes from a solve on half as many cells,
    and a search for the node where the solver errs most. If that error is above ten times `rtol`,
    and above 1% or the grid's, the result is `too_coarse`. The default method refines itself.
    """
    ends, valid = checked_box(box, source.ndim if isinstance(source, jt.TT | jt.CP) else None)
    if not isinstance(source, jt.TT | jt.CP):
        source = _sample(source, ends, check_count("cells", _CELLS if cells is None else cells, 4))
    elif cells is not None:
        raise ValueError("cells cannot go with a tensor, whose shape sets the grid.")
    if min(source.shape) < 5:
        raise ValueError(f"source needs 5 nodes or more in each mode, got {min(source.shape)}.")
    widths = ends[:, 1] - ends[:, 0]
    rtol = tolerance_for(method.rtol, source.dtype) if method else _default_rtol(source)
    exact = heat_kernel_solution(known(source), known(widths))[0]

    def solve(solver: _Solver, _: _Checked | None) -> _Checked:
        found = solve_on_grid(source, widths, solver)
        return found, largest_nodal_error(known(found.value), exact)

    def tighter(solver: _Solver, last: _Checked) -> _Solver | None:
        """Scale the tolerance by what the worst node missed, while roundoff allows it."""
        if method or not isinstance(solver, jt.AMEn):
            return None
        needed = min(float(known(last[0].stats.residual)), solver.rtol or rtol)
        needed *= rtol / float(last[1].size)
        if needed > 1e3 * jnp.finfo(source.dtype).eps:
            return jt.AMEn(needed)
        is_separable = exact.cores.shape[2] == 1
        return "heat kernel" if is_separable and last[1].size > _LEAST_FOR_CP else None

    def missed(last: _Checked) -> Array:
        return last[1].size > _SLACK * rtol

    solver: _Solver = method or jt.AMEn(rtol)
    solver, last = refine(solver, solve, missed, tighter)
    fine, nodal = last
    restriction = [_interpolation(nodes, (nodes + 1) // 2) for nodes in source.shape]
    coarse = solve_on_grid(jt.mode_product(known(source), restriction), known(widths), solver)
    sampled = jt.mode_product(known(fine.value), restriction).to_tt()
    grid_error = relative_error(sampled, coarse.value) / 3
    error = grid_error + jnp.maximum(fine.stats.residual, nodal.size)
    allowed = _SLACK * max(rtol, _default_rtol(source))  # the search has errors of its own
    hidden = ~(nodal.size <= jnp.maximum(jnp.minimum(grid_error, _MOST_EXCUSED), allowed))
    on_nodes = jt.RESULTS.where(hidden, jt.RESULTS.too_coarse, jt.RESULTS.successful)
    result = jt.RESULTS.where(fine.stats.residual <= rtol, on_nodes, fine.result)
    result = jt.RESULTS.where(jnp.asarray(valid), result, jt.RESULTS.invalid_input)
    with annotate_failure(lambda: _describe(fine.stats.residual, nodal)):
        return concluded(fine.value, result, PoissonStats(error, *fine.stats), throw)


def _default_rtol(source: jt.TT | jt.CP) -> float:
    return 1e-6 if jnp.finfo(source.dtype).bits == 64 else 1e-3


def _describe(residual: Array, nodal: NodalError) -> str:
    node = np.array2string(np.asarray(nodal.node), separator=", ", threshold=6)
    return (
        f"The residual is {residual:.1e}, and at the node {node} the solver errs by "
        f"{nodal.size:.1e} of the largest value. The default method refines itself until no node "
        "does, in any dimension if the source is a number or a CP tensor."
    )


def _sample(source: _Function, ends: Array, cells: int) -> jt.TT:
    shape = (cells + 1,) * len(ends)
    if not callable(source):
        return jt.TT.ones(shape) * as_real("source", source)

    def entries(index: np.ndarray) -> ArrayLike:
        return source(ends[:, 0] + (ends[:, 1] - ends[:, 0]) * index / cells)

    train = jt.cross(entries, shape, key=jax.random.key(0)).value
    assert isinstance(train, jt.TT)
    return train


def solve_on_grid(
    source: jt.TT | jt.CP, widths: Array, method: _Solver
) -> jt.Solution[jt.TT | jt.CP]:
    """Each row is divided by the volume of a cell."""
    if isinstance(method, str):
        exact, residual = heat_kernel_solution(source, widths)
        stats = SolveStats(residual, jnp.asarray(len(exact.weights)))
        return jt.Solution(exact.to_cp(source.shape), jt.RESULTS.successful, stats)
    loads, stiffnesses, inner = [], [], []
    for nodes, width in zip(source.shape, widths, strict=True):
        left, middle, right = (np.eye(nodes - 2, nodes, k) for k in range(3))
        loads.append((left + 4 * middle + right) / 6)
        stiffnesses.append((2 * middle - left - right)[:, 1:-1] * ((nodes - 1) / width) ** 2)
        inner.append(middle.T)
    matrix = jt.kron_sum(stiffnesses, [load[:, 1:-1] for load in loads])
    found = jt.solve(matrix, jt.mode_product(source, loads), method, throw=False)
    return jt.Solution(jt.mode_product(found.value, inner), found.result, found.stats)


def _interpolation(nodes: int, others: int) -> np.ndarray:
    places = np.linspace(0, nodes - 1, others)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(nodes)), 0)
