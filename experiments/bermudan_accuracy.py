"""Bermudan brackets and Greeks with default settings, against published and exact values.

The parts `stocks`, `puts`, `asymmetric` and `convertible` read third-party files from the
folder in JAXTENSOR_DATA.
"""

from typing import Any

import exact
import jax
import numpy as np
import pandas as pd
from common import KEY, MAX_CALL, data_file, header, row, run, symmetric_market, timed

from jaxtensor import Solution
from jaxtensor import solvers as js

# 95% intervals of Becker, Cheridito and Jentzen (2019), "Deep optimal stopping", Table 1.
PUBLISHED = {
    2: (13.880, 13.910),
    3: (18.673, 18.699),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    30: (59.476, 59.872),
    50: (69.560, 69.945),
    100: (83.357, 83.862),
    200: (97.381, 97.889),
    500: (116.210, 116.685),
    1000: None,
}
COLUMNS = ("Lower bound", "Gap", "95% interval", "Width", "European", "Seconds")
GEOMETRIC_PUT, TIMES = js.Option(js.GeometricPut(100.0), 1.0, 12), np.arange(1, 13) / 12


def _cells(solution: Solution, seconds: float) -> list[str]:
    stats = solution.stats
    return [
        f"{stats.lower.value:.4f} \u00b1 {stats.lower.stderr:.4f}",
        f"{stats.gap.value / solution.value:.3%}",
        "{:.4f} to {:.4f}".format(*stats.interval),
        f"{2 * stats.error / solution.value:.2%}",
        f"{stats.european.value:.3f}",
        f"{seconds:.0f}",
    ]


def _meets(solution: Solution, low: float, high: float) -> bool:
    return bool(solution.stats.interval[0] <= high and low <= solution.stats.interval[1])


def _unequal_market(assets: int) -> js.BlackScholes:
    loadings = np.linspace(0.8, 0.3, assets)
    correlation = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    return js.BlackScholes(100.0, np.linspace(0.1, 0.5, assets), 0.05, 0.01, correlation)


def max_call() -> None:
    header("Assets", *COLUMNS, "Published", "Overlap")
    for assets, interval in PUBLISHED.items():
        solution, seconds = timed(js.price, symmetric_market(assets), MAX_CALL, key=KEY)
        versus = (
            ["{:.3f} to {:.3f}".format(*interval), _meets(solution, *interval)]
            if interval
            else ["", ""]
        )
        row(assets, *_cells(solution, seconds), *versus)


def _against_table(solution: Solution, seconds: float, case: Any) -> None:
    gap = f"{(case.upper - case.lower) / case.point:.3%}"
    interval = f"{case.ci_lo:.3f} to {case.ci_hi:.3f}"
    row(case.d, *_cells(solution, seconds), interval, gap, _meets(solution, case.ci_lo, case.ci_hi))


def asymmetric() -> None:
    if (path := data_file("reference/max_call_asymmetric.csv")) is not None:
        header("Assets", *COLUMNS, "Published", "Its gap", "Overlap")
        for case in pd.read_csv(path).itertuples():
            market = js.BlackScholes(100.0, np.array(case.vols.split(), float), case.r, case.q)
            _against_table(*timed(js.price, market, MAX_CALL, key=KEY), case)


def convertible() -> None:
    if (path := data_file("reference/callable_convertible.csv")) is not None:
        header("Assets", *COLUMNS, "Published", "Its gap", "Overlap")
        for case in pd.read_csv(path).itertuples():
            drop = js.Dividends(case.dividend_time, fraction=case.dividend_fraction)
            spots = np.full(case.d, case.s0)
            market = js.BlackScholesCurves(spots, case.vol, case.r, 0.0, case.rho, dividends=drop)
            terms = (case.strike, case.barrier, case.coupon, case.T)
            note = js.ReverseConvertible(*terms, case.n_coupons, case.barrier_days)
            _against_table(*timed(js.price, market, note, key=KEY), case)


def stocks() -> None:
    dow, index = (
        data_file("market/prices_long_dow_2017.csv"),
        data_file("market/prices_wide_sp500_2023q4.csv"),
    )
    header("Contract", "Dividend", *COLUMNS)
    for path, kind, dividend in [
        (dow, js.BasketPut, 0.0),
        (dow, js.MaxCall, 0.0),
        (dow, js.MaxCall, 0.06),
        (index, js.BasketPut, 0.0),
    ]:
        if path is not None:
            market = js.BlackScholes.from_history(js.read_prices(path), 0.04, dividend)
            option = js.Option(kind(100.0, initial_levels=market.spot), 1.0, 12)
            cells = _cells(*timed(js.price, market, option, key=KEY))
            row(f"{kind.__name__} on {market.assets}", f"{dividend:.0%}", *cells)


def puts() -> None:
    if (path := data_file("reference/bermudan_put.csv")) is not None:
        header("Spot", "Volatility", "T", *COLUMNS, "Published", "Exact", "Covers exact")
        for case in pd.read_csv(path).itertuples():
            market, dates = js.BlackScholes(case.spot, case.vol, case.r), 50 * case.T
            option = js.Option(js.Put(case.strike), case.T, dates)
            solution, seconds = timed(js.price, market, option, key=jax.random.key(case.Index))
            times = np.arange(1, dates + 1) / 50
            truth = exact.bermudan(-1, case.spot, case.strike, case.r, 0, case.vol, times)
            versus = (case.finite_difference, f"{truth:.4f}", _meets(solution, truth, truth))
            row(case.spot, case.vol, case.T, *_cells(solution, seconds), *versus)
    header("Exercise", *COLUMNS, "Price")
    for exercise in (50, "american"):
        option = js.Option(js.Put(40.0), 1.0, exercise)
        solution, seconds = timed(js.price, js.BlackScholes(36.0, 0.2, 0.06), option, key=KEY)
        row(exercise, *_cells(solution, seconds), f"{solution.value:.4f}")


def coverage() -> None:
    header("Assets", "Exact", "Seeds", "Covered", "Mean width")
    for assets, seeds in [(3, 100), (50, 20)]:
        market = _unequal_market(assets)
        truth = exact.geometric_bermudan(-1, market, 100, TIMES)
        found = [js.price(market, GEOMETRIC_PUT, key=jax.random.key(i)) for i in range(seeds)]
        covered = sum(_meets(solution, truth, truth) for solution in found)
        width = np.mean([2 * solution.stats.error for solution in found]) / truth
        row(assets, f"{truth:.4f}", seeds, covered, f"{width:.2%}")


def greeks() -> None:
    header("Assets", "Greek", "Median error", "Largest error", "Within 2% or 3 standard errors")
    for assets in (1, 5, 50):
        market = _unequal_market(assets)
        truth = exact.geometric_greeks(-1, market, 100, TIMES)
        _, found = js.greeks(market, GEOMETRIC_PUT, key=KEY)
        for name in ("delta", "gamma", "vega", "rho"):
            value, stderr = getattr(found, name)
            error = np.abs(value / truth[name] - 1)
            within = (error < 0.02) | (np.abs(value - truth[name]) < 3 * stderr)
            shares = (f"{np.median(error):.2%}", f"{error.max():.2%}")
            row(assets, name, *shares, f"{within.sum()} of {within.size}")


if __name__ == "__main__":
    run(
        __doc__, [max_call, asymmetric, convertible, stocks, puts, coverage, greeks], quick=max_call
    )
