"""The headline contracts, by the public names that the release has too."""

import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import MAX_CALL, data_file, symmetric_market

from jaxtensor import solvers as js

Problem = tuple[Any, Any]  # a market and a contract

DOW = "market/prices_long_dow_2017.csv"
EXAMPLES = Path(__file__).resolve().parents[1] / "solvers" / "files" / "examples"


def max_call(assets: int) -> Problem:
    return symmetric_market(assets), MAX_CALL


def dow_put(payoff: type, stocks: int | None = None) -> Problem:
    """On the first `stocks` of the third-party history, or on all."""
    market = js.BlackScholes.from_history(js.read_prices(data_file(DOW)).iloc[:, :stocks], 0.04)
    return market, js.Option(payoff(100.0, initial_levels=market.spot), 1.0, 12)


def convertible() -> Problem:
    """The example of that name."""
    spec = tomllib.loads((EXAMPLES / "convertible.toml").read_text(encoding="utf-8"))
    market, terms = spec["market"], spec["contract"]
    spots = np.full(market.pop("assets"), market.pop("spot"), float)
    dividends = js.Dividends(**market.pop("dividends"))
    del terms["payoff"]
    model = js.BlackScholesCurves(spots, **market, dividends=dividends)
    return model, js.ReverseConvertible(**terms)


def _dispersion(prices: jax.Array) -> jax.Array:
    """A call on the best asset's lead over the basket."""
    return jnp.maximum(prices.max() - prices.mean() - 10, 0)


def dispersion() -> Problem:
    market = js.BlackScholes(100.0, np.linspace(0.15, 0.35, 5), 0.03, 0.08, 0.3)
    return market, js.Option(_dispersion, 3.0, 9)


SYNTHETIC: dict[str, Callable[[], Problem]] = {
    "Max-call, 5 assets": partial(max_call, 5),
    "Max-call, 100 assets": partial(max_call, 100),
    "Callable convertible": convertible,
    "Function payoff, 5 assets": dispersion,
}
HEADLINES = SYNTHETIC | {
    "Basket put, 31 Dow stocks": partial(dow_put, js.BasketPut),
    "Worst-of put, 5 Dow stocks": partial(dow_put, js.MinPut, 5),
}


def mixed_book(count: int) -> Iterator[Problem]:
    """Contracts of 2 to 32 assets and 4 to 24 dates. A shorter book is the start of a longer."""
    random = np.random.default_rng(0)
    for k in range(count):
        assets, dates = int(random.integers(2, 33)), int(random.integers(4, 25))
        loadings = random.uniform(0.3, 0.8, assets)
        correlation = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
        payoff, dividend = [(js.MaxCall, 0.08), (js.MinPut, 0.01), (js.BasketPut, 0.01)][k % 3]
        volatility = random.uniform(0.15, 0.4, assets)
        market = js.BlackScholes(100.0, volatility, 0.04, dividend, correlation)
        yield market, js.Option(payoff(100.0), 1.0, dates)
