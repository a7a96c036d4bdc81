"""The state prices of greatest entropy: one choice among many, which moves smoothly with quotes.

They are q = exp(A' m) / states, for the payoffs A. With mids p and half-spreads h, the multipliers
m minimise sum(q) - p m + sum(|h m|). That kink is rounded off, so that no active set is needed.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtensor.runtime import known, refusing_derivatives, xp

from .verdict import pricing_errors

_ROUNDING = 1e-12  # for payoffs and quotes of size 1
_WIDTHS = 10.0 ** -np.arange(7)  # of the kink, each from the solution for the one before
_STEPS, _HALVINGS = 100, 40


class EntropyDual(NamedTuple):
    """Each asset is in units of its size."""

    payoffs: np.ndarray
    mids: np.ndarray
    halves: np.ndarray
    sizes: np.ndarray
    multipliers: np.ndarray
    width: float

    @property
    def state_prices(self) -> np.ndarray:
        return np.exp(np.minimum(self.multipliers @ self.payoffs, 200)) / self.payoffs.shape[1]

    @property
    def sides(self) -> np.ndarray:
        """From 1 where the bid binds to -1 where the ask does."""
        return self.halves * self.multipliers / np.hypot(self.halves * self.multipliers, self.width)

    @property
    def gradient(self) -> np.ndarray:
        return self.payoffs @ self.state_prices - self.mids + self.halves * self.sides

    def inverse_hessian(self) -> np.ndarray:
        """From a root of the Hessian, which keeps twice the digits."""
        rounded = (
            self.halves * self.width / np.hypot(self.halves * self.multipliers, self.width) ** 1.5
        )
        root = np.hstack([self.payoffs * np.sqrt(self.state_prices), np.diag(rounded)])
        lengths = np.linalg.norm(root, axis=1) + 1e-300
        inverse = np.linalg.pinv(root / lengths[:, None], 1e-11) / lengths
        return inverse.T @ inverse


def most_even(payoffs: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> EntropyDual | None:
    """None on the verge of an arbitrage, where the multipliers grow without bound."""
    sizes = np.max(np.abs(np.column_stack([payoffs, bid, ask])), axis=1)
    sizes[sizes == 0] = 1
    payoffs, bid, ask = payoffs / sizes[:, None], bid / sizes, ask / sizes
    dual = EntropyDual(payoffs, (bid + ask) / 2, (ask - bid) / 2, sizes, 0 * sizes, 1.0)
    with np.errstate(all="ignore"):
        for width in _WIDTHS if dual.halves.any() else ():
            dual = _newton(dual._replace(width=width), 1e-8)
        dual = _newton(dual, _ROUNDING / 100)
    found = dual.state_prices
    fits = found.min() > 0 and pricing_errors(payoffs @ found, bid, ask).max() <= _ROUNDING
    return dual if fits and np.abs(dual.gradient).max() <= 1e3 * _ROUNDING else None


def _newton(dual: EntropyDual, tolerance: float) -> EntropyDual:
    for _ in range(_STEPS):
        if not np.abs(gradient := dual.gradient).max() > tolerance:
            break
        step = -dual.inverse_hessian() @ gradient
        for _ in range(_HALVINGS):  # the dual is convex, so its slope tells if a step overshoots
            later, step = dual._replace(multipliers=dual.multipliers + step), step / 2
            if later.gradient @ step <= -gradient @ step / 2:
                dual = later
                break
        else:
            break
    return dual


def with_derivative(
    dual: EntropyDual, quotes: tuple[ArrayLike, ArrayLike], found: np.ndarray
) -> Array:
    """Of redundant assets without a spread, only a change that keeps them consistent counts."""
    limited = refusing_derivatives("State prices have first derivatives only.", quotes, 1)
    bid, ask = (xp.asarray(x) - known(xp.asarray(x)) for x in limited)
    pull = dual.sides * (2 - dual.sides**2)
    change = (bid + ask - pull * (ask - bid)) / (2 * dual.sizes)
    return found + xp.matmul(found[:, None] * (dual.payoffs.T @ dual.inverse_hessian()), change)
