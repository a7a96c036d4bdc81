"""A Black-Scholes price in all its factors, with the operator and the solution as tensor trains.

TT cross finds the payoff. Projector splitting steps it (Lubich, Oseledets and Vandereycken 2015).
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtensor as jt
from jaxtensor.extend import Constant, Progress, Table, Wavelets, check_count, matmul, padded_size
from jaxtensor.runtime import ensure, if_traced, is_eager, known, refusing_derivatives, xp

from ..autodiff import greeks_of
from ..estimates import Z_95, Greeks, SecondOrder
from ..models.black_scholes import BlackScholes
from ..refinement import refine
from . import heat
from .kinks import Payoff
from .method import AbstractPDE, KeptSizes
from .preintegration import mean_weights
from .principal_components import FactorModel, Roots, factor_model, in_factors, rotation_of
from .problem import PDEProblem, PDEResult
from .quasi_monte_carlo import SCRAMBLINGS, sobol_normals, standard_error
from .surface import DERIVATIVE_LIMIT

_FIRST_LEVEL, _TOP_LEVEL = 2, 5
_STIFFEST_STEP = 3
_GREEK_LINES = 512  # in each scrambling
_T_95 = 2.365  # Student's quantile for the eight scramblings, whose variance is itself uncertain
_TIGHTER, _MOST_ROUNDS, _MOST_SAMPLES = 4, 8, 3_000_000
# Diffusion will shrink the higher moments, so the cross may care less for them.
_SCALES = 0.6 ** np.arange(heat.RULE.polynomials.size)

_CrossSizes = tuple[list[int], float, int]  # the levels, the cross's rtol, and the round


class KeptTrain(NamedTuple):
    """The factors, their levels, the pivots of the last two crosses, and the rank of the steps."""

    rotation: np.ndarray
    levels: list[int]
    pivots: tuple[Any, Any]
    rank: int


class TrainExpansion(NamedTuple):
    """A train of wavelet coefficients, and one with a level less in the first factor.

    Under `grad`, the value takes its derivatives from the `inputs`.
    """

    table: Table
    trains: tuple[tuple[Array, ...], ...]
    inputs: tuple[Payoff, FactorModel] | None = None

    def __call__(self, point: Array) -> Array:
        rows = self.table(refusing_derivatives(DERIVATIVE_LIMIT, point, beyond=3))

        def mean(payoff: Payoff, model: FactorModel) -> Array:
            forwards = model.log_forwards + matmul(model.loadings, point / heat.STRETCH)
            return _qmc_terms(payoff, model._replace(log_forwards=forwards)).sum(axis=1).mean()

        fine, coarse = (_contract(cores, rows) for cores in self.trains)
        change = mean(*self.inputs) - mean(*known(self.inputs)) if self.inputs else 0
        return jnp.stack([fine + change, fine - coarse])


def _contract(cores: Sequence[Array], vectors: Iterable[Array | np.ndarray]) -> Array:
    """Wavelets are nested, so a core and its vector meet in the levels that both have."""
    left = xp.ones(1)
    for core, vector in zip(cores, vectors, strict=True):
        size = min(core.shape[1], len(vector))
        left = xp.matmul(left, xp.matmul(vector[:size], core[:, :size]))
    return left[0]


class TensorPDE(AbstractPDE):
    """The PDE of `SparseGrid` in all factors, on a full grid in tensor-train form.

    Attributes:
        rtol: For the estimated error, relative to the price or to 0.001 of the mean spot.
        level: In each factor but the first. By default each rises until `rtol` is met.
        rank: The most that the payoff may have.
    """

    rtol: float | None = None
    level: int | None = None
    rank: int = 64

    models: ClassVar = (BlackScholes,)

    def __check_init__(self) -> None:
        check_count("rank", self.rank, 1)

    def adapted(self, sizes: Constant[KeptSizes]) -> "AdaptedTensorPDE":
        return AdaptedTensorPDE(**vars(self), sizes=sizes)

    def solve_pde(self, problem: PDEProblem[BlackScholes], progress: Progress) -> PDEResult:
        (market, payoff, maturity, rtol), kept = problem[:4], problem.kept
        ensure(
            kept is not None or is_eager(known(problem)),
            "TensorPDE finds its ranks outside jit and vmap. Price once outside them, and pass "
            "that solution's stats.method.",
        )
        if (level := self.level) and level > _TOP_LEVEL:
            raise ValueError(f"TensorPDE has no level above {_TOP_LEVEL}, but {level} was given.")
        roots, model = in_factors(problem, kept and kept.rotation)
        if kept is None:
            cross = _refine_cross(known(problem), known(model), self, progress)
        else:
            cross = _on_pivots(known(problem), known(model), kept)
        bases = [heat.basis(each) for each in (4 if rtol > 1e-4 else _TOP_LEVEL, *cross.levels)]
        maps = [heat.RULE.to_wavelets(bases[0]).T / _SCALES]
        maps += [basis.to_wavelets @ basis.to_surplus for basis in bases[1:]]
        rates, modes = zip(*(_slow_modes(basis, rtol) for basis in bases), strict=True)
        stiffness = -heat.DURATION * sum(each.min() for each in rates)
        stepper = jt.ProjectorSplitting(padded_size(math.ceil(stiffness / _STIFFEST_STEP)))
        to_modes = [a.T @ b for a, b in zip(modes, maps, strict=True)]
        initial = jt.mode_product(cross.fit.value, to_modes)
        # The cross weighs the tails like the centre. In the wavelets' norm far less rank is needed,
        # and no change moves today's price by much more than its norm.
        truncation = cross.tolerance / 4
        if kept is None:
            size = max(float(jt.norm(initial)), 2 * float(truncation))
            initial = jt.round(initial, rtol=float(truncation) / size)
        else:
            whole, initial = initial, jt.round(initial, kept.rank)
            truncation = xp.maximum(truncation, jt.norm(whole - initial))
        progress(f"rank {max(initial.ranks)}, {stepper.steps} steps", 0, 0)
        today, residuals = _integrate(jt.kron_sum(list(map(np.diag, rates))), initial, stepper)
        first, *rest = map(xp.matmul, modes, today.cores)
        trains = ((first, *rest), (first[:, : first.shape[1] // 2], *rest))
        plain = TrainExpansion(heat.basis(_TOP_LEVEL).table, trains)
        expansion = if_traced(lambda x: x._replace(inputs=(payoff, model)), plain, payoff, model)
        floor = cross.error + cross.gaps.sum() + truncation
        function, rows = heat.value_function(market, maturity, model.root, expansion, floor)

        greeks = partial(_greeks, market, payoff, maturity, roots)
        pivots = cross.rougher.stats.pivots, cross.fit.stats.pivots
        kept = kept or KeptTrain(rotation_of(roots), cross.levels, pivots, max(initial.ranks))
        residual = residuals.max() / problem.solver_rtol
        error, unknowns = jnp.abs(rows[1]) + function.least_error, sum(x.size for x in trains[0])
        return PDEResult(rows[0], error, function, unknowns, stepper.steps, residual, greeks, kept)


@final
class AdaptedTensorPDE(TensorPDE):
    """A `stats.method`. A field of `TensorPDE` itself would rename the journals of its samples."""

    sizes: Constant[KeptSizes] = eqx.field(static=True, kw_only=True, repr=False)


def _slow_modes(basis: Wavelets, rtol: float) -> tuple[np.ndarray, np.ndarray]:
    """The generator's eigenpairs, but for those that decay by today and would shorten the steps."""
    rates, modes = np.linalg.eigh(heat.generator(basis))
    is_slow = rates * heat.DURATION > math.log(rtol / 100)
    return rates[is_slow], modes[:, is_slow]


@eqx.filter_jit
def _integrate(
    matrix: jt.TTMatrix, initial: jt.TT, stepper: jt.ProjectorSplitting
) -> tuple[jt.TT, Array]:
    """A Kronecker sum keeps the ranks, so the splitting has no error of its own."""
    solution = jt.integrate(matrix, initial, heat.DURATION, stepper, throw=False)
    return solution.value, solution.stats.residuals


class _PayoffCross(NamedTuple):
    """The moments, with the errors in their mean from the cross and, as `gaps`, the levels."""

    fit: jt.Solution[jt.TT]
    rougher: jt.Solution[jt.TT]
    levels: list[int]
    error: Array
    gaps: Array
    tolerance: Array


def _assessed(
    problem: PDEProblem[BlackScholes], levels: list[int], rougher: jt.Solution, fit: jt.Solution
) -> _PayoffCross:
    weights = mean_weights(heat.RULE)[:, 0] / _SCALES

    def mean(train: jt.TT, coarse: int = -1) -> Array:
        vectors = [weights, *(_quadrature(x - (k == coarse)) for k, x in enumerate(levels))]
        return _contract(list(map(xp.asarray, train.cores)), vectors)

    price = mean(fit.value)
    gaps = xp.abs(xp.array([mean(fit.value, k) - price for k in range(len(levels))]))
    # Two crosses may agree by chance, so the measured error has a say too.
    error = xp.maximum(
        abs(mean(rougher.value) - price), xp.asarray(fit.stats.error) * abs(price) / 4
    )
    return _PayoffCross(
        fit, rougher, levels, error, gaps, problem.undiscounted_tolerance(price) / 3
    )


def _shape(levels: list[int]) -> tuple[int, ...]:
    return len(_SCALES), *(len(_quadrature(each)) for each in levels)


def _on_pivots(
    problem: PDEProblem[BlackScholes], model: FactorModel, kept: KeptTrain
) -> _PayoffCross:
    def entries(index: np.ndarray) -> Array:
        lines, places = np.unique(index[:, 1:], axis=0, return_inverse=True)
        moments = model.moments(problem.payoff, heat.basis().nodes[lines]) * _SCALES
        return moments[places.ravel(), index[:, 0]]

    fits = (jt.cross(entries, _shape(kept.levels), pivots=x, throw=False) for x in kept.pivots)
    return _assessed(problem, kept.levels, *fits)


def _refine_cross(
    problem: PDEProblem[BlackScholes], model: FactorModel, method: TensorPDE, progress: Progress
) -> _PayoffCross:
    entries, level = _entries(problem.payoff, model), method.level
    limits = {"max_rank": method.rank, "max_samples": _MOST_SAMPLES, "throw": False}

    def solve(sizes: _CrossSizes, before: _PayoffCross | None) -> _PayoffCross:
        levels, rtol, count = sizes

        def cross(rtol: float, seed: int) -> jt.Solution:
            key = jax.random.key(seed)
            return jt.cross(entries, _shape(levels), min(rtol, 0.1), key=key, **limits)  # type: ignore[arg-type]

        progress(f"cross to {rtol:.1g}", 0, 0)
        rougher = before.fit if before and before.levels == levels else cross(rtol * _TIGHTER, 0)
        return _assessed(problem, levels, rougher, cross(rtol, count))

    def finer(sizes: _CrossSizes, found: _PayoffCross) -> _CrossSizes | None:
        (levels, rtol, count), gaps, tolerance = sizes, found.gaps, found.tolerance
        if gaps.sum() > tolerance and not level:
            is_low = (gaps > tolerance / len(gaps)).tolist()
            levels = [min(x + low, _TOP_LEVEL) for x, low in zip(levels, is_low, strict=True)]
        if found.error > tolerance and found.fit.result == jt.RESULTS.successful:
            rtol /= _TIGHTER
        is_last = count == _MOST_ROUNDS or (levels, rtol) == sizes[:2]
        return None if is_last else (levels, rtol, count + 1)

    start = [level or _FIRST_LEVEL] * (problem.market.assets - 1), problem.rtol / 2, 1
    return refine(start, solve, lambda x: xp.maximum(x.error, x.gaps.sum()) > x.tolerance, finer)[1]


def _quadrature(level: int) -> np.ndarray:
    """The weights of the standard normal at a level's nodes."""
    size = 2 ** (level + 1) - 1
    return heat.cardinal_means()[:size] @ heat.basis().to_surplus[:size, :size]


def _entries(payoff: Payoff, model: FactorModel) -> Callable[[np.ndarray], np.ndarray]:
    """An entry is one moment on one line. Each line is integrated once."""
    seen: dict[bytes, Array] = {}

    def entries(index: np.ndarray) -> np.ndarray:
        names = [row.tobytes() for row in index[:, 1:].astype(np.int8)]
        if new := {name: k for k, name in enumerate(names) if name not in seen}:
            points = heat.basis().nodes[index[list(new.values()), 1:]]
            seen.update(zip(new, model.moments(payoff, points) * _SCALES, strict=True))
        return np.array([seen[name][k] for name, k in zip(names, index[:, 0], strict=True)])

    return entries


def _qmc_terms(payoff: Payoff, model: FactorModel) -> Array:
    """What each moment adds to the payoff's mean, with a row for each scrambling of the lines.

    Their derivatives are the train's. A cross's own would be wrong where a change raises the ranks.
    """
    moments = model.moments(payoff, sobol_normals(len(model.root) - 1)(_GREEK_LINES))
    return moments.reshape(SCRAMBLINGS, _GREEK_LINES, -1).mean(axis=1) * mean_weights(heat.RULE).T


@eqx.filter_jit
def _greeks(
    market: BlackScholes, payoff: Payoff, maturity: Array, roots: Roots, second: SecondOrder
) -> Greeks:
    def prices(market: BlackScholes, maturity: Array) -> Array:
        """Then the series' last terms, and all deviations but one, which the others imply."""
        terms = _qmc_terms(payoff, factor_model(market, maturity, roots))
        means, tail = terms.sum(axis=1), terms[:, -3:].sum(axis=1).mean()
        rows = jnp.hstack([means.mean(), tail, means[1:] - means.mean()])
        return jnp.exp(-market.rate * maturity) * rows

    def stderr(rows: Array) -> Array:
        deviations = jnp.concatenate([rows[1:], -rows[1:].sum(axis=0, keepdims=True)])
        return _T_95 / Z_95 * standard_error(deviations) + jnp.abs(rows[0])

    return greeks_of(prices, market, maturity, stderr, second)
