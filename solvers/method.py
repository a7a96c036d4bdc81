"""The base of every pricing method."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray
from typing_extensions import TypeVar

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Progress, raise_if_known, silent
from jaxtensor.runtime import known, warn_if, xp

from .autodiff import greeks_of
from .contracts.function_payoff import FunctionPayoff
from .contracts.option import Option
from .contracts.payoffs import Call, Put, is_built_in
from .contracts.quotes import Quotes, carry
from .estimates import Accuracy, Greeks, PriceStats, SecondOrder, named_greeks, with_method
from .models.black_scholes import BlackScholes
from .models.heston import Heston, replaced
from .refinement import refine

Stats = TypeVar("Stats", bound=PriceStats, covariant=True, default=Accuracy)
Kind = TypeVar("Kind")
Market = BlackScholes | Heston
Surface = Callable[[Any, Option], Array]  # a pytree of arrays, which prices without a solve

_UNLISTED = ("Abstract", "Adapted", "_")  # an adapted method holds the sizes that a solve found
_LEAST_PRICE = 1e-3  # of the spot; rtol for a cheaper option is relative to this


class Options(NamedTuple):
    """The keywords of `price` and `greeks`."""

    key: PRNGKeyArray
    policy: Any = None
    throw: bool = True
    progress: Progress = silent
    second_order: SecondOrder = SecondOrder()
    in_book: bool = False  # whether many contracts follow, which should share their compiled code


class Assessment(NamedTuple):
    """A price, its differences from less accurate ones, and whether those show its error."""

    price: Float[Array, ""]
    differences: Float[Array, " differences"]
    result: RESULTS


class AbstractMethod(eqx.Module, Generic[Stats]):
    """Subclass this to add a method to `price`, `greeks`, `build_surrogate` and `calibrate`.

    Its fields are its settings. Define `estimate`, a pure JAX function, and the rest follows by
    autodiff. With a field `rtol`, `refined` is tried until the error is within that fraction of
    the price. A method with results of its own defines `solve` and `greeks` instead.

    Attributes:
        models, contracts: The classes that it takes. By default `BlackScholes` and `Heston`, and
            `Option`.
        is_random: Whether it needs a key, and its error is that of sampling.
    """

    models: ClassVar[tuple[type, ...]] = (BlackScholes, Heston)
    contracts: ClassVar[tuple[type, ...]] = (Option,)
    is_random: ClassVar[bool] = False
    takes_policy: ClassVar[bool] = False
    shares_devices: ClassVar[bool] = False  # whether one price is divided between them
    # A surrogate's default rtol lies near the method's own noise.
    surrogate_rtol: ClassVar[float] = 1e-3
    surrogate_batch: ClassVar[int] = 8  # points in one call of `estimate`, under vmap

    def obstacle(self, market: Any, option: Any) -> str | None:
        """Why the method cannot price this, if so, beyond `models` and `contracts`."""
        return None

    def estimate(self, market: Any, option: Option, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The price, and a vector of differences from less accurate ones."""
        raise NotImplementedError(f"{type(self).__name__} does not define `estimate`.")

    def refined(self) -> Self | None:
        """The method with about a quarter of the error or less, or None at its limit."""
        return None

    def spread(self, differences: Array) -> Array:
        """The standard error that the differences, on the first axis, show: their largest."""
        return jnp.max(jnp.abs(differences), axis=0)

    def error(self, differences: Array) -> Array:
        """Half the width of the interval for the true price."""
        return self.spread(differences)

    def solve(self, market: Any, contract: Any, options: Options) -> Solution[Array, Stats]:
        """The result of `price`, with `stats.error` and `stats.interval`, and any failure's code.

        `options` has the `key`, `throw` and `progress` of the call.
        """
        return cast(Solution[Array, Stats], to_tolerance(self, market, contract, options.key)[1])

    def greeks(
        self, market: Any, contract: Any, options: Options
    ) -> tuple[Solution[Array, Stats], Greeks]:
        """The result of `greeks`. Each error comes from the same differences as the price's."""
        if not isinstance(market, Market):
            raise TypeError(f"For a {type(market).__name__}, take jax.grad of price.")
        method, solution = to_tolerance(self, market, contract, options.key)
        if options.throw:
            raise_if_known(solution)
        option = with_traced_payoff(market, contract)
        found = _greeks(method, market, option, options.key, options.second_order)
        for name, greek in named_greeks(found).items():
            is_lost = ~xp.isfinite(xp.add(*greek)).all() & (solution.result == RESULTS.successful)
            warn_if(is_lost, f"{type(self).__name__} has no finite {name} here.")
        return cast(Solution[Array, Stats], solution), found

    # The rest serves the built-in methods, and is not public.

    def assess(self, market: Any, option: Option, key: PRNGKeyArray) -> Assessment:
        # The estimate for one contract alone, which may spend more on its relative error.
        found = self.estimate(market, option, key)
        parts = [jnp.asarray(x) for x in (found if isinstance(found, tuple) else [found])]
        if len(parts) != 2 or parts[0].ndim or parts[1].ndim > 1 or not parts[1].size:
            raise ValueError(
                f"{type(self).__name__}.estimate must give one price and a vector of differences; "
                f"got the shapes {[x.shape for x in parts]}."
            )
        return Assessment(parts[0], parts[1].reshape(-1), RESULTS.successful)

    def prepared(self, market: Any, contract: Any) -> Any:
        # The market as compiled code should see it, with any fit done beforehand.
        return market

    def price_quotes(
        self, market: Heston, quotes: Quotes, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        # Each quote's price and error, on fixed sizes. A method may share work between them.
        terms = (quotes.strike, quotes.maturity, *carry(market, quotes))
        found = jnp.zeros((2, len(quotes)), quotes.strike.dtype)
        for rows, option in _kinds_of(quotes):

            def priced(terms: tuple[Array, ...], option: Option = option) -> Array:
                option = eqx.tree_at(lambda x: (x.payoff.strike, x.maturity), option, terms[:2])
                own = replaced(market, rate=terms[2], dividend=terms[3])
                price, differences, _ = self.assess(own, option, key)
                return jnp.stack([price, self.error(lax.stop_gradient(differences))])

            found = found.at[:, rows].set(lax.map(priced, tuple(term[rows] for term in terms)).T)
        return found[0], found[1]

    def shared_numbers(self, market: Any, option: Option) -> tuple[set[str], set[str]]:
        # The numbers, such as "market.spot", for all of whose values one `surface` has the price:
        # those in which it is that of `estimate`, and those for which it needs a grid of its own.
        return set(), set()

    def surface(
        self,
        market: Any,
        option: Option,
        ranges: Mapping[str, tuple[float, float]],
        key: PRNGKeyArray,
    ) -> Surface:
        # `ranges` is for numbers of the second kind, and the terms stand at its upper ends.
        raise NotImplementedError(f"{type(self).__name__} does not define `surface`.")

    @property
    def parameter_box(self) -> Mapping[str, tuple[float, ...]] | None:
        # For a surrogate, the ranges of the numbers in which it may move.
        return None


Method = AbstractMethod[PriceStats]


def has_estimate(method: Method) -> bool:
    return type(method).estimate is not AbstractMethod.estimate


def method_name(kind: type) -> str:
    """As in a spec: "tensor-pde" for TensorPDE."""
    return re.sub(
        r"(?<=[a-z0-9])(?=[A-Z])", "-", kind.__name__.removeprefix("Adapted").lstrip("_")
    ).lower()


def concrete_kinds(base: type[Kind]) -> Iterator[type[Kind]]:
    """`base` and its subclasses, a user's too, but for the abstract ones."""
    if not inspect.isabstract(base) and not base.__name__.startswith(_UNLISTED):
        yield base
    for kind in base.__subclasses__():
        yield from concrete_kinds(kind)


def unsupported(method: Method, market: object, contract: object) -> str | None:
    """Why the method does not apply, if so."""
    name = type(method).__name__
    if not isinstance(market, method.models):
        return f"{name} does not price the {type(market).__name__} model."
    if isinstance(contract, method.contracts):
        return method.obstacle(market, contract)
    if not (isinstance(contract, Quotes) and Option in method.contracts and has_estimate(method)):
        return f"{name} does not price the contract {type(contract).__name__}."
    if not isinstance(market, Heston):
        return "Quotes are priced in the Heston model."
    if getattr(method, "rtol", None) is not None:
        return "For quotes the grid is not refined, so set its size and not rtol."
    obstacles = (method.obstacle(market, option) for _, option in _kinds_of(contract))
    return next(filter(None, obstacles), None)


def _kinds_of(quotes: Quotes) -> Iterator[tuple[np.ndarray, Option]]:
    """The rows of the calls and of the puts, each with an option of their kind."""
    for payoff in (Call, Put):
        if (rows := np.flatnonzero(quotes.sign == payoff.sign)).size:
            yield rows, Option(payoff(1.0), 1.0, "american" if quotes.american else "european")


def with_traced_payoff(market: Market, option: Option) -> Option:
    """A plain function may close over numbers that change, which compiled code would not see."""
    if isinstance(option.payoff, eqx.Module):
        return option
    payoff = FunctionPayoff(option.payoff, market.assets, market.spot.dtype)
    return eqx.tree_at(lambda x: x.payoff, option, payoff)


def to_tolerance(
    method: AbstractMethod[Stats], market: Market, option: Option, key: PRNGKeyArray
) -> tuple[AbstractMethod[Stats], Solution[Array, Accuracy]]:
    """The method as refined for its `rtol`, and its price."""
    valid = jnp.asarray(known(market).check() & known(option).check(market.assets))
    option, adapts = with_traced_payoff(market, option), getattr(method, "rtol", None) is not None
    return refine(
        method,
        lambda method, _: with_method(_solve(method, market, option, key, valid), method),
        lambda x: adapts and (x.result == RESULTS.step_limit) | (x.result == RESULTS.rare_event),
        lambda method, _: method.refined(),
    )


@eqx.filter_jit
def _solve(
    method: Method, market: Market, option: Option, key: PRNGKeyArray, valid: Array
) -> Solution[Array, Accuracy]:
    price, differences, result = method.assess(market, option, key)
    payoff = option.payoff
    size = jnp.mean(payoff.levels(market.spot) if is_built_in(payoff) else market.spot)
    roundoff = 16 * jnp.finfo(price.dtype).eps * (size + jnp.abs(price))
    error = method.error(lax.stop_gradient(differences)) + roundoff
    if (rtol := getattr(method, "rtol", None)) is not None:
        missed = error > rtol * jnp.maximum(jnp.abs(price), _LEAST_PRICE * size)
        result = RESULTS.where(missed & (result == RESULTS.successful), RESULTS.step_limit, result)
    return _solution(price, error, valid, result, 0 if is_built_in(payoff) else -jnp.inf)


def solve_quotes(
    method: Method, market: Heston, quotes: Quotes, key: PRNGKeyArray
) -> Solution[Array, Accuracy]:
    valid = jnp.asarray(known(market).check() & known(quotes).check())
    market = method.prepared(market, quotes)
    return with_method(_solve_quotes(method, market, quotes, key, valid), method)


@eqx.filter_jit
def _solve_quotes(
    method: Method, market: Heston, quotes: Quotes, key: PRNGKeyArray, valid: Array
) -> Solution[Array, Accuracy]:
    return _solution(*method.price_quotes(market, quotes, key), valid, RESULTS.successful, 0)


def _solution(
    value: Array, error: Array, valid: Array, result: RESULTS, least: float
) -> Solution[Array, Accuracy]:
    result = RESULTS.where(jnp.all(jnp.isfinite(value + error)), result, RESULTS.not_finite)
    result = RESULTS.where(valid, result, RESULTS.invalid_input)
    value, error = jnp.where(valid, value, jnp.nan), lax.stop_gradient(error)
    interval = jnp.stack([jnp.maximum(value - error, least), value + error], axis=-1)
    return Solution(value, result, Accuracy(error, interval))


@eqx.filter_jit
def _greeks(
    method: Method, market: Market, option: Option, key: PRNGKeyArray, second: SecondOrder
) -> Greeks:
    def prices(market: Market, maturity: Array) -> Array:
        moved = eqx.tree_at(lambda x: x.maturity, option, maturity)
        return jnp.append(*method.assess(market, moved, key)[:2])

    has_dates = any(0 < share < 1 for share in option.exercise_fractions)
    found = greeks_of(prices, market, option.maturity, method.spread, second, has_dates)
    if not has_dates or option.exercise_fractions[0] > 0:
        return found
    price, paid = prices(market, option.maturity)[0], option.payoff(market.spot.ravel())
    is_held = price - paid > 64 * jnp.finfo(price.dtype).eps * (market.spot.max() + abs(price))
    return found._replace(theta=jax.tree.map(lambda x: x * is_held, found.theta))
