"""TensorPDE on the best or worst of many assets, and the cross that finds any other payoff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from pde_cases import (
    CORRELATIONS,
    EXTREMA,
    best_or_worst,
    best_or_worst_of_two,
    geometric_call,
    quasi_monte_carlo,
    random_extremum,
)

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.extend import weighted_cross
from jaxtensor.solvers.pde.trains import chain, orthant

TRAIN = js.TensorPDE()
SPOTS, VOLATILITIES = np.linspace(90, 110, 5), np.linspace(0.15, 0.4, 5)


def moved(market, **fields):
    return eqx.tree_at(lambda m: [getattr(m, x) for x in fields], market, list(fields.values()))


def assert_covers(solution, truth, stderr=0.0):
    assert solution.result == jt.RESULTS.successful
    assert abs(solution.value - truth) <= solution.stats.error + 4 * stderr


def random_correlation(rng, assets, rank):
    loadings = rng.normal(size=(assets, rank))
    return np.corrcoef(np.c_[loadings, -loadings])


@pytest.mark.parametrize("seed", range(12))
def test_a_chain_of_the_needed_widths_has_the_correlations(seed):
    rng = np.random.default_rng(seed)
    assets = rng.integers(2, 10)
    matrix = random_correlation(rng, assets, rng.integers(1, assets + 3))
    groups = rng.integers(0, 1 + seed % 3, assets)
    matrix *= groups[:, None] == groups
    widths = chain.needed_widths(matrix, 1e-6, seed % 4)
    assert max(widths) <= (assets + 1) // 2
    assert_allclose(chain.chain_of(matrix, widths).correlation, matrix, atol=1e-6)


def test_an_orthant_of_three_has_its_closed_form_and_derivatives():
    matrix, bounds = random_correlation(np.random.default_rng(1), 3, 6), np.zeros((1, 3))
    train, upper = orthant.Train((1, 2, 1), 50, 0.45), np.triu_indices(3, 1)

    def found(entries):
        half = jnp.zeros((3, 3)).at[upper].set(entries)
        return orthant.probability(train, False, bounds, half + half.T + np.eye(3))[0]

    def exact(entries):
        return 1 / 8 + jnp.arcsin(entries).sum() / (4 * np.pi)

    for derivative, rtol in [(lambda f: f, 1e-6), (jax.grad, 1e-4), (jax.hessian, 1e-2)]:
        assert_allclose(
            derivative(found)(matrix[upper]), derivative(exact)(matrix[upper]), rtol, atol=1e-5
        )


@pytest.mark.parametrize("kind", CORRELATIONS)
@pytest.mark.parametrize("assets", [5, 8])
def test_calls_and_puts_on_the_best_and_the_worst_are_within_their_errors(assets, kind):
    for seed in range(4):
        market, option = random_extremum(seed, assets, kind)
        (truth, *_), (stderr, *_) = best_or_worst(market, option, 2**11)
        assert_covers(js.price(market, option, TRAIN), truth, stderr)


@pytest.mark.parametrize("payoff", EXTREMA)
def test_a_tight_tolerance_on_two_assets_agrees_with_quadrature(payoff):
    market = js.BlackScholes([95.0, 108.0], [0.45, 0.2], 0.03, [0.0, 0.05], -0.6)
    option = js.Option(payoff(102.0), 2.0)
    solution = js.price(market, option, js.TensorPDE(1e-7))
    assert_covers(solution, best_or_worst_of_two(market, option), 1e-9)


@pytest.mark.parametrize(
    ("market", "payoff", "maturity"),
    [
        (js.BlackScholes(SPOTS, [0.3, 0.2, 0.001, 0.01, 0.4], 0.05, 0, 0.5), js.MaxCall(100.0), 1),
        (js.BlackScholes(SPOTS, 3 * VOLATILITIES, 0.05, 0, 0.5), js.MinCall(100.0), 4),
        (js.BlackScholes(SPOTS, VOLATILITIES, 0.05, 0, -0.25), js.MinPut(130.0), 1),
        (js.BlackScholes(SPOTS, 0.2, 0.05, 0, 0.98), js.MaxPut(110.0), 1),
        (js.BlackScholes(SPOTS, VOLATILITIES, 0.05, 0, 0.5), js.MinCall(0.0), 1),
        (js.BlackScholes(SPOTS, VOLATILITIES, 0.05, 0, 0.5), js.MaxPut(1000.0), 1),
        (js.BlackScholes(SPOTS, 0.3, 0.05, 0, 0.5), js.MinPut(90.0, initial_levels=SPOTS[::-1]), 1),
        (js.BlackScholes(np.linspace(90, 110, 40), 0.3, 0.05, 0, 0.4), js.MinPut(70.0), 1),
        (js.BlackScholes([90.0, 100.0], [0.3, 0.0], 0.05), js.MaxCall(100.0), 1),
        (js.BlackScholes([100.0, 100.0], 0.2, 0.05, 0, 1.0), js.MaxCall(100.0), 1),
    ],
    ids=["quiet", "wide", "singular", "close", "free", "sure", "levels", "forty", "still", "twins"],
)
def test_unusual_markets_and_terms(market, payoff, maturity):
    option = js.Option(payoff, float(maturity))
    assert_covers(js.price(market, option, TRAIN), *quasi_monte_carlo(market, option, 2**15))


def test_the_surface_is_the_price_at_other_spots():
    market, option = random_extremum(3, 5, "sample")
    surface = js.price(market, option, TRAIN).stats.surface
    moves = np.random.default_rng(0).normal(size=(3, 5))
    spots = np.array([market.spot * np.exp(0.95 * surface.longest_move(x) * x) for x in moves])
    for spot, value, error in zip(spots, *surface(spots), strict=True):
        (truth, *_), (stderr, *_) = best_or_worst(moved(market, spot=spot), option, 2**12)
        assert abs(value - truth) < error + 4 * stderr < 3e-3 * truth
    with pytest.raises(ValueError, match="A surface reaches"):
        surface(3 * market.spot)


def test_every_greek_agrees_with_differences_of_an_independent_price():
    market, option = random_extremum(3, 5, "sample")
    greeks = js.greeks(market, option, js.TensorPDE(1e-4), cross_gamma=True, vanna_volga=True)[1]
    unit, pair = np.eye(5)[1], np.zeros((5, 5))
    pair[[0, 3], [3, 0]] = 1

    def at(**changes):
        fields = {name: getattr(market, name) + x for name, x in changes.items()}
        return best_or_worst(moved(market, **fields), option, 2**14, 2)[0]

    def slope(name, step):
        return (at(**{name: step}) - at(**{name: -step})) / (2 * np.max(step))

    centre, by_volatility = at(rate=0.0), slope("volatility", 1e-3 * unit)
    later = [js.Option(option.payoff, option.maturity + x) for x in (1e-3, -1e-3)]
    theta = np.diff([best_or_worst(market, x, 2**14, 2)[0][0] for x in later])[0] / 2e-3
    curvature = (at(volatility=0.01 * unit) + at(volatility=-0.01 * unit) - 2 * centre)[0] / 1e-4
    for estimate, index, truth in [
        (greeks.delta, ..., centre[1:]),
        (greeks.cross_gamma, 1, slope("spot", 0.1 * unit)[1:]),
        (greeks.vega, 1, by_volatility[0]),
        (greeks.vanna, 1, by_volatility[2]),
        (greeks.volga, 1, curvature),
        (greeks.rho, ..., slope("rate", 1e-3)[0]),
        (greeks.correlation, (0, 3), slope("correlation", 1e-3 * pair)[0] / 2),
        (greeks.theta, ..., theta),
    ]:
        size = np.abs(estimate.value).max()
        assert np.all(abs(estimate.value[index] - truth) < estimate.error[index] + 1e-3 * size)
        assert np.all(estimate.stderr < 0.02 * size)


def test_kept_sizes_price_and_differentiate_under_jit():
    market = js.BlackScholes(SPOTS[:4], VOLATILITIES[:4], 0.05, 0.01, np.eye(4))
    option = js.Option(js.MinPut(100.0), 1.0)
    method = js.price(market, option, TRAIN).stats.method
    matrix = 0.7 * np.eye(4) + 0.3 * random_correlation(np.random.default_rng(0), 4, 5)
    market = moved(market, correlation=jnp.asarray(matrix), spot=1.05 * market.spot)
    solve = jax.jit(jax.value_and_grad(lambda market: js.price(market, option, method).value))
    (value, gradient), (truth, _) = solve(market), best_or_worst(market, option, 2**13)
    assert_allclose(np.r_[value, gradient.spot], truth, rtol=5e-4)
    eager = jax.grad(lambda market: js.price(market, option, TRAIN).value)(market)
    assert_allclose(gradient.correlation, eager.correlation, atol=1e-3)
    with pytest.raises(ValueError, match="best or the worst"):
        js.price(market, js.Option(js.BasketPut(100.0), 1.0), method)


def test_a_kept_chain_that_is_too_narrow_for_the_market_fails():
    market, option = random_extremum(3, 8, "equal")
    method = js.price(market, option, TRAIN).stats.method
    market = moved(market, correlation=random_extremum(3, 8, "sample")[0].correlation)
    solution = js.price(market, option, method, throw=False)
    assert solution.result == jt.RESULTS.too_coarse
    assert abs(solution.value - best_or_worst(market, option, 2**10)[0][0]) < solution.stats.error


def test_single_precision():
    truth = best_or_worst(*random_extremum(0, 5, "banded"), 2**12)[0][0]
    with jax.enable_x64(False):
        market, option = random_extremum(0, 5, "banded")
        eager = js.price(market, option, TRAIN)
        traced = jax.jit(lambda market: js.price(market, option, eager.stats.method))(market)
        for solution in (eager, traced):
            assert solution.value.dtype == np.float32
            assert_covers(solution, float(truth))


def test_a_weighted_cross_is_accurate_where_the_probability_is():
    nodes = np.linspace(-4, 4, 9)
    masses = scipy.stats.norm.pdf(nodes) / scipy.stats.norm.pdf(nodes).sum()

    def function(index):
        return np.log1p(np.exp(nodes[index] @ [1.0, 0.8, -0.6, 0.4, 0.3]))

    found = weighted_cross(function, 5 * [masses], 1e-4, 32)
    index = np.indices(5 * [9]).reshape(5, -1).T
    exact, weights = function(index), masses[index].prod(axis=1)
    misses = np.asarray(jt.TT(found.value)).ravel() - exact
    error = np.sqrt(weights @ misses**2 / (weights @ exact**2))
    assert error < 3e-4  # the probes seldom meet the largest misses, which are in the tails
    assert abs(weights @ misses) < 1e-5 * weights @ exact


def test_a_cross_prices_a_geometric_mean_and_a_basket_at_other_spots():
    market = js.BlackScholes(SPOTS, VOLATILITIES, 0.05, 0.01, 0.4)
    option, spots = js.Option(js.GeometricCall(100.0), 1.0), SPOTS * [1.1, 0.95, 1, 1.2, 1.1]
    assert_covers(js.price(market, option, TRAIN), geometric_call(market, option))
    option = js.Option(js.BasketPut(100.0, [0.5, -0.2, 0.3, 0.1, 0.3]), 1.0)
    solution = js.price(market, option, TRAIN)
    assert_covers(solution, *quasi_monte_carlo(market, option, 2**15))
    truth, stderr = quasi_monte_carlo(moved(market, spot=spots), option, 2**15)
    value, error = solution.stats.surface(spots)
    assert abs(value - truth) < error + 3 * stderr < 3e-3 * truth
