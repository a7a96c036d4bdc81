"""From a spec's [market] to a model, the names of its assets and its calendar."""

import datetime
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
from ..models.quanto import Quanto
from ..models.stochastic_volatility import StochasticVolatility
from .market_schema import MOST_ASSETS, MarketSection
from .options import Form
from .schema import check_keys

if TYPE_CHECKING:
    import pandas as pd

_FACTOR_KEYS = ("factor", "reversion", "mean", "factor_volatility", "leverage", "loadings", "link")
_HESTON_KEYS, _CARRY = ("spot", *PARAMETERS), ("rate", "dividend")
_QUANTO_KEYS = ("fx_volatility", "fx_correlation", "foreign_rate")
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
    section = section.model_copy(update={"day_count": None})
    if section.model == "stochastic-volatility":
        return MarketData(*_stochastic_volatility(section), calendar, None)
    if section.model == "black-scholes":
        _check_black_scholes(section)
    section, history = _with_history(section, form)
    calendar = calendar._replace(today=section.date or calendar.today)
    dated = _term_structures(section, calendar)
    quanto = _quanto_terms(section, dated)
    section = section.model_copy(update=dict.fromkeys(quanto))
    dated = {name: x for name, x in dated.items() if name not in quanto}
    model, names = (_hestons if section.model == "heston" else _black_scholes)(section, dated)
    return MarketData(Quanto(model, **quanto) if quanto else model, names, calendar, history)


def _quanto_terms(section: MarketSection, dated: dict[str, Any]) -> dict[str, Any]:
    given = section.given() | dated
    terms = {name: given[name] for name in _QUANTO_KEYS if name in given}
    if terms and (missing := [name for name in _QUANTO_KEYS if name not in terms]):
        raise ValueError(f"{missing[0]} is missing, which a quanto needs beside {min(terms)}.")
    return terms


def _with_history(
    section: MarketSection, form: Form
) -> tuple[MarketSection, "pd.DataFrame | None"]:
    """The section with the history's estimates for what it leaves out, and the closes."""
    if section.history is None:
        if strange := section.model_fields_set & {"window", "days_per_year"}:
            raise ValueError(f"{min(strange)} needs a history.")
        return section, None
    from .prices import read_history  # loads pandas

    files = [section.history] if isinstance(section.history, str) else section.history
    prices, closes = read_history(files, section.tickers, section.date, form)
    names = list(prices.columns)
    lists = section.given("history", "tickers")
    counts = {key: len(value) for key, value in lists.items() if isinstance(value, list)}
    _count_assets({**counts, "history": len(names)}, section.assets)
    with naming(files[0] if len(files) == 1 else "history"):
        window = section.model_dump(include={"window", "days_per_year"}, exclude_none=True)
        past = BlackScholes.from_history(prices, 0.0, **window)
    keys = ["spot", "correlation", *["volatility"] * (section.model == "black-scholes")]
    found = {key: np.asarray(getattr(past, key)).tolist() for key in keys}
    if section.model == "heston" and len(names) == 1:
        found = {"spot": found["spot"][0]}
    if getattr(section.curves, "volatility", None) is not None:
        found.pop("volatility", None)
    found["date"] = prices.index[-1].date()
    update = {key: value for key, value in found.items() if getattr(section, key) is None}
    update |= {"tickers": names, "history": None, "window": None, "days_per_year": None}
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


def _hestons(section: MarketSection, dated: dict[str, Any]) -> tuple[pricing.Model, list[str]]:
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


def _check_black_scholes(section: MarketSection) -> None:
    if strange := section.model_fields_set & set(PARAMETERS):
        raise ValueError(f'{min(strange)} needs model = "heston".')
    if strange := section.model_fields_set & set(_FACTOR_KEYS):
        raise ValueError(f'{min(strange)} needs model = "stochastic-volatility".')


def _black_scholes(
    section: MarketSection, dated: dict[str, Any]
) -> tuple[pricing.Model, list[str]]:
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
