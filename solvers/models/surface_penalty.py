"""What keeps a slice's local volatility smooth, and settles it where there is no quote."""

import numpy as np

from .surface_layout import Layout

_SLOPE, _CURVATURE = 0.3, 0.3  # the weights of these squares of the log volatility
_SHIFT, _TWIST = 0.02, 0.3  # and of the change in its level and slope, for a unit of log time
_STEEPNESS = 30.0  # of the fourth power of the volatility's slope, over the time below
_LONGEST = 0.1  # years


class Penalty:
    """Of a slice's coefficients, given those of the slice before it.

    Quotes with a butterfly arbitrage ask for an infinite volatility, which squares of its logarithm
    hardly resist. The fourth power does, and so bounds the error of a simulation's steps.
    """

    def __init__(self, layout: Layout, index: int, earlier: np.ndarray) -> None:
        spline, time = layout.splines[index], layout.times[index]
        points, gap = np.linspace(spline.low, spline.high, 3 * spline.pieces + 1, retstep=True)
        logs = spline.scale * np.sinh(points)
        self._basis = spline(logs)

        def rows(values: np.ndarray, *weights: float) -> np.ndarray:
            scales = np.sqrt(gap * np.array(weights)) / gap ** np.arange(len(weights))
            return np.vstack([x * np.diff(values, n, axis=0) for n, x in enumerate(scales)])

        self._own = rows(self._basis, 0, _SLOPE, _CURVATURE)
        self._link = np.zeros((len(self._own), len(earlier)))
        if index:
            weights = np.array([_SHIFT, _TWIST]) / np.log(time / layout.times[index - 1])
            self._own = np.vstack([self._own, rows(self._basis, *weights)])
            self._link = np.vstack([self._link, rows(layout.splines[index - 1](logs), *weights)])
        self._prior = self._link @ earlier
        scale = (gap * _STEEPNESS) ** 0.25 * min(time, _LONGEST) ** 0.5
        self._slopes = np.diff(np.eye(len(logs)), axis=0) * scale / np.diff(logs)[:, None]

    @property
    def coupling(self) -> np.ndarray:
        """The gradient's derivative in the earlier coefficients, with a row for each."""
        return -self._link.T @ self._own

    def like_earlier(self) -> np.ndarray:
        return np.linalg.lstsq(self._own, self._prior)[0]

    def __call__(self, coefficients: np.ndarray) -> float:
        slopes = self._slopes @ np.exp(self._basis @ coefficients)
        return np.sum((self._own @ coefficients - self._prior) ** 2) / 2 + np.sum(slopes**4) / 4

    def expand(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, a positive definite part of the Hessian, and the rest of it."""
        volatility = np.exp(self._basis @ coefficients)
        slopes, changes = self._slopes @ volatility, (self._slopes * volatility) @ self._basis
        gradient = (self._own @ coefficients - self._prior) @ self._own + slopes**3 @ changes
        definite = self._own.T @ self._own + 3 * (changes.T * slopes**2) @ changes
        pull = volatility * (slopes**3 @ self._slopes)
        return gradient, definite, (self._basis.T * pull) @ self._basis
