"""From a credit spec to the arguments of `price` and of `calibrate`."""

import contextlib
import datetime
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxtensor import Solution
from jaxtensor.extend import Progress, silent

from ..calibration import intensities
from ..calibration.calibrate import CalibrationOptions
from ..calibration.intensities import FitStats, UnreachableSpread, fit_intensities
from ..contracts.schedules import Conventions
from ..contracts.tranche_quotes import TrancheQuotes
from ..contracts.tranches import AbstractSwap, AbstractTranched, CashCDO, NthToDefault, Tranches
from ..messages import naming
from ..method import Method
from ..models.base_correlations import BaseCorrelations
from ..models.factor import Factor
from ..models.pool import CreditPool
from .calibration_spec import search_options
from .credit_schema import (
    ConventionsSection,
    CreditFile,
    PoolSection,
    TranchedSection,
    TrancheQuotesSection,
)
from .options import Form
from .schema import check_keys
from .spec import method_of
from .spreads import SpreadFile, read_spreads
from .tranche_quotes import TrancheFile, read_tranche_quotes
from .vocabulary import BASIS_POINT

_SWAP_KEYS = ["payments_per_year", "running_bp", "trade_date", "day_count"]
# Each contract, the keys that it needs, and the others that it takes.
_CONTRACTS: dict[str, tuple[type[AbstractTranched], list[str], list[str]]] = {
    "tranches": (Tranches, ["points"], [*_SWAP_KEYS, "amortise"]),
    "nth-to-default": (NthToDefault, ["n"], _SWAP_KEYS),
    "cash-cdo": (CashCDO, ["coupon", "points"], ["final"]),
}
_DEPENDENCE = {"contagion", "copula_correlation", "factor"}


class CreditSpec(NamedTuple):
    """With `spreads`, the pool's intensities are still to be fitted to them."""

    pool: CreditPool
    contract: AbstractTranched
    method: Method
    names: list[str]
    spreads: SpreadFile | None

    def fit_spreads(
        self,
        pool: CreditPool,
        shift: Array | float = 0.0,
        throw: bool = True,
        progress: Progress = silent,
    ) -> tuple[CreditPool, Solution[CreditPool, FitStats] | None]:
        """The pool at any spreads plus `shift`, and the result of `fit_intensities`."""
        if self.spreads is None:
            return pool, None
        method = intensities.method_for_spreads(self.method)
        spreads, tenors = self.spreads.spreads + shift, self.spreads.tenors
        own = _conventions(self.contract)
        terms: dict[str, Any] = {"trade_date": own.trade_date, "day_count": own.day_count}
        with self.errors_by_ticker():
            fit = fit_intensities(
                pool, spreads, tenors, method, **terms, throw=throw, progress=progress
            )
        return fit.value, fit

    @contextlib.contextmanager
    def errors_by_ticker(self) -> Iterator[None]:
        try:
            yield
        except UnreachableSpread as error:
            raise ValueError(f"{self.names[error.name]}: {error.cause}") from None


def credit_spec(file: CreditFile) -> CreditSpec:
    if file.contract is None:
        raise ValueError("the [contract] section is missing.")
    with naming("[contract]"):
        contract = _contract(file.contract)
    return _spec(file, file.market, contract)


def credit_calibration(file: CreditFile) -> tuple[CreditSpec, TrancheQuotes, CalibrationOptions]:
    """The start, the quotes, and the options of the search."""
    if file.quotes is None:
        raise ValueError("the [quotes] section is missing.")
    if file.calibration.surrogate is not None:
        raise ValueError("calibration.surrogate is for Heston's model.")
    found, contract = _quoted(file, file.quotes)
    options = search_options(file.calibration)
    given = file.market.given()
    start: dict[str, object] = {}
    if file.calibration.fit_base_correlations:
        _check_bootstrap(file)
        start = {"copula_correlation": 0.0}
    elif not _DEPENDENCE & set(given):
        start = {"contagion": 0.1, "factor": {"volatility": 0.5}}
    start |= {key: found.terms[key] for key in ("rate", "recovery") if key in found.terms}
    kept = "intensity" in options["fixed"] or isinstance(given.get("intensity"), list)
    options["fixed"] = [name for name in options["fixed"] if name != "intensity"]
    index = None if kept or "spreads" in given else found.spreads
    if index is not None:
        start["intensity"] = float(np.max(index))
    if "spreads" in given:
        start.pop("recovery", None)
    spec = _spec(file, PoolSection.model_validate(start | given), contract)
    spreads = index if spec.spreads is None else spec.spreads.spreads
    tenors = None if spec.spreads is None else spec.spreads.tenors
    return spec, TrancheQuotes(contract, found.upfront, spreads=spreads, tenors=tenors), options


def _quoted(file: CreditFile, section: TrancheQuotesSection) -> tuple[TrancheFile, Tranches]:
    """The quotes, and their tranches. Conventions may stand under [contract] or [quotes]."""
    keys = {*ConventionsSection.model_fields, "payments_per_year"}
    terms: dict[str, Any] = section.model_dump(include=keys, exclude_none=True)
    wanted = section.maturity
    if file.contract is not None:
        own = file.contract.model_dump(include=keys, exclude_none=True)
        for key in own.keys() & ConventionsSection.model_fields.keys():
            if terms.get(key, own[key]) != own[key]:
                raise ValueError(f"contract.{key} and quotes.{key} differ. Give one.")
        terms |= own
        wanted = file.contract.maturity if wanted is None else wanted
    # Unlike the contract's maturity, the one under [quotes] must be in the file.
    picked = [wanted] if isinstance(section.maturity, float | datetime.date) else wanted
    found = read_tranche_quotes(
        section.file,
        date=file.market.date,
        maturity="all" if picked is None else picked,  # type: ignore[arg-type]
        trade_date=terms.get("trade_date"),
        **file.files.form,
    )
    is_more_exact = isinstance(wanted, datetime.date) and isinstance(found.maturity, float)
    maturity = wanted if found.maturity is None or is_more_exact else found.maturity
    with naming(section.file):
        if maturity is None or isinstance(maturity, str):
            raise ValueError("has no maturity column, and there is no [contract] with one.")
        return found, Tranches(found.points, maturity, running=found.running, **terms)


def _check_bootstrap(file: CreditFile) -> None:
    searching = file.calibration.model_fields_set - {"fit_base_correlations", "fixed"}
    keys = [f"calibration.{key}" for key in searching]
    keys += [f"market.{key}" for key in _DEPENDENCE & set(file.market.given())]
    keys += [f"fixing {name}" for name in file.calibration.fixed if name != "intensity"]
    if keys:
        raise ValueError(f"{min(keys)} does not go with fit_base_correlations.")


def _conventions(contract: AbstractTranched) -> Conventions:
    return contract.terms.conventions if isinstance(contract, AbstractSwap) else Conventions()


def _spec(file: CreditFile, section: PoolSection, contract: AbstractTranched) -> CreditSpec:
    if section.rate is None:
        raise ValueError("market.rate is missing.")
    conventions, tenor = _conventions(contract), contract.maturity
    if isinstance(contract, AbstractSwap):
        tenor = conventions.tenor(contract.terms.ends[-1])
    section = section.model_copy(update={"date": section.date or conventions.trade_date})
    with naming("[market]"):
        pool, names, spreads = _pool(section, tenor, file.files.form)
    with naming("[contract]"):
        contract.check(pool)
    return CreditSpec(pool, contract, method_of(file.method, pool, contract), names, spreads)


def _pool(
    section: PoolSection, maturity: float, form: Form
) -> tuple[CreditPool, list[str], SpreadFile | None]:
    values = section.given("model", "spreads", "tenors", "tickers", "date")
    if "factor" in values:
        with naming("factor"):
            values["factor"] = Factor(**values["factor"])
    if isinstance(base := section.copula_correlation, dict):
        with naming("copula_correlation"):
            check_keys(base, ["detach", "correlation"], ["maturity"], "is not one of its keys")
            values["copula_correlation"] = BaseCorrelations(**values["copula_correlation"])
    names, spreads = section.tickers, None
    if (section.spreads is None) == (section.intensity is None):
        raise ValueError("give either intensity or a file of spreads.")
    if (path := section.spreads) is not None:
        if section.times is not None:
            raise ValueError("times goes with intensity. For spreads, give tenors.")
        spreads = read_spreads(path, maturity, section.tenors, names, date=section.date, **form)
        if (last := max(spreads.tenors)) < maturity:
            message = f"The spreads end at {last:g} years. The last intensity goes on to maturity."
            warnings.warn(message, stacklevel=2)
        names, values = spreads.tickers, spreads.terms | values | {"intensity": 0.0}
    elif section.tenors is not None:
        raise ValueError("tenors needs a file of spreads.")
    if names is not None and values.setdefault("names", len(names)) != len(names):
        source = "the file of spreads" if spreads and not section.tickers else "tickers"
        raise ValueError(f"names is {section.names}, but {source} has {len(names)}.")
    pool = CreditPool(**values)
    return pool, names or [f"N{k + 1}" for k in range(pool.names)], spreads


def _contract(section: TranchedSection) -> AbstractTranched:
    kind, needed, optional = _CONTRACTS[section.payoff]
    terms = section.given("payoff")
    check_keys(terms, ["maturity", *needed], optional, f"does not apply to {section.payoff}")
    if "running_bp" in terms:
        terms["running"] = np.multiply(terms.pop("running_bp"), BASIS_POINT)
    return kind(**terms)
