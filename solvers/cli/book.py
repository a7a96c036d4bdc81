"""The work of the `book` command."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from rich.console import Console
from rich.text import Text

from jaxtensor import NotConvergedError

from ..book.results import BookValue, TradeValue
from ..book.trades import Trade
from ..book.valuation import IncompleteBookWarning, price_book
from ..files.book_results import book_report, write_book
from ..files.book_spec import read_book
from ..messages import naming
from . import destinations, display
from .conventions import publish
from .display import new_table, printable, with_error
from .workers import executor_for


def run(
    path: Path,
    *,
    greeks: bool,
    seed: int,
    output: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    market, entries, scenarios, sources = read_book(path)
    destinations.check_table(output, sources)
    start, trades = time.perf_counter(), [x for x in entries if isinstance(x, Trade)]
    book = BookValue((), 0.0, 0.0, tuple(market.assets), None, ())
    if trades:
        warnings.simplefilter("ignore", IncompleteBookWarning)  # the command ends on that
        given: dict[str, Any] = {"tickers": market.assets, "greeks": greeks, "scenarios": scenarios}
        with executor_for(workers, scheduler) as executor, display.progress_bar() as progress:
            given |= {"executor": executor, "progress": progress}
            with naming(path):
                book = price_book(market.model, trades, key=jax.random.key(seed), **given)
    priced = iter(book.trades)
    rows = (x if isinstance(x, TradeValue) else next(priced) for x in entries)
    book = book._replace(trades=tuple(rows))
    try:
        if output is not None:
            write_book(output, book)
    finally:  # a full disk must not lose the work
        publish(book_report(book, time.perf_counter() - start), as_json, _print_book)
    if book.failed:
        causes = (f"trade {x.id}: {x.failure}" for x in book.trades if x.failure is not None)
        summary = f"{len(book.failed)} of {len(entries)} trades failed, and the totals lack them."
        raise NotConvergedError("\n".join([summary, *causes]))


def _print_book(console: Console, report: dict[str, Any]) -> None:
    table, failed = new_table("trade", "quantity", "price", "error", "value"), len(report["failed"])
    for trade in report["trades"]:
        cells = ["", "failed", "", ""]
        if "failure" not in trade:
            cells = [f"{trade['quantity']:,.12g}", f"{trade['price']:,.4f}"]
            cells += [f"{trade['error']:.2g}", f"{trade['value']:,.2f}"]
        table.add_row(Text(printable(trade["id"])), *cells, style="red" * ("failure" in trade))
    table.add_section()
    lacking = f", without {failed} failed" * bool(failed)
    total = (f"{report['error']:,.2f}", f"{report['value']:,.2f}")
    table.add_row(f"Total{lacking}", "", "", *total, style="bold")
    console.print(table)
    if "greeks" in report:
        _print_greeks(console, report, lacking)
    if report["scenarios"]:
        table = new_table("spot", "volatility", "value", "error", "change")
        for each in report["scenarios"]:
            moves = (f"{100 * each['spot']:+g}%", f"{each['volatility']:+g}")
            change = f"{each['value'] - report['value']:+,.2f}"
            table.add_row(*moves, f"{each['value']:,.2f}", f"{each['error']:,.2f}", change)
        console.print(Text(f"Scenarios{lacking}", "bold"), table)
    count = len(report["trades"]) - failed
    display.print_footer(console, f"{count:,} trade{'s' * (count != 1)} priced", report["seconds"])


def _print_greeks(console: Console, report: dict[str, Any], lacking: str) -> None:
    values, stderrs = report["greeks"], report["greeks_stderr"]
    names = [name for name in ("delta", "gamma", "vega") if name in values]
    traded = {ticker for trade in report["trades"] for ticker in trade.get("tickers", ())}
    table = new_table("ticker", *names)
    for k, ticker in enumerate(report["assets"]):
        if ticker in traded:
            cells = (with_error(values[name][k], stderrs[name][k]) for name in names)
            table.add_row(Text(printable(ticker)), *cells)
    table.add_section()
    for name, label in [("theta", "theta"), ("rho", "rho"), ("correlation", "all correlations")]:
        if name in values:
            table.add_row(label, with_error(np.sum(values[name]), np.sum(stderrs[name])))
    console.print(Text(f"Net Greeks{lacking}, \u00b1 one standard error at most", "bold"), table)
