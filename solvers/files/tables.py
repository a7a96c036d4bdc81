"""The one way in for tables: delimited text as people save it, workbooks and DataFrames."""

import csv
import io
import itertools
import operator
import os
import re
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from ..messages import suggestion
from . import workbooks
from .dates import looks_like_date, parse_dates
from .numerals import parse_numbers
from .text import decoded, read_bytes

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_MOST_CELLS = 30_000_000
_MOST_TITLES = 30  # that are told from a header by their width
_COMMENT = re.compile(r"#(?!\d*$|[A-Z/0]+[!?]?$)")  # but not "#3", or a spreadsheet's "#N/A"


class Form(TypedDict, total=False):
    """What settles a file that could be read in two ways."""

    decimal: Literal[".", ","] | None
    day_first: bool | None
    sheet: str | None


class Table(NamedTuple):
    """Trimmed text cells, indexed by line number, without empty rows or empty columns."""

    cells: pd.DataFrame
    titles: list[list[str]]  # the rows above the header
    separator: str
    form: Form

    def numbers(self, cells: pd.DataFrame, fractions: Iterable[Any] = ()) -> pd.DataFrame:
        """NaN where a cell is blank. The columns `fractions` may hold percentages."""
        if not (may := cells.columns.isin(list(fractions))).any():
            return parse_numbers(cells, self.separator, self.form.get("decimal"))
        percent = cells.map(lambda cell: cell[1:].endswith("%")) & may
        values = self.numbers(cells.mask(percent, cells.map(lambda cell: cell[:-1])))
        return values.mask(percent, values / 100)

    def dates(self, cells: pd.Series, *, daily: bool = False) -> pd.Series:
        return parse_dates(cells, self.form.get("day_first"), daily)


def name_of(source: Source) -> str:
    """For messages."""
    return "DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)


def _has_two_columns(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 or (len(row) == 2 and not row[0])


def _reach(row: list[str]) -> int:
    """The place of its last filled cell."""
    return next(k for k in reversed(range(len(row))) if row[k])


def _header_of_dated(rows: list[list[str]]) -> Callable[[list[str]], bool]:
    """A title may hold separators too, but seldom ends in the table's last column."""
    start = (k for k, row in enumerate(rows[:_MOST_TITLES]) if _starts_with_a_date(row))
    first_day = next(start, 0)
    last_column = max(map(_reach, rows[first_day:]))

    def is_header(row: list[str]) -> bool:
        has_merged_cells = "" in itertools.dropwhile(operator.not_, row[: _reach(row)])
        return _has_two_columns(row) and (_reach(row) == last_column or has_merged_cells)

    return is_header if any(map(is_header, rows[:first_day])) else _has_two_columns


def _starts_with_a_date(row: list[str]) -> bool:
    """In the long layout a ticker may come first, and then a price must follow."""
    first, *others = filter(None, row)
    return looks_like_date(first) or (len(others) > 1 and looks_like_date(others[0]))


def read_table(
    source: Source,
    form: Form,
    is_header: Callable[[list[str]], bool] | None = None,
    wanted: str = "table with two columns or more",
) -> Table:
    """The cells from the first row that `is_header`. A DataFrame's header counts as line 1.

    Without `is_header`, the rows of data have dates.
    """
    _check(form)
    separator, numbered = _rows(source, form.get("sheet"))
    rows, count = {}, 0
    for line, row in numbered:
        count = _counted(count + len(row))
        row = [cell.strip() for cell in row]
        if any(row) and not _COMMENT.match(row[0]):
            rows[line] = row
    if not rows:
        raise ValueError("is empty.")
    is_header = is_header or _header_of_dated(list(rows.values()))
    titles = list(itertools.takewhile(lambda row: not is_header(row), rows.values()))
    rows = dict(list(rows.items())[len(titles) :])
    if not rows:
        raise ValueError(f"has no {wanted}.")
    _drop_footnotes(rows, name_of(source))
    return Table(_rectangle(rows, padded=not separator), titles, separator, form)


def _check(form: Form) -> None:
    if strange := set(form) - set(Form.__annotations__):
        hint = suggestion(min(strange), Form.__annotations__)
        raise TypeError(f"There is no option {min(strange)}.{hint}")
    if form.get("decimal") not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {form["decimal"]!r}.')
    if form.get("day_first") not in (None, True, False):
        raise ValueError(f"day_first must be true or false, got {form['day_first']!r}.")


def _counted(cells: int) -> int:
    if cells > _MOST_CELLS:
        raise ValueError(f"has more cells than the limit of {_MOST_CELLS:,}.")
    return cells


def _rows(source: Source, sheet: str | None) -> tuple[str, Iterable[tuple[int, list[str]]]]:
    """The separator, which is empty for a workbook, and the rows with their line numbers."""
    if isinstance(source, pd.DataFrame):
        _counted(source.size)
        counts_rows = source.index.names == [None] and source.index.dtype.kind in "iu"
        return ",", _delimited(source.to_csv(index=not counts_rows), ",")
    data = read_bytes(Path(source))
    if workbooks.is_workbook(data):
        return "", enumerate(workbooks.sheet_rows(data, sheet), 1)
    text = decoded(data, Path(source)).rstrip("\x1a")
    lines = [line for line in text[:1_000_000].splitlines()[:50] if line.strip()] or [""]
    # A comma comes last, since it may be a decimal mark between other separators.
    typical = {s: np.median([line.count(s) for line in lines]) for s in "\t;|,"}
    separator = next((s for s, count in typical.items() if count >= 1), ",")
    _counted(text.count(separator) + text.count("\n"))
    return separator, _delimited(text, separator)


def _delimited(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}.") from None


def _drop_footnotes(rows: dict[int, list[str]], name: str) -> None:
    """Words alone in their row, below a table of several columns."""
    wide = sum(map(bool, next(iter(rows.values())))) > 1
    while wide and len(rows) > 2:
        line, (first, *others) = next(reversed(rows.items()))
        if any(others) or not re.match(r"\D+ ", first):
            return
        warnings.warn(f"{name}: line {line} is taken for a note: {first!r:.60}", stacklevel=4)
        del rows[line]


def _rectangle(rows: dict[int, list[str]], padded: bool) -> pd.DataFrame:
    if padded:  # a workbook leaves out the empty cells at the end of a row
        width = max(map(len, rows.values()))
        _counted(width * len(rows))
        rows = {line: row + [""] * (width - len(row)) for line, row in rows.items()}
    width = statistics.mode(map(len, rows.values()))
    if not any(any(row[width - 1 :]) for row in rows.values()):
        width -= 1  # most lines end with a separator
    for line, row in rows.items():
        if len(row) < width or any(row[width:]):
            raise ValueError(f"line {line} has {len(row)} fields, but most lines have {width}.")
    cells = pd.DataFrame([row[:width] for row in rows.values()], index=list(rows), dtype=object)
    cells = cells.loc[:, (cells != "").any()]
    return cells.set_axis(range(cells.shape[1]), axis=1)
