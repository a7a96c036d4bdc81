"""What early exercise adds to quoted calls and puts, by binomial trees in NumPy.

A chain is read once, and compiling the PDE for it would take far longer than these trees do.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

_STEPS = 64
_MOST_TRIALS, _TOLERANCE = 30, 1e-6
_BLOCK = 256  # options whose trees stay in cache

Values = np.ndarray | float


class Terms(NamedTuple):
    """They broadcast. `sign` is 1 for a call, and `interest` is the rate times the maturity."""

    sign: Values
    spot: Values
    forward: Values
    strike: Values
    interest: Values


def early_exercise_premiums(terms: Terms, deviation: Values, steps: int) -> np.ndarray:
    """The American less the European price, on one tree, so that most of its error cancels."""
    sign, spot, forward, strike, interest, deviation = np.broadcast_arrays(*terms, deviation)
    jump = deviation / steps**0.5
    drift, half = (
        np.log(forward / spot) / steps - np.log(np.cosh(jump)),
        np.exp(-interest / steps) / 2,
    )
    moves = sign * spot * np.exp(np.multiply.outer(np.arange(-steps, steps + 1), jump))

    def gain(step: int) -> np.ndarray:
        return moves[steps - step : steps + step + 1 : 2] * np.exp(drift * step) - sign * strike

    american = european = np.maximum(gain(steps), 0)
    for step in reversed(range(steps)):
        american = np.maximum(half * (american[1:] + american[:-1]), gain(step))
        european = half * (european[1:] + european[:-1])
    return american[0] - european[0]


def implied_premiums(terms: Terms, prices: np.ndarray, european: np.ndarray) -> np.ndarray:
    """At the volatility that gives each American price; NaN where none does.

    `european` is the volatility times the root of the maturity by Black's formula: too high.
    """
    columns = np.broadcast_arrays(prices, european, *terms)
    blocks = ([x[k : k + _BLOCK] for x in columns] for k in range(0, len(prices), _BLOCK))
    with np.errstate(all="ignore"):
        return np.concatenate([_by_secants(Terms(*x[2:]), *x[:2]) for x in blocks])


def _by_secants(terms: Terms, prices: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    sign, _, forward, strike, interest = terms
    before = None
    for _ in range(_MOST_TRIALS):
        # Odd and even trees err to opposite sides, and what is left falls as 1 / steps.
        coarse, fine = (
            sum(early_exercise_premiums(terms, deviation, n + k) for k in (0, 1)) / 2
            for n in (_STEPS, 2 * _STEPS)
        )
        premiums, score = 2 * fine - coarse, np.log(forward / strike) / deviation + deviation / 2
        black = sign * (forward * ndtr(sign * score) - strike * ndtr(sign * (score - deviation)))
        vega = np.exp(-interest - score**2 / 2) * forward / np.sqrt(2 * np.pi)
        miss = np.exp(-interest) * black + premiums - prices
        is_found = np.abs(miss) <= _TOLERANCE * vega
        if np.all(is_found | np.isnan(miss)):
            break
        slope = 0 if before is None else (premiums - before[1]) / (deviation - before[0])
        change = miss / np.maximum(vega + np.nan_to_num(slope), vega / 4)
        before = deviation, premiums
        deviation = np.where(is_found, deviation, np.maximum(deviation - change, deviation / 2))
    return np.where(is_found, premiums, np.nan)
