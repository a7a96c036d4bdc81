"""In many dimensions a small residual says little of one entry. That must not pass in silence."""

from functools import reduce

import jax
import numpy as np
import pytest
from passage_cases import cube_exit_time

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.greedy.heat_kernel import heat_kernel_solution, largest_nodal_error


def dense_poisson(source, widths):
    loads = [
        (np.eye(n - 2, n) + 4 * np.eye(n - 2, n, 1) + np.eye(n - 2, n, 2)) / 6 for n in source.shape
    ]
    matrix = 0
    for k, (n, width) in enumerate(zip(source.shape, widths, strict=True)):
        factors = [load[:, 1:-1] for load in loads]
        second = 2 * np.eye(n - 2) - np.eye(n - 2, k=1) - np.eye(n - 2, k=-1)
        factors[k] = second * ((n - 1) / width) ** 2
        matrix = matrix + reduce(np.kron, factors)
    inner = np.linalg.solve(matrix, reduce(np.kron, loads) @ np.ravel(source.to_dense()))
    return np.pad(inner.reshape(np.subtract(source.shape, 2)), 1)


def test_the_heat_kernel_and_the_search_against_a_dense_solve():
    rng, shape, widths = np.random.default_rng(0), (9, 12, 7), np.array([1.0, 3.0, 0.5])
    source = jt.CP([rng.normal(size=(n, 2)) for n in shape])
    truth = dense_poisson(source, widths)
    found = heat_kernel_solution(source, widths)[0].to_cp(shape)
    np.testing.assert_allclose(found.to_dense(), truth, atol=1e-8 * abs(truth).max())
    rough, inside = jt.round(found.to_tt(), 1), (slice(2, -2),) * 3
    errors = abs(np.asarray(rough.to_dense()) - truth)
    worst = largest_nodal_error(rough, heat_kernel_solution(source.to_tt(), widths)[0])
    there = errors[tuple(worst.node)]
    assert worst.size == pytest.approx(there / abs(truth[inside]).max(), rel=1e-6)
    assert there > 0.9 * errors[inside].max()  # an ascent on noise may stop at a local maximum


def test_a_small_residual_with_a_wrong_centre_fails_and_the_default_mends_it():
    order, truth = 50, cube_exit_time(50)
    with pytest.raises(jt.NotConvergedError, match=r"at the node \[8, 8, 8") as failure:
        js.poisson(2.0, [(0, 1)] * order, jt.AMEn(1e-4), cells=16)
    rough = failure.value.solution
    miss = abs(rough.value[(8,) * order] / truth - 1)
    assert rough.stats.residual < 1e-4 < 0.2 < miss < rough.stats.error
    found = js.poisson(2.0, [(0, 1)] * order)
    for index in np.full(order, 16), np.resize([12, 16, 18], order):
        truth = cube_exit_time(order, index / 32)
        assert found.value[tuple(index)] == pytest.approx(truth, rel=0.02)  # the grid's error


@pytest.mark.slow
def test_the_default_falls_back_on_the_heat_kernel_with_its_derivative():
    def centre(width):
        return js.poisson(2.0, width * np.array([(0, 1)] * 80)).value[(16,) * 80]

    value, derivative = jax.value_and_grad(centre)(2.0)
    assert value == pytest.approx(4 * cube_exit_time(80), rel=0.025)
    assert derivative == pytest.approx(float(value), rel=1e-6)


@pytest.mark.slow
def test_the_default_greedy_owns_up_at_the_centre_of_twenty_dimensions():
    with pytest.raises(jt.NotConvergedError, match="with an error of") as failure:
        js.exit_time(js.Diffusion([0.5] * 20), (0, 1), jt.Greedy())
    found = failure.value.solution
    miss = abs(found.value - cube_exit_time(20))
    assert miss < found.stats.error < 3 * miss


def test_greedy_warns_of_an_entry_that_the_norm_hides():
    spike = jt.CP([np.eye(4)[0]] * 12)
    rhs = jt.TT.ones((4,) * 12) + spike.to_tt()
    with pytest.warns(UserWarning, match=r"5.0e-01 of the largest right side"):
        found = jt.solve(jt.TTMatrix([np.eye(4)[None, :, :, None]] * 12), rhs, jt.Greedy(1e-3))
    assert found.value[(0,) * 12] == pytest.approx(1, abs=1e-3)  # and not 2


@pytest.mark.extended
def test_an_exit_function_warns_of_a_start_far_deeper_than_its_own():
    start = np.full(12, 0.2)
    function = js.exit_time(js.Diffusion(start), (0, 1)).stats.function
    assert function(start + 0.05) == pytest.approx(cube_exit_time(12, 0.25), rel=1e-3)
    with pytest.warns(UserWarning, match="much deeper"):
        function(np.full(12, 0.5))
