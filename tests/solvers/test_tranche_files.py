"""Specs and quote files with market conventions. All the files here are synthetic."""

import datetime
import json

import numpy as np
import pytest
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore:.*falls by")

TRADE, ENDS = "2025-02-12", [datetime.date(2025 + k, 12, 20) for k in (0, 1)]
LONG = """Date,Tenor,Maturity,Tranche,Index,Upfront %,Running
2025-02-12,1Y,2025-12-20,0-5%,200,22,500
2025-02-12,1Y,2025-12-20,5-15%,200,2,100
2025-02-12,2Y,2026-12-20,0-5%,240,42,500
2025-02-12,2Y,2026-12-20,5-15%,240,10,100
2025-02-11,2Y,2026-12-20,0-5%,240,41,500
"""
WIDE = """Date,Tenor,Index,0-5% Spread,0-5% Upfront (pct),5-15% Spread,5-15% Upfront (pct)
2025-02-12,1Y,200,500,22,100,2
2025-02-12,2Y,240,500,42,100,10
"""
DATES = LONG.replace("Tenor,", "").replace("1Y,", "").replace("2Y,", "")
MARKET = '[market]\nmodel = "credit"\nrate = 0.04\nnames = 25\n'
FIT = f'{MARKET}[quotes]\nfile = "quotes.csv"\ntrade_date = {TRADE}\n'
BOOTSTRAP = "[calibration]\nfit_base_correlations = true\n"
PRICE = f"""[contract]
payoff = "tranches"
points = [[0, 0.05], [0.05, 0.15], [0, 0.05], [0.05, 0.15]]
maturity = [1, 1, 2026-12-20, 2]
running_bp = [500, 100, 500, 100]
trade_date = {TRADE}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quotes.csv").write_text(LONG)

    def command(line, text=""):
        (tmp_path / "spec.toml").write_text(text)
        return CliRunner().invoke(app, line.split())

    return command


def read(tmp_path, text, **options):
    (tmp_path / "file.csv").write_text(text)
    return js.read_tranche_quotes(tmp_path / "file.csv", **options)


@pytest.mark.parametrize(("text", "ends"), [(LONG, ENDS), (DATES, ENDS), (WIDE, [1, 2])])
def test_several_maturities_in_each_layout(tmp_path, text, ends):
    file = read(tmp_path, text, maturity="all", trade_date=TRADE)
    assert (file.maturity, file.terms) == ([ends[0], ends[0], ends[1], ends[1]], {})
    np.testing.assert_allclose(file.points, [[0, 0.05], [0.05, 0.15]] * 2)
    np.testing.assert_allclose(file.upfront, [0.22, 0.02, 0.42, 0.1])
    np.testing.assert_allclose(file.spreads, [0.02, 0.024])
    for wanted in (2, ENDS[1], ["2026-12-20"]):
        one = read(tmp_path, text, maturity=wanted, trade_date=TRADE)
        assert (one.maturity, one.spreads, list(one.upfront)) == (ends[1], 0.024, [0.42, 0.1])
    with pytest.raises(ValueError, match="has no maturity of 3, only"):
        read(tmp_path, text, maturity=[1, 3], trade_date=TRADE)


def test_a_tranche_need_not_be_quoted_at_each_maturity(tmp_path):
    assert read(tmp_path, WIDE.replace("100,2", ","), maturity="all").maturity == [1, 2, 2]
    with pytest.raises(ValueError, match=r"line 2: 5-15 ?Spread is blank"):
        read(tmp_path, WIDE.replace("100,2", ",2"), maturity="all")
    with pytest.raises(ValueError, match="line 5: the index changes"):
        read(tmp_path, LONG.replace("240,10", "250,10"), maturity="all", trade_date=TRADE)


def test_bootstrapped_correlations_reprice_the_file_from_a_spec(run, tmp_path):
    fit = json.loads(run("calibrate spec.toml --json --plot fit.svg", FIT + BOOTSTRAP).stdout)
    base = fit["base_correlations"]
    assert base["maturity"] == ["2025-12-20"] * 2 + ["2026-12-20"] * 2
    curve = "".join(f"{key} = {x}\n".replace("'", "") for key, x in base.items())
    (tmp_path / "cds.csv").write_text(
        "Name,1Y,2Y\n" + "".join(f"N{k},200,240\n" for k in range(25))
    )
    text = f'{MARKET}spreads = "cds.csv"\n[market.copula_correlation]\n{curve}{PRICE}'
    rows = json.loads(run("price spec.toml --json", text).stdout)["tranches"]
    np.testing.assert_allclose([x["upfront"] for x in rows], [0.22, 0.02, 0.42, 0.1], rtol=1e-7)
    assert rows[0]["dirty_upfront"] == pytest.approx(0.22 - 0.05 * 55 / 360)
    assert "21.24%" in run("price spec.toml", text).stdout
    table = run("calibrate spec.toml", FIT + BOOTSTRAP).stdout
    assert "5-15%, 2026-12-20" in table
    assert f"{base['correlation'][3]:.4f}" in table


def test_a_spec_picks_a_maturity(run):
    text = FIT.replace("names", "copula_correlation = 0.2\nnames") + "maturity = 1"
    report = json.loads(run("calibrate spec.toml --json", text).stdout)
    assert [x["maturity"] for x in report["tranches"]] == ["2025-12-20"] * 2


def test_inspect_lists_the_maturities(run):
    report = json.loads(run(f"inspect quotes.csv --date {TRADE} --json").stdout)
    assert report["maturities"] == [1, 1, 2, 2]


POOL = MARKET + "intensity = 0.02\n"


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("price", POOL + PRICE.replace(f"trade_date = {TRADE}", ""), "without a trade_date"),
        ("price", POOL + PRICE.replace(TRADE, f'"{TRADE}"'), "a date without quotes"),
        ("price", POOL + PRICE + 'day_count = "360"', "day_count must be one of"),
        (
            "price",
            POOL + "copula_correlation = { detach = [0.1] }\n" + PRICE,
            "correlation is miss",
        ),
        ("price", POOL + 'copula_correlation = "base"\n' + PRICE, "a number, or a table"),
        ("calibrate", FIT + "maturity = 5", "has no maturity of 5, only 2025-12-20, 2026-12-20"),
        ("calibrate", FIT + PRICE.replace(TRADE, "2025-02-11"), "quotes.trade_date differ"),
        ("calibrate", FIT + BOOTSTRAP + "max_steps = 3", "max_steps does not go with"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_bad_spec_names_its_cause(run, command, text, message):
    result = run(f"{command} spec.toml", text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
