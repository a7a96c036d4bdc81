"""SparseGrid and TensorPDE at their default settings, against independent prices.

`published` and `dow` read third-party files from the folder in JAXTENSOR_DATA.
"""

import collections
import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pde_cases
from common import data_file, timed
from exercise_cases import uneven_market
from parts import is_quick, log, row, run, table
from pde_cases import geometric_call, quasi_monte_carlo

from jaxtensor import RESULTS
from jaxtensor import solvers as js

_SOBOL_POINTS = 2**19  # in each of 8 scramblings
_GENZ_POINTS = (2**13, 2**15, 2**17, 2**19)
_RANDOM_CASES, _EXTREMA = 120, 12
COLUMNS = ("Case", "Error", "Stated", "Unknowns", "First, s", "Warm, s")


@table("Rows", "Count", "Largest relative error", "Covered")
def published() -> None:
    folder = data_file("reference/european_basket.csv").parent
    groups, method = collections.defaultdict(list), js.SparseGrid()
    for market, option, printed in pde_cases.baskets(folder):
        groups[f"Baskets of {market.assets}"].append((js.price(market, option, method), printed))
    for market, option, printed in pde_cases.two_assets(folder):
        solution = js.price(market, option, method)
        exact = pde_cases.best_or_worst_of_two(market, option)
        groups["Best and worst of 2, against quadrature"].append((solution, exact))
        groups["The same, against printed prices"].append((solution, printed))
    for name, cases in groups.items():
        values, errors, truths = np.array([(x.value, x.stats.error, truth) for x, truth in cases]).T
        gaps = np.abs(values - truths)
        row(name, len(cases), f"{np.max(gaps / truths):.1e}", np.sum(gaps <= errors))


@table("Options", "Covered", "Reported as not converged", "Beyond rtol, unreported")
def coverage() -> None:
    """Synthetic markets. An error is covered if it is within the stated one and the noise."""
    outcomes = []
    for seed in range(_RANDOM_CASES):
        market, option = pde_cases.random_case(seed)
        solution = js.price(market, option, js.SparseGrid(), throw=False)
        truth, stderr = quasi_monte_carlo(market, option, _SOBOL_POINTS // 2)
        gap = abs(solution.value - truth) - 3 * stderr
        tolerance = 1e-3 * max(truth, 1e-3 * market.spot.mean())
        flagged = bool(solution.result != RESULTS.successful)
        if unreported := bool(gap > tolerance and not flagged):
            log(f"Case {seed}, a {type(option.payoff).__name__}, misses rtol unreported.")
        outcomes.append((bool(gap <= solution.stats.error), flagged, unreported))
    row(len(outcomes), *np.sum(outcomes, axis=0))


def _compare(name: str, market: Any, option: Any, method: Any, truth: float) -> None:
    _, first = timed(js.price, market, option, method)
    solution, warm = timed(js.price, market, option, method)
    errors = (f"{abs(x) / truth:.1e}" for x in (solution.value - truth, solution.stats.error))
    row(name, *errors, f"{solution.stats.unknowns:,}", f"{first:.1f}", f"{warm:.2f}")


def _reference(market: js.BlackScholes, option: js.Option) -> float:
    truth, stderr = quasi_monte_carlo(market, option, _SOBOL_POINTS)
    log(f"Quasi-Monte Carlo on {market.assets} assets: {truth:.6f} ± {stderr:.6f}")
    return truth


@table(*COLUMNS)
def dow() -> None:
    history = js.read_prices(data_file("market/prices_long_dow_2017.csv"))
    market = js.BlackScholes.from_history(history, 0.04)
    option = js.Option(js.BasketCall(100.0, initial_levels=market.spot), 1.0)
    truth = _reference(market, option)
    _compare("Dow basket", market, option, js.SparseGrid(), truth)
    for corrections in (0, 1):
        method = js.SparseGrid(factors=1, corrections=corrections)
        _compare(f"The same, `factors=1, {corrections=}`", market, option, method, truth)


@table(*COLUMNS)
def many() -> None:
    market, option = uneven_market(10), js.Option(js.BasketCall(100.0), 1.0)
    truth = _reference(market, option)
    _compare("Basket of 10", market, option, js.SparseGrid(), truth)
    _compare("The same, `TensorPDE`", market, option, js.TensorPDE(), truth)
    market, option = uneven_market(8), js.Option(js.GeometricCall(100.0), 1.0)
    _compare("Geometric mean of 8", market, option, js.SparseGrid(), geometric_call(market, option))
    for assets in (5, 8, 10):
        general = pde_cases.random_extremum(0, assets, "nearly singular")[0]
        for kind, market in [("banded", uneven_market(assets)), ("random", general)]:
            for name, payoff in [("Best-of call", js.MaxCall), ("Worst-of put", js.MinPut)]:
                option, case = (
                    js.Option(payoff(100.0), 1.0),
                    f"{name} on {assets}, {kind}, `TensorPDE`",
                )
                _compare(case, market, option, js.TensorPDE(), _reference(market, option))


def _by_genz(market: js.BlackScholes, option: js.Option) -> tuple[np.ndarray, np.ndarray]:
    """A cheap option is a difference of larger terms, and needs more points."""
    for points in _GENZ_POINTS:
        truth, stderr = pde_cases.best_or_worst(market, option, points)
        if stderr[0] < 2e-4 * max(truth[0], 1e-3 * market.spot.mean()):
            break
    return truth, stderr


def _far_spots(solution: Any, market: js.BlackScholes, seed: int) -> js.BlackScholes:
    """The market after a random move, nine tenths of the way to the surface's end."""
    normals = np.random.default_rng(seed).normal(size=market.assets)
    move = np.linalg.cholesky(pde_cases.covariance(market)) @ normals
    spots = market.spot * np.exp(0.9 * solution.stats.surface.longest_move(move) * move)
    return eqx.tree_at(lambda m: m.spot, market, spots)


@table(
    "Assets",
    "Correlation",
    "Options",
    "Converged",
    "Largest error",
    "Covered",
    "At other spots",
    "Deltas",
    slow=True,
)
def extrema() -> None:
    """TensorPDE on calls and puts on the best and the worst, against Genz's method.

    An error is relative as `rtol` is, and is covered within three of the reference's.
    """
    for assets, kind in itertools.product((5, 8, 10), pde_cases.CORRELATIONS):
        outcomes = []
        for seed in range(_EXTREMA):
            market, option = pde_cases.random_extremum(seed, assets, kind)
            solution = js.price(market, option, js.TensorPDE(), throw=False)
            delta = js.greeks(market, option, js.TensorPDE(), throw=False)[1].delta
            truth, stderr = _by_genz(market, option)
            gaps = abs(np.r_[solution.value, delta.value] - truth)
            covered = gaps <= np.r_[solution.stats.error, delta.error] + 3 * stderr
            moved = _far_spots(solution, market, seed)
            there, error = solution.stats.surface(moved.spot)
            (far, *_), (noise, *_) = pde_cases.best_or_worst(moved, option, _GENZ_POINTS[0])
            outcomes.append(
                (
                    bool(solution.result == RESULTS.successful),
                    gaps[0] / max(truth[0], 1e-3 * market.spot.mean()),
                    covered[0],
                    abs(there - far) <= error + 3 * noise,
                    covered[1:].mean(),
                )
            )
        converged, errors, covered, elsewhere, deltas = np.array(outcomes, float).T
        counts = (f"{x.sum():.0f}" for x in (covered, elsewhere))
        size = f"{converged.sum():.0f}", f"{errors.max():.1e}"
        row(assets, kind, _EXTREMA, *size, *counts, f"{deltas.mean():.0%}")


@table("Options", "Converged", "Covered", "At other spots")
def crosses() -> None:
    """TensorPDE on those baskets and spreads of `coverage` that have up to ten assets."""
    outcomes = []
    for seed in range(_RANDOM_CASES):
        market, option = pde_cases.random_case(seed)
        if isinstance(option.payoff, pde_cases.EXTREMA) or market.assets > 10:
            continue
        solution = js.price(market, option, js.TensorPDE(), throw=False)
        moved, covered = _far_spots(solution, market, seed), []
        estimates = (solution.value, solution.stats.error), solution.stats.surface(moved.spot)
        for each, (value, error) in zip((market, moved), estimates, strict=True):
            truth, stderr = quasi_monte_carlo(each, option, _SOBOL_POINTS // 4)
            covered.append(abs(value - truth) <= error + 3 * stderr)
        outcomes.append((bool(solution.result == RESULTS.successful), *covered))
    row(len(outcomes), *np.sum(outcomes, axis=0))


@table("Assets", "Method", "Delta", "Gamma", "Vega")
def greeks() -> None:
    """The largest relative errors for a geometric call."""
    option = js.Option(js.GeometricCall(100.0), 1.0)

    def errors(assets: int, method: js.SparseGrid | js.TensorPDE) -> list[float]:
        market = uneven_market(assets)
        exact = jax.grad(geometric_call)(market, option)
        gamma = np.diag(jax.hessian(geometric_call, 2)(market, option, market.spot))
        found = js.greeks(market, option, method, throw=False)[1]
        pairs = zip(found[:3], (exact.spot, gamma, exact.volatility), strict=True)
        return [np.max(abs(x.value / truth - 1)) for x, truth in pairs]

    several = [2] if is_quick() else [2, 4, 8]
    for counts, name, method in [
        (several, "`SparseGrid`", js.SparseGrid()),
        (several, "`TensorPDE`", js.TensorPDE()),
        ([2], "Log prices, level 4", js.SparseGrid(level=4, coordinates="log-prices")),
        ([2], "Log prices, level 6", js.SparseGrid(level=6, coordinates="log-prices")),
    ]:
        worst = np.max([errors(assets, method) for assets in counts], axis=0)
        row(", ".join(map(str, counts)), name, *(f"{x:.1e}" for x in worst))


if __name__ == "__main__":
    run(quick=greeks)
