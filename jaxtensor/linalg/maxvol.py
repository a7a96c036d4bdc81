"""The maxvol algorithm (Goreinov et al. 2010): rows of nearly maximal volume."""

from typing import overload

import numpy as np
import scipy
from jax import Array, lax
from jaxtyping import ArrayLike

from ..runtime import is_concrete, while_loop, xp
from . import lapack

_GAIN = 1.05
_State = tuple[Array, Array, int]


@overload
def maxvol(matrix: np.ndarray) -> np.ndarray: ...
@overload
def maxvol(matrix: ArrayLike) -> Array | np.ndarray: ...
def maxvol(matrix: ArrayLike) -> Array | np.ndarray:
    """As many rows of a tall matrix as it has columns, in ascending order.

    Every other row is a combination of them with coefficients of at most 1.05 in size
    (Goreinov et al. 2010).
    """
    tall = xp.asarray(matrix) * 1.0
    if tall.ndim != 2 or not 0 < tall.shape[1] <= len(tall):
        raise ValueError(f"maxvol needs at least as many rows as columns, got {tall.shape}.")
    size = tall.shape[1]
    if is_concrete(tall):
        order, _, upper = scipy.linalg.lu(tall, p_indices=True)
        if not np.diagonal(upper).all():
            raise ValueError("maxvol needs independent columns.")
        rows = xp.argsort(order)[:size]
        coefficients = xp.linalg.solve(tall[rows].T, tall.T).T
    else:
        rows = lapack.lu(lax.stop_gradient(tall))[2][:size]
        coefficients = lapack.solve(tall[rows].T, tall.T).T

    def swap(state: _State) -> _State:
        rows, coefficients, count = state
        row, column = divmod(abs(coefficients).argmax(), size)
        here, pivot = column == np.arange(size), coefficients[row, column]
        change = coefficients[:, column, None] * (coefficients[row] - here) / pivot
        return xp.where(here, row, rows).astype(rows.dtype), coefficients - change, count + 1

    def unfinished(state: _State) -> Array:
        return (abs(state[1]).max() > _GAIN) & (state[2] < 100 * size)

    return xp.sort(while_loop(unfinished, swap, (rows, coefficients, 0))[0])
