"""The CDO paper's model problem by its algorithm as printed, on the library's HT and BiCGStab.

Each name is a leaf of a balanced tree, every tensor is cut to one rank in the plain norm, and each
Crank-Nicolson step is one Krylov solve. That suits independent names in a single tranche.
"""

from typing import Any

import jax
import numpy as np
from credit_dense import wavelets

import jaxtensor as jt

SAME, DEFAULT = np.eye(2), np.array([[-1.0, 1.0], [0.0, 0.0]])


def kronecker_sum(kind: Any, unit: np.ndarray, terms: list[np.ndarray], last: np.ndarray) -> Any:
    """`unit` on all names times `last[..., 0]`, plus the sum of `terms` times `last[..., 1]`."""

    def halves(first: int, end: int) -> Any:
        middle = (first + end + 1) // 2
        return (halves(first, middle), halves(middle, end)) if end - first > 1 else first

    adding = np.zeros((2, 2, 2))
    adding[0], adding[1, 0, 1] = SAME, 1
    leaves = [*(np.stack([unit, term], axis=-1) for term in terms), last]
    transfers = [adding] * (len(terms) - 1) + [SAME[..., None]]
    return kind(leaves, transfers, jt.Tree((halves(0, len(terms)), len(terms))))


def solve_model_problem(
    pool: Any, contract: Any, steps: int, level: int, rank: int, rtol: float, jacobi: bool
) -> tuple[float, float, float]:
    """Today's value with no default, that with every name in default, and the mean iterations."""
    factor, step, names = pool.factor, contract.maturity / steps, pool.names
    line = wavelets(*factor.knock_out[0], True, level)
    same, load = np.eye(len(line.test)), line.test.sum(axis=1)
    motion = float(factor.volatility) ** 2 / 2 * line.second_derivative - float(pool.rate) * same
    motion += float(factor.drift) * line.test @ line.derivative
    defaults = [rate * DEFAULT for rate in np.asarray(pool.intensity)]
    implicit, explicit = (
        kronecker_sum(jt.HTMatrix, SAME, defaults, np.stack([same + c * motion, c * same], -1))
        for c in (-step / 2, step / 2)
    )
    coupons = [coupon * SAME[0] for coupon in np.asarray(contract.coupon)]
    source = kronecker_sum(jt.HT, np.ones(2), coupons, np.outer(load, [0, step]))
    inverse = None
    if jacobi:
        search = {"rtol": 1e-2, "key": jax.random.key(0), "max_rank": 2, "throw": False}
        inverse = jt.diag(jt.entrywise(lambda x: 1 / x, jt.diag(implicit), **search).value)
    u, counts, solver = source * 0, [], jt.BiCGStab(rtol, rank, 200, inverse)
    for _ in range(steps):
        rhs = jt.round(explicit @ u + source, rank, 1e-14)
        solution = jt.solve(implicit, rhs, solver, initial=u, throw=False)
        u, counts = solution.value, [*counts, int(solution.stats.steps)]
    wavelet, origin = np.arange(len(same))[:, None], line.at(float(factor.start))
    first, last = (
        float(origin @ u.at_indices(np.hstack([np.full((len(same), names), state), wavelet])))
        for state in (0, 1)
    )
    return first, last, float(np.mean(counts))
