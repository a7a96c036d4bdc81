"""A kept policy, once some of its dates have passed."""

from pathlib import Path

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulation import KEY, QUICK, assert_covers

from jaxtensor import solvers as js

SAVED = Path(__file__).with_name("saved")
TIMES = np.array([0.1, 0.3, 0.6, 0.8, 1.1, 1.5])
TODAY = js.BlackScholes([95.0, 105.0], [0.2, 0.3], 0.08, 0.0, 0.3)
MOVED = js.BlackScholes([91.0, 109.0], [0.2, 0.3], 0.08, 0.0, 0.3)


def geometric_put(prices):
    return jnp.maximum(100 - jnp.sqrt(prices[0] * prices[1]), 0)


def left_after(years, times=TIMES):
    return times[times > years] - years


def option(payoff, times):
    return js.Option(payoff, times[-1], times.tolist())


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "put.policy"
    js.save_policy(path, js.price(TODAY, option(js.MinPut(100.0), TIMES), key=KEY).stats.policy)
    return js.load_policy(path)


@pytest.mark.parametrize("years", [0.004, 0.35, 1.05, 1.2])
def test_a_policy_prices_the_dates_that_are_left(policy, years):
    times = left_after(years)
    kept = js.price(MOVED, option(js.MinPut(100.0), times), key=KEY, policy=policy)
    truth = exact.two_asset_bermudan(
        lambda a, b: np.maximum(100 - np.minimum(a, b), 0), MOVED, times, 401
    )
    assert_covers(kept, truth, slack=2e-4 * truth, width=0.005)
    assert kept.stats.paths.training == 0
    assert len(kept.stats.ranks) == len(times) - 1
    assert kept.stats.gap.value < 0.002 * truth


def test_an_aged_policy_is_saved_and_ages_again(policy, tmp_path):
    def price(years, policy):
        return js.price(MOVED, option(js.MinPut(100.0), left_after(years)), key=KEY, policy=policy)

    js.save_policy(tmp_path / "aged", price(0.35, policy).stats.policy)
    again = price(0.7, js.load_policy(tmp_path / "aged"))
    assert again.value == price(0.7, policy).value
    fresh = price(0.7, None)
    assert abs(again.value - fresh.value) < fresh.stats.error < 0.005 * fresh.value


def test_a_policy_is_refused_for_dates_that_it_never_had(policy):
    with pytest.raises(ValueError, match=r"date 1 is 1 years before the maturity, where .* 0\.7"):
        js.price(TODAY, js.Option(js.MinPut(100.0), 1.5, 3), key=KEY, policy=policy)
    with pytest.raises(ValueError, match="contract = MinPut, but here it is MaxPut"):
        js.price(TODAY, option(js.MaxPut(100.0), left_after(1.2)), key=KEY, policy=policy)


@pytest.mark.parametrize(
    ("name", "payoff"), [("features", js.GeometricPut(100.0)), ("learned", geometric_put)]
)
def test_policies_that_the_release_saved_age_too(name, payoff):
    times, policy = left_after(0.4, np.arange(1, 5) / 4), js.load_policy(SAVED / f"{name}.policy")
    kept = js.price(MOVED, option(payoff, times), QUICK, key=KEY, policy=policy)
    assert_covers(kept, exact.geometric_bermudan(-1, MOVED, 100, times), width=0.025)
    assert kept.stats.gap.value < 0.005 * kept.value


@pytest.mark.extended
@pytest.mark.optimised
def test_learned_features_and_greeks_hold_as_the_life_shortens():
    policy = js.price(TODAY, option(geometric_put, TIMES), key=KEY).stats.policy
    times = left_after(0.75)
    kept, greeks = js.greeks(MOVED, option(geometric_put, times), key=KEY, policy=policy)
    assert_covers(kept, exact.geometric_bermudan(-1, MOVED, 100, times), width=0.005)
    truth = exact.geometric_greeks(-1, MOVED, 100, times)
    for name in ("delta", "gamma"):
        found = getattr(greeks, name)
        assert np.all(np.abs(found.value - truth[name]) < 3.3 * found.stderr)
        assert np.all(found.stderr < 0.05 * np.abs(truth[name]))


@pytest.mark.extended
@pytest.mark.optimised
def test_an_american_takes_the_rules_of_its_time_left():
    market = js.BlackScholes(100.0, 0.2, 0.06)
    policy = js.price(market, js.Option(js.Put(100.0), 1.0, "american"), key=KEY).stats.policy
    option = js.Option(js.Put(100.0), 0.75, "american")
    kept = js.price(js.BlackScholes(96.0, 0.2, 0.06), option, key=KEY, policy=policy)
    truth = exact.american(lambda s: np.maximum(100 - s, 0), 96, 0.06, 0, 0.2, 0.75)[0]
    assert_covers(kept, truth, width=0.005)


@pytest.mark.extended
def test_a_traced_policy_ages_under_jit(policy):
    aged = option(js.MinPut(100.0), left_after(1.05))

    def value(policy):
        return js.price(MOVED, aged, QUICK, key=KEY, policy=policy).value

    assert jax.jit(value)(policy) == pytest.approx(float(value(policy)), rel=1e-4)
