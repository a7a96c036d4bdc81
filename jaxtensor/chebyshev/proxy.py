"""Cheaper functions that may supply a fit's samples. Its error is never measured against them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..fit.sampler import RowFunction, Values


class Proxy(NamedTuple):
    """`function` costs one solve for all the points that agree in `columns`.

    `tag` tells its values from others in a journal. It is empty if they are the function's own.
    """

    function: RowFunction
    columns: tuple[int, ...]
    tag: str


@dataclasses.dataclass(frozen=True)
class WithProxies:
    """For `approximate`, which takes the first proxy that is near enough for its tolerance."""

    function: RowFunction
    proxies: tuple[Proxy, ...]

    def __call__(self, points: np.ndarray) -> Values:
        return self.function(points)


def groups_of(points: np.ndarray, columns: tuple[int, ...]) -> list[np.ndarray]:
    """The numbers of the rows that agree in `columns`, for each distinct value."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(points[:, list(columns)]):
        groups.setdefault(row.tobytes(), []).append(number)
    return [np.array(rows) for rows in groups.values()]
