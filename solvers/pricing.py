"""The entry points for every model, contract and method."""

from collections.abc import Iterable
from typing import Any, TypeVar, overload

import jax
from jax import Array
from jaxtyping import PRNGKeyArray

import jaxtensor as jt
from jaxtensor import Solution
from jaxtensor.extend import Progress, raise_on_failure, silent

from . import defaults
from .contracts.notes import AbstractNote
from .contracts.option import Option
from .contracts.quotes import Quotes
from .contracts.scales import warn_of_scales
from .contracts.tranches import AbstractTranched
from .estimates import Greeks, PriceStats, SecondOrder
from .method import AbstractMethod, Method, Options, concrete_kinds, solve_quotes, unsupported
from .models.black_scholes import BlackScholes
from .models.heston import Heston
from .models.model import AbstractModel
from .models.pool import CreditPool
from .models.stochastic_volatility import StochasticVolatility

Model = BlackScholes | Heston | StochasticVolatility | AbstractModel
Contract = Option | AbstractNote
Stats = TypeVar("Stats", bound=PriceStats)


class UnsupportedError(ValueError, TypeError):
    """The method does not apply, for the kind of its arguments or for their terms."""


@overload
def price(
    market: object,
    contract: object,
    method: AbstractMethod[Stats],
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[Array, Stats]: ...
@overload
def price(
    market: Model | CreditPool,
    contract: Contract | Quotes | AbstractTranched,
    method: "jt.ChebyshevTT | None" = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[Array, PriceStats]: ...
def price(
    market: Any,
    contract: object,
    method: object = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[Array, PriceStats]:
    """The price as `.value`, with `.stats.error` and `.stats.interval`.

    It works under `jit`, `vmap` and `grad`, in every array of the market and the contract, and
    has a second derivative in the spots. A simulation needs a `key`; without one, the default is a
    method without noise. `Quotes` get a price each, by a method or by a surrogate. A failure
    raises; with `throw=False` it is left in `.result`.
    Outside `jit` and `vmap`, a long simulation calls `progress(stage, done, total)`. With the
    `policy` of an earlier one, it does not train.

    On a `CreditPool` the value has an entry for each tranche; for a swap, that is the par spread.
    """
    chosen = choose_method(market, contract, method, policy, _candidates(key))
    options = Options(key_for(chosen, key), policy, throw, progress or silent)
    if isinstance(contract, Quotes):
        solution: Solution[Array, PriceStats] = solve_quotes(chosen, market, contract, options.key)
    else:
        solution = chosen.solve(market, contract, options)
    return raise_on_failure(solution) if throw else solution


@overload
def greeks(
    market: object,
    contract: object,
    method: AbstractMethod[Stats],
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
    cross_gamma: bool = False,
    vanna_volga: bool = False,
) -> tuple[Solution[Array, Stats], Greeks]: ...
@overload
def greeks(
    market: Model | CreditPool,
    contract: Contract | AbstractTranched,
    method: None = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
    cross_gamma: bool = False,
    vanna_volga: bool = False,
) -> tuple[Solution[Array, PriceStats], Greeks]: ...
def greeks(
    market: object,
    contract: object,
    method: object = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: object = None,
    throw: bool = True,
    progress: Progress | None = None,
    cross_gamma: bool = False,
    vanna_volga: bool = False,
) -> tuple[Solution[Array, PriceStats], Greeks]:
    """The result of `price`, and its `Greeks`: those of `jax.grad`, gamma, theta, and their errors.

    `cross_gamma` adds the whole matrix of gammas. `vanna_volga` adds those two for each asset; a
    simulation then takes six more passes and three more trainings for each.

    On a `CreditPool` each Greek has a first axis for the tranches, and delta is in the intensities.
    """
    if isinstance(contract, Quotes):
        raise TypeError("For Quotes, take jax.jacfwd of price.")
    chosen = choose_method(market, contract, method, policy, _candidates(key))
    second = SecondOrder(bool(cross_gamma), bool(vanna_volga))
    options = Options(key_for(chosen, key), policy, throw, progress or silent, second)
    found = chosen.greeks(market, contract, options)
    # Under `jit` the check must outlive whichever of the two is dropped.
    return raise_on_failure(Solution(found, found[0].result, None)).value if throw else found


def _candidates(key: PRNGKeyArray | None) -> defaults.Candidates:
    return defaults.noiseless if key is None else defaults.preferred


def choose_method(
    market: object,
    contract: object,
    method: object = None,
    policy: object = None,
    candidates: defaults.Candidates = defaults.preferred,
) -> Method:
    """`method`, if it applies; or for None, the first of the `candidates` that does."""
    method = defaults.as_method(method, policy)
    if method is not None and not isinstance(method, AbstractMethod):
        hint = " Pass its .value." * isinstance(method, Solution)
        raise TypeError(f"method must be an instance of a method, got {method!r:.80}.{hint}")
    if policy is not None and method is not None and not method.takes_policy:
        raise ValueError("A policy serves only to price an option or a note by simulation.")
    tried = []
    for each in candidates(market, contract) if method is None else (method,):
        if not unsupported(each, market, contract):
            warn_of_scales(market, contract)
            return each
        tried.append(each)
    raise UnsupportedError(_refusal(market, contract, tried))


def key_for(method: Method, key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is None and method.is_random:
        raise TypeError(f"{type(method).__name__} needs a key, such as jax.random.key(0).")
    return jax.random.key(0) if key is None else key


def _refusal(market: object, contract: object, tried: list[Method]) -> str:
    """Why none of the methods `tried` applies, and which others would."""
    every = [*tried, *defaults.every_method()]
    for name, given in [("market", market), ("contract", contract)]:
        kinds: list[type[object]] = [
            x for each in every for x in (each.models if name == "market" else each.contracts)
        ]
        if not isinstance(given, tuple(kinds)):
            listed = _either(x for kind in kinds for x in concrete_kinds(kind))
            return f"{name} must be an instance of {listed}, got {given!r:.80}."
    # A method for this very model and contract has the most telling reason.
    nearest = max(
        tried, key=lambda x: (isinstance(market, x.models), isinstance(contract, x.contracts))
    )
    others = [type(each) for each in every if not unsupported(each, market, contract)]
    advice = f"Use {_either(others)}." if others else "No method does."
    return f"{unsupported(nearest, market, contract)} {advice}"


def _either(kinds: Iterable[type]) -> str:
    *rest, last = sorted({kind.__name__ for kind in kinds})
    return f"{', '.join(rest)} or {last}" if rest else last
