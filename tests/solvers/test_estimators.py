"""The nested estimators, what a tight tolerance adds to the training, and shared shapes."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm, qmc
from simulation import KEY, assert_agrees, assert_covers

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.bermudan import features, horner, targets
from jaxtensor.solvers.montecarlo import sobol

TIGHT = js.LongstaffSchwartz(1e-4)


def lattice():
    return exact.two_asset_max_call(100, 100, 0.05, 0.1, 0.2, 0, 3, 9, 1201)


def unequal(assets):
    places = np.linspace(0, 1, assets)
    correlation = 0.7 ** (abs(places - places[:, None]) * 3)
    return js.BlackScholes(95 + 10 * places, 0.2 + 0.15 * places, 0.05, 0.04 * places, correlation)


def test_sobol_points_are_scipys():
    assert_array_equal(sobol.directions_from_table(300), sobol.directions_from_sampler(300))
    theirs = qmc.Sobol(7, scramble=False).random(64) * 2**32
    numbered = sobol.sobol_points(7, np.arange(64, dtype=np.int32))
    assert_array_equal(numbered, sobol.first_points(7, 64))
    assert sorted(map(tuple, np.transpose(numbered))) == sorted(map(tuple, theirs))


@pytest.mark.parametrize(("order", "rank", "degree"), [(1, 1, 4), (4, 3, 4), (3, 2, 8), (2, 2, 9)])
def test_horners_rule_gives_the_train(order, rank, degree):
    rng, bases = np.random.default_rng(0), (jt.CubicSpline(5), *[jt.Legendre(degree)] * (order - 1))
    ranks = [1, *[rank] * (order - 1), 1]
    cores = [rng.normal(size=(ranks[k], x.size, ranks[k + 1])) for k, x in enumerate(bases)]
    train = jt.FunctionalTT(jt.TT(cores), bases)
    points = np.clip(rng.uniform(-1.2, 1.2, (200, order)), -1, 1)
    found = jax.jit(lambda train, x: horner.in_powers(train)(x))(train, points)
    assert_allclose(found, train(points), atol=1e-9)


def test_the_rough_exponential_is_as_near_as_it_says():
    x = np.linspace(-79, 20, 10_001, dtype=np.float32)
    assert_allclose(jax.jit(features._rough_exp)(x), np.exp(x.astype(float)), rtol=1.5e-5)


@pytest.mark.optimised
def test_a_geometric_basket_to_a_basis_point_on_few_paths():
    market, times = unequal(5), np.arange(1, 7) / 6
    solution = js.price(market, js.Option(js.GeometricPut(100.0), 1.0, 6), TIGHT, key=KEY)
    assert_covers(solution, exact.geometric_bermudan(-1, market, 100, times), width=1.5e-4)
    assert solution.stats.paths.pricing < 20_000  # the plain estimator takes tens of millions
    european = exact.geometric_bermudan(-1, market, 100, times[-1:])
    assert_agrees(solution.stats.european, european)
    assert solution.stats.european.stderr < 1e-4 * european
    assert solution.stats.ended.shape == (6,)
    assert_allclose(solution.stats.ended.sum(), 1)


@pytest.mark.optimised
def test_a_two_asset_max_call_to_a_basis_point():
    market = js.BlackScholes([100.0, 100.0], 0.2, 0.05, 0.1)
    solution = js.price(market, js.Option(js.MaxCall(100.0), 3.0, 9), TIGHT, key=KEY)
    assert_covers(solution, lattice(), width=2e-4)
    assert_agrees(solution.stats.european, exact.european_max_call(2, 100, 100, 0.05, 0.1, 0.2, 3))


@pytest.mark.optimised
def test_other_counts_of_assets_and_dates_share_the_large_programs(caplog):
    js.price(unequal(3), js.Option(js.MaxCall(100.0), 1.0, 4), key=KEY)
    option = js.Option(js.MinPut(100.0), 1.0, 7)
    with jax.log_compiles():
        padded = js.price(unequal(6), option, key=KEY)
    assert "jit(_root)" in caplog.text
    assert "_moments" not in caplog.text
    assert "_look_ahead" not in caplog.text
    # Traced shapes are not padded, and the random numbers are the same.
    plain = jax.jit(lambda m: js.price(m, option, key=KEY, policy=padded.stats.policy))(unequal(6))
    assert_allclose(plain.stats.interval, padded.stats.interval, rtol=2e-5)
    assert_allclose(plain.stats.ended, padded.stats.ended, atol=2e-3)


def test_training_on_fewer_kept_states_gives_the_same_policy(monkeypatch):
    def price():
        return js.price(unequal(2), js.Option(js.GeometricPut(100.0), 1.0, 9), key=KEY).value

    every_date = price()
    monkeypatch.setattr(targets, "_STATE_BYTES", 1e6)
    assert_allclose(price(), every_date, rtol=1e-7)


@pytest.mark.extended
@pytest.mark.optimised
def test_a_tight_tolerance_adds_features_and_the_policy_keeps_them(tmp_path):
    market, option = unequal(4), js.Option(js.MinPut(100.0), 1.0, 5)
    loose = js.price(market, option, key=KEY)
    tight = js.price(market, option, js.LongstaffSchwartz(4e-4), key=KEY)
    assert abs(tight.value - loose.value) < loose.stats.error + tight.stats.error
    js.save_policy(tmp_path / "policy", tight.stats.policy)
    policy = js.load_policy(tmp_path / "policy")
    assert js.price(market, option, key=KEY, policy=policy).stats.gap[0] == tight.stats.gap[0]
    # On the same paths, the better policy leaves less noise.
    same = js.LongstaffSchwartz(1e-2)
    noises = [
        js.price(market, option, same, key=KEY, policy=x.stats.policy).stats.lower.stderr
        for x in (tight, loose)
    ]
    assert noises[0] < noises[1]


@pytest.mark.extended
@pytest.mark.optimised
def test_training_again_stops_when_the_gap_does_and_a_wide_one_is_no_failure():
    stages, market = [], js.BlackScholes([100.0, 100.0], 0.2, 0.05, 0.1)
    method = js.LongstaffSchwartz(5e-4, features=lambda state: state.prices.sum(), inner_paths=64)

    def progress(stage, done, total):
        stages.extend([stage] * (done == 0))

    option = js.Option(js.MaxCall(100.0), 3.0, 9)
    solution = js.price(market, option, method, key=KEY, progress=progress)
    assert stages.count("regression") == 2  # more paths cannot mend so poor a feature
    assert solution.stats.gap.value > 1e-3 * solution.value
    assert_covers(solution, lattice(), width=0.1)


def autocallable(choice_below=0.0):
    """Called at par when the worst of two is at 100. Below `choice_below`, the holder may put."""

    def call(state):
        return jnp.where(state.prices.min() >= 100, 100.0, jnp.inf)

    def exercise(state):
        put = jnp.where(state.prices.min() < choice_below, 60.0, -jnp.inf)
        return jnp.where(state.prices.min() >= 100, 100.0, put)

    def redemption(state):
        return jnp.minimum(state.prices.min(), 100)

    return js.Note(redemption, 1.0, 4, exercise=exercise, call=call, coupon=2.0)


NOTE_MARKET = js.BlackScholes([100.0, 100.0], 0.25, 0.03, 0.0, 0.5)


def test_an_automatic_call_needs_no_training_and_no_dual_bound(tmp_path):
    normals = np.random.default_rng(0).normal(size=(4, 400_000, 2)) @ [[1, 0.5], [0, 0.75**0.5]]
    worst = 100 * np.exp(np.cumsum((0.03 - 0.25**2 / 2) / 4 + 0.125 * normals, axis=0)).min(axis=2)
    end = np.argmax(np.vstack([worst[:3] >= 100, worst[3:] > 0]), axis=0)
    discounts = np.exp(-0.03 * np.arange(1, 5) / 4)
    paid = np.where(end < 3, 100, np.minimum(worst[3], 100)) * discounts[end]
    paid += 2 * np.cumsum(discounts)[end]

    solution = js.price(NOTE_MARKET, autocallable(), key=KEY)
    stats = solution.stats
    assert_covers(solution, paid.mean(), slack=3 * paid.std() / 400_000**0.5, width=1.1e-3)
    assert_allclose(stats.ended, np.bincount(end) / len(end), atol=0.01)
    assert (stats.paths.training, stats.paths.outer, stats.gap.value) == (0, 0, 0)
    js.save_policy(tmp_path / "policy", stats.policy)
    again = js.price(
        NOTE_MARKET, autocallable(), key=KEY, policy=js.load_policy(tmp_path / "policy")
    )
    assert again.value == solution.value


@pytest.mark.extended
def test_a_choice_that_the_first_paths_miss_is_still_found():
    level = 42.0
    assert 2 * norm.cdf(np.log(level / 100) / (0.25 * 0.75**0.5)) < 1 / 8192
    method = js.LongstaffSchwartz(pricing_paths=2**16, outer_paths=32, inner_paths=16)
    assert js.price(NOTE_MARKET, autocallable(level), method, key=KEY).stats.paths.training > 0


@pytest.mark.extended
@pytest.mark.optimised
def test_the_gap_of_an_option_that_seldom_pays_is_not_taken_for_zero():
    market, option = js.BlackScholes(100.0, 0.2, 0.05, 0.15), js.Option(js.MaxCall(200.0), 3.0, 9)
    truth = exact.bermudan(1, 100, 200, 0.05, 0.15, 0.2, np.arange(1, 10) / 3)
    for seed in (4, 12):
        solution = js.price(market, option, TIGHT, key=jax.random.key(seed))
        assert_covers(solution, truth)
        assert solution.stats.paths.outer > 4096


@pytest.mark.extended
@pytest.mark.parametrize("sign", [1, -1])
def test_a_lognormal_underlying_has_an_exact_european_price(sign):
    market, payoff = unequal(3), (js.GeometricCall if sign > 0 else js.GeometricPut)(100.0)
    single = js.BlackScholes(100.0, 0.3, 0.05), (js.Call if sign > 0 else js.Put)(100.0)
    european = js.price(market, js.Option(payoff, 1.0, 4), key=KEY).stats.european
    assert_allclose(european.value, exact.geometric_bermudan(sign, market, 100, np.ones(1)), 1e-5)
    stats = js.price(single[0], js.Option(single[1], 1.0, 4), key=KEY).stats
    truth = exact.geometric_bermudan(sign, single[0], 100, np.arange(1, 5) / 4)
    assert stats.interval[0] <= truth <= stats.interval[1]
    # A call is never exercised, but only the dual bound can tell, and that has noise.
    assert stats.european.stderr < min(stats.upper.stderr, 3e-4)


def test_a_tight_tolerance_gives_the_greeks_more_paths():
    problem = js.BlackScholes(100.0, 0.3, 0.05), js.Option(js.Put(100.0), 1.0)
    loose, tight = (js.greeks(*problem, js.LongstaffSchwartz(x), key=KEY)[1] for x in (2e-3, 5e-4))
    assert tight.gamma.stderr < 0.45 * loose.gamma.stderr
    assert abs(tight.delta.value + norm.cdf(-0.05 / 0.3 - 0.15)) < 4 * tight.delta.stderr + 1e-6


def test_vmap_alone_may_trace_the_contract_and_leave_the_paths_known():
    def price(strike):
        option = js.Option(js.GeometricPut(strike), 1.0, 2)
        return js.price(unequal(2), option, key=KEY, throw=False)

    book = jax.vmap(price)(jnp.array([95.0, 105.0]))
    for k, strike in enumerate((95, 105)):
        truth = exact.geometric_bermudan(-1, unequal(2), strike, np.array([0.5, 1]))
        assert_covers(jax.tree.map(lambda x, k=k: x[k], book), truth, width=1.1e-3)
