"""Random numbers that belong to a purpose, a block of paths and a date, however work is split."""

import abc
import enum
from collections.abc import Callable
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray, Shaped, UInt32

from jaxtensor.runtime import materialise

from . import philox

Index = int | np.integer | Array
Shape = tuple[int, ...]
Normals = Callable[[], Array]  # made when called, so that they can share a kernel with their use


class Purpose(enum.IntEnum):
    """Each has its own random numbers, which makes the bounds independent of the training."""

    TRAINING = 0
    HOLDOUT = 1
    PRICING = 2
    OUTER = 3
    INNER = 4
    BUMPS = 5
    PILOT = 6
    BRIDGE = 7
    CHAOS = 8
    CHAOS_BOUND = 9
    DISPERSION = 10
    TAILS = 11
    DRIFTS = 12
    NETS = 13
    LINES = 14
    DIRECTIONS = 15


class AbstractGenerator(eqx.Module):
    @abc.abstractmethod
    def key_for(self, purpose: Purpose, block: Index, date: Index = 0) -> PRNGKeyArray: ...

    def branch(self, turn: Array) -> "AbstractGenerator":
        """One of up to 4096 independent generators."""
        raise NotImplementedError

    def bits(self, purpose: Purpose, block: Index, date: Index, shape: Shape) -> Array:
        key = self.key_for(purpose, block, date)
        return materialise(date, lambda: jax.random.bits(key, shape, "uint32"))

    def normals(
        self, purpose: Purpose, block: Index, date: Index, shape: Shape, dtype: DTypeLike
    ) -> Normals:
        return partial(to_normals, self.bits(purpose, block, date, shape), dtype)


@final
class Philox(AbstractGenerator):
    """Counter-based, so that a key costs nothing."""

    seed: UInt32[Array, " 2"]

    def key_for(self, purpose: Purpose, block: Index, date: Index = 0) -> PRNGKeyArray:
        offsets = jnp.stack([block, date + (purpose << 16)]).astype(jnp.uint32)
        return philox.key_of(self.seed + offsets)

    def branch(self, turn: Array) -> "Philox":
        # Dates and purposes take the lower 20 bits of this word.
        return Philox(self.seed + turn.astype(jnp.uint32) * np.array([0, 1 << 20], np.uint32))


@final
class SplitKeys(AbstractGenerator):
    """JAX's own generator, with a key for each block. It serves one purpose and one date.

    The saved samples of basket surrogates came from it, and new ones must share their noise.
    """

    keys: Shaped[Array, "blocks ..."]

    def key_for(self, purpose: Purpose, block: Index, date: Index = 0) -> PRNGKeyArray:
        return self.keys[block]

    def normals(
        self, purpose: Purpose, block: Index, date: Index, shape: Shape, dtype: DTypeLike
    ) -> Normals:
        return partial(jax.random.normal, self.key_for(purpose, block, date), shape, dtype)


def to_normals(bits: Array, dtype: DTypeLike) -> Array:
    """By the inverse of the distribution function, from 32-bit integers."""
    digits = min(jnp.finfo(dtype).nmant, 31)
    cells = (bits >> (32 - digits)).astype(jnp.int32).astype(dtype)
    return lax.erf_inv((cells + 0.5) * 2.0 ** (1 - digits) - 1) * 2**0.5
