"""The flags that say how a table is to be read."""

import datetime
from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import typer

from .conventions import with_flags

_flag = partial(typer.Option, rich_help_panel="Where the file could be read in two ways")
Date = Annotated[
    datetime.datetime | None,
    typer.Option(formats=["%Y-%m-%d"], help="Of the quotes; it picks one of the file's days."),
]
American = Annotated[
    bool | None, typer.Option("--american/--european", help="By default, as the file implies.")
]
Decimal = Annotated[str | None, _flag(help="The decimal mark: . or ,")]
Sheet = Annotated[str | None, _flag(help="Of a workbook; or a table of a zip archive.")]
Type = Annotated[str | None, _flag("--type", help="call or put, if the file does not say.")]
_FLAGS = {
    "decimal": Decimal,
    "day_first": Annotated[
        bool | None, _flag("--day-first/--month-first", help="The order in dates.")
    ],
    "sheet": Sheet,
    "column": Annotated[
        list[str] | None, _flag(metavar="ROLE=HEADER", help="Such as strike=STRIKE_PRC. Repeat it.")
    ],
    "unit": Annotated[
        list[str] | None, _flag(metavar="ROLE=UNIT", help="Such as volatility=percent. Repeat it.")
    ],
    "expiry_unit": Annotated[str | None, _flag(help="Of numbers: days, weeks, months or years.")],
    "expiry": Annotated[str | None, _flag(help="A date or years, if the file names none.")],
    "root": Annotated[str | None, _flag(help="The underlying, if the file has several.")],
}


def exercise_of(american: bool | None) -> Literal["american", "european"] | None:
    return None if american is None else "american" if american else "european"


def reading_tables(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with the flags above, which reach it as `form`."""

    def run(column: list[str] | None, unit: list[str] | None, **arguments: object) -> None:
        form = {name: arguments.pop(name) for name in _FLAGS if name in arguments}
        form |= {"columns": _pairs("--column", column), "units": _pairs("--unit", unit)}
        command(form=form, **arguments)

    return with_flags(run, command, _FLAGS, in_place_of="form")


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in given or ()]
    if wrong := [role for role, sign, _ in pairs if not sign]:
        raise ValueError(f"{flag} takes a role, = and a name; got {wrong[0]!r}.")
    return {role.strip(): name.strip() for role, _, name in pairs}
