"""Prices in principal factors, on sparse grids and in tensor-train form."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pde_cases
import pytest
from pde_cases import geometric_call, quasi_monte_carlo
from scipy.stats import norm
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.contracts.payoffs import AbstractPayoff

GRID = js.SparseGrid()
PAIR = js.BlackScholes([95.0, 105.0], [0.2, 0.35], 0.05, [0.01, 0.03], 0.4)
GEOMETRIC = js.Option(js.GeometricCall(100.0), 1.0)
CALL = js.Option(js.Call(100.0), 1.0)


def assert_honest(solution, truth, rtol=1e-3, noise=0.0):
    assert abs(solution.value - truth) <= solution.stats.error + noise
    assert solution.stats.error <= rtol * abs(truth)


@pytest.mark.slow
def test_published_prices(shared_data):
    folder = shared_data / "reference"
    baskets = list(pde_cases.baskets(folder))
    for market, option, truth in [*baskets[10:45], *baskets[55:66], baskets[-1]]:
        assert_honest(js.price(market, option, GRID), truth)
    for market, option, truth in list(pde_cases.two_assets(folder))[:9]:
        exact = pde_cases.best_or_worst_of_two(market, option)
        assert exact == pytest.approx(truth, abs=1e-3)
        assert_honest(js.price(market, option, GRID), exact)


@pytest.mark.slow
def test_the_dow_by_reduction_and_corrections(shared_data):
    prices = js.read_prices(shared_data / "market" / "prices_long_dow_2017.csv")
    market = js.BlackScholes.from_history(prices, 0.04)
    option = js.Option(js.BasketCall(105.0, initial_levels=market.spot), 1.0)
    truth, stderr = quasi_monte_carlo(market, option, 2**14)
    plain, corrected = (
        js.price(market, option, js.SparseGrid(factors=1, corrections=k)) for k in (0, 2)
    )
    assert_honest(plain, truth, 1e-2, 3 * stderr)
    assert_honest(corrected, truth, 1e-3, 3 * stderr)
    assert abs(corrected.value - truth) < abs(plain.value - truth) / 3


def test_the_greeks_and_the_surface_match_the_closed_form():
    solution, greeks = js.greeks(PAIR, GEOMETRIC, GRID)
    exact = jax.jit(jax.grad(geometric_call))(PAIR, GEOMETRIC)
    gamma = jax.jit(jax.hessian(lambda spots: geometric_call(PAIR, GEOMETRIC, spots)))(PAIR.spot)
    truths = (
        exact.spot,
        np.diag(gamma),
        exact.volatility,
        exact.rate,
        exact.dividend,
        exact.correlation,
    )
    for found, truth in zip(greeks, truths, strict=True):
        assert np.all(abs(found.value - truth) <= found.stderr)
        assert np.all(found.stderr < 2e-3 * abs(truth))
    surface, spots = solution.stats.surface, np.array([[80.0, 90], [110, 95], [115, 150]])
    prices, errors = surface(spots)
    assert np.all(abs(prices - geometric_call(PAIR, GEOMETRIC, spots)) <= errors)
    assert np.all(errors < 1e-3 * prices)
    found = jax.jit(jax.hessian(lambda spots: surface(spots).value))(PAIR.spot)
    np.testing.assert_allclose(found, gamma, rtol=5e-3)
    with pytest.raises(ValueError, match="Price again"):
        surface([300.0, 105.0])
    with pytest.raises(ValueError, match=r"shape \(..., 2\)"):
        surface([100.0])


@pytest.mark.slow
def test_traced_gradients_of_a_best_of_call_match_differences():
    def price(x):
        market = js.BlackScholes(x[:2], x[2:4], x[4], correlation=x[5])
        return js.price(market, js.Option(js.MaxCall(x[6]), x[7]), js.SparseGrid(level=5)).value

    x = np.array([95, 105, 0.2, 0.3, 0.05, 0.4, 100, 1])
    steps = 1e-3 * np.diag(x)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(price)))(
        np.vstack([x, x + steps, x - steps])
    )
    np.testing.assert_allclose(gradients[0], (values[1:9] - values[9:]) / (2e-3 * x), rtol=2e-3)


def test_any_payoff_is_priced_and_a_jump_has_its_delta():
    def digital(prices):
        return jnp.where(prices[0] > prices[1], 1.0, 0.0)

    option, matrix = js.Option(digital, 1.0), pde_cases.covariance(PAIR)
    means = np.log(PAIR.spot) - PAIR.dividend - np.diag(matrix) / 2
    truth = np.exp(-0.05) * norm.cdf(
        (means[0] - means[1]) / np.sqrt(np.trace(matrix) - 2 * matrix[0, 1])
    )
    assert_honest(js.price(PAIR, option, GRID), truth)
    deviation = np.sqrt(np.trace(matrix) - 2 * matrix[0, 1])
    delta = (
        np.exp(-0.05) * norm.pdf(means[0] - means[1], 0, deviation) * np.array([1, -1]) / PAIR.spot
    )
    np.testing.assert_allclose(js.greeks(PAIR, option, GRID)[1].delta.value, delta, rtol=1e-3)


def test_a_payoff_class_with_a_kink_of_its_own_is_not_taken_for_a_basket():
    class Dispersion(AbstractPayoff):
        sign = 1

        def underlying(self, levels):
            return jnp.abs(levels[..., 0] - levels[..., 1])

    matrix, forwards = pde_cases.covariance(PAIR), PAIR.spot * np.exp(-PAIR.dividend)
    deviation = np.sqrt(np.trace(matrix) - 2 * matrix[0, 1])
    d = np.log(forwards / forwards[::-1]) / deviation + deviation / 2
    margrabe = forwards * norm.cdf(d) - forwards[::-1] * norm.cdf(d - deviation)
    solution = js.price(PAIR, js.Option(Dispersion(0.0), 1.0), GRID)
    assert_honest(solution, margrabe.sum())
    assert solution.value == pytest.approx(float(margrabe.sum()), rel=1e-6)


def basket_call(market, weights):
    """Black's formula for the first asset, averaged over the second by Gauss-Hermite."""
    z, shares = np.polynomial.hermite_e.hermegauss(150)
    loadings = market.volatility * jnp.array([market.correlation, 1])
    drifts = market.rate - market.dividend - loadings**2 / 2
    forward, second = (weights * market.spot * jnp.exp(drifts + z[:, None] * loadings)).T
    deviation = market.volatility[0] * jnp.sqrt(1 - market.correlation**2)
    d = jnp.log(forward / jnp.maximum(100 - second, 1e-9)) / deviation + deviation / 2
    ndtr = jax.scipy.special.ndtr
    calls = forward * ndtr(d) - (100 - second) * ndtr(d - deviation)
    return jnp.exp(-market.rate) * calls @ shares / shares.sum()


@jax.jit
def basket_greeks(weights):
    def at(spot):
        return basket_call(eqx.tree_at(lambda m: m.spot, PAIR, spot), weights)

    first, gamma = jax.grad(basket_call)(PAIR, weights), jnp.diag(jax.hessian(at)(PAIR.spot))
    parts = first.spot, gamma, first.volatility, first.rate, first.dividend, first.correlation
    return jnp.hstack(parts)


def test_the_greeks_of_a_train_state_one_standard_error():
    def errors(weights):
        found = js.greeks(PAIR, js.Option(js.BasketCall(100.0, weights), 1.0), js.TensorPDE())[1]
        values, stderrs = (np.hstack(each) for each in zip(*found, strict=True))
        return abs(values - basket_greeks(np.array(weights))), stderrs, abs(values)

    gaps, stderrs, _ = errors([0.5, 0.5])
    assert np.all(gaps < 2.5 * stderrs)
    assert np.sqrt(np.mean((gaps / stderrs) ** 2)) > 0.1
    # On one asset the scramblings agree but for the correlation, and only truncation is left.
    gaps, stderrs, sizes = errors([1.0, 0.0])
    assert np.all(gaps <= stderrs + 1e-12)
    assert np.all(stderrs[:-1] <= 1e-6 * sizes[:-1] + 1e-12)


def test_edge_cases():
    def market(spot=100.0, volatility=0.2, **terms):
        return js.BlackScholes(spot, volatility, 0.05, **terms)

    assert_honest(js.price(market(), CALL, GRID), 10.450584)
    twins = market([100.0, 100.0], correlation=1.0)
    assert_honest(js.price(twins, js.Option(js.MaxCall(100.0), 1.0), GRID), 10.450584)
    still = js.price(market(volatility=0.0, dividend=0.02), js.Option(js.Call(102.0), 1.0), GRID)
    assert still.value == pytest.approx(0.994466, abs=1e-6)
    assert js.price(market(), js.Option(js.Call(90.0), 0.0), GRID).value == pytest.approx(10)
    assert abs(js.price(market(), js.Option(js.Call(500.0), 1.0), GRID).value) < 1e-5


def test_a_missed_tolerance_is_a_failure_only_if_it_was_asked_for():
    market = js.BlackScholes(100.0, 0.2, 0.05)
    assert_honest(js.price(market, CALL, js.SparseGrid(steps=4)), 10.450584, rtol=0.1)
    with pytest.raises(jt.NotConvergedError):
        js.price(market, CALL, js.SparseGrid(rtol=1e-4, steps=4))


@pytest.mark.slow
def test_a_train_prices_a_basket_in_all_its_factors():
    market = js.BlackScholes(np.linspace(90, 110, 5), np.linspace(0.15, 0.4, 5), 0.05, 0.01, 0.4)
    option = js.Option(js.BasketCall(100.0), 1.0)
    solution = js.price(market, option, js.TensorPDE())
    truth, stderr = quasi_monte_carlo(market, option, 2**15)
    assert_honest(solution, truth, noise=3 * stderr)
    moved = js.BlackScholes(market.spot * 1.1, market.volatility, 0.05, 0.01, 0.4)
    truth, stderr = quasi_monte_carlo(moved, option, 2**15)
    found = solution.stats.surface(moved.spot)
    assert abs(found.value - truth) < found.stderr + 3 * stderr
    assert found.stderr < 2e-3 * truth


@pytest.mark.slow
def test_a_train_has_a_gradient():
    found = jax.grad(lambda market: js.price(market, GEOMETRIC, js.TensorPDE()).value)(PAIR)
    exact = jax.jit(jax.grad(geometric_call))(PAIR, GEOMETRIC)
    for ours, truth in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(ours, truth, rtol=1e-3)


@pytest.mark.parametrize(
    ("assets", "settings", "message"),
    [
        (8, {"level": 20}, r"level 20 has [\d,]{13,} unknowns and needs about .* GB"),
        (8, {"level": 14, "degree": 1}, r"level 14 has [\d,]{13,} unknowns"),
        (2, {"level": 12}, "no level is above 8"),
        (2, {"level": 3, "anisotropy": [1, 1, 1]}, "3 entries, for 2"),
        (2, {"anisotropy": [1, 2]}, "need a level"),
        (2, {"degree": 2}, "1 or 3"),
        (2, {"excess": True}, "degree 1"),
        (2, {"steps": 6}, "multiple of 4"),
        (2, {"coordinates": "log"}, "log-prices"),
        (2, {"factors": 1, "level": 2}, "cannot go with"),
    ],
)
def test_bad_settings(assets, settings, message):
    market = js.BlackScholes(np.full(assets, 100.0), 0.2, 0.05)
    with pytest.raises(ValueError, match=message):
        js.price(market, GEOMETRIC, js.SparseGrid(**settings))


def test_what_the_pde_cannot_price_is_refused():
    with pytest.raises(ValueError, match=r"sqrt\(maturity\)\[1\] must be at most 4"):
        js.price(PAIR, js.Option(js.BasketPut(100.0), 200.0), GRID)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda market: js.price(market, GEOMETRIC, js.TensorPDE()).value)(PAIR)


def test_the_command_prices_and_draws_the_surface(tmp_path):
    flags = ["price", "--example", "european-basket"]
    done = CliRunner().invoke(app, [*flags, "--json", "--plot", str(tmp_path / "surface.svg")])
    report = json.loads(done.stdout)
    assert abs(report["price"] - 28.0073695) < report["error"] < 0.028  # Krekel et al. (2004)
    assert "all together" in (tmp_path / "surface.svg").read_text()
    assert f"{report['unknowns']:,} unknowns" in CliRunner().invoke(app, flags).stdout
