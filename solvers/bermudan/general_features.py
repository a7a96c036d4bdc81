"""Features where the payoff or the model is not one for which they are known."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..contracts import payoffs
from ..contracts.function_payoff import Traced
from ..contracts.notes import NoteTerms, least, on_paths
from ..models.black_scholes import BlackScholes
from ..models.correlation import AbstractRoot, householder_to_mean
from ..montecarlo.cash_flows import CashFlows
from ..montecarlo.generators import to_normals
from ..montecarlo.paths import BlockState
from ..montecarlo.plan import PilotRun
from ..montecarlo.sobol import sobol_net
from .features import AbstractFeatures, MarketView, RainbowFeatures, Regressors, features_for

_SCENARIO_PAIRS = 8
_MOST_RAW_ASSETS = 32
_MOST_LEADS = 5  # beyond these, the features of a put on the worst fit as well, and cost less


def _proxy_view(
    pilot: PilotRun, root: AbstractRoot, fractions: Array, equal: tuple[bool, bool]
) -> MarketView:
    """That of the Black-Scholes market with the pilot run's moments, and a life of one year."""
    dividend = -pilot.drift - pilot.deviation**2 / 2
    market = BlackScholes(pilot.spot, pilot.deviation, jnp.zeros_like(pilot.size), dividend)
    steps = jnp.diff(fractions, append=1)
    return MarketView(market, root, steps, 1 - fractions, *equal)


def _rebase(state: BlockState, offsets: Array) -> BlockState:
    """With returns from the spots of the pilot run."""
    return state._replace(returns=state.returns + offsets[:, None])


def _other_state(state: BlockState) -> list[Array]:
    """The rows of the state beside the prices."""
    return [jnp.atleast_2d(part) for part in (state.factors, state.memory) if part is not None]


def _summary(state: BlockState) -> list[Array]:
    """The state itself, or with many assets its means."""
    others = _other_state(state)
    if len(state.returns) <= _MOST_RAW_ASSETS:
        return [state.returns, *others]
    means = [part.mean(axis=0, keepdims=True) for part in (state.returns, jnp.exp(state.returns))]
    few = [x if len(x) <= _MOST_RAW_ASSETS else x.mean(0, keepdims=True) for x in others]
    return means + few


@final
class ProxyFeatures(AbstractFeatures):
    """A built-in payoff in any model borrows its features from a Black-Scholes market like it."""

    features: AbstractFeatures
    offsets: Float[Array, " assets"]

    def __init__(
        self, flows: CashFlows, pilot: PilotRun, root: AbstractRoot, fractions: Array
    ) -> None:
        assert isinstance(flows.payoff, payoffs.AbstractPayoff)
        self.features = features_for(
            flows.payoff, _proxy_view(pilot, root, fractions, (False, False))
        )
        self.offsets = jnp.log(flows.spot / pilot.spot)

    def observe(self, state: BlockState, date: Array) -> Regressors:
        state = _rebase(state, self.offsets)
        # Their floor is for the other market.
        inputs = self.features(state, date)._replace(floor=jnp.zeros_like(state.returns[0]))
        if state.factors is None:
            return inputs
        if len(state.returns) == len(state.factors) == 1:
            return inputs._replace(features=jnp.vstack([inputs.features, state.factors]))
        context = jnp.vstack([inputs.features, inputs.payoff / inputs.scale, *_summary(state)])
        return inputs._replace(features=inputs.features[:2], context=context)


@final
class LearnedFeatures(AbstractFeatures):
    """For a contract of which nothing is known but its values, the main feature is learned.

    Its inputs are a rough European value from a few fixed scenarios, the payoffs, the features of
    the highest and the lowest asset, and a summary of the state.
    """

    flows: CashFlows
    offsets: Float[Array, " assets"]
    scenarios: Float[Array, "dates scenarios assets 1"]
    extremes: tuple[RainbowFeatures, ...]
    size: Float[Array, ""]

    def __init__(
        self, flows: CashFlows, pilot: PilotRun, root: AbstractRoot, fractions: Array
    ) -> None:
        sobol = jnp.asarray(sobol_net(root.factors, _SCENARIO_PAIRS))
        noise = root(householder_to_mean(to_normals(sobol, fractions.dtype))).T
        shocks = pilot.deviation * jnp.concatenate([noise, -noise])
        left = 1 - fractions[:, None, None]
        view = _proxy_view(pilot, root, fractions, (False, True))
        kinds = (payoffs.MaxCall, payoffs.MinPut) if len(flows.spot) > 1 else ()
        self.flows, self.size = flows, pilot.size
        self.offsets = jnp.log(flows.spot / pilot.spot)
        self.scenarios = (pilot.drift * left + shocks * jnp.sqrt(left))[..., None]
        self.extremes = tuple(
            RainbowFeatures(kind(100.0, initial_levels=pilot.units), view) for kind in kinds
        )

    def observe(self, state: BlockState, date: Array) -> Regressors:
        paid, call = self.flows(state, date)
        unknown = jnp.full_like(paid, -jnp.inf)
        inputs = Regressors(paid, jnp.full_like(paid, self.size), paid[None], unknown, call)
        rebased = _rebase(state, self.offsets)
        if len(state.returns) == 1 and not _other_state(state):
            return inputs._replace(features=rebased.returns)

        def redeemed(moves: Array) -> Array:
            return self.flows.redemption(state._replace(returns=state.returns + moves))

        european = jnp.mean(lax.map(redeemed, self.scenarios[date]), axis=0)
        scale = 2 * self.size + jnp.abs(european)
        amounts = [european, paid, self.flows.redemption(state), *([] if call is None else [call])]
        shares = jnp.nan_to_num(jnp.stack(amounts) / scale, nan=0, posinf=0, neginf=0)
        leaders = [extreme(rebased, date).features for extreme in self.extremes]
        context = jnp.vstack([shares, *leaders, *_summary(rebased)])
        return inputs._replace(scale=scale, features=shares[:1], context=context)


@final
class WorstOfFeatures(AbstractFeatures):
    """For a note on the worst performance: its log over the knock-in, the memory, and the root of
    each asset's lead over it. Many assets have the features of a put on the worst in place of their
    leads. Where the model has factors, the main feature is learned from all these.
    """

    flows: CashFlows
    offsets: Float[Array, "assets 1"]  # the log performances today, over the knock-in
    worst: ProxyFeatures | None
    size: Float[Array, ""]

    def __init__(
        self, flows: CashFlows, pilot: PilotRun, root: AbstractRoot, fractions: Array
    ) -> None:
        terms = flows.payoff
        assert isinstance(terms, NoteTerms) and terms.knock_in is not None
        assert terms.initial_levels is not None
        # Without a knock-in below the initial levels, the value curves near those.
        level = jnp.where(terms.knock_in > 0, jnp.minimum(terms.knock_in, 1), 1)
        self.flows, self.size, self.worst = flows, pilot.size, None
        self.offsets = jnp.log(flows.spot / (level * terms.initial_levels))[:, None]
        if len(flows.spot) > _MOST_LEADS:
            put = payoffs.MinPut(100.0, initial_levels=terms.initial_levels)
            self.worst = ProxyFeatures(
                CashFlows(put, flows.spot, flows.times), pilot, root, fractions
            )

    def observe(self, state: BlockState, date: Array) -> Regressors:
        paid, call = self.flows(state, date)
        levels = state.returns + self.offsets
        worst = least(levels)[None]
        memory = [] if state.memory is None else [jnp.atleast_2d(state.memory)[::-1]]
        if self.worst is not None:
            leads = [self.worst(BlockState(state.returns), date).features[1:]]
        else:
            leads = [jnp.sqrt(levels - worst)] * (len(levels) > 1)
        features = jnp.vstack([worst, *memory, *leads])
        unknown = jnp.full_like(paid, -jnp.inf)
        inputs = Regressors(paid, jnp.full_like(paid, self.size), features, unknown, call)
        if state.factors is None:
            return inputs
        own = []
        if len(state.factors) == len(levels):
            own = [jnp.sum(jnp.where(levels == worst, state.factors, 0), axis=0)]
        context = jnp.vstack([features, *own, *_summary(state._replace(returns=levels))])
        return inputs._replace(features=worst, context=context)


@final
class UserFeatures(AbstractFeatures):
    """The user's features, in place of those of `usual`."""

    usual: AbstractFeatures
    function: Traced
    flows: CashFlows

    def observe(self, state: BlockState, date: Array) -> Regressors:
        features = on_paths(self.function, self.flows.path_state(state, date))
        return self.usual(state, date)._replace(features=features, context=None)


@final
class PriceFeatures(AbstractFeatures):
    """The paper's features: every asset's price, as they come or from the highest down."""

    flows: CashFlows
    in_order: bool = eqx.field(static=True)

    def observe(self, state: BlockState, date: Array) -> Regressors:
        paid, _ = self.flows(state, date)
        prices = self.flows.spot[:, None] * jnp.exp(state.returns)
        features = _descending(prices) if self.in_order else prices
        return Regressors(paid, jnp.ones_like(paid), features, jnp.full_like(paid, -jnp.inf))


def _descending(prices: Float[Array, "assets m"]) -> Float[Array, "assets m"]:
    """Each column sorted. Positive floats are ordered as their bits are, which sort faster."""
    bits = lax.bitcast_convert_type(prices.T, f"int{8 * prices.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.sort(bits, is_stable=False), prices.dtype).T[::-1]
