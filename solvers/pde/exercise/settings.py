"""The grids that an option with early exercise starts from, and those it may grow to."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtensor.runtime import if_known

from ...contracts.option import Option
from ...contracts.payoffs import (
    AbstractMax,
    AbstractMin,
    AbstractSingle,
    AbstractWeighted,
    MaxCall,
    MinPut,
    is_built_in,
)
from ...models.black_scholes import BlackScholes
from ..blocks import Block, blocks_within
from ..principal_components import least_eigenvalue
from ..problem import PDEProblem
from ..subdivision import Piecewise
from ..surface import deviations_of
from .scheme import Scheme

_FIRST_RUNGS = (7, 7, 5, 4, 3)  # for each count of uniform axes
_LEAST_RUNG, _MOST_RESOLVING = 2, 12
_FIRST_STEPS, _LEADING = 32, 6
_MOST_BLOCKS = 4000
_REGULAR = 1e-6  # the least variance in any direction, over the largest


class ExerciseSettings(NamedTuple):
    """As in `SparseGrid`. None is left to `rtol`."""

    level: int | None = None
    steps: int | None = None
    allows: Callable[[Block], bool] = lambda _: True


def exercise_obstacle(market: object, option: Option) -> str | None:
    """What a PDE cannot do, as the end of a sentence."""
    if not isinstance(market, BlackScholes):
        return "has early exercise in the Black-Scholes model only."
    is_extreme = is_built_in(option.payoff) and isinstance(option.payoff, AbstractMax | AbstractMin)
    if is_extreme and market.assets > len(_FIRST_RUNGS):
        return f"has early exercise on the best or worst of at most {len(_FIRST_RUNGS)} assets."
    return None


def if_fits(scheme: Scheme, otherwise: Scheme) -> Scheme:
    return scheme if scheme.fits and len(scheme.blocks) <= _MOST_BLOCKS else otherwise


def resolving(scheme: Scheme, settings: ExerciseSettings) -> Scheme:
    """A single uniform axis can afford to resolve every step, and differences of grids need it."""
    if scheme.axes > 1 or settings.level:
        return scheme
    return scheme._replace(rung=max(scheme.rung, min(scheme.resolving_rung, _MOST_RESOLVING)))


def on_full_grid(
    problem: PDEProblem[BlackScholes], option: Option, settings: ExerciseSettings
) -> Scheme | None:
    """For a basket whose blocks gave out, as where no one factor crosses its strike everywhere."""
    is_few = problem.market.assets <= len(_FIRST_RUNGS) and not settings.level
    return first_scheme(problem, option, settings, may_be_smooth=False) if is_few else None


def first_scheme(
    problem: PDEProblem[BlackScholes],
    option: Option,
    settings: ExerciseSettings,
    may_be_smooth: bool = True,
) -> Scheme:
    assets, payoff = problem.market.assets, problem.payoff
    is_plain = isinstance(payoff, AbstractWeighted | AbstractSingle)
    is_smooth = is_plain and may_be_smooth
    has_blocks = assets > (1 if is_smooth else len(_FIRST_RUNGS))
    blocks = tuple(blocks_within(2, assets - 1, _LEADING)) if has_blocks else ()
    widest, is_regular = widths(problem.market, problem.maturity)
    # Where a kink is concave, or the payoff jumps, exercise may be on a thin ridge.
    orders = (1.0, 1.5) if is_plain or isinstance(payoff, MaxCall | MinPut) else (0.5, 1.0, 1.5)
    scheme = Scheme(
        assets,
        2 * settings.level if settings.level else _FIRST_RUNGS[0 if has_blocks else assets - 1],
        if_known(lambda x: math.ceil(3.6 * float(x) - 0.5) / 4, widest, otherwise=0.5),
        option.exercise_fractions,
        orders if option.is_american else (),
        is_smooth,
        isinstance(payoff, Piecewise),
        not has_blocks and if_known(bool, is_regular, otherwise=not is_smooth),
        blocks,
        tuple(block for block in blocks if not settings.allows(block)),
    )
    if option.is_american:
        scheme = scheme.with_steps(settings.steps or _FIRST_STEPS)
    scheme = resolving(scheme, settings)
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
def widths(market: BlackScholes, maturity: Array) -> tuple[Array, Array]:
    """The largest deviation of a log price, and whether no direction's is next to nothing."""
    sizes = deviations_of(market, maturity)
    least = least_eigenvalue(market) * sizes.min() ** 2
    limit = max(_REGULAR, 1e3 * float(jnp.finfo(sizes.dtype).eps))
    is_regular = least > limit * jnp.maximum(sizes.max() ** 2, 1e-4)
    return jnp.nan_to_num(sizes.max()).clip(0, 4), is_regular
