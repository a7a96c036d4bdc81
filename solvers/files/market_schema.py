"""The keys and types of a spec's [market]."""

import datetime
from typing import Literal

from pydantic import Field

from .sections import FileName, PerAsset, Rows, Section, Times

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


class MarketSection(Section):
    model: Literal["black-scholes", "heston", "stochastic-volatility", "credit"] = "black-scholes"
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
