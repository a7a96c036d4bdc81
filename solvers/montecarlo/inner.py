"""Conditional expectations one date ahead, by randomised quasi-Monte Carlo.

Inner samples come in rounds of antithetic pairs, and the count of rounds is data, so one program
serves every count. A few neighbouring paths share their inner noise, which is then cheap. The
groups of a sample take successive parts of one shifted Sobol sequence, so their errors partly
cancel; and each sample has a shift of its own.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import matmul
from jaxtensor.runtime import devices, if_known, materialise, xp

from .generators import Index, Purpose, Shape
from .paths import BlockState, Paths, join_blocks
from .sobol import first_points, sobol_points

BLOCK = 128  # outer paths that are simulated together
SAMPLE = 32  # those whose inner noise is not independent, and which so count as one sample
ROUND = 16  # inner samples
LEVELS = 10

_SHARING = 4


class Stage(enum.IntEnum):
    """The number of its first block. The training's is 0, so no two share a random number."""

    GAP = 1 << 28
    LAST_GAP = 2 << 28
    PRICING = 3 << 28
    EUROPEAN = 4 << 28


def rounds_for(inner_paths: int) -> int:
    return -(-inner_paths // ROUND)


def level_rounds(rounds: Index) -> Array:
    """Means are kept after 1, 2, 4 ... rounds, to show what fewer would do; and last after all."""
    return xp.minimum(np.append(2 ** np.arange(LEVELS - 1), 2**30).astype(np.int32), rounds)


def work_for(paths: Paths, rounds: Index | np.floating) -> Any:
    """A block's cost for each date, as in `Paths.chunk_work`. An inner sample costs a quarter."""
    return BLOCK * (paths.draws + 8) * (rounds * (ROUND / 4) + 2)


class Rounds(NamedTuple):
    """How many rounds of inner samples each date takes."""

    counts: Int[Array, " dates"]
    most: int | None  # an accelerator's trip count, since it would wait at each turn of any other

    @classmethod
    def of(cls, counts: Index | np.ndarray, paths: Paths) -> "Rounds":
        """From one count for all dates, or one for each of the first."""
        each = xp.atleast_1d(xp.asarray(counts, np.int32))
        most = None if devices.on_cpu() else if_known(lambda x: int(x.max()), each, otherwise=None)
        return cls(xp.pad(each, (0, paths.dates - len(each)), "edge"), most)


def inner_means(
    paths: Paths,
    function: Callable[[BlockState], Float[Array, "*axes _"]],
    axes: Shape,
    state: BlockState,
    block: Array,
    date: Array,
    schedule: Rounds,
) -> Float[Array, "levels *axes m"]:
    """The mean of `function` over steps from a block's states to `date`, at each level."""
    # With one date all paths are alike, and sharing would only repeat the work.
    sharing, pairs = _SHARING if paths.dates > 1 else 1, ROUND // 2
    rounds = jnp.asarray(schedule.counts)[date]
    groups, per_sample = BLOCK // sharing, SAMPLE // sharing
    fitting = paths.block // (sharing * ROUND) if devices.on_cpu() else groups
    together = int(np.clip(fitting, 1, groups))
    shape = paths.drivers, BLOCK // SAMPLE
    shifts = paths.generator.bits(Purpose.INNER, block, date, shape).repeat(per_sample, axis=1)
    places = jnp.arange(groups, dtype=np.int32) % per_sample

    def in_tiles(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], groups // together, together, -1), -3, 0)

    def of_tile(tile: tuple[BlockState, Array]) -> Array:
        values = materialise(date, lambda: function(paths.inner_steps(tile[0], date, tile[1])))
        return matmul(values.reshape(*axes, -1, ROUND), jnp.ones(ROUND, values.dtype))

    def add_round(turn: Array, sums: Array) -> Array:
        leads = shifts ^ sobol_points(paths.drivers, pairs * (places * rounds + turn))
        first = first_points(paths.drivers, pairs)[:, None]
        points = materialise(date, lambda: leads[..., None] ^ first)
        noise = paths.sobol_noise(points.reshape(paths.drivers, -1), block, date, turn)
        added = join_blocks(lax.map(of_tile, (tiles, in_tiles(noise))))
        return sums + jnp.where(turn < counts, added, 0)

    tiles = jax.tree.map(in_tiles, state)
    counts = level_rounds(rounds).reshape(-1, *[1] * len(axes), 1)
    zeros = jnp.zeros((LEVELS, *axes, BLOCK), paths.dtype)
    sums = lax.fori_loop(
        np.int32(0), rounds if schedule.most is None else schedule.most, add_round, zeros
    )
    return sums / (ROUND * jnp.maximum(counts, 1)).astype(paths.dtype)
