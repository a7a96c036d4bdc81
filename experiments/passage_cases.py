"""Known answers to Poisson and first-passage problems, for the experiments and the tests."""

import numpy as np
import scipy.integrate

import jaxtensor as jt
from jaxtensor import solvers as js


def power_of_sines(order: int, cells: int) -> tuple[jt.TT, jt.CP]:
    """The source and the solution of Falcó's Example 8, at the nodes."""
    x, k = np.linspace(0, np.pi, cells + 1), np.c_[1 : order + 1]
    sources = (k + 1) * np.sin(x) ** (k - 1) * (np.sin(x) ** 2 - k * np.cos(x) ** 2)
    powers = list(np.sin(x) ** (k + 1))
    return jt.kron_sum(list(sources), powers), jt.CP(powers)


def cube_exit_time(order: int, start: float | np.ndarray = 0.5) -> float:
    """From the unit cube: the integral of the product of each coordinate's survival."""
    odd = np.arange(1, 4001, 2)
    places, counts = np.unique(np.broadcast_to(start, order), return_counts=True)
    sines = 4 / np.pi / odd * np.sin(np.pi * np.outer(places, odd))

    def survival(t: float) -> float:
        return np.prod((sines @ np.exp(-((odd * np.pi) ** 2) * t / 2)) ** counts)

    return scipy.integrate.quad(survival, 0, 6, points=[0.002, 0.02, 0.1, 1])[0]


def simulated_exits(
    diffusion: js.Diffusion, box: np.ndarray, paths: int, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's exit time, and its face as 2 * coordinate + side. Brownian bridges give the
    crossings between steps."""
    rng, order = np.random.default_rng(0), len(diffusion.start)
    deviation = np.asarray(diffusion.volatility) * step**0.5
    root = np.linalg.cholesky(np.where(np.eye(order), 1, diffusion.correlation))
    x, alive = np.tile(diffusion.start, (paths, 1)), np.arange(paths)
    times, faces, now = np.zeros(paths), np.zeros(paths, int), step / 2
    while len(alive):
        moved = (
            x + step * np.asarray(diffusion.drift) + deviation * (rng.normal(size=x.shape) @ root.T)
        )
        product = (x[..., None] - box) * (moved[..., None] - box) / deviation[:, None] ** 2
        crossed = (2 * product < rng.exponential(size=product.shape)).reshape(len(x), -1)
        left = crossed.any(axis=1)
        times[alive[left]] = now
        faces[alive[left]] = np.argmax(crossed[left] * rng.random(crossed[left].shape), axis=1)
        x, alive, now = moved[~left], alive[~left], now + step
    return times, faces
