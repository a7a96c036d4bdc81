"""Greeks of contracts that jump, theta and second derivatives, against independent answers."""

import pickle
from types import SimpleNamespace

import equinox as eqx
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from greeks_cases import cases, market, true_greeks
from jax import lax
from numpy.testing import assert_allclose
from scipy.stats import norm
from simulation import KEY

from jaxtensor import solvers as js

pytestmark = pytest.mark.optimised

TOLERANCES = {"delta": 0.01, "vega": 0.01, "theta": 0.02, "gamma": 0.05, "cross_gamma": 0.05}
ONE, FEW = js.BlackScholes(100.0, 0.2, 0.03), js.LongstaffSchwartz(pricing_paths=2**16)


def assert_greeks(found, truth, tolerances):
    """Each is within its share of the largest entry, and within its error."""
    for name, share in tolerances.items():
        (value, stderr), size = getattr(found, name), np.abs(truth[name]).max()
        assert np.all(
            abs(value - truth[name]) <= np.minimum(share * size, 3.5 * stderr + 1e-3 * size)
        ), name


@pytest.mark.parametrize(
    ("name", "paths"),
    [
        pytest.param("Bermudan max-call", None, marks=pytest.mark.extended),
        pytest.param("Bermudan worst-of put", None, marks=pytest.mark.slow),
        ("European max-call", None),
        ("Digital on both", None),
        pytest.param("Knock-out basket call", 2**22, marks=pytest.mark.slow),
    ],
)
def test_every_greek_on_two_assets(name, paths):
    method, second = js.LongstaffSchwartz(pricing_paths=paths), {"vanna_volga": not paths}
    _, found = js.greeks(
        market(), cases()[name].contract, method, key=KEY, cross_gamma=True, **second
    )
    more = {} if paths else {"vanna": 0.05, "volga": 0.05}
    assert_greeks(found, true_greeks(name), TOLERANCES | more)


def survival(spot, barrier, vol, times):
    """The probability of being above the barrier at these times, by quadrature, at no rate."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    nodes, weights, value = np.log(barrier) + 1.5 * (1 + nodes), 1.5 * weights, np.ones(400)
    for k, step in reversed(list(enumerate(np.diff(times, prepend=0)))):
        starts = nodes[:, None] if k else np.log(spot)
        value = norm.pdf(nodes, starts - vol**2 * step / 2, vol * step**0.5) @ (weights * value)
    return value


def test_a_barrier_against_quadrature_with_the_derivative_in_its_level():
    times = np.arange(1, 13) / 12

    def note(barrier):
        return js.Note(lambda s: 1 - s.memory, 1.0, memory=js.Memory.barrier(barrier, 12))

    one, method = js.BlackScholes(100.0, 0.3, 0.0), js.LongstaffSchwartz(pricing_paths=2**17)
    truth = exact.greeks_by_differences(
        lambda m, t: survival(m.spot[0], 80, m.volatility[0], times - t), one
    )
    assert_greeks(
        js.greeks(one, note(80.0), method, key=KEY)[1],
        truth,
        {x: TOLERANCES[x] for x in ("delta", "vega", "gamma")} | {"theta": 0.06},
    )
    found = jax.jit(jax.grad(lambda x: js.price(one, note(x), method, key=KEY).value))(80.0)
    assert found == pytest.approx(-truth["delta"][0] * 100 / 80, rel=0.01)  # by homogeneity


def of_branches(prices):
    return lax.cond(prices[0] > 100, lambda: jnp.where(prices[0] > 120, 3.0, 1.0), lambda: 0.0)


JUMPING = {
    "clipped": lambda s: jnp.maximum(s[0] - 125, 0) > 0,
    "sign and floor": lambda s: jnp.sign(s[0] - 120) + jnp.floor(s[0] / 70),
    "cents": lambda s: jnp.round(jnp.maximum(s[0] - 100, 0), 2),
    "branches": of_branches,
    "table": lambda s: jnp.array([0, 1, 4.0])[jnp.searchsorted(jnp.array([110, 130.0]), s[0])],
    "order": lambda s: (
        jnp.argmax(jnp.array([120.0, s[0]])) + jnp.argsort(jnp.array([s[0], 130]))[0]
    ),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", JUMPING)
def test_any_way_of_writing_a_jump_against_the_likelihood_ratio(name):
    z, width = np.linspace(-8, 8, 400_001, retstep=True)
    paid = jax.vmap(JUMPING[name])(100 * np.exp(0.01 + 0.2 * z)[:, None]) * norm.pdf(z)
    delta, vega = np.exp(-0.03) * width * np.array([z / 20, (z * z - 1) / 0.2 - z]) @ paid
    found = jax.grad(lambda m: js.price(m, js.Option(JUMPING[name], 1.0), FEW, key=KEY).value)(ONE)
    assert_allclose([found.spot[0], found.volatility[0]], [delta, vega], rtol=0.02)


@pytest.mark.extended
@pytest.mark.parametrize("method", [FEW, js.SparseGrid()], ids=["simulation", "pde"])
def test_a_digital_on_a_spread_which_the_common_factor_does_not_move(method):
    def value(x):
        twins = js.BlackScholes(x[:2], 0.2, 0.0, correlation=x[2])
        return js.price(twins, js.Option(lambda s: s[0] > x[3] * s[1], 1.0), method, key=KEY).value

    def truth(x):
        return jax.scipy.stats.norm.cdf(
            jnp.log(x[0] / x[1] / x[3]) / (0.2 * jnp.sqrt(2 - 2 * x[2]))
        )

    x = jnp.array([100, 95, 0.5, 1.25])
    assert_allclose(jax.grad(value)(x), jax.grad(truth)(x), rtol=0.03)


@pytest.mark.extended
def test_a_jump_that_cannot_be_read_is_refused():
    def steps(prices):
        return lax.while_loop(lambda count: 50 * count < prices[0], lambda count: count + 1, 0)

    with pytest.raises(ValueError, match="jumps inside a while_loop"):
        jax.grad(lambda m: js.price(m, js.Option(steps, 1.0), FEW, key=KEY).value)(ONE)


@pytest.mark.extended
def test_theta_rolls_along_a_curve_and_towards_a_dividend():
    def call(elapsed):
        rate = 0.01 * (0.5 - elapsed) + 0.07 * 0.5
        variance = 0.3**2 * (0.5 - elapsed) + (2 * 0.25**2 - 0.3**2) * 0.5
        return exact.black_scholes(1, 95, 100, rate, 0, variance**0.5, 1)

    curves = js.Curve([0.5, 1], [0.3, 0.25]), js.Curve([0.5, 1], [0.01, 0.04])
    curved = js.BlackScholesCurves(100.0, *curves, dividends=js.Dividends(0.25, fraction=0.05))
    theta = js.greeks(curved, js.Option(js.Call(100.0), 1.0), key=KEY)[1].theta
    assert abs(theta.value - (call(1e-4) - call(-1e-4)) / 2e-4) < 3.3 * theta.stderr < 0.2


@pytest.mark.extended
def test_the_hessian_of_a_bermudan_in_the_volatilities_moves_the_boundary():
    case, method = cases()["Bermudan worst-of put"], js.LongstaffSchwartz(pricing_paths=2**19)

    def value(volatility):
        moved = eqx.tree_at(lambda m: m.volatility, market(), volatility)
        return js.price(moved, case.contract, method, key=KEY).value

    def lattice(step):
        return case.price(SimpleNamespace(**vars(market()) | {"volatility": start + step}), 0)

    start, steps = np.array([0.2, 0.3]), 0.01 * np.eye(2)
    truth = [(lattice(x) + lattice(-x) - 2 * lattice(0)) / 1e-4 for x in steps]
    assert_allclose(np.diag(jax.hessian(value)(start)), truth, rtol=0.05)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["European max-call", "Digital on both"])
def test_the_greeks_of_a_pde_where_kinks_or_jumps_meet(name):
    contract, truth = cases()[name].contract, true_greeks(name)
    _, found = js.greeks(market(), contract, js.SparseGrid(), cross_gamma=True)
    assert_greeks(found, truth, TOLERANCES)

    def value(spot):
        return js.price(
            eqx.tree_at(lambda m: m.spot, market(), spot), contract, js.SparseGrid()
        ).value

    matrix = truth["cross_gamma"]
    assert_allclose(jax.hessian(value)(market().spot), matrix, atol=0.02 * abs(matrix).max())


HESTON = {
    "spot": 100.0,
    "v0": 0.04,
    "kappa": 2.0,
    "theta": 0.05,
    "sigma": 0.4,
    "rho": -0.7,
    "rate": 0.04,
    "dividend": 0.0,
}


def test_hestons_own_sensitivities_theta_vanna_and_volga():
    def put(years=1.0, **changes):
        return exact.heston(-1, SimpleNamespace(**HESTON | changes), 100, years)

    option = js.Option(js.Put(100.0), 1.0)
    _, found = js.greeks(js.Heston(**HESTON), option, vanna_volga=True)
    for name, estimate in found.model.items():
        up, down = (put(**{name: HESTON[name] + x}) for x in (1e-4, -1e-4))
        assert estimate.value == pytest.approx((up - down) / 2e-4, rel=1e-4)
    assert set(found.model) == {"v0", "kappa", "theta", "sigma", "rho"}
    assert found.theta.value == pytest.approx((put(0.999) - put(1.001)) / 2e-3, rel=1e-4)
    grid = np.array(
        [[put(spot=s, v0=v**2) for v in (0.199, 0.2, 0.201)] for s in (99.9, 100, 100.1)]
    )
    assert found.vanna.value == pytest.approx([-1, 0, 1] @ grid @ [-1, 0, 1] / 4e-4, rel=1e-3)
    assert found.volga.value == pytest.approx(grid[1] @ [1, -2, 1] / 1e-6, rel=1e-3)


@pytest.mark.extended
def test_a_bermudans_theta_by_a_grid_brings_every_date_nearer():
    flat = js.Heston(**HESTON | {"theta": 0.04, "sigma": 1e-3})
    times = np.arange(1, 5) / 4
    later, sooner = (exact.bermudan(-1, 100, 100, 0.04, 0, 0.2, times - x) for x in (1e-3, -1e-3))
    theta = js.greeks(flat, js.Option(js.Put(100.0), 1.0, 4), js.ADI())[1].theta
    assert abs(theta.value - (later - sooner) / 2e-3) < theta.error < 0.1


def test_results_gain_attributes_and_unpack_as_before():
    solution, greeks = js.greeks(js.Heston(**HESTON), js.Option(js.Put(100.0), 1.0))
    (delta, _, _, _, _, _), (_, _) = greeks, solution.stats
    doubled = jax.jit(lambda x: jax.tree.map(lambda y: 2 * y, x))((greeks, solution.stats))
    assert doubled[0].theta.value == 2 * greeks.theta.value
    assert doubled[1].method == js.Fourier()
    copied = pickle.loads(pickle.dumps(greeks._replace(vega=delta)))
    assert (copied.vega.value, copied.theta.value) == (delta.value, greeks.theta.value)


def two_digitals(levels):
    return js.Option(lambda s: 5 * (s[0] > levels[0]) + 100 * (s[-1] > levels[1]), 1.0)


def density(level):
    return np.exp(-0.03) * norm.pdf(np.log(level / 100), 0.01, 0.2)


@pytest.mark.extended
def test_jumps_at_one_level_each_get_their_own_derivative():
    def gradient(method):
        return jax.grad(lambda x: js.price(ONE, two_digitals(x), method, key=KEY).value)(
            np.full(2, 90.0)
        )

    assert_allclose(gradient(FEW), -density(90) / 90 * np.array([5, 100]), rtol=0.01, atol=0.01)
    with pytest.raises(Exception, match="turn at one place"):
        gradient(js.SparseGrid())
    twins = js.BlackScholes([100.0, 100.0], 0.2, 0.03, correlation=1.0)
    deltas = jax.grad(
        lambda x: (
            js.price(
                eqx.tree_at(lambda m: m.spot, twins, x), two_digitals([110, 110]), FEW, key=KEY
            ).value
        )
    )(twins.spot)
    assert_allclose(deltas, density(110) / 100 * np.array([5, 100]), rtol=0.01, atol=0.01)


@pytest.mark.extended
def test_a_range_accrual_whose_jumps_cancel():
    def accrue(state):
        return state.memory + ((state.prices[0] > 85) & (state.prices[0] < 105)) / 52

    def truth(market, elapsed):
        deviations = market.volatility * np.sqrt(np.arange(1, 53) / 52)
        below = norm.cdf(np.log([[85], [105]] / market.spot) / deviations + deviations / 2)
        return np.diff(below, axis=0).mean()

    one, note = (
        js.BlackScholes(100.0, 0.25, 0.0),
        js.Note(lambda s: s.memory, 1.0, memory=js.Memory(0.0, accrue, 52)),
    )
    found, wanted = (
        jax.grad(lambda m: js.price(m, note, FEW, key=KEY).value)(one),
        exact.greeks_by_differences(truth, one),
    )
    assert_allclose(found.spot, wanted["delta"], rtol=0.1)
    assert_allclose(found.volatility, wanted["vega"], rtol=0.03)


@pytest.mark.extended
def test_a_hessian_in_a_tiny_rate():
    def call(rate):
        return js.price(
            js.BlackScholes(100.0, 0.2, rate), js.Option(js.Call(100.0), 1.0), key=KEY
        ).value

    down, here, up = (exact.black_scholes(1, 100, 100, x, 0, 0.2, 1) for x in (-1e-3, 0, 1e-3))
    assert jax.hessian(call)(1e-9) == pytest.approx((up - 2 * here + down) / 1e-6, rel=0.03)


@pytest.mark.extended
def test_a_digital_in_hestons_model():
    def spread(**changes):
        market = SimpleNamespace(**terms | changes)
        return (exact.heston(1, market, 109.9, 1) - exact.heston(1, market, 110.1, 1)) / 0.2

    terms, digital = HESTON | {"sigma": 0.6}, js.Option(lambda s: s[0] > 110, 1.0)
    _, found = js.greeks(js.Heston(**terms), digital, FEW, key=KEY)
    for name, (value, stderr) in (found.model | {"spot": found.delta}).items():
        up, down = (spread(**{name: terms[name] * x}) for x in (1.01, 0.99))
        truth = (up - down) / (0.02 * terms[name])
        assert abs(value - truth) < 3.3 * stderr < 0.06 * abs(truth) + 0.06 * (name != "spot"), name
