"""Each variable's degree, from samples along lines through the box."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebval

from .box import cosine_transform, unit_nodes
from .samples import SampleCache

_LEVELS = (8, 16, 32, 64, 128)  # each holds the nodes of the one before
_NOISE = 0.01  # a share of the function's range, below which an error that stays put is noise


def degrees_for(
    sample: SampleCache, anchors: np.ndarray, tolerance: float, least: Sequence[int]
) -> list[int]:
    """The lowest degrees that interpolate within `tolerance` on the lines through `anchors`."""
    return [
        degree if whole else max(degree, _degree(sample, anchors, variable, tolerance))
        for variable, (degree, whole) in enumerate(zip(least, sample.box.whole, strict=True))
    ]


def _degree(sample: SampleCache, anchors: np.ndarray, variable: int, tolerance: float) -> int:
    """One degree serves all its pieces."""
    before = np.inf
    for level in _LEVELS:
        nodes = sample.box.nodes(variable, level)
        lines = np.repeat(anchors[:, None], len(nodes), axis=1)
        lines[..., variable] = nodes
        values = sample(lines.reshape(-1, anchors.shape[1])).reshape(-1, level + 1)
        # The line's own interpolant stands for the function, so only lower degrees can be judged.
        errors = np.array([_error(values, degree) for degree in range(1, 3 * level // 4 + 1)])
        if level >= 32 and 0.7 * before < errors.min() < _NOISE * np.ptp(values):
            tolerance = max(tolerance, 1.5 * before)
        if errors.min() <= tolerance:
            return 1 + int(np.argmax(errors <= tolerance))
        before = errors.min()
    return _LEVELS[-1]


def _error(values: np.ndarray, degree: int) -> float:
    fine = cosine_transform(values).T
    coarse = cosine_transform(chebval(unit_nodes(degree), fine)).T
    return float(np.abs(chebval(unit_nodes(len(fine) - 1), coarse) - values).max())
