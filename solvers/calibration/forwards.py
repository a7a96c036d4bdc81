"""Rates and forwards from the prices of calls and puts with the same strike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfinv

from .early_exercise import Terms, early_exercise_premiums

_NEAREST = 6  # pairs at the money, which settle the forward
_RATE_ERROR = 0.002  # an expiry whose own rate is less certain borrows its neighbours'
_MID_ERROR = 0.25  # of a pair's spreads
_TREE_STEPS = 100


class Pairs(NamedTuple):
    """One expiry's mid prices, and the width of each pair's two spreads together."""

    maturity: float
    strike: np.ndarray
    call: np.ndarray
    put: np.ndarray
    width: np.ndarray

    def nearest(self) -> "Pairs":
        chosen = np.argsort(np.abs(self.call - self.put))[:_NEAREST]
        return Pairs(self.maturity, *(column[chosen] for column in self[1:]))


def european_rate(pairs: Pairs) -> float | None:
    """Call less put falls with the strike by the discount factor. None if that is too noisy."""
    if len(np.unique(pairs.strike)) < 3:
        return None
    weights = 1 / np.maximum(pairs.width, max(np.median(pairs.width), 1e-9) / 2)
    line, covariance = np.polyfit(pairs.strike, pairs.call - pairs.put, 1, w=weights, cov=True)
    # Wide quotes may lie on a neat line and still say little.
    centred = pairs.strike - np.average(pairs.strike, weights=weights**2)
    error = max(covariance[0, 0] ** 0.5, _MID_ERROR / np.linalg.norm(centred * weights))
    if line[0] >= 0 or error > -line[0] * _RATE_ERROR * pairs.maturity:
        return None
    return -float(np.log(-line[0])) / pairs.maturity


def american_rate(expiries: Sequence[Pairs], spot: float, dividend: float) -> float:
    """The rate at which the forwards imply this dividend, weighing long expiries most."""

    def excess(rate: float) -> float:
        growth = sum(np.log(forward(pairs, spot, rate, True) / spot) for pairs in expiries)
        return growth / sum(pairs.maturity for pairs in expiries) + dividend - rate

    if excess(-0.1) * excess(0.5) > 0:
        raise ValueError("the calls and puts imply no rate from -10% to 50%. Give the rate.")
    return float(brentq(excess, -0.1, 0.5, xtol=1e-6))


def forward(pairs: Pairs, spot: float, rate: float, american: bool) -> float:
    """By parity near the money, once a binomial tree has taken off the value of early exercise."""
    maturity, strike, call, put, _ = pairs.nearest()
    growth, found = np.exp(rate * maturity), 0.0
    premiums = np.zeros((2, len(strike)))
    for _ in range(4 if american else 1):
        if found > 0:
            straddle = (call + put - premiums.sum(axis=0))[0] * growth / (found + strike[0])
            deviation = 8**0.5 * erfinv(np.clip(straddle, 1e-4, 0.9))
            terms = Terms(np.array([[1], [-1]]), spot, found, strike, rate * maturity)
            premiums = early_exercise_premiums(terms, deviation, _TREE_STEPS)
        found = float(np.median(strike + growth * (call - premiums[0] - put + premiums[1])))
    if not found > 0:
        raise ValueError(
            f"the calls and puts of maturity {maturity:.4g} imply no positive forward."
        )
    return found
