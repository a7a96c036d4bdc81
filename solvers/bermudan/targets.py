"""The training paths, and what the regression fits on them at each date."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtensor.runtime import compiled_task, devices
from jaxtensor.runtime.sharding import Split, divided, sharded, share_of, shares
from jaxtensor.runtime.threads import in_parallel

from ..montecarlo.generators import Index, Purpose
from ..montecarlo.inner import BLOCK, Rounds, inner_means, rounds_for, work_for
from ..montecarlo.moments import Report
from ..montecarlo.paths import BlockState, Paths
from .features import AbstractFeatures, Regressors
from .policy import ExerciseRule, at_date
from .settings import Training

_MOST_BYTES = 8e9  # for each process on a CPU
_STATE_BYTES = 2.5e8  # beyond this, only some dates' states are kept
_PART = 16  # blocks in a thread's task
WIDE_EVERY, _WIDTH = 8, 1.6  # one path in so many has its noise multiplied by this


class Targets(NamedTuple):
    """What the paths show at one date. Each array has the blocks on its first axis."""

    inputs: Regressors
    values: Float[Array, "*axes m"]  # of continuing, in the regression's units
    negative: Bool[Array, "*blocks m"]  # whether a payment on the next date may be


def blocks_for(sizes: Training) -> int:
    return _PART * -(-sizes.paths // (_PART * BLOCK))


def training_targets(
    paths: Paths,
    features: AbstractFeatures,
    sizes: Training,
    blank: ExerciseRule,
    dates: int,
    report: Report | None,
) -> Callable[[ExerciseRule, Array], Split]:
    """A function from the next date's rule, and a date, to the `Targets` there.

    The paths may be padded, and `dates` counts those in use. Traced code has no `report`.
    """
    blocks, (state, inputs) = blocks_for(sizes), first_block.eval_shape(paths, features)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(state)) // BLOCK
    apart = 1 + int(min(4 * numbers * blocks * BLOCK * dates / _STATE_BYTES, dates**0.5))
    fitting = (sizes.pieces + sizes.degree + 4 * sizes.rank) * len(inputs.features)
    check_memory(blocks * BLOCK, numbers * (dates // apart + 2) + fitting, paths, dates)
    threaded = report is not None and devices.on_cpu() and shares() == 1
    look = partial(_look_in_threads if threaded else _look_ahead, paths, features, blocks)

    def advance(states: Split, mark: Any) -> Split:
        if report is not None:
            report(mark, marks)
        start = mark * np.int32(apart)
        return look(blank, states, start, start + (apart - 1), Rounds.of(0, paths))[0]

    def targets(later: ExerciseRule, date: Array) -> Split:
        mark, rounds = (date + 1) // apart, Rounds.of(rounds_for(sizes.inner_paths), paths)
        return look(later, kept(mark), mark * apart, date, rounds)[1]

    kept: Callable[..., Split]  # the states before the date `mark * apart`
    today = Split(jax.tree.map(lambda x: divided(np.zeros((blocks, *x.shape), x.dtype)), state))
    marks = (dates - 1) // apart
    if report is None:
        marked = jnp.arange(marks + 1, dtype=jnp.int32)
        kept = partial(at_date, lax.scan(lambda x, k: (advance(x, k), x), today, marked)[1])
    else:
        kept = list(itertools.accumulate(range(marks), advance, initial=today)).__getitem__
        report(marks, marks)
    return targets


@jax.jit
def first_block(paths: Paths, features: AbstractFeatures) -> tuple[BlockState, Regressors]:
    """For the shapes of a block's states and regressors."""
    return (today := paths.today(BLOCK)), features(today, jnp.int32(0))


def check_memory(size: int, numbers: int, paths: Paths, dates: int = 0) -> None:
    """Refuse `size` training paths that each need this many numbers, if they would not fit."""
    needed = size * numbers * paths.dtype.itemsize
    memory = devices.memory()
    limit = _MOST_BYTES * devices.processes() if memory is None else memory * shares() / 2
    if needed > limit:
        raise ValueError(
            f"{size} training paths on {dates or paths.dates} dates need {needed / 1e9:.1f} GB, "
            f"above the limit of {limit / 1e9:.3g} GB. Lower training_paths."
        )


@compiled_task
@sharded
def _look_ahead(
    paths: Paths,
    features: AbstractFeatures,
    blocks: int,
    later: ExerciseRule,
    states: Split,
    start: Array,
    date: Array,
    rounds: Rounds,
    first: Index = 0,
) -> tuple[Split, Split]:
    """The `states` before the date `start`, taken on to `date`; and the targets there.

    A target is the mean of the next date's fitted value over inner samples, so it has far less
    noise than a path's own cash flow.
    """

    rule = later.prepared(paths)
    # A target holds wherever its state came from, so a few paths go further, where rare ones do.
    widths = np.where(np.arange(BLOCK) % WIDE_EVERY == 0, _WIDTH, 1).astype(paths.dtype)

    def of_block(item: tuple[Array, BlockState]) -> tuple[BlockState, Targets]:
        block, state = item
        state = jax.tree.map(
            partial(jnp.where, start == 0), paths.training_start(block, BLOCK), state
        )

        def step(date: Array, state: BlockState) -> BlockState:
            noise = paths.noise(Purpose.TRAINING, block, date, BLOCK)
            return paths.advance(state, date, widths * noise)

        state = lax.fori_loop(start, date + 1, step, state)
        here = features(state, date)

        def ahead(state: BlockState) -> Array:
            inputs = features(state, date + 1)
            payments = [jnp.where(inputs.payoff == -jnp.inf, 0, inputs.payoff), inputs.call]
            negative = sum(x < 0 for x in (*payments, state.coupon) if x is not None)
            value = rule.decide(inputs, paths, date + 1).value
            return jnp.vstack([value, jnp.asarray(negative, paths.dtype)])

        means = inner_means(paths, ahead, (paths.rights + 1,), state, block, date + 1, rounds)[-1]
        cash = means[:-1].reshape(*paths.rights_axis, BLOCK)
        to_come = cash if here.coupons is None else cash - here.coupons
        values = to_come / (paths.discount(here.discount, date) * here.scale)
        return state, Targets(here, values, means[-1] > 0)

    found = paths.map(of_block, (first + share_of(blocks)[0], states.rows), work_for(paths, 1))
    return Split(found[0]), Split(found[1])


def _look_in_threads(
    paths: Paths,
    features: AbstractFeatures,
    blocks: int,
    later: ExerciseRule,
    states: Split,
    *dates: Any,
) -> tuple[Split, Split]:
    """`_look_ahead` in parts of one shape, whatever the count of paths."""

    def of_part(first: int) -> tuple[Split, Split]:
        own = jax.tree.map(lambda x: x[first : first + _PART], states)
        return _look_ahead(paths, features, _PART, later, own, *dates, np.int32(first))

    tasks = [partial(of_part, first) for first in range(0, blocks, _PART)]
    parts = in_parallel(tasks, first_alone=bool(dates[0] == 0))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)
