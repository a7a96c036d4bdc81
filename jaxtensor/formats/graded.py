"""Trains of binary modes whose bonds carry the number of ones so far.

Each count has its own few functions at each bond, and its own scale. So a distribution keeps its
relative accuracy at every count, however far apart their probabilities lie.

Two arrays describe a basis. `cores[j, s, m]` is the matrix that mode j applies in state s, where
m is the count after it. `logits[j, m]` gives the probability that s is 1, given m; together these
form a reference distribution for each final count. The first function is always the constant 1.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..linalg import lapack
from ..linalg.dense import einsum, reciprocal

Cores = Float[Array, "modes 2 counts rank rank"]
Logits = Float[Array, "modes counts"]
Arrays = tuple[Array, ...]
Data = TypeVar("Data")

_EVEN = 0.3  # of a reference comes from all distributions alike
_NEVER = -1e30  # a logarithm of zero that has a derivative


class Operator(NamedTuple):
    """The cores of operators that are diagonal, and of operators that turn one 0 into a 1.

    Each is indexed by mode, state, new channel and old channel. A diagonal channel becomes a
    raising one through `switch`, at the mode that is raised.
    """

    start: Float[Array, " diagonal"]
    diagonal: Float[Array, "modes 2 diagonal diagonal"]
    raising: Float[Array, "modes 2 raising raising"]
    switch: Float[Array, "modes raising diagonal"]


def shift(array: Array, by: int, fill: float = 0.0) -> Array:
    """Entry m of the first axis moves to m + `by`."""
    widths = [(by, -by, 0)] + [(0, 0, 0)] * (array.ndim - 1)
    return lax.pad(array, jnp.asarray(fill, array.dtype), widths)


def product_logits(log_odds: Float[Array, " modes"], counts: int) -> Logits:
    """The reference distributions of independent modes."""
    return lax.scan(_add_mode, _no_ones(counts, log_odds[0]), log_odds)[1]


def _no_ones(counts: int, like: Array) -> Array:
    return jnp.full((counts, *like.shape), _NEVER, like.dtype).at[0].set(0)


def _add_mode(log_weights: Array, log_odds: Array) -> tuple[Array, Array]:
    one = shift(log_weights, 1, _NEVER) + log_odds
    return jnp.logaddexp(log_weights, one), one - log_weights


def probabilities_of(logits: Array) -> Array:
    return jax.nn.sigmoid(jnp.stack([-logits, logits]))


def mixture_basis(
    log_odds: Float[Array, "modes mixtures nodes"],
    log_shares: Float[Array, " nodes"],
    closes: Bool[Array, " modes"],
    counts: int,
    rank: int,
) -> tuple[Cores, Logits]:
    """The basis that best spans the densities of many distributions, at every count.

    In each of them, a run of modes up to one that `closes` it draws a node by `log_shares`. Given
    the nodes, the modes are independent.

    The basis is orthonormal in a reference that lies among them. Its functions are in order of
    importance, so `truncate` gives a coarser basis.
    """
    modes, mixtures, nodes = log_odds.shape
    shares = jnp.tile(log_shares, mixtures)

    def mixed(log_weights: Array, densities: Array) -> tuple[Array, Array]:
        """Sum over the nodes, and draw again."""
        parts = log_weights.reshape(counts, mixtures, nodes)
        by_node = densities.reshape(counts, -1, mixtures, nodes)
        means = jnp.sum(by_node * jax.nn.softmax(parts)[:, None], -1)
        totals = jax.nn.logsumexp(parts, axis=-1)
        return jnp.repeat(totals, nodes, -1) + shares, jnp.repeat(means, nodes, -1)

    first = jnp.eye(rank, 1, dtype=log_odds.dtype)[:, 0]

    def step(state: Arrays, inputs: Arrays) -> tuple[Arrays, tuple[Array, Array]]:
        (log_weights, densities, held), (own, closing) = state, inputs
        log_weights, logits = _add_mode(log_weights, own)
        log_weights -= jax.nn.softplus(own)
        # The root of each probability, so that no rare count rests on one product.
        weights = jax.nn.softmax(log_weights / 2, axis=1)
        probabilities = probabilities_of(logits)
        # A reference with thin tails would make projected equations unstable.
        broad = (1 - _EVEN) * jax.nn.softmax(log_weights / 4, axis=1) + _EVEN / len(shares)
        reference = einsum("sme,me->sm", probabilities, broad)
        inverse = reciprocal(jnp.sqrt(reference), reference > 0)
        ratios = probabilities * inverse[..., None]
        stayed = densities * ratios[0, :, None]
        stacked = jnp.hstack([stayed, shift(densities, 1) * ratios[1, :, None]])
        if nodes > 1:
            log_weights, stacked = lax.cond(closing, mixed, lambda *x: x, log_weights, stacked)
        constant = (jnp.sqrt(reference).T[..., None] * first).reshape(counts, -1)
        lengths = jnp.sum(stacked**2, axis=1)
        rest = stacked - constant[..., None] * einsum("ma,mae->me", constant, stacked)[:, None]
        weighted = rest * (weights * reciprocal(lengths, lengths > 0))[:, None]
        gram = einsum("mae,mbe->mab", weighted, rest)
        held = jnp.hstack([held, shift(held, 1)])
        gram += 2 * constant[:, :, None] * constant[:, None] + jax.vmap(jnp.diag)(held - 1)
        values, vectors = (x[..., : -rank - 1 : -1] for x in jax.vmap(lapack.eigh)(gram))
        kept = (values > -0.5).astype(held.dtype)
        vectors = vectors.at[..., 0].set(constant) * kept[:, None] * held[..., None]
        cores = vectors.reshape(counts, 2, rank, rank).swapaxes(0, 1) * inverse[..., None, None]
        mixture = jnp.clip(jnp.log(reference[1]) - jnp.log(reference[0]), _NEVER, -_NEVER)
        return (log_weights, einsum("mab,mae->mbe", vectors, stacked), kept), (cores, mixture)

    held = jnp.zeros((counts, rank), first.dtype).at[0].set(first)
    start: Arrays = _no_ones(counts, shares) + shares, held[..., None] * jnp.ones_like(shares), held
    return lax.scan(step, start, (log_odds.reshape(modes, -1), closes))[1]


def truncate(cores: Cores, rank: int) -> Cores:
    """The leading functions at every bond, with zeros for the others."""
    return cores * (jnp.arange(cores.shape[-1]) < rank)


def project_operator(
    cores: Cores, logits: Logits, operator: Operator, lowering: bool = False
) -> tuple[Array, Array]:
    """Each channel's matrices E[f(image) g(state) | count] over the basis, for either kind.

    The axes are the state's count, f, the channel and g. With `lowering` the mean is over the
    images instead, which projects the operator that turns the 1 back into a 0.
    """

    @jax.checkpoint
    def step(state: tuple[Array, Array], inputs: Arrays) -> tuple[tuple[Array, Array], None]:
        core, logit, diagonal, raising, switch = inputs
        weighted = core * probabilities_of(logit)[..., None, None]
        image, trial = (weighted, core) if lowering else (core, weighted)
        ahead = [shift(each, -1) for each in image]

        def term(mixing: Array, test: Array, grams: Array, s: int, trial: Array = trial) -> Array:
            mixed = einsum("dc,macb->madb", mixing, shift(grams, s))
            return einsum("mAdb,mbB->mAdB", einsum("maA,madb->mAdb", test, mixed), trial[s])

        level = sum(term(diagonal[s], core[s], state[0], s, weighted) for s in (0, 1))
        raised = sum(term(raising[s], ahead[s], state[1], s) for s in (0, 1))
        return (level, raised + term(switch, ahead[1], state[0], 0)), None  # type: ignore[return-value]

    counts, rank = cores.shape[2:4]
    level, raised = (
        jnp.zeros((counts, rank, mixing.shape[-1], rank), cores.dtype) for mixing in operator[1:3]
    )
    start = (level.at[0, 0, :, 0].set(operator.start), raised)
    return lax.scan(step, start, (cores, logits, *operator[1:]))[0]


def expectations(
    cores: Cores, logits: Logits, start: Array, on_one: Callable[[Array, Data], Array], data: Data
) -> Array:
    """E[f * channels | count] over the basis, with the axes count, f and those of `start`.

    The channels begin as `start`. Where mode j is 1, `on_one(channels, data[j])` maps them
    linearly, along the last axes.
    """

    @jax.checkpoint
    def step(state: Array, inputs: tuple[Array, Array, Data]) -> tuple[Array, None]:
        core, logit, own = inputs
        zero, one = core * probabilities_of(logit)[..., None, None]
        moved = on_one(shift(state, 1), own)
        stayed = einsum("mab,ma...->mb...", zero, state)
        return stayed + einsum("mab,ma...->mb...", one, moved), None

    blank = jnp.zeros((*cores.shape[2:4], *start.shape), cores.dtype)
    return lax.scan(step, blank.at[0, 0].set(start), (cores, logits, data))[0]
