"""Random autocallables as term sheets, and their values by NumPy alone. All data is synthetic.

The simulation shares no code with the package. It walks through a note's whole life day by day,
with the history's closes up to today and lognormal steps after it.
"""

import datetime
import json
from pathlib import Path
from typing import Any, NamedTuple

import holidays
import numpy as np
import pandas as pd
from scipy.stats import norm

TODAY = np.datetime64("2025-06-30")
NYSE = np.busdaycalendar(
    holidays=list(holidays.financial_holidays("NYSE", years=range(2022, 2031)))
)
CURVE_TIMES = [0.5, 1.0, 2.0, 5.0]
Table = dict[str, Any]


class Sheet(NamedTuple):
    """A spec's two sections, and closes from before the note's start up to today."""

    market: Table
    contract: Table
    history: pd.DataFrame


class Sample(NamedTuple):
    """Each path's discounted payments, the number of the date that ends it, and its knock-in."""

    value: np.ndarray
    end: np.ndarray
    life: np.ndarray
    knocked_in: np.ndarray


def with_stderr(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / len(values) ** 0.5)


def _years(day: Any) -> float:
    return float((np.datetime64(day) - TODAY) / np.timedelta64(365, "D"))


def _integrated_rate(market: Table, time: float) -> float:
    if "rate" in market:
        return market["rate"] * time
    times, rates = np.array(market["curves"]["times"]), market["curves"]["rate"]
    return float(np.interp(time, [0, *times], [0, *(times * rates)]))


def simulate(sheet: Sheet, paths: int, seed: int = 0, elapsed: float = 0.0) -> Sample:
    """`elapsed` years pass with the spots unchanged; it is for a flat rate."""
    market, terms, history = sheet
    rng, dates = np.random.default_rng(seed), np.array(terms["dates"], "datetime64[D]")
    spot, volatility = np.array(market["spot"]), np.array(market["volatility"])
    root = np.linalg.cholesky(market["correlation"])
    drag = market["dividend"] + volatility**2 / 2
    drag += volatility * market.get("fx_volatility", 0) * market.get("fx_correlation", 0)
    coupon, barrier, trigger, knock_in = (
        np.broadcast_to(terms[key], len(dates))
        for key in ("coupon", "coupon_barrier", "call_level", "knock_in")
    )
    daily, days = terms["knock_in_observed"] == "daily", dates
    if daily:
        days = np.arange(np.datetime64(terms["start"]) + 1, dates[-1] + 1)
        days = days[np.is_busday(days, busdaycal=NYSE)]

    value, owed, end = np.zeros(paths), np.zeros(paths), np.full(paths, -1)
    knocked_in, prices, now = np.zeros(paths, bool), np.tile(spot, (paths, 1)), elapsed
    for day in days:
        if day <= TODAY:
            seen = history.loc[[day]].to_numpy()
        else:
            step = _years(day) - now
            growth = _integrated_rate(market, now + step) - _integrated_rate(market, now)
            growth = market["foreign_rate"] * step if "foreign_rate" in market else growth
            shocks = rng.standard_normal(prices.shape) @ root.T * volatility * step**0.5
            seen = prices = prices * np.exp(growth - drag * step + shocks)
            now += step
        worst, alive = np.min(seen / terms["initial_levels"], axis=1), end < 0
        k = np.searchsorted(dates, day)
        if daily or day == dates[-1]:
            knocked_in |= alive & (worst < knock_in[k])
        if day != dates[k]:
            continue
        owed = owed * terms["memory"] + coupon[k]
        paid = owed * (worst >= barrier[k])
        owed = owed - paid
        if day == dates[-1]:
            ends = alive
            paid += terms["nominal"] * np.where(knocked_in, np.minimum(worst, 1), 1)
        else:
            may_call = terms["call"] == "automatic" and k + 1 >= terms["first_call"]
            ends = alive & (worst >= trigger[k]) & may_call
            paid += terms["nominal"] * ends
        if (time := _years(terms["payment_dates"][k])) >= 0:
            rate = _integrated_rate(market, time) - _integrated_rate(market, elapsed)
            value += alive * paid * np.exp(-rate)
        end[ends] = k
    return Sample(value, end, np.array([_years(day) for day in dates])[end], knocked_in)


def random_sheet(seed: int) -> Sheet:
    """An odd seed gives a seasoned note that is still alive."""
    rng = np.random.default_rng(seed)
    assets, count = int(rng.integers(1, 5)), int(rng.integers(4, 9))
    spacing, lag = int(rng.choice([21, 42, 63])), int(rng.choice([0, 3, 10]))
    passed = int(rng.integers(1, count - 1)) * (seed % 2)
    since = int(rng.choice([0, 2, 15])) * (seed % 2)  # trading days after the last observation
    offsets = spacing * (np.arange(count + 1) - passed) - since
    start, *dates = np.busday_offset(TODAY, offsets, busdaycal=NYSE).tolist()
    loadings = rng.uniform(0.4, 0.95, assets)
    market: Table = {
        "volatility": rng.uniform(0.2, 0.45, assets).round(3).tolist(),
        "dividend": round(rng.uniform(0, 0.04), 3),
        "correlation": (np.outer(loadings, loadings) + np.diag(1 - loadings**2)).round(3).tolist(),
    }
    rates = rng.uniform(0.01, 0.08, len(CURVE_TIMES)).round(3).tolist()
    curve = {"curves": {"times": CURVE_TIMES, "rate": rates}}
    market |= curve if seed % 3 == 0 else {"rate": rates[0]}
    if seed % 5 == 4:
        market |= {"fx_volatility": 0.15, "fx_correlation": round(rng.uniform(-0.7, 0.7), 2)}
        market["foreign_rate"] = rates[1]

    def level(low: float, high: float, step: float) -> float | list[float]:
        first = round(rng.uniform(low, high), 2)
        return (first + step * np.arange(count)).round(3).tolist() if rng.random() < 0.5 else first

    terms = {
        "payoff": "autocallable",
        "nominal": float(rng.choice([100, 1000])),
        "initial_levels": rng.uniform(20, 400, assets).round(2).tolist(),
        "start": start,
        "dates": dates,
        "payment_dates": np.busday_offset(dates, lag, busdaycal=NYSE).tolist(),
        "calendar": "NYSE",
        "coupon_barrier": level(0.75, 0.95, -0.01),
        "memory": bool(rng.random() < 0.6),
        "call": "automatic" if rng.random() < 0.85 else "none",
        "call_level": level(0.95, 1.08, -0.02),
        "first_call": int(rng.integers(1, 4)),
        "knock_in": level(0.6, 0.85, -0.005),
        "knock_in_observed": "daily" if rng.random() < 0.5 else "maturity",
    }
    terms["coupon"] = (np.array(level(1, 4, 0.25)) * terms["nominal"] / 100).round(3).tolist()
    while True:
        history = _random_history(rng, market, terms)
        sheet = Sheet(market | {"spot": history.iloc[-1].tolist()}, terms, history)
        if simulate(sheet, 1).end[0] >= passed:
            return sheet


def _random_history(rng: np.random.Generator, market: Table, terms: Table) -> pd.DataFrame:
    days = np.arange(np.datetime64(terms["start"]) - 60, TODAY + 1)
    days = days[np.is_busday(days, busdaycal=NYSE)]
    normals = rng.multivariate_normal(
        0 * np.array(market["volatility"]), market["correlation"], len(days)
    )
    logs = pd.DataFrame(normals.cumsum(axis=0) * market["volatility"] / 252**0.5, days)
    closes = np.exp(logs - logs.loc[pd.Timestamp(terms["start"])]) * terms["initial_levels"]
    return closes.round(4).rename(columns=lambda k: "ABCD"[k]).rename_axis("Date")


def write_spec(folder: Path, sheet: Sheet) -> Path:
    """The spots and the valuation date are left to the history."""
    sheet.history.to_csv(folder / "closes.csv")
    market = {k: x for k, x in sheet.market.items() if k != "spot"} | {"history": "closes.csv"}
    lines = []
    for name, table in {"market": market, "contract": sheet.contract}.items():
        lines += [f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
    (path := folder / "note.toml").write_text("\n".join(lines))
    return path


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(x)}' for key, x in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return str(value) if isinstance(value, datetime.date) else json.dumps(value)


def bumped(sheet: Sheet, name: str, size: float, paths: int) -> tuple[float, float]:
    """A central difference on common paths, with its standard error: in the first entry of a key
    of the market, in the whole of a key of the contract, or in "time"."""

    def value(by: float) -> np.ndarray:
        market, terms = dict(sheet.market), dict(sheet.contract)
        if name in terms:
            terms[name] = np.add(terms[name], by)
        elif name == "correlation":
            market[name] = market[name] + by * (1 - np.eye(len(market[name])))
        elif name != "time":
            market[name] = np.add(market[name], by * np.eye(np.size(market[name]))[0]).squeeze()
        moved = sheet._replace(market=market, contract=terms)
        return simulate(moved, paths, elapsed=by * (name == "time")).value

    return with_stderr((value(size) - value(-size)) / (2 * size))


def issuer_callable(coupon: float, volatility: float = 0.3, spot: float = 1.0) -> float:
    """By backward quadrature: four quarterly dates on one asset at a rate of 5%, paid 0.1 years
    late; a coupon with memory above 0.9, a knock-in at 0.75, and calls from the second date."""
    edges = np.log(0.9) + np.log(0.9 / 0.75) / 120 * np.arange(-900, 1001)
    logs, late, step = (edges[1:] + edges[:-1]) / 2, np.exp(-0.005), 0.25

    def chances(starts: np.ndarray) -> np.ndarray:
        centres = starts[:, None] + (0.05 - volatility**2 / 2) * step
        below = norm.cdf([-np.inf, *edges[1:-1], np.inf], centres, volatility * step**0.5)
        return np.diff(below) * np.exp(-0.05 * step)

    earned, owed, moves = logs >= np.log(0.9), np.arange(4)[:, None], chances(logs)
    rest = np.tile(late * 100 * np.where(logs < np.log(0.75), np.exp(logs), 1), (5, 1))
    for date in (4, 3, 2, 1):
        value = np.where(earned, late * coupon * (owed + 1) + rest[0], rest[1:])
        rest = np.pad(value @ moves.T, ((0, 1), (0, 0)))
        rest = np.minimum(rest, late * 100) if date > 2 else rest
    return float((chances(np.log([spot])) @ value[0])[0])
