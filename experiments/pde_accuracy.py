"""SparseGrid and TensorPDE at their default settings, against independent prices.

`published` and `dow` read third-party files from the folder in JAXTENSOR_DATA.
"""

import collections
from typing import Any

import jax
import numpy as np
import pde_cases
from common import data_file, header, row, run, timed
from pde_cases import geometric_call, quasi_monte_carlo

from jaxtensor import RESULTS
from jaxtensor import solvers as js

_SOBOL_POINTS = 2**19  # in each of 8 scramblings
_RANDOM_CASES = 120


def _uneven(assets: int) -> js.BlackScholes:
    """A synthetic market whose neighbours are the most correlated."""
    gaps = np.abs(np.subtract.outer(*2 * [np.arange(assets)]))
    spot, volatility = np.linspace(90, 110, assets), np.linspace(0.15, 0.4, assets)
    return js.BlackScholes(spot, volatility, 0.05, 0.01, 0.2 + 0.8 * 0.6**gaps)


def published() -> None:
    """A row's allowance is 0.1% or 0.002 up to 4 assets, and 0.3% or 0.005 beyond."""
    if not (path := data_file("reference/european_basket.csv")):
        return
    groups, method = collections.defaultdict(list), js.SparseGrid()
    for market, option, printed in pde_cases.baskets(path.parent):
        solution = js.price(market, option, method)
        groups[f"Baskets of {market.assets}", market.assets].append((solution, printed))
    for market, option, printed in pde_cases.two_assets(path.parent):
        solution = js.price(market, option, method)
        exact = pde_cases.best_or_worst_of_two(market, option)
        groups["Best and worst of 2, as printed", 2].append((solution, printed))
        groups["The same, by quadrature", 2].append((solution, exact))
    header("Rows", "Count", "Largest relative error", "Largest share of allowance", "Covered")
    for (name, assets), cases in groups.items():
        found = [solution for solution, _ in cases]
        truths = np.array([truth for _, truth in cases])
        gaps = np.abs([each.value for each in found] - truths)
        rtol, atol = (1e-3, 0.002) if assets <= 4 else (3e-3, 0.005)
        shares = gaps / np.maximum(rtol * truths, atol)
        covered = np.sum(gaps <= np.array([each.stats.error for each in found]))
        row(name, len(cases), f"{np.max(gaps / truths):.1e}", f"{shares.max():.3f}", covered)


def coverage() -> None:
    """Synthetic markets. An error is covered if it is within the stated one and the noise."""
    counts: dict[str, Any] = collections.defaultdict(collections.Counter)
    for seed in range(_RANDOM_CASES):
        market, option = pde_cases.random_case(seed)
        solution = js.price(market, option, js.SparseGrid(), throw=False)
        truth, stderr = quasi_monte_carlo(market, option, _SOBOL_POINTS // 2)
        gap = abs(solution.value - truth) - 3 * stderr
        tolerance = 1e-3 * max(truth, 1e-3 * market.spot.mean())
        flagged = bool(solution.result != RESULTS.successful)
        kind = ("Baskets", "Spreads", "Best of", "Worst of")[seed % 4]
        counts[kind].update(
            cases=1,
            flagged=int(flagged),
            covered=int(gap <= solution.stats.error),
            wrong=int(gap > tolerance and not flagged),
        )
    header("Payoffs", "Cases", "Covered", "Reported as not converged", "Beyond rtol, unreported")
    for kind, count in counts.items():
        row(kind, *(count[key] for key in ("cases", "covered", "flagged", "wrong")))


def _compare(name: str, market: Any, option: Any, method: Any, truth: float) -> None:
    _, first = timed(js.price, market, option, method)
    solution, warm = timed(js.price, market, option, method)
    errors = (f"{abs(x) / truth:.1e}" for x in (solution.value - truth, solution.stats.error))
    row(name, *errors, f"{solution.stats.unknowns:,}", f"{first:.1f}", f"{warm:.2f}")


def _start(market: Any, option: Any) -> float:
    truth, stderr = quasi_monte_carlo(market, option, _SOBOL_POINTS)
    print(f"\nQuasi-Monte Carlo on {market.assets} assets: {truth:.6f} ± {stderr:.6f}")
    header("Case", "Relative error", "Stated", "Unknowns", "First, s", "Warm, s")
    return truth


def dow() -> None:
    if not (path := data_file("market/prices_long_dow_2017.csv")):
        return
    market = js.BlackScholes.from_history(js.read_prices(path), 0.04)
    option = js.Option(js.BasketCall(100.0, initial_levels=market.spot), 1.0)
    truth = _start(market, option)
    _compare("Default", market, option, js.SparseGrid(), truth)
    for factors, corrections in [(1, 0), (1, 1), (1, 2), (3, 0), (3, 1)]:
        method = js.SparseGrid(factors=factors, corrections=corrections)
        _compare(f"{factors=}, {corrections=}", market, option, method, truth)


def many() -> None:
    market, option = _uneven(10), js.Option(js.BasketCall(100.0), 1.0)
    truth = _start(market, option)
    for method in (js.TensorPDE(), js.SparseGrid()):
        _compare(f"10 assets, {type(method).__name__}", market, option, method, truth)
    market, option = _uneven(8), js.Option(js.GeometricCall(100.0), 1.0)
    _compare("8 assets, geometric", market, option, js.SparseGrid(), geometric_call(market, option))


def greeks() -> None:
    """The largest relative errors for a geometric call."""
    header("Assets", "Method", "Delta", "Gamma", "Vega")
    option = js.Option(js.GeometricCall(100.0), 1.0)
    methods = {"Factors": js.SparseGrid(), "TensorPDE": js.TensorPDE()}
    in_logs = {
        f"Log prices, {level=}": js.SparseGrid(level=level, coordinates="log-prices")
        for level in (4, 6)
    }
    for assets, chosen in [(2, methods | in_logs), (4, methods), (8, methods)]:
        market = _uneven(assets)
        exact = jax.grad(geometric_call)(market, option)
        gamma = np.diag(jax.hessian(geometric_call, 2)(market, option, market.spot))
        for name, method in chosen.items():
            found = js.greeks(market, option, method, throw=False)[1]
            pairs = zip(found[:3], (exact.spot, gamma, exact.volatility), strict=True)
            row(assets, name, *(f"{np.max(abs(x.value / truth - 1)):.1e}" for x, truth in pairs))


if __name__ == "__main__":
    run(__doc__, [published, coverage, dow, many, greeks], quick=greeks)
