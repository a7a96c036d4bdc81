"""The loop over sweeps that ALS, AMEn and the eigensolver share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..formats import ragged
from ..formats.matrices import AbstractMatrix
from ..formats.networks import Network
from ..formats.operations import norm
from ..formats.padding import bucket
from ..formats.passes import Net
from ..formats.stacks import stacked
from ..formats.truncation import orthogonalize_net
from ..linalg.convergence import stagnation
from ..linalg.dense import Dense, padded
from ..runtime import is_eager, while_loop, xp
from ..runtime.threads import host_algebra, with_serial_lapack
from ..solution import Progress
from .host_sweeps import HostBlock, HostProblem
from .local import stacked_operator
from .method import Outcome, report
from .sweeps import BlockTT, SweepProblem

_FIRST_WIDTH = 16
_PATIENCE = 3  # sweeps with no gain
# Settled eigenvalues end a search once it needs more than the first rank, unless no tensor of its
# shape has more than the second. Up to there, accurate vectors cost little.
_COSTLY_RANK, _FULL_RANK = 56, 128


class SweepSettings(NamedTuple):
    rtol: float
    max_rank: int | None
    max_sweeps: int
    enrichment: int
    progress: Progress
    on_values: bool = False  # whether to stop when the eigenvalues are within rtol
    first_residual: Array | float = np.inf  # of a guess, which the first sweep must not spoil


class ValueErrors(NamedTuple):
    """An eigenvalue's error goes as the square of its residual, by a factor that sweeps show."""

    change: Array  # in the last sweep
    slope: Array

    def at(self, residuals: Array) -> Array:
        return xp.maximum(self.change, 4 * self.slope * xp.square(residuals))

    def after(self, values: Array, residual: Array, before: "SweepState") -> "ValueErrors":
        change, fall = xp.max(abs(values - before.values)), before.residual**2 - residual**2
        measured = (fall > residual**2) & xp.isfinite(fall + change)
        return ValueErrors(change, xp.where(measured, change / fall, self.slope))


class SweepState(NamedTuple):
    block: Any  # a `BlockTT` or a `HostBlock`
    values: Array
    residual: Array
    least: Array  # of the residuals so far
    sweeps: Array
    stalls: Array  # sweeps since the last gain
    safety: Array  # the share of rtol that the cores get
    needed: Array  # the largest rank, before any enrichment
    trimmed: Array  # whether the last sweep ended without widening
    errors: ValueErrors


_Step = Callable[[SweepState, Array], SweepState]  # which is told whether the values have settled


def solve_by_sweeps(
    matrix: AbstractMatrix, rhs: Network, start: Net, settings: SweepSettings, guessed: bool
) -> Outcome[Network]:
    if guessed:
        settings = settings._replace(first_residual=norm(rhs - matrix @ rhs._from_net(start)))
    source, start = orthogonalize_net(rhs._net), orthogonalize_net(start)
    state, (x,) = sweep_to_tolerance(matrix, source, start, np.ones((1, 1)), settings)
    return Outcome(rhs._from_net(x), state.sweeps, state.sweeps >= settings.max_sweeps)


def sweep_to_tolerance(
    matrix: AbstractMatrix, rhs: Net | None, start: Net, tail: Dense, settings: SweepSettings
) -> tuple[SweepState, list[Net]]:
    """Sweep until the residual is within `rtol`, from the orthonormal cores of `start`.

    Also the trains: at their own ranks, or if those are traced at `max_rank`.
    """
    rtol, modes, count = settings.rtol, matrix.row_shape, len(tail)
    possible = [
        min(math.prod(modes[:k]), math.prod(modes[k:])) * count for k in range(len(modes) + 1)
    ]
    on_host = ragged.suits(matrix._tensor._net, start, rhs or start) and is_eager(tail)
    block, step = (_on_host if on_host else _compiled)(matrix, rhs, start, tail, possible, settings)

    def settled(state: SweepState) -> Array:
        costly = (state.needed > _COSTLY_RANK) & (max(possible) > _FULL_RANK * count)
        within = state.errors.at(state.residual) <= rtol * xp.min(abs(state.values))
        return costly & within & settings.on_values

    def advance(state: SweepState) -> SweepState:
        state = step(state, settled(state))
        report(settings.progress, state.residual, state.needed, state.sweeps, settings.max_sweeps)
        return state

    def going(state: SweepState) -> Array:
        missing = (state.residual > rtol) & ~settled(state)
        improving = missing & (state.stalls < _PATIENCE) & (state.sweeps < settings.max_sweeps)
        done = state.trimmed | (settled(state) & (settings.max_rank is None))
        return (improving | ~done) & ~xp.isnan(state.residual)

    real, zero = jnp.finfo(start.dtype).dtype, xp.zeros((), np.int32)
    infinite, safety = xp.asarray(np.inf, real), xp.asarray(0.5 / len(modes) ** 0.5, real)
    # Until sweeps show it, the gap is taken to be one over the order, as in a critical chain.
    errors = ValueErrors(infinite, xp.asarray(len(modes), real))
    first = xp.where(xp.less(settings.first_residual, 1), settings.first_residual, np.inf)
    figures = xp.full(count, infinite), first.astype(real), infinite, zero, zero, safety, zero
    state = SweepState(block, *figures, xp.asarray(False), errors)
    with np.errstate(all="ignore"):
        state = while_loop(going, advance, state)
    if on_host:
        return state, state.block.trains(start.dtype)
    return state, state.block.trains(modes, settings.max_rank)


def _on_host(
    matrix: AbstractMatrix,
    rhs: Net | None,
    start: Net,
    tail: Dense,
    possible: list[int],
    settings: SweepSettings,
) -> tuple[HostBlock, _Step]:
    rtol, max_rank, max_sweeps, enrichment, *_ = settings
    nodes = zip(ragged.nodes_of(matrix._tensor._net), matrix._modes(), strict=True)
    operator = [x.reshape(len(x), *sizes, -1).astype(start.dtype) for x, sizes in nodes]
    cap = max_rank or max(possible)
    limits = [min(rank, cap + enrichment) for rank in possible]
    problem = HostProblem(operator, rhs and ragged.nodes_of(rhs), limits, cap, enrichment)

    def step(state: SweepState, settled: Array) -> SweepState:
        with host_algebra(max(2**13, *(core.size for core in state.block.cores)), uses_scipy=True):
            return _step(problem, state, settled, rtol, max_sweeps, enrichment > 0)

    return HostBlock.of(start, np.asarray(tail), max(enrichment, 1)), step


def _compiled(
    matrix: AbstractMatrix,
    rhs: Net | None,
    start: Net,
    tail: Dense,
    possible: list[int],
    settings: SweepSettings,
) -> tuple[BlockTT, _Step]:
    """On padded cores, whose width grows by steps if they are eager."""
    rtol, max_rank, max_sweeps, enrichment, *_ = settings
    modes, size, dtype = matrix.row_shape, max(matrix.row_shape), start.dtype
    operator = stacked_operator(matrix).astype(dtype)
    source = rhs and stacked(rhs, size, bucket(max(rhs.ranks)) if max(rhs.ranks) > 1 else 1)
    eager = is_eager(operator, source, start)
    widest = min(max(possible), (max_rank or max(possible)) + enrichment)

    def width_for(rank: int) -> int:
        wanted = min(bucket(max(rank, _FIRST_WIDTH)), widest) if eager else widest
        return max(wanted, *start.ranks, enrichment)

    def step(state: SweepState, settled: Array) -> SweepState:
        if eager:
            wanted = width_for(int(state.needed) + 2 * enrichment)
            state = state._replace(block=state.block.widened(wanted))
        width = state.block.tail.shape[1]
        sizes = modes, [min(rank, width) for rank in possible], max_rank or width
        problem = SweepProblem(operator, source, *(xp.asarray(each, np.int32) for each in sizes))
        given = problem, state, settled, rtol, max_sweeps, enrichment > 0
        return with_serial_lapack(width * size * width, _compiled_step, *given)

    width, spare = width_for(max(start.ranks) + enrichment), max(enrichment, 1)
    noise = np.random.default_rng(0).normal(size=(len(modes), spare, size, spare))
    ranks = xp.asarray([1, *start.ranks], np.int32)
    ends = padded(xp.asarray(tail, dtype), (len(tail), width))
    return BlockTT(stacked(start, size, width), ranks, ends, xp.asarray(noise, dtype)), step


def _step(
    problem: Any, state: SweepState, settled: Array, rtol: float, max_sweeps: int, adaptive: bool
) -> SweepState:
    """A sweep of a `SweepProblem` or a `HostProblem`."""
    # Far from the goal, a loose tolerance keeps the ranks low.
    target = xp.maximum(rtol, 1e-3 * xp.minimum(state.residual, 1))
    tolerance = state.safety * (target if adaptive else -rtol)
    ending = (target <= rtol) | (state.stalls >= _PATIENCE - 1) | (state.sweeps >= max_sweeps - 1)
    widen = xp.array([True, ~(ending | settled)]) & adaptive
    block, values, needed = problem.sweep(state.block, tolerance, widen)
    residual, values = problem.residual(block, values), values.astype(state.values.dtype)
    size = xp.linalg.norm(block.tail, axis=1).max().astype(values.dtype)
    history = state.residual, state.least, rtol, size, len(block.cores)
    stalls, least = stagnation(state.stalls, residual, *history), xp.minimum(residual, state.least)
    slow = ending & (residual > state.residual / 3)
    safety = xp.where(slow, state.safety / 3, state.safety)
    counts = state.sweeps + 1, stalls, safety, needed, ~widen[1]
    return SweepState(
        block, values, residual, least, *counts, state.errors.after(values, residual, state)
    )


_compiled_step = jax.jit(_step, static_argnums=5)
