"""From a spec file to a market, a contract and a method."""

import dataclasses
import tomllib
from pathlib import Path
from typing import NamedTuple

from ..contracts.quotes import Quotes
from ..defaults import Candidates, preferred
from ..messages import naming
from ..method import Method, method_name
from ..pricing import Contract, Model, choose_method
from .containers import decoded, read_bytes
from .contract_spec import contract_of, title_of
from .credit_schema import CreditFile
from .market_spec import market_of
from .schema import MethodSection, SpecFile, methods, validate

_MOST_BYTES = 2**26  # room for the correlations of 1500 assets, in full precision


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
    with naming("[market]"):
        market, assets, calendar, history = market_of(file.market, file.files.form)
    with naming("[contract]"):
        option = contract_of(section, assets, market.spot, calendar, history)
    title = title_of(section, option, len(assets), calendar.today)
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
