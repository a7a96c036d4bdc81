"""From a failed solve to the error that a command ends on."""

from jaxtensor import RESULTS, NotConvergedError, Solution


def require_finite(solution: Solution | None, cause: str) -> None:
    if solution is not None and solution.result == RESULTS.not_finite:
        raise ValueError(cause)


def require_success(solution: Solution | None, advice: str, *advised: RESULTS) -> None:
    """`advice` replaces the library's text for these results, since it names the spec's keys."""
    if solution is not None and solution.result != RESULTS.successful:
        message: str = RESULTS[solution.result]  # type: ignore[misc]
        raise NotConvergedError(advice if solution.result in advised else message)
