"""Products of Hermite polynomials, and their means after a random step."""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtensor.extend import matmul
from jaxtensor.runtime import cached_per_precision

Powers = tuple[tuple[int, int], ...]  # pairs of a variable and its positive power


@dataclasses.dataclass(frozen=True)
class Polynomials:
    """H_a(z), the product of He_k(z_v) / k! over the pairs (v, k) of each index a.

    These obey H_a(z + w) = sum over b <= a of H_{a - b}(z) w^b / b!.
    """

    indices: tuple[Powers, ...]

    def at(self, z: Float[Array, "variables *points"]) -> Array:
        return _products(self.indices, z, 1)

    def moments(self, steps: Float[Array, "variables names"]) -> Array:
        """w^b / b! of each step w, for every b that `after_step` needs."""
        return _products(_expansion(self.indices)[0], steps, 0)

    def after_step(
        self,
        z: Float[Array, "variables groups paths"],
        moments: Float[Array, "_ pieces groups paths"],
    ) -> Float[Array, "functions pieces paths"]:
        """The sum of rate times H_a(z + w) over the steps, from the same sums of their `moments`.

        The steps of a group start from one z.
        """
        closure, rest, taken, sums = _expansion(self.indices)
        terms = jnp.sum(_products(closure, z, 1)[rest][:, None] * moments[taken], axis=2)
        found = matmul(sums.astype(z.dtype), terms.reshape(len(terms), -1))
        return found.reshape(-1, *terms.shape[1:])


def _products(indices: tuple[Powers, ...], z: Array, variance: int) -> Array:
    """Of Hermite polynomials, or with a variance of zero of powers."""
    width = max([1, *map(len, indices)])
    pairs = np.array([a + ((0, 0),) * (width - len(a)) for a in indices], int).reshape(-1, width, 2)
    table = [jnp.ones_like(z), z]
    for k in range(1, pairs[..., 1].max(initial=0)):
        table.append((z * table[k] - variance * table[k - 1]) / (k + 1))
    rows = jnp.concatenate(table)
    places = pairs[..., 1] * len(z) + pairs[..., 0]
    return functools.reduce(jnp.multiply, (rows[column] for column in places.T))


@cached_per_precision(32)
def _expansion(
    indices: tuple[Powers, ...],
) -> tuple[tuple[Powers, ...], np.ndarray, np.ndarray, np.ndarray]:
    """Every b below some a; the places of a - b and b in those; and which terms each a sums."""
    closure: dict[Powers, int] = {}

    def place(pairs: list[tuple[int, int]]) -> int:
        return closure.setdefault(tuple(pair for pair in pairs if pair[1]), len(closure))

    terms = [
        (
            row,
            place([(v, k - b) for (v, k), b in zip(a, below, strict=True)]),
            place([(v, b) for (v, _), b in zip(a, below, strict=True)]),
        )
        for row, a in enumerate(indices)
        for below in itertools.product(*(range(k + 1) for _, k in a))
    ]
    rows, rest, taken = np.array(terms, int).reshape(-1, 3).T
    return tuple(closure), rest, taken, rows == np.arange(len(indices))[:, None]
