import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxtensor as jt


def cores_for(modes, ranks, seed=0, complex_entries=False):
    rng = np.random.default_rng(seed)
    shapes = zip([1, *ranks], modes, [*ranks, 1], strict=True)
    return [
        rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_entries else 0)
        for shape in shapes
    ]


def dense(cores):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)[0, ..., 0]


@st.composite
def pairs(draw):
    modes = draw(st.lists(st.integers(1, 4), min_size=1, max_size=5))
    ranks = st.lists(st.integers(1, 4), min_size=len(modes) - 1, max_size=len(modes) - 1)
    return [cores_for(modes, draw(ranks), seed, draw(st.booleans())) for seed in (0, 1)]


@given(pairs())
def test_algebra_matches_dense_arithmetic(pair):
    (x, y), (a, b) = map(jt.TT, pair), map(dense, pair)
    assert_allclose((2 * x - y / 4 + x * y).to_dense(), 2 * a - b / 4 + a * b, atol=1e-10)
    assert_allclose(jt.dot(x, y), np.vdot(a, b), atol=1e-10)
    assert_allclose(jt.norm(x), np.linalg.norm(a))
    assert_allclose(jt.sum(x), a.sum(), atol=1e-10)
    assert_allclose(x.at_indices(np.argwhere(np.ones(a.shape))), a.ravel(), atol=1e-10)


@given(pairs(), st.sampled_from([0.5, 0.1, 1e-10]))
def test_rounding_and_compression_meet_rtol_with_the_same_ranks(pair, rtol):
    a = dense(pair[0]) + dense(pair[1])
    rounded = jt.round(jt.TT(pair[0]) + jt.TT(pair[1]), rtol=rtol)
    compressed = jt.TT.from_dense(a, rtol=rtol)
    for x in (rounded, compressed):
        assert np.linalg.norm(x.to_dense() - a) <= rtol * np.linalg.norm(a)
    assert all(np.less_equal(rounded.ranks, compressed.ranks))


@given(pairs(), st.sampled_from(["left", "right"]))
def test_orthogonalize_keeps_the_tensor_and_makes_cores_orthonormal(pair, side):
    x = jt.orthogonalize(jt.TT(pair[0]), side)
    assert_allclose(x.to_dense(), dense(pair[0]), atol=1e-10)
    for core in x.cores[:-1] if side == "left" else [c.T for c in x.cores[1:]]:
        matrix = core.reshape(-1, core.shape[2])
        assert_allclose(matrix.conj().T @ matrix, np.eye(core.shape[2]), atol=1e-12)


def test_rounding_a_matrix_is_the_truncated_svd():
    a = np.random.default_rng(0).normal(size=(6, 7))
    u, s, vh = np.linalg.svd(a)
    x = jt.round(jt.TT.from_dense(a), max_rank=2)
    assert x.ranks == (1, 2, 1)
    assert_allclose(x.to_dense(), u[:, :2] * s[:2] @ vh[:2], atol=1e-12)


def test_a_train_whose_shapes_keep_changing():
    cores = cores_for([2, 1, 3] * 5, [2, 3] * 7)
    x, a = jt.TT(cores), dense(cores)
    assert_allclose(jt.dot(x, x), np.vdot(a, a))
    assert_allclose(jt.sum(x), a.sum())
    assert_allclose(x[(1, 0, -1) * 5], a[(1, 0, -1) * 5])
    for rounded in (jt.round(x + x, rtol=1e-10), jax.jit(lambda t: jt.round(t, 3))(x + x)):
        assert rounded.shape == x.shape
        assert max(rounded.ranks) == 3
        assert_allclose(rounded.to_dense(), 2 * a, atol=1e-8)


def test_transformations():
    x, y = (jt.TT(cores_for([3, 4, 4, 3], [3, 3, 3], seed)) for seed in (0, 1))

    def loss(t):
        return jt.dot(jt.round(t, max_rank=2), y) + jt.norm(t * y - t) + jt.sum(t) + t[1, 2, 0, 1]

    check_grads(jax.jit(loss), (x,), order=1, eps=1e-6)
    check_grads(jt.norm, (x,), order=2)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), x, y)
    assert_allclose(jax.vmap(loss)(batch), [loss(x), loss(y)])


def test_new_values_do_not_retrace():
    chex.clear_trace_counter()
    rounded_norm = jax.jit(chex.assert_max_traces(lambda t: jt.norm(jt.round(t, 2)), n=1))
    x = jt.TT.random(jax.random.key(0), (3,) * 5, 3)
    assert_allclose(rounded_norm(2 * x), 2 * rounded_norm(jt.TT(x.cores)))


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: jt.round(x, 2),
        lambda x: jt.dot(x, x),
        lambda x: x * x + x,
        jt.orthogonalize,
        jt.norm,
    ],
)
def test_the_compiled_program_does_not_grow_with_the_order(operation):
    def lines(order):
        x = jt.TT(cores_for([2] * order, [4] * (order - 1)))
        return jax.jit(operation).lower(x).as_text().count("\n")

    assert lines(1000) == lines(12)


def test_a_thousand_cores():
    x = jt.TT([np.array([0.6, 0.8]).reshape(1, 2, 1)] * 1000)
    assert_allclose(jt.dot(x, x), 1)
    rounded = jt.round(x + x, rtol=1e-10)
    assert set(rounded.ranks) == {1}
    assert_allclose(jt.dot(rounded, x), 2)


def test_scale_is_carried_apart_in_float32():
    ones = np.ones((1, 4, 1), np.float32)
    x = jt.TT([ones * 50] * 100 + [ones / 200] * 100)  # partial norms reach 1e200
    assert_allclose([jt.norm(x), jt.dot(x, x)], 1, rtol=1e-4)
    huge = jt.round(jt.TT([ones] * 1000), max_rank=1)  # its norm is 2**1000
    assert huge.dtype == np.float32
    assert_allclose(huge[(0,) * 1000], 1, rtol=1e-3)


def test_the_norm_of_a_small_difference_keeps_its_digits():
    x = jt.TT(cores_for([3] * 6, [2] * 5))
    assert_allclose(jt.norm(x * (1 + 1e-10) - x), 1e-10 * jt.norm(x), rtol=1e-4)


@pytest.mark.parametrize("a", [np.zeros((2, 3, 2)), np.arange(5), np.arange(6).reshape(2, 1, 3)])
def test_degenerate_tensors(a):
    x = jt.round(jt.TT.from_dense(a), rtol=1e-12)
    assert_allclose(x.to_dense(), a, atol=1e-12)
    assert all(np.isfinite(core).all() for core in jax.grad(jt.norm)(x).cores)


def test_complex_rank_one():
    v = np.array([1, 1j])
    x = jt.TT.from_dense(np.einsum("i,j,k", v, v, v), rtol=1e-12)
    assert x.ranks == (1, 1, 1, 1)
    assert_allclose([jt.dot(x, x), jt.norm(x) ** 2], 8)


def test_ranks_above_what_the_modes_allow():
    cores = cores_for([2, 2, 2], [3, 3])
    x = jt.round(jt.TT(cores), max_rank=3)
    assert x.ranks == (1, 2, 2, 1)
    assert_allclose(x.to_dense(), dense(cores))


def test_a_traced_index_out_of_range_is_nan():
    x = jt.TT(cores_for([2, 3], [2]))
    found = jax.jit(jt.TT.at_indices)(x, jnp.array([[1, 2], [2, 0], [-3, 0]]))
    assert np.isnan(found).tolist() == [False, True, True]


def test_repr_shows_shape_ranks_and_compression():
    text = repr(jt.TT(cores_for([10, 10, 10], [2, 2])))
    assert text == "TT(shape=(10, 10, 10), ranks=(1, 2, 2, 1), dtype=float64, compression=12.5)"


ONES = np.ones((1, 2, 1))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jt.TT([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), ValueError, "Core 1 starts with"),
        (lambda: jt.TT([np.ones((1, 2, 2))]), ValueError, "last rank"),
        (lambda: jt.TT([]), ValueError, "at least one core"),
        (lambda: jt.TT([ONES] * 128).to_dense(), ValueError, r"3.40e\+38 entries"),
        (lambda: jt.TT([ONES]) + jt.TT([ONES] * 2), ValueError, "shapes differ"),
        (lambda: jt.TT([ONES] * 2)[0, 2], IndexError, "out of range for mode 1"),
        (lambda: jt.TT([ONES] * 2)[0], IndexError, r"shape \(m, 2\)"),
        (lambda: jt.round(jt.TT([ONES]), max_rank=0), ValueError, "max_rank"),
        (lambda: jt.round(jt.TT([ONES * np.nan] * 2), rtol=0.1), ValueError, "NaN"),
        (lambda: jt.round(jt.TT([np.float32(ONES)]), rtol=1e-10), ValueError, "jax_enable_x64"),
        (lambda: jax.jit(lambda x: jt.round(x, rtol=0.1))(jt.TT([ONES])), ValueError, "max_rank"),
        (lambda: jt.TT.from_dense(np.array([1, np.inf])), ValueError, "infinity"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
