"""Random lines through the space of a path's noise, on which a contract's jumps are sought."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtensor.extend import matmul, reciprocal
from jaxtensor.runtime import materialise

from ..contracts.margins import reads_factors
from .generators import Purpose
from .paths import Paths, both_signs
from .plan import SimulationPlan
from .stepping import SteppedPaths
from .stopping import before_anchor

_MOST_NUMBERS = 2**22  # of a chunk's lines, whose noise is kept
_ACROSS, _APART = 0.35, 0.15  # the lengths of a direction's random parts


class Lines(NamedTuple):
    """In the space of the correlated noise. A direction is a sum of two terms, each the product of
    a profile in time and a move of the drivers. `place` is where each path lies on its line."""

    noise: Array
    place: Float[Array, " m"]
    profiles: Float[Array, "2 dates steps"]
    moves: Float[Array, "2 rows m"]

    def velocity(self, date: Array) -> Array:
        first, second = self.profiles[:, date, :, None, None] * self.moves[:, None]
        return (first + second).reshape(self.noise.shape[1:])

    def at(self, place: Array, date: Array) -> Array:
        return self.noise[date] + (place - self.place) * self.velocity(date)


def lines_in(paths: Paths) -> int:
    """How many of a chunk's paths have a line: all, if their noise fits."""
    fitting = 2 ** int(np.log2(max(_MOST_NUMBERS / (paths.dates * paths.draws), 16)))
    return min(paths.chunk, fitting)


def draw_lines(plan: SimulationPlan, paths: Paths, chunk: Array, sign: Array, size: int) -> Lines:
    """The mean direction moves all assets alike, and at every time by as many of their standard
    deviations. Random parts move assets, and steps, against each other: no boundary is parallel."""
    dates, count = jnp.arange(paths.dates), paths.root.factors
    lengths = jax.vmap(paths.lengths)(dates)
    ends = jnp.cumsum(lengths.ravel()).reshape(lengths.shape)
    smooth = jnp.sqrt(lengths) / (jnp.sqrt(ends) + jnp.sqrt(jnp.abs(ends - lengths)) + 1e-30)
    smooth /= jnp.linalg.norm(smooth)
    rough = paths.normals(Purpose.DIRECTIONS, chunk, 2, lengths.shape) * (lengths > 0)
    rough -= jnp.sum(rough * smooth) * smooth
    length = jnp.linalg.norm(rough)
    profiles = jnp.stack([smooth, rough * reciprocal(length, length > 1e-3)])

    common = jnp.asarray((np.arange(paths.drivers)[:, None] < count) / count**0.5, paths.dtype)
    across, apart = paths.normals(Purpose.DIRECTIONS, chunk, 0, (2, paths.drivers, size))
    across -= common * jnp.sum(common * across, axis=0)
    across *= _ACROSS / max(paths.drivers - 1, 1) ** 0.5
    moves = jnp.stack([common + across, apart * (length > 1e-3) * _APART / paths.drivers**0.5])
    moves = _sparing_factors(paths, moves) if isinstance(paths, SteppedPaths) else moves
    moves /= jnp.sqrt(jnp.sum(moves**2, axis=(0, 1)))

    def of_date(date: Array) -> tuple[Array, Array]:
        normals = both_signs(
            materialise(date, paths.step_normals(Purpose.LINES, chunk, date, size // 2))
        )
        normals *= jnp.where(before_anchor(plan, paths, date), sign, 1)[:, None, None]
        along = matmul(profiles[:, date], normals.reshape(len(normals), -1))
        return paths.correlate(lambda: normals, date), along.reshape(moves.shape)

    noise, along = lax.map(of_date, dates)
    place = jnp.sum(along.sum(axis=0) * moves, axis=(0, 1))
    if isinstance(paths, SteppedPaths):
        return Lines(noise, place, profiles, paths.correlate(lambda: moves, 0))
    return Lines(noise, place, profiles * jnp.sqrt(lengths), jax.vmap(paths.root)(moves))


def _sparing_factors(paths: SteppedPaths, moves: Array) -> Array:
    """Heston's variance steps unevenly along a line, so it stays put unless a term reads it."""
    count, block = (
        paths.root.factors,
        paths.today(1).path_state(paths.model.spot, paths.maturity, 0),
    )
    state = jax.tree.map(lambda x: x[..., 0] if x.ndim else x, block)
    terms = [x for x in vars(paths.terms).values() if callable(x)] if paths.terms else []
    offsets = [paths.model.offsetting(paths.root(x[:count])) for x in moves]
    if offsets[0] is None or any(reads_factors(term, state) for term in terms):
        return moves
    return moves.at[:, count:].set(jnp.array(offsets))
