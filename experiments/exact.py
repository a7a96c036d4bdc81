"""Answers by NumPy and SciPy alone, against which the experiments and the tests check ours."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import integrate, signal, stats


def black_scholes(
    sign: int, spot: float, strike: float, rate: float, dividend: float, vol: float, years: float
) -> float:
    """A European call (sign 1) or put (sign -1)."""
    forward, deviation = spot * np.exp((rate - dividend) * years), vol * np.sqrt(years)
    d1 = np.log(forward / strike) / deviation + deviation / 2
    probability = stats.norm.cdf(sign * np.array([d1, d1 - deviation]))
    return sign * np.exp(-rate * years) * (forward * probability[0] - strike * probability[1])


def bermudan(
    sign: int,
    spot: float,
    strike: float,
    rate: float,
    dividend: float,
    vol: float,
    times: np.ndarray,
) -> float:
    """A one-asset Bermudan, by convolving with the exact transition density on a fine grid."""
    drift = rate - dividend - vol**2 / 2
    grid, spacing = np.linspace(-1, 1, 40001, retstep=True)
    reach = 9 * vol * np.sqrt(times[-1]) + abs(drift) * times[-1]
    grid, spacing = reach * grid, reach * spacing
    payoff = np.maximum(sign * (spot * np.exp(grid) - strike), 0)
    value = np.zeros_like(grid)
    for step in np.diff(times, prepend=0)[::-1]:
        density = stats.norm.pdf(-grid, drift * step, vol * np.sqrt(step)) * spacing
        value = np.exp(-rate * step) * signal.fftconvolve(
            np.maximum(value, payoff), density, "same"
        )
    return float(value[len(grid) // 2])


def geometric_bermudan(sign: int, market: Any, strike: float, times: np.ndarray) -> float:
    """A Bermudan on the equally weighted geometric mean, which is itself a lognormal asset."""
    spot, vol, dividend = (np.asarray(x) for x in (market.spot, market.volatility, market.dividend))
    correlation = np.array(np.broadcast_to(market.correlation, (len(spot),) * 2))
    np.fill_diagonal(correlation, 1)
    variance = vol @ correlation @ vol / len(spot) ** 2
    mean_dividend = np.mean(dividend + vol**2 / 2) - variance / 2
    level = np.exp(np.mean(np.log(spot)))
    return bermudan(sign, level, strike, float(market.rate), mean_dividend, variance**0.5, times)


def geometric_greeks(sign: int, market: Any, strike: float, times: np.ndarray) -> dict[str, Any]:
    """Delta, gamma, vega, rho, dividend and the effect of all correlations moving together."""
    fields = {name: np.asarray(value, dtype=float) for name, value in vars(market).items()}

    def slopes(name: str, step: np.ndarray | float) -> tuple[float, float]:
        down, middle, up = (
            geometric_bermudan(
                sign, SimpleNamespace(**fields | {name: fields[name] + k * step}), strike, times
            )
            for k in (-1, 0, 1)
        )
        size = np.max(step)
        return (up - down) / (2 * size), (up - 2 * middle + down) / size**2

    unit = np.eye(len(fields["spot"]))
    delta, gamma = np.transpose([slopes("spot", 0.004 * fields["spot"] * e) for e in unit])
    return {
        "delta": delta,
        "gamma": gamma,
        "vega": np.array([slopes("volatility", 1e-3 * e)[0] for e in unit]),
        "dividend": np.array([slopes("dividend", 1e-3 * e)[0] for e in unit]),
        "rho": slopes("rate", 1e-3)[0],
        "correlation": slopes("correlation", 1e-3)[0],
    }


def european_max_call(
    assets: int, spot: float, strike: float, rate: float, dividend: float, vol: float, years: float
) -> float:
    """A European call on the best of independent, identical assets."""
    median = spot * np.exp((rate - dividend - vol**2 / 2) * years)
    one = stats.lognorm(vol * np.sqrt(years), scale=median)
    tail = integrate.quad(lambda level: 1 - one.cdf(level) ** assets, strike, one.isf(1e-14))[0]
    return np.exp(-rate * years) * tail


def laplacian(points: int) -> np.ndarray:
    """Minus the second derivative on the interior points of [0, 1]."""
    return (points + 1) ** 2 * (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1))


def poisson_at(index: np.ndarray, points: int) -> np.ndarray:
    """Entries of the solution for a right side of ones, as the heat flow's integral over time."""
    values, vectors = np.linalg.eigh(laplacian(points))
    times = np.exp(np.arange(-45, 3, 0.1))
    decayed = vectors * vectors.sum(axis=0) @ np.exp(-np.outer(values, times))
    return 0.1 * decayed[index].prod(axis=1) @ times
