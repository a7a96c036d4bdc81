"""What the experiment scripts share."""

import argparse
import importlib
import io
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtensor import solvers as js
from jaxtensor.atomic import write_atomically

jax.config.update("jax_enable_x64", True)

KEY = jax.random.key(0)
MAX_CALL = js.Option(js.MaxCall(100.0), 3.0, 9)
_quick = [False]


def symmetric_market(assets: int) -> js.BlackScholes:
    """The independent, identical assets of the max-call benchmark."""
    return js.BlackScholes(np.full(assets, 100.0), 0.2, 0.05, 0.1)


def data_file(name: str) -> Path | None:
    """A third-party file in the folder that JAXTENSOR_DATA names."""
    path = Path(os.environ.get("JAXTENSOR_DATA", "data")) / name
    if not path.is_file():
        print(f"\nSkipped: {name} is not under JAXTENSOR_DATA.")
        return None
    return path


def peer(name: str) -> Any:
    """A library of the bench extra. Without it the script ends, and says so."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        print(f"\nSkipped: {name} is missing. Install the bench extra.")
        raise SystemExit from None


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def least_seconds(function: Any, *arguments: Any, repeats: int = 5) -> float:
    return min(timed(function, *arguments)[1] for _ in range(repeats))


def is_quick() -> bool:
    return _quick[0]


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if is_quick():
        raise SystemExit


def header(*cells: str) -> None:
    """Start a Markdown table."""
    print("\n|", " | ".join(cells), "|\n|" + "---|" * len(cells))


def save_figure(figure: Any, name: str) -> None:
    image, path = io.BytesIO(), Path("build/figures") / name
    figure.savefig(image, format="png", dpi=120)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, image.getvalue())
    print(f"Wrote {path}")


def run(
    description: str | None, parts: Iterable[Callable[[], None]], quick: Callable[[], None]
) -> None:
    """Run the parts that the command line names, or all of them; or the first row of `quick`."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(by_name)}")
    parser.add_argument("--quick", action="store_true", help="stop after one row")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"unknown part {unknown.pop()!r}")
    _quick[:] = [arguments.quick]
    for name in arguments.parts or ([quick.__name__] if arguments.quick else by_name):
        by_name[name]()
