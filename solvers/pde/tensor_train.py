"""A Black-Scholes price with the PDE's solution as a tensor train, of one of two kinds."""

from typing import Any, ClassVar, final

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxtensor.extend import Constant, Progress, check_count
from jaxtensor.runtime import ensure, is_eager, known

from ..models.black_scholes import BlackScholes
from .generator import correlation_matrix, terminal_deviations
from .method import AbstractPDE, KeptSizes
from .problem import PDEProblem, PDEResult
from .trains.extremum import LEAST_DEVIATION, Extremum, KeptRules, find_rules, solve_extremum
from .trains.factors import TOP_LEVEL, solve_by_cross

_FEW_FACTORS, _MINOR_VARIANCE = 6, 0.02  # beyond which a cross of the best or worst is hopeless


class TensorPDE(AbstractPDE):
    """The PDE of `SparseGrid` in all factors, in tensor-train form.

    The best or worst of several assets has a train in closed form. TT-cross finds that of any other
    payoff, on a full grid.

    Attributes:
        rtol: For the estimated error, relative to the price or to 0.001 of the mean spot.
        level: Of that grid, in each factor but the first. By default each rises until `rtol` is
            met. With a level, every payoff takes the grid.
        rank: The most that the payoff may have on the grid.
    """

    rtol: float | None = None
    level: int | None = None
    rank: int = 64

    models: ClassVar = (BlackScholes,)

    def __check_init__(self) -> None:
        check_count("rank", self.rank, 1)

    def adapted(self, sizes: Constant[KeptSizes]) -> "AdaptedTensorPDE":
        return AdaptedTensorPDE(**vars(self), sizes=sizes)

    def solve_pde(self, problem: PDEProblem[BlackScholes], progress: Progress) -> PDEResult:
        frozen, kept = known(problem), problem.kept
        ensure(
            kept is not None or is_eager(frozen),
            "TensorPDE finds its ranks outside jit and vmap. Price once outside them, and pass "
            "that solution's stats.method.",
        )
        if (level := self.level) and level > TOP_LEVEL:
            raise ValueError(f"TensorPDE has no level above {TOP_LEVEL}, but {level} was given.")
        if isinstance(kept, KeptRules):
            ensure(
                isinstance(problem.payoff, Extremum),
                "These sizes were found for the best or the worst asset, and suit no other payoff.",
            )
            return solve_extremum(problem, kept, None)
        if not self._has_closed_form(frozen) or not (sizes := find_rules(frozen, progress)):
            return solve_by_cross(problem, level, self.rank, progress)
        found = solve_extremum(problem, *sizes)
        factors = np.sum(np.linalg.eigvalsh(correlation_matrix(frozen.market)) > _MINOR_VARIANCE)
        if found.error <= frozen.tolerance(known(found.value)) or factors > _FEW_FACTORS:
            return found
        # Assets that move as one put a kink into that train, but are a single factor for a cross.
        other = solve_by_cross(problem, level, self.rank, progress)
        return found if found.error <= other.error else other

    def _has_closed_form(self, problem: PDEProblem[Any]) -> bool:
        if problem.kept is not None or self.level or not is_eager(problem):
            return isinstance(problem.kept, KeptRules)
        deviations = terminal_deviations(problem.market, problem.maturity)[0]
        return isinstance(problem.payoff, Extremum) and bool(np.min(deviations) > LEAST_DEVIATION)

    def _trusts_surface(self, problem: PDEProblem[Any]) -> ArrayLike:
        return not self._has_closed_form(problem) and super()._trusts_surface(problem)


@final
class AdaptedTensorPDE(TensorPDE):
    """A `stats.method`. A field of `TensorPDE` itself would rename the journals of its samples."""

    sizes: Constant[KeptSizes] = eqx.field(static=True, kw_only=True, repr=False)
