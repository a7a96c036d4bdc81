"""What all commands share: their flags, their messages and their exit statuses."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NoReturn

import jax
import typer
from rich.console import Console

from jaxtensor import NotConvergedError

from . import cache, display

_BAD_INPUT, _NOT_CONVERGED, LOST_CONTACT = 2, 3, 4

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Plot = Annotated[Path | None, typer.Option(help="Draw to a PNG, SVG or PDF file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The random seed.")]
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML spec.")]


@contextlib.contextmanager
def reporting_faults() -> Iterator[Console]:
    """Show warnings and bad input as plain lines on stderr.

    Of several processes only the first shows warnings and progress, but each its own error.
    """
    process = jax.process_index() if jax.distributed.is_initialized() else 0
    stderr = Console(stderr=True, quiet=process > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        cache.show_every_failure()
        warnings.showwarning = lambda message, *_, **__: _show(stderr, str(message))
        try:
            yield stderr
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            where = f"process {process}: " * (process > 0)
            display.say(Console(stderr=True), "error", f"{where}{error}")
            raise typer.Exit(_BAD_INPUT) from None
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            display.say(stderr, "error", "out of memory. Lower the sizes under [method].")
            raise typer.Exit(_BAD_INPUT) from None
        except NotConvergedError as error:
            not_converged(stderr, str(error))


def _show(stderr: Console, warning: str) -> None:
    if not cache.mended(warning):
        display.say(stderr, "warning", warning)


def not_converged(stderr: Console, message: str) -> NoReturn:
    display.say(stderr, "error", message)
    raise typer.Exit(_NOT_CONVERGED)
