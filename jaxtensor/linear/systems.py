"""Linear systems."""

from typing import Any, cast, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from ..checks import tolerance_for
from ..formats import algebra, contractions
from ..formats.base import AbstractTensor, as_array
from ..formats.cp import CP
from ..formats.matrices import AbstractMatrix, TTMatrix, check_square
from ..formats.networks import Network
from ..formats.operations import norm
from ..formats.padding import bucket, even_modes, resize_net
from ..formats.passes import Net
from ..formats.runs import Runs
from ..formats.tree import uniform_ranks
from ..linalg.convergence import annotate_failure, roundoff
from ..linalg.dense import reciprocal
from ..manifold.frames import TangentFrame, chart
from ..manifold.implicit import project_residual, with_derivative
from ..runtime import ensure, if_known, if_traced, known, xp
from ..solution import Progress, Solution, concluded, result_of, silent
from .amen import AMEn
from .bicgstab import BiCGStab
from .local import padded_operator
from .method import (
    AbstractLinearSolver,
    SolveStats,
    check_shapes_known,
    describe,
    rms_singular_value,
)
from .residual_check import ResidualSketch, with_residual_check
from .separated.system import AbstractSeparated, solve_separated

_Unchecked = tuple[Network, ResidualSketch | None]


@overload
def solve(
    matrix: AbstractMatrix[Network],
    rhs: AbstractTensor,
    method: AbstractLinearSolver | None = None,
    *,
    initial: AbstractTensor | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[Network, SolveStats]: ...
@overload
def solve(
    matrix: TTMatrix | CP | ArrayLike,
    rhs: AbstractTensor | ArrayLike,
    method: AbstractSeparated,
    *,
    initial: CP | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[CP, SolveStats]: ...
def solve(
    matrix: Any,
    rhs: Any,
    method: AbstractLinearSolver | AbstractSeparated | None = None,
    *,
    initial: AbstractTensor | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[AbstractTensor, SolveStats]:
    """Solve `matrix @ x = rhs`, by default with `AMEn()` for a TT and `BiCGStab()` for an HT.

    The result is differentiable in `matrix` and `rhs`, by one linear solve in its tangent space.
    `Greedy` and `NonNegativeALS` give a CP tensor. They also take a rectangular `TTMatrix`; or an
    array or a CP tensor whose first mode lists the rows, with a vector as `rhs`.

    Outside `jit`, `progress(text, done, most)` hears the residual and the rank after each sweep or
    cycle of steps. `print` will do.
    """
    if isinstance(method, AbstractSeparated):
        return solve_separated(matrix, rhs, method, initial, throw, progress or silent)
    solution, sketch = solve_unchecked(matrix, rhs, method, initial, throw, progress or silent)
    return eqx.tree_at(lambda s: s.value, solution, with_residual_check(solution.value, sketch))


def solve_unchecked(
    matrix: AbstractMatrix[Network],
    rhs: AbstractTensor,
    method: object,
    initial: AbstractTensor | None,
    throw: bool,
    progress: Progress = silent,
) -> tuple[Solution[Network, SolveStats], ResidualSketch | None]:
    """The solution, whose derivative is yet to be checked."""
    check_square(matrix)
    method = default_solver(matrix) if method is None else method
    if not isinstance(method, AbstractLinearSolver):
        raise TypeError(
            "method must be ALS, AMEn, CG, BiCGStab, GMRES, Greedy or NonNegativeALS, such as "
            f"jt.AMEn(); got {method!r}."
        )
    given, guess = operand(matrix, rhs), None if initial is None else operand(matrix, initial)
    dtype = jnp.result_type(*(x.dtype for x in (matrix, given, guess) if x is not None))
    rtol = tolerance_for(method.rtol, dtype)
    scale = given._scale()
    given, guess = given._shifted(-scale), guess and guess._shifted(-scale)
    a, b, start = known((matrix, given * np.ones((), dtype), guess))
    check_shapes_known(method.max_rank, a, b, start)
    rms, length = rms_singular_value(a), norm(b)
    valid = xp.greater(rms, 0) & xp.isfinite(rms) & xp.isfinite(length)
    ensure(valid, "The matrix must be finite and not zero, and the right side finite.")
    # A power of two changes no entry of the matrix, to which a solution may be very sensitive.
    rms = xp.ldexp(xp.ones_like(rms), xp.frexp(xp.multiply(rms, 0.5**0.5))[1])
    shrink = reciprocal(length, xp.greater(length, 0))
    # A zero right side is swapped for one that sweeps can work on, and its answer scaled to zero.
    unit = b * shrink if if_known(bool, length, otherwise=True) else b._ones() / norm(b._ones())
    start = start and start * (rms * shrink * np.ones((), dtype))
    x, steps, exhausted = method._solve(a / rms, unit, start, rtol, progress)
    normalised, x = x, x * xp.divide(length, rms)
    residual = as_array(xp.multiply(norm(b - a @ x), shrink))

    def attach(_: object) -> _Unchecked[Network]:
        net = with_derivative(x._net, _equation, even_operator(matrix), _even(given._net))
        found = x._from_net(net)
        return found, ResidualSketch.of(matrix, found, given, jnp.maximum(residual, rtol))

    plain: _Unchecked[Network] = x, None
    x, sketch = if_traced(attach, plain, matrix, rhs)
    result, stats = result_of(residual, rtol, exhausted), SolveStats(residual, as_array(steps))
    with annotate_failure(lambda: describe(stats, rtol) + _conditioning(residual, normalised)):
        return concluded(x._shifted(scale), result, stats, throw), sketch


def _conditioning(residual: Array, normalised: AbstractTensor) -> str:
    if residual > roundoff(size := norm(normalised), normalised.ndim):
        return ""
    return (
        f" That is the level of roundoff in {size.dtype}, since |A| |x| / |b| is {size:.1e}, so no "
        "rank or number of steps lowers it."
    )


def default_solver(matrix: AbstractMatrix) -> AbstractLinearSolver:
    return AMEn() if isinstance(matrix, TTMatrix) else BiCGStab()


def operand(matrix: AbstractMatrix[Network], x: AbstractTensor) -> Network:
    """`x`, checked, in the format of the matrix."""
    if not isinstance(x, AbstractTensor):
        raise TypeError(f"Expected a TT, an HT or a CP tensor, got a {type(x).__name__}.")
    return cast(Network, matrix._operand(x)[0])


def even_operator(matrix: AbstractMatrix) -> Net:
    """The operator for the padded tensors of an implicit derivative."""
    net = padded_operator(matrix, even_modes(matrix._tensor._net.tree, matrix.row_shape))
    ranks = uniform_ranks(net.tree, max(net.ranks))
    return net if len(net.runs) <= 3 else resize_net(net, net.modes, ranks)


def image(operator: Net, x: Net) -> Net:
    return algebra.compose(operator, x, [(size, size, 1) for size in x.modes])


def _even(x: Net) -> Net:
    return resize_net(x, even_modes(x.tree, x.modes), uniform_ranks(x.tree, bucket(max(x.ranks))))


def _equation(frame: TangentFrame, coordinates: Runs, operator: Net, rhs: Net) -> Runs:
    product = image(operator, chart(frame, coordinates))
    return project_residual(
        frame, lambda test: contractions.dot(test, product) - contractions.dot(test, rhs)
    )
