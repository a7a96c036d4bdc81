"""Files of tranche quotes, with a row or some columns for each tranche."""

import datetime
import itertools
import re
from typing import Any, ClassVar, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxtensor.extend import WithAttributes

from ..contracts.day_counts import DateLike
from ..contracts.schedules import Conventions, Maturities
from .credit_columns import CreditColumns
from .options import Form
from .sheets import Sheet, Source, open_sheet
from .tables import ENOUGH, sample, share
from .tranche_maturities import keep_maturities
from .vocabulary import FRACTIONS, TRANCHES, Match

_POINT = r"(\d+(?:[.,]\d+)?) ?%?"
_POINTS = re.compile(rf"(?i)(?<![\d.,-]){_POINT} ?(?:[-_\u2013]|to) ?{_POINT}(?![-\d])")
_HOW = "or set the option units"


class _TrancheFile(NamedTuple):
    points: np.ndarray
    running: np.ndarray
    upfront: np.ndarray
    terms: dict[str, float]


class TrancheFile(WithAttributes, _TrancheFile):  # type: ignore[misc]
    """`terms` holds what the file says of them all: maturity, index spread, rate or recovery.

    Attributes:
        maturity: As `Tranches` takes it: one, or that of each quote. None if the file has none.
        spreads: The index's, as `TrancheQuotes` takes them: one, or that of each maturity.
    """

    _static: ClassVar = ("maturity",)
    maturity: Maturities | None
    spreads: float | list[float] | None


def read_tranche_quotes(
    source: Source,
    *,
    date: datetime.date | None = None,
    maturity: Maturities | None = None,
    trade_date: DateLike | None = None,
    **form: Unpack[Form],
) -> TrancheFile:
    """One day's quotes. If the file has several days, `date` picks, or else `trade_date`.

    If it has several maturities, `maturity` is one of them, a list, or "all". With a `trade_date`,
    a column of maturity dates prevails over one of tenors.
    """
    conventions = Conventions.of(4, trade_date, None)
    with open_sheet(source, form) as sheet:
        table = CreditColumns.of_day(sheet, TRANCHES, in_header, date or conventions.trade_date)
        _pass_over_index_name(table)
        ends = keep_maturities(table, maturity, conventions)
        is_wide = any(map(in_header, table.headers)) and not table.best("attach")
        points, running, upfront, lines = (
            _from_columns(table, ends) if is_wide else _from_rows(table)
        )
        if (is_wide or len(upfront) >= ENOUGH) and np.abs(upfront).max() >= 1:
            upfront = _from_percent(sheet, "upfront", upfront)

        def refuse(faulty: np.ndarray, cause: str) -> None:
            table.refuse(table.body.index.isin(lines[faulty]), cause)

        refuse(points.max(axis=1) > 1, f"a point is above 1; 3% is written 0.03, or 3%; {_HOW}")
        refuse(points[:, 0] < 0, "attach is negative")
        refuse(points[:, 0] >= points[:, 1], "detach must be above attach")
        refuse(np.abs(upfront) >= 1, f"upfront must be a fraction; or name it upfront_pct, {_HOW}")
        refuse((running < 0) | (np.maximum(running, upfront) <= 0), "nothing is paid")
        ends = ends[lines]
        terms, spreads = _terms(table), _index_spreads(table, ends)
        twice = pd.DataFrame(points).assign(end=ends.to_numpy()).duplicated().to_numpy()
        refuse(twice, "this tranche is there twice")
        if ends.nunique() > 1:
            return TrancheFile(
                points, running, upfront, terms, maturity=list(ends), spreads=spreads
            )
        end, spread = ends.iloc[0], spreads and spreads[0]
        shared = {"maturity": end, "index": spread}
        terms = {name: float(x) for name, x in shared.items() if isinstance(x, float)} | terms
        return TrancheFile(points, running, upfront, terms, maturity=end, spreads=spread)


def _points(text: str) -> tuple[float, float] | None:
    """Of a label such as "3-7%". They are in percent, unless both are below 1."""
    if not (found := _POINTS.search(text[:100])):
        return None
    attach, detach = (float(x.replace(",", ".")) for x in found.groups())
    scale = 100 if detach > 1 or "%" in found[0] else 1
    return (attach / scale, detach / scale) if attach < detach <= 100 else None


def in_header(header: str) -> tuple[tuple[float, float], str] | None:
    """The tranche and the role, "running" or "upfront", of a header like Equity_0_3_Spread."""
    if not (points := _points(header)):
        return None
    match = TRANCHES.match(_POINTS.sub(" ", header))
    return (points, match.role) if match and match.role in ("running", "upfront") else None


def _pass_over_index_name(table: CreditColumns) -> None:
    for place in table.best("index"):
        first, *others = table.body[place].unique()
        if not others and first[:1].isalpha():
            table.matches[place] = None


def _from_rows(table: CreditColumns) -> tuple[np.ndarray, ...]:
    """The points, the running spread, the upfront and the line of each quote."""
    lower, upper = table.one("attach"), table.one("detach")
    labelled = [k for k in table.body if share(sample(table.body[k]), _points) > 0.5]
    labelled.sort(key=lambda k: -share(sample(table.body[k]), _points))
    if lower is not None and upper is not None:
        points = np.stack([table.numbers(k, "points", "fraction") for k in (lower, upper)], axis=1)
        if len(points) >= ENOUGH and points[:, 1].min() > 1:
            points = _from_percent(table.sheet, "points", points)
    elif labelled:
        table.matches[labelled[0]] = Match("tranche")
        labels = table.cells(labelled[0], "tranche")
        others = labels.map(_points).isna()
        unclear = others & ~labels.str.contains("index", case=False)
        table.refuse(unclear, "the tranche needs its points, as in 3-7%")
        if others.any():
            table.sheet.warn(f"line {others.idxmax()} quotes the index, and is left out.")
            table.body = table.body[~others]
        points = np.array([_points(x) for x in labels[~others]])
    else:
        role = "attach" if lower is None else "detach"
        raise table.missing(
            f"has no {role} column, in a header with attach, detach and running_bp", role
        )
    if (place := table.one("running")) is None:
        raise table.missing("has no running column", "running")
    running = table.numbers(place, "spread", "bp")
    upfront = 0 * running
    if (place := table.one("upfront")) is not None:
        upfront = table.numbers(place, "upfront", "fraction", blank=0.0)
    return points, running, upfront, table.body.index.to_numpy()


def _from_columns(table: CreditColumns, ends: pd.Series) -> tuple[np.ndarray, ...]:
    cause = "this is a second row of quotes. Give each row its date and tenor"
    table.refuse(ends.duplicated(), cause)
    quotes: dict[tuple[float, float], dict[str, int]] = {}
    for place, found in enumerate(map(in_header, table.headers)):
        if found and any(table.body[place]):
            table.matches[place] = Match("quote")
            table.headers[place] = _POINTS.sub(r"\1-\2", table.headers[place])  # its % is no unit
            if quotes.setdefault(found[0], {}).setdefault(found[1], place) != place:
                raise ValueError(f"has a second column for {table.headers[place]!r}. Keep one.")
    if bare := [x["upfront"] for x in quotes.values() if "running" not in x]:
        raise ValueError(
            f"has no running spread to go with {table.headers[bare[0]]!r}. Add its column."
        )
    table.refuse([not quotes], "no tranche is quoted")
    each: list[tuple[Any, ...]] = []
    for points, places in quotes.items():
        is_quoted = (table.body[list(places.values())] != "").any(axis=1).to_numpy()
        is_blank = table.body[places["running"]] == ""
        table.refuse(is_quoted & is_blank, f"{table.headers[places['running']]} is blank")
        running = table.numbers(places["running"], "spread", "bp", blank=0.0)
        upfront = 0 * running
        if "upfront" in places:
            upfront = table.numbers(places["upfront"], "upfront", "fraction", blank=0.0)
        rows = zip(running, upfront, table.body.index, strict=True)
        each += [(points, *row) for row in itertools.compress(rows, is_quoted)]
    return tuple(map(np.array, zip(*sorted(each, key=lambda x: x[-1]), strict=True)))


def _from_percent(sheet: Sheet, role: str, values: np.ndarray) -> np.ndarray:
    """Unless a unit was named."""
    if sheet.units.get(role) != "fraction" or role in sheet.given_units:
        return values
    sheet.units[role] = "percent"
    sheet.warn(f"the {role} values are taken to be in percent, since they pass 1.")
    return values / FRACTIONS["percent"]


def _terms(table: CreditColumns) -> dict[str, float]:
    terms = {}
    for name in ("rate", "recovery"):
        if (place := table.one(name)) is not None:
            values = table.numbers(place, name, "fraction", most=1)
            table.refuse(values != values[0], f"the {name} changes. Keep the quotes of one")
            table.refuse(values > 1, f"the {name} is over 100%. Write 5% as 0.05, {_HOW}")
            terms[name] = float(values[0])
    return terms


def _index_spreads(table: CreditColumns, ends: pd.Series) -> list[float] | None:
    """One for each maturity, in their order."""
    if (place := table.one("index")) is None:
        return None
    values = pd.Series(table.numbers(place, "index", "bp"), table.body.index)[ends.index]
    groups = values.groupby(ends.to_numpy(), dropna=False)
    changes = values.index[values != groups.transform("first")]
    table.refuse(table.body.index.isin(changes), "the index changes. Keep the quotes of one")
    return groups.first().tolist()
