"""What every iterative or statistical routine returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .guards import after_check
from .tracing import is_concrete

# Called with the stage, the work done in it, and its whole work: 0 where that is not known.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """The default progress callback."""


class RESULTS(eqx.Enumeration):
    """How a solve ended. `RESULTS[solution.result]` is the message."""

    successful: Any = ""
    invalid_input: Any = "An input is outside its valid range. Call outside jit to see which."
    not_finite: Any = (
        "The computation met a NaN or an infinity. Check that the data, and any function you "
        "supplied, are finite everywhere."
    )
    sample_limit: Any = (
        "The limit on samples was reached before the tolerance. Raise the limit or loosen rtol."
    )
    step_limit: Any = (
        "The limit on steps or sweeps was reached before the tolerance. Raise the limit, loosen "
        "rtol, or pass throw=False to get what was reached."
    )
    stalled: Any = (
        "The error stopped falling before the tolerance. Allow a higher rank, start elsewhere, "
        "loosen rtol, or pass throw=False to get what was reached."
    )
    all_zero: Any = (
        "Every sample was zero. If the tensor is not, pass indices where it is large as `start`."
    )
    step_too_large: Any = (
        "The time step is too large for this operator. Take more steps, or use Theta."
    )
    too_coarse: Any = (
        "The estimated error, which includes any lost probability, is above the tolerance. Raise "
        "the method's sizes, loosen rtol, or pass throw=False to get what was reached."
    )
    undecided: Any = (
        "Neither state prices nor an arbitrage were found. Raise rank or max_sweeps, loosen rtol, "
        "or pass throw=False to get what was reached."
    )
    heavy_tails: Any = (
        "The payouts' tails are too heavy for a standard error: paths too rare to sample may carry "
        "the price. Price a bounded payoff, such as the put, or use a method without simulation."
    )
    rare_event: Any = (
        "Too few paths reached the rare states that carry the price. Raise max_paths, loosen rtol, "
        "or use a method without simulation."
    )
    uninformative: Any = (
        "The fit predicts the held-out samples no better than their mean does. They are too few "
        "for this rank, or mere noise. Give more samples, or pass throw=False to get the fit."
    )


class NotConvergedError(RuntimeError):
    """A solve missed its tolerance. `solution` holds what it reached."""

    def __init__(self, message: str, solution: "Solution | None" = None) -> None:
        super().__init__(message)
        self.solution = solution


class Solution(eqx.Module):
    """An answer, a code from `RESULTS` for how the solve ended, and figures about its quality."""

    value: Any
    result: RESULTS
    stats: Any


def raise_on_failure(solution: Solution) -> Solution:
    """Return a successful solution. A traced failure raises when the compiled code runs."""
    failed = solution.result != RESULTS.successful
    if not is_concrete(failed):
        return after_check(solution, lambda x: solution.result.error_if(x, failed))
    if not failed:
        return solution
    message: str = RESULTS[solution.result]  # type: ignore[misc]
    if solution.result in (RESULTS.invalid_input, RESULTS.not_finite):
        raise ValueError(message)
    raise NotConvergedError(message, solution)


def verdict(error: Any, rtol: Any, exhausted: Any) -> RESULTS:
    """The result of an iteration that ended with this error, having run out of steps or not."""
    missed = RESULTS.where(exhausted, RESULTS.step_limit, RESULTS.stalled)
    result = RESULTS.where(error <= rtol, RESULTS.successful, missed)
    return RESULTS.where(jnp.isfinite(error), result, RESULTS.not_finite)


def concluded(value: Any, result: RESULTS, stats: Any, throw: bool) -> Solution:
    solution = Solution(value, result, stats)
    return raise_on_failure(solution) if throw else solution
