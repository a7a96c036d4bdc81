"""One job of `gpu_check.py`: `python gpu_check_worker.py FUNCTION ARGUMENTS RESULT`, in JSON.

The imports are late because the table of methods is built in the job's precision.
"""

import dataclasses
import json
import platform
import sys
import traceback
from pathlib import Path
from typing import Any

import jax
import numpy as np

Found = dict[str, Any]

# What float32 may add, relative to the answer. A product rounded to TF32 would lose 5e-4.
FLOAT32_ERROR = 1e-4


def machine() -> Found:
    from contract.table import ROWS

    from jaxtensor.runtime.threads import cores

    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    found = {"device": jax.devices()[0].device_kind, "cores": cores(), "versions": versions}
    return found | {"rows": [row.name for row in ROWS]}


def check(name: str, precision: str) -> Found:
    """A row of the table of methods against its exact answer."""
    jax.config.update("jax_enable_x64", precision == "float64")
    from contract.row import assert_right
    from contract.table import ROWS

    (row,) = (row for row in ROWS if row.name == name)
    options, rounding = (row.in_float32, FLOAT32_ERROR) if precision == "float32" else ({}, 0)
    if options is None:
        return _refusal(row)
    solution = row.solve(1.0, **options)
    with jax.enable_x64(True):
        truth = np.asarray(row.truth(1.0))
    error = np.linalg.norm(np.asarray(row.value(solution)) - truth) / np.linalg.norm(truth)
    found = {"detail": f"{error:.1e}"}
    try:
        assert_right(dataclasses.replace(row, truth=lambda _: truth), solution, rounding)
    except AssertionError as failure:
        found["fault"] = f"It fails `{traceback.extract_tb(failure.__traceback__)[-1].line}`."
    return found


def _refusal(row: Any) -> Found:
    try:
        row.solve(1.0)
    except ValueError as refusal:
        if "float64" not in str(refusal):
            raise
        return {"detail": "refused, as documented"}
    return {"fault": "It did not refuse float32."}


def timing(case: str, rtol: float, european: bool) -> Found:
    from bermudan_cases import SYNTHETIC
    from common import KEY, timed

    from jaxtensor import solvers as js

    market, contract = SYNTHETIC[case]()
    contract = js.Option(contract.payoff, contract.maturity) if european else contract
    problem = market, contract, js.LongstaffSchwartz(rtol)
    (_, first), (solution, warm) = (timed(js.price, *problem, key=KEY) for _ in range(2))
    price = {"price": float(solution.value), "error": float(solution.stats.error)}
    return price | {"first": first, "warm": warm}


if __name__ == "__main__":
    function, arguments, target = sys.argv[1:]
    if not __debug__:
        raise SystemExit("The checks are assertions, which PYTHONOPTIMIZE turns off.")
    result = {x.__name__: x for x in (machine, check, timing)}[function](*json.loads(arguments))
    Path(target).write_text(json.dumps(result | {"platform": jax.default_backend()}))
