"""Expiries given as numbers: their unit, and what they say of the day of the quotes."""

import datetime

import numpy as np
import pandas as pd

from . import parity
from .screening import refuse_line
from .sheets import Sheet
from .vocabulary import TIMES

_Day = datetime.date | None
_MOST_YEARS, _MOST_DAYS = 50, 3660
_LEAST_VOLATILITY, _LOW_VOLATILITY, _MOST_VOLATILITY = 0.035, 0.12, 2.0
_PEGGED_VOLATILITY, _LEAST_RATE = 0.015, 0.015
_USUAL_MONTHS = {1, 2, 3, 4, 5, 6, 9, 12, 15, 18, 24, 30, 36, 48, 60, 72, 84, 96, 120}
_USUAL_YEARS = {*range(1, 11), 12, 15, 20, 25, 30, 40, 50}
_ADVICE = "Set the option expiry_unit to days, months or years."
_TOO_LONG = f"the expiry is over {_MOST_YEARS} years. {_ADVICE}"


def add_maturity(
    options: pd.DataFrame, given: _Day, in_file: _Day, spot: float | None, sheet: Sheet
) -> _Day:
    """Add a `maturity` unless the dates of expiry serve, and give the day that the two imply.

    `given` is the day of the quotes by the caller.
    """
    by_symbol = "expiry_by_symbol" in options
    role = "days" if "days" in options else "time" if "time" in options else None
    if role is None:
        return None
    numbers, is_stated = options[role], "time" in sheet.stated or role == "days"
    units = ["years"] if is_stated else ["years", "days"]
    implied, known = {}, in_file or given
    if "expiry" in options:
        implied = {x: day for x in units if (day := start_of(options.expiry, numbers / TIMES[x]))}
        close = {x: day for x, day in implied.items() if known and abs((day - known).days) < 2}
        implied = close or implied
        if known and not implied and not (role == "days" and by_symbol):
            sheet.warn("the times to expiry disagree with the dates of expiry. The dates are used.")
            return None
    if len(implied) == 1:
        unit = min(implied)
    elif "expiry" in options and known and not is_stated:
        return None
    else:
        unit = "years" if is_stated else _unit(options, spot, sheet)
    sheet.units.setdefault(role, unit)
    day = implied.get(unit)
    moved = day and given and given not in (day, in_file)
    if not day or not (moved or (role == "time" and not by_symbol)):
        options["maturity"] = numbers / TIMES[unit]
        refuse_line(options, options.maturity > _MOST_YEARS, _TOO_LONG)
    return day


def start_of(expiries: pd.Series, years: pd.Series) -> _Day:
    """The day from which all these times lead to their expiries, if there is one."""
    if not (both := expiries.notna() & years.notna()).any() or years.abs().max() > _MOST_YEARS:
        return None
    days = (expiries[both] - pd.Timestamp(0)).dt.days - 365 * years[both]
    if np.ptp(days) > 1 + years[both].max() / 2:  # a year may have 365.25 days
        return None
    return (pd.Timestamp(0) + pd.Timedelta(days=round(days[years[both].idxmin()]))).date()


def _is_discounted(options: pd.DataFrame) -> bool:
    """Whether parity shows more interest than days or months would earn."""
    lines = parity.lines_of(options)
    return bool(lines) and all(
        0.1 < x.slope < np.exp(-_LEAST_RATE * x.expiry)
        and np.all(np.abs(x.residuals(x)) < 5e-4 * x.forward)
        for x in lines
    )


def _unit(options: pd.DataFrame, spot: float | None, sheet: Sheet) -> str:
    """Years, unless the numbers or the implied volatilities rule that out."""
    times = options.time[options.time > 0]
    if times.empty or times.min() < 1 > times.max() / 10:
        return "years"
    distinct, longest = set(times), times.max()
    undated = options.drop(columns="expiry", errors="ignore")
    priced = {"bid", "price"} & set(options) and "call" in options
    found = parity.deviations(undated, spot) if priced else {}
    yearly = np.median([s / t**0.5 for t, s in found.items() if t > 0] or np.nan)
    seen = f"as years, the expiries up to {longest:g}"
    seen += f" give volatilities near {yearly:.1%}" if yearly > 0 else " are unusual"
    like_months = distinct <= _USUAL_MONTHS and longest >= 6
    like_years = times.min() < 7 and (distinct <= _USUAL_YEARS or longest <= 10)
    like_years |= yearly >= _LEAST_VOLATILITY and distinct <= _USUAL_YEARS and longest < 30
    if longest > _MOST_DAYS:
        raise ValueError(f"line {options.line[times.idxmax()]}: {_TOO_LONG}")
    if priced and longest <= _MOST_YEARS and _is_discounted(undated):
        return "years"
    too_calm = yearly < _LEAST_VOLATILITY or (yearly < _LOW_VOLATILITY and not like_years)
    if longest > _MOST_YEARS or too_calm:
        may_be_years = like_years and yearly > _PEGGED_VOLATILITY
        if like_months or may_be_years or yearly * 365**0.5 > _MOST_VOLATILITY:
            raise ValueError(f"{seen}. They may be days or months. {_ADVICE}")
        sheet.warn(f"{seen}, so they are taken for days.")
        return "days"
    is_whole = all(x.is_integer() for x in distinct)
    is_unclear = not like_years or (like_months and longest == 12)
    if is_whole and not yearly >= _LOW_VOLATILITY and is_unclear:
        raise ValueError(f"{seen}. They may be days or months. {_ADVICE}")
    if is_whole and yearly < _LOW_VOLATILITY:
        sheet.warn(f"{seen}. Are they days or months? {_ADVICE}")
    return "years"
