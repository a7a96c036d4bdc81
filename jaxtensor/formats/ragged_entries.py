"""Many entries of a known tensor on a CPU, in NumPy.

Neighbouring cores of a train are multiplied out first, while that costs less than the steps which
it saves. The samples are then sorted by their index, and one slice multiplies all that share it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ..linalg.dense import normalize
from ..runtime import is_concrete
from ..runtime.threads import cores, host_algebra, in_parallel
from . import ragged
from .passes import Net
from .tree import NONE, is_chain, links

Rows = tuple[np.ndarray, np.ndarray]  # a partial product for each sample, and its power of two

_FEW = 64  # samples, up to which each takes its own slice
_MOST_IN_TREES = 4096  # beyond this, compiled code is the faster
_MOST_NUMBERS = 2**24  # in the rows of a block of samples, or in a product of cores
_MOST_SLICES = 2**16  # so that NumPy sorts by radix
# Costs in nanoseconds: of a slice's turn in Python, of moving a sample's row, and of a product.
_SLICE, _SAMPLE, _PRODUCT = 2000, 20, 0.06
_THREADED = 2e7


class _Group(NamedTuple):
    """Neighbouring cores, and by how many powers of two they may shrink or grow a row."""

    start: int
    stop: int
    spread: int


def suits(x: Net, index: Array) -> bool:
    few = is_chain(x.tree) or len(index) <= _MOST_IN_TREES
    return few and is_concrete(index) and ragged.suits(x)


def entries(x: Net, index: np.ndarray) -> np.ndarray:
    """One entry for each row of checked indices."""
    nodes, width = ragged.nodes_of(x), max(x.ranks)
    sorting = is_chain(x.tree) and len(index) > max(_FEW, 4 * max(x.modes))
    size = max(_MOST_NUMBERS // (width if sorting else 8 * width**2), 1)
    blocks = np.array_split(index, -(-len(index) // size))
    evaluate = partial(_by_sorting, nodes) if sorting else partial(_one_by_one, x, nodes)
    with host_algebra(min(len(index) * width, 2**17), uses_scipy=False):
        return np.concatenate([ragged.scaled(*evaluate(block)) for block in blocks])


def _rescaled(rows: np.ndarray, exponents: np.ndarray | int) -> Rows:
    gained = np.frexp(abs(rows).max(axis=1))[1]
    return ragged.scaled(rows, -gained[:, None]), exponents + gained


def _one_by_one(x: Net, nodes: Sequence[np.ndarray], index: np.ndarray) -> Rows:
    found: dict[int, np.ndarray] = {}
    exponents = np.zeros(len(index), int)
    for t, (node, (a, b)) in enumerate(zip(nodes, links(x.tree), strict=True)):
        if a == NONE:
            rows = node[0, index[:, t]]
        elif b == NONE:
            rows = (found.pop(a)[:, None] @ node.swapaxes(0, 1)[index[:, t]])[:, 0]
        else:
            half = (found.pop(a) @ node.reshape(len(node), -1)).reshape(-1, *node.shape[1:])
            rows = (found.pop(b)[:, None] @ half)[:, 0]
        found[t], exponents = _rescaled(rows, exponents)
    return found[len(nodes) - 1][:, 0], exponents


def _by_sorting(nodes: Sequence[np.ndarray], index: np.ndarray) -> Rows:
    """From both ends, where a product of cores is a mere table, to the middle."""
    middle, small = (len(nodes) + 1) // 2, np.min_scalar_type(max(x.shape[1] for x in nodes))
    columns = index.astype(small).T
    halves = [(nodes[:middle], columns[:middle])]
    halves.append(([node.T for node in nodes[middle:]][::-1], columns[middle:][::-1]))
    tasks = [partial(np.errstate(all="ignore")(_half), *half) for half in halves]
    work = len(index) * sum(_SAMPLE + _PRODUCT * node[:, 0].size for node in nodes) / 3
    found = [task() for task in tasks] if work < _THREADED or cores() == 1 else None
    (left, first), (right, second) = found or in_parallel(tasks, first_alone=False)
    return np.einsum("ma,ma->m", left, right), first + second


def _half(nodes: Sequence[np.ndarray], columns: np.ndarray) -> Rows:
    count = columns.shape[1]
    exponents = np.zeros(count, int)
    if not nodes:
        return np.ones((count, 1), np.float32), exponents
    nodes, gains = zip(*map(normalize, nodes), strict=True)
    room, spent = np.finfo(nodes[0].dtype).maxexp // 2, 0
    rows, places, numbers = nodes[0][0], None, np.arange(count)  # sample m is in row places[m]
    for start, stop, spread in _groups(nodes, count, room):
        slices, keys = _joined(nodes[start:stop], columns[start:stop])
        if places is None:
            rows, places, spent = slices[:, 0], keys, spread
            continue
        if spent + spread > room:
            rows, gained = _rescaled(rows, 0)
            exponents, spent = exponents + gained[places], 0
        order = np.argsort(keys, kind="stable")
        before = rows.take(places.take(order), axis=0)
        rows, first = np.empty((count, slices.shape[2]), before.dtype), 0
        for matrix, last in zip(slices, np.bincount(keys).cumsum().tolist(), strict=False):
            if last > first:
                np.dot(before[first:last], matrix, out=rows[first:last])
                first = last
        places, spent = np.empty_like(order), spent + spread
        places[order] = numbers
    assert places is not None
    if spent > room // 2:
        rows, gained = _rescaled(rows, 0)
        exponents += gained[places]
    return rows.take(places, axis=0), exponents + sum(gains)


def _spread(node: np.ndarray) -> int:
    """The powers of two between 1 and the least entry but zero; and those that a sum may add."""
    sizes = abs(node)
    return len(node).bit_length() - math.frexp(sizes.min(where=sizes > 0, initial=1))[1]


def _groups(nodes: Sequence[np.ndarray], count: int, room: int) -> Iterator[_Group]:
    """Each takes in the next core if that costs less than the core's share of a further step."""
    spreads, start = list(map(_spread, nodes)), 0
    while start < len(nodes):
        stop, slices, left = start + 1, nodes[start].shape[1], len(nodes[start])
        for rank, mode, right in (node.shape for node in nodes[stop:]):
            more = slices * mode
            making = more * (_SLICE * (start > 0) + left * right * (2 + 2 * _PRODUCT * rank))
            step = count * (_SAMPLE + 2 * right + 2 * _PRODUCT * rank * right)
            share = 1 if stop == len(nodes) - 1 else 1 / (stop - start + 1)
            fits = more <= _MOST_SLICES and more * left * right <= _MOST_NUMBERS
            if not fits or making > share * step or sum(spreads[start : stop + 1]) > room:
                break
            stop, slices = stop + 1, more
        yield _Group(start, stop, sum(spreads[start:stop]))
        start = stop


def _joined(nodes: Sequence[np.ndarray], columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The product of the cores' slices for each joint index, and each sample's joint index."""
    slices = math.prod(node.shape[1] for node in nodes)
    keys = columns[0].astype(np.uint16 if slices <= _MOST_SLICES else np.intp)
    product, size = np.ascontiguousarray(nodes[0].swapaxes(0, 1)), nodes[0].shape[1]
    for node, column in zip(nodes[1:], columns[1:], strict=True):
        product = product.reshape(-1, len(node)) @ np.ascontiguousarray(node.swapaxes(0, 1))
        keys += column * keys.dtype.type(size % _MOST_SLICES)
        size *= node.shape[1]
    return product.reshape(slices, len(nodes[0]), -1), keys
