"""The lowest eigenpairs of a Hermitian TT matrix, by block ALS (Dolgov et al. 2014)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import check_count, tolerance_for
from ..formats import contractions, ragged
from ..formats.base import AbstractTensor, as_array
from ..formats.least_ranks import least_ranks
from ..formats.matrices import TTMatrix, check_square
from ..formats.networks import TT
from ..formats.operations import dot, kron, norm
from ..formats.passes import Net
from ..formats.runs import Runs, stack, unstack
from ..formats.tree import chain
from ..formats.truncation import check_limits, orthogonalize_net, round_net
from ..linalg.convergence import annotate_failure
from ..linalg.tangent_check import with_checked_tangent
from ..manifold.frames import TangentFrame, chart
from ..manifold.implicit import project_residual, with_derivative
from ..runtime import ensure, if_known, if_traced, is_eager, known, warn_if, xp
from ..solution import RESULTS, Progress, Solution, concluded, result_of, silent
from .alternating import SweepSettings, sweep_to_tolerance
from .method import SolveStats, check_shapes_known, check_train, describe, rms_singular_value
from .residual_check import ResidualSketch, with_residual_check
from .systems import even_operator, image, operand

_SPLITS = "A repeated eigenvalue has no derivative in a direction that splits it."


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, and an orthonormal TT for each."""

    values: Array
    vectors: tuple[TT, ...]


class _EigenTuple(NamedTuple):
    residuals: Array
    sweeps: Array


@jax.tree_util.register_pytree_node_class
class EigenStats(_EigenTuple):
    """Each `|A x - value x|`, over the root mean square of all the eigenvalues.

    `value_errors` estimates each eigenvalue's own error. It is no part of the tuple, which
    programs may unpack.
    """

    value_errors: Array

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (*self, self.value_errors), None

    @classmethod
    def tree_unflatten(cls, _: None, fields: Sequence[Array]) -> "EigenStats":
        stats = cls(*fields[:2])
        stats.value_errors = fields[2]
        return stats


def eigsh(
    matrix: TTMatrix,
    count: int = 1,
    *,
    rtol: float | None = None,
    max_rank: int | None = None,
    max_sweeps: int = 50,
    throw: bool = True,
    initial: TT | Sequence[TT] | None = None,
    progress: Progress | None = None,
    accurate_vectors: bool = False,
) -> Solution[Eigenpairs, EigenStats]:
    """The `count` lowest eigenpairs, by block sweeps with adaptive rank (Dolgov et al. 2014).

    It succeeds if the residuals are within `rtol`. Where that takes a rank above 56 or `max_rank`,
    eigenvalues within a relative `rtol` are enough; but not under a transformation, or if
    `accurate_vectors`. The vectors share their frames, so `max_rank` must hold them all.

    `initial` is a first guess at one or more of the vectors, and `progress` is as in `solve`. The
    pair of a simple eigenvalue is differentiable in `matrix`.
    """
    check_square(matrix)
    check_train(matrix, "eigsh")
    check_limits(max_rank, None)
    check_count("max_sweeps", max_sweeps, 1)
    if check_count("count", count, 1) > min(matrix.shape[0], max_rank or count):
        raise ValueError(f"count is {count}, which is above max_rank or the size of the matrix.")
    rtol, a = tolerance_for(rtol, matrix.dtype), known(matrix)
    check_shapes_known(max_rank, a, known(initial))
    rms, skew = (xp.asarray(rms_singular_value(each)) for each in (a, a - a.H))
    hermitian = skew <= max(rtol, 1000 * jnp.finfo(a.dtype).eps) * rms
    message = "The matrix is not Hermitian and finite: |A - A^H| / |A| is {:.1e}."
    ensure(hermitian, lambda: message.format(float(skew) / float(rms)))
    rms = xp.where(rms > 0, rms, 1)
    same = if_known(_real_if_possible, a, otherwise=a)
    start = _random_frames(a.row_shape, count, min(count + 3, max_rank or count + 3), same.dtype)
    tail, first = np.eye(count), xp.asarray(np.inf)
    if initial is not None:
        guesses = _checked_guesses(same, initial, count)
        start, tail = _frames_of(guesses, start, max_rank, rtol / 10)
        if len(guesses) == count:
            first = xp.stack([_rayleigh_pair(same, x)[1] for x in guesses]).max() / rms
    # Inside `jit` it cannot be known whether a derivative will be taken.
    on_values = not accurate_vectors and is_eager(matrix, initial)
    # At the ranks of a spin chain, four new directions at a time would take too many sweeps.
    enrichment = 8 if max_rank is None or max_rank > 16 else 4
    limits = rtol / 2, max_rank, max_sweeps, enrichment
    settings = SweepSettings(*limits, progress or silent, on_values, first)
    state, trains = sweep_to_tolerance(same / rms, None, start, tail, settings)

    values, vectors, lengths = [], [], []
    for net in trains:
        x = TT._from_net(round_net(net, max_rank, rtol / 20, check=False))
        x /= norm(x)
        (value, length), x = _rayleigh_pair(same, x), x.astype(a.dtype)
        lengths.append(xp.divide(length, rms))
        attach = partial(_with_derivative, matrix, rms, rtol, lengths[-1])
        value, x = if_traced(attach, (value, x), matrix)
        values.append(value)
        vectors.append(x)
    if count > 1:
        values = if_traced(partial(_unless_split, matrix, vectors, rtol, rms), values, matrix)
    found, residuals = xp.stack(values), xp.stack(lengths)
    errors = rms * xp.minimum(state.errors.at(residuals), residuals)
    errors = xp.maximum(errors, rms * jnp.finfo(a.dtype).eps * len(a.row_shape) ** 0.5)
    if on_values and max_rank and np.any((residuals > rtol) & (errors <= rtol * abs(found))):
        errors = xp.maximum(
            errors, _errors_by_higher_rank(same / rms, vectors, found / rms, settings) * rms
        )
    stats = EigenStats.tree_unflatten(None, [*map(as_array, (residuals, state.sweeps, errors))])
    relative = xp.where(on_values & (errors <= rtol * abs(known(found))), 0, residuals)
    # The frames are orthonormal, so this tells whether the vectors are.
    overlaps = xp.matmul(state.block.tail.conj(), state.block.tail.T) - np.eye(count)
    error = xp.maximum(relative.max(), abs(overlaps).max() / 100)
    result = result_of(error, rtol, state.sweeps >= max_sweeps)
    result = RESULTS.where(hermitian, result, RESULTS.invalid_input)
    if_known(_warn_if_unresolved, known(found), errors, error <= rtol, otherwise=None)
    with annotate_failure(lambda: describe(SolveStats(error, state.sweeps), rtol)):
        return concluded(Eigenpairs(as_array(found), tuple(vectors)), result, stats, throw)


def _errors_by_higher_rank(
    matrix: TTMatrix, vectors: list[TT], values: Array, settings: SweepSettings
) -> Array:
    """What `max_rank` keeps out may lie across a small gap, which no sweep so far has seen."""
    count, rank = len(vectors), 2 * (settings.max_rank or 0) + 8
    random = _random_frames(matrix.row_shape, count, count + 3, matrix.dtype)
    guesses = _checked_guesses(matrix, vectors, count)
    first = np.max([_rayleigh_pair(matrix, x)[1] for x in guesses])
    wider = settings._replace(max_rank=rank, max_sweeps=4, enrichment=8, progress=silent)
    start = _frames_of(guesses, random, rank, settings.rtol / 10)
    state, _ = sweep_to_tolerance(matrix, None, *start, wider._replace(first_residual=first))
    return abs(values - state.values) + xp.minimum(state.errors.at(state.residual), state.residual)


def _warn_if_unresolved(values: Array, errors: Array, succeeded: Array) -> None:
    k = int(np.argmax(doubtful := errors > abs(values) / 10))
    warn_if(
        succeeded & doubtful[k],
        "An eigenvalue of {:.3g} has an error of about {:.1g}, since rtol and roundoff are "
        "relative to all the eigenvalues. Unless it is zero, lower rtol, use float64 or take a "
        "coarser grid.",
        values[k],
        errors[k],
    )


def _real_if_possible(matrix: TTMatrix) -> TTMatrix:
    """Complex cores may give a real matrix, as two of Pauli's y do. Real ones cost a quarter."""
    if matrix.dtype.kind != "c" or not ragged.suits(matrix._tensor._net):
        return matrix
    if all(core.any() for core in least_ranks(matrix.imag.cores, 0)):
        return matrix
    return TTMatrix(least_ranks(matrix.real.cores, 0)).astype(jnp.finfo(matrix.dtype).dtype)


def _rayleigh_pair(matrix: TTMatrix, x: TT) -> tuple[Array, Array]:
    """The Rayleigh quotient of a unit vector, and the norm of its residual."""
    product = matrix @ x
    value = as_array(xp.real(xp.asarray(dot(x, product))))
    return value, norm(product - x * value)


def _checked_guesses(matrix: TTMatrix, initial: TT | Sequence[TT], count: int) -> list[TT]:
    """As unit vectors of the matrix's type."""
    guesses = [initial] if isinstance(initial, AbstractTensor) else initial
    if not isinstance(guesses, Sequence) or not 1 <= len(guesses) <= count:
        raise ValueError(f"initial must be a TT, or a list of 1 to count = {count} of them.")

    def unit(x: TT) -> TT:
        x = x._shifted(-x._scale())
        if (x.dtype.kind, matrix.dtype.kind) == ("c", "f"):  # the larger of its two parts
            x = (x * xp.where(xp.greater(norm(x.imag), norm(x.real)), -1j, 1)).real
        length = xp.asarray(norm(x))
        ensure(xp.isfinite(length) & (length > 0), "initial must be finite and not zero.")
        return (x / length).astype(matrix.dtype)

    return [unit(operand(matrix, x)) for x in known(list(guesses))]


def _frames_of(
    guesses: list[TT], random: Net, max_rank: int | None, noise: float
) -> tuple[Net, Any]:
    """Frames that hold the guesses, and each train's end on them.

    They hold the `random` ones too, which lead out of any symmetry that the guesses have.
    """
    places = np.eye(count := random.ranks[-1], dtype=random.dtype)
    weights = np.where(np.arange(count) < len(guesses), noise, 1).astype(random.dtype)
    block = TT([*unstack(random.runs), (places * weights)[..., None]])
    for x, place in zip(guesses, places, strict=False):
        block += kron(x, TT([place[None, :, None]]))
    *cores, last = unstack(orthogonalize_net(round_net(block._net, max_rank, None)).runs)
    return Net(random.tree, stack(cores)), last[:, :, 0].T


def _with_derivative(
    matrix: TTMatrix, rms: Array, rtol: float, residual: Array, pair: tuple[Array, TT]
) -> tuple[Array, TT]:
    x = TT._from_net(with_derivative(pair[1]._net, _equation, even_operator(matrix / rms)))
    error = jnp.maximum(residual, rtol)
    # The residual is relative to all eigenvalues, and this one may be zero. A shift gives a scale.
    shift = rms_singular_value(matrix) * error**0.5
    shifted = matrix + TTMatrix.identity(x.shape, x.dtype) * shift
    sketch = ResidualSketch.of(shifted, x, x * (_eigenvalue(matrix, x) + shift), error)
    x = with_residual_check(x, sketch)
    return _eigenvalue(matrix, x), x


def _unless_split(
    matrix: TTMatrix, vectors: list[TT], rtol: float, rms: Array, values: list[Array]
) -> list[Array]:
    """The values, whose derivatives raise if the change couples vectors that share one."""
    vectors, every = known(vectors), jnp.stack(values)
    results = []
    for k, (value, x) in enumerate(zip(values, vectors, strict=True)):
        tied = known(jnp.abs(every - value) <= rtol * rms).at[k].set(False)
        couplings = tied * jnp.stack([dot(other, matrix @ x) for other in vectors])
        terms = jnp.stack([couplings, tied * value, -(tied * value)])
        results.append(with_checked_tangent(value, terms, rtol, _SPLITS))
    return results


def _random_frames(modes: tuple[int, ...], count: int, rank: int, dtype: np.dtype) -> Net:
    """Left-orthonormal cores, whose last bond has one column for each eigenvector."""
    rng, cores, before = np.random.default_rng(0), [], 1
    for k, mode in enumerate(modes):
        draws = rng.normal(size=(before * mode, rank if k < len(modes) - 1 else count))
        cores.append(np.linalg.qr(draws)[0].reshape(before, mode, -1).astype(dtype))
        before = cores[-1].shape[2]
    return Net(chain(len(modes)), stack(cores))


@jax.custom_jvp
def _eigenvalue(matrix: TTMatrix, x: TT) -> Array:
    return dot(x, matrix @ x).real


@_eigenvalue.defjvp
def _eigenvalue_jvp(
    primals: tuple[TTMatrix, TT], tangents: tuple[TTMatrix, TT]
) -> tuple[Array, Array]:
    # The vector's change has no effect, and at a repeated eigenvalue it does not exist.
    matrix, x = primals
    return _eigenvalue(matrix, x), jax.jvp(lambda a: dot(x, a @ x).real, (matrix,), tangents[:1])[1]


def _equation(frame: TangentFrame, coordinates: Runs, operator: Net) -> Runs:
    x, point = chart(frame, coordinates), frame.point
    product, square = image(operator, x), contractions.dot(x, x).real
    value = contractions.dot(x, product).real / square
    # The residual is orthogonal to x, which leaves room to fix the length and the phase.
    drift = square - 1 + (1j * contractions.dot(point, x).imag if x.dtype.kind == "c" else 0)
    return project_residual(
        frame,
        lambda test: contractions.dot(test, product) + (drift - value) * contractions.dot(test, x),
    )
