import json
import os
import signal
import time

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.cli.app import app

distributed = pytest.importorskip("distributed")

KEY = jax.random.key(0)
SPEC = """
contract = { payoff = "put", maturity = 1 }
vary = { "market.v0" = [0.03, 0.05], "contract.strike" = [95, 105] }
surrogate = { degree = 4, probes = 50 }
[market]
model = "heston"
spot = 100
rate = 0.03
kappa = 2
theta = 0.04
sigma = 0.3
rho = 0
"""


@pytest.fixture
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_build_outlives_a_killed_worker_and_keeps_its_precision(client):
    scale = jax.numpy.asarray(1 / 3)  # a worker has no float64 by itself

    def function(points):
        return np.exp(float(scale) * points.sum(axis=1))

    workers, killed = list(client.run(os.getpid).values()), []

    def kill_one(stage, count, total):
        if count > 100 and not killed:
            killed.append(workers[0])
            os.kill(workers[0], signal.SIGKILL)

    options = {"box": [(0, 1)] * 3, "degree": 6, "key": KEY, "batch_size": 8, "probes": 200}
    alone = jt.approximate(function, **options)
    shared = jt.approximate(function, executor=client.get_executor(), progress=kill_one, **options)
    assert killed
    assert shared.stats == alone.stats
    for ours, theirs in zip(*(x.value.coefficients.cores for x in (shared, alone)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_failed_sample_keeps_those_under_way(client, tmp_path):
    def function(points):
        if points[0, 0] == 1:  # the first node
            time.sleep(0.3)
            raise ArithmeticError("no price")
        with (tmp_path / "begun").open("a") as log:
            log.write(f"{points[0, 0]}\n")
        time.sleep(0.6 if len((tmp_path / "begun").read_text().split()) > 1 else 0)
        return points[:, 0]

    options = {"key": KEY, "executor": client.get_executor(), "samples": tmp_path / "samples"}
    with pytest.raises(jt.SampleError, match="no price"):
        jt.approximate(function, [(0, 1)], 40, **options)
    begun = sorted(map(float, (tmp_path / "begun").read_text().split()))
    kept = [json.loads(line)[0] for line in (tmp_path / "samples").read_text().splitlines()[1:]]
    assert sorted(kept) == begun
    assert 2 < len(kept) < 30


@pytest.mark.slow
def test_the_command_samples_on_a_scheduler(client, tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    command = ["surrogate", "build", str(tmp_path / "spec.toml"), "-o", str(tmp_path / "put.jt")]
    with distributed.get_task_stream(client) as tasks:
        done = CliRunner().invoke(
            app, [*command, "--json", "--scheduler", client.scheduler.address]
        )
    assert json.loads(done.stdout)["converged"]
    assert tasks.data
    market = js.Heston(spot=100.0, rate=0.03, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=0.0)
    exact = js.price(market, js.Option(js.Put(101.0), 1.0)).value
    assert jt.load(tmp_path / "put.jt")([0.04, 101.0]) == pytest.approx(float(exact), rel=1e-4)
