"""Index sets of wavelets, by solve, estimate, mark and refine on the pricing equation itself."""

import functools
import itertools

import numpy as np

from jaxtensor.extend import Multiwavelets

from .space import Indices

FINEST_LEVEL = {1: 7, 2: 5, 3: 4, 4: 4}  # by the number of variables
MOST_FUNCTIONS = 768
_FIRST_DEGREES = {1: 8, 2: 7, 3: 5, 4: 4}
_BULK = 0.9  # of the indicators is marked, by Dörfler's criterion
_LEAST_GROWTH = 0.25


def full_indices(variables: int, level: int, zero_boundary: bool) -> Indices:
    size = Multiwavelets(level, zero_boundary).size
    return tuple(itertools.product(range(size), repeat=variables))


def first_indices(variables: int, zero_boundary: bool) -> Indices:
    """The products of low total degree, and level 2 along each variable that moves the intensities.

    Levels 1 and 2 are about as accurate at a point, so they would often agree by chance.
    """
    degree, size = _FIRST_DEGREES[variables], Multiwavelets(2, zero_boundary).size
    every = itertools.product(range(degree), repeat=variables)
    axes = np.eye(variables, dtype=int)[: 1 if variables > 2 and not zero_boundary else None]
    along = [tuple((j * axis).tolist()) for axis in axes for j in range(degree, size)]
    return (*(index for index in every if sum(index) < degree), *along)


def below_finest(indices: Indices, zero_boundary: bool) -> Indices:
    """Without the wavelets that have no children."""
    size = Multiwavelets(FINEST_LEVEL[len(indices[0])] - 1, zero_boundary).size
    return tuple(index for index in indices if max(index) < size)


def refined(indices: Indices, indicators: np.ndarray, zero_boundary: bool) -> Indices:
    """With the children of those functions that add most to the price, among any that lack some."""
    held, table = set(indices), _children(FINEST_LEVEL[len(indices[0])], zero_boundary)

    def missing(index: tuple[int, ...]) -> set[tuple[int, ...]]:
        finer = {(*index[:v], j, *index[v + 1 :]) for v, i in enumerate(index) for j in table[i]}
        return finer - held

    frontier = [k for k in np.argsort(-indicators, kind="stable") if missing(indices[k])]
    bulk, marked, added = _BULK * indicators[frontier].sum(), 0.0, set[tuple[int, ...]]()
    for k in frontier:
        if marked >= bulk and len(added) >= _LEAST_GROWTH * len(held):
            break
        if len(held) + len(more := added | missing(indices[k])) <= MOST_FUNCTIONS:
            added = more
        marked += indicators[k]
    return indices + tuple(sorted(added))


@functools.cache
def _children(level: int, zero_boundary: bool) -> list[list[int]]:
    """Functions on the whole interval have the next two, since symmetry may hide one. A wavelet
    has those of the next level around its centre."""
    basis = Multiwavelets(level, zero_boundary)
    (x, weights), levels = basis.quadrature(), basis.levels
    centres, whole = basis(x) ** 2 @ (x * weights), int(np.sum(levels <= 1))
    table = [list(range(j + 1, j + 3)) for j in range(whole - 2)]
    table += [
        [k for k in range(j + 1, basis.size) if levels[k] <= 2] for j in (whole - 2, whole - 1)
    ]
    for centre, own in zip(centres[whole:], levels[whole:], strict=True):
        near = np.abs(centres - centre) < 0.6 * 2.0 ** (2 - own)
        table.append(np.flatnonzero(near & (levels == own + 1)).tolist())
    return table
