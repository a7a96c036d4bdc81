"""Whether a fit has learnt anything: its held-out error beside that of the samples' mean."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..solution import RESULTS

_CHANCE = 9  # over the held-out count: the share of a variance that luck explains, at 3 sigma


def judged(result: RESULTS, error: Array, baseline: Array, held: Any, goal: Any) -> RESULTS:
    """`result`, or a failure if `error` is above `goal` and not significantly below `baseline`."""
    share = 1 - jnp.minimum(_CHANCE / held, 0.5)
    learnt = (error < share**0.5 * baseline) | (error <= goal)
    return RESULTS.where(learnt | (result != RESULTS.successful), result, RESULTS.uninformative)
