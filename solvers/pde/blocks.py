"""The index set of a dimension-adaptive sparse grid, and the indicators by which it grows."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxtensor.extend import levels_within

Block = tuple[int, ...]  # the directions in order, each as often as its level

SAFETY = 2.0


def blocks_within(level: int, directions: int, leading: int) -> list[Block]:
    """Up to `level` in the `leading` directions together, and each of the others alone."""
    rows = levels_within(level, [1] * min(directions, leading))
    blocks = [tuple(np.repeat(np.arange(len(row)), row).tolist()) for row in rows]
    return [*blocks, *((k,) for k in range(leading, directions))]


def error_indicators(
    measured: dict[Block, float], newest: Iterable[Block], goal: float, is_rough: bool
) -> dict[Block, float]:
    """The neighbours' predicted contributions, trusted as far as the `newest` bear them out."""
    tried = [block for block in newest if len(set(block)) > 1]
    predicted = sum(_predict(block, measured, is_rough) for block in tried) + goal / 100
    safety = SAFETY * min(max(sum(measured[block] for block in tried) / predicted, 1), 8)
    return {block: safety * _predict(block, measured, is_rough) for block in _neighbours(measured)}


def without(block: Block, direction: int) -> Block:
    place = block.index(direction)
    return block[:place] + block[place + 1 :]


def top_level(block: Block) -> int:
    return max(map(block.count, block))


def _neighbours(blocks: Iterable[Block]) -> set[Block]:
    """Those outside that have all their parents inside."""
    known, steps = set(blocks), dict[Block, list[int]]()
    for block in known:
        for direction in set(block):
            steps.setdefault(without(block, direction), []).append(direction)
    above = {
        tuple(sorted((*base, *pair)))
        for base, directions in steps.items()
        for pair in itertools.combinations_with_replacement(directions, 2)
    }
    return {b for b in above - known if all(without(b, k) in known for k in set(b))}


def _predict(block: Block, measured: dict[Block, float], is_rough: bool) -> float:
    """Contributions in different directions multiply. Along one, the next may equal the last."""
    parents = {direction: measured[without(block, direction)] for direction in set(block)}
    if len(parents) == 1:
        return max(measured[block[1:]], measured[block[2:]] / 16 if len(block) > 3 else 0)
    product = max(
        parents[a] * parents[b] / (measured[without(without(block, a), b)] + 1e-300)
        for a, b in itertools.combinations(parents, 2)
    )
    largest = max(parents.values())
    return max(min(product, largest), is_rough * largest / 4)


def most_profitable(indicators: dict[Block, float], goal: float, room: int) -> list[Block]:
    """The cheapest blocks that leave half the `goal`, if it is missed, in `room` lines."""
    left, chosen = sum(indicators.values()), list[Block]()
    if left <= goal:
        return chosen
    lines = {b: math.prod(max(2 ** b.count(k), 3) for k in set(b)) for b in indicators}
    for block in sorted(indicators, key=lambda b: (-indicators[b] / lines[b], b)):
        room -= lines[block]
        if left <= goal / 2 or room < 0:
            break
        left -= indicators[block]
        chosen.append(block)
    return chosen
