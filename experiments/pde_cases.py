"""Reference prices for European options on several assets, which the tests share."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats
from jax.scipy.special import ndtr

from jaxtensor import solvers as js

Case = tuple[js.BlackScholes, js.Option, float]


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def baskets(folder: Path) -> Iterator[Case]:
    with (folder / "european_basket.csv").open() as file:
        for row in csv.DictReader(file):
            spot, volatility, dividend, weights, correlation = (
                _numbers(row[key])
                for key in ("spots", "vols", "divs", "weights", "corr_scalar_or_rowmajor")
            )
            correlation = correlation.reshape((len(spot),) * 2 if correlation.size > 1 else ())
            market = js.BlackScholes(spot, volatility, float(row["r"]), dividend, correlation)
            kind = js.BasketCall if row["type"] == "call" else js.BasketPut
            payoff = kind(float(row["strike"]), weights)
            yield market, js.Option(payoff, float(row["T"])), float(row["value"])


def two_assets(folder: Path) -> Iterator[Case]:
    """The prices are rounded to three or four decimals."""
    with (folder / "european_two_asset.csv").open() as file:
        for row in csv.DictReader(file):
            spot, volatility, dividend = (
                [float(row[f"{key}{k}"]) for k in (1, 2)] for key in ("s", "vol", "q")
            )
            market = js.BlackScholes(spot, volatility, float(row["r"]), dividend, float(row["rho"]))
            payoff = getattr(js, row["payoff"].title() + row["type"].title())(float(row["strike"]))
            yield market, js.Option(payoff, float(row["T"])), float(row["value"])


def covariance(market: js.BlackScholes) -> Any:
    matrix = jnp.where(np.eye(market.assets, dtype=bool), 1, market.correlation)
    return matrix * jnp.outer(market.volatility, market.volatility)


def geometric_call(market: js.BlackScholes, option: js.Option, spots: Any = None) -> Any:
    """The closed form, at the market's spots or at rows of others."""
    logs, time = jnp.log(market.spot if spots is None else spots), option.maturity
    weights, strike = option.payoff.weights_like(market.spot), option.payoff.strike
    mean = (logs + (market.rate - market.dividend - market.volatility**2 / 2) * time) @ weights
    variance = weights @ covariance(market) @ weights * time
    score = (mean - jnp.log(strike)) / variance**0.5
    forward = jnp.exp(mean + variance / 2) * ndtr(score + variance**0.5)
    return jnp.exp(-market.rate * time) * (forward - strike * ndtr(score))


def best_or_worst_of_two(market: js.BlackScholes, option: js.Option) -> float:
    """By quadrature over the first asset, given which the second has Black's formula."""
    time, strike = float(option.maturity), float(option.payoff.strike)
    forwards = np.asarray(market.spot * jnp.exp((market.rate - market.dividend) * time))
    first, second = np.asarray(market.volatility) * time**0.5
    shared = float(covariance(market)[0, 1]) * time / first
    own, normal = (second**2 - shared**2) ** 0.5, scipy.stats.norm
    is_best = isinstance(option.payoff, js.MaxCall | js.MaxPut)

    def given(z: float) -> float:
        loadings = np.array([first, shared])
        price, forward = forwards * np.exp(loadings * z - loadings**2 / 2)

        def call(level: float) -> float:
            score = np.log(forward / level) / own - own / 2
            return forward * normal.cdf(score + own) - level * normal.cdf(score)

        if is_best:
            mean, value = price + call(price), max(price - strike, 0) + call(max(price, strike))
        else:
            mean, value = forward - call(price), call(strike) - call(max(price, strike))
        is_put = isinstance(option.payoff, js.MaxPut | js.MinPut)
        return (value - is_put * (mean - strike)) * normal.pdf(z)

    kink = np.log(strike / forwards[0]) / first + first / 2
    return np.exp(-float(market.rate) * time) * scipy.integrate.quad(given, -9, 9, points=[kink])[0]


def quasi_monte_carlo(
    market: js.BlackScholes, option: js.Option, points: int, repeats: int = 8
) -> tuple[float, float]:
    """Scrambled Sobol points in the principal components: the mean and its standard error."""
    time, matrix = float(option.maturity), np.asarray(covariance(market))
    values, vectors = np.linalg.eigh(matrix * time)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    drift = np.log(market.spot) + (market.rate - market.dividend - np.diag(matrix) / 2) * time
    means = []
    for seed in range(repeats):
        sobol = scipy.stats.qmc.Sobol(market.assets, seed=seed)
        normals = scipy.special.ndtri(sobol.random(points) + 2.0**-31)
        means.append(np.mean(option.payoff(np.exp(np.asarray(drift) + normals @ root.T))))
    prices = np.exp(-float(market.rate) * time) * np.array(means)
    return float(prices.mean()), float(prices.std(ddof=1) / repeats**0.5)


def random_case(seed: int) -> tuple[js.BlackScholes, js.Option]:
    """A basket, a spread, or a best-of or worst-of option, in a synthetic market."""
    rng, kind = np.random.default_rng(seed), ("Basket", "Basket", "Max", "Min")[seed % 4]
    assets = rng.choice([2, 3, 4, 6, 10, 20] if kind == "Basket" else [2, 3, 3, 4])
    loadings = rng.normal(size=(assets, assets + 1)) + rng.choice([0, 0.5, 1.5])
    spot, volatility = rng.uniform([85, 0.1], [115, 0.5], (assets, 2)).T
    market = js.BlackScholes(spot, volatility, 0.04, 0.01, np.corrcoef(np.c_[loadings, -loadings]))
    weights, strike = rng.dirichlet(np.full(assets, 3)), rng.uniform(80, 125)
    if seed % 4 == 1:
        weights = weights * rng.permutation(np.where(np.arange(assets) % 2, -1, 1))
        strike += weights @ spot - 100
    terms = (strike, weights) if kind == "Basket" else (strike,)
    payoff = getattr(js, kind + rng.choice(["Call", "Put"]))(*terms)
    return market, js.Option(payoff, rng.choice([0.25, 1, 3]))


def basket_of_two(market: js.BlackScholes, option: js.Option) -> Any:
    """By quadrature over the second asset, given which the first has Black's formula.

    The first weight is positive. It is differentiable, unless the assets move as one.
    """
    payoff, time, z = option.payoff, option.maturity, np.linspace(-14, 14, 2801)
    growth = jnp.exp((market.rate - market.dividend) * time)
    forwards = payoff.weights_like(market.spot) * market.spot * growth
    first, second = market.volatility * time**0.5
    shared = covariance(market)[0, 1] * time / second
    own, forward = (first**2 - shared**2) ** 0.5, forwards[0] * jnp.exp(shared * z - shared**2 / 2)
    level = payoff.strike - forwards[1] * jnp.exp(second * z - second**2 / 2)
    score = jnp.log(forward / jnp.where(level > 0, level, 1e-100)) / own - own / 2
    paid = forward * ndtr(payoff.sign * (score + own)) - level * ndtr(payoff.sign * score)
    mean = payoff.sign * paid @ scipy.stats.norm.pdf(z) * (z[1] - z[0])
    return jnp.exp(-market.rate * time) * mean


CORRELATIONS = ("equal", "banded", "sample", "nearly singular")
EXTREMA = (js.MaxCall, js.MaxPut, js.MinCall, js.MinPut)


def random_extremum(seed: int, assets: int, kind: str) -> tuple[js.BlackScholes, js.Option]:
    """A best-of or worst-of option on unequal assets, with one of the `CORRELATIONS`."""
    rng = np.random.default_rng([seed, assets])
    spot, volatility = rng.uniform([85, 0.1], [115, 0.5], (assets, 2)).T
    if kind == "equal":
        correlation = rng.uniform(-0.9 / assets, 0.95)
    elif kind == "banded":
        gaps, shared = np.abs(np.subtract.outer(*2 * [np.arange(assets)])), rng.uniform(0, 0.5)
        correlation = shared + (1 - shared) * rng.uniform(0.3, 0.9) ** gaps
    else:
        days = 3 * assets if kind == "sample" else assets + 1
        loadings = rng.normal(size=(assets, days)) + rng.choice([0, 0.5, 1.5, 3])
        correlation = np.corrcoef(np.c_[loadings, -loadings])
    option = js.Option(EXTREMA[seed % 4](rng.uniform(80, 125)), rng.choice([0.25, 1, 3]))
    return js.BlackScholes(spot, volatility, 0.04, 0.01, correlation), option


def best_or_worst(
    market: js.BlackScholes, option: js.Option, points: int, repeats: int = 8
) -> tuple[np.ndarray, np.ndarray]:
    """The price and then the deltas, and their standard errors.

    Each asset is the numeraire in turn, which leaves probabilities of orthants. Those come from
    quasi-Monte Carlo after Genz's separation of variables, which has far less noise than the plain.
    """
    time, strike, sign = float(option.maturity), float(option.payoff.strike), option.payoff.sign
    side = 1 if isinstance(option.payoff, js.MaxCall | js.MaxPut) else -1
    spot, matrix = np.asarray(market.spot), np.asarray(covariance(market), float) * time
    forwards = spot * np.exp(np.asarray(market.rate - market.dividend) * time)
    logs, found = np.log(forwards / strike) - np.diag(matrix) / 2, []
    for seed in range(repeats):
        uniforms = scipy.stats.qmc.Sobol(len(spot), seed=seed).random(points).T + 2.0**-31
        shares = []
        for i, unit in enumerate(np.eye(len(spot))):
            rows = side * (np.eye(len(spot)) - unit) - sign * np.outer(unit, unit)
            shares.append(_negative(rows @ (logs + matrix[i]), rows @ matrix @ rows.T, uniforms))
        none = _negative(side * logs, matrix, uniforms)
        paid = forwards @ shares - strike * (1 - none if side == sign else none)
        found.append(
            sign * np.exp(-float(market.rate) * time) * np.r_[paid, shares * forwards / spot]
        )
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / repeats**0.5


def _negative(mean: np.ndarray, matrix: np.ndarray, uniforms: np.ndarray) -> float:
    """The probability that no entry of a normal vector is positive. The least likely goes first."""
    order = np.argsort(-mean / np.diag(matrix) ** 0.5)
    root, normals, product = np.linalg.cholesky(matrix[np.ix_(order, order)]), 0 * uniforms, 1.0
    for k, row in enumerate(root):
        share = scipy.special.ndtr(-(mean[order[k]] + row[:k] @ normals[:k]) / row[k])
        normals[k], product = scipy.special.ndtri(share * uniforms[k] + 1e-300), product * share
    return float(np.mean(product))
