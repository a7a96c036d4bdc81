"""A part of an experiment: a function that prints one Markdown table, and notes beneath it.

Nothing else may go to standard output, since `--write` puts all of it in docs/benchmarks.md.
"""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, TypeVar

SKIPPED = 77  # the exit status of a part that lacks a file or a library
Number = TypeVar("Number", int, float)


class Part(NamedTuple):
    function: Callable[[], None]
    columns: tuple[str, ...]


@dataclass
class _Printing:
    columns: int = 0
    quick: bool = False
    notes: list[str] = field(default_factory=list)


_printing = _Printing()


def table(*columns: str, slow: bool = False) -> Callable[[Callable[[], None]], Part]:
    """Make a function a part. A `slow` one runs only when it is named.

    The arguments are read from the source, so each is a literal, or a starred constant of literals.
    """
    return lambda function: Part(function, columns)


def header(columns: tuple[str, ...]) -> str:
    return f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}"


def row(*cells: object) -> None:
    if len(cells) != _printing.columns:
        raise ValueError(f"A row has {len(cells)} cells for {_printing.columns} columns: {cells}")
    print(_short_exponents(f"| {' | '.join(map(str, cells))} |"), flush=True)
    if is_quick():
        raise SystemExit


def note(text: str) -> None:
    """A sentence with figures that fit no column."""
    _printing.notes.append(_short_exponents(text))


def log(text: str) -> None:
    """A detail for whoever runs the part, which the page does not get."""
    print(text, file=sys.stderr, flush=True)


def skip(reason: str) -> NoReturn:
    log(f"Skipped: {reason}")
    raise SystemExit(SKIPPED)


def is_quick() -> bool:
    return _printing.quick


def setting(name: str, default: Number) -> Number:
    """The positive number in the variable JAXTENSOR_`name`, if that is set."""
    text = os.environ.get(f"JAXTENSOR_{name}", default)
    with contextlib.suppress(ValueError):
        if (number := type(default)(text)) > 0:
            return number
    raise SystemExit(f"JAXTENSOR_{name} must be a positive {type(default).__name__}, got {text!r}.")


def digits(number: float, count: int = 3) -> str:
    """With about `count` significant digits, and no exponent."""
    exponent = int(f"{number:.{count - 1}e}".partition("e")[2] or 0)
    return f"{number:,.{max(count - 1 - exponent, 0)}f}"


def _short_exponents(text: str) -> str:
    return re.sub(r"(?<=\de)(?:\+|(-))0?(?=\d)", r"\1", text)


def run(quick: Part) -> None:
    """Run the script's part that the command line names, or the first row of `quick`."""
    script = sys.modules["__main__"]
    parts = {name: x for name, x in vars(script).items() if isinstance(x, Part)}
    parser = argparse.ArgumentParser(description=script.__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("part", nargs="?", choices=parts)
    choice.add_argument("--quick", action="store_true", help="stop after one row")
    arguments = parser.parse_args()
    part = quick if arguments.quick else parts[arguments.part]
    _printing.columns, _printing.quick = len(part.columns), arguments.quick
    print(header(part.columns), flush=True)
    part.function()
    if _printing.notes:
        print("", *_printing.notes, sep="\n")
