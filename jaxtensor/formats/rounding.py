"""Orthogonalisation and rounding of tensor trains (Oseledets 2011, section 3)."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.dense import einsum, rank_within, scaled, split_scale
from .padding import evened, is_ragged, resized
from .runs import Runs, map_runs, shapes, sweep
from .truncation import check_limits, tolerance_per_cut
from .tt import TT

Carry = tuple[Array, Array]  # a factor on its way to the next core, and its power of two


def orthogonalize(x: TT, side: Literal["left", "right"] = "left") -> TT:
    """The same tensor with orthonormal cores, but for the one that holds the norm.

    With "left", each core but the last has orthonormal columns as an (r n, r') matrix. With
    "right", each but the first has orthonormal rows as an (r, n r') matrix.
    """
    if side not in ("left", "right"):
        raise ValueError(f'side must be "left" or "right", got {side!r}.')
    # Padding would spoil orthonormality, so a ragged train goes run by run.
    orthogonal = _orthogonal if is_ragged(x._runs) else jax.jit(_orthogonal, static_argnums=1)
    return TT._from_runs(orthogonal(x._runs, side == "right"))


def round(x: TT, max_rank: int | None = None, rtol: float | None = None) -> TT:
    """Lower the ranks to at most `max_rank`, and as far as a relative error of `rtol` allows.

    Where both cannot hold, `max_rank` wins. With `max_rank` alone, shapes do not depend on
    values, so it works under `jit`, `vmap` and `grad`. The derivative needs distinct, nonzero
    singular values at each cut.
    """
    check_limits(max_rank, rtol, *x._runs)
    tolerance = None if rtol is None else tolerance_per_cut(rtol, x.ndim)
    runs, needed = _round(*evened(x._runs), tolerance, max_rank)
    ranks = np.minimum(x.ranks, max_rank or max(x.ranks))
    if rtol is not None:
        if not all(np.isfinite(run).all() for run in runs):
            raise ValueError("The tensor holds a NaN or an infinity.")
        ranks[1:] = np.minimum(ranks[1:], needed)
    return TT._from_runs(resized(runs, x.shape, attainable_ranks(x.shape, ranks.tolist())))


def attainable_ranks(modes: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """Lower each rank to what the modes and the ranks beside it can support."""
    ranks = list(ranks)
    for k in reversed(range(len(modes))):
        ranks[k] = min(ranks[k], modes[k] * ranks[k + 1])
    for k, mode in enumerate(modes):
        ranks[k + 1] = min(ranks[k + 1], ranks[k] * mode)
    return ranks


def orthonormal_part(runs: Runs, right: bool) -> tuple[Runs, Array, Array]:
    """Orthonormal cores, and the scalar `factor * 2**exponent` that is left over."""
    start = (jnp.ones((1, 1), runs[0].dtype), jnp.int32(0))
    step = _right_step if right else _left_step
    (factor, exponent), (cores,) = sweep(step, start, runs, reverse=right)
    return cores, factor[0, 0], exponent


def _left_step(carry: Carry, core: Array) -> tuple[Carry, tuple[Array]]:
    factor, exponent = carry
    core, gained = split_scale(einsum("ab,bnc->anc", factor, core))
    q, r = jnp.linalg.qr(core.reshape(-1, core.shape[2]))
    return (r, exponent + gained), (q.reshape(*core.shape[:2], -1),)


def _right_step(carry: Carry, core: Array) -> tuple[Carry, tuple[Array]]:
    carry, (q,) = _left_step(carry, core.transpose(2, 1, 0))
    return carry, (q.transpose(2, 1, 0),)


def _orthogonal(runs: Runs, right: bool) -> Runs:
    cores, factor, exponent = orthonormal_part(runs, right)
    end = 0 if right else -1
    scaled_runs = list(cores)
    scaled_runs[end] = cores[end].at[end].multiply(scaled(factor, exponent))
    return tuple(scaled_runs)


@partial(jax.jit, static_argnames="max_rank")
def _round(runs: Runs, tolerance: float | None, max_rank: int | None) -> tuple[Runs, Array]:
    """The rounded cores, with zeros past the ranks that the tolerance needs, and those ranks."""

    def truncate(factor: Array, core: Array) -> tuple[Array, tuple[Array, Array]]:
        core = einsum("ab,bnc->anc", factor, core)
        u, s, vh = jnp.linalg.svd(core.reshape(-1, core.shape[2]), full_matrices=False)
        rank = jnp.asarray(len(s)) if tolerance is None else rank_within(s, tolerance)
        kept = (jnp.arange(len(s)) < rank)[:max_rank]
        core = (u[:, :max_rank] * kept).reshape(*core.shape[:2], -1)
        return (s[:max_rank] * kept)[:, None] * vh[:max_rank], (core, rank)

    cores, factor, exponent = orthonormal_part(runs, right=True)
    factor, (cores, (needed,)) = sweep(truncate, factor.reshape(1, 1), cores)
    cores = (*cores[:-1], cores[-1].at[-1].multiply(factor[0, 0]))
    # The norm may be out of the dtype's range, so every core takes a share of it.
    order = len(shapes(cores))
    shares = (exponent + jnp.arange(order, dtype=exponent.dtype)) // order
    return map_runs(scaled, cores, (shares,)), needed
