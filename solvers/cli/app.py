"""The `jaxtensor` command."""

import contextlib
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import typer
from rich.console import Console

from jaxtensor import RESULTS

from .. import pricing
from ..files.messages import naming
from ..files.results import price_report
from ..files.spec import example_path, examples, read_spec
from . import display, plots

_BAD_INPUT, _NOT_CONVERGED = 2, 3

app = typer.Typer(
    help="Price high-dimensional options, with an honest error.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def price(
    spec_file: Annotated[Path | None, typer.Argument(metavar="[SPEC]", help="A TOML spec.")] = None,
    example: Annotated[str | None, typer.Option(help="Price a packaged spec instead.")] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the sensitivities.")] = False,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The random seed.")] = 0,
    plot: Annotated[Path | None, typer.Option(help="Draw to a PNG, SVG or PDF file.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Price an option, with a lower and an upper bound."""
    with _reporting_faults() as stderr:
        if (spec_file is None) == (example is None):
            raise ValueError("give either a spec file or --example NAME, such as max-call.")
        path = spec_file or example_path(str(example))
        if plot is not None:
            plots.check_destination(plot)
        spec = read_spec(path)
        start = time.perf_counter()
        with display.progress_bar(stderr) as progress, naming(path):
            inputs = (spec.market, spec.option, spec.method)
            key = jax.random.key(seed)
            if greeks:
                solution, found = pricing.greeks(*inputs, key=key, throw=False, progress=progress)
            else:
                solution, found = (
                    pricing.price(*inputs, key=key, throw=False, progress=progress),
                    None,
                )
            if solution.result == RESULTS.not_finite:
                raise ValueError("the simulation overflowed. Check the sizes of spots and rates.")
        report = price_report(spec, solution, found, time.perf_counter() - start)
        if as_json:
            typer.echo(json.dumps(report, allow_nan=False))
        else:
            display.print_price(Console(), spec.title, report)
        if plot is not None:
            plots.draw_price(plot, spec.title, report)
        if not report["converged"]:
            display.say(stderr, "error", "rtol was not reached. Raise max_paths, or loosen rtol.")
            raise typer.Exit(_NOT_CONVERGED)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The spec to print.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """List the packaged specs, or print one to start from."""
    with _reporting_faults():
        if name is not None:
            text = example_path(name).read_text(encoding="utf-8")
            typer.echo(json.dumps({"name": name, "spec": text}) if as_json else text.rstrip())
            return
        summaries = {
            name: path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
            for name, path in examples().items()
        }
        lines = "\n".join(f"{name:14}{summary}" for name, summary in summaries.items())
        typer.echo(json.dumps({"examples": summaries}) if as_json else lines)


@contextlib.contextmanager
def _reporting_faults() -> Iterator[Console]:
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


def main() -> None:
    """Run the command line, with float64 enabled."""
    jax.config.update("jax_enable_x64", True)
    app()
