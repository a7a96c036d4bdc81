"""`HierarchicalTucker` at real size, and the coverage of its error.

`index` and `release` read CDS spreads from the folder in JAXTENSOR_DATA.
"""

from functools import partial

import numpy as np
from common import data_file, in_fresh_process, peak_gigabytes, timed
from credit_chain import Chain
from credit_dense import legs_of
from parts import digits, log, row, run, setting, table
from release import _by_turns, _compared, _exported, _measure

from jaxtensor import RESULTS
from jaxtensor import solvers as js

POINTS = [0, 0.03, 0.07, 0.1, 0.15, 0.3, 1]


def cdx_intensities() -> np.ndarray:
    path = data_file("market/CDX_NA_IG_S7_SPREADS.csv")
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=2, encoding="utf-8-sig") / 0.6e4


def factor_pair(
    volatility: np.ndarray, loading: np.ndarray, correlation: float, *terms: np.ndarray
) -> tuple[js.Factor, js.Factor]:
    """A factor, and one for `ForwardEquation` whose multiplier has the same law.

    The variables take turns at two reversions, drifts and starts. Those of one turn act as one.
    """
    turns = np.arange(len(volatility)) % 2
    sums = (turns == np.unique(turns)[:, None]) * loading
    correlations = np.where(np.eye(len(turns)), 1, correlation)
    covariance = sums * volatility @ correlations @ (sums * volatility).T
    roots, (reversion, drift, start) = np.diag(covariance) ** 0.5, (x[turns] for x in terms)
    own = {"reversion": reversion, "drift": drift, "start": start, "correlation": correlation}
    reduced = {"reversion": reversion[:2], "drift": sums @ drift, "start": sums @ start}
    reduced["correlation"] = covariance[0, -1] / roots.prod() * (len(roots) - 1)
    return js.Factor(volatility, loading=loading, **own), js.Factor(roots, **reduced)


def _factors(variables: int) -> tuple[js.Factor | None, js.Factor | None]:
    if variables < 2:
        return (js.Factor(0.3, reversion=0.5) if variables else None,) * 2
    volatility = np.array([0.3, 0.4]) / 2**0.5
    return factor_pair(volatility, np.ones(variables), 0.3, np.array([0.2, 1]), *np.zeros((2, 2)))


def _index(variables: int, rtol: float) -> tuple[object, ...]:
    contract, method = js.Tranches(POINTS, 5), js.HierarchicalTucker(rtol)
    pool, reduced = (
        js.CreditPool(cdx_intensities(), rate=0.03, contagion=0.3, factor=factor)
        for factor in _factors(variables)
    )
    solution, first = timed(js.price, pool, contract, method, throw=False)
    warm, memory = timed(js.price, pool, contract, method, throw=False)[1], peak_gigabytes()
    forward = js.price(reduced, contract, js.ForwardEquation(rtol / 10), throw=False)
    distance = np.abs(legs_of(solution) - legs_of(forward)) / np.array(solution.stats.errors)
    details, met = solution.stats.details, solution.result == RESULTS.successful
    sizes = f"{rtol:g}" + ", missed" * (not met), details.ranks.max(), details.basis_size
    return variables, *sizes, digits(first), digits(warm), f"{memory:.1f}", f"{distance.max():.2f}"


@table("Variables", "rtol", "Rank", "Wavelets", "First, s", "Warm, s", "GB", "Distance / error")
def index() -> None:
    for case in [(0, 1e-2), (0, 1e-3), (1, 1e-2), (1, 1e-3), (2, 1e-2)]:
        row(*in_fresh_process(_index, *case))


@table("The commit, s", "The working tree, s", "Speed-up", "Expected losses differ by", slow=True)
def release() -> None:
    """The first row of `index` from a fresh process, against the commit of `release.py`."""
    inputs = {"intensity": cdx_intensities(), "points": POINTS}
    with _exported() as trees:
        old, new = _by_turns(trees, partial(_measure, function="hierarchical_tucker", **inputs))
    row(*_compared(old["first"], new["first"]), f"{abs(old['losses'] - new['losses']).max():.1e}")


def with_contagion(seed: int) -> tuple[js.CreditPool, js.Tranches, np.ndarray]:
    """Thirty names of three kinds, so that the chain of their three counts is exact."""
    random = np.random.default_rng(seed)
    kinds = random.permutation(np.arange(30) % 3)
    intensity = 10 ** random.uniform(-2.7, -1) * random.lognormal(0, 0.8, (3, 2))
    terms = {"contagion": random.uniform(0, 0.8), "recovery": np.full(30, 0.4)}
    if seed % 2:
        terms["recovery"] = random.uniform(0.1, 0.7, 3)[kinds]
    if seed % 4 > 1:
        strengths = random.uniform(0, 0.3, (3, 3)) + np.diag(random.uniform(0, 0.7, 3))
        terms |= {"contagion": strengths, "sectors": kinds}
    pool = js.CreditPool(intensity[kinds], times=[1, 2], rate=random.uniform(0, 0.06), **terms)
    points = np.cumsum([0, *random.uniform(0.03, 0.12, 3)])
    contract = js.Tranches([*points, 1], random.integers(2, 8))
    return pool, contract, Chain(pool).swap_legs(contract)


def with_factor(seed: int) -> tuple[js.CreditPool, js.Tranches, np.ndarray]:
    """Three names, and one to four variables."""
    random, count = np.random.default_rng(seed), 1 + seed % 4
    volatility, loading = random.uniform(0.1, 0.6, count), random.uniform(-0.5, 1, count)
    terms = random.uniform([0, -0.1, -0.3], [1.5, 0.2, 0.3], (2, 3)).T
    factors = factor_pair(volatility, loading, random.uniform(-0.2, 0.6), *terms)
    intensity, contagion = random.uniform(0.01, 0.15, 3), random.uniform(0, 1)
    pool, reduced = (
        js.CreditPool(intensity, rate=0.03, contagion=contagion, factor=each) for each in factors
    )
    contract, nodes = js.Tranches([0, 0.15, 0.4, 1], 3, 1), 16 if count > 1 else 48
    return (
        pool,
        contract,
        legs_of(js.price(reduced, contract, js.ForwardEquation(1e-5, nodes=nodes))),
    )


@table("Pools", "Tried", "Converged", "Covered", "Median of error / stated", "Largest")
def coverage() -> None:
    """JAXTENSOR_POOLS of each kind, by default 40. Each counts by its worst leg."""
    for label, draw in [("Contagion and sectors", with_contagion), ("A factor", with_factor)]:
        ratios, converged = [], 0
        for seed in range(setting("POOLS", 40)):
            (pool, contract, exact), rtol = draw(seed), [1e-2, 1e-3][seed // 4 % 2]
            solution = js.price(pool, contract, js.HierarchicalTucker(rtol), throw=False)
            ratios.append(np.max(abs(legs_of(solution) - exact) / np.array(solution.stats.errors)))
            converged += bool(solution.result == RESULTS.successful)
            sizes = solution.stats.details.ranks[0], solution.stats.details.basis_size
            log(f"{seed}: rank {sizes[0]}, {sizes[1]} wavelets, {converged} met, {ratios[-1]:.2f}")
        covered = int(np.sum(np.array(ratios) <= 1))
        row(label, len(ratios), converged, covered, *(f"{f(ratios):.2f}" for f in (np.median, max)))


if __name__ == "__main__":
    run(quick=index)
