"""A calibrated market, with the rates and dividends that its quotes were priced at."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxtensor.runtime import if_known, known, xp

from ..contracts.quotes import Quotes
from ..models.curves import SAME_TIME, Curve
from ..models.dynamics import MultiHeston
from ..models.heston import PARAMETERS, Heston


def with_curves(start: Heston, fitted: Heston, quotes: Quotes) -> MultiHeston | None:
    """None if the maturities are traced, since a curve's times are fixed."""
    terms: dict[str, Any] = {"rate": start.rate, "dividend": start.dividend}
    for name in terms:
        if (rates := getattr(quotes, name)) is not None:
            terms[name] = if_known(
                lambda x, y=rates: _curve(x, y), known(quotes.maturity), otherwise=None
            )
    if any(x is None for x in terms.values()):
        return None
    # A fit that failed may hold NaN, which the constructor would refuse.
    values = [xp.reshape(getattr(fitted, name), 1) for name in PARAMETERS]
    market = MultiHeston(**vars(start) | terms)
    return eqx.tree_at(
        lambda m: [getattr(m, x) for x in PARAMETERS], market, jax.device_put(values)
    )


def _curve(maturity: Array, rates: Array) -> Curve:
    """Quotes of one maturity give their mean."""
    times = np.unique(np.asarray(maturity, float))
    times = times[np.diff(times, append=np.inf) > 2 * SAME_TIME]
    members = np.searchsorted(times, maturity) == np.arange(len(times))[:, None]
    return Curve(times, xp.sum(members * xp.asarray(rates), axis=1) / members.sum(axis=1))
