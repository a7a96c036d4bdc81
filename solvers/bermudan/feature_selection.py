"""Which features a policy regresses on, for a contract and a market."""

from typing import final

import equinox as eqx
import jax
from jax import Array

from jaxtensor.runtime import compiled, if_known, in_numpy, is_eager, known, xp

from ..contracts.function_payoff import Traced, traced
from ..contracts.notes import NoteTerms, example_state
from ..contracts.payoffs import AbstractMax, AbstractMin, AbstractPayoff
from ..models.black_scholes import BlackScholes
from ..models.correlation import AbstractRoot, root_of
from ..montecarlo.exercise import AbstractPolicy
from ..montecarlo.forced import ForcedPolicy
from ..montecarlo.padding import pad, padded_paths
from ..montecarlo.paths import ExactPaths, Paths, with_dtype
from ..montecarlo.plan import PilotRun, SimulationPlan, cash_flows_for, paths_for
from ..montecarlo.problem import PricingProblem, SimulationTask, known_equal
from ..montecarlo.stepping import SteppedPaths
from .features import AbstractFeatures, MarketView, features_for
from .general_features import (
    LearnedFeatures,
    PriceFeatures,
    ProxyFeatures,
    UserFeatures,
    WorstOfFeatures,
)
from .policy import ExerciseRule, FittedPolicy, PolicySignature, RegressionPolicy
from .settings import RegressionSettings, is_tight

MORE_FEATURES = "more-features"


@final
class FeatureChoice(eqx.Module):
    signature: PolicySignature = eqx.field(static=True)
    supplied: Traced | None  # the user's own
    # Those of a kept policy, so that its features stay the same as its dates pass.
    pilot: PilotRun | None = None
    fractions: Array | None = None


def choose_features(
    task: SimulationTask, dates: int, method: RegressionSettings, stored: FittedPolicy | None
) -> FeatureChoice:
    """For a new policy, or as they were for a `stored` one."""
    (market, payoff, *_), contract, dtype, _ = task
    is_note, kind = isinstance(payoff, NoteTerms), type(contract).__name__
    if method.basis != "features" and is_note:
        raise ValueError(f'basis="{method.basis}" prices an Option, not a {kind}.')
    basis, supplied = method.basis if method.features is None else "supplied", None
    if method.features is not None:
        factors = 0 if isinstance(market, BlackScholes) else market.factors().size
        memory = payoff.memory if isinstance(payoff, NoteTerms) else None
        example = example_state(market.assets, factors, memory, dtype)
        supplied = known(traced("features", method.features, example, None, dtype))
    names = kind if is_note else type(payoff).__name__, type(market).__name__
    signature = PolicySignature(*names, market.assets, dates, basis, known_equal(task.problem))
    rainbow = isinstance(payoff, AbstractMax | AbstractMin) and isinstance(market, BlackScholes)
    unequal = rainbow and not all(signature.equal)
    if stored is None and basis == "features" and unequal and is_tight(method):
        signature = signature._replace(basis=MORE_FEATURES)
    if stored is None:
        return FeatureChoice(signature, supplied)
    if (basis, stored.signature.basis) == ("features", MORE_FEATURES):
        signature = signature._replace(basis=MORE_FEATURES)
    for name, here, there in zip(signature._fields[:-1], signature, stored.signature, strict=False):
        if here != there:
            raise ValueError(f"The policy was fitted with {name} = {there}, but here it is {here}.")
    if stored.pilot is None or dates == 1:
        return FeatureChoice(stored.signature, supplied)
    return FeatureChoice(
        stored.signature, supplied, *with_dtype((stored.pilot, stored.dates), dtype)
    )


def paths_and_features(
    problem: PricingProblem, plan: SimulationPlan, choice: FeatureChoice
) -> tuple[Paths, AbstractFeatures]:
    """For a built-in payoff in a known Black-Scholes market, no count of dates compiles."""
    is_usual = plan.pilot is None and choice.supplied is None
    if not (is_usual and is_eager(problem, plan)):
        return _compiled_features(problem, plan, choice)
    root = _root(problem.market.correlation, problem.market.assets, plan.rank)
    return jax.device_put(in_numpy(_features)(problem, plan, choice, root))


@compiled
def _root(correlation: Array, assets: int, rank: int) -> AbstractRoot:
    return root_of(correlation, assets, rank)


@compiled
def _compiled_features(
    problem: PricingProblem, plan: SimulationPlan, choice: FeatureChoice
) -> tuple[Paths, AbstractFeatures]:
    return _features(problem, plan, choice, None)


def _features(
    problem: PricingProblem, plan: SimulationPlan, choice: FeatureChoice, root: AbstractRoot | None
) -> tuple[Paths, AbstractFeatures]:
    paths, flows = paths_for(problem, plan, root), cash_flows_for(problem, plan)
    paths = paths.with_tables() if isinstance(paths, SteppedPaths) else paths
    (market, payoff, maturity, _), signature = problem, choice.signature
    if signature.basis in ("assets", "sorted-assets"):
        return paths, PriceFeatures(flows, signature.basis == "sorted-assets")
    features: AbstractFeatures
    if plan.pilot is not None:
        worst_of = isinstance(payoff, NoteTerms) and payoff.initial_levels is not None
        general = WorstOfFeatures if worst_of else LearnedFeatures
        kind = ProxyFeatures if isinstance(payoff, AbstractPayoff) else general
        fractions = paths.fractions if choice.fractions is None else choice.fractions
        features = kind(flows, choice.pilot or plan.pilot, paths.root, fractions)
    else:
        assert isinstance(payoff, AbstractPayoff) and isinstance(market, BlackScholes)
        times = maturity * xp.diff(plan.fractions, append=1), maturity * (1 - plan.fractions)
        features = features_for(
            payoff,
            MarketView(
                market, paths.root, *times, *signature.equal, signature.basis == MORE_FEATURES
            ),
        )
    if choice.supplied is not None:
        features = UserFeatures(features, choice.supplied, flows)
    return paths, with_dtype(features, plan.dtype)


def policy_in_market(
    choice: FeatureChoice, rules: ExerciseRule | None, problem: PricingProblem, plan: SimulationPlan
) -> tuple[Paths, AbstractPolicy]:
    """The same rules, on the paths and features of this problem. None stands for no choice."""
    paths, features = paths_and_features(problem, plan, choice)
    if rules is None and paths.dates > 1:
        return paths, ForcedPolicy(cash_flows_for(problem, plan))
    return paths, RegressionPolicy(features, with_dtype(known(rules), paths.dtype))


def padded(paths: Paths, features: AbstractFeatures) -> tuple[Paths, AbstractFeatures]:
    """The same in one of a few shapes, if they are known and can be padded."""

    def widen(paths: ExactPaths, features: AbstractFeatures) -> tuple[Paths, AbstractFeatures]:
        wider = padded_paths(paths)
        found = features.padded(wider.assets, wider.dates)
        return (paths, features) if found is None else (wider, jax.device_put(found))

    if not isinstance(paths, ExactPaths):
        return paths, features
    return if_known(in_numpy(widen), paths, features, otherwise=(paths, features))


def padded_policy(paths: Paths, policy: AbstractPolicy) -> tuple[Paths, AbstractPolicy]:
    """As `padded`."""

    def pad_all(paths: Paths, policy: RegressionPolicy) -> tuple[Paths, RegressionPolicy]:
        wider, features = padded(paths, policy.features)
        rules = jax.tree.map(lambda x: pad(x, wider.dates - 1), policy.rules)
        return wider, RegressionPolicy(features, jax.device_put(rules))

    if not isinstance(policy, RegressionPolicy):
        return paths, policy
    return if_known(in_numpy(pad_all), paths, policy, otherwise=(paths, policy))
