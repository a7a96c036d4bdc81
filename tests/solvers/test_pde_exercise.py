"""Bermudan and American options by SparseGrid, against lattices and one-asset reductions."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from exercise_cases import geometric_mean, uneven_market

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.pde.exercise.quadrature import oversampled, positive_part

GRID, FINE = js.SparseGrid(), js.FiniteDifference(nodes=1600, steps=256)
PAIR = js.BlackScholes([95.0, 105.0], [0.2, 0.35], 0.06, [0.01, 0.08], -0.3)
QUARTERS = np.arange(1, 5) / 4
PUT = js.Option(js.Put(100.0), 1.0, "american")
BASKET = js.Option(js.BasketPut(100.0), 1.0, "american")


def assert_honest(solution, truth, rtol=5e-4, slack=2e-5):
    """`slack` is the reference's own relative error."""
    miss = abs(solution.value - truth)
    assert miss <= solution.stats.error + slack * truth
    assert miss <= rtol * truth


def basket_put(a, b):
    return np.maximum(100 - (a + b) / 2, 0)


@pytest.mark.parametrize("root", np.random.default_rng(0).uniform(-1, 1, 4))
def test_a_kink_is_integrated_to_a_high_order(root):
    x, width = np.linspace(-8, 8, 65, retstep=True)
    density, normal = scipy.stats.norm.pdf(x) * width, scipy.stats.norm
    truth = np.exp(0.5) * normal.sf(root - 1) - np.exp(root) * normal.sf(root)

    def excess():
        return jnp.exp(x) - np.exp(root)

    assert positive_part(excess()) @ density == pytest.approx(truth, abs=1e-5)
    found = oversampled(lambda _, values: jnp.maximum(values, 0), excess(), 16)
    assert found @ density == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize(
    ("payoff", "function"),
    [
        (js.BasketPut(100.0), basket_put),
        (js.BasketCall(5.0, [-1.0, 1.0]), lambda a, b: np.maximum(b - a - 5, 0)),
        (js.MaxCall(100.0), lambda a, b: np.maximum(np.maximum(a, b) - 100, 0)),
        (js.MaxPut(115.0), lambda a, b: np.maximum(115 - np.maximum(a, b), 0)),
        (lambda s: jnp.maximum(s[1], 110) - s[0], lambda a, b: np.maximum(b, 110) - a),
    ],
    ids=["basket", "spread", "best call", "best put", "own, and at times negative"],
)
def test_bermudans_on_two_assets_match_a_lattice(payoff, function):
    solution = js.price(PAIR, js.Option(payoff, 1.0, 4), GRID)
    assert_honest(solution, exact.two_asset_bermudan(function, PAIR, QUARTERS))


def test_an_american_geometric_put_on_ten_assets_is_a_put_on_one():
    market = uneven_market(10)
    solution = js.price(market, js.Option(js.GeometricPut(100.0), 1.0, "american"))
    assert_honest(solution, js.price(geometric_mean(market), PUT, FINE).value)


def test_an_american_basket_matches_the_published_price():
    """Kovalov, Linetsky and Marcozzi (2007), quoted at second hand."""
    market = js.BlackScholes([100.0] * 2, 0.2, 0.03, correlation=0.5)
    option = js.Option(js.BasketPut(100.0), 0.25, "american")
    assert_honest(js.price(market, option, GRID), 3.13955)


def test_a_basket_whose_assets_come_in_twins_is_one_of_two():
    """Its correlation is singular, and the minor factor matters."""
    twins = np.kron([[1, -0.3], [-0.3, 1]], np.ones((2, 2)))
    terms = (np.repeat(x, 2) for x in (PAIR.spot, PAIR.volatility))
    market = js.BlackScholes(*terms, PAIR.rate, np.repeat(PAIR.dividend, 2), twins)
    option, truth = (
        js.Option(BASKET.payoff, 1.0, 4),
        exact.two_asset_bermudan(basket_put, PAIR, QUARTERS),
    )
    assert_honest(js.price(market, option, GRID), truth)
    dropped = js.price(market, option, js.SparseGrid(factors=1, corrections=0))
    assert 1e-3 * truth < abs(dropped.value - truth) < dropped.stats.error


def test_a_basket_whose_strike_curves_back_takes_a_full_grid():
    market = js.BlackScholes([100.0, 100.0], 0.5, 0.05, correlation=-0.97)
    solution = js.price(market, js.Option(BASKET.payoff, 1.0, 4), js.SparseGrid(1e-4))
    assert_honest(solution, exact.two_asset_bermudan(basket_put, market, QUARTERS))
    assert round(solution.stats.unknowns**0.5) ** 2 == solution.stats.unknowns


def test_two_levels_that_agree_by_chance_do_not_pass_for_convergence():
    market = js.BlackScholes([100.0, 100.0], [0.53, 0.28], 0.09, [0.0, 0.01], -0.9)
    option = js.Option(js.BasketCall(111.0), 3.0, 4)
    truth = exact.two_asset_bermudan(
        lambda a, b: np.maximum((a + b) / 2 - 111, 0), market, 3 * QUARTERS
    )
    assert_honest(js.price(market, option, GRID), truth)
    fixed = jax.jit(lambda x: js.price(x, option, GRID, throw=False))(market)
    assert_honest(fixed, truth, rtol=0.01)


@pytest.mark.parametrize(
    ("bump", "assets", "rtol"),
    [
        (lambda s: 20 * jnp.maximum(1 - abs(s - 106) / 0.5, 0), 1, 1e-3),
        (lambda s: 10.0 * ((s > 105) & (s < 106)), 1, 3e-3),
        (lambda s: 10.0 * ((s > 112) & (s < 114)), 2, 1e-3),
    ],
    ids=["tent", "range", "range on one of two"],
)
def test_a_narrow_feature_counts_before_the_maturity_too(bump, assets, rtol):
    def payoff(s):
        return jnp.maximum(100 - s, 0) + bump(s)

    logs, width = np.linspace(-2, 2, 400_001, retstep=True)
    paid = value = np.asarray(payoff(100 * np.exp(logs)))
    kernel = scipy.stats.norm.pdf(-logs, 0.015, 0.2 * 0.5**0.5) * width * np.exp(-0.025)
    for _ in range(2):
        value = scipy.signal.fftconvolve(np.maximum(value, paid), kernel, "same")
    option = js.Option(lambda s: payoff(s[0]), 1.0, 2)
    solution = js.price(js.BlackScholes([100.0] * assets, 0.2, 0.05), option, GRID, throw=False)
    assert_honest(solution, value[200_000], rtol)


def test_without_volatility_the_best_time_may_lie_between_the_dates():
    times = np.linspace(0, 20, 200_001)
    truth = np.max(100 * np.exp(-0.04 * times) - 80 * np.exp(-0.1 * times))
    option = js.Option(js.Call(80.0), 20.0, "american")
    assert_honest(js.price(js.BlackScholes(100.0, 0.0, 0.1, 0.04), option, GRID), truth, slack=0)


def test_steps_do_not_excuse_a_bermudan_from_its_tolerance():
    option = js.Option(lambda s: 1.0 * (s[0] > 110), 1.0, 2)
    with pytest.raises(jt.NotConvergedError):
        js.price(js.BlackScholes(100.0, 0.2, 0.05), option, js.SparseGrid(steps=32))


def test_blocks_agree_with_a_full_grid_on_three_assets():
    market, weights = uneven_market(3, 0.06), np.array([1.0, -0.6, -0.3])
    option = js.Option(js.BasketCall(0.0, weights), 2.0, [0.0, 0.3, 1.5])
    own = js.Option(lambda s: jnp.maximum(s @ weights, 0), 2.0, [0.0, 0.3, 1.5])
    full = js.price(market, own, js.SparseGrid(level=3)).value
    assert_honest(js.price(market, option, js.SparseGrid(1e-4)), full, rtol=2e-4, slack=1e-4)


def test_the_best_of_three_matches_the_published_price():
    """The binomial value in Table 1 of Becker, Cheridito and Jentzen (2019)."""
    market = js.BlackScholes([100.0] * 3, 0.2, 0.05, 0.1)
    solution = js.price(market, js.Option(js.MaxCall(100.0), 3.0, 9), GRID)
    assert_honest(solution, 18.69, slack=0.005 / 18.69)


@pytest.mark.parametrize("spot", [83.0, 100.0, 130.0])
def test_an_american_put_is_covered_near_its_boundary_and_far_from_it(spot):
    market = js.BlackScholes(spot, 0.2, 0.05)
    assert_honest(js.price(market, PUT, GRID), js.price(market, PUT, FINE).value)


def test_an_exercised_option_is_worth_its_payoff():
    market = js.BlackScholes([50.0, 60.0], 0.2, 0.05)
    assert js.price(market, BASKET, GRID).value == pytest.approx(45, rel=1e-14)
    expired = js.Option(BASKET.payoff, 0.0, "american")
    assert js.price(market, expired, GRID).value == pytest.approx(45, rel=1e-12)


def test_a_narrow_payoff_that_the_nodes_miss_is_flagged():
    option = js.Option(lambda s: 1.0 * (abs(s[0] - 110) < 1e-3), 1.0, 2)
    solution = js.price(
        js.BlackScholes(100.0, 0.2, 0.0), option, js.SparseGrid(1e-3, 3), throw=False
    )
    european = np.diff(scipy.stats.norm.cdf(np.log([1.09999, 1.10001]) / 0.2 + 0.1))[0]
    assert solution.value < european < solution.stats.interval[1]
    assert solution.result == jt.RESULTS.too_coarse


@pytest.mark.extended
@pytest.mark.parametrize(
    ("payoff", "function", "rtol"),
    [
        (js.BasketPut(100.0), basket_put, 2e-3),
        (js.MinPut(100.0), lambda a, b: np.maximum(100 - np.minimum(a, b), 0), 5e-3),
    ],
    ids=["basket", "worst"],
)
def test_greeks_match_differences_of_a_lattice(payoff, function, rtol):
    def lattice(market, elapsed):
        return exact.two_asset_bermudan(function, market, QUARTERS - elapsed, points=501)

    option = js.Option(payoff, 1.0, 4)
    found = js.greeks(PAIR, option, GRID, cross_gamma=True, vanna_volga=True)[1]
    for name, truth in exact.greeks_by_differences(lattice, PAIR, 0.03).items():
        greek, size = getattr(found, name), np.abs(truth).max()
        allowed = size * rtol * (10 if name in ("vanna", "volga") else 1)
        assert np.abs(greek.value - truth).max() < allowed, name
        assert greek.stderr.max() < 10 * allowed, name


@pytest.mark.extended
def test_the_gradient_of_an_american_on_four_assets_is_its_reduction_s():
    market, option = uneven_market(4), js.Option(js.GeometricPut(100.0), 1.0, "american")
    found = jax.grad(lambda x: js.price(x, option, GRID).value)(market)
    truth = jax.grad(lambda x: js.price(geometric_mean(x), PUT, FINE).value)(market)
    pairs = ~np.eye(4, dtype=bool)
    np.testing.assert_allclose(found.correlation[pairs], truth.correlation[pairs], rtol=2e-3)
    for name in ("spot", "volatility", "rate", "dividend"):
        np.testing.assert_allclose(getattr(found, name), getattr(truth, name), rtol=2e-3)


@pytest.mark.parametrize("payoff", [js.BasketPut(100.0), js.MaxCall(100.0)], ids=["basket", "best"])
def test_the_surface_is_the_price_at_other_spots(payoff):
    surface = js.price(PAIR, js.Option(payoff, 1.0, 4), GRID).stats.surface
    spots = PAIR.spot * np.array([1.15, 0.8])
    moved = js.BlackScholes(spots, PAIR.volatility, PAIR.rate, PAIR.dividend, PAIR.correlation)
    truth = exact.two_asset_bermudan(lambda *x: payoff(np.stack(x, -1)), moved, QUARTERS)
    value, error = surface(spots)
    assert abs(value - truth) < min(error + 2e-5 * truth, 1e-3 * truth)
    with pytest.raises(Exception, match="A surface reaches"):
        surface(3 * PAIR.spot)


def test_on_a_bermudan_s_boundary_the_continuation_value_is_the_payoff():
    finder = js.price(PAIR, js.Option(BASKET.payoff, 1.0, 4), GRID).stats.boundary
    for boundary in (finder(), finder([120.0, 80.0])):
        np.testing.assert_allclose(boundary.times, QUARTERS[:-1])
        for time, prices, error in zip(*boundary[:3], strict=True):
            times, excesses = QUARTERS[time < QUARTERS] - float(time), []
            for spots in (prices - error, prices + error):
                market = js.BlackScholes(spots, PAIR.volatility, 0.06, PAIR.dividend, -0.3)
                excesses.append(
                    basket_put(*spots) - exact.two_asset_bermudan(basket_put, market, times)
                )
            assert excesses[0] > 0 > excesses[1]
            assert (error < 0.005 * prices).all()
    with pytest.raises(ValueError, match="shape"):
        finder([100.0])


def test_an_american_s_boundary_is_where_its_time_value_vanishes():
    boundary = js.price(js.BlackScholes(100.0, 0.2, 0.05), PUT, GRID).stats.boundary()
    for k in (0, 15, 27):
        option = js.Option(PUT.payoff, 1 - boundary.times[k], "american")
        spots = boundary.prices[k, 0] + np.array([0.5, 1.0, 1.5])
        values = [js.price(js.BlackScholes(x, 0.2, 0.05), option, FINE).value for x in spots]
        # Smooth pasting makes the root of the time value vanish linearly.
        truth = np.polyval(np.polyfit(np.sqrt(np.array(values) - 100 + spots), spots, 2), 0)
        assert abs(boundary.prices[k, 0] - truth) < boundary.error[k, 0] + 0.01 < 0.1


def test_a_call_without_dividends_has_no_boundary():
    option = js.Option(js.Call(100.0), 1.0, "american")
    boundary = js.price(js.BlackScholes(100.0, 0.2, 0.05), option, GRID).stats.boundary()
    assert not boundary.is_found.any() and np.isnan(boundary.prices).all()


def test_kept_sizes_serve_under_jit_and_for_the_same_dates_only():
    market, option = uneven_market(3), js.Option(BASKET.payoff, 1.0, 4)
    solution = js.price(market, option, js.SparseGrid(2e-5))
    method = solution.stats.method
    again = jax.jit(lambda x: js.price(x, option, method))(market)
    assert again.value == pytest.approx(float(solution.value), rel=1e-12)
    assert again.stats.error == pytest.approx(float(solution.stats.error), rel=1e-6)
    european = js.Option(BASKET.payoff, 1.0)
    for other, sizes in [
        (BASKET, method),
        (european, method),
        (js.Option(js.MaxCall(100.0), 1.0, 4), method),
        (option, js.price(market, european, GRID).stats.method),
    ]:
        with pytest.raises(ValueError, match="other exercise dates"):
            js.price(market, other, sizes)


def test_tensor_pde_takes_early_exercise():
    solution = js.price(PAIR, js.Option(BASKET.payoff, 1.0, 4), js.TensorPDE())
    assert_honest(solution, exact.two_asset_bermudan(basket_put, PAIR, QUARTERS))


def test_derivatives_that_would_be_wrong_raise():
    def price(volatility, payoff):
        market = js.BlackScholes([95.0, 105.0], volatility, 0.06)
        return js.price(market, js.Option(payoff, 1.0, 4), js.SparseGrid(level=1)).value

    with pytest.raises(NotImplementedError, match="in the spots only"):
        jax.eval_shape(jax.hessian(lambda x: price(x, js.MaxCall(100.0))), 0.2)
    with pytest.raises(NotImplementedError, match="payoff that jumps"):
        jax.grad(price)(0.2, lambda s: 1.0 * (s[0] > s[1]))


@pytest.mark.parametrize(
    ("market", "payoff", "method", "message"),
    [
        (uneven_market(6), js.MinPut(100.0), GRID, "at most 5 assets. Use .*LongstaffSchwartz"),
        (PAIR, js.MinPut(100.0), js.SparseGrid(coordinates="log-prices"), "solved in factors"),
        (uneven_market(5), js.MinPut(100.0), js.SparseGrid(level=4), "beyond the limit"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(market, payoff, method, message):
    with pytest.raises(ValueError, match=message):
        js.price(market, js.Option(payoff, 1.0, 4), method)
