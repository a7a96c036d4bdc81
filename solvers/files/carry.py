"""Each option's rate and dividend: from the file, from parity, or from the caller."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..calibration import forwards

ZeroRates = float | Callable[[np.ndarray], np.ndarray]  # or a function of the maturities


def rates_at(rates: ZeroRates | None, maturities: pd.Series) -> np.ndarray:
    """Zeros for None."""
    times = maturities.to_numpy(float)
    return rates(times) if callable(rates) else np.full(len(times), rates or 0.0)


def with_carry(
    options: pd.DataFrame,
    spot: float,
    rate: ZeroRates | None,
    dividend: ZeroRates | None,
    american: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """The options with columns `rate` and `dividend`, and the names of what was inferred."""
    pairs, inferred = _pairs(options), []
    yields = rates_at(dividend, options.maturity)
    if "rate" not in options:
        options = options.assign(rate=rates_at(rate, options.maturity))
        if rate is None and "forward" in options and not pairs:
            # Only the discount depends on it, and volatilities do not.
            growth = np.log(options.forward / spot) / options.maturity
            options["rate"] = growth + options.get("dividend", yields)
            inferred.append("rate")
        elif rate is None:
            usual = (
                None if dividend is None else float(np.average(yields, weights=options.maturity))
            )
            options["rate"] = _rates(options.maturity, pairs, spot, usual, american)
            inferred.append("rate")
    if "dividend" in options:
        return options, inferred
    if "forward" in options:
        growth = np.log(options.forward / spot) / options.maturity
        return options.assign(dividend=options.rate - growth), inferred
    if not pairs:
        return options.assign(dividend=yields), inferred
    rates, paid = options.groupby("maturity").rate.mean(), {}
    for each in pairs:
        found = forwards.forward(each, spot, rates[each.maturity], american)
        paid[each.maturity] = rates[each.maturity] * each.maturity - np.log(found / spot)
    # Between expiries the total yield is interpolated, and after the last its rate goes on.
    last = np.minimum(options.maturity, max(paid))
    dividends = np.interp(last, [0, *paid], [0, *paid.values()]) / last
    return options.assign(dividend=dividends), [*inferred, "forward"]


def _pairs(options: pd.DataFrame) -> list[forwards.Pairs]:
    if "price" not in options:
        return []
    width = options.ask - options.bid if "bid" in options else 0.0
    options = options.assign(width=width)
    both = options[options.call].merge(options[~options.call], on=["maturity", "strike", "root"])
    terms = both.assign(width=both.width_x + both.width_y).groupby("maturity")
    columns = ("strike", "price_x", "price_y", "width")
    return [forwards.Pairs(float(t), *(np.array(at[x]) for x in columns)) for t, at in terms]


def _rates(
    maturities: pd.Series,
    pairs: list[forwards.Pairs],
    spot: float,
    dividend: float | None,
    american: bool,
) -> np.ndarray | float:
    if american and pairs:
        rate = forwards.american_rate(pairs, spot, dividend or 0.0)
        if dividend is None:
            warnings.warn(
                f"American prices give only the rate less the dividend, {rate:.2%}, which is "
                "taken as the rate. Give the rate, or the dividend, for a better fit.",
                stacklevel=5,
            )
        return rate
    found = {each.maturity: forwards.european_rate(each) for each in pairs}
    sure = {maturity: rate for maturity, rate in found.items() if rate is not None}
    if not sure:
        raise ValueError(
            "has no rates, and too few calls and puts with equal strikes to infer them. "
            "Give the rate."
        )
    return np.interp(maturities, list(sure), list(sure.values()))
