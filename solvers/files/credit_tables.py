"""Files of default swap spreads, and of tranche quotes."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from ..messages import naming, suggestion
from .tables import Form, Source, name_of, read_table

BASIS_POINT = 1e-4
_TENOR = re.compile(r"(?:spread|cds)?(\d+(?:[.,]\d+)?)(y|yrs?|years?|m|mo|months?)(?:spread|cds)?")
_UNIT = re.compile(r"(?:pct|percent|bps?)$")
_SPREAD_COLUMNS = {
    "ticker": ("ticker", "name", "entity", "referenceentity", "issuer", "company", "symbol"),
    "spread": ("spread", "cds", "cdsspread", "parspread"),
    "recovery": ("recovery", "recoveryrate"),
    "notional": ("notional", "weight"),
    "sector": ("sector", "industry"),
}
_QUOTE_COLUMNS = {
    "attach": ("attach", "attachment", "attachmentpoint", "lower"),
    "detach": ("detach", "detachment", "detachmentpoint", "upper"),
    "running": ("running", "runningspread", "spread", "coupon"),
    "upfront": ("upfront",),
    "maturity": ("t", "maturity", "tenor"),
    "index": ("index", "indexspread"),
    "rate": ("r", "rate"),
    "recovery": _SPREAD_COLUMNS["recovery"],
    "date": ("date",),
}


class SpreadFile(NamedTuple):
    """`terms` holds what else the file says of each name: its recovery, notional or sector."""

    tickers: list[str]
    tenors: list[float]
    spreads: np.ndarray
    terms: dict[str, Any]


class TrancheFile(NamedTuple):
    """`terms` holds what the file says of them all: maturity, index spread, rate or recovery."""

    points: np.ndarray
    running: np.ndarray
    upfront: np.ndarray
    terms: dict[str, float]


class _Columns:
    """A table's columns by meaning. A tenor's meaning is its years."""

    def __init__(
        self,
        source: Source,
        form: Form,
        spellings: dict[str, Sequence[str]],
        is_key: Callable[[Any], bool],
        wanted: str,
    ) -> None:
        self._meanings = {each: name for name, known in spellings.items() for each in known}
        table = self._table = read_table(
            source, form, lambda row: any(is_key(self._meaning(x)) for x in row), wanted
        )
        self._headers = table.cells.iloc[0]
        self.cells, self.places = table.cells.iloc[1:], dict[Any, int]()
        if self.cells.empty:
            raise ValueError("has no rows below its header.")
        for place, header in enumerate(self._headers):
            if (meaning := self._meaning(header)) in self.places:
                first = self._headers[self.places[meaning]]
                raise ValueError(f"the columns {first!r} and {header!r} mean the same. Keep one.")
            if meaning is not None:
                self.places[meaning] = place

    def _meaning(self, header: str) -> Any:
        plain = _UNIT.sub("", re.sub(r"[^a-z0-9.,]", "", header.lower()))
        if tenor := _TENOR.fullmatch(plain):
            return float(tenor[1].replace(",", ".")) / (12 if tenor[2][0] == "m" else 1)
        return self._meanings.get(plain.strip("."))

    def text(self, meaning: Any) -> pd.Series:
        return self.cells[self.places[meaning]]

    def numbers(self, meaning: Any, unit: float = 1.0, blank: float | None = None) -> np.ndarray:
        """In `unit`, unless the header or the cell names another."""
        header, text = self._headers[self.places[meaning]], self.text(meaning)
        if re.search(r"%|pct|percent", header.lower()):
            unit = 0.01
        elif re.search(r"bps?\W*$", header.lower()):
            unit = BASIS_POINT
        # All the numbers together settle the decimal mark.
        numeric = [k for name, k in self.places.items() if name not in ("ticker", "sector", "date")]
        cells = self.cells[numeric].set_axis(self._headers[numeric], axis=1)
        bare = cells.replace(r"(?i)(?<=\d)\s*(%|bps?|y)$", "", regex=True)
        values = self._table.numbers(bare)[header].to_numpy()
        if blank is None:
            self.refuse(np.isnan(values), f"{header} is blank")
        units = np.select(
            [text.str.endswith("%"), text.str.contains("(?i)bps?$")], [0.01, BASIS_POINT], unit
        )
        return np.where(np.isnan(values), blank or 0, values * units)

    def refuse(self, faulty: Any, cause: str) -> None:
        if np.any(faulty):
            raise ValueError(f"line {self.cells.index[np.argmax(faulty)]}: {cause}.")


def read_spreads(
    source: Source,
    maturity: float,
    tenors: Sequence[float] | None = None,
    tickers: Sequence[str] | None = None,
    **form: Unpack[Form],
) -> SpreadFile:
    """Default swap spreads: by default of all names, up to the tenor that reaches `maturity`."""
    with naming(name_of(source)):
        table = _Columns(
            source,
            form,
            _SPREAD_COLUMNS,  # type: ignore[arg-type]
            lambda meaning: isinstance(meaning, float) or meaning == "spread",
            "header with tenors such as 5Y, or with a spread",
        )
        names = _chosen_names(table, tickers)
        columns: dict[float, Any] = {k: k for k in table.places if isinstance(k, float)}
        columns = columns or {maturity: "spread"}
        offered = sorted(columns)
        tenors = tenors or offered[: np.searchsorted(offered, maturity - 1e-9) + 1]
        if absent := set(tenors) - set(offered):
            listed = ", ".join(f"{tenor:g}" for tenor in offered)
            raise ValueError(f"has no tenor of {min(absent):g} years, only {listed}.")
        spreads = np.stack([table.numbers(columns[tenor], BASIS_POINT) for tenor in tenors], 1)
        table.refuse((spreads <= 0).any(axis=1), "a spread must be positive")
        labelled = [bool(re.match(r"(?i)(total|sum|average|mean)s?\W*$", x)) for x in names]
        sums = spreads.sum(axis=0) / np.array([2, len(names)])[:, None, None]
        pooled = np.isclose(spreads, sums, rtol=1e-3).all(axis=2).any(axis=0)
        table.refuse(pooled & labelled, "this looks like a total, not a name. Remove it")
        if spreads.max() < BASIS_POINT:
            raise ValueError("every spread is below 1. Give them in basis points: 1% is 100.")
        terms: dict[str, Any] = {}
        if "recovery" in table.places:
            terms["recovery"] = recovery = table.numbers("recovery")
            wanted = "recovery must be at least 0 and below 1; 40% is written 0.4"
            table.refuse((recovery < 0) | (recovery >= 1), wanted)
        if "notional" in table.places:
            terms["notional"] = table.numbers("notional")
            table.refuse(terms["notional"] <= 0, "notional must be positive")
        terms = {name: x if np.ptp(x) else x[0] for name, x in terms.items()}
        if "sector" in table.places:
            table.refuse(table.text("sector") == "", "the sector is blank")
            terms["sectors"] = table.text("sector").tolist()
        return SpreadFile(names, list(tenors), spreads, terms)


def _chosen_names(table: _Columns, tickers: Sequence[str] | None) -> list[str]:
    """Leave only their rows in the table."""
    if "ticker" not in table.places and 0 not in table.places.values():
        table.places["ticker"] = 0
    if "ticker" in table.places:
        names = table.text("ticker")
    else:
        names = pd.Series([f"N{k + 1}" for k in range(len(table.cells))], table.cells.index)
    table.refuse(names == "", "the name is blank")
    if (again := names.duplicated()).any():
        table.refuse(again, f"{names[again].iloc[0]!r} is there twice. Give one row for each name")
    lines = dict(zip(names, names.index, strict=True))
    for k, ticker in enumerate(tickers or ()):
        if ticker not in lines:
            raise ValueError(f"has no name {ticker!r}.{suggestion(ticker, lines)}")
        if ticker in tickers[:k]:  # type: ignore[index]
            raise ValueError(f"tickers has {ticker!r} twice.")
    table.cells = table.cells.loc[[lines[name] for name in tickers or lines]]
    return list(tickers or lines)


def read_tranche_quotes(source: Source, **form: Unpack[Form]) -> TrancheFile:
    """One day's quotes of one maturity, a row for each tranche."""
    with naming(name_of(source)):
        table = _Columns(
            source,
            form,
            _QUOTE_COLUMNS,  # type: ignore[arg-type]
            lambda meaning: meaning == "attach",
            "header with attach, detach and running_bp",
        )
        for name in ("detach", "running"):
            if name not in table.places:
                raise ValueError(f"has no {name} column.")
        points = np.stack([table.numbers("attach"), table.numbers("detach")], axis=1)
        table.refuse(points.max(axis=1) > 1, "a point is above 1; 3% is written 0.03, or 3%")
        table.refuse(points[:, 0] < 0, "attach is negative")
        table.refuse(points[:, 0] >= points[:, 1], "detach must be above attach")
        running = table.numbers("running", BASIS_POINT)
        upfront = table.numbers("upfront", blank=0.0) if "upfront" in table.places else 0 * running
        table.refuse(np.abs(upfront) >= 1, "upfront must be a fraction; or name it upfront_pct")
        table.refuse((running < 0) | (np.maximum(running, upfront) <= 0), "nothing is paid")
        if "date" in table.places:
            dates = table.text("date")
            table.refuse(dates != dates.iloc[0], "the date changes. Keep one day's quotes")
        terms = {}
        for name in ("maturity", "index", "rate", "recovery"):
            if name in table.places:
                values = table.numbers(name, BASIS_POINT if name == "index" else 1.0)
                table.refuse(values != values[0], f"the {name} changes. Keep the quotes of one")
                terms[name] = float(values[0])
        table.refuse(pd.DataFrame(points).duplicated(), "this tranche is there twice")
        return TrancheFile(points, running, upfront, terms)
