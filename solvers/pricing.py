"""The entry points for every model, contract and method."""

from functools import partial
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxtensor import ChebyshevTT, Solution
from jaxtensor.solution import Progress, raise_on_failure, silent
from jaxtensor.tracing import is_concrete

from .bermudan import valuation as simulation
from .bermudan.method import ChaosDual, LongstaffSchwartz, Simulation
from .bermudan.policy import ExercisePolicy
from .bermudan.problem import Contract
from .credit import valuation as credit
from .market.black_scholes import BlackScholes
from .market.estimates import Greeks
from .market.heston import Heston
from .market.model import AbstractModel
from .market.notes import AbstractNote, Note, ReverseConvertible
from .market.option import Option
from .market.pool import CreditPool
from .market.quotes import Quotes
from .market.scales import warn_of_scales
from .market.stochastic_volatility import StochasticVolatility
from .market.tranches import AbstractTranched
from .reference import valuation
from .reference.adi import ADI
from .reference.basket import MonteCarlo
from .reference.fourier import Fourier
from .reference.method import Market
from .sparse_grid import valuation as equations
from .sparse_grid.method import SparseGrid, TensorPDE

Method = LongstaffSchwartz | ChaosDual | Fourier | ADI | MonteCarlo | SparseGrid | TensorPDE
Model = Market | StochasticVolatility | AbstractModel


def price(
    market: Model | CreditPool,
    contract: Contract | Quotes | AbstractTranched,
    method: Method | ChebyshevTT | credit.Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: ExercisePolicy | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """The price as `.value`, with `.stats.error` and `.stats.interval`.

    It works under `jit`, `vmap` and `grad`, in every array of the market and the contract, and
    has a second derivative in the spots. A simulation needs a `key`. `Quotes` get a price each,
    by a method or by a surrogate. A failure raises; with `throw=False` it is left in `.result`.
    Outside `jit` and `vmap`, a long simulation calls `progress(stage, done, total)`. With the
    `policy` of an earlier one, it does not train.

    On a `CreditPool` the value has an entry for each tranche; for a swap, that is the par spread.
    """
    if policy is not None:
        method = _using(policy, contract, method)
    if isinstance(market, CreditPool) or isinstance(contract, AbstractTranched):
        solution = credit.value(market, contract, method, progress or silent)
    elif isinstance(contract, Quotes):
        solution = valuation.value_quotes(market, contract, method)
    else:
        chosen, key = checked(market, contract, method, key)
        if isinstance(chosen, Simulation):
            inputs = (market, contract, chosen, key, policy)
            return simulation.price(*inputs, throw, progress or silent)  # type: ignore[arg-type]
        assert isinstance(contract, Option)
        if isinstance(chosen, SparseGrid | TensorPDE):
            solution, _ = equations.value(market, contract, chosen, progress or silent)
        else:
            solution, _ = valuation.value(market, contract, chosen, key)  # type: ignore[arg-type]
    return raise_on_failure(solution) if throw else solution


def greeks(
    market: Model,
    contract: Contract,
    method: Method | None = None,
    *,
    key: PRNGKeyArray | None = None,
    policy: ExercisePolicy | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> tuple[Solution, Greeks]:
    """The result of `price`, and its `Greeks`: those of `jax.grad`, gamma, and their errors."""
    if isinstance(market, CreditPool):
        raise TypeError("For a CreditPool, take jax.grad of price, or of it after fit_intensities.")
    if policy is not None:
        method = _using(policy, contract, method)
    method, key = checked(market, contract, method, key)
    solution, found = _greeks(market, contract, method, key, policy, throw, progress or silent)
    if not throw:
        return solution, found
    # Under `jit` the check must outlive whichever of the two is dropped.
    return raise_on_failure(Solution((solution, found), solution.result, None)).value


def _greeks(
    market: Any,
    contract: Any,
    method: Method,
    key: PRNGKeyArray,
    policy: ExercisePolicy | None,
    throw: bool,
    progress: Progress,
) -> tuple[Solution, Greeks]:
    if isinstance(method, Simulation):
        return simulation.greeks(market, contract, method, key, policy, throw, progress)
    if isinstance(method, SparseGrid | TensorPDE):
        solution, solved = equations.value(market, contract, method, progress)
        found = solved.greeks
    else:
        solution, refined = valuation.value(market, contract, method, key)
        found = partial(valuation.greeks, market, contract, refined, key)
    if throw and is_concrete(solution.result):
        raise_on_failure(solution)
    return solution, found()


def _using(policy: Any, contract: Any, method: Any) -> Simulation:
    if not isinstance(policy, ExercisePolicy):
        raise TypeError(f"policy must be the stats.policy of a simulation, got {policy!r:.60}.")
    if not isinstance(contract, Contract) or not isinstance(method, Simulation | None):
        raise ValueError("A policy serves only to price an option or a note by simulation.")
    basis = policy._signature.basis
    return method or LongstaffSchwartz(basis=basis.replace("supplied", "features"))  # type: ignore[arg-type]


def default_method(market: Model, option: Contract) -> Method:
    if isinstance(market, StochasticVolatility):
        return SparseGrid()
    if isinstance(market, Heston) and isinstance(option, Option):
        return Fourier() if option.is_european else ADI()
    return LongstaffSchwartz()


def checked(market: Any, option: Any, method: Any, key: Any) -> tuple[Method, PRNGKeyArray]:
    """The method, if it applies, or the default; and a key, which only a simulation uses."""
    for name, given, kinds in [
        ("market", market, (BlackScholes, Heston, StochasticVolatility, AbstractModel)),
        ("contract", option, (Option, Note, ReverseConvertible)),
        ("method", method, (*Method.__args__, type(None))),
    ]:
        if not isinstance(given, kinds):
            listed = " or ".join(kind.__name__ for kind in kinds if kind is not type(None))
            raise TypeError(f"{name} must be an instance of {listed}, got {given!r}.")
    method = method or default_method(market, option)
    if isinstance(market, StochasticVolatility) and not isinstance(method, SparseGrid):
        raise ValueError("Only SparseGrid prices the StochasticVolatility model.")
    stepped = [x for x in (market, option) if isinstance(x, AbstractModel | AbstractNote)]
    if stepped and not isinstance(method, LongstaffSchwartz):
        raise ValueError(f"Only LongstaffSchwartz prices with a {type(stepped[0]).__name__}.")
    if isinstance(method, ChaosDual) and (isinstance(market, Heston) or option.is_american):
        raise ValueError("ChaosDual prices Bermudan options on Black-Scholes assets.")
    if not isinstance(method, Simulation) and (obstacle := method.obstacle(market, option)):
        raise ValueError(obstacle)
    warn_of_scales(market.spot, option)
    if key is None and isinstance(method, Simulation | MonteCarlo):
        raise TypeError(f"{type(method).__name__} needs a key, such as jax.random.key(0).")
    return method, jax.random.key(0) if key is None else key
