"""The paper's own primal and dual methods."""

import itertools

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from simulation import KEY, assert_covers

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.fit.functional import contract, tabulate
from jaxtensor.fit.regression import starting_point
from jaxtensor.fit.salsa import fit_by_salsa
from jaxtensor.solvers.bermudan import chaos_expansion
from jaxtensor.solvers.bermudan.tt_primal import sobolev_basis

PAIR = js.BlackScholes([100.0, 100.0], 0.2, 0.05, 0.1)


def test_the_basis_is_orthonormal_in_h2():
    nodes, weights = legendre.leggauss(8)
    series = (sobolev_basis(4, jnp.array([1.0, 4.0])) * np.sqrt(2 * np.arange(5) + 1)).T
    values = [legendre.legval(nodes, legendre.legder(series, k, 2 / 3)) for k in range(3)]
    assert_allclose(sum(v * weights / 2 @ v.T for v in values), np.eye(5), atol=1e-9)


def test_stabilised_als_finds_the_rank_and_the_extra_term():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3, 4000))
    extra, smooth = np.maximum(x.sum(axis=0), 0), 2 + x[0] * x[1] ** 2 * x[2]
    bases, held = (jt.Legendre(3),) * 3, np.arange(4000) < 800
    start, tables = starting_point(bases, 4, float).coefficients._runs, tabulate(bases, x)
    values = smooth + 3 * extra + 1e-3 * rng.normal(size=4000)
    fit = jax.jit(fit_by_salsa)(start, tables, extra, values, ~held, held)
    assert fit.multiple == pytest.approx(3, rel=1e-3)
    assert_allclose(contract(fit.cores, tables), smooth, atol=5e-3)
    singular = np.linalg.svd(jt.TT._from_runs(fit.cores).to_dense().reshape(4, -1))[1]
    assert np.sum(singular > 1e-3) == 2


@pytest.mark.slow
@pytest.mark.parametrize(("basis", "printed"), [("assets", 13.81), ("sorted-assets", 13.82)])
def test_the_primal_method_reaches_the_printed_bound(basis, printed):
    method = js.LongstaffSchwartz(basis=basis, degree=3, training_paths=32768, inner_paths=32)
    stats = js.price(PAIR, js.Option(js.MaxCall(100.0), 3.0, 8), method, key=KEY).stats
    assert printed - 3 * np.hypot(stats.lower.stderr, 0.015) < stats.lower.value < 13.91


def test_the_chaos_martingale_drops_the_later_terms():
    coefficients = jt.TT.random(KEY, (3, 3, 3), 2)
    tables = jt.Hermite(2)(np.random.default_rng(0).normal(size=(3, 5))).swapaxes(0, 1)
    dense, expected = np.asarray(coefficients.to_dense()), np.zeros((3, 5))
    for index, date in itertools.product(np.ndindex(3, 3, 3), range(3)):
        if any(index) and not any(index[date + 1 :]):
            expected[date] += dense[index] * np.prod(np.asarray(tables)[range(3), index], axis=0)
    assert_allclose(jax.jit(chaos_expansion.martingale)(coefficients, tables), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_chaos_dual_reaches_the_printed_bound():
    solution = js.price(PAIR, js.Option(js.MaxCall(100.0), 3.0, 9), js.ChaosDual(), key=KEY)
    assert 13.91 < solution.stats.upper.value < 1.01 * 14.68
    assert_covers(solution, 13.88, 13.91, width=0.05)


@pytest.mark.slow
def test_the_chaos_dual_under_jit_with_fewer_terms_than_its_rank():
    def price(spot):
        method = js.ChaosDual(5e-3, training_paths=8192)
        return js.price(
            js.BlackScholes(spot, 0.2, 0.05), js.Option(js.Put(100.0), 1.0, 4), method, key=KEY
        )

    solution, truth = (
        jax.jit(price)(100.0),
        exact.bermudan(-1, 100, 100, 0.05, 0, 0.2, np.arange(1, 5) / 4),
    )
    assert_covers(solution, truth, width=0.06)
    assert solution.stats.upper.value < 1.1 * truth


def test_a_chaos_too_large_is_refused_at_once():
    many = js.BlackScholes(np.full(100, 100.0), 0.2, 0.05)
    with pytest.raises(ValueError, match="5,151 polynomials"):
        js.price(many, js.Option(js.MaxCall(100.0), 3.0, 9), js.ChaosDual(), key=KEY)


@pytest.mark.extended
@pytest.mark.optimised
def test_adaptive_ranks_tighten_the_chaos_dual():
    option = js.Option(js.MaxCall(100.0), 3.0, 9)
    fixed, adaptive = (
        js.price(PAIR, option, js.ChaosDual(rank=rank, pricing_paths=10**5), key=KEY).stats
        for rank in (4, "auto")
    )
    assert 13.91 < adaptive.upper.value < fixed.upper.value - 0.1  # the price is 13.90
    assert set(fixed.dual_ranks.tolist()) == {4}
    assert adaptive.dual_ranks.max() > max(4, adaptive.dual_ranks.min())


@pytest.mark.slow
def test_adaptive_ranks_under_jit_with_few_terms():
    def price(spot):
        method = js.ChaosDual(5e-3, rank="auto", training_paths=8192)
        market = js.BlackScholes(spot, 0.2, 0.05)
        return js.price(market, js.Option(js.Put(100.0), 1.0, 4), method, key=KEY)

    traced, plain = jax.jit(price)(100.0), price(100.0)
    truth = exact.bermudan(-1, 100, 100, 0.05, 0, 0.2, np.arange(1, 5) / 4)
    assert_covers(traced, truth, width=0.06)
    assert traced.stats.upper.value == pytest.approx(float(plain.stats.upper.value), rel=0.01)
    assert np.all(traced.stats.dual_ranks <= np.array([3, 9, 3]))


@pytest.mark.parametrize(
    ("method", "rank"), [(js.ChaosDual, "any"), (js.LongstaffSchwartz, "auto")]
)
def test_only_the_chaos_dual_takes_an_automatic_rank(method, rank):
    with pytest.raises(ValueError, match="rank must be an integer"):
        method(rank=rank)
