"""Regression in the functional TT format, with the rank chosen on held-out samples."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from ..bases.basis import AbstractBasis
from ..checks import check_count, tolerance_for
from ..formats.networks import TT
from ..formats.padding import resize_net
from ..formats.passes import Net
from ..formats.runs import Runs, merge, stack
from ..formats.tree import attainable_ranks, chain, uniform_ranks
from ..runtime import cond, ensure, if_known, refusing_derivatives, xp
from ..runtime.sharding import Split, check_agreement, divided, sharded, share_of, sum_of, unsharded
from ..solution import RESULTS, Solution, raise_on_failure
from .als import sweep_until_stalled
from .functional import FunctionalTT, tabulate
from .holdout import RankFit, check_informative, raise_rank
from .regression_als import RegressionProblem, in_whole_blocks

_NO_DERIVATIVE = (
    "regress has no derivative in its samples or settings, though the fitted function has one in "
    "its points. On a grid, complete has one in the values."
)


class RegressionStats(NamedTuple):
    """Errors are root mean squares. `errors_by_rank[r - 1]` is infinite if r was not tried."""

    rank: Array
    holdout_error: Array
    errors_by_rank: Array
    sweeps: Array


class Samples(NamedTuple):
    """Those that are neither `training` nor `held` only fill out a device's share."""

    points: Float[Array, "m order"]
    values: Float[Array, " m"]
    training: Bool[Array, " m"]
    held: Bool[Array, " m"]


Regression = Solution[FunctionalTT, RegressionStats]


def regress(
    points: Float[ArrayLike, "m order"],
    values: Float[ArrayLike, " m"],
    bases: AbstractBasis | Sequence[AbstractBasis],
    *,
    key: PRNGKeyArray,
    max_rank: int = 8,
    regularization: float = 1e-8,
    holdout: float = 0.2,
    rtol: float = 1e-3,
    max_sweeps: int = 20,
    initial: FunctionalTT | None = None,
    throw: bool = True,
) -> Solution[FunctionalTT, RegressionStats]:
    """Fit a `FunctionalTT` to samples by alternating least squares (Holtz et al. 2012).

    Minimises the mean squared error plus `regularization` times the bases' roughness. A random
    fraction `holdout` of the samples is kept out, and the rank grows from 1, or from that of
    `initial`, for as long as their squared error falls by a fraction `rtol`. Each rank is swept
    until its own gain falls below `rtol`, at most `max_sweeps` times. It is a failure to predict
    the held-out samples no better than their mean does.

    Works under `jit` and `vmap`, where the cores are padded with zeros to `max_rank`.
    """
    points, values = jnp.asarray(points), jnp.asarray(values)
    if points.ndim != 2 or values.shape != points.shape[:1] or len(values) < 2:
        raise ValueError(
            "Expected points of shape (m, order) and values of shape (m,), with m at least 2; "
            f"got {points.shape} and {values.shape}."
        )
    if jnp.iscomplexobj(points) or jnp.iscomplexobj(values):
        raise ValueError("regress needs real samples. Fit the real and imaginary parts apart.")
    bases = (bases,) * points.shape[1] if isinstance(bases, AbstractBasis) else tuple(bases)
    if len(bases) != points.shape[1]:
        raise ValueError(f"There are {len(bases)} bases for {points.shape[1]} variables.")
    if initial is not None and initial.bases != bases:
        raise ValueError("initial must have the bases that are being fitted.")
    check_count("max_rank", max_rank, 1)
    check_count("max_sweeps", max_sweeps, 1)
    if not (0 < holdout < 1 and 0 <= rtol < 1 and regularization >= 0):
        raise ValueError("Expected 0 < holdout < 1, 0 <= rtol < 1 and regularization >= 0.")
    finite = xp.isfinite(points).all(axis=1) & xp.isfinite(values)
    ensure(finite, lambda: f"Sample {np.argmin(finite)} holds a NaN or an infinity.")

    inputs = (points, values, initial, regularization)
    points, values, initial, regularization = refusing_derivatives(_NO_DERIVATIVE, inputs)
    dtype = jnp.result_type(float, points, values)
    start = starting_point(bases, max_rank, dtype, initial)
    controls = (regularization, rtol, max_sweeps)
    check_agreement("samples or settings", points, values, key, start, holdout, controls)
    rows = Split((divided(points.astype(dtype)), divided(values.astype(dtype))))
    solution = _regress(start, rows, len(values), key, holdout, controls)
    solution = if_known(_unpadded, solution, otherwise=solution)
    return raise_on_failure(solution) if throw else solution


def _unpadded(fit: Regression) -> Regression:
    """The same function, without the zeros past its rank."""
    x = fit.value.coefficients
    ranks = [min(r, int(fit.stats.rank)) for r in x.ranks[1:]]
    x = TT._from_net(resize_net(x._net, x.shape, ranks))
    return dataclasses.replace(fit, value=FunctionalTT(x, fit.value.bases))


def held_out(key: PRNGKeyArray, share: float, count: int) -> Bool[Array, " count"]:
    """A random choice of samples. Both it and the rest have at least one."""
    return jax.random.bernoulli(key, share, (count,)).at[0].set(False).at[-1].set(True)


def starting_point(
    bases: Sequence[AbstractBasis],
    max_rank: int,
    dtype: jax.typing.DTypeLike,
    initial: FunctionalTT | None = None,
) -> FunctionalTT:
    """The function 1, or else `initial`, padded to the shapes that a traced `regress` returns."""
    sizes = [basis.size for basis in bases]
    tree = chain(len(sizes))
    ranks = [1, *attainable_ranks(tree, sizes, uniform_ranks(tree, max_rank))]
    if initial is None:
        cores = stack([xp.asarray(basis.constant())[None, :, None] for basis in bases])
    elif np.any(np.greater(initial.coefficients.ranks, ranks)):
        raise ValueError(f"initial has ranks {initial.coefficients.ranks}, above {tuple(ranks)}.")
    else:
        cores = initial.coefficients._runs
    padded = tuple(
        xp.asarray(x, dtype) for x in resize_net(Net(tree, cores), sizes, ranks[1:]).runs
    )
    return FunctionalTT(TT._from_runs(padded), bases)


@unsharded
@eqx.filter_jit
@sharded
def _regress(
    start: FunctionalTT,
    rows: Split,
    count: int,
    key: PRNGKeyArray,
    holdout: float,
    controls: tuple[float, float, int],
) -> Regression:
    numbers, real = share_of(count)
    held = held_out(key, holdout, count)[numbers]
    points, values = rows.rows
    training, held = ~held & real, held & real
    fit = fit_share(start, Samples(points, values, training, held), *controls)
    mean = sum_of(training * values) / sum_of(training)
    baseline = jnp.sqrt(sum_of(held * (values - mean) ** 2) / sum_of(held))
    exact = tolerance_for(None, values.dtype) * jnp.abs(mean)
    result = check_informative(fit.result, fit.stats.holdout_error, baseline, sum_of(held), exact)
    return dataclasses.replace(fit, result=result)


def fit_share(
    start: FunctionalTT, samples: Samples, regularization: float, rtol: float, max_sweeps: int
) -> Regression:
    """`regress` on one device's share of the samples: traced, or in NumPy if they are NumPy's."""
    cores, bases, dtype = start.coefficients._runs, start.bases, samples.values.dtype
    tables = tabulate(bases, samples.points.T)
    tables, values, training, held = in_whole_blocks((tables, *samples[1:]))
    weights, checks = ((x / sum_of(x)).astype(dtype) for x in (training, held))
    roughness = [xp.asarray(basis.roughness(), dtype)[None] for basis in bases]
    penalties = tuple(regularization * run for run in merge(roughness))
    root_weights = xp.sqrt(weights)
    negligible = (10 * jnp.finfo(dtype).eps) ** 2 * sum_of(weights * values**2)
    top_rank = max(run.shape[-1] for run in cores)
    infinity = xp.asarray(np.inf, dtype)

    def refit(fit: RankFit[Runs]) -> tuple[RankFit[Runs], Array]:
        problem = RegressionProblem(tables, penalties, values, root_weights, fit.rank + 1)

        def sweep(state: tuple[Runs, Array], _: Array) -> tuple[tuple[Runs, Array], Array]:
            cores, fitted, _factors = problem.sweep(state[0])
            loss, holdout_loss = sum_of(xp.stack([weights, checks]) * (fitted - values) ** 2)
            return (cores, holdout_loss), loss

        (cores, loss), sweeps = sweep_until_stalled(
            sweep, (fit.x, infinity), infinity, rtol, max_sweeps, negligible=negligible
        )
        return fit.followed_by(cores, loss, sweeps)

    errors = xp.full(top_rank, infinity)
    first = RankFit(cores, _rank_in_use(cores) - 1, errors, xp.zeros((), np.int32))
    last, best, loss, _ = raise_rank(
        refit, lambda s: s.last.rank < top_rank, first, infinity, 1 - rtol, margin=negligible
    )
    result = cond(xp.isfinite(loss), lambda: RESULTS.successful, lambda: RESULTS.not_finite)
    stats = RegressionStats(best.rank, xp.sqrt(loss), xp.sqrt(last.errors), last.steps)
    return Solution(FunctionalTT(TT._from_runs(best.x), bases), result, stats)


def _rank_in_use(cores: Runs) -> Array:
    used = [xp.max(xp.sum(xp.any(run != 0, axis=(1, 2)), axis=1)) for run in cores]
    return xp.maximum(xp.max(xp.stack(used)), 1).astype(jnp.int32)
