"""The saved results of Heston's calibrations, as the assets of a market."""

import datetime
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..messages import naming
from ..models.curves import Curve
from ..models.dynamics import MultiHeston
from ..models.heston import PARAMETERS
from .containers import decoded, read_bytes
from .options import day_of, one_day


def read_calibrations(
    files: list[str], date: datetime.date | None
) -> tuple[list[MultiHeston], datetime.date | None]:
    """The markets in what `jaxtensor calibrate --json` printed, and the valuation date."""
    if not files:
        raise ValueError("The list of calibrations is empty.")
    markets, days = [], {}
    for file in files:
        with naming(file):
            text = decoded(read_bytes(Path(file)), Path(file))
            try:
                report = json.loads(text)
                markets.append(_market(report))
            except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
                raise ValueError(
                    "is not what `jaxtensor calibrate --json` prints for Heston's model."
                ) from None
            days[file] = day_of(report.get("date"))
        if report.get("converged") is False:
            warnings.warn(f"{file}: this calibration did not converge.", stacklevel=2)
    return markets, date or one_day(days)


def _market(report: dict[str, Any]) -> MultiHeston:
    names, spot = ("maturity", "rate", "forward"), report["spot"]
    times, rates, forwards = (
        np.array([x[name] for x in report["expiries"]], float) for name in names
    )
    rate, dividend = Curve(times, rates), Curve(times, rates - np.log(forwards / spot) / times)
    parameters = {name: report["parameters"][name] for name in PARAMETERS}
    return MultiHeston(spot, **parameters, rate=rate, dividend=dividend)
