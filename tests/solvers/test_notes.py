"""Contracts with memory, coupons and calls, against closed forms, quadrature and plain sampling."""

import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from simulation import KEY, QUICK, assert_agrees, assert_covers

from jaxtensor import solvers as js
from jaxtensor.solvers.montecarlo.time_grid import grid_for

MARKET = js.BlackScholes(100.0, 0.3, 0.05)


def put(state):
    return jnp.maximum(105 - state.prices[0], 0)


def game_value(spot, penalty=4.0, coupon=0.5, dates=4):
    """A put that the issuer may cancel for its payoff and a penalty, by backward quadrature."""
    step = 1 / dates
    logs = np.log(spot) + np.linspace(-2, 2, 2001)
    chances = norm.pdf(logs - logs[:, None], (0.05 - 0.045) * step, 0.3 * step**0.5)
    chances *= np.exp(-0.05 * step) / chances.sum(axis=1, keepdims=True)
    value = payoff = np.maximum(105 - np.exp(logs), 0)
    for _ in range(dates - 1):
        value = np.clip(chances @ (value + coupon), payoff, payoff + penalty)
    return (chances @ (value + coupon))[1000]


GAME = js.Note(put, 1.0, 4, exercise=put, call=lambda s: put(s) + 4, coupon=0.5, continuous=True)


def test_both_sides_may_end_a_note():
    solution = js.price(MARKET, GAME, QUICK, key=KEY)
    assert_covers(solution, game_value(100))
    assert solution.stats.error < 0.005 * solution.value
    held = exact.black_scholes(-1, 100, 105, 0.05, 0, 0.3, 1) + sum(
        0.5 * np.exp(-0.0125 * np.arange(1, 5))
    )
    assert_agrees(solution.stats.european, held)
    assert solution.stats.european.stderr < 0.005 * held


@pytest.mark.slow
def test_a_poor_policy_still_brackets_a_game():
    crude = js.LongstaffSchwartz(features=lambda s: (s.prices[0] > 120) * 1.0, inner_paths=16)
    stats = js.price(MARKET, GAME, crude, key=KEY).stats
    assert stats.lower.value + 2 * stats.lower.stderr < game_value(100)
    assert stats.upper.value - 2 * stats.upper.stderr > game_value(100)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_greeks_of_a_game():
    terms = {"exercise": put, "call": GAME.call, "coupon": 0.5}
    _, greeks = js.greeks(MARKET, js.Note(put, 1.0, 4, **terms), key=KEY)
    down, here, up = (game_value(spot) for spot in (98, 100, 102))
    assert_agrees(greeks.delta, (up - down) / 4, 0.01)
    assert_agrees(greeks.gamma, (up - 2 * here + down) / 4, 0.05)


def geometric_asian(spot):
    times = np.arange(1, 7) / 6
    variance = 0.09 * np.minimum.outer(times, times).mean()
    forward = spot * np.exp(0.005 * times.mean() + variance / 2)
    return np.exp(-0.05) * exact.black_scholes(1, forward, 100, 0, 0, variance**0.5, 1)


def test_a_running_average_and_its_delta():
    memory = js.Memory.average(np.int64(6), of=lambda prices: jnp.log(prices[0]))
    note = js.Note(
        lambda s: jnp.maximum(jnp.exp(s.memory) - 100, 0), 1.0, memory=memory, continuous=True
    )

    def value(spot):
        solution = js.price(js.BlackScholes(spot, 0.3, 0.05), note, QUICK, key=KEY)
        return solution.value, solution

    delta, solution = jax.grad(value, has_aux=True)(100.0)
    assert_covers(solution, geometric_asian(100))
    assert delta == pytest.approx((geometric_asian(100.1) - geometric_asian(99.9)) / 0.2, rel=0.02)


@pytest.mark.slow
def test_an_automatic_call_with_a_barrier_against_plain_sampling():
    def early(forbidden):
        return lambda s: jnp.where(s.prices[0] >= 105, 100 + 2.0 * s.date, forbidden)

    def redemption(s):
        return jnp.where(s.memory > 0, jnp.minimum(s.prices[0], 100), 100)

    terms = {
        "exercise": early(-jnp.inf),
        "call": early(jnp.inf),
        "memory": js.Memory.barrier(80.0, 4),
    }
    solution = js.price(MARKET, js.Note(redemption, 1.0, 4, **terms), QUICK, key=KEY)
    prices = 100 * np.exp(np.random.default_rng(0).normal(0.00125, 0.15, (4, 10**6)).cumsum(axis=0))
    paid = np.where(prices.min(axis=0) <= 80, np.minimum(prices[-1], 100), 100) * np.exp(-0.05)
    for date in (3, 2, 1):
        paid = np.where(prices[date - 1] >= 105, (100 + 2 * date) * np.exp(-0.0125 * date), paid)
    assert_covers(solution, paid.mean(), slack=2 * paid.std() / 1e3)
    assert solution.stats.gap.value == 0


def plain_convertible(spots, barrier=80):
    """Without the call, and with a drop of 5% on the fifth of ten observations."""
    rng = np.random.default_rng(0)
    shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (200_000, 10))
    prices = spots * np.exp(np.cumsum(0.3 * 0.1**0.5 * shocks - 0.0045, axis=1))
    prices[:, 4:] *= 0.95
    worst = prices[:, -1].min(axis=1)
    return 8 + np.where(prices.min(axis=(1, 2)) <= barrier, np.minimum(worst, 100), 100)


PAIR = js.BlackScholesCurves(
    [100.0, 110.0], 0.3, 0.0, 0.0, 0.6, dividends=js.Dividends(0.5, fraction=0.05)
)
CONVERTIBLE = js.ReverseConvertible(100.0, 80.0, 2.0, 1.0, 4, 10)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_convertible_and_its_greeks_against_plain_sampling():
    spots = np.array([100.0, 110.0])
    plain = plain_convertible(spots)
    stats = js.price(PAIR, CONVERTIBLE, QUICK, key=KEY).stats
    assert_agrees(stats.european, plain.mean(), plain.std() / len(plain) ** 0.5 / 30)
    assert stats.upper.value < stats.european.value
    assert stats.gap.value < 0.002 * stats.lower.value

    held = js.ReverseConvertible(100.0, 80.0, 2.0, 1.0, 4, 10, callable=False)
    _, greeks = js.greeks(PAIR, held, key=KEY)
    bumped = [plain_convertible(spots + e) - plain_convertible(spots - e) for e in np.eye(2)]
    assert_agrees(greeks.delta, np.mean(bumped, axis=1) / 2, 0.03)
    assert greeks.correlation.value > 3 * greeks.correlation.stderr

    def by_barrier(barrier):
        return js.price(PAIR, eqx.tree_at(lambda n: n.barrier, held, barrier), key=KEY).value

    difference = (plain_convertible(spots, 81) - plain_convertible(spots, 79)).mean() / 2
    assert jax.grad(by_barrier)(80.0) == pytest.approx(difference, rel=0.1)


def test_steps_end_on_every_date_observation_and_event():
    grid = grid_for((0.5, 1.0), (0.25, 0.5 + 1e-9, 1.0), (0.8,), None, 1e-6)
    assert_allclose(grid.ends, [[0.25, 0.5], [0.8, 1.0]])
    assert grid.observations.tolist() == [[1, 2], [0, 3]]
    fine = grid_for((0.1, 1.0), (0.1,), (), 10, 1e-6)
    lengths = fine.ends - fine.starts
    assert_allclose(lengths.sum(axis=1), [0.1, 0.9])
    assert_allclose(lengths[:, ::2], lengths[:, 1::2], atol=1e-12)
    assert (lengths.max(), fine.observations.sum()) == (pytest.approx(0.09), 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: js.Note(put, 1.0, [0.0, 0.5]), "dates must be after today"),
        (lambda: js.Note(put, 1.0, memory=js.Memory.average([0.5, 2.0])), "observations"),
        (lambda: js.ReverseConvertible(100.0, -1.0, 1.0, 1.0, 4, 4), "barrier must be"),
        (
            lambda: js.price(PAIR, js.Note(lambda s: s.prices, 1.0), key=KEY),
            "redemption maps a path to one",
        ),
        (
            lambda: js.price(
                MARKET, js.Note(put, 1.0, memory=js.Memory.barrier([80.0, 110.0], 4)), key=KEY
            ),
            "level has 2 entries, but there are 1 assets",
        ),
        (lambda: js.price(MARKET, GAME, js.ADI()), "Use LongstaffSchwartz"),
        (
            lambda: js.price(MARKET, GAME, js.LongstaffSchwartz(basis="assets"), key=KEY),
            "prices an Option",
        ),
        (lambda: js.build_surrogate(MARKET, GAME, {}, key=KEY), "needs jaxtensor.approximate"),
    ],
)
def test_bad_terms_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
