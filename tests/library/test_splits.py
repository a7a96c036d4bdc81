import jax
import numpy as np
import pytest
import safetensors

import jaxtensor as jt
from jaxtensor.chebyshev.box import as_box
from jaxtensor.chebyshev.interpolant import along_first
from jaxtensor.fit.oversampling import refit_on_fibres

KEY = jax.random.key(0)
BOX = {"x": (-1, 2), "y": (0, 1), "z": (1, 2)}
SPLITS = {"x": 0.3, "z": [1.7, 1.2]}
POINTS = np.random.default_rng(5).uniform([-1, 0, 1], [2, 1, 2], (2000, 3))


def kinked(points, scale=1.0):
    x, y, z = points.T
    return abs(x - 0.3) * np.exp(y * z) + scale * abs((z - 1.2) * (z - 1.7)) * np.cos(x * y)


@pytest.fixture(scope="module")
def fitted():
    return jt.approximate(kinked, BOX, "auto", atol=1e-7, key=KEY, splits=SPLITS, probes=300)


def test_splits_at_the_kinks_restore_fast_convergence(fitted):
    surrogate = fitted.value
    assert surrogate.splits == {"x": (0.3,), "z": (1.2, 1.7)}
    assert max(surrogate.degrees) < 14
    assert np.abs(surrogate(POINTS) - kinked(POINTS)).max() < 2 * surrogate.max_error < 2e-7
    edges = np.array([[x, 0.5, z] for x in (-1, 0.3, 2) for z in (1, 1.2, 1.7, 2)])
    np.testing.assert_allclose(surrogate(edges), kinked(edges), atol=2e-7)
    with pytest.raises(ValueError, match="x must be inside the box"):
        surrogate([2.1, 0.5, 1.5])


def test_derivatives_are_one_sided(fitted):
    points = np.array([[0.3 - 1e-9, 0.5, 1.2], [0.3, 0.5, 1.2]])
    slopes = jax.jit(jax.vmap(jax.grad(fitted.value)))(points)
    np.testing.assert_allclose(slopes[:, 0], [-np.exp(0.6), np.exp(0.6)], atol=1e-5)
    np.testing.assert_allclose(slopes[:, 2], 0.5 * np.cos(0.15), atol=1e-5)


def test_a_saved_file_keeps_its_splits_and_has_a_newer_version(fitted, tmp_path):
    jt.save(path := tmp_path / "f", fitted.value)
    loaded = jt.load(path)
    assert (loaded.splits, loaded.max_error) == (fitted.value.splits, fitted.value.max_error)
    np.testing.assert_array_equal(loaded(POINTS), fitted.value(POINTS))
    jt.save(plain := tmp_path / "g", jt.ChebyshevTT(loaded.coefficients, BOX))
    versions = [safetensors.safe_open(x, "np").metadata()["version"] for x in (plain, path)]
    assert versions == ["1", "2"]


def test_kept_pivots_keep_the_splits(fitted):
    def value(scale):
        options = {"pivots": fitted.stats.pivots, "throw": False}
        return jt.approximate(lambda x: kinked(x, scale), BOX, **options).value(POINTS[0])

    assert jax.jit(value)(1.3) == pytest.approx(kinked(POINTS[0], 1.3), abs=1e-6)


@pytest.mark.parametrize("optimizer", ["als", "cg"])
def test_completion_on_pieces(optimizer):
    def function(points):
        return abs(points[:, 0] - 0.3) * np.exp(points[:, 1]) + np.sin(points[:, 2] + points[:, 3])

    method, box = jt.Completion(optimizer=optimizer), [(0, 1)] * 4
    found = jt.approximate(function, box, 6, 1e-5, key=KEY, method=method, splits={"x0": 0.3})
    assert found.stats.training_samples < 14 * 7**3 / 4
    points = np.random.default_rng(0).random((500, 4))
    assert np.abs(found.value(points) - function(points)).max() < 2e-4


def test_a_narrow_piece_is_probed():
    def spiked(points):
        return points[:, 1] + np.maximum(0, 1 - abs(points[:, 0] - 0.50003) / 3e-5)

    splits = {"x0": [0.5, 0.5001]}
    found = jt.approximate(spiked, [(0, 1)] * 2, 3, key=KEY, splits=splits, probes=100)
    line = np.column_stack([np.linspace(0.5, 0.5001, 999), np.zeros(999)])
    assert 0.1 < np.abs(found.value(line) - spiked(line)).max() < 1.5 * found.stats.max_error


def test_the_density_of_the_probes_integrates_to_the_volume():
    box = as_box(BOX, SPLITS)
    points = box.draw(np.random.default_rng(0), 100_000)
    in_corner = (points[:, 0] < 0) & (points[:, 2] > 1.6)
    assert np.mean(in_corner / np.exp(box.log_density(points))) == pytest.approx(0.4, rel=0.03)


def test_a_whole_variable_beside_a_split_one():
    def function(points):
        return (points[:, 0] + 1) * abs(points[:, 1])

    found = jt.approximate(function, {"n": range(3), "x": (-1, 2)}, 1, key=KEY, splits={"x": 0})
    np.testing.assert_allclose(along_first(found.value, {"x": -0.5}), [0.5, 1, 1.5])


@pytest.mark.parametrize(
    ("splits", "message"),
    [
        ({"w": 0.5}, "has the name 'w'"),
        ({"x": 1}, "strictly between 0 and 1"),
        ({"x": [0.5, 0.5]}, "must differ"),
        ({"x": np.nan}, "strictly between"),
        ({"x": "0.5"}, "a number or a list"),
        ({"n": 1}, "whole number"),
        ([0.5], "must map names"),
    ],
)
def test_bad_splits(splits, message):
    with pytest.raises(ValueError, match=message):
        jt.approximate(np.sum, {"x": (0, 1), "n": range(3)}, key=KEY, splits=splits)


@pytest.mark.parametrize("order", [5, 25])
def test_conjugate_gradients_complete_a_smooth_function_from_few_samples(order):
    weights = np.linspace(1, 2, order) / order

    def function(points):
        return 1 / (1 + points @ weights)

    method = jt.Completion(batch=60 * order, optimizer="cg")
    box, limit = [(0, 1)] * order, 180 * order
    found = jt.approximate(function, box, 6, 2e-5, key=KEY, method=method, max_samples=limit)
    points = np.random.default_rng(0).random((500, order))
    assert np.abs(found.value(points) - function(points)).max() < 1e-4


def test_oversampling_brings_a_cross_near_the_best_of_its_rank():
    grid = np.indices((14,) * 5) / 13
    dense = np.maximum(np.tensordot([1, 0.8, 0.6, 0.5, 0.3], grid, 1) - 1.5, 0) ** 2

    def entries(index):
        return dense[tuple(index.T)]

    crossed = jt.cross(entries, dense.shape, 1e-9, key=KEY, max_rank=6, throw=False).value
    cores = refit_on_fibres(entries, list(map(np.asarray, crossed.cores)), np.random.default_rng(0))
    fits = jt.TT.from_dense(dense, max_rank=6), jt.TT(cores), crossed
    best, refitted, plain = (np.linalg.norm(x.to_dense() - dense) for x in fits)
    assert refitted < min(1.5 * best, 0.6 * plain)
