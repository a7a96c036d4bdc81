"""A table of raw SVI slices, with a row for each asset and expiry."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from .chain_fields import check_times
from .columns import Columns, choose, header_row
from .dates import holds_dates
from .expiries import start_of
from .numerals import is_blank
from .screening import QuoteScreen, refuse_line
from .sheets import Sheet
from .tables import first_rows, on_one_day, sample
from .vocabulary import FRACTIONS, SVI, TIMES

PARAMETERS = ("a", "b", "rho", "m", "sigma")

_OPTIONAL = ("k_min", "k_max", "spot", "forward", "discount")
_RATES = ("rate", "dividend")
_MOST_YEARS = 50
_RANGES = {
    "b": ("zero or positive", lambda x: x >= 0),
    "rho": ("from -1 to 1", lambda x: x.abs() <= 1),
    **dict.fromkeys(("sigma", "spot", "forward"), ("positive", lambda x: x > 0)),
    "discount": ("a factor, above 0 and near 1 at most", lambda x: (x > 0) & (x < 1.5)),
}


def holds_slices(sheet: Sheet) -> bool:
    """By most of the parameters, so that a missing one can be named, and by an expiry."""
    for row in first_rows(sheet):
        roles = {x.role for cell in row[:60] if (x := SVI.match(cell))} | set(sheet.given_columns)
        if len(roles & set(PARAMETERS)) >= 4 and "expiry" in roles:
            return True
    return False


def stem_of(sheet: Sheet) -> str:
    """The name of a file's only asset."""
    name = Path(sheet.name.removesuffix(".gz"))
    return name.stem


def read_slices(
    sheet: Sheet, date: datetime.date | None
) -> tuple[pd.DataFrame, datetime.date | None]:
    """The slices as of `date`, and the file's own day, if it shows one.

    They have `line`, `ticker`, `maturity` and the parameters; and those of `k_min`, `k_max`,
    `spot`, `forward`, `rate` and `dividend` that the file gives. A discount factor becomes a rate.
    """
    columns = Columns.below(sheet, header_row(sheet, SVI.match), SVI)
    if columns.body.empty:
        raise ValueError("has no slices.")
    slices = _numbers(columns).assign(ticker=_tickers(columns), line=columns.body.index)
    slices, own = _dated(columns, slices, date)
    years = slices.maturity.where(slices.maturity > 0)
    if "discount" in slices:
        slices["rate"] = -np.log(slices.pop("discount")) / years
    if own and date and date != own:
        sheet.warn(f"is of {own}, and is used for {date}. Each expiry keeps its volatilities.")
        slices["maturity"] -= (date - own).days / 365
        slices[["a", "b"]] = slices[["a", "b"]].mul(slices.maturity / years, axis=0)
    screen = QuoteScreen(slices)
    screen.drop("expired", ~(np.minimum(slices.maturity, years) > 0))
    screen.drop_repeats()
    if screen.dropped:
        sheet.warn(f"{len(screen.options)} slices are used. Left out: {screen.summary()}.")
    _check(screen.options)
    return screen.options, own


def _numbers(columns: Columns) -> pd.DataFrame:
    found = {role: columns.one(role) for role in (*PARAMETERS, *_OPTIONAL, *_RATES)}
    if missing := [role for role in PARAMETERS if found[role] is None]:
        raise columns.missing(f"has SVI slices without the parameter {missing[0]}", missing[0])
    # Of two columns that say the same, the one without a convention is used.
    unused = {"rate": found["discount"], "dividend": found["forward"]}
    places = {x: k for x, k in found.items() if k is not None and unused.get(x) is None}
    cells = pd.DataFrame({role: columns.cells(k, role) for role, k in places.items()})
    values, divisors = columns.table.amounts(cells, dict.fromkeys(_RATES, ("percent", "bp")))
    for role, place in places.items():
        if role in _RATES:
            unit = SVI.unit(columns.headers[place], FRACTIONS) or "fraction"
            unit = columns.sheet.units[role] = columns.sheet.given_units.get(role, unit)
            values[role] /= divisors[role].fillna(FRACTIONS[unit])
        lines = values.assign(line=values.index)
        refuse_line(lines, values[role].isna(), f"the {role} is blank.")
        wanted, holds = _RANGES.get(role, ("finite", np.isfinite))
        if role in _RATES:
            wanted = f"a fraction. If it is not, give --unit {role}=percent"
            holds = lambda x: x.abs() < 0.5  # noqa: E731
        refuse_line(lines, ~holds(values[role]), f"the {role} must be {wanted}.")
    return values


def _tickers(columns: Columns) -> pd.Series | str:
    """A column that counts the rows names no assets. A name may stand on its first row alone."""
    place = columns.one("ticker")
    if place is None or (columns.body[place].is_unique and columns.body[place].str.isdigit().all()):
        return stem_of(columns.sheet)
    names = columns.cells(place, "ticker")
    names = names.mask(names.map(is_blank)).ffill()
    if pd.isna(names.iloc[0]):
        raise ValueError(f"line {names.index[0]}: the asset's name is blank.")
    return names.groupby(names.str.normalize("NFKC").str.casefold()).transform("first")


def _dated(
    columns: Columns, slices: pd.DataFrame, date: datetime.date | None
) -> tuple[pd.DataFrame, datetime.date | None]:
    """One day's slices with their `maturity`, and that day. Without one, `date` serves."""
    table, own = columns.table, None
    if (place := columns.one("date")) is not None:
        days = table.dates(columns.cells(place, "date"))
        kept = on_one_day(days, slices.line, date)
        slices, own = slices[kept], days[kept].max().date()
    expiries, years = (x if x is None else x[slices.index] for x in _expiries(columns))
    if years is not None and expiries is not None:
        own = own or start_of(expiries, years)
    if expiries is not None and (today := own or date):
        years = (expiries - pd.Timestamp(today)).dt.days / 365
    if years is None:
        raise ValueError("has dates of expiry, but no date of its own. Give the valuation date.")
    if expiries is not None and not (own or date):
        columns.sheet.warn(
            "the times to expiry disagree with the dates of expiry. The times are used."
        )
    slices = slices.assign(maturity=years)
    refuse_line(slices, years.isna(), "the expiry is blank.")
    advice = "Set the option expiry_unit to days, months or years."
    refuse_line(slices, years > _MOST_YEARS, f"the expiry is over {_MOST_YEARS} years. {advice}")
    return slices, own


def _expiries(columns: Columns) -> tuple[pd.Series | None, pd.Series | None]:
    """As dates and as years. Either may have a column called maturity."""
    places = [k for k in range(len(columns.headers)) if columns.role(k) == "expiry"]
    places = [k for k in places if columns.is_chosen(k)] or places
    if not places or not columns.best("expiry"):
        raise columns.missing("needs a column expiry or maturity", "expiry")
    dated = [k for k in places if holds_dates(sample(columns.body[k]))]
    timed, expiries, years = [k for k in places if k not in dated], None, None
    if len(dated) > 1:
        raise ValueError(f"has several columns with dates of expiry. {choose('expiry')}")
    if dated:
        expiries = columns.table.dates(columns.cells(dated[0], "expiry"))
    if timed:
        place = min(timed, key=lambda k: columns.matches[k] or ())
        header, cells = columns.headers[place], columns.cells(place, "time")
        check_times(cells)
        named = "days" if "dte" in SVI.words(header) else SVI.unit(header, TIMES)
        unit = columns.sheet.units["time"] = (
            columns.sheet.form.get("expiry_unit") or named or "years"
        )
        values, divisors = columns.table.amounts(cells.to_frame(header), {header: TIMES})
        years = values[header] / divisors[header].fillna(TIMES[unit])
    return expiries, years


def _check(slices: pd.DataFrame) -> None:
    again = slices.duplicated(["ticker", "maturity"])
    refuse_line(slices, again, f"this asset has a second slice of one expiry. {choose('ticker')}")
    if "spot" in slices:
        first = slices.groupby("ticker").spot.transform("first")
        differs = (slices.spot / first - 1).abs() > 1e-6
        refuse_line(slices, differs, f"the spot differs from its asset's first. {choose('ticker')}")
    if {"k_min", "k_max"} <= set(slices):
        refuse_line(slices, slices.k_min >= slices.k_max, "k_min must be below k_max.")
    # The variance is convex, so its least within the range is at the vertex or an end.
    rho = slices.rho.clip(-1 + 1e-12, 1 - 1e-12)
    vertex = slices.m - rho * slices.sigma / np.sqrt(1 - rho**2)
    away = vertex.clip(slices.get("k_min", 0), slices.get("k_max", 0)) - slices.m
    least = slices.a + slices.b * (rho * away + np.hypot(away, slices.sigma))
    refuse_line(slices, least <= 0, "the total variance is not positive at every strike.")
