"""No cached constant keeps float32 once float64 is turned on."""

import jax
import pytest
from every_solver import TRACED


@pytest.mark.parametrize("name", ["sparse grid", "exit time", "forward equation", "Fourier"])
def test_a_trace_in_float32_leaves_nothing_in_the_program_for_float64(name):
    def singles():
        return jax.jit(TRACED[name][0]).lower(1.0).as_text().count("f32")

    jax.clear_caches()
    with jax.enable_x64(False):
        held = jax.jit(TRACED[name][0]).trace(1.0)  # JAX keeps a conversion while a trace holds it
    after = singles()
    del held
    jax.clear_caches()
    assert after == singles()
