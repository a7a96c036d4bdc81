import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from samples import NETWORKS, assert_close, cases, dense, normal, sample, sample_matrix

import jaxtensor as jt

KEY = jax.random.key(0)
both_networks = pytest.mark.parametrize("kind", NETWORKS)
compiled = settings(max_examples=4)


def decaying(kind, modes=(5, 6, 4, 6, 5), terms=8):
    x = sample(kind, modes, rank=1)
    for k in range(1, terms):
        x += 0.3**k * sample(kind, modes, k, rank=1)
    return x


def tails(x, rank):
    """The best error at this rank for each unfolding that the format of `x` cuts."""
    a, groups = dense(x), [list(range(k)) for k in range(1, x.ndim)]
    if isinstance(x, jt.HT):
        groups = [[k] for k in range(x.ndim)]
        for left, right in x.tree.children[:-1]:
            groups.append(groups[left] + groups[right])
    for group in groups:
        matrix = np.moveaxis(a, group, range(len(group))).reshape(
            np.prod(np.take(a.shape, group)), -1
        )
        yield np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[rank:])


@both_networks
@compiled
@given(cases())
def test_rounding_meets_rtol(kind, case):
    modes, seed, complex_entries = case
    x = sample(kind, modes, seed, complex_entries)
    for rtol in (0.5, 0.1, 1e-10):
        rounded = jt.round(x + x, rtol=rtol)
        assert_close(rounded, 2 * dense(x), rtol)
        assert all(np.less_equal(rounded.ranks, x.ranks))


@both_networks
@compiled
@given(cases())
def test_rounding_to_a_rank_that_suffices_is_exact(kind, case):
    modes, seed, complex_entries = case
    x = sample(kind, modes, seed, complex_entries)
    assert_close(jt.round(x + x, max_rank=4), 2 * dense(x))
    assert_close(jt.round(x + x, max_rank=4, method="randomized", key=KEY), 2 * dense(x), 1e-8)


@both_networks
@compiled
@given(cases())
def test_orthogonalize(kind, case):
    x = sample(kind, *case)
    for side in ["left", "right"][: 1 + (kind == "TT")]:
        y = jt.orthogonalize(x + x, side)
        assert_close(y, 2 * dense(x))
        for core in y.cores[:-1] if side == "left" else [core.T for core in y.cores[1:]]:
            matrix = np.reshape(core, (-1, core.shape[-1]))
            assert_close(matrix.conj().T @ matrix, np.eye(core.shape[-1]))


@both_networks
def test_the_error_is_quasi_optimal_and_reported(kind):
    x = decaying(kind)
    a, best = dense(x), list(tails(x, 3))
    y, error = jt.round(x, 3, return_error=True)
    assert_close(error, np.linalg.norm(dense(y) - a) / np.linalg.norm(a))
    assert max(best) <= error * np.linalg.norm(a) <= np.linalg.norm(best)
    y, rough = jt.round(x, 3, method="randomized", key=KEY, return_error=True)
    assert_close(rough, np.linalg.norm(dense(y) - a) / np.linalg.norm(a))
    assert rough < 3 * error


def test_rounding_a_matrix_is_the_truncated_svd():
    a = np.random.default_rng(0).normal(size=(50, 70))
    u, s, vh = np.linalg.svd(a)
    assert_close(jt.round(jt.TT.from_dense(a), max_rank=2), u[:, :2] * s[:2] @ vh[:2])


def test_rtol_keeps_the_least_rank_that_meets_it():
    a = np.random.default_rng(0).normal(size=(50, 70))
    s = np.linalg.svd(a, compute_uv=False)
    for rtol in (0.9, 0.5, 0.1):
        least = next(k for k in range(50) if np.linalg.norm(s[k:]) <= rtol * np.linalg.norm(s))
        assert jt.TT.from_dense(a, rtol=rtol).ranks == (1, least, 1)
        assert jt.round(jt.TT.from_dense(a), rtol=rtol).ranks == (1, least, 1)


def test_wide_deficient_bonds_keep_their_small_singular_values():
    x, small = (sample("TT", [30] * 4, seed, rank=rank) for seed, rank in [(0, 20), (1, 3)])
    rounded = jt.round(x + 1e-9 * small - x, rtol=1e-3)
    assert rounded.ranks == small.ranks
    assert_close(1e9 * rounded, dense(small), 1e-4)


@both_networks
@pytest.mark.slow
def test_sums_and_products_are_rounded_without_being_formed(kind):
    modes = [3, 4, 2, 3]
    x, y = (sample(kind, modes, seed, True, rank=2) for seed in (0, 1))
    A = sample_matrix(kind, [2, 3, 3, 4], modes, 2, rank=2)
    a, b = dense(x), dense(y)
    assert_close(jt.round_sum([x, y, -2 * x], 4, key=KEY), b - a, 1e-8)
    assert_close(jt.round_product(x, y, 4, key=KEY), a * b, 1e-8)
    assert_close(jt.round_product(A, x, 4, key=KEY), dense(A @ x), 1e-8)
    assert_close(jt.round_product(A.T, A, 4, key=KEY, oversampling=0), dense(A).T @ dense(A), 1e-8)


def test_rtol_under_jit_zeroes_the_ranks_it_does_not_need():
    x = decaying("TT")
    traced = jax.jit(lambda t: jt.round(t, 6, 0.05))(x)
    eager = jt.round(x, 6, 0.05)
    assert max(eager.ranks) < max(traced.ranks) == 6
    assert_close(traced, dense(eager))


def curve_of(kind, name):
    """A tensor as a function of t, whose rounding is smooth at t = 0, and the rank to round to."""
    modes = [3, 4, 4, 3]
    x, y = (sample(kind, modes, seed, name == "complex", rank=2) for seed in (0, 1))

    def moved(t):
        return jax.tree.map(lambda a, b: np.asarray(a) + t * np.asarray(b), x, y)

    return {
        "complex": (lambda t: moved(t) + (1 + t) * y, 2),
        "deficient": (lambda t: x + moved(t), 2),
        "vanishing term": (lambda t: x + t * y, 2),
        "rank to spare": (lambda t: moved(t) + moved(t), 3),
        "nothing cut": (lambda t: x + t * y, 4),
    }[name]


@jax.jit(static_argnums=2)
def rounded_with_tangent(x, tangent, rank):
    return jax.jvp(lambda x: jt.round(x, rank).to_dense(), (x,), (tangent,))


@both_networks
@pytest.mark.parametrize(
    "name", ["complex", "deficient", "vanishing term", "rank to spare", "nothing cut"]
)
def test_derivatives_at_zero_singular_values(kind, name):
    curve, rank = curve_of(kind, name)
    velocity = jax.tree.map(np.subtract, curve(1.0), curve(0.0))  # the cores are affine in t

    def rounded(t):
        return rounded_with_tangent(curve(t), velocity, rank)

    assert_close(rounded(0.0)[1], (rounded(1e-6)[0] - rounded(-1e-6)[0]) / 2e-6, 1e-5)


def test_derivatives_at_repeated_singular_values_to_second_order():
    rng = np.random.default_rng(0)
    a, change, weights = np.diag([2.0, 2, 1, 1, 0]), normal(rng, (5, 5)), normal(rng, (5, 5))

    def by_numpy(t):
        u, s, vh = np.linalg.svd(a + t * change)
        return np.sum(weights * (u[:, :2] * s[:2] @ vh[:2]))

    def by_library(t):
        return jnp.sum(weights * jt.round(jt.TT.from_dense(a + t * change), 2).to_dense())

    first, second = jax.jit(jax.value_and_grad(jax.grad(by_library)))(0.0)
    h = 1e-4
    assert_close(first, (by_numpy(h) - by_numpy(-h)) / (2 * h), 1e-6)
    assert_close(second, (by_numpy(h) - 2 * by_numpy(0) + by_numpy(-h)) / h**2, 1e-5)


def test_a_tie_across_the_cut_gives_a_finite_derivative():
    gradient = jax.jit(jax.grad(lambda a: jt.sum(jt.round(jt.TT.from_dense(a), 2))))(np.eye(4))
    assert np.abs(gradient).max() < 10


@pytest.mark.parametrize("rtol", [1e-1, 1e-4, 1e-10])
@pytest.mark.parametrize("tail", ["decaying", "flat"])
def test_a_product_is_rounded_to_a_tolerance(tail, rtol):
    """A flat tail, just above the tolerance, is what a narrow sketch would overlook."""
    modes = [5] * 7
    x, y = (sample("TT", modes, seed, rank=9) for seed in (0, 1))
    if tail == "flat":
        x, y = (1 + z * (1.5 * rtol * 5**3.5 / jt.norm(z)) for z in (x, y))
    else:
        x, y = (jt.TT([c * 0.1 ** np.arange(c.shape[2]) for c in z.cores]) for z in (x, y))
    A = jt.diag(x)
    for found in (jt.round_product(x, y, rtol=rtol), jt.round_product(A, y, rtol=rtol)):
        assert_close(found, dense(x) * dense(y), rtol)
        assert max(found.ranks) <= max(jt.round(x * y, rtol=rtol / 2).ranks)
    assert max(jt.round_product(x, y, 2, rtol).ranks) <= 2


@pytest.mark.extended
def test_a_product_to_a_tolerance_has_derivatives():
    x, y = (sample("TT", [3, 4, 3], seed, rank=2) for seed in (0, 1))

    def square(t, max_rank=None):
        return jt.norm(jt.round_product(x * t, y, max_rank, 1e-10)) ** 2

    expected = 2 * np.sum((dense(x) * dense(y)) ** 2)
    assert_close(jax.grad(square)(1.0), expected, 1e-8)
    assert_close(jax.jit(jax.vmap(jax.grad(lambda t: square(t, 3))))(np.ones(1)), [expected], 1e-8)
