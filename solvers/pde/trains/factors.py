"""Any payoff on a full grid in its factors, as a tensor train that TT-cross finds.

The heat equation's operator is a Kronecker sum there, so its exponential is one matrix for each
core. That keeps the ranks, and has no error in time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxtensor.extend import Progress, Table, matmul, weighted_cross
from jaxtensor.runtime import cached_per_precision, if_traced, known, refusing_derivatives, xp

from ...autodiff import greeks_of
from ...estimates import Z_95, Greeks, SecondOrder
from ...models.black_scholes import BlackScholes
from ...refinement import refine
from .. import heat
from ..kinks import Payoff
from ..preintegration import mean_weights
from ..principal_components import FactorModel, Roots, factor_model, in_factors, rotation_of
from ..problem import PDEProblem, PDEResult
from ..quasi_monte_carlo import SCRAMBLINGS, sobol_normals, standard_error
from ..surface import DERIVATIVE_LIMIT

_FIRST_LEVEL, TOP_LEVEL = 2, 5
_GREEK_LINES = 512  # in each scrambling
_T_95 = 2.365  # Student's quantile for the eight scramblings, whose variance is itself uncertain
_FIRST_RANK, _TIGHTER, _MOST_TIGHTENINGS = 16, 4, 4
_GROUPS, _CHECKS = 4, 256  # of random lines on which the train is checked, and the lines in each
# Diffusion will shrink the higher moments, so the cross may care less for them.
_SCALES = 0.6 ** np.arange(heat.RULE.polynomials.size)

Moments = Callable[[Int[np.ndarray, "lines factors"]], Float[Array, "lines moments"]]


class KeptTrain(NamedTuple):
    """The factors, their levels, and the cross's pivots."""

    rotation: np.ndarray
    levels: list[int]
    pivots: Any


class TrainExpansion(NamedTuple):
    """The payoff's train, and for each core the maps from its entries to today's wavelets.

    The errors are one for each factor's level, and then the mean `residuals` of each group of
    random `lines`. Under `grad`, the value takes its derivatives from the `inputs`.
    """

    table: Table
    cores: list[Array]
    maps: list[Float[np.ndarray, "2 wavelets _"]]
    lines: Int[np.ndarray, "lines factors"]
    residuals: Float[Array, "lines moments"]
    inputs: tuple[Payoff, FactorModel] | None = None

    def __call__(self, point: Array) -> Array:
        rows = self.rows(self.table(refusing_derivatives(DERIVATIVE_LIMIT, point, beyond=3)))

        def mean(payoff: Payoff, model: FactorModel) -> Array:
            forwards = model.log_forwards + matmul(model.loadings, point / heat.STRETCH)
            return _qmc_terms(payoff, model._replace(log_forwards=forwards)).sum(axis=1).mean()

        change = mean(*self.inputs) - mean(*known(self.inputs)) if self.inputs else 0
        return rows.at[0].add(change)

    def rows(self, wavelets: Float[Array, "factors wavelets"]) -> Array:
        weights = list(map(xp.matmul, wavelets, self.maps))
        left = xp.ones((len(weights) + 1, 1, 1))
        for k, (core, pair) in enumerate(zip(self.cores, weights, strict=True)):
            left = xp.matmul(
                left, xp.tensordot(pair, core, (1, 1))[np.eye(len(left), dtype=int)[k + 1]]
            )
        misses = xp.matmul(self.residuals, weights[0][0])
        for pair, column in zip(weights[1:], self.lines.T, strict=True):
            misses *= (pair[0] / _masses(pair.shape[1]))[column]
        # Their sum is twice a clear bias, or else about three of the mean's standard errors.
        return xp.concatenate(
            [left.ravel(), 2 * misses.reshape(_GROUPS, -1).sum(axis=1) / len(misses)]
        )


class _Sizes(NamedTuple):
    levels: list[int]
    rtol: float
    rank: int


class _Fit(NamedTuple):
    expansion: TrainExpansion
    rows: Array
    pivots: Any


def solve_by_cross(
    problem: PDEProblem[BlackScholes], level: int | None, rank: int, progress: Progress
) -> PDEResult:
    (market, payoff, maturity), kept = problem[:3], problem.kept
    roots, model = in_factors(problem, kept and kept.rotation)
    moments = partial(_moments, *known((payoff, model)))
    if kept is None:
        levels, fit = _refined(known(problem), _remembering(moments), level, rank, progress)
        kept = KeptTrain(rotation_of(roots), levels, fit.pivots)
    else:
        fit = _fit(moments, kept.levels, problem.rtol, rank, kept.pivots)
    expansion = if_traced(
        lambda x: x._replace(inputs=(payoff, model)), fit.expansion, payoff, model
    )
    # The rows are known, and a program for this train's ranks would serve no other.
    at_centre = Partial(_constant, fit.rows) if expansion.inputs is None else expansion
    function, rows = heat.value_function(market, maturity, model.root, at_centre, np.zeros(()))
    error, unknowns = xp.abs(known(rows)[1:]).sum(), sum(core.size for core in expansion.cores)
    greeks = partial(_greeks, market, payoff, maturity, roots)
    function = function._replace(expansion=expansion, least_error=error / 2)
    return PDEResult(rows[0], error * 3 / 2, function, unknowns, 1, jnp.zeros(()), greeks, kept)


def _constant(rows: Array, _: Array) -> Array:
    return rows


def _refined(
    problem: PDEProblem[BlackScholes],
    moments: Moments,
    level: int | None,
    rank: int,
    progress: Progress,
) -> tuple[list[int], _Fit]:
    assets = problem.market.assets

    def solve(sizes: _Sizes, _: object) -> _Fit:
        progress(f"cross to {sizes.rtol:.1g}, rank {sizes.rank}", 0, 0)
        return _fit(moments, *sizes)

    def errors(fit: _Fit) -> tuple[np.ndarray, float]:
        """From each level and from the cross, in units of what either kind may have."""
        shares = np.abs(fit.rows) / float(problem.undiscounted_tolerance(fit.rows[0]) * 0.3)
        return shares[2 : assets + 1], shares[assets + 1 :].sum()

    def missed(fit: _Fit) -> bool:
        gaps, misfit = errors(fit)
        return gaps.sum() + misfit > 2

    def finer(sizes: _Sizes, fit: _Fit) -> _Sizes | None:
        (levels, rtol, most), (gaps, misfit) = sizes, errors(fit)
        # A rough cross disturbs the surpluses too.
        if gaps.sum() > max(1, misfit) and not level:
            is_low = (gaps > 1 / len(gaps)).tolist()
            levels = [min(x + low, TOP_LEVEL) for x, low in zip(levels, is_low, strict=True)]
        if misfit > 1 and most in map(len, fit.expansion.cores):
            most = min(2 * most, rank)
        elif misfit > 1 and rtol > problem.rtol / _TIGHTER**_MOST_TIGHTENINGS:
            rtol /= _TIGHTER
        return None if (levels, rtol, most) == sizes else _Sizes(levels, rtol, most)

    levels = [level or _FIRST_LEVEL] * (assets - 1)
    start = _Sizes(levels, min(problem.rtol, 0.1), min(_FIRST_RANK, rank))
    sizes, fit = refine(start, solve, missed, finer)
    return sizes.levels, fit


def _fit(moments: Moments, levels: list[int], rtol: float, rank: int, pivots: Any = None) -> _Fit:
    def entries(index: np.ndarray) -> Array:
        return moments(index[:, 1:])[np.arange(len(index)), index[:, 0]]

    masses = [_masses(2 ** (level + 1) - 1) for level in levels]
    found = weighted_cross(
        entries, [np.full(len(_SCALES), 1 / len(_SCALES)), *masses], rtol, rank, pivots
    )
    rng, count = np.random.default_rng(1), _GROUPS * _CHECKS
    lines = np.array([rng.choice(len(p), count, p=p) for p in masses], int).reshape(-1, count).T
    residuals = moments(lines) - _on_lines(found.value, lines)
    maps, basis = [_from_moments(), *map(_from_nodes, levels)], heat.basis(TOP_LEVEL)
    expansion = TrainExpansion(basis.table, found.value, maps, lines, residuals)
    rows = expansion.rows(xp.asarray(basis.at(np.zeros(len(maps)))))
    return _Fit(expansion, rows, found.stats.pivots)


def _on_lines(cores: Sequence[Array], lines: np.ndarray) -> Float[Array, "lines moments"]:
    right = xp.ones((len(lines), 1, 1))
    for core, column in zip(cores[:0:-1], lines.T[::-1], strict=True):
        right = xp.matmul(core.swapaxes(0, 1)[column], right)
    return xp.matmul(right[..., 0], cores[0][0].T)


def _moments(payoff: Payoff, model: FactorModel, lines: np.ndarray) -> Array:
    lines, places = np.unique(lines, axis=0, return_inverse=True)
    return (model.moments(payoff, heat.basis().nodes[lines]) * _SCALES)[places.ravel()]


def _remembering(moments: Moments) -> Moments:
    """A cross asks for each moment of a line apart, and the next cross for the same lines."""
    seen: dict[bytes, Array] = {}

    def remembered(lines: np.ndarray) -> Any:
        names = [row.tobytes() for row in lines.astype(np.int8)]
        if new := {name: k for k, name in enumerate(names) if name not in seen}:
            seen.update(zip(new, moments(lines[list(new.values())]), strict=True))
        return np.array([seen[name] for name in names])

    return remembered


@cached_per_precision(TOP_LEVEL)
def _masses(nodes: int) -> np.ndarray:
    """Nearly the standard normal's weights at the first so many nodes."""
    weights = np.abs(heat.cardinal_means()[:nodes] @ heat.basis().to_surplus[:nodes, :nodes])
    weights += 0.05 / nodes  # other spots lean on the tails
    return weights / weights.sum()


def _propagator(level: int) -> np.ndarray:
    """From the maturity to today, by Galerkin's method on the wavelets up to `level`."""
    rates, modes = np.linalg.eigh(heat.generator(heat.basis(level)))
    modes = np.pad(modes, ((0, len(heat.basis(TOP_LEVEL).nodes) - len(modes)), (0, 0)))
    return modes * np.exp(rates * heat.DURATION) @ modes.T


@cached_per_precision(2)
def _from_moments() -> np.ndarray:
    """The map of the first factor, and its distance from that of a level less."""
    start = heat.RULE.to_wavelets(heat.basis(TOP_LEVEL)).T / _SCALES
    fine, coarse = (_propagator(level) @ start for level in (TOP_LEVEL, TOP_LEVEL - 1))
    return np.stack([fine, fine - coarse])


@cached_per_precision(2 * TOP_LEVEL)
def _from_nodes(level: int) -> np.ndarray:
    """The same for another factor. The finest surpluses are what a level less would miss."""
    basis, size = heat.basis(TOP_LEVEL), 2 ** (level + 1) - 1
    splines, surpluses = (
        _propagator(TOP_LEVEL) @ basis.to_wavelets[:, :size],
        basis.to_surplus[:size, :size],
    )
    return np.stack([splines @ surpluses, splines[:, size // 2 :] @ surpluses[size // 2 :]])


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
