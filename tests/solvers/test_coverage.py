"""A small run of the experiment `error_coverage`, on seeds that it does not use."""

from functools import partial

import pytest
from coverage_cases import american, basket, heston, narrow, outcome, summary

from jaxtensor import solvers as js

FAMILIES = [
    partial(american, signs=[-1]),
    partial(narrow, method=js.LongstaffSchwartz(3e-3), counts=[1]),
    partial(narrow, method=js.SparseGrid(), counts=[1]),
    partial(heston, method=js.LongstaffSchwartz(1e-2), lives=[0.25]),
    partial(heston, method=js.ADI()),
    basket,
]


@pytest.mark.optimised
def test_stated_errors_cover_the_truth_and_are_not_idly_wide():
    # Each precision compiles anew, so each family has one.
    found = summary(
        [
            outcome(draw, [100 + family, k], family % 2 == 1)
            for family, draw in enumerate(FAMILIES)
            for k in range(4)
        ]
    )
    assert found.covered_or_flagged >= 0.9  # 95%, less two standard errors of so few
    assert found.flagged <= 0.1
    assert found.worst < 3
    assert found.tight >= 0.5
