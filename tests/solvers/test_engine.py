"""A random numeraire, several exercise rights and unknown payoffs, against lattices."""

import warnings
from typing import ClassVar

import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from scipy.stats import norm
from simulation import KEY, QUICK, assert_agrees, assert_covers

from jaxtensor import solvers as js
from jaxtensor.solvers.contracts.notes import AbstractNote, NoteTerms
from jaxtensor.solvers.contracts.payoffs import AbstractMax, AbstractPayoff

SPEED, LEVEL, SIGMA, VOLATILITY, RHO = 0.3, 0.06, 0.05, 0.2, 0.5


def vasicek_moments(rate, time, xp=np):
    """The means of the next rate and of its integral, their variances, and their covariance."""
    decay = xp.exp(-SPEED * time)
    span, own = (1 - decay) / SPEED, SIGMA**2 * (1 - decay**2) / (2 * SPEED)
    means = LEVEL + (rate - LEVEL) * decay, LEVEL * time + (rate - LEVEL) * span
    return *means, own, (SIGMA**2 * (time - 2 * span) + own) / SPEED**2, (SIGMA * span) ** 2 / 2


class Vasicek(js.AbstractModel):
    """A stock and a correlated short rate. The factors are that rate and its integral."""

    spot: float
    rate: float
    correlation: float = 0.0

    def factors(self):
        return jnp.stack([self.rate, 0 * self.rate])

    def step(self, returns, factors, start, end, normals):
        time, rate = end - start, factors[0]
        after, integral, own, variance, covariance = vasicek_moments(rate, time, jnp)
        after += jnp.sqrt(own) * normals[1]
        integral += covariance / jnp.sqrt(own) * normals[1]
        integral += jnp.sqrt(variance - covariance**2 / own) * normals[2]
        motion = (after - rate - SPEED * (LEVEL * time - integral)) / SIGMA
        motion = RHO * motion + jnp.sqrt((1 - RHO**2) * time) * normals[0]
        returns += integral + VOLATILITY * (motion - VOLATILITY * time / 2)
        return returns, jnp.stack([after, factors[1] + integral])

    def path_discount(self, factors, time):
        return jnp.exp(-factors[1])

    def discount(self, time):
        _, integral, _, variance, _ = vasicek_moments(self.rate, time, jnp)
        return jnp.exp(variance / 2 - integral)

    def steps_per_year(self):
        return None


def forward_measure(rate, time):
    """The bond's price; the next rate's mean; and the covariance of that and the log price."""
    after, integral, own, variance, covariance = vasicek_moments(rate, time)
    span, joint = (1 - np.exp(-SPEED * time)) / SPEED, RHO * VOLATILITY * SIGMA
    total = VOLATILITY**2 * time + variance + 2 * joint * (time - span) / SPEED
    cross = covariance + joint * span
    return np.exp(variance / 2 - integral), after - covariance, [[total, cross], [cross, own]]


def european_put(spot, rate, time):
    """Merton's (1973) formula."""
    bond, _, ((variance, _), _) = forward_measure(rate, time)
    d = np.log(100 * bond / spot) / variance**0.5 + variance**0.5 / 2
    return 100 * bond * norm.cdf(d) - spot * norm.cdf(d - variance**0.5)


def bermudan_put():
    """As a function of the spot and the rate, for three yearly dates, on a lattice in both."""
    logs, rates = np.meshgrid(np.linspace(-1.5, 1.5, 151), np.linspace(-0.3, 0.42, 19))
    nodes = np.stack(np.meshgrid(np.linspace(-5, 5, 41), np.linspace(-5, 5, 11))).reshape(2, -1)
    weights = norm.pdf(nodes).prod(axis=0)

    def step_back(values, log, rate):
        bond, after, covariance = forward_measure(rate, 1.0)
        moves = np.linalg.cholesky(covariance) @ nodes
        log = np.add.outer(log - np.log(bond) - covariance[0][0] / 2, moves[0])
        places = (np.add.outer(after, moves[1]) + 0.3) / 0.04, (log + 1.5) / 0.02
        return bond * (map_coordinates(values, places, mode="nearest") @ weights) / weights.sum()

    payoff = 100 - 100 * np.exp(logs)
    values = np.maximum(payoff, european_put(100 * np.exp(logs), rates, 1.0))
    values = np.maximum(payoff, step_back(values, logs, rates))
    return lambda spot, rate: step_back(values, np.log([spot / 100]), np.array([rate]))[0]


def test_a_random_rate_discounts_each_path_in_both_bounds_and_the_greeks():
    truth, option = bermudan_put(), js.Option(js.Put(100.0), 3.0, 3)
    solution, greeks = js.greeks(Vasicek(100.0, 0.06), option, QUICK, key=KEY)
    assert_agrees(solution.stats.european, european_put(100, 0.06, 3))
    assert_covers(solution, truth(100, 0.06), width=0.01)
    assert_agrees(greeks.delta, (truth(102, 0.06) - truth(98, 0.06)) / 4)
    assert_agrees(greeks.rho, (truth(100, 0.07) - truth(100, 0.05)) / 0.02)
    assert all(x.stderr < 0.02 * abs(x.value) for x in (greeks.delta, greeks.rho))


def test_a_random_rate_discounts_coupons():
    # A share is worth its spot whenever it is paid; by the bond's price it would be worth 3% more.
    note = js.Note(0.0, 3.0, coupon=lambda state: state.prices[0])
    solution = js.price(Vasicek(100.0, 0.06), note, QUICK, key=KEY)
    assert_covers(solution, 100, width=0.005)


def test_a_discount_of_the_wrong_shape_is_named():
    class Careless(Vasicek):
        def path_discount(self, factors, time):
            return jnp.exp(-factors)

    with pytest.raises(ValueError, match=r"Careless\.path_discount must give one number for each"):
        js.price(Careless(100.0, 0.06), js.Option(js.Put(100.0), 1.0), key=KEY)


def geometric_put(state):
    return jnp.maximum(100 - jnp.exp(jnp.log(state.prices).mean()), 0)


class Swing(AbstractNote):
    """Puts on the geometric mean, on different quarter days, and a coupon until the last."""

    rights: int = eqx.field(static=True)
    maturity: jax.Array = eqx.field(default=1.0, converter=jnp.asarray)
    exercise_fractions: ClassVar = (0.25, 0.5, 0.75, 1.0)
    observation_fractions: ClassVar = ()

    def terms(self, model, dtype):
        put, coupon = map(jax.tree_util.Partial, (geometric_put, lambda s: 0.25 + 0 * s.time))
        return NoteTerms(put, put, coupon=coupon, rights=self.rights)


def swing_value(rights, spot, volatility):
    """By backward quadrature in the mean's logarithm, at a rate of 8%."""
    variance = (volatility**2 + 0.09 + 2 * 0.3 * 0.3 * volatility) / 4
    drift = 0.08 - (volatility**2 + 0.09) / 4
    logs = np.log(spot * 105) / 2 + np.linspace(-1.5, 1.5, 1201)
    chances = norm.pdf(logs - logs[:, None], drift / 4, variance**0.5 / 2)
    chances *= np.exp(-0.02) / chances.sum(axis=1, keepdims=True)
    payoff = np.maximum(100 - np.exp(logs), 0)[:, None]
    values = np.tile(payoff, rights)
    for _ in range(3):
        continuation = chances @ (values + 0.25)
        values = np.maximum(continuation, payoff + np.pad(continuation[:, :-1], ((0, 0), (1, 0))))
    return (chances @ (values + 0.25))[600, -1]


def pair(spot=90.0, volatility=0.2):
    return js.BlackScholes([spot, 105.0], [volatility, 0.3], 0.08, 0.0, 0.3)


def test_two_rights_in_both_bounds_the_greeks_and_a_saved_policy(tmp_path):
    solution, greeks = js.greeks(pair(), Swing(2), QUICK, key=KEY)
    assert_covers(solution, swing_value(2, 90, 0.2), width=0.01)
    assert solution.stats.ended[0] == 0 and solution.stats.ended.sum() == pytest.approx(1)
    delta = (swing_value(2, 91, 0.2) - swing_value(2, 89, 0.2)) / 2
    assert abs(greeks.delta.value[0] - delta) < 3.3 * greeks.delta.stderr[0] < 0.05 * abs(delta)

    # Far from its training the policy is poor, and the dual bound must make up for that.
    js.save_policy(tmp_path / "policy", solution.stats.policy)
    policy, truth = js.load_policy(tmp_path / "policy"), swing_value(2, 90, 0.7)
    with warnings.catch_warnings(action="ignore"):
        stats = js.price(pair(90.0, 0.7), Swing(2), QUICK, key=KEY, policy=policy).stats
    assert stats.lower.value + 3 * stats.lower.stderr < truth
    assert truth < stats.upper.value + 3 * stats.upper.stderr < 1.1 * truth
    with pytest.raises(ValueError, match="exercise rights"):
        js.price(pair(), Swing(1), QUICK, key=KEY, policy=policy)


@pytest.mark.slow
@pytest.mark.parametrize("rights", [3, 9])
def test_more_rights_up_to_one_for_each_date(rights):
    solution = js.price(pair(), Swing(rights), QUICK, key=KEY)
    assert_covers(solution, swing_value(rights, 90, 0.2), width=0.01)


class PutStrip(Swing):
    """With a right for each date, every put is taken that pays."""

    exercise_fractions: ClassVar = (1 / 3, 2 / 3, 1.0)

    def terms(self, model, dtype):
        put = jax.tree_util.Partial(geometric_put)
        return NoteTerms(put, put, rights=self.rights)


def test_three_rights_under_a_random_rate():
    solution = js.price(Vasicek(100.0, 0.06), PutStrip(3, 3.0), QUICK, key=KEY)
    assert_covers(solution, european_put(100, 0.06, np.arange(1.0, 4)).sum(), width=0.015)


def test_a_callable_contract_has_one_right():
    with pytest.raises(ValueError, match="one exercise right only"):
        NoteTerms(geometric_put, call=geometric_put, rights=2)


class MeanPut(AbstractPayoff):
    sign: ClassVar[int] = -1

    def underlying(self, levels):
        return jnp.sqrt(jnp.prod(levels, axis=-1))


class NotAMaximum(AbstractMax):
    sign: ClassVar[int] = -1
    underlying = MeanPut.underlying


@pytest.mark.parametrize(("kind", "dates"), [(MeanPut, 4), (NotAMaximum, 1)])
def test_an_unknown_class_of_payoff_gets_the_general_features(kind, dates):
    solution = js.price(pair(), js.Option(kind(100.0), 1.0, dates), QUICK, key=KEY)
    truth = exact.geometric_bermudan(-1, pair(), 100, np.arange(1, dates + 1) / dates)
    assert_covers(solution, truth, width=0.015)


def test_the_chaos_dual_takes_a_function_and_gives_the_lower_bounds_gradient_of_one_that_jumps():
    market, times = js.BlackScholes(100.0, 0.2, 0.05), np.arange(1, 4) / 3
    method = js.ChaosDual(training_paths=4096, pricing_paths=32768, max_steps=30)

    def put(jump):
        def payoff(prices):
            return jnp.maximum(100 - prices[0], 0) + size * (prices[0] < 90)

        size = jnp.full(1, jump)  # an array, so that both payoffs share their compiled code
        return js.Option(payoff, 1.0, 3)

    solution = js.price(market, put(0.0), method, key=KEY)
    assert_covers(solution, exact.bermudan(-1, 100, 100, 0.05, 0, 0.2, times), width=0.08)
    with pytest.warns(UserWarning, match="those of its lower bound"):
        found = jax.grad(lambda m: js.price(m, put(0.0), method, key=KEY).value)(market)
    up, down = (exact.bermudan(-1, spot, 100, 0.05, 0, 0.2, times) for spot in (101, 99))
    assert found.spot == pytest.approx((up - down) / 2, rel=0.02)


class Digital(js.Put):
    def __call__(self, prices):
        return 1.0 * (prices[..., 0] < self.strike)


@pytest.mark.parametrize("method", [js.Fourier(), js.ADI()], ids=["Fourier", "ADI"])
def test_a_subclass_of_a_put_is_not_priced_as_a_put(method):
    with pytest.raises(ValueError, match=r"a call or a put on one asset\. Use .*LongstaffSchwartz"):
        js.price(js.BlackScholes(100.0, 0.2, 0.05), js.Option(Digital(100.0), 1.0), method)


@pytest.mark.parametrize("method", [js.SparseGrid(), QUICK], ids=["SparseGrid", "simulation"])
def test_a_subclass_of_a_put_is_priced_as_what_it_pays(method):
    market, option = js.BlackScholes(100.0, 0.2, 0.05), js.Option(Digital(100.0), 1.0)
    solution = js.price(market, option, method, key=KEY)
    truth = np.exp(-0.05) * norm.cdf(-0.15)
    assert abs(solution.value - truth) <= solution.stats.error + 1e-9 < 0.01
