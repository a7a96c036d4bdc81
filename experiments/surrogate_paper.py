"""The tables and figures of Glau, Kressner and Statti (2020), with theirs in brackets."""

import itertools
import time
import warnings
from typing import Any

import numpy as np
from common import KEY, save_figure
from matplotlib.figure import Figure
from parts import log, note, row, run, table
from surrogate_cases import (
    HESTON,
    HESTON_IN_EIGHT,
    SETTINGS,
    Case,
    basket,
    papers_basket,
    papers_heston,
)

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.chebyshev.box import as_box
from jaxtensor.chebyshev.completion import complete_adaptively
from jaxtensor.solvers.surrogate.shared import Pricer, proxies_of
from jaxtensor.solvers.surrogate.variables import Terms

warnings.filterwarnings("ignore", "The fit meets rtol")

# Tables 3.6 to 3.9, in the same order: the samples, the rank and the largest error.
UNCORRELATED = [
    (124, 5, 3.75e-3),
    (546, 4, 5.21e-4),
    (1712, 4, 4.38e-4),
    (2289, 4, 3.16e-4),
    (4172, 4, 2.08e-4),
    (204, 4, 5.20e-4),
    (987, 6, 1.42e-4),
    (1900, 6, 1.02e-4),
    (3192, 5, 1.01e-4),
    (4023, 4, 9.36e-5),
]
CORRELATED = [
    (124, 5, 1.39e-3),
    (390, 3, 4.82e-4),
    (1284, 5, 2.82e-4),
    (1526, 4, 2.93e-4),
    (4172, 3, 4.30e-4),
    (255, 5, 3.55e-4),
    (987, 5, 5.58e-4),
    (1900, 4, 1.39e-4),
    (3990, 4, 1.41e-4),
    (5364, 4, 9.28e-5),
]
COLUMNS = ("Samples", "Rank", "Largest error")
SAMPLES = ("1600", "3600", "5600", "9600", "19600", "29600", "39600")


def _against_paper(
    case: Case, reference: object, printed: tuple[int, int, float], options: dict[str, Any]
) -> tuple[list[str], jt.Solution]:
    """The cells of COLUMNS, and the build."""
    found, seconds = case.build(**options)
    log(f"The build took {seconds:.0f} s, and has the ranks {found.value.ranks}.")
    surrogate, points = found.value, case.points(options["probes"])
    error = np.abs(surrogate(points) - case.prices(points, reference)).max()
    ours = (found.stats.training_samples, max(surrogate.ranks), error)
    cells = [f"{a:{f}} ({b:{f}})" for a, b, f in zip(ours, printed, ("d", "d", ".2e"), strict=True)]
    return cells, found


def _stored_bytes(surrogate: jt.ChebyshevTT) -> int:
    return sum(core.nbytes for core in surrogate.coefficients.cores)


@table("Optimizer", *COLUMNS, "Test error", "Whole tensor", "Bytes")
def heston() -> None:
    """Tables 3.2 and 3.4."""
    box = as_box(HESTON.vary)
    nodes = np.meshgrid(*(box.nodes(k, 10) for k in range(5)), indexing="ij")
    grid = np.stack(nodes, axis=-1).reshape(-1, 5)
    pricer = Pricer(Terms(HESTON.market, HESTON.option), box.names, HESTON.method, KEY)
    whole = next(proxies_of(pricer, HESTON.vary)).function(grid)  # one solve for all strikes
    for optimizer, whose in [("cg", "the paper's"), ("als", "the default")]:
        cells, found = _against_paper(HESTON, None, (2415, 8, 3.03e-4), papers_heston(optimizer))
        error = np.linalg.norm(found.value(grid) - whole) / np.linalg.norm(whole)
        errors = f"{found.stats.grid_error:.2e} (1.97e-5)", f"{error:.2e} (2.09e-5)"
        row(f'`"{optimizer}"`, {whose}', *cells, *errors, f"{_stored_bytes(found.value)} (11176)")


@table("Degree, assets", "Correlated", *COLUMNS, "Test error", "Bytes")
def baskets() -> None:
    """Tables 3.5 to 3.9, and Figures 3.1 and 3.3."""
    figure, assets = Figure(figsize=(11, 4.5), layout="constrained"), list(SETTINGS[4])
    for correlated, paper in [(False, UNCORRELATED), (True, CORRELATED)]:
        title = "Correlated assets" if correlated else "Uncorrelated assets"
        axes = figure.add_subplot(1, 2, 1 + correlated, title=title, xticks=assets)
        axes.set(xlabel="assets", ylabel="training samples")
        for degree, figures, colour in [(4, paper[:5], "C0"), (6, paper[5:], "C1")]:
            samples = []
            for count, printed in zip(assets, figures, strict=True):
                case, options, reference = papers_basket(degree, count, correlated)
                cells, found = _against_paper(case, reference, printed, options)
                samples.append(found.stats.training_samples)
                more = f"{found.stats.grid_error:.1e}", _stored_bytes(found.value)
                row(f"{degree}, {count}", correlated, *cells, *more)
            axes.plot(assets, samples, f"{colour}o-", label=f"degree {degree}")
            axes.plot(assets, [x[0] for x in figures], f"{colour}x--", label="as printed")
        axes.legend()
    save_figure(figure, "surrogate-figures-3.1-and-3.3.png")


@table("Checked against", "Points", "Largest error", "Root mean square", slow=True)
def eight() -> None:
    """The extension that the paper proposes, in all of the put's parameters."""
    case = HESTON_IN_EIGHT
    found, seconds = case.build(atol=2e-4, degree=(64, 20, 18, 9, 5, 3, 3, 6))
    log(f"The build took {seconds:.0f} s, and {time.process_time():.0f} s of CPU time.")
    surrogate, points = found.value, case.points(2000)
    fine = js.ADI(spot_nodes=320, variance_nodes=96, steps=192)
    prices = case.prices(points)
    for name, wanted in [
        ("The pricer, 128 x 32 x 72", prices),
        ("320 x 96 x 192", case.prices(points[:200], fine)),
    ]:
        errors = np.abs(surrogate(points[: len(wanted)]) - wanted)
        row(name, len(errors), f"{errors.max():.2e}", f"{np.sqrt(np.mean(errors**2)):.1e}")
    note(f"The build states {surrogate.max_error:.2e}, from {found.stats.samples:,} samples.")
    note(f"Its degrees are {surrogate.degrees}, and its ranks up to {max(surrogate.ranks)}.")
    note(f"The put is exercised at {np.mean(prices < 1 - points[:, 0] + 1e-9):.0%} of the points.")


@table("Case", "Degrees", "Rank", "Samples", "Stated error", "Points", "Largest error")
def best() -> None:
    """By cross, on uniform points. The basket's reference has 2^19 other paths at each."""
    around_strike = basket(25, 2**15, (0.8, 1.2))
    for name, case, count, reference, options in [
        ("25 assets", around_strike, 300, js.MonteCarlo(paths=2**19), {"atol": 1.5e-4}),
        ("Heston", HESTON, 3000, None, {"degree": (80, 24, 8, 5, 5), "rtol": 4e-6}),
    ]:
        found, _ = case.build(**options)
        surrogate, points = found.value, case.points(count)
        error = np.abs(surrogate(points) - case.prices(points, reference)).max()
        degrees = surrogate.degrees if case is HESTON else f"up to {max(surrogate.degrees)}"
        sizes = (degrees, max(surrogate.ranks), f"{found.stats.samples:,}")
        row(name, *sizes, f"{surrogate.max_error:.1e}", count, f"{error:.1e}")


@table("Error measured on", *SAMPLES, "Rises", "Rank", "Whole tensor")
def strategies() -> None:
    """Figures 2.3 and 2.4: exp(-|x|) on 20^4 points, by conjugate gradients."""
    dense = np.exp(-np.linalg.norm(np.indices((20,) * 4) / 19, axis=0))
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(xlabel="training samples", ylabel="relative error", yscale="log")
    for name, fixed, printed in [("Each test set", None, 1.69e-4), ("A fixed set", 3000, 1.75e-4)]:
        method = jt.Completion(
            initial=1600,
            batch=2000,
            fixed_test=fixed,
            acceptance=1e-4,
            stagnation=0,
            optimizer="cg",
        )
        x, _, rounds = complete_adaptively(
            lambda index: dense[tuple(index.T)],
            dense.shape,
            [0] * 4,
            method,
            0.0,
            7,
            dense.size // 4,
            np.random.default_rng(0),
        )
        errors = {samples: error for samples, error, _ in rounds}
        rises = sum(b > 1.05 * a for a, b in itertools.pairwise(errors.values()))
        whole = np.linalg.norm(x.to_dense() - dense) / np.linalg.norm(dense)
        cells = (f"{errors[int(samples)]:.1e}" for samples in SAMPLES)
        row(name, *cells, rises, max(x.ranks), f"{whole:.2e} ({printed:.2e})")
        axes.plot(list(errors), list(errors.values()), "o-", label=name)
    axes.legend()
    save_figure(figure, "surrogate-figures-2.3-and-2.4.png")


@table("Weights", "Rank")
def ranks() -> None:
    """Figure 3.4, the rank of one path's payoff."""
    spots = np.linspace(1, 1.5, 50)
    for a, b, printed in [(0.9, 0.8, 2), (0.4, 0.4, 49), (0.1, 0.8, 8)]:
        payoff = np.maximum(a * spots[:, None] + b * spots - 1, 0)
        row(f"{a}, {b}", f"{jt.TT.from_dense(payoff, rtol=1e-12).ranks[1]} ({printed})")


@table("Spots", "Degree", "Second", "Third", "Fifth", "Seventh")
def singular_values() -> None:
    """Figure 3.5: those of a basket's prices, relative to the first."""
    returns = np.exp(0.1 * np.random.default_rng(0).normal(size=(2, 10**5)) - 0.005)
    for side, degree in itertools.product([(0.5, 1.5), (1.0, 1.5)], (6, 10, 20)):
        nodes = as_box([side]).nodes(0, degree)
        prices = [[np.maximum([a, b] @ returns / 2 - 1, 0).mean() for a in nodes] for b in nodes]
        values = np.linalg.svd(prices, compute_uv=False)
        row(
            f"{side[0]} to {side[1]}",
            degree,
            *(f"{x:.0e}" for x in values[[1, 2, 4, 6]] / values[0]),
        )


if __name__ == "__main__":
    run(quick=baskets)
