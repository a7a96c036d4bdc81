"""Pricing solvers built on jaxtensor."""

from typing import TYPE_CHECKING

from jaxtensor.lazy import defer_imports

if TYPE_CHECKING:
    from .arbitrage.chain import OptionChain
    from .arbitrage.search import find_arbitrage
    from .bermudan.bracket import Bracket
    from .bermudan.method import ChaosDual, LongstaffSchwartz
    from .bermudan.policy import ExercisePolicy
    from .book.trades import Trade
    from .book.valuation import price_book
    from .calibration.base_correlations import fit_base_correlations
    from .calibration.calibrate import calibrate
    from .calibration.fair_coupon import fair_coupon
    from .calibration.intensities import fit_intensities
    from .calibration.premiums import premium_surrogate
    from .contracts.autocallable import Autocallable
    from .contracts.calendars import observation_dates
    from .contracts.day_counts import year_fraction
    from .contracts.notes import Memory, Note, PathState, ReverseConvertible
    from .contracts.option import Option
    from .contracts.payoffs import (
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
    from .contracts.quotes import Quotes
    from .contracts.tranche_quotes import TrancheQuotes
    from .contracts.tranches import CashCDO, NthToDefault, Tranches
    from .credit.backward.method import HierarchicalTucker
    from .credit.copula import Recursion
    from .credit.forward.method import ForwardEquation
    from .estimates import Estimate, Greeks
    from .files.chain_quotes import read_chain
    from .files.policies import load_policy, save_policy
    from .files.prices import read_prices
    from .files.quotes import read_quotes
    from .files.spreads import read_spreads
    from .files.surfaces import read_surfaces
    from .files.tranche_quotes import read_tranche_quotes
    from .greedy.first_passage import exit_probability, exit_time
    from .greedy.poisson import poisson
    from .greedy.state_prices import state_prices
    from .implied import implied_volatility
    from .method import AbstractMethod
    from .models.base_correlations import BaseCorrelations
    from .models.black_scholes import BlackScholes
    from .models.curves import Curve, Dividends
    from .models.diffusion import Diffusion
    from .models.dynamics import BlackScholesCurves, MultiHeston
    from .models.factor import Factor
    from .models.heston import Heston
    from .models.local_volatility import LocalVolatility
    from .models.model import AbstractModel
    from .models.pool import CreditPool
    from .models.quanto import Quanto
    from .models.stochastic_volatility import StochasticVolatility
    from .models.surface import VolatilitySurface
    from .montecarlo.basket import MonteCarlo
    from .pde.adi import ADI
    from .pde.aggregation import PrincipalComponents
    from .pde.finite_difference import FiniteDifference
    from .pde.sparse_grid import SparseGrid
    from .pde.tensor_train import TensorPDE
    from .pricing import greeks, price
    from .surrogate.build import build_surrogate
    from .vanilla.fourier import Fourier

defer_imports(__name__)

__all__ = [
    "ADI",
    "AbstractMethod",
    "AbstractModel",
    "Autocallable",
    "BaseCorrelations",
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
    "FiniteDifference",
    "ForwardEquation",
    "Fourier",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Heston",
    "HierarchicalTucker",
    "LocalVolatility",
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
    "PrincipalComponents",
    "Put",
    "Quanto",
    "Quotes",
    "Recursion",
    "ReverseConvertible",
    "SparseGrid",
    "StochasticVolatility",
    "TensorPDE",
    "Trade",
    "TrancheQuotes",
    "Tranches",
    "VolatilitySurface",
    "build_surrogate",
    "calibrate",
    "exit_probability",
    "exit_time",
    "fair_coupon",
    "find_arbitrage",
    "fit_base_correlations",
    "fit_intensities",
    "greeks",
    "implied_volatility",
    "load_policy",
    "observation_dates",
    "poisson",
    "premium_surrogate",
    "price",
    "price_book",
    "read_chain",
    "read_prices",
    "read_quotes",
    "read_spreads",
    "read_surfaces",
    "read_tranche_quotes",
    "save_policy",
    "state_prices",
    "year_fraction",
]
