"""Tables, messages and the progress bar."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:  # these load JAX, which a message does not need
    import numpy as np

    from jaxtensor.extend import Progress

    from ..files.results import EstimateKey, PriceReport

STATUS = Console(stderr=True)  # one for warnings and progress, so that neither spoils the other
_MOST_COLUMNS = 6
_HESTON = ("v0", "kappa", "theta", "sigma", "rho")
_BOUNDS: dict[EstimateKey, str] = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "gap": "Gap",
    "european": "European price",
    "grid_bias": "Exercise between dates",
    "step_bias": "Gain from halving the steps",
}


def say(kind: str, message: str) -> None:
    """Print an error or a warning. The message may quote a user's file, so it stays plain text."""
    console, style = (Console(stderr=True), "bold red") if kind == "error" else (STATUS, "yellow")
    text = Text.assemble((f"{kind}: ", style), printable(message, keep="\n"))
    console.print(text, soft_wrap=True)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A callback that draws one bar, which shows on a terminal only and then disappears."""
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:26}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
    )
    hidden = not STATUS.is_terminal
    with progress.Progress(*columns, console=STATUS, transient=True, disable=hidden) as bar:
        task = bar.add_task("setting up", total=None)

        def show(stage: str, done: int, total: int) -> None:
            label = f"{done:,} {stage}" if done and not total else stage
            bar.reset(task, description=label, completed=done, total=total or None)

        yield show


def print_price(console: Console, report: PriceReport, title: str) -> None:
    """Print a price report, to as many digits as its error supports."""
    error = report["error"]
    digits = min(max(1 - math.floor(math.log10(error)), 2), 8) if error > 0 else 6

    def money(value: float) -> str:
        return f"{value:.{digits}f}"

    low, high = map(money, report["interval"])
    table = new_table("", "value", *["stderr"] * any(key in report for key in _BOUNDS))
    table.add_row("Price", money(report["price"]), style="bold")
    table.add_row(interval_name(report), f"{low} to {high}")
    for key, label in _BOUNDS.items():
        if key in report and (has_choice(report) or key not in ("lower", "upper", "gap")):
            label = european_name(report) if key == "european" else label
            label += bounds_note(report) * (key in ("lower", "upper"))
            table.add_row(label, money(report[key]["value"]), money(report[key]["stderr"]))
    if "european" in report:
        premium = report["price"] - report["european"]["value"]
        table.add_row(premium_name(report).capitalize(), money(premium))
    console.print(Text(title, "bold"), table)
    _print_note(console, report)
    if "greeks" in report:
        _print_greeks(console, report)
    if "quote_vegas" in report:
        _print_quote_vegas(console, report["quote_vegas"])
    paths = ", ".join(f"{n:,} {stage}" for stage, n in report.get("paths", {}).items() if n)
    size = f", with {report['unknowns']:,} unknowns" if "unknowns" in report else ""
    work = f"Paths: {paths}" if paths else f"Method: {report['method']}{size}"
    print_footer(console, work, report["seconds"])


def _print_quote_vegas(console: Console, assets: list[dict[str, Any]]) -> None:
    table = new_table("asset", "maturity", "quotes", "vega")
    for each in assets:
        by_maturity: dict[float, list[float]] = {}
        for time, vega in sorted(zip(each["maturity"], each["vega"], strict=True)):
            by_maturity.setdefault(time, []).append(vega)
        for time, vegas in by_maturity.items():
            if any(vegas):
                table.add_row(
                    Text(printable(each["asset"])),
                    f"{time:.3f}",
                    str(len(vegas)),
                    f"{sum(vegas):.4g}",
                )
    console.print("Vega by maturity, with no error estimate; --json has each quote's", table)


def _print_note(console: Console, report: PriceReport) -> None:
    """An autocallable's fair coupon, its past and how it may end."""
    if fair := report.get("fair_coupon"):
        values, errors = (x if isinstance(x, list) else [x] for x in (fair["value"], fair["error"]))
        listed = ", ".join(map(with_error, values, errors))
        text = f"Fair coupon for a price of {fair['issue_price']:g}, with its 95% error: {listed}"
        console.print(Text(text, "bold"))
    if past := report.get("past"):
        facts = [f"dates observed, {past['dates']}", f"coupons owed, {past['coupons_owed']}"]
        facts += ["knocked in"] * past["knocked_in"]
        facts += [f"{x['amount']:.6g} to be paid in {x['time']:.3f} years" for x in past["unpaid"]]
        console.print(Text(f"The past: {'; '.join(facts)}."))
    if "expected_life" not in report:
        return
    table, calls = new_table("", "value", "stderr"), report["call_probability"]
    names = report.get("observation_dates") or [f"year {time:.3g}" for time in report["dates"]]
    for name, chance, stderr in zip(names, calls["value"], calls["stderr"], strict=True):
        if chance > 0:
            table.add_row(f"Call on {name}", f"{chance:.2%}", f"{stderr:.2%}")
    chances = {"Knock-in": report["knock_in_probability"], "Loss": report["loss_probability"]}
    for name, each in chances.items():
        table.add_row(name, f"{each['value']:.2%}", f"{each['stderr']:.2%}")
    table.add_row("Expected life, years", *(f"{x:.3f}" for x in report["expected_life"].values()))
    console.print(Text("Chances under the pricing measure", "bold"), table)


def has_choice(report: PriceReport) -> bool:
    """If nobody has one, the two bounds are the price."""
    return report.get("ended_by") != "trigger"


def bounds_note(report: PriceReport) -> str:
    """An American is worth more than the upper bound for its dates."""
    return f" for {report['bounds_for']}" if "bounds_for" in report else ""


def european_name(report: PriceReport) -> str:
    return "Without the call" if "expected_life" in report else "European price"


def premium_name(report: PriceReport) -> str:
    return "effect of the call" if report["ended_by"] != "holder" else "early-exercise premium"


def interval_name(report: PriceReport) -> str:
    return "95% interval" if report["error_kind"] == "sampling" else "Estimated range"


def print_surrogate(console: Console, report: dict[str, Any], title: str) -> None:
    table = new_table("variable", "from", "to", "degree", "rank after")
    rows = zip(report["box"].items(), report["degrees"], report["ranks"][1:], strict=True)
    for (name, ends), degree, rank in rows:
        table.add_row(Text(name), *(f"{x:g}" for x in (*ends, degree, rank)))
    console.print(Text(title, "bold"), table)
    for name, places in report["splits"].items():
        console.print(Text(f"{name} is split at {', '.join(f'{x:g}' for x in places)}."))
    console.print(f"Largest error on fresh points: {report['max_error']:.2g}", style="bold")
    console.print(f"The pricer's own error: about {report['pricing_error']:.2g}")
    resumed = f", {report['resumed']:,} of them from disk" * bool(report["resumed"])
    work = f"{report['samples']:,} samples by {report['method']}{resumed}"
    print_footer(console, work, report["seconds"])


def print_values(
    console: Console, report: dict[str, Any], names: Sequence[str], points: np.ndarray
) -> None:
    """Plain columns, since a table of a million rows would take minutes to lay out."""
    names = names if len(names) <= _MOST_COLUMNS else ()
    widths = [max(len(name), 12) for name in (*names, "price")]
    lines = [[*map(printable, names), "price"]]
    for point, price in zip(points[:, : len(names)].tolist(), report["prices"], strict=True):
        lines.append([f"{x:.8g}" for x in (*point, price)])
    console.file.writelines("  ".join(map(str.rjust, line, widths)) + "\n" for line in lines)
    if report["max_error"] is not None:
        console.print(f"Largest error when it was built: {report['max_error']:.2g}", style="dim")


def parameter_table(report: dict[str, Any]) -> Table:
    table = new_table("parameter", "value", "")
    for name, value in report["parameters"].items():
        note = "on its bound" * (name in report["on_bound"]) + "fixed" * (name in report["fixed"])
        table.add_row(name, f"{value:.6g}", note)
    return table


def print_calibration(console: Console, report: dict[str, Any]) -> None:
    expiries = new_table("years", "quotes", "rate", "forward", "error in vol points")
    for each in report["expiries"]:
        cells = (f"{each['rate']:.2%}", f"{each['forward']:.6g}", f"{100 * each['rmse_vol']:.2f}")
        expiries.add_row(f"{each['maturity']:.3f}", str(len(each["strikes"])), *cells)
    console.print(Text(calibration_title(report), "bold"), parameter_table(report), expiries)
    console.print(f"Largest estimated error in the model's prices: {report['pricing_error']:.2g}")
    if report["inferred"]:
        console.print(f"From put-call parity: each {' and '.join(report['inferred'])}.")
    print_dropped(console, report["dropped"])
    print_footer(console, f"{report['steps']} steps by {report['method']}", report["seconds"])


def print_dropped(console: Console, dropped: dict[str, list[int]]) -> None:
    for reason, lines in dropped.items():
        places = list(dict.fromkeys(lines))  # a line may hold a call and a put
        listed = ", ".join(map(str, places[:4])) + " ..." * (len(places) > 4)
        console.print(f"Left out: {len(lines)} {reason} (line {listed})", highlight=False)


def calibration_title(report: dict[str, Any]) -> str:
    return (
        f"Heston fitted to {report['quotes']} {report['exercise'].title()} quotes: "
        f"rms error {100 * report['rmse_vol']:.3g} vol points"
    )


def tranche_labels(rows: list[dict[str, Any]]) -> list[str]:
    """With the maturities, if they differ."""

    def label(row: dict[str, Any]) -> str:
        return (
            f"n = {row['n']}" if "n" in row else f"{100 * row['attach']:g}-{100 * row['detach']:g}%"
        )

    if len({row.get("maturity") for row in rows}) == 1:
        return [label(row) for row in rows]
    return [f"{label(row)}, {maturity_label(row['maturity'])}" for row in rows]


def maturity_label(maturity: float | str) -> str:
    return maturity if isinstance(maturity, str) else f"{maturity:g}Y"


def print_footer(console: Console, work: str, seconds: float) -> None:
    console.print(Text(f"{work}. {seconds:.1f} s with compilation.", "dim"))


def _print_greeks(console: Console, report: PriceReport) -> None:
    import numpy as np

    values, stderrs = report["greeks"], report["greeks_stderr"]

    def by_asset(*names: str) -> Table:
        table = new_table("asset", *names)
        for i, asset in enumerate(report["assets"]):
            cells = (
                with_error(
                    *(np.broadcast_to(x[name], len(report["assets"]))[i] for x in (values, stderrs))
                )
                for name in names
            )
            table.add_row(Text(printable(asset)), *cells)
        return table

    table = by_asset("delta", "gamma", "vega")
    table.add_section()
    for name in [x for x in ("theta", "rho") if x in values]:
        table.add_row(name, with_error(values[name], stderrs[name]))
    if len(report["assets"]) > 1:
        total = f"{np.sum(values['correlation']):.4g}"
        if np.ndim(values["correlation"]) == 0:
            total = with_error(values["correlation"], stderrs["correlation"])
        table.add_row("all correlations", total)
    for name, each in values.get("model", {}).items():
        pairs = zip(np.ravel(each), np.ravel(stderrs["model"][name]), strict=True)
        label = f"Heston's {name}" if name in _HESTON else name
        table.add_row(label, "\n".join(with_error(*pair) for pair in pairs))
    error = "one standard error" if report["error_kind"] == "sampling" else "the estimated error"
    console.print(Text(f"Greeks per unit, \u00b1 {error}", "bold"), table)
    if "vanna" in values:
        console.print(by_asset("vanna", "volga"))
    if "cross_gamma" in values:
        names = [printable(asset) for asset in report["assets"]]
        table = new_table("asset", "with", "cross-gamma")
        for i, j in itertools.combinations(range(len(names)), 2):
            cell = with_error(values["cross_gamma"][i][j], stderrs["cross_gamma"][i][j])
            table.add_row(Text(names[i]), Text(names[j]), cell)
        console.print(table if len(names) > 1 else "One asset has no cross-gamma.")


def with_error(value: float, stderr: float) -> str:
    return f"{value:.4g} \u00b1 {stderr:.2g}"


def new_table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD)
    for header in others:
        table.add_column(header, justify="right")
    return table


def printable(text: str, keep: str = "") -> str:
    return "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)
