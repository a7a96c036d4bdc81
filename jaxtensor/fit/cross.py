"""Cross approximation: a TT or an HT from a few chosen entries of a function."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count, tolerance_for
from ..formats.base import AbstractTensor, alike
from ..formats.indexing import checked_indices, checked_shape
from ..formats.networks import HT, TT
from ..formats.passes import Net
from ..formats.runs import stack
from ..formats.tree import Tree, as_tree, chain
from ..manifold.frames import length
from ..solution import RESULTS, NotConvergedError, Solution, concluded, verdict
from ..tracing import is_concrete, is_eager
from .pivots import Search, Skeleton, evaluate
from .sampler import NEEDS_VALUES, SampleLimitReached, Sampler

_PATIENCE = 4  # sweeps with no gain
_ZERO_ROUNDS = 16  # of probes, before a function counts as zero


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pivots:
    """The entries that one run of `cross` chose, for another run to use without a search."""

    _kind: type[TT] | type[HT]
    _shape: tuple[int, ...]
    _indices: np.ndarray
    _skeleton: Skeleton
    _probes: np.ndarray


class CrossStats(NamedTuple):
    """`error` is a relative root mean square on random entries that had no part in the fit."""

    error: Array
    samples: int
    sweeps: int
    pivots: Pivots


def cross(
    function: Callable[[Any], Any],
    shape: Sequence[int],
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int = 128,
    tree: Any = None,
    start: ArrayLike | None = None,
    probes: int = 1024,
    max_samples: int | None = None,
    max_sweeps: int = 30,
    pivots: Pivots | None = None,
    throw: bool = True,
) -> Solution:
    """Approximate the tensor whose entries `function` gives, at ranks that adapt to `rtol`.

    `function` maps a NumPy array of indices, of shape (m, order), to m values. It may be plain
    Python, and is never asked for an entry twice. The result is a TT, or an HT if a `tree` is
    given. The error is measured on `probes` random entries, so a narrow feature can be missed:
    pass indices at which it lies as `start`.

    The result is differentiable in whatever a JAX function closes over, with the pivots frozen.
    With the `pivots` of an earlier run there is no search, and `jit` and `vmap` work too.
    """
    shape = checked_shape(shape)
    if pivots is not None:
        if pivots._shape != shape:
            raise ValueError(f"The pivots are for shape {pivots._shape}, not {shape}.")
        return _interpolate(function, pivots, rtol, throw)
    if not is_eager(key):
        raise ValueError(NEEDS_VALUES)
    if key is None:
        raise ValueError("cross needs a key, such as jax.random.key(0), or else pivots.")
    for name, count in [("max_rank", max_rank), ("probes", probes), ("max_sweeps", max_sweeps)]:
        check_count(name, count, 1)
    structure = chain(len(shape)) if tree is None else as_tree(tree, len(shape))
    hints = np.zeros((0, len(shape)), int) if start is None else checked_indices(start, shape)
    sample = Sampler(function, shape, max_samples)
    best, result, sweeps = _search(
        sample, structure, shape, rtol, key, hints, probes, max_rank, max_sweeps
    )
    kind = TT if tree is None else HT
    sample.check_range()
    values = sample.all_values(with_derivatives=True).astype(sample.dtype)
    value = kind._from_net(_assembled(best.skeleton, values))
    stats = CrossStats(
        jnp.asarray(best.error), len(sample), sweeps, _pivots(kind, shape, sample, best)
    )
    return concluded(value, result, stats, throw)


def entrywise(function: Callable[..., Any], *tensors: AbstractTensor, **options: Any) -> Solution:
    """`function` of the tensors' entries, such as `jnp.exp`, by `cross` and with its options."""
    if not tensors or not all(isinstance(x, AbstractTensor) for x in tensors):
        raise TypeError("entrywise takes a function, then one or more TT, HT or CP tensors.")
    for x in tensors[1:]:
        if x.shape != tensors[0].shape:
            alike(tensors[0], x)
    options.setdefault("tree", getattr(tensors[0], "tree", None))
    return cross(
        lambda index: function(*(x.at_indices(index) for x in tensors)), tensors[0].shape, **options
    )


class _Fit(NamedTuple):
    skeleton: Skeleton
    error: float
    probes: np.ndarray


def _search(
    sample: Sampler,
    tree: Tree,
    shape: tuple[int, ...],
    rtol: float | None,
    key: PRNGKeyArray,
    start: np.ndarray,
    probes: int,
    max_rank: int,
    max_sweeps: int,
) -> tuple[_Fit, RESULTS, int]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    small = math.prod(shape) <= probes

    def draw() -> np.ndarray:
        return (
            np.indices(shape).reshape(len(shape), -1).T
            if small
            else rng.integers(0, shape, (probes, len(shape)))
        )

    def misfit(nodes: list[np.ndarray], points: np.ndarray) -> np.ndarray:
        (found, typical), wanted = evaluate(tree, nodes, points), sample(points)
        return np.abs(found - wanted) / (max(typical, _mean_size(wanted)) or 1)

    best, sweep, result = None, 0, RESULTS.step_limit
    try:
        # The pool steers the search, so the reported error needs points from outside it.
        pool = np.concatenate([draw(), start])
        for _ in range(0 if small else _ZERO_ROUNDS):
            pool = pool if sample(pool).any() else draw()
        largest = pool[np.argmax(np.abs(sample(pool)))]
        rtol, floor = tolerance_for(rtol, sample.dtype), 4 * float(jnp.finfo(sample.dtype).eps)
        search = Search(tree, shape, sample, largest, max_rank, rng)
        tolerance, hints, fresh = max(rtol / (10 * math.sqrt(len(tree))), floor), pool[:2], draw()
        sample(fresh)
        errors = []
        for sweep in range(1, max_sweeps + 1):
            search.downward(tolerance, hints)
            skeleton = search.upward(tolerance, hints)
            nodes = skeleton.nodes(sample.all_values())
            missed = misfit(nodes, pool)
            fit = _Fit(skeleton, _mean_size(misfit(nodes, fresh)), fresh)
            errors.append(max(fit.error, _mean_size(missed)))
            best = fit if errors[-1] == min(errors) else best
            # A margin lets other samples, too, find the error within rtol.
            if errors[-1] <= rtol / 2 or (
                min(errors) <= rtol and sweep > 1 and errors[-1] > errors[-2] / 2
            ):
                break
            if sweep > _PATIENCE and min(errors[-_PATIENCE:]) > 0.9 * min(errors[:-_PATIENCE]):
                result = RESULTS.stalled
                break
            if _mean_size(missed) <= rtol / 2:
                pool, missed, fresh = (
                    np.concatenate([pool, fresh]),
                    np.append(missed, misfit(nodes, fresh)),
                    draw(),
                )
            hints = pool[np.argsort(missed)[-2:]]
            if search.growing.mean() < 0.25:
                tolerance = max(tolerance * np.clip(0.25 * rtol / errors[-1], 0.03, 0.5), floor)
    except SampleLimitReached:
        result = RESULTS.sample_limit
    if best is None:
        raise NotConvergedError(
            f"max_samples ran out before the first sweep ended, after {len(sample)}."
        )
    if not small and not sample.all_values().any():
        return best, RESULTS.all_zero, sweep
    return best, RESULTS.successful if min(errors) <= (rtol or 0) else result, sweep


def _mean_size(values: np.ndarray) -> float:
    largest = np.abs(values).max()
    return float(largest and largest * np.sqrt(np.mean(np.abs(values / largest) ** 2)))


def _assembled(skeleton: Skeleton, values: Any) -> Net:
    if is_concrete(values):
        return Net(skeleton.tree, stack(skeleton.nodes(np.asarray(values))))
    return skeleton.traced_net(values)


def _pivots(kind: Any, shape: tuple[int, ...], sample: Sampler, fit: _Fit) -> Pivots:
    groups = [
        *fit.skeleton.fibres,
        sample.places(fit.probes),
    ]
    used = np.unique(np.concatenate([group.ravel() for group in groups]))
    *fibres, probes = (np.searchsorted(used, group) for group in groups)
    return Pivots(kind, shape, sample.indices(used), fit.skeleton._replace(fibres=fibres), probes)


def _interpolate(
    function: Callable[[Any], Any], pivots: Pivots, rtol: float | None, throw: bool
) -> Solution:
    values = jnp.asarray(function(pivots._indices.astype(int)))
    if values.shape != pivots._indices.shape[:1]:
        raise ValueError(
            f"The function gave shape {values.shape} for {len(pivots._indices)} indices."
        )
    values = values.astype(jnp.result_type(float, values))
    x = pivots._kind._from_net(_assembled(pivots._skeleton, values))
    found, wanted = jax.lax.stop_gradient(
        (x.at_indices(pivots._indices[pivots._probes].astype(int)), values)
    )
    largest, wanted = jnp.max(jnp.abs(wanted)), wanted[pivots._probes]
    size, misfit = length((wanted,)), length((found - wanted,))
    # Around a narrow feature every probe may be zero.
    error = misfit / jnp.where(size != 0, size, jnp.where(largest != 0, largest, 1))
    result = verdict(error, tolerance_for(rtol, values.dtype), False)
    return concluded(x, result, CrossStats(error, len(values), 0, pivots), throw)
