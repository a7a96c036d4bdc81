"""Sensitivities against closed forms and finite differences of exact prices."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxtensor import solvers as js

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
METHOD = js.LongstaffSchwartz(
    training_paths=32768, pricing_paths=2**19, outer_paths=64, inner_paths=128
)
B = js.BlackScholes(100.0, 0.2, 0.05)
CORRELATION = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]])
THREE = js.BlackScholes([90.0, 100.0, 110.0], [0.2, 0.3, 0.4], 0.05, [0, 0.02, 0.04], CORRELATION)
BERMUDAN, TIMES = js.Option(js.GeometricPut(100.0), 1.0, 4), np.arange(1, 5) / 4
EUROPEAN = js.Option(js.Call(100.0), 1.0)


def value(market, option, method=METHOD):
    return js.price(market, option, method, key=KEY).value


def test_black_scholes_greeks():
    _, greeks = js.greeks(B, EUROPEAN, key=KEY)
    assert_allclose(greeks.delta.value, 0.636831, rtol=2e-3)
    assert_allclose(greeks.gamma.value, 0.018762, rtol=1e-2)
    assert_allclose(greeks.vega.value, 37.524, rtol=5e-3)


def test_bermudan_greeks_match_the_geometric_basket():
    _, greeks = js.greeks(THREE, BERMUDAN, METHOD, key=KEY)
    truth = exact.geometric_greeks(-1, THREE, 100, TIMES)
    for name in ("delta", "vega", "rho", "dividend"):
        assert_allclose(getattr(greeks, name).value, truth[name], rtol=0.02, err_msg=name)
    assert np.all(abs(greeks.gamma.value - truth["gamma"]) < 3 * greeks.gamma.stderr)
    assert np.all(greeks.gamma.stderr < 0.03 * truth["gamma"])
    # The price depends on the correlations only through the variance of the mean.
    shares = np.outer(THREE.volatility, THREE.volatility) * (1 - np.eye(3))
    assert_allclose(
        greeks.correlation.value, truth["correlation"] * shares / shares.sum(), rtol=0.05
    )

    gradient = jax.grad(value)(THREE, BERMUDAN)
    assert_allclose(gradient.spot, greeks.delta.value)
    assert_allclose(gradient.volatility, greeks.vega.value)
    assert_allclose(gradient.correlation, greeks.correlation.value)


@pytest.mark.parametrize("correlation", [0.0, 1.0, np.ones((3, 3))], ids=["zero", "one", "ones"])
def test_correlation_sensitivity_also_where_it_is_singular(correlation):
    market = js.BlackScholes(THREE.spot, THREE.volatility, 0.05, correlation=correlation)
    found = jax.grad(value)(market, js.Option(js.GeometricPut(100.0), 1.0)).correlation
    truth = exact.geometric_greeks(-1, market, 100, np.ones(1))["correlation"]
    assert found.sum() == pytest.approx(truth, rel=0.03)


def test_differentiating_twice_gives_the_true_gamma():
    def by_spot(spot):
        return value(js.BlackScholes(spot, 0.2, 0.05), EUROPEAN)

    assert jax.grad(jax.grad(by_spot))(100.0) == pytest.approx(0.018762, rel=0.02)


@pytest.mark.slow
def test_the_spot_hessian_of_a_bermudan():
    def by_spot(spot):
        market = js.BlackScholes(spot, THREE.volatility, 0.05, THREE.dividend, CORRELATION)
        return value(market, BERMUDAN)

    truth = exact.geometric_greeks(-1, THREE, 100, TIMES)
    # For a function of the geometric mean, S_i S_j H_ij is one constant off the diagonal.
    constant = truth["gamma"][0] * 90**2 + truth["delta"][0] * 90
    expected = constant / np.outer(THREE.spot, THREE.spot) - np.diag(truth["delta"] / THREE.spot)
    assert_allclose(jax.hessian(by_spot)(THREE.spot), expected, rtol=0.06)


def test_volga_by_differentiating_twice_and_what_is_refused():
    def by_volatility(volatility):
        return value(js.BlackScholes(100.0, volatility, 0.05), EUROPEAN)

    volga = jax.grad(jax.grad(by_volatility))
    assert volga(0.2) == pytest.approx(37.524 * 0.35 * 0.15 / 0.2, rel=0.05)
    with pytest.raises(NotImplementedError, match="two derivatives only"):
        jax.grad(volga)(0.2)
    with pytest.raises(NotImplementedError, match="Differentiate `price`"):
        jax.grad(lambda market: js.greeks(market, EUROPEAN, METHOD, key=KEY)[0].value)(B)


def test_a_european_gradient_matches_differences_of_the_price_in_every_input():
    def by_inputs(x):
        market = js.BlackScholes(x[:2], x[2:4], x[4], x[5], x[6])
        return value(market, js.Option(js.BasketCall(x[7], x[8:10]), x[10]), method)

    method = js.LongstaffSchwartz(pricing_paths=2**17, precision="float64")
    x = jnp.array([100, 90, 0.2, 0.3, 0.05, 0.01, 0.4, 95, 0.6, 0.4, 1.5])
    differences = [
        (by_inputs(x + step) - by_inputs(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))
    ]
    assert_allclose(jax.grad(by_inputs)(x), differences, rtol=1e-4)
    assert_allclose(jax.jit(jax.grad(by_inputs))(x), differences, rtol=1e-4)
    assert_allclose(jax.jvp(by_inputs, (x,), (x,))[1], np.dot(differences, x), rtol=1e-4)


def test_a_gradient_reaches_what_a_payoff_closes_over():
    def by_strike(strike):
        return value(B, js.Option(lambda prices: jnp.maximum(prices[0] - strike, 0), 1.0))

    assert jax.grad(by_strike)(100.0) == pytest.approx(-0.5323, abs=2e-3)


def test_the_european_price_in_the_stats_has_its_own_gradient():
    def european(market):
        return js.price(market, BERMUDAN, METHOD, key=KEY).stats.european.value

    truth = exact.geometric_greeks(-1, THREE, 100, np.ones(1))
    assert_allclose(jax.grad(european)(THREE).spot, truth["delta"], rtol=0.01)


@pytest.mark.slow
def test_an_option_that_is_exercised_today_has_the_payoffs_greeks():
    option = js.Option(js.Put(200.0), 1.0, [0.0, 0.5])
    solution, greeks = js.greeks(B, option, METHOD, key=KEY)
    assert (solution.value, solution.stats.error) == (100, 0)
    assert_allclose([greeks.delta.value, greeks.gamma.value, greeks.vega.value], [[-1], [0], [0]])


def test_greeks_without_any_randomness():
    _, greeks = js.greeks(B, js.Option(js.Call(90.0), 0.0), METHOD, key=KEY)
    assert_allclose([greeks.delta.value, greeks.gamma.value, greeks.vega.value], [[1], [0], [0]])


def test_gamma_resolves_a_narrow_kink():
    # An exchange option on near twins: Margrabe's formula, with a spread volatility of 2.8%.
    twins = js.BlackScholes([100.0, 100.0], 0.2, 0.0, correlation=0.99)
    _, greeks = js.greeks(twins, js.Option(js.MaxCall(0.0), 1.0), METHOD, key=KEY)
    spread = 0.2 * np.sqrt(0.02)
    assert_allclose(greeks.gamma.value, norm.pdf(spread / 2) / (100 * spread), rtol=0.02)


def test_a_derivative_that_is_not_finite_raises():
    option = js.Option(lambda prices: jnp.sqrt(jnp.maximum(prices[0] - 100, 0)), 1.0)
    with pytest.raises(ValueError, match=r"NaN or infinite|jumps"):
        jax.grad(value)(B, option)
