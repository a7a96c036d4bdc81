"""From a spec file to a market, a contract and a method."""

import dataclasses
import datetime
import tomllib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import pricing
from ..bermudan.method import LongstaffSchwartz
from ..credit.backward.method import HierarchicalTucker
from ..credit.copula import Recursion
from ..credit.forward.method import ForwardEquation
from ..market import payoffs
from ..market.black_scholes import BlackScholes
from ..market.heston import PARAMETERS, Heston
from ..market.option import Option
from ..market.stochastic_volatility import StochasticVolatility
from ..messages import naming, suggestion
from ..reference.adi import ADI
from ..reference.basket import MonteCarlo
from ..reference.fourier import Fourier
from ..sparse_grid.method import SparseGrid, TensorPDE
from .credit_schema import CreditFile, CreditMethodSection, is_credit
from .prices import read_prices
from .schema import MOST_ASSETS, ContractSection, MarketSection, MethodSection, SpecFile, validate
from .tables import read_text

_METHODS: dict[str, Any] = {
    "longstaff-schwartz": LongstaffSchwartz,
    "fourier": Fourier,
    "adi": ADI,
    "monte-carlo": MonteCarlo,
    "sparse-grid": SparseGrid,
    "tensor-pde": TensorPDE,
    "forward-equation": ForwardEquation,
    "hierarchical-tucker": HierarchicalTucker,
    "recursion": Recursion,
}
_EXAMPLES = Path(__file__).with_name("examples")
_DAYS_A_YEAR = 365
_FACTOR_KEYS = ("factor", "reversion", "mean", "factor_volatility", "leverage", "loadings", "link")
_LINKS = {"abs": jnp.abs, "exp": jnp.exp, "identity": jnp.positive}


class Spec(NamedTuple):
    """What a spec file describes."""

    market: pricing.Model
    option: Option
    method: pricing.Method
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
        return spec_of(validate(read_document(path), SpecFile), path.parent, pricing.default_method)


def read_credit(path: Path) -> CreditFile | None:
    """The typed spec if its model is "credit", which has keys of its own."""
    with naming(path):
        document = read_document(path)
        return validate(document, CreditFile) if is_credit(document) else None


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with naming("not valid TOML"):
        return tomllib.loads(text)


def spec_of(file: SpecFile, folder: Path, preferred: Callable[[Any, Option], Any]) -> Spec:
    """`preferred` chooses the method where the file leaves that open."""
    if file.contract is None:
        raise ValueError("the [contract] section is missing.")
    if file.market.rate is None:
        raise ValueError("market.rate is missing.")
    market: pricing.Model
    with naming("[market]"):
        if file.market.model == "heston":
            market, assets = heston(file.market), file.market.tickers or ["S1"]
            today = file.market.date or datetime.date.today()
        elif file.market.model == "stochastic-volatility":
            market, assets = _stochastic_volatility(file.market)
            today = file.market.date or datetime.date.today()
        else:
            market, assets, today = _black_scholes(file.market, folder)
    with naming("[contract]"):
        option = _option(file.contract, market, today)
    with naming("[method]"):
        usual = [choose(market, option) for choose in (preferred, pricing.default_method)]
        method = method_of(file.method, usual)
        pricing.checked(market, option, method, jax.random.key(0))
    title = _title(file.contract, option, len(assets), today)
    return Spec(market, option, method, assets, title)


def method_of(section: MethodSection | CreditMethodSection, usual: Sequence[Any]) -> Any:
    """The named method, or else the first usual one that has these settings."""
    settings = section.model_dump(exclude={"name"}, exclude_none=True)
    if section.name is not None:
        kind = _METHODS[section.name]
        usual = [*(method for method in usual if isinstance(method, kind)), kind()][:1]
    for method in usual:
        if set(settings) <= set(vars(method)):
            return dataclasses.replace(method, **settings)
    strange = min(set(settings) - set(vars(method)))
    raise ValueError(
        f"{strange} is not a setting of {method_name(method)}, which has {', '.join(vars(method))}."
    )


def method_name(method: Any) -> str:
    return next(name for name, kind in _METHODS.items() if isinstance(method, kind))


def heston(section: MarketSection, **others: float) -> Heston:
    """`others` serve where the section has no value."""
    values: dict[str, Any] = others | section.model_dump(
        exclude={"model", "date"}, exclude_none=True
    )
    if values.pop("assets", 1) != 1 or len(values.pop("tickers", [""])) != 1:
        raise ValueError("Heston's model has one asset.")
    if strange := set(values) - {*PARAMETERS, "spot", "rate", "dividend"}:
        raise ValueError(f"{min(strange)} is not part of Heston's model.")
    if missing := [key for key in ("spot", *PARAMETERS) if key not in values]:
        raise ValueError(f"{missing[0]} is missing.")
    return Heston(**values)


def _stochastic_volatility(section: MarketSection) -> tuple[StochasticVolatility, list[str]]:
    values = section.model_dump(exclude={"model", "date", "assets", "tickers"}, exclude_none=True)
    if strange := set(values) - {*_FACTOR_KEYS, "spot", "rate", "dividend", "correlation"}:
        raise ValueError(f"{min(strange)} is not part of the stochastic-volatility model.")
    if missing := [key for key in ("spot", *_FACTOR_KEYS[:4]) if key not in values]:
        raise ValueError(f"{missing[0]} is missing.")
    lists = values | {"tickers": section.tickers}
    count = _count_assets(
        {k: len(x) for k, x in lists.items() if isinstance(x, list)}, section.assets
    )
    values |= {
        "spot": np.broadcast_to(values["spot"], count),
        "link": _LINKS[section.link or "abs"],
    }
    return StochasticVolatility(**values), section.tickers or [f"S{i + 1}" for i in range(count)]


def _black_scholes(
    section: MarketSection, folder: Path
) -> tuple[BlackScholes, list[str], datetime.date]:
    if strange := section.model_fields_set & set(PARAMETERS):
        raise ValueError(f'{min(strange)} needs model = "heston".')
    if strange := section.model_fields_set & set(_FACTOR_KEYS):
        raise ValueError(f'{min(strange)} needs model = "stochastic-volatility".')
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


def _option(section: ContractSection, market: pricing.Model, today: datetime.date) -> Option:
    kind = getattr(payoffs, section.payoff.title().replace("-", ""))
    terms: dict[str, Any] = {
        "initial_levels": market.spot.reshape(-1) if section.performance else None
    }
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
        parts.append(f"{len(option.exercise_fractions)} dates")
    return ", ".join(parts)
