"""Linear programs, by HiGHS."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from jaxtensor import NotConvergedError

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solved(
    cost: np.ndarray, bounds: Any, matrix: Any, limits: np.ndarray, **equalities: Any
) -> Any:
    """The least `cost` x with `matrix` x <= `limits`; None if there is no such x."""
    for presolve in (True, False):
        options = _OPTIONS | {"presolve": presolve}
        found = scipy.optimize.linprog(
            cost, matrix, limits, bounds=bounds, method="highs-ds", options=options, **equalities
        )
        # SciPy has one status for an infeasible program, and for one that HiGHS would not take.
        if found.status == 2 and "infeasible" not in found.message:
            raise ValueError(
                "the strikes, prices or payoffs differ too widely in size for a linear program."
            )
        if found.status in (0, 2):
            return None if found.status else found
    raise NotConvergedError(f"A linear program failed: {found.message}")


def within_quotes(
    cone: Any, pricing: Any, bid: np.ndarray, ask: np.ndarray, may_move: np.ndarray, alike: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The z with `cone` z >= 0 whose prices, `pricing` z, are nearest to the quotes that `may_move`
    and within the others. A side that is missing is infinite.

    Nearest is in the sum of the distances, or with `alike` in the largest. The other two results
    are the amounts bought and sold in the most profitable riskless portfolio, which is the dual.
    """
    buys, sells = np.flatnonzero(np.isfinite(ask)), np.flatnonzero(np.isfinite(bid))
    soft = np.concatenate([may_move[buys], may_move[sells]])
    slack = (
        soft[:, None] * 1.0 if alike else scipy.sparse.eye_array(len(soft), format="csc")[:, soft]
    )
    sides = scipy.sparse.vstack([pricing[buys], -pricing[sells]])
    matrix = scipy.sparse.block_array([[sides, -scipy.sparse.csr_array(slack)], [-cone, None]])
    limits = np.concatenate([ask[buys], -bid[sells], np.zeros(cone.shape[0])])
    counts = [pricing.shape[1], slack.shape[1]]
    bounds = np.repeat([[-np.inf, np.inf], [0, np.inf]], counts, axis=0)
    found = solved(np.repeat([0.0, 1.0], counts), bounds, matrix, limits)
    if found is None:
        raise ValueError("the spot, the rate and the dividend contradict each other.")
    bought, sold = np.zeros((2, len(bid)))
    bought[buys], sold[sells] = np.split(-found.ineqlin.marginals[: len(soft)], [len(buys)])
    return found.x[: counts[0]], bought, sold
