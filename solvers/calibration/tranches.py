"""A credit pool's dependence from tranche quotes."""

from functools import partial
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import silent, tolerance_for
from jaxtensor.runtime import if_known, if_traced, in_numpy, is_eager, known, xp

from ..contracts.tranche_quotes import TrancheQuotes
from ..contracts.tranches import AbstractSwap
from ..credit.legs import Legs, SwapStats, as_array
from ..credit.refinement import AbstractDiscretisation, AbstractRefining, Details, Sizes, swap_legs
from ..method import Method, Options
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from ..pricing import choose_method
from . import intensities, least_squares
from .broyden import Root, broyden, implicit_root
from .intensities import SpreadProblem, fit_intensities
from .least_squares import Optimizer, SearchSettings, parameter, with_parameters
from .levenberg_marquardt import Linearised, Minimum, Search, levenberg_marquardt
from .quoted_values import (
    check_against_riskless,
    check_quoted_values,
    quoted_values,
    warn_if_undated,
)

Prices = Solution[Array, SwapStats[Details]]

BOUNDS = {
    "contagion": (0.0, 20.0),
    "factor.volatility": (0.01, 5.0),
    "factor.reversion": (0.0, 10.0),
    "copula_correlation": (0.0, 0.95),
}
_LEAST_VALUE = 1e-8  # of a tranche: smaller legs count alike
_MOST_SEARCHES = 4
_STEP = 2e-5  # relative: the root of the tolerance of the intensities' fit


class TrancheFit(NamedTuple):
    """How well the model fits.

    Attributes:
        rmse: The root mean square of `errors`, unweighted.
        errors: The logarithm of the model's protection over the value of the quoted payments.
        prices: The result of `price` at the fit.
        on_bound: For each fitted parameter, whether it ended on a bound.
    """

    rmse: Array
    errors: Float[Array, " tranches"]
    prices: Prices
    on_bound: dict[str, Array]
    steps: Array

    @property
    def method(self) -> Method:
        """With the sizes that the fit ended on, for the same calibration under `jit`."""
        return self.prices.stats.method


class _TrancheProblem(NamedTuple):
    """A method that refines is held to one discretisation, so that the residuals are smooth."""

    pool: CreditPool
    quotes: TrancheQuotes
    names: tuple[str, ...]
    pricer: Method | AbstractDiscretisation
    spreads: tuple[SpreadProblem, Root] | None = None

    def pool_at(self, point: Array) -> CreditPool:
        return with_parameters(self.pool, self.names, map(as_array, xp.asarray(point)))

    def residuals(self, point: Array) -> Array:
        pool = self.pool_at(point)
        if self.spreads is not None:
            problem, start = self.spreads
            root = broyden(partial(known(problem).residuals, known(pool)), start)
            point = implicit_root(partial(problem.residuals, pool), root)
            pool = intensities.with_log_intensities(pool, point)
        return self._residuals_of(pool)

    def _residuals_of(self, pool: CreditPool) -> Array:
        quotes, contract = self.quotes, self.quotes.contract
        legs: Legs | SwapStats[Details]
        if isinstance(self.pricer, AbstractDiscretisation):
            legs = swap_legs(self.pricer.legs(pool, contract)[0], pool, contract)
        else:
            legs = prices_of(self.pricer, pool, contract).stats
        weight = xp.asarray(quotes.weight)
        return _errors(legs.protection, legs.annuity, quotes) * xp.sqrt(weight / weight.sum())

    def values_at(self, point: Array) -> tuple[Array, Self]:
        """The residuals, and the problem whose intensities start from their fit at this point."""
        pool = self.pool_at(point)
        if self.spreads is None:
            return self._residuals_of(pool), self
        problem, start = self.spreads
        root = known(broyden(partial(problem.residuals, pool), start))
        found = self._residuals_of(intensities.with_log_intensities(pool, root.point))
        start = root if if_known(bool, root.is_found, otherwise=False) else start
        return found, self._replace(spreads=(problem, start))

    def minimum(self, start: Array, search: Search, optimizer: Optimizer) -> Minimum:
        """Known values are searched by differences, with the programs that a price compiles.

        One loop of derivatives and nested fits would take longer to compile than all those solves.
        """
        problem = known(self)
        is_discretised = isinstance(self.pricer, AbstractDiscretisation)
        suits = is_discretised and optimizer is None and start.dtype == np.float64
        if suits and is_eager(problem, start):
            first = problem.values_at(start)
            if is_eager(first):  # a function in the pool may hold a traced number
                return levenberg_marquardt(_by_differences(start, *first, search), start, search)
        residuals = eqx.Partial(_TrancheProblem.residuals, problem)
        return least_squares.minimise(optimizer, residuals, start, search)

    def discretise(
        self, point: Array, method: Method, spreads: SpreadProblem | None
    ) -> tuple[Self, Sizes]:
        """The problem on discretisations that suit this point, and the sizes for the tranches."""
        pool = known(self.pool_at(point))
        problem, contract = self, known(self.quotes.contract)
        if spreads is not None:
            own = intensities.method_for_spreads(method)
            fit = intensities.solve_intensities(pool, known(spreads), own, silent, truncate=False)
            pool = intensities.with_log_intensities(pool, fit.root.point)
            fixed = spreads._replace(discretisation=fit.discretisation)
            problem = self._replace(spreads=(fixed, fit.root))
        if not isinstance(method, AbstractRefining):
            return problem, {}
        found, _ = method.estimate_legs(pool, contract, silent, truncate=False)
        return problem._replace(pricer=found.discretisation), found.sizes


def _by_differences(
    point: Array, found: Array, problem: _TrancheProblem, search: Search
) -> Linearised:
    """Each fit of the intensities starts from the last. The residuals at `point` are `found`."""

    def linearised(trial: Array) -> tuple[Array, Array]:
        nonlocal point, found, problem
        if not np.array_equal(trial, point):
            point, (found, problem) = trial, problem.values_at(trial)
        at = xp.asarray(point)
        above, below = search.upper - at, at - search.lower
        size = np.minimum(_STEP * np.maximum(np.abs(at), 0.1), np.maximum(above, below))
        steps = np.where(size <= above, size, -size)
        moved = xp.stack([problem.values_at(x)[0] for x in at + np.diag(steps)])
        return (moved - found).T / steps, found

    return linearised


def calibrate_pool(
    pool: CreditPool, quotes: object, given: object, settings: SearchSettings
) -> Solution[CreditPool, TrancheFit]:
    if not isinstance(quotes, TrancheQuotes):
        raise TypeError(f"A CreditPool is calibrated to TrancheQuotes, got {quotes!r}.")
    if isinstance(pool.copula_correlation, BaseCorrelations):
        raise ValueError("Base correlations are not searched for. Use fit_base_correlations.")
    contract, method = quotes.contract, choose_method(pool, quotes.contract, given)
    valid = known(contract).check(known(pool))
    if not isinstance(method, AbstractRefining):
        _check_method(method, *known((pool, contract)))
    check_against_riskless(quotes, pool)
    defaults = {name: BOUNDS[name] for name in parameters(pool)}
    box = least_squares.search_box(known(pool), defaults, settings.bounds, settings.fixed)
    for name, side in box.items():
        valid &= least_squares.check_start(known(pool), name, *side)
    dtype = jnp.result_type(0.0, *(parameter(pool, name) for name in box))
    rtol = tolerance_for(settings.rtol, dtype) ** (0.75 if settings.rtol is None else 1)
    count = int(if_known(np.count_nonzero, known(quotes.weight), otherwise=len(contract.attach)))
    search = settings.within(box, count, dtype, rtol, 100 if settings.optimizer is None else 1000)
    spreads, conventions = None, contract.terms.conventions
    if quotes.spreads is not None:
        pool, spreads = intensities.spread_problem(pool, quotes.spreads, quotes.tenors, conventions)
    problem = _TrancheProblem(pool, quotes, tuple(box), method)
    point = xp.stack([parameter(known(pool), name) for name in box])
    steps, earlier = xp.zeros((), np.int32), None
    for attempt in range(_MOST_SEARCHES + 1):
        problem, sizes = problem.discretise(point, method, spreads)
        if attempt == _MOST_SEARCHES or (attempt > 1 and sizes == earlier):
            break
        found = problem.minimum(point, search, settings.optimizer)
        point, steps, earlier = known(found.point), xp.add(steps, found.steps), sizes
    active = search.on_bound(point)
    if not if_known(np.all, active, otherwise=False):
        # A function in the pool may hold a traced number, which shows only in what it computes.
        attach = partial(least_squares.with_derivative, problem.residuals, search=search)
        point = if_traced(attach, point, problem, found)
    pool = problem.pool_at(point)
    result = RESULTS.where(xp.asarray(valid), found.result, RESULTS.invalid_input)
    pool, refit = with_quoted_spreads(pool, quotes, method)
    on_bounds = dict(zip(box, map(as_array, active), strict=True))
    prices = prices_of(method, pool, contract)
    return fit_at(pool, quotes, prices, _first_failure(result, refit), on_bounds, steps)


def with_quoted_spreads(
    pool: CreditPool, quotes: TrancheQuotes, method: object = None
) -> tuple[CreditPool, RESULTS]:
    if quotes.spreads is None:
        return pool, RESULTS.successful
    terms = (quotes.spreads, quotes.tenors, intensities.method_for_spreads(method))
    fit = fit_intensities(pool, *terms, **vars(quotes.contract.terms.conventions), throw=False)
    return fit.value, fit.result


def fit_at(
    pool: CreditPool,
    quotes: TrancheQuotes,
    prices: Prices,
    result: RESULTS,
    on_bound: dict[str, Array],
    steps: Array,
) -> Solution[CreditPool, TrancheFit]:
    """The result of a search that ended on this pool."""
    protection, annuity = prices.stats.protection, prices.stats.annuity
    result = RESULTS.where(check_quoted_values(quotes, annuity), result, RESULTS.invalid_input)
    warn_if_undated(quotes, annuity)
    errors = _errors(protection, annuity, quotes)
    rmse = xp.sqrt(xp.mean(errors**2))
    stats = TrancheFit(as_array(rmse), as_array(errors), prices, on_bound, as_array(steps))
    return Solution(pool, _first_failure(result, prices.result), stats)


def prices_of(method: Method, pool: CreditPool, contract: AbstractSwap) -> Prices:
    """A random method gets the same numbers at every point."""
    return cast(Prices, method.solve(pool, contract, Options(jax.random.key(0), throw=False)))


def _check_method(method: Method, pool: CreditPool, contract: AbstractSwap) -> None:
    """The search is one compiled loop, which differentiates the legs."""
    try:
        stats = eqx.filter_eval_shape(lambda x: prices_of(method, x, contract).stats, pool)
    except (ValueError, jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"A calibration needs a method that works under jit. {type(method).__name__} does not."
        ) from error
    if not (hasattr(stats, "protection") and hasattr(stats, "annuity")):
        raise ValueError(
            f"A calibration needs protection and annuity in the stats of {type(method).__name__}."
        )


def parameters(pool: CreditPool) -> list[str]:
    """Those that a calibration can fit: the single numbers that decide the dependence."""
    if pool.copula_correlation is not None:
        return ["copula_correlation"]
    names = [name for name in BOUNDS if pool.factor is not None or "." not in name]
    return [name for name in names if getattr(parameter(pool, name), "shape", None) == ()]


@in_numpy
def _errors(protection: Array, annuity: Array, quotes: TrancheQuotes) -> Array:
    """A quote may imply no value at a trial's annuity. At the fit's own, that is refused."""
    values = (protection, quoted_values(quotes, annuity))
    model, market = (xp.maximum(each, 0) + _LEAST_VALUE for each in values)
    return xp.log(model / market)


def _first_failure(first: RESULTS, second: RESULTS) -> RESULTS:
    return RESULTS.where(first == RESULTS.successful, second, first)
