"""Pools of more than 20 names in sectors, which `ForwardEquation` integrates along paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from credit_chain import Chain
from credit_simulation import simulated

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.credit.forward.polynomials import Polynomials

POINTS = [0, 0.05, 0.15, 0.4, 1]
TRANCHES = js.Tranches(POINTS, 3)
GROUPS = np.array([0, 1, 2] * 3 + [0, 1] * 5 + [0, 3, 0])  # the last is one name of sector 0
RATES = np.array([[0.004, 0.01], [0.03, 0.015], [0.001, 0.002], [0.05, 0.02]])
CONTAGION = np.array([[1.6, 0.1, 0.4], [0.0, 0.9, 0.2], [0.5, 0.3, 2.0]])


def pool(x=(0.0, 0.0, 0.0), **changes):
    terms = {
        "intensity": RATES[GROUPS] + x[0] * (GROUPS == 3)[:, None],
        "times": [1.3, 3],
        "rate": 0.04,
        "recovery": 0.4 + x[2],
        "sectors": GROUPS % 3,
        "contagion": CONTAGION + x[1] * np.eye(3, k=1),
    }
    return js.CreditPool(**terms | changes)


def legs(stats):
    return np.array([stats.protection, stats.annuity, stats.expected_loss])


def assert_covered(solution, exact, rtol=1e-3):
    stated = np.array(solution.stats.errors)
    assert (stated <= 1.01 * rtol * (exact + 1e-3)).all()
    assert (np.abs(legs(solution.stats) - exact) <= stated + 0.02 * rtol * (exact + 1e-3)).all()


def test_a_polynomial_after_a_step_is_its_sum_over_the_steps():
    rng = np.random.default_rng(0)
    family = Polynomials((((0, 4),), ((0, 1), (2, 2)), ((0, 2), (1, 1), (2, 1))))
    z, steps, rates = (jnp.asarray(rng.normal(size=x)) for x in [(3, 2, 5), (3, 4), (4, 1, 2, 5)])
    found = family.after_step(z, jnp.einsum("bn,npgj->bpgj", family.moments(steps), rates))
    each = family.at(z[:, None] + steps[:, :, None, None])
    np.testing.assert_allclose(found, np.einsum("angj,npgj->apj", each, rates), atol=1e-12)
    np.testing.assert_allclose(family.at(z)[0], (z[0] ** 4 - 6 * z[0] ** 2 + 3) / 24, atol=1e-12)


@pytest.mark.optimised
def test_strong_contagion_matches_the_exact_chain_within_the_stated_error():
    solution = js.price(pool(), TRANCHES)
    assert "paths" in solution.stats.details.sizes
    assert_covered(solution, Chain(pool()).swap_legs(TRANCHES))
    levels, probabilities = solution.stats.details.distribution
    lost = probabilities @ TRANCHES.written_off(levels)
    np.testing.assert_allclose(lost, solution.stats.expected_loss, atol=1e-10)


@pytest.mark.optimised
@pytest.mark.extended
def test_derivatives_under_jit_match_differences_of_the_exact_chain():
    solution = js.price(pool(), TRANCHES)

    def spread(x):
        return js.price(pool(x), TRANCHES, solution.stats.method).value[2]

    value, derivatives = jax.jit(jax.value_and_grad(spread))(jnp.zeros(3))
    assert value == pytest.approx(float(solution.value[2]), rel=1e-6)
    for derivative, step in zip(derivatives, 1e-5 * np.eye(3), strict=True):
        up, down = (np.divide(*Chain(pool(x)).swap_legs(TRANCHES)[:2, 2]) for x in (step, -step))
        assert derivative == pytest.approx((up - down) / 2e-5, rel=3e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_unequal_losses_match_the_exact_chain_within_the_stated_error():
    unequal = pool(recovery=np.array([0.15, 0.6, 0.37, 0.5])[GROUPS])
    solution = js.price(unequal, TRANCHES)
    assert_covered(solution, Chain(unequal).swap_legs(TRANCHES))
    levels, probabilities = solution.stats.details.distribution
    assert probabilities @ levels == pytest.approx(legs(solution.stats)[2] @ np.diff(POINTS))


@pytest.mark.optimised
@pytest.mark.slow
def test_fitted_names_reprice_in_the_exact_chain():
    spreads = np.array([0.004, 0.03, 0.001, 0.2])[GROUPS]
    fit = js.fit_intensities(pool(), spreads, 3)
    # Equal names' intensities differ by their sampling error, and the chain needs them equal.
    found = np.asarray(fit.value.intensity).ravel()
    means = (np.bincount(GROUPS, found) / np.bincount(GROUPS))[GROUPS]
    np.testing.assert_allclose(found, means, rtol=1e-3)
    exact = Chain(pool(intensity=means, times=None)).name_spreads(3)
    np.testing.assert_allclose(exact, spreads, rtol=1e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_twelve_sectors_and_a_factor_match_a_simulation():
    rng = np.random.default_rng(1)
    contagion = np.diag(rng.uniform(0.5, 2, 12)) + rng.uniform(0, 0.2, (12, 12))
    terms = {"sectors": np.arange(60) % 12, "contagion": contagion, "factor": js.Factor(0.4)}
    wide = js.CreditPool(0.01 * np.exp(rng.normal(size=60)), rate=0.04, **terms)
    means, stderrs = simulated(wide, POINTS, 3, 400_000)
    assert (np.abs(js.price(wide, TRANCHES).stats.expected_loss - means) < 4 * stderrs + 1e-5).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_given_rank_is_the_trains_and_does_not_pass_if_too_low():
    solution = js.price(pool(), TRANCHES, js.ForwardEquation(rank=3), throw=False)
    assert solution.result == jt.RESULTS.too_coarse
    assert "paths" not in solution.stats.details.sizes
