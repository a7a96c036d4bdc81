"""All of a volatility surface but its volatilities: the quotes' terms, splines and grids."""

import hashlib
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from .curves import SAME_TIME
from .dupire import StrikeGrid

NODES = 192  # of the table that defines the local variance, which is linear between them

_USUAL_VOLATILITY = 0.2  # sets scales alone, so that no grid moves with a quoted volatility
_KNOT_SPACING = 0.3  # in asinh(log moneyness / a usual deviation)
_MARGIN = 0.2  # how far the spline goes beyond the quotes, in the same unit

Values = TypeVar("Values", Array, np.ndarray)


def node_logs(width: Values | float) -> Values:
    """The log moneyness of the nodes, half of which lie within `width` of the forward."""
    even = (np.arange(NODES) + 0.5) * 2 / NODES - 1
    return width * (even / (1 - np.abs(even)))


def node_position(logs: Values, width: Values | float) -> Values:
    """The inverse of `node_logs`."""
    return (logs / (width + abs(logs)) * (NODES / 2) + (NODES - 1) / 2).clip(0, NODES - 1)


class Spline(NamedTuple):
    """Cubic B-splines in asinh(log moneyness / `scale`), constant beyond their ends."""

    scale: float
    low: float
    high: float

    @property
    def pieces(self) -> int:
        return int(np.ceil((self.high - self.low) / _KNOT_SPACING))

    def __call__(self, logs: np.ndarray) -> Float[np.ndarray, "points coefficients"]:
        share = (np.arcsinh(logs / self.scale) - self.low) / (self.high - self.low)
        knots = np.arange(-3.0, self.pieces + 4)
        return scipy.interpolate.BSpline.design_matrix(
            share.clip(0, 1) * self.pieces, knots, 3
        ).toarray()


class Layout:
    """A static field: equal terms are one layout. It keeps its latest fits, and pickles them."""

    def __init__(self, spot: float, **terms: np.ndarray) -> None:
        self.spot, self.strike, self.maturity = spot, terms["strike"], terms["maturity"]
        self.forward, self.rate, self.weight = terms["forward"], terms["rate"], terms["weight"]
        self.half_spread = terms["half_spread"]
        for array in terms.values():
            array.flags.writeable = False
        numbers = np.concatenate([[spot], *(terms[name] for name in sorted(terms))])
        self._digest = hashlib.sha256(numbers.tobytes()).hexdigest()
        self.fits: dict[bytes, object] = {}
        self.most_missed = 0  # of the quotes, by any fit so far

        order = np.argsort(self.maturity, kind="stable")
        breaks = np.flatnonzero(np.diff(self.maturity[order]) > 2 * SAME_TIME) + 1
        self.slices = [x for x in np.split(order, breaks) if self.weight[x].any()]
        self.times = np.array([self.maturity[x[0]] for x in self.slices])
        self.logs = np.log(self.strike / self.forward)
        self.width = float(1.5 * _USUAL_VOLATILITY * (self.times[0] * self.times[-1]) ** 0.25)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and other._digest == self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{len(self.strike)} quotes at {len(self.times)} maturities, {self._digest[:16]}>"

    @cached_property
    def zero_rates(self) -> Float[np.ndarray, " slices"]:
        return np.array([self.rate[x].mean() for x in self.slices])

    @cached_property
    def growth_rates(self) -> Float[np.ndarray, " slices"]:
        """The zero rates at which the spot grows to the forwards."""
        logs = np.log(self.forward / self.spot)
        return np.array([logs[x].mean() for x in self.slices]) / self.times

    def accumulated(self, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
        """As a `Curve` of these zero rates, of which the last goes on."""
        within = np.interp(times, np.r_[0, self.times], np.r_[0, rates * self.times])
        return np.where(times > self.times[-1], rates[-1] * times, within)

    @cached_property
    def grid(self) -> StrikeGrid:
        roots = np.sqrt(self.times)
        return StrikeGrid(0.1 * roots[0], 1.5 * np.abs(self.logs).max() + 1 + 6 * roots[-1])

    @cached_property
    def from_nodes(self) -> Float[np.ndarray, "strikes nodes"]:
        """Linear interpolation, from the table to the grid."""
        apart = node_position(self.grid.logs, self.width)[:, None] - np.arange(NODES)
        return np.maximum(1 - np.abs(apart), 0)

    @cached_property
    def splines(self) -> list[Spline]:
        """Each covers the earlier quotes too, and keeps their shape where it has none."""
        found, ends = [], np.zeros(2)
        for time, quotes in zip(self.times, self.slices, strict=True):
            logs = self.logs[quotes][self.weight[quotes] > 0]
            ends = np.array([min(ends[0], logs.min()), max(ends[1], logs.max())])
            usual = _USUAL_VOLATILITY * np.sqrt(time)
            scale = np.clip(np.ptp(ends) / 4, usual / 4, usual)
            low, high = np.arcsinh(ends / scale)
            found.append(Spline(scale, low - _MARGIN, high + _MARGIN))
        return found

    @cached_property
    def bases(self) -> Float[np.ndarray, "slices nodes coefficients"]:
        """The splines on the nodes, padded with zeros to one count."""
        each = [spline(node_logs(self.width)) for spline in self.splines]
        most = max(x.shape[1] for x in each)
        return np.stack([np.pad(x, [(0, 0), (0, most - x.shape[1])]) for x in each])
