"""From Heston's calibration to the market of a note."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulation import KEY, QUICK, assert_covers
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.files.spec import read_spec
from jaxtensor.solvers.models.curves import accumulated

pytestmark = pytest.mark.optimised

VARIANCE = {"v0": 0.05, "kappa": 1.8, "theta": 0.08, "sigma": 0.7, "rho": -0.6}
TIMES, RATES, YIELDS = np.array([[0.25, 1.0, 2.0], [0.01, 0.03, 0.06], [0.04, 0.0, 0.02]])
FORWARDS = 100 * np.exp((RATES - YIELDS) * TIMES)
TERMS = dict(
    zip(["maturity", "rate", "dividend"], np.repeat([TIMES, RATES, YIELDS], 4, 1), strict=True)
)
TERMS["strike"] = np.tile([80.0, 90, 100, 110], 3)
START = js.Heston(100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.5, rate=0.0)
SMILE = 0.26 - 0.002 * (TERMS["strike"] - 100) / (1 + TERMS["maturity"])


def forwards(market, times=TIMES):
    growth = [accumulated(market.rate, 0, t) - accumulated(market.dividend, 0, t) for t in times]
    return market.spot * np.exp(np.reshape(growth, (len(times), -1)))


@pytest.fixture(scope="module")
def fit():
    return js.calibrate(START, js.Quotes(**TERMS, volatility=SMILE))


def test_the_market_has_the_quotes_forwards_and_the_value_is_as_released(fit):
    market = fit.stats.market
    assert_allclose(forwards(market)[:, 0], FORWARDS)
    assert_allclose([market.discount(t) for t in TIMES], np.exp(-RATES * TIMES))
    assert market.rho == fit.value.rho
    assert (type(fit.value), fit.value.rate, len(fit.stats)) == (js.Heston, 0, 7)


@pytest.mark.extended
def test_a_simulation_of_it_reprices_a_quote(fit):
    found = js.price(fit.stats.market, js.Option(js.Call(110.0), 2.0), QUICK, key=KEY)
    assert_covers(found, fit.stats.prices[-1])


@pytest.mark.slow
def test_it_is_differentiable_in_the_quotes_rates():
    def discount(rate):
        quotes = js.Quotes(**TERMS | {"rate": rate}, volatility=SMILE)
        return js.MultiHeston.from_calibrations([js.calibrate(START, quotes)]).discount(2.0)

    assert_allclose(jax.grad(discount)(TERMS["rate"])[-4:], -np.exp(-0.12) / 2)


def test_several_assets_keep_their_forwards_on_one_discount_curve(fit):
    short = js.MultiHeston(50.0, **VARIANCE, rate=js.Curve([0.5, 1.0], [0.02, 0.02]), dividend=0.05)
    joined = js.MultiHeston.from_calibrations([short, fit], 0.5)
    assert_allclose(forwards(joined, TIMES[:2]).T, [50 * np.exp(-0.03 * TIMES[:2]), FORWARDS[:2]])
    assert joined.discount(1.0) == pytest.approx(np.exp(-0.03))
    with pytest.raises(ValueError, match="ends at 1, before the maturity"):
        joined.events(2.0)
    longer = js.MultiHeston.from_calibrations([short, fit], rate=0.1, until=3.0)
    assert_allclose(forwards(longer, [2, 3]), [[50, 100]] * np.exp(np.outer([2, 3], [-0.03, 0.04])))
    with pytest.raises(TypeError, match="lacks the curves"):
        js.MultiHeston.from_calibrations([fit.value])


def test_the_commands_json_goes_into_a_spec(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(TERMS).assign(iv=SMILE, spot=100, date="2025-03-17").to_csv("quotes.csv")
    (tmp_path / "fit.toml").write_text('[market]\nmodel = "heston"\n[quotes]\nfile = "quotes.csv"')
    printed = CliRunner().invoke(app, ["calibrate", "fit.toml", "--json"]).stdout
    (tmp_path / "fit.json").write_text(printed)
    (tmp_path / "other.json").write_text(json.dumps(json.loads(printed) | {"date": "2025-03-18"}))

    def spec_of(keys):
        contract = '[contract]\npayoff = "min-put"\nstrike = 100\nmaturity = 2026-03-17'
        (tmp_path / "note.toml").write_text(f'[market]\nmodel = "heston"\n{keys}\n{contract}')
        return read_spec(tmp_path / "note.toml")

    spec = spec_of('calibrations = ["fit.json", "fit.json"]\ncorrelation = 0.5\nspot = [100, 50]')
    assert_allclose(forwards(spec.market), np.outer(FORWARDS, [1, 0.5]))
    assert_allclose(spec.market.rho, fit.value.rho, rtol=1e-4)
    assert (spec.option.maturity, spec.market.correlation) == (1, 0.5)
    with pytest.raises(
        ValueError, match=r"fit.json is of 2025-03-17, and .*other.json of 2025-03-18"
    ):
        spec_of('calibrations = ["fit.json", "other.json"]')
    with pytest.raises(ValueError, match=r"quotes.csv: is not what `jaxtensor calibrate --json`"):
        spec_of('calibrations = "quotes.csv"')
