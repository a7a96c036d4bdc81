"""What lies beyond the sampled paths, by importance sampling.

A standard error knows only what its sample has seen. So some paths are run again with a random
drift, which takes them far out, and weighted by the likelihood ratio of the mixture of drifts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float

from jaxtensor.extend import einsum
from jaxtensor.runtime import if_known, in_numpy, xp

from ..estimates import Estimate
from .exercise import AbstractPolicy
from .generators import Index, Purpose
from .moments import Moments, Report, SampleStream, largest
from .paths import Paths
from .payouts import Payouts, block_payouts

_PATHS = 2**15
_DRIFT_VARIANCE = 8.0  # so the motion's deviation is tripled, and paths reach ten of its own
_SELDOM = 1 / 4  # of the reach; payouts beyond this were seen a few times at most


class Tails(NamedTuple):
    """For the policy's payout and the European one.

    Attributes:
        unseen: What payouts beyond the sample's reach add to its mean.
        variance: What those that it saw a few times at most add to that mean's variance.
    """

    unseen: Float[Array, "*m 2"]
    variance: Float[Array, "*m 2"]


class _InUse(NamedTuple):
    """How many rows are not padding: of the assets and factors, and of their drivers."""

    motions: Index
    drivers: Index


def tails_of(
    paths: Paths,
    padded: tuple[Paths, AbstractPolicy],
    payouts: Moments[Payouts],
    lognormal: bool,
    report: Report,
) -> Moments[Tails]:
    """The moments of `Tails`. A built-in payoff on `lognormal` prices hides nothing if it pays
    often and evenly, so for that no path is drawn."""
    centres, reaches, irregular = _sample_range(payouts)
    chunks = xp.multiply(-(-_PATHS // paths.chunk), irregular if lognormal else 1) * largest(
        payouts.size > 0
    )
    if if_known(lambda count: count == 0, chunks, otherwise=False):  # which saves compiling
        return no_tails(payouts)
    motions = paths.assets + paths.drivers - paths.root.factors
    in_use = _InUse(np.int32(motions), np.int32(paths.drivers))
    arguments = (*padded, in_use, centres, reaches, payouts.size)
    found = SampleStream(_samples, arguments, paths.chunk_work).draw(chunks, report)
    return found._replace(size=xp.maximum(found.size, 2))  # no path at all adds no error


def no_tails(payouts: Moments[Payouts]) -> Moments[Tails]:
    zeros = xp.zeros(2, payouts.size.dtype)
    return Moments(zeros[0] + 2, Tails(zeros, zeros), Tails(zeros, zeros))


@in_numpy
def _sample_range(payouts: Moments[Payouts]) -> tuple[Array, Array, Array]:
    """No sample lies further from the mean than the root of the sum of all squared deviations."""
    mean, squares = payouts.mean, payouts.squares
    paying = payouts.size * mean.magnitude**2 > 2000 * mean.square
    even = squares.square < 0.01 * (payouts.size * mean.square) ** 2
    reaches = xp.sqrt(xp.stack([squares.policy, squares.european]))
    return (
        xp.stack([mean.policy, mean.european]),
        reaches,
        largest(xp.asarray(~(paying & even), np.int32)),
    )


def with_tails(payouts: Moments[Payouts], tails: Moments[Tails]) -> list[Estimate]:
    """The policy's value and the European price."""
    mean, stderr = payouts.mean, payouts.stderr()
    values = xp.stack([mean.policy, mean.european]) + tails.mean.unseen
    variances = xp.stack([stderr.policy, stderr.european]) ** 2 + tails.mean.variance
    return [*map(Estimate, values, xp.sqrt(variances + tails.stderr().unseen ** 2))]


def _samples(
    paths: Paths,
    policy: AbstractPolicy,
    in_use: _InUse,
    centres: Array,
    reaches: Array,
    count: Array,
    chunk: Array,
) -> Tails:
    def of_block(block: Array) -> Tails:
        drift = _drift(paths, in_use, block)

        def noise(date: Array) -> Array:
            shifts = jnp.sqrt(paths.lengths(date))[:, None, None] * drift
            normals = paths.step_normals(Purpose.TAILS, block, date, paths.block)
            return paths.correlate(lambda: normals() + shifts, date)

        def move(date: Array, motion: Array) -> Array:
            normals = paths.step_normals(Purpose.TAILS, block, date, paths.block)()
            return motion + einsum("s,sdm->dm", jnp.sqrt(paths.lengths(date)), normals)

        motion = lax.fori_loop(np.int32(0), paths.last + np.int32(1), move, drift)
        weights = _likelihood_ratio(paths, in_use, motion)[:, None]
        payouts = block_payouts(paths, policy, noise)
        apart = jnp.stack([payouts.policy, payouts.european], axis=1) - centres
        # This far out a price may overflow, on a path that has no weight to speak of.
        apart = jnp.where(~jnp.isfinite(apart**2) & (weights < 1e-6), 0, apart)
        rounding = 64 * jnp.finfo(paths.dtype).eps * jnp.abs(centres)
        beyond = ~(jnp.abs(apart) <= jnp.maximum(reaches, rounding))
        seldom = ~beyond & (jnp.abs(apart) > _SELDOM * reaches)
        return Tails(weights * apart * beyond, weights * apart**2 * seldom / count)

    return jax.tree.map(lambda x: x.reshape(-1, 2), lax.map(of_block, paths.blocks_of(chunk)))


def _standardised_motions(paths: Paths, motion: Float[Array, "drivers m"]) -> tuple[Array, Array]:
    """The standardised motion of each asset and factor, and that of the assets' mean."""
    own = paths.root(motion[: paths.root.factors])
    variance = paths.root.variance(jnp.ones((paths.assets, 1), paths.dtype))
    common = jnp.where(variance > 1e-3, own.sum(axis=0) * lax.rsqrt(variance + 1e-9), own[0])
    return jnp.vstack([own, motion[paths.root.factors :]]), common


def _drift(paths: Paths, in_use: _InUse, block: Array) -> Float[Array, "drivers m"]:
    """A third each: along one asset or factor, along the assets' mean, and in any direction."""
    shape = (paths.drivers + 1, paths.block)
    normals = paths.normals(Purpose.DRIFTS, block, 0, shape) * _DRIFT_VARIANCE**0.5
    kind, which = paths.generator.bits(Purpose.DRIFTS, block, 1, (2, paths.block))
    (each, _), transposed = jax.vjp(partial(_standardised_motions, paths), normals[1:])
    chosen = jnp.arange(len(each))[:, None] == which % jnp.uint32(in_use.motions)
    (line,) = transposed((normals[0] * chosen * (kind % 3 == 0), normals[0] * (kind % 3 == 1)))
    return line + normals[1:] * (kind % 3 == 2) / jnp.asarray(in_use.drivers, paths.dtype) ** 0.25


def _likelihood_ratio(
    paths: Paths, in_use: _InUse, motion: Float[Array, "drivers m"]
) -> Float[Array, " m"]:
    """The density of the motion at the maturity, over its density under the mixture."""

    def log_density_ratio(standard: Array, variance: Array | float) -> Array:
        return (standard**2 * (variance / (1 + variance)) - jnp.log1p(variance)) / 2

    each, common = _standardised_motions(paths, motion)
    motions, drivers = jnp.asarray(in_use, paths.dtype)
    moving, driving = (
        jnp.arange(len(x))[:, None] < n for x, n in [(each, motions), (motion, drivers)]
    )
    logs = [
        logsumexp(log_density_ratio(each, _DRIFT_VARIANCE), axis=0, where=moving)
        - jnp.log(motions),
        log_density_ratio(common, _DRIFT_VARIANCE),
        log_density_ratio(motion, _DRIFT_VARIANCE / drivers**0.5).sum(axis=0, where=driving),
    ]
    return 3 * jnp.exp(-logsumexp(jnp.stack(logs), axis=0))
