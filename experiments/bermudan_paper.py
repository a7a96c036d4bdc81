"""Tables 1 to 5 and Figure 3 of Bayer, Eigel, Sallandt and Trunschke (2021), by their methods.

The paper counts today as a date, so its N dates are N - 1 steps. All parts take about 2.5 hours
on one core.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, peak_gigabytes, save_figure, symmetric_market, timed
from matplotlib.figure import Figure
from parts import note, row, run, table

from jaxtensor import solvers as js
from jaxtensor.solvers.bermudan.settings import task_for
from jaxtensor.solvers.bermudan.solve import solve_bermudan
from jaxtensor.solvers.method import Options
from jaxtensor.solvers.montecarlo.moments import SampleStream

# By (spot, N): the printed dual bounds and lower bounds, each at degrees 2 and 3.
TABLE_1 = {
    (100, 4): ((2.34, 2.33), (2.15, 2.16)),
    (110, 4): ((0.67, 0.67), (0.53, 0.53)),
    (100, 7): ((2.64, 2.64), (2.39, 2.40)),
    (110, 7): ((0.78, 0.77), (0.57, 0.57)),
    (100, 31): ((3.08, 3.12), (2.49, 2.36)),
    (110, 31): ((3.94, 3.95), (0.61, 0.61)),
}
TABLE_2 = {100: (2.88, 2.88), 110: (0.80, 0.80)}
TABLE_3 = {
    (2, 90): (8.85, 8.83),
    (2, 100): (14.68, 14.65),
    (5, 90): (21.68, 21.40),
    (5, 100): (32.37, 31.95),
}
# By assets: the printed lower bounds from degree 1 on, unsorted (Table 4) and sorted (Table 5).
TABLES_4_AND_5 = {
    2: ("13.66 13.79 13.81 13.76 13.80 13.83 13.78", "13.67 13.76 13.82 11.63 13.84 13.84 13.85"),
    3: ("18.34 18.30 18.39 18.48 18.50 18.55 18.53", "18.39 18.51 18.60 18.61 18.61 18.62 18.62"),
    5: ("25.66 25.58 25.70 25.97 25.75 25.84 25.93", "25.83 26.01 26.06 26.07 26.07 26.07 26.07"),
    10: ("37.77 37.65 38.01 38.12 38.25 38.27 38.14", "38.08 38.24 38.29 38.31 38.31 38.30 38.30"),
    20: ("51.10 51.34 51.49 51.64 51.62 51.63 51.62", "51.48 51.66 51.71 51.71 51.71 51.71 51.71"),
    30: ("59.11 59.30 59.50 59.63 59.62 59.63 59.63", "59.50 59.68 59.71 59.71 59.72 59.72 59.72"),
    50: ("69.22 69.23 69.70 69.56 69.57 69.51 69.57", "69.58 69.78 69.80 69.81 69.81 69.81 69.81"),
    100: ("83.14 83.18 83.29 83.33 83.37 83.39 83.16", "83.45 83.65 83.67 83.67 83.67 83.66 83.66"),
    200: ("97.21 97.07 97.31 97.43 97.41 97.46 97.21", "97.56 97.69 97.70 97.70 97.70 97.69 97.69"),
    500: ("116.13 116.07 116.17 116.31 116.31 116.36", "116.45 116.56 116.56 116.56 116.56 116.50"),
    750: ("124.56 124.56 124.61 124.72 124.73 124.78", "124.91 124.98 124.99 124.98"),
    1000: ("130.65 130.63 130.66 130.78 130.83 130.84", "130.96 131.06 131.05"),
}
PLUS_MINUS = "\u00b1"
DUAL = ("Dual bound", "Paper", "Difference", "Seconds")
PRIMAL = ("Assets", "Rank", "Paths", "Unsorted", "Sorted", "Best", "Over the paper's best")


def _primal(market: js.BlackScholes, option: js.Option, **settings: object) -> js.Bracket:
    unused_dual = {"outer_paths": 32, "inner_paths": 2}
    method = js.LongstaffSchwartz(**settings, **unused_dual)
    return js.price(market, option, method, key=KEY).stats


def _dual(
    market: js.BlackScholes, option: js.Option, degree: int, paths: int, printed: float
) -> list[str]:
    method = js.ChaosDual(degree=degree, alpha=50.0, training_paths=paths, pricing_paths=10**6)
    solution, seconds = timed(js.price, market, option, method, key=KEY)
    upper = solution.stats.upper
    return [
        _with_stderr(upper),
        f"{printed:.2f}",
        f"{upper.value / printed - 1:+.1%}",
        f"{seconds:.0f}",
    ]


def _with_stderr(estimate: js.Estimate) -> str:
    return f"{estimate.value:.3f} {PLUS_MINUS} {estimate.stderr:.3f}"


def _basket(spot: float, dates: int) -> tuple[js.BlackScholes, js.Option]:
    market = js.BlackScholes(np.full(5, float(spot)), 0.2, 0.05)
    return market, js.Option(js.BasketPut(100.0), 3.0, dates - 1)


@table("Spot", "N", "Degree", *DUAL, "Lower bound", "Paper")
def table_1() -> None:
    for (spot, dates), (duals, lowers) in TABLE_1.items():
        for degree, dual, lower in zip((2, 3), duals, lowers, strict=True):
            case = _basket(spot, dates)
            paths = {"training_paths": 10**5, "pricing_paths": 10**6}
            found = _primal(*case, basis="assets", degree=degree, rank=3, **paths).lower
            row(
                spot, dates, degree, *_dual(*case, degree, 20_000, dual), _with_stderr(found), lower
            )


@table("Spot", "Degree", *DUAL)
def table_2() -> None:
    for spot, duals in TABLE_2.items():
        for degree, dual in zip((2, 3), duals, strict=True):
            row(spot, degree, *_dual(*_basket(spot, 31), degree, 10**5, dual))
    paths = {"training_paths": 10**5, "pricing_paths": 10**6}
    found = _primal(*_basket(100, 31), basis="assets", degree=8, rank=3, **paths).lower
    note(f"The lower bound at degree 8 is {_with_stderr(found)}; the paper's is 2.56.")


@table("Assets", "Spot", "Degree", *DUAL)
def table_3() -> None:
    for (assets, spot), duals in TABLE_3.items():
        market = js.BlackScholes(np.full(assets, float(spot)), 0.2, 0.05, 0.1)
        for degree, dual in zip((2, 3), duals, strict=True):
            paths = 40_000 if (assets, degree) == (5, 3) else 20_000
            option = js.Option(js.MaxCall(100.0), 3.0, 9)
            row(assets, spot, degree, *_dual(market, option, degree, paths, dual))


def _both_maxima(paths: object, martingales: tuple, chunk: jax.Array) -> jax.Array:
    def of_block(block: jax.Array) -> jax.Array:
        fixed, adaptive = (each.gains(paths, block).max(axis=0) for each in martingales)
        return jnp.stack([fixed, adaptive, adaptive - fixed], axis=1)

    return jax.lax.map(of_block, paths.blocks_of(chunk)).reshape(-1, 3)


@table("Assets", "Spot", "Degree", "Rank 4", "Adaptive", "Difference", "Ranks", "Paper")
def adaptive() -> None:
    """Table 3 with `rank="auto"`. Both martingales meet the same million fresh paths."""
    option = js.Option(js.MaxCall(100.0), 3.0, 9)
    for (assets, spot), duals in TABLE_3.items():
        market = js.BlackScholes(np.full(assets, float(spot)), 0.2, 0.05, 0.1)
        for degree, dual in zip((2, 3), duals, strict=True):
            training, martingales = 40_000 if (assets, degree) == (5, 3) else 20_000, ()
            for rank in (4, "auto"):
                method = js.ChaosDual(
                    degree=degree, rank=rank, alpha=50.0, training_paths=training, pricing_paths=2
                )
                task = task_for(market, option, method)
                solution, valuation = solve_bermudan(task, method, Options(KEY))
                paths, martingales = valuation.paths, (*martingales, valuation.dual_dates)
            stream = SampleStream(_both_maxima, (paths, martingales), 10 * paths.chunk_work)
            found = stream.draw(-(-(10**6) // paths.chunk))
            cells = map(_with_stderr, map(js.Estimate, found.mean, found.stderr()))
            chosen = " ".join(map(str, solution.stats.dual_ranks))
            row(assets, spot, degree, *cells, chosen, f"{dual:.2f}")


def _max_calls(
    assets: int, degrees: tuple[tuple[int, ...], ...], rank: int, training: int, pricing: int
) -> None:
    """A row of both tables. The paper's plain mean over a million paths has an error of its own."""
    market, option = symmetric_market(assets), js.Option(js.MaxCall(100.0), 3.0, 8)
    printed = [np.array(line.split(), float) for line in TABLES_4_AND_5[assets]]
    settings = {"rank": rank, "training_paths": training, "pricing_paths": pricing}
    cells, bounds = [], []
    for basis, chosen, paper in zip(("assets", "sorted-assets"), degrees, printed, strict=True):
        found = [_primal(market, option, basis=basis, degree=p, **settings).lower for p in chosen]
        pairs = zip(chosen, found, strict=True)
        cells.append(", ".join(f"{p}: {x.value:.2f} ({paper[p - 1]:.2f})" for p, x in pairs))
        bounds += found
        jax.clear_caches()
    best, theirs = max(bounds, key=lambda x: x.value), max(map(max, printed))
    in_errors = (best.value - theirs) / np.hypot(best.stderr, _paper_stderr(assets))
    row(
        assets, rank, f"{training:,} + {pricing:,}", *cells, _with_stderr(best), f"{in_errors:+.1f}"
    )


def _paper_stderr(assets: int) -> float:
    """That of the European payoff, which is close to the exercised one's."""
    highest = np.random.default_rng(0).normal(size=(10**4, assets)).max(axis=1)
    payoffs = np.maximum(100 * np.exp(-0.21 + 0.2 * 3**0.5 * highest) - 100, 0)
    return float(np.exp(-0.15) * payoffs.std() / 1e3)


@table(*PRIMAL)
def few_assets() -> None:
    for assets, degrees in [(2, tuple(range(1, 8))), (3, (2, 4, 6)), (5, (2, 4, 6))]:
        _max_calls(assets, (degrees, degrees), 3, 10**5, 10**6)
    for assets in (10, 20, 30, 50):
        _max_calls(assets, ((4,), (2, 4)), 2, 10**5, 250_000)


@table(*PRIMAL)
def many_assets() -> None:
    for assets in (100, 200, 500, 750, 1000):
        _max_calls(assets, ((3,), (2,)), 1, 2**16, 2**16)


def _at_free_ranks(assets: int, degree: int, paths: int) -> js.Bracket:
    """A sweep pays for the largest rank allowed, so that rises only when a date reaches it."""
    case = symmetric_market(assets), js.Option(js.MaxCall(100.0), 3.0, 8)
    settings = {"degree": degree, "training_paths": paths, "pricing_paths": 2**17}
    for limit in (2, 4, 6)[2 * (assets <= 10) :]:
        found = _primal(*case, basis="sorted-assets", rank=limit, **settings)
        jax.clear_caches()
        if found.ranks.max() < limit:
            break
    return found


@table("Assets", "Degree", "Training paths", "Mean rank", "Largest", "Lower bound", "Paper")
def ranks() -> None:
    """Figure 3, and Table 5 at the ranks that stable ALS chooses."""
    chosen = []
    for assets, (_, printed) in TABLES_4_AND_5.items():
        degree, paths = (3 if assets <= 50 else 2), (2**17 if assets <= 20 else 2**16)
        found = _at_free_ranks(assets, degree, paths)
        chosen.append(np.asarray(found.ranks))
        cells = f"{chosen[-1].mean():.1f}", chosen[-1].max(), _with_stderr(found.lower)
        row(assets, degree, f"{paths:,}", *cells, printed.split()[degree - 1])
    figure, mean = Figure(layout="constrained"), np.mean(chosen, axis=1)
    above = np.stack([0 * mean, np.max(chosen, axis=1) - mean])
    axes = figure.subplots()
    axes.bar(list(map(str, TABLES_4_AND_5)), mean, yerr=above, capsize=4)
    axes.set(xlabel="assets", ylabel="TT rank: the mean over the dates, and the largest")
    save_figure(figure, "bermudan_figure3.png")
    note(f"The run takes {peak_gigabytes():.1f} GB at its peak.")


if __name__ == "__main__":
    run(quick=table_1)
