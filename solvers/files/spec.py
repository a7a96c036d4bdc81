"""From a spec file to a market, a contract and a method."""

import datetime
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bermudan.method import LongstaffSchwartz
from ..market import payoffs
from ..market.black_scholes import BlackScholes
from ..market.option import Option
from .messages import naming, suggestion
from .prices import read_prices
from .schema import MOST_ASSETS, ContractSection, MarketSection, validate
from .tables import read_text

_EXAMPLES = Path(__file__).with_name("examples")
_DAYS_A_YEAR = 365


class Spec(NamedTuple):
    """What a spec file describes."""

    market: BlackScholes
    option: Option
    method: LongstaffSchwartz
    method_name: str
    assets: list[str]
    title: str


def examples() -> dict[str, Path]:
    """The packaged specs by name."""
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def example_path(name: str) -> Path:
    """Where a packaged spec is."""
    if name not in examples():
        raise ValueError(f"there is no example {name!r}.{suggestion(name, examples())}")
    return examples()[name]


def read_spec(path: Path) -> Spec:
    """Read and check a spec. Every fault is a ValueError that names the file and the key."""
    with naming(path):
        text = read_text(path)
        with naming("not valid TOML"):
            document = tomllib.loads(text)
        spec = validate(document)
        with naming("[market]"):
            market, assets, today = _market(spec.market, path.parent)
        with naming("[contract]"):
            option = _option(spec.contract, market, today)
        with naming("[method]"):
            method = LongstaffSchwartz(
                **spec.method.model_dump(exclude={"name"}, exclude_none=True)
            )
    title = _title(spec.contract, option, len(assets), today)
    return Spec(market, option, method, spec.method.name, assets, title)


def _market(section: MarketSection, folder: Path) -> tuple[BlackScholes, list[str], datetime.date]:
    keys = {"spot", "volatility", "dividend", "correlation", "rate"}
    values: dict[str, Any] = section.model_dump(include=keys, exclude_none=True)
    names, today = section.tickers, section.date or datetime.date.today()
    counts = {key: len(value) for key, value in values.items() if isinstance(value, list)}
    if section.history is not None:
        file = folder / Path(section.history).expanduser()
        prices = read_prices(file, section.tickers)
        if section.date is not None:
            prices = prices.loc[: str(section.date)]
        names = list(prices.columns)
        _count_assets({**counts, "history": len(names)}, section.assets)
        with naming(file):
            window = {} if section.window is None else {"window": section.window}
            past = BlackScholes.from_history(prices, 0.0, **window)
        today = section.date or prices.index[-1].date()
        values = {key: getattr(past, key) for key in keys} | values
    elif section.window is not None:
        raise ValueError("window needs a history.")
    for key in ("spot", "volatility"):
        if key not in values:
            raise ValueError(f"{key} is missing. Give it, or a history.")
    count = _count_assets(counts | ({"tickers": len(names)} if names else {}), section.assets)
    if isinstance(values["spot"], float):
        values["spot"] = np.full(count, values["spot"])
    return BlackScholes(**values), names or [f"S{i + 1}" for i in range(count)], today


def _count_assets(counts: dict[str, int], stated: int | None) -> int:
    counts = counts | ({} if stated is None else {"assets": stated})
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{key} gives {count}" for key, count in counts.items())
        raise ValueError(f"the numbers of assets disagree: {listed}.")
    count = max(counts.values(), default=1)
    if count > MOST_ASSETS:
        raise ValueError(f"there are {count} assets, above the limit of {MOST_ASSETS}.")
    return count


def _option(section: ContractSection, market: BlackScholes, today: datetime.date) -> Option:
    kind = getattr(payoffs, section.payoff.title().replace("-", ""))
    terms: dict[str, Any] = {"initial_levels": market.spot if section.performance else None}
    if section.weights is not None:
        if not issubclass(kind, payoffs.AbstractWeighted):
            raise ValueError(
                f"weights apply to basket and geometric payoffs, not {section.payoff}."
            )
        terms["weights"] = section.weights
    exercise: Any = section.exercise
    if isinstance(exercise, list):
        exercise = [_years("exercise", time, today) for time in exercise]
    option = Option(
        kind(section.strike, **terms), _years("maturity", section.maturity, today), exercise
    )
    option.check(market.assets)
    if market.assets == 1 and "-" in section.payoff:
        warnings.warn(
            f"This {section.payoff} has one asset; is market.assets missing?", stacklevel=2
        )
    return option


def _years(key: str, time: float | datetime.date | str, today: datetime.date) -> float:
    if isinstance(time, str):
        with naming(f"{key} must be a number of years or a date"):
            time = datetime.date.fromisoformat(time)
    if not isinstance(time, datetime.date):
        return time
    if time < today:
        raise ValueError(f"{key} {time} is before the valuation date, {today}.")
    return (time - today).days / _DAYS_A_YEAR


def _title(section: ContractSection, option: Option, assets: int, today: datetime.date) -> str:
    style = "American" if option.is_american else "European" if option.is_european else "Bermudan"
    parts = [
        f"{style} {section.payoff} on {assets} asset{'s' * (assets > 1)}",
        f"strike {section.strike:g}",
        f"T = {float(option.maturity):.4g}",
    ]
    if not isinstance(section.maturity, float):
        parts[-1] += f" from {today}"
    if style == "Bermudan":
        parts.append(f"{len(option._fractions)} dates")
    return ", ".join(parts)
