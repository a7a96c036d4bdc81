"""What a tranche's quote says that its protection is worth."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor.runtime import ensure, if_known, in_numpy, known, warn_if, xp

from ..checks import Valid
from ..contracts.tranche_quotes import TrancheQuotes
from ..credit import single_name
from ..credit.time_grid import legs_of, time_grids
from ..models.pool import CreditPool

_MOST_LEVERAGE = 2  # the running premium's value over the protection's
_UNDATED = (
    "Tranche {} is read as a spread of {:.3g} bp, but its upfront pays back most of its coupon: "
    "each 1% in the annuity moves that spread by {:.2g} bp. IMM dates and ACT/360 change a "
    "five-year annuity by up to 6%. Give the trade_date."
)


@in_numpy
def quoted_values(quotes: TrancheQuotes, annuity: Array) -> Array:
    return quotes.upfront + quotes.contract.running * annuity


def check_quoted_values(quotes: TrancheQuotes, annuity: Array, whose: str = "the fit's") -> Valid:
    """Raise for a known quote that implies no value; return whether the traced ones imply one."""
    quotes, annuity = known((quotes, annuity))
    values = quoted_values(quotes, annuity)

    def message() -> str:
        k, dated = int(np.argmin(values > 0)), quotes.contract.terms.conventions.trade_date
        return (
            f"The quote of tranche {k} implies that its protection is worth {values[k]:.3g}: the "
            f"upfront of {quotes.upfront[k]:.3%} outweighs the running premium at {whose} annuity "
            f"of {annuity[k]:.4g}. Check the quote{'' if dated else ', or give the trade_date'}."
        )

    return ensure(~(values <= 0), message).all()


def check_against_riskless(quotes: TrancheQuotes, pool: CreditPool) -> None:
    """No pool has a larger annuity than one without defaults, so this needs no fit."""
    quotes, pool = known((quotes, pool))
    is_random = callable(pool.rate) and pool.factor is not None
    if is_random or not if_known(
        lambda x: np.min(np.asarray(x)) < 0, quotes.upfront, otherwise=False
    ):
        return
    grid = time_grids(quotes.contract, (), 16)[0]
    nothing_lost = jnp.zeros((len(grid.times), len(quotes.upfront) + 1)).at[:, -1].set(1)
    curves = single_name.discounted_curves(nothing_lost, single_name.short_rates(pool, grid), grid)
    check_quoted_values(quotes, legs_of(curves, grid).annuity[0], "the riskless")


def warn_if_undated(quotes: TrancheQuotes, annuity: Array) -> None:
    """A value that is a small difference of two legs depends on the dates and the day count."""
    if quotes.contract.terms.conventions.trade_date is None:
        _warn_of_leverage(*known((quotes, annuity)))


@in_numpy
def _warn_of_leverage(quotes: TrancheQuotes, annuity: Array) -> None:
    spreads = quoted_values(quotes, annuity) / annuity
    leverage = quotes.contract.running / spreads
    k = xp.argmax(leverage)
    shift = -100 * quotes.upfront[k] / annuity[k]
    warn_if(leverage[k] > _MOST_LEVERAGE, _UNDATED, k, 1e4 * spreads[k], shift)
