"""What a simulation may not have seen: rare events, heavy tails, jumps and a moved market."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from simulation import KEY, QUICK, assert_agrees, assert_covers

import jaxtensor as jt
from jaxtensor import solvers as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ONE = js.BlackScholes(100.0, 0.2, 0.03)


def below(level, spot=100.0):
    """Today's value of 1, if a price ends under the level."""
    return np.exp(-0.03) * norm.cdf((np.log(level / spot) - 0.01) / 0.2)


@pytest.mark.parametrize("level", [30.0, 38.0])
def test_an_event_that_no_path_sees_is_still_priced(level):
    barrier = jnp.asarray(level)
    solution = js.price(ONE, js.Option(lambda s: 1e6 * (s[0] < barrier), 1.0), key=KEY)
    assert_covers(solution, 1e6 * below(level), width=0.15)


@pytest.mark.parametrize("which", ["one of them", "their mean"])
def test_a_rare_loss_beside_a_common_payout_on_many_assets(which):
    market = js.BlackScholes(np.full(20, 100.0), 0.2, 0.03, correlation=0.3)
    weights = jnp.eye(20)[7] if which == "one of them" else jnp.full(20, 0.05)
    deviation = 0.2 * np.sqrt(0.3 + 0.7 * np.sum(weights**2))
    edge = 0.01 - 5.5 * deviation

    def payoff(s):
        return s[0] / 100 - 1e7 * (jnp.sum(weights * jnp.log(s / 100)) < edge)

    solution = js.price(market, js.Option(payoff, 1.0), QUICK, key=KEY)
    assert_covers(solution, 1 - 1e7 * np.exp(-0.03) * norm.cdf(-5.5), width=0.2)
    assert solution.stats.interval[1] < 0.95  # without the rare loss, it is worth 1


@pytest.mark.parametrize("dates", [1, 4])
def test_a_put_far_out_of_the_money(dates):
    option = js.Option(js.Put(35.0), 1.0, dates)
    solution = js.price(ONE, option, QUICK, key=KEY)
    assert_covers(solution, exact.black_scholes(-1, 100, 35, 0.03, 0, 0.2, 1), width=20)
    assert 0 < solution.value < 1e-7 and solution.stats.error < 1e-6


def test_derivatives_say_that_they_miss_rare_paths():
    with pytest.warns(UserWarning, match="too rare"):
        jax.grad(lambda m: js.price(m, js.Option(js.Put(35.0), 1.0), QUICK, key=KEY).value)(ONE)
    option = js.Option(lambda s: jnp.maximum(s[0] - 100, 0) + 1e6 * (s[0] < 38), 1.0)
    with pytest.warns(UserWarning, match="too rare"):
        delta = js.greeks(ONE, option, QUICK, key=KEY)[1].delta
    jump = 1e6 * (below(38, 100.1) - below(38, 99.9)) / 0.2
    assert_agrees(delta, 0.598706 + jump)  # a line reaches a jump that no path does


def test_seeing_nothing_at_all_is_said():
    with pytest.warns(UserWarning, match="No path paid anything"):
        js.price(ONE, js.Option(lambda s: 1e9 * (jnp.abs(s[0] - 20) < 1e-5), 1.0), QUICK, key=KEY)


@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_are_flagged_and_covered(seed):
    market = js.Heston(100.0, v0=0.04, kappa=0.3, theta=0.04, sigma=1.5, rho=0.9, rate=0.03)
    option, method = js.Option(js.Call(150.0), 2.0), js.LongstaffSchwartz(1e-2)
    solution = js.price(market, option, method, key=jax.random.key(seed), throw=False)
    assert solution.result == jt.RESULTS.heavy_tails
    assert exact.heston(1, market, 150, 2) == pytest.approx(3.979, abs=5e-4)
    assert_covers(solution, 3.979, width=1)


def test_a_kept_policy_says_when_it_is_stale(tmp_path):
    option = js.Option(js.Put(100.0), 1.0, 4)
    js.save_policy(tmp_path / "policy", js.price(ONE, option, QUICK, key=KEY).stats.policy)

    def value(vol):
        market, policy = js.BlackScholes(100.0, vol, 0.03), js.load_policy(tmp_path / "policy")
        return js.price(market, option, QUICK, key=KEY, policy=policy)

    assert value(0.201).stats.gap.value < 0.01
    with pytest.warns(UserWarning, match="stale"):
        solution = value(0.15)
    assert_covers(
        solution, exact.bermudan(-1, 100, 100, 0.03, 0, 0.15, np.arange(1, 5) / 4), width=0.1
    )
    with pytest.warns(UserWarning, match="stale"):
        jax.block_until_ready(jax.jit(value)(0.15))


@pytest.mark.parametrize(
    "contract",
    [js.ReverseConvertible(100.0, 70.0, 2.0, 1.0, 1, 1), js.Option(js.MinPut(100.0), 1.0)],
    ids=["convertible", "put"],
)
def test_a_strike_in_percent_on_prices_in_money_is_questioned(contract):
    with pytest.raises(UserWarning, match=r"from 17 to 255.*initial_levels, or performance"):
        js.price(js.BlackScholes([17.0, 153.0, 255.0], 0.2, 0.03), contract, QUICK, key=KEY)


def autocall(forbidden):
    return lambda s: jnp.where(s.prices[0] < 100, forbidden, 10.0)


JUMPING = {
    "coupon": {"coupon": lambda s: 10.0 * (s.prices[0] >= 100) * (s.date == 1)},
    "call": {"exercise": autocall(-jnp.inf), "call": autocall(jnp.inf)},
}


@pytest.mark.parametrize("term", JUMPING)
def test_a_note_that_jumps_though_it_claims_not_to(term):
    note = js.Note(0.0, 2.0, 2, **JUMPING[term], continuous=True)

    def value(spot):
        return js.price(js.BlackScholes(spot, 0.2, 0.03), note, QUICK, key=KEY).value

    delta = 10 * (below(100, 99.9) - below(100, 100.1)) / 0.2
    assert jax.grad(value)(100.0) == pytest.approx(delta, rel=0.04)


def test_a_derivative_in_dates_is_refused_by_name():
    for make in (
        lambda t: js.Note(1.0, 1.0, [t, 1.0]),
        lambda t: js.Memory.average(jnp.array([t, 1.0])),
        lambda t: js.ReverseConvertible(100.0, 70.0, 2.0, 1.0, 4, [t]),
        lambda t: js.Option(js.Put(100.0), 1.0, [t]),
    ):
        with pytest.raises(ValueError, match="times must be fixed outside jit and grad"):
            jax.grad(lambda t, make=make: (make(t), t)[1])(0.5)


def test_a_failure_survives_jit_of_grad():
    def value(spot):
        option, method = js.Option(js.Call(100.0), 1.0), js.LongstaffSchwartz(max_paths=4096)
        return js.price(js.BlackScholes(spot, 0.2, 0.03), option, method, key=KEY).value

    with pytest.raises(Exception, match="limit on samples"):
        jax.block_until_ready(jax.jit(jax.grad(value))(100.0))


def test_each_of_the_chaos_duals_figures_has_its_own_gradient():
    method = js.ChaosDual(degree=1, rank=1, training_paths=8192, pricing_paths=2**17)

    def figures(vol):
        market = js.BlackScholes(100.0, vol, 0.05)
        solution = js.price(market, js.Option(js.Put(100.0), 1.0, 4), method, key=KEY)
        return jnp.stack([solution.value, solution.stats.lower.value, solution.stats.upper.value])

    found, expected = jax.jacfwd(figures)(0.2), (figures(0.22) - figures(0.18)) / 0.04
    assert found[2] > 1.05 * found[1]
    np.testing.assert_allclose(found, expected, rtol=0.015)


def test_a_greeks_error_allows_for_a_poor_policy():
    crude = js.LongstaffSchwartz(training_paths=2, pieces=1, pricing_paths=2**19, inner_paths=64)
    market, times = js.BlackScholes(90.0, 0.2, 0.08), np.arange(1, 5) / 4
    _, greeks = js.greeks(market, js.Option(js.Put(100.0), 1.0, 4), crude, key=KEY)
    truth = exact.geometric_greeks(-1, market, 100, times)
    assert_agrees(greeks.delta, truth["delta"])
    assert_agrees(greeks.rho, truth["rho"])
    assert all(x.stderr < 0.1 * abs(x.value) for x in (greeks.delta, greeks.rho))
