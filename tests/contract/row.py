"""A row of the table of methods, and what is asked of every row."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import pytest

import jaxtensor as jt

KEY = jax.random.key(0)
ROUNDOFF = 1e-12
SAMPLING = 3.3 / 1.96  # widens a 95% interval to 99.9%, so that every row can hold at once


@dataclasses.dataclass(frozen=True)
class Row:
    """One method on a small problem, whose data depend on a number t near 1.

    Attributes:
        name: Its words include the public names that the row checks.
        solve: From t, and keywords such as `throw`, to a `Solution`.
        truth: From t to the answer, by NumPy and SciPy alone.
        rtol: The most that the true and the stated error may be, relative to the answer.
        value: From the solution to the numbers that `truth` gives.
        error: From the solution to the bound that its stats imply, on each number or on their norm.
            None if it states none.
        is_random: Whether that bound is a 95% interval's.
        starved: Keywords for `solve` with which it must miss its tolerance, and the code's name.
        rejects_nan: Whether t = NaN must raise.
        refuses: For "jit", "vmap" or "grad", if it is refused, a pattern of the message.
        reason: Why, for the docs.
        kept: What of an eager solution's stats `solve` must be given under "jit" and "vmap".
        curved: For a Hessian, a `solve` and a `truth` in which t scales the spots or the
            intensities alone.
        grad_rtol: For the derivative in t. By default ten times `rtol`.
        in_float32: Keywords for `solve` that ask no more than float32 holds. None if it is refused.
    """

    name: str
    solve: Callable
    truth: Callable
    rtol: float
    value: Callable = lambda solution: solution.value
    error: Callable | None = lambda solution: solution.stats.error
    is_random: bool = False
    starved: tuple[dict, str] | None = None
    rejects_nan: bool = True
    refuses: dict[str, str] = dataclasses.field(default_factory=dict)
    reason: str = ""
    kept: str | None = None
    curved: tuple[Callable, Callable] | None = None
    grad_rtol: float | None = None
    in_float32: dict | None = dataclasses.field(default_factory=dict)


def each(rows, marks=lambda row: []):
    return [pytest.param(row, id=row.name, marks=marks(row)) for row in rows]


def assert_accurate(row, value, error, t, rounding=0):
    """The value is near the truth, and the stated error covers it without being idly wide."""
    truth = np.asarray(row.truth(t))
    assert np.shape(value) == truth.shape
    size = np.abs if np.ndim(error) else np.linalg.norm
    miss, scale = size(value - truth), size(truth)
    assert np.all(miss <= (row.rtol + rounding) * scale)
    if error is not None:
        assert np.all(error <= (row.rtol + rounding) * scale)
        assert np.all(
            miss <= error * (SAMPLING if row.is_random else 1) + (ROUNDOFF + rounding) * scale
        )


def assert_solved(row):
    from released import surface  # it needs the command line's libraries, which gpu-check does not

    solution = row.solve(1.0)
    assert surface.lost_attributes(row.name, solution) == set()
    assert_right(row, solution)


def assert_right(row, solution, rounding=0):
    """`rounding` is the share of the answer that a precision below float64 may lose."""
    assert solution.result == jt.RESULTS.successful
    assert_accurate(row, row.value(solution), row.error and row.error(solution), 1.0, rounding)
    if hasattr(solution.stats, "interval"):
        lower, upper = np.moveaxis(solution.stats.interval, -1, 0)
        slack = solution.stats.error * (SAMPLING - 1 if row.is_random else 0)
        slack += rounding * np.abs(row.truth(1.0))
        assert np.all((lower - slack <= row.truth(1.0)) & (row.truth(1.0) <= upper + slack))
        assert np.all(upper - lower <= 2 * (solution.stats.error + np.spacing(np.abs(upper))))
