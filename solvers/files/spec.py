"""From a spec file to a market, a contract and a method."""

import dataclasses
import datetime
import tomllib
import warnings
from pathlib import Path
from typing import NamedTuple

from jax import Array

from ..contracts import payoffs
from ..contracts.notes import ReverseConvertible
from ..contracts.option import Option
from ..contracts.quotes import Quotes
from ..defaults import Candidates, preferred
from ..messages import naming
from ..method import Method, method_name
from ..pricing import Contract, Model, choose_method
from .containers import decoded, read_bytes
from .contract_schema import ContractSection
from .credit_schema import CreditFile
from .market_spec import Calendar, market_of
from .schema import MethodSection, SpecFile, check_keys, methods, validate

_MOST_BYTES = 2**26  # room for the correlations of 1500 assets, in full precision
_CONVERTIBLE_KEYS = ("barrier", "coupon", "dates", "observations", "nominal", "callable")


class Spec(NamedTuple):
    """What a spec file describes."""

    market: Model
    option: Contract
    method: Method
    assets: list[str]
    title: str


def read_spec(path: Path) -> Spec | CreditFile:
    """Read and check a spec. Every fault is a ValueError that names the file and the key."""
    with naming(path):
        file = typed_spec(read_document(path), path.parent)
        return file if isinstance(file, CreditFile) else spec_of(file)


def typed_spec(document: dict[str, object], folder: Path) -> SpecFile | CreditFile:
    """The model "credit" has keys of its own."""
    market = document.get("market")
    if isinstance(market, dict) and market.get("model") == "credit":
        return validate(document, CreditFile, folder)
    return validate(document, SpecFile, folder)


def read_document(path: Path) -> dict[str, object]:
    text = decoded(read_bytes(path, _MOST_BYTES), path)
    with naming("not valid TOML"):
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise ValueError("its lists are nested too deeply.") from None


def spec_of(file: SpecFile, candidates: Candidates = preferred) -> Spec:
    if (section := file.contract) is None:
        raise ValueError("the [contract] section is missing.")
    if file.market.rate is None and getattr(file.market.curves, "rate", None) is None:
        raise ValueError("market.rate is missing.")
    with naming("[market]"):
        market, assets, calendar, _ = market_of(file.market, file.files.form)
    with naming("[contract]"):
        build = _convertible if section.payoff == "reverse-convertible" else _option
        option = build(section, market.spot.reshape(-1) if section.performance else None, calendar)
        if market.assets == 1 and "-" in section.payoff and isinstance(option, Option):
            message = f"This {section.payoff} has one asset; is market.assets missing?"
            warnings.warn(message, stacklevel=2)
        option.check(market.assets)
    title = _title(section, option, len(assets), calendar.today)
    return Spec(market, option, method_of(file.method, market, option, candidates), assets, title)


@naming("[method]")
def method_of(
    section: MethodSection, market: object, contract: object, candidates: Candidates = preferred
) -> Method:
    """The named method, or else the first usual one that has these settings."""
    settings = section.given("name")
    listed = candidates(market, contract)
    if section.name is not None:
        kind = methods()[section.name]
        usual = [next((method for method in listed if isinstance(method, kind)), kind())]
    else:
        usual = [choose_method(market, contract, candidates=x) for x in (candidates, preferred)]
        usual += listed if isinstance(contract, Quotes) else ()
    for method in usual:
        if set(settings) <= set(vars(method)):
            return choose_method(market, contract, dataclasses.replace(method, **settings))
    strange = min(set(settings) - set(vars(method)))
    name = method_name(type(method))
    raise ValueError(f"{strange} is not a setting of {name}, which has {', '.join(vars(method))}.")


def _convertible(section: ContractSection, levels: Array | None, calendar: Calendar) -> Contract:
    shared = {"payoff", "strike", "maturity", "performance"}
    terms = section.model_dump(exclude=shared, exclude_unset=True)
    cause = "is not a term of a reverse-convertible"
    check_keys(terms, _CONVERTIBLE_KEYS[:4], _CONVERTIBLE_KEYS, cause)
    terms = {key: calendar.years(key, value) for key, value in terms.items()}
    maturity = _maturity(section, calendar)
    return ReverseConvertible(section.strike, maturity=maturity, initial_levels=levels, **terms)


def _option(section: ContractSection, levels: Array | None, calendar: Calendar) -> Contract:
    if strange := section.model_fields_set & set(_CONVERTIBLE_KEYS):
        raise ValueError(f'{min(strange)} needs payoff = "reverse-convertible".')
    kind = getattr(payoffs, section.payoff.title().replace("-", ""))
    if section.weights is not None and not issubclass(kind, payoffs.AbstractWeighted):
        raise ValueError(f"weights apply to basket and geometric payoffs, not {section.payoff}.")
    terms = section.model_dump(include={"strike", "weights"}, exclude_none=True)
    exercise = calendar.years("exercise", section.exercise)
    return Option(kind(**terms, initial_levels=levels), _maturity(section, calendar), exercise)


def _maturity(section: ContractSection, calendar: Calendar) -> float:
    time = section.maturity
    if isinstance(time, str):
        with naming("maturity must be a number of years or a date"):
            time = datetime.date.fromisoformat(time)
    return calendar.years("maturity", time)


def _title(section: ContractSection, option: Contract, assets: int, today: datetime.date) -> str:
    style = "American" if option.is_american else "European" if option.is_european else "Bermudan"
    if isinstance(option, ReverseConvertible):
        style = "Callable" if option.callable else "Non-callable"
    parts = [
        f"{style} {section.payoff} on {assets} asset{'s' * (assets > 1)}",
        f"strike {section.strike:g}",
        f"T = {float(option.maturity):.4g}",
    ]
    if not isinstance(section.maturity, float):
        parts[-1] += f" from {today}"
    if style not in ("American", "European"):
        parts.append(f"{len(option.exercise_fractions)} dates")
    return ", ".join(parts)
