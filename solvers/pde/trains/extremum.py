"""A call or a put on the best or the worst asset, as an integral over levels of `orthant.py`.

A call on the best is the integral, from the strike up, of the probability that some asset ends
above the level. The worst is the best of the negated log prices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import Progress, lapack
from jaxtensor.runtime import cached_per_precision, if_traced, in_numpy, is_concrete, known, xp

from ...autodiff import absolute_sum, greeks_of
from ...contracts.payoffs import AbstractMax, AbstractMin
from ...estimates import Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ...refinement import refine
from ..generator import correlation_matrix
from ..problem import PDEProblem, PDEResult
from ..surface import ValueFunction
from . import orthant
from .chain import Widths, chain_of, needed_widths
from .orthant import Train

Extremum = AbstractMax | AbstractMin

LEAST_DEVIATION = 1e-4  # of a log price; below it the bounds are lost in rounding

_DEGREES = (8, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128)
_FIRST_LEVELS, _MOST_LEVELS = 20, 128
_MOST_RANK = 1_300_000
_CHEAP_RANK = 10_000
# The value, and then its errors: two from the degree, and one from the levels.
_ROWS = ((1, 0, 0, 0), (2, -2, 0, 0), (0, 0.25, -0.25, 0), (0, 0, 2, -2))


class Levels(NamedTuple):
    """Gauss's rule with so many nodes, out to `reach` deviations."""

    nodes: int
    reach: float


class Rule(NamedTuple):
    train: Train
    levels: Levels


class _Defects(NamedTuple):
    """The mass beyond the Hermite functions, and the angles by which the chain's correlations miss
    the market's."""

    mass: Float[Array, ""]
    gaps: Float[Array, "assets assets"]


class KeptRules(NamedTuple):
    """The price's rule, two with lower degrees, and the last with twice the levels."""

    rules: tuple[Rule, ...]


@final
class ExtremumExpansion(eqx.Module):
    """The undiscounted price and its errors, after a move of the log spots."""

    medians: Float[Array, " assets"]  # of the logarithms of what the assets count as
    deviations: Float[Array, " assets"]
    correlation: Float[Array, "assets assets"]
    strike: Float[Array, ""]
    side: int = eqx.field(static=True)  # 1 for the best, and -1 for the worst
    complement: bool = eqx.field(static=True)  # whether one asset is enough for it to pay
    rules: tuple[Rule, ...] = eqx.field(static=True, default=())

    suits_numpy: ClassVar = True

    @in_numpy
    def __call__(self, move: Float[Array, " assets"]) -> Float[Array, " rows"]:
        moved = eqx.tree_at(lambda x: x.medians, self, self.medians + move)
        return moved.rows(list(map(moved.mean, self.rules)), self.rules[0].levels, self.defects())

    def quadrature(self, levels: Levels) -> tuple[Float[Array, "levels assets"], Array, Array]:
        """The standardised bounds, their weights, and what is paid for certain."""
        side, deviations = self.side, self.deviations
        centres, reach = side * self.medians, levels.reach * deviations
        low = xp.max(centres - reach - (side < 0) * deviations**2)
        span = xp.max(centres + reach + (side > 0) * deviations**2) - low
        strike = side * xp.log(xp.maximum(self.strike, 1e-30)) - low
        cut = xp.clip(strike, 0, span)
        # Every asset's distribution ends within a dozen of its deviations above `low`. So levels
        # that thin out from there resolve a quiet asset beside a volatile one.
        unit = 6 * known(deviations).min()
        start, end = (xp.log1p(x / unit) for x in ((cut, span) if self.complement else (0, cut)))
        nodes, weights = _gauss(levels.nodes)
        offsets = unit * xp.expm1(start + (end - start) * nodes)
        weights = weights * (end - start) * (unit + offsets) * xp.exp(side * (low + offsets))
        edge, sign = (low, side) if self.complement else (low + span, -side)
        certain = xp.maximum(sign * (xp.exp(side * edge) - self.strike), 0)
        return (offsets[:, None] + (low - centres)) / deviations, weights, certain

    def mean(self, rule: Rule) -> Array:
        probability = functools.partial(orthant.probability, rule.train, self.complement)
        return self.integral(rule.levels, probability)

    def integral(self, levels: Levels, probability: Callable[[Array, Array], Array]) -> Array:
        bounds, weights, certain = self.quadrature(levels)
        return certain + xp.sum(weights * probability(bounds, self.correlation))

    def defects(self) -> _Defects:
        (train, levels), wanted = self.rules[0], known(self.correlation)
        held = chain_of(wanted, train.widths).correlation
        gaps = xp.abs(xp.arcsin(xp.clip(held, -1, 1)) - xp.arcsin(xp.clip(wanted, -1, 1)))
        return _Defects(8 * xp.exp(-(_end(train.degree, levels.reach) ** 2) / 2), gaps)

    def rows(self, means: Sequence[Array], levels: Levels, defects: _Defects) -> Array:
        """Those of `_ROWS`, and one for each of the `defects`."""
        bounds, weights, _ = self.quadrature(levels)
        near = xp.exp(-(bounds**2) / 4)  # which bounds the densities in Plackett's identity
        missed = xp.einsum("l,li,lj,ij->", weights, near, near, defects.gaps) / (4 * math.pi)
        return xp.hstack(
            [xp.matmul(np.array(_ROWS), xp.stack(means)), defects.mass * means[0], missed]
        )

    def floor(self) -> Array:
        """What the levels leave out, and the rounding of the probabilities."""
        levels, eps = self.rules[0].levels, jnp.finfo(self.medians.dtype).eps
        forwards = xp.exp(self.medians + self.deviations**2 / 2)
        tails = math.erfc(levels.reach / 2**0.5) * xp.sum(forwards * self.deviations)
        return tails + 4 * eps * self.quadrature(levels)[1].sum()


@cached_per_precision(16)
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _expansion(
    market: BlackScholes, payoff: Extremum, maturity: Array, rules: tuple[Rule, ...] = ()
) -> ExtremumExpansion:
    deviations = market.volatility * xp.sqrt(maturity)
    deviations = deviations + xp.maximum(LEAST_DEVIATION - known(deviations), 0)
    drift = (market.rate - market.dividend) * maturity - deviations**2 / 2
    medians = xp.log(payoff.levels(market.spot)) + drift
    side = 1 if isinstance(payoff, AbstractMax) else -1
    terms = medians, deviations, correlation_matrix(market), payoff.strike
    return ExtremumExpansion(*terms, side, side == payoff.sign, rules)


@in_numpy
def find_rules(
    problem: PDEProblem[BlackScholes], progress: Progress
) -> tuple[KeptRules, Array] | None:
    """Sizes that meet the tolerance or are the largest, with their rows; None if none fits."""
    market, payoff, maturity, rtol = problem[:4]
    assert isinstance(payoff, Extremum)
    plain = _expansion(market, payoff, maturity)
    correlation, widest = xp.asarray(plain.correlation, float), float(plain.deviations.max())
    noise = max(rtol / 1000, 10 * float(jnp.finfo(float).eps))
    widths, mean = needed_widths(correlation, noise, 2), functools.cache(plain.mean)
    reach = (-2 * math.log(rtol * 1e-4)) ** 0.5

    def rules(step: int, levels: int, widths: Widths = widths) -> tuple[Rule, ...]:
        trains = [Train(widths, n, _scale(n, reach, widest)) for n in _DEGREES[step : step + 3]]
        usual, finer = Levels(levels, reach), Levels(2 * levels, reach)
        return *(Rule(x, usual) for x in trains[::-1]), Rule(trains[0], finer)

    def fits(step: int) -> bool:
        return step + 3 <= len(_DEGREES) and max(rules(step, 0)[0].train.ranks) <= _MOST_RANK

    def solve(sizes: tuple[int, int], _: object) -> np.ndarray:
        chosen = rules(*sizes)
        progress(f"rank {max(chosen[0].train.ranks):,}, {sizes[1]} levels", 0, 0)
        defects = _expansion(market, payoff, maturity, chosen).defects()
        return np.asarray(plain.rows(list(map(mean, chosen)), chosen[0].levels, defects))

    def tolerance(rows: np.ndarray) -> float:
        return 0.8 * float(problem.undiscounted_tolerance(rows[0]))

    def finer(sizes: tuple[int, int], rows: np.ndarray) -> tuple[int, int] | None:
        (step, levels), in_degree, in_levels = sizes, np.abs(rows[1:3]).sum(), abs(rows[3])
        # Too low a degree leaves ripples, which look like too few levels.
        if in_degree > in_levels / 2 and fits(step + 1):
            return step + 1, levels
        is_worth = in_levels > in_degree / 2 or in_degree < tolerance(rows)
        return (step, levels * 3 // 2) if is_worth and levels < _MOST_LEVELS else None

    if not fits(0):
        return None
    sizes, rows = refine(
        (0, _FIRST_LEVELS), solve, lambda x: np.abs(x[1:]).sum() > tolerance(x), finer
    )
    least = 2
    if np.ndim(market.correlation):  # any of its entries may move under `jit`
        degree = _DEGREES[sizes[0] + 2]
        while math.comb(degree + least + 1, degree) <= _CHEAP_RANK:
            least += 1
    return KeptRules(rules(*sizes, needed_widths(correlation, noise, least))), xp.asarray(rows)


def _end(degree: int, reach: float) -> float:
    """Where the Hermite functions end, in deviations. It and their resolution must both grow."""
    return min(3.13 * degree ** (1 / 6), reach + 0.5)


def _scale(degree: int, reach: float, widest: float) -> float:
    """A volatile asset's value lies further out than its probability."""
    return min((_end(degree, reach) + max(widest - 0.5, 0)) / (2 * degree**0.5), 1)


@in_numpy
def solve_extremum(
    problem: PDEProblem[BlackScholes], kept: KeptRules, rows: Array | None
) -> PDEResult:
    """`rows` are those of `find_rules`, if that has just run."""
    market, payoff, maturity = problem[:3]
    assert isinstance(payoff, Extremum)
    expansion, rules = _expansion(market, payoff, maturity, kept.rules), kept.rules
    frozen, discount = known(expansion), 1 / problem.growth
    if rows is None:
        means = [expansion.mean(rules[0]), *map(frozen.mean, rules[1:])]
        mean, rows = means[0], frozen.rows(known(means), rules[0].levels, frozen.defects())
    else:
        mean = if_traced(lambda _: expansion.mean(rules[0]), rows[0], expansion)
    raised = xp.max(frozen.deviations - known(market.volatility * xp.sqrt(maturity)))
    floor = known(discount) * (frozen.floor() + raised * xp.exp(frozen.medians).sum())
    values, vectors = (np.linalg if is_concrete(frozen) else lapack).eigh(frozen.correlation)
    roots = xp.sqrt(xp.maximum(values, jnp.finfo(float).eps ** 0.75))
    whitening = (vectors / roots).T / frozen.deviations
    stretch = frozen.deviations[:, None] * vectors * roots
    function = ValueFunction(expansion, whitening, stretch, 0 * roots, discount, 0 * floor, floor)
    error, ranks = known(discount) * xp.abs(rows[1:]).sum() + floor, rules[0].train.ranks
    greeks = functools.partial(_greeks, market, payoff, maturity, rules)
    function, value, error, residual = jax.tree.map(
        _as_float, (function, discount * mean, error, 0)
    )
    unknowns = sum(ranks) * rules[0].levels.nodes
    return PDEResult(
        value, error, function, unknowns, len(ranks), residual, greeks, kept, on_lines=False
    )


def _as_float(x: Array) -> Array:
    return jnp.asarray(xp.asarray(x, jnp.result_type(float)))


class _Taylor(NamedTuple):
    """The probabilities to the second order in the bounds, and the first in the correlation."""

    bounds: Array
    correlation: Array
    value: Array
    gradient: Array
    hessian: Array

    def at(self, bounds: Array, correlation: Array) -> Array:
        move = bounds - self.bounds
        second = move[:, :, None] * move[:, None] + (correlation - self.correlation)
        return self.value + (self.gradient * move).sum(1) + (self.hessian * second).sum((1, 2)) / 2


@in_numpy
def _greeks(
    market: BlackScholes,
    payoff: Extremum,
    maturity: Array,
    rules: tuple[Rule, ...],
    second: SecondOrder,
) -> Greeks:
    """A volatility only moves the bounds, so every Greek follows from their Hessian."""
    expansion, series = _expansion(market, payoff, maturity, rules), []
    for train, levels in rules:
        at = expansion.quadrature(levels)[0], expansion.correlation
        value, sign = (
            orthant.probability(train, expansion.complement, *at),
            1 - 2 * expansion.complement,
        )
        derivatives = (sign * f(train, *at) for f in (orthant.gradient, orthant.hessian))
        series.append((levels, _Taylor(*at, value, *derivatives)))
    return _from_series(market, payoff, maturity, series, expansion.defects(), second)


@eqx.filter_jit
def _from_series(
    market: BlackScholes,
    payoff: Extremum,
    maturity: Array,
    series: list[tuple[Levels, _Taylor]],
    defects: _Defects,
    second: SecondOrder,
) -> Greeks:
    def prices(market: BlackScholes, maturity: Array) -> Array:
        expansion = _expansion(market, payoff, maturity)
        means = [expansion.integral(levels, taylor.at) for levels, taylor in series]
        return jnp.exp(-market.rate * maturity) * expansion.rows(means, series[0][0], defects)

    return greeks_of(prices, market, maturity, absolute_sum, second)
