"""The answer does not depend on how many devices or processes share the work."""

import json
import os
import sys
from pathlib import Path
from unittest import mock

import devices_speed
import jax
import loopback
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor.runtime import cluster, devices
from jaxtensor.solvers.cli import processes
from jaxtensor.solvers.cli.app import app
from jaxtensor.solvers.montecarlo import moments, philox

QUICK = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
SPEC = """
[market]
spot = [95, 105]
volatility = [0.2, 0.3]
rate = 0.05
dividend = 0.1
correlation = 0.3
[contract]
payoff = "basket-put"
strike = 100
maturity = 1
exercise = {dates}
[method]
training_paths = 12288
pricing_paths = {paths}
outer_paths = 48
inner_paths = 16
"""


def pricing(folder, *flags, dates=3, paths=20480):
    (folder / "spec.toml").write_text(SPEC.format(dates=dates, paths=paths))
    return [*loopback.COMMAND, "price", str(folder / "spec.toml"), "--json", *flags]


def finished(commands, host_devices=1, **variables):
    """Each process's exit status, stdout and stderr."""
    variables |= QUICK | {"JAX_NUM_CPU_DEVICES": str(host_devices)}
    with loopback.started(commands, **variables) as running:
        printed = [each.communicate(timeout=600) for each in running]
        return [(each.returncode, *texts) for each, texts in zip(running, printed, strict=True)]


def report_of(commands, host_devices=1):
    (status, printed, errors), *others = finished(commands, host_devices)
    assert status == 0, errors
    assert others == [(0, "", "")] * len(others)
    return json.loads(printed)


def numbers(report):
    return jax.tree.leaves([report[key] for key in ("price", "lower", "upper", "greeks")])


@pytest.mark.parametrize("host_devices", [(), pytest.param((2, 8), marks=pytest.mark.slow)])
def test_one_seed_gives_one_price_and_the_same_greeks(host_devices, tmp_path):
    command = pricing(tmp_path, "--greeks")
    alone = json.loads(CliRunner().invoke(app, command[len(loopback.COMMAND) :]).stdout)
    shared = [report_of([command], count) for count in host_devices]
    each = (1, 1) if host_devices else (2, 5)  # as on hosts with unequal numbers of cores
    commands = [["env", f"JAX_NUM_CPU_DEVICES={count}", *command] for count in each]
    shared.append(report_of(loopback.by_hand(*commands)))
    assert [report["devices"] for report in shared] == [*host_devices, sum(each)]
    for report in shared:
        np.testing.assert_allclose(numbers(report), numbers(alone), rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        ("evaluation", 1e-12),
        ("regression", 1e-10),
        ("completion", 1e-8),
        ("learned", 1e-9),
        ("paper", 1e-9),
        ("chaos", 1e-5),
        ("book", 1e-9),
    ],
)
def test_eight_devices_or_one_with_a_gpus_memory_agree_with_one(case, rtol):
    command = [sys.executable, str(Path(__file__).with_name("cases.py")), case, "1", "8", "0"]
    one, *others = report_of([command])
    for other in others:
        np.testing.assert_allclose(other, one, atol=rtol * np.abs(one).max(), rtol=0)


@pytest.mark.slow
def test_what_devices_exchange_does_not_grow_with_the_paths(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    few, many = (devices_speed.exchanges(paths, paths, 2) for paths in (2**12, 2**15))
    assert few == many
    assert {"_fit", moments._pool_devices.__name__} <= set(few)


@pytest.mark.parametrize("victim", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_when_a_process_is_killed_the_other_says_so_and_exits(victim, tmp_path):
    command = pricing(tmp_path, dates=1, paths=10**11)
    variables = QUICK | {"JAX_NUM_CPU_DEVICES": "1", "JAX_LOG_COMPILES": "1"}
    under_way = f"compilation of jit({moments._merge_by_device.__name__})"
    with loopback.started(loopback.by_hand(command, command), **variables) as running:
        assert any(under_way in line for line in running[victim].stderr)
        running[victim].kill()
        printed, errors = running[1 - victim].communicate(timeout=60)  # the time that is promised
        assert running[1 - victim].returncode != 0
    assert not printed
    assert "died" in errors


def test_slurm_is_detected_and_processes_with_other_arguments_are_refused():
    slurm = {"JOB_ID": 7, "STEP_NODELIST": "localhost", "NTASKS": 2, "STEP_NUM_TASKS": 2}
    variables = {f"SLURM_{name}": str(value) for name, value in slurm.items()}
    variables["JAX_COORDINATOR_PORT"] = port = str(loopback.free_port())
    variables["JAX_COORDINATOR_BIND_ADDRESS"] = f"localhost:{port}"
    commands = [
        ["env", f"SLURM_PROCID={k}", f"SLURM_LOCALID={k}", *loopback.COMMAND, "info", *flags]
        for k, flags in enumerate([["--json"], []])
    ]
    for status, printed, errors in finished(commands, **variables):
        assert (status, printed) == (2, "")
        assert "Processes 0 and 1 were given different arguments" in errors


def test_open_mpi_is_detected_unless_told_otherwise(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "3")
    with pytest.raises(ValueError, match="Add --coordinator"):
        cluster.connection(None, None, None)
    monkeypatch.setenv("OMPI_MCA_orte_hnp_uri", "4096.0;tcp://127.0.0.1:1")
    found = cluster.connection(None, None, None)
    assert (found["cluster_detection_method"], found["process_id"]) == ("ompi", 3)
    assert not cluster.connection(None, 1, None)


OPEN_MPI_5 = "OMPI_COMM_WORLD_SIZE=8 OMPI_COMM_WORLD_RANK=6 OMPI_COMM_WORLD_LOCAL_RANK=2"
SRUN = "SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=6 SLURM_LOCALID=2"


@pytest.fixture
def given_to_jax(monkeypatch):
    """Join with nothing behind it: the arguments of `initialize`, and the settings."""

    def join(variables, *flags):
        initialize, settings = mock.create_autospec(jax.distributed.initialize), {}
        monkeypatch.setattr(os, "environ", dict(x.split("=") for x in variables.split()))
        monkeypatch.setattr(jax.distributed, "initialize", initialize)
        monkeypatch.setattr(jax.config, "update", settings.__setitem__)
        monkeypatch.setattr(processes.streams, "reserve_stdout", lambda: None)
        with processes.joined(cluster.connection("localhost:1", *flags or (None, None))):
            return initialize.call_args.kwargs, settings

    return join


@pytest.mark.parametrize(
    ("variables", "flags", "cards"),
    [
        (OPEN_MPI_5, (), [2]),
        (OPEN_MPI_5, (8, 6), [2]),
        (f"{OPEN_MPI_5} CUDA_VISIBLE_DEVICES=GPU-5e1", (), [0]),
        (f"{SRUN} CUDA_VISIBLE_DEVICES=0,1,2,3", (), [2]),
        (f"{SRUN} SLURM_GPUS_PER_TASK=1 CUDA_VISIBLE_DEVICES=2", (), [0]),
        (f"{SRUN} SLURM_GPUS_PER_TASK=1 CUDA_VISIBLE_DEVICES=0,1,2,3", (), [2]),
        (f"{SRUN} SLURM_GPUS_PER_TASK=1", (), [0]),
        (f"{SRUN} SLURM_GPUS_PER_TASK=a100:2 CUDA_VISIBLE_DEVICES=0,1", (), [0, 1]),
        (f"{SRUN} JAX_LOCAL_DEVICE_IDS=3", (), None),
        ("CUDA_VISIBLE_DEVICES=0,1", (8, 6), None),
    ],
)
def test_a_launcher_gives_each_process_its_own_card(variables, flags, cards, given_to_jax):
    arguments, _ = given_to_jax(variables, *flags)
    assert (arguments["process_id"], arguments["local_device_ids"]) == (6, cards)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_processes_on_gpus_use_no_cache_that_only_some_may_have(backend, given_to_jax, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    _, settings = given_to_jax("", 2, 0)
    assert settings.get("jax_enable_compilation_cache", True) == (backend == "cpu")


def test_processes_with_unequal_cards_size_their_blocks_by_the_least_memory():
    code = """
import sys, jax
from jaxtensor.runtime import devices, sharding
jax.distributed.initialize(sys.argv[2], 2, number := int(sys.argv[-1]),
    cluster_detection_method="deactivate", coordinator_bind_address=sys.argv[2])
memory = devices.memory
devices.memory = lambda device=None: memory() if device is None else 2**33 >> 2 * number
sharding.check_agreement("inputs", 1.0)
print(devices.together(2**24), file=sys.stderr)
"""
    commands = loopback.by_hand(*[[sys.executable, "-c", code]] * 2)
    assert [(status, errors) for status, _, errors in finished(commands)] == [(0, "32\n")] * 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--device tpu", "must be cpu or gpu"),
        ("--device cpu:99", "numbered from 0 to 0"),
        ("--processes 2", "together"),
        ("--coordinator localhost --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator localhost:1 --processes 2 --process-id 2", "from 0 to 1"),
    ],
)
def test_bad_flags_exit_with_2(flags, message):
    result = CliRunner().invoke(app, ["info", *flags.split()])
    assert result.exit_code == 2
    assert message in result.stderr


def test_info_shows_versions_devices_and_precision():
    report = json.loads(CliRunner().invoke(app, ["info", "--json", "--device", "cpu"]).stdout)
    assert (report["versions"]["jax"], report["precision"]) == (jax.__version__, "float64")
    assert [device["platform"] for device in report["devices"]] == ["cpu"]
    assert "cpu:0" in CliRunner().invoke(app, ["info"]).stdout


@pytest.mark.parametrize("x64", [False, True])
def test_philox_for_several_devices_gives_the_bits_of_jaxs_own(x64):
    words = np.array([0xFEDCBA98, 7], np.uint32)
    with jax.enable_x64(x64):
        ours = philox.bits(words, 32, (3, 500))
    theirs = jax.random.bits(jax.random.wrap_key_data(words, impl="philox4x32"), (3, 500), "uint32")
    np.testing.assert_array_equal(ours, theirs)


def test_blocks_follow_the_devices_memory(monkeypatch):
    assert devices.together(1) == 1
    monkeypatch.setattr(devices, "memory", lambda: 2**30)
    assert [devices.together(size) for size in (2**31, 3 * 2**24, 1)] == [1, 4, 128]


@pytest.mark.parametrize("given", [[], ["cpu"], 2, jax.devices() * 2])
def test_a_bad_choice_of_devices_is_refused(given):
    with pytest.raises(ValueError, match="distinct devices"), jt.using_devices(given):
        pass
