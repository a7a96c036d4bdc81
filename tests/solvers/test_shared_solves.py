"""Surrogates whose samples come from one PDE solve for many spots, variances and maturities."""

import json
from concurrent.futures import ThreadPoolExecutor

import exact
import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.surrogate import shared
from jaxtensor.solvers.surrogate.variables import Terms, placed

KEY = jax.random.key(0)
MODEL = {"kappa": 2.0, "theta": 0.05, "sigma": 0.4, "rho": -0.7, "rate": 0.04, "dividend": 0.01}
MARKET, PUT = js.Heston(100.0, v0=0.04, **MODEL), js.Option(js.Put(100.0), 0.5, "american")
COARSE = js.ADI(spot_nodes=64, variance_nodes=24, steps=48)
VARY = {"market.spot": (92, 110), "market.v0": (0.04, 0.08), "contract.maturity": (0.4, 1)}


def draw(vary, count):
    return np.random.default_rng(3).uniform(*np.transpose(list(vary.values())), (count, len(vary)))


def one_by_one(market, option, vary, points):
    @jax.jit
    def price(point):
        return COARSE.estimate(*placed(Terms(market, option), tuple(vary), point), KEY)[0]

    return np.array([price(point) for point in points])


def proxies(market, option, vary, method=COARSE):
    pricer = shared.Pricer(Terms(market, option), tuple(vary), method, KEY)
    return list(shared.proxies_of(pricer, vary))


@pytest.fixture
def solves(monkeypatch):
    counts, usual = [], shared.parallel_map

    def counted(function, common, parts, **options):
        counts.append(len(parts))
        return usual(function, common, parts, **options)

    monkeypatch.setattr(shared, "parallel_map", counted)
    return counts


def build(**options):
    usual = {"key": KEY, "probes": 40, "rtol": 2e-3}
    return js.build_surrogate(MARKET, PUT, VARY, COARSE, **usual | options)


def test_a_surface_has_hestons_european_prices():
    vary = {"contract.strike": (80, 120), "market.v0": (0, 0.1), "contract.maturity": (0.2, 2)}
    points = draw(vary, 12)
    found = proxies(MARKET, js.Option(js.Call(1.0), 1.0), vary, js.ADI())[0].function(points)
    truth = [exact.heston(1, js.Heston(100.0, v0=v, **MODEL), k, t) for k, v, t in points]
    np.testing.assert_allclose(found, truth, atol=4e-3)


def test_exercise_dates_keep_the_maturity_out_of_a_surface():
    market, option = js.BlackScholes(100.0, 0.3, 0.05), js.Option(js.Put(100.0), 1.0, 3)
    vary = {"market.spot[0]": (40, 160), "contract.maturity": (0, 2), "contract.strike": (90, 99)}
    (proxy,), points = proxies(market, option, vary), draw(vary, 40)
    points[:, 1] = np.resize([0, 0.3, 2], 40)
    assert (proxy.columns, proxy.tag) == ((1,), "")
    wanted = one_by_one(market, option, vary, points)
    np.testing.assert_allclose(proxy.function(points), wanted, atol=1e-11)


def test_one_solve_serves_the_box_and_the_error_is_against_the_pricer(solves):
    found, points = build(), draw(VARY, 60)
    assert sum(solves) == 1
    error = np.abs(found.value(points) - one_by_one(MARKET, PUT, VARY, points)).max()
    assert error < 1.5 * found.stats.max_error < 0.04


def test_a_tolerance_below_the_surfaces_error_gets_the_pricers_own_values(solves, tmp_path):
    build(samples=tmp_path / "kept")  # whose values must not leak into the next
    found, points = build(rtol=5e-5, samples=tmp_path / "kept"), draw(VARY, 60)
    assert 2 < sum(solves) < found.stats.samples / 2
    wanted = one_by_one(MARKET, PUT, VARY, points)
    assert np.linalg.norm(found.value(points) - wanted) < 7e-5 * np.linalg.norm(wanted)


def test_a_cross_at_its_rank_limit_is_refitted():
    options = {"degree": 8, "max_rank": 2, "throw": False}
    plain, refitted = (build(max_samples=limit, **options) for limit in (10**6, None))
    assert refitted.value.ranks == plain.value.ranks == (1, 2, 2, 1)
    points = draw(VARY, 60)
    wanted = one_by_one(MARKET, PUT, VARY, points)
    before, after = (np.linalg.norm(x.value(points) - wanted) for x in (plain, refitted))
    assert after < 0.9 * before


def test_a_build_resumes_and_runs_in_a_pool(solves, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first = build(samples=tmp_path / "kept", executor=pool)
    solves.clear()
    second = build(samples=tmp_path / "kept")
    assert (second.stats.computed, solves) == (0, [])
    np.testing.assert_array_equal(second.value(draw(VARY, 60)), first.value(draw(VARY, 60)))


@pytest.mark.extended
@pytest.mark.optimised
def test_kept_pivots_share_the_solve_under_jit_and_grad():
    first, point = build(), np.array([101.0, 0.05, 0.7])

    def value(rate):
        market = js.Heston(100.0, v0=0.04, **MODEL | {"rate": rate})
        options = {"key": KEY, "pivots": first.stats.pivots}
        return js.build_surrogate(market, PUT, VARY, COARSE, **options).value(point)

    def direct(rate):
        market = js.Heston(101.0, v0=0.05, **MODEL | {"rate": rate})
        return js.price(market, js.Option(js.Put(100.0), 0.7, "american"), COARSE).value

    price, rho = jax.jit(jax.value_and_grad(value))(0.04)
    assert price == pytest.approx(float(first.value(point)), abs=1e-8)
    assert rho == pytest.approx(float(direct(0.041) - direct(0.039)) / 0.002, rel=0.01)


SPEC = """
[market]
rate = 0.05
volatility = 0.2
[contract]
payoff = "call"
strike = 100
maturity = 0
[vary]
"market.spot[*]" = [80, 130]
market.rate = [0, 0.1]
[surrogate]
probes = 50
splits = { "market.spot[*]" = 100, market.rate = [0.05] }
"""


def test_a_spec_splits_at_the_strike(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(SPEC)
    result = CliRunner().invoke(app, ["surrogate", "build", "s.toml", "-o", "f", "--json"])
    report = json.loads(result.stdout)
    assert report["splits"] == {"market.spot[0]": [100], "market.rate": [0.05]}
    assert report["degrees"] == [1, 1]
    np.testing.assert_allclose(jt.load("f")([[99.0, 0], [101, 0.1]]), [0, 1], atol=1e-9)
    (tmp_path / "s.toml").write_text(SPEC.replace("= 100,", "= 140,"))
    result = CliRunner().invoke(app, ["surrogate", "build", "s.toml", "-o", "f"])
    assert (result.exit_code, "strictly between" in result.stderr) == (2, True)
