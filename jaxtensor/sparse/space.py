"""A sum of tensor products of levels, as one flat vector with a block for each product."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Levels = Int[np.ndarray, "blocks directions"]

_SLACK = 1e-9


class Fibres(NamedTuple):
    """Entries of the fibres along every direction, padded alike with a spare one.

    `dense` has a row for each fibre, stacked by the last of the dense levels that it reaches. For
    the fibres that go further, `banded` has a column each: the dense levels, and then each other.
    """

    dense: tuple[Int[np.ndarray, "directions _ _"], ...]
    banded: tuple[Int[np.ndarray, "directions _ _"], ...]


def levels_within(level: int, costs: Sequence[float], full: bool = False) -> Levels:
    """Those whose sum of costs, or in a `full` space whose largest cost, is at most `level`."""
    found, spent = np.zeros((1, 0), np.int16), np.zeros(1)
    for cost in costs:
        counts = ((level - spent) / cost + _SLACK).astype(int) + 1
        rows = np.repeat(np.arange(len(found)), counts)
        own = (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]).astype(np.int16)
        found, spent = np.c_[found[rows], own], spent[rows] + (0 if full else cost * own)
    return found


def unknowns_within(level: int, costs: Sequence[float], full: bool = False) -> int:
    """The size of that space, without listing it."""
    if full:
        return math.prod(2 ** (int(level / cost + _SLACK) + 1) - 1 for cost in costs)
    counts = {0.0: 1}
    for cost in costs:
        before, counts = counts, {}
        for spent, count in before.items():
            for own in range(int((level - spent) / cost + _SLACK) + 1):
                # Rounding keeps this table short when the costs have no common measure.
                total = math.floor((spent + own * cost) * 64 + _SLACK) / 64
                counts[total] = counts.get(total, 0) + count * 2**own
    return sum(counts.values())


def padded_size(count: int) -> int:
    """One of a few sizes that holds `count`, so that nearby problems share compiled code."""
    step = 2 ** max(count.bit_length() - 4, 0) if count > 2**15 else 2 ** (count - 1).bit_length()
    return -(-count // step) * step


class Space:
    """`levels` must hold every block below one that it holds. `widths` are the levels' sizes.

    A vector has `capacity` entries, of which those past `size` are zero.
    """

    def __init__(self, levels: Levels, widths: np.ndarray | None = None) -> None:
        self.levels, self.top = levels, int(levels.max(initial=0))
        self.widths = np.asarray(2 ** np.arange(self.top + 1) if widths is None else widths)
        self.firsts = np.cumsum(self.widths) - self.widths
        self.sizes = np.prod(self.widths[levels], axis=1)
        self.offsets = np.cumsum(self.sizes) - self.sizes
        self.size = int(self.sizes.sum())
        self.capacity = padded_size(max(self.size + 1, 256))
        self._places = {row.tobytes(): k for k, row in enumerate(levels)}

    @property
    def directions(self) -> int:
        return self.levels.shape[1]

    def find(self, block: np.ndarray) -> int | None:
        return self._places.get(block.astype(self.levels.dtype).tobytes())

    def spread(self, by_block: np.ndarray) -> np.ndarray:
        """The vector that repeats each block's number."""
        return np.pad(np.repeat(by_block, self.sizes), (0, self.capacity - self.size))

    def is_outermost(self) -> np.ndarray:
        """For each block, whether none lies above it."""
        outermost = np.ones(len(self.levels), bool)
        for block, direction in zip(*np.nonzero(self.levels), strict=True):
            outermost[self._below(block, direction)] = False
        return outermost

    def _below(self, block: int, direction: int) -> int:
        row = self.levels[block].copy()
        row[direction] -= 1
        return self._places[row.tobytes()]

    def indices(self, every: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, some directions and its index in each; the index is 0 in the others.

        With `every`, all directions are listed. Either way they are distinct.
        """
        width = self.directions if every else int(np.count_nonzero(self.levels, axis=1).max())
        directions = np.argsort(self.levels == 0, axis=1, kind="stable")[:, :width]
        own = np.take_along_axis(self.levels, directions, axis=1)
        blocks = np.repeat(np.arange(len(own), dtype=np.int32), self.sizes)
        rest = np.arange(self.size) - self.offsets[blocks]
        found = np.zeros((self.size, width), np.int16 if self.widths.sum() < 2**15 else np.int32)
        for k in reversed(range(width)):
            rest, within = np.divmod(rest, self.widths[own[:, k]][blocks])
            found[:, k] = within + self.firsts[own[:, k]][blocks]
        return directions.astype(np.int16)[blocks], found

    def multi_indices(self) -> np.ndarray:
        """For each entry, its index in every direction."""
        directions, own = self.indices()
        found = np.zeros((self.size, self.directions), own.dtype)
        np.put_along_axis(found, directions, own, axis=1)
        return found

    def lines(self, direction: int) -> list[np.ndarray]:
        """The fibres along a direction that end at level 1, 2, ..., as rows of entries."""
        blocks = np.flatnonzero(self.levels[:, direction]).tolist()
        below = {block: self._below(block, direction) for block in blocks}
        found: list[list[np.ndarray]] = [[] for _ in range(self.top)]
        for last in sorted(set(below) - set(below.values())):
            chain = [last]
            while chain[0] in below:
                chain.insert(0, below[chain[0]])
            shape = self.widths[self.levels[last]]
            outer = (shape[:direction].prod(), -1, shape[direction + 1 :].prod())
            parts = [self.offsets[k] + np.arange(self.sizes[k]).reshape(outer) for k in chain]
            entries = np.concatenate(parts, axis=1, dtype=np.int32).swapaxes(1, 2)
            found[len(chain) - 2].append(entries.reshape(-1, entries.shape[-1]))
        lengths = np.cumsum(self.widths)[1:]
        return [
            np.concatenate([np.zeros((0, length), np.int32), *each])
            for each, length in zip(found, lengths, strict=False)
        ]

    def fibres(self, merged: bool = False, dense_levels: int | None = None) -> Fibres:
        """`lines` for all directions; or `merged` as one. By default all levels are dense."""
        groups = list(zip(*map(self.lines, range(self.directions)), strict=True))
        groups = [(np.concatenate(group),) for group in groups] if merged else groups
        last = self.top if dense_levels is None else min(dense_levels - 1, self.top)
        ends = np.cumsum(self.widths)

        def reaching(level: int, entries: slice) -> list[np.ndarray]:
            longest_first = zip(*groups[level - 1 :][::-1], strict=True)
            return [np.concatenate([each[:, entries] for each in own]) for own in longest_first]

        def stacked(parts: Sequence[np.ndarray], rounded: bool) -> np.ndarray:
            count, length = max(map(len, parts)), parts[0].shape[1]
            count = padded_size(max(count, 256 // length, 1)) if rounded else count
            stack = np.full((len(parts), count, length), self.capacity - 1, np.int32)
            for row, part in zip(stack, parts, strict=True):
                row[: len(part)] = part
            return stack

        dense = [*groups[: last - 1], reaching(last, slice(ends[last]))] if last else []
        banded = [reaching(k, slice(ends[k - 1], ends[k])) for k in range(last + 1, self.top + 1)]
        banded = [reaching(last + 1, slice(ends[last])), *banded] if banded else []
        return Fibres(
            tuple(stacked(each, True) for each in dense),
            tuple(stacked(each, False).swapaxes(1, 2).copy() for each in banded),
        )
