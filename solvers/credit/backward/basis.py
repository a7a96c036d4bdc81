"""The functions of the default state: a few for each count of defaults, nested along the names.

They are orthonormal under a reference distribution for each count. The plain norm would weigh all
2**n states alike, and so ignore the likely ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxtensor.extend import einsum, enriched, graded, padded, reciprocal
from jaxtensor.runtime import compiled, xp

from .markov_chain import Contagion, defaulted_sums, live_sum

_AGES = 64
_MOST_HAZARD = 30  # beyond which a name's odds grow no faster than its age
_LEAST_SHARE = 0.05  # of the mean hazard, so that a safe name still has a sensitivity
_LEAST_ODDS = 1e-10
_LEAST_IMPORTANCE = 1e-8  # of a count
_LEAST_VARIANCE = 1e-3  # of the squared mean


class Basis(NamedTuple):
    cores: Float[Array, "names 2 counts rank rank"]
    logits: Float[Array, "names counts"]

    def widened(self, width: int) -> "Basis":
        return self._replace(
            cores=padded(xp.asarray(self.cores), (*self.cores.shape[:3], *[width] * 2))
        )

    def at(self, defaults: np.ndarray) -> Float[Array, "counts rank"]:
        """The functions in this state, in the row of its count."""
        counts, width = self.cores.shape[2:4]
        values = np.eye(width)[0]
        if defaults.any():
            path = np.asarray(self.cores)[np.arange(len(defaults)), defaults, np.cumsum(defaults)]
            values = np.linalg.multi_dot([values, *path])
        return np.outer(np.arange(counts) == defaults.sum(), values)  # type: ignore[return-value]


def reference_hazards(hazards: Array) -> Array:
    return xp.maximum(hazards, _LEAST_SHARE * hazards.mean() + _LEAST_ODDS)


@compiled
def constant_basis(hazards: Array, cures: Array, defaults: Array, counts: int) -> Basis:
    """The reference is that of independent names at the age when each count is typical of them.

    It starts from the state `defaults`. `hazards` and `cures` are the rates times the maturity.
    """
    hazards = reference_hazards(hazards)
    ages = jnp.geomspace(0.25, jnp.maximum(100 / hazards.mean(), 1), _AGES)[:, None]
    limited = jnp.minimum(ages * hazards, _MOST_HAZARD)
    live = jnp.log(ages * hazards * jnp.expm1(limited) / limited)
    gone = jnp.logaddexp(live, -jnp.log(cures / 4 + _LEAST_ODDS))
    log_odds = jnp.where(defaults, gone, live)
    typical = jnp.cumsum(jax.nn.sigmoid(log_odds), axis=1)
    tables = jax.vmap(lambda x: graded.product_logits(x, counts))(log_odds)
    places = jnp.sum(typical[1:, :, None] <= jnp.arange(counts), axis=0)
    logits = jnp.take_along_axis(tables, places[None], axis=0)[0]
    # The count after name j is at most j + 1, and there that name has defaulted.
    spare = jnp.arange(counts) - jnp.arange(1, len(hazards) + 1)[:, None]
    possible = jnp.stack([spare < 0, (spare <= 0) & (jnp.arange(counts) > 0)], axis=1)
    return Basis(possible[..., None, None].astype(float), logits)


@compiled
def improved(
    basis: Basis,
    contagion: Contagion,
    hazards: Array,
    amounts: Float[Array, "names sums"],
    grams: Float[Array, "2 counts rank rank"],
    rank: ArrayLike,
) -> Basis:
    """One sweep, from the Gram matrices of the probabilities and of the values on `basis`.

    Beside the generator, sums of `amounts` over the defaulted names propose new functions.
    """
    traces = jnp.einsum("jkaa->jk", grams)
    # A low power of the probability, because rare counts carry the senior tranches.
    importance = (traces[0] * reciprocal(traces[0].max(), traces[0].any())) ** (1 / 4)
    # The error is the product of both sides' errors, so each counts by its variance.
    variances = traces - (1 - _LEAST_VARIANCE) * grams[:, :, 0, 0]
    weights = (importance + _LEAST_IMPORTANCE) * reciprocal(variances, variances > 1e-200)
    gram = einsum("jk,jkab->kab", weights, grams).at[:, 0, 0].add(_LEAST_IMPORTANCE)
    ratios = hazards / reference_hazards(hazards)
    operators = live_sum(contagion, hazards), defaulted_sums(jnp.column_stack([amounts, ratios]))
    return basis._replace(cores=enriched(*basis, operators, gram, rank))
