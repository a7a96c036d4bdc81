"""From a payoff's moments on a sparse grid of lines to its coefficients in a sparse space.

The lines run along the first direction, where the payoff is projected. In the other directions
those projections are smooth, and are interpolated.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtensor.extend import Basis, Levels, Operator, Space, chained

from .preintegration import MomentRule

Points = tuple[np.ndarray, np.ndarray]


class LineGrid:
    """Lines at the nodes of a sparse grid.

    With `dropping`, level 0 of a direction is a model without that factor. Level 1 then has three
    nodes, and its first surplus is what the middle one adds to that model.
    """

    def __init__(self, levels: Levels, basis: Basis, dropping: bool) -> None:
        top = max(int(levels.max(initial=0)), 1)
        size, self.dropping = 2 ** (top + 1) - 1, dropping
        widths = 2 ** np.arange(top + 1)
        self.nodes, self._dense_levels = basis.nodes[:size], basis.dense_levels
        maps: list[Any] = [basis.to_surplus, basis.to_wavelets]
        self.to_surplus, self.to_wavelets = (
            x[:size, :size] if isinstance(x, np.ndarray) else x for x in maps
        )
        if dropping:
            widths[1] += 1
            self.nodes = np.append(0, self.nodes)
            self.to_surplus = np.pad(self.to_surplus, (1, 0))
            self.to_surplus[:2, 0] = 1, -1
            self.to_wavelets = np.insert(self.with_dropped(self.to_wavelets), 1, 0, axis=0)
        self.space = Space(levels, widths)

    def with_dropped(self, columns: np.ndarray) -> np.ndarray:
        """Columns for the cardinal splines become columns for the surpluses."""
        return np.concatenate([columns[..., :1], columns[..., : len(self.nodes) - 1]], axis=-1)

    @functools.cached_property
    def transforms(self) -> tuple[Operator | None, Operator | None]:
        """`to_surplus` and `to_wavelets` along every direction; or None for a single line."""
        if not self.space.top:
            return None, None
        fibres = self.space.fibres(dense_levels=self._dense_levels)
        directions = range(self.space.directions)
        steps = ([(k, x) for k in directions] for x in (self.to_surplus, self.to_wavelets))
        first, second = (chained(fibres, [(1.0, chain)]) for chain in steps)
        return first, second

    def points(self) -> Points:
        """Each line's place in the other directions, and in which of those it is above level 0."""
        indices = self.space.multi_indices()
        return self.nodes[indices], indices > 0


class Projection(NamedTuple):
    """Linear maps. Each unknown is a `row` of lines' moments times a `column` of `to_first`."""

    to_surplus: Operator | None
    to_wavelets: Operator | None
    to_first: Float[np.ndarray, "size moments"]
    rows: Int[np.ndarray, " capacity"]
    columns: Int[np.ndarray, " capacity"]

    def surpluses(self, moments: Float[Array, "lines moments"]) -> Float[Array, "lines moments"]:
        return moments if self.to_surplus is None else self.to_surplus(moments)

    def coefficients(self, surpluses: Float[Array, "lines moments"]) -> Float[Array, " capacity"]:
        table = surpluses if self.to_wavelets is None else self.to_wavelets(surpluses)
        first = jnp.asarray(self.to_first)
        return lax.map(
            lambda at: jnp.sum(table[at[0]] * first[at[1]]),
            (self.rows, self.columns),
            batch_size=min(len(self.rows), 2**15),
        )


def projection_onto(grid: LineGrid, space: Space, basis: Basis, rule: MomentRule) -> Projection:
    """Blocks of `space` that were not sampled get zeros. `basis` must be at its top level."""
    samples = grid.space
    rows = np.full(space.capacity, samples.capacity - 1, np.int32)
    columns = np.zeros(space.capacity, np.int32)
    for block, offset, size in zip(space.levels, space.offsets, space.sizes, strict=True):
        if (source := samples.find(block[1:])) is None:
            continue
        own = block[1:][block[1:] > 0]
        lines = np.arange(samples.sizes[source]).reshape(samples.widths[own])
        lines = lines[tuple(slice(int(grid.dropping and level == 1), None) for level in own)]
        first, within = np.divmod(np.arange(size), lines.size)
        rows[offset : offset + size] = samples.offsets[source] + np.ravel(lines)[within]
        columns[offset : offset + size] = space.firsts[block[0]] + first
    return Projection(*grid.transforms, rule.to_wavelets(basis).T, rows, columns)
