"""Simulations of credit pools in NumPy, which share nothing with the solvers."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def final_losses(pool: Any, maturity: float, paths: int, seed: int = 0) -> np.ndarray:
    """The loss of each path, by exact event times. A factor is held on steps of 0.02 years."""
    edges = np.linspace(0, maturity, 2 if pool.factor is None else round(50 * maturity) + 1)
    edges = np.union1d(edges, [knot for knot in pool.knots if knot < maturity])
    *_, defaulted = default_flags(pool, edges, paths, seed)
    blocks = np.array_split(defaulted, paths // 4096 + 1)
    return np.concatenate([block @ np.asarray(pool.losses) for block in blocks])


def default_flags(pool: Any, edges: np.ndarray, paths: int, seed: int) -> Iterator[np.ndarray]:
    """Those of each path and name after each step. The next step overwrites them."""
    rng, factor, rates = np.random.default_rng(seed), pool.factor, np.asarray(pool.intensities)
    contagion = np.atleast_2d(pool.contagion)
    sectors = np.array(pool.sectors) if len(contagion) > 1 else np.zeros(pool.names, int)
    defaulted, counts = np.zeros((paths, pool.names), bool), np.zeros((paths, len(contagion)))
    y = None if factor is None else np.tile(factor.origin, (paths, 1))
    for start, length in zip(edges, np.diff(edges), strict=False):
        left = np.full(paths, length)
        if factor is not None:
            y = _factor_step(factor, y, length / 2, rng)
            left *= np.exp(np.sum(y * np.asarray(factor.loading), axis=1))
            y = _factor_step(factor, y, length / 2, rng)
        own = rates[:, np.searchsorted(pool.knots, start + length / 2)]
        _simulate_by_thinning(own, sectors, contagion, defaulted, counts, left, rng)
        yield defaulted


def _simulate_by_thinning(
    rates: np.ndarray,
    sectors: np.ndarray,
    contagion: np.ndarray,
    defaulted: np.ndarray,
    counts: np.ndarray,
    left: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Propose names as if all were alive under the largest multiplier, and reject the excess."""
    cumulative, rows = np.cumsum(rates), np.arange(len(defaulted))
    while rows.size:
        multipliers = 1 + counts[rows] @ contagion.T
        largest = multipliers.max(axis=1)
        left = left - rng.exponential(size=rows.size) / (largest * cumulative[-1])
        rows, multipliers, largest, left = (x[left > 0] for x in (rows, multipliers, largest, left))
        names = np.searchsorted(cumulative, rng.random(rows.size) * cumulative[-1])
        hit = ~defaulted[rows, names]
        if len(contagion) > 1:
            own = multipliers[np.arange(rows.size), sectors[names]]
            hit &= rng.random(rows.size) * largest < own
        defaulted[rows[hit], names[hit]] = True
        counts[rows[hit], sectors[names[hit]]] += 1


def _factor_step(factor: Any, y: np.ndarray, length: float, rng: np.random.Generator) -> np.ndarray:
    decay = np.exp(-np.asarray(factor.reversion) * length / 2)
    root = np.linalg.cholesky(np.asarray(factor.covariance_at(0.0)) * length)
    return decay * (
        decay * y + np.asarray(factor.drift) * length + rng.normal(size=y.shape) @ root.T
    )


def tranche_losses(losses: np.ndarray, points: Any) -> np.ndarray:
    return np.clip((losses[:, None] - np.array(points[:-1])) / np.diff(points), 0, 1)


def simulated(pool: Any, points: Any, maturity: float, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Each tranche's expected loss, and its standard error."""
    size = min(paths, 50_000)
    sums = np.zeros((2, len(points) - 1))
    for seed in range(paths // size):
        lost = tranche_losses(final_losses(pool, maturity, size, seed), points)
        sums += lost.mean(axis=0), (lost**2).mean(axis=0)
    mean, square = sums / (paths // size)
    return mean, np.sqrt((square - mean**2) / paths)


def likelihood_ratios(
    pool: Any, points: Any, maturity: float, paths: int
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative of each expected loss in each intensity, and its standard error.

    For constant intensities and one contagion: a name defaults when a common clock, which each
    default speeds up, passes its own exponential threshold.
    """
    rng, rates, size = np.random.default_rng(0), np.asarray(pool.intensity), 10_000
    speeds, sums = 1 + float(pool.contagion) * np.arange(pool.names + 1), 0
    for _ in range(paths // size):
        thresholds = rng.exponential(size=(size, pool.names)) / rates
        clocks = np.pad(np.sort(thresholds), [(0, 0), (1, 0)])
        times = np.cumsum(np.diff(clocks, prepend=0) / np.roll(speeds, 1), axis=1)
        last = np.arange(size), np.sum(times <= maturity, axis=1) - 1
        clock = (clocks[last] + (maturity - times[last]) * speeds[last[1]])[:, None]
        defaulted = thresholds < clock
        scores = defaulted / rates - np.minimum(thresholds, clock)
        lost = tranche_losses(defaulted @ np.asarray(pool.losses), points)
        lost -= lost.mean(axis=0)
        sums += np.array([lost.T @ scores, lost.T**2 @ scores**2]) / paths
    return sums[0], np.sqrt((sums[1] - sums[0] ** 2) / paths)
