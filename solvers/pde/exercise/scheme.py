"""The sizes of a backward induction: its grids, and the dates that stand in for an American's."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..blocks import Block
from .axes import TODAY, lines_of

FEW_AXES, SAMPLES = 2, 8  # on so few, a payoff with kinks is sampled so often in each cell

_MOST_RUNG, _MOST_DATES = 14, 1024
_MOST_NODES, _MOST_WORK = 12_000_000, 3e11  # multiplications
_ELEMENTWISE = 150  # their equivalent for each node, beside the products with matrices
_RESOLUTION = 6
_REACH = 2.0, 0.22  # a factor and a power of the size, so that coarser grids show the ends' effect


class Scheme(NamedTuple):
    """Each uniform axis has about 8 * 2^(`rung` / 2) nodes, and `margin` adds to its reach.

    With `blocks`, only the first factor has such an axis. `dropped` ones count in the error alone,
    which is `error_ratio` times their contributions and those of the outermost ones.

    The error of an American's Bermudans has powers of their step, which are the `orders`. A payoff
    `is_smooth` if its only kink is at the strike, and one uniform axis crosses that. A user's
    `has_european`, to check the grid by. If it `is_resolved`, today's grid holds the value at all
    nearby spots.
    """

    assets: int
    rung: int
    margin: float
    fractions: tuple[float, ...]
    orders: tuple[float, ...]
    is_smooth: bool
    has_european: bool
    is_resolved: bool
    blocks: tuple[Block, ...] = ()
    dropped: tuple[Block, ...] = ()
    error_ratio: float = 2.0

    @property
    def axes(self) -> int:
        """How many are uniform."""
        return 1 if self.blocks else self.assets

    @property
    def size(self) -> int:
        return 2 * round(4 * 2 ** (self.rung / 2)) + 1

    @property
    def reach(self) -> float:
        return _REACH[0] * self.size ** _REACH[1] + self.margin

    @property
    def nodes(self) -> int:
        return self.size**self.axes * max(sum(map(lines_of, self.blocks)), 1)

    @property
    def dates(self) -> tuple[float, ...]:
        """Those after today."""
        return tuple(x for x in self.fractions if x > 0)

    @property
    def fits(self) -> bool:
        lines = [lines_of(block) for block in self.blocks]
        samples = 1 if self.is_smooth or self.axes > FEW_AXES else SAMPLES / 2
        per_node = _ELEMENTWISE * samples + self.axes * self.size + 2 * max(lines, default=0)
        work = self.nodes * per_node * self.allowed().size
        is_bounded = self.rung <= _MOST_RUNG and self.nodes <= _MOST_NODES and work <= _MOST_WORK
        return is_bounded and not (self.orders and len(self.dates) > _MOST_DATES)

    @property
    def grids(self) -> list["Scheme"]:
        """Itself, and the coarser ones that show its error. Hidden kinks make that erratic."""
        return [self._replace(rung=self.rung - k) for k in range(2 if self.is_smooth else 3)]

    @property
    def resolving_rung(self) -> int:
        """The least at which the shortest step diffuses over nearly two cells."""
        times = np.array([0, *self.dates])
        shortest = np.min(np.diff(times) / (times[1:] + TODAY))
        return math.ceil(math.log2(_RESOLUTION / shortest))

    def with_steps(self, steps: int) -> "Scheme":
        """An American's, with at least so many dates."""
        stride = 2 ** len(self.orders)
        count = -(-steps // stride) * stride
        return self._replace(fractions=tuple(k / count for k in range(count + 1)))

    def allowed(self) -> np.ndarray:
        """For each date, whether each contract may be exercised: on every date, on every second,
        and so on; and then at the maturity alone."""
        count = len(self.dates)
        strides = [*(2 ** np.arange(len(self.orders) + 1)), *[count] * self.has_european]
        return np.arange(1, count + 1)[:, None] % strides == 0

    def in_time(self) -> np.ndarray:
        """The contracts' weights in the value, and in two measures of its error in time."""
        weights, count = np.zeros((3, len(self.orders) + 1 + self.has_european)), len(self.orders)
        weights[0, : count + 1] = richardson(self.orders)
        if count:
            lower = richardson(self.orders[:-1])
            weights[1, : count + 1] = np.append(lower, 0) - np.append(0, lower)
            weights[2, :2] = np.array([1, -1]) / (3 * len(self.dates) ** 0.5)  # if those agree
        return weights


@functools.cache
def richardson(orders: tuple[float, ...]) -> np.ndarray:
    """The weights of values at the steps 1, 2, 4 ... in their limit."""
    steps = 2.0 ** np.arange(len(orders) + 1)
    return np.linalg.inv(steps[:, None] ** np.array([0, *orders]))[0]
