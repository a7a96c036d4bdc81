"""The two methods by simulation."""

from functools import partial
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import Solution
from jaxtensor.extend import Progress, raise_if_known
from jaxtensor.runtime import if_traced, known, warn_if, xp

from ..contracts.autocallable import Autocallable
from ..contracts.notes import AbstractNote
from ..contracts.option import Option
from ..contracts.payoffs import AbstractPayoff
from ..estimates import Greeks
from ..method import AbstractMethod, Options
from ..models.black_scholes import BlackScholes
from ..models.heston import Heston
from ..models.model import AbstractModel
from ..montecarlo.greeks import GreekControls, run_check, simulated_greeks, zero_with_derivatives
from ..montecarlo.outcomes import outcomes_of
from ..montecarlo.problem import Contract, Market, PricingProblem, SimulationTask
from ..montecarlo.valuation import PolicyValuation
from .book_greeks import book_greeks
from .bracket import Bracket, warn_if_stale
from .policy import ExercisePolicy, fitted_policy
from .settings import AbstractSettings, ChaosSettings, RegressionSettings, sampling_rtol, task_for
from .solve import solve_bermudan

Priced = Solution[Array, Bracket]


class AbstractSimulation(AbstractSettings, AbstractMethod[Bracket]):
    is_random: ClassVar = True
    takes_policy: ClassVar = True
    shares_devices: ClassVar = True
    surrogate_rtol: ClassVar = 5e-3

    def solve(self, market: Market, contract: Contract, options: Options) -> Priced:
        task = task_for(market, contract, self)
        solution, valuation, controls = _simulate(task, self, options)
        attach = partial(_with_derivatives, task.problem, valuation, controls)
        return if_traced(attach, solution, task.problem)

    def greeks(self, market: Market, contract: Contract, options: Options) -> tuple[Priced, Greeks]:
        task, heston = task_for(market, contract, self), isinstance(market, Heston)
        solution, valuation, controls = _simulate(task, self, options)
        if options.in_book:
            return solution, book_greeks(valuation, contract, solution.value, controls, heston)
        second = options.second_order
        found = simulated_greeks(task.problem, valuation, controls, second, heston, market)
        return solution, found


@final
class LongstaffSchwartz(RegressionSettings, AbstractSimulation):
    """Regression Monte Carlo in the TT format (Bayer, Eigel, Sallandt and Trunschke 2021).

    Path counts are rounded up to whole blocks.

    Attributes:
        rtol: Paths are drawn until 1.96 standard errors are within this fraction of the price.
            An option that seldom pays is measured against a tenth of its usual payout instead.
            From 5e-4 down, a policy whose gap is wider than the noise is also trained again.
        training_paths: Paths that fit the policy, in place of 8192 or more as `rtol` needs.
        pricing_paths: Paths for the lower bound and the Greeks, in place of `rtol`. They take no
            inner samples.
        max_paths: Where `rtol` gives up.
        outer_paths: Paths for the gap to the upper bound, in place of `rtol`.
        inner_paths: One-step samples for each increment of the upper bound's martingale, and the
            most for the lower bound's.
        rank: The largest TT rank. Held-out paths choose the rank at each date. Training again
            raises it, `degree` and `pieces`, unless they were changed from their defaults.
        degree: Of the Legendre polynomials in every feature but the first.
        pieces: Of the cubic spline in the first feature, the moneyness.
        american_dates: The dates after today that stand in for American exercise, beside those for
            dividends. By default 64, or 256 where that is too coarse for `rtol`.
        precision: Of the paths. "auto" is float32, unless float64 is enabled and needed.
        steps_per_year: For a model whose steps are not exact, in place of its own choice.
        basis: What the TT is over. "assets" and "sorted-assets" are the paper's method, with
            polynomials of `degree` in every price.
        features: Your own: a JAX function from a `PathState` to a few numbers, the main one first.
    """

    models: ClassVar = (BlackScholes, Heston, AbstractModel)
    contracts: ClassVar = (Option, AbstractNote)


@final
class ChaosDual(ChaosSettings, AbstractSimulation):
    """The paper's upper bound, from a Wiener chaos martingale in the TT format.

    The lower bound is that of `LongstaffSchwartz`, whose own upper bound is far tighter.

    Attributes:
        rtol: Paths are drawn for each bound until 1.96 standard errors are within this fraction.
        degree: The total degree of the Hermite polynomials at each date.
        rank: The TT rank. "auto" starts from the fit at rank 4, and adapts each bond's rank up to
            16 while that lowers the bound on held-out paths. `stats.dual_ranks` has the ranks.
        alpha: The sharpness of the smoothed maximum, per unit of money. By default it is 500 over
            the root mean square of the payoff; the paper's is 50.
        training_paths: Paths that fit the martingale. A ninth as many again choose the best step.
        pricing_paths: Fresh paths for each bound, in place of `rtol`.
        max_paths: Where `rtol` gives up.
        max_steps: Of conjugate gradients, at each degree and each change of the ranks.
    """

    models: ClassVar = (BlackScholes,)

    def obstacle(self, market: BlackScholes, option: Option) -> str | None:
        return "ChaosDual prices Bermudan options, not American." if option.is_american else None


def method_for(policy: object) -> LongstaffSchwartz:
    """The method that prices with an earlier simulation's policy."""
    if not isinstance(policy, ExercisePolicy):
        raise TypeError(f"policy must be the stats.policy of a simulation, got {policy!r:.60}.")
    basis = fitted_policy(policy).signature.basis
    basis = basis if basis.endswith("assets") else "features"
    return LongstaffSchwartz(basis=basis)  # type: ignore[arg-type]


def _simulate(
    task: SimulationTask, settings: AbstractSettings, options: Options
) -> tuple[Priced, PolicyValuation, GreekControls]:
    """The price of the problem without its derivatives, and what they need."""
    task = task._replace(problem=known(task.problem))
    solution, valuation = solve_bermudan(task, settings, options)
    pilot = valuation.plan.pilot

    def warn(solution: Priced) -> Priced:
        if options.policy is not None and valuation.dual_dates is None:
            stored = known(fitted_policy(options.policy))
            warn_if_stale(solution.value, solution.stats, stored, settings.rtol)
        if not isinstance(task.problem.payoff, AbstractPayoff) and pilot is not None:
            warn_if(
                valuation.diagnostics.unpaid & jnp.any(pilot.deviation > 1e-6),
                "No path paid anything, even far out in the tails. If the contract pays only in a "
                "very narrow or remote range, its price is not zero, and its error is not known.",
            )
        return solution

    if options.throw:
        raise_if_known(solution)
    is_live = isinstance(task.contract, Autocallable) and not task.contract.past.ended
    if is_live and not options.in_book:
        solution = with_outcomes(solution, valuation, options.progress)
    controls = GreekControls(options.throw, options.progress, sampling_rtol(settings))
    return run_check(warn, solution, options.throw), valuation, controls


def with_outcomes(solution: Priced, valuation: PolicyValuation, progress: Progress) -> Priced:
    found = outcomes_of(valuation, partial(progress, "probabilities"))
    early = np.arange(valuation.paths.dates) < valuation.paths.last
    stats = solution.stats._replace(
        ended=found.ended.value,
        call_probability=jax.tree.map(lambda x: jnp.asarray(xp.multiply(x, early)), found.ended),
        knock_in_probability=found.knock_in,
        loss_probability=found.loss,
        expected_life=found.life,
    )
    return Solution(solution.value, solution.result, stats)


def _with_derivatives(
    problem: PricingProblem, valuation: PolicyValuation, controls: GreekControls, solution: Priced
) -> Priced:
    price, european, lower, upper = zero_with_derivatives(problem, valuation, controls)

    def moving(s: Priced) -> list[Array]:
        estimates = (s.stats.european, s.stats.lower, s.stats.upper, s.stats.gap, s.stats.grid_bias)
        return [s.value, s.stats.interval, *(x.value for x in estimates), s.stats.dates]

    bias, longer = price - (lower + upper) / 2, problem.maturity - known(problem.maturity)
    interval, dates = jnp.stack([lower, upper]) + bias, longer * valuation.plan.fractions
    zeros = [price, interval, european, lower, upper, upper - lower, bias, dates]
    return eqx.tree_at(moving, solution, list(map(jnp.add, moving(solution), zeros)))
