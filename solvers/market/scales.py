"""A strike in percent on assets in money is a common slip, and prices another contract."""

import warnings
from typing import Any

import numpy as np

from jaxtensor.tracing import is_concrete, known

from .notes import ReverseConvertible
from .payoffs import AbstractMax, AbstractMin

_MOST_RATIO = 2.0  # between a spot and the strike


def warn_of_scales(spot: Any, contract: Any) -> None:
    """Warn where one strike is compared with each asset, and the spots are on other scales."""
    terms = getattr(contract, "payoff", contract)
    if not isinstance(terms, ReverseConvertible | AbstractMax | AbstractMin):
        return
    spots, strike = known((spot, terms.strike))
    if terms.initial_levels is not None or not is_concrete(spots, strike) or not strike > 0:
        return
    low, high, strike = np.min(np.asarray(spots)), np.max(np.asarray(spots)), float(strike)
    far = low < strike / _MOST_RATIO or high > strike * _MOST_RATIO
    # An option on like assets may well be far from the money. A note starts near it.
    if far and (isinstance(terms, ReverseConvertible) or high > low * _MOST_RATIO):
        warnings.warn(
            f"The strike, {strike:g}, is compared with each price as it stands, and the spots run "
            f"from {low:g} to {high:g}. If it is a percentage of each asset's level, give "
            "initial_levels, or performance = true in a spec.",
            stacklevel=2,
        )
