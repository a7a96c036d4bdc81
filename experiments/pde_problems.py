"""The test problems of Hilber, Kehtari, Schwab and Winter (2010), in their piecewise linear space.

Each function solves at one level. The tests run low levels, and pde_paper.py the high ones.
"""

import collections
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pde_cases import geometric_call

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.linalg.theta_scheme import schedule
from jaxtensor.solvers.pde.galerkin import HATS, GalerkinSpace
from jaxtensor.solvers.pde.generator import generator, without_zeros
from jaxtensor.solvers.pde.surface import Expansion, basis_of
from jaxtensor.sparse.space import levels_within
from jaxtensor.sparse.stepping import solve_parabolic

_REACH = 5.5  # standard deviations from the region of interest to the boundary


class Outcome(NamedTuple):
    unknowns: int
    error: float
    iterations: float


def _steps(level: int) -> int:
    """Extrapolated, these leave an error of third order, which falls as fast as the space's."""
    return max(4 * math.ceil(2 ** (2 * (level - 6) / 3)), 8)


@jax.jit
def _run(operator: Any, initial: Any, source: Any, decay: Any, duration: Any, grids: Any) -> Any:
    found, effort = jax.lax.map(
        lambda grid: solve_parabolic(
            operator, initial, duration, grid, 1e-7, lambda t: jnp.exp(-decay * t) * source
        ),
        grids,
    )
    return (4 * found[0] - found[1]) / 3, effort.iterations[0].mean()


def _grids(steps: int) -> Any:
    return jax.tree.map(lambda *each: np.stack(each), schedule(steps), schedule(steps // 2, steps))


def _values(
    box: GalerkinSpace,
    terms: Any,
    payoff: Any,
    origin: Any,
    axes: Any,
    points: Any,
    excess: bool = False,
    smooth: bool = False,
    steps: int | None = None,
) -> tuple[Any, float]:
    """Undiscounted, a year before maturity, at rows of coordinates; and the mean iterations."""
    moments, projection, _ = box.sample(payoff, origin, axes * box.width[: axes.shape[1]])
    moved = data = jax.jit(lambda p, m: p.coefficients(p.surpluses(m)))(projection, moments)
    del moments, projection
    for step in box.smoothing() if smooth else [box.operator(terms if excess else {(): 1.0}, True)]:
        moved = jax.jit(lambda operator, x: operator(x))(step, moved)
    start = (0 * moved, moved) if excess else (moved, 0 * moved)
    grids = _grids(steps or _steps(box.space.top + 1))
    found, iterations = _run(box.operator(terms), *start, 0.0, 1.0, grids)
    parts = [(found, box.basis), *[(data, box.data)] * excess]
    field = Expansion(tuple((x[None], basis_of(box.space, basis)) for x, basis in parts))
    values = jax.jit(lambda field, x: jax.lax.map(field, x))(field, points / box.width)
    return np.asarray(values)[:, 0], float(iterations)


def _gauss(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def two_assets(level: int, full: bool = False) -> Outcome:
    """Figure 2: the L2 error of a geometric call, for spots from 0.5 to 1.5."""
    market = js.BlackScholes([1.0, 1.0], [0.4, 0.1], 0.01, correlation=0.2)
    option, (nodes, weights) = js.Option(js.GeometricCall(1.0), 1.0), _gauss(0.5, 1.5, 24)
    spots = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    width = np.log(2) + _REACH * np.array(market.volatility)
    box = GalerkinSpace(levels_within(level, [1, 1], full), HATS, np.zeros(2), width)
    terms = generator(market)
    values, iterations = _values(box, terms, option.payoff, np.zeros(2), np.eye(2), np.log(spots))
    gaps = np.exp(-0.01) * values - geometric_call(market, option, spots)
    return Outcome(
        box.space.size, float(np.outer(weights, weights).ravel() @ gaps**2) ** 0.5, iterations
    )


def many_assets(
    level: int,
    assets: int,
    shared: bool = False,
    reach: float = _REACH,
    **form: Any,
) -> Outcome:
    """Figures 3 and 4: the relative L2 error along the first spot, from 0.5 to 1.5.

    The payoff depends on the first asset alone; if `shared`, equally on all, correlated by 0.3.
    The `form` may have `excess`, `smooth` or `steps`.
    """
    market = js.BlackScholes(np.ones(assets), 0.3, 0.01, correlation=0.3 * shared)
    option = js.Option(js.GeometricCall(1.0, None if shared else np.eye(assets)[0]), 1.0)
    (nodes, weights), spots = _gauss(0.5, 1.5, 32), np.ones((32, assets))
    spots[:, 0] = nodes
    width = reach * 0.3 + np.log(2) * np.eye(assets)[0]
    box = GalerkinSpace(levels_within(level, [1] * assets), HATS, np.zeros(assets), width)
    axes = np.full((1, assets), 1 / assets) if shared else np.ones((1, 1))
    terms = without_zeros(generator(market))
    values, iterations = _values(box, terms, js.Call(1.0), np.zeros(1), axes, np.log(spots), **form)
    exact = geometric_call(market, option, spots)
    return Outcome(box.space.size, _relative(np.exp(-0.01) * values, exact, weights), iterations)


def _relative(values: Any, exact: Any, weights: np.ndarray) -> float:
    return float(weights @ (values - exact) ** 2 / (weights @ exact**2)) ** 0.5


def reduced(level: int, market: js.BlackScholes, rank: int) -> Outcome:
    """Figure 6, by public names alone: a geometric call with weights of 0.3 in `rank` principal
    components, against the closed form in all. The spots are 1, and move along the first."""
    components, weights = js.PrincipalComponents(market), np.full(market.assets, 0.3)
    variances, vectors = components.variances[:rank], components.vectors[:, :rank]
    rate = float(market.rate)
    drifts = rate - np.asarray(components.aggregated(rank).volatility) ** 2 / 2
    own = drifts @ vectors
    width = _REACH * variances**0.5 + np.abs(own) + 0.3 * np.eye(rank)[0]
    space = jt.sparse.WaveletSpace(jt.SplineWavelets(level, zero_boundary=True), -width, width)
    terms = [(variances[k] / 2, {k: jt.sparse.Derivative(2)}) for k in range(rank)]
    matrix = space.operator(terms + [(own[k], {k: jt.sparse.Derivative(1)}) for k in range(rank)])
    dropped = drifts - vectors @ own  # the other components only drift
    payoff = space.interpolate(
        lambda y: np.maximum(np.expm1((y @ vectors.T + dropped) @ weights), 0)
    )
    solution = jt.sparse.integrate(matrix, payoff, 1.0, _steps(level + 1), rtol=1e-7)
    (nodes, shares), points = _gauss(0.75, 1.25, 32), np.zeros((32, rank))
    points[:, 0] = np.log(nodes)
    values = np.exp(-rate) * np.asarray(space.evaluate(solution.value, points))
    option = js.Option(js.GeometricCall(1.0, weights), 1.0)
    exact = geometric_call(market, option, np.exp(points @ vectors.T))
    iterations = float(solution.stats.iterations.mean())
    return Outcome(space.size, _relative(values, exact, shares), iterations)


def volatility_model(assets: int) -> js.StochasticVolatility:
    share = np.arange(1, assets + 1) / assets
    return js.StochasticVolatility(
        1.0,
        factor=1.0,
        reversion=(1 + 4 * share) / 10,
        mean=(2 - share) / 20,
        factor_volatility=(1 + share) / 2,
        leverage=-(1 + 8 * share) / 10,
        loadings=np.eye(assets) + np.roll(np.eye(assets), 1, axis=1),
        rate=0.05,
    )


def stochastic_volatility(level: int, assets: int) -> Outcome:
    """Figure 7: the L2 error at T = 0.5, where u = exp(-t) prod sin(pi x) (y - y^3 / 4)."""
    halves = np.repeat([0.5, 1.0], assets)
    box = GalerkinSpace(levels_within(level, [1] * 2 * assets), HATS, halves, halves)
    x, y = (half * (1 + box.basis.points) for half in (0.5, 1))
    sines = [np.pi**k * np.sin(np.pi * (x + k / 2)) for k in range(3)]
    cubics = [y - y**3 / 4, 1 - 3 * y**2 / 4, -3 * y / 2]
    directions, indices = box.space.indices(every=True)

    def projected(atoms: Any) -> np.ndarray:
        counts = collections.Counter(atoms)
        rows = [sines[counts[k, "derivative"]] for k in range(assets)]
        for k in range(assets, 2 * assets):
            rows.append(
                cubics[counts[k, "derivative"]] * y ** (counts[k, "value"] + counts[k, "link"])
            )
        found = box.basis.projected(np.array(rows))[directions, indices].prod(axis=1)
        return np.pad(found, (0, box.space.capacity - box.space.size))

    terms, shape = without_zeros(generator(volatility_model(assets))) | {(): -0.05}, projected(())
    source = -shape - sum(weight * projected(atoms) for atoms, weight in terms.items())
    found, iterations = _run(
        box.operator(terms), shape, source, 1.0, 0.5, _grids(_steps(level + 4))
    )
    outside = (32 / 105) ** assets / 2**assets - shape @ shape
    square = np.sum((found - np.exp(-0.5) * shape) ** 2) + np.exp(-1) * outside
    return Outcome(box.space.size, float(2**assets * square) ** 0.5, float(iterations))


def order(outcomes: list[Outcome]) -> float:
    """Fitted in the mesh width, to outcomes at consecutive levels."""
    return -np.polyfit(np.arange(len(outcomes)), np.log2([each.error for each in outcomes]), 1)[0]
