"""Surrogates and calibration against PyChebyshev, QuantLib and the PDE.

`dax` and `spy` read quotes from the folder that the variable JAXTENSOR_DATA names.
"""

import functools
import importlib.resources
import warnings
from typing import Any

import jax
import numpy as np
from common import KEY, data_file, least_seconds, peer, save_figure, timed
from matplotlib.figure import Figure
from parts import digits, note, row, run, table
from surrogate_cases import HESTON, papers_basket, papers_heston

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.files.surrogate_spec import read_surrogate_spec
from jaxtensor.solvers.models.heston import PARAMETERS
from jaxtensor.solvers.vanilla.surrogate import premium_unit

warnings.filterwarnings("ignore", ".*quotes are used")

warnings.filterwarnings("ignore", "The fit meets rtol")

BATCH = 100_000
STARTS = [
    (0.1, 1.0, 0.1, 0.5, -0.5),
    (0.04, 2.0, 0.04, 0.5, -0.5),
    (0.2, 5.0, 0.05, 1.0, -0.8),
    (0.02, 0.5, 0.2, 0.3, 0.0),
]
SPY_BOX = {
    "v0": (0.005, 0.04),
    "kappa": (1.5, 6.0),
    "theta": (0.03, 0.1),
    "sigma": (0.5, 2.5),
    "rho": (-0.9, 0.0),
}


@functools.cache
def quantlib_today() -> tuple[Any, Any]:
    """The library and its date. Only the parts that need a peer load it."""
    ql = peer("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(5, 7, 2002)
    return ql, today


def flat(rate: float) -> Any:
    ql, today = quantlib_today()
    return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))


def quantlib_put(point: np.ndarray, grid: tuple[int, int, int]) -> float:
    (ql, today), (strike, rho, sigma, kappa, theta) = quantlib_today(), point
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    process = ql.HestonProcess(flat(0.01), flat(0), spot, 0.1, kappa, theta, sigma, rho)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 90))
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid))
    return option.NPV()


def pychebyshev_of(surrogate: jt.ChebyshevTT) -> Any:
    """The same polynomial in the peer's class, whose cores have no public setter."""
    sides, shape = [list(side) for side in surrogate.box.values()], surrogate.coefficients.shape
    theirs = peer("pychebyshev").ChebyshevTT(lambda x, _: 1 + x[0], len(sides), sides, list(shape))
    theirs.build(verbose=False)
    theirs._coeff_cores = [np.asarray(core) for core in surrogate.coefficients.cores]
    return theirs


def american_put() -> tuple[jt.ChebyshevTT, float]:
    """The surrogate, and the seconds of its build."""
    found, seconds = HESTON.build(degree=(16, 8, 4, 4, 4), rtol=3e-5)
    return found.value, seconds


def up_to(sizes: tuple[int, ...]) -> str:
    return "up to " * (len(set(sizes)) > 1) + str(max(sizes))


@table("Variables", "Degrees", "Ranks", "µs a point", "PyChebyshev", "Speed-up")
def evaluation() -> None:
    peer("pychebyshev")  # so that a skip comes before the build
    others = [([10] * 5, [8, 6, 6, 5]), ([6] * 25, [4] * 24), ([10] * 10, [10] * 9)]
    first_calls = []
    for function in [american_put()[0], *(random_polynomial(*each) for each in others)]:
        lower, upper = np.transpose(list(function.box.values()))
        batch = np.random.default_rng(0).uniform(lower, upper, (BATCH, len(lower)))
        twin = pychebyshev_of(function)
        values, seconds = timed(function, batch)
        first_calls.append(seconds)
        np.testing.assert_allclose(values, twin.eval_batch(batch), atol=1e-12 * abs(values).max())
        ours, theirs = (least_seconds(f, batch) for f in (function, twin.eval_batch))
        sizes = len(lower), up_to(function.degrees), up_to(function.ranks[1:-1])
        row(*sizes, *(digits(1e6 * x / BATCH) for x in (ours, theirs)), f"{theirs / ours:.0f}")
    note(f"The first call takes {min(first_calls):.1f} to {max(first_calls):.1f} s.")


@table("Pricer", "Largest error", "µs a price", "Times slower", "Prices to break even")
def quantlib() -> None:
    """Errors are the largest on 100 points, against ADI on 400 x 100 x 200."""
    quantlib_today()
    (surrogate, build), points = american_put(), HESTON.points(BATCH)
    some, each = points[:100], least_seconds(surrogate, points) / BATCH
    truth = HESTON.prices(some, js.ADI(spot_nodes=400, variance_nodes=100, steps=200))
    error, rows = np.abs(surrogate(some) - truth).max(), []
    row(f"Surrogate, built in {build:.0f} s", f"{error:.1e}", f"{1e6 * each:.2f}", "", "")
    for size in (15, 20, 30, 40, 60, 80, 120, 160):
        grid = (size // 2, size, max(size // 4, 8))
        values, seconds = timed(lambda grid=grid: [quantlib_put(x, grid) for x in some])
        their_error, seconds = np.abs(values - truth).max(), seconds / len(some)
        costs = (1e6 * seconds, seconds / each, build / (seconds - each))
        rows.append((f"QuantLib, {grid}", f"{their_error:.1e}", *(f"{x:,.0f}" for x in costs)))
        if their_error <= error:
            break
    for cells in rows[-2:]:  # the grids on either side of the surrogate's error
        row(*cells)


@table(
    "Case",
    "Build, s",
    "Pricer, µs",
    "One price, µs",
    "Under jit, µs",
    "In a batch, µs",
    "Prices to break even",
)
def break_even() -> None:
    """The times of the paper's Tables 3.4 and 3.7, and its Figure 3.2."""
    cases = {"Heston, by CG": (HESTON, papers_heston("cg"), None)}
    cases |= {f"25 assets, degree {n}": papers_basket(n, 25, False) for n in (4, 6)}
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    for axes, (name, (case, options, reference)) in zip(
        figure.subplots(1, 3), cases.items(), strict=True
    ):
        (found, build), points = case.build(**options), case.points(BATCH)
        surrogate, pricer = found.value, case.pricer(reference)
        direct = least_seconds(pricer, points[0], KEY)
        one, jitted = (
            least_seconds(f, points[0], repeats=200) for f in (surrogate, jax.jit(surrogate))
        )
        times = direct, one, jitted, least_seconds(surrogate, points) / BATCH
        even = build / (direct - one) if direct > one else np.inf
        row(name, f"{build:.0f}", *(digits(1e6 * x) for x in times), f"{even:,.0f}")
        counts = np.array([0, 3 * min(even, build / direct * 10)])
        axes.plot(counts, direct * counts, label="the pricer")
        axes.plot(counts, build + one * counts, label="the surrogate, with its build")
        axes.set(title=name, xlabel="prices, one at a time", ylabel="seconds")
        axes.legend()
    save_figure(figure, "surrogate-figure-3.2.png")


@table("Samples", "Degrees", "Stated error", "The pricer's error", "Build, s")
def example() -> None:
    """`jaxtensor example heston-put`, with compilation."""
    path = importlib.resources.files("jaxtensor.solvers.files.examples") / "heston-put.toml"
    spec = read_surrogate_spec(path, KEY)
    found, seconds = timed(spec.build)
    errors = f"{found.stats.max_error:.1e}", f"{spec.pricing_error():.1e}"
    row(found.stats.samples, found.value.degrees, *errors, f"{seconds:.0f}")


def random_polynomial(degrees: list[int], ranks: list[int]) -> jt.ChebyshevTT:
    rng = np.random.default_rng(0)
    shapes = zip([1, *ranks], np.add(degrees, 1), [*ranks, 1], strict=True)
    return jt.ChebyshevTT(jt.TT([rng.normal(size=s) for s in shapes]), [(0, 1)] * len(degrees))


def quantlib_calibration(spot: float, quotes: js.Quotes, start: tuple) -> tuple[float, float]:
    """The squared error and the seconds, with the settings of QuantLib's own test."""
    ql, today = quantlib_today()
    days = np.rint(365 * np.asarray(quotes.maturity)).astype(int).tolist()
    rates = dict(zip(days, quotes.rate.tolist(), strict=True))
    dates = [today + day for day in (0, *rates)]
    zeros = ql.ZeroCurve(dates, [rates[days[0]], *rates.values()], ql.Actual365Fixed())
    curve, level = ql.YieldTermStructureHandle(zeros), ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(curve, flat(0), level, *start))
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
    for day, strike, vol in zip(days, quotes.strike.tolist(), quotes.volatility, strict=True):
        terms = (ql.Period(day, ql.Days), ql.NullCalendar(), spot, strike)
        quote, kind = ql.SimpleQuote(float(vol)), ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(ql.HestonModelHelper(*terms, ql.QuoteHandle(quote), curve, flat(0), kind))
        helpers[-1].setPricingEngine(engine)
    rules = ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    seconds = timed(model.calibrate, helpers, *rules)[1]
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers), seconds


@table("Library", "Largest squared error", "Fastest start, ms", "Slowest start, ms")
def dax() -> None:
    file = js.read_quotes(data_file("market/dax_2002-07-05_surface.csv"))
    ours, theirs, first_calls = [], [], []
    for start in STARTS:
        market = js.Heston(file.spot, rate=0.0, **dict(zip(PARAMETERS, start, strict=True)))
        found, first = timed(js.calibrate, market, file.quotes)
        first_calls.append(first)
        warm = least_seconds(js.calibrate, market, file.quotes)
        ours.append((np.sum((100 * found.stats.errors) ** 2), warm))
        runs = [quantlib_calibration(file.spot, file.quotes, start) for _ in range(3)]
        theirs.append(np.min(runs, axis=0))
    for name, results in [("jaxtensor", ours), ("QuantLib", theirs)]:
        errors, seconds = np.array(results).T
        row(name, f"{errors.max():.2f}", f"{1e3 * seconds.min():.0f}", f"{1e3 * seconds.max():.0f}")
    note(f"jaxtensor's first call takes {first_calls[0]:.0f} s.")


@table(
    "Through",
    "v0",
    "kappa",
    "theta",
    "sigma",
    "rho",
    "Error, vol points",
    "Steps",
    "First, s",
    "Warm, s",
)
def spy() -> None:
    file = js.read_quotes(data_file("market/chain_cboe_spy_2023-09-14.csv"), rate=0.055)
    quotes = file.quotes
    market = js.Heston(file.spot, rate=0.0, **{k: np.mean(x) for k, x in SPY_BOX.items()})
    built, seconds = timed(js.premium_surrogate, market, quotes, SPY_BOX, key=KEY)
    note(f"{len(quotes)} puts are usable.")
    note(f"The surrogate builds in {seconds:.0f} s, at rank {max(built.value.ranks)}.")
    for name, method in [("The PDE", None), ("The surrogate", built.value)]:
        (found, first), (_, warm) = (
            timed(js.calibrate, market, quotes, method, bounds=SPY_BOX) for _ in range(2)
        )
        values = (f"{getattr(found.value, key):.3g}" for key in SPY_BOX)
        fit = f"{100 * found.stats.rmse_vol:.3f}", found.stats.steps
        row(name, *values, *fit, f"{first:.0f}", digits(warm))
    errors = np.abs(js.price(found.value, quotes).value - found.stats.prices)
    points = 100 * (errors / premium_unit(file.spot, quotes.maturity)).max()
    note(f"The PDE reprices the surrogate's fit within {points:.3f} vol points.")
    note(f"The surrogate states {100 * built.value.max_error:.3f}.")


if __name__ == "__main__":
    run(quick=evaluation)
