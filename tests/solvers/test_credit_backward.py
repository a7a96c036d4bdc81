import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from credit_chain import Chain
from credit_dense import dense_legs, dense_values, differences, legs_of
from credit_paper import closed_form, model_problem
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import erf
from scipy.stats.qmc import MultivariateNormalQMC

from jaxtensor import RESULTS, NotConvergedError
from jaxtensor import solvers as js
from jaxtensor.solvers.credit.backward import refinement, sizes
from jaxtensor.solvers.files.credit_spec import credit_spec
from jaxtensor.solvers.files.spec import read_spec

POINTS = [0, 0.15, 0.4, 1]
SWAP = js.Tranches(POINTS, 1.0, 2)
SHORT = js.Tranches(POINTS, 0.25)
CASH = js.CashCDO(POINTS, 1.0, coupon=0.06)
FACTOR = js.Factor(0.4, reversion=0.5)
UNEVEN = {
    "rate": lambda t, y: 0.02 + 0.01 * t + 0.02 * y[0],
    "recovery": [0.6, 0.2, 0.4, 0.3],
    "notional": [1, 3, 2, 1.5],
    "contagion": np.array([[0.6, 0.1], [0.3, 0.9]]),
    "sectors": list("abba"),
    "factor": js.Factor(lambda t: 0.3 + 0.2 * t, drift=lambda t: 0.1 - t / 4, start=0.1),
}


def pool_of(names=4, **terms):
    """The intensities are out of order, so that the solver has to sort the names."""
    intensity = np.roll(np.linspace(0.05, 0.2, names), 1)
    return js.CreditPool(**{"intensity": intensity, "rate": 0.03, "contagion": 0.4} | terms)


def on_coarse_grid(pool, contract, rtol=1e-9, **settings):
    """Exact tensors on a grid that is far from converged, and that a dense solve can share."""
    method = js.HierarchicalTucker(rtol, **{"steps": 2, "level": 1, "max_rank": 256} | settings)
    return js.price(pool, contract, method, throw=False)


def assert_matches_dense(pool, contract, **settings):
    solution = on_coarse_grid(pool, contract, **settings)
    wanted = dense_legs(pool, contract, solution.stats.details, 1, settings.get("theta", 0.5))
    np.testing.assert_allclose(legs_of(solution), wanted[0], rtol=0, atol=1e-8)
    return solution.stats.details, wanted


def test_six_names_match_a_dense_solve_in_every_state():
    details, wanted = assert_matches_dense(pool_of(6, factor=FACTOR), SHORT)
    states = np.arange(64)
    found = [np.array(details.values(state >> np.arange(6) & 1))[:, 0] for state in states]
    np.testing.assert_allclose(found, wanted[states], rtol=0, atol=1e-6)


@pytest.mark.extended
def test_sectors_and_unequal_names_and_varying_terms_match_a_dense_solve():
    intensity = np.array([[0.2, 0.1], [0.05, 0.15], [0.0, 0.3], [0.1, 0.1]])
    assert_matches_dense(pool_of(intensity=intensity, times=[0.1, 1], **UNEVEN), SHORT)


@pytest.mark.extended
def test_a_cash_cdo_with_varying_payments_matches_a_dense_solve():
    contract = js.CashCDO(
        POINTS,
        1.0,
        coupon=[0.04, 0.08, 0.05, 0.06],
        final=[1.0, 0.9, 1.1, 1.0],
        coupon_scale=lambda t, y: jnp.exp(t * y[0] / 2),
        recovery_scale=lambda t, y: 1 - 0.1 * t - 0.2 * jnp.tanh(y[0]),
        final_scale=lambda t, y: 1 + 0.1 * y[0],
    )
    assert_matches_dense(pool_of(**UNEVEN), contract, theta=0.7)


def test_two_variables_match_a_dense_solve():
    factor = js.Factor([0.4, 0.3], loading=[1, -0.5], reversion=[0.5, 0.2], correlation=0.4)
    assert_matches_dense(pool_of(3, factor=factor), SHORT)


def test_contagion_as_a_function_matches_a_dense_solve():
    def contagion(gone):
        return 1 + np.sqrt(gone @ np.linspace(0.2, 1, 5)) + gone[:, 0] * gone[:, 3]

    assert_matches_dense(pool_of(5, contagion=contagion), SHORT)


@pytest.mark.parametrize("contract", [SHORT, js.CashCDO(POINTS, 0.25, coupon=0.06)])
def test_names_that_recover_match_a_dense_solve(contract):
    terms = {"recovery": [0.6, 0.2, 0.4], "cure": [0.5, 0.0, 1.5], "factor": FACTOR}
    assert_matches_dense(pool_of(3, **terms), contract)


def test_names_that_recover_on_their_own_have_the_two_state_chains_loss():
    """Too many for the full rank. A name is in default with the chance h (1 - exp(-st)) / s."""
    hazards, cures = np.linspace(0.05, 0.4, 10), np.linspace(1.0, 0.1, 10)
    pool = js.CreditPool(hazards, rate=0.03, cure=cures)
    stats = js.price(pool, js.Tranches(POINTS, 2.0)).stats
    counts = np.ones(1)
    for chance in hazards * -np.expm1(-2 * (hazards + cures)) / (hazards + cures):
        counts = np.convolve(counts, [1 - chance, chance])
    wanted = counts @ np.asarray(SWAP.written_off(0.06 * np.arange(11)))
    assert (np.abs(stats.expected_loss - wanted) <= stats.errors.expected_loss).all()
    assert stats.details.ranks.max() < 64
    with pytest.raises(ValueError, match="takes no cure"):
        js.price(pool, js.NthToDefault(1, 1.0))
    with pytest.raises(ValueError, match="recover from default"):
        js.price(pool, SWAP, js.ForwardEquation())


@pytest.mark.extended
def test_a_spec_with_cures_has_the_greek_in_them(tmp_path):
    """One name, whose protection is the discounted integral of h exp(-(h + cure) t)."""
    path = tmp_path / "cures.toml"
    path.write_text(
        '[market]\nmodel = "credit"\nintensity = [0.1]\nrate = 0.03\nrecovery = 0\ncure = 0.5\n'
        '[contract]\npayoff = "tranches"\npoints = [0, 1]\nmaturity = 1\npayments_per_year = 1\n'
    )

    def spread(cure):
        def change(t):
            return 0.1 * np.exp(-(0.1 + cure) * t)

        accrued = quad(lambda t: t * change(t) * np.exp(-0.03 * t), 0, 1)[0]
        annuity = accrued + np.exp(-0.03) * (1 - quad(change, 0, 1)[0])
        return quad(lambda t: change(t) * np.exp(-0.03 * t), 0, 1)[0] / annuity

    spec = credit_spec(read_spec(path))
    solution, greeks = js.greeks(spec.pool, spec.contract, spec.method)
    found, wanted = greeks.model["cure"], (spread(0.5001) - spread(0.4999)) / 2e-4
    assert abs(solution.value[0] - spread(0.5)) <= solution.stats.error[0]
    assert abs(found.value[0] - wanted) <= found.stderr[0] < 1e-3 * abs(wanted)
    with pytest.raises(ValueError, match="cure must be zero or positive"):
        dataclasses.replace(spec.pool, cure=-0.1)


def test_four_variables_match_a_simulation_of_the_time_change():
    """With constant intensities, the factor only changes the chain's clock."""
    volatility, reversion = np.array([0.3, 0.2, 0.4, 0.25]), np.array([0.2, 0.6, 1.0, 1.5])
    loading, correlation = np.array([1, -0.5, 0.5, 0.8]), 0.7 * np.eye(4) + 0.3
    correlation[0, 1] = correlation[1, 0] = -0.2
    factor = js.Factor(volatility, loading=loading, reversion=reversion, correlation=correlation)
    stats = js.price(pool_of(3, factor=factor), SWAP, js.HierarchicalTucker(3e-3)).stats
    times, decay = (np.arange(64) + 0.5) / 64, reversion + reversion[:, None]
    early, lag = np.minimum.outer(times, times), np.abs(times - times[:, None])
    kernel = -np.expm1(-decay * early[..., None, None]) / decay
    kernel *= np.exp(-reversion * lag[..., None, None]) * correlation
    values, vectors = np.linalg.eigh(kernel @ (loading * volatility) @ (loading * volatility))
    normals = MultivariateNormalQMC(np.zeros(64), seed=0).random(2**13)
    clocks = np.exp(normals @ (vectors * values**0.5)[:, ::-1].T).mean(axis=1)
    ages, chain = np.geomspace(clocks.min(), clocks.max(), 8), Chain(pool_of(3))
    losses = [chain.swap_legs(js.Tranches(POINTS, age, 1))[2] for age in ages]
    wanted = CubicSpline(ages, losses)(clocks).mean(axis=0)
    assert (
        np.abs(stats.expected_loss - wanted) <= stats.errors.expected_loss + 1e-4 * wanted
    ).all()
    assert (np.abs(chain.swap_legs(SWAP)[2] - wanted) > 5 * stats.errors.expected_loss).all()


def grouped_pool(**terms):
    """Eighteen names of three kinds, for which the chain of the three counts is exact."""
    own = {"intensity": [0.02, 0.05, 0.1], "recovery": [0.4, 0.25, 0.55]} | terms
    each = {name: np.tile(x, 6) if np.ndim(x) == 1 else x for name, x in own.items()}
    return js.CreditPool(**{"rate": 0.03, "contagion": 0.4} | each)


def test_a_low_rank_covers_the_exact_chain_with_market_conventions():
    pool = grouped_pool(sectors=[0, 1, 1], contagion=np.array([[0.8, 0.1], [0.2, 0.3]]))
    contract = js.Tranches([0, 0.1, 0.25, 1], [1, 2, 2], trade_date="2007-01-31")
    solution, wanted = (
        js.price(pool, contract, js.HierarchicalTucker()),
        Chain(pool).swap_legs(contract),
    )
    assert (np.abs(legs_of(solution) - wanted) <= np.array(solution.stats.errors)).all()
    assert solution.stats.details.ranks.max() <= 32


@pytest.fixture(scope="module")
def grouped():
    return js.price(grouped_pool(), SWAP, js.HierarchicalTucker())


def test_values_are_right_in_an_unlikely_state(grouped):
    """Once the six safest names have defaulted, the rest are a pool with other terms."""
    found = np.array(grouped.stats.details.values(np.tile([1, 0, 0], 6)))[:, 0]
    rest = {"intensity": np.tile([0.05, 0.1], 6) * 3.4, "recovery": np.tile([0.25, 0.55], 6)}
    chain = Chain(js.CreditPool(**rest, rate=0.03, contagion=0.4 / 3.4))
    lost = np.asarray(SWAP.written_off(0.2 + chain.counts @ np.array([0.75, 0.45]) / 18))
    wanted = chain.legs(lost, SWAP.dates) - [[0], [0], [1]] * lost[0]
    np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=1e-6)


def test_at_a_low_rank_one_name_among_equals_has_its_derivative(grouped):
    def pool(x):
        intensity = np.tile([0.02, 0.05, 0.1], 6) + x * np.eye(18)[4]
        return eqx.tree_at(lambda p: p.intensity, grouped_pool(), jnp.asarray(intensity))

    found = jax.jacrev(lambda x: js.price(pool(x), SWAP, grouped.stats.method).stats.protection)(
        0.0
    )
    down, up = (Chain(pool(x)).swap_legs(SWAP)[0] for x in (-1e-4, 1e-4))
    np.testing.assert_allclose(found, (up - down) / 2e-4, rtol=3e-3, atol=1e-8)


@pytest.mark.extended
def test_a_low_rank_compiles_whole_with_no_callback(grouped):
    def spreads(contagion):
        return js.price(grouped_pool(contagion=contagion), SWAP, grouped.stats.method, throw=False)

    program = jax.jit(spreads).lower(0.5)
    solution, wanted = program.compile()(0.5), Chain(grouped_pool(contagion=0.5)).swap_legs(SWAP)
    assert "callback" not in program.as_text()
    assert (np.abs(legs_of(solution) - wanted) <= np.array(solution.stats.errors)).all()
    assert (np.array(solution.stats.errors) < 2e-3 * (wanted + 1e-3)).all()


@pytest.mark.extended
def test_finite_differences_agree_within_the_stated_error():
    pool = pool_of(3, factor=FACTOR, rate=UNEVEN["rate"])
    contract = js.Tranches(POINTS, 0.5, 2)
    solution = js.price(pool, contract, js.HierarchicalTucker())
    coarse, fine = (
        dense_values(pool, contract, np.linspace(0, 0.5, k + 1), [differences(-2, 2, False, 4 * k)])
        for k in (40, 80)
    )
    wanted, stated = (4 * fine[0] - coarse[0]) / 3, np.array(solution.stats.errors)
    assert (np.abs(legs_of(solution) - wanted) <= stated).all()
    assert (stated <= 1e-3 * (wanted + 1e-3)).all()


@pytest.mark.extended
def test_the_model_problem_matches_its_closed_form():
    pool, contract = model_problem(8)
    solution = js.price(pool, contract, js.HierarchicalTucker(1e-4))
    wanted = closed_form(pool, contract).sum()
    assert abs(solution.value[0] - wanted) <= solution.stats.error[0] <= 1.01e-4 * wanted
    details, gone, y = solution.stats.details, np.arange(8) % 5 == 1, np.array([0.2, 0.7])
    later = closed_form(pool, contract, details.times[:, None], y) @ ~gone
    np.testing.assert_allclose(details.values(gone, y)[..., 0], later, atol=5e-3 * wanted)


@pytest.mark.extended
def test_a_first_to_default_matches_its_premiums_summed_date_by_date():
    pool, dates = pool_of(3, contagion=0.7), [0, 0.2, 0.7, 1.2]
    hazard = float(pool.intensity.sum())

    def alive(t):
        return np.exp(-(hazard + 0.03) * t)

    annuity = sum(
        (b - a) * alive(b) + quad(lambda t, a=a: (t - a) * hazard * alive(t), a, b)[0]
        for a, b in itertools.pairwise(dates)
    )
    wanted = 0.6 * hazard * quad(alive, 0, 1.2)[0] / annuity
    solution = js.price(pool, js.NthToDefault(1, 1.2, 2), js.HierarchicalTucker(1e-5))
    assert abs(solution.value[0] - wanted) <= solution.stats.error[0] < 3e-5 * wanted


@pytest.mark.extended
def test_a_distressed_pool_matches_the_birth_chain():
    pool = js.CreditPool(0.25, rate=0.03, contagion=0.3, names=12)
    wanted = Chain(pool).swap_legs(SWAP)[2]
    stats = js.price(pool, SWAP, js.HierarchicalTucker(3e-2)).stats
    assert (np.abs(stats.expected_loss - wanted) <= stats.errors.expected_loss).all()
    assert (stats.errors.expected_loss < 4e-2 * wanted).all()


def test_adaptive_sets_resolve_a_steep_loading_with_fewer_wavelets():
    factor = js.Factor(0.5, loading=lambda y: 2 + 1.9 * jnp.tanh(20 * (y[0] - 0.2)))
    pool = pool_of(2, factor=factor)
    solution = js.price(pool, CASH, js.HierarchicalTucker(1e-4, steps=4), throw=False)
    details = solution.stats.details
    wanted = dense_legs(pool, CASH, details, 6)[0]
    error = np.abs(legs_of(solution) / wanted - 1).max()
    level = int(np.ceil(np.log2((details.basis_size - 2) / 4)))  # has at least as many
    assert error < 1e-4
    assert error < np.abs(dense_legs(pool, CASH, details, level)[0] / wanted - 1).max()


@pytest.mark.extended
def test_gradients_match_finite_differences_of_a_dense_solve():
    """Equal names and no contagion, so that each derivative needs more rank than the value."""
    point = np.array([0.1, 0.1, 0.1, 0.0, 0.03, 0.4, 0.8, 0.5, 0.1, 0.2])

    def pool_at(x):
        factor = js.Factor(x[5], loading=x[6], reversion=x[7], start=x[8], drift=x[9])
        return js.CreditPool(x[:3], contagion=x[3], rate=x[4], factor=factor)

    def spread(x):
        solution = on_coarse_grid(pool_at(x), SHORT, 1e-6)
        return solution.value[1], solution.stats.details

    def dense_spread(x):
        protection, annuity, _ = dense_legs(pool_at(x), SHORT, details, 1)[0, :, 1]
        return protection / annuity

    gradient, details = jax.grad(spread, has_aux=True)(point)
    np.testing.assert_allclose(gradient, differenced(dense_spread, point), rtol=1e-4)


@pytest.mark.extended
def test_a_cash_cdos_gradient_matches_finite_differences_of_a_dense_solve():
    point = np.array([0.06, 1.0, 0.4, 0.3, 0.1])

    def terms(x):
        pool = pool_of(recovery=x[2], contagion=x[3] * UNEVEN["contagion"], sectors=list("abba"))
        contract = js.CashCDO(
            POINTS, 0.5, coupon=x[0], final=x[1], coupon_scale=lambda t, y: 1 + x[4] * t
        )
        return pool, contract

    def value(x):
        solution = on_coarse_grid(*terms(x), 1e-6)
        return solution.value[1], solution.stats.details

    gradient, details = jax.grad(value, has_aux=True)(point)
    wanted = differenced(lambda x: dense_legs(*terms(x), details)[0, 0, 1], point)
    np.testing.assert_allclose(gradient, wanted, rtol=1e-4)


def test_a_rate_that_depends_on_a_number_only_later_has_its_derivative():
    def pool_at(x):
        return pool_of(2, rate=lambda t, y: x[0] if t > 0.5 else 0.03)

    def value(x):
        solution = on_coarse_grid(pool_at(x), CASH, 1e-6)
        return solution.value[2], solution.stats.details

    point = np.array([0.05])
    gradient, details = jax.grad(value, has_aux=True)(point)
    wanted = differenced(lambda x: dense_legs(pool_at(x), CASH, details)[0, 0, 2], point)
    np.testing.assert_allclose(gradient, wanted, rtol=1e-4)


def differenced(function, point):
    """From one side, because a contagion of zero has only one."""
    steps, here = 1e-4 * np.eye(len(point)), function(point)
    return [(4 * function(point + h) - function(point + 2 * h) - 3 * here) / 2e-4 for h in steps]


@pytest.mark.extended
def test_too_low_a_rank_does_not_pass_as_converged():
    pool = pool_of(6)
    with pytest.raises(NotConvergedError, match="higher rank") as caught:
        js.price(pool, SWAP, js.HierarchicalTucker(1e-2, max_rank=2))
    solution = caught.value.solution
    wanted = dense_values(pool, SWAP, np.linspace(0, 1, 21), [])[0]
    assert (np.abs(legs_of(solution) - wanted) <= np.array(solution.stats.errors)).all()


def test_counts_that_are_left_out_are_reported_and_then_added(monkeypatch):
    pool, method = pool_of(intensity=np.full(6, 0.2)), js.HierarchicalTucker(1e-2)
    chain = Chain(pool)
    monkeypatch.setattr(sizes, "_first_counts", lambda _: 4)
    solution = js.price(pool, SWAP, method)
    assert (
        np.abs(legs_of(solution) - chain.swap_legs(SWAP)) <= np.array(solution.stats.errors)
    ).all()
    monkeypatch.setattr(refinement, "grown", lambda *_: None)
    with pytest.raises(NotConvergedError, match="lost probability") as caught:
        js.price(pool, SWAP, method)
    beyond = chain.legs(1.0 * (chain.counts >= 3), SWAP.dates)[2, 0]
    assert caught.value.solution.stats.details.lost_mass == pytest.approx(beyond, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"volatility": [0.3] * 5}, "at most four"),
        ({"volatility": [0.3] * 3, "loading": [1, 1]}, "disagree"),
        ({"volatility": [0.3] * 3, "correlation": -0.6}, "between -0.5 and 1"),
        ({"volatility": 0.3, "correlation": np.ones((2, 2))}, "positive definite"),
    ],
)
def test_a_bad_factor_is_named(terms, message):
    with pytest.raises(ValueError, match=message):
        js.Factor(**terms)


@pytest.mark.parametrize("method", [js.ForwardEquation(), js.Recursion(), js.HierarchicalTucker()])
def test_every_method_covers_a_rate_that_jumps_just_after_a_date(method):
    def rate(t, y):
        return jnp.where(t < 0.504, 0.01, 0.08)

    copula = {"copula_correlation": 0.3} if isinstance(method, js.Recursion) else {}
    pool = js.CreditPool([0.05, 0.05], rate=rate, recovery=0.0, **copula)
    stats = js.price(pool, js.Tranches([0, 1], 1.0, 1), method).stats

    def alive(t):
        return np.exp(-0.06 * t - 0.07 * max(t - 0.504, 0))

    protection = 0.05 * quad(alive, 0, 1, points=[0.504])[0]
    annuity = alive(1) + 0.05 * quad(lambda t: t * alive(t), 0, 1, points=[0.504])[0]
    assert abs(stats.protection[0] - protection) <= stats.errors.protection[0]
    assert abs(stats.annuity[0] - annuity) <= stats.errors.annuity[0]


def test_a_coupon_that_starts_between_steps_is_covered():
    pool = js.CreditPool([0.02], rate=0.0, recovery=0.0)
    terms = {"coupon": 0.06, "final": 0.0, "coupon_scale": lambda t, y: 1.0 * (t > 0.754)}
    solution = js.price(pool, js.CashCDO([0, 1], 1.0, **terms), js.HierarchicalTucker(0.03))
    wanted = 3 * (np.exp(-0.02 * 0.754) - np.exp(-0.02))
    assert abs(solution.value[0] - wanted) <= solution.stats.error[0]


@pytest.mark.extended
@pytest.mark.parametrize("upper", [1.2, 10.0])
def test_a_barrier_on_one_side_has_the_reflection_principles_chance(upper):
    pool = js.CreditPool([0.0], rate=0.0, factor=js.Factor(0.05, knock_out=(-0.02, upper)))
    solution = js.price(pool, js.CashCDO([0, 1], 0.1, coupon=0.0), throw=False)
    wanted = erf(0.02 / 0.05 / 0.2**0.5)
    assert abs(solution.value[0] - wanted) <= solution.stats.error[0] < 0.01


@pytest.mark.extended
def test_a_loading_that_jumps_is_covered():
    """A small hazard is linear in the time above the threshold."""
    factor = js.Factor(0.5, loading=lambda y: jnp.where(y[0] > 0.2, 5.0, 1.0))
    pool = js.CreditPool([1e-5], rate=0.0, recovery=0.0, factor=factor)
    contract = js.CashCDO([0, 1], 1.0, coupon=0.0, final=0.0, recovery_scale=1e5)
    solution = js.price(
        dataclasses.replace(pool, recovery=1.0), contract, js.HierarchicalTucker(3e-3)
    )
    wanted = 1 + 2 * quad(lambda t: 1 - erf(0.2 / 0.5 / (2 * t) ** 0.5), 0, 1)[0]
    assert abs(solution.value[0] - wanted) <= solution.stats.error[0] < 0.01


def test_too_few_steps_do_not_pass_as_converged():
    method = js.HierarchicalTucker(steps=2)
    assert js.price(pool_of(2), SWAP, method, throw=False).result == RESULTS.too_coarse


def test_names_that_cannot_default_pay_everything():
    solution = js.price(js.CreditPool(0.0, rate=0.03, names=1), CASH)
    wanted = np.diff(POINTS) * (0.06 * -np.expm1(-0.03) / 0.03 + np.exp(-0.03))
    assert (np.abs(solution.value - wanted) <= solution.stats.error).all()
    assert (solution.stats.error < 1.1e-3 * wanted).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rtol", 0.0),
        ("rtol", 1.0),
        ("steps", 0),
        ("steps", 2.5),
        ("theta", 0.4),
        ("level", 0),
        ("max_rank", 0),
        ("preconditioner", "ilu"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        js.HierarchicalTucker(**{name: value})


@pytest.mark.parametrize(
    ("terms", "settings", "message"),
    [
        ({}, {"steps": 1}, "steps must be at least 2"),
        ({"factor": FACTOR}, {"level": 8}, "level must be at most 7"),
        ({"factor": js.Factor([0.4] * 3)}, {"level": 1}, "give no level"),
        ({"factor": js.Factor(0.4, loading=lambda y: y[0])}, {}, "loading must give"),
        ({"factor": FACTOR, "rate": lambda t, y: jnp.log(y[0])}, {}, "rate must be finite"),
        ({"contagion": lambda gone: 1 - gone.sum(axis=1)}, {}, "zero or positive"),
        ({"contagion": lambda gone: gone}, {}, "as many numbers"),
    ],
)
def test_what_cannot_be_solved_is_refused(terms, settings, message):
    with pytest.raises(ValueError, match=message):
        js.price(pool_of(**terms), SWAP, js.HierarchicalTucker(**settings))


def test_unsupported_transformations_are_refused():
    def value(**terms):
        return on_coarse_grid(pool_of(2, **terms), SWAP, 1e-2).value[0]

    with pytest.raises(ValueError, match="no derivative in recovery"):
        jax.grad(lambda x: value(recovery=x))(0.4)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.grad(jax.grad(lambda x: value(rate=x)))(0.03)
    with jax.enable_x64(False), pytest.raises(ValueError, match="needs float64"):
        js.price(pool_of(), js.Tranches(POINTS, 1.0), js.HierarchicalTucker())


def test_values_refuse_a_state_or_a_point_that_does_not_exist():
    details = on_coarse_grid(pool_of(2, factor=FACTOR), SWAP, 1e-2).stats.details
    with pytest.raises(ValueError, match="2 zeros and ones"):
        details.values([0, 2])
    with pytest.raises(ValueError, match="domain"):
        details.values([0, 1], 50.0)
