"""Local volatility by finite differences: the quotes that it reprices, and QuantLib's prices."""

import warnings

import numpy as np
from common import data_file, peer
from parts import row, run, table
from scipy.stats import ncx2, norm

from jaxtensor import solvers as js

FILES = {
    "Andreasen-Huge": ("andreasen_huge_2010_surface.csv", {"rate": 0.0}),
    "SVI, SPX": ("svi_spx_ndx_rut_2026-10-09.csv", {"tickers": ["SPX"]}),
    "SVI, NDX": ("svi_spx_ndx_rut_2026-10-09.csv", {"tickers": ["NDX"]}),
    "SVI, RUT": ("svi_spx_ndx_rut_2026-10-09.csv", {"tickers": ["RUT"]}),
    "DAX": ("dax_2002-07-05_surface.csv", {}),
    "Cboe SPX": ("chain_cboe_spx_2023-09-14.csv", {}),
    "Cboe SPY, converted": ("chain_cboe_spy_2023-09-14.csv", {"rate": 0.055}),
}
TOLERANCE = 0.002
BACKWARD = 40  # quotes that are also priced one by one


@table(
    "File",
    "Quotes within 10 delta",
    "Largest miss, points",
    "Within 0.2 points",
    "Or within bid and ask",
    "Backward less forward, points",
)
def repricing() -> None:
    warnings.simplefilter("ignore")
    for name, (file, given) in FILES.items():
        (surface,) = js.read_surfaces(data_file(f"market/{file}"), **given)
        market, quoted = js.LocalVolatility(surface), np.asarray(surface.volatility)
        deviation = quoted * surface.maturity**0.5
        delta = norm.cdf(np.log(surface.forward / surface.strike) / deviation + deviation / 2)
        kept = np.abs(delta - 0.5) <= 0.4
        strike, maturity, rate = (
            x[kept] for x in (surface.strike, surface.maturity, surface.layout.rate)
        )
        dividend = rate - np.log(surface.forward[kept] / surface.spot) / maturity
        terms = np.array([np.full_like(rate, surface.spot), strike, maturity, rate, dividend])
        forward = js.implied_volatility(js.price(market, js.Quotes(strike, maturity)).value, *terms)
        miss = np.abs(forward - quoted[kept])
        some = np.linspace(0, len(strike) - 1, BACKWARD).astype(int)
        calls = [js.price(market, js.Option(js.Call(strike[i]), maturity[i])).value for i in some]
        backward = js.implied_volatility(np.array(calls), *terms[:, some])
        spread = surface.layout.half_spread[kept]
        row(
            name,
            kept.sum(),
            f"{100 * miss.max():.3f}",
            f"{np.mean(miss <= TOLERANCE):.1%}",
            f"{np.mean(miss <= np.maximum(spread, TOLERANCE)):.1%}" if spread.any() else "",
            f"{100 * np.abs(backward - forward[some]).max():.4f}",
        )


@table("Put", "`FiniteDifference`", "Stated error", "QuantLib", "QuantLib on the CEV model itself")
def quantlib() -> None:
    """The surface is fitted to the CEV model dS = 0.03 S dt + 3 sqrt(S) dW, at the rate 5%."""
    ql = peer("QuantLib")
    maturity = np.repeat([0.2, 0.4, 0.6, 1.0, 2.0], 13)
    strike = 100 * np.exp(0.3 * maturity**0.5 * np.tile(np.linspace(-3, 2.4, 13), 5))
    unit = 4 * 0.03 / (9 * np.expm1(0.03 * maturity))
    x, y = unit * 100 * np.exp(0.03 * maturity), unit * strike
    calls = 100 * np.exp(-0.02 * maturity) * ncx2.sf(y, 4, x)
    calls -= strike * np.exp(-0.05 * maturity) * ncx2.cdf(x, 2, y)
    quotes = js.Quotes(strike, maturity, price=calls, rate=0.05, dividend=0.02)
    surface = js.VolatilitySurface.from_quotes(quotes, 100.0)

    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (0.02, 0.05)]
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, days))
    prices, times = np.geomspace(2, 1000, 600)[:, None], np.linspace(0.001, 1.999, 1000)
    engines = []
    for local in (surface.local_volatility(prices, times), 3 / prices**0.5 + 0 * times):
        fixed = ql.FixedLocalVolSurface(
            today, times.tolist(), prices[:, 0].tolist(), ql.Matrix(local.tolist()), days
        )
        fixed.enableExtrapolation()
        spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
        process = ql.GeneralizedBlackScholesProcess(
            spot, *curves, flat, ql.LocalVolTermStructureHandle(fixed)
        )
        engines.append(
            ql.FdBlackScholesVanillaEngine(process, 4000, 1200, 2, ql.FdmSchemeDesc.Douglas(), True)
        )
    styles = {
        "european": ql.EuropeanExercise(today + 365),
        5: ql.BermudanExercise([today + 73 * k for k in range(1, 6)]),
        "american": ql.AmericanExercise(today, today + 365),
    }
    for exercise, own in styles.items():
        for level in (80.0, 110.0):
            found = js.price(js.LocalVolatility(surface), js.Option(js.Put(level), 1.0, exercise))
            option, others = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, level), own), []
            for engine in engines:
                option.setPricingEngine(engine)
                others.append(f"{option.NPV():.4f}")
            name = "Bermudan" if exercise == 5 else str(exercise).capitalize()
            row(f"{name}, {level:g}", f"{found.value:.4f}", f"{found.stats.error:.4f}", *others)


if __name__ == "__main__":
    run(quick=quantlib)
