"""What can be shown about a GPU without one."""

import re
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from every_solver import STEPWISE, TRACED, heston

from jaxtensor import solvers as js
from jaxtensor.runtime import is_eager

QUICK_TO_RUN = ("Fourier", "regression")
SLOW_TO_TRACE = ("note", "completion by CG", "chaos dual", "calibration", "paper's primal")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxtensor.runtime.devices.memory", lambda: 2**28)
    jax.clear_caches()
    yield
    jax.clear_caches()


def assert_suits_cuda(function, *arguments):
    """Export refuses a host callback. A product of less than full precision would keep 3 digits."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*xf32>.*", text)
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_TO_TRACE)) for name in TRACED],
)
def test_a_solver_lowers_for_cuda(name, as_on_a_gpu):
    with jax.enable_x64(False):
        assert_suits_cuda(TRACED[name][0], 1.0)


@pytest.mark.extended
def test_the_backward_credit_equation_lowers_for_cuda(as_on_a_gpu):
    assert_suits_cuda(STEPWISE["backward credit"][0], 1.0)


def test_a_host_callback_or_a_rough_product_fails_that_check():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        assert_suits_cuda(lambda t: js.implied_volatility(t, 100.0, 100.0, 1.0, 0.0), 5.0)
    with pytest.raises(AssertionError):
        assert_suits_cuda(lambda x: x @ x, np.eye(2, dtype=np.float32))


def record_compiled_steps(monkeypatch):
    """Each compiled function of the package, with the arguments of its first outermost call."""
    kinds, calls = (type(jax.jit(heston)), type(eqx.filter_jit(heston))), {}

    def recording(step):
        def call(*arguments, **options):
            if is_eager(arguments, options):
                calls.setdefault(id(step), (step, arguments, options))
            return step(*arguments, **options)

        return call

    for module in [x for name, x in sys.modules.items() if name.startswith("jaxtensor")]:
        own = [x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__]
        for owner in (module, *(x for x in own if type(x) is type)):
            for name, step in list(vars(owner).items()):
                if isinstance(step, kinds):
                    monkeypatch.setattr(owner, name, recording(step))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPWISE)
def test_the_steps_of_an_adaptive_solver_lower_for_cuda(name, monkeypatch, as_on_a_gpu):
    solve, tolerance = STEPWISE[name]
    with jax.enable_x64(tolerance is None):
        solve(1.0)  # which imports the modules whose steps are recorded
        calls = record_compiled_steps(monkeypatch)
        solve(1.0)
        assert calls
        for step, *given in list(calls.values()):
            arrays, rest = eqx.partition(given, eqx.is_array)

            def run(arrays, step=step, rest=rest):
                arguments, options = eqx.combine(arrays, rest)
                return jax.tree.leaves(eqx.filter(step(*arguments, **options), eqx.is_array))

            leaves, structure = jax.tree.flatten(arrays)
            assert_suits_cuda(lambda x, s=structure: run(jax.tree.unflatten(s, x)), leaves)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK_TO_RUN else pytest.mark.slow)
        for name, (_, tolerance) in (TRACED | STEPWISE).items()
        if tolerance
    ],
)
def test_float32_agrees_with_float64(name):
    solve, tolerance = (TRACED | STEPWISE)[name]
    with jax.enable_x64(False):
        single = solve(1.0)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, solve(1.0), rtol=tolerance)
