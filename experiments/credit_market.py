"""Tranches as they trade: conventions, base correlations, and fits to iTraxx Europe.

All parts but `conventions` and `senior` read quotes from the folder in JAXTENSOR_DATA.
"""

import datetime
import re
import warnings
from functools import partial
from typing import Any

import numpy as np
from common import data_file, peer
from credit_cash_flows import simulated_legs
from parts import digits, note, row, run, table
from release import _by_turns, _exported, _measure

import jaxtensor as jt
from jaxtensor import solvers as js

POINTS = [0, 0.03, 0.07, 0.15, 1]
ROLL = datetime.date(2025, 3, 20)  # on which five years last for 5.25


def _file() -> Any:
    return js.read_tranche_quotes(data_file("market/itraxx_europe_2007-01-31.csv"))


def _quotes(file: Any, **conventions: Any) -> js.TrancheQuotes:
    contract = js.Tranches(file.points, file.maturity, running=file.running, **conventions)
    return js.TrancheQuotes(contract, file.upfront, spreads=file.spreads)


def _pool(file: Any, intensity: float = 0, **model: Any) -> js.CreditPool:
    return js.CreditPool(intensity, rate=file.terms["rate"], names=125, **model)


def _isda(trade: datetime.date, hazard: float, rate: float, coupon: float) -> list[float]:
    """The par spread, the clean upfront and the accrued coupon of a five-year default swap."""
    ql = peer("QuantLib")
    ql.Settings.instance().evaluationDate = today = ql.Date.from_date(trade)
    swap = ql.MakeCreditDefaultSwap(
        ql.Period("5Y"), coupon, nominal=1, dateGenerationRule=ql.DateGeneration.CDS2015
    )
    hazards = ql.FlatHazardRate(today, ql.QuoteHandle(ql.SimpleQuote(hazard)), ql.Actual365Fixed())
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))
    engine = ql.IsdaCdsEngine(ql.DefaultProbabilityTermStructureHandle(hazards), 0.4, rates)
    swap.setPricingEngine(engine)
    return [swap.fairSpread(), swap.fairUpfront(), swap.accrualRebate().amount()]


@table("Hazard rate", "Coupon, bp", "Largest gap in the spread, bp", "Upfront, bp", "Accrued, bp")
def conventions() -> None:
    """The whole pool, which is the index, against QuantLib's ISDA engine on a year's trades."""
    trades = [ROLL + datetime.timedelta(7 * k) for k in range(0, 52, 6)]
    for hazard, coupon in [(0.01, 0.01), (0.06, 0.05)]:
        pool, gaps = js.CreditPool(hazard, rate=0.04, names=125, copula_correlation=0.3), []
        for trade in trades:
            found = js.price(pool, js.Tranches([0, 1], 5, running=coupon, trade_date=trade))
            own = np.ravel([found.value, found.stats.upfront, found.stats.accrued])
            gaps.append(1e4 * np.abs(own - _isda(trade, hazard, 0.04, coupon)))
        row(hazard, round(1e4 * coupon), *(f"{x:.2f}" for x in np.max(gaps, axis=0)))
    pool = js.CreditPool(0.01, rate=0.04, names=125, contagion=0.2, factor=js.Factor(0.5))
    contract, paths = js.Tranches(POINTS, 5, trade_date=ROLL), 100_000
    stats, (means, stderrs) = js.price(pool, contract).stats, simulated_legs(pool, contract, paths)
    gap = np.max(np.abs(np.array([stats.protection, stats.annuity]) - means) / stderrs)
    note(
        f"With contagion and a factor, the legs of four tranches are within {gap:.1f} standard "
        f"errors of the cash flows on {paths:,} simulated paths."
    )


@table("The quote is read with", "Annuity", "Spread, bp")
def senior() -> None:
    """A 15-100% tranche whose par spread is 10 bp, quoted as an upfront beside 100 bp."""
    pool = js.CreditPool(0.01, rate=0.03, names=125, copula_correlation=0.37)
    terms: dict[str, dict[str, Any]] = {
        "Its own conventions": {"trade_date": ROLL},
        "No amortisation": {"trade_date": ROLL, "amortise": False},
        "ACT/365 as well": {"trade_date": ROLL, "amortise": False, "day_count": "act/365"},
        "Five plain years as well": {},
    }
    annuities = [
        float(js.price(pool, js.Tranches([0.15, 1], 5, **x)).stats.annuity[0])
        for x in terms.values()
    ]
    upfront = (0.001 - 0.01) * annuities[0]
    for name, annuity in zip(terms, annuities, strict=True):
        row(name, f"{annuity:.3f}", f"{1e4 * (0.01 + upfront / annuity):.1f}")
    plain = 100 - 90 * annuities[1] / annuities[-1]
    note(f"If the tranche does not amortise, five plain years read its 10 bp as {plain:.1f} bp.")


@table("Conventions", "3%", "6%", "9%", "12%", "22%", "Largest gap to a quoted upfront")
def base_correlations() -> None:
    file = _file()
    for name, terms in [("None", {}), ("Market", {"trade_date": "2007-01-31"})]:
        quotes = _quotes(file, **terms)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pool = js.fit_base_correlations(_pool(file), quotes).value
            gap = np.abs(js.price(pool, quotes.contract).stats.upfront - file.upfront).max()
        row(name, *(f"{x:.3f}" for x in pool.copula_correlation.correlation), f"{gap:.0e}")
    for each in caught[-1:]:
        note(re.sub(r"^These", "The price warns that these", str(each.message)))


@table("Model", "RMS residual", "With market conventions")
def itraxx() -> None:
    file = _file()
    quotes, dated = _quotes(file), _quotes(file, trade_date="2007-01-31")
    models = {
        "Gaussian copula": {"copula_correlation": 0.3},
        "Contagion": {"contagion": 0.3},
        "Contagion and a factor": {"contagion": 0.1, "factor": js.Factor(0.5)},
    }
    for name, model in models.items():
        fit, other = (js.calibrate(_pool(file, **model), x) for x in (quotes, dated))
        row(name, f"{fit.stats.rmse:.3f}", f"{other.stats.rmse:.3f}")

    def rms_in_bp(prices: jt.Solution) -> float:
        running = (prices.stats.upfront - file.upfront) / prices.stats.annuity
        return 1e4 * np.sqrt(np.mean(running**2))

    residuals = ", ".join(f"{x:+.2f}" for x in fit.stats.errors)
    note(f"Without conventions, the last has the residuals {residuals}.")
    copulas = (_pool(file, 0.00382, copula_correlation=rho) for rho in np.linspace(0, 0.9, 91))
    least = min(rms_in_bp(js.price(copula, quotes.contract)) for copula in copulas)
    note(f"As running spreads they are {rms_in_bp(fit.stats.prices):.1f} bp RMS.")
    note(f"No copula correlation reaches less than {least:.1f} bp.")


@table("Code", "First fit, s", "Of which compiling", "Programs", "Second fit, s", "RMS residual")
def fit_speed() -> None:
    """Contagion and a factor, against the commit of the experiment `release`."""
    file = _file()
    inputs = {"points": file.points, "running": file.running, "upfront": file.upfront} | file.terms
    with _exported() as trees:
        old, new = _by_turns(trees, partial(_measure, function="itraxx", **inputs))
    for name, x in [("The commit", old), ("The working tree", new)]:
        times = (digits(x[key]) for key in ("first", "compiling"))
        row(name, *times, int(x["programs"]), digits(x["warm"]), f"{x['rmse']:.9f}")
    note(f"The first fit is {old['first'] / new['first']:.1f} times faster.")


if __name__ == "__main__":
    run(quick=senior)
