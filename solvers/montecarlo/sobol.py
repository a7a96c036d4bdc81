"""Sobol points, as 32-bit integers with the dimensions on the first axis.

A random digital shift, the exclusive or with uniform bits, makes each point uniform. So means over
the points are unbiased, and independent shifts give their standard error.
"""

import functools
import importlib.resources

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, UInt32

_DIGITS = 16  # of a point's number; later points repeat


def sobol_points(dimensions: int, numbers: Int[Array, " n"]) -> UInt32[Array, "dimensions n"]:
    """The points of these numbers. Each aligned run of a power of two is a net."""
    digits = (numbers >> np.arange(_DIGITS, dtype=np.int32)[:, None]) & 1 == 1
    terms = jnp.where(digits[:, None], _directions(dimensions)[..., None], 0)
    return lax.reduce_xor(terms, (0,))


def first_points(dimensions: int, count: int) -> UInt32[np.ndarray, "dimensions count"]:
    """Point i + j is the exclusive or of points i and j, if their binary digits do not meet."""
    points = np.zeros((dimensions, 1), np.uint32)
    for direction in _directions(dimensions)[: (count - 1).bit_length()]:
        points = np.hstack([points, points ^ direction[:, None]])
    return points[:, :count]


@functools.lru_cache(maxsize=8)
def _directions(dimensions: int) -> UInt32[np.ndarray, "digits dimensions"]:
    """The points 1, 2, 4 and so on. A linear scrambling of them was measured to add noise."""
    try:
        return directions_from_table(dimensions)
    except (OSError, KeyError, IndexError):
        return directions_from_sampler(dimensions)


def directions_from_sampler(dimensions: int) -> UInt32[np.ndarray, "digits dimensions"]:
    """From SciPy's sampler, which counts in Gray's code, and takes a second to import."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimensions, scramble=False, bits=32)
    skips = (2**digit - sampler.num_generated for digit in range(_DIGITS))
    points = np.vstack([sampler.fast_forward(skip).random(1) for skip in skips])
    return np.bitwise_xor.accumulate((points * 2.0**32).astype(np.uint32))


def directions_from_table(dimensions: int) -> UInt32[np.ndarray, "digits dimensions"]:
    """The same from SciPy's file of the numbers of Joe and Kuo (2008), while it has that."""
    path = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        rows = np.arange(dimensions)
        polynomials, numbers = table["poly"][rows], table["vinit"][rows, :_DIGITS].T
    degrees = np.log2(polynomials).astype(int)
    for digit in range(_DIGITS):
        new = numbers[np.maximum(digit - degrees, 0), rows]
        for back in range(1, digit + 1):
            used = (back <= degrees) & polynomials >> np.maximum(degrees - back, 0)
            new ^= used * numbers[digit - back] << back
        numbers[digit] = np.where(degrees == 0, 1, np.where(digit < degrees, numbers[digit], new))
    return (numbers << 31 - np.arange(_DIGITS)[:, None]).astype(np.uint32)


@functools.lru_cache(maxsize=8)
def sobol_net(dimensions: int, points: int) -> UInt32[np.ndarray, "dimensions points"]:
    """One fixed net, with no shift. Saved policies' features depend on it."""
    from scipy.stats import qmc

    net = qmc.Sobol(dimensions, bits=32, rng=0).random_base2(int(np.ceil(np.log2(points))))
    return np.ascontiguousarray((net[:points].T * 2.0**32).astype(np.uint32))
