"""A sheet of an xlsx workbook, as rows of text."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..messages import suggestion
from .text import MOST_BYTES


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheet_rows(data: bytes, sheet: str | None) -> Iterator[list[str]]:
    """The values that the spreadsheet last showed. No formula is evaluated."""
    import openpyxl  # slow to load

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise _Refusal(f"unpacks to more than the limit of {MOST_BYTES // 2**20} MB.")
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for row in _chosen(book, sheet).iter_rows():
            yield [_text(cell) for cell in row]
    except _Refusal as error:
        raise ValueError(str(error)) from None
    except Exception:  # a damaged archive can raise nearly anything
        raise ValueError("is a damaged workbook. Save it again, as xlsx or CSV.") from None


class _Refusal(Exception):
    pass


def _chosen(book: Any, name: str | None) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state wrong ones
    if name is not None:
        by_name = {sheet.title.casefold(): sheet for sheet in book.worksheets}
        if name.casefold() not in by_name:
            raise _Refusal(f"has no sheet {name!r}.{suggestion(name, book.sheetnames)}")
        return by_name[name.casefold()]
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(map(any, sheet.iter_rows(values_only=True)))]
    if len(filled) > 1:
        names = ", ".join(repr(sheet.title) for sheet in filled)
        raise _Refusal(f"has the sheets {names}. Choose one with the option sheet.")
    return (filled or book.worksheets)[0]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    # Shown as a percentage, it must stay one: its column's name may say so too.
    if type(value) in (int, float) and cell.number_format.endswith("%"):
        return f"{100 * value:.15g}%"
    return "" if value is None else str(value)
