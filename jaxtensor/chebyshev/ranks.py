"""Completion that raises its ranks: algorithm 2.1 of Glau, Kressner and Statti (2020)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..fit.fixed_rank import Fitter, Misfit
from ..formats.networks import TT
from ..formats.padding import reshaped
from ..formats.passes import Net
from ..formats.runs import stack
from ..formats.tree import chain
from .cores import Cores, Entries, error_on
from .growth import can_grow, raised, raised_jointly

_LEAST_GAIN = 0.02  # of the squared error, in ten steps
_MAX_STEPS = 250
_LEAST_ROWS = 256
_CLEAR_GAIN = 0.9  # a smaller fall in the test error may be chance
_PATIENCE = 2  # joint steps, since one may pay only with the next


def adapt_ranks(
    fit: Callable[[Cores, Entries], Cores],
    start: Cores | None,
    shape: tuple[int, ...],
    training: Entries,
    test: Entries,
    max_rank: int,
    acceptance: float,
    rtol: float,
) -> Cores:
    """Grow the rank-one part of `start` while the test error falls: all bonds, then one by one."""
    scale = float(np.sqrt(np.mean(training.values**2))) or 1.0
    training, test = (Entries(index, values / scale) for index, values in (training, test))
    enough = rtol / 10  # the margin leaves room for other samples to find a larger error
    cores = fit(_rank_one(start, shape, scale), training)
    error, before = error_on(cores, test), np.inf
    while enough < error < _CLEAR_GAIN * before:
        trial, failures = cores, 0
        while failures < _PATIENCE and error > enough and max(map(len, trial)) < max_rank:
            trial, failures = fit(raised_jointly(trial, training), training), failures + 1
            if (found := error_on(trial, test)) < _CLEAR_GAIN * error - acceptance:
                cores, error, failures = trial, found, 0
        before = error
        for bond in range(len(shape) - 1):
            if error > enough and can_grow(cores, bond, max_rank):
                trial = fit(raised(cores, bond, training), training)
                if (found := error_on(trial, test)) < error - acceptance:
                    cores, error = trial, found
    return [*cores[:-1], cores[-1] * scale]


def riemannian_fit(max_rank: int, cores: Cores, training: Entries) -> Cores:
    """Conjugate gradients on the manifold of these ranks, compiled for padded shapes."""
    shape, ranks = tuple(core.shape[1] for core in cores), [core.shape[2] for core in cores]
    fitter = Fitter(chain(len(shape)), shape, "cg", max_rank, _MAX_STEPS, True)
    misfit = _padded_misfit(training)
    net = Net(fitter.tree, stack([core.astype(misfit.dtype) for core in cores]))
    x, _ = fitter.fit(
        fitter.padded(net, max(ranks)), np.array(ranks, np.int32), misfit, _LEAST_GAIN
    )
    runs = reshaped(jax.device_get(x), shape, ranks).runs
    return [np.asarray(core, float) for run in runs for core in run]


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
    return [np.asarray(core, float) for core in cores]
