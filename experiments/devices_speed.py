"""Two processes against one, the bytes that devices exchange, and the compilation cache.

Run it on a quiet Linux machine with two cores or more. These parts use the CPU alone.
"""

import json
import math
import os
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import loopback
import numpy as np
from parts import note, row, run, setting, skip, table

COLUMNS = ("Processes", "Price", "First, s", "Warm, s", "Speed-up")
# Prices the max-call on 100 assets with each of several settings, as one of some processes.
_PRICING = """
import json, sys, time, jax
address, count, number, calls = json.loads(sys.argv[1])
if count > 1:
    jax.distributed.initialize(address, count, number, coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
from common import KEY, MAX_CALL, js, symmetric_market, timed
problem = symmetric_market(100), MAX_CALL
runs = [timed(js.price, *problem, js.LongstaffSchwartz(**x), key=KEY) for x in calls]
print(json.dumps([float(runs[-1][0].value), [seconds for _, seconds in runs]]))
"""
# Runs the command line, and then prints when JAX was tracing, lowering and compiling.
_LISTENING = """
import atexit, json, jax
from _jaxtensor_command import main
spans = []
jax.monitoring.register_event_time_span_listener(lambda *span, **_: spans.append(span))
atexit.register(lambda: print(json.dumps(spans)))
main()
"""
_EXCHANGE = re.compile(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("
)


def _printed(commands: list[list[str]], **variables: str) -> list[str]:
    """What the first command printed, by line."""
    here = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(here)}
    with loopback.started(commands, **variables) as running:
        outputs = [each.communicate() for each in running]
        if any(each.returncode for each in running):
            raise RuntimeError("".join(errors for _, errors in outputs))
    return outputs[0][0].splitlines()


def _pricing(*arguments: Any) -> list[str]:
    return [sys.executable, "-c", _PRICING, json.dumps(arguments)]


def _one_and_two(*rtols: float) -> None:
    """A row for each count of processes. The first price warms the others."""
    cores, alone = sorted(os.sched_getaffinity(0)), math.nan
    if len(cores) < 2:
        skip("two processes need two cores.")
    calls = [{"rtol": rtol} for rtol in rtols]
    for count in (1, 2):
        address = f"127.0.0.1:{loopback.free_port()}"
        commands = [
            ["taskset", "-c", str(cores[k]), *_pricing(address, count, k, calls)]
            for k in range(count)
        ]
        price, (first, *warm) = json.loads(_printed(commands)[-1])
        alone = np.median(warm) if count == 1 else alone
        times = (f"{x:.1f}" for x in (first, np.median(warm)))
        row(count, f"{price:.6f}", *times, f"{alone / np.median(warm):.2f}")


@table(*COLUMNS)
def processes() -> None:
    _one_and_two(*[5e-4] * 4)


@table(*COLUMNS)
def long_price() -> None:
    # At another tolerance the first price would leave some of the programs to be compiled.
    rtol = setting("RTOL", 6e-5)
    note(f"The prices have `rtol={rtol:g}`.")
    _one_and_two(*[rtol] * (1 + setting("REPEATS", 1)))


def exchanges(training: int, pricing: int, devices: int) -> dict[str, list[int]]:
    """For each compiled program, the bytes of each of its operations between devices."""
    settings = {"training_paths": training, "pricing_paths": pricing, "outer_paths": 64}
    found = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        _printed(
            [_pricing("", 1, 0, [settings])],
            XLA_FLAGS=f"--xla_dump_to={folder} --xla_dump_hlo_as_text",
            JAX_NUM_CPU_DEVICES=str(devices),
            JAX_ENABLE_COMPILATION_CACHE="false",
        )
        for path in sorted(Path(folder).glob("*after_optimizations.txt")):
            for result in _EXCHANGE.findall(path.read_text()):
                arrays = re.findall(r"[a-z](\d+)\[([\d,]*)\]", result)
                sizes = (int(bits) // 8 * math.prod(json.loads(f"[{x}]")) for bits, x in arrays)
                found[path.name.split(".")[1].removeprefix("jit_")].append(sum(sizes))
    return found


@table("Devices", "Training paths", "Pricing paths", "Collective operations", "Bytes")
def traffic() -> None:
    for devices, training, pricing in [(2, 2**14, 2**15), (2, 2**17, 2**20), (8, 2**14, 2**15)]:
        programs = sorted(exchanges(training, pricing, devices).values(), key=sum)
        cells = ("; ".join(f"{measure(x):,}" for x in programs) for measure in (len, sum))
        row(devices, f"{training:,}", f"{pricing:,}", *cells)


def _covered(spans: list[tuple[str, float, float]]) -> float:
    """The seconds in which any of the spans was open."""
    seconds, reached = 0.0, -math.inf
    for _, start, end in sorted(spans, key=lambda span: span[1]):
        seconds, reached = seconds + max(end - max(start, reached), 0), max(reached, end)
    return seconds


@table("Run", "Compiling, s", "With tracing and lowering, s", "The whole price, s")
def cache() -> None:
    command = [sys.executable, "-c", _LISTENING, "price", "--example", "max-call", "--json"]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("First", "Second"):
            report, spans = map(json.loads, _printed([command], JAX_COMPILATION_CACHE_DIR=folder))
            compiling = [span for span in spans if "backend_compile" in span[0]]
            times = (_covered(compiling), _covered(spans), report["seconds"])
            row(name, *(f"{x:.1f}" for x in times))


if __name__ == "__main__":
    run(quick=cache)
