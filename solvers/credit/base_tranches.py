"""A tranche as the difference of two base tranches, each at its own correlation.

The pool's mean loss is the same at every correlation. So that difference is also one of calls on
the loss, struck at the tranche's ends; and likewise for the recoveries.
"""

import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.runtime import ensure, in_numpy, is_concrete, warn_if, xp

from ..checks import Valid
from ..contracts.tranches import AbstractSwap, WriteDown
from ..models.base_correlations import BaseCorrelations
from ..models.pool import CreditPool
from .legs import FLOOR, Legs
from .time_grid import TimeGrid

Curves = Float[Array, "times rules _"]

_FLAT = (
    "The base correlations do not reach a detachment of {:.4g} at {:.4g} years. The nearest one "
    "stands for it."
)
_FALLS = (
    "These base correlations admit arbitrage: the expected loss of tranche {} falls by {:.2g} over "
    "time, to {:.2g} at {:.3g} years."
)


def calls(part: WriteDown) -> WriteDown:
    """Struck at each `attach`, and then at each `detach`. No level passes 1."""
    strikes = xp.concatenate([part.attach, part.detach])
    return WriteDown(strikes, strikes + 1, part.jumps)


@in_numpy
def tranched(contract: AbstractSwap, at_attach: Curves, at_detach: Curves) -> Curves:
    """The columns of `LossCurves`, from those of `calls` at each end's correlation."""
    low, high = (
        x[..., :-1].reshape(*x.shape[:-1], -1, len(contract.attach)) for x in (at_attach, at_detach)
    )
    columns = [low[..., 0, :] - high[..., 1, :]]
    if contract.terms.amortise:  # from the top
        columns.append(high[..., 2, :] - low[..., 3, :])
    width = contract.detach - contract.attach
    return xp.concatenate([*(x / width for x in columns), at_detach[..., -1:]], axis=-1)


def end_correlations(pool: CreditPool, contract: AbstractSwap) -> tuple[Array, Array]:
    """At each `attach` and then at each `detach`; and which of them are extrapolated."""
    base, terms = pool.copula_correlation, contract.terms
    assert isinstance(base, BaseCorrelations)

    def years(ends: tuple) -> list[float]:
        return [terms.conventions.schedule(end).maturity for end in ends]

    name = "the base correlations' maturity"
    own = None if base.maturity is None else years(terms.conventions.ends(base.maturity, name))
    points = xp.concatenate([contract.attach, contract.detach])
    wanted = np.tile(np.array(years(terms.ends))[contract.rows], 2)
    found, beyond = base.interpolated(points, wanted, own)
    # A base tranche that is empty, or that takes every loss, needs no correlation.
    top = 1 if terms.amortise else xp.sum(pool.losses)
    return found, beyond & (points > 0) & (points < top * (1 - 1e-6))


def check_losses(pool: CreditPool, contract: AbstractSwap, legs: Legs, errors: Legs) -> Valid:
    """Raise for a known loss that no model could give; return whether traced ones could be."""
    beyond = end_correlations(pool, contract)[1]
    k, points = xp.argmax(beyond), xp.concatenate([contract.attach, contract.detach])
    years = xp.tile(xp.asarray([x.maturity for x in contract.schedules]), 2)
    warn_if(xp.any(beyond), _FLAT, xp.take(points, k), xp.take(years, k))
    protection, _, lost = (xp.asarray(x)[0] for x in legs)
    slack = [xp.asarray(x)[0] for x in errors]
    impossible = (protection < -slack[0]) | (lost < -slack[2]) | (lost > 1 + slack[2])

    def message() -> str:
        k = int(np.argmax(impossible))
        return (
            f"These base correlations admit arbitrage: tranche {k}, from {contract.attach[k]:g} to "
            f"{contract.detach[k]:g}, gets an expected loss of {lost[k]:.3g} and protection worth "
            f"{protection[k]:.3g}."
        )

    return ensure(~impossible, message).all()


@in_numpy
def warn_of_falling_losses(lost: Curves, grid: TimeGrid, rtol: float) -> None:
    """By more than the tolerance. A loss that is negative on the way has fallen too."""
    assert grid.rows is not None
    is_alive = grid.integral[grid.rows].T > 0
    lost = lost[:, 0, : len(grid.rows)] * is_alive
    highest = np.maximum.accumulate(lost) if is_concrete(lost) else lax.cummax(lost)
    falls = (highest - lost) * is_alive
    time, k = xp.unravel_index(xp.argmax(falls / (highest[-1] + FLOOR)), falls.shape)
    figures = (k, falls[time, k], lost[time, k], xp.take(grid.times, time))
    warn_if(falls[time, k] > rtol * (highest[-1, k] + FLOOR), _FALLS, *figures)
