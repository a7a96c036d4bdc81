"""Tables, messages and the progress bar."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..bermudan.sampling import Progress

_BOUNDS = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "gap": "Gap",
    "european": "European price",
    "grid_bias": "Exercise between dates",
}


def say(console: Console, kind: str, message: str) -> None:
    """Print an error or a warning. The message may quote a user's file, so it stays plain text."""
    label = (f"{kind}: ", "bold red" if kind == "error" else "yellow")
    console.print(Text.assemble(label, _printable(message, keep="\n")), soft_wrap=True)


@contextlib.contextmanager
def progress_bar(console: Console) -> Iterator[Progress]:
    """A callback that draws one bar, which shows on a terminal only and then disappears."""
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:26}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    with progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("setting up", total=None)

        def show(stage: str, done: int, total: int) -> None:
            bar.reset(task, description=stage, completed=done, total=total)

        yield show


def print_price(console: Console, title: str, report: dict[str, Any]) -> None:
    """Print a price report, to as many digits as its error supports."""
    error = report["error"]
    digits = min(max(1 - math.floor(math.log10(error)), 2), 8) if error > 0 else 6

    def money(value: float) -> str:
        return f"{value:.{digits}f}"

    low, high = map(money, report["interval"])
    table = _table("", "value", "stderr")
    table.add_row("Price", money(report["price"]), style="bold")
    table.add_row("95% interval", f"{low} to {high}")
    for key, label in _BOUNDS.items():
        if key in report:
            table.add_row(label, money(report[key]["value"]), money(report[key]["stderr"]))
    if "european" in report:
        premium = report["price"] - report["european"]["value"]
        table.add_row("Early-exercise premium", money(premium))
    console.print(Text(title, "bold"), table)
    if "greeks" in report:
        _print_greeks(console, report)
    paths = ", ".join(f"{count:,} {stage}" for stage, count in report["paths"].items() if count)
    console.print(Text(f"Paths: {paths}. {report['seconds']:.1f} s with compilation.", "dim"))


def _print_greeks(console: Console, report: dict[str, Any]) -> None:
    values, stderrs = report["greeks"], report["greeks_stderr"]
    per_asset = ["delta", "gamma", "vega"]
    table = _table("asset", *per_asset)
    for i, asset in enumerate(report["assets"]):
        cells = (_with_error(values[name][i], stderrs[name][i]) for name in per_asset)
        table.add_row(Text(_printable(asset)), *cells)
    table.add_section()
    table.add_row("rho", _with_error(values["rho"], stderrs["rho"]))
    if len(report["assets"]) > 1:
        total = f"{np.sum(values['correlation']):.4g}"
        if np.ndim(values["correlation"]) == 0:
            total = _with_error(values["correlation"], stderrs["correlation"])
        table.add_row("all correlations", total)
    console.print(Text("Greeks per unit, \u00b1 one standard error", "bold"), table)


def _with_error(value: float, stderr: float) -> str:
    return f"{value:.4g} \u00b1 {stderr:.2g}"


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for header in others:
        table.add_column(header, justify="right")
    return table


def _printable(text: str, keep: str = "") -> str:
    return "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)
