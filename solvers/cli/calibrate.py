"""The work of the `calibrate` command."""

import time
from pathlib import Path

from jaxtensor import NotConvergedError

from ..calibration import calibrate as calibration
from ..files.calibration_spec import read_calibration_spec
from ..files.credit_schema import CreditFile
from ..files.results import calibration_report
from ..messages import naming
from . import credit, destinations, display, plots
from .conventions import publish
from .outcomes import require_finite


def run(spec_file: Path, plot: Path | None, as_json: bool) -> None:
    destinations.check_plot(plot)
    if isinstance(spec := read_calibration_spec(spec_file), CreditFile):
        return credit.calibrate(spec_file, spec, plot, as_json)
    start = time.perf_counter()
    with display.progress_bar() as progress, naming(spec_file):
        progress("calibrating", 0, 0)
        inputs = (spec.market, spec.file.quotes, spec.method)
        solution = calibration.calibrate(*inputs, **spec.options)
        require_finite(solution, "the model's prices are not finite. Try other starting values.")
    report = calibration_report(spec, solution, time.perf_counter() - start)
    report["date"] = spec.file.date and spec.file.date.isoformat()
    publish(report, as_json, display.print_calibration)
    if plot is not None:
        plots.draw_calibration(plot, report)
    if not report["converged"]:
        raise NotConvergedError("the fit did not settle. Raise max_steps, or start elsewhere.")
