"""Paths of the order of the defaults. At each count they are the nodes of a quadrature.

They need only lie where the true states do, since a projection on them corrects their weights.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import einsum, matmul

from ...montecarlo.sobol import sobol_points
from .scenarios import DefaultChain, with_floor

BLOCK = 512  # paths, whose arrays stay in cache
_EVEN = 0.15  # of the total intensity, for each of the ways of `_even_shares`
_RUN = 16  # names, in a cumulative sum

_Pair = tuple[Array, Array]


def members(chain: DefaultChain) -> Float[Array, "sectors names"]:
    return jax.nn.one_hot(chain.sectors, len(chain.contagion), dtype=chain.spans.dtype).T


def multipliers(chain: DefaultChain, dead: Array) -> Float[Array, "names paths"]:
    return (1 + matmul(chain.contagion, matmul(members(chain), dead)))[chain.sectors]


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def default_order(
    chain: DefaultChain, sizes: Array | None, level: Array, counts: int, groups: int, blocks: int
) -> Int[Array, "groups blocks names paths"]:
    """How many defaults precede each name's, or `counts` if no fewer. Groups are independent.

    `sizes` are the names' losses over their mean, less 1. `level` is the factor's multiplier.
    Before each default a group's paths are sorted by their loss and their total intensity, and
    then take the points of a shifted net in turn, as in array-RQMC.
    """
    names, paths, dtype = len(chain.sectors), blocks * BLOCK, chain.spans.dtype
    hazards = matmul(chain.intensities, chain.spans)
    line = jnp.lexsort((hazards, chain.sectors, *([] if sizes is None else [sizes])))
    chain = chain._replace(
        intensities=with_floor(chain.intensities)[line], sectors=chain.sectors[line]
    )
    index = np.arange(names, dtype=np.int16)[:, None]
    even = np.arange(BLOCK) % 16 == 0  # the paths on which rare names default too
    extra = even * _even_shares(chain, None if sizes is None else sizes[line])[:, None]
    net = sobol_points(1, jnp.arange(paths, dtype=jnp.int32))[0]

    def step(state: _Pair, inputs: _Pair) -> tuple[_Pair, None]:
        (order, time), (count, shift) = state, inputs
        own = matmul(chain.intensities, _piece_shares(chain.spans, time))[:, None]

        def rates(order: Array) -> Array:
            dead = (order < count).astype(dtype)
            return (1 - dead) * (own + extra * own.sum()) * multipliers(chain, dead)

        def summary(order: Array) -> tuple[Array, Array | None]:
            losses = None if sizes is None else matmul(sizes[line], (order < count).astype(dtype))
            return matmul(jnp.ones(names, dtype), rates(order)), losses

        def default(inputs: _Pair) -> Array:
            order, uniform = inputs
            cumulative, alive = _cumulative(rates(order)), order > count
            passed = alive & (cumulative >= uniform * cumulative[-1])
            last = jnp.max(alive * index, axis=0)  # which roundoff may leave short
            return jnp.where(index == jnp.where(passed, index, last).min(axis=0), count, order)

        totals, losses = lax.map(summary, order)
        ranked = jnp.argsort((_sort_key(totals, losses) + 2 * even).ravel())
        bits = jnp.zeros_like(net).at[ranked].set(net ^ shift).reshape(blocks, BLOCK)
        order = lax.map(default, (order, ((bits >> 9).astype(dtype) + 0.5) / 2**23))
        return (order, time + 1 / (level * totals.mean())), None

    def group(shifts: Array) -> Array:
        start = jnp.full((blocks, names, BLOCK), counts, jnp.int16), jnp.zeros((), dtype)
        return lax.scan(step, start, (jnp.arange(len(shifts), dtype=jnp.int16), shifts))[0][0]

    shifts = jax.random.bits(jax.random.key(blocks), (groups, min(counts, names)), jnp.uint32)
    return lax.map(group, shifts)[:, :, jnp.argsort(line)]


def _even_shares(chain: DefaultChain, sizes: Array | None) -> Array:
    """Alike for each name, alike for each sector, and by how unusual the loss is."""
    ways = [jnp.ones(len(chain.sectors)), 1 / members(chain).sum(axis=1)[chain.sectors]]
    ways += [] if sizes is None else [sizes**2 + 1e-6]
    return _EVEN * sum(x / x.sum() for x in ways)  # type: ignore[return-value]


def _piece_shares(spans: Array, time: Array) -> Array:
    """Roughly how likely each intensity is to apply, at a count of this mean time of arrival."""
    arrival = -spans.sum() * jnp.expm1(-time / spans.sum())  # of the paths that arrive in time
    passed = jax.nn.sigmoid(3 * jnp.log(arrival / jnp.cumsum(spans)[:-1] + 1e-2))
    return -jnp.diff(passed, prepend=1, append=0)


def _sort_key(totals: Array, losses: Array | None) -> Array:
    """In (0, 1): strata of the loss, which are crossed to and fro in the total intensity."""

    def quantile(x: Array) -> Array:
        return jax.nn.sigmoid(1.7 * (x - x.mean()) / (x.std() + 1e-20))

    within = quantile(jnp.log(totals))
    if losses is None:
        return within
    strata = round(totals.size**0.5 / 2)
    stratum = jnp.floor(quantile(losses) * strata)
    return (stratum + jnp.where(stratum % 2 == 0, within, 1 - within)) / strata


def _cumulative(rows: Array) -> Array:
    """By matrix products, which on a CPU are several times faster than `cumsum`."""
    runs = jnp.pad(rows, [(0, -len(rows) % _RUN), (0, 0)]).reshape(-1, _RUN, rows.shape[1])
    within = einsum("rab,rbj->raj", jnp.tile(jnp.tri(_RUN), (len(runs), 1, 1)), runs)
    before = matmul(jnp.tri(len(runs), k=-1), within[:, -1])
    return (within + before[:, None]).reshape(-1, rows.shape[1])[: len(rows)]
