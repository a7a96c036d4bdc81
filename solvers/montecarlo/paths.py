"""Paths from date to date, in blocks with the paths on the last axis."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxtensor.runtime import devices, materialise, xp

from ..contracts.function_payoff import Traced
from ..contracts.notes import PathState
from ..models.correlation import AbstractRoot, reflected
from .generators import AbstractGenerator, Index, Normals, Purpose, Shape, to_normals

_BLOCK_ENTRIES = 2**16  # a block's state and scratch arrays stay in cache
LEAST_CHUNK = 1024
BYTES_PER_DRAW = 32  # of scratch memory, with room for a derivative

Tree = TypeVar("Tree")


class BlockState(NamedTuple):
    """Where a block of paths stands. What the model or the contract lacks is None."""

    returns: Float[Array, "assets m"]  # log(price / spot)
    factors: Float[Array, "factors m"] | None = None
    memory: Array | None = None
    coupons: Float[Array, " m"] | None = None  # those so far, discounted to today
    discount: Float[Array, " m"] | None = None  # 1 / numeraire, where rates are random
    coupon: Float[Array, " m"] | None = None  # that of the latest date alone

    def path_state(self, spot: Array, time: Array, count: Index) -> PathState:
        """As the user's functions see it."""
        prices = spot[:, None] * jnp.exp(self.returns)
        factors = prices[:0] if self.factors is None else self.factors
        return PathState(prices, self.memory, factors, time, jnp.asarray(count, jnp.int32))


class Dispersion(NamedTuple):
    """How the training paths of an American start apart, so that its first rules hold near by."""

    deviation: Float[Array, " assets"]
    horizon: Float[Array, ""]  # the share of the life within which exercise is mostly decided


class Paths(eqx.Module):
    """Date 0 is the first one after today. `fractions` are the dates' shares of the life."""

    root: AbstractRoot
    fractions: Float[Array, " dates"]
    discounts: Float[Array, " dates"]  # the prices of zero-coupon bonds
    generator: AbstractGenerator
    dispersion: Dispersion | None
    reflection: Float[Array, " factors"] | None  # turns the first Sobol coordinate where it counts
    largest_block: int = eqx.field(default=4096, static=True, kw_only=True)

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...

    @abc.abstractmethod
    def today(self, size: int) -> BlockState: ...

    @abc.abstractmethod
    def lengths(self, date: Index) -> Float[Array, " steps"]:
        """Of the steps to `date`, as shares of the life."""

    @abc.abstractmethod
    def correlate(self, normals: Normals, date: Index) -> Array:
        """The noise that takes paths to `date`, from normals like those of `step_normals`."""

    @abc.abstractmethod
    def sobol_noise(self, points: Array, block: Array, date: Array, turn: Array) -> Array:
        """For `inner_steps`, from shifted Sobol points. Each `turn` has its own other noise."""

    @abc.abstractmethod
    def advance(self, state: BlockState, date: Index, noise: Array) -> BlockState: ...

    @abc.abstractmethod
    def advance_antithetic(self, state: BlockState, date: Index, noise: Array) -> BlockState:
        """The next states, followed by the antithetic ones, to be evaluated in one go."""

    @abc.abstractmethod
    def inner_steps(self, states: BlockState, date: Index, noise: Array) -> BlockState:
        """Each state, taken on by each of its group's noises and by their negatives.

        The last two axes of `states` and of `noise` are the groups, and their members.
        """

    @property
    def drivers(self) -> int:
        """How many independent Brownian motions there are."""
        return self.root.factors

    @property
    def draws(self) -> int:
        """The cost of taking one path to the next date, in normal draws."""
        return self.assets

    @property
    def rights(self) -> int:
        """How many times the contract may be exercised."""
        return 1

    @property
    def rights_axis(self) -> Shape:
        """The leading axis of what depends on how many rights are left."""
        return () if self.rights == 1 else (self.rights,)

    @property
    def dates(self) -> int:
        return len(self.fractions)

    @property
    def last(self) -> Index:
        """The date of the maturity."""
        return self.dates - 1

    @property
    def dtype(self) -> np.dtype:
        return self.fractions.dtype

    @property
    def block(self) -> int:
        """How many paths are simulated together."""
        entries = max(self.assets, self.draws / 8)
        return int(np.clip(2 ** round(np.log2(_BLOCK_ENTRIES / entries)), 32, self.largest_block))

    @property
    def chunk(self) -> int:
        """How many paths are summed together: a whole number of blocks."""
        return max(self.block, LEAST_CHUNK)

    @property
    def chunk_work(self) -> int:
        """A chunk's cost, in normal draws. The policy costs about as much as eight assets."""
        return self.chunk * self.dates * (self.draws + 8)

    def discount(self, own: Float[Array, " m"] | None, date: Index) -> Array:
        """One over the numeraire at `date`: each path's `own`, or that of a deterministic rate."""
        return self.discounts[date] if own is None else own

    def noise(self, purpose: Purpose, block: Index, date: Index, size: int) -> Array:
        """What takes `size` paths to `date`. Its negative is as likely."""
        return self.correlate(self.step_normals(purpose, block, date, size), date)

    def step(self, purpose: Purpose, block: Index, date: Array, state: BlockState) -> BlockState:
        """`advance`, by the noise of this purpose and block."""
        return self.advance(state, date, self.noise(purpose, block, date, state.returns.shape[-1]))

    def walk(
        self, purpose: Purpose, block: Index, start: BlockState, visit: Callable[..., Tree]
    ) -> tuple[BlockState, Tree]:
        """The state at the maturity, and `visit(state, date)` on each date, stacked."""

        def step(state: BlockState, date: Array) -> tuple[BlockState, Tree]:
            state = self.step(purpose, block, date, state)
            return state, visit(state, date)

        return lax.scan(step, start, jnp.arange(self.dates))

    def normals(self, purpose: Purpose, block: Index, date: Index, shape: Shape) -> Array:
        return self.generator.normals(purpose, block, date, shape, self.dtype)()

    def step_normals(self, purpose: Purpose, block: Index, date: Index, size: int) -> Normals:
        """Those behind `noise`, with the axes (steps, drivers, paths)."""
        shape = (len(self.lengths(date)), self.drivers, size)
        return self.generator.normals(purpose, block, date, shape, self.dtype)

    def training_start(self, block: Array, size: int) -> BlockState:
        today = self.today(size)
        if self.dispersion is None:
            return today
        normals = self.normals(Purpose.DISPERSION, block, 0, (self.root.factors, size))
        return today._replace(returns=self.dispersion.deviation[:, None] * self.root(normals))

    def blocks_of(self, chunk: Index) -> Array:
        """The numbers of a chunk's blocks."""
        count = self.chunk // self.block
        return jnp.arange(count, dtype=jnp.int32) + chunk * count

    def map(self, function: Callable[..., Tree], items: object, work: float = 0) -> Tree:
        """`lax.map` over chunks or blocks; on an accelerator, over several at once.

        Each takes the memory of so much `work`, by default a chunk's.
        """
        together = devices.together(BYTES_PER_DRAW * (work or self.chunk_work))
        return lax.map(function, items, batch_size=together if together > 1 else None)

    def sobol_normals(self, points: Array, date: Array) -> Float[Array, "factors m"]:
        normals = materialise(date, lambda: to_normals(points, self.dtype))
        return normals if self.reflection is None else reflected(normals, self.reflection)


@final
class ExactPaths(Paths):
    """Black-Scholes assets, with one step to each date. The life is the unit of time."""

    drift: Float[Array, " assets"]
    deviation: Float[Array, " assets"]
    steps: Float[Array, " dates"]
    last_in_use: Array | None = None  # where the dates are padded

    @property
    def last(self) -> Index:
        return self.dates - 1 if self.last_in_use is None else self.last_in_use

    @property
    def assets(self) -> int:
        return len(self.drift)

    def today(self, size: int) -> BlockState:
        return BlockState(jnp.zeros((self.assets, size), self.dtype))

    def lengths(self, date: Index) -> Array:
        return self.steps[date][None]

    def correlate(self, normals: Normals, date: Index) -> Array:
        return materialise(date, lambda: self.increments(normals()[0], date))

    def sobol_noise(self, points: Array, block: Array, date: Array, turn: Array) -> Array:
        increments = self.increments(self.sobol_normals(points, date), date)
        return materialise(date, lambda: self.deviation[:, None] * increments)

    def increments(self, normals: Float[Array, "drivers m"], date: Index) -> Array:
        return self.root(normals) * jnp.sqrt(self.steps[date])

    def advance(self, state: BlockState, date: Index, noise: Array) -> BlockState:
        return BlockState(self._centre(state, date) + self.deviation[:, None] * noise)

    def advance_antithetic(self, state: BlockState, date: Index, noise: Array) -> BlockState:
        signs = jnp.asarray([[1], [-1]], self.dtype)
        centre, shock = self._centre(state, date), (self.deviation[:, None] * noise)[:, None]
        both = materialise(date, lambda: centre[:, None] + signs * shock)
        return BlockState(both.reshape(self.assets, -1))

    def inner_steps(self, states: BlockState, date: Index, noise: Array) -> BlockState:
        centres = states.returns + (self.drift * self.steps[date])[:, None, None]
        returns = materialise(date, lambda: centres[..., None] + both_signs(noise)[:, :, None])
        return BlockState(returns.reshape(self.assets, -1))

    def _centre(self, state: BlockState, date: Index) -> Array:
        return state.returns + (self.drift * self.steps[date])[:, None]


def both_signs(normals: Array) -> Array:
    return jnp.concatenate([normals, -normals], axis=-1)


def split_antithetic(tree: Tree) -> tuple[Tree, Tree]:
    """What was computed from `advance_antithetic`, for the paths and for the antithetic ones."""
    first = jax.tree.map(lambda x: x[..., : x.shape[-1] // 2], tree)
    return first, jax.tree.map(lambda x: x[..., x.shape[-1] // 2 :], tree)


def with_dtype(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floating-point arrays in `dtype`. A traced function keeps its own."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_inexact_array(x) and x.dtype != dtype else x,
        tree,
        is_leaf=lambda x: isinstance(x, Traced),
    )


def join_blocks(blocks: Tree) -> Tree:
    """From results stacked over blocks, to results with all paths on their last axis."""
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), blocks)
