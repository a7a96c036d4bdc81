"""The work of the `price` command."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from jaxtensor import RESULTS
from jaxtensor.runtime.sharding import shares

from .. import pricing
from ..files.credit_schema import CreditFile
from ..files.results import price_report
from ..files.spec import Spec, read_spec
from ..messages import naming
from . import destinations, display
from .conventions import publish
from .outcomes import require_finite, require_success

if TYPE_CHECKING:
    from ..bermudan.policy import ExercisePolicy


def run(
    path: Path,
    disband: Callable[[], None],
    *,
    greeks: bool,
    second_order: dict[str, Any],
    seed: int,
    policy: Path | None,
    save_policy: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    destinations.check_plot(plot)
    if isinstance(spec := read_spec(path), CreditFile):
        if policy or save_policy:
            raise ValueError("a credit pool has no exercise policy.")
        if any(second_order.values()):
            raise ValueError("--cross-gamma and --vanna-volga are for options and notes.")
        from . import credit

        disband()
        return credit.price(path, spec, greeks, plot, as_json)
    kept = _checked_policy(spec, policy, save_policy)
    if not (is_shared := spec.method.shares_devices):
        disband()
    start, devices = time.perf_counter(), shares() if is_shared else 1
    with display.progress_bar() as progress, naming(path):
        inputs = (spec.market, spec.option, spec.method)
        given: dict[str, Any] = {"key": jax.random.key(seed), "policy": kept, "progress": progress}
        if greeks:
            given |= second_order
            solution, found = pricing.greeks(*inputs, throw=False, **given)
        else:
            solution, found = pricing.price(*inputs, throw=False, **given), None
        require_finite(solution, "the calculation overflowed. Check the sizes of spots and rates.")
    report = price_report(spec, solution, found, devices, time.perf_counter() - start)
    disband()
    publish(report, as_json, display.print_price, spec.title)
    kept = getattr(solution.stats, "policy", None)
    if save_policy is not None and kept is not None:
        from ..files import policies

        policies.save_policy(save_policy, kept)
    if plot is not None:
        from ..bermudan.region import sampled_region
        from . import plots

        region = None if kept is None else sampled_region(*inputs, kept)  # type: ignore[arg-type]
        surface = getattr(solution.stats, "surface", None)
        plots.draw_price(plot, report, spec.title, surface, region)
    remedy = "Raise max_paths, or loosen rtol." if "paths" in report else "Loosen it."
    limits = (RESULTS.sample_limit, RESULTS.step_limit, RESULTS.stalled, RESULTS.too_coarse)
    require_success(solution, f"rtol was not reached. {remedy}", *limits)


def _checked_policy(
    spec: Spec, source: Path | None, target: Path | None
) -> "ExercisePolicy | None":
    """The saved policy, if any. A file that could not be written is refused before the work."""
    if not (source or target):
        return None
    from ..files import policies

    later = [fraction for fraction in spec.option.exercise_fractions if fraction > 0]
    # A kept policy serves up to a note's last date, where there is none left to save.
    if not spec.method.takes_policy or (target and not (later[1:] or spec.option.is_american)):
        raise ValueError("only a simulation with several dates has an exercise policy.")
    if target is not None:
        destinations.check_replaceable(target, "policy", policies.load_policy)
    if source is not None and not source.is_file():
        raise ValueError(f"{source}: there is no such file.")
    return None if source is None else policies.load_policy(source)
