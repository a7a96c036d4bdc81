"""Dupire's forward equation, over a time in which the local variance is constant. NumPy only.

Prices are undiscounted and strikes K are in units of the forward. The unknown u is the price of the
option that is out of the money, so the call is c = u + max(1 - K, 0), and dc/dt = v K^2 c'' / 2.
"""

import numpy as np
import scipy  # which loads each part at its first use
from jaxtyping import Complex, Float

_SPACING = 0.035  # of the strikes, as a share of their distance from the forward
_POLES = 8  # with their conjugates, they give the exponential to 4e-10
LEAST_PRICE = 1e-9  # smaller ones are not resolved


class StrikeGrid:
    """Log strikes that are uniform within `core` of the forward, and spread out to `reach`."""

    def __init__(self, core: float, reach: float) -> None:
        half = int(np.ceil(np.arcsinh(reach / core) / _SPACING))
        logs = core * np.sinh(_SPACING * np.arange(-half, half + 1))
        strikes = np.exp(logs)
        gaps, weight = np.diff(strikes), strikes[1:-1] ** 2 / (strikes[2:] - strikes[:-2])
        self.logs, self.strikes = logs[1:-1], strikes[1:-1]  # u is zero at both ends
        self.below, self.above = weight / gaps[:-1], weight / gaps[1:]
        self.kink = np.where(self.logs == 0, weight, 0)  # `convexity` of the intrinsic value

    def convexity(self, prices: np.ndarray) -> np.ndarray:
        """K^2 u'' / 2, along the last axis."""
        found = -(self.below + self.above) * prices
        found[..., 1:] += self.below[1:] * prices[..., :-1]
        found[..., :-1] += self.above[:-1] * prices[..., 1:]
        return found

    def _spline(self, calls: np.ndarray, strikes: np.ndarray) -> np.ndarray:
        return scipy.interpolate.CubicSpline(self.strikes, calls)(strikes)

    def reading(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A matrix and an offset that give u at these log strikes, by a cubic spline of c."""
        strikes = np.exp(logs)
        matrix = self._spline(np.eye(len(self.strikes)), strikes)
        return matrix, matrix @ np.maximum(1 - self.strikes, 0) - np.maximum(1 - strikes, 0)

    def implied_deviation(self, prices: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether all were resolved. The others are those of the last strike that is."""
        centre = len(prices) // 2
        lost = np.flatnonzero(np.r_[True, prices[1:-1] < LEAST_PRICE, True])
        ends = [lost[lost < centre].max() + 1, lost[lost > centre].min() - 1]
        within = np.clip(logs, *self.logs[ends])
        strikes = np.exp(within)
        calls = self._spline(prices + np.maximum(1 - self.strikes, 0), strikes)
        wanted = calls - np.maximum(1 - strikes, 0)
        found = np.zeros_like(within)
        for move in 8 * 0.5 ** np.arange(48):
            found += np.where(black_price(within, np.exp(found)) < wanted, move, -move)
        return np.exp(found), bool(np.all(within == logs))


def black_price(logs: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Black's u."""
    sign, centre = np.where(logs < 0, -1, 1), -logs / deviation
    first, second = (
        scipy.special.ndtr(sign * (centre + x)) for x in (deviation / 2, -deviation / 2)
    )
    return sign * (first - np.exp(logs) * second)


class Propagator:
    """Prices after a total local `variance`, exactly in time, with their derivatives in it.

    exp(A) is the contour integral of e^z / (z - A), on the cotangent contour of Trefethen, Weideman
    and Schmelzer (2006). All its tridiagonal systems are solved as one.
    """

    def __init__(self, grid: StrikeGrid, start: np.ndarray, variance: np.ndarray) -> None:
        angle = (np.arange(_POLES) + 0.5) * np.pi / _POLES
        cot = 1 / np.tan(0.6407 * angle)
        poles = 2 * _POLES * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)[:, None]
        tangent = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
        self._weights, self._grid = -2j * tangent * np.exp(poles[:, 0]), grid
        below, above = variance * grid.below, variance * grid.above
        lower, upper = (np.tile(np.r_[-x, 0j], _POLES)[:-1] for x in (below[1:], above[:-1]))
        diagonal = (poles + below + above).ravel()
        *self._factors, _ = scipy.linalg.lapack.zgttrf(lower, diagonal, upper)
        resolvents = self._solve((start + variance * grid.kink / poles)[None])
        self._convexity = grid.convexity(resolvents[0]) + grid.kink / poles
        self.prices = self.integral(resolvents)[0]

    def _solve(self, sides: np.ndarray, trans: str = "N") -> np.ndarray:
        shape = (len(sides), _POLES, sides.shape[-1])
        columns = np.empty(shape, complex)
        columns[:] = sides
        matrix = columns.reshape(len(sides), -1).T
        return scipy.linalg.lapack.zgttrs(*self._factors, matrix, trans, True)[0].T.reshape(shape)

    def integral(self, resolvents: Complex[np.ndarray, "d poles n"]) -> Float[np.ndarray, "d n"]:
        return (self._weights @ resolvents).real

    def by_variance(self, changes: Float[np.ndarray, "d n"]) -> Complex[np.ndarray, "d poles n"]:
        """The resolvents' derivatives along these changes; their `integral` is the prices'."""
        return self._solve(changes[:, None] * self._convexity)

    def by_start(self, changes: Float[np.ndarray, "d n"]) -> Complex[np.ndarray, "d poles n"]:
        return self._solve(changes[:, None])

    def adjoint(self, cotangent: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "poles n"]:
        return self._solve(cotangent[None, None], "T")[0]

    def gradient(self, adjoint: np.ndarray) -> Float[np.ndarray, " n"]:
        """Of the cotangent times the prices, in the variance."""
        return self.integral((adjoint * self._convexity)[None])[0]

    def gradient_change(self, adjoint: np.ndarray, changes: np.ndarray) -> Float[np.ndarray, "d n"]:
        """How that moves with such changes of the resolvents, at a fixed adjoint."""
        return self.integral(adjoint * self._grid.convexity(changes))
