"""Refusing a file that could not or should not be written, before any time is spent on it."""

from collections.abc import Callable, Iterable
from pathlib import Path

from jaxtensor.extend import check_writable

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_NOT_TEXT = (".xlsx", ".xls", ".gz")


def check_plot(path: Path | None) -> None:
    if path is not None:
        if path.suffix.lower() not in _PLOT_FORMATS:
            raise ValueError(f"{path}: a plot's name must end in {', '.join(_PLOT_FORMATS)}.")
        check_writable(path)


def check_table(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is not None:
        if path.resolve() in map(Path.resolve, inputs):
            raise ValueError(f"{path}: the results would replace a file that the market reads.")
        if path.suffix.lower() not in (".csv", ".xlsx"):
            raise ValueError(f"{path}: the name of the results must end in .csv or .xlsx.")
        check_writable(path)


def check_repair(path: Path | None, chain_file: Path) -> None:
    if path is not None:
        if path.resolve() == chain_file.resolve():
            raise ValueError(f"{path}: the repaired quotes would replace the given ones.")
        if path.suffix.lower() in _NOT_TEXT:
            raise ValueError(f"{path}: the repaired quotes are plain CSV. End the name in .csv.")
        check_writable(path)


def check_replaceable(path: Path, kind: str, read: Callable[[Path], object]) -> None:
    """These files have no suffix of their own, so a slip could name a spec or a history."""
    check_writable(path)
    if path.exists() and path.stat().st_size:
        try:
            read(path)
        except ValueError:
            raise ValueError(f"{path}: this file is not a {kind}, so it is kept.") from None
