"""What all commands share: their flags, their messages and their exit statuses."""

import contextlib
import inspect
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from rich.console import Console

from . import display

_BAD_INPUT, NOT_CONVERGED, LOST_CONTACT = 2, 3, 4

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to a PNG, SVG or PDF file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The random seed.")]
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.")]


def with_flags(
    run: Callable[..., None],
    command: Callable[..., None],
    flags: Mapping[str, object],
    in_place_of: str,
) -> Callable[..., None]:
    """`run`, which typer takes for `command` with these `flags` in place of one parameter."""
    parameters = [
        x for x in inspect.signature(command).parameters.values() if x.name != in_place_of
    ]
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in flags.items()
    ]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def publish(
    report: Mapping[str, object], as_json: bool, show: Callable[..., None], *rest: object
) -> None:
    """As JSON, or by `show(console, report, *rest)`."""
    if as_json:
        typer.echo(json.dumps(report, allow_nan=False))
    else:
        show(Console(highlight=False), report, *rest)


@contextlib.contextmanager
def reporting_faults(process: int = 0) -> Iterator[None]:
    """Show warnings and bad input as plain lines on stderr.

    Of several processes only the first shows warnings and progress, but each its own error.
    """
    display.STATUS.quiet = process > 0
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            fail(error, _BAD_INPUT, process)
        except MemoryError:
            fail("out of memory. Lower the sizes under [method].", _BAD_INPUT, process)


def fail(message: object, status: int, process: int) -> NoReturn:
    display.say("error", f"process {process}: " * (process > 0) + str(message))
    raise typer.Exit(status) from None


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    display.say("warning", str(message))
