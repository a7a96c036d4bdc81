"""What `price` and `calibrate` do with a credit spec."""

import time
from pathlib import Path
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Progress, silent

from .. import pricing
from ..calibration import calibrate as calibration
from ..calibration.base_correlations import fit_base_correlations
from ..contracts.tranches import AbstractSwap, CashCDO, NthToDefault
from ..credit.copula import Recursion
from ..files import credit_results
from ..files.credit_schema import CreditFile
from ..files.credit_spec import CreditSpec, credit_calibration, credit_spec
from ..messages import naming
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from . import display, plots
from .conventions import publish
from .display import (
    maturity_label,
    new_table,
    parameter_table,
    print_footer,
    printable,
    tranche_labels,
    with_error,
)
from .outcomes import require_finite, require_success

_KINDS = {CashCDO: "Cash CDO", NthToDefault: "Nth-to-default"}
_OVERFLOW = "the calculation overflowed. Check the sizes of intensities and rates."
_ADVICE = "rtol was not reached. Under [method], loosen it, raise the sizes or try another name."


def price(path: Path, file: CreditFile, greeks: bool, plot: Path | None, as_json: bool) -> None:
    with display.progress_bar() as progress, naming(path):
        spec, start = credit_spec(file), time.perf_counter()
        solution, fit = _price(spec, None, progress)
        require_finite(solution, _OVERFLOW)
        report = credit_results.price_report(spec, solution, fit)
        if greeks:
            progress("sensitivities", 0, 0)
            report["greeks"] = _greeks(spec)
    title = _price_title(spec)
    report["seconds"] = time.perf_counter() - start
    publish(report, as_json, _print_price, title)
    if plot is not None:
        plots.draw_credit(plot, title, report)
    for each in (fit, solution):
        require_success(each, _ADVICE, RESULTS.too_coarse)


def calibrate(path: Path, file: CreditFile, plot: Path | None, as_json: bool) -> None:
    with display.progress_bar() as progress, naming(path):
        spec, quotes, options = credit_calibration(file)
        start = time.perf_counter()
        progress("calibrating", 0, 0)
        with spec.errors_by_ticker():
            if file.calibration.fit_base_correlations:
                method = cast(Recursion, spec.method)
                solution = fit_base_correlations(spec.pool, quotes, method, throw=False)
            else:
                solution = calibration.calibrate(spec.pool, quotes, spec.method, **options)
        require_finite(solution, _OVERFLOW)
        copula = None
        # Without spreads, a copula would give the same intensities other default probabilities.
        if spec.pool.copula_correlation is None and quotes.spreads is not None:
            progress("fitting the copula", 0, 0)
            copula = calibration.calibrate(_as_copula(spec.pool), quotes, throw=False)
            copula = copula if copula.result == RESULTS.successful else None
    report = credit_results.calibration_report(spec, quotes, solution, copula)
    title = f"Fitted to {report['quotes']} tranches: rms residual {report['rmse']:.3g}"
    report["seconds"] = time.perf_counter() - start
    publish(report, as_json, _print_calibration, title)
    if plot is not None:
        plots.draw_credit(plot, title, report)
    require_success(solution, _ADVICE, RESULTS.too_coarse)


def _price(
    spec: CreditSpec, shift: jax.Array | None, progress: Progress
) -> tuple[Solution, Solution | None]:
    """The price and any fit, with each name's spreads, or else intensities, moved by `shift`."""
    column = 0.0 if shift is None else shift[:, None]
    pool, fit = spec.fit_spreads(spec.pool, column, throw=False, progress=progress)
    require_finite(fit, _OVERFLOW)
    if fit is None and shift is not None:
        moved = pool.intensities + column
        pool = eqx.tree_at(lambda p: p.intensity, pool, moved if pool.times else moved[:, 0])
    return pricing.price(pool, spec.contract, spec.method, throw=False, progress=progress), fit


def _greeks(spec: CreditSpec) -> dict[str, object]:
    def values(shift: jax.Array) -> dict[str, jax.Array]:
        solution, _ = _price(spec, shift, silent)
        if isinstance(spec.contract, AbstractSwap):
            return {"spread": solution.value, "upfront": solution.stats.upfront}
        return {"value": solution.value}

    jacobians = jax.jacrev(values)(jnp.zeros(spec.pool.names))
    if not all(np.isfinite(each).all() for each in jacobians.values()):
        raise ValueError("the sensitivities are not finite. Check the sizes of the intensities.")
    listed = {name: np.asarray(each).tolist() for name, each in jacobians.items()}
    return {"to": "intensity" if spec.spreads is None else "spread", **listed}


def _as_copula(pool: CreditPool) -> CreditPool:
    kept = {x: getattr(pool, x) for x in ("rate", "recovery", "notional", "times", "names")}
    return CreditPool(pool.intensity, copula_correlation=0.2, **kept)


def _price_title(spec: CreditSpec) -> str:
    pool, contract = spec.pool, spec.contract
    kind = next((x for kind, x in _KINDS.items() if isinstance(contract, kind)), "Tranches")
    parts = [f"{kind} on {pool.names} name{'s' * (pool.names > 1)}", f"T = {contract.maturity:g}"]
    if isinstance(pool.copula_correlation, BaseCorrelations):
        parts.append("base correlations")
    elif pool.copula_correlation is not None:
        parts.append(f"copula correlation {pool.copula_correlation:g}")
    else:
        parts.append("contagion " + ("by sector" if pool.contagion.ndim else f"{pool.contagion:g}"))
    return ", ".join(parts + ["with a factor"] * (pool.factor is not None))


def _print_price(console: Console, report: dict[str, Any], title: str) -> None:
    rows = report["tranches"]
    labels = tranche_labels(rows)
    if "value" in rows[0]:
        table = new_table("tranche", "value")
        for label, row in zip(labels, rows, strict=True):
            table.add_row(label, f"{row['value']:.6g} \u00b1 {row['error']:.1g}")
    else:
        coupons = any(row["running_bp"] for row in rows)
        accrued = any(row["accrued"] for row in rows)
        headers = ["upfront"] * coupons + ["less accrued"] * accrued
        table = new_table("tranche", "expected loss", "spread, bp", *headers)
        for label, row in zip(labels, rows, strict=True):
            cells = [
                with_error(row["expected_loss"], row["expected_loss_error"]),
                f"{row['spread_bp']:.5g} \u00b1 {row['error_bp']:.2g}",
            ]
            cells += [_terms(row["upfront"], row)] * coupons
            table.add_row(label, *cells, *[f"{row['dirty_upfront']:.2%}"] * accrued)
    console.print(Text(title, "bold"), table)
    if "greeks" in report:
        _print_greeks(console, report)
    if fit := report.get("fit"):
        miss = fit["residual_bp"] + fit["error_bp"]
        console.print(f"Each name's default swaps reprice within {miss:.1g} bp.", highlight=False)
    work = f"Method: {report['method']}, lost probability {report['lost_mass']:.1g}"
    print_footer(console, work, report["seconds"])


def _print_calibration(console: Console, report: dict[str, Any], title: str) -> None:
    copula = report.get("copula")
    table = new_table("tranche", "quoted", "model", "residual", *["copula's"] * bool(copula))
    labels = tranche_labels(report["tranches"])
    for k, row in enumerate(report["tranches"]):
        upfront = row["quoted_upfront"]
        model = _terms(row["upfront"], row) if upfront else f"{row['spread_bp']:.4g} bp"
        residuals = [row["residual"], *([copula["residuals"][k]] if copula else [])]
        table.add_row(labels[k], _terms(upfront, row), model, *(f"{x:+.3f}" for x in residuals))
    console.print(Text(title, "bold"), _fitted(report), table)
    console.print("A residual is the logarithm of the model's protection over its quoted cost.")
    if copula:
        best = f"The best single copula correlation, {copula['correlation']:.3f},"
        console.print(f"{best} leaves {copula['rmse']:.3g}.", highlight=False)
        if copula["rmse"] < report["rmse"] and list(report["parameters"]) == ["contagion"]:
            console.print(Text("Contagion alone fits worse. Try a [market.factor] as well."))
    print_footer(console, f"{report['steps']} steps by {report['method']}", report["seconds"])


def _fitted(report: dict[str, Any]) -> Table:
    if (base := report.get("base_correlations")) is None:
        return parameter_table(report)
    table = new_table("maturity", "detach", "base correlation")
    for detach, correlation, maturity in zip(*base.values(), strict=True):
        table.add_row(maturity_label(maturity), f"{100 * detach:g}%", f"{correlation:.4f}")
    return table


def _terms(upfront: float, row: dict[str, float]) -> str:
    return f"{upfront:.2%} + " * bool(upfront) + f"{row['running_bp']:g} bp"


def _print_greeks(console: Console, report: dict[str, Any]) -> None:
    greeks = report["greeks"]
    of = "spread" if "spread" in greeks else "value"
    table = new_table("name", *tranche_labels(report["tranches"]))
    for name, *derivatives in zip(report["names"], *greeks[of], strict=True):
        table.add_row(Text(printable(name)), *(f"{x:.3g}" for x in derivatives))
    table.add_section()
    table.add_row("all", *(f"{sum(derivatives):.3g}" for derivatives in greeks[of]))
    console.print(
        Text(f"Derivative of each tranche's {of} in each name's {greeks['to']}", "bold"), table
    )
