"""Known tensors on a CPU take another path, through NumPy. It must give what `jit` gives."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import NETWORKS, assert_close, cores_for, dense, sample, sample_matrix

import jaxtensor as jt
from jaxtensor.linalg import host
from jaxtensor.runtime import host_random

KEY = jax.random.key(7)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_work_at_changing_ranks_compiles_nothing(dtype, caplog):
    shape, index = (5, 4, 6, 5, 3), np.random.default_rng(0).integers(0, 3, (500, 5))
    jax.clear_caches()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        x, y = (jt.TT.random(KEY, shape, rank).astype(dtype) for rank in (3, 4))
        A = jt.kron_sum([np.tri(n) for n in shape]).astype(dtype)
        z = jt.round(A @ x + x * y - 1, rtol=1e-3, return_error=True)[0]
        z = jt.round_product(z / jt.norm(z), y, 5, key=KEY) ** 2
        z = jt.orthogonalize(jt.round(jt.concatenate([z, x], 1), 4), "right")
        jt.dot(z, z), jt.sum(z), jt.mean(z), jt.variance(z), z[0, 1, 2, 3, 0], z.at_indices(index)
        np.asarray(z[0]), jt.smallest_entry(z.real), jt.pad(z, 6), A @ np.ones(1800, dtype)
        jt.round(z.to_ht(), 2).to_tt().reshape((20, 12, 15)).transpose().cores  # noqa: B018
    assert [x.getMessage()[:60] for x in caplog.records if "Compiling" in x.getMessage()] == []


@pytest.mark.parametrize("kind", NETWORKS)
def test_results_are_those_under_jit(kind):
    x, y = (sample(kind, [3, 4, 2, 4, 3], seed, True, rank=3) for seed in (0, 1))
    A = sample_matrix(kind, x.shape, x.shape, rank=2)

    def results(x, y):
        product = jt.round_product(A, y, 2, key=KEY)
        return jt.round(x + y, 3), jt.round_sum([x, y], 3, key=KEY), product, jt.orthogonalize(x)

    for eager, compiled in zip(results(x, y), jax.jit(results)(x, y), strict=True):
        assert eager.ranks == compiled.ranks
        assert_close(eager, dense(compiled))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_numbers_are_jaxs_own(dtype):
    dtype, word = np.dtype(dtype), np.dtype(f"uint{8 * np.dtype(dtype).itemsize}")
    key = jax.random.fold_in(KEY, 3)
    found = host_random.bits(key, 999, word)
    assert isinstance(found, np.ndarray)
    np.testing.assert_array_equal(found, jax.random.bits(key, (999,), word))
    np.testing.assert_allclose(
        host_random.normal(key, 9999, dtype),
        jax.random.normal(key, (9999,), dtype),
        rtol=2e-5 if dtype == np.float32 else 1e-11,
        atol=2 * np.finfo(dtype).eps,
    )


@given(st.integers(0, 999), st.sampled_from([1e-1, 1e-4, 1e-7, 1e-13, None]))
def test_a_basis_loses_what_the_svd_does_at_any_decay(seed, rtol):
    """The shortcut through a Gram matrix must know where it cannot be trusted."""
    rng = np.random.default_rng(seed)
    for shape in [(90, 30), (30, 30), (20, 70), (400, 50)]:
        size, most = min(shape), int(rng.integers(1, min(shape) + 1))
        values = 10.0 ** np.linspace(0, -rng.uniform(0, 20), size)
        values[rng.integers(1, 2 * size) :] = 0
        u, v = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in shape)
        basis = host.leading_basis(matrix := 1e100 * u * values @ v.T, most, rtol)
        tails = np.append(np.sqrt(np.cumsum(values[::-1] ** 2))[::-1], 0)
        count = most if rtol is None else min(most, np.sum(tails > rtol * tails[0]))
        assert basis.shape[1] == count
        assert_close(basis.T @ basis, np.eye(count), 1e-13)
        lost = np.linalg.norm(matrix - basis @ (basis.T @ matrix)) / 1e100
        assert lost <= 1.001 * tails[count] + 1e-14 * tails[0]


def test_a_small_difference_and_a_bad_gauge_keep_their_digits():
    cores = cores_for([6] * 6, [8] * 5)
    x, small = jt.TT(cores), sample("TT", [6] * 6, 1, rank=2) * 1e-7
    assert_close(jt.round((x + small) - x, 2), dense(small), 1e-4)
    assert_close(jt.norm((x + small) - x), np.linalg.norm(dense(small)), 1e-5)
    scales = 10.0 ** np.linspace(-120, 120, 8)
    gauged = jt.TT([*cores[:2], cores[2] * scales, cores[3] / scales[:, None, None], *cores[4:]])
    assert_close(jt.round(gauged, 5), dense(jt.round(x, 5)), 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("modes", [[7], [3, 300], [2] * 23, [5, 9, 1, 4, 6, 3, 8]], ids=len)
def test_many_entries_by_products_of_cores(modes, dtype):
    x, rng = sample("TT", modes, 1, dtype[0] == "c").astype(dtype), np.random.default_rng(0)
    index = (rng.uniform(size=(20_000, len(modes))) ** 2 * modes).astype(int)
    rows = np.ones((len(index), 1))
    for core, column in zip(x.cores, index.T, strict=True):
        rows = np.einsum("ma,amb->mb", rows, np.asarray(core)[:, column])
    found = x.at_indices(index)
    assert found.dtype == dtype
    assert_close(found, rows[:, 0], 100 * np.finfo(dtype).eps)


def test_many_entries_whose_partial_products_leave_the_range():
    falling, rising = (np.array([1, scale]).reshape(1, 2, 1) for scale in (1e-60, 1e60))
    half = np.random.default_rng(0).integers(0, 2, (5000, 40))
    found = jt.TT([falling] * 40 + [rising] * 40).at_indices(np.hstack([half, half]))
    np.testing.assert_allclose(found, 1, rtol=1e-12)


def test_a_heavy_inner_product_on_two_threads():
    x, y = (jt.TT(cores_for([8] * 9, [90] * 8, seed, True)) for seed in (0, 1))
    gram = np.ones((1, 1))
    for a, b in zip(x.cores, y.cores, strict=True):
        gram = np.einsum("ab,anc,bnd->cd", gram, jnp.conj(a), b, optimize=True)
    assert_close(jt.dot(x, y), gram.item())


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Eager calls then take the compiled path."""
    monkeypatch.setattr("jaxtensor.formats.ragged.on_cpu", lambda: False)


@pytest.mark.extended
@pytest.mark.parametrize("kind", NETWORKS)
def test_the_compiled_path_of_eager_contractions(kind, as_on_an_accelerator):
    x, y = (sample(kind, [3, 1, 4, 2], seed, True) for seed in (0, 1))
    a, b = dense(x), dense(y)
    assert_close([jt.dot(x, y), jt.norm(x), jt.sum(x)], [np.vdot(a, b), np.linalg.norm(a), a.sum()])
    assert_close(x.at_indices(np.argwhere(np.ones(a.shape))), a.ravel())
    rounded = jt.round(x + y + x, rtol=1e-12)
    assert_close(rounded.to_dense(), 2 * a + b)
    assert rounded.ranks == type(x).from_dense(2 * a + b, rtol=1e-12, **_tree_of(x)).ranks


def _tree_of(x):
    return {"tree": x.tree} if isinstance(x, jt.HT) else {}


@pytest.mark.extended
def test_the_compiled_path_of_eager_sweeps(as_on_an_accelerator):
    B, b, heard = sample_matrix("TT", [3] * 3, [3] * 3, rank=1), sample("TT", [3] * 3), []
    A = jt.kron_sum([np.diag([1.0, 2, 4])] * 3) + B @ B.T / 50
    x = jt.solve(A, b, initial=b, progress=lambda *said: heard.append(said))
    assert_close(x.value, np.linalg.solve(dense(A), dense(b).ravel()).reshape(b.shape), 1e-7)
    assert len(heard) == x.stats.steps
    assert_close(jt.eigsh(A, 2, initial=b).value.values, np.linalg.eigvalsh(dense(A))[:2])
