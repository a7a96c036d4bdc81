"""Decisions on held-out samples: how far to raise the rank, and whether a fit learnt anything."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime import cond, while_loop, xp
from ..solution import RESULTS

T = TypeVar("T")
Error = TypeVar("Error", Array, float)

_CHANCE = 9  # over the held-out count: the share of a variance that luck explains, at 3 sigma


class RankSearch(NamedTuple, Generic[T, Error]):
    """`error` is that of `best`, and `failures` counts the fits since."""

    last: T
    best: T
    error: Error
    failures: int = 0


class RankFit(NamedTuple, Generic[T]):
    """A fit, with the held-out errors by rank and the steps of all the fits so far."""

    x: T
    rank: Array
    errors: Array
    steps: Array

    def followed_by(self, x: T, error: Array, steps: Array) -> tuple["RankFit[T]", Array]:
        """The fit of the next rank, and its error, as `raise_rank` takes them."""
        errors = xp.where(np.arange(len(self.errors)) == self.rank, error, self.errors)
        return RankFit(x, self.rank + 1, errors, self.steps + steps), error


def raise_rank(
    refit: Callable[[T], tuple[T, Error]],
    can_grow: Callable[[RankSearch[T, Error]], Array | bool],
    start: T,
    error: Error,
    gain: float,
    *,
    margin: Error | float = 0.0,
    patience: int = 1,
) -> RankSearch[T, Error]:
    """`refit` the last fit at a higher rank, until `patience` fits in a row are no better.

    A better one has a held-out error below `gain` times the best, less `margin`.
    """

    def step(search: RankSearch[T, Error]) -> RankSearch[T, Error]:
        fit, error = refit(search.last)
        return cond(
            error < gain * search.error - margin,
            lambda: RankSearch(fit, fit, error),
            lambda: search._replace(last=fit, failures=search.failures + 1),
        )

    first = RankSearch(start, start, error)
    return while_loop(lambda search: (search.failures < patience) & can_grow(search), step, first)


def check_informative(
    result: RESULTS, error: Array, baseline: Array, held: Array, goal: Array | float
) -> RESULTS:
    """`result`, or a failure if `error` is above `goal` and not significantly below `baseline`."""
    share = 1 - jnp.minimum(_CHANCE / held, 0.5)
    learnt = (error < share**0.5 * baseline) | (error <= goal)
    return RESULTS.where(learnt | (result != RESULTS.successful), result, RESULTS.uninformative)
