"""The keys and types of a spec's [market]."""

import datetime
from typing import Literal

import pydantic
from pydantic import Field

from .sections import FileName, PerAsset, QuoteFileSection, Rows, Section, Times

MOST_ASSETS = 5000


class CurvesSection(Section):
    times: Times = Field(description="a list of times or dates")
    rate: Rows = None
    volatility: Rows = None
    dividend: Rows = None
    foreign_rate: Rows = None
    fx_volatility: Rows = None


class DividendsSection(Section):
    times: Times = Field(description="a list of times or dates")
    fraction: Rows = None
    cash: Rows = None


class SurfaceSection(QuoteFileSection):
    """A file that needs options of its own."""

    sheet: str | None = None
    root: str | None = None
    columns: dict[str, str | int] | None = None
    units: dict[str, str] | None = None


class MarketSection(Section):
    model: Literal[
        "black-scholes", "heston", "local-volatility", "stochastic-volatility", "credit"
    ] = "black-scholes"
    assets: int | None = Field(None, ge=1, le=MOST_ASSETS)
    spot: PerAsset = None
    volatility: PerAsset = None
    dividend: PerAsset = None
    correlation: float | list[list[float]] | None = Field(None, description="a number or a matrix")
    rate: float | None = None
    v0: PerAsset = None
    kappa: PerAsset = None
    theta: PerAsset = None
    sigma: PerAsset = None
    rho: PerAsset = None
    factor: PerAsset = None
    reversion: PerAsset = None
    mean: PerAsset = None
    factor_volatility: PerAsset = None
    leverage: PerAsset = None
    loadings: list[list[float]] | None = Field(None, description="a matrix")
    link: Literal["abs", "exp", "identity"] | None = None
    foreign_rate: PerAsset = None
    fx_volatility: PerAsset = None
    fx_correlation: PerAsset = None
    surfaces: FileName | list[FileName | SurfaceSection] | None = Field(
        None,
        description="a name in quotes, or a list of names or of tables with the keys "
        + ", ".join(SurfaceSection.model_fields),
    )
    calibrations: FileName | list[FileName] | None = Field(
        None, description="a name in quotes, or a list of them"
    )
    until: float | None = None
    history: FileName | list[FileName] | None = Field(
        None, description="a name in quotes, or a list of them"
    )
    window: int | None = None
    days_per_year: float | None = None
    tickers: list[str] | None = Field(None, description="a list of names in quotes")
    date: datetime.date | None = Field(None, description="a date without quotes, like 2025-06-30")
    day_count: str | None = None
    curves: CurvesSection | None = None
    dividends: DividendsSection | None = None

    @pydantic.field_validator("surfaces", mode="wrap")
    @classmethod
    def _one_fault(cls, value: object, check: pydantic.ValidatorFunctionWrapHandler) -> object:
        """In place of one for each form that the value might have."""
        try:
            return check(value)
        except pydantic.ValidationError:
            raise ValueError from None
