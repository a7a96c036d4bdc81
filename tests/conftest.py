import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest
import shapes
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
sys.meta_path.insert(0, shapes.Finder("jaxtensor"))

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


TESTS = Path(__file__).parent
CACHE, CACHE_BYTES = TESTS.parent / ".jax_cache", 2**30
# All tests in these count as `extended`.
EXTENDED_FILES = (
    # They start processes, or lower code for other devices.
    "devices/test_code_cache.py",
    "devices/test_dask.py",
    "devices/test_gpu_check.py",
    "devices/test_gpu_readiness.py",
    "devices/test_host_waits.py",
    "devices/test_runtime.py",
    "devices/test_sharing.py",
    "test_package.py",
    # Hard cases and random trials, of algorithms whose accuracy `make test` checks.
    "library/test_derivatives.py",
    "library/test_edge_cases.py",
    "solvers/test_coverage.py",
    "solvers/test_credit_derivatives.py",
    "solvers/test_engine.py",
    "solvers/test_pde_narrow.py",
    "solvers/test_random_layouts.py",
    "solvers/test_reference_tails.py",
    "solvers/test_unseen.py",
)


def pytest_configure(config):
    """Compilation takes most of the tests' time."""
    _prefer_quick_compilation()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or they spin on other workers' cores
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    gc.set_threshold(100_000)  # tracing makes millions of objects, and few of them are garbage
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # workers and subprocesses inherit it
        if sum(path.stat().st_size for path in CACHE.glob("*")) > CACHE_BYTES:
            shutil.rmtree(CACHE)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    paths = {TESTS / file for file in EXTENDED_FILES}
    for item in items:
        if item.path in paths:
            item.add_marker(pytest.mark.extended)


def _prefer_quick_compilation():
    """The older emitters take half as long, and no core is free for a split program."""
    flag = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    if "XLA_FLAGS" not in os.environ:
        # XLA aborts on a flag that it no longer knows.
        probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
        if not subprocess.run(
            probe, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True
        ).returncode:
            os.environ["XLA_FLAGS"] = flag


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test fails if it or its fixtures met a shape that an annotation does not allow."""
    try:
        result = yield
    finally:
        faults = {fault.partition(" is not ")[0]: fault for fault in shapes.faults}
        shapes.faults.clear()
    if faults:
        pytest.fail("Wrong shapes:\n" + "\n".join(faults.values()), pytrace=False)
    return result


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Most tests are so small that optimising their code would take longer than running it."""
    optimised = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True, scope="module")
def _released_code():
    """Returns memory, and keeps one file's unoptimised code from the next."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def extended_files():
    return EXTENDED_FILES


@pytest.fixture
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party data in ../shared/data is absent")
    return folder
