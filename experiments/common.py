"""What the experiment scripts share."""

import importlib
import io
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from parts import log, skip

from jaxtensor import solvers as js
from jaxtensor.atomic import write_atomically

jax.config.update("jax_enable_x64", True)

DATA = Path(os.environ.get("JAXTENSOR_DATA", "data"))
KEY = jax.random.key(0)
MAX_CALL = js.Option(js.MaxCall(100.0), 3.0, 9)
Result = TypeVar("Result")


def symmetric_market(assets: int) -> js.BlackScholes:
    """The independent, identical assets of the max-call benchmark."""
    return js.BlackScholes(np.full(assets, 100.0), 0.2, 0.05, 0.1)


def data_file(name: str) -> Path:
    """A third-party file in the folder that JAXTENSOR_DATA names. Without it the part ends."""
    path = DATA / name
    return path if path.is_file() else skip(f"{name} is not under JAXTENSOR_DATA.")


def peer(name: str) -> ModuleType:
    """A library of the bench extra. Without it the part ends."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        skip(f"{name} is missing. Install the bench extra.")


def timed(
    function: Callable[..., Result], *arguments: object, **options: object
) -> tuple[Result, float]:
    """A call's result, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def timed_stages(*problem: object) -> tuple[Any, float, dict[str, tuple[float, float]]]:
    """A price, its seconds, and the seconds at which each stage began and ended."""
    start, stages = time.perf_counter(), {}

    def clock(stage: str, done: int, total: int) -> None:
        now = time.perf_counter() - start
        stages[stage] = (stages.get(stage, (now,))[0], now)

    return *timed(js.price, *problem, key=KEY, progress=clock), stages


def least_seconds(function: Callable[..., object], *arguments: object, repeats: int = 5) -> float:
    return min(timed(function, *arguments)[1] for _ in range(repeats))


def in_fresh_process(function: Callable[..., Result], *arguments: object) -> Result:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """The most resident memory that this process has had."""
    import resource  # which Windows lacks

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def save_figure(figure: Any, name: str) -> None:
    image, path = io.BytesIO(), Path("build/figures") / name
    figure.savefig(image, format="png", dpi=120)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, image.getvalue())
    log(f"Wrote {path}")
