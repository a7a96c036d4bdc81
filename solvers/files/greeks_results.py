"""Greeks as plain data."""

from typing import Any, TypedDict

import numpy as np

from ..estimates import Greeks, named_greeks


class GreeksReport(TypedDict):
    greeks: dict[str, Any]  # a number, a list or a matrix for each
    greeks_stderr: dict[str, Any]


def greeks_report(greeks: Greeks) -> GreeksReport:
    def part(place: int) -> dict[str, Any]:
        found = {name: np.asarray(x[place]).tolist() for name, x in named_greeks(greeks).items()}
        model = {name: np.asarray(x[place]).tolist() for name, x in (greeks.model or {}).items()}
        return found | ({"model": model} if model else {})

    return GreeksReport(greeks=part(0), greeks_stderr=part(1))
