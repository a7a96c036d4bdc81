"""What the methods for a credit pool share."""

import abc
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
from jax import Array

from jaxtensor import Solution
from jaxtensor.extend import check_reachable, raise_if_known
from jaxtensor.runtime import known

from ..checks import Valid
from ..contracts.tranches import AbstractTranched, Tranches
from ..estimates import Greeks
from ..method import AbstractMethod, Options, Stats
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from .greeks import credit_greeks


class AbstractCredit(AbstractMethod[Stats]):
    rtol: eqx.AbstractVar[float]

    models: ClassVar = (CreditPool,)
    contracts: ClassVar[tuple[type, ...]] = (AbstractTranched,)

    def obstacle(self, market: CreditPool, option: AbstractTranched) -> str | None:
        if market.copula_correlation is None:
            return None
        return base_obstacle(market, option) or f"{type(self).__name__} does not price a copula."

    def greeks(
        self, market: CreditPool, contract: AbstractTranched, options: Options
    ) -> tuple[Solution[Array, Stats], Greeks]:
        solution = self.solve(market, contract, options)
        if options.throw:
            raise_if_known(solution)
        own, quiet = solution.stats.method, options._replace(throw=False)  # type: ignore[attr-defined]
        pricers = [partial(x.solve, options=quiet) for x in (own, own.compared())]
        fixed = self.fixed_fields(contract)
        return solution, credit_greeks(pricers, market, contract, fixed, options.second_order)

    @abc.abstractmethod
    def compared(self) -> Self:
        """The method with other sizes, whose Greeks show the errors of its own."""

    def fixed_fields(self, contract: AbstractTranched) -> tuple[str, ...]:
        """Those of a pool that get no Greek."""
        return ("notional",)


def check_inputs(pool: CreditPool, contract: AbstractTranched, rtol: float) -> Valid:
    """Raise for a known input that is invalid; return whether the traced ones are valid."""
    check_reachable(rtol, pool.intensity.dtype)
    return known(pool).check() & known(contract).check(known(pool))


def base_obstacle(pool: CreditPool, contract: AbstractTranched) -> str | None:
    if isinstance(pool.copula_correlation, BaseCorrelations) and not isinstance(contract, Tranches):
        return "Base correlations price only Tranches."
    return None


def backward_only(pool: CreditPool) -> str | None:
    """What in the pool, if anything, only `HierarchicalTucker` can price."""
    if callable(pool.contagion):
        return "contagion as a function"
    if pool.cure is not None:
        return "names that recover from default"
    if pool.factor is not None and pool.factor.variables > 2:
        return "a factor of more than two variables"
    return "a knock-out" if pool.factor is not None and pool.factor.knock_out else None
