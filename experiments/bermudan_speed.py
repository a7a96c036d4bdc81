"""Speed and memory of the Bermudan solver, as ratios to peers in the same run.

Run it on a quiet machine. The part `quantlib` needs the `bench` extra and several minutes.
The last row of `basis_point` reads a third-party file from the folder in JAXTENSOR_DATA.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from bermudan_cases import Problem, dow_put, max_call
from common import KEY, MAX_CALL, in_fresh_process, peak_gigabytes, peer, timed, timed_stages
from parts import digits, note, row, run, table

from jaxtensor import solvers as js

SMALL_DUAL = {"outer_paths": 32, "inner_paths": 2}  # where the upper bound is not the subject


def _time_stages(assets: int, method: js.LongstaffSchwartz) -> tuple[js.Bracket, dict[str, tuple]]:
    """A max-call's bounds, and the seconds at which each stage began and ended."""
    solution, _, stages = timed_stages(*max_call(assets), method)
    return jax.device_get(solution.stats), stages


def _cold_and_warm(assets: int, method: js.LongstaffSchwartz) -> list[tuple]:
    return [_time_stages(assets, method) for _ in range(2)]


def _quantlib_max_call(assets: int, training: int, pricing: int) -> tuple[float, float]:
    ql = peer("QuantLib")
    today, days = ql.Date(2, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    one = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
    process = ql.StochasticProcessArray([one] * assets, np.eye(assets).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    counts = {"nCalibrationSamples": training, "requiredSamples": pricing}
    option.setPricingEngine(ql.MCAmericanBasketEngine(process, "pr", timeSteps=9, seed=1, **counts))
    return option.NPV(), option.errorEstimate()


@table("Pricer", "Lower bound", "Seconds", "Speed-up")
def quantlib() -> None:
    method = js.LongstaffSchwartz(training_paths=20_000, pricing_paths=500_000)
    (stats, cold), (_, warm) = in_fresh_process(_cold_and_warm, 20, method)
    training, pricing = int(stats.paths.training), int(stats.paths.pricing)
    (value, stderr), seconds = timed(_quantlib_max_call, 20, training, pricing)
    note(f"Each has {training:,} training paths and {pricing:,} pricing paths.")
    row("QuantLib", f"{value:.3f} \u00b1 {stderr:.3f}", f"{seconds:.1f}", 1)
    for name, ours in [
        ("jaxtensor, with compilation", cold["lower bound"][1]),
        ("jaxtensor, already compiled", warm["lower bound"][1]),
        ("jaxtensor, with compilation and the upper bound", cold["upper bound"][1]),
    ]:
        bound = f"{stats.lower.value:.3f} \u00b1 {stats.lower.stderr:.3f}"
        row(name, bound, f"{ours:.1f}", f"{seconds / ours:.1f}")


def _fastest_normals(draws: int, generator: str) -> float:
    """Seconds for `jax.random.normal` in float32, at the best of several array sizes."""
    key, rates = jax.random.key(0, impl=generator), []
    for size in (2**16, 2**20, 2**23):
        draw = jax.jit(lambda key, size=size: jax.random.normal(key, (size,), "float32"))
        rates.append(np.median([timed(draw, key)[1] for _ in range(2**26 // size)]) / size)
    return draws * min(rates)


@table("Assets", "Draws", "Valuing", "Over default normals", "Over Philox normals")
def valuation() -> None:
    for assets in (100, 1000):
        paths = 2**26 // assets
        method = js.LongstaffSchwartz(training_paths=8192, pricing_paths=paths, **SMALL_DUAL)
        runs = [_time_stages(assets, method) for _ in range(4)]
        _, *warm = (np.diff(stages["lower bound"])[0] for _, stages in runs)
        draws, seconds = int(runs[0][0].paths.pricing) * 9 * assets, np.median(warm)
        ratios = (
            seconds / _fastest_normals(draws, name) for name in ("threefry2x32", "philox4x32")
        )
        row(
            assets,
            f"{draws:.2g}",
            f"{seconds:.1f} s",
            *map("{:.2f}".format, ratios),
        )


@table("Assets", "First, s", "Warm, s", "Warm, ms an asset")
def scaling() -> None:
    method = js.LongstaffSchwartz(pricing_paths=2**16, outer_paths=512)
    for assets in (250, 500, 1000):
        first, warm = (stages["upper bound"][1] for _, stages in _cold_and_warm(assets, method))
        row(assets, f"{first:.1f}", f"{warm:.1f}", f"{1e3 * warm / assets:.0f}")


def _paths_and_peak(pricing_paths: int | None) -> tuple[int, float]:
    stats, _ = _time_stages(1000, js.LongstaffSchwartz(pricing_paths=pricing_paths))
    return pricing_paths or int(stats.paths.pricing), peak_gigabytes()


@table("Pricing paths at 1000 assets", "Peak memory")
def memory() -> None:
    for pricing_paths in (None, 10**6):
        paths, peak = in_fresh_process(_paths_and_peak, pricing_paths)
        row(f"{paths:,}", f"{peak:.2f} GB")


def _to_a_basis_point(case: Callable[[], Problem]) -> list[str]:
    solution, seconds = timed(js.price, *case(), js.LongstaffSchwartz(1e-4), key=KEY)
    price, stats = float(solution.value), jax.device_get(solution.stats)
    shares = (f"{x / price:.4%}" for x in (np.ptp(stats.interval) / 2, stats.gap.value))
    return [f"{price:.4f}", *shares, digits(seconds), f"{peak_gigabytes():.2f} GB"]


@table("Contract", "Price", "Half-width", "Duality gap", "First, s", "Peak memory")
def basis_point() -> None:
    for assets in (2, 5, 100, 1000):
        cells = in_fresh_process(_to_a_basis_point, partial(max_call, assets))
        row(f"Max-call, {assets} assets", *cells)
    cells = in_fresh_process(_to_a_basis_point, partial(dow_put, js.BasketPut))
    row("Basket put, 31 Dow stocks", *cells)


@table("100 assets", "Price", "Price and gradient", "Ratio", "First calls")
def gradient() -> None:
    def value(market: js.BlackScholes) -> jax.Array:
        return js.price(market, MAX_CALL, key=KEY).value

    matrix = np.where(np.eye(100), 1, 0.3)
    for name, correlation in [("independent", 0.0), ("correlation matrix", matrix)]:
        market = js.BlackScholes(np.full(100, 100.0), 0.2, 0.05, 0.1, correlation)
        first, warm = [], []
        for function in (value, jax.value_and_grad(value)):
            jax.clear_caches()
            first.append(f"{timed(function, market)[1]:.1f} s")
            warm.append(np.median([timed(function, market)[1] for _ in range(3)]))
        row(name, *(f"{s:.1f} s" for s in warm), f"{warm[1] / warm[0]:.2f}", " and ".join(first))


if __name__ == "__main__":
    run(quick=scaling)
