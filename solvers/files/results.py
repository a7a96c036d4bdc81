"""Results as plain data."""

from typing import TYPE_CHECKING, Any, Literal, TypedDict

import jax
import numpy as np
from jax import Array

import jaxtensor as jt
from jaxtensor import RESULTS, Solution

from ..contracts.autocallable import Autocallable
from ..contracts.notes import AbstractNote
from ..contracts.quotes import carry
from ..estimates import Estimate, Greeks, PriceStats, named_greeks
from ..method import Method, method_name
from ..models.heston import PARAMETERS
from .spec import Spec

if TYPE_CHECKING:
    from ..arbitrage.chain import Trade
    from ..calibration.calibrate import HestonFit
    from .calibration_spec import CalibrationSpec
    from .chain_quotes import ChainFile

EstimateKey = Literal["lower", "upper", "gap", "european", "grid_bias", "step_bias"]
ErrorKind = Literal["sampling", "discretisation"]
_OUTCOMES = ("call_probability", "knock_in_probability", "loss_probability", "expected_life")


class PriceReport(TypedDict, total=False):
    """The object that `jaxtensor price --json` prints."""

    price: float
    error: float
    error_kind: ErrorKind
    interval: list[float]
    converged: bool
    lower: dict[str, float]
    upper: dict[str, float]
    gap: dict[str, float]
    european: dict[str, float]
    grid_bias: dict[str, float]
    step_bias: dict[str, float]
    dates: list[float]
    ended: list[float]
    ended_by: str
    call_probability: dict[str, list[float]]
    knock_in_probability: dict[str, float]
    loss_probability: dict[str, float]
    expected_life: dict[str, float]
    observation_dates: list[str]
    past: dict[str, Any]
    fair_coupon: dict[str, Any]
    quote_vegas: list[dict[str, Any]]
    bounds_for: str
    assets: list[str]
    method: str
    paths: dict[str, int]
    unknowns: int
    steps: int
    devices: int
    seconds: float
    greeks: dict[str, Any]  # a number, a list or a matrix for each
    greeks_stderr: dict[str, Any]


def error_kind(method: Method) -> ErrorKind:
    return "sampling" if method.is_random else "discretisation"


def converged(solution: Solution[object, object]) -> bool:
    return bool(solution.result == RESULTS.successful)


def price_report(
    spec: Spec,
    solution: Solution[Array, PriceStats],
    greeks: Greeks | None,
    devices: int,
    seconds: float,
) -> PriceReport:
    """Beyond the price and its error, it has what the method's stats hold."""
    stats, option = jax.device_get(solution.stats), spec.option
    report = PriceReport(
        price=float(solution.value),
        error=float(stats.error),
        error_kind=error_kind(spec.method),
        interval=np.asarray(stats.interval).tolist(),
        converged=converged(solution),
    )
    estimates: list[EstimateKey] = []
    if hasattr(stats, "ended") and not option.is_european:
        estimates += ["lower", "upper", "gap", "european"]
        report["dates"], report["ended"] = stats.dates.tolist(), stats.ended.tolist()
        report["ended_by"] = "issuer" if isinstance(option, AbstractNote) else "holder"
        if option.is_american:
            estimates.append("grid_bias")
            report["bounds_for"] = f"exercise on {len(stats.dates)} dates only"
    if hasattr(stats, "step_bias") and stats.step_bias.stderr > 0:
        estimates.append("step_bias")
    for name in estimates:
        report[name] = _estimate(getattr(stats, name))
    if isinstance(option, Autocallable):
        report |= _note_report(option, stats)  # type: ignore[typeddict-item]
    report["assets"], report["method"] = spec.assets, method_name(type(spec.method))
    if hasattr(stats, "paths"):
        report["paths"] = {stage: int(count) for stage, count in stats.paths._asdict().items()}
    if hasattr(stats, "unknowns"):
        report["unknowns"], report["steps"] = stats.unknowns, stats.steps
    report["devices"], report["seconds"] = devices, seconds
    if greeks is not None:
        parts = {name: _estimate(x) for name, x in named_greeks(greeks).items()}
        report["greeks"] = {name: x["value"] for name, x in parts.items()}
        report["greeks_stderr"] = {name: x["stderr"] for name, x in parts.items()}
        if model := {name: _estimate(x) for name, x in (greeks.model or {}).items()}:
            report["greeks"]["model"] = {name: x["value"] for name, x in model.items()}
            report["greeks_stderr"]["model"] = {name: x["stderr"] for name, x in model.items()}
    return report


def _note_report(note: Autocallable, stats: PriceStats) -> dict[str, Any]:
    report: dict[str, Any] = {}
    if getattr(stats, "expected_life", None) is not None:
        report = {name: _estimate(getattr(stats, name)) for name in _OUTCOMES}
        report["dates"] = np.asarray(stats.dates).tolist()  # type: ignore[attr-defined]
    if note.call == "automatic" and not note.is_european:
        report["ended_by"] = "trigger"
    past = note.past
    if not isinstance(note.dates[0], float):
        report["observation_dates"] = [str(x) for x in note.dates[past.passed :] if not past.ended]
    if past.passed or past.knocked_in:
        times, amounts = np.asarray(note.unpaid())[:, : len(past.unpaid)].tolist()
        report["past"] = {
            "dates": past.passed,
            "coupons_owed": past.coupons_owed,
            "knocked_in": past.knocked_in,
            "ended": past.ended,
            "unpaid": [{"time": t, "amount": x} for t, x in zip(times, amounts, strict=True)],
        }
    return report


def surrogate_report(
    solution: Solution, method: Method, pricing_error: float, seconds: float
) -> dict[str, object]:
    """The object that `jaxtensor surrogate build --json` prints."""
    surrogate, stats = solution.value, solution.stats
    return {
        "samples": stats.samples,
        "resumed": stats.samples - stats.computed,
        "ranks": list(surrogate.ranks),
        "degrees": list(surrogate.degrees),
        "box": {name: [side[0], side[-1]] for name, side in surrogate.box.items()},
        "splits": {name: list(places) for name, places in surrogate.splits.items()},
        "max_error": stats.max_error,
        "relative_error": stats.error,
        "pricing_error": pricing_error,
        "converged": converged(solution),
        "method": method_name(type(method)),
        "seconds": seconds,
    }


def calibration_report(
    spec: "CalibrationSpec", solution: "HestonFit", seconds: float
) -> dict[str, object]:
    """The object that `jaxtensor calibrate --json` prints."""
    market, stats, quotes = jax.device_get((solution.value, solution.stats, spec.file.quotes))
    rates, dividends = jax.device_get(carry(market, quotes))
    method, expiries = spec.method, []
    for maturity in np.unique(quotes.maturity):
        own = np.flatnonzero(quotes.maturity == maturity)
        own = own[np.argsort(quotes.strike[own])]
        growth = np.exp(np.mean(rates[own] - dividends[own]) * maturity)
        expiries.append(
            {
                "maturity": float(maturity),
                "rate": float(rates[own].mean()),
                "forward": float(market.spot * growth),
                "rmse_vol": float(np.sqrt(np.mean(stats.errors[own] ** 2))),
                "strikes": quotes.strike[own].tolist(),
                "quoted_vol": stats.volatility[own].tolist(),
                "model_vol": (stats.volatility + stats.errors)[own].tolist(),
            }
        )
    return {
        **parameter_report({name: getattr(market, name) for name in PARAMETERS}, stats.on_bound),
        "quotes": len(quotes),
        "rmse_vol": float(stats.rmse_vol),
        "converged": converged(solution),
        "pricing_error": float(stats.pricing_error),
        "spot": spec.file.spot,
        "exercise": "american" if quotes.american else "european",
        "inferred": spec.file.inferred,
        "dropped": spec.file.dropped,
        "expiries": expiries,
        "method": "surrogate" if isinstance(method, jt.ChebyshevTT) else method_name(type(method)),
        "steps": int(stats.steps),
        "seconds": seconds,
    }


def arbitrage_report(file: "ChainFile", solution: Solution, seconds: float) -> dict[str, object]:
    """The object that `jaxtensor arbitrage --json` prints."""
    chain, found, changes = file.chain, solution.value, solution.stats.changes

    def describe(trade: "Trade") -> dict[str, object]:
        legs = [leg._asdict() for leg in trade.legs]
        for leg in legs:
            leg["line"] = None if (place := leg.pop("option")) is None else file.lines[place]
        return {"portfolio": legs, "profit": trade.profit}

    trades = list(map(describe, found.trades))
    return {
        "arbitrage": found.arbitrage,
        "quotes": len(file.lines),
        **(trades[0] if trades else {"portfolio": [], "profit": 0.0}),
        "trades": trades,
        "exercise": "american" if chain.american else "european",
        "spot": None if chain.spot is None else chain.spot.tolist(),
        "given": [name for name in ("rate", "dividend") if getattr(chain, name) is not None],
        "expiries": [
            each._asdict() | {k: getattr(each, k).tolist() for k in ("levels", "state_prices")}
            for each in found.expiries
        ],
        "repair": {
            "lines": [file.lines[k] for k in np.flatnonzero(changes)],
            "largest_change": float(changes.max()),
        },
        "crossed": file.crossed,
        "dropped": file.dropped,
        "seconds": seconds,
    }


def parameter_report(values: dict[str, Array], on_bound: dict[str, Array]) -> dict[str, object]:
    return {
        "parameters": {name: float(value) for name, value in values.items()},
        "on_bound": [name for name in values if on_bound.get(name)],
        "fixed": [name for name in values if name not in on_bound],
    }


def _estimate(estimate: Estimate) -> dict[str, float]:
    return {name: np.asarray(part).tolist() for name, part in estimate._asdict().items()}
