"""The prices of many options on one asset, by a reference pricer or by a surrogate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtensor import ChebyshevTT
from jaxtensor.chebyshev.interpolant import along_first
from jaxtensor.tracing import is_concrete, known

from ..market.black import normalised
from ..market.heston import PARAMETERS, Heston, replaced
from ..market.quotes import Quotes, by_group, carry, groups
from .adi import ADI, AMERICAN, EUROPEAN
from .fourier import Fourier
from .record import facts_of, plain

Method = Fourier | ADI | ChebyshevTT

# The defaults for quotes, whose errors lie well within a bid and an ask.
COARSE_FOURIER, COARSE_ADI = Fourier(nodes=96), ADI(spot_nodes=96, variance_nodes=24, steps=32)


def prices(market: Heston, quotes: Quotes, method: Method) -> tuple[Array, Array]:
    """Each quote's price in the model, and its estimated error."""
    if isinstance(method, ChebyshevTT):
        numbers, error = _numbers(market, quotes), method.max_error or 0.0
        point = {name: numbers[name] for name in method.names if name != "quote"}
        if "quote" in method.names:  # the surrogate holds the premium for early exercise
            unit = premium_unit(market.spot, quotes.maturity)
            european, _ = prices(market, quotes, COARSE_FOURIER)
            return european + unit * along_first(method, point), unit * error
        return jnp.full(len(quotes), method(point)), jnp.full(len(quotes), error)
    rate, dividend = carry(market, quotes)
    log_forward, unit = normalised(market.spot, quotes.strike, quotes.maturity, rate, dividend)
    if isinstance(method, Fourier):
        maturities = by_group(quotes, quotes.maturity)
        value, difference = method.values(
            market, maturities, groups(quotes), log_forward, quotes.sign
        )
        return unit * value, unit * jnp.abs(lax.stop_gradient(difference))
    fine, coarse = (
        quotes.strike * jnp.exp(-rate * quotes.maturity) * _by_adi(*each, log_forward)
        for each in [(market, quotes, method, False), (market, quotes, method, True)]
    )
    return fine, jnp.abs(lax.stop_gradient(fine - coarse))


def premium_unit(spot: Array, maturity: Array) -> Array:
    """The vega at the money, so that one tolerance means as much at every expiry."""
    return spot * jnp.sqrt(maturity / (2 * np.pi))


def _by_adi(market: Heston, quotes: Quotes, method: ADI, halved: bool, log_forward: Array) -> Array:
    def solve(terms: tuple[Array, ...]) -> Any:
        maturity, rate, dividend, sign = terms
        exercise = AMERICAN if quotes.american else EUROPEAN
        own = replaced(market, rate=rate, dividend=dividend)
        return method.profile(own, maturity, sign, exercise, halved)

    # European calls share the puts' solve, by parity.
    sign = (quotes.sign if quotes.american else -np.ones(len(quotes))).astype(log_forward.dtype)
    terms = (quotes.maturity, *carry(market, quotes), jnp.asarray(sign))
    profiles = lax.map(solve, tuple(by_group(quotes, term) for term in terms))
    own = jax.tree.map(lambda part: part[groups(quotes)], profiles)
    values = jax.vmap(lambda profile, x: profile.at(x, floored=not halved))(own, log_forward)
    return values + (sign != quotes.sign) * jnp.expm1(log_forward)


def checked_method(market: Any, quotes: Any, method: Any) -> Method:
    """`method`, if it prices these quotes; or the default."""
    for name, given, kind in [("market", market, Heston), ("quotes", quotes, Quotes)]:
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be an instance of {kind.__name__}, got {given!r}.")
    if method is None:
        return COARSE_ADI if quotes.american else COARSE_FOURIER
    if not isinstance(method, Method):
        hint = " Pass its .value." if hasattr(method, "value") else ""
        raise TypeError(
            f"Quotes need Fourier, ADI or a ChebyshevTT, got {type(method).__name__}.{hint}"
        )
    if isinstance(method, ChebyshevTT):
        _check_surrogate(known(market), known(quotes), method)
    elif method.rtol is not None:
        raise ValueError("For quotes the grid is not refined, so set its size and not rtol.")
    elif isinstance(method, Fourier) and quotes.american:
        raise ValueError("Fourier prices European options only; use ADI.")
    return method


def fixed_terms(market: Heston, quotes: Quotes) -> dict[str, Any]:
    """What a surrogate of these quotes' premiums depends on, besides its variables."""
    return {name: plain(x) for name, x in _numbers(market, quotes).items()} | {
        "kind": plain(quotes.sign)
    }


def _numbers(market: Heston, quotes: Quotes) -> dict[str, Array]:
    rate, dividend = carry(market, quotes)
    return {f"market.{name}": getattr(market, name) for name in (*PARAMETERS, "spot")} | {
        "market.rate": rate,
        "market.dividend": dividend,
        "contract.strike": quotes.strike,
        "contract.maturity": quotes.maturity,
    }


def _check_surrogate(market: Heston, quotes: Quotes, surrogate: ChebyshevTT) -> None:
    numbers, facts = _numbers(market, quotes), facts_of(surrogate)
    premium = facts.get("quantity") == "premium"
    if strange := set(surrogate.names) - {*numbers, *["quote"] * premium}:
        raise ValueError(
            f"The surrogate's variable {min(strange)} is not one of {', '.join(numbers)}."
        )
    if premium and not quotes.american:
        raise ValueError("The surrogate is for American quotes, and these are European.")
    if facts.get("quantity") == "price":
        kinds = {"Call" if sign > 0 else "Put" for sign in quotes.sign}
        exercise = "american" if quotes.american else "european"
        wanted = ("Heston", exercise, " and ".join(sorted(kinds)), None)
        held = (facts["model"], facts["exercise"], facts["payoff"], facts["initial_levels"])
        if held != wanted:
            raise ValueError(f"The surrogate prices {held[:3]}, but the quotes need {wanted[:3]}.")
    for name, values in (numbers | {"kind": quotes.sign}).items():
        if not is_concrete(values):
            continue
        if name in surrogate.names:
            low, high = surrogate.box[name][0], surrogate.box[name][-1]
            outside = np.max(np.maximum(low - values, values - high)) > 1e-6 * (high - low)
            if outside and name.removeprefix("market.") not in PARAMETERS:
                raise ValueError(
                    f"The quotes have {name} from {np.min(values):g} to {np.max(values):g}, "
                    f"outside the surrogate's box, {low:g} to {high:g}."
                )
        elif (built := facts.get("numbers", {}).get(name)) is not None:
            several = isinstance(built, str)
            if not (plain(values) == built if several else np.allclose(values, built, 1e-7, 0)):
                value = "other values" if several else f"{built:g}"
                raise ValueError(f"The surrogate holds {name} fixed at {value}. Build another.")
