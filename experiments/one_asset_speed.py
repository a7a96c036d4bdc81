"""`FiniteDifference` against QuantLib's, on a chain of American puts at equal error."""

import time

import exact
import jax
import numpy as np
from common import least_seconds, peer, timed
from parts import digits, row, run, table

from jaxtensor import solvers as js

SPOT, VOLATILITY, RATE, DIVIDEND = 100.0, 0.25, 0.05, 0.01
STRIKES = np.tile(np.linspace(80, 120, 20), 10)
DAYS = np.repeat([30, 60, 91, 121, 182, 273, 365, 547, 730, 1095], 20)
CHECKED = slice(3, None, 7)


def by_quantlib(steps: int, nodes: int) -> tuple[np.ndarray, float]:
    ql = peer("QuantLib")
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (DIVIDEND, RATE))
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, days)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), *curves, surface)
    engine, options = ql.FdBlackScholesVanillaEngine(process, steps, nodes), []
    for strike, life in zip(STRIKES.tolist(), DAYS.tolist(), strict=True):
        options.append(
            ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Put, strike),
                ql.AmericanExercise(today, today + life),
            )
        )
        options[-1].setPricingEngine(engine)
    start = time.perf_counter()
    return np.array([option.NPV() for option in options]), time.perf_counter() - start


@table("Pricer", "Steps", "Nodes", "Largest error", "First, s", "200 options, ms")
def quantlib() -> None:
    pairs = zip(STRIKES[CHECKED], DAYS[CHECKED] / 365, strict=True)
    terms = SPOT, RATE, DIVIDEND, VOLATILITY
    truth = [exact.american(lambda s, k=k: (k - s).clip(0), *terms, t)[0] for k, t in pairs]
    market = js.BlackScholes(SPOT, VOLATILITY, RATE, DIVIDEND)

    def error(prices: np.ndarray) -> str:
        return f"{np.abs(prices[CHECKED] - np.array(truth)).max():.1e}"

    for method in (js.FiniteDifference(nodes=100, steps=12), js.FiniteDifference()):

        def put(
            strike: jax.Array, years: jax.Array, method: js.FiniteDifference = method
        ) -> jax.Array:
            return js.price(market, js.Option(js.Put(strike), years, "american"), method).value

        chain = jax.jit(jax.vmap(put))
        prices, first = timed(chain, STRIKES, DAYS / 365)
        warm = least_seconds(chain, STRIKES, DAYS / 365)
        row(
            "`FiniteDifference`",
            method.steps,
            method.nodes,
            error(prices),
            digits(first),
            digits(1e3 * warm),
        )
    for steps, nodes in [(100, 100), (800, 200), (3200, 400)]:
        prices, seconds = by_quantlib(steps, nodes)
        row("QuantLib", steps, nodes, error(prices), "", digits(1e3 * seconds))


if __name__ == "__main__":
    run(quick=quantlib)
