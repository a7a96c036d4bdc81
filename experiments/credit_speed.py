"""The forward equation on 125 real names: accuracy, time and memory, against Monte Carlo.

All parts but `equal`, `coverage` and `sectors` read quotes from the folder in JAXTENSOR_DATA.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from common import data_file, in_fresh_process, peak_gigabytes, timed
from credit_chain import Chain
from credit_simulation import likelihood_ratios, simulated
from parts import digits, log, note, row, run, table

import jaxtensor as jt
from jaxtensor import solvers as js

POINTS = [0, 0.03, 0.07, 0.1, 0.15, 0.3, 1]
TRANCHES = js.Tranches(POINTS, 5)
_CDX = "market/CDX_NA_IG_S7_SPREADS.csv"
# With the paths of the simulation. The sectors are synthetic.
_MODELS = {
    "No contagion": ({"contagion": 0}, 10**7),
    "Contagion 0.3": ({"contagion": 0.3}, 10**7),
    "Contagion 1": ({"contagion": 1}, 10**7),
    "Contagion 0.3 and a factor": (
        {"contagion": 0.3, "factor": js.Factor(0.5, reversion=0.3)},
        2 * 10**6,
    ),
    "Five sectors": ({"contagion": 0.1 + 0.7 * np.eye(5), "sectors": np.arange(125) % 5}, 10**7),
}


def _tolerance(losses: Any) -> np.ndarray:
    return np.maximum(0.005 * np.asarray(losses), 1e-5)


def _first_and_warm(function: Any, *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the seconds with compilation and without."""
    jax.clear_caches()
    _, first = timed(function, *arguments)
    found, warm = timed(function, *arguments)
    return found, first, warm


def cdx_pool(**model: object) -> js.CreditPool:
    """With the intensities that fit the index's spreads."""
    file = js.read_spreads(data_file(_CDX), 5)
    pool = js.CreditPool(0, rate=0.05, names=125, **model)
    return js.fit_intensities(pool, file.spreads, file.tenors).value


def _against_simulation(name: str) -> list[object]:
    model, paths = _MODELS[name]
    pool, fitting = timed(cdx_pool, **model)
    solution, first, warm = _first_and_warm(js.price, pool, TRANCHES)
    (means, stderrs), seconds = timed(simulated, pool, POINTS, 5, paths)
    gap = np.max(np.abs(solution.stats.expected_loss - means) / np.maximum(stderrs, 1 / paths))
    # A simulation's 95% interval shrinks with the root of its time.
    needed = seconds * np.max((1.96 * stderrs / _tolerance(means)) ** 2)
    cells = [digits(x, 2) for x in (gap, fitting, first, warm)]
    rank = solution.stats.details.sizes["rank"]
    return [rank, *cells, f"{peak_gigabytes():.2f}", digits(needed, 2)]


@table("Model", "Rank", "Gap", "Fit, s", "First, s", "Warm, s", "Peak, GB", "Simulation, s")
def prices() -> None:
    data_file(_CDX)  # skips here, and not in a child
    for name in _MODELS:
        row(name, *in_fresh_process(_against_simulation, name))


@table("Tranche", "Relative gap to finite differences", "Simulation, s")
def sensitivities() -> None:
    """Of each tranche's expected loss to each intensity. One simulation gives them all too."""
    intensities = 0.7 * js.read_spreads(data_file(_CDX), 5, [5.0]).spreads[:, 0] / 0.6
    pool, paths = js.CreditPool(intensities, rate=0.05, contagion=0.3), 4_000_000

    def losses(intensity: jax.Array) -> jax.Array:
        changed = eqx.tree_at(lambda p: p.intensity, pool, intensity)
        return js.price(changed, TRANCHES).stats.expected_loss

    jacobian, first, warm = _first_and_warm(jax.jacrev(losses), pool.intensity)
    (means, stderrs), seconds = timed(likelihood_ratios, pool, POINTS, 5, paths)
    bumped = []
    for name in np.argsort(intensities)[[0, 62, 124]]:
        step = 1e-3 * intensities * np.eye(125)[name]
        difference = (losses(intensities + step) - losses(intensities - step)) / (2 * step[name])
        bumped.append(np.abs(jacobian[:, name] / difference - 1))
    for k in range(3):
        score = np.sqrt(np.mean(((jacobian[k] - means[k]) / stderrs[k]) ** 2))
        log(f"The RMS gap to the simulation is {score:.2f} standard errors.")
        needed = seconds * np.max((1.96 * stderrs[k] / (0.01 * jacobian[k])) ** 2)
        gap = np.max(bumped, axis=0)[k]
        row(f"{100 * POINTS[k]:g}-{100 * POINTS[k + 1]:g}%", f"{gap:.1e}", digits(needed))
    note(f"All 750 derivatives take {digits(warm, 2)} s, or {first:.0f} s with compilation.")


@table("Intensity", "Contagion", "Mean defaults", "Largest gap / (0.5% or 1e-5)")
def equal() -> None:
    """Against the birth chain. A list of equal intensities takes the route of unequal ones."""
    for intensity, contagion in [(0.006, 0), (0.006, 0.3), (0.004, 1), (0.016, 0.3), (0.08, 0)]:
        pool = js.CreditPool(np.full(125, intensity), rate=0.05, contagion=contagion)
        stats, exact = js.price(pool, TRANCHES).stats, Chain(pool).swap_legs(TRANCHES)[2]
        gap = np.max(np.abs(stats.expected_loss - exact) / _tolerance(exact))
        row(intensity, contagion, f"{exact @ np.diff(POINTS) * 125 / 0.6:.1f}", f"{gap:.1e}")


def _random_pool(seed: int) -> js.CreditPool:
    rng, sizes = np.random.default_rng(seed), [[1] * 12, [60, 45, 20], [100, 20, 4, 1]][seed % 3]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    level = rng.choice([0.003, 0.01, 0.04]) * (3 if len(groups) < 20 else 1)
    intensity = level * np.exp(rng.normal(size=(len(sizes), 1)) * rng.uniform(0.3, 1.3))
    intensity = intensity * np.exp(0.4 * rng.normal(size=(len(sizes), 2)))
    terms: dict[str, Any] = {"contagion": rng.choice([0, 0.1, 0.3, 1])}
    if rng.random() < 0.3:
        matrix = (terms["contagion"] + 0.05) * (np.eye(3) + rng.uniform(0, 0.4, (3, 3)))
        terms = {"contagion": matrix, "sectors": groups % 3}
    if rng.random() < 0.5:
        recovery, notional = rng.uniform([0.1, 0.5], [0.7, 2], (len(sizes), 2))[groups].T
        terms |= {"recovery": recovery, "notional": notional}
    return js.CreditPool(intensity[groups], rate=0.04, times=[2.1, 5], **terms)


def _coverage(pools: list[js.CreditPool]) -> list[object]:
    """The stated error against the true one, on pools that have an exact solution."""
    converged = []
    for pool in pools:
        solution = js.price(pool, TRANCHES, throw=False)
        stats, exact = solution.stats, Chain(pool).swap_legs(TRANCHES)
        errors = np.abs(np.array([stats.protection, stats.annuity, stats.expected_loss]) - exact)
        tolerance = 1e-3 * (exact + 1e-3)
        true, stated = (np.max(each / tolerance) for each in (errors, np.array(stats.errors)))
        log(f"{pool.names} names, {stats.details.sizes}: true {true:.2g}, stated {stated:.2g}")
        if solution.result == jt.RESULTS.successful:
            converged.append((true, true / stated))
    return [len(pools) - len(converged), *(f"{x:.2f}" for x in np.max(converged, axis=0))]


_COVERAGE = ("Not converged", "Worst true / tolerance", "Worst true / stated")


@table("Pools", "With 125 names in sectors", *_COVERAGE)
def coverage() -> None:
    pools = [_random_pool(seed) for seed in range(100, 118)]
    hard = sum(pool.names == 125 and pool.sectors is not None for pool in pools)
    row(len(pools), hard, *_coverage(pools))


def _sector_pool(seed: int, sectors: int, sizes: list[int]) -> js.CreditPool:
    """With groups of equal names, and unequal losses for one seed in four."""
    rng, groups = np.random.default_rng([sectors, seed]), np.repeat(np.arange(len(sizes)), sizes)
    spreads = rng.normal(size=(len(sizes), 1)) + 0.5 * rng.normal(size=(len(sizes), 2))
    intensity = rng.uniform(0.1, 0.5) / len(groups) * np.exp(spreads)
    between = rng.exponential(0.3, (sectors, sectors)) * (rng.random((sectors, sectors)) < 0.5)
    contagion = rng.uniform(0.3, 1) * (np.diag(rng.uniform(0.5, 2.5, sectors)) + between)
    recovery = rng.uniform(0.1, 0.7, len(sizes))[groups] if seed % 4 == 3 else 0.4
    terms = {"contagion": contagion, "sectors": groups % sectors, "recovery": recovery}
    return js.CreditPool(intensity[groups], rate=0.04, times=[2.1, 5], **terms)


@table("Sectors", "Names", "Pools", *_COVERAGE)
def sectors() -> None:
    for count, sizes in [(2, [30, 15, 4, 1]), (5, [12, 8, 5, 3, 1, 1]), (12, [8, 4] + [1] * 10)]:
        row(count, sum(sizes), 4, *_coverage([_sector_pool(x, count, sizes) for x in range(4)]))


if __name__ == "__main__":
    run(quick=equal)
