"""Falcó's experiments (2010), and exit problems whose solutions are not of rank one."""

from functools import reduce

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from common import least_seconds, save_figure, timed
from matplotlib.figure import Figure
from parts import digits, note, row, run, table
from passage_cases import cube_exit_time, power_of_sines, simulated_exits

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.greedy.galerkin import galerkin_system, spectral_basis
from jaxtensor.solvers.greedy.poisson import solve_on_grid

_MODES = (5, 9, 13)
_PAPERS = jt.Greedy(rtol=1e-5, max_rank=10, max_sweeps=5, reproject=False)


def _distance(x: jt.CP, truth: jt.TT | jt.CP) -> float:
    return float(jt.norm(x.to_tt() - truth) / jt.norm(truth))


@table("Rows", "Right side", "Rank", "Sweeps", "Residual", "scipy's `nnls`", "Seconds")
def nonnegative() -> None:
    """Figures 1 and 2."""
    rng, figure = np.random.default_rng(0), Figure(layout="constrained")
    axes = figure.subplots()
    for rows in (585, 150):
        matrix = rng.uniform(size=(rows, *_MODES))
        planted = np.einsum("mijk,ir,jr,kr->m", matrix, *(rng.uniform(size=(n, 3)) for n in _MODES))
        generic = rng.uniform(size=rows)
        cases = [("planted", planted, 20), ("generic", generic, 20), ("generic", generic, 45)]
        for name, b, rank in cases if rows == 585 else cases[:2]:
            found, seconds = timed(jt.solve, matrix, b, jt.NonNegativeALS(1e-10, rank), throw=False)
            flat, length = matrix.reshape(rows, -1), np.linalg.norm(b)
            ours = np.linalg.norm(flat @ np.ravel(found.value.to_dense()) - b) / length
            theirs = scipy.optimize.nnls(flat, b)[1] / length
            residuals = (f"{x:.2g}" if name == "planted" else f"{x:.9f}" for x in (ours, theirs))
            row(rows, name, rank, found.stats.steps, *residuals, f"{seconds:.0f}")
        sweeps = [1, 2, 5, 10, 20, 50, 100]
        runs = (
            jt.solve(matrix, planted, jt.NonNegativeALS(1e-14, 20, k), throw=False) for k in sweeps
        )
        axes.loglog(sweeps, [each.stats.residual for each in runs], "o-", label=f"{rows} rows")
    axes.set(xlabel="sweeps", ylabel="relative residual")
    axes.legend()
    save_figure(figure, "greedy_figures1and2.png")


def _sines(cells: int) -> tuple[jt.CP, jt.CP]:
    truth = jt.CP([np.sin(2 * np.pi * np.linspace(0, 1, cells + 1) - np.pi)] * 3)
    return 12 * np.pi**2 * truth, truth


@table("Example", "Cells a side", "Relative error", "Stated")
def examples() -> None:
    """Examples 7 and 8, with Figures 3 and 5."""
    figure, counts = Figure(layout="constrained"), [5, 10, 20, 40, 80, 160]
    axes = figure.subplots()
    cases = [("7", _sines, 1.0), ("8, d = 10", lambda cells: power_of_sines(10, cells), np.pi)]
    for name, case, width in cases:
        errors = []
        for cells in counts:
            source, truth = case(cells)
            found = js.poisson(source, (0, width), _PAPERS, throw=False)
            errors.append(_distance(found.value, truth))
            if cells > counts[0]:  # the coarsest grid only starts the figure
                row(name, cells, f"{errors[-1]:.1e}", f"{found.stats.error:.1e}")
            jax.clear_caches()
        axes.loglog(width / np.array(counts), errors, "o-", label=f"Example {name}")
    axes.set(xlabel="mesh width", ylabel="relative error")
    axes.legend()
    save_figure(figure, "greedy_figures3and5.png")


def _direct_solve(source: jt.CP) -> np.ndarray:
    """The same finite elements at the inner nodes, by sparse LU factors."""
    nodes = source.shape[0]
    load = scipy.sparse.diags([1 / 6, 4 / 6, 1 / 6], [0, 1, 2], (nodes - 2, nodes)).tocsc()
    stiffness = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (nodes - 2,) * 2) * (nodes - 1) ** 2
    matrix = sum(
        reduce(scipy.sparse.kron, [stiffness if j == k else load[:, 1:-1] for j in range(3)])
        for k in range(3)
    )
    rhs = reduce(np.kron, [load @ np.ravel(factor) for factor in source.factors])
    found = scipy.sparse.linalg.spsolve(matrix.tocsc(), rhs, permc_spec="MMD_AT_PLUS_A")
    return found.reshape((nodes - 2,) * 3)


@table("Cells a side", "Unknowns", "Direct, s", "Greedy first, s", "Warm, s", "Terms", "Distance")
def direct() -> None:
    """Figure 4, and the error of Figure 3: Example 7 against a direct solve."""
    figure, seconds = Figure(layout="constrained"), {}
    for cells in (8, 16, 24, 32, 160):
        problem = _sines(cells)[0], np.ones(3), _PAPERS
        found, first = timed(solve_on_grid, *problem)
        warm, slow, distance = least_seconds(solve_on_grid, *problem), np.nan, ""
        if cells <= 32:
            truth, slow = timed(_direct_solve, problem[0])
            error = np.asarray(found.value.to_dense())[1:-1, 1:-1, 1:-1] - truth
            distance = f"{np.linalg.norm(error) / np.linalg.norm(truth):.0e}"
        unknowns = (cells - 1) ** 3
        seconds[unknowns] = slow, warm
        times = (digits(x, 2) if x > 0 else "" for x in (slow, first, warm))
        row(cells, f"{unknowns:,}", *times, found.stats.steps, distance)
    axes = figure.subplots()
    axes.loglog(list(seconds), list(seconds.values()), "o-", label=["direct", "greedy, warm"])
    axes.set(xlabel="unknowns", ylabel="seconds")
    axes.legend()
    save_figure(figure, "greedy_figure4.png")


@table("d", "Method", "Relative error", "Centre", "Stated", "First, s", "Warm, s")
def scaling() -> None:
    """Example 8 on 160 cells, with ten terms whatever the residual."""
    for order, galerkin in [(25, True), (50, True), (100, True), (200, True), (100, False)]:
        method = jt.Greedy(rtol=0.0, max_rank=10, max_sweeps=2, reproject=False, galerkin=galerkin)
        source, truth = power_of_sines(order, 160)
        (found, first), (_, warm) = (
            timed(js.poisson, source, (0, np.pi), method, throw=False) for _ in range(2)
        )
        centre = digits(float(found.value[(80,) * order]))
        errors = f"{_distance(found.value, truth):.1e}", centre, f"{found.stats.error:.1e}"
        name = "`galerkin=True`" if galerkin else "The paper's least squares"
        row(order, name, *errors, digits(first, 2), digits(warm, 2))


@table("Method", "Rank", "Distance from AMEn", "Error at the centre", "Seconds")
def cube() -> None:
    """The expected exit time from the centre of a cube in 20 dimensions."""
    centre, truth = js.Diffusion([0.5] * 20), cube_exit_time(20)
    basis = spectral_basis(16, 16)
    matrix, rhs, _ = galerkin_system(centre, basis, None)
    at_centre = [basis.at(np.array(0.5))[:16]] * 20
    reference = None
    for name, method in {
        "`AMEn`": jt.AMEn(1e-8),
        "`Greedy`": jt.Greedy(1e-6, 64),
        "`Greedy(galerkin=True)`": jt.Greedy(1e-6, 64, galerkin=True),
        "`Greedy(galerkin=True, refits=10)`": jt.Greedy(1e-6, 64, galerkin=True, refits=10),
    }.items():
        found, seconds = timed(jt.solve, matrix, rhs, method, throw=False)
        distance = "" if reference is None else f"{_distance(found.value, reference):.1e}"
        reference = found.value if reference is None else reference
        error = abs(jt.mode_product(found.value, at_centre) / truth - 1)
        row(name, max(found.value.ranks), distance, f"{error:.1e}", f"{seconds:.0f}")
    found = js.exit_time(centre, (0, 1))
    error, stated = abs(found.value / truth - 1), found.stats.error / truth
    note(f"By default `exit_time` is off by {error:.1e} there, and states {stated:.1e}.")
    found = js.exit_time(centre, (0, 1), jt.Greedy(), throw=False)
    error, stated = abs(found.value / truth - 1), found.stats.error / truth
    ending = "succeeds" if found.result == jt.RESULTS.successful else "fails"
    note(f"With `Greedy()` it is off by {error:.1e}, states {stated:.1e}, and {ending}.")


@table("d", "Method", "Residual", "Error at the centre", "Off the centre", "Stated", "Result")
def nodes() -> None:
    """The same exit time by `poisson`, whose nodes are single entries."""
    loose = {"`Greedy()`": jt.Greedy(), "`Greedy(0.02, refits=3)`": jt.Greedy(0.02, refits=3)}
    cases = [(20, *each) for each in loose.items()] + [(50, "`AMEn(1e-6)`", jt.AMEn(1e-6))]
    for order, name, method in cases + [(d, "The default", None) for d in (20, 50, 100)]:
        found = js.poisson(2.0, [(0, 1)] * order, method, throw=False)
        indices = np.full(order, 16), np.resize([8, 16, 20], order)
        errors = (abs(found.value[tuple(i)] / cube_exit_time(order, i / 32) - 1) for i in indices)
        cells = (f"{x:.1e}" for x in (found.stats.residual, *errors, found.stats.error))
        codes = ("successful", "too_coarse", "step_limit", "stalled")
        row(
            order,
            name,
            *cells,
            *(f"`{x}`" for x in codes if found.result == getattr(jt.RESULTS, x)),
        )


@table("d", "rtol", "Quantity", "Value", "Stated error", "Simulation", "Seconds")
def tilted() -> None:
    """Drift and correlation, against a simulation with Brownian bridges."""
    for order, rtol in [(3, 1e-3), (6, 1e-2)]:
        spread = np.linspace(0, 1, order)
        diffusion = js.Diffusion(0.35 + spread / 4, 0.6 + 0.4 * spread, 2 * spread - 1, 0.4)
        times, faces = simulated_exits(diffusion, np.array([[0.0, 1]] * order), 200_000, 5e-4)
        for name, call, more, draws in [
            ("Exit time", js.exit_time, (), times),
            ("One face's probability", js.exit_probability, [(0, "lower")], faces == 0),
        ]:
            found, seconds = timed(call, diffusion, (0, 1), *more, rtol=rtol, throw=False)
            simulated = f"{draws.mean():.5f} ± {draws.std() / len(draws) ** 0.5:.5f}"
            cells = f"{found.value:.5f}", f"{found.stats.error:.1e}", simulated
            row(order, rtol, name, *cells, f"{seconds:.0f}")


if __name__ == "__main__":
    run(quick=examples)
