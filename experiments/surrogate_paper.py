"""The tables and figures of Glau, Kressner and Statti (2020), with theirs in brackets."""

import itertools
import warnings

import numpy as np
from common import header, least_seconds, row, run
from surrogate_cases import HESTON, Case, basket

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.chebyshev.box import as_box
from jaxtensor.chebyshev.completion import complete_adaptively

warnings.filterwarnings("ignore", "The fit meets rtol")

# Table 3.5 by degree and assets: the first training set, each test set, and the largest share.
SETTINGS = {
    4: {5: (31, 31, 1e-1), 10: (78, 78, 1e-2), 15: (214, 214, 1e-5), 20: (763, 763, 1e-8)}
    | {25: (2086, 2086, 1e-11)},
    6: {5: (17, 17, 1e-1), 10: (282, 141, 1e-3), 15: (475, 475, 1e-6), 20: (798, 798, 1e-10)}
    | {25: (1341, 1341, 1e-15)},
}
# Tables 3.6 to 3.9: samples, test error, seconds, rank, bytes, ms to price by each way, error.
UNCORRELATED = [
    (124, 3.42e-3, 10, 5, 2080, 180, 0.45, 3.75e-3),
    (546, 2.54e-6, 67, 4, 3440, 190, 0.64, 5.21e-4),
    (1712, 3.55e-8, 171, 4, 5840, 200, 0.73, 4.38e-4),
    (2289, 5.03e-8, 194, 4, 5800, 200, 1.09, 3.16e-4),
    (4172, 3.96e-9, 226, 4, 10920, 210, 0.97, 2.08e-4),
    (204, 2.40e-4, 53, 4, 2688, 1840, 0.40, 5.20e-4),
    (987, 1.20e-6, 198, 6, 9912, 1910, 0.61, 1.42e-4),
    (1900, 2.28e-7, 429, 6, 13720, 1990, 0.78, 1.02e-4),
    (3192, 2.97e-7, 732, 5, 11536, 2040, 0.93, 1.01e-4),
    (4023, 1.35e-7, 999, 4, 12600, 2100, 1.04, 9.36e-5),
]
CORRELATED = [
    (124, 1.86e-3, 9, 5, 2320, 180, 0.50, 1.39e-3),
    (390, 2.19e-4, 66, 3, 2440, 200, 0.56, 4.82e-4),
    (1284, 1.72e-7, 119, 5, 8960, 200, 0.70, 2.82e-4),
    (1526, 2.49e-8, 168, 4, 7040, 230, 0.91, 2.93e-4),
    (4172, 7.52e-9, 215, 3, 8040, 230, 1.00, 4.30e-4),
    (255, 4.40e-4, 67, 5, 2520, 1850, 0.38, 3.55e-4),
    (987, 2.06e-4, 200, 5, 6832, 1900, 0.57, 5.58e-4),
    (1900, 1.79e-7, 433, 4, 6664, 1990, 0.74, 1.39e-4),
    (3990, 1.82e-8, 852, 4, 12040, 2060, 0.90, 1.41e-4),
    (5364, 2.88e-7, 1336, 4, 8960, 2150, 0.96, 9.28e-5),
]
COLUMNS = ("Samples", "Test error", "Build, s", "Rank", "Bytes", "Pricer, ms", "Surrogate, ms")
FORMATS = ("d", ".1e", ".0f", "d", "d", ".3g", ".2f", ".2e")


def compared(case: Case, count: int, reference: object, printed: tuple, **options: object) -> list:
    found, seconds = case.build(probes=count, **options)
    surrogate, points = found.value, case.points(count)
    truth, pricer_seconds = case.prices(points, reference)
    ours = (
        found.stats.training_samples,
        found.stats.grid_error,
        seconds,
        max(surrogate.ranks),
        sum(core.nbytes for core in surrogate.coefficients.cores),
        1e3 * pricer_seconds,
        1e3 * least_seconds(surrogate, points[0], repeats=50),
        np.abs(surrogate(points) - truth).max(),
    )
    return [f"{a:{f}} ({b:{f}})" for a, b, f in zip(ours, printed, FORMATS, strict=True)]


def heston() -> None:
    """Tables 3.2 and 3.4. The rounds go on to the paper's count of samples."""
    header("Optimizer", *COLUMNS, "Largest error")
    printed = (2415, 1.97e-5, 97, 8, 11176, 27.2, 0.29, 3.03e-4)
    for optimizer in ("cg", "als"):
        fit = jt.Completion(batch=805, optimizer=optimizer)
        options = {"degree": 10, "rtol": 1e-5, "max_rank": 10, "max_samples": 2415}
        row(optimizer, *compared(HESTON, 243, None, printed, fit=fit, **options))


def baskets() -> None:
    """Tables 3.5 to 3.9. The reference has ten times the paths, and other ones."""
    for correlated, table in [(False, UNCORRELATED), (True, CORRELATED)]:
        header(f"Degree, {'un' * (not correlated)}correlated assets", *COLUMNS, "Largest error")
        cases = itertools.product(SETTINGS, SETTINGS[4])
        for (degree, assets), printed in zip(cases, table, strict=True):
            initial, batch, share = SETTINGS[degree][assets]
            paths, rtol, rank = (10**3, 1e-2, 5) if degree == 4 else (10**4, 1e-3, 7)
            cells = compared(
                basket(assets, paths, correlated=correlated),
                100,
                js.MonteCarlo(paths=10 * paths),
                printed,
                fit=jt.Completion(initial=initial, batch=batch, stagnation=1e-8),
                degree=degree,
                rtol=rtol,
                max_rank=rank,
                max_samples=int(share * (degree + 1) ** assets),
            )
            row(f"{degree}, {assets}", *cells)


def best() -> None:
    """By cross, on uniform points. The basket's reference has 2^19 other paths at each."""
    header("Case", "Degrees", "Rank", "Samples", "Stated error", "Points", "Largest error")
    around_strike = basket(25, 2**15, (0.8, 1.2))
    for name, case, count, reference, options in [
        ("25 assets", around_strike, 300, js.MonteCarlo(paths=2**19), {"atol": 1.5e-4}),
        ("Heston", HESTON, 3000, None, {"degree": (80, 24, 8, 5, 5), "rtol": 4e-6}),
    ]:
        found, _ = case.build(**options)
        surrogate, points = found.value, case.points(count)
        error = np.abs(surrogate(points) - case.prices(points, reference)[0]).max()
        degrees = surrogate.degrees if case is HESTON else f"up to {max(surrogate.degrees)}"
        sizes = (degrees, max(surrogate.ranks), found.stats.samples)
        row(name, *sizes, f"{surrogate.max_error:.1e}", count, f"{error:.1e}")


def strategies() -> None:
    """Figures 2.3 and 2.4: exp(-|x|) on 20^4 points, by conjugate gradients."""
    dense = np.exp(-np.linalg.norm(np.indices((20,) * 4) / 19, axis=0))
    shown = [1600, 3600, 5600, 9600, 19600, 29600, 39600]
    header("Error measured on", *map(str, shown), "Rises", "Ranks", "Whole tensor")
    for name, fixed, printed in [("each test set", None, 1.69e-4), ("a fixed set", 3000, 1.75e-4)]:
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
            [False] * 4,
            method,
            0.0,
            7,
            dense.size // 4,
            np.random.default_rng(0),
        )
        errors = {samples: error for samples, error, _ in rounds}
        rises = sum(b > 1.05 * a for a, b in itertools.pairwise(errors.values()))
        whole = np.linalg.norm(x.to_dense() - dense) / np.linalg.norm(dense)
        cells = (f"{errors[samples]:.1e}" for samples in shown)
        row(name, *cells, rises, x.ranks[1:-1], f"{whole:.2e} ({printed:.2e})")


def ranks() -> None:
    """Figure 3.4, the rank of one path's payoff; and Figure 3.5, the prices' singular values."""
    header("Weights", "Rank")
    spots = np.linspace(1, 1.5, 50)
    for a, b, printed in [(0.9, 0.8, 2), (0.4, 0.4, 49), (0.1, 0.8, 8)]:
        payoff = np.maximum(a * spots[:, None] + b * spots - 1, 0)
        row(f"{a}, {b}", f"{jt.TT.from_dense(payoff, rtol=1e-12).ranks[1]} ({printed})")
    header("Spots", "Degree", *(f"Singular value {k}" for k in (2, 3, 5, 7)))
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
    run(__doc__, [heston, baskets, best, strategies, ranks], quick=baskets)
