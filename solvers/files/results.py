"""Results as plain data."""

from typing import Any

import jax
import numpy as np

from jaxtensor import RESULTS, Solution

from ..bermudan.sampling import Estimate
from ..pricing import Greeks
from .spec import Spec


def price_report(
    spec: Spec, solution: Solution, greeks: Greeks | None, seconds: float
) -> dict[str, Any]:
    """The object that `jaxtensor price --json` prints."""
    stats = jax.device_get(solution.stats)
    report: dict[str, Any] = {
        "price": float(solution.value),
        "error": float(stats.error),
        "interval": stats.interval.tolist(),
        "converged": bool(solution.result == RESULTS.successful),
    }
    if not spec.option.is_european:
        names = ["lower", "upper", "gap", "european", *["grid_bias"] * spec.option.is_american]
        report |= {name: _estimate(getattr(stats, name)) for name in names}
    report |= {
        "assets": spec.assets,
        "method": spec.method_name,
        "paths": {stage: int(count) for stage, count in stats.paths._asdict().items()},
        "devices": len(solution.value.devices()),
        "seconds": seconds,
    }
    if greeks is not None:
        for key, part in [("greeks", "value"), ("greeks_stderr", "stderr")]:
            report[key] = {name: _estimate(x)[part] for name, x in greeks._asdict().items()}
    return report


def _estimate(estimate: Estimate) -> dict[str, Any]:
    return {name: np.asarray(part).tolist() for name, part in estimate._asdict().items()}
