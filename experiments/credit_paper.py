"""The experiments of Kiesel, Rupp and Urban on the backward equation.

`wavelets`, `figure_4` and `scaling` draw its figures in build/figures.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from common import save_figure, timed
from credit_dense import dense_legs
from credit_krylov import solve_model_problem
from matplotlib.figure import Figure
from parts import is_quick, log, row, run, table

from jaxtensor import RESULTS, Multiwavelets, Solution
from jaxtensor import solvers as js

# The paper gives no coefficients for its model problem, so these are ours.
RATE, VOLATILITY, DRIFT, START, MATURITY = 0.05, 0.4, 0.1, 0.5, 1.0
NAMES = (8, 16, 32, 64, 128, 256)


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


def _price(pool: js.CreditPool, contract: object, **settings: object) -> tuple[Solution, float]:
    """With its seconds. The sizes of the finest solve go to the log."""
    method = js.HierarchicalTucker(**{"rtol": 1e-4, **settings})
    solution, seconds = timed(js.price, pool, contract, method, throw=False)
    details = solution.stats.details
    log(
        f"{'Converged' if solution.result == RESULTS.successful else 'Not converged'}: "
        f"{len(details.iterations)} steps, {details.basis_size} wavelets, "
        f"rank {details.ranks.max()}."
    )
    return solution, seconds


def _error(names: int, solution: Solution) -> float:
    return abs(float(solution.value[0]) / closed_form(*model_problem(names)).sum() - 1)


@table("Settings", "Relative error", "Seconds")
def model() -> None:
    """128 names. The first row pays for all compilation."""
    for label, settings in [
        ("Adaptive, `rtol=1e-4`", {}),
        ("20 steps, level 4, rank 5", {"steps": 20, "level": 4, "max_rank": 5, "rtol": 1e-3}),
    ]:
        solution, seconds = _price(*model_problem(128), **settings)
        row(label, f"{_error(128, solution):.1e}", f"{seconds:.0f}")


@table("Names", "Seconds")
def scaling() -> None:
    """With Figure 5."""
    times = []
    for names in NAMES:
        _price(*model_problem(names))  # which compiles
        solution, seconds = _price(*model_problem(names))
        log(f"The relative error is {_error(names, solution):.1e}.")
        times.append(seconds)
        row(names, f"{seconds:.1f}")
    details, y = (
        _price(*model_problem(2), steps=20, level=4)[0].stats.details,
        np.linspace(0, 1, 41),
    )
    states = [details.values(state, y)[..., 0] for state in np.ndindex(2, 2)]
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    _draw_surfaces(figure, 1, "2 names, all four states", details.times, y, states)
    axes = figure.add_subplot(1, 2, 2, xlabel="names", ylabel="seconds", title="Time of a price")
    axes.plot(NAMES, times, "o-")
    axes.set(xlim=(0, None), ylim=(0, None))
    save_figure(figure, "credit-figure-5.png")


@table("State", "Largest exact value", "Largest error")
def figure_4() -> None:
    problem, y = model_problem(128), np.linspace(0, 1, 41)
    details = _price(*problem, steps=20, level=4)[0].stats.details
    exact = closed_form(*problem, details.times[:, None], y).sum(axis=-1)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for state, (name, truth) in enumerate([("No default", exact), ("All in default", 0 * exact)]):
        values = details.values(np.full(128, state), y)[..., 0]
        row(name, f"{abs(truth).max():.3f}", f"{np.abs(values - truth).max():.1e}")
        _draw_surfaces(figure, state + 1, f"128 names, {name.lower()}", details.times, y, [values])
    save_figure(figure, "credit-figure-4.png")


def _draw_surfaces(
    figure: Figure, place: int, title: str, times: np.ndarray, y: np.ndarray, values: list[Any]
) -> None:
    axes: Any = figure.add_subplot(1, 2, place, projection="3d")
    for surface in values:
        style = {"cmap": "viridis"} if len(values) == 1 else {"alpha": 0.5}
        axes.plot_surface(times[:, None], y, np.asarray(surface), **style)
    axes.set(xlabel="time", ylabel="factor", zlabel="value", title=title)


@table("Names", "Equations", "Largest difference in a leg")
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
    function = {"contagion": lambda defaulted: 1 + jnp.sqrt(defaulted @ jnp.linspace(0.2, 1, 8))}
    cases = [
        (plain, swap, 2),
        (uneven, swap, 2),
        (uneven, cash, 2),
        (plain | {"factor": two}, swap, 1),
        (plain | function, swap, 2),
        (plain | {"cure": np.linspace(0.8, 0.1, 8)}, swap, 1),
    ]
    differences = []
    for terms, contract, level in cases[:1] if is_quick() else cases:
        pool = js.CreditPool(intensity, **terms)
        # Both sides share the coarse grid, whose own error is far above this tolerance.
        solution, _ = _price(pool, contract, rtol=1e-9, steps=4, level=level, max_rank=256)
        details = solution.stats.details
        # A senior leg can be negative on this grid, and the price has that raised to zero.
        today = np.asarray(details.values(np.zeros(8)))[..., 0, :]
        differences.append(np.abs(today - dense_legs(pool, contract, details, level)[0]).max())
    row(len(intensity), 2 ** len(intensity), f"{np.max(differences):.1e}")


@table(
    "Preconditioner", "Relative error", "All in default", "Iterations a step", "Seconds", slow=True
)
def krylov() -> None:
    """The paper's own algorithm and sizes: 128 names, 20 steps, level 4 and rank 5."""
    problem = model_problem(128)
    for label, jacobi in [("Jacobi", True), ("None", False)]:
        (value, last, count), seconds = timed(solve_model_problem, *problem, 20, 4, 5, 1e-6, jacobi)
        error = abs(value / closed_form(*problem).sum() - 1)
        row(label, f"{error:.1e}", f"{abs(last):.0e}", f"{count:.0f}", f"{seconds:.0f}")


@table("Boundary", "Functions", "Distance from orthonormal", "Largest jump in a derivative")
def wavelets() -> None:
    """With Figures 1 and 2."""
    figure, x = Figure(figsize=(11, 6), layout="constrained"), np.linspace(0, 1, 1001)
    for place, (label, zero) in enumerate([("Free", False), ("Zero", True)]):
        basis, knots = Multiwavelets(3, zero), np.arange(1, 24) / 24
        nodes, weights = basis.quadrature()
        distance = np.abs(basis(nodes) * weights @ basis(nodes).T - np.eye(basis.size)).max()
        left, right = (basis(knots + side, derivative=True) for side in (-1e-15, 1e-15))
        row(label, basis.size, f"{distance:.0e}", f"{np.abs(left - right).max():.0e}")
        finest = basis(x)[basis.levels == 3]
        kinds = [
            ("inside a cell", finest[:4]),
            ("at an end", finest[8:10]),
            ("at a knot", finest[10:14]),
        ]
        for k, (kind, values) in enumerate(kinds):
            axes = figure.add_subplot(2, 3, 3 * place + k + 1, title=f"{label} boundary, {kind}")
            axes.plot(x, values.T)
    save_figure(figure, "credit-figures-1-and-2.png")


if __name__ == "__main__":
    run(quick=dense)
