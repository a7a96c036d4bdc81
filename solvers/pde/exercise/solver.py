"""The choice of grids for an option with early exercise, and their refinement."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import Progress
from jaxtensor.runtime import if_known, if_traced, known, refusing_derivatives, xp

from ...contracts.function_payoff import FunctionPayoff
from ...contracts.option import Option
from ...contracts.payoffs import (
    AbstractMax,
    AbstractMin,
    AbstractSingle,
    AbstractWeighted,
    is_built_in,
)
from ...estimates import Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ...refinement import refine
from ..blocks import SAFETY, Block, blocks_within, error_indicators, most_profitable
from ..principal_components import Roots, factor_model, least_eigenvalue, principal_components
from ..problem import PDEProblem, PDEResult
from ..subdivision import Piecewise
from ..surface import ValueFunction
from .axes import lines_of
from .boundary import BoundaryFinder
from .combination import MOST_BLOCK_LINES, combination
from .greeks import exercise_greeks
from .induction import Payoff
from .scheme import Scheme
from .value import TWO_DERIVATIVES, ExerciseValue, Reading, deviations, exercise_value, whitening

_FIRST_RUNGS = (7, 7, 5, 4, 3)  # for each count of uniform axes
_LEAST_RUNG, _MOST_RESOLVING = 2, 12
_FIRST_STEPS, _LEADING = 32, 6
_MOST_BLOCKS = 4000
_REGULAR = 1e-6  # the least variance in any direction, over the largest
_JUMPS = (
    "With early exercise, a PDE has derivatives of a payoff that jumps in the spots only, and "
    "needs a grid in every factor for those. Use LongstaffSchwartz."
)
_SINGULAR = (
    "These assets move as one, or not at all, and the grids were chosen for others. For a "
    "derivative in the spots, price outside jit, or pass the stats.method of such a price."
)


class ExerciseSettings(NamedTuple):
    """As in `SparseGrid`. None is left to `rtol`."""

    level: int | None = None
    steps: int | None = None
    allows: Callable[[Block], bool] = lambda _: True


class _Attempt(NamedTuple):
    """`best` are the blocks to add, and `error_ratio` is for a `Scheme`."""

    value: ExerciseValue
    reading: Reading
    best: list[Block]
    error_ratio: float


def exercise_obstacle(market: object, option: Option) -> str | None:
    """What a PDE cannot do, as the end of a sentence."""
    if not isinstance(market, BlackScholes):
        return "has early exercise in the Black-Scholes model only."
    is_extreme = is_built_in(option.payoff) and isinstance(option.payoff, AbstractMax | AbstractMin)
    if is_extreme and market.assets > len(_FIRST_RUNGS):
        return f"has early exercise on the best or worst of at most {len(_FIRST_RUNGS)} assets."
    return None


def solve_with_exercise(
    problem: PDEProblem[BlackScholes],
    option: Option,
    settings: ExerciseSettings,
    progress: Progress,
) -> PDEResult:
    market, maturity = problem.market, problem.maturity
    payoff = problem.payoff.function if isinstance(problem.payoff, Piecewise) else problem.payoff
    first = problem.kept or _first_scheme(known(problem), known(payoff), option, settings)
    fixed = known((market, payoff, maturity))
    roots, still = principal_components(*fixed, not first.blocks), xp.zeros(market.assets)

    def attempt(scheme: Scheme, before: _Attempt | None) -> _Attempt:
        progress(f"{scheme.nodes:,} nodes, {len(scheme.dates)} dates", 0, 0)
        value = exercise_value(*fixed, roots, scheme).with_grids()
        found = _Attempt(value, value.read(still), [], scheme.error_ratio)
        if problem.kept or not scheme.blocks:
            return found
        adapt = lambda _: _with_indicators(found, before, known(problem), settings)  # noqa: E731
        return if_known(adapt, found.reading, otherwise=found)

    def shares(found: _Attempt) -> list[Array]:
        """Of the tolerance, that the nodes, the dates and the blocks take."""
        rows, own = found.reading.rows, known(problem)
        in_space = xp.abs(rows.in_space).sum() + _pilot_error(own, found.reading)
        parts = in_space, xp.abs(rows.in_time).sum(), xp.abs(rows.in_blocks)
        return [x / own.tolerance(rows.value) for x in parts]

    def finer(scheme: Scheme, found: _Attempt) -> Scheme | None:
        (in_space, in_time, in_blocks), larger = map(float, shares(found)), scheme
        if in_blocks > 1 / 3 and found.best:
            larger = _if_fits(larger._replace(blocks=(*scheme.blocks, *found.best)), larger)
        elif in_blocks > 1:
            return None
        if in_space > max(1, in_time) / 3 and not settings.level:
            larger = _if_fits(larger._replace(rung=scheme.rung + 1), larger)
        if in_time > max(1, in_space) / 3 and not settings.steps:
            doubled = _resolving(larger.with_steps(2 * len(scheme.dates)), settings)
            larger = _if_fits(doubled, larger)
        return None if larger == scheme else larger

    scheme, last = refine(first, attempt, lambda x: sum(shares(x)) > 0.99, finer)
    scheme = scheme._replace(error_ratio=last.error_ratio)

    def differentiable(_: object) -> tuple[ExerciseValue, Reading]:
        inputs, move = _refusing(problem, payoff, scheme)
        value = exercise_value(*inputs, roots, scheme).with_grids()
        return value, value.read(move)

    value = dataclasses.replace(last.value, scheme=scheme)
    value, reading = if_traced(differentiable, (value, last.reading), market, payoff, maturity)
    floor = known(_pilot_error(problem, reading))
    error = xp.abs(xp.hstack(known(reading.rows[1:]))).sum() + floor
    function = ValueFunction(value, *_frame(market, maturity, roots, floor))

    def greeks(second: SecondOrder) -> Greeks:
        return exercise_greeks(problem, payoff, roots, scheme, second, _JUMPS)

    found = reading.rows.value, error, function, scheme.nodes, len(scheme.dates), xp.zeros(())
    boundary = BoundaryFinder(known(value), known(maturity))
    return PDEResult(*found, greeks, scheme, boundary)


def _if_fits(scheme: Scheme, otherwise: Scheme) -> Scheme:
    return scheme if scheme.fits and len(scheme.blocks) <= _MOST_BLOCKS else otherwise


def _resolving(scheme: Scheme, settings: ExerciseSettings) -> Scheme:
    """A single uniform axis can afford to resolve every step, and differences of grids need it."""
    if scheme.axes > 1 or settings.level:
        return scheme
    return scheme._replace(rung=max(scheme.rung, min(scheme.resolving_rung, _MOST_RESOLVING)))


def _first_scheme(
    problem: PDEProblem[BlackScholes], payoff: Payoff, option: Option, settings: ExerciseSettings
) -> Scheme:
    assets, is_function = problem.market.assets, isinstance(payoff, FunctionPayoff)
    is_smooth = isinstance(payoff, AbstractWeighted | AbstractSingle)
    has_blocks = assets > (1 if is_smooth else len(_FIRST_RUNGS))
    blocks = tuple(blocks_within(2, assets - 1, _LEADING)) if has_blocks else ()
    widest, is_regular = _widths(problem.market, problem.maturity)
    # Where a kink is concave, or the payoff jumps, exercise may be on a thin ridge.
    is_convex = not is_function and isinstance(payoff, AbstractMax) == (payoff.sign > 0)  # type: ignore[union-attr]
    orders = (1.0, 1.5) if is_smooth or is_convex else (0.5, 1.0, 1.5)
    scheme = Scheme(
        assets,
        2 * settings.level if settings.level else _FIRST_RUNGS[0 if has_blocks else assets - 1],
        if_known(lambda x: math.ceil(3.6 * float(x) - 0.5) / 4, widest, otherwise=0.5),
        option.exercise_fractions,
        orders if option.is_american else (),
        is_smooth,
        is_function,
        not has_blocks and if_known(bool, is_regular, otherwise=not is_smooth),
        blocks,
        tuple(block for block in blocks if not settings.allows(block)),
    )
    if option.is_american:
        scheme = scheme.with_steps(settings.steps or _FIRST_STEPS)
    scheme = _resolving(scheme, settings)
    while not (scheme.fits or settings.level or scheme.rung == _LEAST_RUNG):
        scheme = scheme._replace(rung=scheme.rung - 1)
    if not scheme.fits:
        raise ValueError(
            f"A grid of {scheme.nodes:,} nodes, {scheme.size} along the first factor, on "
            f"{len(scheme.dates)} dates is beyond the limit for early exercise. Lower level or "
            "steps, or use LongstaffSchwartz."
        )
    return scheme


@jax.jit
def _widths(market: BlackScholes, maturity: Array) -> tuple[Array, Array]:
    """The largest deviation of a log price, and whether no direction's is next to nothing."""
    sizes = deviations(market, maturity)
    least = least_eigenvalue(market) * sizes.min() ** 2
    limit = max(_REGULAR, 1e3 * float(jnp.finfo(sizes.dtype).eps))
    return jnp.nan_to_num(sizes.max()).clip(0, 4), least > limit * jnp.maximum(
        sizes.max() ** 2, 1e-4
    )


def _with_indicators(
    found: _Attempt,
    before: _Attempt | None,
    problem: PDEProblem[BlackScholes],
    settings: ExerciseSettings,
) -> _Attempt:
    """The error in blocks becomes what those left out are predicted to contribute."""
    scheme, (rows, by_block, _) = found.value.scheme, found.reading
    sizes = np.abs(combination(scheme.blocks, scheme.assets).differences @ by_block)
    goal = float(problem.tolerance(rows.value)) / 3
    measured = dict(zip(scheme.blocks, sizes.tolist(), strict=True))
    measured[()] = max(measured[()], goal)
    newest = before.best if before and before.best else scheme.blocks
    newest = [block for block in newest if block in measured]
    indicators = error_indicators(measured, newest, goal, not scheme.is_smooth)
    free = {
        block: size
        for block, size in indicators.items()
        if settings.allows(block) and lines_of(block) <= MOST_BLOCK_LINES
    }
    error = sum(indicators.values()) + SAFETY * sum(measured[x] for x in scheme.dropped)
    floor, room = error - sum(free.values()), max(2 * sum(map(lines_of, scheme.blocks)), 512)
    best = most_profitable(free, max(goal - floor, floor / 4), room) if math.isfinite(error) else []
    outer = rows.in_blocks / scheme.error_ratio
    ratio = float((error + goal / 100) / (outer + goal / 100))
    rows = rows._replace(in_blocks=ratio * outer)
    return _Attempt(found.value, found.reading._replace(rows=rows), best, ratio)


def _pilot_error(problem: PDEProblem[BlackScholes], reading: Reading) -> Array:
    """The nodes may miss a narrow feature of a user's payoff, which the European then shows."""
    return problem.error_floor(reading.european)


def _refusing(
    problem: PDEProblem[BlackScholes], payoff: Payoff, scheme: Scheme
) -> tuple[tuple[BlackScholes, Payoff, Array], Array]:
    """The inputs and the move of the log spots, on which derivatives that would be wrong raise."""
    logs = xp.log(problem.market.spot)
    market = eqx.tree_at(lambda m: m.spot, problem.market, known(problem.market.spot))
    inputs = refusing_derivatives(_JUMPS, (market, payoff, problem.maturity), 0, problem.jumps)
    move = refusing_derivatives(TWO_DERIVATIVES, logs - known(logs), beyond=2)
    if not scheme.is_resolved:
        return inputs, refusing_derivatives(_JUMPS, move, 0, problem.jumps)
    is_regular = _widths(*known((market, problem.maturity)))[1]
    return inputs, refusing_derivatives(_SINGULAR, move, 0, ~is_regular)


@jax.jit
def _frame(market: BlackScholes, maturity: Array, roots: Roots, floor: Array) -> tuple[Array, ...]:
    """The rest of a `ValueFunction` whose coordinates are the move itself."""
    root = factor_model(market, maturity, roots).root
    stretch = deviations(market, maturity)[:, None] * root
    zeros, one = jnp.zeros(market.assets), jnp.ones(())
    return whitening(market, maturity, root), stretch, zeros, one, 0 * one, floor
