"""A book with its Greeks in one command, against a commit's command for each trade.

The book has JAXTENSOR_TRADES trades, by default 100, from JAXTENSOR_BOOK, a seed that is 1 by
default. The commit prices the first JAXTENSOR_COMMANDS, by default 10. Each side starts from an
empty compilation cache.
"""

import json
import resource
import sys
import tempfile
from pathlib import Path
from typing import Any

import book_cases
import numpy as np
from common import timed
from parts import digits, is_quick, log, note, row, run, setting, table
from release import COMMIT, python_in
from source_trees import COMMAND, export

Report = dict[str, Any]


def _command(tree: Path, name: str, text: str, cache: str) -> tuple[Report, float]:
    """The JSON of `jaxtensor NAME FILE --greeks`, and the seconds of its process."""
    (file := tree / "input.toml").write_text(text)
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": str(tree / cache)}
    arguments = "-m", Path(COMMAND).stem, name, file, "--greeks", "--json"
    done, seconds = timed(python_in, tree, *arguments, **variables)
    if done.returncode:
        raise RuntimeError(f"jaxtensor {name} fails in {tree.name}:\n{done.stderr}")
    return json.loads(done.stdout), seconds


def _largest_process() -> str:
    """In GB, of all that have ended."""
    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e9:.2f}"


def _against(ours: list[Report], theirs: list[Report]) -> None:
    pairs = list(zip(ours, theirs, strict=False))
    apart = max(abs(a["price"] - b["price"]) / (a["error"] + b["error"]) for a, b in pairs)
    note(f"Prices differ by at most {apart:.2f} of their summed errors.")
    for name in ("delta", "gamma", "vega"):
        errors = [[np.linalg.norm(x["greeks_stderr"][name]) for x in pair] for pair in pairs]
        gaps = [np.linalg.norm(np.subtract(*(x["greeks"][name] for x in pair))) for pair in pairs]
        ratio = np.median([a / b for a, b in errors if b > 0])
        most = max(gap / np.hypot(*x) for gap, x in zip(gaps, errors, strict=True) if any(x))
        note(
            f"The median error of a trade's {name} is {ratio:.2g} times the commit's, and the two "
            f"differ by at most {most:.2g} standard errors."
        )


@table("Run", "Trades", "Seconds", "Seconds a trade", "Peak memory, GB")
def against_commands() -> None:
    count, seed = 1 if is_quick() else setting("TRADES", 100), setting("BOOK", 1)
    market, trades = book_cases.market(seed), book_cases.trades(count, seed)
    with tempfile.TemporaryDirectory() as name:
        tree, times = export(None, Path(name) / "working-tree"), []
        for size in (-(-count // 10), count):
            text = book_cases.book_text(market, trades[:size])
            book, seconds = _command(tree, "book", text, f"cache-{size}")
            times.append(seconds)
            row(
                "`jaxtensor book`",
                size,
                digits(seconds),
                digits(seconds / size),
                _largest_process(),
            )
        commit, runs = export(COMMIT, Path(name) / "commit"), []
        for trade in trades[: setting("COMMANDS", 10)]:
            runs.append(_command(commit, "price", book_cases.spec_text(market, trade), "cache"))
            log(f"{trade['payoff']} on {len(trade['tickers'])}: {runs[-1][1]:.1f} s")
    each = float(np.mean([seconds for _, seconds in runs]))
    row(f"`jaxtensor price` of {COMMIT}", len(runs), digits(each * len(runs)), digits(each), "")
    note(
        f"The book takes {times[1] / (each * count):.3f} of the time of {count} commands, and "
        f"{times[1] / times[0]:.1f} times that of a tenth of its trades."
    )
    _against(book["trades"], [report for report, _ in runs])


if __name__ == "__main__":
    run(quick=against_commands)
