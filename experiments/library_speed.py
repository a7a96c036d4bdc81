"""The tensor library against teneva and tntorch, in float64, and how its time grows.

Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE first: they slow the NumPy-based peer.
"""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, in_fresh_process, peer, timed
from parts import digits, note, row, run, table

import jaxtensor as jt

CASES = [(10, 10, 100, 10), (100, 10, 20, 10), (100, 10, 60, 30)]
# The order, the mode, the rank, and the rank to round to.
SHAPES = [(6, 10, 5, 3), (30, 6, 7, 4), (40, 2, 16, 8), (8, 64, 12, 6), (60, 8, 40, 12), *CASES]
SHAPES = sorted([*SHAPES, (20, 4, 80, 40)], key=lambda sizes: sizes[2])
TIMES = ("First, s", "Warm, ms", "teneva, ms", "tntorch, ms", "Speed-up")


def warm(function: Callable[[], Any], budget: float = 0.2) -> float:
    """The least seconds of the calls after the first, which a busy host disturbs the least."""
    time.sleep(0.15)  # lets another library's threads stop spinning
    _, first = timed(function)
    times = [timed(function)[1] if first < 1 else first]
    while sum(times) < budget:
        times.append(timed(function)[1])
    return min(times)


def for_peers(x: jt.TT) -> tuple[list[np.ndarray], Any]:
    tntorch, torch = peer("tntorch"), peer("torch")
    cores = [np.array(core) for core in x.cores]
    return cores, tntorch.Tensor([torch.tensor(core) for core in cores])


def compare(ours: Callable[[], Any], peers: list[Any], turns: int = 3) -> list[str]:
    """The cells of TIMES. The libraries take turns, to meet the same load. A peer may be None."""
    _, first = timed(ours)
    rounds = [[warm(call) if call else np.inf for call in (ours, *peers)] for _ in range(turns)]
    best = np.min(rounds, axis=0)
    times = (digits(1e3 * each, 2) if each < np.inf else "" for each in best)
    return [digits(first, 2), *times, f"{best[1:].min() / best[0]:.1f}"]


def decaying(order: int, mode: int, rank: int, fall: float) -> jt.TT:
    """A random train whose singular values fall by the factor `fall` over each bond."""
    cores = jt.TT.random(KEY, (mode,) * order, rank).cores
    weights = fall ** (np.arange(rank) / rank)
    weights /= np.sqrt(np.mean(weights**2))
    return jt.TT([core * weights for core in cores[:-1]] + cores[-1:])


def _rounding_rows(sizes: tuple[int, ...], *tensors: jt.TT, **options: Any) -> None:
    teneva, tntorch, target = peer("teneva"), peer("tntorch"), sizes[3]

    def case(x: jt.TT) -> list[str]:
        cores, tensor = for_peers(x)
        by_peers = [
            lambda: teneva.truncate(cores, 1e-14, target),
            lambda: tntorch.round_tt(tensor, rmax=target).cores,
        ]
        ours = partial(jt.round, x, target, **options)
        times = compare(ours, by_peers)
        found = [ours(), *(jt.TT(list(map(np.asarray, call()))) for call in by_peers)]
        own, *theirs = (float(jt.norm(y - x) / jt.norm(x)) for y in found)
        return [*times, f"{own:.1e}", f"{min(theirs):.1e}"]

    first, *others = map(case, tensors)
    row("{}, {}, {} to {}".format(*sizes), *first, *(cells[4] for cells in others))


@table("Case", *TIMES, "Error", "Peers' least error", "Speed-up, flat", "Speed-up, exact")
def rounding() -> None:
    for order, mode, rank, target in SHAPES:
        x, flat = (decaying(order, mode, rank, fall) for fall in (1e-4 ** (rank / target), 1))
        low, rest = (jt.TT.random(KEY, x.shape, each) for each in (target, rank - target))
        _rounding_rows((order, mode, rank, target), x, flat, low + 1e-17 * rest)


@table("Case", *TIMES, "Error", "Peers' least error")
def randomized() -> None:
    for order, mode, rank, target in CASES:
        x = decaying(order, mode, rank, 1e-4 ** (rank / target))
        _rounding_rows((order, mode, rank, target), x, method="randomized", key=KEY)


@table("Case", *TIMES)
def dot() -> None:
    teneva, tntorch = peer("teneva"), peer("tntorch")

    def case(order: int, mode: int, rank: int) -> None:
        x, y = (jt.TT.random(key, (mode,) * order, rank) for key in jax.random.split(KEY))
        (a, s), (b, t) = for_peers(x), for_peers(y)
        # teneva forms each core's Kronecker square, which takes gigabytes from rank 60 on.
        slow = (lambda: teneva.mul_scalar(a, b)) if rank <= 20 else None
        peers = [slow, lambda: tntorch.dot(s, t)]
        row(f"{order}, {mode}, {rank}", *compare(lambda: jt.dot(x, y), peers))

    for sizes in SHAPES:
        case(*sizes[:3])


@table("Case", *TIMES)
def entries() -> None:
    teneva = peer("teneva")

    def case(order: int, mode: int, rank: int) -> None:
        x = jt.TT.random(KEY, (mode,) * order, rank)
        index = np.random.default_rng(0).integers(0, mode, (100_000, order))
        cores, tensor = for_peers(x)
        # The peers hold a slice for every entry at once. In blocks they fit, and are faster.
        blocks = np.split(index, 200)
        peers = [
            lambda: [teneva.get_many(cores, block) for block in blocks],
            lambda: [tensor[block].torch() for block in blocks],
        ]
        row(f"{order}, {mode}, {rank}", *compare(lambda: x.at_indices(index), peers, turns=1))

    for sizes in SHAPES:
        case(*sizes[:3])


def _first_and_warm(kind: str, operation: str, order: int) -> tuple[float, float]:
    x = getattr(jt, kind).random(KEY, (10,) * order, 10)
    jax.block_until_ready(jnp.linalg.qr(jnp.ones((2, 2))))  # loads LAPACK, once for a process
    call = partial(jax.jit(lambda x: jt.round(x, 5) if operation == "round" else jt.dot(x, x)), x)
    return timed(call)[1], warm(call)


@table(
    "Call", "First at order 10, s", "At 1000", "Ratio", "Warm µs a mode at 10", "At 100", "At 1000"
)
def scaling() -> None:
    orders = (10, 100, 1000)
    for kind in ("TT", "HT"):
        for operation in ("round", "dot"):
            times = [in_fresh_process(_first_and_warm, kind, operation, d) for d in orders]
            first, later = np.transpose(times)
            cells = (f"{x:.2f}" for x in (first[0], first[-1], first[-1] / first[0]))
            row(f"{kind} `{operation}`", *cells, *(digits(x, 2) for x in 1e6 * later / orders))


def _relative(found: Any, exact: np.ndarray) -> str:
    return f"{np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact):.1e}"


def _fastest(
    fits: Iterable[Callable[[], Any]], error: Callable[[Any], str], goal: float
) -> tuple[Any, ...]:
    """The first of ever finer fits to reach `goal`: its first and warm seconds, error and self."""
    for fit in fits:
        jax.clear_caches()
        result, first = timed(fit)
        if float(error(result)) <= goal:
            break
    return digits(first), digits(warm(fit)), error(result), fit


@table("Function; order, mode", "Library", "First, s", "Warm, s", "Error", "Entries sampled")
def cross() -> None:
    """Each library gets the loosest of a ladder of settings that reaches the error."""
    teneva, tntorch, torch = map(peer, ("teneva", "tntorch", "torch"))
    torch.set_default_dtype(torch.float64)
    functions = {
        "1 / (1 + sum)": (20, 32, lambda x: 1 / (1 + x.sum(axis=1))),
        "√(1 + squares)": (10, 16, lambda x: np.sqrt(1 + (x**2).sum(axis=1))),
    }

    def case(
        name: str, order: int, mode: int, function: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        grid, shape, asked = np.linspace(0, 1, mode), (mode,) * order, [0]
        fresh = np.random.default_rng(1).integers(0, mode, (10_000, order))

        def entries(index: Any) -> np.ndarray:
            asked[0] += len(index)
            return function(grid[np.asarray(index, int)])

        def ours(rtol: float) -> list[Any]:
            return jt.cross(entries, shape, rtol, key=KEY).value.cores

        def by_teneva(rtol: float) -> list[Any]:
            return teneva.cross(
                entries, teneva.rand(shape, 1, seed=0), e=rtol, nswp=30, dr_min=1, dr_max=2
            )

        def by_tntorch(rtol: float) -> list[Any]:
            domain = [torch.arange(mode, dtype=torch.float64)] * order
            options = {
                "function_arg": "matrix",
                "eps": rtol,
                "verbose": False,
                "suppress_warnings": True,
            }
            return tntorch.cross(
                lambda index: torch.tensor(entries(index)), domain, **options
            ).cores

        def error(cores: list[Any]) -> str:
            return _relative(
                teneva.get_many(list(map(np.asarray, cores)), fresh), function(grid[fresh])
            )

        for library, fit in [("jaxtensor", ours), ("teneva", by_teneva), ("tntorch", by_tntorch)]:
            *figures, chosen = _fastest((partial(fit, 10.0**-k) for k in range(4, 11)), error, 1e-8)
            asked[0] = 0
            chosen()
            row(f"{name}; {order}, {mode}", library, *figures, f"{asked[0]:,}")

    for name, settings in functions.items():
        case(name, *settings)


@table("Function", "Goal", "Library", "First, s", "Warm, s", "Error")
def regression() -> None:
    """tntorch has no regression on a basis. teneva is given the rank, and jaxtensor that limit."""
    teneva = peer("teneva")

    rng = np.random.default_rng(0)
    functions = {
        "sin(sum), 6 variables": (6, 2, 1e-4, lambda x: np.sin(x.sum(axis=1))),
        "1 / (12 + sum), 10 variables": (10, 3, 1e-3, lambda x: 1 / (12 + x.sum(axis=1))),
    }

    def case(
        name: str, order: int, rank: int, goal: float, function: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        points, fresh = rng.uniform(-1, 1, (2, 10_000, order))
        values = function(points)

        def ours(max_rank: int) -> Any:
            return jt.regress(
                points, values, jt.Chebyshev(6), key=KEY, max_rank=max_rank, regularization=0
            ).value

        def by_teneva(sweeps: int) -> Any:
            # From a random start it does not converge in 10 variables, so this one is near 1.
            start = [0.1 * core for core in teneva.rand([7] * order, rank, seed=0)]
            for core in start:
                core[0, 0, 0] = 1
            return teneva.als_func(points, values, start, nswp=sweeps, e=1e-16, lamb=1e-10)

        ladders = [
            ("jaxtensor", (partial(ours, k) for k in (rank, 8)), lambda f: f(fresh)),
            (
                "teneva",
                (partial(by_teneva, 2**k) for k in range(8)),
                lambda f: teneva.func_get(fresh, f, -1, 1),
            ),
        ]
        for library, fits, predict in ladders:
            row(
                name,
                f"{goal:.0e}",
                library,
                *_fastest(fits, lambda f, p=predict: _relative(p(f), function(fresh)), goal)[:3],
            )

    for name, settings in functions.items():
        case(name, *settings)


@table("Case", "Samples", "TT loss, ms", "TT gradient", "HT loss, ms", "HT gradient")
def gradient() -> None:
    first_calls = []

    def loss(x: jt.TT | jt.HT, index: jax.Array) -> jax.Array:
        return jnp.sum((x.at_indices(index) - 1) ** 2)

    def cells(x: jt.TT | jt.HT, index: jax.Array) -> tuple[str, str]:
        value = jax.jit(loss)
        grad = jax.jit(lambda x, index: jt.riemannian_grad(partial(loss, index=index))(x))
        first_calls.append(timed(grad, x, index)[1])
        once, both = warm(lambda: value(x, index)), warm(lambda: grad(x, index))
        return digits(1e3 * once, 2), f"{both / once:.1f}"

    for order, mode, rank, samples in [
        (10, 10, 5, 10_000),
        (10, 10, 10, 100_000),
        (20, 100, 10, 50_000),
        (100, 10, 10, 20_000),
    ]:
        index = jax.random.randint(KEY, (samples, order), 0, mode, jnp.int32)
        tt, ht = (cells(kind.random(KEY, (mode,) * order, rank), index) for kind in (jt.TT, jt.HT))
        row(f"{order}, {mode}, {rank}", f"{samples:,}", *tt, *ht)
    note(f"The gradient's first call takes {min(first_calls):.0f} to {max(first_calls):.0f} s.")


if __name__ == "__main__":
    run(quick=scaling)
