"""Tranches on IMM dates, with day counts, accrued coupons and amortisation."""

import datetime

import jax
import numpy as np
import pytest
from copula_quadrature import DAY, RATE, quadrature
from credit_cash_flows import simulated_legs
from credit_chain import Chain

from jaxtensor import solvers as js

Date = datetime.date
POINTS = np.array([0, 0.03, 0.07, 0.15, 0.3, 1])
PAIRS = np.c_[POINTS[:-1], POINTS[1:]]
TRADE = Date(2025, 2, 12)


def pool_of(groups, **dependence):
    sizes, *terms = zip(*groups, strict=True)
    intensity, recovery = (x[0] if len(set(x)) == 1 else np.repeat(x, sizes) for x in terms)
    return js.CreditPool(intensity, rate=RATE, recovery=recovery, names=sum(sizes), **dependence)


@pytest.mark.parametrize(
    ("groups", "correlation"),
    [([(100, 0.01, 0.4), (25, 0.01, 0.4)], 0.3), ([(20, 0.008, 0.4), (10, 0.05, 0.2)], 0.6)],
)
def test_the_copula_matches_a_quadrature_to_a_tenth_of_a_basis_point(groups, correlation):
    running = np.array([0.05, 0.05, 0.01, 0.01, 0.0025])
    contract = js.Tranches(POINTS, 5, trade_date=TRADE, running=running)
    solution = js.price(pool_of(groups, copula_correlation=correlation), contract)
    protection, annuity, accrued = quadrature(groups, correlation, PAIRS, TRADE, Date(2029, 12, 20))
    upfront, stats = protection - running * annuity, solution.stats
    np.testing.assert_allclose(solution.value, protection / annuity, rtol=0, atol=1e-5)
    np.testing.assert_allclose(stats.upfront, upfront, rtol=0, atol=1e-5)
    np.testing.assert_allclose(stats.dirty_upfront, upfront - running * accrued, rtol=0, atol=1e-5)
    np.testing.assert_allclose(stats.accrued, running * 55 / 360)  # from 20 December
    assert "accrued" in repr(stats)


def test_each_tranche_may_have_its_own_maturity():
    groups, ends = [(20, 0.008, 0.4), (10, 0.05, 0.2)], [Date(2026, 6, 20), Date(2025, 12, 20)]
    contract = js.Tranches(PAIRS[[0, 4, 4]], [ends[0], 1, ends[0]], trade_date=str(TRADE))
    stats = js.price(pool_of(groups, copula_correlation=0.3), contract, js.Recursion(1e-5)).stats
    each = [np.array(quadrature(groups, 0.3, PAIRS, TRADE, end)[:2]) for end in ends]
    wanted = np.c_[each[0][:, 0], each[1][:, 4], each[0][:, 4]]
    np.testing.assert_allclose([stats.protection, stats.annuity], wanted, rtol=1e-5)


def test_the_schedules_are_quantlibs():
    ql = pytest.importorskip("QuantLib")
    first = Date(2019, 12, 1)
    for trade in (first + k * DAY for k in range(700)):
        today, rule = ql.Date.from_date(trade), ql.DateGeneration.CDS2015
        end = ql.cdsMaturity(today, ql.Period("3Y"), rule)
        terms = ql.WeekendsOnly(), ql.Following, ql.Unadjusted, rule, False
        days = [x.to_date() for x in ql.Schedule(today, end, ql.Period("3M"), *terms)]
        days = [*days[days[1] <= trade + DAY : -1], days[-1] + DAY]
        since = np.array([(x - trade - DAY).days for x in days])
        schedule = js.NthToDefault(1, 3, trade_date=trade).schedules[0]
        np.testing.assert_allclose(schedule.dates, since[1:] / 365)
        np.testing.assert_allclose(schedule.fractions, np.diff(since) / 360)
        assert schedule.accrued == pytest.approx(-since[0] / 360)


CONTAGIOUS = [(6, 0.03, 0.4), (4, 0.1, 0.15)]


@pytest.mark.parametrize(
    "contract",
    [
        lambda: js.Tranches([0, 0.1, 0.5, 1], [2, 1, 2], trade_date=TRADE),
        lambda: js.Tranches([0, 0.1, 0.5, 1], 2, amortise=True, day_count="act/360"),
    ],
)
def test_the_forward_equation_matches_the_chain(contract):
    pool = pool_of(CONTAGIOUS, contagion=0.5)
    stats, wanted = js.price(pool, contract()).stats, Chain(pool).swap_legs(contract())
    gaps = np.abs(np.array([stats.protection, stats.annuity, stats.expected_loss]) - wanted)
    assert (gaps <= np.array(stats.errors) + 1e-9).all()
    assert (gaps <= 1e-4 * wanted).all()


def test_the_chain_matches_the_quadrature_for_independent_names():
    legs = Chain(pool_of(CONTAGIOUS)).swap_legs(js.Tranches(POINTS, 1, trade_date=TRADE))
    wanted = quadrature(CONTAGIOUS, 0, PAIRS, TRADE, Date(2025, 12, 20))[:2]
    np.testing.assert_allclose(legs[:2], wanted, rtol=1e-6)


@pytest.mark.parametrize("dependence", [{"copula_correlation": 0.3}, {"contagion": 0.4}])
def test_the_whole_amortising_pool_is_the_index(dependence):
    pool = js.CreditPool(0, rate=RATE, names=10, **dependence)
    pool = js.fit_intensities(pool, [0.02, 0.03], [1, 2], trade_date=TRADE).value
    index = js.Tranches([[0, 1], [0, 1]], [1, 2], trade_date=TRADE)
    np.testing.assert_allclose(js.price(pool, index).value, [0.02, 0.03], rtol=1e-5)


@pytest.mark.extended
def test_derivatives_of_a_dated_contract():
    def value(recovery, trade=TRADE):
        pool = js.CreditPool(0.05, rate=RATE, names=10, recovery=recovery, copula_correlation=0.3)
        return pool, js.Tranches([0, 0.3, 1], "2026-06-20", trade_date=trade)

    def annuity(recovery):
        return js.price(*value(recovery)).stats.annuity[1]

    difference = (annuity(0.451) - annuity(0.449)) / 0.002
    np.testing.assert_allclose(jax.jit(jax.grad(annuity))(0.45), difference, rtol=1e-4)
    before, after = (js.price(*value(0.45, TRADE + k * DAY)).value for k in (-1, 1))
    theta = js.greeks(*value(0.45))[1].theta.value
    np.testing.assert_allclose(theta, (after - before) * 365 / 2, rtol=2e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"maturity": "2029-12-20"}, "must be a number without a trade_date"),
        ({"maturity": "2024-12-20", "trade_date": TRADE}, "after the trade date"),
        ({"maturity": 4.9, "trade_date": TRADE}, "whole quarters"),
        ({"maturity": 5, "trade_date": "12/2/25"}, "not a date"),
        ({"maturity": 5, "trade_date": TRADE, "payments_per_year": 2}, "quarterly"),
        ({"maturity": 5, "day_count": "act/364"}, "day_count must be one of"),
        ({"maturity": [5, 7]}, "one maturity or 5"),
        ({"maturity": []}, "empty"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        js.Tranches(POINTS, **terms)


def test_simulated_cash_flows_agree_with_contagion_and_a_factor():
    pool = js.CreditPool(0.08, rate=RATE, names=10, contagion=0.5, factor=js.Factor(0.5))
    contract = js.Tranches([0, 0.1, 0.3, 1], [1, 2, 2], trade_date=TRADE)
    stats, (means, stderrs) = js.price(pool, contract).stats, simulated_legs(pool, contract, 40_000)
    assert (np.abs(np.array([stats.protection, stats.annuity]) - means) < 3.5 * stderrs).all()
    assert stderrs[1, 2] < 2e-3  # a tenth of what ACT/360 adds
