"""Local volatility fitted to real quotes, and those quotes repriced by simulation.

Every part reads third-party files from the folder in JAXTENSOR_DATA.
"""

import time
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import KEY, data_file
from parts import note, row, run, table
from scipy.special import ndtr

from jaxtensor import solvers as js

SVI = "market/svi_spx_ndx_rut_2026-10-09.csv"
TOLERANCE = 0.002
PAIRS = 2**17  # of antithetic paths
BLOCK = 4096


def _surfaces() -> Iterator[tuple[str, js.VolatilitySurface]]:
    warnings.simplefilter("ignore")  # the tables state the misfits
    quotes = pd.read_csv(data_file("market/andreasen_huge_2010_surface.csv"))
    terms = quotes.spot * quotes.strike_over_spot, quotes.maturity, quotes.implied_volatility
    yield "Andreasen-Huge", js.VolatilitySurface(*terms, spot=quotes.spot[0], rate=0.0)
    slices = data_file(SVI)
    for index in ("SPX", "NDX", "RUT"):
        yield f"SVI {index}", js.read_surfaces(slices, [index])[0]
    yield "SPX chain", js.read_surfaces(data_file("market/chain_cboe_spx_2023-09-14.csv"))[0]
    yield "DAX", js.read_surfaces(data_file("market/dax_2002-07-05_surface.csv"))[0]


def _central(surface: js.VolatilitySurface) -> np.ndarray:
    """Whether each quote lies between the 10-delta put and call."""
    deviation = np.asarray(surface.volatility) * np.sqrt(surface.maturity)
    delta = ndtr(np.log(surface.forward / surface.strike) / deviation + deviation / 2)
    return np.abs(delta - 0.5) <= 0.4


def _summary(surface: js.VolatilitySurface, errors: np.ndarray, chosen: np.ndarray) -> list[str]:
    within = np.abs(errors) <= np.maximum(TOLERANCE, surface.layout.half_spread[chosen])
    points = 100 * np.abs(errors)
    return [f"{np.sqrt(np.mean(points**2)):.3f}", f"{points.max():.3f}", f"{within.mean():.1%}"]


@table("Quotes", "All", "Within 10 delta", "RMS, points", "Worst", "Within", "Fit, s", "Vegas, s")
def fits() -> None:
    for name, surface in _surfaces():
        central, start = _central(surface), time.perf_counter()
        moved = surface.shifted(1e-9)  # so that it is fitted again
        middle = time.perf_counter()
        jax.jvp(lambda x: js.LocalVolatility(x).tabulated(), (moved,), (moved,))
        seconds = f"{middle - start:.1f}", f"{time.perf_counter() - middle:.1f}"
        cells = _summary(surface, surface.misfit[central], central)
        row(name, len(central), central.sum(), *cells, *seconds)
    note("Within is the share within 0.2 points, or within the bid and ask.")


@jax.jit
def _returns(model: js.AbstractModel, times: jax.Array, steps: int) -> jax.Array:
    """After so many of the steps between these times, in float32 as in a price."""
    tables = jax.vmap(model.step_table)(times[:-1], times[1:])

    def of_block(key: jax.Array) -> jax.Array:
        def step(k: int, returns: jax.Array) -> jax.Array:
            normals = jax.random.normal(jax.random.fold_in(key, k), (1, BLOCK), "float32")
            own, both = jax.tree.map(lambda x: x[k], tables), jnp.hstack([normals, -normals])
            return model.step_by(own, returns, returns[:0], both)[0]

        return jax.lax.fori_loop(0, steps, step, jnp.zeros((1, 2 * BLOCK), "float32"))[0]

    return jax.lax.map(of_block, jax.random.split(KEY, PAIRS // BLOCK))


def _simulated_errors(surface: js.VolatilitySurface, quotes: np.ndarray) -> np.ndarray:
    """For quotes of one maturity, the errors in volatility and their standard errors."""
    model = jax.tree.map(lambda x: x.astype("float32"), js.LocalVolatility(surface).tabulated())
    maturity, strike = surface.maturity[quotes[0]], surface.strike[quotes]
    steps = 2 * int(np.ceil(max(maturity * model.steps_per_year(), model.least_steps) / 2))
    times = np.arange(513, dtype="float32") * np.float32(maturity / steps)
    prices = surface.spot * np.exp(np.asarray(_returns(model, times, steps), float))
    forward, quoted = surface.forward[quotes], np.asarray(surface.volatility)[quotes]
    deviation, found = quoted * np.sqrt(maturity), []
    first = np.log(forward / strike) / deviation + deviation / 2
    puts = strike * ndtr(deviation - first) - forward * ndtr(-first)
    vegas = forward * np.sqrt(maturity / (2 * np.pi)) * np.exp(-(first**2) / 2)
    # The forward is exact, so the final price is a control variate.
    control = (prices - forward.mean()).reshape(-1, 2, BLOCK).mean(axis=1).ravel()
    for level, put, vega in zip(strike, puts, vegas, strict=True):
        paid = np.maximum(level - prices, 0).reshape(-1, 2, BLOCK).mean(axis=1).ravel()
        paid -= control * ((paid - paid.mean()) @ control) / (control @ control)
        found.append([(paid.mean() - put) / vega, paid.std() / np.sqrt(PAIRS) / vega])
    return np.array(found)


@table("Quotes", "Within 10 delta", "RMS, points", "Worst", "Within", "Largest standard error")
def simulated() -> None:
    """Every quote, with the steps that `price` takes, and one set of paths for each maturity."""
    for name, surface in _surfaces():
        central = _central(surface)
        slices = [x[central[x]] for x in surface.layout.slices if central[x].any()]
        errors, stderr = np.concatenate([_simulated_errors(surface, x) for x in slices]).T
        cells = _summary(surface, errors, np.concatenate(slices))
        row(name, len(errors), *cells, f"{100 * stderr.max():.3f}")


@table("Quotes", "Maturity", "Strike", "Quoted, %", "By price, %", "Its 95% error", "Surface, %")
def priced() -> None:
    """Through `price`: the quote of each file that its surface misses most, and a short one."""
    for name, surface in _surfaces():
        market, central = js.LocalVolatility(surface), np.flatnonzero(_central(surface))
        for k in central[[np.abs(surface.misfit[central]).argmax(), 0]]:
            strike, maturity = surface.strike[k], surface.maturity[k]
            kind, payoff = ("put", js.Put) if strike < surface.forward[k] else ("call", js.Call)
            option = js.Option(payoff(strike), maturity)
            found = js.price(market, option, js.LongstaffSchwartz(rtol=3e-3), key=KEY)
            value = (found.value + np.array([0, found.stats.error])) / market.discount(maturity)
            terms = surface.forward[k], strike, maturity, 0.0
            mean, high = 100 * js.implied_volatility(value, *terms, kind=kind)
            quoted = 100 * surface.volatility[k]
            cells = quoted, mean, high - mean, quoted + 100 * surface.misfit[k]
            row(name, f"{maturity:.3f}", f"{strike:.0f}", *(f"{x:.2f}" for x in cells))


@table("Move of the quotes", "By grad", "By fitting again")
def vegas() -> None:
    """Of a two-year note on three indices, for a move of one point."""
    warnings.simplefilter("ignore")
    market = js.LocalVolatility(js.read_surfaces(data_file(SVI)), 0.8)
    terms = {"coupon_barrier": 0.7, "knock_in": 0.6, "initial_levels": np.asarray(market.spot)}
    contract = js.Autocallable(np.arange(1, 9) / 4, 2.5, **terms)
    method, seeds = js.LongstaffSchwartz(pricing_paths=2**16), jax.random.split(KEY, 4)

    def value(market: js.LocalVolatility, key: jax.Array) -> jax.Array:
        return js.price(market, contract, method, key=key).value

    gradients = [jax.grad(value)(market, key).surfaces[2].volatility for key in seeds]
    *others, surface = market.surfaces
    low = np.log(surface.strike / surface.spot) / np.sqrt(surface.maturity)
    shapes = {"All": 1 + 0 * low, "By maturity": surface.maturity / 2, "By skew": -np.tanh(2 * low)}
    for name, shape in shapes.items():
        moved = (surface.shifted(x * shape) for x in (0.01, -0.01))
        up, down = (js.LocalVolatility([*others, x], 0.8) for x in moved)
        own = np.array([0.01 * x @ shape for x in gradients])
        bumped = np.array([(value(up, key) - value(down, key)) / 2 for key in seeds])
        row(name, *(f"{x.mean():.3f} \u00b1 {x.std(ddof=1) / 2:.3f}" for x in (own, bumped)))
    note("The quotes are those of RUT. Errors are standard errors, over four seeds.")


if __name__ == "__main__":
    run(fits)
