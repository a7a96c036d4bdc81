"""Base correlations: prices with them, and their bootstrap."""

import datetime

import equinox as eqx
import jax
import numpy as np
import pytest
from copula_quadrature import RATE, quadrature

import jaxtensor as jt
from jaxtensor import solvers as js

pytestmark = pytest.mark.filterwarnings("ignore:.*falls by")

TRADE, ENDS = datetime.date(2025, 2, 12), [datetime.date(2025 + k, 12, 20) for k in (0, 1)]
GROUPS = [(20, 0.04, 0.4), (5, 0.04, 0.4)]
DETACH, SKEW = [0.05, 0.15, 0.7], np.array([[0.2, 0.3, 0.5], [0.25, 0.4, 0.97]])
PAIRS = [[0, 0.05], [0.05, 0.15]]


def pool(correlation=None):
    return js.CreditPool(0.04, rate=RATE, names=25, copula_correlation=correlation)


def surface():
    return js.BaseCorrelations(DETACH * 2, SKEW.ravel(), [1, 1, 1, 2, 2, 2])


def legs(pair, correlations, end):
    """As the difference of two base tranches."""
    bases = [
        point * np.ravel(quadrature(GROUPS, rho, [[0, point]], TRADE, end)[:2]) if point else 0
        for point, rho in zip(pair, correlations, strict=True)
    ]
    return (bases[1] - bases[0]) / (pair[1] - pair[0])


def test_a_tranche_is_the_difference_of_two_base_tranches():
    between = datetime.date(2026, 3, 20)
    share = 90 / 365
    cases = [
        ([0, 0.05], [0, 0.25], ENDS[1]),
        ([0.1, 0.7], [0.25, 0.5], ENDS[0]),  # between two points, and up to where recoveries reach
        ([0.05, 0.15], [0.2 + 0.05 * share, 0.3 + 0.1 * share], between),
        ([0.15, 1], [0.3, 0], ENDS[0]),
    ]
    pairs, _, ends = zip(*cases, strict=True)
    stats = js.price(pool(surface()), js.Tranches(pairs, ends, trade_date=TRADE)).stats
    wanted = np.transpose([legs(*case) for case in cases])
    np.testing.assert_allclose([stats.protection, stats.annuity], wanted, rtol=0, atol=1e-5)


@pytest.mark.parametrize("skew", [[0.2, 0.3, 0.25, 0.4], [0.95, 0.97, 0.02, 0.01]])
def test_the_bootstrap_recovers_the_correlations_of_each_maturity(skew):
    cases = [(PAIRS[k % 2], [skew[k - 1], skew[k]], ENDS[k // 2]) for k in range(4)]
    shuffled = [cases[k] for k in (3, 0, 2, 1)]
    protection, annuity = np.transpose([legs(*case) for case in shuffled])
    pairs, _, ends = zip(*shuffled, strict=True)
    contract = js.Tranches(pairs, ends, running=0.01, trade_date=TRADE)
    quotes = js.TrancheQuotes(contract, protection - 0.01 * annuity)
    fit = js.fit_base_correlations(pool(), quotes)
    np.testing.assert_allclose(fit.value.copula_correlation.correlation, skew, atol=1e-4)
    np.testing.assert_allclose(js.price(fit.value, contract).stats.upfront, quotes.upfront, 1e-11)


@pytest.mark.extended
@pytest.mark.parametrize("terms", [{}, {"trade_date": "2007-01-31"}])
def test_itraxx_reprices_with_the_published_correlations(shared_data, terms):
    path = shared_data / "market" / "itraxx_europe_2007-01-31.csv"
    file = js.read_tranche_quotes(path, maturity="all")
    contract = js.Tranches(file.points, file.maturity, running=file.running, **terms)
    quotes = js.TrancheQuotes(contract, file.upfront, spreads=file.spreads)
    fit = js.fit_base_correlations(js.CreditPool(0, rate=file.terms["rate"], names=125), quotes)
    with pytest.warns(UserWarning, match="expected loss of tranche 4 falls"):
        upfront = js.price(fit.value, contract).stats.upfront
    np.testing.assert_allclose(upfront, file.upfront, rtol=0, atol=1e-12)
    published = np.genfromtxt(path, delimiter=",", names=True)["base_corr"]  # without dates
    found = fit.value.copula_correlation.correlation
    np.testing.assert_allclose(found, published, rtol=0.012 if terms else 0.004)


def test_a_negative_expected_loss_is_refused():
    steep = pool(js.BaseCorrelations([0.15, 0.2], [0.1, 0.9]))
    contract = js.Tranches([0.15, 0.2], 1)
    with pytest.raises(
        ValueError, match=r"tranche 0, from 0\.15 to 0\.2, gets an expected loss of -"
    ):
        js.price(steep, contract, throw=False)
    traced = jax.jit(lambda x: js.price(x, contract, throw=False).result)(steep)
    assert traced == jt.RESULTS.invalid_input


@pytest.mark.parametrize(("pair", "maturity"), [([0, 0.02], 1), ([0.15, 0.8], 1), ([0, 0.05], 3)])
def test_extrapolation_warns(pair, maturity):
    with pytest.warns(UserWarning, match="do not reach a detachment"):
        js.price(pool(surface()), js.Tranches(pair, maturity, amortise=True))


def test_the_top_tranche_has_no_correlation_and_says_how_it_misses():
    contract = js.Tranches([0, 0.15, 1], 1, running=[0.01, 0])
    upfront = js.price(pool(0.3), contract).stats.upfront + np.array([0, 0.002])
    with pytest.warns(UserWarning, match="Tranche 1 ends above the pool's greatest loss"):
        fit = js.fit_base_correlations(pool(), js.TrancheQuotes(contract, upfront))
    np.testing.assert_allclose(fit.value.copula_correlation.correlation, [0.3])
    assert fit.stats.errors[1] < -0.1


def quoted(pairs, upfront):
    return js.TrancheQuotes(js.Tranches(pairs, 1, running=0.01), upfront)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.fit_base_correlations(pool(), quoted(PAIRS, [0.9, 0])), "reaches .* tranche 0"),
        (lambda: js.fit_base_correlations(pool(), quoted(PAIRS, [0.3, 0.5])), "of tranche 1, from"),
        (lambda: js.fit_base_correlations(pool(), quoted(PAIRS[1:], 0)), "starts at 0.05, and not"),
        (lambda: js.fit_base_correlations(pool(), quoted([0, 1], 0)), "takes all the pool's loss"),
        (lambda: js.calibrate(pool(surface()), quoted(PAIRS, 0)), "Use fit_base_correlations"),
        (lambda: js.price(pool(surface()), js.NthToDefault(1, 1)), "price only Tranches"),
        (lambda: js.BaseCorrelations([0.1, 0.05], [0.2, 0.3]), "detach must increase"),
        (lambda: js.BaseCorrelations([3, 7], [0.2, 0.3]), "at most 1"),
        (lambda: js.BaseCorrelations([0.1, 0.2], [20, 30]), "below 1"),
        (lambda: js.BaseCorrelations([0.1, 0.2], [0.2]), "disagree"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.extended
def test_derivatives_through_the_bootstrap():
    def off_market(upfront):
        quotes = eqx.tree_at(lambda q: q.upfront, quoted(PAIRS, 0), upfront)
        fitted = js.fit_base_correlations(pool(), quotes).value
        return js.price(fitted, js.Tranches([0.07, 0.12], 1)).value[0]

    upfront = jax.numpy.array([0.3, 0.04])
    wanted = [(off_market(upfront + x) - off_market(upfront - x)) / 2e-5 for x in 1e-5 * np.eye(2)]
    for gradient in (jax.grad(off_market), jax.jit(jax.grad(off_market))):
        np.testing.assert_allclose(gradient(upfront), wanted, rtol=1e-5)


@pytest.mark.slow
def test_the_correlation_greek_is_in_each_point():
    def spread(correlation):
        return pool(js.BaseCorrelations([0.05, 0.15], correlation)), js.Tranches(PAIRS, 1)

    skew, steps = np.array([0.2, 0.3]), 1e-4 * np.eye(2)
    wanted = [js.price(*spread(skew + x)).value - js.price(*spread(skew - x)).value for x in steps]
    found = js.greeks(*spread(skew))[1].correlation.value
    np.testing.assert_allclose(found, np.transpose(wanted) / 2e-4, rtol=1e-5, atol=1e-9)
