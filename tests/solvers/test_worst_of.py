"""The simulation of worst-of notes: their features, control variate, steps and kept policies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats
from simulation import KEY, assert_agrees, assert_covers

from jaxtensor import solvers as js

VOLATILITY, RATE, RHO = np.array([0.25, 0.35]), 0.04, 0.5
INITIAL, TIMES = np.array([50.0, 200.0]), np.arange(1, 7) / 4
TIGHT = js.LongstaffSchwartz(rtol=5e-4)


def market(performance=(1.0, 1.0)):
    return js.BlackScholes(INITIAL * performance, VOLATILITY, RATE, 0.0, RHO)


def note(call, passed=0.0):
    left = TIMES[passed < TIMES] - passed
    terms = {"coupon_barrier": 0.75, "knock_in": 0.65, "initial_levels": INITIAL}
    return js.Autocallable(left.tolist(), 4.0, call=call, **terms)


def lattice(call, performance=(1.0, 1.0), passed=0.0, points=801):
    """`note`, by convolution on a lattice that is turned against its jumps."""
    times = TIMES[passed < TIMES] - passed
    grid, spacing = np.linspace(-6 * times[-1] ** 0.5, 6 * times[-1] ** 0.5, points, retstep=True)
    x, y = np.meshgrid(grid, grid, indexing="ij", sparse=True)
    motions = np.array([np.cos(a) * x + np.sin(a) * y for a in (0.4, 0.4 + np.arccos(RHO))])
    value = None
    for time, step in zip(times[::-1], np.diff(times, prepend=0)[::-1], strict=True):
        centre = np.log(performance) + (RATE - VOLATILITY**2 / 2) * time
        worst = np.exp((centre + VOLATILITY * motions.T).min(axis=-1).T)
        if value is None:
            value = 100 * np.where(worst < 0.65, worst, 1)
        else:
            value = np.where(value > 100 if call == "issuer" else worst >= 1, 100, value)
        value = value + 4 * (worst >= 0.75)
        moves = stats.norm.pdf(grid[np.abs(grid) < 8 * step**0.5], scale=step**0.5) * spacing
        for axis, kernel in enumerate([moves[:, None], moves[None]]):
            value = signal.fftconvolve(value, kernel, "same", axis)
        value *= np.exp(-RATE * step)
    return value[points // 2, points // 2]


def test_an_issuers_call_is_bracketed_tightly_also_by_an_aged_policy():
    solution = js.price(market(), note("issuer"), key=KEY)
    assert_covers(solution, lattice("issuer"), slack=0.003, width=1e-3)
    assert solution.stats.gap.value < 0.03
    moved, policy = (1.08, 0.93), solution.stats.policy
    kept = js.price(market(moved), note("issuer", 0.3), key=KEY, policy=policy)
    assert_covers(kept, lattice("issuer", moved, 0.3), slack=0.003, width=1e-3)
    assert kept.stats.gap.value < 0.03
    assert kept.stats.paths.training == 0


def test_a_tight_tolerance_fits_a_control_variate_that_the_policy_keeps():
    solution = js.price(market(), note("automatic"), TIGHT, key=KEY)
    assert_covers(solution, lattice("automatic"), slack=0.003, width=5e-4)
    assert solution.stats.gap.value == 0
    moved, policy = (0.97, 1.02), solution.stats.policy
    kept = js.price(market(moved), note("automatic"), TIGHT, key=KEY, policy=policy)
    assert_covers(kept, lattice("automatic", moved), slack=0.003, width=5e-4)
    assert kept.stats.paths.training == 0
    assert kept.stats.paths.pricing < 10_000  # plain paths would number 300,000


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.parametrize("call", ["automatic", "issuer"])
def test_deltas_are_sharp_although_most_jumps_are_never_paid(call):
    delta = js.greeks(market(), note(call), key=KEY)[1].delta
    truth = [lattice(call, 1 + x, 0, 1601) - lattice(call, 1 - x, 0, 1601) for x in np.eye(2) / 50]
    truth = np.array(truth) / (INITIAL / 25)
    assert_agrees(delta, truth, bias=0.005)
    assert np.all(delta.stderr * INITIAL < 0.025 * truth @ INITIAL)  # of the whole cash delta


class Drifting(js.AbstractModel):
    """A step of length h adds h^2 to the log price, so all of them add the life times h."""

    spot: jax.Array
    correlation: jax.Array

    def step(self, returns, factors, start, end, normals):
        length = end - start
        return returns + length**2 - 0.02 * length + 0.2 * jnp.sqrt(length) * normals, factors

    def discount(self, time):
        return jnp.ones_like(time)

    def steps_per_year(self):
        return 4


@pytest.mark.parametrize(
    ("observations", "gain"),
    [(2, np.exp(1 / 4) - np.exp(1 / 2)), (16, 2 * (np.exp(1 / 32) - np.exp(1 / 16)))],
)
def test_close_observations_take_one_step_each_and_halve_it_for_the_bias(observations, gain):
    memory = js.Memory.barrier(0.0, observations)
    forward = js.Note(lambda state: state.prices[0], 1.0, memory=memory)
    method = js.LongstaffSchwartz(pricing_paths=32768)
    solution = js.price(Drifting(jnp.ones(1), jnp.zeros(())), forward, method, key=KEY)
    assert solution.value == pytest.approx(np.exp(1 / max(observations, 4)), rel=1e-3)
    assert solution.stats.step_bias.value == pytest.approx(gain, rel=2e-3)


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.parametrize(
    "market",
    [
        js.BlackScholes(100.0, np.linspace(0.15, 0.35, 7), 0.04, 0.01, 0.6),
        js.MultiHeston(
            [100, 100],
            v0=0.05,
            kappa=1.5,
            theta=0.06,
            sigma=0.5,
            rho=-0.7,
            rate=0.04,
            correlation=0.6,
        ),
    ],
)
def test_many_assets_and_random_variances_keep_the_gap_narrow(market):
    terms = {"coupon_barrier": 0.7, "memory": True, "knock_in": 0.65, "call": "issuer"}
    solution = js.price(market, js.Autocallable(TIMES.tolist(), 4.0, **terms), key=KEY)
    assert solution.stats.gap.value < 1e-3 * solution.value
    assert solution.stats.upper.value < solution.stats.european.value - 1
