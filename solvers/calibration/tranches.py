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
from jaxtensor.runtime import if_known, if_traced, known

from ..contracts.tranche_quotes import TrancheQuotes
from ..contracts.tranches import AbstractSwap
from ..credit.legs import Legs, SwapStats
from ..credit.refinement import AbstractDiscretisation, AbstractRefining, Details, Sizes, swap_legs
from ..method import Method, Options
from ..models.pool import CreditPool
from ..pricing import choose_method
from . import intensities, least_squares
from .broyden import Root, broyden, implicit_root
from .intensities import SpreadProblem, fit_intensities
from .least_squares import SearchSettings, parameter, with_parameters

Prices = Solution[Array, SwapStats[Details]]

BOUNDS = {
    "contagion": (0.0, 20.0),
    "factor.volatility": (0.01, 5.0),
    "factor.reversion": (0.0, 10.0),
    "copula_correlation": (0.0, 0.95),
}
_LEAST_VALUE = 1e-8  # of a tranche: smaller legs count alike
_MOST_SEARCHES = 4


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

    def residuals(self, point: Array) -> Array:
        pool = with_parameters(self.pool, self.names, point)
        quotes, contract = self.quotes, self.quotes.contract
        if self.spreads is not None:
            problem, start = self.spreads
            root = broyden(partial(known(problem).residuals, known(pool)), start)
            point = implicit_root(partial(problem.residuals, pool), root)
            pool = intensities.with_log_intensities(pool, point)
        if isinstance(self.pricer, AbstractDiscretisation):
            errors = _errors(swap_legs(self.pricer.legs(pool, contract)[0], pool, contract), quotes)
        else:
            errors = _errors(_prices(self.pricer, pool, contract).stats, quotes)
        return errors * jnp.sqrt(quotes.weight / quotes.weight.sum())

    def discretise(
        self, point: Array, method: Method, spreads: SpreadProblem | None
    ) -> tuple[Self, Sizes]:
        """The problem on discretisations that suit this point, and the sizes for the tranches."""
        pool = known(with_parameters(self.pool, self.names, point))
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


def calibrate_pool(
    pool: CreditPool, quotes: object, given: object, settings: SearchSettings
) -> Solution[CreditPool, TrancheFit]:
    if not isinstance(quotes, TrancheQuotes):
        raise TypeError(f"A CreditPool is calibrated to TrancheQuotes, got {quotes!r}.")
    contract, method = quotes.contract, choose_method(pool, quotes.contract, given)
    valid = known(contract).check(known(pool))
    if not isinstance(method, AbstractRefining):
        _check_method(method, *known((pool, contract)))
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
    point = jnp.stack([parameter(known(pool), name) for name in box])
    steps, earlier = jnp.int32(0), None
    for attempt in range(_MOST_SEARCHES + 1):
        problem, sizes = problem.discretise(point, method, spreads)
        if attempt == _MOST_SEARCHES or (attempt > 1 and sizes == earlier):
            break
        residuals = eqx.Partial(_TrancheProblem.residuals, known(problem))
        found = least_squares.minimise(settings.optimizer, residuals, point, search)
        point, steps, earlier = known(found.point), steps + found.steps, sizes
    active = search.on_bound(point)
    if not if_known(np.all, active, otherwise=False):
        # A function in the pool may hold a traced number, which shows only in what it computes.
        attach = partial(least_squares.with_derivative, problem.residuals, search=search)
        point = if_traced(attach, point, problem, found)
    pool = with_parameters(pool, box, point)
    result = RESULTS.where(jnp.asarray(valid), found.result, RESULTS.invalid_input)
    if quotes.spreads is not None:
        terms = (quotes.spreads, quotes.tenors, intensities.method_for_spreads(method))
        fit = fit_intensities(pool, *terms, **vars(conventions), throw=False)
        pool, result = fit.value, _first_failure(result, fit.result)
    prices = _prices(method, pool, contract)
    errors, on_bounds = _errors(prices.stats, quotes), dict(zip(box, active, strict=True))
    stats = TrancheFit(jnp.sqrt(jnp.mean(errors**2)), errors, prices, on_bounds, steps)
    return Solution(pool, _first_failure(result, prices.result), stats)


def _prices(method: Method, pool: CreditPool, contract: AbstractSwap) -> Prices:
    """A random method gets the same numbers at every point."""
    return cast(Prices, method.solve(pool, contract, Options(jax.random.key(0), throw=False)))


def _check_method(method: Method, pool: CreditPool, contract: AbstractSwap) -> None:
    """The search is one compiled loop, which differentiates the legs."""
    try:
        stats = eqx.filter_eval_shape(lambda x: _prices(method, x, contract).stats, pool)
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


def _errors(legs: Legs | SwapStats[Details], quotes: TrancheQuotes) -> Array:
    paid = quotes.upfront + quotes.contract.running * legs.annuity
    model, market = (jnp.maximum(each, 0) + _LEAST_VALUE for each in (legs.protection, paid))
    return jnp.log(model / market)


def _first_failure(first: RESULTS, second: RESULTS) -> RESULTS:
    return RESULTS.where(first == RESULTS.successful, second, first)
