"""When an iteration has stalled, and how its failure says what it reached."""

import contextlib
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import xp
from ..solution import NotConvergedError

Real = Array | float

_GAIN = 0.95  # a step must bring the residual below this share of the one before
_ROUNDOFFS = 10  # that each core may add to a residual


def roundoff(size: Array, order: int) -> Array:
    """The residual that rounding errors alone may leave, if `|A| |x| / |b|` is `size`."""
    return _ROUNDOFFS * order * jnp.finfo(size.dtype).eps * size


def stagnation(
    idle: Real, residual: Real, previous: Real, least: Real, rtol: Real, size: Array, order: int
) -> Array:
    """The count `idle` of steps with no gain, after one more. `least` is the best residual before.

    At the level of roundoff a residual wanders, so there only a new low is a gain. If `rtol` lies
    far below that level, it takes a halving, and each step without one counts twice.
    """
    noisy = residual <= roundoff(size, order)
    hopeless = noisy & (rtol < 0.1 * jnp.finfo(size.dtype).eps * size)
    bar = xp.where(hopeless, 0.5, _GAIN) * xp.where(noisy, least, previous)
    return xp.where(residual < bar, 0, idle + 1 + hopeless).astype(np.int32)


@contextlib.contextmanager
def annotate_failure(reached: Callable[[], str]) -> Iterator[None]:
    """Add `reached()` to the message of a `NotConvergedError`."""
    try:
        yield
    except NotConvergedError as failure:
        failure.args = (f"{failure} {reached()}",)
        raise
