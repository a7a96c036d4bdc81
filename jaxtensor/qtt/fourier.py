"""The discrete Fourier transform of a QTT.

With the digits of its output reversed, the transform has low ranks. Across any bond its phases are
exp(-2 pi i u v) with u and v in [0, 1), so Chebyshev interpolation in u gives the cores
(Chen and Lindsey 2024, arXiv:2404.03182).
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..checks import tolerance_for
from ..formats.matrices import TTMatrix
from ..formats.networks import TT
from ..formats.rounding import round_product
from .operators import check_digits


def fft(x: TT, rtol: float | None = None, *, max_rank: int | None = None) -> TT:
    """`numpy.fft.fft` of the flattened `x`, as a TT with the same order of digits.

    The limits are those of `round`, and `rtol` is by default 1e-8, or 1e-4 in single precision.
    """
    rtol = tolerance_for(rtol, check_digits(x).dtype)
    return transformed(reversing_transform(x.ndim, rtol, x.dtype), x, max_rank, rtol).transpose()


def ifft(x: TT, rtol: float | None = None, *, max_rank: int | None = None) -> TT:
    """`numpy.fft.ifft`, likewise."""
    return fft(check_digits(x).conj(), rtol, max_rank=max_rank).conj()._shifted(jnp.int32(-x.ndim))


def transformed(matrix: TTMatrix, x: TT, max_rank: int | None, rtol: float) -> TT:
    """The product, with the share of `rtol` that `reversing_transform` leaves."""
    return round_product(matrix, x, max_rank, max(0.9 * rtol, float(jnp.finfo(x.dtype).eps)))


def reversing_transform(bits: int, rtol: float, dtype: DTypeLike) -> TTMatrix:
    """The transform within a tenth of `rtol`, with the least significant digit of a row first."""
    allowed = max(rtol / 10, float(jnp.finfo(dtype).eps)) / bits
    count = next(
        k for k in itertools.count(2) if 8 * (np.pi / 2) ** k < allowed * math.factorial(k)
    )
    nodes, digits = (1 - np.cos(np.linspace(0, np.pi, count))) / 2, np.arange(2)
    following = (nodes[:, None] + digits) / 2
    phases = np.exp(-2j * np.pi * following[:, :, None] * digits)
    cores = [phases[..., None] * _lagrange(nodes, following)[:, :, None]] * bits
    cores[0] = cores[0][:1]  # where u is 0
    cores[-1] = phases[: len(cores[-1]), ..., None]
    return TTMatrix(cores).astype(jnp.result_type(dtype, 1j))


def _lagrange(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each node's cardinal polynomial at the points, along a new last axis."""
    same = np.eye(len(nodes), dtype=bool)
    factors = (points[..., None, None] - nodes) / (nodes[:, None] - nodes + same)
    return np.where(same, 1, factors).prod(axis=-1)
