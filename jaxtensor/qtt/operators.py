"""Banded and Toeplitz matrices in QTT form. Their bonds hold the carry of a binary addition.

The first mode is the most significant digit. The Laplacian's ranks are those of Kazeev and
Khoromskij (2012).
"""

import operator
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jax.typing import DTypeLike

from ..checks import check_count
from ..formats.algebra import contract
from ..formats.base import abbreviate
from ..formats.matrices import TTMatrix
from ..formats.networks import TT
from ..formats.runs import unstack

Boundary = Literal["dirichlet", "neumann", "periodic"]


def check_digits(x: object, name: str = "x") -> TT:
    if not isinstance(x, TT):
        raise TypeError(f"{name} must be a TT, got a {type(x).__name__}.")
    if set(x._net.modes) != {2}:
        shape = abbreviate(x.shape)
        raise ValueError(f"{name} must have modes of size 2, got {shape}. See jaxtensor.quantize.")
    return x


def _adder(added: Sequence[int], carries: Sequence[int]) -> np.ndarray:
    """1 at (out, i, j, k, in) where j + added[k] + in = i + 2 out."""
    out, i, j, k, into = np.ix_(carries, (0, 1), (0, 1), added, carries)
    return (j + k + into == i + 2 * out).astype(float)


def _closed(
    cores: Sequence[np.ndarray], first: Sequence[float], last: Sequence[float], dtype: DTypeLike
) -> TTMatrix:
    """With these weights for the carries out of the first digit, and into the last."""
    ends = list(cores)
    ends[0] = np.tensordot([first], ends[0], 1)
    ends[-1] = ends[-1] @ np.transpose([last])
    return TTMatrix(ends).astype(dtype)


def shift(
    bits: int, offset: int = 1, *, periodic: bool = False, dtype: DTypeLike = float
) -> TTMatrix:
    """`(S @ x)[i] = x[i - offset]`, at rank 2. It is zero beyond the ends, unless `periodic`."""
    wraps, rest = divmod(operator.index(offset), 2 ** check_count("bits", bits, 1))
    cores = [_adder([int(digit)], (0, 1))[:, :, :, 0] for digit in f"{rest:0{bits}b}"]
    return _closed(cores, [periodic or wraps + carry == 0 for carry in (0, 1)], [1, 0], dtype)


def _tridiagonal(bits: int, stencil: Sequence[float], periodic: bool, dtype: DTypeLike) -> TTMatrix:
    """`stencil` weighs x[i - 1], x[i] and x[i + 1]."""
    cores = [_adder([0], (1, 0, -1))[:, :, :, 0]] * check_count("bits", bits, 1)
    return _closed(cores, [periodic, 1, periodic], stencil, dtype)


def _with_corners(matrix: TTMatrix, *rows: Sequence[float]) -> TTMatrix:
    """Plus the first two entries of the first row, and the last two of the last."""
    for end, row in zip(np.eye(2), rows, strict=True):
        blocks = [np.diag(end)] * (len(matrix.row_shape) - 1) + [np.outer(end, row)]
        matrix += TTMatrix([block[None, :, :, None] for block in blocks]).astype(matrix.dtype)
    return matrix


def _check_boundary(boundary: str, *allowed: str) -> None:
    if boundary not in allowed:
        raise ValueError(f"boundary must be one of {', '.join(allowed)}; got {boundary!r}.")


def laplacian(bits: int, boundary: Boundary = "dirichlet", *, dtype: DTypeLike = float) -> TTMatrix:
    """tridiag(-1, 2, -1) of size `2**bits`, at rank 3.

    "periodic" joins the two ends. "neumann" has 1 at both ends of the diagonal, and rank 5.
    """
    _check_boundary(boundary, "dirichlet", "neumann", "periodic")
    matrix = _tridiagonal(bits, (-1, 2, -1), boundary == "periodic", dtype)
    return _with_corners(matrix, (-1, 0), (0, -1)) if boundary == "neumann" else matrix


def derivative(
    bits: int,
    boundary: Literal["one-sided", "dirichlet", "periodic"] = "one-sided",
    *,
    dtype: DTypeLike = float,
) -> TTMatrix:
    """The central difference `(x[i + 1] - x[i - 1]) / 2`.

    At the ends it is "one-sided", as in `numpy.gradient`. For "dirichlet", `x` is 0 beyond them.
    """
    _check_boundary(boundary, "one-sided", "dirichlet", "periodic")
    matrix = _tridiagonal(bits, (-0.5, 0, 0.5), boundary == "periodic", dtype)
    return _with_corners(matrix, (-1, 0.5), (-0.5, 1)) if boundary == "one-sided" else matrix


def toeplitz(column: TT, row: TT | None = None, *, periodic: bool = False) -> TTMatrix:
    """The matrix with this first column and first row, as in `scipy.linalg.toeplitz`.

    By default `row` is the conjugate of `column`, and its first entry is ignored. With `periodic`
    it is the circulant matrix of `column`, which convolves with it, at twice its ranks.
    """
    check_digits(column, "column")
    if periodic and row is not None:
        raise ValueError("A periodic matrix follows from its column, and takes no row.")
    if periodic:
        return _convolution(column, periodic=True)
    row = column.conj() if row is None else check_digits(row, "row")
    if row.ndim != column.ndim:
        raise ValueError(f"column has {column.ndim} digits, but row has {row.ndim}.")
    diagonal = TTMatrix.identity(row.shape, row.dtype) * row[(0,) * row.ndim]
    return _convolution(column, periodic=False) + _convolution(row, periodic=False).T - diagonal


def _convolution(x: TT, periodic: bool) -> TTMatrix:
    """`x[i - j]` at (i, j); above the diagonal zero, unless `periodic`."""
    adders = [_adder((0, 1), (0, 1)).astype(x.dtype)] * x.ndim
    adders[0] = adders[0][:1] + adders[0][1:] * periodic
    adders[-1] = adders[-1][..., :1]
    pairs = zip(adders, unstack(x._runs), strict=True)
    cores = (contract("oijkc,akb->oaijcb", *pair) for pair in pairs)
    return TTMatrix([core.reshape(len(core) * core.shape[1], 2, 2, -1) for core in cores])
