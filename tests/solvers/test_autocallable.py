"""Autocallables' prices, chances, Greeks and fair coupons, against NumPy's."""

import json
import logging

import equinox as eqx
import jax
import note_cases
import numpy as np
import pytest
from note_cases import bumped, issuer_callable, random_sheet, simulate, with_stderr, write_spec
from scipy.optimize import brentq
from scipy.stats import norm
from simulation import KEY, assert_covers
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.files.spec import read_spec

METHOD = js.LongstaffSchwartz(pricing_paths=2**16, outer_paths=512, inner_paths=64)
MARKET = js.BlackScholes(100.0, 0.3, 0.05)
DATES = [0.25, 0.5, 0.75, 1.0]


def quarterly(coupon=3.0, **terms):
    """With `call="issuer"`, that of `issuer_callable`."""
    usual = {"coupon_barrier": 0.9, "memory": True, "first_call": 2, "knock_in": 0.75}
    return js.Autocallable(DATES, coupon, payment_dates=np.add(DATES, 0.1), **usual | terms)


def assert_alike(found, plain, width):
    """Two estimates with their standard errors, which must be below `width`."""
    error = np.hypot(found[1], plain[1])
    assert abs(found[0] - plain[0]) <= 3.5 * error + 1e-6
    assert error < width


@pytest.mark.parametrize("seed", [1, pytest.param(5, marks=pytest.mark.extended)])
def test_a_random_note_from_a_spec_and_its_history(seed, tmp_path):
    sheet = random_sheet(seed)
    market, note, *_ = read_spec(write_spec(tmp_path, sheet))
    solution, plain = js.price(market, note, METHOD, key=KEY), simulate(sheet, 100_000)
    stats = solution.stats
    assert_alike((solution.value, stats.error / 1.96), with_stderr(plain.value), note.nominal / 800)
    assert_alike(stats.knock_in_probability, with_stderr(plain.knocked_in), 0.004)
    assert_alike(stats.expected_life, with_stderr(plain.life), 0.004)
    *calls, never = zip(*stats.call_probability, strict=True)
    for date, chance in enumerate(calls, note.past.passed):
        assert_alike(chance, with_stderr(plain.end == date), 0.004)
    assert never[0] == 0


def test_greeks_see_the_jumps_and_the_lags(tmp_path):
    sheet = random_sheet(1)
    market, note, *_ = read_spec(write_spec(tmp_path, sheet))
    _, found = js.greeks(market, note, METHOD, key=KEY)
    for name, key, size in [
        ("delta", "spot", 0.02 * sheet.market["spot"][0]),
        ("vega", "volatility", 0.02),
        ("rho", "rate", 0.01),
        ("theta", "time", 0.005),
    ]:
        plain = bumped(sheet, key, size, 200_000)
        assert_alike([np.ravel(x)[0] for x in getattr(found, name)], plain, abs(plain[0]) / 6)


@pytest.mark.extended
def test_derivatives_in_the_terms_under_jit(tmp_path):
    sheet = random_sheet(1)
    market, note, *_ = read_spec(write_spec(tmp_path, sheet))
    found = jax.jit(jax.grad(lambda x: js.price(market, x, METHOD, key=KEY).value))(note)
    for name in ("coupon", "coupon_barrier", "call_level", "knock_in"):
        slope, stderr = bumped(sheet, name, 0.01, 400_000)
        assert abs(getattr(found, name).sum() - slope) < 3.5 * stderr + 0.06 * abs(slope)
        assert stderr < 0.1 * abs(slope)


def test_lags_under_a_curve_and_a_chance_of_loss_in_closed_form():
    """Digital coupons, and a down-and-in put that is seen at the maturity."""
    market = js.BlackScholesCurves(100.0, 0.3, js.Curve([0.5, 1.0, 2.0], [0.01, 0.04, 0.12]))
    paid = np.array([0.75, 2.0])
    note = js.Autocallable(
        [0.5, 1.0], [4.0, 6.0], payment_dates=paid, coupon_barrier=0.9, call="none", knock_in=0.7
    )
    growth, deviation = np.array([0.005, 0.04]), 0.3 * np.sqrt([0.5, 1.0])
    met = norm.cdf((growth - np.log(0.9)) / deviation - deviation / 2)
    low = (np.log(0.7) - 0.04) / 0.3 + 0.15
    repaid = 100 * (norm.sf(low) + np.exp(0.04) * norm.cdf(low - 0.3))
    solution = js.price(market, note, METHOD, key=KEY)
    assert_covers(solution, np.exp([-0.0225, -0.24]) @ (met * [4, 6] + [0, repaid]), width=0.002)
    assert_alike(solution.stats.loss_probability, (norm.cdf(low), 0), 0.003)
    with pytest.raises(ValueError, match="curve of rate ends at 2"):
        js.price(market, js.Autocallable([1.0], 1.0, payment_dates=[2.1]), key=KEY)


@pytest.mark.extended
def test_the_issuers_call_and_its_fair_coupon():
    note = quarterly(call="issuer")
    assert_covers(js.price(MARKET, note, METHOD, key=KEY), issuer_callable(3.0), width=0.002)
    found = js.fair_coupon(MARKET, quarterly(0.5, call="issuer"), METHOD, key=KEY, issue_price=102)
    truth = brentq(lambda coupon: issuer_callable(coupon) - 102, 0, 20, xtol=1e-4)
    assert abs(found.value - truth) < 1.7 * found.stats.error < 0.03 * truth


def test_a_fair_coupon_keeps_the_pattern_of_a_list(tmp_path):
    sheet = random_sheet(1)
    market, note, *_ = read_spec(write_spec(tmp_path, sheet))
    pattern = np.linspace(0.5, 1, len(note.dates))
    note = eqx.tree_at(lambda x: x.coupon, note, jax.numpy.asarray(pattern))
    found = js.fair_coupon(market, note, METHOD, key=KEY)
    np.testing.assert_allclose(found.value, found.value[-1] * pattern)
    fair = sheet._replace(contract=sheet.contract | {"coupon": np.asarray(found.value)})
    none = sheet._replace(contract=sheet.contract | {"coupon": 0.0})
    value, stderr = with_stderr(simulate(fair, 400_000).value)
    slope = (value - simulate(none, 400_000).value.mean()) / found.value[-1]
    error = slope * found.stats.error[-1] / 1.96
    assert_alike((float(note.nominal), error), (value, stderr), note.nominal / 1000)
    with pytest.raises(ValueError, match="hardly rises"):
        js.fair_coupon(MARKET, quarterly(coupon_barrier=9.0), METHOD, key=KEY)


def test_other_numbers_and_another_past_compile_nothing(caplog):
    js.price(MARKET, quarterly(), METHOD, key=KEY)
    other = js.Autocallable(
        [-0.2, 0.2, 0.4, 0.7, 1.3],
        [1.0, 2.0, 3.0, 4.0, 5.0],
        nominal=1000,
        initial_levels=90.0,
        coupon_barrier=0.8,
        memory=True,
        call_level=[1.1, 1.05, 1.0, 0.95, 0.9],
        knock_in=0.5,
        coupons_owed=1,
    )
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        js.price(MARKET, other, METHOD, key=KEY)
    assert [x.message[:80] for x in caplog.records if "Compiling" in x.message] == []


def test_the_command_reports_the_chances_and_the_past(tmp_path):
    sheet = random_sheet(1)
    path = write_spec(tmp_path, sheet)
    path.write_text(path.read_text() + "\n[method]\npricing_paths = 65536")

    def printed(*flags):
        result = CliRunner().invoke(app, ["price", str(path), *flags])
        assert result.exit_code == 0, result.stderr
        return result.stdout

    report = json.loads(printed("--json"))
    later = [str(x) for x in sheet.contract["dates"] if x > note_cases.TODAY.item()]
    assert report["observation_dates"] == later
    assert report["call_probability"]["value"][:-1] == pytest.approx(report["ended"][:-1])
    assert np.dot(report["ended"], report["dates"]) == pytest.approx(
        report["expected_life"]["value"], rel=1e-5
    )
    assert report["past"]["unpaid"][0]["amount"] == np.ravel(sheet.contract["coupon"])[0]
    table = printed("--fair-coupon", "--issue-price", str(0.99 * sheet.contract["nominal"]))
    for words in ("Fair coupon", f"Call on {later[-2]}", "Knock-in", "Expected life", "to be paid"):
        assert words in table
