"""What each contract pays, for each unit of a tranche, as operators on functions of the loss.

Those functions are of two kinds: what a tranche has left, and what it has written off. The
last column pays 1 at maturity, undiscounted, and so checks that no probability is lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxtensor.runtime import known, xp

from ...contracts.tranches import AbstractSwap, AbstractTranched, CashCDO
from ...models.factor import Coefficient
from ...models.pool import CreditPool
from ..legs import Legs
from .space import Profile

OUTSTANDING, WRITTEN_OFF = 0, 1


class Payment(NamedTuple):
    """To `columns`: a function of the loss, times `scale`, a number or a function of the factor.

    With `per_name`, it is also times the sum of those amounts over the live names. With
    `at_default`, it is the function's change at each default, times that name's `per_name`.
    """

    columns: np.ndarray
    function: int
    scale: Profile
    per_name: ArrayLike | None = None
    at_default: bool = False


class SwapPayments:
    """The columns are the tranches' protection, then their annuity, then their expected loss."""

    def __init__(self, pool: CreditPool, contract: AbstractSwap) -> None:
        self._pool, self.contract, self.dates = pool, contract, contract.dates
        self._leg = np.append(np.repeat([0, 1, 2], len(contract.attach)), 3)
        self.discounted = self._leg < 2

    def functions(self, losses: np.ndarray) -> np.ndarray:
        lost = np.tile(_written_off(self.contract, losses), 3)
        return _with_constant(1 - lost, lost)

    def scales(self, lost: np.ndarray) -> np.ndarray:
        """The rough value of each column, from the tranches' expected losses."""
        return np.concatenate([lost, (1 - lost) * self.contract.maturity, lost, [1]])

    def cash_flows(self, time: float) -> list[Payment]:
        accrued = time - np.append(0, self.dates)[np.searchsorted(self.dates, time)]
        pool = self._pool
        premium = (
            (lambda y: 1 - accrued * pool.rate_at(time, y))
            if callable(pool.rate)
            else 1 - accrued * pool.rate
        )
        return [
            Payment(self._leg % 2 == 0, WRITTEN_OFF, 1.0, 1.0, at_default=True),
            Payment(self._leg == 1, OUTSTANDING, premium),
        ]

    def terminal(self) -> list[Payment]:
        return [Payment(self._leg == 3, OUTSTANDING, 1.0)]

    def results(self, columns: ArrayLike) -> Legs:
        """From a last axis of columns, in the contract's units."""
        protection, annuity, lost = jnp.split(jnp.asarray(columns)[..., :-1], 3, axis=-1)
        return Legs(protection * self.contract.severity(self._pool), annuity, lost)


class CashPayments:
    """A column for each tranche."""

    def __init__(self, pool: CreditPool, contract: CashCDO) -> None:
        self._pool, self.contract, self.dates = pool, contract, np.array([contract.maturity])
        self._jumps = xp.asarray(contract.jumps(pool))
        self.discounted = np.arange(len(contract.attach) + 1) < len(contract.attach)

    def functions(self, losses: np.ndarray) -> np.ndarray:
        # With no name left the share is 0 / 0, and its limit keeps the rank low.
        nearly = np.minimum(losses, 1 - 1e-9)[..., None]
        attach, detach = np.asarray(self.contract.attach), np.asarray(self.contract.detach)
        share = np.clip((detach - nearly) / (detach - attach), 0, 1) / (1 - nearly)
        return _with_constant(share, _written_off(self.contract, losses))

    def scales(self, lost: np.ndarray) -> np.ndarray:
        contract = known(self.contract)
        paid = np.mean(np.abs(contract.coupon) * contract.maturity + np.abs(contract.final))
        return np.append((1 - lost) * paid + lost * np.mean(known(self._pool.recovery)), 1)

    def cash_flows(self, time: float) -> list[Payment]:
        terms, columns = self.contract, self.discounted
        coupon_scale = _at(terms.coupon_scale, time)
        recovery_scale = _at(terms.recovery_scale, time)
        return [
            Payment(columns, OUTSTANDING, coupon_scale, terms.coupon * self._jumps),
            Payment(columns, WRITTEN_OFF, recovery_scale, self._pool.recovery, at_default=True),
        ]

    def terminal(self) -> list[Payment]:
        terms, columns = self.contract, self.discounted
        scale = _at(terms.final_scale, terms.maturity)
        return [
            Payment(columns, OUTSTANDING, scale, terms.final * self._jumps),
            Payment(~columns, OUTSTANDING, 1.0),
        ]

    def results(self, columns: ArrayLike) -> Array:
        notional = jnp.broadcast_to(self._pool.notional, self._pool.names).sum()
        widths = self.contract.detach - self.contract.attach
        return xp.asarray(columns)[..., :-1] * notional * widths


Payments = SwapPayments | CashPayments


def payments_for(pool: CreditPool, contract: AbstractTranched) -> Payments:
    if isinstance(contract, CashCDO):
        return CashPayments(pool, contract)
    assert isinstance(contract, AbstractSwap)
    return SwapPayments(pool, contract)


def _at(scale: Coefficient, time: float) -> Profile:
    return (lambda y: jnp.asarray(scale(time, y), float).reshape(())) if callable(scale) else scale


def _written_off(contract: AbstractTranched, losses: np.ndarray) -> np.ndarray:
    """As the contract's own, in NumPy: JAX would compile for each node's shape."""
    attach, detach = np.asarray(contract.attach), np.asarray(contract.detach)
    return np.clip((losses[..., None] - attach) / (detach - attach), 0, 1)


def _with_constant(left: np.ndarray, lost: np.ndarray) -> np.ndarray:
    constant = np.broadcast_to([[1.0], [0.0]], (*left.shape[:-1], 2, 1))
    return np.concatenate([np.stack([left, lost], axis=-2), constant], axis=-1)
