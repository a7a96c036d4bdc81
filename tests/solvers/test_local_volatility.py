"""Simulated local volatility, against two correlated displaced diffusions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from displaced import RATE, Displaced, black_call
from simulation import KEY

from jaxtensor import solvers as js

FIRST, SECOND = Displaced(), Displaced(90.0, 0.05, 0.2, 0.6)
METHOD = js.LongstaffSchwartz(pricing_paths=2**16)
STRIKE = 100 * np.exp(-0.1)  # a quote of FIRST


@pytest.fixture(scope="module")
def pair():
    return js.LocalVolatility([FIRST.surface(), SECOND.surface((0.3, 1.5), count=12)], 0.6)


def assert_near(found, truth, rtol):
    """Within its error, which is below `rtol`."""
    assert np.all(np.abs(found.value - truth) <= 3.5 * found.stderr)
    assert np.all(found.stderr < rtol * np.abs(truth))


def differences(function, step):
    down, middle, up = (function(x) for x in (-step, 0, step))
    return (up - down) / (2 * step), (up - 2 * middle + down) / step**2


def test_the_worse_of_two_correlated_assets(pair):
    normals, weights = np.linspace(-6, 6, 601, retstep=True)
    weights = weights * np.exp(-(normals**2) / 2) / np.sqrt(2 * np.pi)
    other = 0.6 * normals[:, None] + 0.8 * normals
    worst = np.minimum(FIRST.final(1.0, normals)[:, None], SECOND.final(1.0, other))
    truth = np.exp(-RATE) * weights @ np.maximum(85 - worst, 0) @ weights
    found = js.price(pair, js.Option(js.MinPut(85.0), 1.0), METHOD, key=KEY)
    assert_near(js.Estimate(found.value, found.stats.error / 1.96), truth, 0.005)


def test_one_long_step_keeps_the_forward_and_has_the_skew(pair):
    normals, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, time, step = weights / weights.sum(), 0.4, jax.jit(lambda *x: pair.step(*x))
    returns = step(jnp.zeros((2, 40)), jnp.zeros((0, 40)), 0.0, time, np.tile(normals, (2, 1)))[0]
    prices = np.asarray(pair.spot)[:, None] * np.exp(returns)
    forwards = [FIRST.forward(time), SECOND.forward(time)]
    np.testing.assert_allclose(prices @ weights, forwards, rtol=1e-12)
    deviation = FIRST.local(100.0, 0.0) * np.sqrt(time)
    euler = forwards[0] * np.exp(deviation * normals - deviation**2 / 2)
    own, plain = ((x**3 - FIRST.final(time, normals) ** 3) @ weights for x in (prices[0], euler))
    assert abs(own) < abs(plain) / 30


@pytest.fixture(scope="module")
def call_greeks(pair):
    return js.greeks(pair.subset([0]), js.Option(js.Call(STRIKE), 1.0), METHOD, key=KEY)[1]


def black(change):
    """The call, once its implied volatility has moved."""
    return np.exp(-RATE) * black_call(FIRST.forward(1.0), STRIKE, FIRST.implied(STRIKE, 1) + change)


def test_greeks_hold_the_local_volatility_but_vega_moves_the_quotes(call_greeks):
    delta, gamma = differences(lambda x: np.exp(-RATE) * FIRST.call(STRIKE, 1, 1 + x / 100), 0.1)
    assert_near(call_greeks.delta, delta, 0.005)
    assert_near(call_greeks.gamma, gamma, 0.03)
    assert_near(call_greeks.vega, differences(black, 1e-3)[0], 0.02)
    # A drift g adds g x dt to x = price / forward, whose effect is the integral of E[x delta].
    times = (np.arange(50) + 0.5) / 50
    normals, weights = np.polynomial.hermite_e.hermegauss(60)
    level = FIRST.final(times[:, None], normals) / FIRST.forward(times[:, None])
    strike, deviation = STRIKE / FIRST.forward(1.0) + 1.5, 0.1 * np.sqrt(1 - times[:, None])
    slopes = differences(lambda x: black_call(level + 1.5 + x, strike, deviation), 1e-5)[0]
    drift = np.exp(-RATE) * FIRST.forward(1.0) * np.mean(level * slopes @ weights) / weights.sum()
    assert_near(call_greeks.dividend, -drift, 0.005)
    assert_near(call_greeks.rho, drift - black(0), 0.005)
    diffusion = (100 * FIRST.local(100.0, 0.0)) ** 2 * gamma / 2
    assert_near(call_greeks.theta, RATE * black(0) - 3 * delta - diffusion, 0.03)
    assert call_greeks.model == {}


def test_the_gradient_has_the_vega_to_each_quote(pair, call_greeks):
    market, option = pair.subset([0]), js.Option(js.Call(STRIKE), 1.0)

    def value(market):
        return js.price(market, option, METHOD, key=KEY).value

    found = jax.grad(value)(market)
    (surface,), vegas = market.surfaces, found.surfaces[0].volatility
    np.testing.assert_allclose(found.spot, call_greeks.delta.value, rtol=1e-4)
    np.testing.assert_allclose(vegas.sum(), call_greeks.vega.value[0], rtol=1e-3)
    own = np.isclose(surface.strike, STRIKE) & (surface.maturity == 1)
    np.testing.assert_allclose(vegas, own * differences(black, 1e-3)[0], atol=0.07 * vegas.sum())


@pytest.mark.extended
def test_vanna_volga_and_the_hessian(pair):
    market, option = pair.subset([0]), js.Option(js.Call(100 * np.exp(-0.4)), 1.0)
    _, found = js.greeks(market, option, METHOD, key=KEY, vanna_volga=True)

    def exact(change, move=0.0):
        moved = eqx.tree_at(lambda m: m.spot, market.shifted(change), market.spot + move)
        return js.price(moved, option, js.FiniteDifference()).value

    assert_near(found.volga, differences(exact, 0.01)[1], 0.1)
    vanna = differences(lambda x: differences(lambda y: exact(y, x), 0.005)[0], 1.0)[0]
    assert_near(found.vanna, vanna, 0.1)

    def value(spot, change):
        moved = eqx.tree_at(lambda m: m.spot, market.shifted(change), spot)
        return js.price(moved, option, METHOD, key=KEY).value

    gamma = differences(lambda x: exact(0.0, x), 1.0)[1]
    np.testing.assert_allclose(jax.hessian(value)(market.spot, 0.0), gamma, rtol=0.1)
    mixed = jax.jacfwd(jax.grad(value, 1))(market.spot, 0.0)
    np.testing.assert_allclose(mixed, vanna, rtol=0.1)
    with pytest.raises(NotImplementedError, match="must be the first"):
        jax.jacfwd(jax.grad(value), 1)(market.spot, 0.0)


def test_defaults_keep_the_forwards_and_given_terms_move_them(pair):
    def forwards(market):
        return market.spot * np.exp(market.tabulated().growth(0.0, 0.7))

    own = np.array([FIRST.forward(0.7), SECOND.forward(0.7)])
    for rate in [None, 0.1, js.Curve([0.2, 2.0], [0.0, 0.03])]:
        np.testing.assert_allclose(forwards(js.LocalVolatility(pair.surfaces, rate=rate)), own)
    moved = js.LocalVolatility(pair.surfaces, spot=[50, 60], rate=0.1, dividend=[0.0, 0.1])
    np.testing.assert_allclose(forwards(moved), [50 * np.exp(0.07), 60])
    np.testing.assert_allclose(moved.tabulated().discount(2.0), np.exp(-0.2))
    for market in (pair, moved):
        np.testing.assert_allclose(forwards(market.subset([1, 0])), forwards(market)[::-1])
    found = moved.tabulated().variance(np.log([[80.0], [80.0]]), 0.6, 0.61)[:, 0]
    np.testing.assert_allclose(found**0.5, [x.local(80, 0.605) for x in (FIRST, SECOND)], atol=2e-3)
    first, second = pair.shifted([0.0, 0.05]).surfaces
    np.testing.assert_array_equal(first.volatility, pair.surfaces[0].volatility)
    np.testing.assert_allclose(
        second.implied_volatility(90, 1.5), SECOND.implied(90, 1.5) + 0.05, 1e-3
    )


def test_other_surfaces_have_the_same_shapes(pair):
    other = js.LocalVolatility([SECOND.surface((0.2,), count=3)] * 2, 0.1, rate=0.02)
    shapes = [jax.tree.map(jnp.shape, x.tabulated()) for x in (pair, other)]
    assert eqx.tree_equal(*shapes)


def test_what_read_quotes_returns(tmp_path):
    path = tmp_path / "quotes.csv"
    path.write_text("strike,maturity,volatility\n90,1,0.25\n100,1,0.2\n110,1,0.19\n")
    market = js.LocalVolatility(js.read_quotes(path, spot=100.0, rate=0.03, dividend=0.01))
    np.testing.assert_allclose(market.surfaces[0].implied_volatility(90, 1), 0.25, atol=1e-4)
    np.testing.assert_allclose(market.tabulated().growth(0.0, 1.0), 0.02)


def test_a_longer_life_and_bad_input_are_named(pair):
    with pytest.warns(UserWarning, match="ends at the maturity 1, before 1.2"):
        pair.events(1.2)
    short = js.LocalVolatility(pair.surfaces, rate=js.Curve(0.5, 0.02))
    with pytest.raises(ValueError, match="curve of rate ends before the maturity"):
        js.price(short, js.Option(js.MinPut(85.0), 1.0), METHOD, key=KEY)
    with pytest.raises(TypeError, match="use read_surfaces"):
        js.LocalVolatility(["a.csv"])
    with pytest.raises(ValueError, match="is empty"):
        js.LocalVolatility([])
    with pytest.raises(ValueError, match="spot has 3 entries, but there are 2"):
        js.LocalVolatility(pair.surfaces, spot=[1, 2, 3])
    with pytest.raises(ValueError, match="assets disagree"):
        js.LocalVolatility(pair.surfaces, np.eye(3))
    with pytest.raises(ValueError, match=r"volatility\[\d+\] must be positive"):
        pair.shifted(-0.3)


def test_a_rough_surface_is_told_from_a_smooth_one(pair):
    assert pair.tabulated().roughness(1 / 48, 1.0) < 1 < rough().tabulated().roughness(1 / 48, 1.0)


def rough():
    """Synthetic quotes that zigzag by 0.4 points."""
    strikes = np.linspace(70, 130, 11)
    quoted = 0.3 + 0.002 * (-1) ** np.arange(11)
    return js.LocalVolatility(js.VolatilitySurface(strikes, 1.0, quoted, spot=100.0, rate=0.0))


@pytest.mark.extended
@pytest.mark.optimised
def test_a_notes_error_covers_the_bias_of_its_steps_on_a_rough_surface():
    market, method = rough(), js.LongstaffSchwartz(pricing_paths=2**17)
    put = js.Note(lambda state: jnp.maximum(100 - state.prices[0], 0), 1.0)
    found = js.price(market, put, method, key=KEY)
    truth = js.price(market, js.Option(js.Put(100.0), 1.0), js.FiniteDifference()).value
    assert abs(found.value - truth) <= found.stats.error < 0.01 * truth
    with pytest.warns(UserWarning, match="rough across one step"):
        js.price(market, put, js.LongstaffSchwartz(pricing_paths=1024, steps_per_year=48), key=KEY)
