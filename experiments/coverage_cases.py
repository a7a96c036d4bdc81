"""Seeded random contracts that have an independent answer, and how a price fares against it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import exact
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from pde_cases import basket_of_two
from scipy.stats import norm

from jaxtensor import NotConvergedError
from jaxtensor import solvers as js

# Each schedule compiles anew, so there are few. With the least and the most years to run.
SCHEDULES = [
    ([2 / 365], (7 / 365, 0.25)),
    ([41 / 365, 131 / 365, 223 / 365, 314 / 365], (0.87, 1.2)),
    ([0.4 + year for year in range(8)], (7.5, 30.0)),
]


class Case(NamedTuple):
    market: Any
    option: js.Option
    method: Any
    truth: float


class Outcome(NamedTuple):
    """The stated error, the true one, and `rtol` times the price. All are NaN if it was flagged."""

    stated: float
    actual: float
    tolerance: float


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def vanilla(sign: int, strike: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda prices: np.maximum(sign * (prices - strike), 0)


def american(rng: np.random.Generator, schedules: Any = (), signs: Any = (1, -1)) -> Case:
    """One asset with a yield, or with cash dividends on one of the `schedules`."""
    sign, vol, rate = int(rng.choice(signs)), log_uniform(rng, 0.05, 0.5), rng.uniform(0, 0.1)
    times, lives = schedules[rng.integers(len(schedules))] if schedules else ([], (7 / 365, 30))
    years = log_uniform(rng, *lives)
    strike = 100 * np.exp(rng.uniform(-1, 1) * min(vol * years**0.5, 0.3))
    cash, dividend = rng.uniform(0.3, 3, len(times)), 0.0
    if schedules:
        market = js.BlackScholesCurves(100.0, vol, rate, dividends=js.Dividends(times, cash=cash))
    else:
        dividend = rng.uniform(0, 0.08) * (rng.random() < 0.7)
        market = js.BlackScholes(100.0, vol, rate, dividend)
    paid = list(zip(times, cash, strict=True))
    truth = exact.american(vanilla(sign, strike), 100, rate, dividend, vol, years, paid)[0]
    option = js.Option((js.Call if sign > 0 else js.Put)(strike), years, "american")
    return Case(market, option, js.LongstaffSchwartz(), truth)


def _level(prices: jax.Array) -> jax.Array:
    return prices[0] if len(prices) == 1 else jnp.exp(jnp.mean(jnp.log(prices)))


def _butterfly(low: jax.Array, high: jax.Array, prices: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.minimum(_level(prices) - low, high - _level(prices)), 0)


def _digital(low: jax.Array, high: jax.Array, prices: jax.Array) -> jax.Array:
    return 100.0 * (_level(prices) > high)


def _range(low: jax.Array, high: jax.Array, prices: jax.Array) -> jax.Array:
    return 100.0 * ((low < _level(prices)) & (_level(prices) < high))


def narrow(rng: np.random.Generator, method: Any, counts: Any = (1, 2)) -> Case:
    """A butterfly, a digital or a range, on one asset or on the geometric mean of two."""
    assets, years, rate = rng.choice(counts), log_uniform(rng, 7 / 365, 10), rng.uniform(0, 0.08)
    vols, correlation = rng.uniform(0.1, 0.5, assets), rng.uniform(-0.5, 0.8) * (assets > 1)
    variance = vols @ np.where(np.eye(assets), 1, correlation) @ vols / assets**2
    deviation, drift = (variance * years) ** 0.5, (rate - np.mean(vols**2) / 2) * years
    centre, width = drift + deviation * rng.uniform(-2.5, 2.5), log_uniform(rng, 0.01, 1)
    low, high = 100 * np.exp(centre + deviation * width * np.array([-0.5, 0.5]))
    above = 100 * np.exp(-rate * years) * norm.sf(np.log([low / 100, high / 100]), drift, deviation)
    carry = rate - drift / years - variance / 2
    calls = [
        exact.black_scholes(1, 100, strike, rate, carry, variance**0.5, years)
        for strike in (low, (low + high) / 2, high)
    ]
    function, truth = [
        (_butterfly, calls[0] - 2 * calls[1] + calls[2]),
        (_digital, above[1]),
        (_range, above[0] - above[1]),
    ][rng.integers(3)]
    market = js.BlackScholes(np.full(assets, 100.0), vols, rate, 0.0, correlation)
    payoff = Partial(function, jnp.asarray(low), jnp.asarray(high))
    return Case(market, js.Option(payoff, years), method, truth)


def basket(rng: np.random.Generator) -> Case:
    """A call or a put on a sum or a difference of two assets, up to five deviations out."""
    vols, years, sign = rng.uniform(0.1, 0.6, 2), log_uniform(rng, 7 / 365, 10), rng.choice([1, -1])
    correlation, weight = rng.uniform(-0.5, 0.8), rng.choice([1, -0.5])
    move = np.exp(sign * rng.uniform(-1, 5) * vols[0] * years**0.5)

    def terms() -> tuple[js.BlackScholes, js.Option]:
        payoff = (js.BasketCall if sign > 0 else js.BasketPut)(
            100 * (1 + weight) * move, [1, weight]
        )
        return js.BlackScholes([100.0] * 2, vols, 0.03, 0.0, correlation), js.Option(payoff, years)

    with jax.enable_x64(True):
        truth = float(basket_of_two(*terms()))
    return Case(*terms(), js.MonteCarlo(), truth)


def heston(rng: np.random.Generator, method: Any, lives: Any = (0.25, 1.0, 3.0)) -> Case:
    """A European call or put, with rho of either sign."""
    v0, theta, years, sign = *rng.uniform(0.01, 0.12, 2), rng.choice(lives), rng.choice([1, -1])
    kappa, sigma, rho = rng.uniform(0.3, 4), rng.uniform(0.1, 1.5), rng.uniform(-0.9, 0.9)
    market = js.Heston(100.0, v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=0.03)
    strike = 100 * np.exp(rng.uniform(-1.5, 1.5) * (theta * years) ** 0.5)
    option = js.Option((js.Call if sign > 0 else js.Put)(strike), float(years))
    return Case(market, option, method, exact.heston(sign, market, strike, years))


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], int]] = {
    "American": (american, 48),
    "American, cash dividends": (partial(american, schedules=SCHEDULES), 32),
    "Narrow, LongstaffSchwartz": (partial(narrow, method=js.LongstaffSchwartz(3e-3)), 24),
    "Baskets and spreads, MonteCarlo": (basket, 24),
    "Narrow, SparseGrid": (partial(narrow, method=js.SparseGrid()), 32),
    "Narrow, TensorPDE": (partial(narrow, method=js.TensorPDE()), 16),
    "Heston, LongstaffSchwartz": (partial(heston, method=js.LongstaffSchwartz(1e-2)), 24),
    "Heston, Fourier": (partial(heston, method=js.Fourier()), 24),
    "Heston, ADI": (partial(heston, method=js.ADI()), 16),
}


def outcome(draw: Callable[[np.random.Generator], Case], seed: list[int], x64: bool) -> Outcome:
    """A refusal, a failure and a warning all count as a flag."""
    with jax.enable_x64(x64), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        market, option, method, truth = draw(np.random.default_rng(seed))
        try:
            solution = js.price(market, option, method, key=jax.random.key(seed[-1]))
        except (ValueError, NotConvergedError, UserWarning):
            return Outcome(np.nan, np.nan, np.nan)
    default = 1e-3 if isinstance(method, js.SparseGrid | js.TensorPDE) else 0
    tolerance = (method.rtol or default) * abs(truth)
    return Outcome(float(solution.stats.error), abs(float(solution.value) - truth), tolerance)


class Summary(NamedTuple):
    """Shares of all the contracts, and then figures of those that were not flagged."""

    covered_or_flagged: float
    flagged: float
    worst: float  # the true error over the stated one
    median: float  # the stated error over the true one
    tight: float  # the share with a stated error within five true ones, or within rtol


def summary(outcomes: list[Outcome]) -> Summary:
    flagged = np.isnan(outcomes)[:, 0]
    stated, actual, tolerance = np.array(outcomes)[~flagged].T + 1e-300
    return Summary(
        1 - np.sum(actual > stated) / len(outcomes),
        flagged.mean(),
        np.max(actual / stated, initial=0),
        np.median(stated / actual),
        np.mean(stated <= np.maximum(5 * actual, tolerance)),
    )


def american_put(rng: np.random.Generator, near: bool) -> tuple[Any, js.Option, tuple]:
    """With its price, delta and gamma. If `near`, the spot is within 3% of the boundary."""
    vol, rate = rng.uniform(0.1, 0.5), rng.uniform(0.01, 0.1)
    years, dividend = log_uniform(rng, 1 / 12, 30), rate * rng.uniform(0, 0.6) * rng.integers(2)
    solve = partial(exact.american, vanilla(-1, 100), rate=rate, dividend=dividend, vol=vol)
    spot = 100 * np.exp(rng.uniform(-1, 1) * min(vol * years**0.5, 0.3))
    if near:
        low, high = 5.0, 100.0
        for _ in range(10):
            spot = (low * high) ** 0.5
            exercised = solve(spot, years=years, points=801, steps=100)[0] < 100 - spot + 1e-9
            low, high = (spot, high) if exercised else (low, spot)
        spot *= 1 + rng.uniform(-0.01, 0.028)
    option = js.Option(js.Put(100.0), years, "american")
    return js.BlackScholes(spot, vol, rate, dividend), option, solve(spot, years=years)
