"""The tensor library against teneva and tntorch, in float64, and how its time grows.

Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE first: they slow the NumPy-based peer.
"""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY, header, row, run, timed

import jaxtensor as jt

CASES = [(10, 10, 100, 10), (100, 10, 20, 10), (100, 10, 60, 30)]


def warm(function: Callable[[], Any], budget: float = 1.5) -> float:
    """The median seconds of the calls after the first."""
    time.sleep(0.3)  # lets another library's threads stop spinning
    _, first = timed(function)
    times = [timed(function)[1] if first < 5 else first]
    while sum(times) < budget:
        times.append(timed(function)[1])
    return float(np.median(times))


def for_peers(x: jt.TT) -> tuple[list[np.ndarray], Any]:
    import tntorch
    import torch

    cores = [np.array(core) for core in x.cores]
    return cores, tntorch.Tensor([torch.tensor(core) for core in cores])


def compare(name: str, ours: Callable[[], Any], peers: list[float], *more: str) -> None:
    _, first = timed(ours)
    seconds = warm(ours)
    times = (f"{1e3 * each:.1f}" for each in (seconds, *peers))
    row(name, f"{first:.2f}", *times, f"{min(peers) / seconds:.1f}", *more)


def start_table(*more: str) -> None:
    header("Case", "First call, s", "jaxtensor, ms", "teneva", "tntorch", "Times faster", *more)


def decaying(order: int, mode: int, rank: int, fall: float) -> jt.TT:
    """A random train whose singular values fall by the factor `fall` over each bond."""
    cores = jt.TT.random(KEY, (mode,) * order, rank).cores
    weights = fall ** (np.arange(rank) / rank)
    weights /= np.sqrt(np.mean(weights**2))
    return jt.TT([core * weights for core in cores[:-1]] + cores[-1:])


def rounding() -> None:
    import teneva
    import tntorch

    def error(y: jt.TT, x: jt.TT) -> str:
        return f"{jt.norm(y - x) / jt.norm(x):.1e}"

    def case(order: int, mode: int, rank: int, target: int) -> None:
        x = decaying(order, mode, rank, 1e-4 ** (rank / target))
        cores, tensor = for_peers(x)
        by_peers = [
            lambda: teneva.truncate(cores, 1e-14, target),
            lambda: tntorch.round_tt(tensor, rmax=target).cores,
        ]
        peers = [warm(peer) for peer in by_peers]
        best = min((error(jt.TT(list(map(np.asarray, peer()))), x) for peer in by_peers), key=float)
        for method, options in [("svd", {}), ("randomized", {"key": KEY})]:

            def ours(method: Any = method, options: Any = options) -> jt.TT:
                return jt.round(x, target, method=method, **options)

            jax.clear_caches()
            first = timed(ours)
            jax.clear_caches()
            compare(
                f"{order}, {mode}, {rank} to {target}, {method}",
                ours,
                peers,
                error(first[0], x),
                best,
            )

    start_table("Error", "Peers' least error")
    for sizes in CASES:
        case(*sizes)


def dot() -> None:
    import teneva
    import tntorch

    def case(order: int, mode: int, rank: int) -> None:
        x, y = (jt.TT.random(key, (mode,) * order, rank) for key in jax.random.split(KEY))
        (a, s), (b, t) = for_peers(x), for_peers(y)
        # teneva forms each core's Kronecker square, which takes 8 GB at rank 100.
        slow = warm(lambda: teneva.mul_scalar(a, b)) if rank <= 20 else np.inf
        compare(
            f"{order}, {mode}, {rank}",
            lambda: jt.dot(x, y),
            [slow, warm(lambda: tntorch.dot(s, t))],
        )

    start_table()
    for sizes in CASES:
        case(*sizes[:3])


def entries() -> None:
    import teneva

    def case(order: int, mode: int, rank: int) -> None:
        x = jt.TT.random(KEY, (mode,) * order, rank)
        index = np.random.default_rng(0).integers(0, mode, (100_000, order))
        cores, tensor = for_peers(x)
        # The peers hold a slice for every entry at once. In blocks they fit, and are faster.
        blocks = np.split(index, 200)
        peers = [
            warm(lambda: [teneva.get_many(cores, block) for block in blocks]),
            warm(lambda: [tensor[block].torch() for block in blocks]),
        ]
        compare(f"{order}, {mode}, {rank}", lambda: x.at_indices(index), peers)

    start_table()
    for order, mode, rank, target in CASES:
        case(order, mode, rank)
        case(order, mode, target)


def _first_and_warm(kind: str, operation: str, order: int) -> tuple[float, float]:
    x = getattr(jt, kind).random(KEY, (10,) * order, 10)
    jax.block_until_ready(jnp.linalg.qr(jnp.ones((2, 2))))  # loads LAPACK, once for a process
    call = (lambda: jt.round(x, 5)) if operation == "round" else (lambda: jt.dot(x, x))
    return timed(call)[1], warm(call)


def scaling() -> None:
    orders = (10, 100, 1000)
    header(
        "Mode 10, rank 10",
        "First call at order 10, s",
        "at 1000",
        "Ratio",
        "Warm µs a mode at 10",
        "at 100",
        "at 1000",
    )
    for kind in ("TT", "HT"):
        for operation in ("round", "dot"):
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
                first, later = zip(
                    *(fresh.apply(_first_and_warm, (kind, operation, d)) for d in orders),
                    strict=True,
                )
            per_mode = (
                f"{1e6 * seconds / d:.1f}" for seconds, d in zip(later, orders, strict=True)
            )
            row(
                f"{kind} {operation}",
                f"{first[0]:.2f}",
                f"{first[-1]:.2f}",
                f"{first[-1] / first[0]:.2f}",
                *per_mode,
            )


if __name__ == "__main__":
    run(__doc__, [rounding, dot, entries, scaling])
