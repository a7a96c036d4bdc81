"""From a function on a box to its Chebyshev interpolant, with a measured error."""

import math
import numbers
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..checks import check_count, tolerance_for
from ..fit.cross import Pivots, cross
from ..fit.numpy_als import Entries
from ..fit.oversampling import refit_on_fibres
from ..fit.sampler import RowFunction
from ..formats.networks import TT
from ..formats.operations import mode_product
from ..linalg.convergence import annotate_failure
from ..records import Constant, WithAttributes
from ..runtime import ensure_eager, if_known, known
from ..solution import RESULTS, Progress, Solution, concluded, result_of, silent
from .box import Box, BoxLike, Splits, as_box, cosine_transform
from .completion import Completion, Round, complete_adaptively
from .degrees import degrees_for
from .interpolant import ChebyshevTT
from .journal import Journal
from .proxy import Proxy, WithProxies
from .samples import NEEDS_VALUES, SampleCache
from .validation import PointErrors, estimate_error

_ATTEMPTS = 5
_ANCHORS = 4  # points through which lines choose the degrees
_CREST_FACTOR = 8  # a first guess of the largest error over its root mean square
_GRID_PROBES = 256
_PROXY_SHARE = 0.7  # of the tolerance, by which a proxy may differ; the fit's error adds in squares
_PROXY_CHECKS = 16  # points, where there are no anchors


class KeptPoints(NamedTuple):
    """Where a fit took its samples, and where it was tested: first at random, then near peaks."""

    box: dict[str, tuple[float, float] | range]
    degrees: Sequence[int]
    grid: Pivots
    grid_rtol: float
    probes: np.ndarray
    random: int
    limits: tuple[float, float] | None  # on the error and the largest; None if the grid's counts
    splits: dict[str, tuple[float, ...]]
    proxy: str | None  # the tag of the one that the pivots were chosen for


class _ApproximationStats(NamedTuple):
    error: float
    max_error: float
    grid_error: float
    samples: int
    training_samples: int
    computed: int
    rounds: tuple[Round, ...]


class ApproximationStats(WithAttributes, _ApproximationStats):  # type: ignore[misc]
    """Errors are measured on random points off the grid, which had no part in the fit.

    Attributes:
        error: The relative root mean square error.
        max_error: The largest absolute error.
        grid_error: The relative error of the low-rank fit on the grid. If `error` is far
            larger, the degrees limit it.
        samples: All points at which the function was needed.
        training_samples: Those that the last fit chose from, or was fitted to.
        computed: Those that were not already on disk.
        rounds: For completion, each round's training samples, test error and largest rank.
        pivots: After a fit by cross, what `approximate` needs to repeat it without a search.
    """

    pivots: Constant[KeptPoints] | None


class _GridFit(NamedTuple):
    values: TT
    result: RESULTS
    error: float
    samples: int
    rounds: Sequence[Round]
    pivots: Pivots | None = None


class _Targets(NamedTuple):
    """`rtol` counts only without an `atol`. `size` is the function's root mean square."""

    rtol: float
    atol: float | None
    size: float
    automatic: bool
    probes: int
    least_rtol: float


class _Attempt(NamedTuple):
    fit: _GridFit
    coefficients: TT
    degrees: Sequence[int]
    grid_rtol: float
    errors: PointErrors
    result: RESULTS


def approximate(
    function: RowFunction,
    box: BoxLike,
    degree: int | Sequence[int] | Mapping[str, int] | Literal["auto"] = 10,
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    atol: float | None = None,
    method: Literal["cross", "completion"] | Completion = "cross",
    max_rank: int = 64,
    max_samples: int | None = None,
    probes: int = 1000,
    executor: Executor | None = None,
    batch_size: int | None = None,
    samples: str | os.PathLike[str] | None = None,
    description: str = "",
    progress: Progress | None = None,
    pivots: Constant[KeptPoints] | None = None,
    throw: bool = True,
    splits: Splits | None = None,
) -> Solution[ChebyshevTT, ApproximationStats]:
    """Interpolate `function` at Chebyshev nodes in TT format (Glau, Kressner and Statti 2020).

    `function` maps a NumPy array of points, of shape (m, order), to m real values. `box` has a
    (lower, upper) pair or a `range` for each variable, in a list or by name. The value is a
    `ChebyshevTT`, and `stats` has its errors on `probes` fresh points.

    With given degrees, `rtol` is for the fit on the grid. With `degree="auto"` it is for the
    fresh points. `atol` asks instead for a largest error on them.

    `splits` maps a variable's name to the places of kinks, such as {"spot": [100]}. Each piece
    between them gets a polynomial of its own, of that variable's degree.

    A costly function may be called through an `executor`, `batch_size` points at a time. Values
    are appended to the file `samples` as they arrive, and a later call reads them from there.
    With either, the default batch is one point. `progress("samples", count, 0)` follows them.

    With the `stats.pivots` of an earlier fit, a JAX function is called on that fit's points, and
    held to its tolerance. Then `jit` and `vmap` work too, and the other settings are not used.
    """
    if pivots is not None:
        return _on_kept_points(function, box, pivots, description, throw)
    ensure_eager(NEEDS_VALUES, key)
    if key is None:
        raise TypeError("approximate needs a key, such as jax.random.key(0), or else pivots.")
    method = Completion() if method == "completion" else method
    if not isinstance(method, Completion) and method != "cross":
        raise ValueError(f'method must be "cross", "completion" or a Completion, got {method!r}.')
    if atol is not None and rtol is not None:
        raise ValueError("Give rtol or atol, not both.")
    if atol is not None and not (isinstance(atol, numbers.Real) and 0 < atol < math.inf):
        raise ValueError(f"atol must be a positive number, got {atol!r}.")
    tolerance_for(rtol, jnp.result_type(float))
    check_count("max_rank", max_rank, 1)
    check_count("probes", probes, 1)
    for name, count in [("max_samples", max_samples), ("batch_size", batch_size)]:
        if count is not None:
            check_count(name, count, 1)

    domain = as_box(box, splits)
    automatic = isinstance(degree, str) and degree == "auto"
    degrees = _given_degrees(1 if automatic else degree, domain)
    journal = None if samples is None else Journal(Path(samples), domain.names, description)
    sample = SampleCache(function, domain, executor, batch_size, journal, progress or silent)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())

    anchors = domain.draw(rng, 16 * _ANCHORS if automatic or atol else 1)
    size = math.hypot(*sample(anchors).tolist()) / math.sqrt(len(anchors)) or 1.0
    dtype = np.float32 if sample.dtype == np.float32 else jnp.result_type(float)
    goal = tolerance_for(rtol, dtype)
    targets = _Targets(goal, atol, size, automatic, probes, 4 * float(jnp.finfo(dtype).eps))
    fit_grid = partial(_fit_grid, method=method, max_rank=max_rank, max_samples=max_samples)

    def is_near(proxy: Proxy, points: np.ndarray) -> bool:
        wanted = sample(points)
        misses = np.abs(sample.through(proxy)(points, own_only=True) - wanted)
        if atol:
            return bool(misses.max() <= _PROXY_SHARE * atol)
        return math.hypot(*misses) <= _PROXY_SHARE * goal * math.hypot(*wanted)

    checks = anchors if len(anchors) > 1 else domain.draw(np.random.default_rng(0), _PROXY_CHECKS)
    proxies = function.proxies if isinstance(function, WithProxies) else ()
    for proxy in (*(() if sample.has_derivatives else proxies), None):
        if proxy and proxy.tag and not is_near(proxy, checks):
            continue
        source = sample.through(proxy) if proxy else sample
        found = _refine(source, sample, box, degrees, anchors, targets, fit_grid, rng)
        fit, result, (fresh, errors, error) = found.fit, found.result, found.errors
        # The fresh points may show that the proxy is what keeps the error up.
        if result != RESULTS.stalled or not (proxy and proxy.tag) or is_near(proxy, fresh[:probes]):
            break

    if rtol and not automatic and result == RESULTS.successful and error > 10 * rtol:
        warnings.warn(
            f"The fit meets rtol on the grid, but between the nodes its error is {error:.1e}. "
            'Raise the degree, or pass degree="auto".',
            stacklevel=2,
        )
    largest = float(errors.max())
    value = ChebyshevTT(
        found.coefficients, box, max_error=largest, description=description, splits=splits
    )
    limits = (math.inf, atol) if atol else (goal, math.inf) if automatic else None
    rest = found.grid_rtol, fresh, probes, limits, value.splits, proxy.tag if proxy else None
    kept = fit.pivots and Constant(KeptPoints(value.box, found.degrees, fit.pivots, *rest))
    counts = len(sample), fit.samples, sample.computed
    stats = ApproximationStats(error, largest, fit.error, *counts, tuple(fit.rounds), pivots=kept)
    reached = f"The error is {error:.1e} of the values' size, and at most {largest:.1e}"
    with annotate_failure(lambda: f"{reached}, with degrees {value.degrees}."):
        return concluded(value, result, stats, throw)


def _refine(
    source: SampleCache,
    function: SampleCache,
    box: BoxLike,
    degrees: Sequence[int],
    anchors: np.ndarray,
    targets: _Targets,
    fit_grid: Callable[..., _GridFit],
    rng: np.random.Generator,
) -> _Attempt:
    """Fit `source` ever more closely, until it meets the targets against `function`."""
    goal, atol, size, automatic, probes, least_rtol = targets
    splits = {name: x for name, x in zip(source.box.names, source.box.splits, strict=True) if x}
    grid_rtol = atol / size / _CREST_FACTOR if atol else goal / 2 if automatic else goal
    line_atol = (atol or goal * size) / math.sqrt(len(degrees))
    anchors, before = anchors[np.argsort(np.abs(function(anchors)))[:: -len(anchors) // 4]], np.inf
    for attempt in range(_ATTEMPTS):
        chosen = degrees_for(source, anchors, line_atol, degrees) if automatic else degrees
        if attempt:
            grid_rtol /= 4 if chosen == degrees else 1.5
        degrees = chosen
        grid_rtol = grid_rtol and max(grid_rtol, least_rtol)
        fit = fit_grid(source, degrees, rtol=grid_rtol, rng=rng)
        coefficients = _coefficients(fit.values, source.box)
        interpolant = ChebyshevTT(known(coefficients), box, splits=splits)
        fresh, errors, error = measured = estimate_error(interpolant, function, probes, rng)
        excess = errors.max() / atol if atol else error / (goal or math.ulp(0))
        result = fit.result
        if result == RESULTS.all_zero or not (automatic or atol):
            break
        if excess <= 1:
            result = RESULTS.successful
            break
        result = RESULTS.stalled if result == RESULTS.successful else result
        if result == RESULTS.sample_limit or (attempt > automatic and excess > 0.8 * before):
            break
        anchors, before = fresh[np.argsort(errors)[-_ANCHORS:]], excess
        line_atol /= 1.5
    return _Attempt(fit, coefficients, degrees, grid_rtol, measured, result)


def _on_kept_points(
    function: RowFunction, box: BoxLike, pivots: Constant[KeptPoints], description: str, throw: bool
) -> Solution[ChebyshevTT, ApproximationStats]:
    if not isinstance(kept := getattr(pivots, "value", None), KeptPoints):
        raise TypeError(f"pivots must be the stats.pivots of approximate, got {pivots!r:.60}.")
    if Constant(as_box(box)) != Constant(as_box(kept.box)):
        raise ValueError(f"The pivots are for the box {kept.box}.")
    domain = as_box(box, kept.splits)
    proxies = function.proxies if isinstance(function, WithProxies) else ()
    source = next((each.function for each in proxies if each.tag == kept.proxy), function)
    shape, points = _grid(domain, kept.degrees)
    found = cross(lambda x: source(points(x)), shape, kept.grid_rtol, pivots=kept.grid, throw=False)
    assert isinstance(found.value, TT)
    coefficients, wanted = (
        _coefficients(found.value, domain),
        known(jnp.asarray(function(kept.probes))),
    )
    misses = jnp.abs(
        ChebyshevTT(known(coefficients), box, splits=kept.splits)(kept.probes) - wanted
    )
    sizes = [jnp.linalg.norm(x[: kept.random]) for x in (misses, wanted)]
    error, largest, result = (
        sizes[0] / jnp.where(sizes[1] > 0, sizes[1], 1),
        misses.max(),
        found.result,
    )
    if kept.limits is not None:
        result = result_of(jnp.maximum(error / kept.limits[0], largest / kept.limits[1]), 1, False)
    result = RESULTS.where(jnp.isfinite(largest), result, RESULTS.not_finite)
    count, known_error = found.stats.samples + len(wanted), if_known(float, largest, otherwise=None)
    counts = count, found.stats.samples, count
    stats = ApproximationStats(error, largest, found.stats.error, *counts, (), pivots=pivots)
    value = ChebyshevTT(
        coefficients, box, max_error=known_error, description=description, splits=kept.splits
    )
    return concluded(value, result, stats, throw)


def _grid(
    box: Box, degrees: Sequence[int]
) -> tuple[tuple[int, ...], Callable[[np.ndarray], np.ndarray]]:
    """Its shape, and the points of its indices."""
    nodes = [box.nodes(*each) for each in enumerate(degrees)]

    def points(index: np.ndarray) -> np.ndarray:
        return np.column_stack([axis[column] for axis, column in zip(nodes, index.T, strict=True)])

    return tuple(map(len, nodes)), points


def _fit_grid(
    sample: SampleCache,
    degrees: Sequence[int],
    method: Literal["cross"] | Completion,
    rtol: float,
    max_rank: int,
    max_samples: int | None,
    rng: np.random.Generator,
) -> _GridFit:
    shape, points = _grid(sample.box, degrees)

    def entries(index: np.ndarray) -> np.ndarray:
        return sample(points(index))

    if isinstance(method, Completion):
        if sample.has_derivatives:
            raise ValueError('To differentiate the building of a fit, use method="cross".')
        sides = zip(sample.box.whole, sample.box.splits, strict=True)
        pieces = [0 if whole else len(cuts) + 1 for whole, cuts in sides]
        values, result, rounds = complete_adaptively(
            entries, shape, pieces, method, rtol, max_rank, max_samples, rng
        )
        return _GridFit(values, result, rounds[-1][1], rounds[-1][0], rounds)
    found = cross(
        entries,
        shape,
        rtol,
        key=jax.random.key(rng.integers(2**31)),
        max_rank=max_rank,
        max_samples=max_samples,
        probes=_GRID_PROBES,
        throw=False,
    )
    x, pivots = found.value, found.stats.pivots
    if sample.has_derivatives:
        again = partial(cross, shape=shape, rtol=rtol, pivots=pivots, throw=False)
        x = again(lambda index: sample.function(points(index))).value
    assert isinstance(x, TT)
    fit = _GridFit(x, found.result, float(found.stats.error), found.stats.samples, (), pivots)
    # Where samples share their solves, the cross has already paid for nearly all of them.
    is_capped = max(x.ranks) >= max_rank and found.result != RESULTS.successful
    if is_capped and sample.proxy and max_samples is None:
        return _oversampled(fit, lambda index: sample.unkept(points(index)), rtol, rng)
    return fit


def _oversampled(
    fit: _GridFit,
    entries: Callable[[np.ndarray], np.ndarray],
    rtol: float,
    rng: np.random.Generator,
) -> _GridFit:
    """The better of a cross and its refit. The pivots stay those of the cross."""
    old, shape = [np.asarray(core, float) for core in fit.values.cores], fit.values.shape
    new = refit_on_fibres(entries, old, rng)
    index = rng.integers(0, shape, (4 * _GRID_PROBES, len(shape)))
    test = Entries(index, entries(index))
    if (error := test.relative_error(new)) >= test.relative_error(old):
        return fit
    values = TT([core.astype(fit.values.dtype) for core in new])
    result = RESULTS.successful if error <= rtol else fit.result
    return fit._replace(values=values, result=result, error=error)


def _coefficients(values: TT, box: Box) -> TT:
    """Algorithm 2.3: a cosine transform of each core."""

    def matrix(size: int, pieces: int) -> np.ndarray:
        each = cosine_transform(np.eye(size // pieces, dtype=values.dtype)).T
        return np.kron(np.eye(pieces, dtype=values.dtype), each)

    sizes = {k: size for k, size in enumerate(values.shape) if not box.whole[k]}
    return mode_product(values, {k: matrix(n, len(box.splits[k]) + 1) for k, n in sizes.items()})


def _given_degrees(degree: int | Sequence[int] | Mapping[str, int] | str, box: Box) -> list[int]:
    if isinstance(degree, Mapping):
        wanted = {name for name, whole in zip(box.names, box.whole, strict=True) if not whole}
        if not wanted <= set(degree) <= set(box.names):
            raise ValueError(f"degree has the names {list(degree)}, but the box {box.names}.")
        degree = [degree.get(name, 0) for name in box.names]
    elif isinstance(degree, str):
        raise ValueError(f'degree must be "auto" or whole numbers, got {degree!r}.')
    degrees = list(degree) if np.iterable(degree) else [degree] * len(box.names)
    if len(degrees) != len(box.names):
        raise ValueError(f"degree has {len(degrees)} entries, but the box {len(box.names)}.")
    return [check_count("degree", each, 0) for each in degrees]
