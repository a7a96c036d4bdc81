"""Contracts and models for which no table exists: their gaps, and Greeks against bumped prices.

The worst-of put reads a third-party price history from the folder in JAXTENSOR_DATA.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, data_file, header, row, run, timed

from jaxtensor import solvers as js

VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.5, "rho": -0.7}
SEEDS = 6


def _dispersion(prices: jax.Array) -> jax.Array:
    """A call on the best asset's lead over the basket."""
    return jnp.maximum(prices.max() - prices.mean() - 10, 0)


def _cases() -> dict[str, tuple[Any, js.Option]]:
    unequal = js.BlackScholes(100.0, np.linspace(0.15, 0.35, 5), 0.03, 0.08, 0.3)
    spots = [90.0, 95.0, 100.0, 105.0, 110.0]
    heston = js.MultiHeston(spots, **VARIANCE, rate=0.05, correlation=0.4)
    cases = {
        "Plain function, 5 assets": (unequal, js.Option(_dispersion, 3.0, 9)),
        "Heston basket put, 5 assets": (heston, js.Option(js.BasketPut(100.0), 1.0, 12)),
    }
    if (path := data_file("market/prices_long_dow_2017.csv")) is not None:
        market = js.BlackScholes.from_history(js.read_prices(path).iloc[:, :10], 0.04)
        put = js.MinPut(100.0, initial_levels=market.spot)
        cases["Worst-of put, 10 Dow stocks"] = (market, js.Option(put, 1.0, 12))
    return cases


def _shown(estimate: Any) -> str:
    return f"{estimate[0]:.4g} \u00b1 {estimate[1]:.2g}"


def gaps() -> None:
    header("Contract", "Lower bound", "Gap", "95% interval", "European", "Seconds")
    for name, case in _cases().items():
        solution, seconds = timed(js.price, *case, key=KEY)
        stats = solution.stats
        cells = (
            f"{stats.gap.value / solution.value:.3%}",
            "{:.4f} to {:.4f}".format(*stats.interval),
        )
        row(name, _shown(stats.lower), *cells, f"{stats.european.value:.4f}", f"{seconds:.0f}")


def _bumped(
    market: Any, option: js.Option, policy: Any, field: str, size: float
) -> tuple[float, float]:
    """A central difference of the lower bound in the first entry of a field, over several seeds."""
    method = js.LongstaffSchwartz(pricing_paths=2**16, outer_paths=32, inner_paths=2)

    def moved(by: float, seed: int) -> float:
        def add(x: jax.Array) -> jax.Array:
            return x.at[0].add(by) if x.ndim else x + by

        other = eqx.tree_at(lambda m: getattr(m, field), market, replace_fn=add)
        key = jax.random.key(seed + 1)
        return float(js.price(other, option, method, key=key, policy=policy).stats.lower.value)

    slopes = [(moved(size, seed) - moved(-size, seed)) / (2 * size) for seed in range(SEEDS)]
    return float(np.mean(slopes)), float(np.std(slopes, ddof=1) / SEEDS**0.5)


def greeks() -> None:
    header("Contract", "Greek", "Found", "By bumps", "Apart, in errors")
    for name, (market, option) in _cases().items():
        solution, found = js.greeks(market, option, js.LongstaffSchwartz(2e-3), key=KEY)
        heston = isinstance(market, js.MultiHeston)
        for greek, field, size, unit in [
            ("delta", "spot", 0.02 * float(market.spot[0]), 1),
            ("vega", "v0", 0.008, 2 * VARIANCE["v0"] ** 0.5)
            if heston
            else ("vega", "volatility", 0.01, 1),
            ("rho", "rate", 0.004, 1),
        ]:
            ours = [float(np.ravel(x)[0]) for x in getattr(found, greek)]
            bumped = unit * np.array(_bumped(market, option, solution.stats.policy, field, size))
            apart = abs(ours[0] - bumped[0]) / np.hypot(ours[1], bumped[1])
            row(name, greek, _shown(ours), _shown(bumped), f"{apart:.1f}")


def heston() -> None:
    header("Option", "Exact or ADI", "Its error", "95% interval by simulation", "Covers")
    wild = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "sigma": 1.0, "rho": -0.9}
    calm = wild | {"sigma": 0.0}
    for name, parameters, rate, option, truth in [
        ("Put, 12 dates", VARIANCE, 0.05, js.Option(js.Put(100.0), 1.0, 12), None),
        ("Call, T = 10, sigma = 1", wild, 0.0, js.Option(js.Call(100.0), 10.0), 13.084670),
        ("Call, sigma = 0", calm, 0.05, js.Option(js.Call(100.0), 1.0), 10.450584),
    ]:
        market = js.Heston(100.0, **parameters, rate=rate)
        error = 0.0
        if truth is None:
            grid = js.ADI(rtol=None, spot_nodes=300, variance_nodes=120, steps=240)
            solution = js.price(market, option, grid)
            truth, error = float(solution.value), float(solution.stats.error)
        low, high = js.price(market, option, js.LongstaffSchwartz(), key=KEY).stats.interval
        row(name, f"{truth:.4f}", f"{error:.4f}", f"{low:.4f} to {high:.4f}", low <= truth <= high)


if __name__ == "__main__":
    run(__doc__, [gaps, greeks, heston], quick=gaps)
