"""Aggregation of a market by the principal components of its covariance.

See Hilber, Kehtari, Schwab and Winter (2010), sections 2.1.2 to 2.1.4 and Remark 2.2.
"""

import numbers
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import check_count, lapack
from jaxtensor.runtime import ensure_concrete, error_if, if_known, known, refusing_derivatives, xp

from ..models.black_scholes import BlackScholes
from .generator import correlation_matrix

_FIXED = "The components themselves have no derivative here. Differentiate aggregated(...)."
_ONCE = "An aggregated market has a first derivative only in the volatilities and the correlation."
_TIED = (
    "A kept and a dropped component have the same variance, or an asset keeps none, so the "
    "aggregated market has no derivative in the volatilities or the correlation."
)


@final
class PrincipalComponents(eqx.Module):
    """Those of the yearly covariance of a `BlackScholes` market's log prices, the largest first.

    Among components of equal variance the choice of directions is arbitrary.
    """

    market: BlackScholes

    def __check_init__(self) -> None:
        if not isinstance(self.market, BlackScholes):
            raise TypeError(f"market must be a BlackScholes, got {type(self.market).__name__}.")

    @property
    def variances(self) -> Float[Array, " assets"]:
        """The covariance's eigenvalues."""
        return self._refusing(self._eigenpairs()[0])

    @property
    def vectors(self) -> Float[Array, "assets assets"]:
        """Its unit eigenvectors, as columns."""
        return self._refusing(self._eigenpairs()[1])

    @property
    def recovery_ratios(self) -> Float[Array, " assets"]:
        """The share of the total variance in the first 1, 2, ... components."""
        sums = xp.cumsum(self.variances)
        return xp.where(sums[-1] > 0, sums, 1) / xp.where(sums[-1] > 0, sums[-1], 1)

    def scales(self, epsilon: float) -> tuple[range, ...]:
        """Groups of components. Each has those above `epsilon` times the largest variance left.

        So the first is the epsilon-aggregate, and the others are those of its residual, in turn.
        Components without variance are in no group.
        """
        if not (isinstance(epsilon, numbers.Real) and 0 <= float(epsilon) < 1):
            raise ValueError(f"epsilon must be at least 0 and below 1, got {epsilon!r}.")
        variances = self._eigenpairs()[0]
        ensure_concrete("scales needs known values. Call it outside jit and vmap.", variances)
        values, found, first = np.asarray(variances), [], 0
        while first < len(values) and values[first] > (noise := _noise(values)):
            count = int(np.sum(values > max(epsilon * values[first], noise)))
            # Rounding must not part components of equal variance.
            found.append(range(first, int(np.sum(values > max(values[count - 1] - noise, noise)))))
            first = found[-1].stop
        return tuple(found)

    def aggregated(self, components: int | Iterable[int]) -> BlackScholes:
        """The market that only these components drive, or this many leading ones.

        It has the same forwards. A price in it differs by the order of the variance left out, which
        no method counts in its error.
        """
        market, (values, vectors) = self.market, self._eigenpairs()
        kept = _mask(components, market.assets)
        root = vectors * xp.sqrt(values * kept)
        covariance = xp.matmul(root, root.T)
        is_still = xp.diag(covariance) <= _noise(values)
        # The change of a function of a symmetric matrix is by its divided differences.
        gaps, is_split = values[:, None] - values, kept[:, None] != kept
        is_tied = is_split & (abs(gaps) <= _noise(values))
        rises = (values * kept)[:, None] - values * kept
        slopes = xp.where(is_split, rises / xp.where(is_split & ~is_tied, gaps, 1), kept)
        moving = refusing_derivatives(_ONCE, self._covariance(), beyond=1)
        moving = refusing_derivatives(_TIED, moving, 0, is_tied.any() | is_still.any(), ValueError)
        change = slopes * xp.matmul(vectors.T, xp.matmul(moving - known(moving), vectors))
        covariance = covariance + xp.matmul(vectors, xp.matmul(change, vectors.T))
        deviations = xp.sqrt(xp.where(is_still, 1, xp.diag(covariance)))
        correlation = covariance * xp.outer(~is_still / deviations, ~is_still / deviations)
        correlation = xp.where(np.eye(market.assets, dtype=bool), 1, correlation)
        volatility = deviations * ~is_still
        return BlackScholes(market.spot, volatility, market.rate, market.dividend, correlation)

    def _covariance(self) -> Array:
        volatility = xp.asarray(self.market.volatility)
        return correlation_matrix(self.market) * xp.outer(volatility, volatility)

    def _eigenpairs(self) -> tuple[Array, Array]:
        covariance = known(self._covariance())
        invalid = xp.logical_not(known(self.market).check())
        covariance = error_if(covariance, invalid, "The market is invalid.")
        pairs: Any = if_known(np.linalg.eigh, covariance, otherwise=None)
        values, vectors = pairs or lapack.eigh(covariance)
        signs = xp.where(vectors.sum(axis=0) < 0, -1, 1).astype(vectors.dtype)
        return xp.maximum(values[::-1], 0), (vectors * signs)[:, ::-1]

    def _refusing(self, fixed: Array) -> Array:
        return fixed + 0 * refusing_derivatives(_FIXED, self._covariance())[0, 0]


def _noise(values: Array | np.ndarray) -> Array | np.ndarray:
    return 20 * jnp.finfo(values.dtype).eps * values[0]


def _mask(components: int | Iterable[int], assets: int) -> np.ndarray:
    if isinstance(components, Iterable) and getattr(components, "shape", None) != ():
        chosen = np.array(list(components))
    else:
        chosen = np.arange(min(check_count("components", components, 0), assets + 1))
    if chosen.size and (chosen.dtype.kind not in "iu" or not np.isin(chosen, range(assets)).all()):
        raise ValueError(
            f"components must be a count of at most {assets}, or indices below that; got "
            f"{components!r}."
        )
    return np.isin(range(assets), chosen)
