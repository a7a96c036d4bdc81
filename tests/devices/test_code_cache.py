"""Compiled programs are released, so that a process stays bounded."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.formats import contractions
from jaxtensor.runtime import code_cache
from jaxtensor.runtime.code_cache import memory_maps

pytestmark = pytest.mark.skipif(memory_maps() is None, reason="this system has no /proc")

BUDGET = 150  # maps


@pytest.fixture
def releases(monkeypatch):
    """Under a small budget, which releases ran."""
    jax.clear_caches()
    inner(1)  # starts XLA's threads, whose stacks are maps too
    monkeypatch.setenv("JAXTENSOR_CODE_BUDGET", str(BUDGET / code_cache._MAPS))
    monkeypatch.setattr(code_cache, "_SECONDS_BETWEEN_COUNTS", 0)
    for name, value in vars(code_cache._Listener()).items():
        monkeypatch.setattr(code_cache.listener, name, value)
    ran = []
    for name in ("ours", "all"):
        release = getattr(code_cache, f"_release_{name}")
        monkeypatch.setattr(
            code_cache, f"_release_{name}", lambda name=name, f=release: (ran.append(name), f())
        )
    return ran


def train(size):
    return jt.TT([np.ones((1, size, 2)), np.ones((2, 3, 2)), np.ones((2, 2, 1))])


def inner(size):
    """By compiled code of the package's own, which an eager `jt.dot` would not use on a CPU."""
    return float(contractions.dot(train(size)._net, train(size)._net))


def growth(function, sizes):
    start, most = memory_maps(), 0
    for size in sizes:
        assert function(size) == 16 * 6 * size
        most = max(most, memory_maps() - start)
    return most


def test_maps_level_off_and_the_callers_programs_stay(releases, monkeypatch):
    traces = []
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    assert growth(inner, range(2, 42)) < 1.5 * BUDGET
    assert releases.count("ours") >= 2
    assert (own(1.0), len(traces)) == (2, 1)
    monkeypatch.setenv("JAXTENSOR_CODE_BUDGET", "inf")
    assert growth(inner, range(2, 42)) > 1.5 * BUDGET


def test_maps_level_off_under_the_callers_own_jit(releases):
    own = jax.jit(lambda x: jt.dot(x, x))
    assert growth(lambda size: own(train(size)), range(42, 82)) < 2.5 * BUDGET
    assert "all" in releases


def test_a_price_is_released_and_a_warm_one_is_left_alone(monkeypatch):
    def price():
        market, option = js.BlackScholes([100.0] * 2, 0.2, 0.05), js.Option(js.MaxCall(100.0), 1.0)
        method = js.LongstaffSchwartz(pricing_paths=4096)
        return js.price(market, option, method, key=jax.random.key(0)).value.item()

    price()
    code_cache._release_all()
    empty, first = memory_maps(), price()
    full = memory_maps()
    with monkeypatch.context() as patch:
        patch.setattr(code_cache.listener, "_uncounted", 0)
        assert price() == first
        assert not code_cache.listener._uncounted
    code_cache._release_ours()
    assert memory_maps() - empty < (full - empty) / 10
    assert price() == first


def test_threads_may_run_and_compile_during_a_release(releases):
    sizes = [size for new in range(82, 112) for size in (new, 1, 1)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(inner, sizes)) == [16 * 6 * size for size in sizes]
    assert releases


@pytest.mark.parametrize("processes", [1, 2])
def test_gpus_release_by_the_time_spent_unless_processes_compile_together(
    processes, releases, monkeypatch
):
    monkeypatch.setattr(code_cache, "on_cpu", lambda: False)
    monkeypatch.setattr(code_cache, "_SECONDS", 1e-6)
    monkeypatch.setattr(jax, "process_count", lambda: processes)
    inner(200 + processes)
    assert bool(releases) == (processes == 1)


def test_a_process_that_only_imports_the_package_is_left_alone(releases, monkeypatch):
    monkeypatch.setattr(code_cache, "_MAPS", 1)
    for size in range(300, 303):
        jnp.cumsum(np.ones(size))
    assert not releases
