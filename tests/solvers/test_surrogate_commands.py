import json
import subprocess
import sys
import time

import equinox as eqx
import exact
import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app

CALL = """
[market]
spot = 100
rate = 0.05
[contract]
payoff = "call"
maturity = 1
[vary]
"contract.strike" = [80, 120]
market.volatility = [0.1, 0.4]
"""
CALIBRATION = """
[market]
model = "heston"
spot = 100
rate = 0.03
[quotes]
file = "quotes.csv"
"""
TRUE = {"v0": 0.05, "kappa": 1.8, "theta": 0.08, "sigma": 0.7, "rho": -0.6}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(command, **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        return CliRunner().invoke(app, command.split())

    return invoke


def test_build_then_evaluate(run, tmp_path):
    report = json.loads(run("surrogate build s.toml -o f --json", s_toml=CALL).stdout)
    assert report["converged"]
    assert report["ranks"][0] == report["ranks"][2] == 1 < report["ranks"][1] < 16
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f", "s.toml"]
    points = "id,Market.Volatility,contract.strike\na,0.2,100\nb,0.4,80\n"
    prices = json.loads(run("surrogate eval f p.csv --json", p_csv=points).stdout)["prices"]
    truth = exact.black_scholes(1, 100, np.array([100, 80]), 0.05, 0, np.array([0.2, 0.4]), 1)
    assert np.abs(prices - truth).max() < 1.2 * report["max_error"] < 2e-4
    assert "10.4505" in run("surrogate eval f p.csv").stdout
    for text, message in [
        (points + "c,0.5,90\n", "line 4: market.volatility must be inside the box"),
        (points + "c,,90\n", "line 4: market.volatility is missing"),
        ("market.volatility,contract.strike,market.spot\n0.2,90,99\n", "fixed at 100"),
        ("contract.strike,market.volatilty\n90,0.2\n", "no column market.volatility"),
    ]:
        result = run("surrogate eval f p.csv", p_csv=text)
        assert (result.exit_code, result.stdout) == (2, "")
        assert message in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[80, 120]", "[120, 80]", "the lower one first"),
        ("[0.1, 0.4]", "[-0.1, 0.4]", "the box holds invalid values"),
        ("[vary]", '[vary]\n"market.rat" = [0, 1]', "market.rate"),
        ("[vary]", '[vary]\n"market.spot[3]" = [1, 2]', "past the last asset"),
        ("[vary]", "[other]", "a [vary] section is needed"),
    ],
)
def test_a_bad_box(run, old, new, message):
    result = run("surrogate build s.toml -o f", s_toml=CALL.replace(old, new))
    assert result.exit_code == 2
    assert message in result.stderr


def test_another_file_is_not_overwritten(run, tmp_path):
    assert run("surrogate build s.toml -o s.toml", s_toml=CALL).exit_code == 2
    assert (tmp_path / "s.toml").read_text() == CALL


def test_a_missed_tolerance_keeps_the_samples(run):
    spec = CALL + "[surrogate]\ndegree = 2\natol = 1e-6\n"
    first, second = (run("surrogate build s.toml -o f --json", s_toml=spec) for _ in range(2))
    assert first.exit_code == second.exit_code == 3
    assert json.loads(second.stdout)["resumed"] == json.loads(first.stdout)["samples"]
    narrower = run("surrogate build s.toml -o f --json", s_toml=spec.replace("120]", "100]"))
    assert json.loads(narrower.stdout)["resumed"] > 0


class _Intrinsic(js.AbstractMethod):
    def estimate(self, market, option, key):
        return option.payoff(market.spot) * option.maturity, np.zeros(1)


class Affine(eqx.Module):
    term: object
    shift: float = eqx.field(static=True, default=0.0)
    maturity: float = 7.0  # not the option's

    def __call__(self, prices):
        term = jax.tree.leaves(self.term)[0]
        factor = term(1.0) if callable(term) else term
        return (factor * prices).sum() + self.shift + self.maturity


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Affine(2.0), Affine(3.0)),
        (Affine(2), Affine(3)),
        (Affine(np.array([2])), Affine(np.array([3]))),
        (Affine((2.0,)), Affine((3.0,))),
        (Affine(lambda x: 2 * x), Affine(lambda x: 3 * x)),
        (Affine(2.0), Affine(2.0, shift=1e-9)),
        (Affine(2.0), Affine(2.0, maturity=8.0)),
    ],
    ids=["float", "integer", "array", "nested", "function", "static", "maturity"],
)
def test_samples_serve_only_the_payoff_that_they_came_from(first, second, tmp_path):
    def build(payoff):
        market, vary = js.BlackScholes(10.0, 0.2, 0.0), {"contract.maturity": (1, 2)}
        options = {"key": jax.random.key(0), "degree": 1, "probes": 8, "samples": tmp_path / "kept"}
        return js.build_surrogate(market, js.Option(payoff, 1.0), vary, _Intrinsic(), **options)

    assert float(build(first).value([1.5])) == pytest.approx(1.5 * (2 * 10 + 7))
    assert build(first).stats.computed == 0
    with pytest.raises(ValueError, match="description"):
        build(second)


def test_no_surrogate_and_too_few_samples(run):
    missing = run("surrogate eval f p.csv")
    assert (missing.exit_code, "no such file" in missing.stderr) == (2, True)
    capped = run("surrogate build s.toml -o f", s_toml=CALL + "[surrogate]\nmax_samples = 1\n")
    assert (capped.exit_code, "max_samples" in capped.stderr) == (3, True)


@pytest.mark.slow
def test_a_killed_build_resumes_and_repeats_nothing(tmp_path):
    code = """
import sys, time, jax, jaxtensor as jt
def slow(x):
    with open("asked", "a") as log:
        print(*x[0], file=log)
        count = log.tell()
    if sys.argv[1] == "hang" and count > 10_000:
        open("halfway", "w").close()
        time.sleep(300)
    return x.sum(axis=1) ** 2
jt.approximate(slow, [(0, 1)] * 4, 6, key=jax.random.key(0), samples="kept", probes=100)
"""
    with subprocess.Popen([sys.executable, "-c", code, "hang"], cwd=tmp_path) as process:
        while process.poll() is None and not (tmp_path / "halfway").exists():
            time.sleep(0.05)
        process.kill()
    *finished, _ = before = (tmp_path / "asked").read_text().splitlines()
    subprocess.run([sys.executable, "-c", code, "finish"], cwd=tmp_path, check=True)
    after = (tmp_path / "asked").read_text().splitlines()[len(before) :]
    assert len(finished) > 50 < len(after)
    assert not set(finished) & set(after)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_basket_in_each_spot_has_the_pricers_deltas():
    market, option = js.BlackScholes([1.0] * 3, 0.2, 0.0), js.Option(js.BasketCall(1.0), 0.5)
    key = jax.random.key(0)
    vary = {"market.spot[*]": (0.9, 1.1)}
    found = js.build_surrogate(market, option, vary, js.MonteCarlo(paths=8192), key=key).value
    assert found.names == tuple(f"market.spot[{k}]" for k in range(3))
    spot = np.array([0.93, 1.0, 1.08])
    moved = js.BlackScholes(spot, 0.2, 0.0)
    solution, greeks = js.greeks(moved, option, js.MonteCarlo(), key=key)
    assert found(spot) == pytest.approx(float(solution.value), abs=2e-4)
    np.testing.assert_allclose(jax.grad(found)(spot), greeks.delta.value, atol=2e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_calibration_to_a_synthetic_surface_directly_and_by_surrogate(run, tmp_path):
    strike, years = (x.ravel() for x in np.meshgrid([85.0, 95, 105, 115], [0.5, 1, 2]))
    prices = js.price(js.Heston(100.0, rate=0.03, **TRUE), js.Quotes(strike, years)).value
    vol = js.implied_volatility(prices, 100.0, strike, years, 0.03)
    table = pd.DataFrame({"strike": strike, "years": years, "vol": vol}).to_csv() + "12,90,1,\n"
    result = run("calibrate c.toml --json --plot fit.png", c_toml=CALIBRATION, quotes_csv=table)
    report = json.loads(result.stdout)
    assert report["parameters"] == pytest.approx(TRUE, rel=1e-5)
    assert (report["quotes"], report["dropped"]) == (12, {"with no volatility": [14]})
    assert report["rmse_vol"] < 1e-7
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")

    market = js.Heston(100.0, rate=0.03, **TRUE)
    vary = {"contract.strike": (80, 120), "contract.maturity": (0.5, 2), "market.rho": (-0.8, 0)}
    option = js.Option(js.Call(100.0), 1.0)
    jt.save("f", js.build_surrogate(market, option, vary, key=jax.random.key(0)).value)
    known = "".join(f"{name} = {x}\n" for name, x in (TRUE | {"rho": -0.1}).items())
    spec = CALIBRATION.replace("[quotes]", known + "[quotes]") + '[calibration]\nsurrogate = "f"\n'
    printed = run("calibrate c.toml", c_toml=spec).stdout
    assert "by surrogate" in printed
    assert float(printed.split("rho")[1].split()[0]) == pytest.approx(-0.6, abs=1e-4)


def test_a_heston_spec_prices_with_greeks(run):
    terms = "v0 = 0.04\nkappa = 1\ntheta = 0.04\nsigma = 0\nrho = 0\n"
    spec = f'[market]\nmodel = "heston"\nspot = 100\nrate = 0.05\n{terms}'
    spec += '[contract]\npayoff = "call"\nstrike = 100\nmaturity = 1\n'
    report = json.loads(run("price s.toml --greeks --json", s_toml=spec).stdout)
    assert (report["method"], round(report["price"], 6)) == ("fourier", 10.450584)
    assert report["greeks"]["delta"] == pytest.approx([0.636831], abs=1e-6)
    table = run("price s.toml --greeks", s_toml=spec.replace("sigma = 0", "sigma = 0.3")).stdout
    assert "Estimated range" in table
    assert "Heston's rho" in table
    assert "kappa is missing" in run("price s.toml", s_toml=spec.replace("kappa = 1", "")).stderr
