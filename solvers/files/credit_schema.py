"""The keys and types of a spec with model = "credit"."""

import datetime
from typing import Annotated, Literal

from pydantic import Field

from . import schema
from .schema import CalibrationSection, FilesSection, SurrogateSection
from .sections import FileName, Numbers, PerAsset, Section

Nested = Annotated[
    float | list[float] | list[list[float]] | None,
    Field(description="a number, a list of numbers or a list of such lists"),
]
Maturity = float | datetime.date | list[float | datetime.date]
Day = Annotated[datetime.date | None, Field(description="a date without quotes")]

_MATURITY = "a number of years, a date without quotes, or a list of them"


class FactorSection(Section):
    volatility: float | list[float] = Field(description="a number or a list of numbers")
    loading: PerAsset = None
    drift: PerAsset = None
    reversion: PerAsset = None
    start: PerAsset = None
    correlation: Nested = None
    knock_out: Nested = None


class PoolSection(Section):
    model: Literal["credit"]
    rate: float | None = None
    names: int | None = None
    notional: PerAsset = None
    intensity: Nested = None
    times: Numbers = None
    spreads: FileName | None = Field(default=None, description="a file's name in quotes")
    tenors: Numbers = None
    date: Day = None
    tickers: list[str] | None = Field(default=None, description="a list of names in quotes")
    recovery: PerAsset = None
    cure: PerAsset = None
    contagion: Nested = None
    sectors: list[str] | list[int] | None = Field(default=None, description="a list of labels")
    copula_correlation: float | dict[str, Maturity] | None = Field(
        default=None, description="a number, or a table of detach, correlation and maturity"
    )
    factor: FactorSection | None = None


class ConventionsSection(Section):
    trade_date: Day = None
    day_count: str | None = None
    amortise: bool | None = None


class TranchedSection(ConventionsSection):
    payoff: Literal["tranches", "nth-to-default", "cash-cdo"]
    maturity: Maturity = Field(description=_MATURITY)
    points: Nested = None
    n: int | list[int] | None = Field(default=None, description="a whole number or a list of them")
    payments_per_year: int | None = None
    running_bp: PerAsset = None
    coupon: PerAsset = None
    final: PerAsset = None


class TrancheQuotesSection(ConventionsSection):
    file: FileName
    maturity: Maturity | Literal["all"] | None = Field(default=None, description=_MATURITY)
    payments_per_year: int = 4


class TrancheCalibrationSection(CalibrationSection):
    fit_base_correlations: bool = False


class CreditFile(Section):
    market: PoolSection
    contract: TranchedSection | None = None
    method: schema.MethodSection = schema.MethodSection()
    vary: dict[str, object] | None = None
    surrogate: SurrogateSection = SurrogateSection()
    quotes: TrancheQuotesSection | None = None
    calibration: TrancheCalibrationSection = TrancheCalibrationSection()
    files: FilesSection = FilesSection()
