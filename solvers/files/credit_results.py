"""The results of credit specs as plain data."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtensor import Solution

from ..calibration.calibrate import PoolFit
from ..calibration.intensities import FitStats
from ..calibration.tranches import Prices, parameter, parameters
from ..contracts.tranche_quotes import TrancheQuotes
from ..contracts.tranches import AbstractSwap, NthToDefault
from ..method import method_name
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from .credit_spec import CreditSpec
from .results import converged, error_kind, parameter_report
from .vocabulary import BASIS_POINT


def price_report(
    spec: CreditSpec, solution: Prices, fit: Solution[CreditPool, FitStats] | None
) -> dict[str, object]:
    """The object that `jaxtensor price --json` prints."""
    contract, stats = spec.contract, solution.stats
    columns: dict[str, ArrayLike] = {"value": solution.value, "error": stats.error}
    if isinstance(contract, AbstractSwap):
        columns = _swap_columns(contract, solution)
    if isinstance(contract, NthToDefault):
        columns = {"n": contract.n, **columns}
    report: dict[str, object] = {
        "tranches": _rows(attach=contract.attach, detach=contract.detach, **columns),
        "converged": all(converged(each) for each in (solution, fit) if each is not None),
        "error_kind": error_kind(spec.method),
        "lost_mass": float(stats.details.lost_mass),
        "names": spec.names,
        "method": method_name(type(spec.method)),
    }
    if fit is not None:
        report["fit"] = {
            "times": fit.value.times,
            "intensities": np.asarray(fit.value.intensities).tolist(),
            "residual_bp": float(np.abs(fit.stats.residuals).max() / BASIS_POINT),
            "error_bp": float(fit.stats.error / BASIS_POINT),
        }
    return report | _distribution(stats.details)


def calibration_report(
    spec: CreditSpec, quotes: TrancheQuotes, solution: PoolFit, copula: PoolFit | None
) -> dict[str, object]:
    """The object that `jaxtensor calibrate --json` prints."""
    pool, stats, contract = solution.value, solution.stats, quotes.contract
    prices = stats.prices
    quoted = (quotes.upfront / prices.stats.annuity + contract.running) / BASIS_POINT
    report: dict[str, object] = {
        **_parameters(pool, stats.on_bound),
        "quotes": len(contract.attach),
        "rmse": float(stats.rmse),
        "converged": converged(solution),
        "tranches": _rows(
            attach=contract.attach,
            detach=contract.detach,
            **_swap_columns(contract, prices),
            quoted_upfront=quotes.upfront,
            residual=stats.errors,
            residual_bp=prices.value / BASIS_POINT - quoted,
        ),
        "intensity": np.asarray(pool.intensity).tolist(),
        "times": pool.times,
        "method": method_name(type(spec.method)),
        "steps": int(stats.steps),
    }
    if copula is not None:
        report["copula"] = {
            "correlation": float(parameter(copula.value, "copula_correlation")),
            "rmse": float(copula.stats.rmse),
            "residuals": np.asarray(copula.stats.errors).tolist(),
        }
    return report | _distribution(prices.stats.details)


def _parameters(pool: CreditPool, on_bound: dict[str, jax.Array]) -> dict[str, object]:
    if not isinstance(base := pool.copula_correlation, BaseCorrelations):
        return parameter_report({x: parameter(pool, x) for x in parameters(pool)}, on_bound)
    curve = {
        "detach": base.detach.tolist(),
        "correlation": base.correlation.tolist(),
        "maturity": list(map(_plain, base.maturity or ())),
    }
    return parameter_report({}, {}) | {"base_correlations": curve}


def _plain(maturity: object) -> float | str:
    return maturity if isinstance(maturity, float) else str(maturity)


def _swap_columns(contract: AbstractSwap, solution: Prices) -> dict[str, ArrayLike]:
    stats = solution.stats
    running = np.broadcast_to(contract.running, stats.error.shape)
    accrued = running * [schedule.accrued for schedule in contract.schedules]
    return {
        "maturity": np.array([_plain(contract.terms.ends[k]) for k in contract.rows]),
        "expected_loss": stats.expected_loss,
        "expected_loss_error": stats.errors.expected_loss,
        "spread_bp": solution.value / BASIS_POINT,
        "error_bp": stats.error / BASIS_POINT,
        "running_bp": np.round(running / BASIS_POINT, 9),
        "upfront": stats.upfront,
        "accrued": accrued,
        "dirty_upfront": stats.upfront - accrued,
        "protection": stats.protection,
        "annuity": stats.annuity,
    }


def _rows(**columns: ArrayLike) -> list[dict[str, float]]:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _distribution(details: object) -> dict[str, object]:
    """The backward equation has none, and nor have base correlations."""
    if (found := getattr(details, "distribution", None)) is None:
        return {}
    levels, probabilities = jax.device_get(found)
    held = probabilities != 0
    parts = {"levels": levels[held].tolist(), "probabilities": probabilities[held].tolist()}
    return {"distribution": parts}
