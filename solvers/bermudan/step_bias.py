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
from jaxtensor.runtime import compiled, cond, xp

from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.inner import BLOCK, Stage
from ..montecarlo.moments import Moments, SampleStream, largest
from ..montecarlo.paths import Paths
from ..montecarlo.payouts import Payouts, payout_samples
from ..montecarlo.stepping import SteppedPaths
from ..montecarlo.time_grid import TimeGrid
from .lower_bound import LowerBound
from .nested import LEAST_BLOCKS, nested_samples, nested_stream


class _Grids(NamedTuple):
    """Fields of `SteppedPaths`, stacked for the fine grid and the coarse one."""

    grid: TimeGrid
    tables: PyTree
    coarse: Bool[Array, " 2"]


def step_bias(
    paths: Paths, paired: bool, policy: AbstractPolicy, lower: LowerBound, progress: Progress
) -> Moments[Array]:
    """What the payouts gain over steps of twice the length, in half the time of the price.

    Steps that are not `paired` are halved instead. At first order that gains half as much.
    """
    assert isinstance(paths, SteppedPaths)
    report, weight = partial(progress, "length of steps"), 1 if paired else 2
    fine, grids = _both_grids(paths, paired)

    def plain() -> Moments[Array]:
        arguments = payout_samples, weight, grids, fine, policy
        chunks = -(-lower.chunks * (paths.chunk // fine.chunk) // (4 * weight))
        return SampleStream(_gains, arguments, 2 * fine.chunk_work).draw(chunks, report)

    def nested() -> Moments[Array]:
        own = nested_stream(fine, policy, Stage.PRICING, lower.rounds, paths.dates)
        blocks = xp.maximum(lower.payouts.size // (4 * weight * BLOCK), LEAST_BLOCKS)
        stream = SampleStream(_gains, (_nested, weight, grids, *own.arguments), 2 * own.work)
        return stream.draw(largest(blocks.astype(np.int32)), report)

    return cond(lower.rounds.any(), nested, plain)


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
