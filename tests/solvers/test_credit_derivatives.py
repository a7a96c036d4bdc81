"""Derivatives of credit prices and of fits are right to any order, or say that they are not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from credit_chain import Chain

from jaxtensor import solvers as js
from jaxtensor.solvers.calibration import least_squares
from jaxtensor.solvers.calibration.levenberg_marquardt import Search

SWAP = js.Tranches([0, 0.25, 1], 0.5, 2, running=0.05)
RATES = np.array([0.1, 0.05, 0.2])


def derivative(function):
    return lambda x: jax.jvp(function, (x,), (1.0,))[1]


def assert_two_derivatives(function, x, exact=None, step=1e-3, rtol=1e-3):
    down, here, up = (np.asarray((exact or function)(x + k * step)) for k in (-1, 0, 1))
    wanted = [(up - down) / (2 * step), (up - 2 * here + down) / step**2]
    np.testing.assert_allclose(jax.jvp(derivative(function), (x,), (1.0,)), wanted, rtol=rtol)


@pytest.mark.filterwarnings("error")
def test_the_forward_equation_has_the_exact_chains_curvature():
    def pool(x):
        intensity = RATES + x * np.array([1, 0, -0.5])
        return js.CreditPool(intensity, rate=0.03 + x, contagion=0.5 + 3 * x, recovery=0.4 + x)

    assert_two_derivatives(
        lambda x: js.price(pool(x), SWAP).stats.protection,
        0.0,
        lambda x: Chain(pool(x)).swap_legs(SWAP)[0],
    )


def test_the_forward_equation_has_the_curvature_in_one_name_among_equals():
    def pool(x):
        return js.CreditPool(0.1 + x * np.array([1, 0, 0]), rate=0.03, contagion=2.0)

    assert_two_derivatives(
        lambda x: js.price(pool(x), SWAP).stats.expected_loss[1],
        0.0,
        lambda x: Chain(pool(x)).swap_legs(SWAP)[2, 1],
        rtol=0.01,
    )


def test_with_many_names_it_warns_of_that_curvature():
    def loss(x):
        pool = js.CreditPool(0.01 + x * np.eye(21)[0], rate=0.03, contagion=0.5)
        return js.price(pool, SWAP, js.ForwardEquation(0.1, rank=2)).stats.expected_loss[0]

    with pytest.warns(UserWarning, match="second derivatives in single names"):
        derivative(derivative(loss))(0.0)


def copula(correlation, intensity=RATES):
    pool = js.CreditPool(intensity, rate=0.03, copula_correlation=correlation)
    return js.price(pool, SWAP).stats.expected_loss[1]


def test_the_copulas_curvature_is_right_or_refused_at_no_correlation():
    assert_two_derivatives(copula, 0.3)
    np.testing.assert_allclose(
        derivative(copula)(0.0), (copula(1e-5) - copula(0.0)) / 1e-5, rtol=1e-4
    )
    for curvature in (derivative(derivative(copula)), jax.grad(jax.grad(copula))):
        with pytest.raises(ValueError, match="order 2 in copula_correlation"):
            curvature(0.0)


def test_the_copula_warns_of_a_derivative_in_an_intensity_of_zero(recwarn):
    idle = RATES * [0, 1, 1]
    derivative(lambda x: copula(x, idle))(0.8)
    derivative(lambda x: copula(0.8, idle + x))(1e-6)
    assert not recwarn
    with pytest.warns(UserWarning, match="intensity of zero"):
        derivative(lambda x: copula(0.8, idle + x))(0.0)


def test_the_backward_equation_refuses_a_mixed_derivative():
    def value(rate, coupon):
        pool, contract = js.CreditPool(RATES[:2], rate=rate), js.CashCDO([0, 1], 1, coupon=coupon)
        return js.price(pool, contract, js.HierarchicalTucker(1e-2, steps=2), throw=False).value[0]

    with pytest.raises(ValueError, match="first derivatives only"):
        jax.grad(lambda rate: jax.grad(value, 1)(rate, 0.05))(0.03)


def fitted_intensity(spread, recovery=0.4):
    pool = js.CreditPool(0, rate=0.0, names=2, recovery=recovery, copula_correlation=0.3)
    return js.fit_intensities(pool, spread, 0.5, payments_per_year=2).value.intensity[0]


def test_fitted_intensities_have_the_credit_triangles_curvature():
    assert_two_derivatives(
        lambda x: fitted_intensity(0.1 * x, x), 0.4, lambda x: 0.1 * x / (1 - x), rtol=1e-4
    )


def test_a_minimum_has_its_curvature_even_beside_a_parameter_that_is_not_determined():
    def minimum(a):  # of (exp(x) - a)^2 + (exp(x) - a^2)^2
        def residuals(x):
            return jnp.exp(x[0]) - jnp.stack([a, a**2])

        point = jax.lax.stop_gradient(jnp.stack([jnp.log((a + a**2) / 2), 1.0]))
        search = Search(np.full(2, -9.0), np.full(2, 9.0), 1e-8, 1)
        return least_squares.with_derivative(residuals, point, search)[0]

    assert jax.jit(jax.grad(jax.grad(minimum)))(2.0) == pytest.approx(-1 / 4 - 1 / 9)


def with_negative_multipliers(x):
    pool = js.CreditPool(0.05, rate=0.03, names=2, factor=js.Factor(x, loading=lambda y: 1 + y[0]))
    return js.price(pool, SWAP, js.ForwardEquation(0.1, nodes=4)).value[0]


def with_contagion_in_a_copula(x):
    pool = js.CreditPool(RATES, rate=x, contagion=x, copula_correlation=0.3)
    return js.price(pool, SWAP).value[0]


@pytest.mark.parametrize(
    "function",
    [
        with_contagion_in_a_copula,
        pytest.param(with_negative_multipliers, marks=pytest.mark.slow),
        lambda x: fitted_intensity(0.01, -x),
    ],
)
def test_bad_input_survives_jit_of_grad(function):
    with pytest.raises(Exception, match="outside its valid range"):
        jax.jit(jax.grad(function))(0.9).block_until_ready()


def test_a_negative_multiplier_is_found_under_jit():
    with pytest.raises(Exception, match="outside its valid range"):
        jax.jit(with_negative_multipliers)(0.9).block_until_ready()


def test_what_has_no_derivative_says_so():
    with pytest.raises(ValueError, match="outside jit, vmap and grad"):
        jax.grad(lambda x: js.OptionChain(1.0, [90, 100], "call", [x, 8], [13, 9]).bid[0])(12.0)
    quotes = js.Quotes([90.0, 100.0], 1.0, kind="put", american=True)

    def build(spot):
        market = js.Heston(spot, v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=0, rate=0.05)
        return js.premium_surrogate(market, quotes, {"v0": (0.02, 0.06)}, key=jax.random.key(0))

    with pytest.raises(ValueError, match="outside jit, vmap and grad"):
        jax.grad(build)(100.0)


@pytest.mark.slow
def test_a_credit_calibration_follows_a_number_inside_a_function():
    def fitted(rate):
        pool = js.CreditPool(0.1, rate=lambda t, y: rate + 0 * t, names=3, contagion=0.1)
        quotes = js.TrancheQuotes(eqx.tree_at(lambda c: c.running, SWAP, jnp.array([0.2, 0.02])))
        return js.calibrate(pool, quotes, rtol=1e-14).value.contagion

    wanted = (fitted(0.05) - fitted(0.01)) / 0.04
    np.testing.assert_allclose(jax.grad(fitted)(0.03), wanted, rtol=1e-2)
