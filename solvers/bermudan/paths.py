"""Exact Black-Scholes steps between exercise dates, in blocks with the paths on the last axis."""

import enum
import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray, UInt32

from ..market.correlation import AbstractRoot, lead_with_mean

_BLOCK_ENTRIES = 2**16  # a block's state and scratch arrays stay in cache


class Purpose(enum.IntEnum):
    """Each has its own random numbers, which makes the bounds independent of the training."""

    TRAINING = 0
    HOLDOUT = 1
    PRICING = 2
    OUTER = 3
    INNER = 4
    BUMPS = 5


@final
class Paths(eqx.Module):
    """The state is log(price / spot) for each asset. Date 0 is the first one after today."""

    drift: Float[Array, " assets"]  # over the whole life, as is the deviation
    deviation: Float[Array, " assets"]
    root: AbstractRoot
    fractions: Float[Array, " dates"]
    steps: Float[Array, " dates"]
    discounts: Float[Array, " dates"]
    seed: UInt32[Array, " 2"]

    @property
    def assets(self) -> int:
        return len(self.drift)

    @property
    def dates(self) -> int:
        return len(self.steps)

    @property
    def dtype(self) -> np.dtype:
        return self.drift.dtype

    @property
    def block(self) -> int:
        """How many paths are simulated together."""
        return int(np.clip(2 ** round(np.log2(_BLOCK_ENTRIES / self.assets)), 32, 4096))

    @property
    def chunk(self) -> int:
        """How many paths are summed together: a whole number of blocks."""
        return max(self.block, 1024)

    @property
    def chunk_work(self) -> int:
        """A chunk's cost, in normal draws. The policy costs about as much as eight assets."""
        return self.chunk * self.dates * (self.assets + 8)

    def blocks_of(self, chunk: Array) -> Array:
        """The numbers of a chunk's blocks."""
        count = self.chunk // self.block
        return chunk * count + jnp.arange(count, dtype=jnp.int32)

    def today(self, size: int) -> Float[Array, "assets size"]:
        return jnp.zeros((self.assets, size), self.dtype)

    def key_for(self, purpose: Purpose, block: Any, date: Any = 0) -> PRNGKeyArray:
        """Distinct Philox keys give independent streams (Salmon et al. 2011), so counting will do.

        On a CPU, Philox draws about three times faster than JAX's default generator.
        """
        offsets = jnp.stack([block, date + (purpose << 16)]).astype(jnp.uint32)
        return jax.random.wrap_key_data(self.seed + offsets, impl="philox4x32")

    def noise(
        self, purpose: Purpose, block: Any, date: Any, size: int
    ) -> Float[Array, "assets size"]:
        """Correlated Brownian increments over the step to `date`, with the life as unit time."""
        shape = (self.root.factors, size)
        key = self.key_for(purpose, block, date)
        return self._increments(_once(date, lambda: jax.random.bits(key, shape, "uint32")), date)

    def even_noise(self, sobol: Array, block: Array, date: Array) -> Float[Array, "assets size"]:
        """Like `noise`, from a Sobol net. A random digital shift keeps every mean unbiased."""
        shift = jax.random.bits(self.key_for(Purpose.INNER, block, date), sobol.shape[:1], "uint32")
        return self._increments(sobol ^ shift[:, None], date, lead_with_mean)

    def _increments(
        self,
        bits: UInt32[Array, "factors size"],
        date: Any,
        turn: Callable[[Array], Array] = lambda x: x,
    ) -> Array:
        def increments() -> Array:
            kept = min(jnp.finfo(self.dtype).nmant, 31)
            cells = (bits >> (32 - kept)).astype(jnp.int32).astype(self.dtype)
            uniform = (cells + 0.5) * 2.0 ** (1 - kept) - 1
            return self.root(turn(lax.erf_inv(uniform))) * jnp.sqrt(2 * self.steps[date])

        return _once(date, increments)

    def advance(self, state: Array, date: Array, noise: Array) -> Float[Array, "assets size"]:
        return state + (self.drift * self.steps[date])[:, None] + self.deviation[:, None] * noise

    def advance_both_ways(self, state: Array, date: Array, noise: Array) -> Array:
        """The next states, followed by their mirror images, to be evaluated in one go."""
        signs = jnp.asarray([[1], [-1]], self.dtype)
        centre = state + (self.drift * self.steps[date])[:, None]
        shock = (self.deviation[:, None] * noise)[:, None]
        return _once(date, lambda: centre[:, None] + signs * shock).reshape(self.assets, -1)


def _once(date: Any, compute: Callable[[], Array]) -> Array:
    """`compute()`, kept in memory.

    On a CPU, XLA repeats a cheap-looking computation inside every kernel that uses its result,
    and ignores optimisation barriers. It cannot see through a branch, though this one is certain.
    """

    def branch() -> Array:
        return lax.cond(date >= 0, compute, lambda: jnp.zeros_like(jax.eval_shape(compute)))

    return lax.platform_dependent(cpu=branch, default=compute)


def halves(tree: Any) -> tuple[Any, Any]:
    """Split what was computed from `advance_both_ways` into the paths' and the mirrors' parts."""
    first = jax.tree.map(lambda x: x[..., : x.shape[-1] // 2], tree)
    return first, jax.tree.map(lambda x: x[..., x.shape[-1] // 2 :], tree)


@functools.lru_cache(maxsize=8)
def sobol_net(factors: int, points: int) -> np.ndarray:
    """A fixed scrambled net as 32-bit integers, of shape (factors, points)."""
    from scipy.stats import qmc  # slow to import, and only the upper bound needs it

    net = qmc.Sobol(factors, bits=32, rng=0).random_base2(int(np.ceil(np.log2(points))))
    return np.ascontiguousarray((net[:points].T * 2.0**32).astype(np.uint32))


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)
