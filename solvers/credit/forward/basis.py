"""A reduced basis of the default state for each count, and the generator's Galerkin projection."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import graded, matmul
from jaxtensor.runtime import compiled, xp

from .scenarios import DefaultChain, scenarios, with_floor


class CountBasis(NamedTuple):
    """It is held fixed under a derivative, but its reference moves with each name's hazard."""

    cores: graded.Cores
    offsets: graded.Logits
    time_change: Float[Array, ""]  # the typical multiplier of the hazards

    def logits(self, chain: DefaultChain) -> graded.Logits:
        hazards = with_floor(matmul(chain.intensities, chain.spans) * self.time_change)
        log_odds = hazards + jnp.log(-jnp.expm1(-hazards))
        return graded.product_logits(log_odds, self.cores.shape[2]) + self.offsets


class ProjectedGenerator(NamedTuple):
    """gram[k] a[k]' = arrivals[k] a[k - 1] - departures[k] a[k], for coefficients a.

    With `vectors`, the gram matrix is 1. They are the departures' eigenvectors, in which the
    departures and the rows of the arrivals are then given.
    """

    gram: Float[Array, "counts rank rank"]
    departures: Float[Array, "pieces counts rank rank"]
    arrivals: Float[Array, "pieces counts rank rank"]
    vectors: Float[Array, "pieces counts rank rank"] | None = None


def constant_basis(names: int, counts: int) -> CountBasis:
    """The basis that is exact for names that are all alike."""
    return jax.device_put(
        CountBasis(xp.ones((names, 2, counts, 1, 1)), xp.zeros((names, counts)), xp.ones(()))
    )


@functools.partial(jax.jit, static_argnums=(3, 4))
def fit_basis(
    chain: DefaultChain, jumps: Array, level: Array, counts: int, rank: int
) -> CountBasis:
    """The basis that spans many scenarios. `level` is the factor's typical multiplier."""
    log_odds, log_shares, time_change = scenarios(chain, jumps, level, rank)
    closes = jnp.diff(chain.sectors, append=-1) != 0
    cores, logits = graded.mixture_basis(log_odds, log_shares, closes, counts, rank)
    plain = CountBasis(cores, jnp.zeros_like(logits), time_change).logits(chain)
    return CountBasis(cores, jnp.where(jnp.abs(plain) < 1e20, logits - plain, 0), time_change)


@compiled
def project_generator(chain: DefaultChain, basis: CountBasis) -> ProjectedGenerator:
    pieces, counts = len(chain.spans), basis.cores.shape[2]
    level, raised = graded.project_operator(basis.cores, basis.logits(chain), _operator(chain))
    rates = [jnp.moveaxis(each[:, :, -pieces:], 2, 0) for each in (level, raised)]
    if not chain.contagion.ndim:
        rates = [each * (1 + chain.contagion * jnp.arange(counts))[:, None, None] for each in rates]
    # Low counts have fewer states than the rank, so some of their functions are zero.
    rank = level.shape[1]
    ridge = 100 * jnp.finfo(level.dtype).eps * np.diag(np.arange(rank) > 0)
    arrivals = jax.vmap(lambda each: graded.shift(each, 1))(rates[1])
    return ProjectedGenerator(level[:, :, 0] + ridge, rates[0], arrivals)


def _operator(chain: DefaultChain) -> graded.Operator:
    """The sum over live names of intensity times multiplier, which a default may raise.

    The diagonal channels are 1, each sector's multiplier so far, and then the raising ones: what
    a later default in each sector would add to the sum, and the sum. Uniform contagion depends on
    the count alone, so it needs no sector here.
    """
    sectors = len(chain.contagion) if chain.contagion.ndim else 0
    pieces, heads = len(chain.spans), 1 + sectors
    size = (1 + sectors) * pieces

    def cores(intensity: Array, sector: Array) -> tuple[Array, Array, Array]:
        raising, diagonal = jnp.eye(size), jnp.eye(heads + size)
        live, defaulted, dead = jnp.zeros((size, heads + size)), raising, diagonal
        live = live.at[-pieces:, 1 + sector if sectors else 0].set(intensity)
        if sectors:
            live = live.at[:-pieces, 0].set(jnp.kron(chain.contagion[sector], intensity))
            added = jnp.kron(jax.nn.one_hot(sector, heads), jnp.eye(pieces))
            defaulted = raising.at[-pieces:].add(added)
            dead = diagonal.at[heads:, heads:].set(defaulted)
            dead = dead.at[1:heads, 0].set(chain.contagion[:, sector])
        alive = diagonal.at[heads:].add(live)
        return jnp.stack([alive, dead]), jnp.stack([raising, defaulted]), live

    start = (jnp.arange(heads + size) < heads).astype(float)
    return graded.Operator(start, *jax.vmap(cores)(chain.intensities, chain.sectors))
