"""Operators from local terms, products with dense arrays, the TT layer, and ground states."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from exact import heisenberg_terms
from hypothesis import given
from samples import NETWORKS, assert_close, cases, dense, normal, sample, sample_matrix

import jaxtensor as jt

KEY = jax.random.key(0)
Z, X = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])


def by_kronecker(terms, shape, kron=np.kron):
    return sum(
        weight * functools.reduce(kron, [own.get(k, np.eye(n)) for k, n in enumerate(shape)])
        for weight, own in terms
    )


def lowest(terms, sites, count=1):
    matrix = by_kronecker(
        terms, [2] * sites, lambda a, b: scipy.sparse.kron(scipy.sparse.csr_array(a), b, "csr")
    )
    return np.sort(scipy.sparse.linalg.eigsh(matrix.real, count, which="SA", rng=0)[0])


@given(cases())
def test_a_sum_of_local_terms_has_its_least_ranks(case):
    modes, seed, complex_entries = case
    rng, terms = np.random.default_rng(seed), []
    choices = [[normal(rng, (n, n), complex_entries) for _ in range(2)] for n in modes]
    for _ in range(rng.integers(1, 12)):
        sites = rng.permutation(len(modes))[: rng.integers(0, 4)].tolist()
        terms.append((rng.normal(), {k: choices[k][rng.integers(2)] for k in sites}))
    A, expected = jt.operator_sum(terms, modes), by_kronecker(terms, modes)
    assert_close(A, expected)
    assert A.ranks == jt.TTMatrix.from_dense(expected, modes, rtol=1e-12).ranks


def test_the_ranks_of_known_hamiltonians():
    assert jt.operator_sum(heisenberg_terms(8), [2] * 8).ranks == (1, 4, 5, 5, 5, 5, 5, 4, 1)
    pairs = itertools.combinations(range(40), 2)
    decaying = jt.operator_sum([(0.7 ** (j - i), {i: Z, j: Z}) for i, j in pairs], [2] * 40)
    assert max(decaying.ranks) == 3
    up = [[0] * 40]
    assert_close(decaying.at_indices(up, up), [sum((40 - k) * 0.7**k for k in range(1, 40))])


def test_no_term_is_too_small_to_keep():
    projectors, up = dict.fromkeys(range(200), np.diag([1.0, 0.0])), np.zeros((1, 200), int)
    A = jt.operator_sum([(3.0, projectors), (1e-30, {5: X}), (1e9, {9: X})], [2] * 200)
    assert_close(A.at_indices(up, up), [3.0])
    assert_close(1e30 * A.at_indices(up, np.eye(1, 200, 5, int)), [1.0])


@pytest.mark.parametrize("x64", [True, False])
def test_weights_of_very_different_sizes(x64):
    choices = [X, Z, np.diag([0.0, 1.0]), np.eye(2, k=1)]
    for rng in map(np.random.default_rng, range(40)):
        sites = (rng.permutation(5)[: rng.integers(4)].tolist() for _ in range(20))
        terms = [
            (10 ** rng.uniform(-9, 9), {k: choices[rng.integers(4)] for k in x}) for x in sites
        ]
        with jax.enable_x64(x64):
            A = jt.operator_sum(terms, [2] * 5)
        sizes = by_kronecker([(w, {k: abs(a) for k, a in x.items()}) for w, x in terms], [2] * 5)
        errors = abs(dense(A) - by_kronecker(terms, [2] * 5))
        assert errors.max() < 100 * np.finfo(A.dtype).eps * sizes.max()
    with jax.enable_x64(False), pytest.raises(ValueError, match="outside the range"):
        jt.operator_sum([(1e-50, {0: X, 1: Z})], [2, 2])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "at least one"),
        ([(1.0, {2: Z})], "distinct modes"),
        ([(1.0, {1: Z, -1: X})], "distinct modes"),
        ([(1.0, {0: np.eye(3)})], r"Term 0 has shape \(3, 3\)"),
        ([(1.0, {0: Z}), (np.nan, {})], "Term 1 holds a NaN"),
        ([{0: Z}], "must be a pair"),
    ],
)
def test_a_bad_term_is_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jt.operator_sum(terms, [2, 2])


def test_traced_terms_share_their_states():
    def terms(t):
        local = t * X + Z
        return [(t * k, {k: local, k + 1: Z}) for k in range(4)] + [(1.0, {2: X})]

    def entry(t):
        A = jt.operator_sum(terms(t), [2] * 5)
        assert max(A.ranks) == 3
        return jt.dot(A, A)

    def expected(t):
        return np.sum(by_kronecker(terms(t), [2] * 5) ** 2)

    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(entry)))(jnp.array([0.0, 0.5]))
    assert_close(values, [expected(0.0), expected(0.5)])
    assert_close(derivatives[1], (expected(0.5 + 1e-6) - expected(0.5 - 1e-6)) / 2e-6, 1e-8)


@pytest.mark.parametrize("kind", NETWORKS)
@given(cases())
def test_products_with_dense_arrays(kind, case):
    modes, seed, complex_entries = case
    rng = np.random.default_rng(seed)
    A = sample_matrix(kind, rng.integers(1, 4, len(modes)), modes, seed, complex_entries)
    a = dense(A)
    right, left = rng.normal(size=(a.shape[1], 3)), normal(rng, (2, len(a)), True)
    assert_close(A @ right, a @ right)
    assert_close(A @ jnp.asarray(right[:, 0]), a @ right[:, 0])
    assert_close(left @ A, left @ a)
    assert_close(jnp.asarray(left[0]) @ A, left[0] @ a)
    assert (A @ right[:, :0]).shape == (len(a), 0)
    with pytest.raises(ValueError, match="Expected shape"):
        A @ np.ones(a.shape[1] + 1)


def test_a_layer_is_its_dense_matrix_and_has_its_gradient():
    layer = jt.TTLinear((4, 3, 2), (2, 5, 3), rank=3, key=KEY)
    inputs = np.random.default_rng(0).normal(size=(7, 24))

    def loss(layer, apply):
        return jnp.sum(jnp.tanh(jax.vmap(functools.partial(apply, layer))(inputs)))

    def by_dense(layer, x):
        return layer.weight.to_dense() @ x + layer.bias

    assert_close(layer(inputs[0]), dense(layer.weight) @ inputs[0])
    found, expected = (
        eqx.filter_jit(eqx.filter_grad(loss))(layer, apply)
        for apply in (jt.TTLinear.__call__, by_dense)
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(a, b)
    wide = jt.TTLinear((16, 16, 4), (8, 8, 8), rank=16, use_bias=False, key=KEY)
    assert 0.7 < 1024 * np.mean(dense(wide.weight) ** 2) < 1.4


def test_a_ground_state_from_a_guess_with_progress():
    H, heard = jt.operator_sum(heisenberg_terms(10), [2] * 10), []
    truth = lowest(heisenberg_terms(10), 10, 2)
    first = jt.eigsh(H, progress=lambda *said: heard.append(said))
    assert_close(first.value.values, truth[:1], 1e-12)
    assert [done for _, done, _ in heard] == list(range(1, first.stats.sweeps + 1))
    again = jt.eigsh(H, initial=first.value.vectors[0])
    assert again.stats.sweeps < first.stats.sweeps and again.stats.residuals[0] < 1e-8
    # All spins up is an eigenvector, of the highest eigenvalue and of another magnetisation.
    up = jt.TT([np.eye(2, 1)[None]] * 10)
    assert_close(jt.eigsh(H, 2, initial=up).value.values, truth, 1e-10)
    with pytest.raises(ValueError, match="not zero"):
        jt.eigsh(H, initial=0 * up)


@pytest.mark.parametrize("twist", [0.0, 0.3])
def test_a_chain_with_paulis_y_is_real_unless_it_is_twisted(twist):
    Y = 1j * X @ Z
    pairs = [(1.0, X, X), (1.0, Y, Y), (0.6, Z, Z), (twist, X, Y)]
    terms = [(weight, {k: a, k + 1: b}) for k in range(6) for weight, a, b in pairs]
    (value,), (x,) = jt.eigsh(jt.operator_sum(terms, [2] * 7)).value
    assert_close(value, np.linalg.eigvalsh(by_kronecker(terms, [2] * 7))[0])
    assert x.dtype == np.complex128 and np.imag(x.cores[3]).any() == bool(twist)


@pytest.mark.parametrize("field", [0.0, 0.4])
def test_a_low_rank_is_enough_only_if_the_eigenvalue_is(field):
    terms = heisenberg_terms(14) + [(field * np.cos(k * k), {k: X}) for k in range(14)]
    H, (truth,) = jt.operator_sum(terms, [2] * 14), lowest(terms, 14)
    for rank in (4, 8, 16):
        found = jt.eigsh(H, max_rank=rank, throw=False)
        assert found.result == jt.RESULTS.stalled
        assert 1 < found.stats.value_errors[0] / (found.value.values[0] - truth) < 200
    found = jt.eigsh(H, rtol=1e-5, max_rank=24)
    assert found.value.values[0] - truth < 1e-5 * abs(truth) and found.stats.residuals[0] > 1e-5
    with pytest.raises(jt.NotConvergedError):
        jt.eigsh(H, rtol=1e-5, max_rank=24, accurate_vectors=True)


def test_a_weak_bond_between_the_ends_is_not_taken_for_convergence():
    """Two nearly free spins: at rank 4 their singlet is out of reach, and the residual is small."""
    bonds = [(1 if k % 2 else 0.05, k, k + 1) for k in range(11)] + [(1e-4, 0, 11)]
    terms = [(w, {i: a, j: a}) for w, i, j in bonds for a in (X, 1j * X @ Z, Z)]
    found = jt.eigsh(jt.operator_sum(terms, [2] * 12), max_rank=4, rtol=1e-6, throw=False)
    missed = found.value.values[0] - lowest(terms, 12)[0]
    assert found.result == jt.RESULTS.stalled and found.stats.value_errors[0] > missed / 2 > 1e-5
    residuals, sweeps = jax.tree.map(np.asarray, found.stats)  # as the release's programs may
    assert residuals[0] > 1e-6 and sweeps > 1


@pytest.mark.extended
def test_a_known_operator_and_a_traced_guess_under_jit():
    terms = heisenberg_terms(4)

    def energy(guess):
        return jt.eigsh(jt.operator_sum(terms, [2] * 4), max_rank=4, initial=guess).value.values

    assert_close(jax.jit(energy)(sample("TT", [2] * 4, rank=2)), lowest(terms, 4), 1e-9)


def test_an_eigenvalue_that_roundoff_hides_warns():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="has an error of about"):
        jt.eigsh(jt.qtt.Grid(16).laplacian())


@pytest.mark.extended
def test_a_long_chain_stops_on_its_energy():
    """The critical Ising chain is a system of free fermions."""
    terms = [(-1.0, {k: Z, k + 1: Z}) for k in range(39)] + [(-1.0, {k: X}) for k in range(40)]
    found = jt.eigsh(jt.operator_sum(terms, [2] * 40))
    assert_close(found.value.values, [1 - 1 / np.sin(np.pi / 162)], 1e-9)


@pytest.mark.parametrize("method", [jt.AMEn(), jt.ALS(), jt.CG()], ids=lambda x: type(x).__name__)
def test_solvers_report_their_residual(method):
    A, heard = jt.kron_sum([3 * np.eye(2) + X] * 4), []
    found = jt.solve(A, sample("TT", [2] * 4), method, progress=lambda *said: heard.append(said))
    text, done, _ = heard[-1]
    assert done == found.stats.steps and float(text.split()[1]) <= 1e-8
