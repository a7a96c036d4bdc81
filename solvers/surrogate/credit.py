"""The prices of a pool's tranches, as the function that a surrogate samples."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtensor import Solution
from jaxtensor.extend import as_box
from jaxtensor.runtime import is_eager, known

from .. import pricing
from ..contracts.tranches import AbstractTranched
from ..differences import map_solves
from ..messages import suggestion
from ..models.pool import CreditPool
from .variables import Ranges

_POOL = ("rate", "intensity", "recovery", "contagion", "copula_correlation")
_FACTOR = ("volatility", "loading", "drift", "reversion", "start")


class TranchePricer:
    """Prices as a function of some single numbers of a pool. `prepare` may refit each pool."""

    def __init__(
        self,
        pool: CreditPool,
        contract: AbstractTranched,
        vary: Ranges,
        method: object,
        prepare: Callable[[CreditPool], CreditPool] = lambda pool: pool,
    ) -> None:
        self._pool, self._contract, self._prepare = pool, contract, prepare
        self.method, self._box = pricing.choose_method(pool, contract, method), as_box(vary)
        single = [name for name, x in _numbers(pool).items() if getattr(x, "shape", None) == ()]
        for name, whole in zip(self._box.names, self._box.whole, strict=True):
            if name not in single:
                raise ValueError(f"{name} cannot vary.{suggestion(name, single)}")
            if whole:
                raise ValueError(f"{name} needs a (lower, upper) pair.")
        for corner in (self._box.lower, self._box.upper):
            self._placed(corner).__check_init__()
        count = len(contract.attach)
        self.variables = ({"tranche": range(count)} if count > 1 else {}) | dict(vary)
        self._solved: dict[bytes, tuple[np.ndarray, float]] = {}

    def _placed(self, point: Array | np.ndarray) -> CreditPool:
        values = [jnp.asarray(x, self._pool.intensity.dtype) for x in point]
        return eqx.tree_at(lambda p: [_numbers(p)[x] for x in self._box.names], self._pool, values)

    def _solve(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """One solve serves all the tranches."""
        if (key := point.tobytes()) not in self._solved:
            found = self._prices(point)
            self._solved[key] = np.asarray(found.value), float(found.stats.error.max())
        return self._solved[key]

    def _prices(self, point: Array | np.ndarray) -> Solution:
        return pricing.price(self._prepare(self._placed(point)), self._contract, self.method)

    def values(self, points: np.ndarray) -> Array | np.ndarray:
        several = "tranche" in self.variables
        if not is_eager(self._pool, self._contract):
            distinct, places = np.unique(points[:, several:], axis=0, return_inverse=True)
            inputs = known((self._pool, self._contract))
            found = map_solves(lambda x: self._prices(x).value, distinct, inputs)
            return found[places.ravel(), points[:, 0].astype(int) * several]
        return np.array([self._solve(x[several:])[0][int(x[0]) * several] for x in points])

    def error(self) -> float:
        """The largest that a solve has stated."""
        self._solve((self._box.lower + self._box.upper) / 2)
        return max(error for _, error in self._solved.values())


def _numbers(pool: CreditPool) -> dict[str, object]:
    numbers = {f"market.{name}": getattr(pool, name) for name in _POOL}
    return numbers | {f"market.factor.{x}": getattr(pool.factor, x, None) for x in _FACTOR}
