"""The backward equation in hierarchical Tucker form (Kiesel, Rupp and Urban)."""

import dataclasses
from typing import Any, Literal, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import Solution
from jaxtensor.extend import check_count
from jaxtensor.runtime import refusing_derivatives

from ...checks import check_rtol
from ...contracts.tranches import AbstractSwap, AbstractTranched, CashCDO
from ...estimates import with_method
from ...method import Options
from ...models.pool import CreditPool
from ..legs import SwapStats, swap_solution
from ..method import AbstractCredit, check_inputs
from .details import BackwardDetails, CashStats
from .payments import SwapPayments, payments_for
from .problem import BackwardSettings
from .transformations import differentiable_columns

BackwardStats = SwapStats[BackwardDetails | None] | CashStats


@final
class HierarchicalTucker(AbstractCredit[BackwardStats]):
    """The value in every default state, by the method of Kiesel, Rupp and Urban.

    Attributes:
        rtol: For the estimated error in each value or leg, relative to its size plus 0.001 of
            the tranche's notional.
        steps: In all, to maturity. By default they double until `rtol` is met, and the last two
            results are extrapolated.
        theta: From 0.5, which is Crank-Nicolson, to 1, which is implicit Euler.
        level: Use all wavelets up to 2**level cells a variable, and not an adaptive set.
        max_rank: The limit on the ranks, which adapt to `rtol` below it.
        preconditioner: "factor" inverts the factor's block; "jacobi" is the paper's.
    """

    rtol: float = eqx.field(static=True, default=1e-3)
    steps: int | None = eqx.field(static=True, default=None)
    theta: float = eqx.field(static=True, default=0.5)
    level: int | None = eqx.field(static=True, default=None)
    max_rank: int = eqx.field(static=True, default=64)
    preconditioner: Literal["factor", "jacobi"] = eqx.field(static=True, default="factor")

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        for name, count in [("steps", self.steps), ("level", self.level)]:
            if count is not None:
                check_count(name, count, 1)
        check_count("max_rank", self.max_rank, 1)
        if not isinstance(self.theta, int | float) or not 0.5 <= self.theta <= 1:
            raise ValueError(f"theta must be from 0.5 to 1, to be stable; got {self.theta!r}.")
        if self.preconditioner not in ("factor", "jacobi"):
            raise ValueError(
                f'preconditioner must be "factor" or "jacobi", got {self.preconditioner!r}.'
            )

    def obstacle(self, market: CreditPool, option: AbstractTranched) -> str | None:
        if isinstance(option, AbstractSwap):
            terms = option.terms
            if terms.conventions.day_count or terms.amortise or len(terms.ends) > 1:
                return "HierarchicalTucker takes no day count, amortisation or second maturity."
        return super().obstacle(market, option)

    def solve(
        self, market: CreditPool, contract: AbstractTranched, options: Options
    ) -> Solution[Array, BackwardStats]:
        valid = check_inputs(market, contract, self.rtol)
        if jnp.result_type(float) != np.float64:
            raise ValueError(
                'HierarchicalTucker needs float64: jax.config.update("jax_enable_x64", True).'
            )
        pool, contract = _refusing(*jax.tree.map(_to_float64, (market, contract)))
        settings = BackwardSettings(*(getattr(self, name) for name in BackwardSettings._fields))
        columns, errors, result, details = differentiable_columns(
            pool, contract, settings, options.progress, valid
        )
        payments = payments_for(pool, contract)
        if isinstance(payments, SwapPayments):
            legs = payments.results(columns), payments.results(errors)
            return with_method(swap_solution(payments.contract, *legs, result, details), self)
        value, error = payments.results(columns), payments.results(errors)
        interval = jnp.stack([value - error, value + error], axis=-1)
        return Solution(value, result, CashStats(error, interval, details, method=self))

    def compared(self) -> Self:
        return dataclasses.replace(self, rtol=min(5 * self.rtol, 0.5), steps=None)

    def fixed_fields(self, contract: AbstractTranched) -> tuple[str, ...]:
        return ("notional",) if isinstance(contract, CashCDO) else ("notional", "recovery")


def _refusing(pool: CreditPool, contract: AbstractTranched) -> tuple[CreditPool, AbstractTranched]:
    """The losses fix the tensors' bases, so what sets them has no derivative."""

    def held(name: str, tree: Any, *fields: str) -> Any:
        own = [field for field in fields if field in vars(tree)]
        message = f"HierarchicalTucker has no derivative in {name}. Hold it fixed."
        arrays = refusing_derivatives(message, [getattr(tree, x) for x in own], error=ValueError)
        return eqx.tree_at(lambda x: [getattr(x, field) for field in own], tree, arrays)

    pool = held("notional", pool, "notional")
    pool = pool if isinstance(contract, CashCDO) else held("recovery", pool, "recovery")
    return pool, held("points", contract, "attach", "detach")


def _to_float64(leaf: object) -> object:
    if isinstance(leaf, Array | np.ndarray) and leaf.dtype == np.float32:
        return leaf.astype(float)
    return leaf
