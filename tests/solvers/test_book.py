import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import exact
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtensor import solvers as js
from jaxtensor.solvers.book import scheduling
from jaxtensor.solvers.book.markets import submarket, with_volatilities
from jaxtensor.solvers.book.trades import MOST_TRADES
from jaxtensor.solvers.montecarlo.padded_notes import layout_for

KEY = jax.random.key(0)
NAMES = list("ABCDEF")
QUICK = js.LongstaffSchwartz(rtol=5e-3)
LOADINGS = np.array([0.5, 0.8, 0.6, 0.7, 0.4, 0.75])
CORRELATION = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
SPOT = np.array([95.0, 100.0, 105.0, 110.0, 90.0, 100.0])
VOLATILITY, DIVIDEND = np.linspace(0.2, 0.35, 6), np.linspace(0, 0.03, 6)
MARKET = js.BlackScholes(SPOT, VOLATILITY, 0.04, DIVIDEND, CORRELATION)


def part(tickers, spot=0.0, volatility=0.0):
    k = [NAMES.index(x) for x in tickers]
    moved = SPOT[k] * (1 + spot), VOLATILITY[k] + volatility
    return js.BlackScholes(*moved, 0.04, DIVIDEND[k], CORRELATION[np.ix_(k, k)])


def geometric(name, tickers, dates, quantity=1):
    return js.Trade(name, js.Option(js.GeometricPut(100.0), 1.0, dates), quantity, list(tickers))


def book(trades, market=MARKET, **options):
    return js.price_book(market, trades, QUICK, key=KEY, tickers=NAMES, **options)


def assert_agrees(greek, truth, width):
    assert np.all(np.abs(greek.value - truth) <= 4 * greek.stderr + 1e-9)
    assert np.all(greek.stderr <= width * np.max(np.abs(truth)))


def test_prices_net_greeks_and_scenarios_are_those_of_a_lattice():
    terms = [("DBA", 4, 3.0), ("AE", 3, -0.5)]
    trades = [geometric(x[0], *x) for x in terms]
    grid, stages = {"spot": [-0.1, 0], "volatility": [0, 0.05]}, []
    found = js.price_book(
        MARKET, trades, QUICK, key=KEY, tickers=NAMES, greeks=True, scenarios=grid,
        progress=lambda *x: stages.append(x),
    )  # fmt: skip
    assert stages == [("trades", k, 2) for k in range(3)]
    assert [x[:2] for x in found.scenarios] == [(-0.1, 0), (-0.1, 0.05), (0, 0), (0, 0.05)]
    assert found.scenarios[2][2:] == (found.value, found.error)
    for scenario in found.scenarios:
        truth = sum(
            n * exact.geometric_bermudan(-1, part(x, *scenario[:2]), 100, np.arange(1, k + 1) / k)
            for x, k, n in terms
        )
        assert abs(scenario.value - truth) < 1.5 * scenario.error < 0.02 * truth
    net = {name: np.zeros(6) for name in ("delta", "gamma", "vega", "dividend")} | {"rho": 0.0}
    for tickers, dates, quantity in terms:
        truth = exact.geometric_greeks(-1, part(tickers), 100, np.arange(1, dates + 1) / dates)
        net["rho"] += quantity * truth["rho"]
        for name in set(net) - {"rho"}:
            net[name][[NAMES.index(x) for x in tickers]] += quantity * truth[name]
    for name, truth in net.items():
        assert_agrees(getattr(found.greeks, name), truth, 0.1 if name == "gamma" else 0.02)
    assert found.greeks.correlation.value[0, 2] == 0
    own = [trade.greeks.correlation.value for trade in found.trades]
    assert_allclose(found.greeks.correlation.value[3, 0], 3 * own[0][0, 2])


@pytest.mark.parametrize("correlation", [0.4, CORRELATION[:3, :3]], ids=["number", "matrix"])
@pytest.mark.parametrize("exercise", [3, pytest.param("american", marks=pytest.mark.extended)])
def test_a_trades_greeks_are_those_of_a_single_call(correlation, exercise):
    market = js.BlackScholes(SPOT[:3], VOLATILITY[:3], 0.04, DIVIDEND[:3], correlation)
    option = js.Option(js.GeometricPut(100.0), 1.0, exercise)
    method = js.LongstaffSchwartz(rtol=5e-3, american_dates=16)
    (trade,) = js.price_book(market, [js.Trade("a", option)], method, key=KEY, greeks=True).trades
    solution, alone = js.greeks(market, option, method, key=KEY)
    assert_allclose(trade.price, solution.value, rtol=1e-6)
    for name in ("delta", "gamma", "vega", "rho", "dividend", "correlation", "theta"):
        ours, theirs = getattr(trade.greeks, name), getattr(alone, name)
        both = ours._replace(stderr=np.hypot(ours.stderr, theirs.stderr))
        assert_agrees(both, np.asarray(theirs.value), 0.25 if name == "gamma" else 0.05)


def test_a_price_depends_on_no_other_trade_and_errors_add():
    trades = [geometric("a", "DBA", 4, 2), geometric("b", "AE", 3, -5), geometric("c", "AE", 3, 5)]
    whole = book(trades)
    with ThreadPoolExecutor(3) as pool:
        turned = book(trades[::-1], executor=pool)
    assert turned.trades[::-1] == whole.trades
    assert book(trades[1:2]).trades[0] == whole.trades[1]
    # Only the same contract on the same assets cancels its noise.
    assert_allclose(whole.error, 2 * whole.trades[0].error)
    assert_allclose(book(trades[:2]).error, whole.error + 5 * whole.trades[1].error)


def test_other_counts_of_assets_and_dates_compile_no_large_program():
    book([geometric("a", "DBA", 4), geometric("b", "AE", 3)], greeks=True)
    call = js.Option(js.GeometricCall(95.0, [0.6, 0.4]), 0.5, [0.1, 0.2])
    others = [
        geometric("a", "FEC", 11),
        geometric("b", "BC", 7),
        js.Trade("c", call, 1, ["A", "F"]),
    ]
    names = []

    def listen(event, duration_secs, fun_name="", **_):
        names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        book(others, greeks=True)
        assert names == ["jit(_by_black)"]  # the European price, for a new kind of payoff
        book([geometric("d", "ABCDE", 2)], greeks=True)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert 1 <= len(names) <= 10  # the root of the correlation, and single operations
    assert not any("moments" in name or "look_ahead" in name for name in names)


def plain_note(market, levels, dates, coupon, paths=400_000):
    """An autocallable with memory, by a simulation apart from the package's."""
    random, spot = np.random.default_rng(0), np.asarray(market.spot)
    vol, root = np.asarray(market.volatility), np.linalg.cholesky(market.correlation)
    logs, alive = np.zeros((paths, len(spot))), np.ones(paths, bool)
    paid, owed, rate = np.zeros(paths), np.zeros(paths), float(market.rate)
    for start, end in zip([0, *dates], dates, strict=False):
        noise = random.standard_normal(logs.shape) @ root.T * np.sqrt(end - start)
        logs += (rate - np.asarray(market.dividend) - vol**2 / 2) * (end - start) + vol * noise
        worst, owed = np.min(spot * np.exp(logs) / levels, axis=1), owed + coupon
        final = np.where(worst < 0.7, worst, 1) if end == dates[-1] else worst >= 1
        paid += np.exp(-rate * end) * alive * (owed * (worst >= 0.8) + 100 * final)
        owed, alive = owed * (worst < 0.8), alive & (worst < 1)
    return paid.mean(), paid.std() / paths**0.5


NOTE_DATES = [0.3, 0.5, 1.0]
NOTE = js.Autocallable(NOTE_DATES, 3.0, coupon_barrier=0.8, knock_in=0.7, memory=True)


def test_a_padded_note_keeps_its_price_and_its_levels_as_spots_move():
    assert layout_for(part("CA"), NOTE) is not None
    found = book([js.Trade("note", NOTE, 1, ["C", "A"])], scenarios={"spot": [0, -0.15]})
    for spot, _, value, error in found.scenarios:
        truth, stderr = plain_note(part("CA", spot), SPOT[[2, 0]], NOTE_DATES, 3.0)
        assert abs(value - truth) < 1.5 * error + 3 * stderr < 0.01 * truth


def test_a_padded_notes_greeks_are_differences_of_a_plain_simulation():
    trade = js.Trade("note", NOTE, 1, ["C", "A"], method=js.LongstaffSchwartz())
    greeks, base = book([trade], greeks=True).trades[0].greeks, jax.device_get(vars(part("CA")))

    def price(name, step):
        moved = base | {name: base[name] + step} if name in base else base
        dates = np.subtract(NOTE_DATES, step if name == "time" else 0)
        return plain_note(js.BlackScholes(**moved), SPOT[[2, 0]], dates, 3.0)[0]

    for greek, name, step in [
        (greeks.delta, "spot", np.array([0, 2.0])),
        (greeks.vega, "volatility", np.array([0.02, 0])),
        (greeks.dividend, "dividend", np.array([0.02, 0])),
        (greeks.correlation, "correlation", 0.2 * (1 - np.eye(2))),
        (greeks.rho, "rate", 0.02),
        (greeks.theta, "time", 0.06),
    ]:
        change, stderr = (np.sum(x * step) for x in greek)
        truth = (price(name, step) - price(name, -step)) / 2
        assert abs(change - truth) < 4 * stderr + 0.015, name  # the last is the difference's noise
        assert stderr < 0.1 * abs(truth), name
    step = np.array([4.0, 0])
    second = (price("spot", step) - 2 * price("spot", 0) + price("spot", -step)) / 16
    assert_allclose(greeks.gamma.value[0], second, rtol=0.25)


@pytest.mark.extended
def test_a_padded_issuers_call_keeps_its_price():
    note = js.ReverseConvertible(95.0, 75.0, 4.0, 1.0, 2, 20)
    (trade,) = book([js.Trade("note", note, 1, ["C", "A"])]).trades
    alone = js.price(part("CA"), note, QUICK, key=KEY)
    assert abs(trade.price - alone.value) < trade.error + alone.stats.error < 0.5


@pytest.mark.parametrize(("dates", "seen"), [(1, 1), (4, 52), (12, 12), (6, 7), (30, 30), (11, 88)])
def test_a_notes_layout_has_its_own_times_and_one_of_a_few_shapes(dates, seen):
    note = js.ReverseConvertible(100.0, 70.0, 2.0, 1.0, dates, seen)
    _, layout = layout_for(part("ABC"), note)
    own = note.exercise_fractions, note.observation_fractions
    for times, numbers, fractions in zip(layout[:2], layout[2:4], own, strict=True):
        assert [k for k in numbers if k] == list(range(1, len(fractions) + 1))
        assert_allclose(np.array(times)[np.array(numbers) > 0], fractions)
    steps = np.diff(np.searchsorted(np.union1d(*layout[:2]), layout.dates), prepend=-1)
    assert (len(layout.dates), steps.max()) in [(12, 1), (36, 1), (12, 8)]


def test_a_failed_trade_is_named_and_left_out():
    good, impossible = geometric("good", "AE", 3), js.LongstaffSchwartz(rtol=2e-5, max_paths=2048)
    trades = [
        geometric("ticker", "AZ", 3),
        good,
        js.Trade("assets", js.Option(js.Put(100.0), 1.0), 1, ["A", "B"]),
        js.Trade("paths", js.Option(js.MinPut(100.0), 1.0), 1, ["A", "B"], method=impossible),
    ]
    with pytest.warns(UserWarning, match="The totals lack 3 of 4 trades"):
        found = book(trades)
    assert found.failed == ("ticker", "assets", "paths")
    assert found.value == book([good]).value
    causes = ["no ticker 'Z'", None, "on one asset, but there are 2", "limit on samples"]
    for trade, cause in zip(found.trades, causes, strict=True):
        assert cause is None or (cause in trade.failure and trade.price is None)


def test_bad_books_are_refused_before_any_work():
    trade = geometric("a", "BC", 3)
    many = (js.Trade(str(k), trade.contract) for k in range(MOST_TRADES + 1))
    for trades, scenarios, message in [
        ([trade, trade], None, "2 trades have the id 'a'"),
        ([], None, "no trades"),
        (many, None, "10,001 trades, above the limit of 10,000"),
        ([trade], {"volatility": [0, -0.25]}, "has -0.25: it takes the volatility of B, 0.23,"),
        ([trade], {"spot": [-10]}, "a fall of 10% is -0.1"),
        ([trade], {"spots": [0.1]}, "Did you mean 'spot'"),
    ]:
        with pytest.raises(ValueError, match=message):
            book(trades, scenarios=scenarios)
    with pytest.raises(ValueError, match="quantity must be a finite number"):
        js.Trade("a", trade.contract, np.nan)


def models(k):
    """Markets of the assets `k`, each built from its own numbers."""
    rows = np.outer([1, 1.1], VOLATILITY)[:, k]
    shared = {"correlation": CORRELATION[np.ix_(k, k)], "rate": js.Curve([1, 2], [0.02, 0.03])}
    drops = js.Dividends([0.3, 0.6], cash=rows, fraction=[0.01, 0.02])
    curves = js.BlackScholesCurves(SPOT[k], js.Curve([1, 2], rows), dividends=drops, **shared)
    heston = js.MultiHeston(
        SPOT[k], v0=VOLATILITY[k] ** 2, kappa=2, theta=0.04, sigma=0.3, rho=-LOADINGS[k], **shared
    )
    return curves, heston, js.Quanto(heston, js.Curve([1, 2], rows), -LOADINGS[k] / 2)


def test_each_model_gives_its_part_and_moves_its_volatility():
    for whole, own in zip(models(range(6)), models([4, 1]), strict=True):
        found = submarket(whole, [4, 1])
        assert jax.tree.structure(found) == jax.tree.structure(own)
        jax.tree.map(assert_allclose, found, own)
    curves, *hestons = (with_volatilities(x, 0.05, "EB") for x in models([4, 1]))
    assert_allclose(curves.volatility.values[1], 1.1 * VOLATILITY[[4, 1]] + 0.05)
    for heston in hestons:
        assert_allclose(heston.v0, (VOLATILITY[[4, 1]] + 0.05) ** 2)


def test_a_curve_that_all_assets_share_still_gives_a_vega_for_each():
    market = js.BlackScholesCurves(SPOT[:3], js.Curve([1.0], [0.25]), 0.04, correlation=0.3)
    trade = js.Trade("a", js.Option(js.GeometricPut(100.0), 1.0), 2, ["S3", "S1"])
    found = js.price_book(market, [trade], QUICK, key=KEY, greeks=True).greeks
    flat = js.BlackScholes(SPOT[[2, 0]], 0.25, 0.04, correlation=0.3)
    last, first = 2 * exact.geometric_greeks(-1, flat, 100, np.ones(1))["vega"]
    assert_agrees(found.vega, np.array([first, 0, last]), 0.03)


def test_jobs_that_overlap_keep_their_own_warnings_and_failures():
    both = multiprocessing.Barrier(2, timeout=60)

    def job(name):
        both.wait()
        warnings.warn(name, stacklevel=1)
        both.wait()
        return 1 / len(name.strip())

    with ThreadPoolExecutor(2) as pool:
        found = dict(scheduling.run_jobs([lambda: job("ab"), lambda: job(" ")], [0, 1], pool))
    assert found == {
        0: (0.5, None, ("ab",)),
        1: (None, "ZeroDivisionError: division by zero", (" ",)),
    }


@pytest.mark.extended
def test_another_process_gives_the_same_prices_and_a_dead_one_is_reported():
    trades = [js.Trade("a", js.Option(js.BasketCall(100.0), 1.0), 2, ["B", "D"])]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        far = book(trades, executor=pool, greeks=True)
        pool.submit(os._exit, 1)
        with pytest.warns(UserWarning, match="BrokenProcessPool"):
            assert book(trades, executor=pool).failed == ("a",)
    near = book(trades, greeks=True)
    assert_allclose(far.value, near.value, rtol=1e-6)
    assert_allclose(far.greeks.vega.value, near.greeks.vega.value, rtol=1e-4)
    assert far.trades[0].greeks.vega.value.dtype == np.float64
