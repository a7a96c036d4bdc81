"""Options with early exercise on several assets, and their references, which the tests share."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pde_cases import Case, covariance, random_case

from jaxtensor import solvers as js


def american_baskets(folder: Path) -> Iterator[Case]:
    with (folder / "american_basket.csv").open() as file:
        for row in csv.DictReader(file):
            spot, *terms = (
                float(row[key]) for key in ("spot", "volatility", "rate", "dividend", "correlation")
            )
            market = js.BlackScholes([spot] * int(row["assets"]), *terms)
            option = js.Option(
                js.BasketPut(float(row["strike"])), float(row["maturity"]), "american"
            )
            yield market, option, float(row["american"])


def uneven_market(assets: int, dividend: float = 0.01) -> js.BlackScholes:
    """A synthetic market whose neighbours are the most correlated."""
    gaps = np.abs(np.subtract.outer(*2 * [np.arange(assets)]))
    spot, volatility = np.linspace(90, 110, assets), np.linspace(0.15, 0.4, assets)
    return js.BlackScholes(spot, volatility, 0.05, dividend, 0.2 + 0.8 * 0.6**gaps)


def geometric_mean(market: js.BlackScholes) -> js.BlackScholes:
    """The one lognormal asset that the equally weighted geometric mean is."""
    variance = covariance(market).mean()
    dividend = (market.dividend + market.volatility**2 / 2).mean() - variance / 2
    spot = (market.spot ** (1 / market.assets)).prod()
    return js.BlackScholes(spot, variance**0.5, market.rate, dividend)


def random_exercise_case(seed: int) -> tuple[js.BlackScholes, js.Option]:
    """A `random_case` with dividends, so that calls are exercised too. A third are American."""
    (market, option), rng = random_case(seed), np.random.default_rng([seed, 1])
    dividend = rng.uniform(0, 0.1 if option.payoff.sign > 0 else 0.03, market.assets)
    terms = market.spot, market.volatility, rng.uniform(0.02, 0.08), dividend, market.correlation
    exercise = ("american", 4, 12)[seed % 3]
    return js.BlackScholes(*terms), js.Option(option.payoff, option.maturity, exercise)
