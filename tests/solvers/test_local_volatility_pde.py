"""Finite differences under local volatility, against the CEV model dS = mu S dt + c sqrt(S) dW."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_banded
from scipy.stats import ncx2

from jaxtensor import solvers as js

pytestmark = pytest.mark.optimised

RATE, DIVIDEND, SCALE = 0.05, 0.02, 3.0
MATURITY = np.repeat([0.1, 0.25, 0.5, 1.0, 2.0], 13)
STRIKE = 100 * np.exp(0.3 * MATURITY**0.5 * np.tile(np.linspace(-3, 2.4, 13), 5))


def cev_call(strike, maturity, spot=100.0, rate=RATE):
    growth = (rate - DIVIDEND) * maturity
    unit = 4 * (rate - DIVIDEND) / (SCALE**2 * np.expm1(growth))
    x, y = unit * spot * np.exp(growth), unit * strike
    held, paid = spot * np.exp(-DIVIDEND * maturity), strike * np.exp(-rate * maturity)
    return held * ncx2.sf(y, 4, x) - paid * ncx2.cdf(x, 2, y)


def put_by_implicit_steps(volatility, strike, dates, covariance=0.0, rate=RATE):
    """Of one year, on an even grid of prices, extrapolated in the count of steps."""
    prices = np.linspace(0, 500, 2001)[1:]
    paid = np.maximum(strike - prices, 0)

    def with_steps(count):
        values = paid
        for k in range(count, 0, -1):
            local = volatility(prices, (k - 0.5) / count)
            spread, drift = (
                (local * prices * 4) ** 2 / 2,
                (RATE - DIVIDEND - covariance * local) * prices * 2,
            )
            up, down = (np.pad(x[1:-1], 1) / count for x in (spread + drift, spread - drift))
            bands = [np.roll(-up, 1), 1 + up + down + rate / count, np.roll(-down, -1)]
            values = solve_banded((1, 1), np.array(bands), values)
            if dates is None or (k > 1 and (k - 1) * dates % count == 0):
                values = np.maximum(values, paid)
        return values[399]

    return 2 * with_steps(1200) - with_steps(600)


@pytest.fixture(scope="module")
def market():
    vols = js.implied_volatility(
        cev_call(STRIKE, MATURITY), 100.0, STRIKE, MATURITY, RATE, DIVIDEND
    )
    surface = js.VolatilitySurface(STRIKE, MATURITY, vols, spot=100, rate=RATE, dividend=DIVIDEND)
    return js.LocalVolatility(surface)


def test_quotes_between_those_that_were_fitted(market):
    strike, maturity = np.tile([70.0, 93.0, 104.0, 135.0], 3), np.repeat([0.4, 1.0, 1.7], 4)
    is_put = strike < 100
    found = js.price(market, js.Quotes(strike, maturity, kind=np.where(is_put, "put", "call")))
    assert found.stats.method == js.FiniteDifference()
    parity = strike * np.exp(-RATE * maturity) - 100 * np.exp(-DIVIDEND * maturity)
    # Over the long gap before the last maturity, the surface interpolates in its own way.
    assert_allclose(found.value[:8], (cev_call(strike, maturity) + is_put * parity)[:8], atol=4e-3)
    fitted = market.surfaces[0].implied_volatility(strike, maturity)
    terms = zip(np.where(is_put, -1, 1), strike, fitted, maturity, strict=True)
    own = [exact.black_scholes(sign, 100, k, RATE, DIVIDEND, v, t) for sign, k, v, t in terms]
    assert_allclose(found.value, own, atol=2e-3)
    assert np.all(found.stats.error < 3e-3)


def test_an_american_is_within_its_error_and_needs_no_key(market):
    found = js.price(market, js.Option(js.Put(105.0), 1.0, "american"))
    truth = put_by_implicit_steps(market.surfaces[0].local_volatility, 105, None)
    assert abs(found.value - truth) <= found.stats.error < 5e-3
    assert found.value == pytest.approx(
        put_by_implicit_steps(lambda s, _: SCALE / s**0.5, 105, None), abs=5e-3
    )


@pytest.mark.extended
def test_a_bermudan_quanto(market):
    found = js.price(js.Quanto(market, 0.2, -0.6, rate=0.08), js.Option(js.Put(105.0), 1.0, 4))
    truth = put_by_implicit_steps(market.surfaces[0].local_volatility, 105, 4, -0.12, 0.08)
    assert abs(found.value - truth) <= found.stats.error < 5e-3


@pytest.mark.extended
def test_the_greeks_keep_the_local_volatility_where_it_is(market):
    _, found = js.greeks(market, js.Option(js.Call(110.0), 1.0), vanna_volga=True)
    down, middle, up = cev_call(110, 1, np.array([99.9, 100, 100.1]))
    assert_allclose(found.delta.value, (up - down) / 0.2, rtol=2e-3)
    assert_allclose(found.gamma.value, (up - 2 * middle + down) / 0.01, rtol=2e-2)
    assert_allclose(
        found.theta.value, (cev_call(110, 0.999) - cev_call(110, 1.001)) / 2e-3, rtol=2e-2
    )
    assert found.theta.stderr < 2e-3 * abs(found.theta.value)
    assert_allclose(
        found.rho.value,
        np.diff(cev_call(110, 1, 100, RATE + np.array([0, 1e-6]))) / 1e-6,
        rtol=5e-3,
    )
    # The whole surface rises, and with it this option's implied volatility.
    implied = market.surfaces[0].implied_volatility(110.0, 1.0)
    down, middle, up = (
        exact.black_scholes(1, 100, 110, RATE, DIVIDEND, implied + x, 1) for x in (-1e-3, 0, 1e-3)
    )
    assert_allclose(found.vega.value, (up - down) / 2e-3, rtol=2e-3)
    assert_allclose(found.volga.value, (up - 2 * middle + down) / 1e-6, atol=0.3)


@pytest.mark.extended
def test_grad_gives_the_vega_to_each_quote(market):
    def price(volatility, maturity=0.8):
        surface = js.VolatilitySurface(
            STRIKE, MATURITY, volatility, spot=100, rate=RATE, dividend=DIVIDEND
        )
        return js.price(
            js.LocalVolatility(surface), js.Option(js.Put(105.0), maturity, "american")
        ).value

    quoted, move = market.surfaces[0].volatility, 1e-4 * np.random.default_rng(0).normal(size=65)
    vegas, by_maturity = jax.grad(price, (0, 1))(quoted, jnp.asarray(0.8))
    assert_allclose(vegas @ move, (price(quoted + move) - price(quoted - move)) / 2, rtol=1e-2)
    assert_allclose(by_maturity, (price(quoted, 0.82) - price(quoted, 0.78)) / 0.04, rtol=5e-3)
    assert not vegas[MATURITY > 1].any()


@pytest.mark.extended
@pytest.mark.parametrize("american", [False, True])
def test_quotes_under_black_scholes_keep_their_own_rates(american):
    strike, maturity, rate = np.array([[90.0, 110.0], [0.1, 2.0], [0.02, 0.07]])
    quotes = js.Quotes(strike, maturity, kind="put", rate=rate, american=american)
    found = js.price(js.BlackScholes(100.0, 0.3, 0.04, 0.01), quotes)
    truths = [
        exact.american(lambda s, k=k: (k - s).clip(0), 100, r, 0.01, 0.3, t, (), 2001, 400)[0]
        if american
        else exact.black_scholes(-1, 100, k, r, 0.01, 0.3, t)
        for k, t, r in zip(strike, maturity, rate, strict=True)
    ]
    assert np.all(np.abs(found.value - np.array(truths)) <= found.stats.error)
    assert np.all(found.stats.error < 1e-2)


def test_beyond_the_surface_there_is_a_warning(market):
    with pytest.warns(UserWarning, match="ends at the maturity 2, before 3"):
        js.price(market, js.Option(js.Put(105.0), 3.0, "american"))


def test_quotes_are_on_one_asset(market):
    with pytest.raises(ValueError, match="Quotes are on one asset"):
        js.price(js.LocalVolatility(2 * market.surfaces), js.Quotes(100.0, 1.0))
