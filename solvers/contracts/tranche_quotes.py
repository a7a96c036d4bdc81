"""Market prices of tranches, and of the default swaps on their names."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from ..checks import as_real, require
from ..models.parameters import Numbers, optional_real
from .day_counts import Date
from .schedules import Maturities, is_listed
from .tranches import AbstractSwap


@final
class TrancheQuotes(eqx.Module):
    """Each tranche trades at its contract's `running` premium plus `upfront`, as fractions.

    With `spreads` and `tenors`, as for `fit_intensities`, a calibration refits the intensities at
    every step, under the contract's conventions. `tenors` default to its distinct maturities.
    Without spreads it keeps the pool's own intensities.
    """

    contract: AbstractSwap
    upfront: Float[Array, " tranches"]
    weight: Float[Array, " tranches"]
    spreads: Float[Array, "*names_and_tenors"] | None
    tenors: float | Date | tuple[float | Date, ...] = eqx.field(static=True)

    def __init__(
        self,
        contract: AbstractSwap,
        upfront: ArrayLike | Sequence[float] = 0.0,
        *,
        spreads: Numbers | None = None,
        tenors: Maturities | None = None,
        weight: ArrayLike | Sequence[float] = 1.0,
    ) -> None:
        if not isinstance(contract, AbstractSwap):
            raise TypeError(f"contract must be Tranches or NthToDefault, got {contract!r}.")
        self.contract, count = contract, len(contract.attach)
        for name, given in [("upfront", upfront), ("weight", weight)]:
            if (array := as_real(name, given, 1)).shape not in ((), (count,)):
                raise ValueError(f"{name} has {len(array)} entries, for {count} tranches.")
            setattr(self, name, jnp.broadcast_to(array, count))
        self.spreads = optional_real("spreads", spreads, 2)
        terms = contract.terms
        ends = terms.ends if tenors is None else terms.conventions.ends(tenors, "tenors")
        self.tenors = ends if len(ends) > 1 or is_listed(tenors) else ends[0]

    def __check_init__(self) -> None:
        require("upfront", self.upfront, "a fraction from -1 to 1", lambda x: abs(x) < 1)
        require("weight", self.weight, "zero or positive", lambda x: x >= 0)
        paid = jnp.maximum(self.upfront, self.contract.running)
        require("the upfront or running premium of tranche ", paid, "positive", lambda x: x > 0)
