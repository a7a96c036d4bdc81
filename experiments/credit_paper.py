"""The experiments of Kiesel, Rupp and Urban, by the backward equation in hierarchical Tucker form.

With no argument it runs `model`, `scaling`, `figures` and `dense`. `figures` writes to
build/figures. The slow parts `realistic` and `realistic_factor` run only when named, and read CDS
spreads from the folder in JAXTENSOR_DATA.
"""

import functools
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import data_file, header, row, run, save_figure, timed
from credit_dense import dense_legs
from matplotlib.figure import Figure

from jaxtensor import RESULTS, Solution
from jaxtensor import solvers as js

# The paper gives no coefficients for its model problem, so these are ours.
RATE, VOLATILITY, DRIFT, START, MATURITY = 0.05, 0.4, 0.1, 0.5, 1.0
NAMES = (16, 32, 64, 128, 256, 512)


def model_problem(names: int) -> tuple[js.CreditPool, js.CashCDO]:
    """Independent names, whose coupons all end when the factor leaves (0, 1)."""
    factor = js.Factor(VOLATILITY, loading=0.0, drift=DRIFT, start=START, knock_out=(0, 1))
    pool = js.CreditPool(np.linspace(0.01, 0.05, names), rate=RATE, recovery=0.0, factor=factor)
    return pool, js.CashCDO([0, 1], MATURITY, coupon=np.linspace(0.04, 0.08, names), final=0.0)


def closed_form(
    pool: js.CreditPool, contract: js.CashCDO, time: Any = 0.0, y: Any = START
) -> np.ndarray:
    """Each live name's value, on a last axis: a sine series for the chance of staying inside."""
    waves, tilt = np.pi * np.arange(1, 2001), DRIFT / VOLATILITY**2
    sines = 2 * waves * (1 - np.cos(waves) * np.exp(tilt)) / (tilt**2 + waves**2)
    decays = RATE + np.asarray(pool.intensity)[:, None] + VOLATILITY**2 * (tilt**2 + waves**2) / 2
    left, y = MATURITY - np.asarray(time)[..., None, None], np.asarray(y)[..., None]
    shapes = np.exp(-tilt * y) * np.sin(waves * y) * sines
    annuities = np.einsum("...nk,...k->...n", -np.expm1(-decays * left) / decays, shapes)
    return np.asarray(contract.coupon) * annuities


@functools.cache
def _solved(names: int, **settings: Any) -> tuple[Solution, float]:
    method = js.HierarchicalTucker(**{"rtol": 1e-4, **settings})
    return timed(js.price, *model_problem(names), method, throw=False)


def _error(names: int, solution: Solution) -> float:
    return abs(float(solution.value[0]) / closed_form(*model_problem(names)).sum() - 1)


def _converged(solution: Solution) -> str:
    return "yes" if solution.result == RESULTS.successful else "no"


def _work(solution: Solution) -> list[str]:
    """The steps, wavelets, largest rank and mean iterations of the finest solve."""
    details = solution.stats.details
    sizes = len(details.iterations), details.basis_size, details.ranks.max()
    return [*map(str, sizes), f"{details.iterations.mean():.1f}"]


_WORK = ("Steps", "Wavelets", "Rank", "Iterations a step")


def model() -> None:
    """128 names. The first row pays for all compilation."""
    print(f"\nClosed form: {closed_form(*model_problem(128)).sum():.7f}")
    header("Settings", "Value", "Relative error", "Estimate", "Converged", *_WORK, "Seconds")
    for label, settings in [
        ("rtol 1e-4, adaptive", {}),
        ("20 steps, level 4, rank 5", {"steps": 20, "level": 4, "max_rank": 5, "rtol": 1e-3}),
    ]:
        solution, seconds = _solved(128, **settings)
        value, estimate = float(solution.value[0]), float(solution.stats.error[0])
        errors = f"{_error(128, solution):.1e}", f"{estimate / value:.1e}"
        row(
            label, f"{value:.7f}", *errors, _converged(solution), *_work(solution), f"{seconds:.1f}"
        )


@functools.cache
def _timings() -> dict[int, tuple[Solution, float]]:
    """After a call with 128 names, which compiles what all sizes share."""
    _solved(128)
    return {names: _solved.__wrapped__(names) for names in NAMES}


def scaling() -> None:
    header("Names", "Relative error", "Converged", *_WORK, "Seconds")
    for names, (solution, seconds) in _timings().items():
        error = f"{_error(names, solution):.1e}"
        row(names, error, _converged(solution), *_work(solution), f"{seconds:.1f}")
    seconds = np.array([each for _, each in _timings().values()])
    slope, fixed = np.polyfit(NAMES, seconds, 1)
    power = np.polyfit(np.log(NAMES), np.log(seconds), 1)[0]
    print(f"\nSeconds: {fixed:.1f} + {slope:.3f} a name. As a power of the names: {power:.2f}.")


def figures() -> None:
    y = np.linspace(0, 1, 41)
    # The state with every name gone is so unlikely that only a tight truncation reaches it.
    details = _solved(128, steps=20, level=4, rtol=1e-7)[0].stats.details
    alive, gone = (details.values(np.full(128, state), y)[..., 0] for state in (0, 1))
    exact = closed_form(*model_problem(128), details.times[:, None], y).sum(axis=-1)
    print(f"\nFigure 4: the largest value is {exact.max():.3f}.")
    print(f"With no default, the largest error is {np.abs(alive - exact).max():.1e}.")
    print(f"With every name gone, the largest value is {np.abs(gone).max():.1e}, in place of 0.")
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    _draw_surfaces(figure, 1, "128 names, no default", details.times, y, [alive])
    _draw_surfaces(figure, 2, "128 names, all in default", details.times, y, [gone])
    save_figure(figure, "credit-figure-4.png")

    details = _solved(2, steps=20, level=4)[0].stats.details
    states = [details.values(state, y)[..., 0] for state in np.ndindex(2, 2)]
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    _draw_surfaces(figure, 1, "2 names, all four states", details.times, y, states)
    axes = figure.add_subplot(1, 2, 2, xlabel="names", ylabel="seconds", title="Time of a price")
    axes.plot(NAMES, [seconds for _, seconds in _timings().values()], "o-")
    axes.set(xlim=(0, None), ylim=(0, None))
    save_figure(figure, "credit-figure-5.png")


def _draw_surfaces(
    figure: Figure, place: int, title: str, times: np.ndarray, y: np.ndarray, values: list[Any]
) -> None:
    axes: Any = figure.add_subplot(1, 2, place, projection="3d")
    for surface in values:
        style = {"cmap": "viridis"} if len(values) == 1 else {"alpha": 0.5}
        axes.plot_surface(times[:, None], y, np.asarray(surface), **style)
    axes.set(xlabel="time", ylabel="factor", zlabel="value", title=title)


def dense() -> None:
    """Eight names, against all 256 equations on the same wavelets and steps."""
    intensity, points = np.linspace(0.02, 0.1, 8), [0, 0.1, 0.3, 1]
    factor, swap = js.Factor(0.4, reversion=0.5), js.Tranches(points, 0.5)
    plain = {"rate": 0.03, "contagion": 0.4, "factor": factor}
    uneven = {
        "rate": lambda t, y: 0.02 + 0.01 * t + 0.02 * y[0],
        "recovery": np.linspace(0.6, 0.2, 8),
        "notional": np.array([1, 3, 2, 1.5, 1, 2.5, 2, 1]),
        "contagion": np.array([[0.6, 0.1], [0.3, 0.9]]),
        "sectors": list("abbaabab"),
        "factor": js.Factor(lambda t: 0.3 + 0.2 * t, drift=0.1, reversion=0.5),
    }
    cash = js.CashCDO(points, 0.5, coupon=0.06, coupon_scale=lambda t, y: jnp.exp(t * y[0] / 2))
    two = js.Factor([0.4, 0.3], loading=[1, -0.5], reversion=[0.5, 0.2], correlation=0.4)
    function = {"contagion": lambda gone: 1 + jnp.sqrt(gone @ jnp.linspace(0.2, 1, 8))}
    header("Case", "Largest difference in a leg", *_WORK, "Seconds")
    for label, terms, contract, level in [
        ("Factor, contagion, tranches", plain, swap, 2),
        ("Sectors, unequal names, varying rate", uneven, swap, 2),
        ("The same, as a cash CDO", uneven, cash, 2),
        ("Two variables", plain | {"factor": two}, swap, 1),
        ("Contagion as a function", plain | function, swap, 2),
    ]:
        pool = js.CreditPool(intensity, **terms)
        method = js.HierarchicalTucker(1e-9, steps=4, level=level, max_rank=256)
        # Both sides share the coarse grid, whose own error is far above this tolerance.
        solution, seconds = timed(js.price, pool, contract, method, throw=False)
        details = solution.stats.details
        # A senior leg can be negative on this grid, and the price has that raised to zero.
        today = np.asarray(details.values(np.zeros(8)))[..., 0, :]
        difference = np.abs(today - dense_legs(pool, contract, details, level)[0]).max()
        row(label, f"{difference:.1e}", *_work(solution), f"{seconds:.1f}")


def realistic() -> None:
    """125 unequal names with contagion, against the forward equation."""
    _compare_with_forward(None, 5.0, 1e-2)


def realistic_factor() -> None:
    """Over one year only, because longer maturities take too long with a factor."""
    _compare_with_forward(js.Factor(0.3, reversion=0.5), 1.0, 3e-2)


def _compare_with_forward(factor: js.Factor | None, maturity: float, rtol: float) -> None:
    if not (path := data_file("market/CDX_NA_IG_S7_SPREADS.csv")):
        return
    spreads = np.loadtxt(path, delimiter=",", skiprows=1, usecols=2, encoding="utf-8-sig") / 1e4
    pool = js.CreditPool(spreads / 0.6, rate=0.03, contagion=0.3, factor=factor)
    contract = js.Tranches([0, 0.03, 0.07, 0.1, 0.15, 0.3, 1], maturity)
    forward, fast = timed(js.price, pool, contract, js.ForwardEquation())
    backward, slow = timed(js.price, pool, contract, js.HierarchicalTucker(rtol), throw=False)
    header("Years", "rtol", "Converged", *_WORK, "Lost mass", "Seconds", "Forward, seconds")
    lost = f"{backward.stats.details.lost_mass:.1e}"
    row(maturity, rtol, _converged(backward), *_work(backward), lost, f"{slow:.0f}", f"{fast:.1f}")
    header("Tranche", "Expected loss", "Forward", "Difference", "Estimate", "Spread, bp", "Forward")
    for k, (attach, detach) in enumerate(zip(contract.attach, contract.detach, strict=True)):
        ours, theirs = (float(each.stats.expected_loss[k]) for each in (backward, forward))
        errors = f"{ours - theirs:.1e}", f"{backward.stats.errors.expected_loss[k]:.1e}"
        quotes = (f"{1e4 * each.value[k]:.3f}" for each in (backward, forward))
        row(f"{100 * attach:g}-{100 * detach:g}%", f"{ours:.7f}", f"{theirs:.7f}", *errors, *quotes)


if __name__ == "__main__":
    slow_parts = [realistic, realistic_factor] if sys.argv[1:] else []
    run(__doc__, [model, scaling, figures, dense, *slow_parts], quick=dense)
