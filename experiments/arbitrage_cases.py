"""Synthetic markets and chains, for the experiments and the tests."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri


def correlated_market(
    assets: int, levels: int, seed: int = 0
) -> tuple[list[np.ndarray], np.ndarray]:
    """A bond, calls on each asset, and an exchange option and a basket call on each pair.

    The prices are means over correlated draws, so they are free of arbitrage but of no low rank.
    """
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([np.full(assets, 1.5), rng.normal(size=(assets, assets)) / 2])
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    draws = (ndtr(loadings @ rng.normal(size=(assets + 1, 200_000))) * levels).astype(int)
    normals = ndtri((np.arange(levels) + 0.5) / levels)
    stocks = np.ix_(*(100 * np.exp(rng.uniform(0.15, 0.4) * normals) for _ in range(assets)))
    payoffs = [np.ones((1,) * assets)]
    payoffs += [np.maximum(stock - k, 0) for stock in stocks for k in (0, 80, 90, 100, 110, 120)]
    for a, b in itertools.combinations(stocks, 2):
        payoffs += [np.maximum(a - b, 0), np.maximum((a + b) / 2 - 100, 0)]
    paid = (each[tuple(np.minimum(draws, np.c_[list(each.shape)] - 1))] for each in payoffs)
    return payoffs, 0.97 * np.array([each.mean() for each in paid])


def black_scholes_chain(
    spread: float = 0.04, rate: float = 0.05, dividend: float = 0.02
) -> pd.DataFrame:
    """European quotes on a spot of 100, rounded outwards to cents if there is a spread."""
    rows = itertools.product([0.25, 1.0], np.arange(70.0, 135, 5), ["call", "put"])
    chain = pd.DataFrame(rows, columns=["expiry", "strike", "type"])
    sign, deviation = np.where(chain.type == "call", 1, -1), 0.2 * chain.expiry**0.5
    share, cash = (
        100 * np.exp(-dividend * chain.expiry),
        chain.strike * np.exp(-rate * chain.expiry),
    )
    high = np.log(share / cash) / deviation + deviation / 2
    price = sign * (share * ndtr(sign * high) - cash * ndtr(sign * (high - deviation)))
    if not spread:
        return chain.assign(bid=price, ask=price)
    bid, ask = np.floor(100 * price - 50 * spread), np.ceil(100 * price + 50 * spread)
    return chain.assign(bid=np.maximum(bid, 0) / 100, ask=ask / 100)
