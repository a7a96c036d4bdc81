"""Fitted volatility surfaces, against closed forms and against fits to bumped quotes."""

import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from displaced import RATE, Displaced, black_call
from scipy.stats import norm

from jaxtensor import solvers as js

TRUTH = Displaced()
THREE = {"strike": [90, 100, 110], "maturity": 1.0, "volatility": [0.25, 0.2, 0.19]}
THREE |= {"spot": 100.0, "rate": 0.0}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def test_a_closed_form_is_recovered_between_the_quotes():
    surface = TRUTH.surface()
    strike, time = np.meshgrid([88.0, 97.0, 104.0, 111.0], [0.07, 0.3, 0.8])
    assert np.abs(surface.misfit).max() < 1e-4
    for found, truth, atol in [
        (surface.implied_volatility, TRUTH.implied, 1e-4),
        (surface.local_volatility, TRUTH.local, 5e-4),
    ]:
        np.testing.assert_allclose(found(strike, time), truth(strike, time), atol=atol)


@pytest.mark.parametrize("level", [0.03, 0.2, 1.2])
def test_flat_quotes_give_a_flat_local_volatility(level):
    time, away = (x.ravel() for x in np.meshgrid([1 / 365, 0.5, 4.0], [-1.5, 0, 1.5]))
    strike = 100 * np.exp(away * level * np.sqrt(time))
    surface = js.VolatilitySurface(strike, time, level, spot=100.0, rate=0.0)
    found = surface.local_volatility([[1.0], [100.0], [1e4]], [0.0, 0.2, 3.0])
    np.testing.assert_allclose(found, level, rtol=0.01)


def test_one_quote_three_strikes_and_a_term_structure():
    one = js.VolatilitySurface(80.0, 0.5, 0.3, spot=100.0, rate=0.02)
    np.testing.assert_allclose(one.implied_volatility([70, 120], 0.3), 0.3, atol=2e-4)
    found = js.VolatilitySurface(**THREE).implied_volatility(THREE["strike"], 1.0)
    np.testing.assert_allclose(found, THREE["volatility"], atol=1e-4)
    terms = js.VolatilitySurface(100.0, [0.5, 1.0], [0.2, 0.3], spot=100.0, rate=0.0)
    np.testing.assert_allclose(terms.local_volatility(100.0, 0.75), np.sqrt(0.14), rtol=2e-3)


def test_quotes_with_arbitrage_give_a_warning_and_prices_without():
    with pytest.warns(UserWarning, match=r"misses \d+ of 60 quotes.*arbitrage"):
        surface = TRUTH.surface((0.5, 0.52, 1.0), count=20, noise=0.01)
    ratio, time = np.linspace(0.7, 1.3, 400), np.array([[0.3], [0.5], [0.51], [0.52], [1.0]])
    found = surface.implied_volatility(ratio * TRUTH.forward(time), time)
    calls = black_call(1.0, ratio, found * np.sqrt(time))
    assert np.diff(calls, axis=0).min() > 0 and np.diff(calls).max() < 0
    assert np.diff(calls, 2).min() > 0
    fitted = surface.implied_volatility(surface.strike, surface.maturity)
    np.testing.assert_allclose(surface.misfit, fitted - surface.volatility, atol=1e-9)


def test_a_wrong_quote_stays_local_and_spreads_or_weights_remove_it():
    clean = TRUTH.surface(count=15)
    wrong = np.arange(45) == 22
    terms = clean.strike, clean.maturity, clean.volatility + 0.05 * wrong
    carry = {"spot": 100.0, "rate": RATE, "forward": clean.forward}
    with pytest.warns(
        UserWarning, match=f"at the strike {clean.strike[22]:g} and the maturity 0.5"
    ):
        plain = js.VolatilitySurface(*terms, **carry)
    assert np.sort(np.abs(plain.misfit))[-4] < 0.002
    half = np.where(wrong, 0.06, np.nan)
    for options in [{"weight": 1.0 - wrong}, {"bid": terms[2] - half, "ask": terms[2] + half}]:
        with warnings.catch_warnings(action="error"):
            surface = js.VolatilitySurface(*terms, **carry, **options)
        np.testing.assert_allclose(surface.misfit, -0.05 * wrong, atol=2e-4)


def tables(surface):
    return js.LocalVolatility(surface).tabulated().tables


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_the_derivative_is_that_of_the_fit_even_where_quotes_are_missed(noise):
    surface = quietly(TRUTH.surface, count=15, noise=noise)
    assert (np.abs(surface.misfit).max() > 0.005) == bool(noise)
    for direction in [np.random.default_rng(1).normal(size=45), np.ones(45)]:
        tangent = eqx.tree_at(lambda s: s.volatility, surface, jnp.asarray(direction))
        found = jax.jvp(lambda s: tables(s).variance, (surface,), (tangent,))[1]
        up, down = (tables(quietly(surface.shifted, h * direction)).variance for h in (1e-5, -1e-5))
        assert np.linalg.norm((up - down) / 2e-5 - found) < 2e-3 * np.linalg.norm(found)
    np.testing.assert_allclose(tables(surface).response, found, atol=1e-7)


def test_the_fit_follows_the_quotes_under_every_transformation():
    surface = js.VolatilitySurface(**THREE)

    def moved(change):
        return tables(jax.tree.map(lambda x: x + change, surface)).variance[0, 0, 96]

    def built(change):
        quotes = {"volatility": jnp.array(THREE["volatility"]) + change}
        return tables(js.VolatilitySurface(**THREE | quotes)).variance[0, 0, 96]

    expected = [built(0.0), built(0.1)]
    assert expected[1] > 1.5 * expected[0]
    np.testing.assert_allclose(moved(0.1), expected[1])
    np.testing.assert_allclose(jax.jit(jax.vmap(moved))(jnp.array([0, 0.1])), expected)
    slope = (built(0.1001) - built(0.0999)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(built))(0.1), slope, rtol=1e-3)
    with pytest.raises(NotImplementedError, match="one derivative in its quotes"):
        jax.hessian(built)(0.0)
    with pytest.raises(ValueError, match="spot must be fixed"):
        jax.grad(lambda x: js.VolatilitySurface(**THREE | {"spot": x}).volatility[0])(100.0)
    with pytest.raises(ValueError, match="outside jit and grad"):
        jax.grad(lambda s: s.implied_volatility(100.0, 1.0))(surface)
    copy = pickle.loads(pickle.dumps(surface))
    assert jax.tree.structure(copy) == jax.tree.structure(js.VolatilitySurface(**THREE))
    np.testing.assert_array_equal(copy.misfit, surface.misfit)


def test_svi_slices_with_their_forwards():
    svi = {"a": [0.005, 0.02], "b": [0.04, 0.08], "rho": -0.6, "m": 0.02, "sigma": [0.1, 0.2]}
    carry = {"spot": 50.0, "forward": [50.2, 51.0], "discount": [0.99, 0.95]}
    surface = js.VolatilitySurface.from_svi([0.25, 1.0], **svi, **carry)
    logs = np.linspace(-0.3, 0.2, 7)
    total = 0.02 + 0.08 * (-0.6 * (logs - 0.02) + np.hypot(logs - 0.02, 0.2))
    found = surface.implied_volatility(51.0 * np.exp(logs), 1.0)
    np.testing.assert_allclose(found, np.sqrt(total), atol=1e-4)
    np.testing.assert_allclose(js.LocalVolatility(surface).discount(1.0), 0.95)
    with pytest.raises(ValueError, match=r"total variance of slice\[1\] must be positive"):
        js.VolatilitySurface.from_svi([0.25, 1.0], **svi | {"a": [0.005, -0.1]}, **carry)


def test_prices_and_curves_give_the_same_surface():
    strike, time = np.array([90.0, 100.0, 110.0]), 0.5
    prices = np.exp(-RATE * time) * TRUTH.call(strike, time)
    quotes = js.Quotes(strike, time, price=prices, rate=RATE, dividend=0.01)
    curves = {"rate": js.Curve([0.25, 0.75], [0.02, 0.035 / 0.75]), "dividend": js.Curve(1, 0.01)}
    for surface in [
        js.VolatilitySurface.from_quotes(quotes, 100.0),
        js.VolatilitySurface(strike, time, TRUTH.implied(strike, time), spot=100.0, **curves),
    ]:
        np.testing.assert_allclose(surface.volatility, TRUTH.implied(strike, time))
        np.testing.assert_allclose(surface.forward, TRUTH.forward(time))
    with pytest.raises(ValueError, match="read_surfaces converts"):
        js.VolatilitySurface.from_quotes(js.Quotes(100, 1, price=8, american=True), 100.0)


def test_reading_beyond_the_quotes_warns():
    surface = js.VolatilitySurface(100.0, 1.0, 0.2, spot=100.0, rate=0.0)
    with pytest.warns(UserWarning, match="ends at the maturity 1, before 3"):
        np.testing.assert_allclose(surface.implied_volatility(100.0, 3.0), 0.2, atol=1e-4)
    with pytest.warns(UserWarning, match="less than a billionth"):
        np.testing.assert_allclose(surface.implied_volatility([1.0, 1e4], 0.5), 0.2, atol=5e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"volatility": [25, 20, 19]}, "20% is written 0.2"),
        ({"volatility": [0.2, np.nan, 0.2]}, r"volatility\[1\] must be positive"),
        ({"volatility": [0.2, 0.2]}, "numbers of quotes disagree"),
        ({"strike": [0.9, 1.0, 1.1]}, "strikes are in money"),
        ({"strike": [90, 0, 110]}, r"strike\[1\] must be positive"),
        ({"maturity": 0.0}, r"maturity\[0\] must be positive"),
        ({"rate": 5.0}, "5% is written 0.05"),
        ({"rate": js.Curve(0.5, 0.02)}, "curve of rate ends at 0.5"),
        ({"weight": 0.0}, "weight above zero"),
        ({"bid": 0.2}, "both bid and ask"),
        ({"bid": 0.3, "ask": 0.2}, r"\(ask - bid\)\[0\] must be zero or positive"),
        ({"forward": 101.0, "dividend": 0.0}, "forward or dividend, not both"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        js.VolatilitySurface(**THREE | change)


def test_andreasen_and_huges_quotes(shared_data):
    quotes = pd.read_csv(shared_data / "market" / "andreasen_huge_2010_surface.csv")
    terms = quotes.spot * quotes.strike_over_spot, quotes.maturity, quotes.implied_volatility
    surface = js.VolatilitySurface(*terms, spot=quotes.spot[0], rate=0.0)
    deviation = quotes.implied_volatility * np.sqrt(quotes.maturity)
    delta = norm.cdf(deviation / 2 - np.log(quotes.strike_over_spot) / deviation)
    assert np.abs(surface.misfit[np.abs(delta - 0.5) < 0.4]).max() < 0.002
