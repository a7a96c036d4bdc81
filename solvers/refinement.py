"""The one loop that raises a method's sizes until its tolerance is met."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

from jax.typing import ArrayLike

from jaxtensor.extend import check_count
from jaxtensor.runtime import if_known, known

Sizes = TypeVar("Sizes")
Result = TypeVar("Result")
Ranges = Mapping[str, tuple[int, int]]  # the least and the most of a method's fields


def refine(
    sizes: Sizes,
    solve: Callable[[Sizes, Result | None], Result],
    missed: Callable[[Result], ArrayLike],
    finer: Callable[[Sizes, Result], Sizes | None],
) -> tuple[Sizes, Result]:
    """The last sizes and their result.

    `solve` gets the sizes and the result before, or None. While that has `missed` the tolerance,
    `finer` gives the next sizes, or None to give up. Sizes are shapes, so under `jit` and `vmap`
    the first result stands, and its error says whether it is good enough.
    """
    result = solve(sizes, None)
    while if_known(bool, known(missed(result)), otherwise=False):
        if (larger := finer(sizes, result)) is None:
            break
        sizes, result = larger, solve(larger, result)
    return sizes, result


def check_sizes(method: object, ranges: Ranges) -> None:
    for name, (least, most) in ranges.items():
        if check_count(name, getattr(method, name), least) > most:
            raise ValueError(f"{name} must be at most {most}, got {getattr(method, name)}.")


def doubled(method: Sizes, ranges: Ranges) -> Sizes | None:
    """With each of these fields twice as large, or None if one would leave its range."""
    sizes = {name: 2 * getattr(method, name) for name in ranges}
    fits = all(sizes[name] <= most for name, (_, most) in ranges.items())
    return dataclasses.replace(method, **sizes) if fits else None  # type: ignore[type-var]
