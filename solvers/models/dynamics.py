"""The models that are simulated step by step."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from jaxtensor import Solution
from jaxtensor.runtime import xp

from ..checks import Valid, as_real
from .black_scholes import BlackScholes
from .carry import common_carry
from .curves import Curve, Dividends, Term, accumulated, check_reach, check_term
from .heston import PARAMETERS, Heston, mean_decay
from .model import AbstractModel
from .parameters import Numbers, check_ranges, must_be, per_asset

_CRITICAL_PSI = 1.5  # Andersen's ratio of variance to squared mean, above which zero gets a mass
_TINY = 1e-12


class AbstractEquity(AbstractModel):
    """Assets whose forwards come from a rate, dividend yields and dividends on dates."""

    rate: eqx.AbstractVar[Term]
    dividend: eqx.AbstractVar[Term]
    dividends: eqx.AbstractVar[Dividends | None]

    def __check_init__(self) -> None:
        if not isinstance(self.dividends, Dividends | None):
            raise TypeError("dividends must be Dividends(times, ...). A yield is `dividend`.")
        self.check()

    def discount(self, time: Array) -> Array:
        return jnp.exp(-accumulated(self.rate, 0, time))

    def events(self, maturity: float) -> tuple[float, ...]:
        check_reach(maturity, rate=self.rate, dividend=self.dividend)
        return () if self.dividends is None else self.dividends.times

    def check(self) -> Valid:
        valid = super().check() & check_ranges(self) & check_term("rate", self.rate, None)
        valid &= check_term("dividend", self.dividend, self.assets)
        return valid if self.dividends is None else valid & self.dividends.check(self.assets)

    def with_carry(self, returns: Array, start: Array, end: Array) -> Array:
        growth = accumulated(self.rate, start, end) - accumulated(self.dividend, start, end)
        returns += growth.reshape(-1, 1)
        if self.dividends is None:
            return returns
        return self.dividends.paid(self.spot, returns, start, end)


def equity_fields(
    rate: ArrayLike | Curve, correlation: Numbers, **vectors: Numbers | Curve
) -> dict[str, Term]:
    """Curves as they are, and the rest with an entry for each asset."""
    curves = {name: x for name, x in vectors.items() if isinstance(x, Curve)}
    plain = {name: x for name, x in vectors.items() if not isinstance(x, Curve)}
    rows = {f"{n}'s row": x.values[0] for n, x in curves.items() if x.values.ndim == 2}
    arrays = per_asset(plain | rows, {"correlation": correlation})
    rate = rate if isinstance(rate, Curve) else as_real("rate", rate)
    return {name: x for name, x in arrays.items() if name not in rows} | curves | {"rate": rate}


@final
class BlackScholesCurves(AbstractEquity):
    """`BlackScholes` where `volatility`, `rate` and `dividend` may each be a `Curve`, and with
    `Dividends` on dates. Its steps are exact."""

    spot: Float[Array, " assets"]
    volatility: Term
    rate: Term
    dividend: Term
    correlation: Array
    dividends: Dividends | None

    def __init__(
        self,
        spot: Numbers,
        volatility: Numbers | Curve,
        rate: ArrayLike | Curve,
        dividend: Numbers | Curve = 0.0,
        correlation: Numbers = 0.0,
        *,
        dividends: Dividends | None = None,
    ) -> None:
        fields = equity_fields(
            rate, correlation, spot=spot, volatility=volatility, dividend=dividend
        )
        for name, value in (fields | {"dividends": dividends}).items():
            setattr(self, name, value)

    def step(
        self, returns: Array, factors: Array, start: Array, end: Array, normals: Array
    ) -> tuple[Array, Array]:
        variance = accumulated(self.volatility, start, end, 2).reshape(-1, 1)
        returns = returns - variance / 2 + safe_sqrt(variance) * normals
        return self.with_carry(returns, start, end), factors

    @property
    def is_flat(self) -> bool:
        terms = (self.volatility, self.rate, self.dividend)
        return self.dividends is None and not any(isinstance(term, Curve) for term in terms)

    def steps_per_year(self) -> None:
        return None

    def events(self, maturity: float) -> tuple[float, ...]:
        check_reach(maturity, volatility=self.volatility)
        # Across a change of volatilities, the correlation of the returns would be another.
        curve = self.volatility
        changes = curve.times if isinstance(curve, Curve) and curve.values.ndim == 2 else ()
        return (*super().events(maturity), *changes)

    def check(self) -> Valid:
        valid = check_term("volatility", self.volatility, self.assets, volatility=True)
        return super().check() & valid


@final
class MultiHeston(AbstractEquity):
    """Assets that each follow `Heston`, with a number or a list for each parameter.

    `correlation` is between the assets' Brownian motions. A variance depends on the other assets
    only through its own, by `rho`. `rate` and `dividend` may be a `Curve`.
    """

    spot: Float[Array, " assets"]
    v0: Float[Array, " assets"] = eqx.field(metadata=must_be("zero or positive"))
    kappa: Float[Array, " assets"] = eqx.field(metadata=must_be("zero or positive"))
    theta: Float[Array, " assets"] = eqx.field(metadata=must_be("zero or positive"))
    sigma: Float[Array, " assets"] = eqx.field(metadata=must_be("zero or positive"))
    rho: Float[Array, " assets"] = eqx.field(metadata=must_be("from -1 to 1"))
    rate: Term
    dividend: Term
    correlation: Array
    dividends: Dividends | None

    def __init__(
        self,
        spot: Numbers,
        *,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        sigma: Numbers,
        rho: Numbers,
        rate: ArrayLike | Curve,
        dividend: Numbers | Curve = 0.0,
        correlation: Numbers = 0.0,
        dividends: Dividends | None = None,
    ) -> None:
        variance = dict(zip(PARAMETERS, (v0, kappa, theta, sigma, rho), strict=True))
        fields = equity_fields(rate, correlation, spot=spot, dividend=dividend, **variance)
        for name, value in (fields | {"dividends": dividends}).items():
            setattr(self, name, value)

    @classmethod
    def from_calibrations(
        cls,
        calibrations: Sequence["Solution | MultiHeston"],
        correlation: Numbers = 0.0,
        *,
        rate: ArrayLike | Curve | None = None,
        until: float | None = None,
    ) -> "MultiHeston":
        """One market from a result of `calibrate` for each asset, or from its `.stats.market`.

        Each asset keeps the forwards of its quotes. Payments are discounted at `rate`, by default
        that of the longest quotes. The curves end with the shortest; with `until`, the last zero
        rates go on to that time.
        """
        each: list[Any] = [getattr(getattr(x, "stats", None), "market", x) for x in calibrations]
        if not each or not all(
            isinstance(x, cls) and x.assets == 1 and not x.dividends for x in each
        ):
            raise TypeError(
                "calibrations must list results of calibrate, made with maturities that are not "
                "traced. Their .value lacks the curves, so leave that off."
            )
        rate = rate if isinstance(rate, Curve | None) else as_real("rate", rate)
        carry = common_carry([x.rate for x in each], [x.dividend for x in each], rate, until)
        terms: dict[str, Any] = {
            x: xp.concatenate([getattr(one, x) for one in each]) for x in ("spot", *PARAMETERS)
        }
        return cls(**terms, rate=carry[0], dividend=carry[1], correlation=correlation)

    def factors(self) -> Array:
        return self.v0

    def steps_per_year(self) -> int:
        return 48

    def offsetting(self, normals: Array) -> Array:
        rho = jnp.clip(self.rho, -0.999, 0.999)[:, None]
        return -rho * lax.rsqrt(1 - rho**2) * normals

    def step(
        self, returns: Array, factors: Array, start: Array, end: Array, normals: Array
    ) -> tuple[Array, Array]:
        """The martingale-corrected QE scheme, arranged to need no 1 / sigma.

        Andersen (2008), doi:10.21314/JCF.2008.189.
        """
        kappa, theta, sigma, rho = (getattr(self, name)[:, None] for name in PARAMETERS[1:])
        own, other = jnp.split(normals, 2)
        time, across = end - start, safe_sqrt(1 - rho**2)
        decay, span = jnp.exp(-kappa * time), time * mean_decay(kappa * time)
        mean = theta + (factors - theta) * decay
        spread = safe_sqrt(span * (factors * decay + theta * (1 - decay) / 2))
        weight = rho * (1 + kappa * time / 2) - sigma * rho**2 * time / 4
        innovation, excess = _qe_step(mean, spread, sigma, weight, rho * own + across * other)
        total = jnp.maximum(
            theta * time + (factors - theta) * span + sigma * innovation * time / 2, 0
        )
        apart = across * safe_sqrt(total)
        returns += weight * innovation - excess + apart * (across * own - rho * other - apart / 2)
        return self.with_carry(returns, start, end), jnp.maximum(mean + sigma * innovation, 0)


def _qe_step(
    mean: Array, spread: Array, sigma: Array, weight: Array, normal: Array
) -> tuple[Array, Array]:
    """The next variance less its mean, over sigma; and the log of E exp(weight * that)."""
    relative = spread / (mean + _TINY)
    ratio = (sigma * relative) ** 2
    low = ratio <= _CRITICAL_PSI

    mild = jnp.where(low, ratio, 1)
    width = jnp.where(low, relative, 0) * lax.rsqrt(2 - mild + jnp.sqrt(4 - 2 * mild))
    linear = 2 * mean * width / (1 + (sigma * width) ** 2)
    square = linear * sigma * width / 2
    room = 1 - 2 * weight * square
    smooth = linear * normal + square * (normal**2 - 1)
    smooth_excess = (weight * linear) ** 2 / (2 * room) - weight * square

    alive = 2 / (jnp.where(low, 2, ratio) + 1)
    unit = jnp.where(low, 0, mean) / jnp.where(low, 1, sigma)
    tail = jnp.maximum(jnp.log(alive / (lax.erfc(normal * 0.5**0.5) / 2)), 0)
    moment = 1 - alive + alive / (1 - weight * unit / alive)
    excess = jnp.log(jnp.where(low, lax.rsqrt(room), moment))
    excess += jnp.where(low, smooth_excess, -weight * unit)
    return jnp.where(low, smooth, unit * (tail / alive - 1)), excess


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def as_stepped_model(market: BlackScholes | Heston | AbstractModel) -> AbstractModel:
    """Any market as a model that takes steps."""
    if isinstance(market, BlackScholes):
        return BlackScholesCurves(**vars(market))
    return MultiHeston(**vars(market)) if isinstance(market, Heston) else market.tabulated()
