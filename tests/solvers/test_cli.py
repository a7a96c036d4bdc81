import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import exact
import loopback
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.atomic import write_atomically
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.estimates import Accuracy
from jaxtensor.solvers.files.book_spec import read_book
from jaxtensor.solvers.files.examples import examples
from jaxtensor.solvers.files.schema import methods
from jaxtensor.solvers.files.spec import read_spec

CALL = """
[market]
spot = 100
volatility = 0.2
rate = 0.05
[contract]
payoff = "call"
strike = 100
maturity = 1
"""
HISTORY = """
[market]
history = "prices.csv"
rate = 0.05
[contract]
payoff = "geometric-put"
performance = true
strike = 100
maturity = 2025-03-01
exercise = [2024-09-01]
[method]
training_paths = 1e4
rtol = 0.005
"""


@pytest.fixture
def run(tmp_path):
    """Price a spec that lies beside a synthetic history of two assets, ending on 2024-03-01."""
    steps = np.random.default_rng(0).normal(0, 0.02, (40, 2))
    days = pd.bdate_range(end="2024-03-01", periods=40)
    prices = pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), days, ["[red]A", "$B_$"])
    prices.to_csv(tmp_path / "prices.csv")

    def price(text, *flags):
        (tmp_path / "spec.toml").write_text(text)
        return CliRunner().invoke(app, ["price", str(tmp_path / "spec.toml"), *map(str, flags)])

    return price


@pytest.mark.slow
def test_json_for_a_history_with_dates(run, tmp_path):
    report = json.loads(run(HISTORY, "--json", "--greeks").stdout)
    market = read_spec(tmp_path / "spec.toml").market
    level = np.sqrt(market.spot.prod()) / 100
    truth = exact.geometric_bermudan(-1, market, 100 * level, np.array([184 / 365, 1])) / level
    assert abs(report["price"] - truth) < 1.7 * report["error"] < 0.01 * truth
    assert report["error"] == pytest.approx(np.ptp(report["interval"]) / 2)
    assert report["assets"] == ["[red]A", "$B_$"]
    assert (report["method"], report["devices"]) == ("longstaff-schwartz", 1)
    assert report["seconds"] > 0
    for key in ("lower", "upper", "gap", "european"):
        assert set(report[key]) == {"value", "stderr"}
    shapes = [np.shape(report["greeks"][name]) for name in ("delta", "gamma", "vega", "rho")]
    assert report["greeks_stderr"]["theta"] > 0 and "cross_gamma" not in report["greeks"]
    assert shapes == [(2,), (2,), (2,), ()]


def test_the_table_and_the_plot_keep_names_as_text(run, tmp_path):
    result = run(HISTORY, "--greeks", "--plot", tmp_path / "plot.png")
    for text in ("Lower bound", "Early-exercise premium", "[red]A", "from 2024-03-01"):
        assert text in result.stdout
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_policy_gives_the_same_price_without_training(run, tmp_path):
    first = json.loads(run(HISTORY, "--json", "--save-policy", tmp_path / "policy").stdout)
    again = json.loads(run(HISTORY, "--json", "--policy", tmp_path / "policy").stdout)
    assert again["interval"] == first["interval"]
    assert (first["paths"]["training"] > 0, again["paths"]["training"]) == (True, 0)
    assert sum(first["ended"]) == pytest.approx(1)
    assert run(HISTORY, "--save-policy", tmp_path / "policy").exit_code == 0


@pytest.mark.slow
def test_the_convertible_example_is_the_published_one(tmp_path):
    arguments = ["price", "--example", "convertible", "--json", "--plot", str(tmp_path / "p.png")]
    report = json.loads(CliRunner().invoke(app, arguments).stdout)
    low, high = report["interval"]
    assert low < 96.948 and high > 96.906  # Becker, Cheridito and Jentzen (2019), Table 3
    assert high - low < 0.25
    assert report["gap"]["value"] < 0.002 * report["price"]


def test_a_spec_counts_its_dates_and_builds_curves():
    spec = read_spec(examples()["heston-basket"])
    assert spec.option.exercise_fractions == pytest.approx(np.array([90, 181, 273, 365]) / 365)
    assert (spec.market.assets, spec.market.rate.times) == (3, (0.25, 1.0))


def test_the_seed_decides_the_price(run, tmp_path):
    flags = ("--json", "--plot", tmp_path / "plot.svg")
    reports = [json.loads(run(CALL, *flags, "--seed", seed).stdout) for seed in (1, 1, 2)]
    assert reports[0]["price"] == reports[1]["price"] != reports[2]["price"]
    assert reports[0]["price"] == pytest.approx(10.450584, rel=2e-3)
    assert "lower" not in reports[0]
    assert reports[0]["error_kind"] == "sampling"


NEW_METHOD = """
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtensor import solvers as js

class Midpoints(js.AbstractMethod):
    quantiles: int = 4

    def estimate(self, market, option, key):
        def mean(count):
            z, time = ndtri((jnp.arange(count)[:, None] + 0.5) / count), option.maturity
            drift = (market.rate - market.volatility**2 / 2) * time
            spots = market.spot * jnp.exp(drift + market.volatility * time**0.5 * z)
            return jnp.exp(-market.rate * time) * jnp.maximum(spots - 100, 0).mean()

        return mean(self.quantiles), mean(self.quantiles) - mean(self.quantiles // 4)

from jaxtensor.solvers.cli.app import app
app()
"""


def test_a_spec_takes_a_new_method_and_its_settings_from_the_class(tmp_path):
    (spec := tmp_path / "spec.toml").write_text(
        CALL + '[method]\nname = "midpoints"\nquantiles = 4e3'
    )
    command = [sys.executable, "-c", NEW_METHOD, "price", spec, "--json"]
    report = json.loads(subprocess.check_output(command))
    assert (report["method"], report["error_kind"]) == ("midpoints", "discretisation")
    assert abs(report["price"] - 10.450584) < report["error"] < 0.01


class _Unstable(js.AbstractMethod):
    models = (js.StochasticVolatility,)

    def solve(self, market, contract, options):
        stats = Accuracy(np.array(1.0), np.array([0.0, 2.0]))
        return jt.Solution(np.array(1.0), jt.RESULTS.step_too_large, stats)


def test_a_named_method_needs_no_default_and_reports_its_own_failure(run, monkeypatch):
    factor = "factor = 0.2\nreversion = 1\nmean = 0.2\nfactor_volatility = 0.1"
    text = CALL.replace("volatility = 0.2", f'model = "stochastic-volatility"\n{factor}')
    text += 'exercise = "american"\n'
    assert "Black-Scholes model only" in run(text).stderr
    monkeypatch.setitem(methods(), "adi", _Unstable)
    result = run(text + '[method]\nname = "adi"', "--json")
    assert (result.exit_code, json.loads(result.stdout)["price"]) == (3, 1)
    assert "The time step is too large" in result.stderr


def test_missing_the_tolerance_exits_with_3_and_keeps_the_result(run):
    result = run(CALL + "[method]\nmax_paths = 1000", "--json")
    assert result.exit_code == 3
    assert json.loads(result.stdout)["converged"] is False
    assert "max_paths" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[market", "not valid TOML"),
        ("", "the [market] section is missing"),
        (CALL.replace("volatility", "volatilty"), "market.volatilty. Did you mean 'volatility'?"),
        (CALL.replace("[contract]", "[contrct]"), "Did you mean 'contract'?"),
        (CALL + "dividend = 0.1", "contract.dividend belongs under [market]"),
        (CALL.replace("rate = 0.05", ""), "market.rate is missing"),
        (CALL.replace("spot = 100", ""), "spot is missing"),
        (CALL.replace("0.2", '"20%"'), "market.volatility must be a number or a list of numbers"),
        (CALL.replace("0.2", "20"), "20% is written 0.2"),
        (CALL.replace("0.2", "nan"), "volatility[0] must be"),
        (CALL.replace("0.05", "1e6"), "overflowed"),
        (CALL.replace('"call"', '"maxcall"'), "Did you mean 'max-call'?"),
        (CALL.replace("spot = 100", "spot = [1, 2]\nassets = 3"), "spot gives 2, assets gives 3"),
        (CALL.replace("spot = 100", "spot = [1, 2]"), "on one asset, but there are 2"),
        (CALL.replace("rate", "assets = 5\ncorrelation = -0.5\nrate"), "at least -0.25"),
        (CALL.replace("rate", "correlation = [[1, 0], [1]]\nrate"), "correlation must be"),
        (CALL.replace("rate", "assets = 1000000\nrate"), "market.assets must be"),
        (CALL.replace("maturity = 1", "maturity = 2001-01-01"), "before the valuation date"),
        (CALL + "exercise = 2.5", "contract.exercise must be"),
        (CALL + "weights = [1]", "weights apply to basket"),
        (CALL + "[method]\nrtol = -1", "[method]: rtol"),
        (CALL + "[method]\nrank = 2.5", "method.rank must be a valid integer"),
        (CALL + "[method]\nanisotropy = 2", "method.anisotropy must be a list of numbers"),
        (CALL + '[method]\nprecision = "half"', "[method]: precision must be"),
        (CALL + "[method]\nbins = 8", "unknown key method.bins"),
        (CALL + '[method]\nname = "recursion"', "method.name cannot be 'recursion'"),
        (CALL + '[method]\nname = "tree"', "method.name cannot be 'tree'"),
        (CALL.replace("rate", 'day_count = "act/364"\nrate'), "day_count must be one of"),
        (CALL + "barrier = 70", 'barrier needs payoff = "reverse-convertible"'),
        (CALL.replace('"call"', '"reverse-convertible"'), "barrier is missing"),
        (CALL + "[market.curves]\ntimes = [1]\nrate = [0.1]", "rate has a curve"),
        (CALL + "[market.curves]\ntimes = [0.5]\ndividend = [0.1]", "ends at 0.5, before"),
        (CALL + "[market.dividends]\ntimes = [0.5]", "need a fraction or cash"),
        (HISTORY.replace("prices.csv", "gone.csv"), "gone.csv: cannot be read"),
        (HISTORY.replace("prices.csv", "~nobody-here/p.csv"), "p.csv: cannot be read"),
        (HISTORY.replace("rate", "window = 1\nrate"), "window must be"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_bad_spec_exits_with_2_and_names_the_cause(run, text, message):
    result = run(text, "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "spec.toml" in result.stderr
    assert message in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("price", "either a spec file or --example"),
        ("price gone.toml", "gone.toml: cannot be read"),
        ("price --example maxcall", "Did you mean 'max-call'?"),
        ("price --example max-call --plot out.doc", "must end in .png"),
        ("price --example max-call --plot gone/out.png", "no folder gone"),
        ("price --example max-call --policy gone", "gone: there is no such file"),
        ("price --example heston-put --save-policy p", "only a simulation"),
        ("price --example max-call --save-policy .", "this is a folder"),
        ("arbitrage chain.csv --repair gone/out.csv", "no folder gone"),
        ("arbitrage chain.xlsx --repair out.xlsx", "plain CSV"),
        ("example zzz", "Choose from"),
    ],
)
def test_bad_arguments_exit_with_2(arguments, message):
    result = CliRunner().invoke(app, arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize("name", examples())
def test_each_example_is_listed_and_prints_a_valid_spec(name, tmp_path):
    assert name in CliRunner().invoke(app, ["example"]).stdout
    (tmp_path / "copy.toml").write_text(CliRunner().invoke(app, ["example", name]).stdout)
    if name == "book":
        assert all(isinstance(x, js.Trade) for x in read_book(tmp_path / "copy.toml").trades)
        return
    spec = read_spec(tmp_path / "copy.toml")
    if name == "cdo":
        assert spec.market.model == "credit"
    else:
        assert spec.option.is_european == ("european" in name)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "plot.png"
    path.write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ValueError, match="No space left"):
        write_atomically(path, b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_policy_does_not_replace_another_kind_of_file(run, tmp_path):
    result = run(HISTORY, "--save-policy", tmp_path / "spec.toml")
    assert (result.exit_code, (tmp_path / "spec.toml").read_text()) == (2, HISTORY)
    assert "not a policy, so it is kept" in result.stderr


def test_a_write_keeps_permissions_and_links_and_spares_a_pipe(tmp_path):
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    write_atomically(link, b"new")
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"new", 0o600)
    os.mkfifo(pipe)
    with pytest.raises(ValueError, match="a device or a pipe"):
        write_atomically(pipe, b"new")
    assert link.is_symlink() and pipe.is_fifo()


@pytest.mark.parametrize(
    "moment", ["  jax._src.core", "Finished XLA compilation"], ids=["importing", "computing"]
)
def test_an_interrupt_leaves_no_traceback_and_no_file(moment, tmp_path):
    command = [*loopback.COMMAND, "price", "--example", "max-call", "--plot", tmp_path / "p.png"]
    variables = {"JAX_LOG_COMPILES": "1", "PYTHONPROFILEIMPORTTIME": "1"}
    with loopback.started([command], **variables) as (process,):
        assert any(moment in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        errors = process.stderr.read()
        assert process.wait() == 130
    assert errors.endswith("Interrupted.\n")
    assert "Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_second_order_greeks_and_hestons_own():
    spec = Path(__file__).parents[1] / "released" / "inputs" / "heston.toml"
    flags = ["price", str(spec), "--cross-gamma", "--vanna-volga"]
    greeks = json.loads(CliRunner().invoke(app, [*flags, "--json"]).stdout)["greeks"]
    assert greeks["cross_gamma"] == [greeks["gamma"]] and len(greeks["volga"]) == 1
    assert greeks["model"]["rho"] == greeks["correlation"]
    assert "Heston's kappa" in CliRunner().invoke(app, flags).stdout
