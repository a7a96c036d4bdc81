"""Time steps of the projected forward equation, split between the defaults and the factor."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import einsum, graded, matmul
from jaxtensor.runtime import compiled

from ..time_grid import TimeGrid
from .basis import ProjectedGenerator
from .factor_grid import FactorGrid

# exp(z) to fourth order, as a sum of powers of 1 / (1 - z / 4). It vanishes for stiff z, as in the
# L-stable method of Hairer and Wanner, Solving Ordinary Differential Equations II, (IV.6.16).
_GAMMA = 0.25
_TAYLOR = [[math.perm(j + k - 1, k) * _GAMMA**k for j in range(1, 6)] for k in range(5)]
_POWERS = tuple(np.linalg.solve(_TAYLOR, np.ones(5)).tolist())

# A step's length and piece, and its row of the factor's transitions, multipliers and middle rates.
_Step = tuple[Array, Array, Array | None, Array, Array | None]


@compiled
def evolve(
    generator: ProjectedGenerator, factor: FactorGrid, grid: TimeGrid
) -> Float[Array, "4 times counts rank"]:
    """The coefficients of the distribution: plain, discounted, and that times the short rate and
    times the factor's multiplier."""
    copies = 1 if factor.middle_rates is None else 2
    defaults = _defaults if generator.vectors is None else _diagonal_defaults

    def advance(state: Array, inputs: _Step) -> Array:
        length, piece, transitions, multipliers, rates = inputs
        state = state if transitions is None else matmul(state, transitions[0])
        state = defaults(generator, piece, length * multipliers, state)
        state = state if rates is None else state.at[:, 1].multiply(jnp.exp(-length * rates))
        return state if transitions is None else matmul(state, transitions[1])

    def marginals(state: Array, weights: Array) -> Array:
        total, weighted = state.sum(axis=-1), matmul(state[:, -1], weights)
        return jnp.stack([total[:, 0], total[:, -1], *jnp.moveaxis(weighted, -1, 0)])

    @jax.checkpoint
    def step(state: Array, inputs: tuple[Array, _Step]) -> tuple[Array, Array]:
        state = advance(state, inputs[1])
        return state, marginals(state, inputs[0])

    def quarter(state: Array, inputs: tuple[Array, Array, _Step]) -> tuple[Array, Array]:
        """A grid idles for whole quarters, and a GPU waits for its host at each branch."""
        active, weights, rest = inputs
        return lax.cond(
            active[0],
            lambda: lax.scan(step, state, (weights, rest)),
            lambda: (state, jax.vmap(marginals, (None, 0))(state, weights)),
        )

    counts, rank, _ = generator.gram.shape
    nodes = len(factor.start)
    rates = jnp.broadcast_to(factor.rates, (len(grid.active) + 1, nodes))
    start = jnp.zeros((counts, copies, rank, nodes)).at[0, :, 0].set(factor.start)
    weights = jnp.stack([rates, factor.end_multipliers], axis=-1)
    inputs = grid.active, weights[1:], (grid.lengths, grid.pieces, *factor[1:4])
    quarters = jax.tree.map(lambda x: x.reshape(4, -1, *x.shape[1:]), inputs)
    later = lax.collapse(lax.scan(quarter, start, quarters)[1], 0, 2)
    found = jnp.concatenate([marginals(start, weights[0])[None], later]).swapaxes(0, 1)
    if copies == 2:
        return found
    return found.at[1:].multiply(jnp.exp(-rates[:, 0] * grid.times)[:, None, None])


def _defaults(generator: ProjectedGenerator, piece: Array, durations: Array, state: Array) -> Array:
    """Let each node's chain run for its own time. A count feeds only the next.

    The stages are increments. Stages of the whole state would lose the same mass to roundoff in
    every step, which in float32 adds up to more than the tolerance.
    """
    gram, departures, arrivals = (
        each[..., None]
        for each in (generator.gram, generator.departures[piece], generator.arrivals[piece])
    )
    inverse = _inverse(gram + _GAMMA * durations * departures)
    leaving, inherited = (
        jnp.sum(inverse[:, :, :, None] * (_GAMMA * durations * each)[:, None], axis=2)
        for each in (departures, arrivals)
    )

    def applied(matrices: Array, vectors: Array) -> Array:
        return jnp.sum(matrices[:, None] * vectors[:, :, None], axis=3)

    def substitute(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solution = row[0] + jnp.sum(row[1] * below[:, None], axis=2)
        return solution, solution

    source = applied(inherited, graded.shift(state, 1)) - applied(leaving, state)

    def resolve(change: Array, _: None) -> tuple[Array, Array]:
        rhs = source + change - applied(leaving, change)
        solution = lax.scan(substitute, jnp.zeros_like(state[0]), (rhs, inherited))[1]
        return solution, solution

    changes = lax.scan(resolve, jnp.zeros_like(state), length=len(_POWERS))[1]
    return state + einsum("j,j...->...", np.array(_POWERS), changes)


def _diagonal_defaults(
    generator: ProjectedGenerator, piece: Array, durations: Array, state: Array
) -> Array:
    """The same step in the eigenvectors of the departures, which suits a high rank.

    The departures are diagonal there, but their derivative is not, so the solves are implicit.
    """
    assert generator.vectors is not None
    _, copies, rank, _ = state.shape
    lengths = jnp.tile(_GAMMA * durations, copies)

    def count(below: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        departures, arrivals, vectors, own = row
        rates = lax.stop_gradient(jnp.diagonal(departures)[:, None] * lengths)
        arriving = einsum("ab,bjn->jan", arrivals, below) * lengths
        changes, rotated = [jnp.zeros_like(own)], matmul(vectors.T, own)
        leaving = matmul(departures, rotated) * lengths
        for inflow in arriving:
            changes.append(
                lax.custom_linear_solve(
                    lambda x: x + matmul(departures, x) * lengths,
                    inflow - leaving + changes[-1],
                    lambda _, x: x / (1 + rates),
                    symmetric=True,
                )
            )
        found = einsum("ab,jbn->ajn", vectors, jnp.stack(changes[1:]))
        return own[:, None] + found, own + einsum("j,ajn->an", np.array(_POWERS), found)

    columns = state.swapaxes(1, 2).reshape(len(state), rank, -1)
    rows = generator.departures[piece], generator.arrivals[piece], generator.vectors[piece], columns
    found = lax.scan(count, jnp.zeros((rank, len(_POWERS), len(lengths)), state.dtype), rows)[1]
    return found.reshape(len(state), rank, copies, -1).swapaxes(1, 2)


@jax.custom_jvp
def _inverse(matrices: Float[Array, "counts rank rank nodes"]) -> Array:
    """Gauss-Jordan elimination on all at once. Positive definite matrices need no pivots."""
    index = jnp.arange(matrices.shape[1])

    def eliminate(k: Array, a: Array) -> Array:
        here = (index == k)[:, None]
        row = jnp.where(here, 1, a[:, k]) / a[:, k, k][:, None]
        rest = jnp.where(here, 0, a) - a[:, :, k][:, :, None] * row[:, None]
        return jnp.where(here[:, None], row[:, None], rest)

    return lax.fori_loop(0, len(index), eliminate, matrices)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    change = jnp.sum(inverse[:, :, :, None] * tangents[0][:, None], axis=2)
    return inverse, -jnp.sum(change[:, :, :, None] * inverse[:, None], axis=2)
