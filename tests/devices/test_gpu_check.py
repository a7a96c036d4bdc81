"""`make gpu-check` on the CPU: only a run that is whole and right passes."""

import time

import gpu_check
import pytest

# Appended to the exported package: in float32 alone, the Fourier price is 0.1% too high.
FAULT = """
import equinox, jax
from .vanilla.fourier import Fourier as _Fourier
_solve = _Fourier.solve
def _wrong(*arguments):
    solution = _solve(*arguments)
    factor = 1 if jax.config.jax_enable_x64 else 1.001
    return equinox.tree_at(lambda x: x.value, solution, factor * solution.value)
type.__setattr__(_Fourier, "solve", _wrong)
"""
MACHINE = {"platform": "gpu", "device": "A card", "cores": 2, "versions": "", "rows": ["a", "b"]}


def checked(tmp_path, *options):
    status = gpu_check.main(["--report", str(tmp_path / "out" / "report.md"), *options])
    (report,) = (tmp_path / "out").iterdir()
    return status, report.read_text(encoding="utf-8")


def test_a_wrong_answer_fails_the_quick_check(tmp_path, monkeypatch):
    def faulty(*arguments, export=gpu_check.export):
        tree = export(*arguments)
        with (tree / "jaxtensor" / "solvers" / "__init__.py").open("a") as file:
            file.write(FAULT)
        return tree

    monkeypatch.setattr(gpu_check, "export", faulty)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    status, report = checked(tmp_path, "--quick")
    assert status == 1
    assert "**Failed.** Of 3 jobs, 1 failed and 0 not run. **No GPU was used" in report
    assert "| price Fourier | 1.0e-03 **failed** | " in report
    assert "| Max-call, 5 assets, European | 0.01 | CPU | 2" in report


@pytest.fixture
def answering(monkeypatch):
    """In place of the workers: a machine, and then the answers of the jobs that end in time."""

    def install(machine, checks=4, card_price=10.0):
        answers = {
            "machine": [machine],
            "check": [{"detail": "1e-9"}] * checks,
            "timing": [
                {"price": x, "error": 0.01, "first": 2.0, "warm": 1.0}
                for x in [card_price, 10.01] * len(gpu_check.TIMED)
            ],
        }
        left = {function: iter(each) for function, each in answers.items()}
        monkeypatch.setattr(gpu_check, "export", lambda _, folder: folder)
        monkeypatch.setattr(gpu_check, "Runner", lambda *_: lambda x, *_, **__: next(left[x], None))

    return install


@pytest.mark.parametrize(
    ("machine", "changes", "status", "text"),
    [
        (MACHINE, {}, 0, "**Passed.** Of 12 jobs, 0 failed and 0 not run.\n"),
        (MACHINE, {"checks": 3}, 1, "## Not run\n\n- b in float64\n"),
        (MACHINE, {"card_price": 10.04}, 1, "Its interval and the CPU's do not overlap"),
        (MACHINE, {"card_price": float("nan")}, 1, "**Failed.**"),
        (MACHINE | {"platform": "cpu"}, {}, 1, "**Not run.** JAX finds no GPU"),
        ({"fault": "No module named 'jax'"}, {}, 1, "**Not run.** No module named 'jax'"),
        (None, {}, 1, "**Not run.** The deadline passed"),
    ],
)
def test_the_verdict(machine, changes, status, text, answering, tmp_path):
    answering(machine, **changes)
    found, report = checked(tmp_path, "--workers", "1")
    assert (found, text in report, "Passed" in report) == (status, True, not status), report


@pytest.mark.parametrize(
    ("worker", "seconds", "found"),
    [
        ("import time; time.sleep(600)", 0.2, None),
        ("raise MemoryError('full')", 60, {"fault": "Status 1. MemoryError: full"}),
        (
            """import sys; open(sys.argv[3], "w").write('{"platform": "cpu"}')""",
            60,
            {"fault": "It ran on the CPU."},
        ),
    ],
)
def test_a_worker_that_is_late_dies_or_misses_the_card(
    worker, seconds, found, tmp_path, monkeypatch
):
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments" / "gpu_check_worker.py").write_text(worker)
    monkeypatch.setattr(gpu_check, "ROOT", tmp_path)
    assert gpu_check.Runner(tmp_path, time.monotonic() + seconds)("check", platform="gpu") == found
