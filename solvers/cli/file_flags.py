"""The flags that say how a table is to be read."""

import datetime
from functools import partial
from typing import Annotated, Any

import typer

_flag = partial(typer.Option, rich_help_panel="Where the file could be read in two ways")
Date = Annotated[
    datetime.datetime | None,
    typer.Option(formats=["%Y-%m-%d"], help="Of the quotes; it picks one of the file's days."),
]
American = Annotated[
    bool | None, typer.Option("--american/--european", help="By default, as the file implies.")
]
Decimal = Annotated[str | None, _flag(help="The decimal mark: . or ,")]
DayFirst = Annotated[bool | None, _flag("--day-first/--month-first", help="The order in dates.")]
Sheet = Annotated[str | None, _flag(help="Of a workbook; or a table of a zip archive.")]
Column = Annotated[
    list[str] | None, _flag(metavar="ROLE=HEADER", help="Such as strike=STRIKE_PRC. Repeat it.")
]
Unit = Annotated[
    list[str] | None, _flag(metavar="ROLE=UNIT", help="Such as volatility=percent. Repeat it.")
]
ExpiryUnit = Annotated[str | None, _flag(help="Of numbers: days, weeks, months or years.")]
Expiry = Annotated[str | None, _flag(help="A date or years, if the file names none.")]
Root = Annotated[str | None, _flag(help="The underlying, if the file has several.")]
Type = Annotated[str | None, _flag("--type", help="call or put, if the file does not say.")]

EXERCISE: dict[bool | None, Any] = {True: "american", False: "european", None: None}


def form_of(column: list[str] | None, unit: list[str] | None, **others: Any) -> Any:
    return others | {"columns": _pairs("--column", column), "units": _pairs("--unit", unit)}


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    if wrong := [role for role, sign, _ in pairs if not sign]:
        raise ValueError(f"{flag} takes a role, = and a name; got {wrong[0]!r}.")
    return {role.strip(): name.strip() for role, _, name in pairs}
