"""An autocallable's schedule and its past, in Python and in specs. Fixings are synthetic."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from simulation import KEY

from jaxtensor import solvers as js
from jaxtensor.solvers.contracts.calendars import trading_days
from jaxtensor.solvers.files.spec import read_spec

pytestmark = pytest.mark.filterwarnings("error")
DATES = [date(2025, 3, 17), date(2025, 6, 16), date(2025, 9, 15), date(2025, 12, 15)]
DAILY = {"knock_in_observed": "daily", "start": date(2024, 12, 16)}


def closes(**moves):
    """At 90% of the initial levels, but for the second asset on days like `d0317`."""
    days = pd.to_datetime(trading_days(date(2024, 10, 1), date(2025, 12, 31), "NYSE"))
    frame = pd.DataFrame({"A": 18.0, "B": 45.0}, days)
    for name, performance in moves.items():
        frame.loc[f"2025-{name[1:3]}-{name[3:]}"] = [20.0, 50 * performance]
    return frame


def note(today="2025-07-01", **terms):
    usual = {"initial_levels": [20, 50], "coupon_barrier": 0.7, "memory": True, "knock_in": 0.6}
    return js.Autocallable(DATES, [1.0, 2.0, 4.0, 8.0], date=today, **usual | terms)


def test_a_schedule_rolls_over_an_exchanges_holidays():
    """Those of a real note; Good Friday; and a month's end."""
    found = js.observation_dates("2026-10-05", "21m", "3m", "NYSE")
    assert [str(x) for x in found[1:4]] == ["2027-04-05", "2027-07-06", "2027-10-05"]
    assert js.observation_dates("2025-03-18", "1m", "1m", "NYSE") == [date(2025, 4, 21)]
    assert js.observation_dates("2025-03-18", "1m", "1m", ["NYSE", "XLON"]) == [date(2025, 4, 22)]
    ends = js.observation_dates("2025-01-31", "4m", "1m", roll="modified-following")
    assert [x.day for x in ends] == [28, 31, 30, 30]
    lagged = js.Autocallable(found, 1.0, payment_lag=3, calendar="NYSE", date="2026-10-05")
    assert np.round(365 * np.array(lagged.delays)).tolist() == [3, 3, 3, 3, 5, 5, 5]


def test_daily_means_trading_days_or_252_a_year():
    terms = {"knock_in": 0.6, "knock_in_observed": "daily"}
    for calendar, days in [("NYSE", 250), (None, 261)]:
        year = js.Autocallable(["2025-12-31"], 1.0, date="2024-12-31", calendar=calendar, **terms)
        assert len(year.observation_fractions) == days
    assert len(js.Autocallable([0.25, 2.0], 1.0, **terms).observation_fractions) == 504


@pytest.mark.parametrize(
    ("moves", "owed", "unpaid"),
    [
        ({}, 0, 2),
        ({"d0317": 0.69}, 0, 3),
        ({"d0317": 0.7}, 0, 2),
        ({"d0616": 0.69}, 1, 0),
        ({"d0317": 0.5, "d0616": 0.5}, 2, 0),
    ],
)
def test_the_memory_and_an_unpaid_coupon_are_replayed(moves, owed, unpaid):
    found = note("2025-06-18", fixings=closes(**moves), payment_lag=3, calendar="NYSE")
    assert found.past[:3] == (2, owed, False)
    assert np.asarray(found.unpaid()).ravel().tolist() == [2 / 365 * (unpaid > 0), unpaid]


def test_a_daily_knock_in_counts_from_the_start():
    assert note(fixings=closes(d0410=0.59), **DAILY).past.knocked_in
    assert not note(fixings=closes(d0410=0.6, d0702=0.1), **DAILY).past.knocked_in
    early = closes(d0106=0.5, d0108=1.0)
    assert not note(fixings=early, knock_in_observed="daily").past.knocked_in  # struck on the 8th
    with pytest.warns(UserWarning, match="taken to start on 2024-12-16"):
        assert note(fixings=closes(d0106=0.5), knock_in_observed="daily").past.knocked_in
    with pytest.warns(UserWarning, match="fixings make it true, on 2025-04-10"):
        assert not note(fixings=closes(d0410=0.5), knocked_in=False, **DAILY).past.knocked_in


def test_a_note_that_has_ended_is_worth_what_is_unpaid():
    market, method = js.BlackScholes([1.0, 1.0], 0.3, 0.05), js.LongstaffSchwartz(5e-3)
    called = note("2025-06-16", fixings=closes(d0317=0.5, d0616=1.0), payment_lag=10)
    solution = js.price(market, called, method, key=KEY)
    assert solution.value == pytest.approx(103 * np.exp(-0.05 * 14 / 365), rel=1e-6)
    matured = note("2025-12-16", fixings=closes(d1215=0.5), payment_lag=3)
    assert np.asarray(matured.unpaid())[1] == pytest.approx([50])
    assert not note(fixings=closes(d0317=1.0), first_call=2).past.ended


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "no fixing of 2025-03-17.*coupons_owed"),
        ({"fixings": closes().drop("2025-06-16")}, "no fixing of 2025-06-16"),
        ({"fixings": closes(d0616=np.nan), "memory": False}, "every asset.*whether it was called"),
        ({"fixings": closes(d0317=1.0)}, "called on 2025-03-17"),
        ({"fixings": closes(), "today": "2026-01-02"}, "matured on 2025-12-15"),
        ({"fixings": closes().drop("2025-05-01"), "calendar": "NYSE", **DAILY}, "of 2025-05-01"),
        ({"fixings": closes().loc["2025-02-03":], **DAILY}, "no fixing of 2024-12-17"),
        ({"coupons_owed": 0, **DAILY}, "Give knocked_in"),
        ({"coupons_owed": 0, "today": "2025-06-16"}, "observation is today"),
        ({"coupons_owed": 0, "memory": False, "payment_lag": 20}, "yet to be paid"),
        ({"coupons_owed": 3}, "only 2 dates are past"),
        ({"coupons_owed": 1, "memory": False}, "needs memory"),
        ({"coupons_owed": 0, "knocked_in": True}, "knocked_in needs"),
        ({"coupons_owed": 0, "initial_levels": None}, "needs its initial_levels"),
        ({"fixings": {"2025-03-17": [1, 2, 3]}}, "3 prices on 2025-03-17, for 2 assets"),
        ({"knock_in": 60}, "70% is written 0.7"),
        ({"call_level": [1.0, 0.9]}, "2 entries, but there are 4 dates"),
        ({"call": "auto"}, "call must be one of"),
        ({"first_call": 5}, "first_call is 5"),
        ({"payment_dates": [DATES[0]] * 4}, "before its observation"),
        ({"calendar": "NYSSE"}, "NYSE"),
    ],
)
def test_what_is_unknown_or_wrong_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        note(**terms)


def test_a_stated_past_serves_without_fixings():
    assert note(coupons_owed=1, knocked_in=True, **DAILY).past[:3] == (2, 1, True)
    with pytest.warns(UserWarning, match="taken as not called"):
        note(memory=False)


@pytest.fixture
def contract(tmp_path):
    closes(d0317=0.69).to_csv(tmp_path / "closes.csv")

    def read(market, terms):
        usual = "rate = 0\nvolatility = 0.2\ncorrelation = 0.5"
        text = f"[market]\n{usual}\n{market}\n[contract]\n{terms}"
        (tmp_path / "spec.toml").write_text(text)
        return read_spec(tmp_path / "spec.toml").option

    return read


NOTE = """payoff = "autocallable"
initial_levels = [20, 50]
coupon = 2
coupon_barrier = 0.7
memory = true
"""


def test_an_observation_today_is_fixed_at_the_spots(contract):
    terms = NOTE + 'start = 2024-12-17\ntenor = "1y"\nfrequency = "3m"'
    history = 'history = "closes.csv"\ndate = 2025-06-17\n'
    assert np.asarray(contract(history, terms).unpaid()).ravel().tolist() == [0, 4]
    assert contract(history + "spot = [10, 50]", terms).past.coupons_owed == 2
    years = NOTE + 'dates = [-0.5, 0, 0.5]\nfixings = { "-0.5" = [10, 50] }'
    assert contract("spot = [10, 50]", years).past.coupons_owed == 2
    with pytest.raises(ValueError, match="observation is today"):  # a Saturday
        contract(history.replace("17", "14"), NOTE + "dates = [2025-06-14, 2025-12-15]")


@pytest.mark.parametrize(
    "terms",
    [
        'payoff = "min-put"',
        'payoff = "basket-call"\nperformance = true',
        'payoff = "reverse-convertible"\nbarrier = 70\ncoupon = 1\ndates = 2\nobservations = 2',
    ],
)
def test_every_contract_takes_initial_levels(contract, terms):
    found = contract(
        "spot = [18, 45]", f"{terms}\nstrike = 100\nmaturity = 1\ninitial_levels = [20, 50]"
    )
    assert getattr(found, "payoff", found).initial_levels.tolist() == [20, 50]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (NOTE, "dates is missing"),
        (NOTE + "dates = [1]\nstrike = 100", "strike is not a term of an autocallable"),
        (NOTE + 'dates = [1]\ntenor = "1y"', "dates and tenor"),
        (NOTE + 'tenor = "1y"\nfrequency = "5m"', "not a whole number of periods"),
        (NOTE + "dates = 4", "must be a list"),
        (NOTE.replace("50", "50, 3") + "dates = [1]", "initial_levels has 3 entries"),
        ('payoff = "min-put"\nmaturity = 1', "strike is missing"),
        ('payoff = "min-put"\nknock_in = 0.6', 'knock_in needs payoff = "autocallable"'),
    ],
)
def test_a_faulty_spec_names_its_key(contract, terms, message):
    with pytest.raises(ValueError, match=message):
        contract("spot = [18, 45]", terms)


@pytest.mark.parametrize(("close", "spot"), [(69.0, 76.0), (71.0, 67.0)])
def test_todays_close_decides_a_daily_knock_in_wherever_the_spot_then_moves(close, spot):
    terms = {"knock_in": 0.7, "knock_in_observed": "daily", "knocked_in": False}
    past = {"initial_levels": [100.0], "date": "2025-06-30", "fixings": {"2025-06-30": [close]}}
    contract = js.Autocallable(["2025-07-15", "2025-08-15"], 2.0, **terms, **past)
    memory = contract.terms(js.BlackScholesCurves([spot], 0.2, 0.04), np.float32).memory
    assert memory.tolist() == [close < 70]


def test_a_term_that_would_be_ignored_is_named():
    fresh = {"today": "2025-01-02"}
    with pytest.raises(ValueError, match=r"70% is written 0\.7"):
        note(**fresh, coupon_barrier=[0, 70, 70, 70])
    with pytest.raises(ValueError, match="fixings need the initial_levels"):
        note(**fresh, initial_levels=None, fixings=closes())
    with pytest.warns(UserWarning, match="call_level has no effect"):
        note(**fresh, call="issuer", call_level=1.1)
    with pytest.warns(UserWarning, match="Only the last knock_in counts"):
        note(**fresh, knock_in=[0.9, 0.8, 0.7, 0.6])
