"""Surfaces from synthetic files, in Python and in specs."""

import datetime
import json

import exact
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.files.spec import read_spec

pytestmark = pytest.mark.filterwarnings("ignore:.*(Left out|shares of the spot)")

TODAY = datetime.date(2025, 3, 17)
SVI = """index,spot,expiry,maturity,forward,discount,a,b,rho,m,sigma,k_min,k_max
AAA,100,2025-08-10,0.4,101.2,0.984,0.010,0.04,-0.5,0.02,0.2,-0.4,0.3
AAA,100,2026-03-17,1,103.0,0.960,0.025,0.07,-0.5,0.03,0.3,-0.6,0.5
BBB,40,2026-03-17,1,40.4,0.961,0.060,0.08,-0.3,0.00,0.3,-0.7,0.6
"""
PUT = '[contract]\npayoff = "min-put"\nstrike = 100\nmaturity = 2026-03-17\nperformance = true\n'


def svi_volatility(k, a=0.025, b=0.07, rho=-0.5, m=0.03, sigma=0.3):
    return np.sqrt(a + b * (rho * (k - m) + np.hypot(k - m, sigma)))


def smile(strike):
    return 0.25 - 0.15 * np.log(np.asarray(strike) / 100)


def volatilities(**columns):
    strike = np.tile([80.0, 90, 100, 110, 120], 2)
    table = {"strike": strike, "expiry": np.repeat(["2025-08-10", "2026-03-17"], 5)}
    return pd.DataFrame(table | {"iv": smile(strike), "spot": 100, "date": TODAY} | columns)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "svi.csv").write_text(SVI)
    volatilities(rate=0.04).to_csv("one.csv", index=False)
    return tmp_path


def market_of(folder, keys, contract=PUT):
    (folder / "spec.toml").write_text(f'[market]\nmodel = "local-volatility"\n{keys}\n{contract}')
    return read_spec(folder / "spec.toml")


def forwards(market, time=1.0):
    own = getattr(market, "market", market).tabulated()
    return own.spot * np.exp(own.growth(0.0, time))


def test_svi_slices_are_picked_and_ordered_by_ticker(folder):
    spec = market_of(folder, 'surfaces = "svi.csv"\ntickers = ["BBB", "AAA"]\ncorrelation = 0.6')
    assert spec.assets == ["BBB", "AAA"]
    assert spec.option.maturity == 1
    assert_allclose(forwards(spec.market), [40.4, 103])
    assert spec.market.discount(1.0) == pytest.approx(0.9605, abs=6e-4)
    logs = np.array([-0.3, 0, 0.2])
    found = spec.market.surfaces[1].implied_volatility(103 * np.exp(logs), 1.0)
    assert_allclose(found, svi_volatility(logs), atol=5e-4)


def test_the_specs_rate_keeps_the_forwards_and_its_dividend_moves_them(folder):
    market = market_of(folder, 'surfaces = "svi.csv"\nrate = 0.07').market
    assert_allclose([*forwards(market), market.discount(1.0)], [103, 40.4, np.exp(-0.07)])
    curves = "curves = { times = [2025-06-30, 2026-03-17], rate = [0.03, 0.07] }"
    with pytest.warns(UserWarning, match="dividend that was given moves the file's forwards"):
        market = market_of(folder, f'surfaces = "svi.csv"\ndividend = [0, 0.02]\n{curves}').market
    assert_allclose(forwards(market), [100 * np.exp(0.07), 40 * np.exp(0.05)])


def test_a_given_spot_leaves_each_file_in_its_own_coordinates():
    with pytest.warns(UserWarning, match="spot 50 is used.* smile moves with it"):
        (moved,) = js.read_surfaces("svi.csv", ["AAA"], spot=50.0)
    assert moved.implied_volatility(51.5, 1.0) == pytest.approx(svi_volatility(0), abs=5e-4)
    with pytest.warns(UserWarning, match="spot 105 is used.* strike keeps its volatility"):
        (kept,) = js.read_surfaces("one.csv", spot=105.0)
    assert kept.implied_volatility(100.0, 1.0) == pytest.approx(0.25, abs=5e-4)
    assert kept.forward[-1] == pytest.approx(105 * np.exp(0.04))


def test_files_that_disagree(folder):
    volatilities(rate=0.04, date="2025-03-14").to_csv("old.csv", index=False)
    with pytest.raises(ValueError, match=r"old.csv is of 2025-03-14, and svi.csv of 2025-03-17"):
        js.read_surfaces(["svi.csv", "old.csv"])
    with pytest.warns(UserWarning, match="is of 2025-03-17, and is used for 2025-03-14"):
        first, *_ = js.read_surfaces(["svi.csv", "old.csv"], date=datetime.date(2025, 3, 14))
    assert first.implied_volatility(103.0, 368 / 365) == pytest.approx(svi_volatility(0), abs=5e-4)
    volatilities(rate=0.0).to_csv("yen.csv", index=False)
    with pytest.warns(UserWarning, match=r"0.00% for yen and 4.00% for one"):
        market = market_of(folder, 'surfaces = ["one.csv", "yen.csv"]').market
    assert_allclose(forwards(market), [100 * np.exp(0.04), 100])


@pytest.mark.filterwarnings("error")
def test_a_quanto_keeps_each_files_forwards_and_discounts_at_the_specs_rate(folder):
    volatilities(rate=0.0).to_csv("yen.csv", index=False)
    keys = 'surfaces = ["one.csv", "yen.csv"]\nfx_volatility = [0, 0.1]\nfx_correlation = 0.3\n'
    market = market_of(folder, keys + "rate = 0.02\ncorrelation = 0.5").market
    assert_allclose(forwards(market) * np.exp(market.spread(0.0, 1.0)), [100 * np.exp(0.04), 100])
    assert market.discount(1.0) == pytest.approx(np.exp(-0.02))
    with pytest.raises(ValueError, match="rate is missing, which a quanto needs"):
        market_of(folder, keys)


def test_a_history_gives_correlations_and_missing_spots_as_of_the_files_day(folder):
    steps = np.random.default_rng(0).normal(0, 0.003, (60, 3))
    days = pd.bdate_range(end="2025-03-31", periods=60)
    prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), days, ["other", "two", "one"])
    prices.to_csv("prices.csv")
    volatilities(rate=0.04).drop(columns="spot").to_csv("two.csv", index=False)
    market = market_of(folder, 'surfaces = ["one.csv", "two.csv"]\nhistory = "prices.csv"').market
    past = prices.loc[: str(TODAY), ["one", "two"]]
    assert_allclose(market.spot, [100, past.two.iloc[-1]])
    assert_allclose(market.correlation, np.log(past).diff().corr())


def test_american_prices_give_back_their_volatilities():
    terms = [[0.25, 2.0], [75.0, 90.0, 99.0, 115.0, 130.0]]
    chain = pd.MultiIndex.from_product(terms, names=["expiry", "strike"]).to_frame(False)
    chain["type"] = np.where(chain.strike < 110, "put", "call")
    chain["price"] = [
        exact.american(
            lambda s, x=x: ((s - x.strike) * (-1 if x.type == "put" else 1)).clip(0),
            100,
            0.07,
            0.05,
            smile(x.strike),
            x.expiry,
            (),
            801,
            200,
        )[0]
        for x in chain.itertuples()
    ]
    given = {"spot": 100.0, "rate": 0.07, "dividend": 0.05}
    (surface,) = js.read_surfaces(chain, exercise="american", **given)
    assert len(surface.strike) == 8  # two are below min_delta
    assert_allclose(surface.volatility, smile(surface.strike), atol=2e-4)
    (naive,) = js.read_surfaces(chain, exercise="european", **given)
    assert np.max(naive.volatility - smile(naive.strike)) > 0.01


@pytest.mark.parametrize("quoted", ["prices", "volatilities"])
def test_a_wide_quote_counts_for_less(quoted):
    strike = np.arange(80.0, 122, 2)
    is_wide, sign = strike == 96, np.where(strike < 100, -1, 1)
    sides = [smile(strike) + 0.015 * is_wide + x * np.where(is_wide, 0.02, 0.001) for x in (-1, 1)]
    table = pd.DataFrame({"strike": strike, "T": 0.5, "type": np.where(sign < 0, "put", "call")})
    if quoted == "prices":
        bid, ask = (
            [
                exact.black_scholes(s, 100, k, 0, 0, v, 0.5)
                for s, k, v in zip(sign, strike, x, strict=True)
            ]
            for x in sides
        )
        table = table.assign(bid=bid, ask=ask)
    else:
        table = table.assign(bid_iv=sides[0], ask_iv=sides[1])
    (surface,) = js.read_surfaces(table, spot=100.0, rate=0.0)
    assert_allclose(surface.layout.half_spread, (sides[1] - sides[0]) / 2, rtol=0.01)
    assert_allclose(surface.implied_volatility(strike, 0.5), smile(strike), atol=2e-4)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",rho,", ",skew,", "without the parameter rho"),
        ("-0.3,0.00", "-3,0.00", "line 4: the rho must be from -1 to 1"),
        (",0.960,", ",96.0,", "line 3: the discount must be a factor"),
        (",0.025,", ",,", "line 3: the a is blank"),
        (",0.025,", ",-0.025,", "line 3: the total variance is not positive"),
        ("index,", "flavour,", "line 4: this asset has a second slice"),
        ("AAA,100,2026", "AAA,101,2026", "line 3: the spot differs"),
        ("AAA,100,2026", "aaa,101,2026", "line 3: the spot differs"),
        (",discount,", ",other,", "no column discount or rate"),
        (",forward,", ",other,", "no column forward or dividend"),
    ],
)
def test_a_faulty_slice_is_named(folder, old, new, cause):
    (folder / "svi.csv").write_text(SVI.replace(old, new))
    with pytest.raises(ValueError, match=f"svi.csv: .*{cause}"):
        js.read_surfaces("svi.csv")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("", "surfaces is missing"),
        ('surfaces = "svi.csv"\ntickers = ["AAB"]', "none called 'AAB'"),
        ('surfaces = "svi.csv"\ntickers = ["X", "Y"]', "none called 'X'"),
        ('surfaces = "svi.csv"\nvolatility = 0.2', "volatility comes from the surfaces"),
        ('surfaces = "svi.csv"\nspot = [1, 2, 3]', "spot has 3 entries, but there are 2"),
        ('surfaces = "svi.csv"\nday_count = "act/360"', "act/365"),
        ('surfaces = [{ file = "one.csv", exercize = "american" }]', "keys file, exercise"),
        ('surfaces = [{ file = "one.csv", min_maturity = 3 }]', "10 before min_maturity"),
    ],
)
def test_a_faulty_spec_names_its_cause(folder, keys, cause):
    with pytest.raises(ValueError, match=cause):
        market_of(folder, keys)


def test_quotes_that_the_fit_misses_name_their_file():
    volatilities(rate=0.04, iv=np.repeat([0.4, 0.2], 5)).to_csv("inverted.csv", index=False)
    with pytest.warns(UserWarning, match=r"inverted.csv: The surface misses"):
        js.read_surfaces(["one.csv", "inverted.csv"])


def test_inspect_knows_svi_slices():
    report = json.loads(CliRunner().invoke(app, ["inspect", "svi.csv", "--json"]).stdout)
    wanted = {"kind": "svi", "assets": ["AAA", "BBB"], "date": "2025-03-17", "slices": [2, 1]}
    assert wanted.items() <= report.items()


@pytest.mark.extended
@pytest.mark.optimised
def test_the_command_gives_the_vega_to_each_quote(folder):
    contract = '[contract]\npayoff = "put"\nstrike = 90\nmaturity = 1'
    market_of(folder, 'surfaces = "one.csv"', f'{contract}\n[method]\nname = "finite-difference"')
    report = json.loads(
        CliRunner().invoke(app, ["price", "spec.toml", "--quote-vegas", "--json"]).stdout
    )
    down, middle, up = (
        exact.black_scholes(-1, 100, 90, 0.04, 0, smile(90) + x, 1) for x in (-1e-4, 0, 1e-4)
    )
    assert report["price"] == pytest.approx(middle, abs=0.01)
    quotes = pd.DataFrame(report["quote_vegas"][0])
    assert quotes.vega.sum() == pytest.approx((up - down) / 2e-4, rel=0.01)
    assert list(quotes.loc[quotes.vega.idxmax(), ["maturity", "strike"]]) == [1, 90]
    assert (
        "Vega by maturity"
        in CliRunner().invoke(app, ["price", "spec.toml", "--quote-vegas"]).stdout
    )


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore")
def test_spys_american_chain_has_the_volatilities_of_spx(shared_data):
    files = [shared_data / f"market/chain_cboe_{x}_2023-09-14.csv" for x in ("spx", "spy")]
    index, fund = js.read_surfaces(files, rate=0.055)
    shares, times = np.array([[0.9], [1.0], [1.05]]), np.array([0.25, 0.5, 1.0])
    found = [x.implied_volatility(shares * x.spot, times) for x in (index, fund)]
    assert_allclose(*found, atol=0.006)
