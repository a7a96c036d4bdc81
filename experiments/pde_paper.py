"""Figures 2 to 7 of Hilber, Kehtari, Schwab and Winter (2010), written to build/figures.

Each curve rises in level while it fits 8 GB and JAXTENSOR_MINUTES, by default 10. `components`
and `dow` read prices from the folder in JAXTENSOR_DATA.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pde_problems as problems
import scipy
from common import data_file, peak_gigabytes, save_figure, timed
from matplotlib.figure import Figure
from parts import is_quick, log, note, row, run, table
from pde_problems import Outcome

from jaxtensor import solvers as js
from jaxtensor.solvers.pde.galerkin import bytes_needed
from jaxtensor.sparse.space import unknowns_within

_FIRST_LEVEL, _MEMORY = 3, 8e9
_SECONDS = 60 * float(os.environ.get("JAXTENSOR_MINUTES", 10))

COLUMNS = ("Curve", "Top level", "Unknowns", "Error", "Order", "Iterations")

Curve = list[Outcome]


def _curve(
    name: str,
    solve: Callable[[int], Outcome],
    costs: list[float],
    sampled: int = 1,
    full: bool = False,
) -> Curve:
    """The payoff depends on the first `sampled` coordinates."""
    found, spent, level, expected = list[Outcome](), 0.0, _FIRST_LEVEL, 0.0
    while len(found) < 3 or (spent + expected < _SECONDS and not is_quick()):  # 3 give an order
        sizes = (unknowns_within(level, each, full) for each in (costs, costs[1:sampled]))
        if bytes_needed(*sizes, len(costs), level) > _MEMORY:
            break
        outcome, seconds = timed(solve, level)
        log(f"{name}, level {level}: an error of {outcome.error:.2e}.")
        jax.clear_caches()
        found.append(outcome)
        spent, level = spent + seconds, level + 1
        expected = 1.4 * seconds * unknowns_within(level, costs, full) / outcome.unknowns
    last, iterations = found[-1], f"{found[-3].iterations:.0f} to {found[-1].iterations:.0f}"
    cells = (f"{last.unknowns:,}", f"{last.error:.1e}", f"{problems.order(found[-3:]):.2f}")
    row(name, level - 1, *cells, iterations)
    return found


def _draw(axes: Any, curves: dict[str, Curve], error: str, style: str = "o-") -> None:
    axes.set_prop_cycle(None)
    for name, curve in curves.items():
        axes.loglog(*np.array(curve).T[:2], style, label=name, markersize=3)
    axes.set(xlabel="unknowns", ylabel=error)
    axes.legend()


def _figure(name: str, *layers: tuple[dict[str, Curve], str, str]) -> None:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for layer in layers:
        _draw(axes, *layer)
    save_figure(figure, f"pde_{name}.png")


@table(*COLUMNS)
def full() -> None:
    """Figure 2."""
    curves = {
        name: _curve(
            name,
            functools.partial(problems.two_assets, full=is_full),
            [1, 1],
            2,
            is_full,
        )
        for name, is_full in [("Sparse grid", False), ("Full grid", True)]
    }
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for curve in curves.values():
        widths = 0.5 ** (_FIRST_LEVEL + np.arange(len(curve)))
        left.loglog(widths, [each.error for each in curve], "o-", markersize=3)
    left.set(xlabel="mesh width", ylabel="L2 error")
    _draw(right, curves, "L2 error")
    save_figure(figure, "pde_figure2.png")


@table(*COLUMNS)
def dimensions() -> None:
    """Figures 3 and 4."""

    def curves(counts: list[int], label: str = "", **options: Any) -> dict[str, Curve]:
        solve = functools.partial(problems.many_assets, **options)
        names = {f"d = {d}{label}": d for d in counts}
        return {
            name: _curve(name, functools.partial(solve, assets=d), [1] * d)
            for name, d in names.items()
        }

    plain = curves([2, 3, 4, 6, 8])
    # The error in time is far below that of eight assets. The narrow box knocks out the other seven
    # with a chance of half the paper's 1e-2.
    smooth = curves([8], ", smoothed", smooth=True, steps=8)
    reach = -scipy.special.ndtri(0.005 / (4 * 7))
    smooth |= curves([8], ", smoothed, narrow box", smooth=True, steps=8, reach=reach)
    _figure("figure3", (plain, "", "o-"), (smooth, "relative L2 error", "s--"))
    excess = curves([2, 4, 6], ", excess to payoff", excess=True)
    plain = {name: plain[name] for name in ("d = 2", "d = 4", "d = 6")}
    _figure("figure4", (plain, "", "o-"), (excess, "relative L2 error", "o--"))
    note(f"The run takes {peak_gigabytes():.1f} GB at its peak.")


def _dow_market() -> js.BlackScholes:
    history = js.read_prices(data_file("market/prices_long_dow_2017.csv"))
    return js.BlackScholes.from_history(history, 0.045)


@table("Component", "Standard deviation", "Recovery ratio", "The paper's")
def components() -> None:
    """Figure 5 and Table 1: the principal components of the Dow."""
    found = js.PrincipalComponents(_dow_market())
    variances, recovery = found.variances, found.recovery_ratios
    ranks = np.arange(len(variances)) + 1
    for k, printed in enumerate([0.5307, 0.6542, 0.7655, 0.8443, 0.8708]):
        row(k + 1, f"{variances[k] ** 0.5:.4f}", f"{recovery[k]:.4f}", printed)
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(ranks, variances / variances[0], "o")
    left.set(xlabel="r", ylabel="variance over the largest")
    right.plot(ranks, recovery, "o")
    right.set(xlabel="r", ylabel="recovery ratio")
    save_figure(figure, "pde_figure5.png")


@table(*COLUMNS)
def dow() -> None:
    """Figure 6."""
    market = _dow_market()
    curves = {
        f"r = {r}": _curve(
            f"{r} factors", functools.partial(problems.reduced, market=market, rank=r), [1] * r, r
        )
        for r in range(2, 6)
    }
    _figure("figure6", (curves, "relative L2 error", "o-"))


@table(*COLUMNS)
def volatility() -> None:
    """Figure 7."""
    solves = {n: functools.partial(problems.stochastic_volatility, assets=n) for n in range(1, 5)}
    curves = {
        f"d = {2 * n}": _curve(f"d = {2 * n}", solve, [1] * 2 * n) for n, solve in solves.items()
    }
    _figure("figure7", (curves, "L2 error", "o-"))


@table(*COLUMNS)
def shared() -> None:
    """Beyond the paper: a geometric call on equally weighted, correlated assets."""
    for d, smooth in itertools.product((3, 4), (False, True)):
        solve = functools.partial(problems.many_assets, assets=d, shared=True, smooth=smooth)
        _curve(f"d = {d}, equal weights{', smoothed' * smooth}", solve, [1] * d, d)


if __name__ == "__main__":
    run(quick=dimensions)
