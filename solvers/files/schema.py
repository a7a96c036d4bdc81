"""The keys and types of a spec file. The classes that they build check the values."""

import datetime
from typing import Annotated, Any, Literal, get_args

import pydantic
from pydantic import BaseModel, ConfigDict, Field

from .messages import suggestion

MOST_ASSETS = 5000

PerAsset = Annotated[float | list[float] | None, Field(description="a number or a list of numbers")]
PayoffName = Literal[
    "call",
    "put",
    "max-call",
    "max-put",
    "min-call",
    "min-put",
    "basket-call",
    "basket-put",
    "geometric-call",
    "geometric-put",
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class MarketSection(_Section):
    model: Literal["black-scholes"] = "black-scholes"
    assets: int | None = Field(None, ge=1, le=MOST_ASSETS)
    spot: PerAsset = None
    volatility: PerAsset = None
    dividend: PerAsset = None
    correlation: float | list[list[float]] | None = Field(None, description="a number or a matrix")
    rate: float
    history: str | None = None
    window: int | None = None
    tickers: list[str] | None = Field(None, description="a list of names in quotes")
    date: datetime.date | None = Field(None, description="a date without quotes, like 2025-06-30")


class ContractSection(_Section):
    payoff: PayoffName
    strike: float
    maturity: float | datetime.date | str = Field(description="a number of years or a date")
    exercise: int | str | list[float | datetime.date] = Field(
        "european", description='"european", "american", a whole number or a list of times'
    )
    weights: list[float] | None = Field(None, description="a list of numbers")
    performance: bool = False


class MethodSection(_Section):
    name: Literal["longstaff-schwartz"] = "longstaff-schwartz"
    rtol: float | None = None
    training_paths: int | None = None
    pricing_paths: int | None = None
    max_paths: int | None = None
    outer_paths: int | None = None
    inner_paths: int | None = None
    rank: int | None = None
    degree: int | None = None
    pieces: int | None = None
    american_dates: int | None = None
    precision: str | None = None

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _whole(cls, value: Any) -> Any:
        """TOML reads 1e6 as a float, yet it is how people write a path count."""
        return int(value) if isinstance(value, float) and value.is_integer() else value


class SpecFile(_Section):
    market: MarketSection
    contract: ContractSection
    method: MethodSection = MethodSection()


def validate(document: dict[str, Any]) -> SpecFile:
    """The typed spec, or a ValueError with one line for each faulty key."""
    try:
        return SpecFile.model_validate(document)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one; the spelling is the cause, so it comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(_explain(fault, document) for fault in faults)
        raise ValueError("\n".join(lines)) from None


def _explain(fault: Any, document: dict[str, Any]) -> str:
    *sections, key = fault["loc"][:2]
    model: Any = SpecFile.model_fields[sections[0]].annotation if sections else SpecFile
    place = ".".join([*sections, key])
    if fault["type"] == "extra_forbidden":
        for name, section in SpecFile.model_fields.items():
            if key in section.annotation.model_fields:  # type: ignore[union-attr]
                return f"{place} belongs under [{name}]."
        return f"unknown key {place}.{suggestion(key, model.model_fields)}"
    if fault["type"] == "missing":
        return f"{place} is missing." if sections else f"the [{key}] section is missing."
    if not sections:
        return f"{key} must be a section, [{key}]."
    field, given = model.model_fields[key], document[sections[0]][key]
    if fault["type"] == "literal_error":
        return f"{place} cannot be {given!r}.{suggestion(str(given), get_args(field.annotation))}"
    wanted = field.description or fault["msg"].removeprefix("Input should be ")
    return (
        f"{place} must be {wanted}, got {fault['input'] if len(str(given)) > 60 else given!r:.60}."
    )
