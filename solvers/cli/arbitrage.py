"""The `arbitrage` command."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from ..arbitrage.search import find_arbitrage
from ..files.chain_quotes import read_chain, write_chain
from ..files.chain_results import arbitrage_report
from ..messages import naming
from . import destinations, display, file_flags, plots
from .conventions import AsJson, Plot, reporting_faults

_MOST_SHOWN = 3


def arbitrage(
    chain_file: Annotated[Path, typer.Argument(metavar="CHAIN", help="A table of option quotes.")],
    rate: Annotated[
        float | None, typer.Option(help="For lending and borrowing; 5% is 0.05.")
    ] = None,
    spot: Annotated[float | None, typer.Option(help="The underlying's price.")] = None,
    dividend: Annotated[float | None, typer.Option(help="Its yield; allows short sales.")] = None,
    date: file_flags.Date = None,
    american: file_flags.American = None,
    repair: Annotated[Path | None, typer.Option(help="Write quotes free of arbitrage.")] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    decimal: file_flags.Decimal = None,
    day_first: file_flags.DayFirst = None,
    sheet: file_flags.Sheet = None,
    column: file_flags.Column = None,
    unit: file_flags.Unit = None,
    expiry_unit: file_flags.ExpiryUnit = None,
    expiry: file_flags.Expiry = None,
    root: file_flags.Root = None,
    kind: file_flags.Type = None,
) -> None:
    """Find trades in an option chain that bring in money at bid and ask, and never lose."""
    with reporting_faults() as stderr:
        destinations.check_plot(plot)
        destinations.check_repair(repair, chain_file)
        start = time.perf_counter()
        form = file_flags.form_of(
            column,
            unit,
            decimal=decimal,
            day_first=day_first,
            sheet=sheet,
            expiry_unit=expiry_unit,
            expiry=expiry,
            root=root,
            type=kind,
        )
        exercise = file_flags.EXERCISE[american]
        file = read_chain(
            chain_file,
            spot=spot,
            rate=rate,
            dividend=dividend,
            date=date,
            exercise=exercise,
            **form,
        )
        with display.progress_bar(stderr) as progress, naming(chain_file):
            solution = find_arbitrage(file.chain, progress=progress)
        report = arbitrage_report(file, solution, time.perf_counter() - start)
        if repair is not None:
            write_chain(repair, file, solution.value.repaired)
        if plot is not None:
            plots.draw_densities(plot, report)
        if as_json:
            typer.echo(json.dumps(report, allow_nan=False))
        else:
            _print(Console(highlight=False), report)


def _print(console: Console, report: dict[str, Any]) -> None:
    trades, quotes = report["trades"], f"{report['quotes']:,} {report['exercise'].title()} quotes"
    table = display.new_table("expiry", "quotes", "rate", "forward")
    for each in report["expiries"]:
        cells = (_shown(each["rate"], ".2%"), _shown(each["forward"], ".6g"))
        table.add_row(_settlement(each), str(each["quotes"]), *cells)
    console.print(table, *_assumptions(report), "", sep="\n")
    for trade in trades[:_MOST_SHOWN]:
        table = display.new_table("", "quantity", "type", "strike", "expiry", "price", "line")
        for leg in trade["portfolio"]:
            amount = ("buy" if leg["quantity"] > 0 else "sell", f"{abs(leg['quantity']):.6g}")
            terms = (leg["type"], _shown(leg["strike"], "g"), _settlement(leg))
            table.add_row(*amount, *terms, f"{leg['price']:.8g}", _shown(leg["line"], "d"))
        console.print(Text(f"Profit now: {trade['profit']:.6g}", "bold"), table)
    display.print_dropped(console, report["dropped"])
    if not trades:
        console.print(f"No arbitrage in {quotes}.", style="bold")
        return
    rest = f", of which the best {_MOST_SHOWN} are shown" * (len(trades) > _MOST_SHOWN)
    console.print(f"Arbitrage in {quotes}. Trades: {len(trades)}{rest}.", style="bold")
    moved, largest = len(report["repair"]["lines"]), report["repair"]["largest_change"]
    console.print(f"Quotes that a repair moves: {moved}, by at most {largest:.4g}.")


def _assumptions(report: dict[str, Any]) -> list[str]:
    given, is_american = report["given"], report["exercise"] == "american"
    cash = "Cash is lent and borrowed at the rate given."
    if "rate" not in given:
        cash = "No rate was given: cash earns nothing, and is not borrowed."
    share = "No spot was given: the underlying is not traded."
    if report["spot"]:
        share = "The underlying trades at " + " to ".join(
            map("{:g}".format, dict.fromkeys(report["spot"]))
        )
        share += (
            "." if "dividend" in given else ". No dividend was given: no short position is held."
        )
    rest = "Rates and forwards that were not given are implied by the quotes."
    return [cash, share, "American relations use no forward." if is_american else rest]


def _settlement(entry: dict[str, Any]) -> str:
    expiry = entry["expiry"]
    return f"{expiry if isinstance(expiry, str) else _shown(expiry, '.6g')} {entry['root']}".strip()


def _shown(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)
