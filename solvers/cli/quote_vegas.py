"""The work of `price --quote-vegas`: the derivative of a price in each quoted volatility."""

from typing import Any

import equinox as eqx
import jax

from .. import pricing
from ..files.spec import Spec


def quote_vegas(spec: Spec, **given: Any) -> list[dict[str, Any]]:
    """For each asset, lists by quote. `given` has the keywords of `price`."""

    def price(surfaces: object) -> jax.Array:
        market = eqx.tree_at(lambda m: m.surfaces, spec.market, surfaces)
        return pricing.price(market, spec.option, spec.method, throw=False, **given).value

    surfaces = spec.market.surfaces  # type: ignore[union-attr]
    return [
        {
            "asset": name,
            "maturity": own.maturity.tolist(),
            "strike": own.strike.tolist(),
            "volatility": own.volatility.tolist(),
            "vega": gradient.volatility.tolist(),
        }
        for name, own, gradient in zip(
            spec.assets, surfaces, jax.grad(price)(surfaces), strict=True
        )
    ]
