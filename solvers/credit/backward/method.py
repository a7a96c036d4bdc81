"""The backward equation on nested frames of the default states (Kiesel, Rupp and Urban)."""

import dataclasses
from typing import Any, Literal, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Constant, check_count
from jaxtensor.runtime import is_eager, known, refusing_derivatives

from ...checks import check_rtol
from ...contracts.tranches import AbstractTranched, CashCDO, NthToDefault
from ...estimates import with_method
from ...method import Options
from ...models.pool import CreditPool
from ..legs import SwapStats, swap_solution
from ..method import AbstractCredit, check_inputs
from .derivatives import with_derivatives
from .details import BackwardDetails, CashStats, details_of
from .payments import SwapPayments, payments_for
from .problem import BackwardProblem, BackwardSettings
from .refinement import solve_to_tolerance
from .sizes import KeptSizes, first_sizes, kept_sizes

BackwardStats = SwapStats[BackwardDetails | None] | CashStats


class HierarchicalTucker(AbstractCredit[BackwardStats]):
    """The value in every default state, by the method of Kiesel, Rupp and Urban.

    Attributes:
        rtol: For the estimated error in each value or leg, relative to its size plus 0.001 of
            the tranche's notional.
        steps: In all, to maturity. By default they double until `rtol` is met, and the last two
            results are extrapolated.
        theta: From 0.5, which is Crank-Nicolson, to 1, which is implicit Euler.
        level: Use all wavelets up to this level, 4 * 2**level + 2 for each variable, and not an
            adaptive set.
        max_rank: The limit on the rank at each count of defaults, which adapts below it.
        preconditioner: "factor" or "jacobi", with no effect: each part of the operator is inverted
            exactly.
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

    def solve(
        self, market: CreditPool, contract: AbstractTranched, options: Options
    ) -> Solution[Array, BackwardStats]:
        valid = check_inputs(market, contract, self.rtol)
        if jnp.result_type(float) != np.float64:
            raise ValueError(
                'HierarchicalTucker needs float64: jax.config.update("jax_enable_x64", True).'
            )
        if market.cure is not None and isinstance(contract, NthToDefault):
            raise ValueError("An nth-to-default ends at that default, so its pool takes no cure.")
        pool, contract = _refusing(*jax.tree.map(_to_float64, (market, contract)))
        settings = BackwardSettings(*(getattr(self, name) for name in BackwardSettings._fields))
        kept = self._kept()
        problem = BackwardProblem(pool, contract, settings, kept.order if kept else ())
        sizes = first_sizes(problem, kept)
        free = () if kept and kept.is_final else None
        sizes, found, result = solve_to_tolerance(problem, sizes, options.progress, free)
        result = RESULTS.where(jnp.asarray(valid), result, RESULTS.invalid_input)
        columns = with_derivatives(found.columns, problem, sizes.grid, pool, contract)
        details = details_of(problem, sizes, found) if is_eager(found.columns) else None
        payments, method = payments_for(pool, contract), _adapted(self, kept_sizes(problem, sizes))
        if isinstance(payments, SwapPayments):
            legs = payments.results(columns), known(payments.results(found.errors))
            return with_method(swap_solution(payments.contract, *legs, result, details), method)
        value, error = payments.results(columns), known(payments.results(found.errors))
        interval = jnp.stack([value - error, value + error], axis=-1)
        return Solution(value, result, CashStats(error, interval, details, method=method))

    def _kept(self) -> KeptSizes | None:
        return None

    def compared(self) -> Self:
        kept = self._kept()
        assert kept is not None, "Only a solution's method has sizes to compare."
        own = dataclasses.replace(self, steps=self.steps and 2 * self.steps)
        return _adapted(own, kept.compared())  # type: ignore[return-value]

    def fixed_fields(self, contract: AbstractTranched) -> tuple[str, ...]:
        return ("notional",) if isinstance(contract, CashCDO) else ("notional", "recovery")


@final
class AdaptedHierarchicalTucker(HierarchicalTucker):
    """A `stats.method`. A field of `HierarchicalTucker` itself would rename its journals."""

    sizes: Constant[KeptSizes] = eqx.field(static=True, kw_only=True, repr=False)

    def _kept(self) -> KeptSizes:
        return self.sizes.value


def _adapted(method: HierarchicalTucker, sizes: KeptSizes) -> AdaptedHierarchicalTucker:
    fields: dict[str, Any] = vars(method) | {"sizes": Constant(sizes)}
    return AdaptedHierarchicalTucker(**fields)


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
