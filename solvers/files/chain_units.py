"""The units of a chain's strikes, quotes and rates: as stated, or the one reading that fits."""

import numpy as np
import pandas as pd

from . import parity
from .screening import refuse_line
from .sheets import Sheet
from .tables import ENOUGH
from .vocabulary import FRACTIONS

_MOST = {"volatility": 5, "rate": 1, "dividend": 1}  # of a fraction
_USUAL = {"volatility": 3, "rate": 0.25, "dividend": 0.25}
_FLAT = 4  # the most that volatilities of one expiry vary by, and the least for prices
_LEAST_STRIKES = 5


def in_plain_units(
    options: pd.DataFrame, spot: float | None, is_matrix: bool, kind: str | None, sheet: Sheet
) -> str:
    """Give the unit of the prices, which may still be shares of the underlying."""
    _in_cash_strikes(options, spot, sheet)
    quoted, unit = ["bid_volatility", "ask_volatility"], "volatility"
    if {"bid", "price"} & set(options):
        quoted = ["bid", "ask"] if "bid" in options else ["price"]
        unit = sheet.units["price"] = _quoted_in(options, spot, is_matrix, sheet)
    if unit == "volatility":
        if quoted[0] in options:
            sides = pd.concat([options.pop(role) for role in quoted], axis=1)
            options["volatility"] = sides.where(sides > 0).mean(axis=1, skipna=False)
            if len(quoted) == 2:
                options["relative_spread"] = (
                    sides[quoted[1]] - sides[quoted[0]]
                ) / options.volatility
            sheet.stated |= {"volatility"} if quoted[0] in sheet.stated else set()
        _check_strikes(options.strike, spot, sheet)
    elif "call" not in options and kind in ("call", "put"):
        options["call"] = kind == "call"
    elif "call" not in options:
        _type_by_prices(options, sheet)
    _as_fractions(options, sheet)
    return unit


def _advice(role: str, *units: str) -> str:
    return f"Set the option units, as in --unit {role}={' or '.join(units)}."


def _as_fractions(options: pd.DataFrame, sheet: Sheet) -> None:
    for role in [role for role in _MOST if role in options]:
        sizes, advice = options[role].abs(), _advice(role, "percent")
        unit, usual = sheet.given_units.get(role), sizes[sizes > 0].median()
        if role in sheet.stated:
            unit = "fraction"
        elif not unit and role != "dividend" and usual > _MOST[role] and sizes.count() >= ENOUGH:
            unit = "percent"
            sheet.warn(f"the {role} is taken to be in percent, since it is about {usual:.3g}.")
        elif unit is None and _USUAL[role] < usual <= _MOST[role]:
            sheet.warn(f"the {role} is read as about {usual:.0%}. Is it in percent? {advice}")
        sheet.units.setdefault(role, unit or "fraction")
        options[role] /= FRACTIONS[unit or "fraction"]
        cause = f"the {role} is over {_MOST[role]:.0%}. Write 20% as 0.2. {advice}"
        refuse_line(options, options[role].abs() > _MOST[role], cause)


def _in_cash_strikes(options: pd.DataFrame, spot: float | None, sheet: Sheet) -> None:
    unit, strikes = sheet.given_units.get("strike"), options.get("strike", options.get("moneyness"))
    many = strikes.nunique() >= ENOUGH
    is_stated = ("strike" if "strike" in options else "moneyness") in sheet.stated
    if is_stated or ("strike" not in options and unit is None):
        is_percent = not is_stated and strikes.median() > 10
        if unit is None and not many:
            line = options.line.iloc[0]
            cause = f"line {line}, column strike: the strike is in percent, or a fraction"
            raise ValueError(f"{cause}. If of the spot, say so. {_advice('strike', 'percent')}")
        if unit is None:
            sheet.warn("the strikes are taken as shares of the spot.")
        unit = "percent" if is_percent else "fraction"
    elif unit is None and many and _in_thousandths(options, spot):
        unit = "thousandths"
        sheet.warn("the strikes are taken to be in thousandths, since the prices fit no others.")
    if unit in FRACTIONS and spot is None:
        raise ValueError("has strikes as shares of the spot, but no spot. Give the spot.")
    scales = {"thousandths": 1e-3, "fraction": spot, "percent": (spot or 0) / 100}
    options["strike"] = strikes * scales.get(unit or "cash", 1)
    sheet.units.setdefault("strike", unit or "cash")


def _check_strikes(strikes: pd.Series, spot: float | None, sheet: Sheet) -> None:
    """Of volatilities, which fit any strikes: those may be shares of the spot."""
    is_far = spot and not strikes.min() / 4 < spot < 4 * strikes.max()
    if is_far and strikes.nunique() >= ENOUGH and not sheet.given_units.get("strike"):
        span = f"from {strikes.min():g} to {strikes.max():g}"
        advice = _advice("strike", "percent", "fraction", "cash")
        raise ValueError(f"has strikes {span}, far from the spot of {spot:g}. {advice}")


def _in_thousandths(options: pd.DataFrame, spot: float | None) -> bool:
    if spot:
        return bool(200 < options.strike.median() / spot < 5000)
    lines = parity.lines_of(options) if {"bid", "price"} & set(options) else []
    fit = all(5e-4 < x.slope < 1.1e-3 and np.abs(x.excess).max() > 1.5 for x in lines)
    return bool(lines) and fit and options.strike.min() > 1000


def _quoted_in(options: pd.DataFrame, spot: float | None, is_matrix: bool, sheet: Sheet) -> str:
    """Whether bids, asks and prices are "cash", shares of the "underlying", or a "volatility".

    Prices that are merely bad must stay cash, since finding those is the point of a search.
    """
    if unit := sheet.given_units.get("price"):
        return unit
    groups = [group for _, group in parity.by_expiry(options)]
    ranges = [x.mid.max() / x.mid.min() for x in groups if x.strike.nunique() >= ENOUGH]
    is_flat = bool(ranges) and np.median(ranges) < _FLAT
    if is_matrix:
        return "cash" if ranges and not is_flat and _direction(groups) else "volatility"
    lines = [x for x in parity.lines_of(options) if len(x.strike) >= _LEAST_STRIKES]
    usual = lines and lines[np.argsort([x.slope for x in lines])[len(lines) // 2]]
    if "call" not in options:
        fits = {"volatility": is_flat and not _may_be_cash(groups, spot)}
    elif usual and not parity.in_cash(usual):
        level = np.median([x.mid.median() for x in groups])
        fits = {
            "volatility": is_flat and np.median(np.abs(usual.excess)) < level / 10,
            "underlying": usual.slope > 0 and 0.7 < usual.slope * usual.forward < 1.3,
        }
    elif not usual and spot and _lacks_intrinsic(groups, spot, 1):
        most = max(x.mid.max() for x in groups)
        fits = {
            # Discounting may keep puts far below what they would pay.
            "volatility": is_flat and (options.call.any() or not _is_monotone(groups)),
            "underlying": most < 1.5
            and not _lacks_intrinsic(groups, spot, spot)
            and _is_monotone(groups),
        }
    else:
        fits = {}
    found = [name for name, fit in fits.items() if fit]
    advice = _advice("price", "cash", "underlying", "volatility")
    if len(found) > 1 or (not found and sheet.stated & {"bid", "price"}):
        raise ValueError(
            f"has quotes that may be shares of the underlying, or volatilities. {advice}"
        )
    if found:
        name = "volatilities" if found == ["volatility"] else "shares of the underlying"
        sheet.warn(f"the quotes are taken for {name}, since they do not fit as cash.")
    elif usual and not parity.in_cash(usual):
        sheet.warn(
            f"a call less a put falls by {usual.slope:.3g} for each unit of strike, not by 1. "
            f"Are the prices and the strikes in one unit? {advice}"
        )
    return found[0] if found else "cash"


def _direction(groups: list[pd.DataFrame]) -> int:
    """-1 if the quotes nearly all fall with the strike, as calls do; 1 if they rise; else 0."""
    steps = np.concatenate([[], *(np.sign(np.diff(x.mid)) for x in groups)])
    steps = steps[steps != 0]
    return int(np.sign(steps.sum())) if len(steps) > 1 and abs(steps.mean()) > 0.8 else 0


def _is_monotone(groups: list[pd.DataFrame]) -> bool:
    signed = [x.assign(mid=x.mid * np.where(x.call, 1, -1)) for x in groups]
    return _direction([x[x.call == is_call] for x in signed for is_call in (True, False)]) < 0


def _may_be_cash(groups: list[pd.DataFrame], spot: float | None) -> bool:
    direction = _direction(groups)
    typed = [x.assign(call=direction < 0) for x in groups]
    return bool(direction) and not (spot and _lacks_intrinsic(typed, spot, 1))


def _lacks_intrinsic(groups: list[pd.DataFrame], spot: float, scale: float) -> bool:
    """Whether most options well in the money cost a small part of what they would pay."""
    if not groups:
        return False
    quoted = pd.concat(groups)
    intrinsic = np.where(quoted.call, 1, -1) * (spot - quoted.strike)
    deep = intrinsic > 0.03 * spot
    return bool(deep.sum() > 1 and np.mean(scale * quoted.mid[deep] < intrinsic[deep] / 2) > 0.8)


def _type_by_prices(options: pd.DataFrame, sheet: Sheet) -> None:
    """A file of calls alone, or of puts alone, may not say which."""
    groups = [x for _, x in parity.by_expiry(options) if len(x) >= _LEAST_STRIKES - 1]
    steep = groups and np.median([x.mid.max() / x.mid.min() for x in groups]) > _FLAT
    if steep and all(x.strike.is_unique for x in groups) and (direction := _direction(groups)):
        options["call"] = direction < 0
        name, trend = ("calls", "fall") if direction < 0 else ("puts", "rise")
        sheet.warn(f"the options are taken for {name}, since their prices {trend} with the strike.")
