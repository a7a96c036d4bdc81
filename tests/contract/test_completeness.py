"""No public algorithm goes without a test of its answer in `make test`."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from contract.table import ROWS

import jaxtensor as jt
from jaxtensor import solvers as js

TESTS = Path(__file__).parents[1]

# Direct operations have no result code, and are compared with dense arrays or closed forms here.
ELSEWHERE = {
    "library/test_algebra.py": "TT HT CP TTMatrix HTMatrix diag dot kron kron_sum "
    "concatenate mode_product norm pad quantize sum",
    "library/test_analysis.py": "largest_entry mean sample smallest_entry sobol_indices variance",
    "library/test_approximation.py": "ChebyshevTT",
    "library/test_bases.py": "Chebyshev CubicSpline Hermite Legendre",
    "library/test_cross.py": "entrywise maxvol",
    "library/test_manifold.py": "project retract riemannian_grad transport",
    "library/test_operators.py": "TTLinear operator_sum",
    "library/test_regression.py": "FunctionalTT",
    "library/test_rounding.py": "orthogonalize",
    "library/test_wavelet_space.py": "Multiwavelets SplineWavelets",
    "solvers/test_aggregation.py": "PrincipalComponents",
    "solvers/test_base_correlations.py": "fit_base_correlations",
    "solvers/test_autocallable.py": "fair_coupon",
    "solvers/test_book.py": "Trade price_book",
    "solvers/test_greeks.py": "greeks",
    "solvers/test_models.py": "year_fraction",
    "solvers/test_reference.py": "implied_volatility",
}
# The modules of what computes no answer: markets, contracts, results, files and settings.
DATA = r"\.(models|contracts|files|storage|runtime|solution|estimates)\b"
ALSO_DATA = "Bracket ExercisePolicy OptionChain SampleError TangentVector Tree"


def test_every_public_algorithm_has_a_row_or_a_test_elsewhere():
    known = " ".join([*(row.name for row in ROWS), *ELSEWHERE.values(), ALSO_DATA]).split()
    missing = [
        name
        for module in (jt, js)
        for name in module.__all__
        if not (name in known or name.startswith("Abstract"))
        and not re.search(DATA, inspect.getmodule(getattr(module, name)).__name__)
    ]
    assert missing == []


@pytest.mark.parametrize("file", ELSEWHERE)
def test_make_test_runs_the_tests_elsewhere(file, extended_files):
    """Each name stands in its file outside the tests that `make test` leaves out."""
    left_out = re.compile(r"^(@|pytestmark.*)pytest\.mark\.(slow|extended)\b", re.MULTILINE)
    parts = [ast.unparse(part) for part in ast.parse((TESTS / file).read_text()).body]
    assert file not in extended_files
    assert not any(part.startswith("pytestmark") and left_out.search(part) for part in parts)
    run = "\n".join(part for part in parts if not left_out.search(part))
    assert [x for x in ELSEWHERE[file].split() if not re.search(rf"\bj[st]\.{x}\b", run)] == []
