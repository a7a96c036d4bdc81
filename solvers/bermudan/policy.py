"""An exercise policy: a functional TT for the continuation value, at each date."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

import jaxtensor as jt
from jaxtensor.runtime import devices, xp
from jaxtensor.runtime.sharding import highest, lowest, mean_and_deviation

from ..montecarlo.exercise import AbstractPolicy, ExerciseDecision, one_fewer
from ..montecarlo.generators import Index
from ..montecarlo.paths import BlockState, Paths
from ..montecarlo.plan import PilotRun
from .features import AbstractFeatures, Regressors
from .horner import in_powers
from .network import FeatureNetwork

Item = TypeVar("Item")
Result = TypeVar("Result")


class FeatureScaling(NamedTuple):
    """Maps features into [-1, 1], where the bases live.

    The first is stretched around zero, where the payoff's kink curves the value over a distance
    `width`, and then spans its sampled range. The others are standardised and squashed.
    """

    width: Float[Array, "*dates"]
    centres: Float[Array, "*dates features"]
    spreads: Float[Array, "*dates features"]

    @classmethod
    def of(
        cls, features: Float[Array, "features m"], counted: Array, fraction: Array | float
    ) -> "FeatureScaling":
        """That of features sampled at a `fraction` of the option's life."""
        centres, spreads = mean_and_deviation(features, counted)
        width = spreads[0] * xp.sqrt((1 - fraction) / fraction) + 1e-6
        low, high = (xp.arcsinh(end(features[0]) / width) for end in (lowest, highest))
        centres = xp.append((low + high) / 2, centres[1:])
        spreads = xp.append((high - low) / 2, spreads[1:])
        # A feature that varies by rounding alone must not be magnified.
        return cls(width, centres, spreads + 1e-4 * xp.abs(centres) + 1e-6)

    def __call__(self, features: Float[Array, "features m"]) -> Float[Array, "features m"]:
        first = (_arcsinh(features[0] / self.width) - self.centres[0]) / self.spreads[0]
        standard = (features[1:] - self.centres[1:, None]) * (1 / self.spreads[1:, None])
        return xp.vstack([xp.clip(first, -1, 1), standard / xp.sqrt(standard * standard + 9)])


def _arcsinh(x: Array) -> Array:
    """Twice as fast as XLA's. Near zero, a series keeps the digits that the logarithm loses."""
    size, square = xp.minimum(abs(x), 1e18), x * x
    far = xp.copysign(xp.log(size + xp.sqrt(size * size + 1)), x)
    return xp.where(size < 0.1, x * (1 - square * (1 / 6 - square * (3 / 40))), far)


class FeatureContinuation(NamedTuple):
    """The continuation value, as a TT over a few features. A learned one comes first."""

    network: FeatureNetwork | None
    scaling: FeatureScaling
    train: jt.FunctionalTT

    def __call__(self, inputs: Regressors, date: Array) -> Float[Array, " m"]:
        features = inputs.features
        if self.network is not None and inputs.context is not None:
            features = jnp.vstack([self.network(inputs.context, date), features])
        points = self.scaling(features)
        return inputs.scale * self.train(points.T)

    def prepared(self) -> "FeatureContinuation":
        """The same function, for many evaluations."""
        return self._replace(train=in_powers(self.train))  # type: ignore[arg-type]


class PriceContinuation(NamedTuple):
    """The paper's continuation value: a TT in the prices in `ends`, and a multiple of the payoff.

    It is fitted in the money only. Elsewhere the martingales make do with a constant.
    """

    ends: Float[Array, "*dates 2"]
    train: jt.FunctionalTT
    multiple: Float[Array, "*dates"]
    elsewhere: Float[Array, "*dates"]

    def __call__(self, inputs: Regressors, date: Array) -> Float[Array, " m"]:
        fitted = self.train(within(self.ends, inputs.features).T) + self.multiple * inputs.payoff
        return jnp.where(inputs.payoff != 0, fitted, self.elsewhere)

    def prepared(self) -> "PriceContinuation":
        return self


def within(ends: Float[Array, " 2"], prices: Array) -> Array:
    """From the interval `ends` to [-1, 1]."""
    return jnp.clip((2 * prices - ends[0] - ends[1]) / (ends[1] - ends[0]), -1, 1)


class ExerciseRule(NamedTuple):
    """The policy at one date. With several rights, `continuation` is stacked over their counts."""

    continuation: FeatureContinuation | PriceContinuation
    least_payoff: Float[Array, "*dates"]  # 0, or minus infinity if a payment can be negative

    def prepared(self, paths: Paths) -> "ExerciseRule":
        fits = for_each_count(lambda fit: fit.prepared(), self.continuation, paths)
        return self._replace(continuation=fits)

    def decide(self, inputs: Regressors, paths: Paths, date: Array) -> ExerciseDecision:
        last, discount = date == paths.last, paths.discount(inputs.discount, date)
        payoff = discount * inputs.payoff
        fitted = for_each_count(lambda fit: fit(inputs, date), self.continuation, paths)
        continuation = discount * fitted
        # A floor is known only for a deterministic rate, and holds only for a single right.
        floor = jnp.maximum(inputs.floor if paths.rights == 1 else -jnp.inf, self.least_payoff)
        next_discount = paths.discounts[jnp.minimum(date + 1, paths.dates - 1)]
        candidate = last | (payoff > next_discount * floor)
        exercised = payoff + one_fewer(continuation)
        exercise = candidate & (last | (exercised >= continuation))
        value = jnp.where(last, payoff, jnp.maximum(exercised, continuation))
        settled = partial(with_coupons, inputs=inputs)
        if paths.rights > 1:
            several = jnp.broadcast_to(jnp.arange(paths.rights)[:, None] > 0, value.shape)
            payoff = jnp.where(several & ~last, payoff, settled(payoff))
            lapse = several & last
            return ExerciseDecision(payoff, settled(value), candidate, exercise, lapse=lapse)
        if inputs.call is None:
            return ExerciseDecision(settled(payoff), settled(value), candidate, exercise)
        call = discount * inputs.call
        payoff, value, paid = map(settled, (payoff, jnp.minimum(value, call), call))
        automatic = inputs.call <= inputs.payoff  # neither side can do better than to end it
        called = automatic | (call < continuation)
        return ExerciseDecision(payoff, value, candidate, exercise | automatic, paid, called)


def for_each_count(function: Callable[[Item], Result], stacked: Item, paths: Paths) -> Result:
    """`function` for each count of rights. With one right, nothing is stacked."""
    return function(stacked) if paths.rights == 1 else lax.map(function, stacked)


def with_coupons(money: Array, inputs: Regressors) -> Array:
    return money if inputs.coupons is None else money + inputs.coupons


@final
class RegressionPolicy(AbstractPolicy):
    """Features, and a stack of one rule for each date. A European option has no rules."""

    features: AbstractFeatures
    rules: ExerciseRule | None

    def on_date(self, paths: Paths, date: Array) -> Callable[[BlockState], ExerciseDecision]:
        def at_maturity(state: BlockState) -> ExerciseDecision:
            inputs = self.features(state, date)
            payoff = with_coupons(paths.discount(inputs.discount, date) * inputs.payoff, inputs)
            always = jnp.ones(payoff.shape, bool)
            return ExerciseDecision(payoff, payoff, always, always)

        if self.rules is None:
            return at_maturity
        rule = at_date(self.rules, jnp.minimum(date, paths.last - 1)).prepared(paths)
        return lambda state: rule.decide(self.features(state, date), paths, date)

    def value_on(self, paths: Paths, date: Array) -> Callable[[BlockState], Array]:
        """A CPU skips the features at the maturity, where inner samples count the most."""
        fitted = super().value_on(paths, date)
        if self.rules is None or paths.rights > 1 or not devices.on_cpu():
            return fitted
        paid = RegressionPolicy(self.features, None).value_on(paths, date)
        return lambda state: lax.cond(date == paths.last, paid, fitted, state)

    @property
    def least_payoff(self) -> Array | float:
        return -jnp.inf if self.rules is None else self.rules.least_payoff[0]


class PolicySignature(NamedTuple):
    """What a policy can be used for, and how its features are made."""

    contract: str
    model: str
    assets: int
    dates: int
    basis: str  # the method's, or "supplied", or "more-features"
    equal: tuple[bool, bool]  # whether the volatilities, and the dividends, were all the same


@final
class FittedPolicy(eqx.Module):
    """What is kept of a training."""

    rules: ExerciseRule
    ranks: Array
    pilot: PilotRun | None
    signature: PolicySignature = eqx.field(static=True)
    dates: Array | None = None  # as fractions of `life`; older files have an American's only
    gap: Array | None = None  # as a share of the price, in the market of its training
    life: Array | None = None  # the years to the maturity at its training; not in older files
    american: bool = eqx.field(default=False, static=True)


@final
class ExercisePolicy(eqx.Module):
    """When to exercise or call, as a simulation fitted it: its `stats.policy`.

    Give it to `price` or `greeks` to value the same contract without training: in a moved market,
    and after some of its dates have passed.
    """

    _fitted: FittedPolicy


def fitted_policy(policy: ExercisePolicy) -> FittedPolicy:
    return policy._fitted  # noqa: SLF001, RUF100


def at_date(stacked: Item, date: Index) -> Item:
    """One date's slice of a pytree that is stacked over dates."""
    return jax.tree.map(lambda leaf: leaf[date], stacked)
