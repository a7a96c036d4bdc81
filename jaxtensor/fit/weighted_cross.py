"""TT-cross in the norm of a product distribution, for a function whose mean is wanted.

Unlikely entries get neither rank nor probes, and no search looks for narrow features among them.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from ..formats.networks import TT
from ..runtime import xp
from ..solution import Solution
from .cross import CrossStats, Pivots, cross, search
from .cross_sweeps import CrossLimits, density
from .sampler import RowFunction

_PROBES, _MOST_SWEEPS, _MOST_SAMPLES = 256, 5, 3_000_000


def weighted_cross(
    function: RowFunction,
    masses: Sequence[np.ndarray],
    rtol: float,
    max_rank: int,
    pivots: Pivots | None = None,
) -> Solution[list[Array], CrossStats]:
    """The cores of a train. Each mode has positive `masses` that sum to 1. It raises no failure."""

    def weighted(index: np.ndarray) -> Array:
        return xp.multiply(xp.asarray(function(index)), np.sqrt(density(masses, index)))

    shape = tuple(map(len, masses))
    if pivots is None:
        limits = CrossLimits(rtol, _PROBES, max_rank, _MOST_SWEEPS, masses)
        found = search(weighted, shape, jax.random.key(0), limits, _MOST_SAMPLES)
    else:
        found = cross(weighted, shape, rtol, pivots=pivots, throw=False)
    assert isinstance(found.value, TT)
    pairs = zip(found.value.cores, masses, strict=True)
    cores = [xp.divide(core, np.sqrt(len(p) * p)[:, None]) for core, p in pairs]
    return Solution(cores, found.result, found.stats)
