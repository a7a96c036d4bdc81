"""SparseGrid with early exercise, against simulated brackets, published prices and QuantLib.

`baskets` reads third-party files from the folder in JAXTENSOR_DATA.
"""

import collections
import functools
import itertools
from typing import Any

import exercise_cases as cases
import numpy as np
from common import KEY, MAX_CALL, data_file, least_seconds, symmetric_market, timed
from parts import digits, log, row, run, table

from jaxtensor import RESULTS
from jaxtensor import solvers as js

COLUMNS = ("Case", "Price", "Stated error", "Reference", "First, s", "Warm, s")
_GOAL = 1e-3


def bracket(market: js.BlackScholes, option: js.Option, rtol: float) -> np.ndarray:
    """The 95% interval that spans a lower and an upper bound."""
    method = js.LongstaffSchwartz(rtol=rtol, max_paths=2**24)
    return np.asarray(js.price(market, option, method, key=KEY, throw=False).stats.interval)


def _between(interval: np.ndarray) -> str:
    return "{:.5f} to {:.5f}".format(*interval)


def _compare(name: str, market: js.BlackScholes, option: js.Option, reference: str) -> None:
    solution, first = timed(js.price, market, option, js.SparseGrid())
    warm = least_seconds(js.price, market, option, js.SparseGrid(), repeats=2)
    price, error = f"{solution.value:.5f}", f"{solution.stats.error / solution.value:.1e}"
    row(name, price, error, reference, f"{first:.1f}", digits(warm, 2))


@table(*COLUMNS)
def baskets() -> None:
    market, option = cases.uneven_market(10), js.Option(js.GeometricPut(100.0), 1.0, "american")
    alone = js.Option(js.Put(100.0), 1.0, "american")
    exact = js.price(cases.geometric_mean(market), alone, js.FiniteDifference(1e-6)).value
    _compare("American geometric put on 10", market, option, f"{exact:.5f}")
    folder = data_file("reference/american_basket.csv").parent
    for market, option, quoted in cases.american_baskets(folder):
        reference = f"{_between(bracket(market, option, 1e-4))}; quoted {quoted}"
        _compare(f"American basket put on {market.assets}", market, option, reference)
    history = js.read_prices(data_file("market/prices_long_dow_2017.csv"))
    market = js.BlackScholes.from_history(history, 0.04)
    option = js.Option(js.BasketPut(100.0, initial_levels=market.spot), 1.0, 12)
    _compare("Dow basket put, 12 dates", market, option, _between(bracket(market, option, 1e-4)))


@table(*COLUMNS)
def max_call() -> None:
    for market in map(symmetric_market, (2, 3, 4, 5)):
        reference = _between(bracket(market, MAX_CALL, 1e-4))
        _compare(f"{market.assets} assets", market, MAX_CALL, reference)


@table("Put on", "No corrections", "Dimension-wise", "Adaptive blocks")
def corrections() -> None:
    """Relative errors for 12 dates, against a solve at an rtol of 2e-5."""
    option, weights = js.Option(js.BasketPut(100.0), 1.0, 12), np.array([1, -1, 1, -1]) / 2
    uneven = cases.uneven_market(10)
    wild = js.BlackScholes(uneven.spot, 2 * uneven.volatility, uneven.rate, 0.01, 0.1)
    for name, market, own in [
        ("6 equal assets", js.BlackScholes([100.0] * 6, 0.2, 0.05, correlation=0.5), option),
        ("10 unequal assets", uneven, option),
        ("10 at twice the volatility, correlated by 0.1", wild, option),
        ("A spread of 4", cases.uneven_market(4), js.Option(js.BasketPut(0.0, weights), 1.0, 12)),
    ]:
        truth = js.price(market, own, js.SparseGrid(2e-5), throw=False).value
        methods = [*(js.SparseGrid(factors=1, corrections=k) for k in (0, 1)), js.SparseGrid()]
        row(name, *(f"{abs(js.price(market, own, x).value / truth - 1):.1e}" for x in methods))


@table("Market", "Pricer", "Error", "Warm, ms")
def quantlib() -> None:
    """An American put on a basket of three. QuantLib gets its cheapest grid that meets the goal."""
    from quantlib_baskets import ql, quantlib_basket

    grids = itertools.product((16, 24, 32, 40, 48, 64, 80), (12, 25, 50, 100, 200, 400))
    grids = sorted(grids, key=lambda grid: grid[0] ** 3 * grid[1])
    for name, market, maturity in [
        ("Equal, 91 days", js.BlackScholes([100.0] * 3, 0.2, 0.03, 0.0, 0.5), 91 / 365),
        ("Unequal, a year", cases.uneven_market(3), 1.0),
    ]:
        option = js.Option(js.BasketPut(100.0), maturity, "american")
        truth = js.price(market, option, js.SparseGrid(2e-5)).value
        ours = functools.partial(js.price, market, option, js.SparseGrid(_GOAL))
        error = abs(ours().value / truth - 1)
        row(name, "`SparseGrid()`", f"{error:.1e}", digits(1e3 * least_seconds(ours), 2))
        for grid in grids:
            engine = ql.FdndimBlackScholesVanillaEngine
            price, seconds = timed(quantlib_basket, market, option, engine, *grid)
            if (error := abs(price / truth - 1)) <= _GOAL:
                break
        pricer = "QuantLib, {}³ nodes and {} steps".format(*grid)
        row(name, pricer, f"{error:.1e}", digits(1e3 * seconds, 2))


@table("Options", "Count", "Covered", "Flagged", "Stated error", "Bracket's half-width", slow=True)
def coverage() -> None:
    """A case is covered if the stated interval meets the bracket. Widths are relative medians."""
    groups = collections.defaultdict[str, list[Any]](list)
    for seed in range(60):
        market, option = cases.random_exercise_case(seed)
        solution = js.price(market, option, js.SparseGrid(), throw=False)
        # Cheap options need many paths, and on a ridge no count of them closes the duality gap.
        on_ridge = option.is_american and isinstance(option.payoff, js.MinCall | js.MaxPut)
        rtol = min(3e-4 * max(1, (5 if on_ridge else 0.5) / float(solution.value)), 0.05)
        (low, high), (least, most) = bracket(market, option, rtol), solution.stats.interval
        covered = least <= high and low <= most
        log(f"Case {seed}: {solution.stats.interval}, {low, high}{'' if covered else ', missed'}")
        widths = np.array([most - least, high - low]) / 2 / solution.value
        kind = "baskets and spreads" if seed % 4 < 2 else "best and worst"
        for name in (f"{'American' if option.is_american else 'Bermudan'} {kind}", "All"):
            groups[name].append((covered, solution.result != RESULTS.successful, *widths))
    for name in sorted(groups, reverse=True):
        outcomes = np.array(groups[name], float)
        widths = (f"{x:.1e}" for x in np.median(outcomes[:, 2:], axis=0))
        row(name, len(outcomes), *outcomes[:, :2].sum(axis=0).astype(int), *widths)


if __name__ == "__main__":
    run(quick=baskets)
