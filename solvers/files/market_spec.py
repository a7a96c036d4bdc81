"""From a spec's [market] to a model, the names of its assets and its calendar."""

import datetime
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import pricing
from ..contracts.day_counts import year_fraction
from ..messages import naming
from ..models.black_scholes import BlackScholes
from ..models.curves import Curve, Dividends
from ..models.dynamics import BlackScholesCurves, MultiHeston
from ..models.heston import PARAMETERS, Heston
from ..models.model import AbstractModel
from ..models.quanto import Quanto
from ..models.stochastic_volatility import StochasticVolatility
from .market_schema import MOST_ASSETS, MarketSection, SurfaceSection
from .options import Form
from .schema import check_keys

if TYPE_CHECKING:
    import pandas as pd

Market = BlackScholes | Heston | AbstractModel

_FACTOR_KEYS = ("factor", "reversion", "mean", "factor_volatility", "leverage", "loadings", "link")
_HESTON_KEYS, _CARRY = ("spot", *PARAMETERS), ("rate", "dividend")
_QUANTO_KEYS = ("fx_volatility", "fx_correlation", "foreign_rate")
_HISTORY_KEYS = ("history", "window", "days_per_year")
_OWN_KEYS = {
    "heston": {*PARAMETERS, "calibrations"},
    "stochastic-volatility": {*_FACTOR_KEYS},
    "local-volatility": {"surfaces"},
}
_NOT_HESTON = "is not part of Heston's model"
_LINKS = {"abs": jnp.abs, "exp": jnp.exp, "identity": jnp.positive}


class Calendar(NamedTuple):
    today: datetime.date
    day_count: str

    def years(self, key: str, time: Any) -> Any:
        """Dates, alone or in a list, as years from today. Anything else stays as it is."""
        if isinstance(time, list):
            return [self.years(key, each) for each in time]
        if not isinstance(time, datetime.date):
            return time
        if time < self.today:
            raise ValueError(f"{key} {time} is before the valuation date, {self.today}.")
        return year_fraction(self.today, time, self.day_count)


class MarketData(NamedTuple):
    """`history` has the daily closes up to today, as traded: days by `assets`, NaN for a gap."""

    model: pricing.Model
    assets: list[str]
    calendar: Calendar
    history: "pd.DataFrame | None"


def market_of(section: MarketSection, form: Form) -> MarketData:
    calendar = Calendar(section.date or datetime.date.today(), section.day_count or "act/365")
    calendar.years("date", calendar.today)  # checks the day count
    _check_model(section, calendar)
    section = section.model_copy(update={"day_count": None})
    if section.model == "stochastic-volatility":
        return MarketData(*_stochastic_volatility(section), calendar, None)
    if section.model == "local-volatility":
        return _local_volatility(section, form, calendar)
    if section.calibrations is not None:
        return _calibrated(section, form, calendar)
    section, history = _with_history(section, form)
    calendar = calendar._replace(today=section.date or calendar.today)
    dated = _term_structures(section, calendar)
    quanto = _quanto_terms(section.given() | dated, _QUANTO_KEYS)
    section = section.model_copy(update=dict.fromkeys(quanto))
    dated = {name: x for name, x in dated.items() if name not in quanto}
    model, names = (_hestons if section.model == "heston" else _black_scholes)(section, dated)
    return MarketData(Quanto(model, **quanto) if quanto else model, names, calendar, history)


def _check_model(section: MarketSection, calendar: Calendar) -> None:
    """The keys that belong to another model, and the rate, which only files can stand in for."""
    given = section.given()
    for model, keys in _OWN_KEYS.items():
        if section.model == "black-scholes" and (strange := given.keys() & keys):
            raise ValueError(f'{min(strange)} needs model = "{model}".')
    if "until" in given and "calibrations" not in given:
        raise ValueError("until needs calibrations.")
    is_fitted = section.model == "local-volatility" or "calibrations" in given
    if not is_fitted and "rate" not in given and "rate" not in given.get("curves", ()):
        raise ValueError("market.rate is missing.")
    if is_fitted and calendar.day_count.lower() != "act/365":
        raise ValueError('day_count must be "act/365", in which the quotes count their maturities.')


def _quanto_terms(given: dict[str, Any], needed: Sequence[str]) -> dict[str, Any]:
    terms = {name: given[name] for name in _QUANTO_KEYS if name in given}
    if terms and (missing := [name for name in needed if name not in given]):
        raise ValueError(f"{missing[0]} is missing, which a quanto needs beside {min(terms)}.")
    return terms


def _local_volatility(section: MarketSection, form: Form, calendar: Calendar) -> MarketData:
    from ..models.local_volatility import LocalVolatility
    from .surfaces import SurfaceFiles  # loads pandas

    apart = ("model", "date", "assets", "tickers", "curves", *_HISTORY_KEYS)
    own, cause = [*_CARRY, "spot", "correlation", *_QUANTO_KEYS], "comes from the surfaces"
    curves = section.curves.given("times") if section.curves else {}
    check_keys(
        section.given(*apart) | curves, ["surfaces"], own, f"{cause}, or is not in this model"
    )
    entries = [
        SurfaceSection(file=x) if isinstance(x, str) else x for x in _listed(section.surfaces)
    ]
    sources = [(x.file, {**form, **x.given("file")}) for x in entries]
    files, spot = SurfaceFiles(sources, section.tickers, section.date), section.spot
    count = _count_assets({"surfaces": len(files.names)}, section.assets)
    if section.history is not None or curves:
        # One file need not bear its asset's name.
        tickers = files.names if count > 1 else section.tickers
        section = section.model_copy(update={"date": files.date(), "tickers": tickers})
    section, history = _with_history(section, form)
    calendar = calendar._replace(today=section.date or calendar.today)
    given = section.given() | _term_structures(section, calendar)
    names = section.tickers or files.names
    _count_assets({"surfaces": count, "history": len(names)}, None)
    quanto = _quanto_terms(given, (*_QUANTO_KEYS[:2], "rate"))
    rate, dividend = given.get("rate"), given.get("dividend")
    own_rate = quanto.pop("foreign_rate", None) if quanto else rate
    surfaces, today = files.surfaces(
        spot, own_rate, dividend, section.spot, not quanto, section.date
    )
    # The surfaces' forwards hold the dividend already. A curve also holds beyond them.
    dividend = dividend if isinstance(dividend, Curve) and not quanto else None
    if count > 1 and "correlation" not in given:
        warnings.warn("There is no correlation, so the assets are independent.", stacklevel=2)
    model = LocalVolatility(surfaces, given.get("correlation", 0.0), rate=rate, dividend=dividend)
    calendar = calendar._replace(today=today or calendar.today)
    return MarketData(Quanto(model, **quanto) if quanto else model, names, calendar, history)


def _calibrated(section: MarketSection, form: Form, calendar: Calendar) -> MarketData:
    from .calibrations import read_calibrations

    markets, date = read_calibrations(_listed(section.calibrations), section.date)
    section, spot = section.model_copy(update={"date": date}), section.spot
    section, history = _with_history(section, form)
    section = section.model_copy(update={"spot": spot})
    calendar = calendar._replace(today=section.date or calendar.today)
    given = section.given("model", "date", "assets", "tickers", "curves")
    given |= _term_structures(section, calendar)
    own = [*_HESTON_KEYS, *_CARRY, "correlation", "dividends", "until", *_QUANTO_KEYS[:2]]
    check_keys(given, ["calibrations"], own, "comes from the calibrations, or is not in this model")
    _, names = _asset_names(section, given | {"calibrations": markets})
    quanto = _quanto_terms(given, (*_QUANTO_KEYS[:2], "rate"))
    if "dividends" in given and "dividend" not in given:
        raise ValueError(
            "the calibrations' forwards allow for dividends. Beside yours, give dividend."
        )
    joined = MultiHeston.from_calibrations(markets, rate=given.get("rate"), until=section.until)
    model = MultiHeston(**{name: given.get(name, x) for name, x in vars(joined).items()})
    return MarketData(Quanto(model, **quanto) if quanto else model, names, calendar, history)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _with_history(
    section: MarketSection, form: Form
) -> tuple[MarketSection, "pd.DataFrame | None"]:
    """The section with the history's estimates for what it leaves out, and the closes."""
    if section.history is None:
        if strange := section.model_fields_set & {"window", "days_per_year"}:
            raise ValueError(f"{min(strange)} needs a history.")
        return section, None
    from .prices import read_history  # loads pandas

    files = _listed(section.history)
    prices, closes = read_history(files, section.tickers, section.date, form)
    names = list(prices.columns)
    lists = section.given("history", "tickers", "surfaces")
    counts = {key: len(value) for key, value in lists.items() if isinstance(value, list)}
    _count_assets({**counts, "history": len(names)}, section.assets)
    with naming(files[0] if len(files) == 1 else "history"):
        window = section.model_dump(include={"window", "days_per_year"}, exclude_none=True)
        past = BlackScholes.from_history(prices, 0.0, **window)
    keys = ["spot", "correlation", *["volatility"] * (section.model == "black-scholes")]
    found = {key: np.asarray(getattr(past, key)).tolist() for key in keys}
    if section.model != "black-scholes" and len(names) == 1:
        found = {"spot": found["spot"][0]}
    if getattr(section.curves, "volatility", None) is not None:
        found.pop("volatility", None)
    found["date"] = prices.index[-1].date()
    update = {key: value for key, value in found.items() if getattr(section, key) is None}
    update |= {"tickers": names} | dict.fromkeys(_HISTORY_KEYS)
    return section.model_copy(update=update), closes


def _term_structures(section: MarketSection, calendar: Calendar) -> dict[str, Any]:
    """The curves and the dividends, as arguments of a model."""
    found: dict[str, Any] = {}
    if (curves := section.curves) is not None:
        with naming("curves"):
            given = curves.given("times")
            if not given:
                raise ValueError("give a rate, a volatility or a dividend for each time.")
            if twice := [name for name in given if getattr(section, name) is not None]:
                raise ValueError(f"{twice[0]} has a curve, so remove its single value.")
            times = calendar.years("times", curves.times)
            found = {name: Curve(times, values) for name, values in given.items()}
    if (drops := section.dividends) is not None:
        with naming("dividends"):
            times = calendar.years("times", drops.times)
            found["dividends"] = Dividends(times, fraction=drops.fraction, cash=drops.cash)
    return found


def _hestons(section: MarketSection, dated: dict[str, Any]) -> tuple[Market, list[str]]:
    """One asset in a flat market has pricers of its own."""
    values = section.given("model", "date", "assets", "tickers", "curves", "dividends") | dated
    check_keys(values, _HESTON_KEYS, [*_CARRY, "correlation", "dividends"], _NOT_HESTON)
    count, names = _asset_names(section, values)
    if count == 1 and not dated and all(np.ndim(x) == 0 for x in values.values()):
        return heston(section), names
    values["spot"] = np.broadcast_to(values["spot"], count)
    return MultiHeston(**values), names


def _asset_names(section: MarketSection, values: dict[str, object]) -> tuple[int, list[str]]:
    lists = values | {"tickers": section.tickers}
    counts = {key: len(x) for key, x in lists.items() if isinstance(x, list)}
    count = _count_assets(counts, section.assets)
    return count, section.tickers or [f"S{i + 1}" for i in range(count)]


def heston(section: MarketSection, **others: float) -> Heston:
    """`others` serve where the section has no value."""
    values: dict[str, Any] = others | section.given("model", "date")
    if values.pop("assets", 1) != 1 or len(values.pop("tickers", [""])) != 1:
        raise ValueError("Heston's model has one asset.")
    check_keys(values, _HESTON_KEYS, _CARRY, _NOT_HESTON)
    return Heston(**values)


def _stochastic_volatility(section: MarketSection) -> tuple[StochasticVolatility, list[str]]:
    values = section.given("model", "date", "assets", "tickers")
    needed, optional = ["spot", *_FACTOR_KEYS[:4]], [*_FACTOR_KEYS, *_CARRY, "correlation"]
    check_keys(values, needed, optional, "is not part of the stochastic-volatility model")
    count, names = _asset_names(section, values)
    values["spot"] = np.broadcast_to(values["spot"], count)
    values["link"] = _LINKS[section.link or "abs"]
    return StochasticVolatility(**values), names


def _black_scholes(section: MarketSection, dated: dict[str, Any]) -> tuple[Market, list[str]]:
    keys = {"spot", "volatility", "dividend", "correlation", "rate"}
    values, names = section.model_dump(include=keys, exclude_none=True), section.tickers
    counts = {key: len(value) for key, value in values.items() if isinstance(value, list)}
    for key in ("spot", "volatility"):
        if key not in values and getattr(section.curves, key, None) is None:
            raise ValueError(f"{key} is missing. Give it, or a history.")
    rows = getattr(section.curves, "volatility", None)
    if isinstance(rows, list) and rows and isinstance(rows[0], list):
        counts["curves.volatility"] = len(rows[0])
    count = _count_assets(counts | ({"tickers": len(names)} if names else {}), section.assets)
    if isinstance(values["spot"], float):
        values["spot"] = np.full(count, values["spot"])
    model = (BlackScholesCurves if dated else BlackScholes)(**values | dated)
    return model, names or [f"S{i + 1}" for i in range(count)]


def _count_assets(counts: dict[str, int], stated: int | None) -> int:
    counts = counts | ({} if stated is None else {"assets": stated})
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{key} gives {count}" for key, count in counts.items())
        raise ValueError(f"the numbers of assets disagree: {listed}.")
    count = max(counts.values(), default=1)
    if count > MOST_ASSETS:
        raise ValueError(f"there are {count} assets, above the limit of {MOST_ASSETS}.")
    return count
