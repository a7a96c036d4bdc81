"""The macroeconomic diffusion of a credit pool."""

from collections.abc import Callable, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import ensure, known, xp

from ..checks import Valid, as_real, require
from .parameters import AbstractChecked, Numbers, check_correlation, must_be

Coefficient = Array | Callable[..., ArrayLike]

_MOST_VARIABLES = 4


def number_or_function(name: str, value: object, most_axes: int = 0) -> Coefficient:
    """An array, or a function wrapped so that the pytree holds only arrays."""
    if not callable(value):
        return as_real(name, value, most_axes)
    is_pytree = isinstance(value, eqx.Module | jax.tree_util.Partial)
    return value if is_pytree else jax.tree_util.Partial(value)


@final
class Factor(AbstractChecked):
    """dY = (drift - reversion Y) dt + volatility dW, in up to four variables.

    Every intensity is multiplied by exp(loading . Y), or by `loading(y)` if that is a function.
    `volatility` and `drift` may be functions of time. `correlation` is one number for all pairs,
    or a matrix. With `knock_out`, a (lower, upper) pair for each variable, all payments end when Y
    leaves that box.
    """

    volatility: Coefficient
    loading: Coefficient = eqx.field(metadata=must_be("finite"))
    drift: Coefficient
    reversion: Float[Array, "*#variables"] = eqx.field(metadata=must_be("zero or positive"))
    start: Float[Array, "*#variables"]
    correlation: Float[Array, "*pairs"]
    knock_out: tuple[tuple[float, float], ...] | None = eqx.field(static=True)
    variables: int = eqx.field(static=True)

    def __init__(
        self,
        volatility: ArrayLike | Sequence[float] | Callable[[Array], ArrayLike],
        *,
        loading: ArrayLike | Sequence[float] | Callable[[Array], ArrayLike] = 1.0,
        drift: ArrayLike | Sequence[float] | Callable[[Array], ArrayLike] = 0.0,
        reversion: ArrayLike | Sequence[float] = 0.0,
        start: ArrayLike | Sequence[float] = 0.0,
        correlation: Numbers = 0.0,
        knock_out: Sequence[float] | Sequence[Sequence[float]] | None = None,
    ) -> None:
        self.volatility = number_or_function("volatility", volatility, 1)
        self.loading = number_or_function("loading", loading, 1)
        self.drift = number_or_function("drift", drift, 1)
        self.reversion = as_real("reversion", reversion, 1)
        self.start = as_real("start", start, 1)
        self.correlation = as_real("correlation", correlation, 2)
        parts = [_at(self.volatility, 0.0), _at(self.drift, 0.0), self.reversion, self.start]
        sizes = {x.size for x in [*parts, self.loading] if not callable(x)} - {1}
        sizes |= set(self.correlation.shape)
        if len(sizes) > 1:
            raise ValueError(f"A factor's terms disagree on its variables: {sorted(sizes)}.")
        self.variables = max(sizes, default=1)
        if self.variables > _MOST_VARIABLES:
            raise ValueError(f"A factor has at most four variables, got {self.variables}.")
        self.knock_out = None if knock_out is None else _box(knock_out, self.variables)

    def check(self) -> Valid:
        valid = require("volatility", _at(self.volatility, 0.0), "positive", lambda x: x > 0)
        valid &= require("drift", _at(self.drift, 0.0), "finite") & super().check()
        valid &= self._check_correlation()
        lower, upper = np.transpose(self.knock_out or [(-np.inf, np.inf)])
        wanted = "inside knock_out" if self.knock_out else "finite"
        return valid & require("start", self.origin, wanted, lambda x: (x > lower) & (x < upper))

    def _check_correlation(self) -> Valid:
        """The PDE must be parabolic, so the matrix cannot be singular."""
        if self.correlation.ndim:
            valid = check_correlation(self.correlation, self.variables)
            least = xp.linalg.eigvalsh(known(self.correlation))[0]
            return valid & ensure(least > 0, "A factor's correlation must be positive definite.")
        least = -1 / max(self.variables - 1, 1)
        wanted = f"between {least:g} and 1"
        return require("correlation", self.correlation, wanted, lambda x: (x > least) & (x < 1))

    @property
    def origin(self) -> Float[Array, " variables"]:
        return jnp.broadcast_to(self.start, self.variables)

    def drift_at(self, time: ArrayLike) -> Float[Array, " variables"]:
        """Without the reversion."""
        return jnp.broadcast_to(_at(self.drift, time), self.variables)

    def covariance_at(self, time: ArrayLike) -> Float[Array, "variables variables"]:
        """Of dY, for each unit of time."""
        volatility = jnp.broadcast_to(_at(self.volatility, time), self.variables)
        correlation = jnp.where(np.eye(self.variables, dtype=bool), 1, self.correlation)
        return volatility[:, None] * correlation * volatility

    def multiplier(self, y: Float[Array, " variables"]) -> Float[Array, ""]:
        """What the intensities are multiplied by."""
        if callable(self.loading):
            return jnp.asarray(self.loading(y), y.dtype).reshape(())
        return jnp.exp(jnp.sum(self.loading * y))


def _at(value: Coefficient, time: ArrayLike) -> Array:
    return jnp.asarray(value(time), float) if callable(value) else value


def _box(
    sides: Sequence[float] | Sequence[Sequence[float]], variables: int
) -> tuple[tuple[float, float], ...]:
    box = np.atleast_2d(np.asarray(sides, float))
    if box.shape != (variables, 2) or not np.isfinite(box).all() or (np.diff(box) <= 0).any():
        raise ValueError(f"knock_out must be {variables} finite (lower, upper) pairs, got {sides}.")
    return tuple((lower, upper) for lower, upper in box.tolist())
