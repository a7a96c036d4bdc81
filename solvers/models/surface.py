"""One asset's implied volatilities, and the local volatility that is fitted to them."""

import warnings
from collections.abc import Mapping
from typing import Protocol, final

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.runtime import ensure_concrete, is_concrete, known, xp

from ..checks import as_real, require
from .black import implied
from .curves import SAME_TIME, Curve, check_reach
from .parameters import Numbers, common_length
from .surface_fit import Fit
from .surface_layout import NODES, Layout, node_position
from .surface_tables import as_known_array, checked_fit

_SVI_QUOTES = 25  # for each slice

BEYOND = (
    "A volatility surface ends at the maturity {:g}, before {:g}. Beyond its end, its last local "
    "volatility and zero rates go on."
)


class OptionQuotes(Protocol):
    """`Quotes`, which a model cannot import."""

    strike: Array
    maturity: Array
    volatility: Array | None
    price: Array | None
    rate: Array | None
    dividend: Array | None
    weight: Array
    american: bool

    @property
    def sign(self) -> np.ndarray: ...


@final
class VolatilitySurface(eqx.Module):
    """A surface free of arbitrage, fitted to the implied volatilities of European options.

    Each argument but `spot` is a number, or one for each quote. `rate` and `dividend` are zero
    rates to each maturity, or a `Curve`; `forward` may replace `dividend`. `weight` multiplies a
    quote's error in the fit. `bid` and `ask` are volatilities, or NaN, and a wide quote counts for
    less. A warning counts the quotes that are missed. See docs/local-volatility.md.

    `volatility` is its one array, so a gradient holds there the vega to each quote. The fit always
    follows it.
    """

    volatility: Float[Array, " quotes"]
    layout: Layout = eqx.field(static=True)

    def __init__(
        self,
        strike: Numbers,
        maturity: Numbers,
        volatility: Numbers,
        *,
        spot: ArrayLike,
        rate: Numbers | Curve,
        dividend: Numbers | Curve | None = None,
        forward: Numbers | None = None,
        weight: Numbers = 1.0,
        bid: Numbers | None = None,
        ask: Numbers | None = None,
    ) -> None:
        if forward is not None and dividend is not None:
            raise ValueError("Give forward or dividend, not both.")
        if (bid is None) != (ask is None):
            raise ValueError("Give both bid and ask, or neither.")
        with jax.ensure_compile_time_eval():
            volatility = as_real("volatility", volatility, 1)
        given = dict(strike=strike, maturity=maturity, rate=rate, weight=weight, bid=bid, ask=ask)
        carry = {"dividend": 0.0 if dividend is None else dividend}
        terms = _columns("quotes", given | (carry if forward is None else {"forward": forward}))
        count = common_length("quotes", {"strike": _varying(terms), "volatility": volatility.shape})
        terms = {name: np.broadcast_to(x, count).copy() for name, x in terms.items()}
        self.layout = _layout(float(_fixed("spot", spot, 0)), terms)
        self.volatility = as_known_array(xp.broadcast_to(volatility, count))
        if is_concrete(values := known(volatility)):
            checked_fit(self.layout, np.broadcast_to(values, count))

    @classmethod
    def from_quotes(cls, quotes: OptionQuotes, spot: ArrayLike) -> "VolatilitySurface":
        """From European `Quotes`, with prices or volatilities, that hold their rates."""
        if quotes.american:
            raise ValueError(
                "A surface is fitted to European quotes. read_surfaces converts American ones."
            )
        if quotes.rate is None:
            raise ValueError("A surface's quotes need their rate.")
        dividend = 0.0 if quotes.dividend is None else quotes.dividend
        terms, volatility = (quotes.strike, quotes.maturity), quotes.volatility
        if volatility is None:
            if quotes.price is None:
                raise ValueError("A surface's quotes need a volatility or a price.")
            volatility, _ = implied(quotes.sign, quotes.price, spot, *terms, quotes.rate, dividend)
            wanted = "above the discounted intrinsic value, and below the most that it can pay"
            require("price", known(quotes.price), wanted, lambda _: known(volatility) > 0)
        weight = quotes.weight
        return cls(
            *terms, volatility, spot=spot, rate=quotes.rate, dividend=dividend, weight=weight
        )

    @classmethod
    def from_svi(
        cls,
        maturity: Numbers,
        *,
        a: Numbers,
        b: Numbers,
        rho: Numbers,
        m: Numbers,
        sigma: Numbers,
        spot: ArrayLike,
        forward: Numbers,
        discount: Numbers,
        k_min: Numbers | None = None,
        k_max: Numbers | None = None,
    ) -> "VolatilitySurface":
        """From slices whose total variance is a + b (rho (k - m) + sqrt((k - m)^2 + sigma^2)).

        k is log(strike / forward). Each slice gives 25 quotes from `k_min` to `k_max`, by default
        four deviations to either side. The fit removes any arbitrage between them.
        """
        given = dict(maturity=maturity, a=a, b=b, rho=rho, m=m, sigma=sigma, forward=forward)
        svi = _columns("slices", given | dict(discount=discount, k_min=k_min, k_max=k_max))
        for name, x in svi.items():
            require(name, x, "finite")
        for name in ("maturity", "forward", "discount"):
            require(name, svi[name], "positive", lambda x: x > 0)
        require("b", svi["b"], "zero or positive", lambda x: x >= 0)
        require("rho", svi["rho"], "from -1 to 1", lambda x: abs(x) <= 1)

        def variance(logs: np.ndarray) -> np.ndarray:
            away = logs - svi["m"]
            found = svi["a"] + svi["b"] * (svi["rho"] * away + np.hypot(away, svi["sigma"]))
            require("The total variance of slice", found.min(axis=0), "positive", lambda x: x > 0)
            return found

        deviation = np.sqrt(variance(np.zeros((1, 1)))[0])
        low, high = svi.get("k_min", -4 * deviation), svi.get("k_max", 4 * deviation)
        require("k_max", high, "above k_min", lambda x: x > low)
        ends = np.arcsinh(low / deviation), np.arcsinh(high / deviation)
        logs = deviation * np.sinh(np.linspace(*ends, _SVI_QUOTES))
        times, forwards = svi["maturity"], svi["forward"]
        each = forwards * np.exp(logs), times, np.sqrt(variance(logs) / times)
        rates = -np.log(svi["discount"]) / times
        *quotes, forwards, rates = (
            x.T.ravel() for x in np.broadcast_arrays(*each, forwards, rates)
        )
        return cls(*quotes, spot=spot, rate=rates, forward=forwards)

    @property
    def spot(self) -> float:
        """The price at which the quotes were made."""
        return self.layout.spot

    @property
    def strike(self) -> np.ndarray:
        """Of each quote."""
        return self.layout.strike

    @property
    def maturity(self) -> np.ndarray:
        """Of each quote."""
        return self.layout.maturity

    @property
    def forward(self) -> np.ndarray:
        """Of each quote."""
        return self.layout.forward

    @property
    def maturities(self) -> tuple[float, ...]:
        """The distinct ones, in order."""
        return tuple(self.layout.times.tolist())

    @property
    def misfit(self) -> np.ndarray:
        """For each quote, the surface's implied volatility less the quoted one."""
        return self._fit().misfit.copy()

    def implied_volatility(self, strike: ArrayLike, maturity: ArrayLike) -> np.ndarray:
        """That of the fitted surface. The arguments broadcast."""
        fit, (logs, times) = self._fit(), self._points(strike=strike, maturity=maturity)
        require("maturity", times, "positive", lambda x: x > 0)
        found, resolved = fit.implied_volatility(logs, times)
        if not resolved:
            warnings.warn(
                "Some of these options are worth less than a billionth of the forward. They get "
                "the volatility of the nearest strike that is worth more.",
                stacklevel=2,
            )
        return found

    def local_volatility(self, price: ArrayLike, time: ArrayLike) -> np.ndarray:
        """The volatility of the asset if it is at `price` at `time`. The arguments broadcast."""
        fit, (logs, times) = self._fit(), self._points(price=price, time=time)
        rows, position = (
            self.layout.times[:-1].searchsorted(times),
            node_position(logs, self.layout.width),
        )
        node = np.minimum(position.astype(int), NODES - 2)
        below, above = fit.variance[rows, node], fit.variance[rows, node + 1]
        return np.sqrt(below + (position - node) * (above - below))

    def shifted(self, change: ArrayLike) -> "VolatilitySurface":
        """The surface that is fitted once `change` is added to every quoted volatility."""
        moved = as_known_array(xp.add(self.volatility, change))
        if moved.shape != self.volatility.shape:
            raise ValueError("change must be a number, or one for each quote.")
        if is_concrete(values := known(moved)):
            checked_fit(self.layout, values)
        return eqx.tree_at(lambda s: s.volatility, self, moved)

    def _fit(self) -> Fit:
        message = (
            "Read a surface outside jit and grad. Derivatives in its quotes are those of a price."
        )
        ensure_concrete(message, self.volatility)
        return checked_fit(self.layout, self.volatility)

    def _points(self, **given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The log moneyness and the time."""
        ensure_concrete("Read a surface outside jit and grad.", given)
        levels, times = np.broadcast_arrays(*(np.asarray(x, float) for x in given.values()))
        (first, second), layout = given, self.layout
        require(first, levels, "positive", lambda x: x > 0)
        require(second, times, "zero or positive", lambda x: x >= 0)
        if np.any(times > layout.times[-1] + SAME_TIME):
            warnings.warn(BEYOND.format(layout.times[-1], times.max()), stacklevel=3)
        return np.log(levels / self.spot) - layout.accumulated(layout.growth_rates, times), times


def _fixed(name: str, value: object, most_axes: int = 1) -> np.ndarray:
    ensure_concrete(
        f"A surface's {name} must be fixed numbers, outside jit and grad. A price has derivatives "
        "in its volatility, and in the spot, rate and dividend of LocalVolatility.",
        value,
    )
    as_real(name, value, most_axes)  # for its errors alone: it may round to float32
    return np.array(value, float)


def _columns(items: str, given: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Those that are given, at one length. A curve is read at the maturities."""
    arrays = {n: _fixed(n, x) for n, x in given.items() if not isinstance(x, Curve | None)}
    count = common_length(items, {name: x.shape for name, x in arrays.items()})
    for name, curve in given.items():
        if isinstance(curve, Curve):
            times, knots = arrays["maturity"], np.r_[0, curve.times]
            check_reach(times.max(), **{name: curve})
            totals = np.r_[0, _fixed(name, curve.values)] * knots
            arrays[name] = np.interp(times, knots, totals) / np.maximum(times, SAME_TIME)
    return {name: np.broadcast_to(x, count) for name, x in arrays.items()}


def _varying(terms: dict[str, np.ndarray]) -> tuple[int, ...]:
    return terms["strike"].shape if len(terms["strike"]) > 1 else ()


def _layout(spot: float, terms: dict[str, np.ndarray]) -> Layout:
    require("spot", spot, "positive", lambda x: x > 0)
    require("strike", terms["strike"], "positive", lambda x: x > 0)
    require("maturity", terms["maturity"], "positive", lambda x: x > 2 * SAME_TIME)
    require("weight", terms["weight"], "zero or positive", lambda x: x >= 0)
    for name in {"rate", "dividend"} & set(terms):
        require(name, terms[name], "from -1 to 1 (5% is written 0.05)", lambda x: abs(x) <= 1)
    if not terms["weight"].any():
        raise ValueError("Some quote must have a weight above zero.")
    if "dividend" in terms:
        growth = (terms["rate"] - terms.pop("dividend")) * terms["maturity"]
        terms["forward"] = spot * np.exp(growth)
    require("forward", terms["forward"], "positive", lambda x: x > 0)
    wanted = "within a factor of 30 of the forward (strikes are in money, as the spot is)"
    nearest = np.abs(np.log(terms["strike"] / terms["forward"])).argmin()
    ratio = terms["strike"][nearest] / terms["forward"][nearest]
    require("Some strike", terms["strike"][nearest], wanted, lambda _: 1 / 30 < ratio < 30)
    spread = terms.pop("ask", 0 * terms["strike"]) - terms.pop("bid", 0)
    spread = np.where(np.isnan(spread), 0, spread)
    require("(ask - bid)", spread, "zero or positive", lambda x: x >= 0)
    terms["weight"] /= terms["weight"][terms["weight"] > 0].mean()
    return Layout(spot, half_spread=spread / 2, **terms)
