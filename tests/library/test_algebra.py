import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from samples import (
    FORMATS,
    NETWORKS,
    assert_close,
    cases,
    dense,
    normal,
    random_tree,
    sample,
    sample_matrix,
)

import jaxtensor as jt

every_format = pytest.mark.parametrize("kind", FORMATS)
both_networks = pytest.mark.parametrize("kind", NETWORKS)
compiled = settings(max_examples=4)  # each example of these compiles anew


@every_format
@given(cases())
def test_arithmetic(kind, case):
    modes, seed, complex_entries = case
    x, y = sample(kind, modes, seed, complex_entries), sample(kind, modes, seed + 1)
    a, b = dense(x), dense(y)
    assert_close(2 * x - y / 4 + x * y.conj() + 1, 2 * a - b / 4 + a * b + 1)
    assert_close(3 - np.float64(2) * x.conj() * 1j, 3 - 2j * a.conj())
    assert_close(jt.kron(x, y), np.multiply.outer(a, b))
    assert_close(jt.diag(x), np.diag(a.ravel()))
    assert_close(x + sample("CP", modes), a + dense(sample("CP", modes)))


@every_format
@compiled
@given(cases())
def test_contractions(kind, case):
    modes, seed, complex_entries = case
    x, y = (sample(kind, modes, seed + k, complex_entries) for k in (0, 1))
    a, b = dense(x), dense(y)
    assert_close(x.to_dense(), a)
    assert_close(jt.dot(x, y), np.vdot(a, b))
    assert_close(jt.norm(x), np.linalg.norm(a))
    assert_close(jt.sum(x), a.sum())
    assert_close(x.at_indices(np.argwhere(np.ones(a.shape)) - modes), a.ravel())


@every_format
@given(cases(least_order=2))
def test_slices_partial_sums_and_mode_products(kind, case):
    modes, seed, complex_entries = case
    x, rng = sample(kind, modes, seed, complex_entries), np.random.default_rng(seed)
    a = dense(x)
    gone = rng.permutation(len(modes))[: rng.integers(1, len(modes))].tolist()
    index = tuple(-1 if k in gone else slice(None, None, -2) for k in range(len(modes)))
    assert_close(x[index], a[index])
    assert_close(x[0], a[0])
    assert_close(x[..., [0, -1, 0]], a[..., [0, -1, 0]])
    assert_close(jt.sum(x, gone), a.sum(tuple(gone)))
    matrix, vector = normal(rng, (3, modes[-1]), True), normal(rng, modes[0])
    expected = np.tensordot(vector, a, 1) @ matrix.T
    assert_close(jt.mode_product(x, {-1: matrix, 0: vector}), expected)


@every_format
@compiled
@given(cases())
def test_conversions_and_transposes(kind, case):
    modes, seed, complex_entries = case
    x, rng = sample(kind, modes, seed, complex_entries), np.random.default_rng(seed)
    a, tree, order = dense(x), random_tree(rng, len(modes)), rng.permutation(len(modes))
    assert_close(x.to_tt(), a)
    assert_close(x.to_ht(tree), a)
    assert x.to_ht(tree).tree == tree
    assert_close(x.transpose(order), a.transpose(order))
    assert_close(x.transpose(), a.T)


@both_networks
@given(cases())
def test_from_dense_meets_its_limits(kind, case):
    modes, seed, complex_entries = case
    rng = np.random.default_rng(seed)
    a = normal(rng, modes, complex_entries)
    options = {"tree": random_tree(rng, len(modes))} if kind == "HT" else {}
    from_dense = functools.partial(getattr(jt, kind).from_dense, a, **options)
    assert_close(from_dense(), a)
    assert_close(from_dense(rtol=0.5), a, 0.5)
    assert max(from_dense(max_rank=2).ranks) <= 2
    low = dense(sample(kind, modes, seed, complex_entries, rank=2, tree=options.get("tree")))
    for limits in ({"max_rank": 2}, {"rtol": 1e-12}):
        x = getattr(jt, kind).from_dense(low, **limits, **options)
        assert_close(x, low)
        assert max(x.ranks) <= 2


@every_format
@given(cases())
def test_parts_powers_and_concatenation(kind, case):
    modes, seed, complex_entries = case
    x, axis = sample(kind, modes, seed, complex_entries), seed % len(modes)
    y = sample(kind, [3 if k == axis else n for k, n in enumerate(modes)], seed + 1)
    a, divisor = dense(x), sample(kind, modes, seed, rank=1)
    assert_close(np.asarray(x), a)
    assert x.size == a.size and np.array([x, x], dtype=object)[1] is x
    assert_close(x**3 + x**0, a**3 + 1)
    assert_close(x / divisor + 2 / divisor**2, a / dense(divisor) + 2 / dense(divisor) ** 2)
    assert_close(
        jt.concatenate([x, y, x], axis - len(modes)), np.concatenate([a, dense(y), a], axis)
    )
    assert_close(single := x.astype("complex64"), a, 1e-5)
    assert single.dtype == np.complex64
    assert_close(type(x).zeros(modes), 0 * a)
    if kind != "CP" or not complex_entries:
        assert_close(x.real, a.real)
        assert_close(x.imag, a.imag)
        assert x.real.dtype == np.float64


@both_networks
def test_quotients_and_roots_by_cross_approximation(kind):
    x, y = (sample(kind, [5, 4, 6, 3], seed, rank=2) for seed in (0, 1))
    y = y * y + 1
    assert_close(x / y, dense(x) / dense(y), 1e-7)
    assert_close(y**0.5 - 3 / y, dense(y) ** 0.5 - 3 / dense(y), 1e-7)
    with pytest.raises(ValueError, match="use entrywise"):
        jax.jit(lambda y: x / y)(y)
    with pytest.raises(ValueError, match=r"NaN|nan"):
        x**0.5


def test_a_divisor_with_one_zero_is_refused():
    spike = jt.TT([np.eye(4)[k % 4].reshape(1, 4, 1) for k in range(12)])
    with pytest.raises(ValueError, match="entry of zero"):
        1 / spike
    with pytest.raises((ValueError, jt.NotConvergedError), match=r"near zero|inf"):
        1 / (1 - spike)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: (1j * x).astype(float), "imaginary part"),
        (lambda x: x.astype(int), "floating-point or complex"),
        (lambda x: (1e60 * x).astype("float32"), "outside the range"),
        (lambda x: np.asarray(jt.kron(*[x] * 20)), "at most 2"),
        (lambda x: jt.concatenate([x, x[:, :1]]), "must agree"),
        (lambda x: jt.pad(x, 1), "Round it first"),
    ],
)
def test_what_would_lose_something_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(sample("TT", [2, 3], rank=2))


@both_networks
@given(cases())
def test_padding_gives_the_shapes_of_a_rounding(kind, case):
    modes, seed, complex_entries = case
    x, wide = (sample(kind, modes, seed, complex_entries, rank) for rank in (None, 7))
    assert jt.pad(x, 5).ranks == jt.round(wide, 5).ranks
    assert_close(jt.pad(x, 5), dense(x))


def test_a_padded_carry_and_the_stack_that_a_scan_leaves():
    A, x = jt.kron_sum([np.eye(3, k=1) - np.eye(3)] * 3), sample("TT", [3] * 3, rank=1)

    def step(x, _):
        return (x := jt.round(x + 0.1 * (A @ x), 3)), x

    stack = jax.lax.scan(step, jt.pad(x, 3), length=4)[1]
    forward = np.eye(27) + 0.1 * dense(A)
    expected = [np.linalg.matrix_power(forward, k) @ dense(x).ravel() for k in range(1, 5)]
    expected = np.reshape(expected, (4, 3, 3, 3))
    assert "stack_shape=(4,)" in repr(stack) and stack.shape == (3, 3, 3)
    assert_close(stack[-1], expected[-1])
    assert_close(np.asarray(stack[1::2]), expected[1::2])
    assert_close([dense(each) for each in stack], expected)
    with pytest.raises(IndexError):
        stack[4]


@every_format
def test_a_stack_is_not_taken_for_one_tensor(kind):
    x = sample(kind, [2, 3, 2])
    stack = jax.vmap(lambda t: t * x)(np.arange(3.0))
    assert_close(stack[2], 2 * dense(x))
    assert_close(jax.vmap(jt.diag)(stack)[2], 2 * np.diag(dense(x).ravel()))
    for call in (
        jt.norm,
        jt.mean,
        lambda s: 2 * s,
        lambda s: s + x,
        lambda s: s.at_indices([[0] * 3]),
    ):
        with pytest.raises(ValueError, match="stack of tensors"):
            call(stack)


@pytest.mark.extended
@both_networks
def test_parts_powers_and_products_under_jit_vmap_and_grad(kind):
    x, y, one = (sample(kind, [2, 3, 2], k, k == 0, rank) for k, rank in enumerate([2, 2, 1]))
    A, vectors = sample_matrix(kind, [2, 1, 3], [2, 3, 2], rank=2), np.tri(12, 2)

    def total(t, arrays, x, y, one, A):
        z = (x + t * y) ** 2 / (one * (1 + t))
        z = arrays.concatenate([z.real, z.imag, y.astype("complex128").real * t], 1)
        z = jt.pad(z, 40).to_dense() if arrays is jt else z
        return jnp.sum(jnp.sin(z)) + jnp.sum(((A * t) @ (vectors + t)) ** 2)

    def expected(t):
        return total(t, np, *map(dense, (x, y, one, A)))

    function = jax.value_and_grad(lambda t: total(t, jt, x, y, one, A))
    values, derivatives = jax.jit(jax.vmap(function))(jnp.array([0.3, 0.7]))
    assert_close(values, [expected(0.3), expected(0.7)], 1e-9)
    assert_close(derivatives[0], (expected(0.3 + 1e-7) - expected(0.3 - 1e-7)) / 2e-7, 1e-5)


def test_cp_from_dense():
    a = dense(sample("CP", [3, 5, 4], complex_entries=True, rank=2))
    assert_close(jt.CP.from_dense(a), a)
    assert_close(jt.CP.from_dense(a, max_rank=2), a, 1e-8)
    found = jt.CP.from_tensor(jt.HT.from_dense(a), rtol=1e-8)
    assert found.ranks == (2,)
    assert_close(found, a, 1e-8)


@both_networks
@given(cases())
def test_matrices(kind, case):
    modes, seed, complex_entries = case
    rng = np.random.default_rng(seed)
    modes = np.minimum(modes, 3)
    rows = rng.integers(1, 4, len(modes))
    A, B = (sample_matrix(kind, rows, modes, seed + k, complex_entries) for k in (0, 1))
    x = sample(kind, modes, seed)
    a, b = dense(A), dense(B)
    assert type(A.H @ B) is (jt.TTMatrix if kind == "TT" else jt.HTMatrix)
    assert_close(A @ x, (a @ dense(x).ravel()).reshape(rows))
    assert_close(A @ sample("CP", modes), (a @ dense(sample("CP", modes)).ravel()).reshape(rows))
    assert_close(A.H @ B, a.conj().T @ b)
    assert_close(2 * A - B * A, 2 * a - b * a)
    assert_close(A.T, a.T)
    assert_close(jt.diag(A @ B.T), np.diag(a @ b.T).reshape(rows))
    assert_close(type(A).from_dense(a, rows, modes), a)
    assert_close(type(A).identity(modes), np.eye(a.shape[1]))
    small = sample_matrix(kind, [2], [3])
    assert_close(jt.kron(A, small), np.kron(a, dense(small)))


@both_networks
def test_contractions_and_conversions_of_matrices(kind):
    A, B = (sample_matrix(kind, [2, 3, 1], [3, 2, 2], seed, True) for seed in (0, 1))
    a, b = dense(A), dense(B)
    assert_close(A.to_dense(), a)
    assert_close([jt.dot(A, B), jt.norm(A), jt.sum(A)], [np.vdot(a, b), np.linalg.norm(a), a.sum()])
    assert_close(A.at_indices([[1, 2, 0]], [[-1, 0, 1]]), [a[5, 9]])
    assert_close(jt.sum(A, 0), a.reshape(2, 3, 3, 4).sum(axis=(0, 2)))
    assert_close(A.to_tt().to_ht(((2, 0), 1)), a)
    assert_close(A.reshape([6, 1], [2, 6]), a)
    rounded = jt.round(A + A, rtol=1e-12)
    assert_close(rounded, 2 * a)
    assert all(np.less_equal(rounded.ranks, A.ranks))


@pytest.mark.parametrize("on_tree", [False, True])
@given(cases())
def test_kronecker_sums_have_rank_two(on_tree, case):
    modes, seed, complex_entries = case
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, len(modes)) if on_tree else None
    terms, masses = ([normal(rng, (n, n), complex_entries) for n in modes] for _ in range(2))

    def expected(terms, others):
        products = ([*others[:k], term, *others[k + 1 :]] for k, term in enumerate(terms))
        return sum(functools.reduce(np.kron, product) for product in products)

    assert_close(jt.kron_sum(terms, tree=tree), expected(terms, list(map(np.eye, modes))))
    assert_close(jt.kron_sum(terms, masses, tree=tree), expected(terms, masses))
    vectors = [term[0] for term in terms]
    x = jt.kron_sum(vectors, tree=tree)
    assert_close(x, expected(vectors, list(map(np.ones, modes))).reshape(modes))
    assert max(x.ranks) <= 2


@both_networks
@pytest.mark.parametrize("shape", [(48,), (2, 3, 8), (3, 16, 1), (1, 4, 1, 12)])
def test_reshape(kind, shape):
    x = sample(kind, [4, 1, 6, 2], complex_entries=True)
    assert_close(x.reshape(shape), dense(x).reshape(shape))


def test_quantized_sine_and_laplacian_have_their_known_ranks():
    wave = np.sin(np.linspace(0, 7, 1024))
    x = jt.quantize(jt.TT([wave.reshape(1, -1, 1)]), rtol=1e-12)
    assert (x.shape, max(x.ranks)) == ((2,) * 10, 2)
    assert_close(x.reshape([1024]), wave)
    laplacian = 2 * np.eye(64) - np.eye(64, k=1) - np.eye(64, k=-1)
    A = jt.quantize(jt.TTMatrix([laplacian[None, :, :, None]]), rtol=1e-12)
    assert (A.row_shape, max(A.ranks)) == ((2,) * 6, 3)  # Kazeev and Khoromskij (2012)
    assert_close(A, laplacian)


@pytest.mark.slow
def test_a_large_sum_keeps_its_low_ranks_across_formats():
    x = jt.kron_sum([np.linspace(0, 1, 3)] * 40)
    y = x.to_ht(rtol=1e-12)
    back = y.to_tt(rtol=1e-12)
    assert max(y.ranks) == max(back.ranks) == 2
    assert jt.norm(back - x) < 1e-11 * jt.norm(x)


@every_format
def test_random_tensors_have_unit_expected_norm(kind):
    keys = jax.random.split(jax.random.key(0), 20_000)
    squares = jax.vmap(lambda key: jt.norm(getattr(jt, kind).random(key, (4, 5, 4), 3)) ** 2)(keys)
    assert abs(squares.mean() - 1) < 4 * squares.std() / 20_000**0.5 < 0.06
