"""A few functions of the default state for each count, and the generator projected on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.formats import graded
from jaxtensor.linalg.dense import matmul

from ...market.pool import CreditPool

_STAGES = 12  # of a scenario
_SCENARIOS = 16  # for each unit of rank
_RAREST = 1e-9  # of the largest hazard, for a name that cannot default


class Chain(NamedTuple):
    """A pool's arrays that decide its defaults. `spans` is how long each intensity applies."""

    intensities: Float[Array, "names pieces"]
    contagion: Float[Array, "*sectors"]
    sectors: Int[Array, " names"]
    spans: Float[Array, " pieces"]


class Basis(NamedTuple):
    """It is held fixed under a derivative, but its reference moves with each name's hazard."""

    cores: graded.Cores
    offsets: graded.Logits
    clock: Float[Array, ""]  # the typical multiplier of the hazards

    def logits(self, chain: Chain) -> graded.Logits:
        hazards = _floored(matmul(chain.intensities, chain.spans) * self.clock)
        log_odds = hazards + jnp.log(-jnp.expm1(-hazards))
        return graded.product_logits(log_odds, self.cores.shape[2]) + self.offsets


class Generator(NamedTuple):
    """gram[k] a[k]' = arrivals[k] a[k - 1] - departures[k] a[k], for coefficients a."""

    gram: Float[Array, "counts rank rank"]
    departures: Float[Array, "pieces counts rank rank"]
    arrivals: Float[Array, "pieces counts rank rank"]


def chain_of(pool: CreditPool, maturity: float) -> Chain:
    edges = [0, *(knot for knot in pool.knots if knot < maturity), maturity]
    sectors = pool.sectors if pool.contagion.ndim else np.zeros(pool.names, int)
    intensities = pool.intensities[:, : len(edges) - 1]
    return Chain(intensities, pool.contagion, jnp.asarray(sectors), jnp.asarray(np.diff(edges)))


def constants(names: int, counts: int) -> Basis:
    """The basis that is exact for names that are all alike."""
    return Basis(jnp.ones((names, 2, counts, 1, 1)), jnp.zeros((names, counts)), jnp.ones(()))


@functools.partial(jax.jit, static_argnums=(3, 4))
def fitted(chain: Chain, jumps: Array, level: Array, counts: int, rank: int) -> Basis:
    """The basis that spans many scenarios. `level` is the factor's typical multiplier.

    Given when the defaults of each sector happened, the names are nearly independent. So the
    true distribution lies close to the span of such products, at all times.
    """
    log_odds, clock = _scenarios(chain, jumps, level, _SCENARIOS * max(rank, 4))
    cores, logits = graded.compressed(log_odds, counts, rank)
    plain = Basis(cores, jnp.zeros_like(logits), clock).logits(chain)
    return Basis(cores, jnp.where(jnp.abs(plain) < 1e20, logits - plain, 0), clock)


def _floored(hazards: Array) -> Array:
    return hazards + lax.stop_gradient(_RAREST * hazards.max(axis=0) + 1e-18)


def _scenarios(chain: Chain, jumps: Array, level: Array, count: int) -> tuple[Array, Array]:
    """Each name's log odds of default, on rough paths that stop at different times."""
    rng = np.random.default_rng(0)
    contagion = jnp.atleast_2d(chain.contagion)
    members = jax.nn.one_hot(chain.sectors, len(contagion)).T
    ends = jnp.cumsum(chain.spans)
    lengths = ends[-1] * rng.permutation(np.linspace(0.02, 1, count)) ** 0.5 / _STAGES
    # Stressed paths reach the counts that true ones seldom do.
    stress = level * np.exp(0.3 + 0.9 * rng.normal(size=count))

    def stage(state: Any, inputs: Any) -> tuple[Any, None]:
        (hazards, defaulted, defaults), (k, shocks) = state, inputs
        spent = jnp.clip(
            (k + np.c_[0:2][..., None]) * lengths - (ends - chain.spans)[:, None],
            0,
            chain.spans[:, None],
        )
        multipliers = stress * (1 + matmul(contagion, defaults))
        added = matmul(chain.intensities, spent[1] - spent[0]) * multipliers[chain.sectors]
        chances = -jnp.exp(-hazards) * jnp.expm1(-added)
        means = matmul(members, chances)
        variances = jnp.log1p(1 / (means + 0.3))
        luck = jnp.exp(jnp.sqrt(variances) * shocks - variances / 2)
        return (
            hazards + added,
            defaulted + chances * luck[chain.sectors],
            defaults + means * luck,
        ), None

    zeros = jnp.zeros((len(jumps), count))
    shocks = jnp.asarray(rng.normal(size=(_STAGES, len(contagion), count)))
    start = (zeros, zeros, 0 * shocks[0])
    (hazards, defaulted, defaults), _ = lax.scan(stage, start, (jnp.arange(_STAGES), shocks))
    # Prices depend on which losses are large, so their derivatives need that direction too.
    sizes = jumps / (jumps.mean() + 1e-30) - 1
    tilt = sizes[:, None] * 0.3 * rng.normal(size=count) / jnp.sqrt(1 + defaults.sum(axis=0))
    plain = jnp.sum(matmul(chain.intensities, chain.spans)) + 1e-30
    log_odds = jnp.log(_floored(defaulted)) + jnp.minimum(hazards, 15) + jnp.clip(tilt, -2, 2)
    clock = jnp.minimum(jnp.median(hazards.sum(axis=0)), len(jumps)) / plain
    return log_odds, clock


@jax.jit
def generator(chain: Chain, basis: Basis) -> Generator:
    pieces, counts = len(chain.spans), basis.cores.shape[2]
    level, raised = graded.projected(basis.cores, basis.logits(chain), _operator(chain))
    rates = [jnp.moveaxis(each[:, :, -pieces:], 2, 0) for each in (level, raised)]
    if not chain.contagion.ndim:
        rates = [each * (1 + chain.contagion * jnp.arange(counts))[:, None, None] for each in rates]
    # Low counts have fewer states than the rank, so some of their functions are zero.
    rank = level.shape[1]
    ridge = 100 * jnp.finfo(level.dtype).eps * np.diag(np.arange(rank) > 0)
    arrivals = jax.vmap(lambda each: graded.shifted(each, 1))(rates[1])
    return Generator(level[:, :, 0] + ridge, rates[0], arrivals)


def _operator(chain: Chain) -> graded.Operator:
    """The sum over live names of intensity times multiplier, which a default may raise.

    The diagonal channels are 1, each sector's multiplier so far, and then the raising ones: what
    a later default in each sector would add to the sum, and the sum. Uniform contagion depends on
    the count alone, so it needs no sector here.
    """
    sectors = len(chain.contagion) if chain.contagion.ndim else 0
    pieces, heads = len(chain.spans), 1 + sectors
    size = (1 + sectors) * pieces

    def cores(intensity: Array, sector: Array) -> tuple[Array, Array, Array]:
        live = (
            jnp.zeros((size, heads + size))
            .at[-pieces:, 1 + sector if sectors else 0]
            .set(intensity)
        )
        raising, diagonal = jnp.eye(size), jnp.eye(heads + size)
        defaulted = raising
        if sectors:
            live = live.at[:-pieces, 0].set(jnp.kron(chain.contagion[sector], intensity))
            defaulted = raising.at[-pieces:].add(
                jnp.kron(jax.nn.one_hot(sector, heads), jnp.eye(pieces))
            )
        dead = diagonal.at[heads:, heads:].set(defaulted)
        if sectors:
            dead = dead.at[1:heads, 0].set(chain.contagion[:, sector])
        return (
            jnp.stack([diagonal.at[heads:].add(live), dead]),
            jnp.stack([raising, defaulted]),
            live,
        )

    start = (jnp.arange(heads + size) < heads).astype(float)
    return graded.Operator(start, *jax.vmap(cores)(chain.intensities, chain.sectors))
