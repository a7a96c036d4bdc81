"""The `arbitrage` command."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import typer
from rich.console import Console
from rich.text import Text

from ..files.options import Form
from ..messages import naming
from . import display, file_flags
from .conventions import AsJson, Plot, publish

_MOST_SHOWN = 3


@file_flags.reading_tables
def arbitrage(
    form: Form,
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
    kind: file_flags.Type = None,
) -> None:
    """Find trades in an option chain that bring in money at bid and ask, and never lose."""
    from ..arbitrage.search import find_arbitrage
    from ..files.chain_quotes import read_chain, write_chain
    from ..files.results import arbitrage_report
    from . import destinations, plots

    destinations.check_plot(plot)
    destinations.check_repair(repair, chain_file)
    start = time.perf_counter()
    exercise = file_flags.exercise_of(american)
    file = read_chain(
        chain_file,
        spot=spot,
        rate=rate,
        dividend=dividend,
        date=date,
        exercise=exercise,
        type=cast(Literal["put", "call"] | None, kind),  # which the reader checks
        **form,
    )
    with display.progress_bar() as progress, naming(chain_file):
        solution = find_arbitrage(file.chain, progress=progress)
    report = arbitrage_report(file, solution, time.perf_counter() - start)
    if repair is not None:
        write_chain(repair, file, solution.value.repaired)
    if plot is not None:
        plots.draw_densities(plot, report)
    publish(report, as_json, _print)


def _print(console: Console, report: dict[str, Any]) -> None:
    trades, quotes = report["trades"], f"{report['quotes']:,} {report['exercise'].title()} quotes"
    table = display.new_table("expiry", "quotes", "rate", "forward")
    for each in report["expiries"]:
        cells = (_format(each["rate"], ".2%"), _format(each["forward"], ".6g"))
        table.add_row(_settlement(each), str(each["quotes"]), *cells)
    console.print(table, *_assumptions(report), "", sep="\n")
    for trade in trades[:_MOST_SHOWN]:
        table = display.new_table("", "quantity", "type", "strike", "expiry", "price", "line")
        for leg in trade["portfolio"]:
            amount = ("buy" if leg["quantity"] > 0 else "sell", f"{abs(leg['quantity']):.6g}")
            terms = (leg["type"], _format(leg["strike"], "g"), _settlement(leg))
            table.add_row(*amount, *terms, f"{leg['price']:.8g}", _format(leg["line"], "d"))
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
        prices = " to ".join(map("{:g}".format, dict.fromkeys(report["spot"])))
        share = f"The underlying trades at {prices}."
        share += " No dividend was given: no short position is held." * ("dividend" not in given)
    rest = "Rates and forwards that were not given are implied by the quotes."
    return [cash, share, "American relations use no forward." if is_american else rest]


def _settlement(row: dict[str, Any]) -> str:
    expiry, root = row["expiry"], row["root"]
    return f"{expiry if isinstance(expiry, str) else _format(expiry, '.6g')} {root}".strip()


def _format(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)
