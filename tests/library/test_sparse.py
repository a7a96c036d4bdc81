import functools

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxtensor.bases.linear_wavelets import orthonormal_wavelets
from jaxtensor.bases.wavelets import Family, wavelets
from jaxtensor.linalg.theta_scheme import schedule
from jaxtensor.sparse.exponential import series
from jaxtensor.sparse.operator import assembled, kronecker_sum
from jaxtensor.sparse.space import Space, levels_within, unknowns_within
from jaxtensor.sparse.stepping import solve_parabolic, solve_sensitivity

FAMILIES = [Family(3, vanishing=True), Family(3), Family(3, "normal", 1.1), Family(3, "logistic")]
HATS = Family(1, vanishing=True)
apply = jax.jit(lambda operator, x: operator(x))


def restricted(space, terms):
    """The dense Kronecker products, cut to the space's rows and columns."""
    size = 2 ** (space.top + 1) - 1
    directions, indices = space.indices(every=True)
    kept = np.sum(indices * size ** (space.directions - 1 - directions.astype(int)), axis=1)
    whole = sum(
        weight
        * functools.reduce(np.kron, [own.get(k, np.eye(size)) for k in range(space.directions)])
        for weight, own in terms
    )
    return whole[np.ix_(kept, kept)]


def dense(space, operator):
    return np.asarray(apply(operator, np.eye(space.capacity, space.size)))[: space.size]


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_wavelets_are_orthonormal_nested_and_of_their_order(family):
    basis, errors = wavelets(family, 6), []
    np.testing.assert_allclose(basis.galerkin(basis), np.eye(127), atol=1e-9)
    np.testing.assert_allclose(
        wavelets(family, 3).at(basis.nodes), basis.at(basis.nodes)[:, :15], atol=1e-4, rtol=1e-6
    )
    inner = np.linspace(-0.99, 0.99, 41)
    np.testing.assert_allclose(jax.jit(basis.table.__call__)(inner), basis.at(inner), atol=1e-8)
    # The cells of a density widen in its tails, where a smooth price has little left to resolve.
    fading = np.exp(-(basis.points**2) / 4) if family.density != "uniform" else 1
    target = np.sin(3 * np.pi * basis.points / family.end) * fading
    for size in (63, 127):
        rest = target - basis.values[:, :size] @ basis.projected(target)[:size]
        errors.append(np.sqrt(basis.weights @ rest**2))
    assert np.log2(errors[0] / errors[1]) > 0.85 * (family.degree + 1)


def test_the_linear_wavelets_span_the_papers_levels():
    """Its Example 4.3 has the nodal values (-1, 2, -1), which need no finer level."""
    basis = orthonormal_wavelets(HATS, 7)
    own = np.interp(basis.points, np.linspace(-1, 1, 129), np.pad([-1, 2, -1], (4, 122)))
    coefficients = basis.projected(own)
    np.testing.assert_allclose(coefficients[127:], 0, atol=1e-12)
    np.testing.assert_allclose(apply(basis.table, basis.points) @ coefficients, own, atol=1e-12)


@pytest.mark.parametrize(
    ("costs", "full"), [([1, 1, 1], False), ([1, 1.5, 3], False), ([1, 2, 1.5], True)]
)
def test_an_operator_equals_the_restricted_dense_matrix(costs, full):
    space, rng = Space(levels_within(3, costs, full)), np.random.default_rng(0)
    assert space.size == unknowns_within(3, costs, full)
    subsets = [(0,), (0,), (2,), (0, 1), (2, 1), (0, 1, 2)]
    terms = [(rng.normal(), {k: rng.normal(size=(15, 15)) for k in each}) for each in subsets]
    found = dense(space, assembled(space, space.fibres(), terms))
    np.testing.assert_allclose(found, restricted(space, terms), atol=1e-11)


def test_a_kronecker_sum_in_one_step():
    space = Space(levels_within(2, [1] * 4))
    matrix = np.pad(np.random.default_rng(0).normal(size=(6, 6)), (1, 0))
    expected = restricted(space, [(1, {k: matrix}) for k in range(4)])
    np.testing.assert_allclose(dense(space, kronecker_sum(space, matrix)), expected, atol=1e-12)


def test_steps_are_of_second_order_and_so_is_the_variational_problem():
    space, basis = Space(levels_within(3, [1, 1])), orthonormal_wavelets(HATS, 3)
    first, second = basis.galerkin(basis, 1), basis.galerkin(basis, 2)
    terms = [(0.1, {0: second}), (0.2, {1: second}), (0.1, {0: first, 1: first}), (0.3, {0: first})]
    operator, change = (assembled(space, space.fibres(), each) for each in (terms, terms[2:3]))
    start = np.pad(
        np.random.default_rng(0).normal(size=space.size), (0, space.capacity - space.size)
    )
    flows = scipy.linalg.expm_frechet(restricted(space, terms), restricted(space, terms[2:3]))
    exact = np.array(flows) @ start[: space.size]

    @jax.jit
    def both(grid):
        value = solve_parabolic(operator, start, 1.0, grid, 1e-10)[0]
        return value, solve_sensitivity(operator, change, start, 1.0, grid, 1e-10)

    coarse, fine = (
        np.linalg.norm(np.array(both(schedule(steps, 64)))[:, : space.size] - exact, axis=1)
        for steps in (32, 64)
    )
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.15)


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-10), (False, 3e-6)])
def test_the_series_is_the_exponential_of_a_stiff_kronecker_sum(x64, rtol):
    space, basis = Space(levels_within(5, [1, 1])), wavelets(FAMILIES[2], 5)
    matrix = -(basis.derivatives.T * basis.weights) @ basis.derivatives
    start = space.spread(np.random.default_rng(0).normal(size=len(space.levels)))
    whole = restricted(space, [(1, {k: matrix}) for k in range(2)])
    exact = scipy.linalg.expm(0.7 * whole) @ start[: space.size]
    with jax.enable_x64(x64):
        flow = series(space, matrix, 0.7, rtol / 2)
        found = flow(kronecker_sum(space, matrix), jax.numpy.asarray(start))
    assert np.linalg.norm(np.asarray(found)[: space.size] - exact) < rtol * np.linalg.norm(start)
