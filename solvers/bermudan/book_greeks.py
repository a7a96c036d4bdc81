"""The Greeks of a book's trade: on fewer paths, and by code that other trades share."""

import dataclasses
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxtensor.runtime import in_numpy

from ..estimates import Greeks, SecondOrder
from ..models.black_scholes import BlackScholes
from ..models.correlation import AbstractRoot, MatrixRoot
from ..montecarlo.greeks import GreekControls, simulated_greeks
from ..montecarlo.likelihood import likelihood_greeks
from ..montecarlo.padded_notes import PaddedNote
from ..montecarlo.padding import pad, replaced
from ..montecarlo.path_margins import may_jump
from ..montecarlo.paths import LEAST_CHUNK
from ..montecarlo.problem import Contract, PricingProblem
from ..montecarlo.valuation import PolicyValuation
from .feature_selection import padded_policy
from .policy import RegressionPolicy


def book_greeks(
    valuation: PolicyValuation,
    contract: Contract,
    price: Array,
    controls: GreekControls,
    heston: bool,
) -> Greeks:
    if isinstance(contract, PaddedNote):
        given = contract.assets, contract.layout.last_step, controls.rtol
        return likelihood_greeks(valuation, price, *given, partial(controls.progress, "greeks"))
    jumps, assets = may_jump(valuation.problem, valuation.plan), valuation.paths.assets
    valuation = valuation.for_greeks(controls.rtol, jumps, in_book=True)
    wide = _padded(valuation) or valuation
    found = simulated_greeks(
        wide.problem, wide, controls._replace(rtol=None), SecondOrder(), heston
    )
    if wide is valuation:
        return found
    return jax.tree.map(lambda x: np.asarray(x)[(slice(assets),) * x.ndim], found)


def _padded(valuation: PolicyValuation) -> PolicyValuation | None:
    """On both grids, with spare assets and dates; or None if it cannot be padded.

    The problem has no payoff, since the features hold it as data.
    """
    (market, _, maturity, _), plan, own = valuation[:3]
    paths, policy = padded_policy(own, valuation.policy)
    if getattr(paths, "last_in_use", None) is None or paths.block < LEAST_CHUNK:
        return None
    if (own.dates == 1 and plan.today) or jax.device_get(own.root).is_nearly_singular():
        return None
    assert isinstance(market, BlackScholes) and isinstance(policy, RegressionPolicy)
    market, root = jax.device_put(_wider(market, paths.root, paths.assets))
    return valuation._replace(
        problem=PricingProblem(market, None, maturity),  # type: ignore[arg-type]
        plan=replaced(plan, fractions=paths.fractions, rank=paths.assets),
        paths=dataclasses.replace(paths, root=root, largest_block=own.largest_block),
        policy=policy,
        quasi=True,
        fused=True,
        coarse=valuation.coarse and _padded(valuation.coarse),
    )


@in_numpy
def _wider(
    market: BlackScholes, root: AbstractRoot, assets: int
) -> tuple[BlackScholes, AbstractRoot]:
    """With spare assets that are independent and never move; `root` has none of their noise."""
    spare, correlation = np.arange(assets) >= market.assets, market.correlation
    if isinstance(root, MatrixRoot):  # for its eigenvectors, which the correlation's gradient needs
        roots, vectors = np.linalg.eigh(root.matrix + np.diag(spare))
        root = MatrixRoot(roots[::-1], vectors[:, ::-1], root.matrix)  # type: ignore[arg-type]
    if correlation.ndim:
        correlation = pad(correlation, assets, assets) + np.diag(spare)
    fields = {name: pad(getattr(market, name), assets) for name in ("volatility", "dividend")}
    spot = pad(market.spot, assets, fill=1)
    return replaced(market, spot=spot, correlation=correlation, **fields), root
