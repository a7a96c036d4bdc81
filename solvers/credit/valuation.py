"""The price of a contract on a credit pool, by any method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtensor import RESULTS, Solution
from jaxtensor.checks import check_reachable
from jaxtensor.solution import Progress
from jaxtensor.tracing import is_concrete, known

from ..market.pool import CreditPool
from ..market.tranches import AbstractSwap, AbstractTranched, CashCDO
from . import copula
from .backward import valuation as backward
from .backward.method import HierarchicalTucker
from .copula import Recursion
from .derivatives import watched
from .forward import method as forward
from .forward.method import ForwardEquation
from .legs import Legs, swap_solution
from .refinement import Measured

Method = ForwardEquation | HierarchicalTucker | Recursion


def value(pool: Any, contract: Any, method: Any, progress: Progress) -> Solution:
    method = checked(pool, contract, method)
    valid = known(pool).check() & known(contract).check(known(pool))
    if isinstance(method, HierarchicalTucker):
        solution = backward.value(pool, contract, method, progress)
    else:
        found, result = measured(pool, contract, method, progress)
        legs, details = found.legs, found.details
        if not is_concrete(pool, contract):
            if isinstance(method, Recursion):
                valid &= ~jnp.any(known(pool.contagion))
            else:
                valid &= found.plan.check(pool)
            full_rank = isinstance(method, Recursion) or found.plan.has_full_rank(pool)
            pool = watched(pool, contract.maturity, full_rank)
            legs, final = found.plan.legs(pool, contract)
            details = details._replace(distribution=final)
        legs, errors = (of_swap(each, pool, contract) for each in (legs, known(found.errors)))
        solution = swap_solution(contract, legs, errors, result, details)
    result = RESULTS.where(jnp.asarray(valid), solution.result, RESULTS.invalid_input)
    return eqx.tree_at(lambda s: s.result, solution, result)


def measured(
    pool: CreditPool, contract: AbstractSwap, method: Any, progress: Progress, lean: bool = True
) -> tuple[Measured, RESULTS]:
    if isinstance(method, Recursion):
        return copula.measured(pool, contract, method, progress)
    return forward.measured(pool, contract, method, progress, lean)


def of_swap(legs: Legs, pool: CreditPool, contract: AbstractSwap) -> Legs:
    """From a plan's legs, which have a row for each maturity and pay 1 for a loss."""
    legs = jax.tree.map(lambda leg: leg[0], legs)
    return legs._replace(protection=legs.protection * contract.severity(pool))


def checked(pool: Any, contract: Any, method: Any) -> Method:
    """The method, if it applies, or the default."""
    if not isinstance(pool, CreditPool) or not isinstance(contract, AbstractTranched):
        raise TypeError(
            "Tranches, NthToDefault and CashCDO go with a CreditPool, and nothing else does; got a "
            f"{type(pool).__name__} and a {type(contract).__name__}."
        )
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be a ForwardEquation, HierarchicalTucker or Recursion, got {method!r}."
        )
    needs = backward_only(pool) or ("a CashCDO" if isinstance(contract, CashCDO) else None)
    if pool.copula_correlation is not None:
        if needs or not isinstance(method, Recursion | None):
            raise ValueError("A copula is priced by Recursion, for Tranches or NthToDefault.")
        method = method or Recursion()
    elif isinstance(method, Recursion):
        raise ValueError("Recursion needs a copula_correlation.")
    elif needs and isinstance(method, ForwardEquation):
        raise ValueError(f"ForwardEquation does not take {needs}. Use HierarchicalTucker.")
    method = method or (HierarchicalTucker() if needs else ForwardEquation())
    check_reachable(method.rtol, pool.intensity.dtype)
    return method


def backward_only(pool: CreditPool) -> str | None:
    """What in the pool, if anything, only `HierarchicalTucker` can price."""
    if callable(pool.contagion):
        return "contagion as a function"
    return "a knock-out" if pool.factor is not None and pool.factor.knock_out else None
