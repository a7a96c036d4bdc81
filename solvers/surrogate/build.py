"""A Chebyshev surrogate of one option's price."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from jaxtensor import ChebyshevTT, Solution, approximate
from jaxtensor.extend import NEEDS_VALUES, WithProxies, as_box
from jaxtensor.runtime import ensure_eager, is_eager, known
from jaxtensor.runtime.threads import cores, parallel_map

from .. import defaults, pricing
from ..contracts.option import Option
from ..description import described, plain, settings
from ..differences import map_solves
from ..method import Market, Method, has_estimate, to_tolerance, with_traced_payoff
from ..models.pool import CreditPool
from .credit import TranchePricer
from .shared import Pricer, proxies_of
from .variables import (
    Ranges,
    Terms,
    check_box,
    expanded,
    members,
    numbers,
    placed,
    terms_of,
    without,
)

_CHECKS = 16  # points
_TASKS_PER_CORE = 4  # in a batch, which is what an interrupt can lose


def build_surrogate(
    market: Market | CreditPool,
    contract: Any,
    vary: Mapping[str, Sequence[float]],
    method: Method | None = None,
    *,
    key: PRNGKeyArray,
    **options: Any,
) -> Solution[ChebyshevTT]:
    """The price as a `ChebyshevTT` of the numbers in `vary`, by `jaxtensor.approximate`.

    `vary` maps names such as "contract.strike", "market.rho" or "market.spot[0]" to (lower,
    upper) pairs; "market.spot[*]" stands for each asset's, and "contract.cap" for the field `cap`
    of a payoff of your own. `options` go to `approximate`, whose
    `method` is here called `fit`. Degrees are automatic. The errors are those against the pricer.

    On a `CreditPool` with several tranches, the first variable is "tranche", from 0.

    The build is differentiable in the numbers that do not vary. With `pivots`, the `stats.pivots`
    of an earlier build, it runs under `jit` and `vmap` too.
    """
    if options.get("pivots") is None:
        ensure_eager(NEEDS_VALUES, known((market, contract, method, key)))
    if isinstance(market, CreditPool):
        return tranche_surrogate(TranchePricer(market, contract, vary, method), key=key, **options)
    terms = terms_of(market, contract)
    method = pricing.choose_method(market, contract, method, candidates=defaults.smoothest)
    if any(map(callable, vars(method).values())):
        raise ValueError("A surrogate cannot record a setting that is a function. Use approximate.")
    box = expanded(terms, vary)
    names, lower, upper, whole, *_ = as_box(box)
    if any(whole):
        raise ValueError(f"{names[whole.index(True)]} needs a (lower, upper) pair.")
    check_box(known(terms), names, lower, upper)
    if isinstance(splits := options.get("splits"), Mapping):
        options["splits"] = {x: at for name, at in splits.items() for x in members(name, names)}
    pricing_key, fit_key = jax.random.split(key)
    if has_estimate(method):
        method = _refined(placed(known(terms), names, (lower + upper) / 2), method, pricing_key)
        traced = terms._replace(option=with_traced_payoff(*terms))
        pricer = Pricer(traced, names, method, pricing_key)
        function: Callable[..., Any] = WithProxies(
            partial(_in_tasks, pricer), tuple(proxies_of(pricer, box))
        )
        sizes = {"batch_size": method.surrogate_batch * _TASKS_PER_CORE * cores()}
    else:
        function = partial(_one_by_one, Pricer(terms, names, method, pricing_key))
        sizes = {"batch_size": 1, "probes": 32}
    rtol = max(method.surrogate_rtol, 100 * float(np.finfo(market.spot.dtype).eps))
    # A traced market has no numbers to record, so no later use can check them.
    others = without(known(terms), names)
    facts = _description(others, method, pricing_key) if is_eager(others, key) else ""
    return _interpolate(function, box, rtol, key=fit_key, description=facts, **sizes | options)


def tranche_surrogate(pricer: TranchePricer, **options: Any) -> Solution[ChebyshevTT]:
    method, sizes = pricer.method, {"batch_size": 16, "probes": 64}  # each probe costs a solve
    rtol = getattr(method, "rtol", None) or method.surrogate_rtol
    facts = described(quantity="price", model="CreditPool", method=settings(method))
    return _interpolate(pricer.values, pricer.variables, rtol, description=facts, **sizes | options)


def _interpolate(
    function: Callable[[np.ndarray], Any], box: Ranges, rtol: float, /, **options: Any
) -> Solution[ChebyshevTT]:
    usual = {"degree": "auto", "method": options.pop("fit", "cross")}
    if options.get("atol") is None:
        usual["rtol"] = rtol
    return approximate(function, box, **usual | options)


def pricing_error(
    market: Market, contract: Option, box: Ranges, method: Method, key: PRNGKeyArray
) -> float:
    """The largest error that the pricer states, at the middle of the box and at some points."""
    terms, domain = terms_of(market, contract), as_box(box)
    cases = [placed(terms, domain.names, (domain.lower + domain.upper) / 2)]
    if has_estimate(method):
        if getattr(method := _refined(cases[0], method, key), "rtol", None):
            method = dataclasses.replace(method, rtol=None)  # type: ignore[call-arg]
        points = domain.draw(np.random.default_rng(0), _CHECKS)
        cases += [placed(terms, domain.names, point) for point in points]
    found = (pricing.price(*case, method, key=key, throw=False).stats for case in cases)
    return max(float(stats.error) for stats in found)


def _refined(middle: Terms, method: Method, key: PRNGKeyArray) -> Method:
    """One grid must serve the whole box, or the price would jump where it changes."""
    return to_tolerance(method, *middle, key)[0] if getattr(method, "rtol", None) else method


@eqx.filter_jit
def _values(pricer: Pricer, points: Array) -> Array:
    def value(point: Array) -> Array:
        return pricer.method.estimate(*placed(pricer.terms, pricer.names, point), pricer.key)[0]

    return jax.vmap(value)(points) if len(points) > 1 else value(points[0])[None]


@eqx.filter_jit
def _in_one_program(pricer: Pricer, points: Array | np.ndarray) -> Array:
    size = pricer.method.surrogate_batch
    filled = jnp.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return lax.map(jax.checkpoint(lambda x: _values(pricer, x)), filled).ravel()[: len(points)]


def _in_tasks(pricer: Pricer, points: np.ndarray) -> Array | np.ndarray:
    """On all cores or devices, in tasks of one size so that one compilation serves."""
    size = pricer.method.surrogate_batch
    if not is_eager(pricer):
        return _in_one_program(pricer, points)
    filled = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.concatenate(parallel_map(_values, pricer, filled, first_alone=False))[: len(points)]


def _one_by_one(pricer: Pricer, points: np.ndarray) -> Array:
    terms, names, method, key = pricer

    def value(point: Array) -> Array:
        return pricing.price(*placed(terms, names, point), method, key=key).value

    return map_solves(value, points, known(terms), key)  # type: ignore[arg-type]


def _description(terms: Terms, method: Method, key: PRNGKeyArray) -> str:
    option = terms.option
    levels = getattr(option.payoff, "initial_levels", None)
    style = "american" if option.is_american else "european" if option.is_european else None
    return described(
        quantity="price",
        model=type(terms.market).__name__,
        payoff=getattr(option.payoff, "__name__", type(option.payoff).__name__),
        exercise=style or option.exercise_fractions,
        initial_levels=None if levels is None else plain(levels),
        numbers={name: plain(value) for name, value in numbers(terms).items()},
        method=settings(method),
        key=jax.random.key_data(key).tolist(),
        **_other_terms(terms),
    )


def _other_terms(terms: Terms) -> dict[str, str]:
    """A hash of the traced payoff, if it has fields besides `numbers`, such as a count."""
    payoff = terms.option.payoff
    fields: dict[str, object] = vars(payoff) if isinstance(payoff, eqx.Module) else {}
    listed = [None, getattr(payoff, "initial_levels", None), *numbers(terms).values()]
    if all(any(field is each for each in listed) for field in fields.values()):
        return {}
    program = jax.make_jaxpr(lambda prices: payoff(prices))(jnp.ones(terms.market.assets))
    parts = [str(program), *map(plain, program.consts)]
    return {"other_terms": hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}
