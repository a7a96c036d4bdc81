"""Sums of Kronecker products, restricted to a sparse space and applied one direction at a time."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int

from ..bases.pyramid import Banded, Hierarchisation, Parts
from ..linalg.dense import einsum
from ..runtime import xp
from .space import Fibres, Space

Matrix = Array | np.ndarray | Banded
Term = tuple[ArrayLike, Mapping[int, Matrix]]  # a weight, and the factors but for identities
Chain = tuple[ArrayLike, Sequence[tuple[int, Matrix | Hierarchisation]]]  # the directions, in order

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Operator(NamedTuple):
    """A list of steps. Each applies a matrix along a direction, to the input if it `restarts` and
    else to the step before, and adds its weight of the outcome to the result.

    The distinct `matrices` are stacked. Of a banded one, only the `parts` are.
    """

    fibres: Fibres
    matrices: Float[Array, "distinct n n"] | Banded | Hierarchisation
    directions: Int[Array | np.ndarray, " steps"]
    choices: Int[Array | np.ndarray, " steps"]
    restarts: Bool[Array | np.ndarray, " steps"]
    weights: Float[Array, " steps"]

    def __call__(self, x: Float[Array, "capacity *columns"]) -> Float[Array, "capacity *columns"]:
        return self._steps(self._along, x)

    def diagonal(self, capacity: int) -> Float[Array, " capacity"]:
        """Exact in the dense levels, and within a constant factor beyond."""
        return self._steps(self._diagonal_along, jnp.ones(capacity))

    def _steps(self, along: Callable[[Array, Array, Array], Array], x: Array) -> Array:
        if len(self.weights) == 1:
            return self.weights[0] * along(self.directions[0], self.choices[0], x)

        def step(
            state: tuple[Array, Array], row: Sequence[Array]
        ) -> tuple[tuple[Array, Array], None]:
            direction, choice, restarts, weight = row
            outcome = along(direction, choice, jnp.where(restarts, x, state[0]))
            return (outcome, state[1] + weight * outcome), None

        return lax.scan(step, (x, 0 * x), tuple(map(jnp.asarray, self[2:])))[0][1]

    def _along(self, direction: Array, choice: Array, x: Array) -> Array:
        parts = self._parts(choice)
        corner = parts.dense[0, 0]  # all that a fibre of level 0 needs
        y = corner * x
        for stack in self.fibres.dense:
            entries, length = jnp.asarray(stack)[direction], stack.shape[-1]
            old = x.at[entries].get(**_UNCHECKED)
            new = einsum("fj...,ij->fi...", old, parts.dense[:length, :length])
            y = y.at[entries].add(new - corner * old, **_UNCHECKED)
        if not (self.fibres.banded and isinstance(self.matrices, Banded | Hierarchisation)):
            return y
        levels = [jnp.asarray(stack)[direction] for stack in self.fibres.banded]
        olds = [x.at[entries].get(**_UNCHECKED) for entries in levels]
        columns = [old.reshape(len(old), -1) for old in olds]
        news = self.matrices.beyond_dense(parts, columns, direction)
        for k, (entries, old, new) in enumerate(zip(levels, olds, news, strict=True)):
            y = y.at[entries].add(new.reshape(old.shape) - (corner * old if k else 0), **_UNCHECKED)
        return y.at[-1].set(0)

    def _diagonal_along(self, direction: Array, choice: Array, x: Array) -> Array:
        diagonal = self._parts(choice).diagonal
        factors, first = jnp.full_like(x, diagonal[0]), 0
        for stack in self.fibres.dense:
            factors = factors.at[jnp.asarray(stack)[direction]].set(diagonal[: stack.shape[-1]])
        for stack in self.fibres.banded:
            own = diagonal[first : first + stack.shape[1], None]
            factors, first = factors.at[jnp.asarray(stack)[direction]].set(own), first + len(own)
        return factors * x

    def _parts(self, choice: Array) -> Parts:
        if isinstance(self.matrices, Banded | Hierarchisation):
            parts: Parts = jax.tree.map(lambda x: jnp.asarray(x)[choice], self.matrices.parts)
            return parts
        dense = jnp.asarray(self.matrices)[choice]
        return Parts(dense, (), jnp.diag(dense))


def chained(fibres: Fibres, chains: Sequence[Chain]) -> Operator:
    """The sum of the chains. One is a Kronecker product if none of its matrices raises a level
    that a later one could lower: so if all are upper triangular, or all lower."""
    steps = [
        (direction, matrix, k == 0, weight if k == len(chain) - 1 else 0.0)
        for weight, chain in chains
        for k, (direction, matrix) in enumerate(chain)
    ]
    directions, matrices, restarts, weights = zip(*steps, strict=True)
    distinct = {id(matrix): matrix for matrix in matrices}
    choices = {name: k for k, name in enumerate(distinct)}
    return Operator(
        fibres,
        _stacked(list(distinct.values())),
        np.array(directions, np.int32),
        np.array([choices[id(matrix)] for matrix in matrices], np.int32),
        np.array(restarts),
        xp.asarray(weights, float),
    )


def _stacked(matrices: list[Any]) -> Any:
    """Banded ones must share their bases."""
    if not isinstance(matrices[0], Banded | Hierarchisation):
        return xp.stack(matrices)
    parts = jax.tree.map(lambda *each: xp.stack(each), *(matrix.parts for matrix in matrices))
    return dataclasses.replace(matrices[0], parts=parts)


def assembled(space: Space, fibres: Fibres, terms: Sequence[Term]) -> Operator:
    """The Galerkin matrix of a sum of Kronecker products. Rows are test functions.

    A step that raises a level may leave the space, and lose what a later step would bring back.
    So each factor but one is split, and the parts that raise come last (Balder and Zenger 1996).
    A term of k factors takes 2^(k-1) chains. In orthonormal wavelets the mass is no factor.
    """
    levels = np.repeat(np.arange(len(space.widths)), space.widths)
    parts: dict[int, tuple[Matrix, Matrix]] = {}

    def split(matrix: Matrix) -> tuple[Matrix, Matrix]:
        if id(matrix) not in parts:
            own = levels[: len(matrix.parts.dense if isinstance(matrix, Banded) else matrix)]
            raises = own[:, None] > own
            if isinstance(matrix, Banded):
                parts[id(matrix)] = matrix.triangle(raises, False), matrix.triangle(raises, True)
            else:
                parts[id(matrix)] = matrix * ~raises, matrix * raises
        return parts[id(matrix)]

    # Terms that differ only in their first matrix, which is not split, become one.
    groups: dict[object, list[Term]] = {}
    for term in terms:
        (direction, _), *others = term[1].items()
        groups.setdefault((direction, *((k, id(x)) for k, x in others)), []).append(term)
    chains: list[Chain] = []
    for group in groups.values():
        weight, ((first, whole), *others) = group[0][0], group[0][1].items()
        if len(group) > 1:
            scaled: list[Any] = [factors[first] * share for share, factors in group]
            weight, whole = 1.0, sum(scaled[1:], scaled[0])
        for raising in itertools.product((0, 1), repeat=len(others)):
            sides: list[list[tuple[int, Matrix]]] = [[], []]
            for side, (direction, matrix) in zip(raising, others, strict=True):
                sides[side].append((direction, split(matrix)[side]))
            chains.append((weight, [*sides[0], (first, whole), *sides[1]]))
    return chained(fibres, chains)


def kronecker_sum(space: Space, matrix: np.ndarray) -> Operator:
    """One matrix along every direction, in one step. It must map level 0 to zero."""
    return chained(space.fibres(merged=True), [(1.0, [(0, matrix)])])
