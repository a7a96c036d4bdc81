"""A book's results as JSON, CSV and a workbook."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtensor.extend import write_atomically

from ..book.results import BookValue, TradeValue
from ..book.scenarios import Move
from ..estimates import Greeks, named_greeks
from .greeks_results import greeks_report

Rows = list[list[str | float | None]]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BY_TICKER, _SHARED = ("delta", "gamma", "vega"), ("theta", "rho")
_COLUMNS = ("id", "quantity", "price", "error", "value", "method", "failure")


def book_report(book: BookValue, seconds: float) -> dict[str, Any]:
    """The object that `jaxtensor book --json` prints."""
    return {
        "trades": list(map(_trade_report, book.trades)),
        "value": book.value,
        "error": book.error,
        "failed": list(book.failed),
        "scenarios": [each._asdict() for each in book.scenarios],
        "assets": list(book.tickers),
        **({} if book.greeks is None else greeks_report(book.greeks)),
        "seconds": seconds,
    }


def _trade_report(trade: TradeValue) -> dict[str, Any]:
    if trade.failure is not None:
        return {"id": trade.id, "failure": trade.failure}
    report = {name: getattr(trade, name) for name in (*_COLUMNS[:-1], "tickers")}
    if trade.scenarios:
        report["scenarios"] = [each._asdict() for each in trade.scenarios]
    return report | ({} if trade.greeks is None else dict(greeks_report(trade.greeks)))


def write_book(path: Path, book: BookValue) -> None:
    """A workbook for a name that ends in .xlsx, and otherwise the trades as CSV."""
    is_workbook = path.suffix.lower() == ".xlsx"
    write_atomically(path, _workbook(book) if is_workbook else _csv(_trade_rows(book)))


def _trade_rows(book: BookValue) -> Rows:
    """Greeks and scenarios are the position's, so that each column sums to the book's."""
    traded = {ticker for trade in book.trades for ticker in trade.tickers}
    columns = list(_COLUMNS)
    if book.greeks is not None:
        names = named_greeks(book.greeks)
        columns += [name for name in _SHARED if name in names]
        columns += [
            f"{g} {x}" for g in _BY_TICKER if g in names for x in book.tickers if x in traded
        ]
    columns += [f"value at {Move(*each[:2])}" for each in book.scenarios]
    cells = (trade._asdict() | dict(_risk_cells(trade)) for trade in book.trades)
    return [list(columns), *([own.get(column) for column in columns] for own in cells)]


def _risk_cells(trade: TradeValue) -> Iterator[tuple[str, float]]:
    for each in trade.scenarios:
        yield f"value at {Move(*each[:2])}", each.value
    for name, greek in ({} if trade.greeks is None else named_greeks(trade.greeks)).items():
        values = (np.ravel(greek.value) * np.array(trade.quantity)).tolist()
        if name in _SHARED:
            yield name, sum(values)
        elif name in _BY_TICKER and len(values) == len(trade.tickers):
            yield from zip((f"{name} {x}" for x in trade.tickers), values, strict=True)


def _greek_rows(greeks: Greeks, tickers: Sequence[str]) -> Rows:
    found = {k: x for k, x in named_greeks(greeks).items() if k in (*_BY_TICKER, "dividend")}
    header = ["ticker", *(name + end for name in found for end in ("", " stderr"))]
    numbers = np.array([part for greek in found.values() for part in greek]).T.tolist()
    return [list(header), *([x, *row] for x, row in zip(tickers, numbers, strict=True))]


def _total_rows(book: BookValue) -> Rows:
    rows: Rows = [["name", "value"], ["value", book.value], ["error", book.error]]
    rows += [["trades", len(book.trades)], ["failed trades, not in any total", len(book.failed)]]
    for name, greek in ({} if book.greeks is None else named_greeks(book.greeks)).items():
        if name in _SHARED:
            rows += [[name, float(greek.value)], [f"{name} stderr", float(greek.stderr)]]
    return rows


def _csv(rows: Rows) -> bytes:
    """CSV has no types, so an apostrophe marks text that a spreadsheet would run as a formula."""

    def safe(cell: object) -> object:
        is_risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{cell}" if is_risky else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(safe, row) for row in rows)
    # Excel reads UTF-8 only after a byte-order mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _workbook(book: BookValue) -> bytes:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell  # type: ignore[import-untyped]

    sheets = {"Trades": _trade_rows(book), "Total": _total_rows(book)}
    if book.greeks is not None:
        sheets["Greeks"] = _greek_rows(book.greeks, book.tickers)
    if book.scenarios:
        sheets["Scenarios"] = [list(book.scenarios[0]._fields)]
        sheets["Scenarios"] += [[x.spot, x.volatility, x.value, x.error] for x in book.scenarios]
    workbook, data = openpyxl.Workbook(write_only=True), io.BytesIO()

    def cell(sheet: object, value: object) -> object:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type, text.quotePrefix = "s", value.startswith(_FORMULA_STARTS)
        return text

    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        sheet.freeze_panes = "B2"
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    workbook.save(data)
    return data.getvalue()
