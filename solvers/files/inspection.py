"""How a file is read, without pricing anything."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..messages import naming
from ..models.history import trading_days
from .chain_layouts import matrix_row
from .chains import Request, parse_chain, with_maturity
from .dates import parse_dates
from .options import TABLE_KINDS, Form
from .price_columns import price_places
from .prices import opened, read_prices
from .sheets import Sheet
from .spreads import read_spreads, tenor_of
from .svi import holds_slices, read_slices
from .symbols import is_symbol
from .tables import first_rows
from .tranche_quotes import in_header, read_tranche_quotes
from .underlying import spot_mismatch
from .vocabulary import CHAIN, SPREADS, TRANCHES


def inspection_report(
    paths: Sequence[Path], kind: str | None, request: Request, form: Form
) -> dict[str, Any]:
    """The report of `jaxtensor inspect`. If the file is refused, it has the `refusal`."""
    if kind not in (None, *TABLE_KINDS):
        raise ValueError(f"kind must be one of {', '.join(TABLE_KINDS)}; got {kind!r}.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        sheets = list(opened(paths, form))
        kind = kind or ("history" if sheets[1:] else _kind_of(sheets[0]))
        if sheets[1:] and kind != "history":
            raise ValueError(
                "only a history may be in several tables. Choose one with the option sheet."
            )
        try:
            found = _READERS[kind](sheets, request)
        except ValueError as error:
            found = {"refusal": str(error)}
    columns = [
        {"number": number, "header": header, "role": role or None}
        | ({"file": x.name} if sheets[1:] else {})
        for x in sheets
        for number, (header, role) in sorted(x.roles.items())
    ]
    notes = list(dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning))
    return {"kind": kind, **found, "columns": columns, "units": sheets[0].units, "notes": notes}


def _kind_of(sheet: Sheet) -> str:
    """By the words of its first rows. Tickers may look like a few of them."""
    if holds_slices(sheet):
        return "svi"
    chosen = set(sheet.given_columns)
    is_daily = _is_daily(first_rows(sheet))
    for row in first_rows(sheet)[:12]:
        cells = [cell for cell in row[:60] if len(cell) > 3 or len(row) < 12]
        chain, spreads, tranches = (
            {x.role for cell in cells if (x := each.match(cell))} | chosen
            for each in (CHAIN, SPREADS, TRANCHES)
        )
        if (tranches & {"attach", "tranche"} and len(tranches) > 1) or any(map(in_header, cells)):
            return "tranches"
        if is_daily and price_places(row[:60]):
            return "history"
        has_strike = any(len(x) > 5 for x in cells if (y := CHAIN.match(x)) and y.role == "strike")
        has_terms = chain & {"strike", "moneyness"} and len(chain - {"date"}) > 1
        is_surface = matrix_row(sheet) is not None and not spreads & {"ticker", "date"}
        if has_strike or any(map(is_symbol, cells)) or (not is_daily and (has_terms or is_surface)):
            return "chain"
        tenors = sum(bool(tenor_of(cell)) for cell in row[:60])
        if "spread" in spreads or tenors > 1 or (tenors and "ticker" in spreads):
            return "spreads"
        if {"volatility", "expiry"} <= chain or {"volatility", "days"} <= chain:
            return "history" if is_daily else "chain"
        if "tenor" in spreads and not is_daily:
            return "spreads"
    return "history"


def _is_daily(rows: list[list[str]]) -> bool:
    """Whether the rows start with one day after another, as expiries soon cease to."""
    try:
        days = parse_dates(pd.Series([row[0] for row in rows[len(rows) // 4 + 1 :]]), None, True)
    except (ValueError, AttributeError):
        return False
    return len(days) > 2 and days.is_unique and days.diff().abs().max().days < 7


def _history(sheets: list[Sheet], request: Request) -> dict[str, object]:
    prices = read_prices(sheets, date=request.date)
    last = prices.ffill().iloc[-1]
    return {
        "assets": list(prices.columns),
        "days": len(prices),
        "first_day": f"{prices.index[0]:%Y-%m-%d}",
        "date": f"{prices.index[-1]:%Y-%m-%d}",
        "days_per_year": int(trading_days(prices, prices.to_numpy()).max()),
        "spots": [None if np.isnan(x) else x for x in last.tolist()],
        "gaps": int(prices.isna().sum(axis=None)),
    }


def _chain(sheets: list[Sheet], request: Request) -> dict[str, object]:
    with naming(sheets[0].name):
        parsed = parse_chain(sheets[0], request)
        screen, spot = parsed.screen, request.spot or parsed.levels.spot
        if parsed.date:
            screen.options = with_maturity(screen.options, parsed.date)
        mismatch = spot and spot_mismatch(screen.options, spot, request.rate, None)
        if mismatch and not parsed.on_future:
            sheets[0].warn(f"{mismatch.message}.")
        screen.drop_incomplete("expiry")
        if "bid" in screen.options:
            screen.drop_unquoted()
        screen.drop_repeats()
    options = screen.options
    expiries = options.expiry.dt.strftime("%Y-%m-%d") if "expiry" in options else options.maturity
    return {
        "kind": "surface" if "volatility" in options else "chain",
        "quotes": len(options),
        "date": parsed.date and parsed.date.isoformat(),
        "spot": spot,
        "exercise": "american" if parsed.american else "european",
        "roots": sorted(set(options.root) - {""}),
        "expiries": sorted(set(expiries)),
        "strikes": [options.strike.min(), options.strike.max()],
        "dropped": screen.dropped,
    }


def _spreads(sheets: list[Sheet], request: Request) -> dict[str, object]:
    file = read_spreads(sheets[0], np.inf, date=request.date)
    return {"names": file.tickers, "tenors": [x for x in file.tenors if x < np.inf]}


def _tranches(sheets: list[Sheet], request: Request) -> dict[str, object]:
    file = read_tranche_quotes(sheets[0], date=request.date, maturity="all")
    found = {"tranches": file.points.tolist(), **file.terms}
    if isinstance(file.maturity, list):
        found["maturities"] = [x if isinstance(x, float) else str(x) for x in file.maturity]
    return found


def _svi(sheets: list[Sheet], request: Request) -> dict[str, object]:
    with naming(sheets[0].name):
        slices, date = read_slices(sheets[0], request.date)
    assets = slices.groupby("ticker", sort=False)
    return {
        "assets": list(slices.ticker.unique()),
        "date": date and date.isoformat(),
        "spots": assets.spot.first().tolist() if "spot" in slices else None,
        "slices": assets.size().tolist(),
        "maturities": assets.maturity.agg(["min", "max"]).to_numpy().tolist(),
    }


_READERS = dict(zip(TABLE_KINDS, [_history, _chain, _spreads, _tranches, _svi], strict=True))
