"""The keys and types of a spec file. The classes that they build check the values."""

import contextlib
import dataclasses
import datetime
import functools
import re
import types
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin

import pydantic
from pydantic import Field

from ..defaults import every_method
from ..messages import suggestion
from ..method import Method, method_name
from ..models.pool import CreditPool
from .contract_schema import ContractSection
from .market_schema import MarketSection
from .options import Form
from .sections import Counting, FileName, Numbers, QuoteFileSection, Section


class MethodSection(Counting):
    name: str | None = None


@functools.cache
def methods() -> dict[str, type[Method]]:
    """By their names in a spec."""
    found = {method_name(type(each)): type(each) for each in every_method()}
    return {name: found[name] for name in sorted(found)}


def _method_section(applies: Callable[[type], bool]) -> type[MethodSection]:
    """The names and settings of the methods for the models to which `applies` is true."""
    kinds = {name: kind for name, kind in methods().items() if any(map(applies, kind.models))}
    keys: dict[str, Any] = {}
    for field in (field for kind in kinds.values() for field in dataclasses.fields(kind)):
        for each in _toml_types(field.type):
            keys[field.name] = keys.get(field.name, type(None)) | each
    keys = {key: (Numbers if x == list[float] | None else x, None) for key, x in keys.items()}
    keys["name"] = (Literal[*kinds] | None, None)
    return pydantic.create_model("MethodSection", __base__=MethodSection, **keys)


def _toml_types(annotation: object) -> list[object]:
    """What a spec can give for a setting of this type. The method itself checks the value."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, types.UnionType):
        return [each for part in parts for each in _toml_types(part)]
    if origin is Literal:
        return list(map(type, parts))
    if origin is tuple and parts == (float, ...):
        return [list[float]]
    return [annotation] if annotation in (bool, int, float, str) else []


class QuotesSection(QuoteFileSection):
    override: bool | None = None


class SurrogateSection(Counting):
    fit: Literal["cross", "completion"] | None = None
    degree: int | str | list[int] | None = Field(
        default=None, description='"auto" or whole numbers'
    )
    rtol: float | None = None
    atol: float | None = None
    max_rank: int | None = None
    max_samples: int | None = None
    probes: int | None = None
    splits: dict[str, float | list[float]] | None = Field(
        default=None, description='a table like { "market.spot" = [100] }'
    )

    @pydantic.field_validator("splits", mode="before")
    @classmethod
    def _dotted(cls, value: object) -> object:
        return dict(flattened(value)) if isinstance(value, dict) else value


def flattened(table: dict[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """A dotted key without quotes is a nested table to TOML."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class CalibrationSection(Counting):
    optimizer: Literal["levenberg-marquardt", "lbfgs", "adam"] = "levenberg-marquardt"
    bounds: dict[str, list[float]] = Field(default={}, description="a table of [lower, upper]")
    fixed: list[str] = Field(default=[], description="a list of names in quotes")
    surrogate: FileName | None = None
    rtol: float | None = None
    max_steps: int | None = None


class FilesSection(Section):
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    sheet: str | None = None
    columns: dict[str, str | int] | None = Field(
        default=None, description='like { strike = "STRIKE_PRC" }'
    )
    units: dict[str, str] | None = Field(
        default=None, description='like { volatility = "percent" }'
    )
    expiry_unit: Literal["days", "weeks", "months", "years"] | None = None
    expiry: float | datetime.date | None = Field(
        default=None, description="a date, or a number of years"
    )
    root: str | None = None

    @property
    def form(self) -> Form:
        return cast(Form, self.model_dump())


class SpecFile(Section):
    market: MarketSection
    contract: ContractSection | None = None
    method: MethodSection = MethodSection()
    vary: dict[str, object] | None = None
    surrogate: SurrogateSection = SurrogateSection()
    quotes: QuotesSection | None = None
    calibration: CalibrationSection = CalibrationSection()
    files: FilesSection = FilesSection()


File = TypeVar("File", bound=Section)
_Sections = dict[tuple[str, ...], type[Section]]


@functools.cache
def with_settings(kind: type[Section]) -> type[Section]:
    """`kind`, with the keys of [method] for options, or else for credit."""
    section = _method_section(lambda model: (model is CreditPool) != (kind is SpecFile))
    return pydantic.create_model(kind.__name__, __base__=kind, method=(section, section()))


def validate(document: dict[str, object], kind: type[File], folder: Path) -> File:
    """The typed spec, or a ValueError with one line for each faulty key."""
    if "method" not in document:  # then only a fault needs the settings, which load every method
        with contextlib.suppress(pydantic.ValidationError):
            return kind.model_validate(document, context=folder)
    kind = cast(type[File], with_settings(kind))
    try:
        return kind.model_validate(document, context=folder)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one; the spelling is the cause, so it comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(_explain(fault, document, _sections(kind)) for fault in faults)
        raise ValueError("\n".join(lines)) from None


def check_keys(
    given: Collection[str], needed: Sequence[str], optional: Collection[str], cause: str
) -> None:
    """For a section that serves several classes. `cause` follows a key that this one lacks."""
    if strange := set(given) - {*needed, *optional}:
        raise ValueError(f"{min(strange)} {cause}.")
    if missing := [key for key in needed if key not in given]:
        raise ValueError(f"{missing[0]} is missing.")


def _sections(kind: type[Section], path: tuple[str, ...] = ()) -> _Sections:
    found: _Sections = {path: kind}
    for name, field in kind.model_fields.items():
        for each in (field.annotation, *get_args(field.annotation)):
            if isinstance(each, type) and issubclass(each, Section):
                found |= _sections(each, (*path, name))
    return found


def _explain(fault: Any, document: Any, sections: _Sections) -> str:
    depth = max(k for k in range(len(fault["loc"])) if fault["loc"][:k] in sections)
    path = fault["loc"][: depth + 1]
    model, key, place = sections[path[:-1]], path[-1], ".".join(path)
    if fault["type"] == "extra_forbidden":
        for home, section in sections.items():
            if home and key in section.model_fields:
                return f"{place} belongs under [{'.'.join(home)}]."
        if model is MarketSection and key in ("names", "intensity", "spreads", "recovery"):
            return f'{place} needs model = "credit".'
        return f"unknown key {place}.{suggestion(key, model.model_fields)}"
    if fault["type"] == "missing":
        return f"{place} is missing." if depth else f"the [{key}] section is missing."
    if not depth or path in sections:
        return f"{place} must be a section, [{place}]."
    field, given = model.model_fields[key], functools.reduce(dict.get, path, document)
    if fault["type"] == "literal_error":
        choices = re.findall("'(.+?)'", fault["ctx"]["expected"])
        return f"{place} cannot be {given!r}.{suggestion(str(given), choices)}"
    wanted = field.description or fault["msg"].removeprefix("Input should be ")
    return (
        f"{place} must be {wanted}, got {fault['input'] if len(str(given)) > 60 else given!r:.60}."
    )
