"""The steps of a valuation: fit a policy, value it, and bound what it misses."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtensor import Solution
from jaxtensor.extend import Progress, runs_of, silent
from jaxtensor.runtime import if_known, warn_if, xp
from jaxtensor.runtime.sharding import check_agreement

from ..checks import Valid
from ..contracts.notes import NoteTerms
from ..estimates import with_method
from ..method import Options
from ..models.model import AbstractModel
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.forced import ForcedPolicy, may_have_choice
from ..montecarlo.moments import Moments
from ..montecarlo.paths import Paths
from ..montecarlo.plan import SimulationPlan, cash_flows_for, events_of, plan_for
from ..montecarlo.problem import PricingProblem, SimulationTask, check_deviation
from ..montecarlo.tails import with_tails
from ..montecarlo.valuation import PolicyValuation
from ..refinement import refine
from . import american, bracket
from .ageing import on_dates, pilot_for
from .bracket import Bracket
from .chaos_dual import chaos_bound, check_chaos_size
from .chaos_ranks import ranks_in_use
from .feature_selection import (
    FeatureChoice,
    choose_features,
    paths_and_features,
    policy_in_market,
)
from .features import AbstractFeatures
from .general_features import WorstOfFeatures
from .lower_bound import LowerBound, lower_bound
from .nested import Nested
from .policy import ExerciseRule, FeatureContinuation, FittedPolicy, RegressionPolicy, fitted_policy
from .regression import blank_rule, on_every_date, shapes_of
from .settings import (
    AbstractSettings,
    ChaosSettings,
    RegressionSettings,
    is_tight,
    primal,
    sampling_rtol,
    training_for,
    with_sizes,
)
from .step_bias import larger_bias, step_bias
from .training import best_policy


class _GridResult(NamedTuple):
    """A policy on one grid of dates, and its payouts."""

    plan: SimulationPlan
    choice: FeatureChoice
    paths: Paths
    policy: AbstractPolicy
    rules: ExerciseRule | None  # None where nobody has a choice
    fitted: FittedPolicy | None
    training_paths: int
    lower: LowerBound
    nested: Moments[Nested] | None  # for the gap


def dates_of(
    task: SimulationTask, settings: AbstractSettings, stored: FittedPolicy | None
) -> tuple[tuple[float, ...], int]:
    """The simulated dates as fractions of the maturity, and their count without any events."""
    if not task.contract.is_american:
        dates = tuple(fraction for fraction in task.contract.exercise_fractions if fraction > 0)
        return dates, len(dates)
    events, before = events_of(task.problem), 0 if stored is None else stored.signature.dates
    count = primal(settings).american_dates or american.count_within(before, events)
    return american.dates_for(count, events), count


def solve_bermudan(
    task: SimulationTask, settings: AbstractSettings, options: Options
) -> tuple[Solution[Array, Bracket], PolicyValuation]:
    """The price by a new policy, or by that of `options` if there is one."""
    problem, method, progress = task.problem, primal(settings), options.progress
    stored = options.policy and fitted_policy(options.policy)
    dates, count = dates_of(task, method, stored)
    given = problem, dates, [x for x in vars(settings).values() if x is not None], options.key
    check_agreement("markets, contracts, settings or keys", *given, stored)
    fine, coarser, refinement = _value_on(task, settings, dates, options), [], None
    if task.contract.is_american:
        *coarser, fine = _refine_dates(task, method, count, fine, options)
        count = fine.paths.dates - len(events := events_of(problem))
        values = tuple(with_tails(each.lower.payouts, each.lower.tails)[0] for each in coarser)
        refinement = american.CoarserGrids(values, count / (coarser[-1].paths.dates - len(events)))
    plan, _, paths, policy, _, fitted, training_paths, lower, nested = fine
    payouts, tails = lower.payouts, lower.tails
    gaps = None if nested is None else nested.part(lambda x: x.gaps)
    dual_dates = bound = steps = None
    if paths.dates > 1 and isinstance(settings, ChaosSettings):
        assert isinstance(policy, RegressionPolicy)
        dual_dates, bound = chaos_bound(paths, policy.features, settings, payouts, progress)
    if not plan.exact:
        measured = partial(step_bias, paths, policy, lower, sampling_rtol(method), progress)
        steps = measured(plan.paired)
        if _bias_may_stall(problem, plan) and plan.paired:  # so a third length is tried
            steps = larger_bias(steps, measured(False))
    found = payouts, tails, gaps, bound, refinement, steps
    samples = bracket.BoundSamples(*found, training_paths, lower.shared & (gaps is not None))
    rtol, valid = sampling_rtol(method), task.valid & _check_pilot(problem, plan)
    solution, diagnostics = bracket.conclude(problem, samples, plan, fitted, rtol, valid)

    adapted = with_sizes(method, fine.training_paths, count if plan.american else None)
    solution = with_method(solution, adapted if settings is method else settings)
    if dual_dates is not None:
        stats = solution.stats._replace(dual_ranks=ranks_in_use(dual_dates.coefficients))
        solution = Solution(solution.value, solution.result, stats)

    def valuation_on(grid: _GridResult) -> PolicyValuation:
        refit = Partial(_refit, grid.choice, adapted, grid.rules is not None)
        found = problem, grid.plan, grid.paths, grid.policy, refit, grid.lower.chunks
        return PolicyValuation(*found, diagnostics, rtol is not None, dual_dates=dual_dates)

    if refinement is None:
        return solution, valuation_on(fine)
    weight = jax.device_put(np.array(1 / (refinement.ratio - 1)))
    return solution, valuation_on(fine)._replace(coarse=valuation_on(coarser[-1]), weight=weight)


def _bias_may_stall(problem: PricingProblem, plan: SimulationPlan) -> bool:
    assert isinstance(problem.market, AbstractModel) and plan.grid is not None
    years = float(problem.maturity)
    longest = years * float(np.max(plan.grid.ends - plan.grid.starts))
    roughness = problem.market.roughness(longest, years) if years > 0 else 0
    warn_if(
        roughness > 1,
        "The local volatility is rough across one step, so the error may understate the steps' "
        "bias. Raise steps_per_year, or give noisy quotes their bid and ask.",
    )
    return not roughness <= 1


def _refit(
    choice: FeatureChoice,
    method: RegressionSettings,
    has_rules: bool,
    problem: PricingProblem,
    plan: SimulationPlan,
) -> tuple[Paths, AbstractPolicy]:
    """The paths of a bumped problem and a new policy, on the same random numbers."""
    choice = dataclasses.replace(choice, signature=choice.signature._replace(equal=(False, False)))
    if not has_rules:
        return policy_in_market(choice, None, problem, plan)
    paths, features = paths_and_features(problem, plan, choice)
    return paths, best_policy(paths, features, method, None, False, silent).policy


def _check_pilot(problem: PricingProblem, plan: SimulationPlan) -> Valid:
    if plan.grid is None or plan.pilot is None:
        return True
    return check_deviation(problem.payoff, jnp.nan_to_num(plan.pilot.deviation))


def _value_on(
    task: SimulationTask,
    settings: AbstractSettings,
    dates: tuple[float, ...],
    options: Options,
    for_gap: bool = True,
) -> _GridResult:
    method, progress = primal(settings), options.progress
    stored = options.policy and on_dates(fitted_policy(options.policy), dates, task)
    choice = choose_features(task, len(dates), method, stored)
    stored = stored if len(dates) > 1 else None  # its last rule has passed
    pilot = pilot_for(stored, task.problem.maturity)
    plan = plan_for(task, dates, method.steps_per_year, options.key, pilot)
    _check_pilot(task.problem, plan)
    paths, features = paths_and_features(task.problem, plan, choice)
    if isinstance(settings, ChaosSettings):
        check_chaos_size(paths, settings)
    if stored is not None:
        _check_inputs(stored, paths, features)

    def kept(rules: ExerciseRule, ranks: Array) -> FittedPolicy:
        found = rules, ranks, plan.pilot, choice.signature, plan.fractions
        return FittedPolicy(*found, life=task.problem.maturity, american=plan.american)

    fitted: FittedPolicy | None
    control = _has_fitted_control(task.problem, features, method, stored)
    plain = paths.dates > 1 and not control
    if plain and (lower := _without_choice(task.problem, plan, paths, method, progress)):
        # Blank rules, so that a policy can be kept and given back as for any other note.
        blank = blank_rule(paths, shapes_of(paths, features), training_for(method))
        fitted = stored or kept(on_every_date(blank, paths), xp.ones(paths.dates - 1, np.int32))
        return _GridResult(plan, choice, paths, lower[0], None, fitted, 0, lower[1], None)
    with_gap = for_gap and settings is method and not control
    policy, ranks, count, gap = best_policy(paths, features, method, stored, with_gap, progress)
    fitted = stored if policy.rules is None or ranks is None else kept(policy.rules, ranks)
    bound = lower_bound(paths, policy, method, gap, plan.pilot is None, progress)
    rules = None if control else policy.rules
    return _GridResult(plan, choice, paths, policy, rules, fitted, count, bound, gap)


def _has_fitted_control(
    problem: PricingProblem,
    features: AbstractFeatures,
    method: RegressionSettings,
    stored: FittedPolicy | None,
) -> bool:
    """Whether a note without a choice takes a fitted value all the same, as its control variate.

    That needs a tenth of the work for each digit, which repays the training at a tight `rtol`.
    """
    terms = problem.payoff
    if not (isinstance(features, WorstOfFeatures) and isinstance(terms, NoteTerms)):
        return False
    if not _ends_by_its_terms(terms):
        return False
    return (
        is_tight(method)
        if stored is None
        else not if_known(_is_blank, stored.rules, otherwise=True)
    )


def _ends_by_its_terms(terms: NoteTerms) -> bool:
    return terms.automatic or (terms.exercise is None and terms.call is None)


def _without_choice(
    problem: PricingProblem,
    plan: SimulationPlan,
    paths: Paths,
    method: RegressionSettings,
    progress: Progress,
) -> tuple[ForcedPolicy, LowerBound] | None:
    """The value of a note that ends by its terms alone; None if any path gives someone a choice."""
    terms = problem.payoff
    if not isinstance(terms, NoteTerms) or paths.rights > 1:
        return None
    policy = ForcedPolicy(cash_flows_for(problem, plan))
    certain = _ends_by_its_terms(terms)
    if not certain and (
        terms.exercise is None or terms.call is None or may_have_choice(paths, policy)
    ):
        return None
    lower = lower_bound(paths, policy, method, None, False, progress)
    seen = lower.payouts.mean.policy, lower.payouts.mean.european, lower.tails.mean.unseen
    finite = if_known(lambda x: np.isfinite(np.hstack(x)).all(), seen, otherwise=False)
    return (policy, lower) if certain or finite else None


def _refine_dates(
    task: SimulationTask, method: RegressionSettings, count: int, fine: _GridResult, given: Options
) -> list[_GridResult]:
    """An American's valuations: on a coarse grid, on `fine`, and on finer ones if it needs them."""
    events, adapts = events_of(task.problem), given.policy is None and not method.american_dates

    def report(stage: str, done: int, total: int) -> None:
        given.progress(f"coarse grid: {stage}", done, total)

    def extend(count: int, grids: list[_GridResult] | None) -> list[_GridResult]:
        if grids is None:
            options = Options(jax.random.fold_in(given.key, 1), progress=report)
            dates = american.dates_for(count, events, coarse=True)
            return [_value_on(task, method, dates, options, for_gap=False), fine]
        options = given._replace(key=jax.random.fold_in(given.key, count))
        return [*grids, _value_on(task, method, american.dates_for(count, events), options)]

    return refine(
        count,
        extend,
        lambda x: (
            adapts
            and bracket.grid_shortfall(method.rtol, x[-1].lower.payouts, x[-2].lower.payouts) > 1
        ),
        lambda count, _: count * american.REFINEMENT if count < american.MOST_DATES else None,
    )[1]


def _is_blank(rules: ExerciseRule) -> bool:
    """Whether they are as `blank_rule` made them."""
    fit = rules.continuation
    return isinstance(fit, FeatureContinuation) and bool(np.all(np.asarray(fit.scaling.width) == 1))


def _check_inputs(stored: FittedPolicy, paths: Paths, features: AbstractFeatures) -> None:
    inputs, continuation = shapes_of(paths, features), stored.rules.continuation
    network = getattr(continuation, "network", None)
    learned = 0 if network is None else network.centres.shape[-2]
    rights = runs_of(continuation.train.coefficients)[0].shape[1:-4]
    here = len(inputs.features), 0 if inputs.context is None else len(inputs.context)
    there = len(continuation.train.bases) - (network is not None), learned
    if here != there or rights != paths.rights_axis:
        raise ValueError(
            "The policy was fitted on other features. Keep the contract's terms, memory and "
            "exercise rights, the model's factors and any features of your own the same in number."
        )
