"""Contracts and models for which no table exists: duality gaps, and Greeks against bumped prices.

The worst-of put reads a third-party price history from the folder in JAXTENSOR_DATA.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from bermudan_cases import dispersion, dow_put
from common import KEY, timed
from parts import row, run, table

from jaxtensor import solvers as js

VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.5, "rho": -0.7}
SEEDS = 6


def _cases() -> Iterator[tuple[str, js.BlackScholes | js.MultiHeston, js.Option]]:
    yield "Plain function, 5 assets", *dispersion()
    spots = [90.0, 95.0, 100.0, 105.0, 110.0]
    heston = js.MultiHeston(spots, **VARIANCE, rate=0.05, correlation=0.4)
    yield "Heston basket put, 5 assets", heston, js.Option(js.BasketPut(100.0), 1.0, 12)
    yield "Worst-of put, 10 Dow stocks", *dow_put(js.MinPut, 10)


def _with_stderr(estimate: Any) -> str:
    return f"{estimate[0]:.4g} \u00b1 {estimate[1]:.2g}"


@table("Contract", "Lower bound", "Duality gap", "95% interval", "European", "Seconds")
def gaps() -> None:
    for name, *case in _cases():
        solution, seconds = timed(js.price, *case, key=KEY)
        stats = solution.stats
        cells = (
            f"{stats.gap.value / solution.value:.3%}",
            "{:.4f} to {:.4f}".format(*stats.interval),
        )
        european = f"{stats.european.value:.4f}"
        row(name, _with_stderr(stats.lower), *cells, european, f"{seconds:.0f}")


def _bump_and_revalue(
    market: Any, option: js.Option, policy: Any, field: str, size: float
) -> tuple[float, float]:
    """A central difference of the lower bound in the first entry of a field, over several seeds."""
    method = js.LongstaffSchwartz(pricing_paths=2**16, outer_paths=32, inner_paths=2)

    def lower_bound(by: float, seed: int) -> float:
        def add(x: jax.Array) -> jax.Array:
            return x.at[0].add(by) if x.ndim else x + by

        other = eqx.tree_at(lambda m: getattr(m, field), market, replace_fn=add)
        key = jax.random.key(seed + 1)
        return float(js.price(other, option, method, key=key, policy=policy).stats.lower.value)

    differences = [
        (lower_bound(size, seed) - lower_bound(-size, seed)) / (2 * size) for seed in range(SEEDS)
    ]
    return float(np.mean(differences)), float(np.std(differences, ddof=1) / SEEDS**0.5)


@table("Contract", "Greek", "By `greeks`", "By bump and revalue", "Difference, in standard errors")
def greeks() -> None:
    for name, market, option in _cases():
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
            bumped = unit * np.array(
                _bump_and_revalue(market, option, solution.stats.policy, field, size)
            )
            apart = abs(ours[0] - bumped[0]) / np.hypot(ours[1], bumped[1])
            row(name, greek, _with_stderr(ours), _with_stderr(bumped), f"{apart:.1f}")


@table("Option", "Exact or ADI", "Its error", "95% interval by simulation", "Covers")
def heston() -> None:
    extreme = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "sigma": 1.0, "rho": -0.9}
    deterministic = extreme | {"sigma": 0.0}
    for name, parameters, rate, option, truth in [
        ("Put, 12 dates", VARIANCE, 0.05, js.Option(js.Put(100.0), 1.0, 12), None),
        ("Call, T = 10, sigma = 1", extreme, 0.0, js.Option(js.Call(100.0), 10.0), 13.084670),
        ("Call, sigma = 0", deterministic, 0.05, js.Option(js.Call(100.0), 1.0), 10.450584),
    ]:
        market = js.Heston(100.0, **parameters, rate=rate)
        error = ""
        if truth is None:
            grid = js.ADI(rtol=None, spot_nodes=300, variance_nodes=120, steps=240)
            solution = js.price(market, option, grid)
            truth, error = float(solution.value), f"{solution.stats.error:.4f}"
        low, high = js.price(market, option, js.LongstaffSchwartz(), key=KEY).stats.interval
        row(name, f"{truth:.4f}", error, f"{low:.4f} to {high:.4f}", low <= truth <= high)


if __name__ == "__main__":
    run(quick=gaps)
