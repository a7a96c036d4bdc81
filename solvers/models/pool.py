"""A pool of names, whose defaults form a Markov chain."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.extend import check_count
from jaxtensor.runtime import ensure, known, xp

from ..checks import Valid, as_real, require
from .base_correlations import BaseCorrelations
from .curves import increasing_times
from .factor import Factor, number_or_function
from .parameters import Numbers, check_ranges, common_length, must_be, optional_real

MOST_NAMES = 1024


class CreditPool(eqx.Module):
    """Names that default at the rate intensity * (1 + contagion * defaults so far) * factor.

    Args:
        intensity: A number, or one for each name. With `times`, a last axis holds the intensity
            up to each time, and the last one goes on after that.
        rate: A number, or a function of the time and the factor's variables.
        contagion: A number. Or with `sectors` a matrix: entry (a, b) is what a default in sector
            b adds for a name in sector a, with sectors in sorted order. Or a function of rows of
            zeros and ones, where one is a default, that gives each row's whole multiplier.
        sectors: A label for each name.
        copula_correlation: Joins the defaults by the one-factor Gaussian copula instead. A number,
            or `BaseCorrelations`.
        cure: The rate at which a name recovers from default, and undoes its loss. A number, or one
            for each name.
        names: How many there are, if nothing else shows that.
    """

    intensity: Float[Array, "*names_and_periods"] = eqx.field(metadata=must_be("zero or positive"))
    rate: Any = eqx.field(metadata=must_be("finite"))  # an array or a function, like contagion
    recovery: Float[Array, "*#names"] = eqx.field(metadata=must_be("from 0 to 1"))
    notional: Float[Array, "*#names"] = eqx.field(metadata=must_be("positive"))
    contagion: Any = eqx.field(metadata=must_be("zero or positive"))
    factor: Factor | None
    copula_correlation: Float[Array, ""] | BaseCorrelations | None
    times: tuple[float, ...] | None = eqx.field(static=True)
    sectors: tuple[int, ...] | None = eqx.field(static=True)
    names: int = eqx.field(static=True)
    cure: ClassVar[Array | None] = None

    def __new__(cls, *_: Any, **options: Any) -> "CreditPool":
        return super().__new__(cls if options.get("cure") is None else _CuringPool)

    def __init__(
        self,
        intensity: Numbers,
        *,
        rate: ArrayLike | Callable[[Array, Array], ArrayLike],
        recovery: ArrayLike | Sequence[float] = 0.4,
        notional: ArrayLike | Sequence[float] = 1.0,
        contagion: Numbers | Callable[[Array], ArrayLike] = 0.0,
        sectors: Sequence[Hashable] | None = None,
        factor: Factor | None = None,
        copula_correlation: ArrayLike | BaseCorrelations | None = None,
        times: Sequence[float] | None = None,
        names: int | None = None,
        cure: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        self.times = None if times is None else increasing_times("times", times)
        self.intensity = as_real("intensity", intensity, 1 if times is None else 2)
        self.rate = number_or_function("rate", rate)
        self.recovery = as_real("recovery", recovery, 1)
        self.notional = as_real("notional", notional, 1)
        self.contagion = number_or_function("contagion", contagion, 2)
        if not isinstance(factor, Factor | None):
            raise TypeError(f"factor must be a Factor, got {factor!r}.")
        self.factor = factor
        if not isinstance(copula_correlation, BaseCorrelations):
            copula_correlation = optional_real("copula_correlation", copula_correlation)
        self.copula_correlation = copula_correlation
        if isinstance(self, _CuringPool):
            self.cure = optional_real("cure", cure, 1)
        labels = None if sectors is None else np.unique_inverse(np.asarray(sectors))
        self.sectors = labels and tuple(labels.inverse_indices.tolist())
        self.names = self._count(names)

    def __check_init__(self) -> None:
        if not callable(self.contagion) and self.contagion.ndim:
            if self.sectors is None:
                raise ValueError("contagion must be a number, unless there are sectors.")
            if self.contagion.shape != (size := max(self.sectors) + 1, size):
                raise ValueError(
                    f"contagion must be {size} by {size}, for {size} sectors; "
                    f"got shape {self.contagion.shape}."
                )
        if self.copula_correlation is not None:
            strength = 1 if callable(self.contagion) else known(self.contagion)
            alone = self.factor is None and xp.all(xp.equal(strength, 0))
            ensure(alone, "copula_correlation replaces contagion and the factor. Give one.")
        self.check()

    def check(self) -> Valid:
        """Raise for a known parameter that is invalid; return whether the traced ones are valid."""
        valid = check_ranges(self) & (self.factor is None or self.factor.check())
        if (correlation := self.copula_correlation) is None:
            return valid
        if isinstance(correlation, BaseCorrelations):
            return valid & correlation.check()
        wanted = "at least 0 and below 1"
        return valid & require(
            "copula_correlation", correlation, wanted, lambda x: (x >= 0) & (x < 1)
        )

    @property
    def correlations(self) -> Float[Array, "*points"] | None:
        # The copula's one correlation, or its base correlations.
        own = self.copula_correlation
        return own.correlation if isinstance(own, BaseCorrelations) else own

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which the intensities jump."""
        return () if self.times is None else self.times[:-1]

    @property
    def intensities(self) -> Float[Array, "names periods"]:
        """A row for each name, with a column for each period."""
        periods = len(self.knots) + 1
        return jnp.broadcast_to(self.intensity.reshape(-1, periods), (self.names, periods))

    @property
    def losses(self) -> Float[Array, " names"]:
        """What each default costs, as a fraction of the pool."""
        return _shares(self.notional, self.recovery, self.names)[0]

    @property
    def recoveries(self) -> Float[Array, " names"]:
        # What each default recovers, as a fraction of the pool.
        return _shares(self.notional, self.recovery, self.names)[1]

    def rate_at(self, time: ArrayLike, y: Float[Array, " variables"]) -> Float[Array, ""]:
        """Without a factor, `y` is empty."""
        if callable(self.rate):
            return jnp.asarray(self.rate(time, y), float).reshape(())
        return self.rate

    def _count(self, stated: int | None) -> int:
        shape = self.intensity.shape
        if self.times is not None:
            if shape[-1:] != (len(self.times),):
                raise ValueError(
                    f"intensity needs a last axis for the {len(self.times)} times, "
                    f"got shape {shape}."
                )
            shape = shape[:-1]
        shapes = {
            "names": () if stated is None else (check_count("names", stated, 1),),
            "intensity": shape,
            "recovery": self.recovery.shape,
            "notional": self.notional.shape,
            "cure": () if self.cure is None else self.cure.shape,
            "sectors": () if self.sectors is None else (len(self.sectors),),
        }
        if not any(shapes.values()):
            raise ValueError("names is missing, and no list shows how many there are.")
        if (count := common_length("names", shapes)) > MOST_NAMES:
            raise ValueError(f"There are {count} names, above the limit of {MOST_NAMES}.")
        return count


@partial(jax.jit, static_argnums=2)
def _shares(notional: Array, recovery: Array, names: int) -> tuple[Array, Array]:
    notional = jnp.broadcast_to(notional, names)
    return notional * (1 - recovery) / notional.sum(), notional * recovery / notional.sum()


@final
class _CuringPool(CreditPool):
    """A field of `CreditPool` itself would rename the journals of its samples."""

    cure: Float[Array, "*#names"] | None = eqx.field(metadata=must_be("zero or positive"))  # type: ignore[misc]
    __init__ = CreditPool.__init__
