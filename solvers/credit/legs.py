"""The legs of a swap on a pool, and the result that every method makes of them."""

from typing import Generic, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtensor import RESULTS, Solution
from jaxtensor.runtime import in_numpy, known, xp

from ..contracts.schedules import Schedule
from ..contracts.tranches import AbstractSwap
from ..estimates import WithMethod

FLOOR = 1e-3  # of a tranche's notional: the error in a smaller leg is measured against this

Tree = TypeVar("Tree")
MethodDetails = TypeVar("MethodDetails")


@final
class NameSwaps(eqx.Module):
    """A default swap on each name, for each tenor."""

    schedules: tuple[Schedule, ...] = eqx.field(static=True)

    @property
    def tenors(self) -> tuple[float, ...]:
        return tuple(schedule.maturity for schedule in self.schedules)


Target = AbstractSwap | NameSwaps


class Legs(NamedTuple):
    """For each unit of a tranche.

    Attributes:
        protection: The present value of the payments at default.
        annuity: That of a premium of 1 a year, with its accrual at default, less what has
            accrued by today.
        expected_loss: The fraction that is written off by maturity, undiscounted.
    """

    protection: Float[Array, "*rows tranches"]
    annuity: Float[Array, "*rows tranches"]
    expected_loss: Float[Array, "*rows tranches"]


class _SwapStats(NamedTuple, Generic[MethodDetails]):
    error: Float[Array, " tranches"]
    upfront: Float[Array, " tranches"]
    protection: Float[Array, " tranches"]
    annuity: Float[Array, " tranches"]
    expected_loss: Float[Array, " tranches"]
    errors: Legs
    details: MethodDetails


class SwapStats(WithMethod, _SwapStats[MethodDetails]):  # type: ignore[misc]
    """What goes with the par spreads. `protection` to `expected_loss` are as in `Legs`.

    Attributes:
        error: The estimated error in each spread.
        upfront: What the buyer of protection pays today, beside the contract's running premium.
            It is clean, as quoted.
        accrued: The running premium since the last coupon date, which the buyer gets back today.
        errors: The estimated error in each leg.
        details: What the method reports of its own work.
        method: The method, with the sizes that it ended on.
    """

    accrued: Float[Array, " tranches"]

    @property
    def dirty_upfront(self) -> Float[Array, " tranches"]:
        """The cash that the buyer of protection pays: `upfront` less `accrued`."""
        return self.upfront - self.accrued

    @property
    def interval(self) -> Float[Array, "tranches 2"]:
        spread = self.protection / self.annuity
        return jnp.stack([spread - self.error, spread + self.error], axis=-1)


@in_numpy
def error_ratio(values: Legs, errors: Legs, rtol: float) -> Array:
    """The largest error over what `rtol` allows it."""
    ratios = jax.tree.map(lambda x, e: xp.max(e / (rtol * (abs(x) + FLOOR))), values, errors)
    return xp.max(xp.stack(jax.tree.leaves(ratios)))


@in_numpy
def richardson(fine: Tree, coarse: Tree) -> Tree:
    """Cancel the error of second order, from results on steps of one and of two lengths."""
    return jax.tree.map(lambda a, b: a + (a - b) / 3, fine, coarse)


@in_numpy
def distance(a: Legs, b: Legs) -> Legs:
    return jax.tree.map(lambda x, y: abs(x - y), a, b)


def swap_solution(
    contract: AbstractSwap, legs: Legs, errors: Legs, result: RESULTS, details: MethodDetails
) -> Solution[Array, SwapStats[MethodDetails]]:
    found, errors = jax.tree.map(as_array, (_quoted(contract, legs, errors), errors))
    legs, spread, error, upfront, accrued = found
    stats: SwapStats[MethodDetails] = SwapStats(
        error, upfront, *legs, errors, details, accrued=accrued
    )
    finite = xp.isfinite(spread).all() & xp.isfinite(error).all()
    finite = xp.logical_or(finite, result == RESULTS.invalid_input)  # which names the cause
    return Solution(spread, RESULTS.where(finite, result, RESULTS.not_finite), stats)


def as_array(x: Array) -> Array:
    """JAX's array for NumPy's. `jnp.asarray` would compile for each shape."""
    return x if isinstance(x, Array) else jax.device_put(x)


@in_numpy
def _quoted(
    contract: AbstractSwap, legs: Legs, errors: Legs
) -> tuple[Legs, Array, Array, Array, Array]:
    # Roundoff may take a leg just out of its range. The nearest value inside keeps the derivative.
    inside = Legs(*(xp.clip(x, 0, most) for x, most in zip(legs, (None, None, 1), strict=True)))
    legs = Legs(*(known(y) + (x - known(x)) for x, y in zip(legs, inside, strict=True)))
    spread = legs.protection / legs.annuity
    error = (errors.protection + abs(spread) * errors.annuity) / legs.annuity
    upfront = legs.protection - contract.running * legs.annuity
    accrued = contract.running * xp.asarray([x.accrued for x in contract.schedules], spread.dtype)
    return legs, spread, error, upfront, accrued
