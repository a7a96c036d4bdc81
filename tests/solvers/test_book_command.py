import csv
import json

import exact
import openpyxl
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxtensor.solvers.cli.app import app

MARKET = """
[market]
tickers = ["IBM", "=GE"]
spot = [100, 50]
volatility = [0.2, 0.3]
rate = 0.05
"""
IDS = ["=1+1", "+x", "-y", "@z", "büro"]


def put(name, ticker="IBM", more="strike = 100"):
    return (
        f'[[trades]]\nid = "{name}"\ntickers = ["{ticker}"]\npayoff = "put"\nmaturity = 1\n{more}\n'
    )


GOOD = MARKET + put("a", more="strike = 100\nquantity = -20")
GOOD += put("b", "=GE", "strike = 90\nperformance = true")
SCENARIOS = "[scenarios]\nspot = [-0.1, 0]\nvolatility = [0.05]\n"


def truth(spot=0.0, volatility=0.0):
    terms = [(-20, 100, 0.2), (1, 90, 0.3)]
    return sum(
        n * exact.black_scholes(-1, 100 * (1 + spot), strike, 0.05, 0, vol + volatility, 1)
        for n, strike, vol in terms
    )


@pytest.fixture
def run(tmp_path):
    def command(text, *flags):
        (tmp_path / "book.toml").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, ["book", str(tmp_path / "book.toml"), *map(str, flags)])

    return command


def test_the_json_has_black_scholes_values_with_fixed_performance_levels(run):
    result = run(GOOD + SCENARIOS, "--greeks", "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["failed"]) == (0, [])
    assert [x["method"] for x in report["trades"]] == ["closed-form"] * 2
    assert_allclose(report["trades"][0]["value"], -20 * report["trades"][0]["price"])
    for each in [report | {"spot": 0, "volatility": 0}, *report["scenarios"]]:
        assert abs(each["value"] - truth(each["spot"], each["volatility"])) < each["error"] < 0.1
    moved = report["greeks"]["delta"][0] * 100 + report["greeks"]["delta"][1] * 50
    assert_allclose(moved, (truth(1e-4) - truth(-1e-4)) / 2e-4, rtol=1e-3)
    assert_allclose(sum(report["greeks"]["vega"]), (truth(0, 1e-4) - truth()) / 1e-4, rtol=1e-3)
    table = run(GOOD + SCENARIOS, "--greeks").stdout
    assert all(x in table for x in (f"{truth():.2f}", "=GE", "theta", "-10%"))


def test_failed_trades_are_reported_and_the_others_priced(run):
    bad = put("key", more="strik = 1") + put("ticker", "IMB") + put("x").replace('id = "x"', "")
    result = run(GOOD + bad, "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["failed"]) == (3, ["key", "ticker", "number 5"])
    assert_allclose(report["value"], truth(), rtol=1e-4)
    causes = ["Did you mean 'strike'", "no ticker 'IMB'", "id is missing"]
    for trade, cause in zip(report["trades"][2:], causes, strict=True):
        assert set(trade) == {"id", "failure"}
        assert cause in trade["failure"]
        assert cause in result.stderr
    assert "without 3 failed" in run(GOOD + bad).stdout
    assert run(MARKET + bad).exit_code == 3


def test_ids_stay_text_in_a_spreadsheet(run, tmp_path):
    text = MARKET + "".join(map(put, IDS)) + put("=bad", "X") + SCENARIOS
    for name in ("out.csv", "out.xlsx"):
        report = json.loads(run(text, "--greeks", "--json", "-o", tmp_path / name).stdout)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        *rows, failed = csv.DictReader(file)
    assert [row["id"] for row in rows] == ["'=1+1", "'+x", "'-y", "'@z", "büro"]
    assert (failed["value"], "no ticker" in failed["failure"]) == ("", True)
    for column, total in [
        ("value", report["value"]),
        ("delta IBM", report["greeks"]["delta"][0]),
        ("value at spot -0.1, volatility +0.05", report["scenarios"][0]["value"]),
    ]:
        assert_allclose(sum(float(row[column]) for row in rows), total)
    workbook = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert workbook.sheetnames == ["Trades", "Total", "Greeks", "Scenarios"]
    assert [cell.value for cell in workbook["Trades"]["A"][1:]] == [*IDS, "=bad"]
    assert not any(x.data_type == "f" for sheet in workbook for row in sheet.rows for x in row)
    assert_allclose(workbook["Total"]["B2"].value, report["value"])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (GOOD + put("a"), [], "2 trades have the id 'a'"),
        (MARKET, [], "no trades"),
        (MARKET + "[trades]\nid = 1", [], "double brackets"),
        (MARKET + "[contract]\nstrike = 1", [], "[[trades]] in place of [contract]"),
        (GOOD + "[scenario]\nspot = [0]", [], "Did you mean 'scenarios'"),
        (GOOD + "[scenarios]\nvolatility = [-0.25]", [], "-0.25: it takes the volatility of IBM"),
        (GOOD, ["-o", "out.txt"], "must end in .csv or .xlsx"),
        (GOOD, ["--workers", 2, "--scheduler", "x"], "not both"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 45 else "",
)
def test_a_bad_book_is_refused(run, text, flags, message):
    result = run(text, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.extended
def test_workers_and_a_dask_cluster_give_the_same_book(run):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        flags = [], ["--workers", 2], ["--scheduler", cluster.scheduler_address]
        near, *far = (json.loads(run(GOOD, "--json", *x).stdout)["value"] for x in flags)
    assert_allclose(far, near, rtol=1e-12)
