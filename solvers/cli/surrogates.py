"""The `jaxtensor surrogate` commands."""

import time
import warnings
from pathlib import Path
from typing import Annotated, cast

import typer

from ..files.options import Form
from ..messages import naming
from . import display
from .conventions import AsJson, Seed, SpecPath, publish
from .file_flags import Decimal, Sheet
from .processes import on_devices

app = typer.Typer(help="Build a price's surrogate once, then evaluate it.", no_args_is_help=True)


@app.command()
@on_devices
def build(
    spec_file: SpecPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="Where to save the surrogate.")],
    seed: Seed = 0,
    scheduler: Annotated[str | None, typer.Option(help="Sample on this Dask cluster.")] = None,
    as_json: AsJson = False,
) -> None:
    """Interpolate the price over the spec's box. Run it again to resume."""
    import jax

    from jaxtensor import NotConvergedError, save

    from ..files.calibration_spec import read_surrogate
    from ..files.results import surrogate_report
    from ..files.surrogate_spec import read_surrogate_spec
    from . import destinations
    from .workers import executor_for

    destinations.check_replaceable(output, "surrogate", read_surrogate)
    spec = read_surrogate_spec(spec_file, jax.random.key(seed))
    # Samples serve any box and tolerance, but only the pricing problem that they came from.
    samples = output.with_name(f"{output.name}.{spec.fingerprint}.samples")
    start = time.perf_counter()
    cluster = executor_for(None, scheduler)
    with cluster as executor, display.progress_bar() as progress, naming(spec_file):
        solution = spec.build(samples=samples, executor=executor, progress=progress, throw=False)
        save(output, solution.value)
        error = spec.pricing_error()
    report = surrogate_report(solution, spec.method, error, time.perf_counter() - start)
    publish(report, as_json, display.print_surrogate, spec.title)
    if not report["converged"]:
        raise NotConvergedError(
            f"the tolerance was not reached; {output} holds what was, with its error. Narrow "
            f"the box, refine the pricer or loosen the tolerance. {samples} keeps the samples."
        )
    samples.unlink()


@app.command("eval")
@on_devices
def evaluate(
    file: Annotated[Path, typer.Argument(help="A surrogate, from `build`.")],
    points_file: Annotated[
        Path, typer.Argument(metavar="POINTS", help="A table of its variables.")
    ],
    as_json: AsJson = False,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Price each line of a table."""
    import numpy as np

    from ..description import facts_of
    from ..files.calibration_spec import read_surrogate
    from ..files.points import read_points

    surrogate = read_surrogate(file)
    if facts_of(surrogate).get("quantity") == "premium":
        raise ValueError(f"{file}: this surrogate is for calibrating to its chain of quotes.")
    points = read_points(points_file, surrogate, cast(Form, {"decimal": decimal, "sheet": sheet}))
    prices = np.asarray(surrogate(points)).tolist()
    if facts_of(surrogate) and (least := min(prices)) < 0:
        warnings.warn(f"Some prices are below zero, by up to {-least:.2g}.", stacklevel=1)
    report = {"prices": prices, "max_error": surrogate.max_error}
    publish(report, as_json, display.print_values, surrogate.names, points)
