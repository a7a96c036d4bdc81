"""An adaptive solve hands back its sizes, with which `jit` and `vmap` reach the same accuracy."""

import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from credit_chain import Chain
from numpy.testing import assert_allclose
from simulation import KEY

import jaxtensor as jt
from jaxtensor import solvers as js

pytestmark = pytest.mark.extended

THREE = js.BlackScholes([95.0, 100.0, 105.0], [0.2, 0.25, 0.3], 0.03, 0.0, 0.4)
HESTON = js.Heston(100.0, v0=0.04, kappa=2.0, theta=0.05, sigma=0.4, rho=-0.7, rate=0.04)
POOL = js.CreditPool([0.02, 0.03, 0.05], rate=0.03, contagion=0.3)
PUT, SWAPS = js.Option(js.Put(100.0), 1.0), js.Tranches([0, 0.3, 1], 1, running=[0.05, 7e-4])
MISSED_AT_FIRST = {
    "Fourier": (HESTON, PUT, js.Fourier(1e-9, nodes=16)),
    "MonteCarlo": (THREE, js.Option(js.BasketCall(100.0), 1.0), js.MonteCarlo(3e-4, paths=4096)),
    "SparseGrid": (THREE, js.Option(js.MaxCall(100.0), 1.0), js.SparseGrid(2e-4)),
    "Recursion": (
        js.CreditPool(POOL.intensity, rate=0.03, copula_correlation=0.3),
        SWAPS,
        js.Recursion(1e-7),
    ),
}


@pytest.mark.parametrize("name", MISSED_AT_FIRST)
def test_the_sizes_that_a_solve_ended_on_meet_its_tolerance_under_jit(name):
    market, contract, method = MISSED_AT_FIRST[name]
    eager = js.price(market, contract, method, key=KEY)
    traced = eqx.filter_jit(lambda m, method: js.price(m, contract, method, key=KEY, throw=False))
    assert traced(market, method).result != jt.RESULTS.successful
    again = traced(market, eager.stats.method)
    assert again.result == jt.RESULTS.successful
    assert np.all(abs(again.value - eager.value) <= eager.stats.error / 10)
    assert_allclose(again.stats.error, eager.stats.error, rtol=0.3)


def test_a_train_on_kept_pivots_is_right_or_fails_in_a_moved_market():
    option, times = js.Option(js.GeometricCall(100.0), 1.0), np.ones(1)
    method = js.price(THREE, option, js.TensorPDE()).stats.method
    solve = jax.jit(lambda m: js.price(m, option, method, throw=False))
    for volatility, succeeds in [
        (1.02 * THREE.volatility, True),
        (jnp.array([1.5, 0.05, 0.05]), False),
    ]:
        moved = eqx.tree_at(lambda m: m.volatility, THREE, volatility)
        found = solve(moved)
        assert (found.result == jt.RESULTS.successful) == succeeds
        miss = abs(found.value - exact.geometric_bermudan(1, moved, 100, times))
        assert not succeeds or miss <= found.stats.error
    with pytest.raises(ValueError, match="found for 3 assets"):
        js.price(js.BlackScholes([100.0, 100.0], 0.2, 0.0), option, method)


def test_an_american_keeps_its_dates():
    market, option = js.BlackScholes(36.0, 0.2, 0.06), js.Option(js.Put(40.0), 1.0, "american")
    stats = js.price(market, option, js.LongstaffSchwartz(5e-3), key=KEY).stats
    assert stats.method == js.LongstaffSchwartz(5e-3, american_dates=len(stats.dates))


def test_a_credit_calibration_under_jit_and_vmap():
    def quotes(contagion):
        protection, annuity, _ = Chain(
            eqx.tree_at(lambda p: p.contagion, POOL, jnp.asarray(contagion))
        ).swap_legs(SWAPS)
        return protection - SWAPS.running * annuity

    method = js.calibrate(POOL, js.TrancheQuotes(SWAPS, quotes(0.6))).stats.method
    fit = jax.jit(jax.vmap(lambda x: js.calibrate(POOL, js.TrancheQuotes(SWAPS, x), method)))
    assert_allclose(
        fit(np.stack([quotes(0.6), quotes(1.1)])).value.contagion, [0.6, 1.1], rtol=1e-3
    )


def test_the_backward_equation_under_jit_sees_a_closure_and_refuses_bad_input():
    def value(rate, intensity=POOL.intensity):
        pool = js.CreditPool(intensity, rate=rate, contagion=0.3)
        return js.price(pool, SWAPS, js.HierarchicalTucker(), throw=False)

    found = jax.jit(lambda r: value(lambda time, y: r + 0 * time))(0.03).value
    assert_allclose(found, np.divide(*Chain(POOL).swap_legs(SWAPS)[:2]), rtol=1e-3)
    assert jax.jit(lambda x: value(0.03, x))(-POOL.intensity).result == jt.RESULTS.invalid_input
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.jit(jax.hessian(lambda r: value(r).value))(0.03)


def test_the_greeks_of_tranches_against_the_exact_chain():
    def spreads(years=1.0, **changes):
        pool = js.CreditPool(
            **{"intensity": POOL.intensity, "rate": 0.03, "contagion": 0.3} | changes
        )
        return np.divide(*Chain(pool).swap_legs(js.Tranches([0, 0.3, 1], years))[:2])

    _, found = js.greeks(POOL, SWAPS)
    deltas = [
        spreads(intensity=POOL.intensity + x) - spreads(intensity=POOL.intensity - x)
        for x in 1e-4 * np.eye(3)
    ]
    for estimate, truth in [
        (found.delta, np.transpose(deltas) / 2e-4),
        (found.rho, (spreads(rate=0.031) - spreads(rate=0.029)) / 2e-3),
        (found.model["contagion"], (spreads(contagion=0.301) - spreads(contagion=0.299)) / 2e-3),
        (found.theta, (spreads(1 - 1e-5) - spreads()) / 1e-5),
    ]:
        assert np.all(abs(estimate.value - truth) <= estimate.error + 1e-4 * abs(truth))
        assert np.all(estimate.error < 0.1 * abs(truth).max())
