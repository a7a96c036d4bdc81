"""The tensor library from a fresh process: eager work, three large problems, and AMEn's peers."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import KEY, in_fresh_process, peer, timed
from exact import heisenberg_terms, laplacian
from parts import digits, row, run, table

import jaxtensor as jt

Figure = tuple[float, float]  # seconds, and an error


def _twenty_operations() -> Figure:
    """Its error is that of the last result, against the same steps on dense arrays."""
    start, shape = time.perf_counter(), (10,) * 6
    index = np.random.default_rng(0).integers(0, 10, (1000, 6))
    x, y = jt.TT.random(KEY, shape, 3), jt.TT.random(KEY, shape, 5)
    a = jt.round(x + y, rtol=1e-12)
    b = jt.round(a * x, rtol=1e-12)
    c = jt.orthogonalize(b / jt.norm(b) - 0.5 * y)
    d = jt.round(c + a * jt.dot(c, y), max_rank=12)
    scalars = jt.sum(d), jt.mean(d), d[1, 2, 3, 4, 5], d.at_indices(index), jt.largest_entry(d)
    found = np.asarray(d[0])
    seconds = timed(lambda: scalars)[1] + time.perf_counter() - start
    expected = np.asarray(jt.TT.from_dense(_on_arrays(*map(np.asarray, (x, y))), 12))[0]
    return seconds, np.linalg.norm(found - expected) / np.linalg.norm(expected)


def _on_arrays(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    c = (x + y) * x / np.linalg.norm((x + y) * x) - 0.5 * y
    return c + (x + y) * np.vdot(c, y)


def _heisenberg() -> Figure:
    found, seconds = timed(lambda: jt.eigsh(jt.operator_sum(heisenberg_terms(32), [2] * 32)))
    return seconds, abs(found.value.values[0] + 13.99731)


def _poisson() -> Figure:
    def solved() -> tuple[jt.TT, jt.TT]:
        grid = jt.qtt.Grid(20, points="inner")
        found = jt.solve(grid.laplacian(), grid.polynomial([1.0]), throw=False)
        return found.value, grid.polynomial([0, 0.5, -0.5])

    (u, exact), seconds = timed(solved)
    return seconds, jt.norm(u - exact) / jt.norm(exact)


def _chirp() -> Figure:
    """exp(2 pi i c t^2), against its sums over all points, by the rule of Euler and Maclaurin."""
    c, size, k = 1000, 2**30, np.random.default_rng(0).integers(-500, 2500, 200)

    def transformed() -> jt.TT:
        chirp = jt.qtt.Grid(30).cross(lambda t: np.exp(2j * np.pi * c * t**2), 1e-11, key=KEY)
        return jt.qtt.fft(chirp.value, rtol=1e-10)

    spectrum, seconds = timed(transformed)
    from scipy.special import fresnel

    sine, cosine = fresnel(2 * c**0.5 * (np.array([[0], [1]]) - k / (2 * c)))
    integral = (
        np.diff(cosine + 1j * sine, axis=0)[0] * np.exp(-0.5j * np.pi * k**2 / c) / (2 * c**0.5)
    )
    expected = size * integral + 4j * np.pi * c / (12 * size)  # the ends' values are equal
    found = spectrum.at_indices((k % size)[:, None] >> np.arange(30)[::-1] & 1)
    return seconds, np.max(abs(found - expected) / abs(expected))


PROBLEMS: dict[str, Callable[[], Figure]] = {
    "Twenty operations": _twenty_operations,
    "Heisenberg chain, 32 sites": _heisenberg,
    "Poisson's equation, 2^20 points": _poisson,
    "Fourier transform, 2^30 points": _chirp,
}


@table("Problem", "Seconds", "Error")
def first_calls() -> None:
    for name, problem in PROBLEMS.items():
        seconds, error = in_fresh_process(problem)
        row(name, digits(seconds, 2), f"{error:.1e}")


def _system(order: int, points: int, drift: float) -> tuple[jt.TTMatrix, jt.TT]:
    line = laplacian(points) + drift * (points + 1) * (np.eye(points) - np.eye(points, k=-1))
    return jt.kron_sum([line] * order), jt.TT.ones((points,) * order)


def _amen(library: str, sizes: tuple[int, int, float], tolerance: float) -> tuple[float, ...]:
    """The seconds of a first and a warm solve, the residual and the rank."""
    matrix, rhs = _system(*sizes)

    def solve() -> Any:
        return jt.solve(matrix, rhs, jt.AMEn(tolerance)).value.cores

    if library == "torchTT":
        torch, torchtt = peer("torch"), peer("torchtt")
        theirs = [torchtt.TT([torch.tensor(np.array(c)) for c in x.cores]) for x in (matrix, rhs)]

        def solve() -> Any:
            return torchtt.solvers.amen_solve(*theirs, eps=tolerance, nswp=50).cores

    (_, first), (cores, warm) = timed(solve), timed(solve)
    x = jt.TT(list(map(np.asarray, cores)))
    return first, warm, float(jt.norm(matrix @ x - rhs) / jt.norm(rhs)), max(x.ranks)


@table("Variables, points, drift", "Library", "First, s", "Warm, s", "Residual", "Rank")
def amen() -> None:
    peer("torchtt")
    for sizes in [(8, 16, 0), (16, 32, 10), (64, 64, 0)]:
        # The peer's tolerance is not on the residual, so its residual is ours to reach.
        theirs = in_fresh_process(_amen, "torchTT", sizes, 1e-8)
        ours = in_fresh_process(_amen, "jaxtensor", sizes, theirs[2])
        for library, (first, warm, residual, rank) in {
            "torchTT": theirs,
            "jaxtensor": ours,
        }.items():
            cells = digits(first, 2), digits(warm, 2), f"{residual:.1e}", rank
            row(", ".join(map(str, sizes)), library, *cells)


def _completed(seed: int, **options: int) -> tuple[bool, bool]:
    """Whether the error is below 1%, and whether the call said that it might not be."""
    rng, shape = np.random.default_rng(seed), (15,) * 5
    x = jt.TT([rng.normal(size=(3 if k else 1, 15, 3 if k < 4 else 1)) for k in range(5)])
    index = np.transpose(np.unravel_index(rng.choice(15**5, 12_000, replace=False), shape))
    values = np.asarray(x.at_indices(index))
    values = values + 0.01 * np.sqrt(np.mean(values**2)) * rng.normal(size=len(values))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = jt.complete(index, values, shape, key=jax.random.key(seed), throw=False, **options)
    flagged = bool(said) or bool(found.result != jt.RESULTS.successful)
    return bool(jt.norm(found.value - x) < 0.01 * jt.norm(x)), flagged


@table("Rank", "Within 1%", "Missed and flagged", "Missed in silence", "First, s", "Median, s")
def completion() -> None:
    for name, options in [("Given", {"rank": 3}), ("Searched", {})]:
        outcomes, times = zip(*(timed(_completed, k, **options) for k in range(20)), strict=True)
        good, flagged = np.transpose(outcomes)
        counts = good.sum(), (~good & flagged).sum(), (~good & ~flagged).sum()
        row(name, *counts, digits(times[0], 2), digits(np.median(times), 2))


if __name__ == "__main__":
    run(quick=first_calls)
