"""The copula's correlation as the market quotes it: one for each base tranche."""

import datetime
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import ensure, known, xp

from ..checks import Valid, as_real, require
from .parameters import AbstractChecked, common_length, must_be

_Maturity = float | datetime.date | str
_SAME = 1e-6  # of the pool, or of a year


@final
class BaseCorrelations(AbstractChecked):
    """A pool's `copula_correlation` for each base tranche, which runs from 0 to `detach`.

    `maturity`, as for `Tranches`, is one for all or one for each. Without it they serve every
    maturity. Correlation is linear in the detachment and then in the maturity. Beyond the ends it
    is flat, and a price warns.
    """

    detach: Float[Array, " points"]
    correlation: Float[Array, " points"] = eqx.field(metadata=must_be("at least 0 and below 1"))
    maturity: tuple[_Maturity, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        detach: ArrayLike | Sequence[float],
        correlation: ArrayLike | Sequence[float],
        maturity: _Maturity | Sequence[_Maturity] | None = None,
    ) -> None:
        self.detach = as_real("detach", detach, 1).reshape(-1)
        self.correlation = as_real("correlation", correlation, 1).reshape(-1)
        each = np.asarray(maturity, object)
        shapes = {"detach": self.detach.shape, "correlation": self.correlation.shape}
        count = common_length("base correlations", shapes | {"maturity": each.shape})
        self.maturity = None if maturity is None else tuple(np.broadcast_to(each, count))

    def check(self) -> Valid:
        detach = xp.asarray(known(self.detach))
        valid = require("detach", detach, "above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
        return valid & self._increasing(self.maturity) & super().check()

    def interpolated(
        self, points: Array, years: np.ndarray, own_years: Sequence[float] | None
    ) -> tuple[Array, Array]:
        # The correlations at these detachments and maturities, and which of them are extrapolated.
        # `own_years` are the years to `maturity`, by the contract's conventions.
        self._increasing(own_years)  # a date and a tenor may be one maturity
        curves = self._curves(own_years)
        knots = sorted(curves)
        found, beyond = 0, (years < knots[0] - _SAME) | (years > knots[-1] + _SAME)
        beyond &= own_years is not None
        for knot, unit in zip(knots, np.eye(len(knots)), strict=True):
            share = np.interp(years, knots, unit)
            detach, values = (xp.asarray(x)[curves[knot]] for x in (self.detach, self.correlation))
            found = found + share * xp.interp(points, detach, values)
            outside = xp.less(points, detach[0] - _SAME) | xp.greater(points, detach[-1] + _SAME)
            beyond = beyond | (outside & (share > _SAME))
        return xp.asarray(found, self.correlation.dtype), xp.asarray(beyond)

    def _increasing(self, maturities: Sequence[Any] | None) -> Valid:
        detach = xp.asarray(known(self.detach))
        steps = xp.concatenate([xp.diff(detach[x]) for x in self._curves(maturities).values()])
        return ensure(steps > 0, "detach must increase at each maturity.").all()

    def _curves(self, maturities: Sequence[Any] | None) -> dict[Any, np.ndarray]:
        """The entries of each maturity."""
        each = np.array(maturities or [0.0] * len(self.detach), object)
        return {key: np.flatnonzero(each == key) for key in set(each)}
