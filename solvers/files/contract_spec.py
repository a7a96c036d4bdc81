"""From a spec's [contract], or a book's trade, to a contract and its title."""

import datetime
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..contracts import payoffs
from ..contracts.autocallable import Autocallable
from ..contracts.calendars import observation_dates
from ..contracts.notes import ReverseConvertible
from ..contracts.option import Option
from ..messages import naming
from ..pricing import Contract
from .contract_schema import ContractSection
from .market_spec import Calendar
from .schema import check_keys

if TYPE_CHECKING:
    import pandas as pd

_SHARED = ("payoff", "performance", "initial_levels")
_OPTION = ("strike", "maturity", "exercise", "weights")
_CONVERTIBLE = (*_OPTION[:2], "barrier", "coupon", "dates", "observations", "nominal", "callable")
_SCHEDULE = ("start", "tenor", "frequency", "calendar", "roll")
_AUTOCALLABLE = set(ContractSection.model_fields) - {*_SHARED, *_OPTION, *_CONVERTIBLE}
_AUTOCALLABLE |= {"coupon", "dates", "nominal"}


def contract_of(
    section: ContractSection,
    assets: list[str],
    spots: Array | np.ndarray,
    calendar: Calendar,
    history: "pd.DataFrame | None" = None,
) -> Contract:
    """On these `assets`, whose `spots` are in the same order. `history` may have others too."""
    keys = section.model_fields_set & set(ContractSection.model_fields) - set(_SHARED)
    terms = section.model_dump(include=keys, exclude_none=True)
    spots, levels = np.asarray(spots).reshape(-1), section.initial_levels
    if isinstance(levels, list) and len(levels) != len(assets):
        raise ValueError(
            f"initial_levels has {len(levels)} entries, but there are {len(assets)} assets."
        )
    given = None if levels is None else np.broadcast_to(levels, len(assets))
    contract: Contract
    if section.payoff == "autocallable":
        closes = None if history is None else history[assets]
        contract = _autocallable(terms, given, spots, calendar, closes)
    else:
        build = _convertible if section.payoff == "reverse-convertible" else _option
        given = spots if given is None and section.performance else given
        contract = build(section.payoff, terms, given, calendar)
    if len(assets) == 1 and "-" in section.payoff and isinstance(contract, Option):
        message = f"This {section.payoff} has one asset; is market.assets missing?"
        warnings.warn(message, stacklevel=2)
    contract.check(len(assets))
    return contract


def _option(
    payoff: str, terms: dict[str, Any], levels: np.ndarray | None, calendar: Calendar
) -> Option:
    if strange := set(terms) - set(_OPTION):
        kinds = {"reverse-convertible": _CONVERTIBLE, "autocallable": _AUTOCALLABLE}
        homes = " or ".join(f'"{name}"' for name, keys in kinds.items() if min(strange) in keys)
        raise ValueError(f"{min(strange)} needs payoff = {homes}.")
    check_keys(terms, _OPTION[:2], _OPTION, "")
    kind = getattr(payoffs, payoff.title().replace("-", ""))
    if "weights" in terms and not issubclass(kind, payoffs.AbstractWeighted):
        raise ValueError(f"weights apply to basket and geometric payoffs, not {payoff}.")
    exercise = calendar.years("exercise", terms.pop("exercise", "european"))
    maturity = _maturity(terms.pop("maturity"), calendar)
    return Option(kind(**terms, initial_levels=levels), maturity, exercise)


def _convertible(
    payoff: str, terms: dict[str, Any], levels: np.ndarray | None, calendar: Calendar
) -> ReverseConvertible:
    check_keys(terms, _CONVERTIBLE[:6], _CONVERTIBLE, f"is not a term of a {payoff}")
    maturity = _maturity(terms.pop("maturity"), calendar)
    terms = {key: calendar.years(key, value) for key, value in terms.items()}
    return ReverseConvertible(maturity=maturity, initial_levels=levels, **terms)


def _maturity(time: float | datetime.date | str, calendar: Calendar) -> float:
    if isinstance(time, str):
        with naming("maturity must be a number of years or a date"):
            time = datetime.date.fromisoformat(time)
    return calendar.years("maturity", time)


def _autocallable(
    terms: dict[str, Any],
    levels: np.ndarray | None,
    spots: np.ndarray,
    calendar: Calendar,
    history: "pd.DataFrame | None",
) -> Autocallable:
    if "maturity" in terms:
        raise ValueError("maturity is not a term of an autocallable: it is the last of its dates.")
    check_keys(terms, ["coupon"], _AUTOCALLABLE, "is not a term of an autocallable")
    terms = _with_dates(terms, calendar.today)
    dated = isinstance(terms["dates"], list) and any(map(_is_date, terms["dates"]))
    today = calendar.today if dated else 0.0
    stated = terms.pop("fixings", {})
    fixings = _fixings(history if dated else None, stated, today, spots)
    rest: dict[str, Any] = {"date": calendar.today, "day_count": calendar.day_count}
    read = fixings if stated or levels is not None else None  # a note struck today has no past
    note = Autocallable(**terms, initial_levels=levels, fixings=read, **rest)
    is_told = {"start", "knocked_in"} & set(terms) or any(day < today for day in fixings)
    moved = levels is not None and not np.allclose(levels, spots, rtol=1e-4)
    if note.knock_in_observed == "daily" and moved and not (is_told or note.past.passed):
        warnings.warn(
            "The initial levels are not today's spots, and the note is taken not to have knocked "
            "in before today. Give knocked_in, or a history and dates of the calendar.",
            stacklevel=3,
        )
    return note.struck_at(spots)


def _is_date(given: object) -> bool:
    return isinstance(given, datetime.date)


def _with_dates(terms: dict[str, Any], today: datetime.date) -> dict[str, Any]:
    """With the list of dates in place of a tenor."""
    rule = {key: terms[key] for key in _SCHEDULE if key in terms}
    own = [key for key in ("tenor", "frequency", "roll") if key in terms]
    if "dates" in terms and own:
        raise ValueError(f"give dates, or a tenor and a frequency; here are dates and {own[0]}.")
    if "dates" in terms:
        return terms
    if not {"tenor", "frequency"} <= set(own):
        raise ValueError("dates is missing. Give it, or a tenor and a frequency.")
    rule.setdefault("start", today)
    others = {key: value for key, value in terms.items() if key not in own}
    return others | {"dates": observation_dates(**rule), "start": rule["start"]}


def _fixings(
    history: "pd.DataFrame | None", listed: dict[str, Any], today: Any, spots: np.ndarray
) -> dict[Any, Any]:
    """The history's closes, today's spots, and over both the contract's own fixings."""
    found: dict[Any, Any] = {today: spots}
    if history is not None:
        closes = dict(zip(history.index.date, history.to_numpy(), strict=True))
        # A spot that is only an older close is no fixing of today.
        latest = history.ffill().to_numpy()[-1]
        stale = np.isnan(closes.get(today, np.nan)) & np.isclose(latest, spots, rtol=1e-6, atol=0)
        found = closes | {today: np.where(stale, np.nan, spots)}
    with naming("the keys of fixings must be like the dates"):
        parse = datetime.date.fromisoformat if _is_date(today) else float
        own = {parse(key): prices for key, prices in listed.items()}
    if later := [day for day in own if day > today]:
        warnings.warn(f"The fixing of {min(later)} is after today, and is not used.", stacklevel=4)
    return found | own


def title_of(
    section: ContractSection, contract: Contract, assets: int, today: datetime.date
) -> str:
    subject = f"on {assets} asset{'s' * (assets > 1)}"
    life, dates = f"T = {float(contract.maturity):.4g}", len(contract.exercise_fractions)
    if isinstance(contract, Autocallable):
        kinds = {"automatic": "Autocallable", "issuer": "Issuer-callable", "none": "Non-callable"}
        name, past = f"{kinds[contract.call]} note {subject}", contract.past
        if past.ended:
            return f"{name}, ended on {contract.dates[past.passed - 1]} and yet to be repaid"
        life += f" from {today}" * _is_date(contract.dates[0])
        count = f"{dates} of {len(contract.dates)} dates left"
        count = count if past.passed else f"{dates} date{'s' * (dates > 1)}"
        return f"{name}, {life}, {count}"
    style = "European" if contract.is_european else "Bermudan"
    style = "American" if contract.is_american else style
    if isinstance(contract, ReverseConvertible):
        style = "Callable" if contract.callable else "Non-callable"
    life += f" from {today}" * (not isinstance(section.maturity, float))
    parts = [f"{style} {section.payoff} {subject}", f"strike {section.strike:g}", life]
    return ", ".join(parts + [f"{dates} dates"] * (style not in ("American", "European")))
