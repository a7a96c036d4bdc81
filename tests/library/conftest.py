import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation():
    """These tests are small, so nearly all their time would go to optimising the code."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()  # also returns memory, and keeps slow code from the solvers' tests
