"""A policy's exercise decisions, and the rights that they use up along a path.

With several rights, a decision has a leading axis: row k is for a holder with k + 1 rights left.
With one right there is no such axis, and so no work for it.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .paths import BlockState, Paths


class ExerciseDecision(NamedTuple):
    """For a block of paths. Money is discounted; past coupons are settled with the last right."""

    payoff: Float[Array, "*rights m"]
    value: Float[Array, "*rights m"]  # fitted, and with the past coupons
    candidate: Bool[Array, " m"]  # where not, continuing is certainly as good for the holder
    exercise: Bool[Array, "*rights m"]
    call: Float[Array, " m"] | None = None
    called: Bool[Array, " m"] | None = None
    lapse: Bool[Array, "rights m"] | None = None  # where the maturity leaves some rights unused

    @property
    def ends(self) -> Bool[Array, "*rights m"]:
        """Where a right is used, or the issuer takes it away."""
        return self.exercise if self.called is None else self.exercise | self.called

    @property
    def paid(self) -> Float[Array, "*rights m"]:
        """What the holder gets there."""
        if self.call is None or self.called is None:
            return self.payoff
        return jnp.where(self.called, self.call, self.payoff)

    def net_of(self, martingale: Float[Array, "*rights m"]) -> Float[Array, "*rights m"]:
        """`paid`, where the martingale of the rights held gives way to that of one right fewer.

        Summed over a path's exercises, the martingales' terms have mean zero (Schoenmakers 2012).
        """
        net = self.paid - martingale
        return net if self.lapse is None else net + jnp.where(self.lapse, 0, one_fewer(martingale))


def one_fewer(amounts: Float[Array, "*rights m"]) -> Float[Array, "*rights m"] | int:
    """For each count of rights, the amounts of the count below. No right is worth nothing."""
    return 0 if amounts.ndim == 1 else jnp.pad(amounts[:-1], ((1, 0), (0, 0)))


class AbstractPolicy(eqx.Module):
    @abc.abstractmethod
    def on_date(self, paths: Paths, date: Array) -> Callable[[BlockState], ExerciseDecision]:
        """The date's rule. What does not depend on the states is worked out once."""

    def value_on(self, paths: Paths, date: Array) -> Callable[[BlockState], Array]:
        """The fitted value alone."""
        decide = self.on_date(paths, date)
        return lambda state: decide(state).value

    def __call__(self, paths: Paths, state: BlockState, date: Array) -> ExerciseDecision:
        return self.on_date(paths, date)(state)

    @property
    @abc.abstractmethod
    def least_payoff(self) -> Array | float:
        """0 if the policy takes it that no payment is negative, else minus infinity."""


@final
class Rights(eqx.Module):
    """The contract's state on each path: how many of its `count` rights are left.

    At most one is used on a date. A count of one is held as a flag.
    """

    left: Int[Array, " m"] | Bool[Array, " m"]
    count: int = eqx.field(static=True)

    @classmethod
    def today(cls, paths: Paths, size: int) -> "Rights":
        count = paths.rights
        return cls(jnp.full(size, count, bool if count == 1 else jnp.int32), count)

    @property
    def held(self) -> Bool[Array, "*rights m"]:
        """For each count of rights, the paths that have just so many."""
        return self.left if self.count == 1 else self.left == jnp.arange(1, self.count + 1)[:, None]

    def after(self, used: Bool[Array, "*rights m"]) -> "Rights":
        if self.count == 1:
            return Rights(self.left & ~used, 1)
        return Rights(self.left - jnp.any(self.held & used, axis=0), self.count)

    def collect(self, total: Array, amounts: Array, used: Array) -> Float[Array, " m"]:
        """`total`, with the `amounts` of the rights that are `used`. It is final at maturity."""
        if self.count == 1:
            return jnp.where(self.left, amounts, total)
        return total + jnp.sum(amounts, axis=0, where=self.held & used)
