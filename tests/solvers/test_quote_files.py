"""The chains written here are synthetic."""

import datetime

import exact
import numpy as np
import pandas as pd
import pytest

from jaxtensor import solvers as js

pytestmark = pytest.mark.filterwarnings("ignore:.*quotes are used")

TODAY = datetime.date(2024, 1, 2)
STRIKES = np.arange(80.0, 125, 5)


def chain(root):
    """European prices at a rate of 4%, a dividend of 1% and a volatility of 25%."""
    rows = []
    for days in (91, 365):
        expiry = TODAY + datetime.timedelta(days)
        for strike in STRIKES:
            for letter, sign in [("C", 1), ("P", -1)]:
                mid = float(exact.black_scholes(sign, 100, strike, 0.04, 0.01, 0.25, days / 365))
                symbol = f"{root}{expiry:%y%m%d}{letter}{int(strike * 1000):08}"
                rows.append((symbol, strike, mid - 0.01, mid + 0.01, f"{expiry:%a %b %d %Y}"))
    return pd.DataFrame(rows, columns=["contractSymbol", "strike", "bid", "ask", "expiry"])


def volatilities(file):
    q = file.quotes
    kind = np.where(q.sign > 0, "call", "put")
    return js.implied_volatility(q.price, file.spot, q.strike, q.maturity, q.rate, q.dividend, kind)


def test_a_cboe_chain_gives_its_own_spot_date_rates_and_forwards(tmp_path):
    options = chain("SPXW")
    lines = [
        "Index,Last: 100.0,Change: 1",
        '"Date: January 2, 2024 at 4:31 PM EST",Bid: 99,Ask: 101',
        "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask",
    ]
    for c, p in zip(options[::2].itertuples(), options[1::2].itertuples(), strict=True):
        lines.append(f"{c.expiry},{c[1]},{c.bid},{c.ask},{c.strike},{p[1]},{p.bid},{p.ask}")
    (tmp_path / "q.csv").write_text("\n".join(lines))
    file = js.read_quotes(tmp_path / "q.csv")
    assert (file.spot, file.quotes.american, file.inferred) == (100, False, ["rate", "forward"])
    assert len(file.quotes) == len(file.dropped["in the money"]) == 18
    np.testing.assert_allclose(file.quotes.rate, 0.04)
    np.testing.assert_allclose(file.quotes.dividend, 0.01)
    np.testing.assert_allclose(volatilities(file), 0.25)


@pytest.mark.parametrize(
    ("column", "value", "given"),
    [("rate", 0.04, "rate"), ("dividend", 0.01, "dividend"), ("forward", 103.0455, "dividend")],
)
def test_a_number_that_the_file_overrules_is_reported(column, value, given):
    table = pd.DataFrame({"strike": [90, 110], "expiry": 1.0, "vol": 0.2, column: value})
    numbers = {"spot": 100, "rate": 0.04, "dividend": 0.01} | {given: 0.07}
    with pytest.warns(UserWarning, match=f"file's {column} is used and not the 0.07"):
        quotes = js.read_quotes(table, **numbers).quotes
    np.testing.assert_allclose([quotes.rate, quotes.dividend], [[0.04] * 2, [0.01] * 2], atol=1e-6)


def test_each_bad_quote_is_counted_with_its_line(tmp_path):
    puts = chain("ABC")[1::2].reset_index(drop=True)
    puts.loc[0, ["bid", "ask"]] = 0
    puts.loc[1, "bid"] = 0
    puts.loc[2, "bid"] = 50
    puts.loc[8, ["bid", "ask"]] = 1
    puts.loc[13, ["bid", "ask"]] += [-3, 3]
    puts.to_csv(tmp_path / "q.csv")
    with pytest.warns(UserWarning, match="1 with no bid and no ask"):
        file = js.read_quotes(tmp_path / "q.csv", spot=100, rate=0.04, date=TODAY)
    assert file.quotes.american
    assert file.dropped["with no bid and no ask"] == [2]
    assert file.dropped["with no bid or no ask"] == [3]
    assert file.dropped["with the bid above the ask"] == [4]
    assert file.dropped["outside the limits of arbitrage"] == [10]
    assert file.dropped["with too wide a spread"] == [15]
    left_out = [line for lines in file.dropped.values() for line in lines]
    assert sorted(file.lines + left_out) == list(range(2, 20))


def test_american_forwards_allow_for_early_exercise(tmp_path):
    market = js.Heston(
        100.0, v0=0.06, kappa=1, theta=0.06, sigma=0, rho=0, rate=0.06, dividend=0.02
    )
    table = pd.DataFrame({"strike": np.tile(STRIKES, 2), "type": np.repeat(["call", "put"], 9)})
    quotes = js.Quotes(table.strike.to_numpy(), 1.0, kind=table.type.tolist(), american=True)
    table.assign(years=1.0, price=js.price(market, quotes).value).to_csv(tmp_path / "q.csv")
    file = js.read_quotes(tmp_path / "q.csv", spot=100, rate=0.06, exercise="american")
    np.testing.assert_allclose(file.quotes.dividend, 0.02, atol=5e-4)


def test_a_surface_with_decimal_commas_and_percent_signs(tmp_path):
    (tmp_path / "q.csv").write_text("Strike;Days;Vol;Rate\n90,5;73;21,5%;3%\n100;146;20%;3,5%\n")
    quotes = js.read_quotes(tmp_path / "q.csv", spot=100).quotes
    found = [quotes.strike, quotes.maturity, quotes.volatility, quotes.rate]
    np.testing.assert_allclose(found, [[90.5, 100], [0.2, 0.4], [0.215, 0.2], [0.03, 0.035]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "column strike"),
        ("strike,days,vol\n", "no quotes"),
        ("strike,days,vol,rate\n100,30,20,0\n", "line 2: the volatility is over 500%"),
        ("strike,days,vol,rate\n100,30,x,0\n", "line 2"),
        ("strike,days,vol,rate\n-1,30,0.2,0\n", "line 2: the strike must be positive"),
        ("strike,days,vol\n100,30,0.2\n", "Give the rate"),
        ("strike,expiry,vol\n100,2030-01-01,0.2\n", "Give the valuation date"),
        ("strike,expiry,vol\n100,45555,0.2\n", "line 2: the expiry is over 50 years"),
        ("strike,days,vol,rate\n100,30,0.2,5.25\n", "line 2: the rate is over 100%"),
        ("strike,days,vol,rate\n90%,30,0.2,0\n", "line 2, column strike"),
        ("date,strike,days,vol\n2024-01-02,1,9,0.2\n2024-01-03,1,8,0.2\n", "line 3.*several days"),
        (
            "contractSymbol,strike,price\nA240920P00005000,5,1\nB240920P00005000,5,1\n",
            "both . and .",
        ),
        ("strike,days,price\n100,30,2\n", "needs a column type"),
        ("strike,days,type,bid,ask\n100,30,put,0,0\n", "no quote is left"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, text, message):
    (tmp_path / "q.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"q\.csv.*{message}"):
        js.read_quotes(tmp_path / "q.csv", spot=100)


def test_real_chains(shared_data):
    spx = js.read_quotes(shared_data / "market/chain_cboe_spx_2023-09-14.csv").quotes
    assert not spx.american
    assert 0.05 < spx.rate.min() < spx.rate.max() < 0.06  # Treasury bills paid about 5.5% that day
    spy = js.read_quotes(shared_data / "market/chain_cboe_spy_2023-09-14.csv", rate=0.055)
    assert (spy.spot, spy.quotes.american, set(spy.quotes.sign)) == (450.81, True, {-1})


def test_a_percent_sign_in_a_header_sets_the_unit():
    columns = {"expiry": 1.0, "Vol (%)": [20, "4%"], "Rate %": 0.5, "Dividend, %": 0.8}
    quotes = js.read_quotes(pd.DataFrame({"strike": [90, 110], **columns}), spot=100).quotes
    found = [*quotes.volatility, quotes.rate[0], quotes.dividend[0]]
    np.testing.assert_allclose(found, [0.2, 0.04, 0.005, 0.008])
    with pytest.raises(ValueError, match="the strike is in percent"):
        js.read_quotes(pd.DataFrame({"Strike (%)": [90, 110], **columns}), spot=4500)


@pytest.mark.parametrize(
    "last_trade",
    ["2024-01-02", "2024-01-02 15:59:00-05:00", "2024-01-03T02:29:00.5+0530", "2024-01-02 20:59Z"],
)
def test_the_day_of_the_last_trade_does_not_depend_on_its_time_zone(last_trade):
    options = chain("SPXW").assign(lastTradeDate=last_trade)
    options.loc[0, "lastTradeDate"] = ""
    assert js.read_chain(options).date == TODAY
