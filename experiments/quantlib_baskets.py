"""A European or American option on an equally weighted basket, by an engine of QuantLib's."""

from typing import Any

import numpy as np
from common import peer
from pde_cases import covariance

from jaxtensor import solvers as js

ql = peer("QuantLib")
_TODAY = ql.Date(2, 1, 2023)


def quantlib_basket(market: js.BlackScholes, option: js.Option, engine: Any, *sizes: Any) -> float:
    ql.Settings.instance().evaluationDate = _TODAY
    days = ql.Actual365Fixed()

    def curve(rate: Any) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, float(rate), days))

    def process(spot: Any, volatility: Any, dividend: Any) -> Any:
        surface = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), float(volatility), days)
        quote, handle = ql.QuoteHandle(ql.SimpleQuote(float(spot))), ql.BlackVolTermStructureHandle
        return ql.BlackScholesMertonProcess(quote, curve(dividend), rate, handle(surface))

    rate, volatility = curve(market.rate), np.asarray(market.volatility)
    processes = list(map(process, np.asarray(market.spot), volatility, np.asarray(market.dividend)))
    correlation = np.asarray(covariance(market)) / np.outer(volatility, volatility)
    kind = ql.Option.Call if option.payoff.sign > 0 else ql.Option.Put
    vanilla = ql.PlainVanillaPayoff(kind, float(option.payoff.strike))
    end = _TODAY + round(365 * float(option.maturity))
    exercise = ql.AmericanExercise(_TODAY, end) if option.is_american else ql.EuropeanExercise(end)
    basket = ql.BasketOption(ql.AverageBasketPayoff(vanilla, market.assets), exercise)
    basket.setPricingEngine(engine(processes, ql.Matrix(correlation.tolist()), *sizes))
    return basket.NPV()
