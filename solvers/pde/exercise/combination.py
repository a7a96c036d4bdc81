"""The combination technique (Griebel, Schneider and Zenger 1992) in the minor factors.

Each block is a grid of the first factor and a few others, solved alone, so the maximum stays
pointwise. A block of one factor at level 1 is a dimension-wise correction (Reisinger and Wittum
2007).
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jaxtensor.runtime import cached_per_precision

from ..blocks import Block, top_level, without
from .axes import Axis, lines_of, packed
from .scheme import Scheme

_PACKS = (32, 64, 320)  # lines in one call; the first serves only if it holds them all
_CHANCE = 1 / 16, 1 / 64
_TOP_LEVEL = 5  # beyond it, the outer nodes have no weight that a float could hold


class Combination(NamedTuple):
    """`packs` are stacks of axes, among whose lines each block has its middle one at `centres`.

    The blocks' values, times `differences`, are their contributions.
    """

    packs: tuple[Axis, ...]
    centres: np.ndarray
    differences: np.ndarray
    is_outermost: np.ndarray


def is_small(block: Block) -> bool:
    """Whether it may join."""
    return lines_of(block) <= _PACKS[-1] and top_level(block) <= _TOP_LEVEL


@cached_per_precision(8)
def combination(blocks: tuple[Block, ...], factors: int) -> Combination:
    lines = list(map(lines_of, blocks))
    sizes = _PACKS[:1] if sum(lines) <= _PACKS[0] else _PACKS[1:]
    stacks, centres, start = [], np.zeros(len(blocks), int), 0
    for below, size in itertools.pairwise((0, *sizes)):
        packs, used = list[list[Block]](), size
        for k in (k for k, count in enumerate(lines) if below < count <= size):
            if used + lines[k] > size:
                packs, used = [*packs, []], 0
            packs[-1].append(blocks[k])
            centres[k] = start + size * (len(packs) - 1) + used + lines[k] // 2
            used += lines[k]
        if packs:
            axes = [packed(each, size, factors) for each in packs]
            stacks.append(jax.tree.map(lambda *x: np.stack(x), *axes))
        start += size * len(packs)
    differences = _differences(blocks)
    is_outermost = (np.count_nonzero(differences, axis=0) == 1) & (np.array(lines) > 1)
    return Combination(tuple(stacks), centres, differences, is_outermost)


def block_weights(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Those in the value; and in the contributions that show its error.

    These are the outermost and the dropped blocks', and a share of those before the last along
    one factor, since two levels may agree by chance.
    """
    if not scheme.blocks:
        return np.ones(1), np.zeros((0, 1))
    grids, dropped = combination(scheme.blocks, scheme.assets), set(scheme.dropped)
    is_dropped = np.array([block in dropped for block in scheme.blocks])
    outermost = itertools.compress(scheme.blocks, grids.is_outermost)
    before = dict(pair for block in outermost for pair in predecessors(block))
    shares = np.array([before.get(block, 0.0) for block in scheme.blocks])
    shares[grids.is_outermost | is_dropped] = 1
    outer = shares[shares > 0, None] * grids.differences[shares > 0]
    return grids.differences[~is_dropped].sum(axis=0), outer


def predecessors(block: Block) -> list[tuple[Block, float]]:
    """Along one factor, the blocks below it, and the least that it may be as a share of each."""
    pairs = zip((block[1:], block[2:]), _CHANCE, strict=True)
    return [(lower, share) for lower, share in pairs if lower and len(set(block)) == 1]


def _differences(blocks: tuple[Block, ...]) -> np.ndarray:
    places, matrix = {x: k for k, x in enumerate(blocks)}, np.zeros((len(blocks),) * 2, np.int8)
    for row, block in zip(matrix, blocks, strict=True):
        terms = [(block, 1)]
        for direction in set(block):
            terms += [(without(each, direction), -sign) for each, sign in terms]
        for each, sign in terms:
            row[places[each]] = sign
    return matrix
