"""The `jaxtensor` command.

Each command imports its work in its body, so that `--help` and `example` do not load JAX.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from ..files.examples import example_path, examples
from . import surrogates
from .arbitrage import arbitrage
from .conventions import AsJson, Plot, Seed, SpecPath, reporting_faults
from .info import info
from .inspect import inspect
from .processes import computing, on_devices

app = typer.Typer(
    help="Price high-dimensional options, with an honest error.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(surrogates.app, name="surrogate")
app.command()(on_devices(arbitrage))
app.command()(computing()(inspect))
app.command()(info)


@app.command()
@on_devices
def price(
    disband: Callable[[], None],
    spec_file: Annotated[Path | None, typer.Argument(metavar="[SPEC]", help="A TOML spec.")] = None,
    example: Annotated[str | None, typer.Option(help="Price a packaged spec instead.")] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the sensitivities.")] = False,
    cross_gamma: Annotated[
        bool, typer.Option("--cross-gamma", help="Add those, and all gammas.")
    ] = False,
    vanna_volga: Annotated[
        bool, typer.Option("--vanna-volga", help="Add those, and these two.")
    ] = False,
    quote_vegas: Annotated[
        bool, typer.Option("--quote-vegas", help="Add the vega to each quote of the surfaces.")
    ] = False,
    fair_coupon: Annotated[
        bool, typer.Option("--fair-coupon", help="Solve for an autocallable's coupon.")
    ] = False,
    issue_price: Annotated[
        float | None, typer.Option(help="The price that coupon gives, if not the nominal.")
    ] = None,
    seed: Seed = 0,
    policy: Annotated[Path | None, typer.Option(help="Use a saved policy; do not train.")] = None,
    save_policy: Annotated[Path | None, typer.Option(help="Save the exercise policy.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Price an option, a note or the tranches of a credit pool, with an error estimate."""
    from .price import run

    if (spec_file is None) == (example is None):
        raise ValueError("give either a spec file or --example NAME, such as max-call.")
    path = spec_file or example_path(str(example))
    run(
        path,
        disband,
        greeks=greeks or cross_gamma or vanna_volga,
        second_order={"cross_gamma": cross_gamma, "vanna_volga": vanna_volga},
        fair_coupon=fair_coupon,
        issue_price=issue_price,
        by_quote=quote_vegas,
        seed=seed,
        policy=policy,
        save_policy=save_policy,
        plot=plot,
        as_json=as_json,
    )


@app.command()
@on_devices
def book(
    book_file: Annotated[Path | None, typer.Argument(metavar="[BOOK]", help="A TOML book.")] = None,
    example: Annotated[str | None, typer.Option(help="Price a packaged book instead.")] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add the net sensitivities.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write a CSV or xlsx file.")
    ] = None,
    seed: Seed = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, max=256, help="Price in so many processes.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Price on this Dask cluster.")] = None,
    as_json: AsJson = False,
) -> None:
    """Price many trades on one market, with their net Greeks and scenarios."""
    from .book import run

    if (book_file is None) == (example is None):
        raise ValueError("give either a book's file or --example book.")
    run(
        book_file or example_path(str(example)),
        greeks=greeks,
        seed=seed,
        output=output,
        workers=workers,
        scheduler=scheduler,
        as_json=as_json,
    )


@app.command()
@on_devices
def calibrate(spec_file: SpecPath, plot: Plot = None, as_json: AsJson = False) -> None:
    """Fit Heston's model to option quotes, or a credit pool to tranche quotes."""
    from .calibrate import run

    run(spec_file, plot, as_json)


@app.command()
@reporting_faults()
def example(
    name: Annotated[str | None, typer.Argument(help="The spec to print.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the packaged specs, or print one to start from."""
    if name is not None:
        text = example_path(name).read_text(encoding="utf-8")
        typer.echo(json.dumps({"name": name, "spec": text}) if as_json else text.rstrip())
        return
    summaries = {
        name: path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        for name, path in examples().items()
    }
    lines = "\n".join(f"{name:18}{summary}" for name, summary in summaries.items())
    typer.echo(json.dumps({"examples": summaries}) if as_json else lines)
