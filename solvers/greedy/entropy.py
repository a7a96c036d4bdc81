"""The state prices of greatest entropy: one choice among many, which moves smoothly with quotes.

They are q = exp(A' m) / states, for the payoffs A and a multiplier m for each asset. That is
positive where its bid binds, negative where its ask does, and zero in between.
"""

import numpy as np
import scipy.optimize
from jax import Array
from jax.typing import ArrayLike

from jaxtensor.runtime import known, refusing_derivatives, xp

from .verdict import pricing_errors

_ROUNDING = 1e-12  # for payoffs and quotes of size 1
_ROUNDS, _STEPS = 8, 60


def most_even(
    payoffs: np.ndarray, bid: np.ndarray, ask: np.ndarray, feasible: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """And which side of each quote binds: 1 for the bid, -1 for the ask, 0 for neither, and 1/2 for
    both. On the verge of an arbitrage there may be none; then `feasible` stands, with None."""
    sizes = np.max(np.abs(np.column_stack([payoffs, bid, ask])), axis=1)
    sizes[sizes == 0] = 1
    payoffs, bid, ask = payoffs / sizes[:, None], bid / sizes, ask / sizes
    is_firm = bid == ask
    with np.errstate(all="ignore"):
        sides = (
            np.ones(len(bid)) if is_firm.all() else np.sign(_rough_multipliers(payoffs, bid, ask))
        )
        for _ in range(_ROUNDS):
            binds, multipliers = is_firm | (sides != 0), np.zeros(len(bid))
            multipliers[binds] = _newton(payoffs[binds], np.where(sides > 0, bid, ask)[binds])
            found = _state_prices(payoffs, multipliers)
            prices, is_idle = payoffs @ found, ~is_firm & (multipliers * sides < -_ROUNDING)
            if (
                not is_idle.any()
                and found.min() > 0
                and pricing_errors(prices, bid, ask).max() <= _ROUNDING
            ):
                return found, np.where(is_firm, 0.5, sides)
            missed = 1.0 * (prices < bid - _ROUNDING) - (prices > ask + _ROUNDING)
            sides = np.where(is_idle, 0, np.where(binds, sides, missed))
    return feasible, None


def _state_prices(payoffs: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(multipliers @ payoffs, 200)) / payoffs.shape[1]


def _rough_multipliers(payoffs: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    both, quotes = np.vstack([payoffs, -payoffs]), np.append(bid, -ask)

    def dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        found = _state_prices(both, multipliers)
        return found.sum() - quotes @ multipliers, both @ found - quotes

    options = {"bounds": [(0, None)] * len(both), "jac": True, "tol": 1e-15}
    return np.subtract(*np.split(scipy.optimize.minimize(dual, 0 * quotes, **options).x, 2))


def _newton(payoffs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The multipliers that give these prices. No step changes a state price more than e^2 times."""
    multipliers = np.zeros(len(prices))
    for _ in range(_STEPS if len(prices) else 0):
        found = _state_prices(payoffs, multipliers)
        if not np.abs(residual := prices - payoffs @ found).max() > _ROUNDING / 100:
            break
        inverse = np.linalg.pinv(payoffs * np.sqrt(found))
        step = inverse.T @ (inverse @ residual)
        multipliers += step / max((step @ payoffs).max() / 2, 1)
    return multipliers


def with_derivative(
    payoffs: np.ndarray, quotes: tuple[ArrayLike, ArrayLike], sides: np.ndarray, found: np.ndarray
) -> Array:
    """Of redundant assets, only a change that keeps their prices consistent counts."""
    bid, ask = refusing_derivatives("State prices have first derivatives only.", quotes, 1)
    binds, roots = sides != 0, np.sqrt(found)
    share = np.maximum(sides, 0)  # of the bid, in the price that binds
    prices = (share * xp.asarray(bid) + (1 - share) * xp.asarray(ask))[binds]
    sizes = np.abs(payoffs[binds]).max(axis=1, initial=1e-300)
    jacobian = roots[:, None] * np.linalg.pinv(payoffs[binds] / sizes[:, None] * roots) / sizes
    return found + xp.matmul(jacobian, prices - known(prices))
