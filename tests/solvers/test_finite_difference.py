"""One asset by finite differences, against published prices, quadrature and another scheme."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtensor as jt
from jaxtensor import solvers as js

pytestmark = pytest.mark.optimised

PUT = js.Option(js.Put(100.0), 1.0, "american")


def assert_right(solution, truth, within):
    assert abs(solution.value - truth) <= min(solution.stats.error, within)
    assert solution.stats.error < 2e-3 * truth


@pytest.mark.parametrize(
    ("spot", "truth"), [(90, 10.72648671), (100, 4.82060818), (110, 1.82820758)]
)
def test_the_american_puts_of_benchop(spot, truth):
    """Problem 1b of von Sydow et al. (2015). Without a key, this is the default method."""
    solution = js.price(js.BlackScholes(float(spot), 0.15, 0.03), PUT)
    assert_right(solution, truth, 1e-4)
    assert solution.stats.method == js.FiniteDifference()


@pytest.mark.parametrize(("rate", "premium"), [(0.05, 0.1069527), (0.075, 0.3671112)])
def test_the_premiums_of_quantlibs_high_precision_example(rate, premium):
    european = exact.black_scholes(-1, 100, 100, rate, 0.05, 0.25, 1)
    assert_right(js.price(js.BlackScholes(100.0, 0.25, rate, 0.05), PUT), european + premium, 1e-4)


def test_cash_dividends_and_a_date_just_before_one():
    market = js.BlackScholesCurves(2900.0, 0.2, 0.0, dividends=js.Dividends(2 / 365, cash=40.0))
    for exercise in ("american", [2 / 365 - 1e-6]):
        assert_right(
            js.price(market, js.Option(js.Call(2800.0), 28 / 365, exercise)), 104.696, 2e-3
        )
    on_the_day = js.price(market, js.Option(js.Call(2800.0), 28 / 365, [2 / 365]))
    assert on_the_day.value == pytest.approx(97.12, abs=0.05)
    times = np.array([41, 131, 223, 314]) / 365
    market = js.BlackScholesCurves(153.42, 0.2, 0.05, dividends=js.Dividends(times, cash=1.5))
    truth = exact.american(
        lambda s: (160 - s).clip(0), 153.42, 0.05, 0, 0.2, 1, [(t, 1.5) for t in times]
    )
    assert_right(js.price(market, js.Option(js.Put(160.0), 1.0, "american")), truth[0], 3e-4)


def test_random_americans_are_within_their_error():
    rng = np.random.default_rng(0)
    for _ in range(6):
        spot, vol, years = (
            rng.uniform(80, 125),
            rng.uniform(0.05, 0.8),
            10 ** rng.uniform(-1.5, 1.3),
        )
        rate, dividend = rng.uniform(-0.02, 0.1, 2)
        market = js.BlackScholes(spot, vol, rate, dividend)
        for kind in (js.Put, js.Call):
            found = js.price(market, js.Option(kind(100.0), years, "american"))
            paid = lambda s, kind=kind: (kind.sign * (s - 100)).clip(0)  # noqa: E731
            truth = exact.american(paid, spot, rate, dividend, vol, years, (), 2001, 400)[0]
            assert abs(found.value - truth) <= found.stats.error + 2e-5 * truth < 5e-3 * (truth + 1)


def test_curves_and_a_proportional_dividend_with_maturities_under_vmap():
    curves = js.Curve([0.5, 2], [0.3, 0.25]), js.Curve([0.5, 2], [0.01, 0.04])
    market = js.BlackScholesCurves(100.0, *curves, dividends=js.Dividends(1.0, fraction=0.05))
    call = jax.jit(jax.vmap(lambda t: js.price(market, js.Option(js.Call(100.0), t), throw=False)))
    found = call(jnp.array([0.5, 2.0, 2.5]))
    truths = (
        exact.black_scholes(1, 100, 100, 0.01, 0, 0.3, 0.5),
        exact.black_scholes(1, 95, 100, 0.04, 0, 0.25, 2),
    )
    assert_allclose(found.value[:2], truths, rtol=2e-6)
    assert (found.result == jt.RESULTS.successful).tolist() == [True, True, False]
    with pytest.raises(ValueError, match="curve of volatility ends at 2"):
        js.price(market, js.Option(js.Call(100.0), 2.5))


@pytest.mark.parametrize(("vol", "years", "truth"), [(0.0, 0.5, 20), (0.2, 0.0, 20)])
def test_without_randomness(vol, years, truth):
    found = js.price(
        js.BlackScholes(80.0, vol, 0.05, 0.02), js.Option(js.Put(100.0), years, "american")
    )
    assert found.value == truth


@pytest.mark.extended
@pytest.mark.parametrize("exercise", ["american", 4])
def test_the_greeks(exercise):
    def truth(market, elapsed):
        terms = market.spot[0], 0.05, 0, market.volatility[0]
        if exercise == "american":
            return exact.american(lambda s: (100 - s).clip(0), *terms, 1 - elapsed, (), 2001, 300)[
                0
            ]
        return exact.bermudan(-1, terms[0], 100, *terms[1:], np.arange(1, 5) / 4 - elapsed)

    market = js.BlackScholes(92.0, 0.2, 0.05)
    _, found = js.greeks(market, js.Option(js.Put(100.0), 1.0, exercise), vanna_volga=True)
    for name, wanted in exact.greeks_by_differences(truth, market).items():
        if name != "cross_gamma":
            share = 0.03 if name in ("vanna", "volga") else 2e-3
            assert_allclose(getattr(found, name).value, wanted, rtol=share, err_msg=name)


@pytest.mark.extended
def test_a_second_derivative_that_would_miss_the_boundary_is_refused():
    with pytest.raises(NotImplementedError, match="`greeks` has volga"):
        jax.hessian(lambda vol: js.price(js.BlackScholes(100.0, vol, 0.05), PUT).value)(0.2)


@pytest.mark.extended
def test_implied_volatilities_of_americans():
    terms = {
        "spot": 100.0,
        "strike": np.array([95.0, 110.0]),
        "maturity": 1.0,
        "rate": 0.06,
        "dividend": 0.08,
    }

    def prices(vol):
        payoffs = lambda s: (s - 95).clip(0), lambda s: (110 - s).clip(0)
        return np.array(
            [exact.american(f, 100, 0.06, 0.08, vol, 1, (), 2001, 300)[0] for f in payoffs]
        )

    def implied(price):
        return js.implied_volatility(price, **terms, kind=["call", "put"], american=True)

    found, slopes = jax.jvp(implied, (prices(0.3),), ((prices(0.301) - prices(0.299)) / 2e-3,))
    assert_allclose(found, 0.3, rtol=2e-5)
    assert_allclose(slopes, 1, rtol=2e-3)
    for price in (5.0, 200.0):  # the call's intrinsic value, and more than the asset
        with pytest.raises(ValueError, match="above the option's value without volatility"):
            implied(np.array([price, 15.0]))


def test_without_a_key_the_default_has_no_noise_where_one_applies():
    two = js.BlackScholes([100.0, 100.0], 0.2, 0.05)
    assert isinstance(
        js.price(two, js.Option(js.BasketCall(100.0), 1.0)).stats.method, js.SparseGrid
    )
    with pytest.raises(TypeError, match="LongstaffSchwartz needs a key"):
        js.price(js.BlackScholes([100.0] * 6, 0.2, 0.05), js.Option(js.MaxCall(100.0), 1.0, 4))
