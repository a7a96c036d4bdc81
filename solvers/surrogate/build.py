"""A Chebyshev surrogate of one option's price."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxtensor import Solution, approximate
from jaxtensor.chebyshev.box import as_box
from jaxtensor.threads import cores, each_part
from jaxtensor.tracing import is_eager

from .. import pricing
from ..bermudan.method import LongstaffSchwartz
from ..market.option import Option
from ..market.pool import CreditPool
from ..reference import valuation
from ..reference.adi import ADI
from ..reference.basket import MonteCarlo
from ..reference.fourier import Fourier
from ..reference.method import AbstractReference, Market
from ..reference.record import described, plain, settings
from ..sparse_grid.method import SparseGrid, TensorPDE
from .credit import TranchePricer
from .variables import Terms, check_box, expanded, numbers, placed, without

# For each pricer: the default rtol, which lies near its own noise; and the points in a task.
_HABITS: dict[type, tuple[float, int]] = {
    Fourier: (1e-6, 256),
    ADI: (1e-4, 8),
    MonteCarlo: (3e-4, 128),
    LongstaffSchwartz: (5e-3, 1),
    SparseGrid: (1e-3, 1),
    TensorPDE: (1e-3, 1),
}
_CHECKS = 16  # points
_TASKS_PER_CORE = 4  # in a batch, which is what an interrupt can lose


def build_surrogate(
    market: pricing.Model | CreditPool,
    contract: Any,
    vary: Mapping[str, Any],
    method: Any = None,
    *,
    key: PRNGKeyArray,
    **options: Any,
) -> Solution:
    """The price as a `ChebyshevTT` of the numbers in `vary`, by `jaxtensor.approximate`.

    `vary` maps names such as "contract.strike", "market.rho" or "market.spot[0]" to (lower,
    upper) pairs; "market.spot[*]" stands for each asset's. `options` go to `approximate`, whose
    `method` is here called `fit`. Degrees are automatic. The errors are those against the pricer.

    On a `CreditPool` with several tranches, the first variable is "tranche", from 0.

    The build has no derivative. For one in a number, put it in `vary` and differentiate the result.
    """
    if not is_eager(market, contract, method, key):
        raise ValueError(
            "build_surrogate needs plain values, so it runs outside grad, jit and vmap, and "
            "has no derivative in the market or the contract. Put that number in `vary`, and "
            "differentiate the surrogate."
        )
    if isinstance(market, CreditPool):
        return TranchePricer(market, contract, vary, method).build(key=key, **options)
    smoothest = smoothest_method(market, contract)
    terms = Terms(market, contract)
    box = expanded(terms, vary)
    names, lower, upper, whole = as_box(box)
    if any(whole):
        raise ValueError(f"{names[whole.index(True)]} needs a (lower, upper) pair.")
    check_box(terms, names, lower, upper)
    method, _ = pricing.checked(market, contract, method or smoothest, key)
    pricing_key, fit_key = jax.random.split(key)
    if type(method) not in _HABITS or getattr(method, "features", None):
        raise ValueError("A surrogate by this method needs jaxtensor.approximate.")
    rtol, task = _HABITS[type(method)]
    if isinstance(method, AbstractReference):
        method = _refined(placed(terms, names, (lower + upper) / 2), method, pricing_key)
        function = partial(_in_tasks, (terms, names, method, pricing_key), task)
        defaults = {"batch_size": task * _TASKS_PER_CORE * cores()}
    else:
        function = partial(_one_by_one, terms, names, method, pricing_key)
        defaults = {"batch_size": 1, "probes": 32}
    defaults |= {"degree": "auto", "method": options.pop("fit", "cross")}  # type: ignore[dict-item]
    if options.get("atol") is None:
        defaults["rtol"] = max(rtol, 100 * float(np.finfo(market.spot.dtype).eps))  # type: ignore[assignment]
    options = defaults | options
    description = _description(without(terms, names), method, pricing_key)
    return approximate(function, box, key=fit_key, description=description, **options)


def pricing_error(
    market: pricing.Model, contract: Option, box: Mapping[str, Any], method: Any, key: PRNGKeyArray
) -> float:
    """The largest error that the pricer states, at the middle of the box and at some points."""
    terms, domain = Terms(market, contract), as_box(box)
    middle = placed(terms, domain.names, (domain.lower + domain.upper) / 2)
    if not isinstance(method, AbstractReference):
        return float(pricing.price(*middle, method, key=key, throw=False).stats.error)
    method = dataclasses.replace(_refined(middle, method, key), rtol=None)
    points = domain.draw(np.random.default_rng(0), _CHECKS)
    others = (placed(terms, domain.names, point) for point in points)
    return max(float(_valued(terms, method, key)[0].stats.error) for terms in (middle, *others))


def _valued(terms: Terms, method: AbstractReference, key: PRNGKeyArray) -> tuple[Any, Any]:
    assert isinstance(terms.market, Market)  # no reference pricer takes another
    return valuation.value(terms.market, terms.option, method, key)


def _refined(middle: Terms, method: Any, key: PRNGKeyArray) -> Any:
    """One grid must serve the whole box, or the price would jump where it changes."""
    return method if method.rtol is None else _valued(middle, method, key)[1]


def smoothest_method(market: pricing.Model, contract: Any) -> pricing.Method:
    """The method whose prices have the least noise."""
    if not isinstance(market, Market) or not isinstance(contract, Option):
        other = contract if isinstance(market, Market) else market
        raise ValueError(f"A surrogate of {type(other).__name__} needs jaxtensor.approximate.")
    methods = (Fourier(), ADI(), MonteCarlo())
    return next((m for m in methods if not m.obstacle(market, contract)), LongstaffSchwartz())


@eqx.filter_jit
def _values(pricer: tuple, points: Array) -> Array:
    terms, names, method, key = pricer

    def value(point: Array) -> Array:
        return method.estimate(*placed(terms, names, point), key)[0]

    return jax.vmap(value)(points) if len(points) > 1 else value(points[0])[None]


def _in_tasks(pricer: tuple, size: int, points: np.ndarray) -> np.ndarray:
    """On all cores or devices, in tasks of one size so that one compilation serves."""
    filled = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.concatenate(each_part(_values, pricer, filled, first_alone=False))[: len(points)]


def _one_by_one(
    terms: Terms, names: tuple[str, ...], method: Any, key: PRNGKeyArray, points: np.ndarray
) -> np.ndarray:
    return np.array(
        [pricing.price(*placed(terms, names, point), method, key=key).value for point in points]
    )


def _description(terms: Terms, method: Any, key: PRNGKeyArray) -> str:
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
    )
