"""Files in vendors' layouts. Those in `layouts` are synthetic, as are those written here.

The chains are of 2025-03-17, at a spot of 100, a rate of 5% and a volatility of 25%.
"""

import datetime
import json
from pathlib import Path

import exact
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.files.calibration_spec import read_calibration_spec
from jaxtensor.solvers.files.spec import read_spec

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FILES = Path(__file__).with_name("layouts")
TODAY, YEARS = datetime.date(2025, 3, 17), [31 / 365, 368 / 365]


def trades(file):
    return len(js.find_arbitrage(file.chain).value.trades)


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.mark.parametrize(
    ("name", "days", "last"),
    [
        ("spanish_fields.csv", 40, {"history_spanish_fields": 50.07}),
        ("polish_fields.csv", 40, {"history_polish_fields": 50.07}),
        ("numbered_fields.csv", 40, {"QZX": 50.07}),
        ("date_price_pairs.csv", 40, {"QZX": 50.07, "WVB": 99.96}),
        ("bdh_name_errors.xlsx", 39, {"QZX Index": 50.07}),
        ("strict_ooxml.xlsx", 40, {"history_strict_ooxml": 50.07}),
    ],
)
def test_histories(name, days, last):
    prices = js.read_prices(FILES / f"history_{name}")
    assert (len(prices), prices.iloc[-1].to_dict()) == (days, last)
    assert prices.loc["2025-01-03"].iloc[0] == 50.71
    assert prices.count().iloc[-1] == (38 if "WVB" in last else days)


def test_a_row_whose_date_failed_is_reported():
    with pytest.warns(UserWarning, match=r"line 7 has #NAME\?"):
        js.read_prices(FILES / "history_bdh_name_errors.xlsx")


def test_a_year_of_trading_every_day_has_365_returns():
    prices = js.read_prices(FILES / "history_seven_days.csv")
    with pytest.warns(UserWarning, match="365 days"):
        assert js.BlackScholes.from_history(prices, 0).volatility == pytest.approx(0.597, abs=5e-4)
    found = js.BlackScholes.from_history(prices, 0, days_per_year=252).volatility
    assert found == pytest.approx(0.496, abs=5e-4)


def test_spots_are_the_traded_closes_of_the_valuation_date(tmp_path):
    path = FILES / "history_past_date.csv"
    market = f"[market]\nhistory = '{path}'\ndate = 2023-06-30\nrate = 0.0\n"
    (tmp_path / "s.toml").write_text(market + "[contract]\npayoff='put'\nstrike=50\nmaturity=1")
    assert read_spec(tmp_path / "s.toml").market.spot[0] == pytest.approx(56.12)
    table, day = pd.read_csv(path), datetime.date(2023, 6, 30)
    returns = js.read_prices(path, date=day).iloc[:, 0].pct_change()
    assert_allclose(returns, table["Adj Close"].pct_change()[: len(returns)], atol=1e-14)
    with pytest.warns(UserWarning, match="adjusted closes only"):
        js.read_prices(table.drop(columns="Close"), date=day)


@pytest.mark.parametrize(
    ("name", "quotes", "american", "spot", "given"),
    [
        ("contract_id.csv", 28, True, None, {}),
        ("effective_date.csv", 28, False, None, {}),
        ("cboe_old.dat", 28, True, [99.99, 100.01], {}),
        ("contract_name.csv", 14, True, None, {}),
        ("expiry_and_T.csv", 28, True, None, {}),
        ("bars_in_symbol.csv", 28, False, None, {"date": TODAY}),
        ("call_put_columns.csv", 28, False, None, {}),
        ("refinitiv.csv", 28, False, [100, 100], {}),
        ("coin_prices.csv", 28, False, [100, 100], {"date": TODAY}),
        ("last_bid_price.csv", 28, True, [100, 100], {}),
    ],
)
def test_chains(name, quotes, american, spot, given):
    file = js.read_chain(FILES / f"chain_{name}", rate=0.05, **given)
    chain, table = file.chain, file.table
    assert (len(table), chain.american, file.date) == (quotes, american, TODAY)
    assert chain.spot is None if spot is None else np.allclose(chain.spot, spot, 1e-4)
    assert_allclose(np.unique(chain.maturity), YEARS)
    sign = np.where(chain.kind == "call", 1, -1)
    truth = exact.black_scholes(sign, 100, chain.strike, 0.05, 0, 0.25, chain.maturity)
    plain = (sign > 0) | (chain.strike < 100) & (chain.maturity < 1) | (not american)
    assert_allclose(((chain.bid + chain.ask) / 2)[plain], truth[plain], atol=0.06)
    if "refinitiv" not in name:  # closes have no spread, so their rounding is an arbitrage
        assert trades(file) == 0


def test_a_stale_spot_is_not_traded_or_fitted():
    path, doubt = FILES / "chain_stale_spot.csv", r"implies a spot near 100\.?\d?, and not 98"
    with pytest.warns(UserWarning, match=doubt):
        file = js.read_chain(path)
    assert (len(file.lines), trades(file), trades(js.read_chain(path, spot=100))) == (24, 0, 0)
    with pytest.warns(UserWarning, match=doubt):
        assert trades(js.read_chain(path, spot=98)) > 0
    with pytest.warns(UserWarning, match=doubt):
        found = js.read_quotes(path)
    assert found.spot == pytest.approx(100, abs=0.3) and 0 < found.quotes.rate[0] < 0.07
    assert js.read_quotes(path, spot=100).quotes.rate[0] == pytest.approx(0.05, abs=0.005)


def test_days_are_told_from_years_by_the_volatilities():
    path = FILES / "chain_expiry_in_days.csv"
    with pytest.warns(UserWarning, match="taken for days"):
        assert_allclose(js.read_chain(path).chain.maturity * 365, np.repeat([11, 32], 8))
    assert set(js.read_chain(path, expiry_unit="years").chain.maturity) == {11, 32}


def test_a_chain_without_an_expiry_asks_for_it():
    path = FILES / "chain_strike_in_middle.csv"
    with pytest.raises(ValueError, match=r"option expiry\. Its columns are 'OI', 'IV'"):
        js.read_chain(path)
    chain = js.read_chain(path, expiry=datetime.date(2025, 4, 17), date=TODAY).chain
    assert len(chain.bid) == 14 and (chain.kind[0], chain.bid[0]) == ("call", 20.29)
    done = command("arbitrage", path, "--expiry", 31, "--expiry-unit", "days", "--json")
    assert json.loads(done.stdout)["expiries"][0]["expiry"] == pytest.approx(YEARS[0])


def test_volatilities_in_percent_or_as_bids_and_asks():
    for name, given in [("surface_bid_ask_vols", {}), ("chain_refinitiv", {"rate": 0.05})]:
        file = js.read_quotes(FILES / f"{name}.csv", **given)
        assert file.spot == pytest.approx(100, abs=1e-3)
        assert_allclose(file.quotes.volatility, np.full(28 if given else 14, 0.25))
        assert_allclose(file.quotes.rate - file.quotes.dividend, 0.05, atol=1e-4)
    with pytest.raises(ValueError, match="holds volatilities"):
        js.read_chain(FILES / "surface_bid_ask_vols.csv")


def test_roots_keep_settlements_and_deliverables_apart(tmp_path):
    file = js.read_chain(FILES / "chain_root_column.csv")
    assert (set(file.chain.root), file.date, trades(file)) == (
        {"SPX", "SPXW"},
        datetime.date(2025, 3, 20),
        0,
    )
    command("arbitrage", FILES / "chain_root_column.csv", "--repair", tmp_path / "out.csv")
    assert trades(js.read_chain(tmp_path / "out.csv")) == 0
    with pytest.warns(UserWarning, match="2 of XYZ1"):
        assert set(js.read_chain(FILES / "chain_adjusted_series.csv").chain.root) == {"XYZ"}
    assert len(js.read_chain(FILES / "chain_adjusted_series.csv", root="XYZ1").lines) == 2


def test_options_on_the_vix_are_european_and_on_a_future():
    file = js.read_chain(FILES / "chain_vix.csv")
    assert (file.chain.american, file.chain.spot, trades(file)) == (False, None, 0)


def test_credit_files():
    with pytest.raises(ValueError, match=r"several days.*option date"):
        js.read_spreads(FILES / "spreads_several_days.csv", 5)
    file = js.read_spreads(FILES / "spreads_several_days.csv", 5, date=TODAY)
    assert (file.tickers, file.tenors) == (["Alder Co", "Birch Co", "Cedar Co"], [5])
    assert_allclose(file.spreads[:, 0], [0.004, 0.0065, 0.009])
    quotes = js.read_tranche_quotes(FILES / "tranches_in_columns.csv")
    assert_allclose(quotes.points, [[0, 0.03], [0.03, 0.07], [0.07, 1]])
    assert_allclose([quotes.running, quotes.upfront], [[0.08, 0.022, 0.0025], [0.28, 0.055, 0]])
    assert quotes.terms == {"maturity": 5, "index": 0.005}


def written(tmp_path, text, name="file.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    "text",
    [
        "Date,Name,Tenor,Spread\n"
        + "".join(
            f"2025-03-{d},{n},{t}Y,{d + t + k}\n"
            for d in (17, 18)
            for k, n in enumerate("AB")
            for t in (1, 5)
        ),
        "Ticker,Spread1y,Spread5y\nA,0.18%,0.22%\nB,0.19%,0.23%\n",
        "As of date;Reference entity;CDS 1Y (bp);CDS 5Y (bp)\n"
        "17.03.2025;A;18;22\n17.03.2025;B;19;23\n18.03.2025;A;1;1\n",
    ],
)
def test_spreads_in_other_layouts(tmp_path, text):
    file = js.read_spreads(written(tmp_path, text), 5, date=TODAY)
    assert (file.tickers, file.tenors) == (["A", "B"], [1, 5])
    assert_allclose(1e4 * file.spreads, [[18, 22], [19, 23]])


def test_spreads_with_a_column_for_each_name(tmp_path):
    path = written(tmp_path, "Date,A,B\n2025-03-14,1,2\n2025-03-17,22,23\n")
    file = js.read_spreads(path, 5, date=TODAY)
    assert (file.tickers, list(1e4 * file.spreads[:, 0])) == (["A", "B"], [22, 23])


@pytest.mark.parametrize(
    "text",
    [
        "Tranche,Upfront,Running\n0-3%,28,500\n3-7%,-1.5,100\n7-100%,,25\n",
        "Attachment,Detachment,Upfront,Spread\n0,3,28%,500\n3,7,-1.5%,100\n7,100,0,25\n",
        "Date,Tenor,0-3% upfront,0-3% running,3-7% UF,3-7% running,7-100% spread\n"
        "2025-03-14,5Y,1,1,1,1,1\n2025-03-17,5Y,28,500,-1.5,100,25\n2025-03-17,7Y,2,2,2,2,2\n",
    ],
)
def test_tranches_in_other_layouts(tmp_path, text):
    quotes = js.read_tranche_quotes(written(tmp_path, text), date=TODAY, maturity=5)
    assert_allclose(quotes.points, [[0, 0.03], [0.03, 0.07], [0.07, 1]])
    assert_allclose([quotes.running, quotes.upfront], [[0.05, 0.01, 0.0025], [0.28, -0.015, 0]])


@pytest.mark.parametrize(
    "text",
    [
        "Strike,3M,1Y\n180,25,24\n200,21,22\n220,19,20\n",
        "Expiry,90%,ATM,110%\n3M,25%,21%,19%\n1Y,24%,22%,20%\n",
        "T \\ K,180,200,220\n0.25,0.25,0.21,0.19\n1,0.24,0.22,0.2\n",
        "Volatilities\n,2025-06-16,2026-03-17\n180,0.25,0.24\n200,0.21,0.22\n220,0.19,0.2\n",
    ],
)
def test_a_matrix_of_volatilities(tmp_path, text):
    quotes = js.read_quotes(written(tmp_path, text), spot=200, rate=0, date=TODAY).quotes
    found = sorted(
        zip(*map(np.asarray, (quotes.maturity, quotes.strike, quotes.volatility)), strict=True)
    )
    expected = [np.repeat([0.25, 1], 3), [180, 200, 220] * 2, [0.25, 0.21, 0.19, 0.24, 0.22, 0.2]]
    assert_allclose(np.transpose(found), expected, 3e-3)


def test_a_matrix_says_what_it_cannot_tell(tmp_path):
    path = written(tmp_path, ",0.25,1\n0.9,0.25,0.24\n1,0.21,0.22\n1.1,0.19,0.2\n")
    with pytest.raises(ValueError, match="which axis has the strikes"):
        js.read_quotes(path, spot=200, rate=0)
    with pytest.raises(ValueError, match=r"far from the spot.*--unit strike"):
        js.read_quotes(path, spot=200, rate=0, columns={"strike": 1})
    file = js.read_quotes(
        path, spot=200, rate=0, columns={"strike": 1}, units={"strike": "fraction"}
    )
    assert_allclose(np.unique(file.quotes.strike), [180, 200, 220])
    with pytest.raises(ValueError, match="deltas"):
        js.read_quotes(written(tmp_path, ",25DP,ATM,25DC\n1M,9,8,9\n3M,9,8,9\n"), spot=1, rate=0)


@pytest.mark.parametrize(
    "symbol",
    [
        "QZX   250417P00082500",
        "O:QZX250417P00082500",
        ".QZX250417P82.5",
        "QZX_041725P82.5",
        "QZX|20250417|82.50P",
        "QZX US 04/17/25 P82.5 Equity",
        "QZX-17APR25-82.5-P",
        "QZX-USD-250417-82.5-P",
        "25 Apr 82.50 (QZX2517P82.5)",
    ],
)
def test_a_symbol_alone_gives_the_terms(symbol):
    chain = js.read_chain(pd.DataFrame({"id": [symbol], "bid": 1, "ask": 2})).chain
    terms = [x[0] for x in (chain.root, chain.expiry, chain.kind, chain.strike)]
    assert terms == ["QZX", "2025-04-17", "put", 82.5]


def test_cboes_older_file_has_a_row_for_each_exchange(tmp_path):
    rows = "".join(
        f"25 Apr 90.00 (QZX2517D90{x}),0,0,{bid},11,5,0,"
        f"25 Apr 90.00 (QZX2517P90{x}),0,0,0.1,0.3,7,0,\n"
        for x, bid in [("", 10.5), ("-E", 10.4)]
    )
    head = "QZX (INVENTED),100.50,-0.27,\n"
    head += "Mar 17 2025 @ 19:06 ET,Bid,100.4,Ask,100.6,Size,1x2,Vol,33,\n"
    head += "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    file = js.read_chain(written(tmp_path, head + rows))
    assert (file.date, list(file.chain.bid), list(file.chain.spot)) == (
        TODAY,
        [10.5, 0.1],
        [100.4, 100.6],
    )
    assert file.dropped == {"of a single exchange": [5, 5]}


def test_datashops_snapshot_before_the_close_and_last_interval():
    terms = {"root": "QZX", "expiration": "2025-04-17", "strike": [90, 95], "option_type": "C"}
    quotes = {
        "close": 9,
        "bid_size_1545": 7,
        "bid_1545": [10, 6],
        "ask_1545": [11, 7],
        "bid_eod": 1,
        "ask_eod": 20,
    }
    spots = {
        "underlying_bid_1545": 99,
        "underlying_ask_1545": 101,
        "implied_underlying_price_1545": 5,
    }
    table = pd.DataFrame({"quote_date": "2025-03-17"} | terms | quotes | spots)
    chain = js.read_chain(table).chain
    assert (list(chain.bid), list(chain.spot)) == ([10, 6], [99, 101])
    assert list(js.read_chain(table, columns={"bid": "bid_eod", "ask": "ASK_EOD"}).chain.ask) == [
        20,
        20,
    ]
    times = [table.assign(quote_date=f"2025-03-17 {hour}:00", ask_1545=hour) for hour in (16, 15)]
    with pytest.warns(UserWarning, match="The last, 16:00"):
        assert list(js.read_chain(pd.concat(times)).chain.ask) == [16, 16]


def test_parity_shows_american_prices_that_nothing_names():
    table = pd.read_csv(FILES / "chain_contract_id.csv").drop(columns="contractID")
    with pytest.warns(UserWarning, match="taken for American"):
        assert trades(js.read_chain(table, rate=0.05)) == 0
    assert not js.read_chain(table, exercise="european").chain.american


def test_the_caller_may_override_a_files_spot_and_rate(tmp_path):
    path = written(tmp_path, "strike,days,vol,spot,rate\n90,30,0.2,100,0.01\n")
    for override, expected in [(False, (100, 0.01)), (True, (101, 0.02))]:
        spec = f"[market]\nmodel='heston'\nspot=101\nrate=0.02\n[quotes]\nfile='{path}'\n"
        file = read_calibration_spec(
            written(tmp_path, spec + "override=true" * override, "s.toml")
        ).file
        assert (file.spot, file.quotes.rate[0]) == expected
    # The first release passed over this column, so the argument still prevails.
    table = pd.read_csv(path).rename(columns={"spot": "underlying_close"})
    assert (js.read_quotes(table).spot, js.read_quotes(table, spot=101).spot) == (100, 101)


def test_columns_are_named_in_python_in_a_spec_and_by_a_flag(tmp_path):
    path = written(tmp_path, "Frist,Basis,Art,Geld,Brief\n1,90,C,14,15\n1,100,P,7,8\n")
    with pytest.raises(ValueError, match=r"no column strike\. Its columns are 'Frist', 'Basis'"):
        js.read_chain(path)
    columns = {"expiry": "Frist", "strike": "Basis", "bid": "Geld", "ask": "Brief"}
    assert list(js.read_chain(path, columns=columns).chain.ask) == [15, 8]
    flags = [f"--column={role}={header}" for role, header in columns.items()]
    assert json.loads(command("arbitrage", path, *flags, "--json").stdout)["quotes"] == 2
    spec = (
        f"[market]\nmodel='heston'\nspot=100\nrate=0.0\n[quotes]\nfile='{path}'\n[files.columns]\n"
    )
    spec += "".join(f"{role}='{header}'\n" for role, header in columns.items())
    assert read_calibration_spec(written(tmp_path, spec, "s.toml")).file.lines == [3]
    for wrong, message in [
        ({"strike": "Basiss"}, "Did you mean 'Basis'"),
        ({"strik": 2}, "Did you mean 'strike'"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.read_chain(path, columns=wrong)


def test_a_close_that_the_values_cannot_show_is_asked_for():
    table = pd.read_csv(FILES / "history_polish_fields.csv").set_axis([*"dwxyzv"], axis=1)
    with pytest.raises(
        ValueError, match=r"'x' and 'y' hold an asset's high and low.*--column close"
    ):
        js.read_prices(table)
    assert js.read_prices(table, columns={"date": "d", "close": "z"}).iloc[-1].tolist() == [50.07]
    assert list(js.read_prices(table, ["w", "z"])) == ["w", "z"]


def test_inspect_reads_every_file_and_compiles_nothing():
    kinds, compiled = {}, []

    def listen(event, *_, **__):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for path in FILES.iterdir():
            kinds[path.name] = json.loads(command("inspect", path, "--json").stdout)["kind"]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
    assert all(name.startswith(kind) for name, kind in kinds.items()) and len(kinds) == 27


def test_inspect_prints_roles_units_and_refusals():
    shown = " ".join(
        command("inspect", FILES / "chain_coin_prices.csv", "--date", TODAY).stdout.split()
    )
    for part in (
        "best_bid_price bid",
        "mark_iv not used",
        "Exercise: european",
        "Date: 2025-03-17",
        "Unit of price: shares",
    ):
        assert part in shown
    done = command("inspect", FILES / "chain_strike_in_middle.csv")
    assert (
        done.exit_code == 2
        and "put ask" in done.stdout
        and "option expiry" in " ".join(done.stderr.split())
    )
