"""The sizes of a solve: where they start, how they grow, and what a solution keeps of them."""

from typing import NamedTuple

import numpy as np

from jaxtensor.extend import bucket
from jaxtensor.runtime import ensure, is_eager

from ..birth_chain import MOST_FIRST_COUNTS, likely_counts
from .adaptivity import first_indices, full_indices, refined
from .problem import BackwardProblem, Discretisation
from .space import Indices, Rule

_LONGEST_STEP = 0.25
_LEAST_STEPS = 4
_MOST_DOUBLINGS = 5
_POINTS = (256, 4096)  # on the lattice of losses: the first and the most
_WHOLE_RANK = 70  # a full rank up to this costs less than the search for a lower one
_GROWTH = 1.5  # of an index set, over the one that it is compared with
_MOST_LEVELS = {1: 7, 2: 3}  # that a user may fix, by the number of variables
_MOST_HALVINGS = {1: 6, 2: 2}  # of the quadrature's pieces, likewise
_TRACED_LEVELS = {1: 4, 2: 2}
_TRACED_RANK = 8


class Sizes(NamedTuple):
    """`grid` has the fewest steps, on which all else is compared; there with `fewer` wavelets."""

    grid: Discretisation
    fewer: Indices | None


class KeptSizes(NamedTuple):
    """They suit any dates. The sizes grow from these, unless `is_final`."""

    rank: int
    lower_rank: int
    points: int
    counts: int
    doublings: int
    wavelets: Indices
    fewer: Indices | None
    rule: Rule
    order: tuple[int, ...]  # of the names
    is_final: bool = False

    def compared(self) -> "KeptSizes":
        """Those whose Greeks show the errors of these."""
        coarser = {"rank": self.lower_rank, "wavelets": self.fewer or self.wavelets}
        steps = self.doublings - 1 if self.doublings else 1
        return self._replace(**coarser, points=self.points // 2, doublings=steps, is_final=True)  # type: ignore[arg-type]


def kept_sizes(problem: BackwardProblem, sizes: Sizes) -> KeptSizes:
    counts, rank, points, steps, wavelets, *_ = sizes.grid
    doublings = int(sum(steps) // _first_steps(problem).sum()).bit_length() - 1
    lower = rank if rank == problem.full_rank else sizes.grid.lower().rank
    order = tuple(problem.order.tolist())
    return KeptSizes(
        rank, lower, points, counts, doublings, wavelets, sizes.fewer, sizes.grid.rule, order
    )


def first_sizes(problem: BackwardProblem, kept: KeptSizes | None) -> Sizes:
    """The least; or under `jit` and `vmap`, where none can grow, ones that usually suffice."""
    pool, settings = problem.pool, problem.settings
    adapts, variables = (
        is_eager(pool, problem.contract),
        pool.factor.variables if pool.factor else 0,
    )
    if kept and len(kept.wavelets[0]) == variables:
        counts, rank, points, doublings = kept.counts, kept.rank, kept.points, kept.doublings
        wavelets, fewer, rule = kept.wavelets, kept.fewer, kept.rule
    else:
        counts, rank = (_first_counts(problem), 1) if adapts else (pool.names + 1, _TRACED_RANK)
        rank = (
            problem.full_rank if problem.full_rank <= min(_WHOLE_RANK, settings.max_rank) else rank
        )
        points, doublings, rule = _POINTS[0], int(not adapts), Rule()
        wavelets, fewer = _first_wavelets(problem, variables, adapts)
    steps = _first_steps(problem) * (1 if settings.steps else 2**doublings)
    counts, rank = min(counts, pool.names + 1), min(rank, problem.full_rank, settings.max_rank)
    return Sizes(
        Discretisation(counts, rank, points, tuple(steps.tolist()), wavelets, rule=rule), fewer
    )


def _first_counts(problem: BackwardProblem) -> int:
    """As many as a birth chain of average names reaches. The last column checks that."""
    pool, negligible = problem.pool, max(problem.negligible / 100, 1e-14)
    if pool.factor is not None or callable(pool.contagion):
        return MOST_FIRST_COUNTS
    hazard = np.asarray(pool.intensities).max(axis=1).sum() * problem.contract.maturity
    needed = likely_counts(pool.names, hazard, float(pool.contagion.max()), negligible)
    return bucket(max(16, 2 + needed))


def _first_wavelets(
    problem: BackwardProblem, variables: int, adapts: bool
) -> tuple[Indices, Indices | None]:
    level, zero_boundary = problem.settings.level, problem.zero_boundary
    if not variables:
        return ((),), None
    if level is None and adapts:
        return first_indices(variables, zero_boundary), None
    ensure(
        variables in _MOST_LEVELS,
        "With over two variables the wavelets must adapt, so give no level. Under jit and vmap, "
        "pass the stats.method of a price outside them.",
    )
    level = level or _TRACED_LEVELS[variables]
    if level > (most := _MOST_LEVELS[variables]):
        raise ValueError(f"level must be at most {most} for this factor, got {level}.")
    fewer, wavelets = (full_indices(variables, x, zero_boundary) for x in (level - 1, level))
    return wavelets, fewer


def doubled(grid: Discretisation, times: int = 1) -> Discretisation:
    return grid._replace(steps=tuple(count * 2**times for count in grid.steps))


def grown(problem: BackwardProblem, sizes: Sizes, name: str) -> Sizes | None:
    """With this size larger, unless it cannot be."""
    grid, settings = sizes.grid, problem.settings
    if name == "wavelets" and settings.level is None:
        wavelets, before = grid.wavelets, None
        while len(wavelets) < _GROWTH * len(grid.wavelets) and wavelets != before:
            indicators = problem.indicators(grid._replace(wavelets=wavelets))
            before, wavelets = wavelets, refined(wavelets, indicators, problem.zero_boundary)
        # A set that is hardly larger than the last is compared with the one before that.
        fewer = grid.wavelets if len(wavelets) > 1.25 * len(grid.wavelets) else sizes.fewer
        larger = Sizes(grid._replace(wavelets=wavelets), fewer)
        return None if larger == sizes else larger
    if name == "counts":
        grid = grid._replace(counts=min(2 * grid.counts, problem.pool.names + 1))
    elif name == "steps" and not settings.steps:
        most = 2**_MOST_DOUBLINGS * _first_steps(problem).sum()
        grid = doubled(grid) if sum(grid.steps) < most else grid
    elif name == "points":
        grid = grid._replace(points=min(2 * grid.points, _POINTS[1]))
    elif name == "rule":
        most = _MOST_HALVINGS.get(len(grid.wavelets[0]), 0)
        grid = grid._replace(rule=Rule(min(grid.rule.halvings + 2, most)))
    elif name == "rank":
        grid = grid._replace(rank=problem.higher_rank(grid.rank))
    return None if grid == sizes.grid else sizes._replace(grid=grid)


def _first_steps(problem: BackwardProblem) -> np.ndarray:
    """In each period: those that the user asked for, or the fewest that are tried."""
    lengths, steps = np.diff(problem.edges), problem.settings.steps
    if steps is None:
        longest = min(_LONGEST_STEP, lengths.sum() / _LEAST_STEPS)
        return np.ceil(lengths / longest - 0.05).clip(1).astype(int)
    if steps < len(lengths):
        raise ValueError(
            f"steps must be at least {len(lengths)}, one for each period between payment dates "
            f"and changes of intensity; got {steps}."
        )
    wanted = np.ones(len(lengths), int)
    for _ in range(steps - len(lengths)):
        wanted[np.argmax((lengths / wanted).round(12))] += 1
    return wanted
