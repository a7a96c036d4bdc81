"""Sparse wavelet finite elements: their settings, and the choice of coordinates."""

import math
from typing import Any, ClassVar, final

import equinox as eqx

from jaxtensor.extend import Constant, Progress, check_count

from ..contracts.option import Option
from ..models.black_scholes import BlackScholes
from ..models.stochastic_volatility import StochasticVolatility
from .exercise.settings import ExerciseSettings
from .exercise.solver import solve_with_exercise
from .factors import solve_in_factors
from .generator import Market
from .log_prices import solve_in_log_prices
from .method import AbstractPDE, KeptSizes
from .problem import PDEProblem, PDEResult
from .sizes import GridSettings

_COORDINATES = ("factors", "log-prices")


class SparseGrid(AbstractPDE):
    """Sparse wavelet finite elements (Hilber, Kehtari, Schwab and Winter 2010).

    Attributes:
        rtol: For the estimated error, relative to the price or to 0.001 of the mean spot.
        level: Of the sparse space. By default the space grows until `rtol` is met. With early
            exercise, a uniform axis has 8 * 2^level + 1 nodes.
        steps: Of the theta scheme, a multiple of 4. By default they double until `rtol` is met
            in log prices, and in factors a series takes their place. For an American, the dates
            of the finest Bermudan that it is extrapolated from.
        coordinates: "factors", the default for Black-Scholes; or "log-prices".
        degree: Of the splines. 1 gives the paper's space, on a box in log prices.
        excess: With degree 1, solve for the price less the payoff.
        anisotropy: What a level costs in each coordinate, 1 or more. It needs a `level`.
        full: Bound each coordinate's level alone, and not their sum. It needs a `level`.
        factors: Keep this many leading factors, and treat the others as corrections.
        corrections: How many of those others may act together; 0 drops them.
    """

    rtol: float | None = None
    level: int | None = None
    steps: int | None = None
    coordinates: str | None = eqx.field(default=None, static=True)
    degree: int = 3
    excess: bool = False
    anisotropy: tuple[float, ...] | None = eqx.field(
        default=None, converter=lambda costs: None if costs is None else tuple(map(float, costs))
    )
    full: bool = False
    factors: int | None = None
    corrections: int = 2

    models: ClassVar = (BlackScholes, StochasticVolatility)

    def __check_init__(self) -> None:
        if self.coordinates not in (None, *_COORDINATES):
            raise ValueError(
                f"coordinates must be one of {_COORDINATES}, got {self.coordinates!r}."
            )
        if self.degree not in (1, 3):
            raise ValueError(f"degree must be 1 or 3, got {self.degree!r}.")
        if self.degree == 1 and self.coordinates == "factors":
            raise ValueError('degree 1 needs coordinates="log-prices".')
        if self.excess and self.degree != 1:
            raise ValueError("excess needs degree 1. Cubic splines hold the payoff themselves.")
        if (self.anisotropy is not None or self.full) and self.level is None:
            raise ValueError("anisotropy and full need a level.")
        if not all(1 <= cost < math.inf for cost in self.anisotropy or ()):
            raise ValueError(f"anisotropy must be finite and at least 1, got {self.anisotropy}.")
        if self.steps is not None and check_count("steps", self.steps, 4) % 4:
            raise ValueError("steps must be a multiple of 4, for two coarser grids.")
        check_count("corrections", self.corrections, 0)
        if self.factors is not None:
            check_count("factors", self.factors, 1)
            if self.level is not None or self.degree == 1 or self.coordinates == "log-prices":
                raise ValueError("factors cannot go with a level, degree 1 or log prices.")

    def obstacle(self, market: object, option: Option) -> str | None:
        """Why the method cannot price this, if so."""
        wants_factors = self.coordinates == "factors" or self.factors is not None
        if isinstance(market, StochasticVolatility) and wants_factors:
            return 'Stochastic volatility needs coordinates="log-prices", and drops no factors.'
        has_space = self.coordinates == "log-prices" or self.degree == 1
        if not option.is_european and (has_space or self.anisotropy or self.full):
            return "Early exercise is solved in factors, with no degree, anisotropy or full."
        return super().obstacle(market, option)

    def adapted(self, sizes: Constant[KeptSizes]) -> "AdaptedSparseGrid":
        return AdaptedSparseGrid(**vars(self), sizes=sizes)

    def uses_factors(self, market: Market) -> bool:
        is_usual = isinstance(market, BlackScholes) and self.degree == 3
        return is_usual and self.coordinates != "log-prices"

    def solve_pde(self, problem: PDEProblem[Any], progress: Progress) -> PDEResult:
        solve = solve_in_factors if self.uses_factors(problem.market) else solve_in_log_prices
        return solve(problem, self._settings(problem.market), progress)

    def solve_with_exercise(
        self, problem: PDEProblem[Any], option: Option, progress: Progress
    ) -> PDEResult:
        settings = ExerciseSettings(self.level, self.steps, self._settings(problem.market).allows)
        return solve_with_exercise(problem, option, settings, progress)

    def _settings(self, market: Market) -> GridSettings:
        count = market.assets * (1 if isinstance(market, BlackScholes) else 2)
        costs = (1.0,) * count if self.anisotropy is None else self.anisotropy
        if len(costs) != count:
            raise ValueError(f"anisotropy has {len(costs)} entries, for {count} coordinates.")
        space = self.level, self.steps, costs, self.full, self.degree, self.excess
        return GridSettings(*space, self.factors, self.corrections)


@final
class AdaptedSparseGrid(SparseGrid):
    """A `stats.method`. A field of `SparseGrid` itself would rename the journals of its samples."""

    sizes: Constant[KeptSizes] = eqx.field(static=True, kw_only=True, repr=False)
