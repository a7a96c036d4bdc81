"""Methods and payoffs from outside the package: those of docs/extending.md, and a few more."""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtensor as jt
from jaxtensor import solvers as js

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def page():
    names = {"__name__": __name__}
    exec("\n".join(BLOCKS), names)
    return names


def call(spot, strike, volatility, rate=0.06):
    """Black and Scholes's price, delta, gamma and vega, for one year."""
    d = (np.log(spot / strike) + rate) / volatility + volatility / 2
    value = spot * norm.cdf(d) - strike * np.exp(-rate) * norm.cdf(d - volatility)
    return np.array([value, norm.cdf(d), norm.pdf(d) / (spot * volatility), spot * norm.pdf(d)])


def test_each_example_is_under_forty_lines():
    assert max(len(block.splitlines()) for block in BLOCKS) < 40


def test_the_tree_prices_an_american_put_and_fills_a_surrogate(page):
    truth = 4.4867  # the put of Longstaff and Schwartz (2001), table 1, with continuous exercise
    found = js.price(page["market"], page["put"], page["BinomialTree"]())
    assert abs(found.value - truth) <= found.stats.error + 1e-4 < 0.005
    point = {"market.spot": 36.0, "market.volatility": 0.2}
    assert float(page["surrogate"](point)) == pytest.approx(truth, abs=0.01)


def test_the_tree_gives_the_greeks_of_the_new_payoff(page):
    solution, greeks = js.greeks(page["market"], page["capped"], page["BinomialTree"]())
    found = [(solution.value, solution.stats.error)]
    found += [(x.value[0], x.error[0]) for x in (greeks.delta, greeks.gamma, greeks.vega)]
    spread = call(36.0, 36.0, 0.2) - call(36.0, 44.0, 0.2)
    for (value, error), truth, widest in zip(found, spread, (0.02, 0.005, 0.001, 1.5), strict=True):
        assert abs(value - truth) <= error < widest


def test_a_surrogate_varies_the_terms_of_the_new_payoff(page):
    truth = call(36.0, 33.0, 0.2)[0] - call(36.0, 43.5, 0.2)[0]
    found = page["by_terms"]({"contract.cap": 10.5, "contract.strike": 33.0})
    assert float(found) == pytest.approx(truth, abs=0.02)


def test_a_simulation_prices_the_new_payoff_on_two_assets(page):
    z, spacing = np.linspace(-7, 7, 1401, retstep=True)  # Gauss's nodes are too few for the kinks
    weights = spacing * np.exp(-(z**2) / 2)
    first, second = z[:, None], 0.5 * z[:, None] + np.sqrt(0.75) * z

    def quadrature(spot):
        prices = spot * np.exp(0.04 + 0.2 * first) + 38 * np.exp(0.015 + 0.3 * second)
        return np.exp(-0.06) * weights @ np.clip(prices / 2 - 36, 0, 8) @ weights / (2 * np.pi)

    solution, delta = page["solution"], page["greeks"].delta
    assert abs(solution.value - quadrature(34.0)) < 2 * solution.stats.error < 0.01
    difference = (quadrature(34.05) - quadrature(33.95)) / 0.1
    assert abs(delta.value[0] - difference) < 2 * delta.error[0] + 1e-5 < 0.01


def test_a_new_method_runs_under_jit_vmap_and_grad(page):
    def value(spot):
        market = js.BlackScholes(spot, 0.2, 0.06)
        return js.price(market, js.Option(js.Call(40.0), 1.0), page["BinomialTree"](200)).value

    spots = np.array([36.0, 44.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(spots)
    np.testing.assert_allclose(found, call(spots, 40.0, 0.2)[:2], atol=0.005)


def test_a_plain_function_is_traced_afresh(page):
    strike = [36.0]
    option = js.Option(lambda prices: prices[0] - strike[0], 1.0)
    for strike[0] in (36.0, 50.0):
        found = js.price(page["market"], option, page["BinomialTree"](12))
        assert float(found.value) == pytest.approx(36 - strike[0] * np.exp(-0.06))
        assert found.stats.interval[0] <= found.value


def test_a_refusal_lists_the_methods_that_apply(page):
    with pytest.raises(ValueError, match=r"European options only\. Use ADI, .*BinomialTree"):
        js.price(page["market"], page["put"], js.Fourier())
    with pytest.raises(ValueError, match=r"on one asset\. Use .*ChaosDual.*SparseGrid.*TensorPDE"):
        js.price(page["basket"], page["capped"], page["BinomialTree"]())
    with pytest.raises(TypeError, match=r"market must be an instance of .*BlackScholes, "):
        js.price(36.0, page["put"])
    with pytest.raises(TypeError, match="No method does"):
        js.price(js.CreditPool(0.01, rate=0.0, names=3), page["put"])


class GilPelaez(js.AbstractMethod):
    """Heston's two probabilities by the midpoint rule."""

    rtol: float | None = None
    nodes: int = 400
    models = (js.Heston,)

    def refined(self):
        return GilPelaez(self.rtol, 2 * self.nodes) if self.nodes < 100 else None

    def estimate(self, m, option, key):
        strike, time = option.payoff.strike, option.maturity
        forward = m.spot * jnp.exp((m.rate - m.dividend) * time)

        def characteristic(u):
            b = m.kappa - 1j * m.rho * m.sigma * u
            d = jnp.sqrt(b**2 + m.sigma**2 * (u**2 + 1j * u))
            g, decay = (b - d) / (b + d), jnp.exp(-d * time)
            mean = m.kappa * m.theta * ((b - d) * time - 2 * jnp.log((1 - g * decay) / (1 - g)))
            exponent = (mean + m.v0 * (b - d) * (1 - decay) / (1 - g * decay)) / m.sigma**2
            return jnp.exp(exponent + 1j * u * jnp.log(forward / strike))

        def value(nodes):
            u = (jnp.arange(nodes) + 0.5) * 100 / nodes
            terms = strike * (characteristic(u - 1j) - characteristic(u)).imag / u
            both = option.payoff.sign * (forward - strike) / 2 + terms.mean() * 100 / np.pi
            return jnp.exp(-m.rate * time) * both

        return (fine := value(self.nodes)), fine - value(self.nodes // 2)


HESTON = js.Heston(100.0, v0=0.04, kappa=2.0, theta=0.06, sigma=0.4, rho=-0.6, rate=0.03)


def test_a_new_method_calibrates():
    terms = ([85.0, 100.0, 115.0] * 2, [0.5] * 3 + [1.5] * 3)
    kind = ["put", "call", "call"] * 2
    quotes = js.Quotes(
        *terms, price=js.price(HESTON, js.Quotes(*terms, kind=kind)).value, kind=kind
    )
    start = eqx.tree_at(lambda m: (m.v0, m.rho), HESTON, (jnp.array(0.07), jnp.array(-0.2)))
    fit = js.calibrate(start, quotes, GilPelaez(), fixed=("kappa", "theta", "sigma")).value
    np.testing.assert_allclose([fit.v0, fit.rho], [0.04, -0.6], atol=1e-5)


def test_a_new_method_is_refined_to_its_tolerance_or_fails():
    option = js.Option(js.Put(100.0), 1.0)
    found = js.price(HESTON, option, GilPelaez(1e-3, nodes=32))
    assert abs(found.value - js.price(HESTON, option).value) <= found.stats.error < 1e-2
    missed = js.price(HESTON, option, GilPelaez(1e-14, nodes=32), throw=False)
    assert missed.result == jt.RESULTS.step_limit


class Intrinsic(js.AbstractMethod):
    def estimate(self, market, option, key):
        return option.payoff(market.spot), jnp.zeros(0)


def test_a_method_without_an_error_is_refused():
    with pytest.raises(ValueError, match="one price and a vector of differences"):
        js.price(HESTON, js.Option(js.Put(100.0), 1.0), Intrinsic())


def test_a_greek_that_is_not_finite_is_named(page):
    class Kinked(js.AbstractMethod):
        def estimate(self, market, option, key):
            return market.spot[0] + jnp.sqrt(market.rate), [1e-3]

    with pytest.warns(UserWarning, match="Kinked has no finite") as caught:
        js.greeks(js.BlackScholes(36.0, 0.2, 0.0), page["put"], Kinked())
    assert any("rho" in str(each.message) for each in caught)
