"""What the PDEs of one asset read from a market. Each quantity is an integral between two times."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..models.curves import SAME_TIME, Curve, Dividends, accumulated
from ..models.dynamics import BlackScholesCurves, safe_sqrt
from ..models.quanto import Quanto, fields_of
from ..models.tabulated import TabulatedVolatility

Lognormal = BlackScholesCurves | TabulatedVolatility
_WALK = 12  # steps of half a deviation
_MOST_REACH = 8.0  # in the log price; beyond it a value is linear, however wild the smile


class Coefficients(NamedTuple):
    model: Lognormal | Quanto

    @property
    def asset(self) -> Lognormal:
        asset = self.model.market if isinstance(self.model, Quanto) else self.model
        assert isinstance(asset, Lognormal)
        return asset

    @property
    def is_local(self) -> bool:
        return isinstance(self.asset, TabulatedVolatility)

    @property
    def spot(self) -> Array:
        return self.asset.spot[0]

    @property
    def dividends(self) -> Dividends | None:
        return self.asset.dividends

    @property
    def end(self) -> Array | float:
        """Of the shortest curve."""
        curves = (x for x in fields_of(self.model).values() if isinstance(x, Curve))
        end, asset = min((x.times[-1] for x in curves), default=np.inf), self.asset
        if isinstance(asset, TabulatedVolatility):
            return jnp.minimum(end, asset.tables.curves_end.min())
        return end

    def interest(self, start: Array, end: Array) -> Array:
        model = self.model
        if isinstance(model, TabulatedVolatility):
            return model.rate * (end - start) + model.tables.rate.integral(start, end)
        return accumulated(model.rate, start, end)

    def carry(self, start: Array, end: Array) -> Array:
        """The asset's own rate less its dividend yield."""
        asset = self.asset
        if isinstance(asset, TabulatedVolatility):
            found = asset.growth(start, end)
        else:
            found = accumulated(asset.rate, start, end) - accumulated(asset.dividend, start, end)
        if isinstance(self.model, Quanto):
            found += self.model.spread(start, end)
        return found.reshape(())

    def variance(self, log_prices: Float[Array, " nodes"], start: Array, end: Array) -> Array:
        """One number, unless it depends on the price."""
        asset = self.asset
        if isinstance(asset, BlackScholesCurves):
            return accumulated(asset.volatility, start, end, 2).reshape(())
        later = jnp.where(end > start, end, start + 1)
        return asset.variance(log_prices[None], start, later)[0] * (end - start)

    def quanto_drift(self, variance: Array, start: Array, end: Array) -> Array | float:
        if not isinstance(self.model, Quanto):
            return 0.0
        return self.model.shift(start, end)[0] * safe_sqrt(variance)

    def spreading(self, start: Array, end: Array) -> tuple[Array, Array | float]:
        """The variance at the forward, and how many times further than that a smile takes paths."""
        centre = (jnp.log(self.spot) + self.carry(start, end) / 2)[None]
        variance = self.variance(centre, start, end).reshape(())
        if not self.is_local:
            return variance, 1.0

        def outwards(logs: Array, _: None) -> tuple[Array, None]:
            signs = np.array([-0.5, 0.5], logs.dtype)
            return logs + signs * safe_sqrt(self.variance(centre + logs, start, end)), None

        reach = jnp.abs(lax.scan(outwards, jnp.zeros(2, variance.dtype), length=_WALK)[0]).max()
        reach = jnp.minimum(reach, _MOST_REACH)
        return variance, jnp.maximum(reach / (_WALK / 2 * jnp.sqrt(variance + 1e-30)), 1)

    def anchored(self, times: Float[Array, " times"]) -> Float[Array, " times"]:
        """Falling times, of which only those in the first and the last slice follow the two ends.

        Steps that slid across the jumps of a local volatility would make theta noisy.
        """
        asset, fixed = self.asset, lax.stop_gradient(times)
        if not isinstance(asset, TabulatedVolatility):
            return times
        knots, end, start = lax.stop_gradient(asset.tables.growth.knots[0]), fixed[0], fixed[-1]
        last = jnp.max(jnp.where((knots > start) & (knots < end - SAME_TIME), knots, start))
        first = jnp.min(jnp.where((knots < end) & (knots > start + SAME_TIME), knots, end))
        shares = jnp.stack([fixed - last, first - fixed]).clip(0)
        shares /= jnp.maximum(jnp.stack([end - last, first - start]), 1e-30)[:, None]
        return fixed + shares[0] * (times[0] - end) + shares[1] * (times[-1] - start)

    def moved(self, **shifts: Array) -> "Coefficients":
        """With these added to the model's fields. A curve moves as a whole."""
        fields = [jax.tree.map(x.__add__, getattr(self.model, name)) for name, x in shifts.items()]
        return Coefficients(
            eqx.tree_at(lambda m: [getattr(m, x) for x in shifts], self.model, fields)
        )
