"""The bias of a model's steps: the policy's value on two grids, with the same Brownian motion."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, PyTree

from jaxtensor.extend import Progress
from jaxtensor.runtime import compiled, cond, in_numpy, xp

from ..estimates import Z_95
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.inner import BLOCK, Stage, work_for
from ..montecarlo.moments import Moments, SampleStream, largest
from ..montecarlo.paths import Paths
from ..montecarlo.payouts import Payouts, payout_samples
from ..montecarlo.stepping import SteppedPaths
from ..montecarlo.time_grid import TimeGrid
from .bracket import price_scale
from .lower_bound import LowerBound
from .nested import LEAST_BLOCKS, nested_samples, nested_stream

_SHARE = 0.5  # of the noise that `rtol` allows the price


class _Grids(NamedTuple):
    """Fields of `SteppedPaths`, stacked for the fine grid and the coarse one."""

    grid: TimeGrid
    tables: PyTree
    coarse: Bool[Array, " 2"]


def step_bias(
    paths: Paths,
    policy: AbstractPolicy,
    lower: LowerBound,
    rtol: float | None,
    progress: Progress,
    paired: bool,
) -> Moments[Array]:
    """What the payouts gain over steps of twice the length.

    It takes a quarter of the price's paths, and up to all of them while its noise exceeds half of
    what `rtol` allows. Steps that are not `paired` are halved instead, on half as many paths. At
    first order that gains half as much.
    """
    assert isinstance(paths, SteppedPaths)
    report, weight = partial(progress, "length of steps"), 1 if paired else 2
    fine, grids = _both_grids(paths, paired)

    def drawn(stream: SampleStream[Array], chunks: Array, fewest: int) -> Moments[Array]:
        least, most = (
            largest(xp.maximum(-(-chunks // (share * weight)), fewest).astype(np.int32))
            for share in (4, 1)
        )
        if rtol is None:
            return stream.draw(least, report)
        return stream.draw_until(partial(_shortfall, rtol, lower.payouts), least, most, report)[0]

    def plain() -> Moments[Array]:
        arguments = payout_samples, weight, grids, fine, policy
        stream = SampleStream(_gains, arguments, 2 * fine.chunk_work)
        return drawn(stream, lower.chunks * (paths.chunk // fine.chunk), 1)

    def nested() -> Moments[Array]:
        own = nested_stream(fine, policy, Stage.PRICING, lower.rounds, paths.dates)
        stream = SampleStream(_gains, (_nested, weight, grids, *own.arguments), 2 * own.work)
        # Where the gap's paths served for the price, its `chunks` tell the work that may be spent.
        affordable = lower.chunks * (paths.chunk_work / work_for(paths, lower.rounds).sum())
        return drawn(stream, xp.maximum(lower.payouts.size // BLOCK, affordable // 1), LEAST_BLOCKS)

    return cond(lower.rounds.any(), nested, plain)


@in_numpy
def larger_bias(first: Moments[Array], second: Moments[Array]) -> Moments[Array]:
    return jax.tree.map(partial(xp.where, abs(first.mean) >= abs(second.mean)), first, second)


@in_numpy
def _shortfall(rtol: float, payouts: Moments[Payouts], gains: Moments[Array]) -> Array:
    return Z_95 * gains.stderr() / (_SHARE * rtol * price_scale(payouts) + 1e-30)


@compiled
def _both_grids(paths: SteppedPaths, paired: bool) -> tuple[SteppedPaths, _Grids]:
    fine = dataclasses.replace(
        paths, tables=None, grid=paths.grid if paired else paths.grid.halved()
    )

    def on_grid(grid: TimeGrid) -> PyTree:
        return dataclasses.replace(fine, grid=grid).with_tables().tables

    grids = jax.tree.map(lambda *x: jnp.stack(x), fine.grid, fine.grid.doubled())
    return fine, _Grids(grids, lax.map(on_grid, grids), jnp.array([False, True]))


def _gains(
    sample: Callable[..., Payouts], weight: int, grids: _Grids, paths: SteppedPaths, *rest: object
) -> Array:
    def payouts(own: _Grids) -> Array:
        return sample(dataclasses.replace(paths, **own._asdict()), *rest).policy

    fine, coarse = lax.map(payouts, grids)
    return weight * (fine - coarse)


def _nested(*arguments: object) -> Payouts:
    return nested_samples(*arguments).payouts  # type: ignore[arg-type]
