"""The variables of a function: their names, ranges and interpolation nodes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..runtime import ensure_concrete

BoxLike = Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | np.ndarray


class Box(NamedTuple):
    """A `whole` variable takes the integers from its lower to its upper end, and no others."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    whole: tuple[bool, ...]

    def nodes(self, variable: int, degree: int) -> np.ndarray:
        """The extrema of the Chebyshev polynomial, from the upper end down; or every integer."""
        low, high = self.lower[variable], self.upper[variable]
        if self.whole[variable]:
            return np.arange(low, high + 1)
        share = (1 + unit_nodes(degree)) / 2
        return np.clip(low * (1 - share) + high * share, low, high)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random points. Every second one favours the faces, where a fit tends to be worst."""
        uniform = rng.random((count, len(self.names)))
        shares = uniform.copy()
        shares[1::2] = np.sin(uniform[1::2] * np.pi / 2) ** 2
        width = self.upper - self.lower
        return self.lower + np.where(self.whole, np.floor(uniform * (width + 1)), shares * width)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the points that `draw` gives."""
        width = self.upper - self.lower
        shares = np.clip((points - self.lower) / width, 1e-12, 1 - 1e-12)
        arcsine = np.where(self.whole, 0, -np.log(np.pi * np.sqrt(shares * (1 - shares))))
        return np.logaddexp(0, arcsine.sum(axis=1)) - np.log(2) - np.log(width + self.whole).sum()

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{n} = {x!r}" for n, x in zip(self.names, point.tolist(), strict=True))


def as_box(box: BoxLike) -> Box:
    """From (lower, upper) pairs or `range`s, in a list or by name."""
    if not isinstance(box, Mapping):
        if isinstance(box, str) or not np.iterable(box):
            raise ValueError(f"box must hold a (lower, upper) pair for each variable, got {box!r}.")
        box = {f"x{k}": side for k, side in enumerate(box)}
    if not box or not all(isinstance(name, str) for name in box):
        raise ValueError("box needs one variable or more, and any names must be strings.")
    lower, upper = np.transpose([_ends(name, side) for name, side in box.items()])
    return Box(tuple(box), lower, upper, tuple(isinstance(side, range) for side in box.values()))


def _ends(name: str, side: Sequence[float]) -> tuple[float, float]:
    if isinstance(side, range):
        if side.step != 1 or len(side) < 2:
            raise ValueError(f"{name} needs two or more consecutive integers, got {side}.")
        return float(side[0]), float(side[-1])
    message = f"The ends of {name} are traced, but a box has no derivative in its ends."
    ensure_concrete(message, side)
    try:
        low, high = map(float, side)
    except (TypeError, ValueError):
        raise ValueError(f"{name} needs a (lower, upper) pair of numbers, got {side!r}.") from None
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"{name} needs finite ends, the lower one first; got {low:g}, {high:g}.")
    return low, high


def unit_nodes(degree: int) -> np.ndarray:
    """cos(k pi / degree), written so that the nodes which two degrees share are equal numbers."""
    return np.sin(np.pi * ((degree - 2 * np.arange(degree + 1)) / max(2 * degree, 1)))


def cosine_transform(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients from the values at `unit_nodes`, along axis 1."""
    degree = values.shape[1] - 1
    if degree == 0:
        return values
    coefficients = scipy.fft.dct(values, type=1, axis=1) / degree
    coefficients[:, [0, -1]] /= 2
    return coefficients
