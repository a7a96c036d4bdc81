"""The steps of a valuation: train a policy, value it, and bound what it misses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxtensor import RESULTS, Solution
from jaxtensor.sharding import check_agreement
from jaxtensor.solution import Progress, silent
from jaxtensor.tracing import known

from ..market.estimates import Estimate
from ..market.notes import Terms
from ..market.option import even_fractions
from ..market.payoffs import AbstractPayoff
from . import bracket, chaos
from .bounds import OUTER_BLOCK, gap_samples, lower_samples, step_samples
from .features import AbstractFeatures
from .method import ChaosDual, LongstaffSchwartz, Simulation, pricing_chunks, primal
from .paper_training import train_on_prices
from .paths import Paths, cast, sobol_net
from .plan import Plan, plan_for, set_up
from .policy import ExercisePolicy, Policy, Rule
from .problem import Contract, Problem, check_deviation
from .sampling import Moments, Stream
from .training import shapes_of, train

_OUTER_PATHS = (2**10, 2**16)  # the least and the most


class Fitted(NamedTuple):
    """What a valuation found, and its Greeks reuse."""

    plan: Plan
    paths: Paths
    policy: Policy
    exercise_today: Array
    chunks: Array


def dates_of(contract: Contract, method: LongstaffSchwartz) -> tuple[float, ...]:
    """The simulated dates, as fractions of the maturity."""
    if contract.is_american:
        return even_fractions(method.american_dates)
    return tuple(fraction for fraction in contract.exercise_fractions if fraction > 0)


def solve(
    problem: Problem,
    contract: Contract,
    chosen: Simulation,
    dtype: np.dtype,
    valid: Any,
    key: PRNGKeyArray,
    kept: ExercisePolicy | None,
    progress: Progress,
) -> tuple[Solution, Fitted]:
    """Price `problem` on the dates of `contract`, with the policy `kept` if there is one."""
    method = primal(chosen)
    dates = dates_of(contract, method)
    settings = [x for x in vars(chosen).values() if x is not None]
    check_agreement("markets, contracts, settings or keys", problem, dates, settings, key, kept)
    plan = plan_for(problem, contract, dates, method, dtype, key, kept)
    if plan.grid is not None and plan.survey is not None:
        valid &= check_deviation(problem.payoff, jnp.nan_to_num(plan.survey.deviation))
    paths, features = set_up(problem, plan)
    if isinstance(chosen, ChaosDual):
        chaos.check_size(paths, chosen)
    training_paths = 0
    if kept is None:
        kept, training_paths = _trained(plan, paths, features, method, progress, chosen is method)
    else:
        _check_inputs(kept, paths, features)
    policy = policy_of(kept, paths, features)
    payouts, chunks = _value(paths, policy, method, progress)
    gaps = bound = bias = steps = None
    if paths.dates > 1 and isinstance(chosen, ChaosDual):
        bound = chaos.upper_bound(paths, features, chosen, payouts, progress)
    elif paths.dates > 1:
        gaps = _measure_gap(paths, policy, method, payouts, progress)
    if contract.is_american:
        bias = _grid_bias(problem, contract, method, plan, payouts, progress)
    if not plan.exact:
        stream = Stream(step_samples, (paths, policy), 2 * paths.chunk_work)
        steps = stream.draw(0, (chunks + 3) // 4, partial(progress, "length of steps"))
    evidence = bracket.Evidence(payouts, gaps, bound, bias, steps)
    rtol = None if method.pricing_paths else method.rtol
    today = contract.exercise_fractions[0] == 0
    solution, now = _conclude(problem, evidence, kept, training_paths, rtol, valid, today, dtype)
    return solution, Fitted(plan, paths, policy, now, chunks)


def _trained(
    plan: Plan,
    paths: Paths,
    features: AbstractFeatures,
    method: LongstaffSchwartz,
    progress: Progress,
    for_gap: bool,
) -> tuple[ExercisePolicy | None, int]:
    def rehearse(rules: Rule) -> None:
        policy = Policy(features, rules)
        _payouts(paths, policy).draw(0, 0, partial(silent, ""))
        if for_gap:
            _gaps(paths, policy, method).draw(0, 0, partial(silent, ""))

    if paths.dates == 1:
        return None, 0
    if method.basis == "features":
        rules, ranks, count = train(paths, features, method, progress, rehearse)
    else:
        rules, ranks, count = train_on_prices(paths, features, method, progress)
    return ExercisePolicy(rules, ranks, plan.survey, plan.signature), count


def _check_inputs(kept: ExercisePolicy, paths: Paths, features: AbstractFeatures) -> None:
    seen, waiting = shapes_of(paths, features), kept._rules.waiting
    network = getattr(waiting, "network", None)
    learned = 0 if network is None else network.centres.shape[-2]
    fitted = len(waiting.train.bases) - (network is not None), learned
    if (len(seen.features), 0 if seen.context is None else len(seen.context)) != fitted:
        raise ValueError(
            "The policy was fitted on other features. Keep the contract's terms and memory, the "
            "model's factors and any features of your own the same in kind and number."
        )


def policy_of(kept: ExercisePolicy | None, paths: Paths, features: AbstractFeatures) -> Policy:
    return Policy(features, None if kept is None else cast(known(kept._rules), paths.dtype))


def _payouts(paths: Paths, policy: Policy) -> Stream:
    return Stream(lower_samples, (paths, policy), paths.chunk_work)


def _gaps(paths: Paths, policy: Policy, method: LongstaffSchwartz) -> Stream:
    sobol = jax.device_put(sobol_net(paths.drivers, -(-method.inner_paths // 2)))
    work = paths.chunk_work * OUTER_BLOCK * method.inner_paths // (4 * paths.chunk)
    return Stream(gap_samples, (paths, policy, sobol), work)


def _value(
    paths: Paths, policy: Policy, method: LongstaffSchwartz, progress: Progress
) -> tuple[Moments, Array]:
    """The moments of the policy's payouts, and how many chunks of paths they took."""
    return _payouts(paths, policy).draw_until(
        partial(bracket.lower_shortfall, method.rtol),
        *pricing_chunks(method, paths.chunk),
        partial(progress, "lower bound" if paths.dates > 1 else "paths"),
    )


def _measure_gap(
    paths: Paths, policy: Policy, method: LongstaffSchwartz, payouts: Moments, progress: Progress
) -> Moments:
    least, most = (-(-(method.outer_paths or count) // OUTER_BLOCK) for count in _OUTER_PATHS)
    return _gaps(paths, policy, method).draw_until(
        partial(bracket.gap_shortfall, method.rtol, payouts),
        least,
        most,
        partial(progress, "upper bound"),
    )[0]


def _grid_bias(
    problem: Problem,
    contract: Contract,
    method: LongstaffSchwartz,
    finer: Plan,
    fine: Moments,
    progress: Progress,
) -> Estimate:
    """Richardson's estimate, from a second valuation on a quarter of the dates."""

    def report(stage: str, done: int, total: int) -> None:
        progress(f"coarse grid: {stage}", done, total)

    dates, key = method.american_dates // 4, jax.random.fold_in(finer.key, 1)
    plan = plan_for(problem, contract, even_fractions(dates), method, finer.dtype, key)
    paths, features = set_up(problem, plan)
    kept, _ = _trained(plan, paths, features, method, report, False)
    coarse, _ = _value(paths, policy_of(kept, paths, features), method, report)
    return bracket.grid_bias(fine, coarse, method.american_dates / dates)


@partial(jax.jit, static_argnames=("may_exercise_today", "dtype"))
def _conclude(
    problem: Problem,
    evidence: bracket.Evidence,
    policy: ExercisePolicy | None,
    training_paths: int,
    rtol: float | None,
    valid: Array,
    may_exercise_today: bool,
    dtype: np.dtype,
) -> tuple[Solution, Array]:
    (market, payoff, _), (payouts, gaps, bound, *_) = problem, evidence
    size, least = payouts.mean.magnitude, -jnp.inf
    today: Any = -jnp.inf
    if isinstance(payoff, AbstractPayoff):
        # A payout is a difference from the strike, and carries the strike's rounding error.
        size += jnp.abs(payoff.strike) * (size > 0)
        today, least = payoff(market.spot), 0.0
    elif not isinstance(payoff, Terms):
        today = payoff(market.spot.astype(dtype))
    outer = gaps.size * OUTER_BLOCK if gaps else bound.size if bound else 0
    counts = (jnp.asarray(count).astype(int) for count in (training_paths, payouts.size, outer))
    price, stats, now = bracket.assemble(
        evidence,
        today if may_exercise_today else -jnp.inf,
        least,
        4 * jnp.finfo(dtype).eps * size,
        bracket.PathCounts(*counts),
        policy,
        isinstance(payoff, Terms) and payoff.call is not None,
    )
    short = rtol is not None and bracket.lower_shortfall(rtol, payouts) > 1
    if rtol is not None and bound is not None:
        short |= bracket.chaos_shortfall(rtol, payouts, bound) > 1
    result = RESULTS.where(short, RESULTS.sample_limit, RESULTS.successful)
    finite = jnp.isfinite(price + stats.error + stats.european.value) & jnp.all(stats.ranks > 0)
    result = RESULTS.where(finite, result, RESULTS.not_finite)
    result = RESULTS.where(valid, result, RESULTS.invalid_input)
    return Solution(jnp.where(valid & finite, price, jnp.nan), result, stats), now
