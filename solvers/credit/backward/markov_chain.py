"""Operators on the default states, as trains with a core for each name."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

import jaxtensor as jt
from jaxtensor.extend import einsum, graded, padded
from jaxtensor.runtime import ensure_concrete, is_eager, xp

from ...checks import require
from ...models.pool import CreditPool

_MOST_RANK = 32  # of a contagion function
_SAMPLES = 512


class Contagion(NamedTuple):
    """A name's multiplier in each state, as a train with the axes name, state, new and old channel.

    It runs through `before` from the first channel, `at` the name itself, and through `after` to
    the last channel.
    """

    before: Float[Array, "names 2 before before"]
    at: Float[Array, "names after before"]
    after: Float[Array, "names 2 after after"]


def name_order(pool: CreditPool) -> tuple[int, ...]:
    """The names along the train: by sector, and the riskiest last, which keeps the ranks low.

    A contagion function is likely to be simplest in the user's own order.
    """
    keys = [np.asarray(pool.sectors or np.zeros(pool.names))]
    if is_eager(pool) and not callable(pool.contagion):
        keys.insert(0, np.asarray(pool.intensities).mean(axis=1))
    return tuple(np.lexsort(keys).tolist())


def no_contagion(names: int) -> Contagion:
    ones = jnp.ones((names, 2, 1, 1))
    return Contagion(ones, ones[:, 0], ones)


@jax.jit
def sector_contagion(strengths: Array, sectors: Int[Array, " names"]) -> Contagion:
    """Before a name, the channels are 1 and what each sector has gained. After it, they are the
    name's sector and the whole multiplier."""
    strengths = jnp.atleast_2d(strengths)
    size, gains = len(strengths) + 1, strengths.T[sectors]
    member = jax.nn.one_hot(sectors, size - 1, dtype=gains.dtype)
    same = jnp.broadcast_to(jnp.eye(size), (len(sectors), 2, size, size))
    at = jnp.zeros_like(same[:, 0]).at[:, -1, 0].set(1)
    at = at.at[:, :-1, 0].set(member).at[:, -1, 1:].set(member)
    return Contagion(same.at[:, 1, 1:, 0].set(gains), at, same.at[:, 1, -1, :-1].set(gains))


def live_sum(contagion: Contagion, amounts: Float[Array, " names"]) -> graded.Operator:
    """Its last channels sum amount * multiplier over the live names: as it is, and times the
    value after each one's default."""
    before, at, after = contagion
    switch = at * amounts[:, None, None]
    alive = einsum("s,nab->nsab", jnp.eye(2)[0], switch)
    diagonal = jnp.block([[before, jnp.zeros_like(alive.mT)], [alive, after]])
    switch = jnp.concatenate([switch, jnp.zeros_like(after[:, 0])], axis=-1)
    return graded.Operator(jnp.eye(diagonal.shape[-1])[0], diagonal, after, switch)


def defaulted_sums(amounts: Float[Array, "names sums"]) -> graded.Operator:
    """Its channels are 1, and each sum over the names in default. It raises none."""
    names, size = len(amounts), amounts.shape[1] + 1
    diagonal = jnp.broadcast_to(jnp.eye(size), (names, 2, size, size)).at[:, 1, 1:, 0].set(amounts)
    nothing = jnp.zeros((names, 2, 0, 0)), jnp.zeros((names, 0, size))
    return graded.Operator(jnp.eye(size)[0], diagonal, *nothing)


def cross_contagion(pool: CreditPool, order: np.ndarray, rtol: float) -> tuple[Contagion, float]:
    """A contagion function by cross, and its relative error in states with few defaults.

    Cross tests itself on uniform states, in which half of the names have defaulted, so it also
    starts from such states.
    """
    places, random = np.argsort(order), np.random.default_rng(0)
    shares = np.linspace(0, 0.8, _SAMPLES)[:, None] ** 3
    start, states = (random.random((2, _SAMPLES, pool.names)) < shares).astype(int)

    def values(index: np.ndarray) -> np.ndarray:
        return _contagion_values(pool, index[:, places])

    with jax.core.eval_context():  # the search needs values, even under jit
        search = {"key": jax.random.key(0), "max_rank": _MOST_RANK, "start": start, "throw": False}
        found = jt.cross(values, (2,) * pool.names, rtol, **search).value
        wanted, fitted = values(states), np.asarray(found.at_indices(states))
        cores = [np.asarray(core).transpose(1, 2, 0) for core in found.cores]
    error = np.mean(np.abs(fitted - wanted) / (wanted + (wanted.mean() or 1) / _SAMPLES))
    rank = max(core.shape[1] for core in cores)
    train = np.stack([padded(core, (2, rank, rank)) for core in cores])
    train[-1] = train[-1, :, ::-1]  # ends in the last channel
    return Contagion(*map(xp.asarray, (train, train[:, 0], train))), float(error)


def _contagion_values(pool: CreditPool, defaults: np.ndarray) -> np.ndarray:
    message = (
        "HierarchicalTucker cannot trace or differentiate the numbers of a contagion that is a "
        "function. Give a number or a matrix, or hold the function fixed."
    )
    ensure_concrete(message, pool.contagion)
    values = pool.contagion(defaults.astype(float))
    ensure_concrete(message, values)
    if np.shape(values) != (len(defaults),):
        raise ValueError(
            f"For {len(defaults)} rows, contagion must give as many numbers, "
            f"but it gave shape {np.shape(values)}."
        )
    require("contagion's multiplier", values, "zero or positive", lambda x: x >= 0)
    return np.asarray(values, float)
