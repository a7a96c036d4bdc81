"""Finer solves of the backward equation, until their differences meet the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtensor import RESULTS
from jaxtensor.extend import Progress
from jaxtensor.runtime import xp

from ...refinement import refine
from ..legs import FLOOR
from .adaptivity import below_finest
from .problem import BackwardProblem, Discretisation
from .sizes import Sizes, doubled, grown

_ROUNDOFF = 1e-13
_LEAST = 1 / 32  # of rtol, for what all solves share, such as the ends of the factor's domain
_OTHERS = 1 / 4  # of the largest relative distance in any column

Terms = list[tuple[float, Discretisation]]


class Estimate(NamedTuple):
    """Solves with their Richardson weights, the finest last, and each size's part of the error."""

    terms: Terms
    columns: Array
    parts: dict[str, Array]

    @property
    def errors(self) -> Array:
        return sum(self.parts.values())  # type: ignore[return-value]


def solve_to_tolerance(
    problem: BackwardProblem, sizes: Sizes, progress: Progress, free: tuple[str, ...] | None = None
) -> tuple[Sizes, Estimate, RESULTS]:
    """One size grows at a time, the cheapest first, so the rank stays 1 while the others settle."""
    rtol = problem.settings.rtol

    def excess(found: Estimate, errors: Array) -> Array:
        """The largest error over what `rtol` allows it. The last column is only a check."""
        return xp.max((errors / (xp.abs(found.columns) + FLOOR))[:-1]) / rtol

    def solve(sizes: Sizes, _: Estimate | None) -> Estimate:
        grid = sizes.grid
        wavelets = f", {len(grid.wavelets)} wavelets" * bool(problem.pool.factor)
        progress(
            f"rank {grid.rank}, {sum(extrapolation(problem, grid)[-1][1].steps)} steps{wavelets}",
            0,
            0,
        )
        return _estimate(problem, sizes)

    def finer(sizes: Sizes, found: Estimate) -> Sizes | None:
        shares = {name: float(excess(found, x)) for name, x in found.parts.items()}
        floor = 1.0  # what cannot grow sets one, far below which the rest need not go
        for name in [x for x in shares if shares[x] > 1 / len(shares)]:
            if shares[name] > floor / len(shares):
                if (free is None or name in free) and (larger := grown(problem, sizes, name)):
                    return larger
                floor = max(floor, shares[name] if name != "rank" else 1)
        return None

    sizes, found = refine(sizes, solve, lambda x: excess(x, x.errors) > 1, finer)
    total, ranks = excess(found, found.errors), found.parts.get("rank", 0 * found.columns)
    stalled = (excess(found, ranks) > total / 2) & (sizes.grid.rank == problem.settings.max_rank)
    missed = RESULTS.where(jnp.asarray(stalled), RESULTS.stalled, RESULTS.too_coarse)
    result = RESULTS.where(jnp.asarray(total <= 1), RESULTS.successful, missed)
    return sizes, found, RESULTS.where(jnp.isfinite(total), result, RESULTS.not_finite)


def extrapolation(problem: BackwardProblem, grid: Discretisation, doublings: int = 1) -> Terms:
    """The solves whose weighted sum is the answer: the user's steps, or two that are finer."""
    if problem.settings.steps:
        return [(1.0, grid)]
    lead = 1 / 3 if problem.settings.theta == 0.5 else 1
    return [(-lead, doubled(grid, doublings)), (1 + lead, doubled(grid, doublings + 1))]


def _estimate(problem: BackwardProblem, sizes: Sizes) -> Estimate:
    grid, terms = sizes.grid, extrapolation(problem, sizes.grid)
    own = problem.columns(grid)

    def distance(**changes: object) -> Array:
        return xp.abs(own - problem.columns(grid._replace(**changes)))  # type: ignore[arg-type]

    columns, parts = _combined(problem, terms), {}
    size = xp.abs(columns) + FLOOR
    if grid.counts <= problem.pool.names:
        parts["counts"] = xp.abs(columns[-1]) * (size + max(1, problem.contract.maturity))
    parts["steps"] = _from_steps(problem, grid, columns)
    if problem.pool.factor:
        parts["wavelets"] = distance(wavelets=sizes.fewer) if sizes.fewer else size
        # Once two sets have the finest level, their distance no longer shows what lies beyond it.
        coarser = below_finest(grid.wavelets, problem.zero_boundary)
        if problem.settings.level is None and coarser != grid.wavelets:
            parts["wavelets"] = xp.maximum(parts["wavelets"], distance(wavelets=coarser))
    if problem.functions_of_factor:  # at a jump, any two rules may agree by chance
        others = range(1, 2 if len(grid.wavelets[0]) > 2 else 4)
        distances = [distance(rule=grid.rule._replace(points=k)) for k in others]
        parts["rule"] = 2 * xp.stack(distances).max(axis=0)
    if not all(lattice.exact for lattice in problem.lattices(grid.points)):
        parts["points"] = distance(points=grid.points // 2)
    if grid.rank < problem.full_rank:
        parts["rank"] = size if grid.rank == 1 else _from_rank(problem, grid)
    # Two solves may agree by chance in one column, so the others have a say.
    parts = {k: xp.maximum(x, _OTHERS * size * xp.max((x / size)[:-1])) for k, x in parts.items()}
    parts["fixed"] = (problem.contagion_error + _ROUNDOFF + _LEAST * problem.settings.rtol) * size
    return Estimate(terms, columns, parts)


def _combined(problem: BackwardProblem, terms: Terms) -> Array:
    return sum(weight * problem.columns(each) for weight, each in terms)  # type: ignore[return-value]


def _from_steps(problem: BackwardProblem, grid: Discretisation, columns: Array) -> Array:
    if not problem.settings.steps:
        others = [(1, extrapolation(problem, grid, 0))]
    elif min(grid.steps) > 1:
        others = [(1, [(1.0, grid._replace(steps=tuple(count // 2 for count in grid.steps)))])]
    else:
        others = [(2, [(1.0, doubled(grid))])]
    if problem.functions_of_time:  # every grid of midpoints may move a jump to the same date
        others.append((2, extrapolation(problem, grid._replace(at_ends=True))))
    distances = [share * xp.abs(columns - _combined(problem, terms)) for share, terms in others]
    return xp.stack(distances).max(axis=0)


def _from_rank(problem: BackwardProblem, grid: Discretisation) -> Array:
    """The error falls unevenly with the rank, so three earlier bases are compared."""
    own, lower, contagion = problem.columns(grid), grid.lower(), problem.pool.contagion
    # Defaults that cluster have heavier tails than the reference, and then it falls more slowly.
    far = 1 / 4 if callable(contagion) or contagion.ndim else 1 / 16
    shares = [(1, grid._replace(sweeps=1)), (1, lower), (far * (lower.rank > 1), lower.lower())]
    return xp.stack([share * xp.abs(own - problem.columns(x)) for share, x in shares]).max(axis=0)
