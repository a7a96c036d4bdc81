"""What each contract pays, for each unit of a tranche, as operators on functions of the loss.

Those functions are of two kinds: what a tranche has left, and what it has written off. The last
column is the probability of reaching the highest count that a basis keeps.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxtensor.runtime import xp

from ...contracts.tranches import AbstractSwap, AbstractTranched, CashCDO, WriteDown
from ...models.factor import Coefficient
from ...models.pool import CreditPool
from ..legs import Legs

OUTSTANDING, WRITTEN_OFF = 0, 1

Trigger = Literal["always", "live", "default", "cure"]
LossFunction = Callable[[Array], Array]  # with two more axes, for the kind and the column


class Payment(NamedTuple):
    """A function of the loss, times `scale`, and times each column's `weights` at given times.

    By its `trigger`, that is a rate as it is; a rate for the sum of `per_name` over the live names;
    or its change at a name's default or cure, times that name's `per_name`.
    """

    trigger: Trigger
    function: int
    weights: Callable[[np.ndarray], np.ndarray]
    scale: Coefficient | float = 1.0
    per_name: ArrayLike | None = None


class SwapPayments:
    """The columns are the tranches' protection, then their annuity, then their expected loss."""

    final = None

    def __init__(self, pool: CreditPool, contract: AbstractSwap) -> None:
        self._pool, self.contract, self.dates = pool, contract, contract.dates
        self._leg = np.append(np.repeat([0, 1, 2], len(contract.attach)), 3)
        self.discounted = self._leg < 2
        premiums = [
            Payment("always", OUTSTANDING, partial(self._premium, 0, 1)),
            Payment("always", OUTSTANDING, partial(self._premium, 1, -1), pool.rate),
        ]
        self.flows = [*_at_events(pool, WRITTEN_OFF, self._protection), *premiums]

    def _protection(self, times: np.ndarray) -> np.ndarray:
        running = times[:, None] < [each.maturity for each in self.contract.schedules]
        return np.column_stack([running, 0 * running, running, 1 + 0 * times])

    def _premium(self, part: int, sign: int, times: np.ndarray) -> np.ndarray:
        """By parts, coupons are worth their rate of accrual less the interest on what accrued."""
        paid = np.column_stack([each.accrual(times)[part] for each in self.contract.schedules])
        return np.column_stack([0 * paid, sign * paid, 0 * paid, 0 * times])

    def functions(self, down: WriteDown, is_first: bool) -> LossFunction:
        """What this write-down adds. The first is by losses, and any other by recoveries."""

        def function(levels: Array) -> Array:
            taken = xp.tile(_taken(down, levels), 3)
            return _with_check(is_first - taken, is_first * taken)

        return function

    def results(self, columns: ArrayLike) -> Legs:
        """From a last axis of columns, in the contract's units."""
        protection, annuity, lost = jnp.split(jnp.asarray(columns)[..., :-1], 3, axis=-1)
        return Legs(protection * self.contract.severity(self._pool), annuity, lost)


class CashPayments:
    """A column for each tranche."""

    def __init__(self, pool: CreditPool, contract: CashCDO) -> None:
        self._pool, self.contract, self.dates = pool, contract, np.array([contract.maturity])
        self.discounted = np.arange(len(contract.attach) + 1) < len(contract.attach)
        tranches, check = (partial(_constant, x) for x in (self.discounted, ~self.discounted))
        coupons, finals = (x * contract.jumps(pool) for x in (contract.coupon, contract.final))
        self.flows = [
            Payment("default", WRITTEN_OFF, check),
            Payment("live", OUTSTANDING, tranches, contract.coupon_scale, coupons),
            *_at_events(pool, WRITTEN_OFF, tranches, contract.recovery_scale, pool.recovery),
        ]
        self.final = Payment("live", OUTSTANDING, tranches, contract.final_scale, finals)

    def functions(self, down: WriteDown, is_first: bool) -> LossFunction:
        def function(losses: Array) -> Array:
            # With no name left the share is 0 / 0, and its limit keeps the rank low.
            nearly = xp.minimum(losses, 1 - 1e-9)
            left = xp.clip((down.detach - nearly[..., None]) / (down.detach - down.attach), 0, 1)
            return _with_check(left / (1 - nearly[..., None]), _taken(down, losses))

        return function

    def results(self, columns: ArrayLike) -> Array:
        notional = jnp.broadcast_to(self._pool.notional, self._pool.names).sum()
        widths = self.contract.detach - self.contract.attach
        return jnp.asarray(columns)[..., :-1] * notional * widths


Payments = SwapPayments | CashPayments


def payments_for(pool: CreditPool, contract: AbstractTranched) -> Payments:
    if isinstance(contract, CashCDO):
        return CashPayments(pool, contract)
    assert isinstance(contract, AbstractSwap)
    return SwapPayments(pool, contract)


def write_downs(pool: CreditPool, contract: AbstractTranched) -> tuple[WriteDown, ...]:
    if isinstance(contract, AbstractSwap):
        return contract.write_downs(pool)
    return (WriteDown(contract.attach, contract.detach, contract.jumps(pool)),)


def _at_events(pool: CreditPool, *terms: object) -> list[Payment]:
    """A cure pays back what the default paid."""
    triggers: list[Trigger] = ["default"] if pool.cure is None else ["default", "cure"]
    return [Payment(trigger, *terms) for trigger in triggers]  # type: ignore[arg-type]


def _constant(weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.outer(np.ones(len(times)), weights)


def _taken(down: WriteDown, levels: Array) -> Array:
    return xp.clip((levels[..., None] - down.attach) / (down.detach - down.attach), 0, 1)


def _with_check(left: Array, lost: Array) -> Array:
    both = xp.stack([left, lost], axis=-2)
    return xp.concatenate([both, 0 * both[..., :1]], axis=-1)
