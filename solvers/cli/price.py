"""The work of the `price` command."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from jaxtensor import RESULTS
from jaxtensor.extend import Progress
from jaxtensor.runtime.sharding import shares

from .. import pricing
from ..contracts.autocallable import Autocallable
from ..files.credit_schema import CreditFile
from ..files.results import price_report
from ..files.spec import Spec, read_spec
from ..messages import naming
from . import destinations, display
from .conventions import publish
from .outcomes import require_finite, require_success
from .quote_vegas import quote_vegas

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
    fair_coupon: bool = False,
    issue_price: float | None = None,
    by_quote: bool = False,
) -> None:
    destinations.check_plot(plot)
    spec = read_spec(path)
    if issue_price is not None and not fair_coupon:
        raise ValueError("--issue-price needs --fair-coupon.")
    if fair_coupon and not isinstance(getattr(spec, "option", None), Autocallable):
        raise ValueError('--fair-coupon needs payoff = "autocallable".')
    if by_quote and (isinstance(spec, CreditFile) or not hasattr(spec.market, "surfaces")):
        raise ValueError('--quote-vegas needs model = "local-volatility".')
    if isinstance(spec, CreditFile):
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
        spec, fair = (
            _at_fair_coupon(spec, issue_price, seed, progress) if fair_coupon else (spec, None)
        )
        inputs = (spec.market, spec.option, spec.method)
        given: dict[str, Any] = {"key": jax.random.key(seed), "policy": kept, "progress": progress}
        if greeks:
            given |= second_order
            solution, found = pricing.greeks(*inputs, throw=False, **given)
        else:
            solution, found = pricing.price(*inputs, throw=False, **given), None
        require_finite(solution, "the calculation overflowed. Check the sizes of spots and rates.")
        vegas = (
            quote_vegas(spec, key=given["key"], policy=kept, progress=progress)
            if by_quote
            else None
        )
    report = price_report(spec, solution, found, devices, time.perf_counter() - start)
    if fair is not None:
        report["fair_coupon"] = fair
    if vegas is not None:
        report["quote_vegas"] = vegas
    disband()
    publish(report, as_json, display.print_price, spec.title)
    kept = getattr(solution.stats, "policy", None)
    if save_policy is not None and kept is not None:
        from ..files import policies

        policies.save_policy(save_policy, kept)
    if plot is not None:
        from ..bermudan.region import sampled_region
        from . import plots

        decides = kept is not None and "ended" in report
        region = None if not decides else sampled_region(*inputs, kept)  # type: ignore[arg-type]
        surface = getattr(solution.stats, "surface", None)
        plots.draw_price(plot, report, spec.title, surface, region)
    remedy = "Raise max_paths, or loosen rtol." if "paths" in report else "Loosen it."
    limits = (RESULTS.sample_limit, RESULTS.step_limit, RESULTS.stalled, RESULTS.too_coarse)
    require_success(solution, f"rtol was not reached. {remedy}", *limits)


def _at_fair_coupon(
    spec: Spec, issue_price: float | None, seed: int, progress: Progress
) -> tuple[Spec, dict[str, Any]]:
    from ..calibration.fair_coupon import fair_coupon

    note = spec.option
    assert isinstance(note, Autocallable)
    target = float(note.nominal) if issue_price is None else issue_price
    given: dict[str, Any] = {"key": jax.random.key(seed), "progress": progress}
    found = fair_coupon(spec.market, note, spec.method, issue_price=target, **given)
    report = {"value": found.value.tolist(), "error": found.stats.error.tolist()}
    return spec._replace(option=found.stats.note), report | {"issue_price": target}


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
