"""What the methods share that solve an option's PDE on many assets."""

import abc
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Constant, Progress, check_count, check_reachable, raise_if_known
from jaxtensor.runtime import cond, error_if, if_known, if_traced, known, refusing_derivatives, xp

from ..checks import Valid, check_rtol, require
from ..contracts.function_payoff import FunctionPayoff
from ..contracts.option import Option
from ..contracts.payoffs import AbstractPayoff, AbstractSingle, AbstractWeighted, is_built_in
from ..estimates import Estimate, Greeks, WithMethod
from ..method import AbstractMethod, Options
from .exercise.boundary import BoundaryFinder
from .exercise.settings import ExerciseSettings, exercise_obstacle
from .exercise.solver import solve_with_exercise
from .generator import Market, terminal_deviations
from .kinks import BuiltInPayoff, Payoff
from .pilot import with_pilot_run
from .principal_components import added_noise, least_eigenvalue
from .problem import PDEProblem, PDEResult
from .surface import Surface, value_at

_DEFAULT_RTOL = 1e-3
_MOST_LEVELS = 40
_WIDEST = 4.0  # standard deviation of a log price; the lines end at 10 of them
_PILOT_ROUNDOFF = 1 / 64  # of the usual allowance, since a pilot run measures the rest
_FEW, _LEAST_EIGENVALUE = 6, 0.02  # within which a surface is accurate in every direction
_CORNERS = (
    "By a PDE, a payoff that jumps in several assets has a second derivative in the spots "
    "only, on up to six assets that do not move as one. Use LongstaffSchwartz."
)


class _PDEStats(NamedTuple):
    error: Array
    interval: Float[Array, " 2"]
    surface: Surface
    unknowns: int
    steps: int


class PDEStats(WithMethod, _PDEStats):  # type: ignore[misc]
    """The estimated error, the price less and plus that, and the price at other spots. `method`
    has the sizes that it ended on. With early exercise, `boundary()` finds where that begins."""

    boundary: BoundaryFinder | None


class KeptSizes(NamedTuple):
    """`pieces` are those of a user's payoff, and `solver` is what the solver kept."""

    assets: int
    pieces: int | None
    solver: Any
    exercise: object


class AbstractPDE(AbstractMethod[PDEStats]):
    """`rtol` is 0.001 by default, and missing that is a failure unless a size was chosen."""

    rtol: eqx.AbstractVar[float | None]
    level: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        check_rtol(self.rtol)
        if self.level is not None and check_count("level", self.level, 1) > _MOST_LEVELS:
            raise ValueError(
                f"level {self.level} has over 2^{self.level} unknowns, which no memory holds."
            )

    @abc.abstractmethod
    def solve_pde(self, problem: PDEProblem[Any], progress: Progress) -> PDEResult: ...

    @abc.abstractmethod
    def adapted(self, sizes: Constant[KeptSizes]) -> "AbstractPDE":
        """The same settings, in a class with the field `sizes`."""

    def solve_with_exercise(
        self, problem: PDEProblem[Any], option: Option, progress: Progress
    ) -> PDEResult:
        return solve_with_exercise(problem, option, ExerciseSettings(self.level), progress)

    def uses_factors(self, market: Market) -> bool:
        return True

    def obstacle(self, market: object, option: Option) -> str | None:
        """Why the method cannot price this, if so."""
        name = type(self).__name__
        if not isinstance(market, self.models):
            return f"{name} does not price the {type(market).__name__} model."
        reason = None if option.is_european else exercise_obstacle(market, option)
        return reason and f"{name} {reason}"

    def solve(
        self, market: Market, contract: Option, options: Options
    ) -> Solution[Array, PDEStats]:
        return self._solve(market, contract, options.progress)[0]

    def greeks(
        self, market: Market, contract: Option, options: Options
    ) -> tuple[Solution[Array, PDEStats], Greeks]:
        solution, found, jumps = self._solve(market, contract, options.progress)
        if options.throw:
            raise_if_known(solution)
        greeks, second = found.greeks(options.second_order), options.second_order
        on_lines = found.on_lines and self.uses_factors(market)
        if not on_lines or not _is_rough(market, contract.payoff):
            return solution, greeks
        greeks = error_if(greeks, jumps & second.vanna_volga, _CORNERS)
        return solution, _with_surface(greeks, solution.stats.surface, jumps)

    def _trusts_surface(self, problem: PDEProblem[Market]) -> ArrayLike:
        """Whether derivatives in the spots are the solution's, and not those of the payoff's lines.

        A line may run almost along a kink, and a few such would swamp a second derivative.
        """
        market = problem.market
        if (
            not _is_rough(market, problem.payoff)
            or market.assets > _FEW
            or getattr(self, "factors", None)
        ):
            return False
        deviations = terminal_deviations(market, problem.maturity)[0]
        return (least_eigenvalue(market) > _LEAST_EIGENVALUE) & (deviations.min() > 1e-4)

    def _solve(
        self, market: Market, option: Option, progress: Progress
    ) -> tuple[Solution[Array, PDEStats], PDEResult, Array | bool]:
        """The price with every source of error, the solver's own result, and whether it jumps."""
        kept = getattr(self, "sizes", Constant(None)).value
        if kept is not None and kept.assets != market.assets:
            raise ValueError(
                f"These sizes were found for {kept.assets} assets, not {market.assets}."
            )
        if kept is not None and kept.exercise != _exercise_of(option):
            raise ValueError(
                "These sizes were found for other exercise dates, or another kind of payoff."
            )
        valid = known(market).check() & known(option).check(market.assets)
        problem, is_narrow = _pose_problem(market, option, self.rtol or _DEFAULT_RTOL, kept)
        in_factors = self.uses_factors(market)
        if option.is_european:
            found = self._solve_european(problem, progress)
        else:
            problem = if_traced(_refusing_singular, problem, problem)
            found = self.solve_with_exercise(problem, option, progress)
        market, function, scale = problem.market, found.function, problem.scale
        price, error = known((found.value, found.error))
        if problem.pilot and option.is_european:
            excess = jnp.maximum(problem.error_floor(price) - error, problem.pilot.quadrature_error)
            function = function._replace(least_error=function.least_error + excess)
            error, scale = error + excess, _PILOT_ROUNDOFF * scale
        if in_factors and not isinstance(problem.payoff, AbstractWeighted | AbstractSingle):
            # Assets that move as one may sit on a kink, where noise acts in the first order.
            error += problem.scale * added_noise(*known((market, problem.maturity)))
        has_steps = option.is_european or option.is_american  # a Bermudan has no use for them
        names = "level", "factors", *["steps"] * has_steps
        has_size = any(getattr(self, name, None) for name in names)
        rtol = self.rtol or (jnp.inf if has_size else _DEFAULT_RTOL)
        tolerance = problem._replace(rtol=rtol).tolerance(price)
        value, result, error, interval = _assess(
            found.value, error, found.residual, tolerance, scale, jnp.asarray(valid & is_narrow)
        )
        pieces = getattr(problem.payoff, "pieces", None)
        sizes = KeptSizes(market.assets, pieces, found.sizes, _exercise_of(option))
        method = self if kept or found.sizes is None else self.adapted(Constant(sizes))
        surface = Surface(market.spot, function)
        counts = found.unknowns, found.steps
        stats = PDEStats(error, interval, surface, *counts, method=method, boundary=found.boundary)
        return Solution(value, result, stats), found, problem.jumps

    def _solve_european(self, problem: PDEProblem[Market], progress: Progress) -> PDEResult:
        in_factors = self.uses_factors(problem.market)
        spot, by_surface = problem.market.spot, in_factors and self._trusts_surface(known(problem))
        problem = if_traced(lambda x: _refusing(x, in_factors, by_surface), problem, problem)
        found = self.solve_pde(problem, progress)
        if by_surface is False:
            return found
        at_spot = partial(value_at, found.function, problem.market.spot, spot)
        return found._replace(value=if_traced(lambda _: at_spot(), found.value, spot))


def _exercise_of(option: Option) -> object:
    """With early exercise, the kind of payoff decides the kind of grid."""
    if option.is_european:
        return None
    kind = type(option.payoff) if is_built_in(option.payoff) else None
    return option.is_american or option.exercise_fractions, kind


def _is_rough(market: Market, payoff: object) -> bool:
    """Whether kinks or jumps may meet."""
    is_plain = is_built_in(payoff) and isinstance(payoff, AbstractWeighted | AbstractSingle)
    return market.assets > 1 and not is_plain


def _with_surface(greeks: Greeks, surface: Surface, jumps: ArrayLike) -> Greeks:
    """The solution's own gammas where more accurate. The lines' miss the corners of a jump."""

    def better(own: Estimate, lines: Estimate) -> Estimate:
        return jax.tree.map(partial(jnp.where, jumps | (own.stderr < lines.stderr)), own, lines)

    matrix = surface.gammas()
    whole = greeks.cross_gamma and better(matrix, greeks.cross_gamma)
    return greeks._replace(
        gamma=better(jax.tree.map(jnp.diag, matrix), greeks.gamma), cross_gamma=whole
    )


def _pose_problem(
    market: Market, option: Option, rtol: float, kept: KeptSizes | None
) -> tuple[PDEProblem[Market], Valid]:
    """And whether the terminal distribution is narrow enough."""
    check_reachable(rtol / 100, jnp.result_type(float))
    market, maturity = jax.tree.map(lambda x: x.astype(float), (market, option.maturity))
    deviations = terminal_deviations(*known((market, maturity)))[0][: market.assets]
    wanted = f"at most {_WIDEST:g}"
    valid = require("volatility * sqrt(maturity)", deviations, wanted, lambda x: x <= _WIDEST)
    if is_built_in(payoff := option.payoff) and isinstance(payoff, BuiltInPayoff):
        scale = _mean_level(*known((payoff, market.spot)))
        return PDEProblem(market, payoff, maturity, rtol, scale, kept=kept and kept.solver), valid
    function = FunctionPayoff(payoff, market.assets, market.spot.dtype)
    problem = with_pilot_run(market, function, maturity, rtol, deviations, kept and kept.pieces)
    return problem._replace(kept=kept and kept.solver), valid


def _refusing(
    problem: PDEProblem[Market], in_factors: bool, by_surface: ArrayLike
) -> PDEProblem[Market]:
    """The problem, on which the derivatives that would be wrong raise."""
    market, payoff, maturity = problem[:3]
    if in_factors:
        market, payoff, maturity = _refusing_singular(problem)[:3]
        has_corners, spot = problem.jumps & (market.assets > 1), market.spot
        market = eqx.tree_at(lambda m: m.spot, market, known(spot))
        market, payoff, maturity = refusing_derivatives(
            _CORNERS, (market, payoff, maturity), 1, has_corners
        )
        spot = refusing_derivatives(_CORNERS, spot, 1, has_corners & xp.logical_not(by_surface))
        spot = cond(by_surface, known, lambda x: x, spot)
        market = eqx.tree_at(lambda m: m.spot, market, spot)
    elif market.assets > 1 and not _depends_on_first(known(payoff)):
        message = (
            "In log prices a kink may run along the first coordinate, so the terms of this payoff "
            "have a first derivative only. Solve in factors."
        )
        payoff = refusing_derivatives(message, payoff, beyond=1)
    return problem._replace(market=market, payoff=payoff, maturity=maturity)


def _refusing_singular(problem: PDEProblem[Market]) -> PDEProblem[Market]:
    """Factors are roots of the maturity and of the correlation."""
    market, maturity = problem.market, problem.maturity
    message = "At a maturity of zero there is no derivative in the maturity."
    maturity = refusing_derivatives(message, maturity, when=known(maturity) == 0)
    is_singular = least_eigenvalue(known(market)) < jnp.finfo(float).eps ** 0.5
    message = "A singular correlation has a first derivative only."
    correlation = refusing_derivatives(message, market.correlation, beyond=1, when=is_singular)
    message = "A correlation has three derivatives only."
    correlation = refusing_derivatives(message, correlation, beyond=3)
    market = eqx.tree_at(lambda m: m.correlation, market, correlation)
    return problem._replace(market=market, maturity=maturity)


def _depends_on_first(payoff: Payoff) -> bool:
    if not isinstance(payoff, AbstractWeighted):
        return False
    return if_known(lambda x: x is None or bool(x.ravel()[0]), payoff.weights, otherwise=False)


@jax.jit
def _mean_level(payoff: AbstractPayoff, spot: Array) -> Array:
    return jnp.mean(payoff.levels(spot))


@jax.jit
def _assess(
    price: Array, error: Array, residual: Array, tolerance: Array, scale: Array, valid: Array
) -> tuple[Array, RESULTS, Array, Array]:
    error = lax.stop_gradient(error + 64 * jnp.finfo(price.dtype).eps * (scale + jnp.abs(price)))
    result = RESULTS.where(error > tolerance, RESULTS.too_coarse, RESULTS.successful)
    result = RESULTS.where(residual > 10, RESULTS.step_limit, result)
    result = RESULTS.where(jnp.isfinite(price + error), result, RESULTS.not_finite)
    result = RESULTS.where(valid, result, RESULTS.invalid_input)
    price = jnp.where(valid, price, jnp.nan)
    return price, result, error, jnp.stack([price - error, price + error])
