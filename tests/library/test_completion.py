import jax
import numpy as np
import pytest
from samples import assert_close, dense, sample

import jaxtensor as jt
from jaxtensor.fit.holdout import raise_rank
from jaxtensor.fit.numpy_als import Entries, fit_by_als
from jaxtensor.fit.spectral_start import spectral_start

KEY = jax.random.key(0)
SHAPE = (7, 8, 6, 8, 7)
INDEX = np.random.default_rng(0).integers(0, SHAPE, (3000, 5))


@pytest.mark.parametrize(("kind", "method"), [("TT", "cg"), ("HT", "cg"), ("TT", "als")])
@pytest.mark.slow
def test_a_planted_tensor_and_its_rank_are_recovered(kind, method):
    x = sample(kind, SHAPE, complex_entries=method == "als", rank=3)
    a, options = dense(x), {"method": method, "tree": getattr(x, "tree", None), "max_rank": 4}
    solution = jt.complete(INDEX, a[tuple(INDEX.T)], SHAPE, key=KEY, **options)
    assert solution.value.ranks == x.ranks
    assert_close(solution.value, a, 1e-8)


@pytest.mark.parametrize("method", ["cg", "als"])
@pytest.mark.slow
def test_noise_is_not_fitted_and_is_reported(method):
    a = np.sin(np.indices(SHAPE).sum(axis=0) / 5)
    values = a[tuple(INDEX.T)] + 0.01 * np.random.default_rng(1).normal(size=len(INDEX))
    solution = jt.complete(INDEX, values, SHAPE, key=KEY, method=method, max_rank=4)
    assert solution.stats.rank == 2
    assert solution.stats.holdout_error == pytest.approx(0.01 / np.sqrt(np.mean(a**2)), rel=0.2)
    assert_close(solution.value, a, 0.005)
    with pytest.raises(jt.NotConvergedError):
        jt.complete(INDEX, values, SHAPE, key=KEY, method=method, max_rank=4, rtol=1e-4)


@pytest.mark.slow
def test_a_tensor_too_large_to_hold():
    index = np.random.default_rng(0).integers(0, 4, (4000, 30))
    values = np.exp(-index.sum(axis=1) / 30) + np.exp(-index.sum(axis=1) / 60)
    solution = jt.complete(
        index[:3000], values[:3000], (4,) * 30, key=KEY, rtol=1e-3, method="als", max_rank=4
    )
    assert_close(solution.value.at_indices(index[3000:]), values[3000:], 1e-3)


@pytest.mark.slow
def test_completion_is_differentiable_under_jit():
    total = np.indices(SHAPE).sum(axis=0)

    def completed(t):
        values = jax.numpy.sin(t * INDEX.sum(axis=1))
        return jt.sum(jt.complete(INDEX, values, SHAPE, key=KEY, method="als", max_rank=2).value)

    assert_close(jax.jit(jax.grad(completed))(0.2), np.sum(total * np.cos(0.2 * total)), 1e-6)


def test_als_in_numpy_reaches_the_truncated_svd_of_a_matrix():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(7, 2)) @ rng.normal(size=(2, 8)) + 1e-3 * rng.normal(size=(7, 8))
    cores = [rng.normal(size=(1, 7, 2)), rng.normal(size=(2, 8, 1))]
    bases = [np.linalg.qr(rng.normal(size=(n, n)))[0] for n in a.shape]
    left, right = fit_by_als(bases, cores, Entries(np.argwhere(a), a.ravel()))
    u, s, vh = np.linalg.svd(a)
    assert_close(left[0] @ right[..., 0], u[:, :2] * s[:2] @ vh[:2], 1e-6)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(("patience", "best", "last"), [(1, 2, 3), (2, 4, 6), (3, 7, 8)])
def test_the_rank_rises_until_its_patience_or_its_limit_ends(transform, patience, best, last):
    errors = jax.numpy.array([1.0, 0.5, 0.48, 0.3, np.nan, 0.4, 0.1, 0.2, 0.01])

    def search(rank):
        options = {"start": rank, "error": np.inf, "gain": 0.9, "patience": patience}
        return raise_rank(lambda r: (r + 1, errors[r]), lambda s: s.last < 8, **options)

    assert transform(search)(0)[:3] == (last, best, errors[best - 1])


def normal_entries(count, noise=0.01):
    """They average to zero along every mode, so a constant start leads nowhere."""
    a, rng = dense(sample("TT", (15,) * 5, rank=3)), np.random.default_rng(0)
    index = rng.integers(0, 15, (count, 5))
    return a, index, a[tuple(index.T)] + noise * a.std() * rng.normal(size=count)


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["als", pytest.param("cg", marks=pytest.mark.slow)])
def test_a_normal_tensor_is_found_among_noise(method):
    a, index, values = normal_entries(12_000)
    solution = jt.complete(index, values, a.shape, key=KEY, method=method, max_rank=4)
    assert solution.value.ranks == (1, 3, 3, 3, 3, 1)
    assert_close(solution.value, a, 0.003)


@pytest.mark.parametrize("kind", ["TT", "HT"])
def test_the_spectral_start_is_near_the_tensor(kind):
    x = sample(kind, (6,) * 4, complex_entries=True, rank=2)
    a, index = dense(x), np.random.default_rng(0).integers(0, 6, (30_000, 4))
    start = spectral_start(x._net.tree, x.shape, x._net.ranks, index, a[tuple(index.T)])
    assert_close(x._from_net(start), a, 0.2)


@pytest.mark.optimised
def test_a_fit_that_has_learnt_nothing_fails_and_a_poor_one_warns():
    a, index, values = normal_entries(12_000, noise=0.4)
    options = {"key": KEY, "method": "als", "max_rank": 4}
    with pytest.warns(UserWarning, match="standard deviation"):
        jt.complete(index, values, a.shape, **options)
    for offset in (0, 10 * a.std()):
        with pytest.raises(jt.NotConvergedError, match="no better than their mean"):
            jt.complete(index, values[::-1] + offset, a.shape, **options)
    assert_close(jt.complete(index, 0 * values + 2, a.shape, **options).value, 0 * a + 2, 1e-8)


@pytest.mark.slow
def test_a_change_of_exact_samples_that_needs_more_rank_is_refused():
    def completed(t):
        values = np.exp(-INDEX.sum(axis=1) / 9) + t * np.sin(INDEX.sum(axis=1))
        return jt.sum(jt.complete(INDEX, values, SHAPE, key=KEY, method="als", max_rank=2).value)

    with pytest.raises(ValueError, match="higher rank"):
        jax.grad(completed)(0.0)


@pytest.mark.parametrize(
    ("index", "values", "message"),
    [
        ([[0, 0], [1, 0]], [1, 2], "No sample has index 1 in mode 1"),
        ([[0, 0], [1, 1]], [1, np.nan], "Value 1 is a NaN"),
        ([[0, 0], [1, 1]], [1], "one value for each"),
    ],
)
def test_bad_samples_are_named(index, values, message):
    with pytest.raises(ValueError, match=message):
        jt.complete(index, values, (2, 2), key=KEY)


@pytest.mark.extended
def test_a_given_rank_and_a_given_start():
    x = sample("TT", SHAPE, rank=3)
    a, options = dense(x), {"key": KEY, "method": "als"}
    values = a[tuple(INDEX.T)]
    found = jt.complete(INDEX, values, SHAPE, rank=3, **options)
    assert found.value.ranks == x.ranks and np.isinf(found.stats.errors_by_rank[:2]).all()
    assert_close(found.value, a, 1e-8)
    near = jt.TT([core + 0.1 for core in x.cores])
    assert_close(jt.complete(INDEX, values, SHAPE, initial=near, **options).value, a, 1e-8)
    raised = jt.complete(INDEX, values, SHAPE, initial=jt.round(x, 2), rank=3, **options)
    assert_close(raised.value, a, 1e-8)
    with pytest.raises(ValueError, match="initial must be a TT or an HT of shape"):
        jt.complete(INDEX, values, SHAPE, initial=x[0], **options)


@pytest.mark.extended
def test_a_given_start_under_jit_and_vmap():
    x = sample("TT", SHAPE[:3], rank=2)
    index, a = INDEX[:400, :3], dense(x)

    def total(t):
        values = t * a[tuple(index.T)]
        found = jt.complete(index, values, x.shape, key=KEY, method="als", initial=x)
        return jt.sum(found.value)

    assert_close(jax.jit(jax.vmap(jax.grad(total)))(np.array([2.0])), [a.sum()], 1e-6)
