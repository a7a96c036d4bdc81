"""Several assets' rates and dividends, brought to one discount curve."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxtensor.runtime import xp

from .curves import SAME_TIME, Curve, Term


def common_carry(
    rates: Sequence[Term], dividends: Sequence[Term], rate: Term | None, until: float | None
) -> tuple[Term, Term]:
    """The `rate`, by default that of the longest curve, and the dividends that keep each forward.

    They end with the shortest curve. With `until`, the assets' last zero rates go on to that time.
    """
    if until is not None and not 2 * SAME_TIME < until < np.inf:
        raise ValueError(f"until must be a positive number of years, got {until!r}.")
    curves = [x for x in (*rates, *dividends) if isinstance(x, Curve)]
    ends = [x.times[-1] for x in curves] if until is None else [until]
    longest = max(rates, key=lambda x: x.times[-1] if isinstance(x, Curve) else np.inf)
    if isinstance(rate, Curve):
        curves, ends = [*curves, rate], [*ends, rate.times[-1]]
    times = np.unique(
        [min(ends, default=1.0), *(t for x in curves for t in x.times if t < min(ends))]
    )
    times = times[np.diff(times, append=np.inf) > 2 * SAME_TIME]
    shared = _zero_rates(longest if rate is None else rate, times)
    growth = [
        _zero_rates(x, times) - _zero_rates(y, times) for x, y in zip(rates, dividends, strict=True)
    ]
    yields = shared[:, None] - xp.stack(growth, axis=1)
    if not curves:
        return shared[0], yields[0]
    return Curve(times, shared) if rate is None else rate, Curve(times, yields)


def _zero_rates(term: Term, times: np.ndarray) -> Array:
    if not isinstance(term, Curve):
        return xp.broadcast_to(xp.asarray(term).reshape(()), times.shape)
    knots, values = np.array(term.times), xp.asarray(term.values)
    if values.size != len(knots):
        raise ValueError("rate must have one value for each time.")
    within = np.minimum(times, knots[-1])
    return xp.interp(within, np.r_[0, knots], xp.pad(values.ravel() * knots, (1, 0))) / within
