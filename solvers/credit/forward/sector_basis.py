"""A polynomial basis for many names in sectors, with the paths on which it is integrated.

Most of what the state adds to the count is how fast the next defaults come. So the polynomials are
in the few *shared* variables that best predict that, in the loss, and in each sector's *own*
variables. The constants here only steer the basis: they change the rank that a tolerance needs.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import einsum, lapack, matmul

from ...models.pool import CreditPool
from .paths import BLOCK, default_order, members, multipliers
from .polynomials import Polynomials, Powers
from .scenarios import DefaultChain, with_floor

GROUPS = 12  # of paths, whose results differ by their sampling error
LEAST_PATHS = GROUPS * BLOCK

# What each power of a variable adds to a polynomial's weighted degree.
_PREDICTORS = (0.55, 0.95, 1.3, 1.6)
_LOSS = 0.5
_OWN = (1.15, 1.15, 1.25, 2.5, 1.85)  # in the order of `_traits`, for five sectors
_LEAST_DEVIATION = 0.3  # of one default's step


class Variables(NamedTuple):
    """Standardised at each count. With the flags x of the defaults, the own ones are
    own_steps x + own_origin, and the shared ones steps x + origin + weights `curves`."""

    own_steps: Float[Array, "*counts own names"]
    own_origin: Float[Array, "*counts own 1"]
    steps: Float[Array, "*counts shared names"]
    origin: Float[Array, "*counts shared 1"]
    weights: Float[Array, "*counts shared curves"]

    def at(self, dead: Array, moves: Array | None = None) -> tuple[Array, Array]:
        """With `moves`, one name of each sector, the shared ones get an axis for the sector of the
        next default. They then lack only that name's `steps`."""
        own, counted = matmul(self.own_steps, dead) + self.own_origin, self.weights.shape[1] // 3
        linear = matmul(self.steps, dead) + self.origin
        if moves is None:
            return own, linear + matmul(self.weights, _curves(own, counted))
        moved = own[: 2 * counted, None] + self.own_steps[: 2 * counted, moves, None]
        return own, linear[:, None] + einsum("vc,csj->vsj", self.weights, _curves(moved, counted))


class Functions(NamedTuple):
    """`order` sorts the own polynomials and then the shared ones by their weighted degree."""

    own: Polynomials
    shared: Polynomials
    order: tuple[int, ...]


class SectorBasis(eqx.Module):
    """It is held fixed under a derivative. `rank` counts the shared polynomials."""

    variables: Variables
    order: Int[Array, "groups blocks names paths"]
    rank: int = eqx.field(static=True)

    def functions(self, rank: int | None = None) -> Functions:
        """Those of a lower rank come first."""
        own, (shared, curves) = self.variables.own_steps.shape[1], self.variables.weights.shape[1:]
        sectors = curves // 3
        return _functions(self.rank if rank is None else rank, sectors, own // sectors, shared)


def sector_basis(
    pool: CreditPool, chain: DefaultChain, level: Array, counts: int, paths: int, rank: int
) -> SectorBasis:
    """`level` is the factor's typical multiplier."""
    sizes = None
    if pool.recovery.ndim or pool.notional.ndim:
        sizes = pool.losses[chain.order] / (pool.losses.mean() + 1e-30) - 1
    order = default_order(chain, sizes, level, counts, GROUPS, max(paths // LEAST_PATHS, 1))
    return SectorBasis(_fit_variables(chain, sizes, order[:8, 0], counts), order, rank)


@functools.lru_cache(maxsize=32)
def _functions(rank: int, sectors: int, traits: int, variables: int) -> Functions:
    def up_to(weights: Sequence[float], most: float) -> list[tuple[float, tuple[int, ...]]]:
        every = itertools.product(*(range(int(most / weight) + 1) for weight in weights))
        found = ((round(float(np.dot(a, weights)), 6), a) for a in every)
        return sorted(each for each in found if each[0] <= most)

    def powers(a: Sequence[int], first: int = 0, stride: int = 1) -> Powers:
        return tuple((first + stride * v, k) for v, k in enumerate(a) if k)

    most = 1
    while len(shared := up_to((*_PREDICTORS, _LOSS)[:variables], most)) < rank:
        most += 1
    shared = shared[: max(rank, 1)]
    # Each of many sectors matters less. A multiplier is linear in the counts, so is only a factor.
    weights = np.array(_OWN[:traits]) * (sectors / 5) ** 0.25
    own = [(0.0, powers([]))] + [
        (degree, powers(a, sector, sectors))
        for degree, a in up_to(weights.tolist(), shared[-1][0] - 1e-5)
        if a[1] < min(2, sum(a))
        for sector in range(sectors)
    ]
    order = np.argsort([degree for degree, _ in own + shared[1:]], kind="stable")
    return Functions(
        Polynomials(tuple(a for _, a in own)),
        Polynomials(tuple(powers(a) for _, a in shared[1:])),
        tuple(order.tolist()),
    )


def _curves(own: Array, sectors: int) -> Array:
    """The terms of the shared variables that are not linear."""
    count, multiplier = own[:sectors], own[sectors : 2 * sectors]
    return jnp.concatenate([count**2 / 2, count**3 / 6, count * multiplier])


def _traits(chain: DefaultChain) -> Float[Array, "own names"]:
    """What a default adds to each sector's count and multiplier, and to its sums of the names'
    intensity, squared intensity and trend in time, each less that of its average name."""
    in_sector, intensities = members(chain), with_floor(chain.intensities)

    def average(x: Array) -> Array:
        return (matmul(in_sector, x) / in_sector.sum(axis=1))[chain.sectors]

    shares = chain.spans / chain.spans.sum()
    means = matmul(intensities, shares)
    trends = matmul(intensities, shares * (4 * jnp.cumsum(shares) - 2 * shares - 2))
    rows = [means / average(means), (means / average(means)) ** 2, trends / average(means)]
    within = [in_sector * (x - average(x)) for x in rows[: 2 + (len(shares) > 1)]]
    contagion = chain.contagion / (chain.contagion.max(axis=1, keepdims=True) + 1e-30)
    return jnp.concatenate([in_sector, contagion[:, chain.sectors], *within])


def _speeds(chain: DefaultChain, order: Array, counts: int) -> Float[Array, "counts _ paths"]:
    """Each path's log total intensity in each piece: now, soon, later and earlier."""
    intensities, k = with_floor(chain.intensities).T, np.arange(counts)
    intensities += 0.01 * intensities.mean(axis=1, keepdims=True)

    def total(count: Array) -> Array:
        dead = (order < jnp.minimum(count, len(order) - 1)).astype(intensities.dtype)
        return matmul(intensities, (1 - dead) * multipliers(chain, dead))

    logs = jnp.log(lax.map(total, k))
    typical = logs.mean(axis=-1)
    ahead = (k - k[:, None]) / (k[:, None] + 3)
    kernels = [np.exp(-abs(ahead / width)) * (ahead * width >= 0) for width in (1e-4, 0.3, 1.5, -1)]
    dwell = jnp.exp(typical.min(axis=0) - typical).T * (k < len(order))
    weights = np.stack(kernels, 1)[:, :, None] * dwell
    weights /= weights.sum(axis=-1, keepdims=True) + 1e-30
    weights *= (np.c_[[0.5, 1, 1, 0.5]] * jnp.sqrt(chain.spans / chain.spans.sum()))[..., None]
    found = einsum("khpl,lpj->khpj", weights, logs - typical[..., None])
    return found.reshape(counts, -1, order.shape[1])


@functools.partial(jax.jit, static_argnums=3)
def _fit_variables(
    chain: DefaultChain, sizes: Array | None, order: Array, counts: int
) -> Variables:
    """The predictors are those of a reduced-rank regression of the speeds on the state."""
    order = order.swapaxes(0, 1).reshape(len(chain.sectors), -1)
    traits, sectors, paths = _traits(chain), len(chain.contagion), order.shape[1]

    def centred(rows: Array) -> Array:
        return rows - rows.mean(axis=1, keepdims=True)

    def standardised(steps: Array, dead: Array, least: float) -> Array:
        variances = jnp.mean(centred(matmul(steps, dead)) ** 2, axis=1, keepdims=True)
        return steps * lax.rsqrt(variances + least**2)

    def at(inputs: tuple[Array, Array]) -> Variables:
        count, speeds = inputs
        dead = (order < count).astype(traits.dtype)
        mean, own_steps = dead.mean(axis=1)[:, None], standardised(traits, dead, _LEAST_DEVIATION)
        own = matmul(own_steps, dead - mean)
        curves = _curves(own, sectors)
        design = jnp.concatenate([own, centred(curves)])
        gram = matmul(design, design.T) / paths
        root = lapack.inverse_cholesky(gram + 1e-3 * jnp.diag(1 + jnp.diag(gram)))
        leading = lapack.svd(matmul(root, matmul(design, speeds.T)))[0][:, : len(_PREDICTORS)]
        linear, weights = jnp.split(matmul(leading.T, root), [len(own)], axis=1)
        steps = matmul(linear, own_steps)
        if sizes is not None:
            steps = jnp.vstack([steps, standardised(sizes[None], dead, 0.05)])
            weights = jnp.pad(weights, [(0, 1), (0, 0)])
        origin = -matmul(steps, mean) - matmul(weights, curves.mean(axis=1)[:, None])
        return Variables(own_steps, -matmul(own_steps, mean), steps, origin, weights)

    return lax.map(at, (np.arange(counts), _speeds(chain, order, counts)))
