"""The entry point for calibrating any model."""

from collections.abc import Collection
from typing import TypedDict, Unpack, overload

from jaxtensor import ChebyshevTT, Solution
from jaxtensor.extend import raise_on_failure

from ..contracts.quotes import Quotes
from ..contracts.tranche_quotes import TrancheQuotes
from ..method import Method
from ..models.heston import Heston
from ..models.pool import CreditPool
from .heston import CalibrationStats, calibrate_heston
from .least_squares import Bounds, Optimizer, SearchSettings
from .tranches import TrancheFit, calibrate_pool

HestonFit = Solution[Heston, CalibrationStats]
PoolFit = Solution[CreditPool, TrancheFit]


class CalibrationOptions(TypedDict, total=False):
    optimizer: Optimizer
    bounds: Bounds | None
    fixed: Collection[str]
    rtol: float | None
    max_steps: int | None
    throw: bool


@overload
def calibrate(
    market: Heston,
    quotes: Quotes,
    method: Method | ChebyshevTT | None = None,
    **options: Unpack[CalibrationOptions],
) -> HestonFit: ...
@overload
def calibrate(
    market: CreditPool,
    quotes: TrancheQuotes,
    method: Method | None = None,
    **options: Unpack[CalibrationOptions],
) -> PoolFit: ...
def calibrate(
    market: Heston | CreditPool,
    quotes: Quotes | TrancheQuotes,
    method: Method | ChebyshevTT | None = None,
    *,
    optimizer: Optimizer = None,
    bounds: Bounds | None = None,
    fixed: Collection[str] = (),
    rtol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> HestonFit | PoolFit:
    """The market that fits the quotes best, starting from `market`.

    `optimizer` is any of optax's; by default the steps are Levenberg-Marquardt's. The parameters
    in `fixed` keep their values.

    Heston's model is fitted in implied volatility. `method` is any that prices `Quotes`, by default
    `Fourier` or `ADI`; or a surrogate, whose box then bounds the search too. The result works under
    `jit` and `vmap`, and is differentiable in the quotes, the spot, the rates and the fixed
    parameters. It has the rate and the dividend of `market`; `.stats.market` has the quotes' own.

    A `CreditPool` is fitted to `TrancheQuotes`, in the relative value of protection. The method
    must work under `jit` and `jvp`, and have `protection` and `annuity` among its stats.
    """
    names = [fixed] if isinstance(fixed, str) else fixed
    settings = SearchSettings(optimizer, bounds or {}, names, rtol, max_steps)
    solution: HestonFit | PoolFit
    if isinstance(market, CreditPool):
        solution = calibrate_pool(market, quotes, method, settings)
    else:
        solution = calibrate_heston(market, quotes, method, settings)
    return raise_on_failure(solution) if throw else solution
