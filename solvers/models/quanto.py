"""Assets in other currencies than the one in which the contract pays."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, PyTree

from jaxtensor.runtime import xp

from ..checks import Valid, as_real
from .black_scholes import BlackScholes
from .curves import Curve, Term, accumulated, check_reach, check_term
from .dynamics import as_stepped_model, safe_sqrt
from .heston import Heston
from .model import AbstractModel
from .parameters import Numbers, check_ranges, must_be, per_asset


@final
class Quanto(AbstractModel):
    """`market`, for a contract that pays in another currency at a fixed rate of exchange.

    Each asset grows at its `foreign_rate`, and payments are discounted at `rate`; both default to
    the market's rate. An exchange rate is the price of the asset's currency in the contract's. It
    is lognormal with `fx_volatility`, and has `fx_correlation` with the asset, whose Brownian
    motion so gains the drift -fx_correlation x fx_volatility.

    All but `rate` are a number or one for each asset, and all but `fx_correlation` may be a
    `Curve`. The market's other fields can be read from here.
    """

    market: AbstractModel
    fx_volatility: Term
    fx_correlation: Float[Array, " assets"] = eqx.field(metadata=must_be("from -1 to 1"))
    rate: Term
    foreign_rate: Term
    _given: tuple[str, ...] = eqx.field(static=True, repr=False)  # the rates, if not the market's

    def __init__(
        self,
        market: BlackScholes | Heston | AbstractModel,
        fx_volatility: Numbers | Curve,
        fx_correlation: Numbers,
        *,
        rate: ArrayLike | Curve | None = None,
        foreign_rate: Numbers | Curve | None = None,
    ) -> None:
        self.market = _simulated(market)
        rates = {"rate": rate, "foreign_rate": foreign_rate}
        self._given = tuple(name for name, x in rates.items() if x is not None)
        own = vars(self.market).get("rate")
        if own is None and len(self._given) < 2:
            raise ValueError(f"{type(market).__name__} has no rate, so give rate and foreign_rate.")
        if isinstance(fx_correlation, Curve):
            raise TypeError("fx_correlation must be a number, or one for each asset.")
        terms: dict[str, Any] = {name: own if x is None else x for name, x in rates.items()}
        terms |= {"fx_volatility": fx_volatility, "fx_correlation": fx_correlation}
        shared = terms.pop("rate")
        self.rate = shared if isinstance(shared, Curve) else as_real("rate", shared)
        for name, value in terms.items():
            setattr(self, name, _for_each_asset(name, value, self.market.assets))

    def __check_init__(self) -> None:
        self._check_own()

    def __getattr__(self, name: str) -> Any:
        fields = vars(vars(self).get("market", self))
        if name not in fields:
            raise AttributeError(f"Neither Quanto nor its market has a field {name!r}.")
        return fields[name]

    @property  # type: ignore[misc]
    def spot(self) -> Array:  # type: ignore[override]
        """The market's."""
        return self.market.spot

    @property  # type: ignore[misc]
    def correlation(self) -> Array:  # type: ignore[override]
        """The market's, between the assets."""
        return self.market.correlation

    def step(
        self, returns: Array, factors: Array, start: Array, end: Array, normals: Array
    ) -> tuple[Array, Array]:
        return self.step_by(self.step_table(start, end), returns, factors, normals)

    def discount(self, time: Array) -> Array:
        return jnp.exp(-accumulated(self.rate, 0, time))

    def steps_per_year(self) -> int | None:
        return self.market.steps_per_year()

    def factors(self) -> Array:
        return self.market.factors()

    def events(self, maturity: float) -> tuple[float, ...]:
        check_reach(maturity, **{x: getattr(self, x) for x in (*self._given, "fx_volatility")})
        # A step's shift is exact only while both volatilities are constant.
        curves = (self.fx_volatility, getattr(self, "volatility", None))
        changes = [time for x in curves if isinstance(x, Curve) for time in x.times]
        return (*self.market.events(maturity), *changes)

    def check(self) -> Valid:
        return self.market.check() & self._check_own()

    # The rest serves the built-in methods, and is not public.

    @property
    def least_steps(self) -> int:
        return self.market.least_steps

    def roughness(self, step: float, maturity: float) -> float:
        return self.market.roughness(step, maturity)

    def offsetting(self, normals: Array) -> Array | None:
        return self.market.offsetting(normals)

    def tabulated(self) -> "Quanto":
        return eqx.tree_at(lambda m: m.market, self, self.market.tabulated())

    def step_table(self, start: Array, end: Array) -> PyTree:
        return self.shift(start, end), self.spread(start, end), self.market.step_table(start, end)

    def step_by(
        self, table: PyTree, returns: Array, factors: Array, normals: Array
    ) -> tuple[Array, Array]:
        shift, spread, own = table
        normals += jnp.pad(shift, (0, len(factors)))[:, None]
        return self.market.step_by(own, returns + spread[:, None], factors, normals)

    def spread(self, start: Array, end: Array) -> Float[Array, " assets"]:
        # The integral of each asset's own rate less the market's.
        replaced = jnp.log(self.market.discount(start) / self.market.discount(end))
        return accumulated(self.foreign_rate, start, end) - replaced

    def shift(self, start: Array, end: Array) -> Float[Array, " assets"]:
        # Girsanov's, of the assets' standard normals over a step.
        if isinstance(self.fx_volatility, Curve):
            deviation = safe_sqrt(accumulated(self.fx_volatility, start, end, 2))
        else:
            deviation = self.fx_volatility * safe_sqrt(end - start)
        return -self.fx_correlation * deviation

    def _check_own(self) -> Valid:
        valid = check_ranges(self) & check_term("rate", self.rate, None)
        valid &= check_term("fx_volatility", self.fx_volatility, self.assets, volatility=True)
        return valid & check_term("foreign_rate", self.foreign_rate, self.assets)


def fields_of(model: object) -> dict[str, Any]:
    """By name. A quanto has those of its market too."""
    return (vars(model.market) if isinstance(model, Quanto) else {}) | vars(model)


def field_name(path: jax.tree_util.KeyPath) -> str:
    """Of the entry of `fields_of` that holds the leaf at this path, in a model or a problem."""
    names = (getattr(key, "name", "") for key in path)
    return next((name for name in names if name != "market"), "market")


def _simulated(market: object) -> AbstractModel:
    if isinstance(market, Quanto) or not isinstance(market, BlackScholes | Heston | AbstractModel):
        raise TypeError(
            f"Quanto needs a market that is simulated and no Quanto, got a {type(market).__name__}."
        )
    model = market if isinstance(market, AbstractModel) else as_stepped_model(market)
    if type(model).path_discount is not AbstractModel.path_discount:
        raise TypeError(f"Quanto needs rates that are not random, unlike {type(model).__name__}'s.")
    return model


def _for_each_asset(name: str, value: Numbers | Curve, assets: int) -> Term:
    """So that a Greek has an entry for each."""
    if not isinstance(value, Curve):
        return per_asset({"the market": [0.0] * assets, name: value}, {})[name]
    if value.values.ndim == 2:
        return value
    return Curve(value.times, xp.repeat(xp.asarray(value.values)[:, None], assets, axis=1))
