"""Pricing solvers built on jaxtensor."""

from .bermudan.bracket import Bracket
from .bermudan.method import LongstaffSchwartz
from .calibration.calibrate import calibrate
from .calibration.premiums import premium_surrogate
from .files.prices import read_prices
from .files.quotes import read_quotes
from .market.black import implied_volatility
from .market.black_scholes import BlackScholes
from .market.estimates import Estimate, Greeks
from .market.heston import Heston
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
from .market.quotes import Quotes
from .pricing import greeks, price
from .reference.adi import ADI
from .reference.basket import MonteCarlo
from .reference.fourier import Fourier
from .surrogate.build import build_surrogate

__all__ = [
    "ADI",
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "Bracket",
    "Call",
    "Estimate",
    "Fourier",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Heston",
    "LongstaffSchwartz",
    "MaxCall",
    "MaxPut",
    "MinCall",
    "MinPut",
    "MonteCarlo",
    "Option",
    "Put",
    "Quotes",
    "build_surrogate",
    "calibrate",
    "greeks",
    "implied_volatility",
    "premium_surrogate",
    "price",
    "read_prices",
    "read_quotes",
]
