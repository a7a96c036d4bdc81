"""Rank adaptation for the chaos dual: enrich every bond, fit again, and truncate.

Bayer, Eigel, Sallandt and Trunschke (2021) fix the rank, and name this as further research. The
polynomials are orthonormal, so a bond's singular values measure its directions in L2. The small
ones mostly fit the training paths' noise, and held-out paths tell where to cut them.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

import jaxtensor as jt
from jaxtensor.extend import from_runs, net_of, round_net, runs_of
from jaxtensor.runtime import compiled, cond, if_known, xp

from ..montecarlo.generators import Purpose
from ..montecarlo.moments import SampleStream
from ..montecarlo.paths import Paths
from .chaos_expansion import chaos_samples, martingale, nearly_one
from .features import AbstractFeatures
from .settings import ChaosSettings

_WIDTHS = (8, 12, 16)  # the most rank of each round
_ENRICHMENT = 4
_HELD_OUT = 2**15
_CUTS = 12  # tolerances of the truncation, from 0.4 down


def adapt_ranks(
    paths: Paths,
    features: AbstractFeatures,
    method: ChaosSettings,
    coefficients: jt.TT,
    refit: Callable[[jt.TT], jt.TT],
) -> jt.TT:
    """`coefficients`, or ones whose bound is lower by two standard errors on held-out paths."""
    first = 2 * -(-method.training_paths // paths.chunk)  # past the training and validation paths
    last, size = first - (-_HELD_OUT // paths.chunk), jt.norm(coefficients)

    def improve(old: jt.TT, width: int) -> tuple[jt.TT, Array]:
        cuts = _truncations(refit(_enriched(paths, method.degree, old, size, width)))
        work = _CUTS * paths.chunk * paths.dates * old.shape[0]
        stream = SampleStream(_changes, (paths, features, method.degree, old, cuts), work)
        changes = stream.draw(last, start=first)
        worst = changes.mean + 2 * changes.stderr()
        best = xp.argmin(xp.where(xp.isfinite(worst), worst, np.inf))
        gains = jnp.asarray(worst[best] < 0)
        return jax.tree.map(lambda x, y: jnp.where(gains, x[best], y), cuts, old), gains

    gaining = jnp.asarray(True)
    for width in _WIDTHS:
        if if_known(bool, gaining, otherwise=True):
            kept = jt.pad(coefficients, width), gaining
            coefficients, gaining = cond(
                gaining, partial(improve, kept[0], width), lambda x=kept: x
            )
    return coefficients


@compiled
def ranks_in_use(coefficients: jt.TT) -> Int[Array, " bonds"]:
    """Without the zeros that fill up a truncated bond."""
    counts = [jnp.any(run != 0, axis=(1, 2)).sum(axis=1) for run in runs_of(coefficients)]
    return jnp.concatenate(counts)[:-1]


@compiled
def _enriched(paths: Paths, degree: int, x: jt.TT, size: Array, width: int) -> jt.TT:
    one = jt.TT([np.eye(1, x.shape[0], dtype=paths.dtype)[..., None]] * x.ndim)
    new = nearly_one(paths, degree, 1 + _ENRICHMENT, stationary=True) - one
    return jt.round(x + size * new, width)


@compiled
def _truncations(x: jt.TT) -> jt.TT:
    """A batch, in the shapes of `x`."""

    def truncated(rtol: Array) -> jt.TT:
        return from_runs(round_net(net_of(x), max(x.ranks), rtol, check=False).runs)

    return lax.map(truncated, 0.4 * 1.5 ** -np.arange(_CUTS, dtype=x.dtype))


def _changes(
    paths: Paths, features: AbstractFeatures, degree: int, old: jt.TT, cuts: jt.TT, chunk: Array
) -> Float[Array, "m cuts"]:
    """What each of `cuts` adds to the pathwise maxima of `old`."""

    def of_block(block: Array) -> Array:
        payoffs, tables = chaos_samples(paths, features, degree, Purpose.CHAOS, block)

        def maxima(x: jt.TT) -> Array:
            return (payoffs - martingale(x, tables)).max(axis=0)

        return (lax.map(maxima, cuts) - maxima(old)).T

    return lax.map(of_block, paths.blocks_of(chunk)).reshape(-1, _CUTS)
