"""The solvers that do not price one contract."""

from types import SimpleNamespace

import exact
import jax.numpy as jnp
import numpy as np
from contract import pricing, references
from contract.row import KEY, Row
from credit_chain import Chain
from scipy import optimize

import jaxtensor as jt
from jaxtensor import solvers as js

SAMPLERS = {"jit": "jit", "vmap": "vmap", "grad": "grad"}
START = np.array([0.3, 0.9])
STRIKES, YEARS = np.tile([85.0, 100.0, 115.0], 3), np.repeat([0.25, 1.0, 2.0], 3)
SPREADS = np.array([0.012, 0.018, 0.03])
SPOTS_AND_VARIANCES = np.array([[96.0, 0.033], [101.0, 0.04], [104.0, 0.048]])


def poisson():
    """The solution is t times a product of sines, plus one of their squares."""
    x = np.linspace(0, 1, 17)
    sines, squares = [np.sin(np.pi * x)] * 2, [np.sin(np.pi * x) ** 2] * 2
    curvatures = [-2 * np.pi**2 * np.cos(2 * np.pi * x)] * 2

    def solve(t, method=jt.AMEn(1e-8, 4), **options):  # noqa: B008
        source = jt.CP(sines).to_tt() * (2 * np.pi**2 * t) + jt.kron_sum(curvatures, squares)
        return js.poisson(source, (0, 1), method, **options)

    return Row(
        "poisson",
        solve,
        lambda t: t * np.outer(*sines) + np.outer(*squares),
        0.02,
        lambda solution: solution.value.to_dense(),
        lambda solution: 1.25 * solution.stats.error * jt.norm(solution.value),  # an estimate
        starved=({"method": jt.AMEn(1e-8, 1)}, "stalled"),
        grad_rtol=0.02,
        in_float32={"method": jt.AMEn(1e-4, 4)},
    )


def first_passage(function, place, *faces, **rest):
    """The number t stretches the second side of a rectangle."""

    def solve(t, **options):
        return function(js.Diffusion(START), [(0, 1), (0, 1.5 * t)], *faces, **options)

    def truth(t):
        return references.rectangle_exit(START, (1, 1.5 * t))[place]

    starved = {"method": jt.AMEn(1e-3, 1)}, "too_coarse"
    return Row(function.__name__, solve, truth, 2e-3, starved=starved, **rest)


def heston(**changes):
    return SimpleNamespace(**{"spot": 100.0, "v0": 0.04} | pricing.HESTON | changes)


def calls(market):
    return np.array([exact.heston(1, market, *x) for x in zip(STRIKES, YEARS, strict=True)])


def calibration():
    """The quotes move with t as they do with today's variance, so the fit is right near t = 1."""

    def solve(t, **options):
        down, middle, up = (calls(heston(v0=0.04 * x)) for x in (0.999, 1, 1.001))
        change = (t - 1) / 1e-3
        prices = middle + change * (up - down) / 2 + change**2 * (up - 2 * middle + down) / 2
        start = js.Heston(100.0, v0=0.06, kappa=1.0, theta=0.03, sigma=0.6, rho=-0.3, rate=0.04)
        return js.calibrate(start, js.Quotes(STRIKES, YEARS, price=prices), **options)

    def parameters(market):
        return [market.v0, market.kappa / 50, market.theta, market.sigma / 10, market.rho / 10]

    return Row(
        "calibrate",
        solve,
        lambda t: parameters(heston(v0=0.04 * t)),
        1e-4,
        lambda solution: jnp.stack(parameters(solution.value)),
        None,
        starved=({"max_steps": 1}, "step_limit"),
    )


def intensities():
    def pool(intensity):
        return js.CreditPool(intensity, rate=0.03, contagion=0.3)

    def solve(t, **options):
        return js.fit_intensities(pool(pricing.INTENSITIES), t * SPREADS, 1.0, **options)

    def truth(t):
        def miss(x):
            return Chain(pool(x)).name_spreads(1) - t * SPREADS

        return optimize.fsolve(miss, SPREADS / 0.6, xtol=1e-10)

    return Row(
        "fit_intensities",
        solve,
        truth,
        1e-4,
        lambda solution: solution.value.intensities[:, 0],
        None,
        starved=({"method": js.ForwardEquation(1e-14, steps=4)}, "too_coarse"),
    )


def surrogate():
    def solve(t, **options):
        market = js.Heston(100.0, v0=0.04, **pricing.HESTON)
        vary = {"market.spot": (95, 105), "market.v0": (0.03, 0.05)}
        option, options = js.Option(js.Call(100 * t), 1.0), {"degree": 4, "probes": 50} | options
        return js.build_surrogate(market, option, vary, key=KEY, **options)

    def truth(t):
        markets = [heston(spot=spot, v0=v0) for spot, v0 in SPOTS_AND_VARIANCES]
        return [exact.heston(1, market, 100 * t, 1) for market in markets]

    return Row(
        "build_surrogate",
        solve,
        truth,
        2e-5,
        lambda solution: solution.value(SPOTS_AND_VARIANCES),
        lambda solution: np.full(3, 1.5) * solution.stats.max_error,
        starved=({"atol": 1e-12}, "stalled"),
        kept="pivots",
    )


def premiums():
    """With a variance that hardly moves, an American put is Black and Scholes's."""
    strikes, box = np.array([95.0, 105.0]), {"v0": (0.03, 0.05), "theta": (0.03, 0.05)}
    quotes = js.Quotes(strikes, 0.5, kind="put", american=True)

    def market(t):
        return js.Heston(100 * t, v0=0.045, kappa=2.0, theta=0.045, sigma=1e-3, rho=0.0, rate=0.06)

    def solve(t, **options):
        grid, options = js.ADI(spot_nodes=80, variance_nodes=24, steps=48), {"degree": 2} | options
        return js.premium_surrogate(market(t), quotes, box, grid, key=KEY, probes=8, **options)

    def truth(t):
        terms = 100 * t, 0.06, 0, 0.045**0.5, 0.5, (), 801, 200
        return [exact.american(lambda s, k=k: (k - s).clip(0), *terms)[0] for k in strikes]

    return Row(
        "premium_surrogate",
        solve,
        truth,
        2e-3,
        lambda solution: js.price(market(1.0), quotes, solution.value).value,
        None,
        starved=({"atol": 1e-12}, "stalled"),
        refuses=SAMPLERS,
        reason="It is built once, and the prices from it take every transformation",
    )


def state_prices():
    """Four assets complete a market of four states, so the state prices are unique."""
    payoffs = np.array([[1, 1, 1, 1], [80, 80, 120, 120], [45, 60, 45, 60], [0, 0, 0, 10.0]])

    def truth(t):
        return np.array([0.2, 0.3, 0.1, 0.35]) * t ** np.arange(4)

    def solve(t, **options):
        return js.state_prices(payoffs, payoffs @ truth(t), **options)

    return Row(
        "state_prices",
        solve,
        truth,
        1e-9,
        lambda solution: solution.value.state_prices,
        None,
        refuses={"jit": "jit", "vmap": "vmap"},
        reason="The verdict decides what is returned",
    )


def arbitrage():
    """The one trade is a butterfly, sold in the middle. It brings in 2 * 8.4 t - 13.2 - 2.7."""

    def solve(t, throw=True):
        bids = np.array([13.0, 0, 2.5]) + t * np.array([0, 8.4, 0])
        return js.find_arbitrage(js.OptionChain(0.5, [90, 100, 110], "call", bids, bids + 0.2))

    def profit(solution):
        (trade,) = solution.value.trades
        return trade.profit / trade.contracts

    truth = lambda t: (2 * 8.4 * t - 13.2 - 2.7) / 4  # noqa: E731
    return Row(
        "find_arbitrage",
        solve,
        truth,
        1e-9,
        profit,
        None,
        rejects_nan=False,
        refuses=SAMPLERS,
        reason="It gives a list of trades",
    )


ROWS = [
    poisson(),
    first_passage(js.exit_time, 0),
    first_passage(js.exit_probability, 1, (1, "upper")),
    calibration(),
    intensities(),
    surrogate(),
    premiums(),
    state_prices(),
    arbitrage(),
]
