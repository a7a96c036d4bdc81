"""What all commands share: their flags, their messages and their exit statuses."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from rich.console import Console

from jaxtensor import NotConvergedError

from . import display

_BAD_INPUT, _NOT_CONVERGED = 2, 3

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to a PNG, SVG or PDF file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The random seed.")]
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.")]


@contextlib.contextmanager
def reporting_faults() -> Iterator[Console]:
    """Show warnings and bad input as plain lines on stderr."""
    stderr = Console(stderr=True)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: display.say(
            stderr, "warning", str(message)
        )
        try:
            yield stderr
        except ValueError as error:
            display.say(stderr, "error", str(error))
            raise typer.Exit(_BAD_INPUT) from None
        except NotConvergedError as error:
            not_converged(stderr, str(error))


def not_converged(stderr: Console, message: str) -> NoReturn:
    display.say(stderr, "error", message)
    raise typer.Exit(_NOT_CONVERGED)
