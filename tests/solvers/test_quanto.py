"""Quanto underlyings, against closed forms and a simulation of the exchange rate itself."""

import exact
import jax
import numpy as np
import pytest
from scipy.stats import norm
from simulation import KEY, QUICK, assert_agrees, assert_covers

from jaxtensor import solvers as js
from jaxtensor.solvers.files.spec import read_spec

TERMS = {
    "spot": np.array([100.0, 90.0, 110.0]),
    "volatility": np.array([0.3, 0.2, 0.25]),
    "rate": 0.02,
    "foreign_rate": np.array([0.07, 0.02, -0.005]),
    "fx_volatility": np.array([0.15, 0.05, 0.2]),
    "fx_correlation": np.array([-0.6, 0.2, 0.5]),
}
CORRELATION, DIVIDEND, YEARS = 0.3, 0.01, 2.0
GEOMETRIC = js.Option(js.GeometricCall(100.0), YEARS)


def three_currencies(spot, volatility, rate, foreign_rate, **fx):
    market = js.BlackScholes(spot, volatility, rate, DIVIDEND, CORRELATION)
    return js.Quanto(market, **fx, foreign_rate=foreign_rate)


def geometric_call(spot, volatility, rate, foreign_rate, fx_volatility, fx_correlation):
    drift = foreign_rate - DIVIDEND - fx_correlation * fx_volatility * volatility
    mean = np.mean(np.log(spot) + (drift - volatility**2 / 2) * YEARS)
    variance = YEARS * volatility @ (CORRELATION + (1 - CORRELATION) * np.eye(3)) @ volatility / 9
    score = (mean - np.log(100)) / variance**0.5
    above = np.exp(mean + variance / 2) * norm.cdf(score + variance**0.5)
    return np.exp(-rate * YEARS) * (above - 100 * norm.cdf(score))


def sensitivity(name):
    steps = 1e-5 * np.eye(3) if np.ndim(TERMS[name]) else [1e-5]
    moved = [[geometric_call(**TERMS | {name: TERMS[name] + x}) for x in (h, -h)] for h in steps]
    return np.squeeze(-np.diff(moved) / 2e-5)


def test_assets_in_three_currencies_with_their_greeks():
    solution, greeks = js.greeks(three_currencies(**TERMS), GEOMETRIC, QUICK, key=KEY)
    assert_covers(solution, geometric_call(**TERMS))
    found = {"spot": greeks.delta, "volatility": greeks.vega, "rate": greeks.rho} | greeks.model
    assert set(found) == set(TERMS)
    for name, estimate in found.items():
        assert_agrees(estimate, sensitivity(name))
    assert_agrees(greeks.dividend, -sensitivity("foreign_rate"))


@pytest.mark.extended
def test_both_volatilities_may_be_curves():
    volatility, fx = js.Curve([0.5, 2.0], [0.5, 0.3]), js.Curve([1.0, 2.0], [0.1, 0.25])
    own = js.BlackScholesCurves(100.0, volatility, js.Curve([1.0, 2.0], [0.03, 0.06]))
    later, fx_later = ((0.18 - 0.125) / 1.5) ** 0.5, (0.125 - 0.01) ** 0.5
    covariance = 0.8 * (0.5 * 0.5 * 0.1 + 0.5 * later * 0.1 + later * fx_later)
    truth = exact.black_scholes(-1, 100, 100, 0.01, 0.01 - 0.06 + covariance / 2, 0.3, 2)
    market = js.Quanto(own, fx, 0.8, rate=0.01)
    assert_covers(js.price(market, js.Option(js.Put(100.0), 2.0), QUICK, key=KEY), truth)


@pytest.mark.extended
def test_heston_against_a_simulated_exchange_rate():
    """Under the asset's own measure the contract pays the put divided by the exchange rate."""
    rng, paths, steps = np.random.default_rng(0), 200_000, 100
    logs, inverse, variance, dt = np.zeros(paths), np.zeros(paths), np.full(paths, 0.09), 1 / steps
    for _ in range(steps):
        own, other, third = rng.normal(size=(3, paths)) * dt**0.5
        root = np.maximum(variance, 0) ** 0.5
        logs += (0.06 - root**2 / 2) * dt + root * own
        variance += 2 * (0.06 - root**2) * dt + 0.4 * root * (-0.8 * own + 0.6 * other)
        inverse += (0.06 - 0.01 - 0.3**2 / 2) * dt - 0.3 * (0.6 * own + 0.8 * third)
    paid = np.exp(inverse - 0.06) * np.maximum(100 - 100 * np.exp(logs), 0)
    heston = js.Heston(100.0, v0=0.09, kappa=2.0, theta=0.06, sigma=0.4, rho=-0.8, rate=0.06)
    market = js.Quanto(heston, 0.3, 0.6, rate=0.01)
    solution = js.price(market, js.Option(js.Put(100.0), 1.0), QUICK, key=KEY)
    assert_covers(solution, paid.mean(), slack=3 * paid.std() / paths**0.5)


@pytest.mark.extended
def test_grad_reaches_the_rate_that_both_currencies_share():
    def price(rate):
        market = js.Quanto(js.BlackScholes(100.0, 0.3, rate), 0.2, -0.5)
        return js.price(market, js.Option(js.Put(100.0), 1.0), QUICK, key=KEY).value

    up, down = (exact.black_scholes(-1, 100, 100, r, -0.03, 0.3, 1) for r in (0.0401, 0.0399))
    assert jax.grad(price)(0.04) == pytest.approx((up - down) / 2e-4, rel=0.02)


SPEC = """
[market]
spot = 100
volatility = 0.3
rate = 0.025
foreign_rate = 0.075
dividend = 0.03
fx_volatility = 0.15
fx_correlation = -0.75
dividends = { times = [0.50136986], cash = 8 }
[contract]
payoff = "call"
strike = 105
maturity = 0.75342466
exercise = "american"
"""
PUBLISHED = 8.90611734  # QuantLib's testAmericanQuantoOption, on a grid of 100 by 400


def spec_of(folder, text):
    (folder / "spec.toml").write_text(text)
    return read_spec(folder / "spec.toml")


@pytest.mark.optimised
def test_the_published_american_call(tmp_path):
    spec = spec_of(tmp_path, SPEC)
    found = js.price(spec.market, spec.option)
    assert found.value == pytest.approx(PUBLISHED, abs=5e-3)
    assert found.stats.error < 5e-3


@pytest.mark.slow
@pytest.mark.optimised
def test_the_greeks_by_finite_differences():
    terms = {name: float(np.ravel(x)[0]) for name, x in TERMS.items()}

    def put(spot, volatility, rate, foreign_rate, fx_volatility, fx_correlation):
        dividend = rate - foreign_rate + DIVIDEND + fx_correlation * fx_volatility * volatility
        return exact.black_scholes(-1, spot, 100, rate, dividend, volatility, 1)

    _, greeks = js.greeks(three_currencies(**terms), js.Option(js.Put(100.0), 1.0))
    found = {"spot": greeks.delta, "volatility": greeks.vega, "rate": greeks.rho} | greeks.model
    for name, x in terms.items():
        change = put(**terms | {name: x + 1e-5}) - put(**terms | {name: x - 1e-5})
        assert found[name].value == pytest.approx(change / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_the_published_american_call_by_simulation(tmp_path):
    spec = spec_of(tmp_path, SPEC)
    assert_covers(js.price(spec.market, spec.option, QUICK, key=KEY), PUBLISHED)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("foreign_rate = 0.075", "", "foreign_rate is missing"),
        ("fx_correlation = -0.75", "fx_correlation = -75", "fx_correlation.* from -1 to 1"),
        ("fx_volatility = 0.15", "fx_volatility = [0.1, 0.2]", "fx_volatility has 2"),
        ("fx_volatility = 0.15", "fx_volatility = -0.1", "fx_volatility.* zero or positive"),
    ],
)
def test_a_faulty_spec_names_its_key(tmp_path, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        spec_of(tmp_path, SPEC.replace(old, new))


def test_what_cannot_be_a_quanto():
    with pytest.raises(TypeError, match="no Quanto"):
        js.Quanto(three_currencies(**TERMS), 0.1, 0.0)
