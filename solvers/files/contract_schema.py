"""The keys and types of a spec's [contract]."""

import datetime
from typing import Literal

from pydantic import Field

from .sections import Numbers, PerAsset, Section, Times

PerDate = PerAsset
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
    "reverse-convertible",
    "autocallable",
]


class ContractSection(Section):
    payoff: PayoffName
    strike: float | None = None
    maturity: float | datetime.date | str | None = Field(
        None, description="a number of years or a date"
    )
    exercise: int | str | list[float | datetime.date] = Field(
        "european", description='"european", "american", a whole number or a list of times'
    )
    weights: Numbers = None
    performance: bool = False
    initial_levels: PerAsset = None
    barrier: float | None = None
    coupon: PerDate = None
    nominal: float | None = None
    callable: bool | None = None
    dates: int | Times | None = Field(None, description="a whole number or a list of times")
    observations: int | Times | None = Field(None, description="a whole number or a list of times")
    payment_dates: Times | None = Field(None, description="a list of dates or of years")
    coupon_barrier: PerDate = None
    memory: bool | None = None
    call: Literal["automatic", "issuer", "none"] | None = None
    call_level: PerDate = None
    first_call: int | None = None
    knock_in: PerDate = None
    knock_in_observed: Literal["maturity", "daily"] | None = None
    coupons_owed: int | None = None
    knocked_in: bool | None = None
    fixings: dict[str, float | list[float]] | None = Field(
        None, description="a table like { 2025-03-17 = [27.4, 151.7] }"
    )
    start: float | datetime.date | None = Field(None, description="a date, or a number of years")
    tenor: str | None = Field(None, description='like "2y"')
    frequency: str | None = Field(None, description='like "3m"')
    calendar: str | list[str] | None = Field(None, description='an exchange like "NYSE", or a list')
    roll: Literal["following", "modified-following", "preceding"] | None = None
    payment_lag: int | None = None
