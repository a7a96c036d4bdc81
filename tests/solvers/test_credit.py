from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from credit_chain import Chain
from credit_dense import dense_values, wavelets
from credit_simulation import simulated

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.credit.forward import method

POINTS = [0, 0.03, 0.07, 0.1, 0.15, 0.3, 1]
INDEX = js.Tranches(POINTS, 5)
SMALL = js.Tranches([0, 0.12, 0.35, 1], 2, running=0.05)
GROUPS = np.repeat([0, 1, 2], [60, 45, 20])
RATES = np.array([0.002, 0.006, 0.03])[GROUPS]


def legs(solution):
    return np.array(
        [getattr(solution.stats, x) for x in ("protection", "annuity", "expected_loss")]
    )


def assert_within_tolerance(solution, exact, rtol=1e-3):
    assert (np.abs(legs(solution) - exact) <= rtol * (exact + 1e-3)).all()


def five_names(**changes):
    terms = {
        "intensity": np.outer([0.02, 0.1, 0.05, 0.2, 0.03], [1, 1.5]),
        "times": [0.8, 2],
        "rate": 0.04,
        "recovery": [0.4, 0.2, 0.6, 0.4, 0.2],
        "notional": [1, 2, 1, 1, 1],
        "sectors": list("babab"),
        "contagion": [[0.9, 0.1], [0.3, 0.5]],
    }
    return js.CreditPool(**terms | changes)


def test_five_unequal_names_in_sectors_match_the_whole_chain():
    solution = js.price(five_names(), SMALL, js.ForwardEquation(1e-8))
    protection, annuity, _ = exact = Chain(five_names()).swap_legs(SMALL)
    np.testing.assert_allclose(legs(solution), exact, atol=1e-8, rtol=0)
    np.testing.assert_allclose(solution.value, protection / annuity, rtol=1e-7)
    np.testing.assert_allclose(solution.stats.upfront, protection - 0.05 * annuity, atol=1e-8)
    levels, probabilities = solution.stats.details.distribution
    np.testing.assert_allclose(probabilities @ SMALL.written_off(levels), exact[2], atol=1e-8)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_factor_and_a_rate_that_follows_it_match_a_dense_solve():
    factor = js.Factor(lambda t: 0.4 + 0.1 * t, reversion=0.5, drift=0.1, start=-0.2)
    pool = five_names(factor=factor, rate=lambda t, y: 0.03 + 0.01 * t + 0.02 * y[0])
    line = wavelets(-3.2, 3.2, False, 5)
    coarse, fine = (dense_values(pool, SMALL, np.linspace(0, 2, n), [line])[0] for n in (81, 161))
    found = legs(js.price(pool, SMALL, js.ForwardEquation(1e-8)))
    np.testing.assert_allclose(found, fine + (fine - coarse) / 3, atol=1e-8, rtol=0)


@pytest.mark.slow
def test_two_variables_with_one_sum_price_as_one():
    two = js.Factor([0.3, 0.4], correlation=0.5, reversion=0.2)
    pools = (
        js.CreditPool(0.05, rate=0.03, names=10, contagion=0.2, factor=factor)
        for factor in (two, js.Factor(0.37**0.5, reversion=0.2))
    )
    found, wanted = (js.price(pool, SMALL) for pool in pools)
    assert_within_tolerance(found, legs(wanted))


@pytest.mark.parametrize(("scale", "contagion"), [(0.5, 0.0), (0.5, 0.3), (0.5, 1.0), (2.2, 0.3)])
@pytest.mark.slow
def test_an_index_matches_the_exact_chain_within_the_stated_error(scale, contagion):
    pool = js.CreditPool(scale * RATES, rate=0.05, contagion=contagion)
    solution, exact = js.price(pool, INDEX), Chain(pool).swap_legs(INDEX)
    assert_within_tolerance(solution, exact)
    error = np.abs(solution.value - exact[0] / exact[1])
    assert error.max() < 2 * solution.stats.error.max()


@pytest.mark.slow
def test_unequal_losses_in_interleaved_sectors_match_the_exact_chain():
    groups = np.arange(30) % 3
    intensity, recovery = np.array([[0.01, 0.02, 0.015], [0.31, 0.4, 0.57]])[:, groups]
    terms = {"recovery": recovery, "sectors": groups, "contagion": 0.1 + 0.3 * np.eye(3)}
    pool = js.CreditPool(intensity, rate=0.05, **terms)
    solution = js.price(pool, INDEX, js.ForwardEquation(1e-2))
    assert_within_tolerance(solution, Chain(pool).swap_legs(INDEX), 1e-2)


@pytest.mark.optimised
@pytest.mark.slow
def test_fitted_real_names_match_a_simulation(shared_data):
    file = js.read_spreads(shared_data / "market" / "CDX_NA_IG_S7_SPREADS.csv", 5, [5.0])
    start = js.CreditPool(0, rate=0.05, names=125, contagion=0.3, **file.terms)
    pool = js.fit_intensities(start, file.spreads, file.tenors).value
    means, stderrs = simulated(pool, POINTS, 5, 500_000)
    gaps = np.abs(js.price(pool, INDEX).stats.expected_loss - means)
    assert (gaps < 4 * stderrs + 1e-5).all()


@pytest.mark.slow
def test_derivatives_match_differences_of_the_exact_chain():
    def pool(x):
        intensity = 0.5 * RATES + x[0] * (np.arange(125) == 124)
        return js.CreditPool(intensity, contagion=0.3 + x[1], recovery=0.4 + x[2], rate=0.05 + x[3])

    derivatives = jax.grad(lambda x: js.price(pool(x), INDEX).value[1])(jnp.zeros(4))
    for derivative, step in zip(derivatives, 1e-5 * np.eye(4), strict=True):
        up, down = (np.divide(*Chain(pool(x)).swap_legs(INDEX)[:2, 1]) for x in (step, -step))
        assert derivative == pytest.approx((up - down) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_fitted_names_reprice_in_the_exact_chain_even_at_5000_bp():
    spreads = np.outer([0.5, 0.01, 0.002, 0.03, 0.02], [1, 1.05])
    pool = js.fit_intensities(five_names(), spreads, [1, 2]).value
    found = np.transpose([Chain(pool).name_spreads(tenor) for tenor in (1, 2)])
    np.testing.assert_allclose(found, spreads, rtol=1e-6)
    assert pool.intensity[0, 0] > 0.8


@pytest.mark.slow
def test_derivatives_in_the_spreads_match_differences():
    def spread(quotes):
        pool = js.CreditPool(0, rate=0.03, contagion=0.5, names=3)
        return js.price(js.fit_intensities(pool, quotes, 2).value, SMALL).value[1]

    quotes = jnp.array([0.01, 0.05, 0.02])
    wanted = [(spread(quotes + h) - spread(quotes - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(spread)(quotes), wanted, rtol=1e-4)


def test_jit_and_vmap_give_the_same_prices_and_flag_bad_input():
    def price(contagion):
        pool = js.CreditPool(0.05, rate=0.03, names=10, contagion=contagion)
        solution = js.price(pool, SMALL, throw=False)
        return solution.value, solution.result == jt.RESULTS.successful

    values, passed = jax.jit(jax.vmap(price))(jnp.array([0.4, -0.01]))
    np.testing.assert_allclose(values[0], price(0.4)[0], rtol=1e-10)
    assert passed.tolist() == [True, False]


@pytest.mark.parametrize("model", [{}, {"copula_correlation": 0.0}])
def test_two_independent_names(model):
    pool = js.CreditPool(-np.log([0.3, 0.1]), rate=0, recovery=0, **model)
    levels, probabilities = js.price(pool, js.Tranches([0, 0.5, 1], 1)).stats.details.distribution
    np.testing.assert_allclose(
        [levels, probabilities], [[0, 0.5, 1], [0.03, 0.34, 0.63]], atol=1e-8
    )


@pytest.mark.parametrize("extra", [{}, pytest.param({"names": 125}, marks=pytest.mark.slow)])
def test_float32_and_then_float64_match_the_birth_chain(extra):
    def pool():
        return js.CreditPool(0.01, **{"names": 20, "rate": 0.05, "contagion": 0.3} | extra)

    exact = Chain(pool()).swap_legs(INDEX)
    jax.clear_caches()
    for x64, rtol in [(False, 1e-3), (True, 1e-8)]:
        with jax.enable_x64(x64):
            solution = js.price(pool(), js.Tranches(POINTS, 5), js.ForwardEquation(rtol))
        assert_within_tolerance(solution, exact, rtol)
        assert (np.abs(legs(solution) - exact) <= np.array(solution.stats.errors)).all()


def test_names_that_cannot_default_cost_nothing():
    pool = js.CreditPool([0.0, 0.0, 0.0], rate=0.03, contagion=0.5)
    np.testing.assert_allclose(js.price(pool, SMALL).value, 0, atol=1e-12)


def test_nth_to_default_with_contagion():
    pool = js.CreditPool([0.01, 0.08, 0.03], rate=0.03, contagion=0.5)
    contract = js.NthToDefault([1, 2, 3], 2)
    assert_within_tolerance(js.price(pool, contract), Chain(pool).swap_legs(contract), 1e-6)


@pytest.mark.parametrize("name", ["cdo_gaussian_copula", "nth_to_default"])
def test_the_copula_matches_hull_and_white(shared_data, name):
    for rho, rows in pd.read_csv(shared_data / "reference" / f"{name}.csv").groupby("rho"):
        pool = js.CreditPool(0.01, rate=0.05, names=int(rows.names.iloc[0]), copula_correlation=rho)
        if "rank" in rows:
            contract = js.NthToDefault(rows["rank"].tolist(), 5)
        else:
            contract = js.Tranches(rows[["attach", "detach"]].to_numpy(), 5)
        gaps = np.abs(1e4 * np.asarray(js.price(pool, contract).value) - rows.spread_bp)
        assert (gaps <= np.maximum(rows.rel_tol * rows.spread_bp, rows.or_abs_tol_bp)).all()


def test_the_copula_with_unequal_losses_matches_a_sum_over_states():
    pool = five_names(contagion=0.0, copula_correlation=0.4, recovery=[0.4, 0.23, 0.61, 0.37, 0.2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    thresholds = jax.scipy.special.ndtri(1 - np.exp(-pool.intensities @ np.array([0.8, 1.2])))
    probabilities = jax.scipy.special.ndtr((thresholds - 0.4**0.5 * nodes[:, None]) / 0.6**0.5)
    gone = np.argwhere(np.ones((2,) * 5))
    states = (
        np.where(gone[:, None], probabilities, 1 - probabilities).prod(axis=2)
        @ weights
        / weights.sum()
    )
    wanted = states @ SMALL.written_off(gone @ pool.losses)
    np.testing.assert_allclose(js.price(pool, SMALL).stats.expected_loss, wanted, rtol=1e-5)


def test_lost_mass_does_not_pass_as_converged(monkeypatch):
    evolve = method.evolve
    monkeypatch.setattr(method, "evolve", lambda *inputs: 0.99 * evolve(*inputs))
    pool = js.CreditPool(0.05, rate=0.03, names=10, contagion=0.2)
    solution = js.price(pool, SMALL, throw=False)
    assert solution.stats.details.lost_mass == pytest.approx(0.01)
    with pytest.raises(jt.NotConvergedError, match="lost probability"):
        js.price(pool, SMALL)


@pytest.mark.slow
def test_too_low_a_rank_does_not_pass_as_converged():
    solution = js.price(five_names(), SMALL, js.ForwardEquation(rank=2), throw=False)
    assert solution.result == jt.RESULTS.too_coarse


@pytest.mark.slow
def test_a_calibration_recovers_the_contagion_and_its_derivative_in_a_quote():
    def pool(contagion):
        return js.CreditPool(0.05, rate=0.03, names=10, contagion=contagion)

    def fitted(running):
        quotes = js.TrancheQuotes(eqx.tree_at(lambda c: c.running, SMALL, running))
        return js.calibrate(pool(0.1), quotes).value.contagion

    running, tangent = jax.jvp(lambda c: js.price(pool(c), SMALL).value, (0.7,), (1.0,))
    np.testing.assert_allclose(jax.jvp(fitted, (running,), (tangent,)), [0.7, 1], rtol=1e-4)


class PoolStats(NamedTuple):
    error: jax.Array
    interval: jax.Array
    protection: jax.Array
    annuity: jax.Array


class LargePool(js.AbstractMethod):
    """Vasicek's limit of many equal names, without interest, paid on eight dates."""

    models: ClassVar = (js.CreditPool,)
    contracts: ClassVar = (js.Tranches,)

    def solve(self, market, contract, options):
        nodes, weights = np.polynomial.hermite_e.hermegauss(80)
        times, rho = np.linspace(0, contract.maturity, 9)[1:, None], market.copula_correlation
        threshold = jax.scipy.special.ndtri(-jnp.expm1(-market.intensity * times))
        defaulted = jax.scipy.special.ndtr((threshold - rho**0.5 * nodes) / (1 - rho) ** 0.5)
        lost = weights / weights.sum() @ contract.written_off((1 - market.recovery) * defaulted)
        protection, annuity = lost[-1], contract.maturity * (1 - lost.mean(axis=0))
        spread = protection / annuity
        stats = PoolStats(0 * spread, jnp.stack([spread, spread], -1), protection, annuity)
        return jt.Solution(spread, jt.RESULTS.successful, stats)


def test_a_method_of_ones_own_is_calibrated():
    def pool(correlation):
        return js.CreditPool(0.05, rate=0.0, names=100, copula_correlation=correlation)

    stats = js.price(pool(0.35), SMALL, LargePool()).stats
    quotes = js.TrancheQuotes(SMALL, stats.protection - SMALL.running * stats.annuity)
    with pytest.warns(UserWarning, match="Give the trade_date"):
        fit = js.calibrate(pool(0.1), quotes, LargePool())
    assert fit.value.copula_correlation == pytest.approx(0.35, rel=1e-5)
    assert isinstance(fit.stats.prices.stats, PoolStats)


def test_a_calibration_says_what_a_method_lacks():
    class SpreadsOnly(LargePool):
        def solve(self, *inputs):
            return eqx.tree_at(lambda s: s.stats, super().solve(*inputs), ())

    class Untraceable(LargePool):
        def solve(self, pool, *rest):
            return super().solve(jax.tree.map(np.asarray, pool), *rest)

    quotes, terms = js.TrancheQuotes(SMALL), {"rate": 0.0, "names": 3}
    with pytest.raises(ValueError, match="protection and annuity in the stats of SpreadsOnly"):
        js.calibrate(js.CreditPool(0.05, copula_correlation=0.1, **terms), quotes, SpreadsOnly())
    with pytest.raises(ValueError, match=r"works under jit\. Untraceable does not"):
        js.calibrate(js.CreditPool(0.05, copula_correlation=0.1, **terms), quotes, Untraceable())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Tranches([0, 0.07, 0.03], 5), "0.03 follows 0.07"),
        (lambda: js.Tranches([0, 3, 7], 5), "fraction from 0 to 1"),
        (lambda: js.CreditPool([0.01, -0.01], rate=0), r"intensity\[1\] must be zero or positive"),
        (lambda: five_names(recovery=1.2), "recovery must be from 0 to 1"),
        (lambda: five_names(notional=[1, 2]), "notional has 2"),
        (lambda: five_names(contagion=np.eye(3)), "must be 2 by 2"),
        (lambda: five_names(copula_correlation=0.3), "replaces contagion"),
        (lambda: js.CreditPool(0.01, rate=0), "names is missing"),
        (lambda: js.price(five_names(), js.NthToDefault(6, 1)), "only 5 names"),
        (lambda: js.price(five_names(), js.NthToDefault(1, 1)), "same loss"),
        (lambda: js.price(five_names(), SMALL, js.Recursion()), "needs a copula_correlation"),
        (
            lambda: js.fit_intensities(five_names(), [0.05, 0.001], [1, 2]),
            "2-year spread is too low",
        ),
        (lambda: js.fit_intensities(five_names(), [0.01, 0.02], 2), "must have shape"),
        (lambda: js.calibrate(five_names(), js.TrancheQuotes(SMALL)), "No parameter is left"),
        (
            lambda: js.calibrate(
                five_names(contagion=0.1), js.TrancheQuotes(SMALL), bounds={"contagion": (-1, 1)}
            ),
            "bounds: contagion must be zero or positive",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
