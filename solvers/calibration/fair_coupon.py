"""The coupon at which an autocallable is worth its issue price."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxtensor import RESULTS, Solution
from jaxtensor.extend import Progress, raise_on_failure
from jaxtensor.runtime import ensure_concrete

from .. import pricing
from ..checks import as_real, require
from ..contracts.autocallable import Autocallable

_MOST_STEPS = 12
_APART = 20  # prices that give a slope should be so many of their errors apart
_FIRST_STEP = 0.1  # of the nominal, for all the coupons together
_WIDENINGS = 4  # of a step, tenfold each, before the price counts as flat


class CouponStats(NamedTuple):
    """The `stats` of `fair_coupon`.

    Attributes:
        error: The true coupon is within this of the value, with a confidence of 95%.
        interval: The value less and plus the error.
        note: The note with the fair coupon.
    """

    error: Float[Array, "*dates"]
    interval: Float[Array, "*dates 2"]
    note: Autocallable


class _Trial(NamedTuple):
    coupon: float  # the largest
    excess: float  # of the price over the issue price
    error: float
    result: RESULTS


def fair_coupon(
    market: pricing.Model,
    note: Autocallable,
    method: object = None,
    *,
    key: PRNGKeyArray,
    issue_price: float | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Solution[Array, CouponStats]:
    """The coupon for each date at which the note is worth `issue_price`, by default its nominal.

    The note's own coupon is the first guess, and a list of coupons is scaled as a whole. The price
    is linear in the coupon, or concave where the issuer may call, so a few secant steps find it.
    The error is the price's over that slope. It does not run under `jit` or `grad`.
    """
    if not isinstance(note, Autocallable):
        raise TypeError(f"A fair coupon is that of an Autocallable, got {type(note).__name__}.")
    ensure_concrete("fair_coupon cannot run under jit, vmap or grad.", market, note, issue_price)
    target = as_real("issue_price", note.nominal if issue_price is None else issue_price)
    require("issue_price", target, "positive", lambda x: x > 0)
    given = np.asarray(note.coupon)
    if given.ndim and given.min() < 0:
        raise ValueError("A list of coupons to be scaled must have none below zero.")
    shape = given / given.max() if given.max() > 0 else np.ones_like(given)

    def with_coupon(coupon: float) -> Autocallable:
        return eqx.tree_at(lambda x: x.coupon, note, jnp.asarray(coupon * shape, given.dtype))

    def trial(coupon: float) -> _Trial:
        found = pricing.price(  # type: ignore[call-overload]
            market, with_coupon(coupon), method, key=key, throw=throw, progress=progress
        )
        excess, error = float(found.value) - float(target), float(found.stats.error)
        return _Trial(coupon, excess, error, found.result)

    def slope_above(at: _Trial, step: float) -> tuple[float, float]:
        """And the least that the errors allow. By concavity it is at most the slope at `at`."""
        for _ in range(_WIDENINGS):
            other = trial(at.coupon + step)
            rise, noise = other.excess - at.excess, other.error + at.error
            if not rise <= _APART / 4 * noise:
                return rise / step, (rise - noise) / step
            step *= 10
        raise ValueError("The price hardly rises with the coupon, which is seldom or never paid.")

    here = trial(float(given.max()))
    slope, least = slope_above(here, _FIRST_STEP * float(note.nominal) / len(note.dates))
    is_linear, result = note.call != "issuer", RESULTS.step_limit
    for _ in range(_MOST_STEPS):
        if not abs(here.excess) > here.error * (4 if is_linear else 1):
            result = here.result
            break
        before, here = here, trial(here.coupon - here.excess / slope)
        if (rise := here.excess - before.excess) / (run := here.coupon - before.coupon) > 0:
            slope = rise / run if abs(rise) > 2 * (here.error + before.error) else slope
    if not is_linear:
        slope, least = slope_above(here, _APART * here.error / slope)
    coupon = here.coupon - here.excess / slope
    error = (here.error + abs(here.excess) * abs(1 - least / slope)) / least
    value, errors = coupon * shape, error * shape
    interval = jnp.asarray(np.stack([value - errors, value + errors], axis=-1))
    stats = CouponStats(jnp.asarray(errors), interval, with_coupon(coupon))
    solution = Solution(stats.note.coupon, result, stats)
    return raise_on_failure(solution) if throw else solution
