"""Pricing solvers built on jaxtensor."""

from .bermudan.bracket import Bracket
from .bermudan.method import LongstaffSchwartz
from .bermudan.sampling import Estimate
from .files.prices import read_prices
from .market.black_scholes import BlackScholes
from .market.option import Option
from .market.payoffs import (
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MaxPut,
    MinCall,
    MinPut,
    Put,
)
from .pricing import Greeks, greeks, price

__all__ = [
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "Bracket",
    "Call",
    "Estimate",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "LongstaffSchwartz",
    "MaxCall",
    "MaxPut",
    "MinCall",
    "MinPut",
    "Option",
    "Put",
    "greeks",
    "price",
    "read_prices",
]
