"""What every iterative or statistical routine returns."""

from typing import Any

import equinox as eqx

from .tracing import is_concrete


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
        return solution.result.error_if(solution, failed)
    if not failed:
        return solution
    message: str = RESULTS[solution.result]  # type: ignore[misc]
    if solution.result == RESULTS.sample_limit:
        raise NotConvergedError(message, solution)
    raise ValueError(message)
