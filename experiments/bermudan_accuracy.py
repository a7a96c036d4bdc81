"""Bermudan price bounds and Greeks with default settings, against published and exact values.

The parts `stocks`, `puts`, `asymmetric` and `convertible` read third-party files from the
folder in JAXTENSOR_DATA.
"""

from typing import Any

import exact
import jax
import numpy as np
import pandas as pd
from common import KEY, MAX_CALL, data_file, symmetric_market, timed
from parts import log, note, row, run, setting, table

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
COLUMNS = ("Lower bound", "Duality gap", "95% interval", "Width", "European")
COVERAGE = ("Contract", "Exact", "Seeds", "Covered", "Mean width", "Mean error")
GEOMETRIC_PUT, TIMES = js.Option(js.GeometricPut(100.0), 1.0, 12), np.arange(1, 13) / 12


def _cells(solution: Solution) -> list[str]:
    stats = solution.stats
    return [
        f"{stats.lower.value:.4f} \u00b1 {stats.lower.stderr:.4f}",
        f"{stats.gap.value / solution.value:.3%}",
        "{:.4f} to {:.4f}".format(*stats.interval),
        f"{2 * stats.error / solution.value:.2%}",
        f"{stats.european.value:.3f}",
    ]


def _overlaps(solution: Solution, low: float, high: float) -> bool:
    return bool(solution.stats.interval[0] <= high and low <= solution.stats.interval[1])


def _unequal_market(assets: int) -> js.BlackScholes:
    loadings = np.linspace(0.8, 0.3, assets)
    correlation = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    return js.BlackScholes(100.0, np.linspace(0.1, 0.5, assets), 0.05, 0.01, correlation)


@table("Assets", *COLUMNS, "Published", "Overlap")
def max_call() -> None:
    for assets, interval in PUBLISHED.items():
        solution = js.price(symmetric_market(assets), MAX_CALL, key=KEY)
        versus = (
            ["{:.3f} to {:.3f}".format(*interval), _overlaps(solution, *interval)]
            if interval
            else ["", ""]
        )
        row(assets, *_cells(solution), *versus)


def _against_table(solution: Solution, seconds: float, case: Any) -> None:
    gap = f"{(case.upper - case.lower) / case.point:.3%}"
    interval = f"{case.ci_lo:.3f} to {case.ci_hi:.3f}"
    overlap = _overlaps(solution, case.ci_lo, case.ci_hi)
    row(case.d, *_cells(solution), f"{seconds:.0f}", interval, gap, overlap)


@table("Assets", *COLUMNS, "Seconds", "Published", "Its gap", "Overlap")
def asymmetric() -> None:
    for case in pd.read_csv(data_file("reference/max_call_asymmetric.csv")).itertuples():
        market = js.BlackScholes(100.0, np.array(case.vols.split(), float), case.r, case.q)
        _against_table(*timed(js.price, market, MAX_CALL, key=KEY), case)


@table("Assets", *COLUMNS, "Seconds", "Published", "Its gap", "Overlap")
def convertible() -> None:
    for case in pd.read_csv(data_file("reference/callable_convertible.csv")).itertuples():
        drop = js.Dividends(case.dividend_time, fraction=case.dividend_fraction)
        spots = np.full(case.d, case.s0)
        market = js.BlackScholesCurves(spots, case.vol, case.r, 0.0, case.rho, dividends=drop)
        terms = (case.strike, case.barrier, case.coupon, case.T)
        contract = js.ReverseConvertible(*terms, case.n_coupons, case.barrier_days)
        _against_table(*timed(js.price, market, contract, key=KEY), case)


@table("Contract", "Dividend", *COLUMNS, "Seconds")
def stocks() -> None:
    dow, index = "market/prices_long_dow_2017.csv", "market/prices_wide_sp500_2023q4.csv"
    for name, kind, dividend in [
        (dow, js.BasketPut, 0.0),
        (dow, js.MaxCall, 0.0),
        (dow, js.MaxCall, 0.06),
        (index, js.BasketPut, 0.0),
    ]:
        market = js.BlackScholes.from_history(js.read_prices(data_file(name)), 0.04, dividend)
        option = js.Option(kind(100.0, initial_levels=market.spot), 1.0, 12)
        solution, seconds = timed(js.price, market, option, key=KEY)
        contract = f"{kind.__name__} on {market.assets}"
        row(contract, f"{dividend:.0%}", *_cells(solution), f"{seconds:.0f}")


@table("Puts", "Covered", "Largest duality gap", "Largest distance from the published price")
def puts() -> None:
    found = []
    for case in pd.read_csv(data_file("reference/bermudan_put.csv")).itertuples():
        market, dates = js.BlackScholes(case.spot, case.vol, case.r), 50 * case.T
        option = js.Option(js.Put(case.strike), case.T, dates)
        solution = js.price(market, option, key=jax.random.key(case.Index))
        times = np.arange(1, dates + 1) / 50
        truth = exact.bermudan(-1, case.spot, case.strike, case.r, 0, case.vol, times)
        distance = abs(solution.stats.lower.value - case.finite_difference)
        gap = solution.stats.gap.value / solution.value
        found.append((_overlaps(solution, truth, truth), gap, distance))
    covered, gaps, distances = np.array(found).T
    row(len(found), int(covered.sum()), f"{gaps.max():.3%}", f"{distances.max():.3f}")


@table("Exercise", *COLUMNS, "Price")
def american() -> None:
    for exercise in (50, "american"):
        option = js.Option(js.Put(40.0), 1.0, exercise)
        solution = js.price(js.BlackScholes(36.0, 0.2, 0.06), option, key=KEY)
        row(exercise, *_cells(solution), f"{solution.value:.4f}")


def _coverage(name: str, market: Any, option: Any, truth: float, rtol: float, seeds: int) -> None:
    method, covered, widths, misses = js.LongstaffSchwartz(rtol), 0, [], []
    for seed in range(seeds):
        solution = js.price(market, option, method, key=jax.random.key(seed))
        covered += _overlaps(solution, truth, truth)
        widths.append(np.ptp(np.asarray(solution.stats.interval)) / truth)
        misses.append(float(solution.value) / truth - 1)
        if seed % 10 == 9:
            log(f"{name}: {covered} of {seed + 1} covered")
    row(name, f"{truth:.5f}", seeds, covered, f"{np.mean(widths):.4%}", f"{np.mean(misses):.4%}")


def _geometric_coverage(assets: int, rtol: float, seeds: int) -> None:
    market = _unequal_market(assets)
    truth = exact.geometric_bermudan(-1, market, 100, TIMES)
    _coverage(f"Geometric put, {assets} assets", market, GEOMETRIC_PUT, truth, rtol, seeds)


def _max_call_coverage(rtol: float, seeds: int) -> None:
    terms = (100, 100, 0.05, 0.1, 0.2, 0, 3, 9)
    coarse, truth = (exact.two_asset_max_call(*terms, points) for points in (1201, 2401))
    note(
        f"A lattice of twice the spacing moves the max-call by {abs(coarse / truth - 1):.0e} of it."
    )
    _coverage("Max-call, 2 assets", symmetric_market(2), MAX_CALL, truth, rtol, seeds)


@table(*COVERAGE)
def coverage() -> None:
    seeds = setting("SEEDS", 100)
    _geometric_coverage(3, 1e-3, seeds)
    _max_call_coverage(1e-3, seeds)
    _geometric_coverage(50, 1e-3, -(-seeds // 5))


@table(*COVERAGE)
def tight_coverage() -> None:
    seeds = setting("SEEDS", 100)
    _geometric_coverage(3, 1e-4, seeds)
    _max_call_coverage(1e-4, seeds)


@table("Assets", "Greek", "Median error", "Largest error", "Within 2% or 3 standard errors")
def greeks() -> None:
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
    run(quick=max_call)
