"""The `inspect` command."""

from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from ..files.options import TABLE_KINDS, Form
from . import display, file_flags
from .conventions import AsJson, publish

_MOST_COLUMNS, _MOST_ENTRIES = 60, 8


@file_flags.reading_tables
def inspect(
    form: Form,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A table; or for a history several, or a folder."),
    ],
    kind: Annotated[str | None, typer.Option(help=f"One of {', '.join(TABLE_KINDS)}.")] = None,
    spot: Annotated[float | None, typer.Option(help="The underlying's price.")] = None,
    date: file_flags.Date = None,
    american: file_flags.American = None,
    as_json: AsJson = False,
) -> None:
    """Show how a file is read: its kind, each column's role, units, dates and what is left out."""
    from ..files.chains import Request
    from ..files.inspection import inspection_report

    exercise = file_flags.exercise_of(american)
    request = Request(spot, None, date and date.date(), exercise, needs_prices=False)
    report = inspection_report(files, kind, request, form)
    publish(report, as_json, _print)
    if "refusal" in report:
        raise ValueError(report["refusal"])


def _print(console: Console, report: dict[str, Any]) -> None:
    def line(label: str, text: str) -> None:
        console.print(Text(f"{label}: {display.printable(text)}"))

    apart = ("columns", "units", "notes", "dropped", "refusal")
    for key, value in report.items():
        if key not in apart and value != []:
            line(key.replace("_", " ").capitalize(), _format(value))
    table = display.new_table("column", "header", "role")
    for each in report["columns"][:_MOST_COLUMNS]:
        place = f"{Path(each['file']).name} " if "file" in each else ""
        role = (each["role"] or "not used").replace("_", " ")
        cells = (f"{place}{each['number']}", each["header"], role)
        table.add_row(*(Text(display.printable(cell)) for cell in cells))
    console.print(table)
    if (more := len(report["columns"]) - _MOST_COLUMNS) > 0:
        console.print(f"--json lists {more} more columns.")
    for role, unit in report["units"].items():
        line(f"Unit of {role}", unit)
    display.print_dropped(console, report.get("dropped", {}))
    for note in report["notes"]:
        line("Note", note)


def _format(value: object, joint: str = ", ") -> str:
    """A list within a list is a range."""
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_ENTRIES} more" * (len(value) > _MOST_ENTRIES)
        return joint.join(_format(x, " to ") for x in value[:_MOST_ENTRIES]) + more
    if value is None:
        return "not known"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
