"""The working tree against a commit, by turns in fresh processes.

The commit is JAXTENSOR_COMMIT, by default the release 1b21e31. Each case runs JAXTENSOR_REPEATS
times on each side, by default 3. Some cases read files from the folder in JAXTENSOR_DATA.
In `book`, the commit prices only the first JAXTENSOR_CONTRACTS, by default all.
"""

import contextlib
import json
import os
import site
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bermudan_cases import DOW, HEADLINES
from common import DATA, data_file, timed
from credit_speed import POINTS, cdx_pool
from library_speed import decaying
from parts import digits, is_quick, log, note, row, run, setting, table
from source_trees import COMMAND, export

from jaxtensor import solvers as js

COMMIT = os.environ.get("JAXTENSOR_COMMIT", "1b21e31")
SPEED_UP = ("The working tree, s", "Speed-up")
BOOK = 30  # contracts
# The package loads a name when it is first used, so the second shows what a price pays.
IMPORTS = (
    "import jaxtensor.solvers",
    "from jaxtensor.solvers import BlackScholes, MaxCall, Option, price",
)
IMPORT_TURNS = 5  # at least, since they are short and their times scatter
Z_95, MOST_OUTER_PATHS = 1.96, 2**16  # of the release's stopping rules

Figures = dict[str, Any]


def python_in(tree: Path, *arguments: object, **variables: str) -> subprocess.CompletedProcess[str]:
    """Run Python on that tree alone, with default flags, and no cache unless `variables` ask."""
    env = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    # With -S no .pth file is read, so an editable install cannot fill in what the tree lacks.
    libraries = [
        *[site.getusersitepackages()] * bool(site.ENABLE_USER_SITE),
        *site.getsitepackages(),
    ]
    env["PYTHONPATH"] = os.pathsep.join([str(tree), *libraries])
    env |= {"JAX_ENABLE_X64": "true", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    env |= {"JAXTENSOR_DATA": str(DATA.resolve())} | variables
    command = [sys.executable, "-S", *map(str, arguments)]
    return subprocess.run(command, cwd=tree, env=env, capture_output=True, encoding="utf-8")


def _cases() -> Iterator[tuple[str, str, dict[str, object]]]:
    """Each label, its function in release_worker.py, and the inputs that both sides get."""
    cores = decaying(100, 10, 20, 1e-8).cores
    yield "TT rounding", "rounding", {f"core{k}": core for k, core in enumerate(cores)}
    yield "The demo", "demo", {}
    pool = cdx_pool(contagion=0.3)
    yield (
        "CDX tranches",
        "cdx",
        {"intensity": pool.intensity, "times": pool.times, "points": POINTS},
    )
    history = js.read_prices(data_file(DOW))
    market = js.BlackScholes.from_history(history, 0.04)
    fields = ("spot", "volatility", "rate", "dividend", "correlation")
    yield "Dow basket", "dow", {name: getattr(market, name) for name in fields}


def _seconds(tree: Path, *arguments: object, **variables: str) -> float:
    """Of a whole process."""
    done, seconds = timed(python_in, tree, *arguments, **variables)
    if done.returncode:
        raise RuntimeError(f"{arguments} fails in {tree.name}:\n{done.stderr}")
    return seconds


def _measure(tree: Path, function: str, **inputs: object) -> Figures:
    """What a function of release_worker.py finds, and the seconds of its whole process."""
    source, result = tree / "inputs.npz", tree / "result.json"
    np.savez(source, **inputs)
    worker = Path(__file__).resolve().with_name("release_worker.py")
    seconds = _seconds(tree, worker, function, source, result)
    return json.loads(result.read_text()) | {"process": seconds}


@contextlib.contextmanager
def _exported() -> Iterator[tuple[Path, Path]]:
    """The commit and the working tree."""
    with tempfile.TemporaryDirectory() as name:
        yield export(COMMIT, Path(name) / "commit"), export(None, Path(name) / "working-tree")
    note(f"The commit is {COMMIT}. Times are medians of {_repeats()} processes.")


def _repeats() -> int:
    return 1 if is_quick() else setting("REPEATS", 3)


def _by_turns(
    trees: Sequence[Path], measure: Callable[[Path], Figures], least: int = 1
) -> list[Figures]:
    """Each tree's median figures."""
    runs: dict[Path, list[Figures]] = {tree: [] for tree in trees}
    for turn in range(max(_repeats(), least)):
        for tree in trees[:: -1 if turn % 2 else 1]:  # so that a drifting load is shared
            runs[tree].append(measure(tree))
            log(f"{tree.name}: {runs[tree][-1]}")
    return [{k: np.median([x[k] for x in y], axis=0) for k in y[0]} for y in runs.values()]


def _compared(old: float, new: float) -> tuple[str, str, str]:
    return digits(old), digits(new), f"{old / new:.2f}"


@table("Case", "Call", "The commit, s", "The working tree, s", "Ratio", "Results differ by")
def speed() -> None:
    with _exported() as trees:
        for label, case, inputs in _cases():
            old, new = _by_turns(trees, partial(_measure, function=case, **inputs))
            change = f"{abs(new['value'] / old['value'] - 1):.1g}" if "value" in old else ""
            for call in ("first", "warm"):
                ratio = f"{new[call] / old[call]:.2f}"
                row(label, call, digits(old[call]), digits(new[call]), ratio, change)


def scaled_seconds(run: Figures, measured: float, wanted: float) -> float:
    """The release's time at the tolerance `wanted`, from a run at `measured`.

    Each bound gets the fewest paths that its stopping rule would accept, given the standard error
    that was reached. Training stays as it was, and any compilation is taken off.
    """
    price, outer = abs(run["value"]), run["outer paths"]
    reached = min(Z_95 * run["stderr"] / price, measured)
    lower = run["lower bound"] + run.get("length of steps", 0)
    lower = max(lower - run["compiling"], 0)  # a second round of paths compiles a small program
    gap_target = max(wanted * price / 3, run["gap"] / 10)
    more_outer = min((Z_95 * run["gap stderr"] / gap_target) ** 2, MOST_OUTER_PATHS / outer)
    added = lower * max((reached / wanted) ** 2 - 1, 0) + run["upper bound"] * max(
        more_outer - 1, 0
    )
    return run["seconds"] - run["compiling"] + added


@table("Contract", "The commit at 3e-4, s", "Scaled to 1e-4, s", *SPEED_UP, "Prices differ by")
def basis_point() -> None:
    data_file(DOW)
    with _exported() as trees:
        rtols = dict(zip(trees, [(1e-2, 3e-4), (1e-4, 1e-4)], strict=True))
        for case in HEADLINES:
            old, new = _by_turns(
                trees,
                lambda tree, case=case: _measure(tree, "headline", case=case, rtols=rtols[tree]),
            )
            times = _compared(scaled_seconds(old, 3e-4, 1e-4), new["seconds"])
            apart = abs(new["value"] - old["value"]) / (new["error"] + old["error"])
            row(case, digits(old["seconds"]), *times, f"{apart:.2f}")


@table(
    "Assets",
    "Observations",
    "Price, s",
    "Gradient: first, s",
    "Warm, s",
    "In prices",
    "The commit, s",
    "Sooner at equal error: delta, vega, correlation",
)
def barrier_greeks() -> None:
    fields = ["spot", "volatility", "correlation"]
    with _exported() as (commit, tree):
        for assets, observations in [(3, 52), (3, 252), (30, 52)]:
            case = {"function": "barrier_greeks", "assets": assets, "observations": observations}
            few, numbers = assets < 10, assets * (assets + 3) / 2
            new = _measure(tree, **case, fields=fields, seeds=64 if few else 8)
            old = _measure(commit, **case, fields=fields[: 2 + few], seeds=32 if few else 3)
            seconds = old["warm"] * (1 if few else numbers / (2 * assets))
            pairs = zip(old["errors"], new["errors"], strict=False)
            sooner = ", ".join(digits((a / b) ** 2 * seconds / new["warm"], 2) for a, b in pairs)
            times = (digits(new[name]) for name in ("price", "first", "warm"))
            prices = f"{new['warm'] / new['price']:.1f}"
            row(assets, observations, *times, prices, digits(seconds), sooner)


def _imports(tree: Path) -> Figures:
    return {line: _seconds(tree, "-c", line) for line in ("import jax", *IMPORTS)}


def _demo(tree: Path, cached: bool) -> Figures:
    cache = {"JAX_ENABLE_COMPILATION_CACHE": str(cached), "XDG_CACHE_HOME": str(tree / "cache")}
    command = ("-m", Path(COMMAND).stem, "price", "--example", "max-call")
    return {"demo": _seconds(tree, *command, **cache)}


@table("Process", "The commit, s", *SPEED_UP)
def start() -> None:
    with _exported() as trees:
        old, new = _by_turns(trees, _imports, IMPORT_TURNS)
        floor = (old["import jax"] + new["import jax"]) / 2
        for line in IMPORTS:
            row(f"`{line}`", *_compared(old[line], new[line]))
        ratios = " and ".join(f"{new[line] / floor:.2f}" for line in IMPORTS)
        note(
            f"`import jax` takes {floor:.2f} s, and the working tree's imports {ratios} times that."
        )
        old, new = _by_turns(trees, partial(_demo, cached=False))
        row("The demo without a cache", *_compared(old["demo"], new["demo"]))
        for tree in trees:
            _demo(tree, cached=True)
        old, new = (x["demo"] - floor for x in _by_turns(trees, partial(_demo, cached=True)))
        row("The demo with a warm cache, beyond `import jax`", *_compared(old, new))


@table("Contracts", "The commit, s", *SPEED_UP, "Prices differ by")
def book() -> None:
    priced = min(max(setting("CONTRACTS", BOOK), 2), BOOK)
    with _exported() as trees:
        counts = dict(zip(trees, (priced, BOOK), strict=True))
        old, new = _by_turns(trees, lambda tree: _measure(tree, "book", count=counts[tree]))
        # The first contract also compiles what all of them share.
        seconds = old["process"] + (BOOK - priced) * np.mean(old["seconds"][1:])
        apart = abs(new["values"][:priced] - old["values"]) / (
            new["errors"][:priced] + old["errors"]
        )
        row(BOOK, *_compared(seconds, new["process"]), f"{apart.max():.2f}")
    if priced < BOOK:
        note(
            f"The commit priced only the first {priced}, in {old['process']:.0f} s. Each of the "
            "rest is counted at their mean time, without the first."
        )


if __name__ == "__main__":
    run(quick=speed)
