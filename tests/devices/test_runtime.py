"""The command on a machine that is shared, full, limited or damaged."""

import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import loopback
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor.runtime import cgroups, threads
from jaxtensor.runtime import persistent_cache as cache
from jaxtensor.solvers.cli.app import app

CHAIN = "expiry,strike,type,bid,ask\n1,90,call,12,12\n1,100,call,8,8\n1,110,call,3,3\n"


@pytest.fixture
def settings(monkeypatch):
    """What is given to JAX, whose own settings stay as they are."""
    given = {}
    monkeypatch.setattr(jax.config, "update", given.__setitem__)
    return given


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("place", "mode"), [("", 0o777), ("", 0o1777), ("", 0o770), ("..", 0o777), ("f-0-cache", 0o666)]
)
def test_a_cache_that_others_can_write_is_not_used(
    named, place, mode, tmp_path, monkeypatch, settings
):
    folder = tmp_path / "jaxtensor"
    folder.mkdir(0o755)
    (folder / "f-0-cache").touch(0o644)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "in_use", lambda: str(folder) if named else None)
    jt.enable_compilation_cache()
    assert settings.pop("jax_compilation_cache_dir") == str(folder)
    (folder / place).chmod(mode)
    with pytest.warns(UserWarning, match=f"others can write to {(folder / place).resolve()} "):
        jt.enable_compilation_cache()
    assert settings["jax_compilation_cache_dir"] is None


def test_another_users_cache_is_not_used(tmp_path, monkeypatch, settings):
    if os.geteuid():
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        os.chown(tmp_path, 1234, -1)
    monkeypatch.setattr(cache, "in_use", lambda: str(tmp_path))
    with pytest.warns(UserWarning, match="others can write"):
        jt.enable_compilation_cache()
    assert settings["jax_compilation_cache_dir"] is None


@pytest.mark.slow
def test_a_second_run_finds_its_compiled_code(tmp_path, evaluate):
    first, second = evaluate(), evaluate()
    assert first.stdout == second.stdout != ""
    assert "cache hit" not in first.stderr
    assert second.stderr.count("cache hit") == second.stderr.count("Finished XLA compilation") > 0


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    jt.save(tmp_path / "f.jt", jt.ChebyshevTT(jt.TT([np.ones((1, 2, 1))]), {"x": (0, 1)}))
    (tmp_path / "x.csv").write_text("x\n1\n")
    command = [*loopback.COMMAND, "surrogate", "eval", *(tmp_path / x for x in ("f.jt", "x.csv"))]
    return lambda: subprocess.run(command, capture_output=True, text=True, check=True)


def test_a_truncated_cache_entry_is_replaced_and_no_other(tmp_path, evaluate):
    first = evaluate()
    entry = max((tmp_path / "jaxtensor").iterdir(), key=lambda path: path.stat().st_size)
    whole = entry.read_bytes()
    namesake = entry.with_name(entry.name.replace("-cache", "0-cache"))
    namesake.write_bytes(whole)
    entry.write_bytes(whole[: len(whole) // 2])
    second = evaluate()
    assert second.stdout == first.stdout
    assert "Error reading" not in second.stderr
    assert entry.stat().st_size == pytest.approx(len(whole), rel=0.1)
    assert namesake.read_bytes() == whole


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_stdout_on_a_full_disk_gives_a_message_and_the_files_are_still_saved(tmp_path):
    (tmp_path / "chain.csv").write_text(CHAIN)
    command = [*loopback.COMMAND, "arbitrage", tmp_path / "chain.csv", "--repair", tmp_path / "r"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr == "error: stdout cannot be written: No space left on device.\n"
    assert (tmp_path / "r").read_text().count("call") == 3


def test_a_file_size_limit_of_zero_gives_a_message(tmp_path):
    command = ["sh", "-c", 'ulimit -f 0; exec "$@"', "sh", *loopback.COMMAND, "info", "--json"]
    with open(tmp_path / "out", "w") as out:
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "error: stdout cannot be written: File too large.\n",
    )


@pytest.mark.parametrize("command", ["calibrate", "arbitrage", "surrogate build", "surrogate eval"])
def test_a_missing_argument_is_named(command):
    """Before 0.18, typer passes None for it under click 8.3 or later."""
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 2
    assert "Missing argument" in result.stderr


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/box", {"pod/cpu.max": "50000 100000", "pod/box/cpu.max": "400000 100000"}, 0.5),
        (
            "5:cpuset:/\n4:cpu,cpuacct:/docker/1f\n0::/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            3,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_a_containers_quota_sets_the_cores(groups, files, quota, tmp_path, monkeypatch):
    texts = {f"sys/fs/cgroup/{name}": x for name, x in files.items()} | {"proc/self/cgroup": groups}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroups.cpu_quota(tmp_path) == quota
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(threads, "_visible_cores", lambda: 64)
    assert threads.cores() == {0.5: 1, 1.5: 2, 3: 3, math.inf: 64}[quota]


@pytest.mark.skipif(sys.platform != "linux" or threads.cores() < 2, reason="needs cores to spare")
def test_the_command_keeps_xla_and_blas_to_the_quota():
    code = """
import pathlib, jax, threadpoolctl
from jaxtensor.runtime import threads
from jaxtensor.solvers.cli import processes
threads.cpu_quota = lambda: 1
processes.as_process(processes.computing()(lambda: jax.numpy.ones(3).block_until_ready()))
names = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
print(sum("Eigen" in x for x in names))
print(max(x["num_threads"] for x in threadpoolctl.threadpool_info()))
"""
    env = {k: x for k, x in os.environ.items() if "NPROC" not in k and "NUM_THREADS" not in k}
    assert subprocess.check_output([sys.executable, "-c", code], env=env).split() == [b"1", b"1"]
