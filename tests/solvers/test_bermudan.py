"""Prices against closed forms, quadrature and published tables."""

import chex
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulation import KEY, QUICK, assert_covers

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.montecarlo import moments

B, B_PRICE = js.BlackScholes(100.0, 0.2, 0.05), 10.450584
THREE = js.BlackScholes([90.0, 100.0, 110.0], [0.2, 0.3, 0.4], 0.05, [0.0, 0.02, 0.04], 0.3)


def price(market, payoff, maturity=1.0, exercise=4, method=QUICK, key=KEY, **controls):
    return js.price(market, js.Option(payoff, maturity, exercise), method, key=key, **controls)


@pytest.mark.parametrize(
    ("assets", "low", "high"), [(2, 13.880, 13.910), (100, 83.357, 83.862)]
)  # Becker, Cheridito and Jentzen (2019), Table 1
@pytest.mark.optimised
def test_the_published_max_call_with_default_settings(assets, low, high):
    market = js.BlackScholes(np.full(assets, 100.0), 0.2, 0.05, 0.1)
    solution = price(market, js.MaxCall(100.0), 3.0, 9, None)
    stats = solution.stats
    assert_covers(solution, low, high)
    assert 1.96 * stats.lower.stderr <= 1e-3 * solution.value
    assert 0 < stats.gap.value <= 0.0015 * solution.value
    assert 2 * stats.error <= 0.005 * solution.value
    european = exact.european_max_call(assets, 100, 100, 0.05, 0.1, 0.2, 3)
    assert abs(stats.european.value - european) < 3.3 * stats.european.stderr


@pytest.mark.slow
@pytest.mark.optimised
def test_the_interval_is_honest_over_a_hundred_seeds():
    truth = exact.geometric_bermudan(-1, THREE, 100, np.arange(1, 5) / 4)
    found = [price(THREE, js.GeometricPut(100.0), key=jax.random.key(i)) for i in range(100)]
    assert sum(s.stats.interval[0] <= truth <= s.stats.interval[1] for s in found) >= 90
    spread = np.std([s.stats.lower.value for s in found])
    assert spread == pytest.approx(found[0].stats.lower.stderr, rel=0.25)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_badly_trained_policy_still_brackets_the_price():
    market = js.BlackScholes(np.full(5, 100.0), 0.2, 0.05, 0.1)
    crude = js.LongstaffSchwartz(training_paths=2, rank=1, degree=1, pieces=1, inner_paths=16)
    stats = price(market, js.MaxCall(100.0), 3.0, 9, crude).stats
    assert stats.lower.value + 3 * stats.lower.stderr < 26.138
    assert stats.upper.value - 3 * stats.upper.stderr > 26.174


def test_fifty_unequal_assets_with_a_singular_correlation():
    rng = np.random.default_rng(0)
    correlation = np.corrcoef(rng.normal(size=(50, 20)) + rng.normal(size=20))
    market = js.BlackScholes(100.0, np.linspace(0.1, 0.5, 50), 0.05, 0.0, correlation)
    solution = price(market, js.GeometricPut(100.0))
    assert_covers(solution, exact.geometric_bermudan(-1, market, 100, np.arange(1, 5) / 4))
    assert solution.stats.error < 0.01 * solution.value


def plain_longstaff_schwartz(payoff):
    """Each path's discounted payout: at the maturity, and by a regression on quadratics."""
    covariance = np.where(np.eye(3), 1, 0.3) * np.outer(THREE.volatility, THREE.volatility)
    drift = np.asarray(0.05 - THREE.dividend - THREE.volatility**2 / 2)
    steps = np.random.default_rng(0).multivariate_normal(drift / 4, covariance / 4, (4, 500_000))
    growths = np.exp(steps.cumsum(axis=0))
    paid = np.exp(-0.0125 * np.arange(1, 5))[:, None] * np.asarray(payoff(THREE.spot * growths))
    cash = paid[-1].copy()
    for date in (2, 1, 0):
        rows = np.flatnonzero(paid[date] > 0)
        terms = np.c_[np.ones(len(rows)), growths[date, rows], paid[date, rows] / 10]
        basis = np.prod(terms[:, np.triu_indices(5)], axis=1)
        rows = rows[paid[date, rows] > basis @ np.linalg.lstsq(basis, cash[rows])[0]]
        cash[rows] = paid[date, rows]
    return paid[-1], cash


@pytest.mark.parametrize(
    "payoff",
    [
        js.MaxCall(110.0),
        js.MaxPut(120.0),
        js.MinCall(80.0),
        js.MinPut(100.0, initial_levels=[95, 100, 105]),
        js.BasketPut(100.0),
        js.BasketCall(-10.0, [1.0, 0.0, -1.0]),
    ],
    ids=lambda payoff: type(payoff).__name__,
)
@pytest.mark.slow
@pytest.mark.optimised
def test_each_payoff_against_plain_monte_carlo(payoff):
    european, bermudan = plain_longstaff_schwartz(payoff)
    stats = price(THREE, payoff).stats
    for found, paid, loss in [(stats.european, european, 0), (stats.lower, bermudan, 0.01)]:
        noise = 3.3 * np.hypot(paid.std() / len(paid) ** 0.5, found.stderr)
        assert -noise < found.value - paid.mean() < noise + loss * paid.mean()
    assert stats.gap.value < 0.005 * stats.lower.value


@pytest.mark.slow
@pytest.mark.optimised
def test_a_function_payoff_agrees_with_the_built_in_one():
    market = js.BlackScholes(np.full(5, 100.0), 0.2, 0.05, 0.1)
    solution = price(market, lambda prices: jnp.maximum(prices.max() - 100, 0), 3.0, 9)
    assert_covers(solution, 26.138, 26.174)  # Becker, Cheridito and Jentzen (2019), Table 1
    assert solution.stats.gap.value < 0.005 * solution.value


def test_a_payoff_that_can_be_negative():
    # Short a forward, with r > 0 and no dividend: the first date is best on every path.
    assert_covers(price(B, lambda prices: 100 - prices[0]), 100 * np.exp(-0.05 / 4) - 100)


def test_a_function_payoff_sees_a_changed_variable():
    def payoff(prices):
        return jnp.maximum(prices[0] - strike, 0)

    for strike in (100, 120):
        assert_covers(
            price(B, payoff, exercise=1), exact.black_scholes(1, 100, strike, 0.05, 0, 0.2, 1)
        )


def test_a_payoff_that_is_not_finite_raises():
    with pytest.raises(ValueError, match="NaN"):
        price(B, lambda prices: jnp.log(prices[0] - 90), exercise=1)


def test_uneven_dates():
    times = np.array([0.1, 0.15, 0.7, 1.0])
    solution = price(B, js.Put(105.0), exercise=list(times[:-1]))
    assert_covers(solution, exact.bermudan(-1, 100, 105, 0.05, 0, 0.2, times))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_longstaff_schwartz_puts(shared_data):
    table = pd.read_csv(shared_data / "reference" / "bermudan_put.csv").query("T == 1")
    for row in table.itertuples():
        market = js.BlackScholes(row.spot, row.vol, row.r)
        assert_covers(
            price(market, js.Put(row.strike), 1.0, 50), row.finite_difference, slack=0.006
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_an_american_interval_allows_for_the_date_grid():
    method = js.LongstaffSchwartz(3e-4, american_dates=50, training_paths=16384)
    solution = price(js.BlackScholes(36.0, 0.2, 0.06), js.Put(40.0), 1.0, "american", method)
    stats = solution.stats
    assert stats.upper.value + 3 * stats.upper.stderr < 4.487 < stats.interval[1]
    on_dates = exact.bermudan(-1, 36, 40, 0.06, 0, 0.2, np.asarray(stats.dates))
    assert stats.lower.value == pytest.approx(on_dates, abs=0.003)
    assert solution.value == pytest.approx(4.487, abs=0.003)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_american_just_outside_its_exercise_region():
    method = js.LongstaffSchwartz(american_dates=50, training_paths=16384)
    solution = price(js.BlackScholes(82.0, 0.2, 0.05), js.Put(100.0), 1.0, "american", method)
    truth = exact.bermudan(-1, 82, 100, 0.05, 0, 0.2, np.arange(1, 501) / 500)
    assert_covers(solution, truth)
    assert abs(solution.value - truth) < truth - 18


@pytest.mark.slow
@pytest.mark.optimised
def test_two_perfectly_correlated_copies_are_one_asset():
    twins = js.BlackScholes([100.0, 100.0], 0.2, 0.05, correlation=1.0)
    assert_covers(price(twins, js.MaxCall(100.0)), B_PRICE)


def test_more_stocks_than_days():
    steps = np.random.default_rng(0).normal(0, 0.02, (5, 8))
    market = js.BlackScholes.from_history(100 * np.exp(steps.cumsum(axis=0)), 0.05)
    truth = exact.geometric_bermudan(1, market, 100, np.ones(1))
    assert_covers(price(market, js.GeometricCall(100.0), exercise="european"), truth)


def test_no_path_in_the_money():
    solution = price(B, js.Put(40.0), method=js.LongstaffSchwartz(training_paths=16384))
    european = exact.black_scholes(-1, 100, 40, 0.05, 0, 0.2, 1)
    assert_covers(solution, european, 1.05 * european, width=100)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))


def test_a_call_without_dividends_is_never_exercised_early():
    solution = price(B, js.Call(100.0))
    assert_covers(solution, B_PRICE)
    assert solution.stats.ended.tolist() == [0, 0, 0, 1]
    assert solution.stats.gap.value < 1e-4 * B_PRICE
    assert abs(solution.stats.european.value - B_PRICE) < 1e-6


@pytest.mark.slow
@pytest.mark.optimised
def test_zero_volatility():
    method = js.LongstaffSchwartz(training_paths=2)
    put = price(js.BlackScholes(80.0, 0.0, 0.05, 0.02), js.Put(100.0), 0.5, "american", method)
    call = price(js.BlackScholes(100.0, 0.0, 0.05, 0.02), js.Call(102.0), 1.0, "european")
    assert put.value == 20
    assert put.stats.error < 1e-3 * put.value
    assert call.value == pytest.approx(0.994466, abs=1e-6)


@pytest.mark.parametrize("exercise", ["european", 4])
@pytest.mark.slow
@pytest.mark.optimised
def test_expiring_today(exercise):
    assert price(THREE, js.MaxCall(100.0), 0.0, exercise).value == pytest.approx(10, abs=1e-9)


@pytest.mark.optimised
def test_rtol_sets_the_paths_and_a_limit_on_them_raises():
    def european(rtol, **settings):
        method = js.LongstaffSchwartz(rtol, max_paths=settings.pop("max_paths", 10**8))
        return price(B, js.Call(100.0), 1.0, "european", method, **settings)

    loose, tight = european(1e-3), european(3e-5)
    assert 3e-5 * loose.value < loose.stats.error <= 1e-3 * loose.value
    assert tight.stats.error <= 3e-5 * tight.value
    assert_covers(tight, B_PRICE)
    with pytest.raises(jt.NotConvergedError, match="loosen rtol"):
        european(1e-3, max_paths=10**4)
    assert european(1e-3, max_paths=10**4, throw=False).result == jt.RESULTS.sample_limit


def test_the_number_of_cores_does_not_change_the_answer(monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(moments, "cores", lambda cores=cores: cores)
        found.append(price(THREE, js.GeometricPut(100.0)))
    assert_allclose(found[0].stats.interval, found[1].stats.interval, rtol=1e-12)


def test_jit_and_vmap_agree_with_plain_calls_and_flag_invalid_input():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def book(spot):
        return price(js.BlackScholes(spot, 0.2, 0.05), js.Put(100.0), throw=False)

    for spot in (100.0, 90.0):
        found = book(jnp.array([spot, -1.0]))
        plain = price(js.BlackScholes(spot, 0.2, 0.05), js.Put(100.0))
        assert_allclose(found.stats.interval[0], plain.stats.interval, rtol=2e-4)
        assert (found.result == jt.RESULTS.invalid_input).tolist() == [False, True]
        assert np.isnan(found.value[1])


def test_a_moved_market_compiles_nothing(caplog):
    key = jax.random.key(1)  # making the first key compiles too
    price(B, js.Put(100.0))
    with jax.log_compiles():
        price(js.BlackScholes(95.0, 0.3, 0.01), js.Put(90.0), 2.0, key=key)
    assert "Compiling" not in caplog.text


def test_without_float64():
    with jax.enable_x64(False):
        market = js.BlackScholes(100.0, 0.2, 0.05)
        solution = price(market, js.Put(100.0))
        with pytest.raises(ValueError, match="jax_enable_x64"):
            price(market, js.Put(100.0), method=js.LongstaffSchwartz(precision="float64"))
    assert solution.value.dtype == np.float32
    assert solution.value == pytest.approx(float(price(B, js.Put(100.0)).value), rel=2e-3)


def test_progress_reaches_the_end_of_every_stage():
    last = {}
    price(B, js.Put(100.0), progress=lambda stage, done, total: last.update({stage: done / total}))
    assert last == {"training paths": 1, "regression": 1, "lower bound": 1, "upper bound": 1}
