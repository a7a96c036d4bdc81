"""Checks every solver on one CUDA card, times it against the CPU, and writes one report.

The status is 0 only if every job ran and passed. This process never opens the card.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

from gpu_report import PRECISIONS, Check, Found, Report, Timing
from parts import log
from source_trees import ROOT, export

# The two that cost the CPU most have a looser tolerance, to keep within the deadline.
TIMED = {
    "Max-call, 5 assets": 1e-4,
    "Max-call, 100 assets": 1e-4,
    "Callable convertible": 3e-4,
    "Function payoff, 5 assets": 3e-4,
}
QUICK_ROW, QUICK_TIMED = "price Fourier", {"Max-call, 5 assets": 1e-2}
MOST_WORKERS = 16  # each holds a CUDA context on the card


class Runner(NamedTuple):
    """Runs each job in a process of its own, on an exported tree, until the clock reads `end`."""

    tree: Path
    end: float

    def __call__(
        self, function: str, *arguments: object, platform: str | None = None, **variables: str
    ) -> Found | None:
        """What the job found, or None if time ran out."""
        if (left := self.end - time.monotonic()) <= 0:
            return None
        with tempfile.TemporaryDirectory(dir=self.tree) as folder:
            result, worker = Path(folder) / "found.json", ROOT / "experiments/gpu_check_worker.py"
            command = [sys.executable, worker, function, json.dumps(arguments), result]
            env = self._environment(platform) | variables
            try:
                done = subprocess.run(command, env=env, capture_output=True, timeout=left)
            except subprocess.TimeoutExpired:
                return None
            if done.returncode:
                log(errors := done.stderr.decode(errors="replace"))
                return {"fault": f"Status {done.returncode}. {_last_error(errors)}"}
            found = json.loads(result.read_text())
        if platform not in (None, found["platform"]):  # JAX can fall back to the CPU
            return {"fault": f"It ran on the {found['platform'].upper()}."}
        return found

    def _environment(self, platform: str | None) -> dict[str, str]:
        paths = [self.tree, ROOT / "tests", *filter(None, [os.environ.get("PYTHONPATH")])]
        own = {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0],
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "JAX_ENABLE_COMPILATION_CACHE": "false",
        }
        return os.environ | own | ({"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {})


def _last_error(errors: str) -> str:
    """JAX ends a traceback with a remark of its own, so this looks for the exception's line."""
    lines = errors.strip().splitlines() or [""]
    raised = [x for x in lines if x.partition(":")[0].endswith(("Error", "Exception"))]
    return (raised or lines)[-1][:300]


def _plan(report: Report, machine: Found | None) -> None:
    if machine is None or "fault" in machine:
        report.obstacle = machine["fault"] if machine else "The deadline passed before any check."
        return
    report.machine = machine
    if machine["platform"] != "gpu" and not report.quick:
        report.obstacle = f"JAX finds no GPU in {sys.executable}. It needs the `cuda` extra."
        return
    rows, timed = ([QUICK_ROW], QUICK_TIMED) if report.quick else (machine["rows"], TIMED)
    report.checks = {Check(name, each): None for name in rows for each in PRECISIONS}
    report.timings = {
        Timing(case, rtol, report.quick, platform): None
        for case, rtol in timed.items()
        for platform in dict.fromkeys([machine["platform"], "cpu"])
    }


def _check(report: Report, run: Runner, workers: int, save: Callable[[], None]) -> None:
    """Compilation takes most of their time, so the checks share the card."""
    shared = {
        "platform": report.machine["platform"],
        "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{0.75 / workers:.4f}",  # solvers size blocks by it
        "OPENBLAS_NUM_THREADS": "1",
    }
    pool = ThreadPoolExecutor(workers)
    try:
        jobs = {pool.submit(run, "check", *job, **shared): job for job in report.checks}
        for done in as_completed(jobs):
            report.checks[jobs[done]] = done.result()
            log(f"{' in '.join(jobs[done])}: {done.result() or 'not run'}")
            save()
    finally:
        pool.shutdown(cancel_futures=True)


def _time(report: Report, run: Runner, save: Callable[[], None]) -> None:
    for job in report.timings:
        *arguments, platform = job
        report.timings[job] = run("timing", *arguments, platform=platform)
        log(f"{job.case}: {report.timings[job] or 'not run'}")
        save()


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("build/gpu-check.md"))
    parser.add_argument("--deadline", type=_positive, default=465, help="seconds, for everything")
    parser.add_argument("--workers", type=_positive, help="checks at once; by default one a core")
    parser.add_argument("--quick", action="store_true", help="one solver and one time; any device")
    options = parser.parse_args(arguments)
    start, report = time.monotonic(), Report(options.quick)
    # By its path, since the package need not be installed.
    write = runpy.run_path(str(ROOT / "jaxtensor" / "atomic.py"))["write_atomically"]

    def save() -> None:
        """After every job, so that a run that is killed leaves a true report too."""
        write(options.report, report.markdown(time.monotonic() - start).encode())

    try:
        options.report.parent.mkdir(parents=True, exist_ok=True)
        save()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as folder:
        run = Runner(export(None, Path(folder)), start + options.deadline)
        _plan(report, run("machine"))
        save()
        if not report.obstacle:
            _check(report, run, options.workers or min(report.machine["cores"], MOST_WORKERS), save)
            _time(report, run, save)
    print(report.verdict().replace("**", ""), f"See {options.report}")
    return int(not report.passed())


if __name__ == "__main__":
    sys.exit(main())
