"""Delimited text files as people save them: any common encoding, separator and spelling."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import statistics
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

_MOST_BYTES = 2**29
_MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"]
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPACES = "[ '\u2019\u00a0\u202f]"  # what groups thousands, besides a point or a comma


class Table(NamedTuple):
    """Trimmed text cells, indexed by line number, without empty rows or empty columns."""

    cells: pd.DataFrame
    separator: str
    titles: list[list[str]]  # the rows above the header


def read_text(path: Path) -> str:
    """A file's text, whatever its encoding."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(_MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', 0) or error}.") from None
    if len(data) > _MOST_BYTES:
        raise ValueError(f"is larger than the limit of {_MOST_BYTES // 2**20} MB.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("is a workbook or an archive. Save it as text, such as CSV.")
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in (text := data.decode(encoding)):
            return text
    # Code pages agree on digits and plain letters, so a wrong guess can spoil only names.
    western = charset_normalizer.from_bytes(data, cp_isolation=["cp1252"]).best()
    guess = (None if b"\0" in data else western) or charset_normalizer.from_bytes(data).best()
    if guess is None or "\0" in str(guess):
        raise ValueError("is not text in any known encoding. Save it as UTF-8.")
    warnings.warn(
        f"{path} was read as {guess.encoding}. If names look wrong, save it as UTF-8.",
        stacklevel=2,
    )
    return str(guess)


def _has_two_columns(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 or (len(row) == 2 and not row[0])


def read_table(
    path: Path,
    is_header: Callable[[list[str]], bool] = _has_two_columns,
    wanted: str = "table with two columns or more",
) -> Table:
    """The cells of a file that is separated by commas, semicolons, tabs or bars."""
    text = read_text(path).rstrip("\x1a")
    lines = [line for line in text[:1_000_000].splitlines()[:50] if line.strip()]
    if not lines:
        raise ValueError("is empty.")
    # A comma comes last, since it may be a decimal mark between other separators.
    typical = {s: np.median([line.count(s) for line in lines]) for s in "\t;|,"}
    separator = next((s for s, count in typical.items() if count >= 1), ",")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = dict((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}.") from None
    rows = {line: row for line, row in rows.items() if any(row) and not row[0].startswith("#")}
    titles = list(itertools.takewhile(lambda row: not is_header(row), rows.values()))
    rows = dict(list(rows.items())[len(titles) :])
    if not rows:
        raise ValueError(f"has no {wanted}.")
    width = statistics.mode(map(len, rows.values()))
    if not any(any(row[width - 1 :]) for row in rows.values()):
        width -= 1  # most lines end with a separator
    for line, row in rows.items():
        if len(row) < width or any(row[width:]):
            raise ValueError(f"line {line} has {len(row)} fields, but most lines have {width}.")
    cells = pd.DataFrame([row[:width] for row in rows.values()], index=list(rows), dtype=object)
    cells = cells.loc[:, (cells != "").any()]
    return Table(cells.set_axis(range(cells.shape[1]), axis=1), separator, titles)


def parse_numbers(cells: pd.DataFrame, separator: str) -> pd.DataFrame:
    """Numbers, and NaN where a cell is blank. The cells together settle the decimal mark."""
    raw = pd.Series(cells.to_numpy().ravel(), dtype=str)
    present = ~raw.str.lower().isin(_MISSING)
    text = raw[present].str.replace("[$\u20ac\u00a3\u00a5]", "", regex=True).str.strip()
    mark = _decimal_mark(text, separator)
    group = "." if mark == "," else ","
    grouping = f"(?:{re.escape(group)}|{_SPACES})"
    grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}(?:{grouping}\d{{3}})+(?:{re.escape(mark)}\d*)?")
    text[grouped] = text[grouped].str.replace(grouping, "", regex=True)
    well_formed = text.str.fullmatch(
        r"[-+]?(?:\d+M?\d*|M\d+)(?:[eE][-+]?\d+)?".replace("M", f"[{mark}]")
    )
    if not well_formed.all():
        position = well_formed.idxmin()
        row, column = divmod(position, cells.shape[1])
        raise ValueError(
            f"line {cells.index[row]}, column {cells.columns[column]}: "
            f"{raw[position]!r} is not a number."
        )
    values = np.full(len(raw), np.nan)
    values[present] = text.str.replace(",", ".").astype(float)
    return pd.DataFrame(values.reshape(cells.shape), index=cells.index, columns=cells.columns)


def _decimal_mark(text: pd.Series, separator: str) -> str:
    # "1,234" could be either; any other use of a mark shows that it is the decimal one.
    votes = {}
    for mark in ".,":
        last = text[text.str.contains(rf"[{mark}]\d*(?:[eE][-+]?\d+)?$")]
        unclear = last.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+")
        votes[mark] = (int((~unclear).sum()), last[unclear])
    if votes["."][0] or votes[","][0]:
        return "." if votes["."][0] >= votes[","][0] else ","
    unclear = votes[","][1] if separator != ";" else pd.concat([votes[","][1], votes["."][1]])
    if len(unclear):
        raise ValueError(
            f"{unclear.iloc[0]!r} may hold a decimal mark or a thousands separator, and no other "
            "number settles it. Save the file with commas between fields and plain numbers."
        )
    return "."
