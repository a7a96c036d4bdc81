"""The pricing methods. The number t scales the spots and the volatilities, or the intensities."""

import functools
from types import SimpleNamespace

import exact
import numpy as np
from contract import references
from contract.row import KEY, Row
from credit_chain import Chain

from jaxtensor import solvers as js

HESTON = {"kappa": 2.0, "theta": 0.05, "sigma": 0.4, "rho": -0.7, "rate": 0.04, "dividend": 0.0}
SPOTS, VOLATILITIES = np.array([95.0, 105.0, 100.0]), np.array([0.2, 0.3, 0.25])
INTENSITIES, POINTS = np.array([0.02, 0.03, 0.05]), np.array([0, 0.3, 1])
TRANCHES = js.Tranches(POINTS, maturity=1)
PATHS = {"training_paths": 4096, "pricing_paths": 32768}


def heston_put():
    def market(t, u):
        return {"spot": 100 * t, "v0": 0.04 * u, **HESTON}

    def problem(t, u):
        return js.Heston(**market(t, u)), js.Option(js.Put(100.0), 1.0)

    return problem, lambda t, u: exact.heston(-1, SimpleNamespace(**market(t, u)), 100, 1)


def bermudan_put():
    def problem(t, u):
        return js.BlackScholes(100 * t, 0.25 * u, 0.06), js.Option(js.Put(100.0), 1.0, 4)

    return problem, lambda t, u: exact.bermudan(
        -1, 100 * t, 100, 0.06, 0, 0.25 * u, np.arange(1, 5) / 4
    )


def basket_call(assets):
    def terms(t, u):
        return t * SPOTS[:assets], u * VOLATILITIES[:assets], 0.05

    def problem(t, u):
        return js.BlackScholes(*terms(t, u), 0.0, 0.3), js.Option(js.BasketCall(100.0), 1.0)

    return problem, lambda t, u: references.basket_call(*terms(t, u), 0.3, 100)


def bermudan_max_call():
    """The dividend is high, so that early exercise adds more than any row's tolerance."""

    def problem(t, u):
        market = js.BlackScholes(t * np.full(2, 100.0), 0.25 * u, 0.05, 0.2, 0.3)
        return market, js.Option(js.MaxCall(100.0), 1.0, 3)

    return problem, lambda t, u: exact.two_asset_max_call(
        100 * t, 100, 0.05, 0.2, 0.25 * u, 0.3, 1, 3
    )


def contagion():
    def problem(t, u):
        return js.CreditPool(t * INTENSITIES, rate=0.03, contagion=0.3), TRANCHES

    return problem, lambda t, u: np.divide(*Chain(problem(t, u)[0]).swap_legs(TRANCHES)[:2])


def copula():
    def problem(t, u):
        return js.CreditPool(t * INTENSITIES, rate=0.03, copula_correlation=0.3), TRANCHES

    return problem, lambda t, u: references.copula_spreads(t * INTENSITIES, 0.3, 0.03, 0.4, POINTS)


def priced(method, case, rtol, starved=None, variant="", **rest):
    problem, truth = case

    def solve(t, method=method, u=None, **options):
        return js.price(*problem(t, t if u is None else u), method, key=KEY, **options)

    starved = starved and ({"method": starved[0]}, starved[1])
    name = f"price {type(method).__name__} {variant}".strip()
    curved = functools.partial(solve, u=1.0), lambda t: truth(t, 1.0)
    return Row(
        name,
        solve,
        functools.cache(lambda t: truth(t, t)),
        rtol,
        starved=starved,
        curved=curved,
        **rest,
    )


def regression(basis, rtol):
    method = functools.partial(js.LongstaffSchwartz, basis=basis, outer_paths=512, inner_paths=64)
    starved = method(1e-6, training_paths=4096, max_paths=32768), "sample_limit"
    return priced(method(**PATHS), bermudan_max_call(), rtol, starved, basis, is_random=True)


ROWS = [
    priced(js.Fourier(), heston_put(), 1e-9, grad_rtol=1e-5),
    priced(js.ADI(spot_nodes=80, variance_nodes=24, steps=48), heston_put(), 3e-3),
    priced(js.FiniteDifference(), bermudan_put(), 2e-4),
    priced(js.MonteCarlo(), basket_call(3), 2e-3, is_random=True),
    regression("features", 0.01),
    regression("assets", 0.03),
    regression("sorted-assets", 0.03),
    priced(
        js.ChaosDual(max_steps=40, **PATHS),
        bermudan_max_call(),
        0.05,
        is_random=True,
        grad_rtol=0.05,
    ),
    priced(
        js.SparseGrid(level=4),
        basket_call(2),
        1e-3,
        (js.SparseGrid(1e-9, level=4), "too_coarse"),
    ),
    priced(
        js.SparseGrid(level=3),
        bermudan_max_call(),
        1e-3,
        (js.SparseGrid(1e-9, level=3), "too_coarse"),
        "early exercise",
        grad_rtol=3e-3,
    ),
    priced(
        js.TensorPDE(1e-3),
        basket_call(3),
        1e-3,
        (js.TensorPDE(1e-5, level=1), "too_coarse"),
        kept="method",
    ),
    priced(
        js.ForwardEquation(),
        contagion(),
        2e-3,
        (js.ForwardEquation(1e-14, steps=4), "too_coarse"),
    ),
    priced(
        js.HierarchicalTucker(),
        contagion(),
        0.01,
        (js.HierarchicalTucker(1e-6, steps=8), "too_coarse"),
        in_float32=None,
    ),
    priced(js.Recursion(), copula(), 2e-3, (js.Recursion(1e-12, 4, 8), "too_coarse")),
]
