"""Pricing solvers built on jaxtensor."""

from .arbitrage.chain import OptionChain
from .arbitrage.one_period import state_prices
from .arbitrage.search import find_arbitrage
from .bermudan.bracket import Bracket
from .bermudan.method import ChaosDual, LongstaffSchwartz
from .bermudan.policy import ExercisePolicy
from .calibration.calibrate import calibrate
from .calibration.intensities import fit_intensities
from .calibration.premiums import premium_surrogate
from .credit.backward.method import HierarchicalTucker
from .credit.copula import Recursion
from .credit.forward.method import ForwardEquation
from .files.chain_quotes import read_chain
from .files.policies import load_policy, save_policy
from .files.prices import read_prices
from .files.quotes import read_quotes
from .files.spreads import read_spreads
from .files.tranche_quotes import read_tranche_quotes
from .market.black import implied_volatility
from .market.black_scholes import BlackScholes
from .market.curves import Curve, Dividends
from .market.day_counts import year_fraction
from .market.diffusion import Diffusion
from .market.dynamics import BlackScholesCurves, MultiHeston
from .market.estimates import Estimate, Greeks
from .market.factor import Factor
from .market.heston import Heston
from .market.model import AbstractModel
from .market.notes import Memory, Note, PathState, ReverseConvertible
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
from .market.pool import CreditPool
from .market.quotes import Quotes
from .market.stochastic_volatility import StochasticVolatility
from .market.tranche_quotes import TrancheQuotes
from .market.tranches import CashCDO, NthToDefault, Tranches
from .passage.exits import exit_probability, exit_time
from .passage.poisson import poisson
from .pricing import greeks, price
from .reference.adi import ADI
from .reference.basket import MonteCarlo
from .reference.fourier import Fourier
from .sparse_grid.method import SparseGrid, TensorPDE
from .surrogate.build import build_surrogate

__all__ = [
    "ADI",
    "AbstractModel",
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "BlackScholesCurves",
    "Bracket",
    "Call",
    "CashCDO",
    "ChaosDual",
    "CreditPool",
    "Curve",
    "Diffusion",
    "Dividends",
    "Estimate",
    "ExercisePolicy",
    "Factor",
    "ForwardEquation",
    "Fourier",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Heston",
    "HierarchicalTucker",
    "LongstaffSchwartz",
    "MaxCall",
    "MaxPut",
    "Memory",
    "MinCall",
    "MinPut",
    "MonteCarlo",
    "MultiHeston",
    "Note",
    "NthToDefault",
    "Option",
    "OptionChain",
    "PathState",
    "Put",
    "Quotes",
    "Recursion",
    "ReverseConvertible",
    "SparseGrid",
    "StochasticVolatility",
    "TensorPDE",
    "TrancheQuotes",
    "Tranches",
    "build_surrogate",
    "calibrate",
    "exit_probability",
    "exit_time",
    "find_arbitrage",
    "fit_intensities",
    "greeks",
    "implied_volatility",
    "load_policy",
    "poisson",
    "premium_surrogate",
    "price",
    "read_chain",
    "read_prices",
    "read_quotes",
    "read_spreads",
    "read_tranche_quotes",
    "save_policy",
    "state_prices",
    "year_fraction",
]
