"""Aggregation by principal components, against the closed form of a geometric call."""

import jax
import numpy as np
import pde_problems as problems
import pytest
from pde_cases import covariance, geometric_call

from jaxtensor import solvers as js

VECTORS = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)) + np.eye(6)[0])[0]
VARIANCES = np.array([0.3, 0.2, 0.02, 0.012, 0.001, 0.0008])
OPTION = js.Option(js.GeometricCall(100.0, [0.3, 0.1, 0.2, 0.1, 0.1, 0.2]), 1.0)


def market_of(variances):
    matrix = VECTORS * variances @ VECTORS.T
    volatility = np.diag(matrix) ** 0.5
    return js.BlackScholes(100.0, volatility, 0.04, 0.01, matrix / np.outer(volatility, volatility))


def test_the_scales_and_their_markets():
    found = js.PrincipalComponents(market_of(VARIANCES))
    np.testing.assert_allclose(found.variances, VARIANCES)
    np.testing.assert_allclose(abs(found.vectors.T @ VECTORS), np.eye(6), atol=1e-9)
    np.testing.assert_allclose(found.recovery_ratios, VARIANCES.cumsum() / VARIANCES.sum())
    assert found.scales(0.2) == (range(2), range(2, 4), range(4, 6))
    assert found.scales(0) == (range(6),)
    kept = np.isin(range(6), [0, 1, 4])
    exact = VECTORS * (VARIANCES * kept) @ VECTORS.T
    np.testing.assert_allclose(covariance(found.aggregated([0, 1, 4])), exact, atol=1e-12)
    # The recursion: the residual market's own aggregate is the second scale.
    residual = js.PrincipalComponents(found.aggregated(range(2, 6)))
    assert residual.scales(0.2) == (range(2), range(2, 4))
    second = covariance(found.aggregated(range(2, 4)))
    np.testing.assert_allclose(covariance(residual.aggregated(2)), second, atol=1e-12)


def test_the_aggregate_errs_in_the_first_order_and_the_recursive_form_in_the_second():
    def errors(shrink):
        market = market_of(VARIANCES * np.repeat([1, shrink], [2, 4]))
        found, exact = js.PrincipalComponents(market), geometric_call(market, OPTION)
        first, *others = found.scales(0.2)
        base, *more = (
            geometric_call(found.aggregated([*first, *x]), OPTION) for x in [(), *others]
        )
        return np.array([base - exact, base + sum(x - base for x in more) - exact])

    np.testing.assert_allclose(np.log2(errors(0.5) / errors(0.25)), [1, 2], atol=0.15)


def test_a_sparse_grid_prices_an_aggregate_and_figure_6_levels_off_at_its_error():
    market = market_of(VARIANCES)
    aggregate = js.PrincipalComponents(market).aggregated(2)
    solution = js.price(aggregate, OPTION, js.SparseGrid())
    assert abs(solution.value - geometric_call(aggregate, OPTION)) < solution.stats.error
    unit = js.BlackScholes(1.0, market.volatility, 0.04, correlation=market.correlation)
    found, option = js.PrincipalComponents(unit), js.Option(js.GeometricCall(1.0, [0.3] * 6), 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    spots = np.exp(np.outer(np.log(1 + nodes / 4), found.vectors[:, 0]))
    reduced, exact = (geometric_call(x, option, spots) for x in (found.aggregated(2), unit))
    floor = np.sqrt(weights @ (reduced - exact) ** 2 / (weights @ exact**2))
    assert problems.reduced(8, unit, 2).error == pytest.approx(floor, rel=0.1)


def test_a_derivative_is_right_or_raises():
    def price(market, count=1):
        return geometric_call(js.PrincipalComponents(market).aggregated(count), OPTION)

    def equal(volatility, rho):
        return js.BlackScholes([100.0] * 6, volatility, 0.04, correlation=rho)

    def moved(step):
        return price(equal(0.3 + step * np.linspace(0, 1, 6), 0.5 + step))

    # The dropped components are tied among themselves, which does no harm.
    assert jax.jit(jax.grad(moved))(0.0) == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.grad(jax.grad(moved))(0.0)
    with pytest.raises(ValueError, match="same variance"):
        jax.grad(price)(equal(0.3, 0.5), 2)
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(lambda x: js.PrincipalComponents(equal(x, 0.5)).variances[0])(0.3)


def test_edge_cases_and_bad_input():
    found = js.PrincipalComponents(js.BlackScholes(100.0, [0.2, 0.4, 0.0], 0.04))
    np.testing.assert_allclose(found.aggregated(1).volatility, [0, 0.4, 0])
    assert found.scales(0.5) == (range(1), range(1, 2))
    equal = js.PrincipalComponents(js.BlackScholes([100.0] * 5, 0.3, 0.0, correlation=0.5))
    assert equal.scales(1 / 6) in ((range(1), range(1, 5)), (range(5),))
    for call, message in [
        (lambda: found.scales(1), "below 1"),
        (lambda: found.aggregated(4), "at most 3"),
        (lambda: found.aggregated([-1]), "indices"),
        (lambda: found.aggregated(1.5), "integer"),
        (lambda: js.PrincipalComponents(OPTION), "BlackScholes"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
