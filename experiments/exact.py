"""Answers by NumPy and SciPy alone, against which the experiments and the tests check ours."""

import itertools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import integrate, linalg, signal, stats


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


def american(
    payoff: Callable[[np.ndarray], np.ndarray],
    spot: float,
    rate: float,
    dividend: float,
    vol: float,
    years: float,
    cash: Sequence[tuple[float, float]] = (),
    points: int = 4001,
    steps: int = 1000,
) -> tuple[float, float, float]:
    """The price, delta and gamma on one asset, with cash dividends as (time, amount).

    By Crank-Nicolson in the log price, on a grid that is finest at the spot. The first steps after
    the payoff and each dividend are implicit, and policy iteration finds the exercise region.
    """
    drift, deviation = rate - dividend - vol**2 / 2, vol * np.sqrt(years)
    reach = 6 * deviation + abs(drift) * years + 2 * sum(amount for _, amount in cash) / spot
    fine = min(deviation, vol**2 / (abs(drift) + 1e-9)) / 2
    logs = fine * np.sinh(np.linspace(-1, 1, points) * np.arcsinh(reach / fine))
    prices, (left, right) = spot * np.exp(logs), (np.diff(logs)[:-1], np.diff(logs)[1:])
    # More diffusion where the drift would otherwise make the far cells oscillate.
    spread = np.maximum(vol**2, abs(drift) * np.maximum(left, right))
    down = (spread - drift * right) / (left * (left + right))
    up = (spread + drift * left) / (right * (left + right))
    operator = np.zeros((3, points))
    operator[:, 1:-1] = down, -down - up, up
    operator[1] -= rate

    def tridiagonal_product(rows: np.ndarray, v: np.ndarray) -> np.ndarray:
        return rows[0] * np.roll(v, 1) + rows[1] * v + rows[2] * np.roll(v, -1)

    def theta_step(value: np.ndarray, step: float, theta: float, stop: np.ndarray) -> tuple:
        known = value + (1 - theta) * step * tridiagonal_product(operator, value)
        rows = -theta * step * operator
        rows[1] += 1
        for _ in range(100):
            held = np.where(stop, [[0], [1], [0]], rows)
            sides = held[0, 1:], held[1], held[2, :-1], np.where(stop, paid, known)
            value = linalg.lapack.dgtsv(*sides)[3]
            residual = tridiagonal_product(rows, value) - known
            before, stop = stop, value - paid < residual - 1e-13 * spot
            if np.array_equal(before, stop):
                break
        return value, stop

    value = paid = payoff(prices)
    end, stop = years, np.zeros(points, bool)
    for start, amount in sorted([(0.0, 0.0), *(x for x in cash if x[0] <= years)], reverse=True):
        count = max(int(steps * (end - start) / years), steps // 8) * (end > start)
        lengths = np.diff(np.linspace(0, 1, count + 1) ** 2) * (end - start)
        for k, step in enumerate(lengths):
            # The last steps are implicit too, to damp what the boundary's kink leaves in gamma.
            for theta in [1.0] * 8 if k < 2 or k > count - 3 else [0.5]:
                value, stop = theta_step(value, step / (8 if theta == 1 else 1), theta, stop)
        value, end = np.maximum(np.interp(prices - amount, prices, value), paid), start
    near = slice(points // 2 - 1, points // 2 + 2)
    half_gamma, delta, price = np.polyfit(prices[near] - spot, value[near], 2)
    return price, delta, 2 * half_gamma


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

    def central_differences(name: str, step: np.ndarray | float) -> tuple[float, float]:
        down, middle, up = (
            geometric_bermudan(
                sign, SimpleNamespace(**fields | {name: fields[name] + k * step}), strike, times
            )
            for k in (-1, 0, 1)
        )
        size = np.max(step)
        return (up - down) / (2 * size), (up - 2 * middle + down) / size**2

    unit = np.eye(len(fields["spot"]))
    delta, gamma = np.transpose(
        [central_differences("spot", 0.004 * fields["spot"] * e) for e in unit]
    )
    return {
        "delta": delta,
        "gamma": gamma,
        "vega": np.array([central_differences("volatility", 1e-3 * e)[0] for e in unit]),
        "dividend": np.array([central_differences("dividend", 1e-3 * e)[0] for e in unit]),
        "rho": central_differences("rate", 1e-3)[0],
        "correlation": central_differences("correlation", 1e-3)[0],
    }


def european_max_call(
    assets: int, spot: float, strike: float, rate: float, dividend: float, vol: float, years: float
) -> float:
    """A European call on the best of independent, identical assets."""
    median = spot * np.exp((rate - dividend - vol**2 / 2) * years)
    one = stats.lognorm(vol * np.sqrt(years), scale=median)
    tail = integrate.quad(lambda level: 1 - one.cdf(level) ** assets, strike, one.isf(1e-14))[0]
    return np.exp(-rate * years) * tail


def two_asset_max_call(
    spot: float,
    strike: float,
    rate: float,
    dividend: float,
    vol: float,
    correlation: float,
    years: float,
    dates: int,
    points: int = 601,
) -> float:
    """A Bermudan on two like assets, by convolution on a lattice of two independent motions.

    The payoff's kinks leave an error that falls as the square of the spacing. `points` is odd.
    """
    reach, step = 6 * years**0.5, years / dates
    grid, spacing = np.linspace(-reach, reach, points, retstep=True)
    first, second = np.meshgrid(grid, grid, indexing="ij", sparse=True)
    best = np.maximum(first, correlation * first + np.sqrt(1 - correlation**2) * second)
    levels, value = spot * np.exp(vol * best), np.zeros_like(best)
    moves = stats.norm.pdf(grid[np.abs(grid) < 8 * step**0.5], scale=step**0.5) * spacing
    for time in step * np.arange(dates, 0, -1):
        prices = levels * np.exp((rate - dividend - vol**2 / 2) * time)
        value = np.exp(-rate * step) * np.maximum(value, prices - strike)
        for axis, kernel in enumerate([moves[:, None], moves[None]]):
            value = signal.fftconvolve(value, kernel, "same", axis)
    return float(value[points // 2, points // 2])


def heston(sign: int, market: Any, strike: float, years: float) -> float:
    """A European option, by adaptive quadrature of Lewis's (2001) formula."""
    names = ("spot", "v0", "kappa", "theta", "sigma", "rho", "rate", "dividend")
    spot, v0, kappa, theta, sigma, rho, rate, dividend = (float(getattr(market, x)) for x in names)
    forward = spot * np.exp((rate - dividend) * years)

    def integrand(u: float) -> float:
        beta, square = kappa - rho * sigma * (0.5 + 1j * u), u**2 + 0.25
        root = np.sqrt(beta**2 + sigma**2 * square)
        ratio, decay = (beta - root) / (beta + root), np.exp(-root * years)
        mean = (beta - root) * years - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        start = (beta - root) * (1 - decay) / (1 - ratio * decay)
        exponent = (kappa * theta * mean + v0 * start) / sigma**2
        return np.exp(exponent + 1j * u * np.log(forward / strike)).real / square

    ends = itertools.pairwise([0, *np.geomspace(1, 1e4, 40)])
    area = sum(integrate.quad(integrand, *part, epsabs=1e-14, limit=400)[0] for part in ends)
    capped = np.sqrt(forward * strike) * area / np.pi
    return np.exp(-rate * years) * ((forward if sign > 0 else strike) - capped)


def heisenberg_terms(sites: int) -> list[tuple[float, dict[int, np.ndarray]]]:
    """The open spin-1/2 chain, as `operator_sum` takes it."""
    up, z = np.eye(2, k=1), np.diag([0.5, -0.5])
    pairs = [(0.5, up, up.T), (0.5, up.T, up), (1.0, z, z)]
    return [(weight, {k: a, k + 1: b}) for k in range(sites - 1) for weight, a, b in pairs]


def laplacian(points: int) -> np.ndarray:
    """Minus the second derivative on the interior points of [0, 1]."""
    return (points + 1) ** 2 * (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1))


def poisson_at(index: np.ndarray, points: int) -> np.ndarray:
    """Entries of the solution for a right side of ones, as the heat flow's integral over time."""
    values, vectors = np.linalg.eigh(laplacian(points))
    times = np.exp(np.arange(-45, 3, 0.1))
    decayed = vectors * vectors.sum(axis=0) @ np.exp(-np.outer(values, times))
    return 0.1 * decayed[index].prod(axis=1) @ times


def two_asset_bermudan(
    payoff: Callable[[np.ndarray, np.ndarray], np.ndarray],
    market: Any,
    times: np.ndarray,
    points: int = 801,
    survives: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> float:
    """Any payoff of two assets, by convolution on a lattice of two independent motions.

    With `survives`, the share of each node that outlives an observation, it is instead a European
    option that is knocked out on those `times`.
    """
    spot, vol, dividend = (np.broadcast_to(getattr(market, x), 2) for x in _PER_ASSET)
    rate, rho = float(market.rate), float(market.correlation)
    grid, spacing = np.linspace(-6, 6, points, retstep=True)
    grid, spacing = (x * times[-1] ** 0.5 for x in (grid, spacing))
    # A lattice that is turned against the kinks averages out where they fall between its nodes.
    x, y = np.meshgrid(grid, grid, indexing="ij", sparse=True)
    motions = [np.cos(angle) * x + np.sin(angle) * y for angle in (0.4, 0.4 + np.arccos(rho))]
    value = None
    for time, step in zip(times[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        drift = (rate - dividend - vol**2 / 2) * time
        prices = [spot[k] * np.exp(drift[k] + vol[k] * motions[k]) for k in range(2)]
        value = payoff(*prices) if value is None else value
        value = (
            np.maximum(value, payoff(*prices)) if survives is None else value * survives(*prices)
        )
        moves = stats.norm.pdf(grid[np.abs(grid) < 8 * step**0.5], scale=step**0.5) * spacing
        for axis, kernel in enumerate([moves[:, None], moves[None]]):
            value = signal.fftconvolve(value, kernel, "same", axis)
        value *= np.exp(-rate * step)
    return float(value[points // 2, points // 2])


_PER_ASSET = ("spot", "volatility", "dividend")


def greeks_by_differences(
    price: Callable[[Any, float], float], market: Any, share: float = 0.01
) -> dict[str, np.ndarray]:
    """Of `price(market, elapsed years)` for Black-Scholes assets, in these relative steps."""
    fields = {name: np.asarray(value, dtype=float) for name, value in vars(market).items()}
    units = np.eye(len(fields["spot"]))
    spots, vols = units * share * fields["spot"], units * 2 * share * fields["volatility"]

    def at(spot: Any = 0, volatility: Any = 0, elapsed: float = 0) -> float:
        moved = {"spot": fields["spot"] + spot, "volatility": fields["volatility"] + volatility}
        return price(SimpleNamespace(**fields | moved), elapsed)

    def mixed(f: Callable[[int, int], float], a: np.ndarray, b: np.ndarray) -> float:
        return (f(1, 1) - f(1, -1) - f(-1, 1) + f(-1, -1)) / (4 * a.sum() * b.sum())

    def gamma(a: np.ndarray, b: np.ndarray) -> float:
        return mixed(lambda i, j: at(i * a + j * b), a, b)

    def vanna(a: np.ndarray, b: np.ndarray) -> float:
        return mixed(lambda i, j: at(i * a, j * b), a, b)

    here, matrix = at(), np.array([[gamma(a / 2, b / 2) for a in spots] for b in spots])
    return {
        "delta": np.array([(at(a) - at(-a)) / (2 * a.sum()) for a in spots]),
        "vega": np.array([(at(0, b) - at(0, -b)) / (2 * b.sum()) for b in vols]),
        "theta": np.array((at(elapsed=share / 5) - at(elapsed=-share / 5)) / (2 * share / 5)),
        "gamma": np.diag(matrix),
        "cross_gamma": matrix,
        "vanna": np.array([vanna(a, b) for a, b in zip(spots, vols, strict=True)]),
        "volga": np.array([(at(0, b) + at(0, -b) - 2 * here) / b.sum() ** 2 for b in vols]),
    }


def both_above(market: Any, levels: Sequence[float], years: float) -> float:
    """The price of 1 if both of two assets end above their levels."""
    spot, vol, dividend = (np.broadcast_to(getattr(market, x), 2) for x in _PER_ASSET)
    rate, rho = float(market.rate), float(market.correlation)
    d = (np.log(spot / levels) + (rate - dividend - vol**2 / 2) * years) / (vol * years**0.5)
    return np.exp(-rate * years) * _bivariate_normal(d[0], d[1], rho)


def _bivariate_normal(a: float, b: float, rho: float) -> float:
    def integrand(x: float) -> float:
        return stats.norm.pdf(x) * stats.norm.cdf((b - rho * x) / (1 - rho**2) ** 0.5)

    nodes, weights = np.polynomial.legendre.leggauss(200)
    return (a + 10) / 2 * weights @ integrand((a - 10) / 2 + (a + 10) / 2 * nodes)


def stulz_max_call(market: Any, strike: float, years: float) -> float:
    """A European call on the better of two assets (Stulz 1982)."""
    spot, vol, dividend = (np.broadcast_to(getattr(market, x), 2) for x in _PER_ASSET)
    rate, rho = float(market.rate), float(market.correlation)
    forward, deviation = spot * np.exp((rate - dividend) * years), vol * years**0.5
    spread = (deviation @ deviation - 2 * rho * deviation.prod()) ** 0.5
    d = np.log(forward / strike) / deviation + deviation / 2
    leads = np.log(forward / forward[::-1]) / spread + spread / 2
    leans = (deviation - rho * deviation[::-1]) / spread
    legs = sum(forward[k] * _bivariate_normal(d[k], leads[k], leans[k]) for k in range(2))
    return np.exp(-rate * years) * (legs - strike * (1 - _bivariate_normal(*(deviation - d), rho)))
