"""The paper's own formulation: log prices, stochastic volatility and variational Greeks."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pde_problems as problems
import pytest
from pde_cases import geometric_call
from typer.testing import CliRunner

from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.pde.galerkin import HATS, GalerkinSpace
from jaxtensor.solvers.pde.generator import generator
from jaxtensor.solvers.pde.surface import basis_of
from jaxtensor.sparse.space import levels_within

PAIR = js.BlackScholes([95.0, 105.0], [0.35, 0.2], 0.05, [0.01, 0.03], 0.4)
GEOMETRIC = js.Option(js.GeometricCall(100.0), 1.0)
SPEC = """
[market]
model = "stochastic-volatility"
spot = 100
rate = 0.03
factor = 0.3
reversion = 0.5
mean = 0
factor_volatility = 0.15
leverage = -0.6
link = "identity"
[contract]
payoff = "call"
strike = 100
maturity = 1
[method]
level = 5
"""


@pytest.mark.parametrize(
    "solve",
    [problems.two_assets, lambda level: problems.stochastic_volatility(level, 2)],
    ids=["geometric", "volatility"],
)
@pytest.mark.optimised
@pytest.mark.slow
def test_convergence_is_of_second_order_at_nearly_flat_cost(solve):
    coarse, fine = solve(4), solve(6)
    assert 1.7 < math.log2(coarse.error / fine.error) / 2 < 2.3
    assert fine.iterations < 1.6 * coarse.iterations  # plain GMRES would need four times as many


def test_the_smoothed_payoff_agrees_with_its_projection_on_the_grid():
    box = GalerkinSpace(levels_within(6, [1, 2, 1.2]), HATS, np.zeros(3), np.ones(3))
    payoff = box.space.spread(np.random.default_rng(0).normal(size=len(box.space.levels)))
    points = jnp.asarray(box.basis.nodes[box.space.multi_indices()])

    @jax.jit
    def on_grid(steps, own, data):
        return jax.vmap(own)(points) @ steps[1](steps[0](payoff)), jax.vmap(data)(points) @ payoff

    found, exact = on_grid(
        box.smoothing(), *(basis_of(box.space, x) for x in (box.basis, box.data))
    )
    np.testing.assert_allclose(found, exact, atol=1e-11 * abs(exact).max())


def test_smoothing_lowers_the_error_of_many_assets():
    plain, smooth = (problems.many_assets(4, 8, smooth=x).error for x in (False, True))
    assert smooth < plain / 5


@pytest.mark.parametrize("level", [7, 8])
def test_the_box_holds_the_tails_of_a_stochastic_volatility(level):
    """A put is worth most where it is knocked out. The factor's square is Heston's variance."""
    terms = {"reversion": 0.5, "mean": 0.0, "factor_volatility": 0.15, "leverage": -0.6}
    market = js.StochasticVolatility(100.0, factor=0.3, rate=0.03, link=lambda y: y, **terms)
    put = js.Put(100.0)
    heston = js.Heston(100.0, v0=0.09, kappa=1.0, theta=0.0225, sigma=0.3, rho=-0.6, rate=0.03)
    found = js.price(market, js.Option(put, 1.0), js.SparseGrid(degree=1, level=level))
    truth = js.price(heston, js.Option(put, 1.0)).value
    assert abs(found.value - truth) < found.stats.error < 2e-3 * truth


def test_the_generator_is_that_of_the_stochastic_equation():
    rng = np.random.default_rng(0)
    terms = dict(
        zip(
            ["reversion", "mean", "factor_volatility", "leverage", "dividend"],
            rng.uniform(0.1, 0.9, (5, 2)),
            strict=True,
        )
    )
    loadings, y, wave = rng.normal(size=(2, 2)), rng.normal(size=2), rng.normal(size=4)
    market = js.StochasticVolatility(
        1.0, factor=y, rate=0.05, correlation=0.3, loadings=loadings, link=jnp.exp, **terms
    )
    volatility, leverage = loadings @ np.exp(y), terms["leverage"]
    root = np.linalg.cholesky([[1, 0.3], [0.3, 1]])
    noise = np.block(
        [[root, 0 * root], [leverage[:, None] * root, np.diag(np.sqrt(1 - leverage**2))]]
    )
    noise *= np.r_[volatility, terms["factor_volatility"]][:, None]
    drift = np.r_[
        0.05 - terms["dividend"] - volatility**2 / 2, terms["reversion"] * (terms["mean"] - y)
    ]
    # On exp(wave . z), a derivative multiplies by the wave.
    factors = {"derivative": wave, "value": np.tile(y, 2), "link": np.exp(np.tile(y, 2))}
    found = sum(
        w * math.prod(factors[kind][k] for k, kind in atoms)
        for atoms, w in generator(market).items()
    )
    assert found == pytest.approx(drift @ wave + np.sum((wave @ noise) ** 2) / 2)


@pytest.mark.parametrize("excess", [False, True])
@pytest.mark.slow
def test_the_variational_greeks_match_the_closed_form_and_the_gradient(excess):
    method = js.SparseGrid(degree=1, level=6, excess=excess)
    solution, greeks = js.greeks(PAIR, GEOMETRIC, method)
    price, exact = jax.jit(jax.value_and_grad(geometric_call))(PAIR, GEOMETRIC)
    assert abs(solution.value - price) < solution.stats.error < 0.02 * price
    names = {
        "vega": "volatility",
        "rho": "rate",
        "dividend": "dividend",
        "correlation": "correlation",
    }
    for greek, name in names.items():
        found, truth = getattr(greeks, greek), getattr(exact, name)
        assert np.all(abs(found.value - truth) < np.minimum(found.stderr, 0.02 * abs(truth)))
        assert np.all(found.stderr < 0.1 * abs(truth))
    if not excess:
        gradient = jax.grad(lambda market: js.price(market, GEOMETRIC, method).value)(PAIR)
        for greek, name in (names | {"delta": "spot"}).items():
            np.testing.assert_allclose(
                getattr(greeks, greek).value, getattr(gradient, name), rtol=1e-4
            )
        np.testing.assert_allclose(gradient.spot, exact.spot, rtol=0.02)


def test_a_factor_with_no_mean_is_hestons_model(tmp_path):
    """Its square is the variance."""

    def run(text):
        (tmp_path / "spec.toml").write_text(text)
        return CliRunner().invoke(app, ["price", str(tmp_path / "spec.toml"), "--json"])

    report = json.loads(run(SPEC).stdout)
    heston = js.Heston(100.0, v0=0.09, kappa=1.0, theta=0.0225, sigma=0.3, rho=-0.6, rate=0.03)
    truth = js.price(heston, js.Option(js.Call(100.0), 1.0)).value
    assert abs(report["price"] - truth) < min(report["error"], 2e-3 * truth)
    assert report["error"] < 0.01 * truth
    for old, new, message in [
        ("mean = 0\n", "", "mean is missing"),
        ("mean = 0", "mean = 0\nvolatility = 0.2", "volatility is not part"),
        ("leverage = -0.6", "leverage = -2", "from -1 to 1"),
        ('model = "stochastic-volatility"', "", "needs model"),
        ("level = 5", 'name = "fourier"', "Use SparseGrid"),
    ]:
        done = run(SPEC.replace(old, new))
        assert done.exit_code == 2
        assert message in done.stderr
