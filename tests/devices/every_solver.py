"""A small problem for each solver, as a function of a number near 1."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtensor as jt
from jaxtensor import solvers as js

KEY = jax.random.key(0)
PATHS = {"training_paths": 4096, "pricing_paths": 8192}
BRACKET = js.LongstaffSchwartz(outer_paths=64, inner_paths=16, **PATHS)
QUIET = {"throw": False}  # an error under jit is raised through a host callback


def assets(t, count=2):
    return js.BlackScholes(t * jnp.full(count, 100.0), 0.25, 0.05, 0.1, 0.3)


def bermudan():
    return js.Option(js.MaxCall(100.0), 1.0, 3)


def american():
    return js.Option(js.BasketPut(100.0), 1.0, "american")


def european():
    return js.Option(js.BasketCall(100.0), 1.0)


def heston(t):
    return js.Heston(100 * t, v0=0.04, kappa=2.0, theta=0.05, sigma=0.4, rho=-0.7, rate=0.04)


def pool(t, **options):
    return js.CreditPool(t * jnp.array([0.02, 0.03, 0.05]), rate=0.03, **options)


def priced(*problem):
    return js.price(*problem, key=KEY, **QUIET).value


def poisson(t, method):
    second = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    A = jt.kron_sum([second] * 3)
    return jt.mean(jt.solve(A, t * jt.TT.ones((5,) * 3), method, **QUIET).value)


def flow(t, method):
    A = jt.kron_sum([np.eye(4, k=1) - np.eye(4)] * 3)
    return jt.mean(jt.integrate(A, t * jt.TT.ones((4,) * 3), 0.1, method, **QUIET).value)


def completed(t, method):
    index = np.random.default_rng(0).integers(0, 4, (300, 3))
    values = t * np.cos(index.sum(axis=1) / 5)
    fit = jt.complete(index, values, (4,) * 3, key=KEY, method=method, max_rank=2, **QUIET)
    return jt.mean(fit.value)


def regressed(t):
    points = np.random.default_rng(0).uniform(-1, 1, (500, 3))
    values = t * np.exp(points.sum(axis=1))
    return jt.regress(points, values, jt.Legendre(6), key=KEY, max_rank=2, **QUIET).value(points[0])


def calibrated(t):
    volatility = t * np.array([0.27, 0.2, 0.17, 0.25, 0.21, 0.185, 0.245, 0.22, 0.2])  # synthetic
    terms = np.tile([85.0, 100.0, 115.0], 3), np.repeat([0.25, 1.0, 2.0], 3)
    quotes = js.Quotes(*terms, volatility=volatility)
    return js.calibrate(heston(1.0), quotes, **QUIET).value.v0


def rounded(t):
    x = jt.TT.from_dense(1 / (1.0 + np.indices((4,) * 3).sum(axis=0)), max_rank=3)
    return jt.norm(jt.round(t * x * x, max_rank=2)) + jt.norm(jt.round(x.to_ht() * t, max_rank=2))


def note():
    terms = {"strike": 100.0, "barrier": 70.0, "coupon": 1.0, "dates": 3, "observations": 6}
    return js.ReverseConvertible(maturity=1.0, **terms)


def smile(t):
    strike, maturity = (x.ravel() for x in np.meshgrid([80.0, 100.0, 120.0], [0.5, 1.0]))
    surface = js.VolatilitySurface(strike, maturity, 0.35 - strike / 800, spot=100.0, rate=0.03)
    return js.LocalVolatility([surface, surface], 0.6, spot=t * jnp.full(2, 100.0))


def autocallable():
    levels = {"initial_levels": [100.0, 100.0], "coupon_barrier": 0.8, "knock_in": 0.7}
    return js.Autocallable([0.5, 1.0], 3.0, memory=True, **levels)


def tranches():
    return js.Tranches([0, 0.3, 1], maturity=1)


# These run under jit as a whole. With each, how far float32 may be from float64.
TRACED = {
    "rounding": (rounded, 1e-5),
    "AMEn": (lambda t: poisson(t, jt.AMEn(max_rank=3)), 1e-4),
    "CG": (lambda t: poisson(t, jt.CG(max_rank=3)), 1e-3),
    "splitting": (lambda t: flow(t, jt.ProjectorSplitting(steps=4, rank=2)), 1e-4),
    "regression": (regressed, 1e-3),
    "completion by CG": (lambda t: completed(t, "cg"), 1e-3),
    "completion by ALS": (lambda t: completed(t, "als"), 1e-3),
    "bracket and delta": (
        lambda t: jnp.stack(
            jax.value_and_grad(lambda t: priced(assets(t), bermudan(), BRACKET))(t)
        ),
        2e-3,
    ),
    "note": (lambda t: priced(assets(t), note(), BRACKET), 2e-3),
    "local volatility": (lambda t: priced(smile(t), autocallable(), BRACKET), 2e-3),
    "paper's primal": (
        lambda t: priced(
            assets(t), bermudan(), js.LongstaffSchwartz(basis="assets", outer_paths=64, **PATHS)
        ),
        1e-2,
    ),
    "chaos dual": (
        lambda t: priced(assets(t), bermudan(), js.ChaosDual(max_steps=9, **PATHS)),
        1e-2,
    ),
    "Fourier": (lambda t: priced(heston(t), js.Option(js.Call(100.0), 1.0)), 1e-4),
    "ADI": (lambda t: priced(heston(t), js.Option(js.Put(100.0), 1.0, "american")), 1e-3),
    "finite differences": (
        lambda t: priced(
            assets(t, 1), js.Option(js.Put(100.0), 1.0, "american"), js.FiniteDifference()
        ),
        1e-4,
    ),
    "basket Monte Carlo": (lambda t: priced(assets(t), european(), js.MonteCarlo()), 1e-3),
    "calibration": (calibrated, 1e-2),
    "sparse grid": (lambda t: priced(assets(t), european(), js.SparseGrid(level=4)), 1e-3),
    "early exercise": (lambda t: priced(assets(t, 3), american(), js.SparseGrid(level=2)), 1e-4),
    "copula": (lambda t: priced(pool(t, copula_correlation=0.3), tranches()), 1e-4),
    "forward equation": (lambda t: priced(pool(t, contagion=0.3), tranches()), 1e-3),
    "exit time": (
        lambda t: js.exit_time(js.Diffusion([0.4, 0.5], t), (0, 1), **QUIET).value,
        1e-3,
    ),
}


def interpolated(t, method):
    def function(points):
        return t / (1 + points.sum(axis=1))

    fit = jt.approximate(function, [(0, 1)] * 3, 6, 1e-3, key=KEY, method=method, **QUIET)
    return fit.value(np.full(3, 0.3))


def state_prices(t):
    stocks = np.ix_(*[np.linspace(60, 140, 20)] * 4)
    found = js.state_prices([np.ones((1,) * 4), *stocks], [1, *[100 * t] * 4], rank=2, **QUIET)
    return jt.sum(found.value.state_prices)


# These choose their sizes in Python, between compiled steps. None: it needs float64.
STEPWISE = {
    "surrogate by cross": (lambda t: interpolated(t, "cross"), 2e-3),
    "surrogate by completion": (lambda t: interpolated(t, "completion"), 2e-3),
    "greedy": (lambda t: poisson(t, jt.Greedy(rtol=1e-2)), 1e-2),
    "state prices": (state_prices, None),
    "tensor PDE": (lambda t: priced(assets(t), european(), js.TensorPDE(rtol=1e-2)), 2e-3),
    "backward credit": (
        lambda t: priced(pool(t, contagion=0.3), tranches(), js.HierarchicalTucker(rtol=1e-2)),
        None,
    ),
}
