"""Rounding and orthogonalisation of TT and HT, and the limits that every truncation shares."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..checks import check_count, check_reachable, check_tolerance
from ..linalg.dense import Dense
from ..runtime import is_concrete, is_eager, known, refusing_derivatives
from ..runtime.threads import with_serial_lapack
from . import ragged
from .algebra import distribute_scale
from .deficiency import has_deficient_roots, has_spare_rank
from .padding import pad_evenly, resize_net
from .passes import Net
from .projection import TruncationPlan, environments, plan_truncation, project_nodes
from .tangent_checks import same_tangent
from .tree import Tree, attainable_ranks, is_chain, parameters, spanned_ranks
from .trimming import Trim, apply_trim, plan_trim, shorten_ends

Tolerance = float | Array | None

_SHARED_WIDTH = 64  # up to here, one compiled program serves every max_rank
_HEAVY = 2**19  # from this many numbers on, less work is worth a longer compilation

_SECOND_ORDER = (
    "A second derivative of rounding needs cores of full rank, and these store more rank than they "
    "have, as x + x or x + 0 * y does. Take differences of the first derivative."
)


def ranks_adapt(rtol: Tolerance, x: object) -> bool:
    """Whether `rtol` sets the shapes made from `x`. Under `jit` or `vmap` it only zeroes ranks."""
    return rtol is not None and is_eager(known(x))


def check_limits(max_rank: int | None, rtol: float | None, *arrays: Dense) -> None:
    """Refuse limits that make no sense, or that cannot be applied to `arrays`."""
    if max_rank is not None:
        check_count("max_rank", max_rank, 1)
    if rtol is None:
        return
    if max_rank is None and not ranks_adapt(rtol, arrays):
        raise ValueError(
            "rtol alone makes the ranks depend on the values, which jit and vmap do not allow. "
            "Give max_rank."
        )
    check_tolerance(rtol)
    check_reachable(rtol, arrays[0].dtype)


def check_finite(root: Array) -> None:
    """Refuse a tensor whose rounded root, which every node feeds, is known not to be finite."""
    if is_concrete(root) and not np.isfinite(np.asarray(root)[-1]).all():
        raise ValueError("The tensor holds a NaN or an infinity.")


def tolerance_per_cut(rtol: Any, tree: Tree) -> Any:
    """The errors at the cuts are orthogonal, so they add in squares."""
    return rtol / math.sqrt(max(len(tree) - 1, 1))


def round_net(x: Net, max_rank: int | None, rtol: Any, *, check: bool = True) -> Net:
    """See `jaxtensor.round`. Without `check`, a NaN or a lost derivative is left to the caller."""
    adaptive = ranks_adapt(rtol, x)
    tolerance = None if rtol is None else tolerance_per_cut(rtol, x.tree)
    if is_concrete(rtol) and ragged.suits(x):
        result = ragged.round_net(x, max_rank, None if tolerance is None else float(tolerance))
        if check:
            check_finite(result.runs[-1])
        return result
    if _worth_shortening(x):
        even = x = jax.jit(shorten_ends)(x)
    else:
        (even,) = pad_evenly(x, always=adaptive)
    modes = x.modes
    plan, trim = _plan_rounding(
        x.tree, modes, x.ranks, even.modes, even.ranks, max_rank, rtol is None, adaptive
    )
    result, ranks = with_serial_lapack(even.largest, truncate, even, plan, tolerance, trim)
    if check:
        check_finite(result.runs[-1])
    ranks = plan.limits if rtol is None or not is_concrete(known(ranks)) else known(ranks)
    result = resize_net(result, modes, np.asarray(ranks).tolist())
    return _guard_derivatives(result, x, max_rank, rtol) if check and not is_concrete(x) else result


def _guard_derivatives(result: Net, x: Net, max_rank: int | None, rtol: float | None) -> Net:
    """The rounding of `x`, whose derivatives raise where zero singular values spoil them."""
    uncut = max_rank is None or max_rank >= max(x.ranks)
    if rtol is None and uncut and result.ranks == x.ranks:
        return result
    spare = rtol is not None or has_spare_rank(result, max_rank)
    exact = max_rank is None and (rtol or 0) <= np.finfo(x.dtype).eps ** 0.5
    if not exact:  # or the check of the tangent covers every order
        runs = refusing_derivatives(_SECOND_ORDER, result.runs, 1, has_deficient_roots(x))
        result = result._replace(runs=runs)
    return same_tangent(result, x, rtol=rtol, wanted=spare)


def _worth_shortening(x: Net) -> bool:
    """Whether `x` is a heavy train whose ends hold much more than their modes can use."""
    held = sum(run.size for run in x.runs)
    if not is_chain(x.tree) or len(x.runs) > 3 or held < _HEAVY:
        return False
    return parameters(x.tree, x.modes, attainable_ranks(x.tree, x.modes, x.ranks)) < 0.85 * held


@functools.lru_cache(maxsize=64)
def _plan_rounding(
    tree: Tree,
    modes: Sequence[int],
    ranks: Sequence[int],
    padded_modes: Sequence[int],
    padded_ranks: Sequence[int],
    max_rank: int | None,
    fixed: bool,
    adaptive: bool,
) -> tuple[TruncationPlan, Trim | None]:
    most = max_rank or max(padded_ranks)
    limits = attainable_ranks(tree, modes, [min(rank, most) for rank in ranks])
    trim, untouched = plan_trim(tree, modes, ranks, limits) if fixed else (None, None)
    if adaptive and max(padded_ranks) <= _SHARED_WIDTH:
        most = _SHARED_WIDTH
    widths = [min(rank, most) for rank in padded_ranks]
    return plan_truncation(tree, modes, padded_modes, widths, limits, untouched), trim


@jax.jit
def truncate(
    x: Net, plan: TruncationPlan, tolerance: Tolerance = None, trim: Trim | None = None
) -> tuple[Net, Array]:
    """The rounded tensor, with zeros past the ranks that it needs, and those ranks."""
    x = x if trim is None else apply_trim(x, trim)
    runs, exponent, ranks = project_nodes(x.tree, [x.runs], environments(x), plan, tolerance)
    return Net(x.tree, distribute_scale(runs, exponent)), ranks


def orthogonalize_net(x: Net, ranks: Sequence[int] | None = None) -> Net:
    """The same tensor with orthonormal nodes but for the root, which holds the norm.

    With `ranks`, each frame spans only so many of its leading columns.
    """
    ranks = spanned_ranks(x.tree, x.modes, ranks or x.ranks)
    if ragged.suits(x):
        return ragged.orthogonalize(x, ranks)
    (even,) = pad_evenly(x)
    result = _orthogonal(even, plan_truncation(x.tree, x.modes, even.modes, even.ranks, ranks))
    return resize_net(result, x.modes, ranks)


@jax.jit
def _orthogonal(x: Net, plan: TruncationPlan) -> Net:
    runs, exponent, _ = project_nodes(x.tree, [x.runs], None, plan)
    return Net(x.tree, distribute_scale(runs, exponent))
