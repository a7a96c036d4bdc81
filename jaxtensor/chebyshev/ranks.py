"""Completion that raises one rank at a time: algorithm 2.1 of Glau, Kressner and Statti (2020).

The fits are compiled for padded shapes. The steps between them change shape, and run in NumPy.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..fit.fixed_rank import Fitter, Misfit
from ..formats.networks import TT
from ..formats.padding import reshaped
from ..formats.passes import Net
from ..formats.runs import stack
from ..formats.tree import chain

Cores = list[np.ndarray]

_LEAST_GAIN = 0.02  # of the squared error, in ten steps
_MAX_STEPS = 250
_LEAST_ROWS = 256


class Entries(NamedTuple):
    indices: np.ndarray
    values: np.ndarray


def adapt_ranks(
    start: Cores | None,
    shape: tuple[int, ...],
    training: Entries,
    test: Entries,
    optimizer: str,
    max_rank: int,
    acceptance: float,
    rtol: float,
) -> Cores:
    """Grow the rank-one part of `start`, bond after bond, while the test error falls."""
    fitter = Fitter(chain(len(shape)), shape, optimizer, max_rank, _MAX_STEPS, True)
    scale = float(np.sqrt(np.mean(training.values**2))) or 1.0
    training, test = (Entries(index, values / scale) for index, values in (training, test))
    misfit = _padded_misfit(training)

    def fitted(cores: Cores) -> tuple[Cores, float]:
        ranks = [core.shape[2] for core in cores]
        net = Net(fitter.tree, stack([core.astype(misfit.values.dtype) for core in cores]))
        x, _ = fitter.fit(
            fitter.padded(net, max(ranks)), np.array(ranks, np.int32), misfit, _LEAST_GAIN
        )
        runs = reshaped(jax.device_get(x), shape, ranks).runs
        cores = [np.asarray(core, float) for run in runs for core in run]
        return cores, error_on(cores, test)

    cores, error = fitted(_rank_one(start, shape, scale))
    locked = 0
    for bond in itertools.cycle(range(len(shape) - 1)):
        # A margin leaves room for other samples to find a larger error.
        if locked == len(shape) - 1 or error <= rtol / 100:
            break
        locked += 1
        if _can_grow(cores, bond, max_rank):
            candidate, found = fitted(_raised(cores, bond, training))
            if found < error - acceptance:
                cores, error, locked = candidate, found, 0
    return [*cores[:-1], cores[-1] * scale]


def error_on(cores: Cores, entries: Entries) -> float:
    """The relative root mean square error."""
    residual = _products(cores, entries.indices)[:, 0] - entries.values
    return float(np.linalg.norm(residual) / (np.linalg.norm(entries.values) or 1))


def _padded_misfit(entries: Entries) -> Misfit:
    """With rows of no weight, so that a growing set seldom compiles again."""
    count = len(entries.values)
    rows = np.arange(max(1 << (count - 1).bit_length(), _LEAST_ROWS))
    return Misfit(
        jnp.asarray(entries.indices[rows % count].astype(np.int32)),
        jnp.asarray(entries.values[rows % count]),
        jnp.asarray((rows < count) / count),
    )


def _rank_one(start: Cores | None, shape: tuple[int, ...], scale: float) -> Cores:
    if start is None or not start[-1].any():
        return [np.ones((1, size, 1)) for size in shape]
    cores = TT([*start[:-1], start[-1] / scale]).to_tt(max_rank=1).cores
    return [np.asarray(core) for core in cores]


def _can_grow(cores: Cores, bond: int, max_rank: int) -> bool:
    (before, left_mode, rank), (_, right_mode, after) = cores[bond].shape, cores[bond + 1].shape
    return rank < min(max_rank, before * left_mode, right_mode * after)


def _raised(cores: Cores, bond: int, training: Entries) -> Cores:
    """With the best step along the gradient's leading pair of singular vectors at this bond.

    The paper adds a small random column, which the fit must first turn in this direction.
    """
    index, (left_core, right_core) = training.indices, cores[bond : bond + 2]
    residual = training.values - _products(cores, index)[:, 0]
    mirror = [core.T for core in cores[: bond + 1 : -1]]
    left, left_turn = _design(cores[:bond], index, left_core.shape[1])
    right, right_turn = _design(mirror, index[:, ::-1], right_core.shape[1])
    u, _, vh = np.linalg.svd(left.T @ (residual[:, None] * right))
    direction = (left @ u[:, 0]) * (right @ vh[0])
    step = direction @ residual / (direction @ direction or 1)
    column = left_turn @ u[:, 0].reshape(len(left_core), -1)
    row = right_turn @ vh[0].reshape(right_core.shape[2], -1)
    pair = [
        np.concatenate([left_core, column[..., None]], axis=2),
        np.concatenate([right_core, step * row.T[None]]),
    ]
    return [*cores[:bond], *pair, *cores[bond + 2 :]]


def _design(cores: Cores, index: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies the next core at each sample, in a whitened basis; and the way back."""
    rows = _products(cores, index)
    _, values, vh = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    values = np.resize(values, len(vh))
    turn = vh.T / np.maximum(values, 1e-12 * values[0] or 1)
    slices = np.eye(mode)[index[:, len(cores)]]
    return ((rows @ turn)[:, :, None] * slices[:, None]).reshape(len(index), -1), turn


def _products(cores: Cores, index: np.ndarray) -> np.ndarray:
    rows = np.ones((len(index), 1))
    for core, column in zip(cores, index.T, strict=False):
        every = (rows @ core.reshape(len(core), -1)).reshape(len(index), core.shape[1], -1)
        rows = every[np.arange(len(index)), column]
    return rows
