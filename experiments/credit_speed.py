"""The forward equation on 125 real names: accuracy, time and memory, against Monte Carlo.

All parts but `equal` and `coverage` read quotes from the folder in JAXTENSOR_DATA.
"""

import resource
from typing import Any

import equinox as eqx
import jax
import numpy as np
from common import data_file, header, row, run, timed
from credit_chain import Chain
from credit_simulation import likelihood_ratios, simulated

import jaxtensor as jt
from jaxtensor import solvers as js

POINTS = [0, 0.03, 0.07, 0.1, 0.15, 0.3, 1]
TRANCHES = js.Tranches(POINTS, 5)
_CDX = "market/CDX_NA_IG_S7_SPREADS.csv"


def _allowed(losses: Any) -> np.ndarray:
    return np.maximum(0.005 * np.asarray(losses), 1e-5)


def _twice(function: Any, *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the seconds with compilation and without."""
    jax.clear_caches()
    _, first = timed(function, *arguments)
    found, warm = timed(function, *arguments)
    return found, first, warm


def _print_memory() -> None:
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def _fitted(path: Any, **model: Any) -> tuple[js.CreditPool, float]:
    jax.clear_caches()
    file, pool = js.read_spreads(path, 5), js.CreditPool(0, rate=0.05, names=125, **model)
    fit, seconds = timed(js.fit_intensities, pool, file.spreads, file.tenors)
    return fit.value, seconds


def _against_simulation(models: dict[str, dict[str, Any]], paths: int) -> None:
    if not (path := data_file(_CDX)):
        return
    times = ("Fit, s", "First, s", "Warm, s", "Simulation to 0.5%, s")
    header("Model", "Rank", "Largest gap / (0.5% or 1e-5)", "Largest gap / stderr", *times)
    for name, model in models.items():
        pool, fitting = _fitted(path, **model)
        solution, first, warm = _twice(js.price, pool, TRANCHES)
        stats = solution.stats
        (means, stderrs), seconds = timed(simulated, pool, POINTS, 5, paths)
        gaps = np.abs(stats.expected_loss - means)
        # A simulation's 95% interval shrinks with the root of its time.
        needed = seconds * np.max((1.96 * stderrs / _allowed(means)) ** 2)
        misses = (np.max(gaps / _allowed(means)), np.max(gaps / np.maximum(stderrs, 1 / paths)))
        cells = (f"{x:.3g}" for x in (*misses, fitting, first, warm, needed))
        row(name, stats.details.sizes["rank"], *cells)
    _print_memory()


def prices() -> None:
    _against_simulation({f"contagion {c}": {"contagion": c} for c in (0, 0.3, 1)}, 10_000_000)


def factor() -> None:
    model = {"contagion": 0.3, "factor": js.Factor(0.5, reversion=0.3)}
    _against_simulation({"contagion 0.3, factor": model}, 2_000_000)


def sectors() -> None:
    """The sectors are synthetic."""
    model = {"contagion": 0.1 + 0.7 * np.eye(5), "sectors": np.arange(125) % 5}
    _against_simulation({"five sectors": model}, 10_000_000)


def sensitivities() -> None:
    """Of each tranche's expected loss to each intensity. One simulation gives them all too."""
    if not (path := data_file(_CDX)):
        return
    intensities = 0.7 * js.read_spreads(path, 5, [5.0]).spreads[:, 0] / 0.6
    pool, paths = js.CreditPool(intensities, rate=0.05, contagion=0.3), 4_000_000

    def losses(intensity: jax.Array) -> jax.Array:
        moved = eqx.tree_at(lambda p: p.intensity, pool, intensity)
        return js.price(moved, TRANCHES).stats.expected_loss

    slopes, first, warm = _twice(jax.jacrev(losses), pool.intensity)
    (means, stderrs), seconds = timed(likelihood_ratios, pool, POINTS, 5, paths)
    bumped = []
    for name in np.argsort(intensities)[[0, 62, 124]]:
        step = 1e-3 * intensities * np.eye(125)[name]
        difference = (losses(intensities + step) - losses(intensities - step)) / (2 * step[name])
        bumped.append(np.abs(slopes[:, name] / difference - 1))
    header("Tranche", "Gap to differences", "RMS gap / stderr", "Simulation to 1%, s")
    for k in range(3):
        score = np.sqrt(np.mean(((slopes[k] - means[k]) / stderrs[k]) ** 2))
        needed = seconds * np.max((1.96 * stderrs[k] / (0.01 * slopes[k])) ** 2)
        cells = (f"{x:.3g}" for x in (np.max(bumped, axis=0)[k], score, needed))
        row(f"{POINTS[k]:.0%}-{POINTS[k + 1]:.0%}", *cells)
    print(f"\nAll 6 x 125 slopes: {first:.3g} s at first, {warm:.3g} s warm.")
    _print_memory()


def equal() -> None:
    """Against the birth chain. A list of equal intensities takes the route of unequal ones."""
    header("Intensity", "Contagion", "Mean defaults", "Largest gap / (0.5% or 1e-5)")
    for intensity, contagion in [(0.006, 0), (0.006, 0.3), (0.004, 1), (0.016, 0.3), (0.08, 0)]:
        pool = js.CreditPool(np.full(125, intensity), rate=0.05, contagion=contagion)
        stats, exact = js.price(pool, TRANCHES).stats, Chain(pool).swap_legs(TRANCHES)[2]
        gap = np.max(np.abs(stats.expected_loss - exact) / _allowed(exact))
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


def coverage() -> None:
    """The stated error against the true one, on random pools that have an exact solution."""
    header("Names", "Sectors", "Converged", "True / tolerance", "True / stated", "Seconds")
    for pool in map(_random_pool, range(100, 118)):
        solution, seconds = timed(js.price, pool, TRANCHES, throw=False)
        stats, exact = solution.stats, Chain(pool).swap_legs(TRANCHES)
        errors = np.abs(np.array([stats.protection, stats.annuity, stats.expected_loss]) - exact)
        tolerance = 1e-3 * (exact + 1e-3)
        true, stated = (np.max(each / tolerance) for each in (errors, np.array(stats.errors)))
        converged = bool(solution.result == jt.RESULTS.successful)
        cells = (f"{x:.2g}" for x in (true, true / stated, seconds))
        row(pool.names, pool.sectors is not None, converged, *cells)


def itraxx() -> None:
    if not (path := data_file("market/itraxx_europe_2007-01-31.csv")):
        return
    file = js.read_tranche_quotes(path)
    contract = js.Tranches(file.points, file.terms["maturity"], running=file.running)
    quotes = js.TrancheQuotes(contract, file.upfront, spreads=file.terms["index"])
    models = {
        "copula": {"copula_correlation": 0.3},
        "contagion": {"contagion": 0.3},
        "contagion and factor": {"contagion": 0.1, "factor": js.Factor(0.5)},
    }
    header("Model", "Residuals", "RMS", "RMS in bp", "Seconds")
    for name, model in models.items():
        pool = js.CreditPool(0, rate=file.terms["rate"], names=125, **model)
        fit, seconds = timed(js.calibrate, pool, quotes)
        legs = fit.stats.prices.stats
        running = 1e4 * np.sqrt(np.mean(((legs.upfront - file.upfront) / legs.annuity) ** 2))
        residuals = ", ".join(f"{x:+.2f}" for x in fit.stats.errors)
        row(name, residuals, *(f"{x:.3g}" for x in (fit.stats.rmse, running, seconds)))
    misses = []
    for rho in np.linspace(0, 0.9, 91):
        pool = js.CreditPool(0.00382, rate=file.terms["rate"], names=125, copula_correlation=rho)
        legs = js.price(pool, contract).stats
        misses.append(1e4 * np.sqrt(np.mean(((legs.upfront - file.upfront) / legs.annuity) ** 2)))
    print(f"\nThe least RMS in bp of any copula correlation: {min(misses):.3g}")


if __name__ == "__main__":
    run(__doc__, [prices, factor, sectors, sensitivities, equal, coverage, itraxx], quick=equal)
