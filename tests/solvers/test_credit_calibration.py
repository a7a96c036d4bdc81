"""Fits to tranche quotes with market conventions."""

import equinox as eqx
import jax
import numpy as np
import pytest
from credit_chain import Chain

from jaxtensor import solvers as js

TRADE = "2025-03-20"  # a roll, so five years last for 5.25


def copula(correlation, intensity=0.01):
    return js.CreditPool(intensity, rate=0.03, names=25, copula_correlation=correlation)


@pytest.fixture(scope="module")
def senior():
    """The upfronts of two tranches as they trade, and the par spread of the senior one."""
    solution = js.price(copula(0.37), tranches(trade_date=TRADE))
    return solution.stats.upfront, float(solution.value[1])


def tranches(coupon=0.01, **terms):
    return js.Tranches([[0, 0.05], [0.15, 1]], 5, running=[0.05, coupon], **terms)


def test_a_senior_upfront_without_dates_is_not_misread_in_silence(senior):
    upfront, spread = senior
    fit = js.calibrate(copula(0.2), js.TrancheQuotes(tranches(trade_date=TRADE), upfront))
    assert float(fit.value.copula_correlation) == pytest.approx(0.37, rel=1e-6)
    with pytest.warns(UserWarning, match="Tranche 1 is read as .* Give the trade_date") as caught:
        js.calibrate(copula(0.2), js.TrancheQuotes(tranches(), upfront))
    read = float(str(caught[0].message).split(" bp")[0].split()[-1])
    assert 0.3 < read / (1e4 * spread) < 0.6


def test_a_quote_that_implies_no_value_is_refused():
    with pytest.raises(ValueError, match=r"tranche 1 implies .* worth -.* riskless annuity"):
        js.calibrate(copula(0.2), js.TrancheQuotes(tranches(), [0.3, -0.047]))
    # The riskless annuity is 4.63, and the pool's defaults take it below 4.6.
    quotes = js.TrancheQuotes(tranches(), [0.9, -0.046])
    with pytest.raises(ValueError, match=r"tranche 1 implies .* the fit's annuity"):
        js.calibrate(copula(0.2, 0.08), quotes, throw=False)


def test_one_fit_covers_several_maturities():
    def pool(contagion):
        return js.CreditPool(0, rate=0.03, names=10, contagion=contagion)

    spreads, pairs = [0.02, 0.03], [[0, 0.1], [0.1, 0.3]] * 2
    contract = js.Tranches(pairs, [1, 1, 2, 2], running=0.01, trade_date=TRADE)
    truth = js.fit_intensities(pool(0.8), spreads, [1, 2], trade_date=TRADE).value
    protection, annuity, _ = Chain(truth).swap_legs(contract)
    quotes = js.TrancheQuotes(contract, protection - 0.01 * annuity, spreads=spreads)
    fit = js.calibrate(pool(0.1), quotes)
    assert float(fit.value.contagion) == pytest.approx(0.8, rel=1e-5)
    np.testing.assert_allclose(fit.value.intensity, truth.intensity, rtol=1e-5)
    assert fit.stats.rmse < 1e-5


@pytest.mark.extended
def test_the_search_by_differences_ends_where_the_compiled_one_does():
    def fitted(upfront):
        quotes = js.TrancheQuotes(js.Tranches([0, 0.1, 0.3], 1, running=0.01), 0.1, spreads=0.02)
        quotes = eqx.tree_at(lambda q: q.upfront, quotes, upfront)
        pool = js.CreditPool(0, rate=0.03, names=10, contagion=0.1)
        fit = js.calibrate(pool, quotes, js.ForwardEquation(steps=16), rtol=1e-12)
        return fit.value.contagion, fit.stats.rmse

    upfront = jax.numpy.array([0.14, 0.002])  # which no contagion fits
    np.testing.assert_allclose(fitted(upfront), jax.jit(fitted)(upfront), rtol=1e-4)
