"""The problems of Glau, Kressner and Statti (2020), shared by the surrogate experiments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from common import KEY, timed

import jaxtensor as jt
from jaxtensor import solvers as js
from jaxtensor.solvers.surrogate.variables import Terms, expanded, placed


class Case(NamedTuple):
    market: Any
    option: js.Option
    vary: dict[str, tuple[float, float]]
    method: Any

    def build(self, **options: Any) -> tuple[jt.Solution, float]:
        return timed(js.build_surrogate, *self, key=KEY, throw=False, **options)

    def points(self, count: int) -> np.ndarray:
        """Uniform in the box, and unrelated to those that a build draws."""
        lower, upper = np.transpose(list(self._box().values()))
        return np.random.default_rng(1).uniform(lower, upper, (count, len(lower)))

    def prices(self, points: np.ndarray, method: Any = None) -> np.ndarray:
        """Prices one at a time. A simulation gets paths of its own."""
        keys = list(jax.random.split(jax.random.key(1), len(points)))
        return np.array(list(map(self.pricer(method), points, keys)))

    def pricer(self, method: Any = None) -> Callable[[np.ndarray, jax.Array], jax.Array]:
        """Compiled, for a point and a key."""
        terms, names = Terms(self.market, self.option), tuple(self._box())

        @jax.jit
        def price(point: jax.Array, key: jax.Array) -> jax.Array:
            return js.price(*placed(terms, names, point), method or self.method, key=key).value

        return price

    def _box(self) -> dict[str, Any]:
        return expanded(Terms(self.market, self.option), self.vary)


HESTON = Case(
    js.Heston(1.0, v0=0.1, kappa=1.5, theta=0.1, sigma=0.3, rho=0.0, rate=0.01),
    js.Option(js.Put(1.0), 0.25, "american"),
    {
        "contract.strike": (0.9, 2.0),
        "market.rho": (-1.0, 1.0),
        "market.sigma": (0.2, 0.5),
        "market.kappa": (1.0, 2.0),
        "market.theta": (0.05, 0.2),
    },
    js.ADI(spot_nodes=50, variance_nodes=50, steps=40),
)
# Its strike is 1, since the price is homogeneous in the spot and the strike.
HESTON_IN_EIGHT = Case(
    HESTON.market,
    HESTON.option,
    {
        "market.spot": (0.5, 1.5),
        "contract.maturity": (0.1, 1.0),
        "market.v0": (0.02, 0.2),
        "market.rate": (0.01, 0.1),
    }
    | {f"market.{x}": HESTON.vary[f"market.{x}"] for x in ("theta", "kappa", "sigma", "rho")},
    js.ADI(spot_nodes=128, variance_nodes=32, steps=72),
)

# Table 3.5 by degree and assets: the first training set, each test set, and the largest share.
SETTINGS = {
    4: {5: (31, 31, 1e-1), 10: (78, 78, 1e-2), 15: (214, 214, 1e-5), 20: (763, 763, 1e-8)}
    | {25: (2086, 2086, 1e-11)},
    6: {5: (17, 17, 1e-1), 10: (282, 141, 1e-3), 15: (475, 475, 1e-6), 20: (798, 798, 1e-10)}
    | {25: (1341, 1341, 1e-15)},
}


def papers_basket(degree: int, assets: int, correlated: bool) -> tuple[Case, dict[str, Any], Any]:
    """The case, the options of its build, and the reference, which has ten times the paths."""
    initial, batch, share = SETTINGS[degree][assets]
    paths, rtol, rank = (10**3, 1e-2, 5) if degree == 4 else (10**4, 1e-3, 7)
    options = {
        "fit": jt.Completion(initial=initial, batch=batch, stagnation=1e-8),
        "degree": degree,
        "rtol": rtol,
        "max_rank": rank,
        "max_samples": int(share * (degree + 1) ** assets),
        "probes": 100,
    }
    return basket(assets, paths, correlated=correlated), options, js.MonteCarlo(paths=10 * paths)


def papers_heston(optimizer: str) -> dict[str, Any]:
    """The options of Table 3.2. The rounds go on to the paper's count of samples."""
    fit = jt.Completion(batch=805, optimizer=optimizer)
    sizes = {"degree": 10, "max_rank": 10, "max_samples": 2415, "probes": 243}
    return {"fit": fit, "rtol": 1e-6} | sizes


def basket(
    assets: int, paths: int, spots: tuple[float, float] = (1.0, 1.5), correlated: bool = False
) -> Case:
    """The paper does not print its random correlations; these are of random unit vectors."""
    rows = np.random.default_rng(assets).normal(size=(assets, assets))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    market = js.BlackScholes(np.ones(assets), 0.2, 0.0, 0.0, rows @ rows.T if correlated else 0.0)
    option = js.Option(js.BasketCall(1.0), 0.25)
    return Case(market, option, {"market.spot[*]": spots}, js.MonteCarlo(paths=paths))
