"""Contracts on two assets whose Greeks are known without this package."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import exact
import jax.numpy as jnp
import numpy as np

from jaxtensor import solvers as js

DATES, OBSERVATIONS, BARRIER = 4, 12, 80.0


class Case(NamedTuple):
    """`price` takes a market and the years that have elapsed."""

    contract: Any
    price: Callable[[Any, float], float]


def market() -> js.BlackScholes:
    return js.BlackScholes([100.0, 105.0], [0.2, 0.3], 0.05, [0.1, 0.06], 0.3)


def barrier_note(assets: int, observations: int) -> tuple[js.BlackScholes, js.ReverseConvertible]:
    """A worst-of note without a call, whose barrier is hit on about a third of the paths."""
    market = js.BlackScholes(np.full(assets, 100.0), 0.25, 0.03, 0.01, (np.eye(assets) + 1) / 2)
    barrier = 70.0 if assets < 10 else 55.0
    return market, js.ReverseConvertible(100.0, barrier, 2.0, 1.0, 4, observations, callable=False)


def _on_lattice(payoff: Callable, count: int, **options: Any) -> Callable[[Any, float], float]:
    times = np.arange(1, count + 1) / count
    return lambda m, elapsed: exact.two_asset_bermudan(payoff, m, times - elapsed, **options)


def _above_barrier(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A ramp about one node wide, without which the price would move in steps."""
    shares = [np.log(x / BARRIER) / np.log(x[1, 1] / x[0, 0]).__abs__() for x in (first, second)]
    return np.clip(shares[0] + 0.5, 0, 1) * np.clip(shares[1] + 0.5, 0, 1)


def cases() -> dict[str, Case]:
    def knocked_out(state: js.PathState) -> Any:
        return (1 - state.memory) * jnp.maximum(jnp.mean(state.prices) - 90, 0)

    def basket_call(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.maximum((first + second) / 2 - 90, 0)

    return {
        "Bermudan max-call": Case(
            js.Option(js.MaxCall(100.0), 1.0, DATES),
            _on_lattice(lambda a, b: np.maximum(np.maximum(a, b) - 100, 0), DATES),
        ),
        "Bermudan worst-of put": Case(
            js.Option(js.MinPut(100.0), 1.0, DATES),
            _on_lattice(lambda a, b: np.maximum(100 - np.minimum(a, b), 0), DATES),
        ),
        "European max-call": Case(
            js.Option(js.MaxCall(100.0), 1.0), lambda m, t: exact.stulz_max_call(m, 100, 1 - t)
        ),
        "Digital on both": Case(
            js.Option(lambda prices: jnp.all(prices > jnp.array([110.0, 120.0])), 1.0),
            lambda m, t: exact.both_above(m, [110, 120], 1 - t),
        ),
        "Knock-out basket call": Case(
            js.Note(knocked_out, 1.0, memory=js.Memory.barrier(BARRIER, OBSERVATIONS)),
            _on_lattice(basket_call, OBSERVATIONS, survives=_above_barrier),
        ),
    }


@functools.cache
def true_greeks(name: str) -> dict[str, np.ndarray]:
    return exact.greeks_by_differences(cases()[name].price, market())
