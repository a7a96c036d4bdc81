"""The options that say how a file is to be read."""

import datetime
from collections.abc import Collection, Mapping
from typing import Literal, TypedDict

from ..messages import suggestion
from .vocabulary import CHAIN, HISTORY, SPREADS, SVI, TIMES, TRANCHES, UNITS

TABLE_KINDS = ("history", "chain", "spreads", "tranches", "svi")
_ROLES = {*HISTORY.roles, *SPREADS.roles, *TRANCHES.roles, *CHAIN.roles, *SVI.roles} - {"other"}
_ROLES |= {
    f"{side}_{role}"
    for side in ("call", "put")
    for role in ("bid", "ask", "price", "last", "volatility", "symbol")
}


class Form(TypedDict, total=False):
    """What settles a file that could be read in two ways."""

    decimal: Literal[".", ","] | None
    day_first: bool | None
    sheet: str | None
    columns: Mapping[str, str | int] | None
    units: Mapping[str, str] | None
    expiry_unit: Literal["days", "weeks", "months", "years"] | None
    expiry: datetime.date | float | str | None
    root: str | None


def check(form: Form) -> None:
    if strange := set(form) - set(Form.__annotations__):
        hint = suggestion(min(strange), Form.__annotations__)
        raise TypeError(f"There is no option {min(strange)}.{hint}")
    if form.get("decimal") not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {form["decimal"]!r}.')
    if form.get("day_first") not in (None, True, False):
        raise ValueError(f"day_first must be true or false, got {form['day_first']!r}.")
    _check_choice("expiry_unit", form.get("expiry_unit") or "years", TIMES)
    for name, known in [("columns", sorted(_ROLES)), ("units", list(UNITS))]:
        given = form.get(name) or {}
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must be a dictionary by role, got {given!r}.")
        for role, value in given.items():
            if role not in known:
                raise ValueError(f"{name} has no role {role!r}.{suggestion(str(role), known)}")
            if name == "units":
                _check_choice(f"The unit of {role}", value, UNITS[role])


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def day_of(date: object) -> datetime.date | None:
    if isinstance(date, datetime.datetime):
        return date.date()
    if date is None or isinstance(date, datetime.date):
        return date
    try:
        return datetime.date.fromisoformat(str(date))
    except ValueError:
        raise ValueError(f"date must be a day, such as 2025-06-30; got {date!r}.") from None


def one_day(days: Mapping[str, datetime.date | None]) -> datetime.date | None:
    """That of all the files, by name, that have one."""
    files = {day: name for name, day in days.items() if day is not None}
    if len(files) > 1:
        first, last = min(files), max(files)
        raise ValueError(
            f"{files[first]} is of {first}, and {files[last]} of {last}. To use them together, "
            "give the valuation date."
        )
    return next(iter(files), None)
