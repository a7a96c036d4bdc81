"""SparseGrid beside QuantLib's finite differences, Choi's method and quasi-Monte Carlo."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from common import least_seconds, timed
from parts import digits, log, note, row, run, table
from pde_cases import quasi_monte_carlo
from quantlib_baskets import ql, quantlib_basket

import jaxtensor as jt
from jaxtensor import solvers as js

_GOAL = 1e-3
_UNEVEN = [[1, 0.6, 0.2, -0.1], [0.6, 1, 0.3, 0.1], [0.2, 0.3, 1, 0.5], [-0.1, 0.1, 0.5, 1]]
_CASES = {
    "Equal assets (Krekel et al. 2004)": (js.BlackScholes([100.0] * 4, 0.4, 0.0, 0.0, 0.5), 5.0),
    "Unequal assets": (
        js.BlackScholes([90.0, 100, 105, 110], [0.2, 0.3, 0.25, 0.4], 0.05, 0.01, _UNEVEN),
        1.0,
    ),
}


def _first_within(
    name: str, pricer: Callable[[Any], float], settings: Iterable[Any], truth: float
) -> tuple[str, float, float]:
    """The cheapest setting that meets the goal, as if the true price were known; or the last."""
    for setting in settings:
        if (error := abs(pricer(setting) / truth - 1)) <= _GOAL:
            break
    log(f"{name} has the setting {setting}.")
    return name, error, least_seconds(pricer, setting)


def _peers(market: js.BlackScholes, option: js.Option, truth: float) -> Iterable[Any]:
    quantlib = functools.partial(quantlib_basket, market, option)
    grids = sorted(
        itertools.product((8, 10, 12, 16, 20, 24, 28, 32), (5, 10, 20)),
        key=lambda grid: grid[0] ** 4 * grid[1],
    )

    def differences(grid: tuple[int, int]) -> float:
        return quantlib(ql.FdndimBlackScholesVanillaEngine, *grid)

    def sobol(points: int) -> float:
        """One scrambling may be lucky, so its error counts as two standard errors."""
        return truth + 2 * quasi_monte_carlo(market, option, points // 8)[1]

    at_level = jax.jit(
        lambda market, option, level: js.price(market, option, js.SparseGrid(level=level)).value,
        static_argnums=2,
    )
    fixed = functools.partial(at_level, market, option)
    yield _first_within("`SparseGrid` at a fixed level, under `jit`", fixed, range(2, 8), truth)
    yield _first_within("QuantLib's finite differences", differences, grids, truth)
    yield _first_within("Scrambled Sobol points", sobol, (2**k for k in range(8, 24)), truth)
    choi = functools.partial(quantlib, ql.ChoiBasketEngine)
    yield _first_within("QuantLib's `ChoiBasketEngine`", choi, (2.0, 4.0, 8.0, 16.0, 32.0), truth)


@table("Method", "Equal assets: error", "Warm, ms", "Unequal assets: error", "Warm, ms")
def peers() -> None:
    """A call on a basket of four assets, to a relative error of 0.001."""
    rows, first_calls = {}, []
    for name, (market, maturity) in _CASES.items():
        option = js.Option(js.BasketCall(100.0), maturity)
        truth = quantlib_basket(market, option, ql.ChoiBasketEngine, 60.0)
        ours = functools.partial(js.price, market, option, js.SparseGrid(rtol=_GOAL))
        solution, first = timed(ours)
        first_calls.append(f"{first:.1f} s")
        log(f"{name}: the price is {truth:.6f}.")
        found = ("`SparseGrid()`", abs(solution.value / truth - 1), least_seconds(ours))
        for label, error, seconds in (found, *_peers(market, option, truth)):
            rows.setdefault(label, []).extend([f"{error:.1e}", digits(1e3 * seconds, 2)])
    for label, cells in rows.items():
        row(label, *cells)
    note(f"With compilation, the first row takes {' and '.join(first_calls)}.")


@table("Assets", "Level", "Unknowns", "ns for each unknown")
def operator() -> None:
    """One product with the Black-Scholes operator of correlated assets, in the paper's space."""
    product, derivative = jax.jit(lambda matrix, vector: matrix @ vector), jt.sparse.Derivative
    sizes = [(2, (7, 9, 11, 13)), (3, (6, 8, 10, 12)), (4, (5, 7, 9, 11))]
    for (assets, levels), orthonormal in [*((each, True) for each in sizes), (sizes[0], False)]:
        pairs = itertools.combinations(range(assets), 2)
        terms = [(0.027, dict.fromkeys(pair, derivative(1))) for pair in pairs]
        for k in range(assets):
            terms += [(0.045, {k: derivative(2)}), (0.005, {k: derivative(1)})]
        for level in levels:
            basis = jt.SplineWavelets(level, zero_boundary=True, orthonormal=orthonormal)
            space = jt.sparse.WaveletSpace(basis, -1, np.ones(assets))
            inputs = jax.device_put((space.operator(terms), np.ones(space.size)))
            seconds = least_seconds(product, *inputs, repeats=20)
            name = assets if orthonormal else f"{assets}, the paper's wavelets"
            row(name, level, f"{space.size:,}", f"{1e9 * seconds / space.size:.0f}")


if __name__ == "__main__":
    run(quick=operator)
