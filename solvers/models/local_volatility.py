"""Correlated assets, each with the local volatility of its own surface."""

from collections.abc import Sequence
from typing import Protocol, final, runtime_checkable

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import xp

from ..checks import as_real, check_length
from .curves import SAME_TIME, Curve, Term
from .dynamics import AbstractEquity, equity_fields
from .parameters import Numbers
from .surface import OptionQuotes, VolatilitySurface
from .surface_tables import as_known_array, variance_tables
from .tabulated import ForwardRates, Tables, TabulatedVolatility

_FOREVER = 1000.0  # years
_LEAST_PIECES = 32


@runtime_checkable
class QuotesWithSpot(Protocol):
    """What `read_quotes` returns."""

    @property
    def quotes(self) -> OptionQuotes: ...

    @property
    def spot(self) -> float: ...


Smile = VolatilitySurface | QuotesWithSpot


@final
class LocalVolatility(AbstractEquity):
    """dS_i / S_i = (rate - dividend_i) dt + sigma_i(S_i, t) dW_i, with correlated W.

    `surfaces` has for each asset a `VolatilitySurface`, or what `read_quotes` returns. By default
    `spot` is theirs, `rate` is that of the longest, and `dividend` keeps each one's forwards at
    that rate. Given, they move the market while sigma stays the same function of the price and the
    time, as they do for the Greeks. Vega is the effect of raising all of one asset's quoted
    volatilities, and a gradient has the vega to each. See docs/local-volatility.md.
    """

    surfaces: tuple[VolatilitySurface, ...]
    spot: Float[Array, " assets"]
    rate: Term
    dividend: Term
    correlation: Array
    dividends: None = eqx.field(repr=False)  # the surfaces' forwards allow for them

    def __init__(
        self,
        surfaces: Smile | Sequence[Smile],
        correlation: Numbers = 0.0,
        *,
        spot: Numbers | None = None,
        rate: ArrayLike | Curve | None = None,
        dividend: Numbers | Curve | None = None,
    ) -> None:
        many = isinstance(surfaces, Sequence) and not isinstance(surfaces, QuotesWithSpot | str)
        self.surfaces = each = tuple(map(_as_surface, surfaces if many else [surfaces]))  # type: ignore[arg-type]
        if not each:
            raise ValueError("surfaces must have one surface for each asset, and is empty.")
        spot = as_real("spot", [x.spot for x in each] if spot is None else spot, 1)
        check_length("spot", spot, len(each))
        if rate is None:
            longest = max((x.layout for x in each), key=lambda x: x.times[-1])
            rates = np.r_[longest.zero_rates, longest.zero_rates[-1]]
            rate = Curve(np.r_[longest.times, _FOREVER], rates)
        rate = rate if isinstance(rate, Curve) else as_real("rate", rate)
        dividend = _keeping_forwards(each, rate) if dividend is None else dividend
        spots = xp.broadcast_to(spot, len(each))
        for name, value in equity_fields(rate, correlation, spot=spots, dividend=dividend).items():
            setattr(self, name, value)
        self.dividends = None

    def shifted(self, change: Numbers) -> "LocalVolatility":
        """With `change`, a number or one for each asset, added to every quoted volatility."""
        change = as_real("change", change, 1)
        check_length("change", change, self.assets)
        pairs = zip(self.surfaces, xp.broadcast_to(change, self.assets), strict=True)
        return eqx.tree_at(lambda m: m.surfaces, self, tuple(x.shifted(by) for x, by in pairs))

    def subset(self, assets: Sequence[int]) -> "LocalVolatility":
        """The market of these assets alone, counted from 0, in this order."""
        surfaces, chosen = [self.surfaces[i] for i in assets], np.asarray(assets, int)
        correlation, dividend = self.correlation, self.dividend
        if correlation.ndim:
            correlation = xp.asarray(correlation)[np.ix_(chosen, chosen)]
        if not isinstance(dividend, Curve):
            dividend = xp.asarray(dividend)[chosen]
        elif dividend.values.ndim == 2:
            dividend = Curve(dividend.times, xp.asarray(dividend.values)[:, chosen])
        spot = xp.asarray(self.spot)[chosen]
        return LocalVolatility(surfaces, correlation, spot=spot, rate=self.rate, dividend=dividend)

    def tabulated(self) -> TabulatedVolatility:
        layouts = [x.layout for x in self.surfaces]
        # A last slice, from the last maturity on, repeats the variance and has the zero rate.
        count = _padded(max(len(x.times) for x in layouts) + 1)
        fitted = [variance_tables(x.layout, x.volatility) for x in self.surfaces]
        variance, response = (
            xp.stack([xp.pad(x, [(0, count - len(x)), (0, 0)], "edge") for x in tables])
            for tables in zip(*fitted, strict=True)
        )
        growths = [
            _forward_rates(
                np.r_[x.times, _FOREVER], x.growth_rates[[*range(len(x.times)), -1]], count
            )
            for x in layouts
        ]
        rate, rates, rate_end = _split(self.rate, ())
        dividend, dividends, dividend_end = _split(self.dividend, (self.assets,))
        tables = Tables(
            variance,
            response,
            xp.array([[x.width] for x in layouts]),
            xp.array([x.spot for x in layouts]),
            jax.tree.map(lambda *x: np.stack(x), *growths),
            xp.array([x.times[-1] for x in layouts]),
            rates,
            dividends,
            xp.array([rate_end, dividend_end]),
        )
        fields = self.spot, np.zeros(self.assets), rate, dividend, self.correlation, tables
        return TabulatedVolatility(*jax.tree.map(as_known_array, fields))

    def step(
        self, returns: Array, factors: Array, start: Array, end: Array, normals: Array
    ) -> tuple[Array, Array]:
        return self.tabulated().step(returns, factors, start, end, normals)

    def steps_per_year(self) -> int:
        return self.tabulated().steps_per_year()

    def events(self, maturity: float) -> tuple[float, ...]:
        return self.tabulated().events(maturity)


def _as_surface(given: Smile) -> VolatilitySurface:
    if isinstance(given, VolatilitySurface):
        return given
    if isinstance(given, QuotesWithSpot):
        return VolatilitySurface.from_quotes(given.quotes, given.spot)
    raise TypeError(
        "surfaces must each be a VolatilitySurface, or what read_quotes returns; got "
        f"{given!r:.60}. For files, use read_surfaces."
    )


def _keeping_forwards(surfaces: Sequence[VolatilitySurface], rate: Term) -> Curve:
    """The dividend yields with which each surface's forwards follow from `rate`."""
    layouts, ends = (
        [x.layout for x in surfaces],
        rate.times if isinstance(rate, Curve) else [_FOREVER],
    )
    times = np.unique(np.concatenate([ends, *(x.times for x in layouts)]))
    times = times[
        (np.diff(times, append=np.inf) > 2 * SAME_TIME) & (times <= ends[-1] + 2 * SAME_TIME)
    ]
    growth = np.stack([x.accumulated(x.growth_rates, times) / times for x in layouts], axis=1)
    if isinstance(rate, Curve):
        if rate.values.ndim > 1:
            raise ValueError("rate must have one value for each time.")
        totals = xp.pad(xp.multiply(rate.values, np.array(ends)), (1, 0))
        rate = (xp.interp(times, np.r_[0, ends], totals) / times)[:, None]
    return Curve(times, xp.subtract(rate, growth))


def _padded(count: int) -> int:
    return max(_LEAST_PIECES, 1 << (count - 1).bit_length())


def _forward_rates(times: np.ndarray, zero_rates: ArrayLike, count: int) -> ForwardRates:
    """`count` pieces, of which the last that is in use has no end. Times are on the last axis."""
    knots, totals = np.r_[0, times], xp.multiply(zero_rates, times)
    rates = xp.diff(totals, prepend=0 * totals[..., :1]) / np.diff(knots)
    spare = [(0, 0)] * (rates.ndim - 1) + [(0, count - len(times))]
    knots = np.r_[knots[:-1], _FOREVER + np.arange(count - len(times) + 1)]
    return ForwardRates(knots, xp.pad(rates, spare))


def _split(term: Term, shape: tuple[int, ...]) -> tuple[ArrayLike, ForwardRates, float]:
    """A constant and a curve that add up to it, and where it ends."""
    curve = term if isinstance(term, Curve) else Curve([_FOREVER], [0.0])
    values = xp.broadcast_to(xp.asarray(curve.values).T, (*shape, len(curve.times)))
    rates = _forward_rates(np.array(curve.times), values, _padded(len(curve.times)))
    return np.zeros(shape) if isinstance(term, Curve) else term, rates, curve.times[-1]
