"""TT-cross (Oseledets and Tyrtyshnikov 2010) on any tree: a tensor from a few chosen entries."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PRNGKeyArray

from ..checks import check_count, tolerance_for
from ..formats.base import AbstractTensor, common_format
from ..formats.indexing import checked_indices, checked_shape
from ..formats.networks import HT, TT
from ..formats.passes import Net
from ..formats.runs import stack
from ..formats.tree import TreeLike, as_tree, chain
from ..linalg.tangent_check import with_checked_tangent
from ..manifold.frames import length
from ..runtime import ensure_eager, is_concrete, is_eager, known
from ..solution import Solution, concluded, result_of
from .closures import closure_of
from .cross_sweeps import CrossLimits, run_sweeps
from .global_search import Probes
from .pivots import Skeleton
from .sampler import NEEDS_VALUES, RowFunction, Sampler, Values

_MOST_PARAMETERS = 64  # that get a cross each
_RAISES_RANK = (
    "The derivative needs a higher rank than the function has, so the function's pivots do not "
    "interpolate it. Take a first derivative in up to 64 numbers outside jit, approximate the "
    "derivative as a function of its own, or make the parameter a variable."
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pivots:
    """The entries that one run of `cross` chose, for another run to use without a search."""

    _kind: type[TT] | type[HT]
    _shape: tuple[int, ...]
    _indices: np.ndarray
    _skeleton: Skeleton
    _probes: Probes  # whose points are places in `_indices`

    def _at_probes(self, x: AbstractTensor, values: Array) -> Array:
        """Two rows, whose sum has the norm of the error. `values` are those at `_indices`."""
        places, weights = self._probes
        roots = np.sqrt(weights).astype(jnp.finfo(values.dtype).dtype)
        return roots * jnp.stack([x.at_indices(self._indices[places].astype(int)), -values[places]])


class CrossStats(NamedTuple):
    """`error` is a relative root mean square on random entries that had no part in the fit."""

    error: Array
    samples: int
    sweeps: int
    pivots: Pivots


def cross(
    function: RowFunction,
    shape: Sequence[int],
    rtol: float | None = None,
    *,
    key: PRNGKeyArray | None = None,
    max_rank: int = 128,
    tree: TreeLike | None = None,
    start: ArrayLike | None = None,
    probes: int = 1024,
    max_samples: int | None = None,
    max_sweeps: int = 30,
    pivots: Pivots | None = None,
    throw: bool = True,
) -> Solution[TT | HT, CrossStats]:
    """Approximate the tensor whose entries `function` gives, at ranks that adapt to `rtol`.

    `function` maps a NumPy array of indices, of shape (m, order), to m values. It may be plain
    Python, and is never asked for an entry twice. The result is a TT, or an HT if a `tree` is
    given. The error is measured on `probes` random entries, so a narrow feature can be missed:
    pass indices at which it lies as `start`.

    With the `pivots` of an earlier run there is no search, and `jit` and `vmap` work too.

    The result is differentiable in whatever a JAX function closes over, with the pivots frozen.
    Where those do not interpolate a first derivative, each gets a cross of its own, which adds to
    the ranks. Under `jit`, and for higher derivatives, that case raises an error.
    """
    shape = checked_shape(shape)
    if pivots is not None:
        if pivots._shape != shape:
            raise ValueError(f"The pivots are for shape {pivots._shape}, not {shape}.")
        return _interpolate(function, pivots, rtol, throw)
    ensure_eager(NEEDS_VALUES, key)
    if key is None:
        raise ValueError("cross needs a key, such as jax.random.key(0), or else pivots.")
    for name, count in [("max_rank", max_rank), ("probes", probes), ("max_sweeps", max_sweeps)]:
        check_count(name, count, 1)
    limits = CrossLimits(rtol, probes, max_rank, max_sweeps)
    return search(function, shape, key, limits, max_samples, tree, start, throw)


def search(
    function: RowFunction,
    shape: tuple[int, ...],
    key: PRNGKeyArray,
    limits: CrossLimits,
    max_samples: int | None,
    tree: TreeLike | None = None,
    start: ArrayLike | None = None,
    throw: bool = False,
) -> Solution[TT | HT, CrossStats]:
    """`cross` without pivots, on checked arguments."""
    structure = chain(len(shape)) if tree is None else as_tree(tree, len(shape))
    hints = np.zeros((0, len(shape)), int) if start is None else checked_indices(start, shape)
    sample, rtol = Sampler(function, shape, max_samples), limits.rtol
    best, result, sweeps = run_sweeps(sample, structure, key, hints, limits)
    kind = TT if tree is None else HT
    sample.check_range()
    values = sample.differentiable_values()
    value = kind._from_net(_assemble(best.skeleton, values))
    groups = [*best.skeleton.fibres, sample.places(best.probes.points)]
    used = np.unique(np.concatenate([group.ravel() for group in groups]))
    *fibres, places = (np.searchsorted(used, group) for group in groups)
    skeleton, tests = best.skeleton._replace(fibres=fibres), best.probes._replace(points=places)
    pivots = Pivots(kind, shape, sample.indices(used), skeleton, tests)
    stats = CrossStats(jnp.asarray(best.error), len(sample), sweeps, pivots)
    if not is_concrete(values):
        value = _with_room(value, function, pivots, rtol, best.error)
        value = _check_derivative(value, pivots._at_probes(value, values[used]), best.error, rtol)
    return concluded(value, result, stats, throw)


def entrywise(
    function: Callable[..., Values], *tensors: AbstractTensor, **options: Any
) -> Solution[TT | HT, CrossStats]:
    """`function` of the tensors' entries, such as `jnp.exp`, by `cross` and with its options."""
    if not tensors or not all(isinstance(x, AbstractTensor) for x in tensors):
        raise TypeError("entrywise takes a function, then one or more TT, HT or CP tensors.")
    for x in tensors[1:]:
        if x.shape != tensors[0].shape:
            common_format(tensors[0], x)
    options.setdefault("tree", getattr(tensors[0], "tree", None))
    return cross(
        lambda index: function(*(x.at_indices(index) for x in tensors)), tensors[0].shape, **options
    )


def _assemble(skeleton: Skeleton, values: Array) -> Net:
    if is_concrete(values):
        return Net(skeleton.tree, stack(skeleton.nodes(np.asarray(values))))
    return skeleton.traced_net(values)


def _interpolate(
    function: RowFunction, pivots: Pivots, rtol: float | None, throw: bool
) -> Solution[TT | HT, CrossStats]:
    values = jnp.asarray(function(pivots._indices.astype(int)))
    if values.shape != pivots._indices.shape[:1]:
        raise ValueError(
            f"The function gave shape {values.shape} for {len(pivots._indices)} indices."
        )
    values = values.astype(jnp.result_type(float, values))
    x = pivots._kind._from_net(_assemble(pivots._skeleton, values))
    terms = pivots._at_probes(x, values)
    rows, largest = known(terms), jnp.max(jnp.abs(known(values)))
    size, misfit = length((rows[1],)), length((rows.sum(axis=0),))
    # Around a narrow feature every probe may be zero.
    error = misfit / jnp.where(size != 0, size, jnp.where(largest != 0, largest, 1))
    result = result_of(error, tolerance_for(rtol, values.dtype), False)
    stats = CrossStats(error, len(values), 0, pivots)
    if not is_concrete(values) and is_eager(rows):
        roomy = _with_room(x, function, pivots, rtol, float(error))
        x, terms = roomy, terms if roomy is x else pivots._at_probes(roomy, values)
    return concluded(_check_derivative(x, terms, error, rtol), result, stats, throw)


def _with_room(
    x: TT | HT, function: RowFunction, pivots: Pivots, rtol: float | None, error: float
) -> TT | HT:
    """`x`; or if its derivative may need more rank, its value plus a term for each parameter.

    Such a term is the parameter's change, which is zero, times the cross of the derivative in it.
    """
    indices = pivots._indices.astype(int)
    closure = closure_of(function, indices)
    if closure is None or not 0 < len(closure.point) <= _MOST_PARAMETERS:
        return x
    allowed = max(error, tolerance_for(rtol, x.dtype))

    def misses(values: Array) -> Array:
        fit = pivots._kind._from_net(pivots._skeleton.traced_net(values))
        return pivots._at_probes(fit, values)

    direction = np.random.default_rng(0).normal(size=len(closure.point))
    along = closure.along(indices, direction)
    values, change = (each.astype(x.dtype) for each in along)
    terms = jax.jvp(misses, (values,), (change,))[1]
    noise = jnp.finfo(x.dtype).eps ** 0.6 * jnp.abs(misses(values)).max()
    if (
        allowed >= 1
        or jnp.abs(terms.sum(axis=0)).max() <= allowed**0.5 * jnp.abs(terms).max() + noise
    ):
        return x
    tree = None if pivots._kind is TT else pivots._skeleton.tree
    total = known(x)
    for unit, change in zip(
        np.eye(len(direction)), closure.point - known(closure.point), strict=True
    ):

        def derivative(index: np.ndarray, unit: np.ndarray = unit) -> Array:
            return closure.along(index, unit)[1]

        options: dict[str, Any] = {"tree": tree, "start": pivots._indices[:64], "throw": False}
        found = cross(derivative, pivots._shape, allowed, key=jax.random.key(0), **options)
        total = total + found.value * change  # the caller's check tells if that was not enough
    return total


def _check_derivative(
    x: TT | HT, terms: Array, error: Array | float, rtol: float | None
) -> TT | HT:
    allowed = jnp.maximum(error, tolerance_for(rtol, x.dtype))
    return with_checked_tangent(x, terms, allowed, _RAISES_RANK)
