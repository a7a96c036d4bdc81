"""The fundamental theorem of asset pricing, with its evidence (Falcó 2010, section 3)."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxtensor as jt
from jaxtensor.extend import check_count, concluded, tolerance_for
from jaxtensor.runtime import ensure_concrete, if_traced, known

from ..arbitrage.linear_programs import Sides
from ..checks import require
from .entropy import most_even, with_derivative
from .finite_states import exact_verdict
from .marginal_relaxation import marginal_arbitrage
from .separable_payoffs import MOST_LISTED, SeparablePayoffs, separable_payoffs
from .verdict import Verdict, pricing_errors

_LEAST_PRICE = 0.01  # of a payoff's size; rtol for a cheaper asset is relative to this
_WHITENING = 30  # times a quote's width is the least size of a mixture that is scaled up
_SWEEPS = 10  # between checks
_NO_DERIVATIVE = "State prices have no derivative beyond 20,000 states, or at or near an arbitrage."

_Payoffs = Collection[ArrayLike | jt.CP]


class StatePriceStats(NamedTuple):
    """The largest relative miss of a quote by the state prices, or 0 if there are none."""

    error: float
    sweeps: int


def state_prices(
    payoffs: Collection[ArrayLike | jt.CP],
    prices: ArrayLike,
    ask: ArrayLike | None = None,
    *,
    rtol: float = 1e-4,
    rank: int = 16,
    max_sweeps: int = 1000,
    throw: bool = True,
) -> jt.Solution[Verdict, StatePriceStats]:
    """State prices that reprice a one-period market, or an arbitrage; as a `Verdict`.

    `payoffs` has an entry for each asset: its payoff in each state. The states may be a product of
    levels, with an axis for each; a payoff is then a CP tensor, or an array of size 1 along the
    axes that it ignores. With an `ask`, `prices` are the bids.

    Up to 20,000 states the verdict is exact. The state prices are then those of greatest entropy,
    and have a first derivative in the quotes. Beyond, `jt.NonNegativeALS` seeks state prices of
    this `rank` to within `rtol`. If it finds neither them nor an arbitrage, the solve has failed.
    """
    message = "state_prices gives a verdict, so it runs outside jit and vmap."
    ensure_concrete(message, known((payoffs, prices, ask)))
    ensure_concrete(
        "state_prices has no derivative in the payoffs, so hold them fixed under grad.", payoffs
    )
    quotes: tuple[Any, Any] = prices, prices if ask is None else ask
    bid, ask = (np.asarray(x, float) for x in known(quotes))
    if not len(payoffs) or {bid.shape, ask.shape} != {(len(payoffs),)}:
        shapes = " and ".join(map(str, {bid.shape, ask.shape}))
        raise ValueError(f"There are {len(payoffs)} payoffs, but the prices have shape {shapes}.")
    require("prices", bid, "finite")
    require("ask", ask, "finite and at least the bid", lambda x: x >= bid)
    check_count("rank", rank, 1)
    check_count("max_sweeps", max_sweeps, 1)
    with jax.enable_x64(True):
        rtol, sweeps, model = tolerance_for(rtol, float), 0, bid
        market, shape = _read_payoffs(payoffs)
        sizes = np.abs(market).mean(axis=1) if isinstance(market, np.ndarray) else market.sizes()
        scales = np.maximum(np.abs(bid + ask) / 2, _LEAST_PRICE * sizes)
        scales[scales == 0] = 1
        if isinstance(market, np.ndarray):
            verdict = exact_verdict(market, bid, ask)
            if isinstance(found := verdict.state_prices, np.ndarray):
                dual = most_even(market, bid, ask)
                found = found if dual is None else dual.state_prices
                model = market @ found
                if dual is not None:
                    attach = partial(with_derivative, dual, quotes)
                    found, quotes = if_traced(attach, found, quotes), known(quotes)  # type: ignore[arg-type]
                verdict = verdict._replace(state_prices=found.reshape(shape))
        elif arbitrage := marginal_arbitrage(market.tables, shape, bid, ask):
            verdict = arbitrage
        else:
            fit, sweeps = _fit(market, (bid, ask), scales, rtol, rank, max_sweeps)
            model = market.prices(fit)
            fits = np.all(pricing_errors(model, bid, ask) <= rtol * scales)
            verdict = Verdict(False if fits else None, fit)
    ensure_concrete(_NO_DERIVATIVE, quotes)
    error = float(np.max(pricing_errors(model, bid, ask) / scales))
    result = jt.RESULTS.undecided if verdict.arbitrage is None else jt.RESULTS.successful
    return concluded(verdict, result, StatePriceStats(error, sweeps), throw)


def _read_payoffs(payoffs: _Payoffs) -> tuple[np.ndarray | SeparablePayoffs, tuple[int, ...]]:
    """A matrix, if the states have one axis or are few; and the shape of the states."""
    rows = [np.atleast_1d(each) for each in payoffs if not isinstance(each, jt.CP)]
    if len(rows) < len(payoffs) or any(row.ndim > 1 for row in rows):
        market = separable_payoffs(payoffs)
        if math.prod(shape := market.tensor.shape[1:]) > MOST_LISTED:
            return market, shape
        return np.asarray(market.tensor.to_dense()).reshape(len(payoffs), -1), shape
    if len(lengths := set(map(len, rows)) - {1}) > 1 or 0 in lengths:
        raise ValueError(f"Every payoff needs an entry for each state, got {sorted(lengths)}.")
    matrix = np.array(np.broadcast_arrays(*rows), float)
    require("payoffs", matrix, "finite")
    return matrix, matrix.shape[1:]


def _fit(
    payoffs: SeparablePayoffs, quotes: Sides, scales: np.ndarray, rtol: float, rank: int, most: int
) -> tuple[jt.CP, int]:
    """By `most` sweeps of non-negative ALS or fewer, plus a floor that makes it positive."""
    (bid, ask), (assets, *factors) = quotes, payoffs.tensor.factors
    # Payoffs are nearly collinear, which stalls ALS. Their uncorrelated mixtures are not.
    noise = _WHITENING * ((ask - bid) / scales + rtol)
    gram = payoffs.gram() / np.outer(scales, scales) + np.diag(noise**2)
    values, vectors = np.linalg.eigh(gram)
    weights = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T / scales
    matrix = jt.CP([weights @ np.asarray(assets), *factors])
    uniform = jt.CP([np.full(size, 1 / size) for size in matrix.shape[1:]])
    floor = uniform * (_LEAST_PRICE * rtol / 10)
    shift, target, fit, sweeps = payoffs.prices(floor), (bid + ask) / 2, None, 0
    margin, residuals = (ask - bid) / 10, [np.inf]
    while sweeps < most:
        method = jt.NonNegativeALS(0.0, rank, min(_SWEEPS, most - sweeps))
        found = jt.solve(matrix, weights @ (target - shift), method, initial=fit, throw=False)
        fit, sweeps = found.value, sweeps + method.max_sweeps
        model = payoffs.prices(fit) + shift
        target = np.clip(model, bid + margin, ask - margin)
        residuals.append(float(np.linalg.norm(weights @ (model - target))))
        has_stalled = residuals[-1] > 0.99 * residuals[-5:][0]
        if has_stalled or np.all(pricing_errors(model, bid, ask) <= rtol * scales):
            break
    return found.value + floor, sweeps
