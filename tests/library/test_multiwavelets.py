import jax
import numpy as np
import pytest

from jaxtensor.bases.multiwavelets import Multiwavelets

both_boundaries = pytest.mark.parametrize("zero_boundary", [False, True])


def rule(pieces=192):
    z, weights = np.polynomial.legendre.leggauss(6)
    x = (np.arange(pieces)[:, None] + (z + 1) / 2).ravel() / pieces
    return x, np.tile(weights, pieces) / (2 * pieces)


@both_boundaries
@pytest.mark.parametrize("level", [0, 1, 5])
def test_orthonormal_and_nested(level, zero_boundary):
    basis, (x, weights) = Multiwavelets(level, zero_boundary), rule()
    np.testing.assert_allclose(basis(x) * weights @ basis(x).T, np.eye(basis.size), atol=1e-12)
    finer = Multiwavelets(level + 1, zero_boundary)
    np.testing.assert_allclose(finer(x)[: basis.size], basis(x), atol=1e-11)


@both_boundaries
def test_the_derivative_is_continuous_and_the_ends_are_right(zero_boundary):
    basis, knots = Multiwavelets(4, zero_boundary), np.arange(1, 48) / 48
    for derivative, atol in [(False, 1e-8), (True, 1e-6)]:
        sides = [basis(knots + step, derivative=derivative) for step in (-1e-13, 1e-13)]
        np.testing.assert_allclose(*sides, atol=atol)
    assert (np.abs(basis(np.array([0.0, 1.0]))).max() < 1e-10) == zero_boundary


@both_boundaries
def test_wavelets_are_local_and_have_four_vanishing_moments(zero_boundary):
    basis, (x, weights) = Multiwavelets(5, zero_boundary), rule()
    for values, level in zip(basis(x), basis.levels, strict=True):
        support, cell = x[np.abs(values) > 1e-9], 2.0 ** (2 - level)
        assert np.ptp(support) < 2 * cell
        at_an_end = support[0] < cell / 2 or support[-1] > 1 - cell / 2
        if level and not (zero_boundary and at_an_end):
            np.testing.assert_allclose(values * weights @ np.vander(x, 4), 0, atol=1e-12)


@both_boundaries
def test_fourth_order(zero_boundary):
    x, weights = rule()
    target = np.sin(2 * np.pi * x) * np.exp(x) if zero_boundary else np.cos(5 * x)
    errors = []
    for level in (3, 4, 5):
        values = Multiwavelets(level, zero_boundary)(x)
        errors.append(np.sqrt(weights @ (values @ (weights * target) @ values - target) ** 2))
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.2)


@both_boundaries
def test_diagonal_scaling_bounds_the_condition(zero_boundary):
    plain, scaled = [], []
    for level in (4, 5, 6, 7):
        basis = Multiwavelets(level, zero_boundary)
        x, weights = basis.quadrature()
        derivatives = basis(x, derivative=True)
        energy = derivatives * weights @ derivatives.T + np.eye(basis.size)
        roots = np.sqrt(np.diag(energy))
        plain.append(np.linalg.cond(energy))
        scaled.append(np.linalg.cond(energy / roots / roots[:, None]))
    assert plain[-1] > 50 * plain[0]
    assert scaled[-1] < 1.5 * scaled[0]
    assert (np.diff(scaled, 2) < 0).all()


def test_derivatives_match_differences_and_autodiff():
    basis, x = Multiwavelets(2), 0.3
    derivatives = basis(x, derivative=True)
    np.testing.assert_allclose((basis(x + 1e-6) - basis(x - 1e-6)) / 2e-6, derivatives, atol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(basis.__call__))(x), derivatives, atol=1e-10)


@pytest.mark.parametrize("level", [-1, 2.5, 9])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ValueError, match="level must be"):
        Multiwavelets(level)
