"""The price of an option with early exercise, on grids refined to a tolerance."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.extend import Progress
from jaxtensor.runtime import error_if, if_known, if_traced, known, refusing_derivatives, xp

from ...contracts.option import Option
from ...contracts.payoffs import AbstractWeighted
from ...estimates import Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ...refinement import refine
from ..blocks import SAFETY, Block, error_indicators, most_profitable
from ..principal_components import Roots, factor_model, principal_components
from ..problem import PDEProblem, PDEResult
from ..subdivision import Piecewise
from ..surface import ValueFunction, deviations_of, whitening
from .axes import lines_of
from .boundary import BoundaryFinder
from .combination import combination, is_small, predecessors
from .greeks import exercise_greeks
from .induction import LogPrices, Payoff
from .scheme import SAMPLES, Scheme
from .settings import ExerciseSettings, first_scheme, if_fits, on_full_grid, resolving, widths
from .value import TWO_DERIVATIVES, ExerciseValue, Reading, exercise_value

_JUMPS = (
    "With early exercise, a PDE has derivatives of a payoff that jumps in the spots only, and "
    "needs a grid in every factor for those. Use LongstaffSchwartz."
)
_SINGULAR = (
    "These assets move as one, or not at all, and the grids were chosen for others. For a "
    "derivative in the spots, price outside jit, or pass the stats.method of such a price."
)


class _Attempt(NamedTuple):
    """`best` are the blocks to add, and `error_ratio` is for a `Scheme`."""

    value: ExerciseValue
    reading: Reading
    best: list[Block]
    error_ratio: float


def solve_with_exercise(
    problem: PDEProblem[BlackScholes],
    option: Option,
    settings: ExerciseSettings,
    progress: Progress,
) -> PDEResult:
    market, maturity = problem.market, problem.maturity
    payoff = problem.payoff.function if isinstance(problem.payoff, Piecewise) else problem.payoff
    first = problem.kept or first_scheme(known(problem), option, settings)
    fixed = known((market, payoff, maturity))
    # On a full grid no kink may run along an axis, or all lines would share one error.
    tilts = not (first.blocks or isinstance(payoff, AbstractWeighted))
    roots, still = principal_components(*fixed, tilts), xp.zeros(market.assets)

    def attempt(scheme: Scheme, before: _Attempt | None) -> _Attempt:
        progress(f"{scheme.nodes:,} nodes, {len(scheme.dates)} dates", 0, 0)
        value = exercise_value(*fixed, roots, scheme).with_grids()
        found = _Attempt(value, value.read(still), [], scheme.error_ratio)
        if problem.kept or not scheme.blocks:
            return found
        adapt = partial(_with_indicators, found, before, known(problem), settings)
        return if_known(lambda _: adapt(), found.reading, otherwise=found)

    def shares(found: _Attempt) -> list[Array]:
        """Of the tolerance, that the nodes, the dates and the blocks take."""
        rows, own = found.reading.rows, known(problem)
        in_space = xp.abs(rows.in_space).sum() + _sampling_error(own, found.reading, found.value)
        parts = in_space, xp.abs(rows.in_time).sum(), xp.abs(rows.in_blocks)
        return [x / own.tolerance(rows.value) for x in parts]

    def finer(scheme: Scheme, found: _Attempt) -> Scheme | None:
        (in_space, in_time, in_blocks), larger = map(float, shares(found)), scheme
        if in_blocks > 1 / 3:
            larger = if_fits(larger._replace(blocks=(*scheme.blocks, *found.best)), larger)
        if in_blocks > 1 and larger == scheme:
            is_free = not problem.kept and not scheme.dropped
            return on_full_grid(known(problem), option, settings) if is_free else None
        if in_space > max(1, in_time) / 3 and not settings.level:
            larger = if_fits(larger._replace(rung=scheme.rung + 1), larger)
        if in_time > max(1, in_space) / 3 and not settings.steps:
            doubled = resolving(larger.with_steps(2 * len(scheme.dates)), settings)
            larger = if_fits(doubled, larger)
        return None if larger == scheme else larger

    scheme, last = refine(first, attempt, lambda x: sum(shares(x)) > 0.99, finer)
    scheme = scheme._replace(error_ratio=last.error_ratio)

    def differentiable(_: object) -> tuple[ExerciseValue, Reading]:
        inputs, move = _refusing(problem, payoff, scheme)
        value = exercise_value(*inputs, roots, scheme).with_grids()
        return value, value.read(move)

    value = dataclasses.replace(last.value, scheme=scheme)
    value, reading = if_traced(differentiable, (value, last.reading), market, payoff, maturity)
    floor = _sampling_error(*known((problem, reading, value)))
    error = xp.abs(xp.hstack(known(reading.rows[1:]))).sum() + floor
    function = ValueFunction(value, *_frame(market, maturity, roots, floor))

    def greeks(second: SecondOrder) -> Greeks:
        checked = error_if(market, problem.jumps, _JUMPS)
        return exercise_greeks(checked, payoff, maturity, roots, scheme, second)

    found = reading.rows.value, error, function, scheme.nodes, len(scheme.dates), xp.zeros(())
    boundary = BoundaryFinder(known(value), known(maturity))
    return PDEResult(*found, greeks, scheme, boundary, on_lines=False)


def _with_indicators(
    found: _Attempt,
    before: _Attempt | None,
    problem: PDEProblem[BlackScholes],
    settings: ExerciseSettings,
) -> _Attempt:
    """The error in blocks becomes what those left out are predicted to contribute."""
    scheme, (rows, by_block, _) = found.value.scheme, found.reading
    sizes = np.abs(combination(scheme.blocks, scheme.assets).differences @ by_block).max(axis=1)
    goal = float(problem.tolerance(rows.value)) / 3
    measured = dict(zip(scheme.blocks, sizes.tolist(), strict=True))
    measured[()] = max(measured[()], goal)
    measured = {
        block: max([size, *(share * measured[x] for x, share in predecessors(block))])
        for block, size in measured.items()
    }
    newest = before.best if before and before.best else scheme.blocks
    newest = [block for block in newest if block in measured]
    indicators = error_indicators(measured, newest, goal, not scheme.is_smooth)
    free = {
        block: size
        for block, size in indicators.items()
        if settings.allows(block) and is_small(block)
    }
    error = sum(indicators.values()) + SAFETY * sum(measured[x] for x in scheme.dropped)
    floor, room = error - sum(free.values()), max(2 * sum(map(lines_of, scheme.blocks)), 512)
    best = most_profitable(free, max(goal - floor, floor / 4), room) if math.isfinite(error) else []
    outer = rows.in_blocks / scheme.error_ratio
    ratio = float((error + goal / 100) / (outer + goal / 100))
    rows = rows._replace(in_blocks=ratio * outer)
    return _Attempt(found.value, found.reading._replace(rows=rows), best, ratio)


def _sampling_error(
    problem: PDEProblem[BlackScholes], reading: Reading, value: ExerciseValue
) -> Array:
    """The samples may miss a narrow feature of a user's payoff, which the European then shows. And
    on a single uniform axis, nothing averages out where a jump falls between two of them."""
    error, scheme = problem.error_floor(reading.european), value.scheme
    if not scheme.has_european or scheme.axes > 1:
        return error
    spacing = 2 * scheme.reach / scheme.size / SAMPLES
    height = problem.jumps * _largest_jump(value.process, value.payoff)
    return error + height * spacing * len(scheme.dates) ** 0.5 / 3


@eqx.filter_jit
def _largest_jump(process: LogPrices, payoff: Payoff) -> Array:
    """Along the first factor, weighted by its distance from the spots."""
    z = jnp.linspace(-6, 6, 2**14)
    paid = payoff(jnp.exp(process.logs + jnp.outer(z, process.loadings[:, 0])))
    return jnp.max(jnp.abs(jnp.diff(paid, 2)) * jnp.exp(-(z[1:-1] ** 2) / 4))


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
    is_regular = widths(*known((market, problem.maturity)))[1]
    return inputs, refusing_derivatives(_SINGULAR, move, 0, ~is_regular)


@jax.jit
def _frame(market: BlackScholes, maturity: Array, roots: Roots, floor: Array) -> tuple[Array, ...]:
    """The rest of a `ValueFunction` whose coordinates are the move itself."""
    root = factor_model(market, maturity, roots).root
    stretch = deviations_of(market, maturity)[:, None] * root
    zeros, one = jnp.zeros(market.assets), jnp.ones(())
    return whitening(market, maturity, root), stretch, zeros, one, 0 * one, floor
