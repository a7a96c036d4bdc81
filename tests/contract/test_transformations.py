"""Each method works under `jit`, `vmap` and `grad`, or refuses in its own words."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract.row import assert_accurate, each
from contract.table import ROWS, markdown

import jaxtensor as jt

POINTS, STEP = np.array([1.0, 1.005]), 4e-3
# These run in `make test`. The others compile for too long, and are left to CI's second stage.
QUICK = ("price Fourier", "price MonteCarlo", "price Recursion", "solve AMEn", "cross", "round")


def marks(row):
    """XLA's unoptimised code gets the derivatives of the ADI scheme wrong."""
    extended = [pytest.mark.extended] * (row.name not in QUICK)
    return extended + [pytest.mark.optimised] * ("ADI" in row.name)


@pytest.mark.parametrize("row", each([x for x in ROWS if len(x.refuses) < 3], marks))
def test_one_program_with_every_transformation_that_is_allowed(row):
    weights = np.random.default_rng(0).uniform(0.5, 1.5, np.shape(row.truth(1.0)))

    kept = {row.kept: getattr(row.solve(1.0).stats, row.kept)} if row.kept else {}

    def weighted(t):
        solution = row.solve(t, throw=False, **kept)
        value = row.value(solution)
        error = row.error and row.error(solution)
        return jnp.sum(weights * value), (value, error, solution.result == jt.RESULTS.successful)

    def transformed(t):
        if "grad" in row.refuses:
            return None, weighted(t)[1]
        return jax.grad(weighted, has_aux=True)(t)

    if "vmap" in row.refuses:
        found = [transformed(POINTS[0])]
    else:
        batched = jax.vmap(transformed) if "jit" in row.refuses else jax.jit(jax.vmap(transformed))
        together = jax.device_get(batched(POINTS))
        found = [jax.tree.map(lambda x, k=k: x[k], together) for k in range(len(POINTS))]
    for t, (derivative, (value, error, succeeded)) in zip(POINTS, found, strict=False):
        assert succeeded
        assert_accurate(row, value, error, t)
        if derivative is not None:
            sums = [np.sum(weights * row.truth(t + k * STEP)) for k in (-2, -1, 1, 2)]
            expected = np.dot([1, -8, 8, -1], sums) / (12 * STEP)
            assert derivative == pytest.approx(expected, rel=row.grad_rtol or 10 * row.rtol)


@pytest.mark.parametrize(
    ("row", "name"),
    [pytest.param(row, name, id=f"{row.name}-{name}") for row in ROWS for name in row.refuses],
)
def test_the_others_are_refused(row, name):
    transformed = getattr(jax, name)(lambda t: jnp.sum(row.value(row.solve(t))))
    with pytest.raises((ValueError, NotImplementedError), match=row.refuses[name]):
        transformed(POINTS if name == "vmap" else 1.0)


@pytest.mark.parametrize("row", each([x for x in ROWS if x.kept]))
def test_without_what_an_earlier_solve_kept_jit_asks_for_it(row):
    with pytest.raises(ValueError, match=f"stats.{row.kept}"):
        jax.jit(lambda t: row.value(row.solve(t)))(1.0)


@pytest.mark.parametrize("row", each([x for x in ROWS if x.curved], marks))
def test_forward_mode_and_the_hessian_in_the_spots_or_the_intensities(row):
    solve, truth = row.curved
    step = 0.02
    down, here, up = (np.sum(truth(1 + k * step)) for k in (-1, 0, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ChaosDual's second derivatives")
        both = jax.value_and_grad(lambda t: jnp.sum(solve(t).value))
        first, second = jax.jvp(both, (1.0,), (1.0,))[1]
    assert first == pytest.approx((up - down) / (2 * step), rel=max(3 * row.rtol, 5e-3))
    assert second == pytest.approx(
        (up - 2 * here + down) / step**2, rel=0.08 if row.is_random else 0.03
    )


def test_the_manual_has_this_table():
    page = Path(__file__).parents[2] / "docs" / "derivatives.md"
    assert markdown() in page.read_text(encoding="utf-8"), f"It should be:\n{markdown()}"
    assert all(bool(row.reason) == bool(row.refuses) for row in ROWS)
