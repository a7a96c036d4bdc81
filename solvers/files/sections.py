"""What the sections of every spec file share."""

import datetime
import os
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, ConfigDict, Field

PerAsset = Annotated[float | list[float] | None, Field(description="a number or a list of numbers")]
Numbers = Annotated[list[float] | None, Field(description="a list of numbers")]
Times = list[float | datetime.date]
Rows = Annotated[
    float | list[float] | list[list[float]] | None,
    Field(description="a number for each time, or for each time a list with one for each asset"),
]


def _beside_spec(name: str, info: pydantic.ValidationInfo) -> str:
    return str((info.context or Path()) / os.path.expanduser(name))


FileName = Annotated[str, pydantic.AfterValidator(_beside_spec)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self, *apart: str) -> dict[str, Any]:
        """The keys that have a value, but for those `apart`."""
        return self.model_dump(exclude=set(apart), exclude_none=True)


class Counting(Section):
    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _whole(cls, value: object) -> object:
        """TOML reads 1e6 as a float, yet it is how people write a count."""
        return int(value) if isinstance(value, float) and value.is_integer() else value


class QuoteFileSection(Section):
    """A file of quotes, and which of them to read."""

    file: FileName
    exercise: Literal["european", "american"] | None = None
    type: Literal["out-of-the-money", "put", "call"] | None = None
    min_maturity: float | None = None
    max_maturity: float | None = None
    min_delta: float | None = None
