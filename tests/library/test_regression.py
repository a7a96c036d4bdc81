import chex
import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxtensor as jt

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
POINTS, FRESH = RNG.uniform(-1, 1, (2, 5001, 5))
NOISE = RNG.normal(size=5001)


def sine_of_sum(x):
    return np.sin(x.sum(axis=1))  # TT rank 2


@pytest.mark.parametrize(
    ("function", "rank"),
    [
        (lambda x: np.prod(2 + x, axis=1), 1),
        (sine_of_sum, 2),
        (lambda x: x.sum(axis=1) ** 2 / 4, 3),
        (lambda x: 1 + x[:, 0] * x[:, 4], 2),
    ],
)
def test_held_out_samples_find_the_true_rank_under_noise(function, rank):
    fit = jt.regress(POINTS, function(POINTS) + 0.01 * NOISE, jt.Legendre(5), key=KEY, max_rank=5)
    assert fit.stats.rank == max(fit.value.coefficients.ranks) == rank
    assert fit.stats.holdout_error == pytest.approx(0.01, rel=0.1)
    assert np.std(fit.value(FRESH) - function(FRESH)) < 0.004


def test_one_variable_matches_dense_penalised_least_squares():
    # Every sample is alike up to its value, so the held-out choice cannot matter.
    basis, x = jt.CubicSpline(4), np.repeat(np.linspace(-1, 1, 9), 20000)
    fit = jt.regress(x[:, None], np.abs(x), basis, key=KEY, regularization=0.01)
    design = np.asarray(basis(x))
    normal = design @ design.T / len(x) + 0.01 * basis.roughness()
    expected = np.linalg.solve(normal, design @ np.abs(x) / len(x))
    assert_allclose(fit.value.coefficients.to_dense(), expected, atol=2e-3)


def test_noise_free_data_is_fitted_to_rounding_in_either_precision():
    values = POINTS.sum(axis=1)
    for dtype, tolerance in [(np.float64, 1e-10), (np.float32, 1e-4)]:
        data = (POINTS.astype(dtype), values.astype(dtype), jt.Chebyshev(2))
        fit = jt.regress(*data, key=KEY, max_rank=3, regularization=0.0)
        assert fit.value.coefficients.dtype == dtype
        assert_allclose(fit.value(FRESH), FRESH.sum(axis=1), atol=tolerance)


def test_regularization_tames_too_few_samples():
    def error(regularization):
        points = POINTS[:40, :1]
        data = (points, points[:, 0] + 0.1 * NOISE[:40], jt.Legendre(30))
        fit = jt.regress(*data, key=KEY, regularization=regularization, throw=False)
        assert (fit.result == jt.RESULTS.uninformative) == (regularization == 0)
        return np.abs(fit.value(FRESH[:, :1]) - FRESH[:, 0]).mean()

    assert error(1e-2) < 0.1 < error(0.0)


@pytest.mark.slow
def test_jit_vmap_and_a_warm_start():
    bases = [jt.CubicSpline(3), *[jt.Legendre(4)] * 4]
    values = sine_of_sum(POINTS) + 0.01 * NOISE

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def predict(values):
        return jt.regress(POINTS, values, bases, key=KEY, max_rank=3).value(FRESH)

    cold = jt.regress(POINTS, values, bases, key=KEY, max_rank=3)
    for scale in (2, -1e-6):
        found = predict(np.stack([values, scale * values]))
        assert_allclose([found[0], found[1] / scale], [cold.value(FRESH)] * 2, atol=2e-3)
    warm = jt.regress(POINTS, values, bases, key=KEY, max_rank=3, initial=cold.value)
    assert warm.stats.sweeps < cold.stats.sweeps


def test_a_functional_tt_matches_its_dense_expansion_and_differentiates():
    bases = [jt.Legendre(2), jt.Hermite(3), jt.CubicSpline(2)]
    coefficients = jt.TT.random(KEY, (3, 4, 5), 9)
    function, x = jt.FunctionalTT(coefficients, bases), POINTS[:7, :3]
    tables = [basis(column) for basis, column in zip(bases, x.T, strict=True)]
    assert_allclose(function(x), np.einsum("ijk,im,jm,km->m", coefficients.to_dense(), *tables))
    check_grads(lambda f, x: f(x), (function, x), order=1)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (POINTS, NOISE[:-1], "shape"),
        (POINTS, np.where(np.arange(5001) == 7, np.nan, NOISE), "Sample 7 holds a NaN"),
        (POINTS[:, :2], NOISE, "5 bases for 2 variables"),
    ],
)
def test_bad_samples_are_refused(points, values, message):
    with pytest.raises(ValueError, match=message):
        jt.regress(points, values, [jt.Legendre(1)] * 5, key=KEY)


def test_a_fit_that_has_learnt_nothing_fails():
    rng = np.random.default_rng(0)
    points, noise = rng.uniform(-1, 1, (2000, 3)), rng.normal(size=2000)

    def fit(values):
        return jt.regress(points, values, jt.Legendre(2), key=jax.random.key(0), max_rank=2)

    with pytest.raises(jt.NotConvergedError, match="no better than their mean"):
        fit(5 + noise)
    assert fit(points[:, 0] + noise).stats.holdout_error == pytest.approx(1, rel=0.1)
    assert fit(0 * noise + 5).value(np.zeros(3)) == pytest.approx(5)
