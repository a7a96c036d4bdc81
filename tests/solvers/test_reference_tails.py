"""Basket Monte Carlo where few paths pay or a few pay most, and the pricers' higher derivatives."""

import jax
import numpy as np
import pytest
from pde_cases import basket_of_two

import jaxtensor as jt
from jaxtensor import solvers as js

KEY, METHOD = jax.random.key(0), js.MonteCarlo()
quadrature = jax.jit(basket_of_two)


def terms(kind, weights, strike, volatility=(0.2, 0.3), maturity=1.0, correlation=0.4):
    market = js.BlackScholes([100.0, 90.0], volatility, 0.03, correlation=correlation)
    return market, js.Option(kind(strike, weights), maturity)


@pytest.mark.parametrize(
    "case",
    [
        (js.BasketCall, [0.5, 0.5], 280.0),
        (js.BasketCall, [0.5, 0.5], 200.0, (0.25, 0.25), 1.0, -0.7),  # either asset may rise alone
        (js.BasketCall, [1.0, -1.0], 130.0),
        (js.BasketPut, [0.5, 0.5], 36.0),
        (js.BasketPut, [1.0, -1.0], -250.0),
        (js.BasketCall, [0.5, 0.5], 100.0, (0.9, 1.0), 20.0),
        (js.BasketCall, [1.0, -1.0], 10.0, (1.0, 0.3), 20.0),
        (js.BasketPut, [0.5, 0.5], 100.0, (0.9, 1.0), 20.0),
    ],
)
def test_rare_events_and_heavy_tails_are_priced(case):
    found, truth = js.price(*terms(*case), METHOD, key=KEY), quadrature(*terms(*case))
    assert abs(found.value - truth) < 1.5 * found.stats.error
    assert found.stats.error < 0.05 * truth


def test_what_the_paths_cannot_show_is_flagged():
    wild = terms(js.BasketCall, [0.5, 0.5], 100.0, (1.5, 1.5), 30.0)
    assert js.price(*wild, METHOD, key=KEY, throw=False).result == jt.RESULTS.heavy_tails
    with pytest.raises(jt.NotConvergedError, match="Too few paths"):
        js.price(*terms(js.BasketCall, [0.5, 0.5], 135.0), js.MonteCarlo(paths=64), key=KEY)
    certain = terms(js.BasketCall, [0.5, 0.5], 200.0, (0.0, 0.0))
    assert js.price(*certain, METHOD, key=KEY).value == 0


def priced(pricer, weights, strike, as_matrix=False):
    def value(x):
        correlation = x[2] + np.eye(2) * (1 - x[2]) if as_matrix else x[2]
        market = js.BlackScholes([100 * x[0], 90.0], [x[1], 0.3], 0.03, correlation=correlation)
        return pricer(market, js.Option(js.BasketCall(strike, weights), 1.0))

    return value


def simulated(market, option):
    return js.price(market, option, js.MonteCarlo(paths=2**19), key=KEY).value


@pytest.mark.parametrize("contract", [([1.0, -1.0], 10.0), ([0.5, 0.5], 95.0, True)])
def test_the_hessian_is_symmetric_and_that_of_quadrature(contract):
    x = np.array([1.0, 0.2, 0.4])
    found, truth = (
        jax.jit(jax.hessian(priced(f, *contract)))(x) for f in (simulated, basket_of_two)
    )
    np.testing.assert_allclose(found, found.T, rtol=1e-9)
    scales = np.sqrt(np.abs(np.outer(np.diag(truth), np.diag(truth))))
    assert np.all(abs(found - truth) < 0.04 * scales)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_assets_that_move_as_one_have_one_derivative_in_the_correlation(as_matrix):
    contract, x = ([1.0, -1.0], 10.0, as_matrix), np.array([1.0, 0.2, 1.0])
    truth = jax.jit(jax.grad(priced(basket_of_two, *contract)))(x - [0, 0, 1e-3])
    np.testing.assert_allclose(jax.jit(jax.grad(priced(simulated, *contract)))(x), truth, 0.03)
    if not as_matrix:
        with pytest.raises(Exception, match="nearly singular"):
            jax.block_until_ready(jax.jit(jax.hessian(priced(simulated, *contract)))(x))


def test_early_exercise_by_adi_has_its_second_derivatives_in_the_spot_only():
    def value(spot, volatility):
        option = js.Option(js.Put(100.0), 1.0, "american")
        method = js.ADI(variance_nodes=8)
        return js.price(js.BlackScholes(spot, volatility, 0.05), option, method).value

    vega = jax.jacfwd(value, 1)
    vanna = jax.jit(jax.jacfwd(lambda s: (vega(s, 0.2),) * 2, has_aux=True))
    found, _ = vanna(90.0)
    vegas = [vanna(spot)[1] for spot in (89.5, 90.5)]
    assert found == pytest.approx(float(vegas[1] - vegas[0]), rel=0.01)
    with pytest.raises(NotImplementedError, match="With early exercise"):
        jax.eval_shape(jax.grad(jax.grad(value, 1), 1), 90.0, 0.2)


def test_an_implied_volatility_of_zero_has_no_derivative():
    with pytest.raises(NotImplementedError, match="intrinsic value"):
        jax.grad(js.implied_volatility)(0.0, 100.0, 120.0, 1.0, 0.0)
