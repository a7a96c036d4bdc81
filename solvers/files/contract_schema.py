"""The keys and types of a spec's [contract]."""

import datetime
from typing import Literal

from pydantic import Field

from .sections import Numbers, Section, Times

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
]


class ContractSection(Section):
    payoff: PayoffName
    strike: float
    maturity: float | datetime.date | str = Field(description="a number of years or a date")
    exercise: int | str | list[float | datetime.date] = Field(
        "european", description='"european", "american", a whole number or a list of times'
    )
    weights: Numbers = None
    performance: bool = False
    barrier: float | None = None
    coupon: float | None = None
    nominal: float | None = None
    callable: bool | None = None
    dates: int | Times | None = Field(None, description="a whole number or a list of times")
    observations: int | Times | None = Field(None, description="a whole number or a list of times")
