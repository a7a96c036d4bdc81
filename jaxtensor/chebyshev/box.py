"""The variables of a function: their names, ranges and interpolation nodes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..runtime import ensure_concrete

BoxLike = Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | np.ndarray
Splits = Mapping[str, float | Sequence[float]]


class Box(NamedTuple):
    """A `whole` variable takes the integers from its lower to its upper end, and no others.

    Any other may have `splits`, which cut its range into pieces with a polynomial each.
    """

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    whole: tuple[bool, ...]
    splits: tuple[tuple[float, ...], ...]

    def edges(self, variable: int) -> np.ndarray:
        """The ends of its pieces, in increasing order."""
        return np.array([self.lower[variable], *self.splits[variable], self.upper[variable]])

    def nodes(self, variable: int, degree: int) -> np.ndarray:
        """Chebyshev's extrema for each piece, from its upper end down; or every integer."""
        if self.whole[variable]:
            return np.arange(self.lower[variable], self.upper[variable] + 1)
        edges = self.edges(variable)[:, None]
        low, high = edges[:-1], edges[1:]
        share = (1 + unit_nodes(degree)) / 2
        return np.clip(low * (1 - share) + high * share, low, high).ravel()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random points. Every second one favours the faces, where a fit tends to be worst.

        Those are spread evenly between the pieces, so that a narrow one is tested too.
        """
        uniform = rng.random((count, len(self.names)))
        shares = uniform.copy()
        shares[1::2] = np.sin(uniform[1::2] * np.pi / 2) ** 2
        width = self.upper - self.lower
        for k in np.flatnonzero(list(map(len, self.splits))).tolist():
            edges = (self.edges(k) - self.lower[k]) / width[k]
            within, piece = np.modf(uniform[1::2, k] * (len(edges) - 1))
            place = piece + np.sin(within * np.pi / 2) ** 2
            shares[1::2, k] = np.interp(place, np.arange(len(edges)), edges)
        return self.lower + np.where(self.whole, np.floor(uniform * (width + 1)), shares * width)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the points that `draw` gives."""
        width = self.upper - self.lower
        arcsine = np.zeros(len(points))
        for k in np.flatnonzero(np.logical_not(self.whole)).tolist():
            piece = np.searchsorted(self.splits[k], points[:, k], "right")
            low, sides = self.edges(k)[piece], np.diff(self.edges(k))
            share = np.clip((points[:, k] - low) / sides[piece], 1e-12, 1 - 1e-12)
            stretch = len(sides) * sides[piece] / width[k]
            arcsine -= np.log(stretch * np.pi * np.sqrt(share * (1 - share)))
        return np.logaddexp(0, arcsine) - np.log(2) - np.log(width + self.whole).sum()

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{n} = {x!r}" for n, x in zip(self.names, point.tolist(), strict=True))


def as_box(box: BoxLike, splits: Splits | None = None) -> Box:
    """From (lower, upper) pairs or `range`s, in a list or by name."""
    if not isinstance(box, Mapping):
        if isinstance(box, str) or not np.iterable(box):
            raise ValueError(f"box must hold a (lower, upper) pair for each variable, got {box!r}.")
        box = {f"x{k}": side for k, side in enumerate(box)}
    if not box or not all(isinstance(name, str) for name in box):
        raise ValueError("box needs one variable or more, and any names must be strings.")
    lower, upper = np.transpose([_ends(name, side) for name, side in box.items()])
    splits = {} if splits is None else splits
    if not isinstance(splits, Mapping):
        raise ValueError(f"splits must map names of variables to numbers, got {splits!r}.")
    if strange := [name for name in splits if name not in box]:
        raise ValueError(f"splits has the name {strange[0]!r}, but the box {tuple(box)}.")
    cuts = tuple(_cuts(name, x, splits[name]) if name in splits else () for name, x in box.items())
    return Box(tuple(box), lower, upper, tuple(isinstance(x, range) for x in box.values()), cuts)


def _cuts(name: str, side: Sequence[float], given: float | Sequence[float]) -> tuple[float, ...]:
    if isinstance(side, range):
        raise ValueError(f"{name} is a whole number, so it cannot be split.")
    ensure_concrete(f"The splits of {name} are traced, but a box has no derivative in them.", given)
    places = np.atleast_1d(np.asarray(given))
    if places.ndim > 1 or places.dtype.kind not in "iuf":
        raise ValueError(f"The splits of {name} must be a number or a list, got {given!r}.")
    cuts, (low, high) = sorted(map(float, places)), _ends(name, side)
    if not all(a < b for a, b in itertools.pairwise([low, *cuts, high])):
        raise ValueError(
            f"The splits of {name} must differ, and lie strictly between {low:g} and {high:g}; "
            f"got {cuts}."
        )
    return tuple(cuts)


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
