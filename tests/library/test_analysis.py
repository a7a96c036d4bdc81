import functools

import jax
import numpy as np
import pytest
import scipy.stats
from samples import FORMATS, assert_close, dense, sample

import jaxtensor as jt

KEY = jax.random.key(0)
MODES = [3, 5, 2, 4]
every_format = pytest.mark.parametrize("kind", FORMATS)


@every_format
def test_moments_and_sobol_indices_match_their_definitions(kind):
    x, rng = sample(kind, MODES, 1, complex_entries=True), np.random.default_rng(0)
    a, weights = dense(x), [rng.uniform(size=n) for n in MODES]
    assert_close([jt.mean(x), jt.variance(x)], [a.mean(), a.var()])
    p = functools.reduce(np.multiply.outer, [w / w.sum() for w in weights])

    def explained(hidden):
        given = np.sum(p * a, hidden, keepdims=True) / np.sum(p, hidden, keepdims=True)
        return np.sum(p * np.abs(given - np.sum(p * a)) ** 2)

    first, total = jt.sobol_indices(x, weights)
    assert_close(jt.variance(x, weights), explained(()))
    assert_close(first, [explained(tuple({0, 1, 2, 3} - {k})) / explained(()) for k in range(4)])
    assert_close(total, [1 - explained(k) / explained(()) for k in range(4)])


def test_moments_of_a_thousand_modes():
    x = jt.kron_sum([np.array([0.0, 1, 2])] * 1000)
    assert_close([jt.mean(x), jt.variance(x)], [1000, 2000 / 3])


@every_format
def test_the_largest_entry(kind):
    x = sample(kind, MODES, 1)
    for y in (x, -x):
        index, value = jt.largest_entry(y)
        assert_close([value, dense(y)[tuple(index)]], [dense(y).max()] * 2)
    assert_close(abs(jt.largest_entry(x, magnitude=True).value), np.abs(dense(x)).max())


def test_the_largest_of_too_many_entries_to_list():
    terms = np.random.default_rng(0).normal(size=(40, 5))
    assert jt.largest_entry(jt.kron_sum(terms)).index.tolist() == terms.argmax(axis=1).tolist()


def test_samples_follow_the_entries():
    x = sample("TT", MODES, 1, rank=2)
    x = x * x + 1
    index = np.asarray(jt.sample(x, 200_000, key=KEY))
    counts = np.bincount(np.ravel_multi_index(index.T, MODES), minlength=120)
    assert scipy.stats.chisquare(counts, dense(x).ravel() / dense(x).sum() * 200_000).pvalue > 1e-3
    with pytest.raises(ValueError, match="no negative entry"):
        jt.sample(x - 2, 200_000, key=KEY)


def test_a_constant_has_no_sobol_indices():
    with pytest.raises(ValueError, match="constant"):
        jt.sobol_indices(jt.TT.ones((3, 3)))


def test_the_smallest_entry_eager_and_transformed():
    x, y = (sample("TT", [4, 3, 5], seed, rank=2) for seed in (0, 1))
    a, b = dense(x) + 0.5 * dense(y), dense(y)
    index, value = jt.smallest_entry(x + 0.5 * y)
    assert tuple(index) == np.unravel_index(a.argmin(), a.shape)
    smallest = jax.value_and_grad(lambda t: jt.smallest_entry(x + t * y).value)
    values, derivatives = jax.jit(jax.vmap(smallest))(np.array([0.5]))
    assert_close([value, values[0], derivatives[0]], [a.min(), a.min(), b.flat[a.argmin()]])
